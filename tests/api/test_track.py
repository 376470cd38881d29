"""Sweeps."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import assert_sound, errors, sines, single, tau, tridiagonal
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import sparse_grqi as sg
from sparse_grqi.solvers import supernodal

GRID = sg.gallery.laplacian((30, 37))
START = single(np.kron(sines(30, [1, 2]), sines(37, [1, 2])))
BUMP = sp.diags_array(np.sin(np.arange(30 * 37) / 300) ** 2)


@pytest.mark.parametrize("solver", ["auto", "supernodal", "superlu", "amg"])
def test_a_sweep_matches_separate_solves(solver):
    models = [(GRID + 1e-3 * t * BUMP, sp.eye_array(30 * 37) + 0.01 * t * BUMP) for t in range(7)]
    previous = START
    for (A, M), result in zip(models, sg.track(models, START, solver=solver), strict=True):
        assert_sound(result, A, M)
        assert errors(result.eigenvalues, sg.eigsh(A, 6, M, sigma=0).eigenvalues).max() < 1e-16
        assert (np.einsum("ij,ij->j", previous, result.eigenvectors) > 0.9).all()
        previous = result.eigenvectors


def test_the_ordering_is_computed_once_and_prediction_saves_solves(monkeypatch):
    orderings, order = [], supernodal.fill_reducing_order
    monkeypatch.setattr(supernodal, "fill_reducing_order", lambda *args: orderings.append(1) or order(*args))
    results = list(sg.track((GRID + 2e-4 * t * BUMP for t in range(9)), START, solver="supernodal"))
    assert len(orderings) == 1
    assert results[-1].history[0].change < 1e-4 * results[1].history[0].change


def test_a_dear_factorisation_is_kept_while_that_is_cheaper():
    results = list(sg.track((GRID + 1e-4 * t * BUMP for t in range(6)), START, solver="superlu"))
    assert all(result.converged for result in results)
    assert sum(result.stats.factorizations for result in results) < 4


def test_a_non_hermitian_sweep_keeps_its_columns():
    n, modes = 60, np.array([3, 1, 2])
    speeds = np.linspace(0.01, 0.05, 6)
    X = np.sqrt(1.01 / 0.99) ** np.arange(n)[:, None] * sines(n, modes)
    for c, result in zip(
        speeds, sg.track((tridiagonal(n, -1 - c, 2, c - 1) for c in speeds), X), strict=True
    ):
        assert_allclose(
            result.eigenvalues, 2 - 2 * np.sqrt(1 - c**2) * np.cos(modes * np.pi / (n + 1)), atol=1e-15
        )
        assert (result.eigenvectors[0].real > 0).all()


def test_a_jump_after_a_trend_is_survived():
    shifts = [0, 1, 2, 3, 4, 0.5, 4]
    for t, result in zip(shifts, sg.track((GRID + 2e-3 * t * BUMP for t in shifts), START), strict=True):
        assert_sound(result, GRID + 2e-3 * t * BUMP)


def test_a_lost_mode_is_named_and_the_others_go_on():
    A = np.diag(np.arange(1.0, 31))
    H = la.block_diag(np.eye(2), la.hadamard(16) / 4, np.eye(12))  # scatters the third mode over sixteen
    with pytest.warns(sg.ConvergenceWarning, match="lost the mode in column 1"):
        first, second, third = sg.track([A, 1.01 * H @ A @ H, A], np.eye(30)[:, [0, 2, 1]])
    assert (first.lost, second.lost, second.converged) == ((), (1,), False)
    assert_allclose(second.eigenvalues[[0, 2]], [1.01, 2.02], rtol=1e-15)
    assert_allclose(third.eigenvalues[[0, 2]], [1, 2], rtol=1e-15)


def test_models_are_read_one_at_a_time_and_may_be_changed_in_place():
    A = tridiagonal(50)

    def models():
        for _ in range(3):
            yield A
            A.data *= 2

    assert_allclose(
        [result.eigenvalues[0] for result in sg.track(models(), sines(50, [1]))],
        tau(50)[0] * np.array([1, 2, 4]),
    )


def test_bad_sweeps():
    with pytest.raises(TypeError, match="iterable of models"):
        sg.track(GRID, START)
    with pytest.raises(TypeError, match="unexpected keyword argument 'sigma'"):
        sg.track([GRID], START, sigma=0)
    with pytest.raises(ValueError, match="has order 9"):
        list(sg.track([GRID, tridiagonal(9)], START))


def test_running_out_of_steps_loses_no_mode():
    models = [sg.gallery.laplacian(60) + sp.diags_array(t * np.linspace(0, 1, 60)) for t in (0, 1e-4, 2e-4)]
    with pytest.warns(sg.ConvergenceWarning, match="maxiter=1 was reached"):
        assert not any(result.lost for result in sg.track(models, sines(60, [1, 2]), maxiter=1))


@pytest.mark.parametrize("modes", [[1, 2], [3], [4, 1, 2]])
def test_modes_with_nearly_parallel_right_vectors_keep_their_columns(modes):
    n, speeds = 50, np.arange(24) / 64
    results = sg.track((sg.gallery.convection_diffusion(n, c) for c in speeds), sines(n, modes))
    for c, result in zip(speeds, results, strict=True):
        truth = sg.gallery.convection_diffusion_eigenvalues(n, c)[np.array(modes) - 1]
        assert_allclose(result.eigenvalues, truth, rtol=1e-13)


def test_modes_that_coalesce_are_followed_through_flutter():
    loads = np.linspace(0.03, 1.03, 11)
    models = [la.block_diag([[1, t], [-t, 2]], np.diag(np.arange(5.0, 9))) for t in loads]
    for t, result in zip(loads, sg.track(models, np.eye(6)[:, :2]), strict=True):
        assert errors(result.eigenvalues, 1.5 + np.array([1, -1]) * np.sqrt(0.25 - t * t + 0j)).max() < 1e-13


def test_a_small_operator_with_no_adjoint_keeps_nearly_parallel_modes_apart():
    n, speeds = 50, np.arange(24) / 64
    models = (sg.gallery.convection_diffusion(n, c) for c in speeds)
    results = sg.track((LinearOperator(A.shape, A.dot, dtype=float) for A in models), sines(n, [2]))
    for c, result in zip(speeds, results, strict=True):
        truth = sg.gallery.convection_diffusion_eigenvalues(n, c)[1]
        assert not result.converged or abs(result.eigenvalues[0] - truth) <= 1e-9
        assert result.converged or c > 0.1
