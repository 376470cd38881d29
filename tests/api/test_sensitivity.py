"""``Sensitivity``, against differences in mpmath, dense perturbation theory and closed forms."""

import warnings

import mpmath
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, splu

import sparse_grqi as sg

KINDS = [
    "symmetric",
    "hermitian",
    "singular mass",
    "negative mass",
    "real",
    "complex",
    "descriptor",
    "damped",
    "cubic",
]


def problem(kind, n, seed=0):
    """The coefficients of Σ λʲAⱼ, which for a pencil are A and −M, and a direction of the same kind."""
    rng, is_definite = np.random.default_rng(seed), kind in KINDS[:4]
    shape = 2, {"damped": 3, "cubic": 4}.get(kind, 2), n, n
    terms = rng.standard_normal(shape) + (
        1j * rng.standard_normal(shape) if kind in ("hermitian", "complex", "cubic") else 0
    )
    if is_definite or kind == "damped":
        terms = terms + terms.conj().swapaxes(2, 3)
        terms[0, -1] = (1 if kind == "negative mass" else -1) * (terms[0, -1] @ terms[0, -1] / n + np.eye(n))
    if kind in ("singular mass", "descriptor"):
        terms[:, 1, :2] = terms[:, 1, :, :2] = 0
    return terms


def posed(terms, form=np.asarray):
    return (sg.Polynomial(*map(form, terms)), None) if len(terms) > 2 else (form(terms[0]), form(-terms[1]))


def solved(kind, terms, k):
    A, M = posed(terms)
    return (sg.eigsh if kind in KINDS[:4] else sg.eigs)(A, k, M, sigma=0.1)


def by_mpmath(terms, direction, value, v, mass):
    """Central differences at 60 digits. Newton's method follows the pair, and keeps its normalisation."""
    found, n = [], len(v)
    with mpmath.workdps(60):
        h, old = mpmath.mpf(10) ** -20, mpmath.matrix(v.tolist())
        gauge = old.H if mass is None else old.H * mpmath.matrix(mass.tolist())
        for t in h, -h:
            A = [
                mpmath.matrix(a.tolist()) + t * mpmath.matrix(d.tolist())
                for a, d in zip(terms, direction, strict=True)
            ]
            x, z = old.copy(), mpmath.mpc(value)
            for _ in range(3):
                P = sum((a * z**j for j, a in enumerate(A)), 0 * A[0])
                J, r = mpmath.zeros(n + 1), mpmath.zeros(n + 1, 1)
                J[:n, :n], J[n, :n], r[:n, 0] = P, gauge, P * x
                J[:n, n] = sum((j * z ** (j - 1) * a * x for j, a in enumerate(A) if j), 0 * x)
                step = mpmath.lu_solve(J, r)
                x, z = x - step[:n, 0], z - step[n]
            found.append((z, x / mpmath.sqrt(abs((x.H * (x if mass is None else A[1] * x))[0]))))
        (z, x), (y, u) = found
        return complex((z - y) / (2 * h)), np.array(((x - u) / (2 * h)).tolist(), complex)[:, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_forward_against_mpmath(kind):
    terms, direction = problem(kind, 7)
    (A, M), result = posed(terms), solved(kind, terms, 3)
    dw, dV = sg.Sensitivity(A, result, M).forward(*posed(direction))
    assert dw.dtype == result.eigenvalues.dtype
    for j, value in enumerate(result.eigenvalues):
        truth = by_mpmath(
            terms, direction, value, result.eigenvectors[:, j], M if kind in KINDS[:4] else None
        )
        assert_allclose(dw[j], truth[0], rtol=1e-11)
        assert la.norm(dV[:, j] - truth[1]) <= 1e-11 * la.norm(truth[1])


def assert_identity(sensitivity, result, dA, dM, rtol=1e-12):
    rng, (w, V) = np.random.default_rng(1), result
    w_bar, V_bar = (
        rng.standard_normal(X.shape) * (1 + 1j * rng.random(X.shape) if np.iscomplexobj(X) else 1)
        for X in (w, V)
    )
    (dw, dV), (A_bar, M_bar) = sensitivity.forward(dA, dM), sensitivity.reverse(w_bar, V_bar)
    pairs = (
        zip(A_bar.coefficients, dA.coefficients, strict=True)
        if isinstance(dA, sg.Polynomial)
        else [(A_bar, dA)]
    )
    total = sum(
        bar.conj().multiply(change).sum() for bar, change in [*pairs, (M_bar, dM)] if change is not None
    )
    size = la.norm(w_bar) * la.norm(dw) + abs(V_bar * dV).sum() / len(V) ** 0.5
    assert abs(total.real - (np.vdot(w_bar, dw) + np.vdot(V_bar, dV)).real) <= rtol * size


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "k"), [(4, 2), (90, 5), (150, 30)])
def test_forward_and_reverse_are_adjoint(kind, n, k):
    terms, direction = problem(kind, n)
    (A, M), result = posed(terms, sp.csr_array), solved(kind, terms, k)
    assert_identity(sg.Sensitivity(A, result, M), result, *posed(direction))


def dense_theory(K, M, dK, dM, result):
    """dw and dV of simple eigenvalues, from all the modes."""
    (values, X), (w, V) = la.eigh(K.toarray(), M.toarray()), result
    G, gaps = X.T @ (dK @ V - dM @ V * w), w - values[:, None]
    gaps[abs(gaps) < 1e-9 * abs(w)] = np.inf
    return np.einsum("ij,ij->j", V, dK @ V - dM @ V * w), X @ (G / gaps) - V * np.einsum(
        "ij,ij->j", V, dM @ V
    ) / 2


@pytest.mark.parametrize("how", ["auto", "superlu", "amg", "krylov", "preconditioner", "operator"])
def test_a_solid_with_each_solver(how):
    K, M = sg.gallery.elasticity((8, 4, 3))
    weights = sp.diags_array(np.random.default_rng(0).random(K.shape[0]))
    dK, dM, result = weights @ K @ weights, weights @ M @ weights, sg.refine(K, sg.eigsh(K, 5, M, sigma=0), M)
    options = (
        {"preconditioner": splu(K.tocsc())}
        if how == "preconditioner"
        else {"solver": how.replace("operator", "auto")}
    )
    sensitivity = sg.Sensitivity(aslinearoperator(K) if how == "operator" else K, result, M, **options)
    for ours, theirs in zip(sensitivity.forward(dK, dM), dense_theory(K, M, dK, dM, result), strict=True):
        assert la.norm(ours - theirs) <= 1e-10 * la.norm(theirs)
    if how == "operator":
        A_bar, v = sensitivity.reverse([1, 0, 0, 0, 0])[0], result.eigenvectors[:, 0]
        assert_allclose(A_bar @ v, v * (v @ v), atol=1e-15)
    else:
        assert_identity(sensitivity, result, dK, dM)


def test_a_stiff_beam_keeps_its_digits():
    K = sg.gallery.beam(1500)
    result = sg.eigsh(K, 4, sigma=0)
    dw, dV = sg.Sensitivity(K, result).forward(K)
    assert_allclose(dw, sg.gallery.beam_eigenvalues(1500)[:4], rtol=1e-12)
    assert abs(dV).max() < 1e-12


def test_factorisations_are_shared_and_eigenvalues_need_none():
    K, shifts = sg.gallery.laplacian((150, 101)), []

    def solver(sigma):
        shifts.append(sigma)
        return splu(sp.csc_array(K - sigma * sp.eye_array(K.shape[0])))

    result = sg.eigsh(K, 6, sigma=0)
    sensitivity = sg.Sensitivity(K, result, solver=solver)
    A_bar, M_bar = sensitivity.reverse(np.ones(6))
    assert not shifts and M_bar is None and np.array_equal(A_bar.indices, K.indices)
    assert_allclose(A_bar.multiply(K).sum(), result.eigenvalues.sum(), rtol=1e-11)
    assert_identity(sensitivity, result, sp.diags_array(np.linspace(0, 1, K.shape[0])), None)
    assert len(shifts) == 1


def doubled(kind, gap=0.0):
    """A matrix with the eigenvalues 1, 2, 2 + gap, 3, 4, ..., and its eigenvectors."""
    rng = np.random.default_rng(0)
    X = la.qr(rng.standard_normal((12, 12)))[0] + (
        0.1 * rng.standard_normal((12, 12)) if kind == "general" else 0
    )
    A = X * [1, 2, 2 + gap, *range(3, 12)] @ la.inv(X)
    dA = rng.standard_normal((12, 12))
    return (A, X, dA) if kind == "general" else ((A + A.T) / 2, X, dA + dA.T)


@pytest.mark.parametrize("kind", ["symmetric", "general"])
def test_a_double_eigenvalue(kind):
    A, X, dA = doubled(kind)
    sensitivity = sg.Sensitivity(A, result := sg.refine(A, X[:, :3]))
    G, values, (dw, dV) = la.solve(X, dA @ X), np.array([1, 2, 2, *range(3, 12)]), sensitivity.forward(dA)
    assert_allclose(dw, [G[0, 0], *np.sort(np.linalg.eigvals(G[1:3, 1:3]))], rtol=1e-11)

    # f is the sum of the two values, and the squared length of c's projection onto their subspace.
    c, V = np.arange(12.0), result.eigenvectors[:, 1:]
    turn, a = (
        X[:, values != 2] @ (G[values != 2, 1:3] / (2 - values[values != 2, None])),
        la.lstsq(X[:, 1:3], c)[0],
    )
    truth = np.trace(G[1:3, 1:3]) + 2 * (c - X[:, 1:3] @ a) @ turn @ a
    b = la.lstsq(V, c)[0]
    V_bar = np.column_stack([0 * c, 2 * np.outer(c - V @ b, b.conj())])
    assert_allclose(sensitivity.reverse(np.diag([0, 1, 1]), V_bar)[0].multiply(dA).sum(), truth, rtol=1e-11)
    assert_allclose((dw[1:].sum() + np.vdot(V_bar, dV)).real, truth, rtol=1e-11)
    for w_bar, V_bar in ([0, 1, 0], None), (None, np.outer(c, [0, 1, 0])):
        with pytest.warns(UserWarning, match="columns 1, 2 .*basis"):
            sensitivity.reverse(w_bar, V_bar)


@pytest.mark.parametrize("scale", [1, 2.0**-70])
def test_close_eigenvalues_are_not_repeated(scale):
    A, X, dA = doubled("symmetric", 1e-11)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for columns in 3, 2:
            sensitivity = sg.Sensitivity(scale * A, sg.refine(scale * A, X[:, :columns]))
            gradient = sensitivity.reverse(np.eye(columns)[1])[0]
            assert_allclose(gradient.multiply(dA).sum(), X[:, 1] @ dA @ X[:, 1], rtol=1e-2)


def test_results_that_have_no_derivatives():
    jordan, (general, X, _) = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 3]]), doubled("general")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.ConvergenceWarning)
        defective = sg.refine(jordan, np.eye(3, 2))
    for call, cause in (
        (lambda: sg.Sensitivity(jordan, defective), "defective"),
        (lambda: sg.Sensitivity(general, sg.refine(general, X[:, 0] + 0.01, maxiter=0)), "did not converge"),
        (lambda: sg.Sensitivity(general.T, sg.refine(general, X[:, 0])), "not of this A"),
        (lambda: sg.Sensitivity(general, sg.refine(general, X[:, 0])).forward(np.eye(3)), "dA has shape"),
        (lambda: sg.Sensitivity(general, sg.refine(general, X[:, 0])).reverse([1, 2]), "w_bar has shape"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_stored_zeros_have_a_gradient():
    A = sp.csr_array(([1.0, 0, 0, 3], [0, 1, 0, 1], [0, 2, 4]))
    result = sg.eigsh(A, 1, sigma=0)
    A_bar = sg.Sensitivity(A, result).reverse(None, [[0], [result.eigenvectors[0, 0]]])[0]
    assert A_bar.nnz == 4 and A.nnz == 4
    assert_allclose(A_bar.toarray(), [[0, 0], [-0.5, 0]], atol=1e-15)


@pytest.mark.parametrize(("peclet", "n"), [(0.3, 80), (0.4, 110), (0.45, 200)])
def test_strong_convection(peclet, n):
    A = sp.diags_array([-1 - peclet, 2, -1 + peclet], offsets=[-1, 0, 1], shape=(n, n))
    rng, sensitivity = np.random.default_rng(1), sg.Sensitivity(A, sg.eigs(A, 3, sigma=0))
    dA, V_bar = sp.diags_array(rng.standard_normal(n)), rng.standard_normal((n, 3))
    terms = V_bar * sensitivity.forward(dA)[1].real
    assert (
        abs(sensitivity.reverse(None, V_bar)[0].multiply(dA).sum() - terms.sum()) < 1e-11 * abs(terms).sum()
    )


@pytest.mark.parametrize("n", [500, 5000])
def test_single_precision_entries_leave_low_modes_apart(n):
    A, dA = sg.gallery.laplacian(n), sp.diags_array(np.linspace(0, 1, n))
    result = sg.eigsh(A, 3, sigma=0)
    for single, double in zip(
        *(sg.Sensitivity(B, result).forward(dA) for B in (A.astype("f4"), A)), strict=True
    ):
        assert_allclose(single, double, atol=1e-10 * abs(double).max())


def test_a_stiff_model_does_not_hide_a_stale_result():
    A, one = sg.gallery.beam(2000), sp.eye_array(2000)
    result = sg.eigsh(A, 2, sigma=0)
    for other in (A, 1.1 * one), (2 * A, 2 * one), (A + 1e-12 * one, None):
        with pytest.raises(ValueError, match="not of this A and M"):
            sg.Sensitivity(other[0], result, other[1])


def test_half_of_a_critically_damped_pair():
    one = sp.eye_array(29)
    P = sg.Polynomial(sp.diags_array(np.arange(1.0, 30) ** 2), 2 * one, one)
    with warnings.catch_warnings(), pytest.raises(ValueError, match="defective"):
        warnings.simplefilter("ignore", sg.ConvergenceWarning)
        sg.Sensitivity(P, sg.eigs(P, 1, sigma=-0.9))
