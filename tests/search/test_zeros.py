"""Eigenvalues at and near 0: flat bands, rigid-body modes of rounded models, and graded graphs."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from campaign.flat import FlatCase, dice, free_truss, kagome, lieb, pxp, rounded
from helpers import assert_sound, noisy
from numpy.testing import assert_allclose

import sparse_grqi as sg

pytestmark = pytest.mark.filterwarnings("error")


def lieb_values(side):
    """On a periodic lattice: a zero for each cell, and ±2√(cos²(p/2) + cos²(q/2))."""
    squares = np.cos(np.pi * np.arange(side) / side) ** 2
    upper = 2 * np.sqrt(np.add.outer(squares, squares)).ravel()
    upper[upper < 1e-15] = 0
    return np.sort(np.concatenate([-upper, 0 * upper, upper]))


@pytest.mark.parametrize("side", [4, 9, 30])
@pytest.mark.parametrize("band", [(0, 0), (0, 0.7), (-0.7, 0), (-0.01, 0.01)])
def test_a_flat_band_is_counted(side, band):
    truth = lieb_values(side)
    assert sg.count_eigenvalues(lieb((side, side)), band) == ((band[0] <= truth) & (truth <= band[1])).sum()


@pytest.mark.parametrize(
    "A", [lieb((4, 4)), lieb((9, 8), 1j), dice((6, 6)), kagome((5, 6), np.exp(0.3j)), pxp(12)]
)
@pytest.mark.parametrize("has_mass", [False, True])
def test_a_flat_band_is_found(A, has_mass):
    M = sp.diags_array(np.linspace(1, 2, A.shape[0])) + abs(A) / 20 if has_mass else None
    w, V = la.eigh(A.toarray(), M.toarray() if has_mass else None)
    w[abs(w) < 1e-12] = 0
    for low, high in (0, 0), (-0.01, 0.01), (0, 0.45):
        assert_sound(band := sg.eigsh_interval(A, (low, high), M), A, M)
        assert_allclose(band.eigenvalues, w[(low <= w) & (w <= high)], 0, 1e-13)
    for k in 3, (w == 0).sum() + 2:
        assert_sound(nearest := sg.eigsh(A, k, M, sigma=0), A, M)
        assert_allclose(np.sort(abs(nearest.eigenvalues)), np.sort(abs(w))[:k], 0, 1e-13)
    assert_sound(whole := sg.refine(A, noisy(V[:, w == 0][:, :2], 1e-7), M, complete=True), A, M)
    assert_allclose(whole.eigenvalues, w[w == 0], 0, 1e-13)


@pytest.fixture(scope="module")
def body():
    """K, M, and a point between the third and the fourth elastic mode."""
    K, M = free_truss(np.random.default_rng(0), (5, 4, 4))
    return 2.1e9 * K, M, 2.1e9 * la.eigvalsh(K.toarray(), M.toarray())[8:10].mean()


@pytest.mark.parametrize("form", ["%g", "%.7e", "%.10e", "%.13e", "%.14e", "%.1f", "float32", "single %.8e"])
def test_a_band_from_zero_holds_the_rigid_modes_and_not_an_unstable_one(body, form):
    K, M, top = body
    K, M = rounded(sp.block_diag([K, [[-top / 7]]], "csr"), form), sp.block_diag([M, [[1.0]]])
    for band, count in ((0, top), 9), ((0, 0), 6), ((-top, 0), 7), ((-np.inf, top), 10):
        assert sg.count_eigenvalues(K, band, M) == len(sg.eigsh_interval(K, band, M)[0]) == count


def test_the_rounding_is_read_in_any_form_and_any_units(body):
    K, M, top = body
    units = sp.diags_array(10.0 ** np.random.default_rng(1).integers(-6, 7, K.shape[0]))
    phases = sp.diags_array(np.exp(1j * np.arange(K.shape[0])))
    twisted = [(X + X.conj().T) / 2 for X in (phases.conj() @ K @ phases, phases.conj() @ M @ phases)]
    assert sg.count_eigenvalues(rounded(units @ K @ units, "%.7e"), (0, top), units @ M @ units) == 9
    assert sg.count_eigenvalues(twisted[0].astype(np.complex64), (0, top), twisted[1]) == 9
    assert sg.count_eigenvalues(rounded(K, "%.7e").toarray(), (0, top), M.toarray()) == 9
    assert sg.count_eigenvalues(rounded(K, "%.7e"), (-top, 0), -M) == 9


@pytest.mark.parametrize("shift", [1e-3, 1e-6, 1e-9, 1e-12, 2.0**-23, 2.0**-30])
def test_a_negative_eigenvalue_of_an_exact_model_stays_outside(shift):
    A = sg.gallery.laplacian((15, 16), "neumann") - shift * sp.eye_array(240)
    assert sg.count_eigenvalues(A, (0, 0.01)) == len(sg.eigsh_interval(A, (0, 0.01))[0]) == 0


@pytest.mark.parametrize("call", [sg.count_eigenvalues, sg.eigsh_interval])
def test_a_rounding_that_the_entries_hide_is_warned_of(body, call):
    K, M, top = body
    K = np.pi * rounded(K, "%.7e")
    negative = (la.eigvalsh(K.toarray()) < 0).sum()
    with pytest.warns(UserWarning, match=f"leaves out {negative} negative eigenvalue"):
        call(K, (0, top), M)
    call(K - top * M, (0, top), M)  # plainly unstable


@pytest.mark.parametrize(("side", "orders", "seed"), [(26, 14, 0), (20, 16, 1), (12, 14, 2), (24, 11, 3)])
def test_stiff_clusters_of_a_graph_move_with_its_low_modes(side, orders, seed):
    W = -sp.triu(sg.gallery.laplacian((side, side)), 1, "csr")
    W.data = 10 ** np.random.default_rng(seed).uniform(-orders, 0, W.nnz)
    A = sp.diags_array((W + W.T).sum(axis=1)) - W - W.T
    assert_sound(result := sg.eigsh(A, 6, sigma=0), A)
    assert_allclose(result.eigenvalues, la.eigvalsh(A.toarray())[:6], 0, 1e-14)
    assert result.stats.factorizations < 60


@pytest.mark.parametrize("first", [0, pytest.param(40, marks=pytest.mark.slow)])
def test_the_campaign(first):
    reports = [FlatCase(seed).run() for seed in range(first, first + 40)]
    assert [report for report in reports if report.outcome != "right"] == []


def test_copies_that_the_solves_hardly_scatter_leave_no_ghosts():
    assert FlatCase(172).run().outcome == "right"
