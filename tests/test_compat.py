"""``compat`` beside SciPy. `make test-drop-in` runs other projects' tests on it."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import errors, tridiagonal
from numpy.testing import assert_allclose

from sparse_grqi import compat, gallery

A = sp.csr_array(tridiagonal(90) + sp.diags_array(np.linspace(-2.6, 1, 90)))
M = sp.diags_array(np.linspace(1, 2, 90), format="csr")
SURE = {"v0": np.random.default_rng(0).standard_normal(90), "ncv": 60}  # by default ARPACK may miss a value


@pytest.mark.parametrize("which", ["LM", "SM", "LA", "SA", "BE"])
@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("mass", [None, M])
def test_eigsh_has_scipys_order_and_scale(which, sigma, mass):
    (w, V), (their_w, their_V) = answer = [
        f(A, 4, mass, sigma, which, **SURE) for f in (compat.eigsh, sla.eigsh)
    ]
    assert type(answer[0]) is tuple
    assert_allclose(w, their_w, atol=1e-11)
    assert_allclose(abs(V), abs(their_V), atol=1e-7)
    alone = [
        f(A, 4, mass, sigma, which, return_eigenvectors=False, **SURE) for f in (compat.eigsh, sla.eigsh)
    ]
    assert_allclose(*alone, atol=1e-11)


@pytest.mark.parametrize("sigma", [None, 0.3, 0.3 + 0.1j])
@pytest.mark.parametrize("mass", [None, M])
def test_eigs_has_scipys_values_and_scale(sigma, mass):
    B = A + sp.eye_array(90, k=1) / 50
    (w, V), (their_w, their_V) = (f(B, 3, mass, sigma, **SURE) for f in (compat.eigs, sla.eigs))
    assert errors(w, their_w).max() < 1e-10
    assert_allclose(np.sort(np.linalg.norm(V, axis=0)), np.sort(np.linalg.norm(their_V, axis=0)), rtol=1e-6)


def _drawn(dtype, n=70):
    """A full matrix with no structure. The real one has real eigenvalues among its conjugate pairs."""
    parts = np.random.default_rng(1).standard_normal((2, n, n))
    return sp.csr_array(parts[0] + 1j * parts[1] if dtype is complex else parts[0])


HERMITIAN = sp.csr_array(A + 0.3j * (sp.eye_array(90, k=1) - sp.eye_array(90, k=-1)))
GENERAL = {"symmetric": A, "hermitian": HERMITIAN, "real": _drawn(float), "complex": _drawn(complex)}


@pytest.fixture
def both(monkeypatch):
    """Our answer, which must not be SciPy's passed on, and SciPy's from a basis that misses nothing."""

    def both(name, matrix, k, has_mass, sigma, which, **how):
        n = matrix.shape[0]
        how |= {"M": M[:n, :n] if has_mass else None, "sigma": sigma, "which": which, "v0": SURE["v0"][:n]}
        return getattr(compat, name)(matrix, k, **how), getattr(sla, name)(matrix, k, ncv=n, **how)

    monkeypatch.setattr(compat, "_SCIPY_EIGSH", None)
    monkeypatch.setattr(compat, "_SCIPY_EIGS", None)
    return both


def _upper(w):
    return w.real + 1j * abs(w.imag)


@pytest.mark.parametrize("which", ["LM", "SM", "LA", "SA"])
@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("has_mass", [False, True])
def test_a_complex_eigsh_has_scipys_order(both, which, sigma, has_mass):
    alone, theirs = both("eigsh", HERMITIAN, 4, has_mass, sigma, which, return_eigenvectors=False)
    assert alone.dtype == theirs.dtype
    assert_allclose(alone, theirs, atol=1e-11)
    (w, V), _ = both("eigsh", HERMITIAN, 4, has_mass, sigma, which)
    assert_allclose(w, theirs[::-1], atol=1e-11)
    assert_allclose(HERMITIAN @ V, (M @ V if has_mass else V) * w, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "which"),
    [(kind, which) for kind in GENERAL for which in ("LM", "SM", "LR", "SR")]
    + [("real", "LI"), ("complex", "LI"), ("complex", "SI")],  # elsewhere, real eigenvalues tie
)
@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize(("k", "has_mass"), [(3, False), (4, True)])
def test_eigs_without_vectors_has_scipys_order(both, kind, which, sigma, k, has_mass):
    """Which of two conjugates SciPy puts first, or keeps, is an accident of its sorting."""
    ours, theirs = both("eigs", GENERAL[kind], k, has_mass, sigma, which, return_eigenvectors=False)
    assert ours.dtype == theirs.dtype
    assert_allclose(*(map(_upper, (ours, theirs)) if kind == "real" else (ours, theirs)), atol=1e-9)


@pytest.mark.parametrize("which", ["LM", "LR", "SI"])
@pytest.mark.parametrize("sigma", [None, 0.3])
def test_eigs_with_vectors_begins_with_the_most_wanted_or_the_nearest(both, which, sigma):
    B = GENERAL["complex"]
    (w, V), _ = both("eigs", B, 4, False, sigma, which)
    alone = both("eigs", B, 4, False, sigma, which, return_eigenvectors=False)[1]
    assert_allclose(w, alone[::-1] if sigma is None else alone[abs(alone - sigma).argsort()], atol=1e-9)
    assert_allclose(B @ V, V * w, atol=1e-12)


def _rotations(frequencies):
    return sp.block_diag([[[-0.5, f], [-f, -0.5]] for f in frequencies], format="csr")


@pytest.mark.parametrize("k", [3, 4])
@pytest.mark.parametrize(
    ("B", "sigma", "which"),
    [
        (_rotations(range(1, 21)), None, "LM"),
        (_rotations(range(1, 21)), 0.3, "LM"),
        (_rotations(range(1, 21)), None, "LR"),
        (_rotations([*range(1, 11)] * 3), None, "LM"),
    ],
    ids=["simple", "shifted", "tied", "triple"],
)
def test_conjugates_are_exact_and_adjacent(B, sigma, which, k):
    w, V = compat.eigs(B, k, sigma=sigma, which=which)
    assert ((w if sigma is None else 1 / (w - sigma))[::2].imag > 0).all()
    assert (w[1::2] == w[: k - 1 : 2].conj()).all() and (V[:, 1::2] == V[:, : k - 1 : 2].conj()).all()
    assert_allclose(B @ V, V * w, atol=1e-12)
    assert np.linalg.matrix_rank(V, 1e-6) == k


def test_a_shift_on_an_eigenvalue_is_answered():
    D = sp.diags_array(np.arange(90.0), format="csc")
    with pytest.raises(RuntimeError, match="singular"):
        sla.eigsh(D, 3, sigma=0)
    assert_allclose(compat.eigsh(D, 3, sigma=0)[0], [0, 1, 2], atol=1e-14)
    assert_allclose(compat.eigs(D, 3, sigma=0, return_eigenvectors=False), [2, 1, 0], atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("name", ["eigs", "eigsh"])
def test_the_precision_is_the_inputs(dtype, name):
    ours, theirs = (getattr(library, name)(A.astype(dtype), 2) for library in (compat, sla))
    assert [array.dtype for array in ours] == [array.dtype for array in theirs]


def test_no_copy_is_missed_once_it_is_assigned_into_scipy(monkeypatch):
    for name in compat.__all__:
        monkeypatch.setattr(sla, name, getattr(compat, name))
    cube, truth = gallery.laplacian((9, 9, 9)), gallery.laplacian_eigenvalues((9, 9, 9))
    assert_allclose(sla.eigsh(cube, 10, which="SA")[0], truth[:10], rtol=1e-14)
    assert_allclose(sla.eigsh(cube, 10, which="SA", maxiter=5000)[0], truth[:10], rtol=1e-14)
    assert_allclose(sla.eigsh(cube, 1, tol=1e-3)[0], truth[-1], rtol=1e-3)


def test_a_loose_tolerance_saves_products():
    counts = {0: [], 1e-2: []}
    for tol, calls in counts.items():
        compat.eigsh(
            sla.LinearOperator(A.shape, lambda x, c=calls: c.append(1) or A @ x, dtype=float), 2, tol=tol
        )
    assert len(counts[1e-2]) < len(counts[0]) / 2


@pytest.mark.parametrize("name", ["eigs", "eigsh"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"k": 0},
        {"k": 90},
        {"which": "XX"},
        {"ncv": 3},
        {"v0": np.full(90, 1j)},
        {"maxiter": 1},
        {"maxiter": 0},
        {"M": sp.eye_array(3)},
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_exceptions_are_scipys(name, arguments):
    with pytest.raises((ValueError, TypeError, sla.ArpackError)) as theirs:
        getattr(sla, name)(A, **arguments)
    with pytest.raises(theirs.type):
        getattr(compat, name)(A, **arguments)
