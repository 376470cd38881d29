"""Plots show the result's own numbers, in awkward cases too."""

import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparse_grqi as sg

Figure = pytest.importorskip("matplotlib.figure").Figure
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def result():
    start = np.eye(8, 4) + 0.02 * np.random.default_rng(0).standard_normal((8, 4))
    return sg.refine(np.diag(np.arange(1.0, 9)), start, method="newton")


def drawn(plot, *args, **options):
    """The axes, once they have been rendered, and their lines by label."""
    ax = Figure().subplots()
    assert plot(*args, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax, {line.get_label(): line for line in ax.lines}


def test_convergence(result):
    steps = [
        replace(result.history[0], iteration=j + 1, backward_error=e, change=0.1)
        for j, e in enumerate([1e-4, 0])
    ]
    ax, lines = drawn(sg.plot.convergence, replace(result, history=steps))
    assert_array_equal(lines["backward error"].get_xydata(), [[1, 1e-4], [2, np.nan]])
    assert_array_equal(lines["backward error: zero"].get_xdata(), [2])
    assert_array_equal(lines["estimated angle"].get_xydata(), [[0, 0.1], [1, 0.1]])
    assert ax.get_yscale() == "log"


def test_convergence_without_steps():
    measured = sg.refine(np.diag([1.0, 2, 3]), [1, 0.1, 0.1], maxiter=0)
    ax, lines = drawn(sg.plot.convergence, measured)
    assert_array_equal(lines["backward error"].get_xydata(), [[0, measured.backward_errors[0]]])
    assert ax.get_title().startswith("not converged")


@pytest.mark.parametrize("kind", [float, complex])
def test_real_spectrum_shows_every_bound(result, kind):
    values, bounds = np.arange(4).astype(kind), np.array([0, 1e-30, np.inf, 1e3])
    ax, lines = drawn(sg.plot.spectrum, replace(result, eigenvalues=values, error_bounds=bounds))
    assert_array_equal(lines["error bound"].get_ydata(), [np.nan, 1e-30, np.nan, 1e3])
    assert_array_equal(lines["error bound: zero"].get_xdata(), [0])
    assert_array_equal(lines["error bound: infinite"].get_xdata(), [2])
    assert ax.get_ylim()[0] < 1e-30 and ax.get_ylim()[1] > 1e3
    assert -1 < ax.get_xlim()[0] < 0 and 3 < ax.get_xlim()[1] < 4


def test_complex_spectrum_shows_every_bound(result):
    values, bounds = np.array([1j, -1j, 2 + 1j, 3]), np.array([1e-20, 0.5, np.inf, 0])
    ax, lines = drawn(sg.plot.spectrum, replace(result, eigenvalues=values, error_bounds=bounds))
    assert_array_equal(ax.collections[0].get_offsets(), [[0, 1], [0, -1]])
    assert_array_equal(ax.collections[0].get_array(), bounds[:2])
    assert [disc.radius for disc in ax.patches] == [0.5]
    assert_array_equal(lines["error bound: infinite"].get_xydata(), [[2, 1]])
    assert_array_equal(lines["error bound: zero"].get_xydata(), [[3, 0]])


@pytest.mark.parametrize("value", [0.0, 1j])
@pytest.mark.parametrize("bound", [0.0, np.inf, np.nan])
def test_one_eigenvalue_with_no_ordinary_bound(result, value, bound):
    _, lines = drawn(
        sg.plot.spectrum, replace(result, eigenvalues=np.array([value]), error_bounds=np.array([bound]))
    )
    assert list(lines) == [f"error bound: {'zero' if bound == 0 else 'infinite'}"]


def test_modes_follow_their_columns_through_a_crossing():
    loads = [0.5, 0.9, 1.5]
    _, lines = drawn(sg.plot.modes, sg.track((np.diag([t, 1, 5]) for t in loads), np.eye(3, 2)), loads)
    assert_allclose(lines["mode 0"].get_xydata(), np.column_stack([loads, loads]))
    assert_allclose(lines["mode 1"].get_ydata(), 1)


def test_lost_and_added_modes(result):
    sweep = [
        replace(result, eigenvalues=np.array([1j, 2j])),
        replace(result, eigenvalues=np.array([3j, 4j]), converged=False, lost=(1,)),
        replace(result, eigenvalues=np.array([5j, 6j, 7j]), converged=False),
    ]
    _, lines = drawn(sg.plot.modes, sweep, part="imag")
    assert_array_equal(lines["mode 1"].get_ydata(), [2, np.nan, 4, 6])
    assert_array_equal(lines["mode 2"].get_ydata(), [np.nan, np.nan, 7])
    assert_array_equal(lines["lost"].get_xydata(), [[1, 4]])
    assert_array_equal(lines["not converged"].get_ydata(), [5, 6, 7])


def test_many_modes_have_no_legend(result):
    ax, _ = drawn(sg.plot.modes, [replace(result, eigenvalues=np.arange(64.0))] * 2)
    assert len(ax.lines) == 64 and ax.get_legend() is None


def test_bad_arguments(result):
    with pytest.raises(ValueError, match="each of 2 results"):
        sg.plot.modes([result, result], [1, 2, 3])
    with pytest.raises(ValueError, match="empty"):
        sg.plot.modes(iter([]))
    with pytest.raises(ValueError, match="part"):
        sg.plot.modes([result], part="phase")
    with pytest.raises(TypeError, match="sweep"):
        sg.plot.modes(result)


def test_missing_matplotlib_names_the_extra(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install 'sparse-grqi\[plot\]'"):
        sg.plot.spectrum(result)


def test_matplotlib_is_loaded_late_and_its_settings_stay():
    script = """if True:
        import sys, sparse_grqi as sg, sparse_grqi.plot
        assert "matplotlib" not in sys.modules
        import matplotlib
        matplotlib.use("svg")
        before = dict(matplotlib.rcParams)
        result = sg.refine([[2.0]], [1.0])
        axes = sg.plot.spectrum(result), sg.plot.convergence(result), sg.plot.modes([result])
        assert [ax.figure.number for ax in axes] == [1, 2, 3]
        assert dict(matplotlib.rcParams) == before
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
