"""The public matrices against their reference eigenvalues."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import assert_sound, errors, gaussian, noisy, single
from references import NAMES, Case

import sparse_grqi as sg
from sparse_grqi.solvers import mumps, pardiso


@pytest.fixture(scope="module", params=NAMES)
def case(request, matrices):
    return Case(matrices, request.param)


def assert_matches(result, case):
    assert result.converged
    assert case.error(result.eigenvalues) <= case.rtol
    assert result.backward_errors.max() <= 5e-15


@pytest.mark.parametrize("start", ["arpack", "single"])
def test_refinement(case, start):
    X = case.arpack(1e-4)[1] if start == "arpack" else single(case.vectors)
    result = sg.refine(case.A, X, case.M)
    assert_matches(result, case)
    assert_sound(result, case.A, case.M, pairing=1e-14 * max(100, result.condition_numbers.max()))
    assert (errors(result.eigenvalues, case.values) <= result.error_bounds).all()
    assert result.error_bounds.max() <= 1000 * case.rtol * abs(case.values).max()


@pytest.mark.parametrize("start", ["arpack", "single"])
def test_the_audit_covers_the_error_and_is_close_to_it(case, start):
    result = sg.refine(
        case.A, case.arpack(1e-4) if start == "arpack" else single(case.vectors), case.M, maxiter=0
    )
    error = errors(result.eigenvalues, case.values)
    assert result.iterations == 0
    assert (error <= result.error_bounds).all()
    assert (result.error_bounds <= 2 * error + 1000 * case.rtol * abs(case.values).max()).all()


@pytest.mark.filterwarnings("ignore::sparse_grqi.ConvergenceWarning")
@pytest.mark.parametrize("each_entry", [False, True])
def test_noise_gives_the_same_answer_or_says_that_it_has_not(case, each_entry):
    V = case.vectors
    X = V + 1e-4 * gaussian(np.random.default_rng(0), V.shape) if each_entry else noisy(V, 1e-4)
    result = sg.refine(case.A, X, case.M)
    assert not result.converged or case.error(result.eigenvalues) <= case.rtol


@pytest.mark.parametrize("solver", ["supernodal", "superlu", "pardiso", "mumps"])
def test_every_direct_back_end(case, solver):
    if not {"pardiso": pardiso.available, "mumps": mumps.available}.get(solver, lambda: True)():
        pytest.skip(f"the extra [{solver}] is not installed")
    assert_matches(sg.refine(case.A, single(case.vectors), case.M, solver=solver), case)


def test_from_no_start(case):
    assert_matches((sg.eigsh if case.hermitian else sg.eigs)(case.A, case.k, case.M, case.sigma), case)


@pytest.mark.parametrize("name", ["lund", "bcsst13", "NM1", "Si2", "rail20209"])
def test_counts_with_ends_on_and_beside_eigenvalues(matrices, name):
    case = Case(matrices, name)
    w = np.sort(case.values.real)
    low, high = w[-4], w[-1]
    for inward, expected in ((0, 4), (-1e-10, 4), (1e-10, 2)):
        assert (
            sg.count_eigenvalues(case.A, (low + inward * abs(low), high - inward * abs(high)), case.M)
            == expected
        )
    assert sg.count_eigenvalues(case.A, (w[0] - 1e-3 * abs(w[0]), (w[-2] + w[-1]) / 2), case.M) == case.k - 1


@pytest.fixture(scope="module", params=["1e+00", "1e-04", "1e-14"])
def glued(request, matrices):
    _, d, e = np.loadtxt(matrices / "st_glued_wilkinson" / f"T_W21_g_{request.param}.dat", skiprows=1).T
    return sp.diags_array([e[:-1], d, e[:-1]], offsets=[-1, 0, 1], format="csr"), *la.eigh_tridiagonal(
        d, e[:-1]
    )


@pytest.mark.parametrize(
    "columns", [slice(0, 100), slice(1000, 1100), slice(1900, 2100), slice(90, 110), slice(2090, 2100)]
)
@pytest.mark.parametrize("method", ["auto", "shared"])
def test_glued_wilkinson_clusters_come_back_orthonormal(glued, columns, method):
    A, w, V = glued
    result = sg.refine(A, single(V[:, columns]), method=method)
    assert_sound(result, A, pairing=1e-13)
    assert np.abs(np.sort(result.eigenvalues) - w[columns]).max() < 1e-13


def test_glued_wilkinson_counts(glued):
    A, w, _ = glued
    ends = [end + step for end in w[[0, 99, 450, 1000, 1899, 2099]] for step in (0, -1e-10, 1e-10)]
    for end in ends:
        # LAPACK's own values are good to a few roundings, so those that close to the end may fall either way.
        assert (
            (w <= end + 2e-14 * (end in w)).sum() - (abs(w - end) < 5e-14).sum() * (end not in w)
            <= sg.count_eigenvalues(A, (-20, end))
            <= (w <= end + 1e-13).sum()
        )


def test_a_published_quantum_chemistry_spectrum(matrices):
    A, M = (sg.read_matrix(matrices / "elses_BNZ30" / f"ELSES_MATRIX_BNZ30_{name}.mtx") for name in "AB")
    published = np.loadtxt(matrices / "elses_BNZ30" / "ELSES_MATRIX_BNZ30_ev.txt")[:, -1]
    assert np.abs(sg.eigsh(A, 30, M).eigenvalues - published).max() < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, "single"])
def test_a_crystal_whose_vectors_span_many_orders(matrices, start):
    A = sg.read_matrix(matrices / "nep" / "cryg10000" / "cryg10000.mat", "cryg10000")
    result = sg.eigs(A, 6, sigma=4)
    result = result if start is None else sg.refine(A, (result.eigenvalues, single(result.eigenvectors)))
    truth = [4.058084081, 3.930191076, 4.184295214, 3.801014778, 4.308415409, 3.670942795]
    assert result.converged and errors(result.eigenvalues, truth).max() <= 2e-9
