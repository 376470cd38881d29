"""``autodiff.eigsh``, against JAX's own dense eigensolver."""

import gc
import sys
import warnings
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparse_grqi as sg


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax", reason="the extra [jax] is not installed")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield jax
    jax.config.update("jax_enable_x64", before)


def loss(w, V):
    return (w * np.arange(1, len(w) + 1)).sum() + (abs(np.linspace(-1, 2, len(V)) @ V) ** 2 / w).sum()


def dense_pairs(jnp, A, M, k):
    inverse = jnp.linalg.inv(jnp.linalg.cholesky(M))
    w, Y = jnp.linalg.eigh(inverse @ A @ inverse.conj().T)
    return w[:k], inverse.conj().T @ Y[:, :k]


@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-10), ("c16", 1e-10), ("f4", 1e-3)])
def test_dense_gradients(jax, dtype, rtol):
    rng = np.random.default_rng(0)
    G = rng.standard_normal((2, 9, 9)) + (1j * rng.standard_normal((2, 9, 9)) if dtype == "c16" else 0)
    A, M = (G @ G.conj().swapaxes(1, 2) + 3 * np.eye(9)).astype(dtype)
    ours = jax.jit(jax.grad(lambda A, M: loss(*sg.autodiff.eigsh(A, 3, M, sigma=0)), (0, 1)))(A, M)
    theirs = jax.grad(lambda A, M: loss(*dense_pairs(jax.numpy, A, M, 3)), (0, 1))(A, M)
    for one, other in zip(ours, theirs, strict=True):
        assert one.dtype == dtype
        assert_allclose(one, (other + other.conj().T) / 2, atol=rtol * abs(other).max())


def test_sparse_entries_and_many_models(jax):
    from jax.experimental.sparse import BCOO

    K, M = (matrix.tocoo() for matrix in sg.gallery.elasticity((3, 2, 1)))

    def model(t):
        return BCOO((K.data * t[K.row] * t[K.col], np.column_stack(K.coords)), shape=K.shape)

    t = 1 + 0.1 * np.random.default_rng(0).random((2, K.shape[0]))
    ours = jax.jit(jax.vmap(jax.grad(lambda t: loss(*sg.autodiff.eigsh(model(t), 4, M, sigma=0)))))(t)
    theirs = jax.vmap(jax.grad(lambda t: loss(*dense_pairs(jax.numpy, model(t).todense(), M.toarray(), 4))))(
        t
    )
    assert_allclose(ours, theirs, atol=1e-9 * abs(theirs).max())


def test_a_repeated_eigenvalue(jax):
    def weight(A):
        w, V = sg.autodiff.eigsh(A, 2, sigma=0)
        return w.sum() + (V.sum(axis=0) ** 2).sum()

    assert_allclose(
        jax.grad(weight)(np.diag([1.0, 1, 3])), [[1, 0, -0.5], [0, 1, -0.5], [-0.5, -0.5, 0]], atol=1e-14
    )


def test_a_function_of_the_phase(jax):
    def entry(t):
        return sg.autodiff.eigsh(np.array([[1, 0.5j], [-0.5j, 2]]) + t * (1 - np.eye(2)), 1, sigma=0)[1][
            0, 0
        ].real

    assert_allclose(jax.grad(entry)(0.0), (entry(1e-5) - entry(-1e-5)) / 2e-5, rtol=1e-7)


def test_constants_keep_their_precision(jax):
    jax.config.update("jax_enable_x64", False)
    K, exact = 1.1 * sg.gallery.beam(100), 1.1 * sg.gallery.beam_eigenvalues(100)[0]
    value, slope = jax.value_and_grad(lambda t: sg.autodiff.eigsh(K, 1, t * np.eye(100), sigma=0)[0][0])(1.0)
    assert_allclose([value, -slope], exact, rtol=1e-6)


@pytest.mark.parametrize("diagonal", [0, 1e6])
def test_one_triangle_is_refused(jax, diagonal):
    with pytest.raises(Exception, match="both of its triangles"):
        jax.block_until_ready(sg.autodiff.eigsh(np.triu(np.ones((3, 3))) + diagonal * np.eye(3), 1))


@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-10), ("c16", 1e-10), ("f4", 1e-3)])
@pytest.mark.parametrize("compiled", [False, True])
def test_tangents(jax, dtype, rtol, compiled):
    rng = np.random.default_rng(0)
    G = rng.standard_normal((4, 9, 9)) + (1j * rng.standard_normal((4, 9, 9)) if dtype == "c16" else 0)
    A, M, dA, dM = (G @ G.conj().swapaxes(1, 2) + 3 * np.eye(9)).astype(dtype)

    def slope(pairs):
        return jax.jvp(lambda A, M: loss(*pairs(A, M)), (A, M), (dA, dM))[1]

    def ours():
        return slope(lambda A, M: sg.autodiff.eigsh(A, 3, M, sigma=0))

    truth = slope(lambda A, M: dense_pairs(jax.numpy, A, M, 3))
    assert_allclose(jax.jit(ours)() if compiled else ours(), truth, rtol=rtol)


@pytest.mark.parametrize("compiled", [False, True])
def test_jacobians_of_sparse_complex_models_in_a_batch(jax, compiled):
    from jax.experimental.sparse import BCOO

    K = sg.gallery.laplacian(6).tocoo()
    places = np.vstack([np.column_stack(K.coords), [6, 6]])  # the last is padding

    def pairs(t):
        data = K.data * jax.numpy.exp(1j * t[0] * (K.row - K.col)) + t[1] * K.row * (K.row == K.col)
        A = BCOO((jax.numpy.append(data, t[1]), places), shape=K.shape)
        w, V = sg.autodiff.eigsh(A, 2, jax.numpy.diag(1 + t[2] * np.arange(6)), sigma=0)
        return jax.numpy.concatenate([w, V.real.ravel(), V.imag.ravel()])

    points = np.array([[0.1, 0.2, 0.3], [0.5, 0.1, 0.2]])
    truth = [np.transpose([(pairs(t + h) - pairs(t - h)) / 2e-6 for h in 1e-6 * np.eye(3)]) for t in points]
    for mode in jax.jacfwd, jax.jacrev:
        jacobians = jax.vmap(mode(pairs))
        assert_allclose((jax.jit(jacobians) if compiled else jacobians)(points), truth, atol=1e-7)
    summed = jax.grad(lambda t: jax.vmap(pairs)(t).sum())(points)
    assert_allclose(summed, np.sum(truth, axis=1), atol=1e-6)


def test_a_cut_cluster_spoils_only_its_own_columns(jax):
    A, potential = sg.gallery.laplacian(12, "periodic").toarray(), np.linspace(0, 1, 12)

    def pairs(t):
        return sg.autodiff.eigsh(A + t * np.diag(potential), 2, sigma=-0.1)

    dw, dV = jax.jvp(pairs, (0.0,), (1.0,))[1]
    assert np.isnan(dw[1]) and np.isnan(dV[:, 1]).all()
    assert_allclose([dw[0], jax.jit(jax.grad(lambda t: pairs(t)[0][0]))(0.0)], 0.5, rtol=1e-12)
    truth = -2 * np.linalg.pinv(A, 1e-10, hermitian=True)[3] @ potential / 12
    for mode in jax.jacfwd, jax.grad:
        assert_allclose(mode(lambda t: pairs(t)[1][3, 0] ** 2)(0.0), truth, rtol=1e-11)
    with pytest.raises(ValueError, match="cuts a cluster"):
        jax.grad(lambda t: pairs(t)[0][1])(0.0)


def test_a_function_that_couples_copies_with_their_vectors_warns(jax):
    """In the basis e₁, e₂ its cotangents are those of ``test_a_repeated_eigenvalue``."""

    def weight(A):
        w, V = sg.autodiff.eigsh(A, 2, sigma=0)
        return (w * V.sum(axis=0) ** 2).sum()

    A = np.diag([1.0, 1, 3])
    with pytest.warns(UserWarning, match="columns 0, 1 share"):
        jax.grad(weight)(A)
    with pytest.warns(UserWarning, match="columns 0, 1 share"):
        dw = jax.jvp(lambda A: sg.autodiff.eigsh(A, 2, sigma=0)[0], (A,), (np.ones((3, 3)),))[1]
    assert_allclose(dw, [0, 2], atol=1e-14)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(jax.jvp(weight, (A,), (A,))[1], 2, rtol=1e-13)


def test_close_modes_in_single_precision(jax):
    jax.config.update("jax_enable_x64", False)
    B, plane = sg.gallery.beam(80).toarray(), np.diag(np.repeat([0.0, 1.0], 80))

    def lowest(t):
        return sg.autodiff.eigsh(np.kron(np.diag([65, 64]), B) + t * plane, 2, sigma=0)[0]

    for mode in jax.jacfwd, jax.jacrev:
        assert_allclose(mode(lowest)(0.0), [1, 0], atol=1e-6)


def test_calls_without_jit_are_not_kept(jax):
    starts = [np.ones(8) for _ in range(4)]
    alive, A = [weakref.ref(v0) for v0 in starts], np.diag(np.arange(1.0, 9))

    def lowest(t):
        return sg.autodiff.eigsh(t * A, 1, sigma=0, v0=starts.pop())[0][0]

    for call in lowest, jax.grad(lowest), jax.jacfwd(lowest), jax.jacrev(lowest):
        assert_allclose(call(1.0), 1, rtol=1e-14)
    gc.collect()
    assert [start() is None for start in alive] == [True] * 4


def test_second_derivatives_are_refused(jax):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda t: sg.autodiff.eigsh(t * np.diag([1.0, 2]), 1)[0][0])(1.0)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(ImportError, match=r"pip install .*\[jax\]"):
        sg.autodiff.eigsh(np.eye(2), 1)
