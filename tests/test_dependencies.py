"""What leans on PyAMG, pymetis and tqdm, at whatever versions are installed, and the lack of pymetis."""

import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from packaging.requirements import Requirement

import sparse_grqi as sg
from sparse_grqi.solvers import ordering
from sparse_grqi.solvers.base import System
from sparse_grqi.solvers.supernodal import Supernodal

#: The closed form adds three terms of size at most 4, each good to a few roundings.
FORMULA_ERROR = 48 * np.finfo(float).eps
#: The forecast for nested dissection is good to this factor on meshes, and that without it is no worse.
FORECAST_FACTOR = 3
SHAPE = 13, 14, 15


def assert_lowest_modes(result, solver):
    assert (result.converged, result.stats.solver) == (True, solver)
    assert_allclose(
        result.eigenvalues, sg.gallery.laplacian_eigenvalues(SHAPE)[:4], rtol=0, atol=FORMULA_ERROR
    )


@pytest.fixture(scope="module")
def start():
    waves = [np.sin(np.outer(np.arange(1, n + 1), [1, 2]) * np.pi / (n + 1)) for n in SHAPE]
    return np.kron(np.kron(waves[0], waves[1]), waves[2])[:, [0, 1, 2, 4]].astype(np.float32)


def test_multigrid_on_a_scalar_problem_with_a_progress_bar(start, capsys):
    assert_lowest_modes(sg.refine(sg.gallery.laplacian(SHAPE), start, solver="amg", progress=True), "amg")
    assert capsys.readouterr().err


@pytest.mark.slow
def test_multigrid_on_nodes_of_several_unknowns():
    K, M = sg.gallery.elasticity((14, 7, 6))
    assert ordering.node_size(K.indptr, K.indices) > 1
    direct = sg.eigsh(K, 3, M, sigma=0, solver="superlu")
    result = sg.refine(K, direct.eigenvectors.astype(np.float32), M, solver="amg")
    assert (result.converged, result.stats.solver) == (True, "amg")
    assert (abs(result.eigenvalues - direct.eigenvalues) <= result.error_bounds + direct.error_bounds).all()


def test_nested_dissection_beats_minimum_degree_on_a_cube(monkeypatch):
    pytest.importorskip("pymetis")
    monkeypatch.setattr("sparse_grqi.solvers.supernodal.SPEED", 1.0)  # any saving is worth the search
    system = System(sg.gallery.laplacian((20, 20, 20)), None, hermitian=True)
    dissected = Supernodal(system).analysis.work
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected < Supernodal(System(system.A, None, hermitian=True)).analysis.work


@pytest.mark.parametrize("pymetis", [None, SimpleNamespace()], ids=["absent", "too old"])
@pytest.mark.parametrize("solver", ["supernodal", "superlu"])
def test_solving_without_pymetis(start, monkeypatch, solver, pymetis):
    monkeypatch.setitem(sys.modules, "pymetis", pymetis)
    monkeypatch.setattr(f"sparse_grqi.solvers.{solver}.SPEED", 1.0)
    assert_lowest_modes(sg.refine(sg.gallery.laplacian(SHAPE), start, solver=solver), solver)


@pytest.mark.parametrize("shape", [(200, 200), (20, 20, 20), (40, 40, 40)], ids=str)
def test_the_forecast_without_pymetis(monkeypatch, shape):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    system = System(sg.gallery.laplacian(shape), None, hermitian=True)
    forecast, analysis = ordering.forecast(*ordering.symmetric_pattern(system)), Supernodal(system).analysis
    assert_array_equal(np.sort(analysis.graph[2]), np.arange(system.n))
    for ratio in analysis.entries / forecast.entries, analysis.work / forecast.work:
        assert 1 / FORECAST_FACTOR < ratio < FORECAST_FACTOR


@pytest.mark.parametrize(
    ("platform", "machine", "wheel"),
    [
        ("linux", "x86_64", True),
        ("darwin", "x86_64", True),
        ("darwin", "arm64", True),
        ("linux", "aarch64", False),
        ("win32", "AMD64", False),
    ],
)
def test_pymetis_is_required_only_where_it_has_a_wheel(platform, machine, wheel):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    (pymetis,) = (Requirement(line) for line in project["dependencies"] if line.startswith("pymetis"))
    assert pymetis.marker.evaluate({"sys_platform": platform, "platform_machine": machine}) == wheel
