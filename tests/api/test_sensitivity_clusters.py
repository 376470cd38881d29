"""``Sensitivity`` at close, repeated and cut eigenvalues, against closed forms and LAPACK."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from campaign.derivatives import DerivativeCase
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sparse_grqi as sg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("first", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (100, 200))])
def test_the_campaign(first):
    reports = [DerivativeCase(seed).run() for seed in range(first, first + 100)]
    assert [report for report in reports if report.outcome not in ("right", "short")] == []
    assert sum(report.outcome == "short" for report in reports) <= 2


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("turn", [0, 0.3j])
def test_eigs_of_a_definite_pencil_keeps_its_mass_norm(sign, turn):
    K = sp.diags_array([-1.0 - turn, 3.0, -1.0 + turn], offsets=[-1, 0, 1], shape=(30, 30))
    M = sp.diags_array(sign * np.linspace(1e-3, 3e-3, 30))
    w, V = result = sg.eigs(K, 3, M, sigma=0)
    dw, dV = sg.Sensitivity(K, result, M).forward(None, M)
    assert_allclose(dw, -w, rtol=1e-13)
    assert_allclose(dV, -V / 2, atol=1e-12 * abs(V).max())


def two_planes(n, gap, dtype="f8"):
    """Beams whose stiffnesses differ by that gap, and a spring at one point that joins them."""
    B, at = sg.gallery.beam(n), n // 3
    u = sp.csr_array(([1.0, 1.0], ([0, 0], [at, n + at])), (1, 2 * n))
    share = 2 / (n + 1) * np.sin(np.pi * (at + 1) / (n + 1)) ** 2
    return sp.block_diag([B, (1 + gap) * B], "csr").astype(dtype), u.T @ u, share


@pytest.mark.parametrize(
    ("n", "gap", "dtype", "k"),
    [
        (1500, 2.0**-20, "f8", 6),
        (1500, 2.0**-20, "f8", 1),  # the other plane's mode is outside, and nearer than a factor can tell
        pytest.param(12_000, 2.0**-4, "f8", 2, marks=pytest.mark.slow),  # both are zero to rounding
        (50, 2.0**-12, "f4", 40),
        (400, 0.25, "f4", 4),
    ],
)
def test_modes_that_rounding_could_swap_are_distinct(n, gap, dtype, k):
    A, spring, share = two_planes(n, gap, dtype)
    result = sg.eigsh(A, k, sigma=0)
    sensitivity = sg.Sensitivity(A, result)
    dw, dV = sensitivity.forward(spring)
    assert_allclose(dw[:2], share, rtol=1e-7)
    assert_allclose(sensitivity.reverse(np.eye(k)[0])[0].trace(), 1, rtol=1e-12)
    # The first mode turns into the second plane by the coupling over the gap.
    assert_allclose(la.norm(dV[n:, 0]), share / (gap * sg.gallery.beam_eigenvalues(n)[0]), rtol=1e-3)


def test_close_modes_of_a_stiff_polynomial_are_distinct():
    A, spring, share = two_planes(1500, 2.0**-12)
    one = sp.eye_array(3000, format="csr")
    P = sg.Polynomial(A, 2.0**-22 * one, one)
    result = sg.eigs(P, 4, sigma=0)
    dw = sg.Sensitivity(P, result).forward(sg.Polynomial(spring, 0 * one, 0 * one))[0]
    assert_allclose(dw, -share / (2 * result.eigenvalues + 2.0**-22), rtol=1e-7)


def test_a_close_mode_does_not_hide_a_copy():
    B = sg.gallery.beam(1500)
    A, wave = sp.block_diag([B, B, (1 + 2.0**-20) * B], "csr"), np.sin(np.pi * np.arange(1, 1501) / 1501)
    with pytest.raises(ValueError, match="cuts a cluster"):
        sg.Sensitivity(A, sg.refine(A, np.append(wave, np.zeros(3000)))).reverse([1.0])


def rotated(values, dtype="f8"):
    """A matrix with those eigenvalues but for rounding, its vectors, and a direction."""
    rng, n = np.random.default_rng(0), len(values)
    Q, dA = la.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((n, n))
    A = Q * values @ Q.T
    return ((A + A.T) / 2).astype(dtype), Q, dA + dA.T


@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-11), ("f4", 1e-4)])
@pytest.mark.parametrize(("value", "k"), [(0, 3), (0, 5), (1e-11, 3), (1e-11, 5), (0.5, 3)])
def test_copies_that_rounding_has_split_are_one_eigenvalue(dtype, rtol, value, k):
    A, Q, dA = rotated([value] * 3 + list(range(1, 10)), dtype)
    dw = sg.Sensitivity(A, sg.eigsh(A, k, sigma=-0.5)).forward(dA)[0]
    assert_allclose(dw[:3], la.eigvalsh(Q[:, :3].T @ dA @ Q[:, :3]), rtol=rtol)


@pytest.mark.parametrize("value", [0, 0.5])
def test_copies_that_rounding_has_split_can_be_cut(value):
    A = rotated([value] * 3 + list(range(1, 10)))[0]
    with pytest.raises(ValueError, match="cuts a cluster"):
        sg.Sensitivity(A, sg.eigsh(A, 2, sigma=-0.5)).reverse([1.0, 1.0])


def test_values_that_only_loose_bounds_join_are_named():
    A, _, dA = rotated([1, 1.0001, *range(2, 12)])
    result = sg.eigsh(A, 2, sigma=0)
    result.error_bounds = np.full(2, 1e-3)
    with pytest.warns(UserWarning, match=r"columns 0, 1 .* error bounds"):
        sg.Sensitivity(A, result).forward(dA)


@pytest.mark.parametrize("kind", ["real", "complex", "general"])
def test_a_full_w_bar_gives_the_gradient_of_a_compliance(kind):
    """With all the modes, fᴴVΛ⁻¹V⁻¹M⁻¹f is fᴴA⁻¹f."""
    rng = np.random.default_rng(0)
    X, f = np.eye(6) + 0.2 * rng.standard_normal((6, 6)), rng.standard_normal(6)
    X = X + 0.2j * rng.standard_normal((6, 6)) if kind == "complex" else X
    Y = la.inv(X) if kind == "general" else X.conj().T
    A, M = Y * [1, 2, 2, 2, 3, 3] @ X, None if kind == "general" else Y @ X
    w, V = result = sg.refine(A, la.inv(X), M)
    a, b = V.conj().T @ f / w.conj(), la.solve(V, f) / w if kind == "general" else V.conj().T @ f / w
    V_bar = 2 * np.outer(f, b.conj())
    if kind == "general":  # here V̄ = f·bᴴ − V⁻ᴴa·(V⁻¹f)ᴴ
        V_bar = np.outer(f, b.conj()) - np.outer(la.solve(V.conj().T, a), (b * w).conj())
    A_bar, M_bar = sg.Sensitivity(A, result, M).reverse(-np.outer(a, b.conj()), V_bar)
    truth = -np.outer(la.solve(A.conj().T, f), la.solve(A, f).conj())
    if kind != "general":  # only Hermitian changes keep the formula
        A_bar = (A_bar + A_bar.conj().T) / 2
        assert_allclose((M_bar + M_bar.conj().T).toarray(), 0, atol=1e-12)
    assert_allclose(A_bar.toarray(), truth, atol=1e-12)


def test_a_diagonal_w_bar_warns_where_it_may_not_be_enough():
    A, e = np.diag([2.0, 2.0, 4.0]), np.eye(3)
    w, V = result = sg.refine(A, e[:, :2])
    sensitivity, f = sg.Sensitivity(A, result), np.ones(3)
    compliance = -((f @ V / w) ** 2), 2 * np.outer(f, f @ V / w)  # its w_bar is even
    transfer = np.zeros(2), (np.outer(e[0], V[1]) + np.outer(e[1], V[0])) / w  # and this one's is zero
    for bars in compliance, transfer, ([1e-9, 0], None):
        with pytest.warns(UserWarning, match=r"columns 0, 1 .* p×p w_bar"):
            sensitivity.reverse(*bars)
    for bars in ([1, 1], None), (None, compliance[1]), ([0, 0], compliance[1]), (np.eye(2), compliance[1]):
        sensitivity.reverse(*bars)


@pytest.mark.parametrize("door", ["eigsh", "eigs", "refine", "track", "load", "operator", "amg"])
def test_a_cut_cluster_matters_only_where_it_is_touched(door, tmp_path):
    m = 20 if door == "operator" else 70
    A, dA = sg.gallery.laplacian((m, m)), sp.diags_array(np.random.default_rng(0).random(m * m))
    result = (sg.eigs if door == "eigs" else sg.eigsh)(A, 2, sigma=0)
    if door in ("refine", "track"):
        result = sg.refine(A, result) if door == "refine" else next(iter(sg.track([A], result)))
    if door == "load":
        result.save(tmp_path / "modes.npz")
        result = sg.load(tmp_path / "modes.npz")
    solver = "amg" if door == "amg" else "auto"
    sensitivity = sg.Sensitivity(aslinearoperator(A) if door == "operator" else A, result, solver=solver)
    w, V = result
    for bars in ([0, 1], None), (np.diag([0, 1]), None), (None, V * [0, 1]):
        with pytest.raises(ValueError, match=r"cuts a cluster.* column 1"):
            sensitivity.reverse(*bars)
    with pytest.warns(UserWarning, match=r"cuts a cluster.* NaN"):
        dw, dV = sensitivity.forward(dA)
    assert np.isnan(dw[1]) and np.isnan(dV[:, 1]).all()

    v, d = V[:, 0], dV[:, 0]
    assert_allclose(dw[0], v @ (dA @ v), rtol=1e-12)
    assert abs(v @ d) < 1e-10 and la.norm(A @ d - w[0] * d + dA @ v - dw[0] * v) < 1e-10
    A_bar = sensitivity.reverse([1, 0], np.column_stack([d, 0 * d]))[0]
    slope = dA.diagonal() @ (A_bar @ np.eye(m * m) if door == "operator" else A_bar).diagonal()
    assert_allclose(slope, dw[0] + d @ d, rtol=1e-10)


def test_a_large_general_result_finds_its_cut_from_w_bar_alone():
    A = sg.gallery.convection_diffusion((75, 75), 0.02)
    sensitivity = sg.Sensitivity(A, sg.eigs(A, 2, sigma=0))
    assert_allclose(sensitivity.reverse([1, 0])[0].trace(), 1, rtol=1e-12)
    with pytest.raises(ValueError, match="cuts a cluster"):
        sensitivity.reverse([1, 1])


def test_a_count_spares_the_solves_for_the_values_of_a_free_body():
    A, Q, _ = rotated([0, 0, 0, *range(1, 10)])
    sensitivity = sg.Sensitivity(A, sg.eigsh(A, 5, sigma=-0.5), solver=pytest.fail)
    assert_allclose(sensitivity.reverse([1, 1, 1, 0, 0])[0].toarray(), Q[:, :3] @ Q[:, :3].T, atol=1e-13)


@pytest.mark.parametrize("columns", [[0], [0, 2]])
def test_an_isolated_vertex_is_a_copy_of_a_graphs_zero(columns):
    W = sp.diags_array([np.linspace(0.3, 1.7, 19)] * 2, offsets=[-1, 1])
    A = sp.block_diag([[[0.0]], sp.diags_array(W.sum(axis=0)) - W], "csr")
    X = la.block_diag(1, la.eigh(A.toarray()[1:, 1:])[1])
    with pytest.raises(ValueError, match=r"cuts a cluster.* column 0:"):
        sg.Sensitivity(A, sg.refine(A, X[:, columns])).reverse(np.ones(len(columns)))


def test_a_penalty_in_an_operator_leaves_its_low_modes_simple():
    A = sp.block_diag([sg.gallery.laplacian(30), [[1e16]]], "csr")
    result = sg.refine(A, sg.eigsh(A, 2, sigma=0))
    dw = sg.Sensitivity(aslinearoperator(A), result).forward(A)[0]
    assert_allclose(dw, sg.gallery.laplacian_eigenvalues(30)[:2], rtol=1e-11)


def test_forward_refuses_if_no_column_has_a_derivative():
    A = np.diag([1.0, 1.0, 2.0])
    with pytest.raises(ValueError, match="cuts a cluster"):
        sg.Sensitivity(A, sg.eigsh(A, 1, sigma=0)).forward(A)


def test_a_solver_that_cannot_look_for_copies_is_named():
    A = sg.gallery.laplacian((30, 31))
    poor = sp.diags_array(np.append(0.0 * np.arange(900), np.ones(30)))  # a preconditioner of rank 30
    sensitivity = sg.Sensitivity(A, sg.refine(A, sg.eigsh(A, 1, sigma=0)), preconditioner=poor)
    with pytest.warns(UserWarning, match="search for copies failed in column 0"):
        assert_allclose(sensitivity.reverse([1])[0].trace(), 1, rtol=1e-12)
    with pytest.raises(ValueError, match="search for copies failed"):
        sensitivity.forward(A)


def test_a_force_that_lies_within_the_subspace():
    A = sp.block_diag(
        [[[1.0, 0.3], [0.1, 2.0]], sg.gallery.convection_diffusion(20, 0.1) + 3 * sp.eye_array(20)]
    )
    result = sg.eigs(A, 2, sigma=0)
    dw, dV = sg.Sensitivity(A, result).forward(A)
    assert_allclose(dw, result.eigenvalues, rtol=1e-13)
    assert abs(dV).max() < 1e-13


@pytest.mark.parametrize(("ratio", "k"), [(1, 2), (1.5, 2), (1 + 1e-7, 1)])
def test_a_singular_mass_needs_no_error_bounds(ratio, k):
    one = sg.gallery.laplacian(12)
    K, M = sp.block_diag([one, ratio * one], "csr"), sp.diags_array(np.arange(24) % 2.0)
    start = sg.eigsh(K, k, M, sigma=0)
    result = sg.refine(aslinearoperator(K), start.eigenvectors, aslinearoperator(M))
    assert np.isinf(result.error_bounds).all()
    for given in ((K, result, M), (aslinearoperator(K), result, aslinearoperator(M))):
        assert_allclose(sg.Sensitivity(*given).forward(K)[0], start.eigenvalues, rtol=1e-12)


def test_a_definite_pencil_is_never_defective():
    """Both vectors are nearly all in the massless unknown."""
    T = np.array([[1, 0, 0], [0, 1, 0], [-1e6, -1e6, 1]])
    K, M = T.T @ np.diag([1.0, 1.0, 2.0**-40]) @ T, np.diag([1.0, 1.0, 0.0])
    result = sg.eigsh(K, 2, M, sigma=0)
    assert_allclose(sg.Sensitivity(K, result, M).forward(M)[0], 1, rtol=1e-9)
