"""The model problems against independent constructions, and the sample files against the models."""

from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sparse_grqi import gallery

SAMPLES = Path(__file__).parents[1] / "matrices"


def dense(A):
    assert isinstance(A, sp.csr_array)
    assert A.dtype == np.float64
    assert A.has_canonical_format
    return A.toarray()


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("shape", [1, 2, 9, (4, 5), (3, 1, 4), (2, 3, 2, 3)])
def test_laplacian_has_its_stated_spectrum(shape, boundary):
    A = dense(gallery.laplacian(shape, boundary))
    assert_array_equal(A, A.T)
    assert_allclose(np.linalg.eigvalsh(A), gallery.laplacian_eigenvalues(shape, boundary), rtol=0, atol=5e-14)


def test_last_axis_runs_fastest():
    assert_array_equal(dense(gallery.laplacian((2, 3)))[0], [4, -1, 0, -1, 0, 0])


def test_small_eigenvalues_have_full_relative_accuracy():
    mpmath = pytest.importorskip("mpmath")
    n = 10**5
    with mpmath.workdps(50):
        lowest = float(2 - 2 * mpmath.cos(mpmath.pi / (n + 1)))
        ring = float(2 - 2 * mpmath.cos(2 * mpmath.pi / n))
        flow = float(2 - 2 * mpmath.sqrt(1 - mpmath.mpf(2) ** -40) * mpmath.cos(mpmath.pi / (n + 1)))
    assert_allclose(gallery.laplacian_eigenvalues(n)[0], lowest, rtol=1e-15)
    assert_allclose(gallery.laplacian_eigenvalues(n, "periodic")[:3], [0, ring, ring], rtol=1e-15)
    assert_allclose(gallery.beam_eigenvalues(n)[0], lowest**2, rtol=2e-15)
    assert_allclose(gallery.convection_diffusion_eigenvalues(n, 2.0**-20)[0], flow, rtol=1e-15)


def test_beam_has_its_stated_spectrum():
    assert_allclose(np.linalg.eigvalsh(dense(gallery.beam(20))), gallery.beam_eigenvalues(20), atol=5e-14)


@pytest.mark.parametrize("peclet", [0, 0.2, -0.5, 3.0])
@pytest.mark.parametrize("shape", [7, (3, 4)])
def test_convection_diffusion_has_its_stated_spectrum(shape, peclet):
    computed = np.linalg.eigvals(dense(gallery.convection_diffusion(shape, peclet)))
    stated = gallery.convection_diffusion_eigenvalues(shape, peclet)
    distances = abs(computed[:, None] - stated)
    assert max(distances.min(0).max(), distances.min(1).max()) < 1e-12
    assert np.iscomplexobj(stated) == (abs(peclet) > 1)


def test_elasticity_matches_scikit_fem():
    skfem = pytest.importorskip("skfem")
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    shape = (4, 3, 2)
    mesh = skfem.MeshHex.init_tensor(*(np.arange(n + 1.0) for n in shape))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    nodes = np.lexsort(mesh.p[::-1])
    free = basis.nodal_dofs[:, nodes[mesh.p[0, nodes] > 0]].T.ravel()
    forms = linear_elasticity(*lame_parameters(1.0, 0.27)), skfem.BilinearForm(lambda u, v, _: dot(u, v))
    for ours, form in zip(gallery.elasticity(shape, poisson=0.27), forms, strict=True):
        assert_allclose(dense(ours), form.assemble(basis).toarray()[np.ix_(free, free)], rtol=0, atol=1e-14)


def test_default_elasticity_is_exactly_symmetric():
    for A in gallery.elasticity():
        assert A.shape == (28080, 28080)
        assert (A != A.T).nnz == 0


@pytest.mark.parametrize("boundary", ["periodic", "open"])
@pytest.mark.parametrize("spins", [2, 3, 6])
def test_heisenberg_matches_kronecker_products(spins, boundary):
    def at(site, S):
        return reduce(np.kron, [S if k == site % spins else np.eye(2) for k in range(spins)])

    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    bonds = range(spins if boundary == "periodic" else spins - 1)
    expected = sum(at(i, S) @ at(i + 1, S) for i in bonds for S in pauli / 2)
    H = gallery.heisenberg(spins, boundary)
    X = np.random.default_rng(0).standard_normal((2**spins, 3))
    for block in X, X[:, 0], X[:, :1], np.asfortranarray(X), X + 1j * X[::-1], (9 * X).astype(int):
        assert_allclose(H @ block, expected @ block, atol=1e-14)
        assert_allclose(H.H @ block, expected @ block, atol=1e-14)


@pytest.mark.parametrize(
    ("build", "arguments", "name"),
    [
        (gallery.laplacian, (0,), "shape"),
        (gallery.laplacian, ((),), "shape"),
        (gallery.laplacian, (2.5,), "shape"),
        (gallery.laplacian, (3, "robin"), "boundary"),
        (gallery.beam, ((3, 3),), "n must"),
        (gallery.elasticity, ((2, 2),), "shape"),
        (gallery.elasticity, ((2, 2, 2), 0.5), "poisson"),
        (gallery.heisenberg, (1,), "spins"),
    ],
)
def test_bad_arguments_are_named(build, arguments, name):
    with pytest.raises(ValueError, match=name):
        build(*arguments)


def test_sample_start_holds_the_lowest_modes_in_single_precision():
    K, M = (scipy.io.mmread(SAMPLES / f"block_{name}.mtx", spmatrix=False).toarray() for name in "KM")
    X = np.load(SAMPLES / "block_start.npy")
    assert X.dtype == np.float32
    assert_allclose(np.diag(X.T @ K @ X) / np.diag(X.T @ M @ X), scipy.linalg.eigvalsh(K, M)[:6], rtol=1e-10)


def test_sample_oscillator_is_stable_and_lightly_damped():
    poles = np.linalg.eigvals(scipy.io.loadmat(SAMPLES / "oscillator.mat", spmatrix=False)["A"].toarray())
    damping = -poles.real / abs(poles)
    assert 0 < damping.min() < damping.max() < 0.05
