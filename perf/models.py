"""The broad suite: other people's problems, each with the call that a user of SciPy would make."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist
from skfem.helpers import curl, dd, ddot, div, dot, grad, trace
from skfem.models import laplace, mass
from skfem.models.elasticity import lame_parameters, linear_elasticity

import sparse_grqi as sg


class Model(NamedTuple):
    A: object
    k: int
    M: object = None
    sigma: complex | None = None
    which: str = "LM"
    hermitian: bool = True


vector_mass = skfem.BilinearForm(lambda u, v, _: dot(u, v))


def _inner(basis, *matrices):
    free = basis.complement_dofs(basis.get_dofs())
    return [sp.csr_array(matrix)[free][:, free] for matrix in matrices]


def plate(refinements=7, k=10):
    """A clamped Kirchhoff plate of Morley triangles."""
    basis = skfem.Basis(skfem.MeshTri().scaled((1, 1.3)).refined(refinements), skfem.ElementTriMorley())
    bending = skfem.BilinearForm(lambda u, v, _: 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v)))
    K, M = _inner(basis, bending.assemble(basis), mass.assemble(basis))
    return Model(K, k, M, 0.0)


def free_solid(cells=(16, 6, 5)):
    """A steel bar of quadratic tetrahedra, with its six rigid-body modes."""
    mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, 0.05 * count, count + 1) for count in cells))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()))
    K = linear_elasticity(*lame_parameters(2.1e11, 0.3)).assemble(basis)
    return Model(sp.csr_array(K), 12, sp.csr_array(7850 * vector_mass.assemble(basis)), -1e5)


def maxwell(cells=14):
    """A box of edge elements, whose modes lie above a null space of gradients."""
    mesh = skfem.MeshTet.init_tensor(*(np.linspace(0, side, cells + 1) for side in (1, 1.1, 1.3)))
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    curls = skfem.BilinearForm(lambda u, v, _: dot(curl(u), curl(v)))
    K, M = _inner(basis, curls.assemble(basis), vector_mass.assemble(basis))
    return Model(K, 8, M, 25.0)


def stokes(refinements=6):
    """Taylor–Hood elements in a closed box, with one pressure fixed."""
    mesh = skfem.MeshTri().scaled((1, 1.3)).refined(refinements)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    viscous = skfem.BilinearForm(lambda u, v, _: ddot(grad(u), grad(v)))
    K, M = _inner(velocity, viscous.assemble(velocity), vector_mass.assemble(velocity))
    divergence = skfem.BilinearForm(lambda u, q, _: div(u) * q)
    B = sp.csr_array(divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1())))
    B = B[1:][:, velocity.complement_dofs(velocity.get_dofs())]
    nothing = sp.csr_array((B.shape[0],) * 2)
    return Model(
        sp.block_array([[K, B.T], [B, None]], format="csr"), 6, sp.block_diag([M, nothing], "csr"), 0.0
    )


def anderson(side=24):
    """The middle of the band of a disordered cube."""
    hopping = sp.csr_array(sg.gallery.laplacian((side,) * 3, "periodic"))
    hopping.setdiag(np.random.default_rng(0).uniform(-8.25, 8.25, side**3))
    return Model(hopping, 8, None, 0.0)


def tight_binding(side=200):
    """A disordered square lattice in a magnetic field."""
    step = sp.eye_array(side, k=1)
    phases = sp.diags_array(np.exp(2j * np.pi * 0.11 * np.arange(side)))
    hops = sp.kron(step, sp.eye_array(side)) + sp.kron(phases, step)
    disorder = sp.diags_array(np.random.default_rng(0).uniform(-0.5, 0.5, side**2))
    return Model(sp.csr_array(hops + hops.conj().T + disorder), 8, None, 0.3)


def waveguide(shape=(220, 160)):
    """The scalar modes of an absorbing core: complex symmetric, and not Hermitian."""
    x, y = np.meshgrid(*(np.linspace(-1, 1, count) for count in shape), indexing="ij")
    index = np.where((abs(x) < 0.4) & (abs(y) < 0.25), 3.4 + 0.01j, 1.45 + 1e-4j).ravel()
    A = sp.diags_array(0.01 * index**2) - sg.gallery.laplacian(shape)
    return Model(sp.csr_array(A), 6, None, 0.01 * 3.4**2, hermitian=False)


def _chain(spins, field=0.5):
    """The diagonal of a Heisenberg chain in a random field, on a grid with an axis for each spin."""
    z = [np.array([0.5, -0.5]).reshape([2 if j == i else 1 for j in range(spins)]) for i in range(spins)]
    fields = np.random.default_rng(0).uniform(-field, field, spins)
    return (sum(z[i] * z[i + 1] for i in range(spins - 1)) + sum(map(np.multiply, fields, z))).ravel()


def spin_matrix(spins=17, field=0.5):
    flip = sp.csr_array(([0.5, 0.5], ([1, 2], [2, 1])), (4, 4))
    bonds = (
        sp.kron(sp.kron(sp.eye_array(2**i), flip), sp.eye_array(2 ** (spins - i - 2)))
        for i in range(spins - 1)
    )
    A = sp.csr_array(sum(bonds, sp.diags_array(_chain(spins, field))))
    A.eliminate_zeros()
    return Model(A, 4, which="SA")


def spin_sectors():
    """With no field, each multiplet has a copy in several of the sectors that the matrix falls into."""
    return spin_matrix(16, 0.0)


class _SpinChain(LinearOperator):
    def __init__(self, spins):
        super().__init__(float, (2**spins,) * 2)
        self.spins, self.diagonal = spins, _chain(spins)

    def _matvec(self, x):
        y = self.diagonal * x.ravel()
        for i in range(self.spins - 1):
            source, target = x.reshape(2**i, 4, -1), y.reshape(2**i, 4, -1)
            target[:, 1] += 0.5 * source[:, 2]
            target[:, 2] += 0.5 * source[:, 1]
        return y


def spin_operator(spins=17):
    """The same chain with nothing but a matvec."""
    return Model(_SpinChain(spins), 4, which="SA")


def _network(n, degree, groups, rng):
    """Edges with a power law of degrees, of which one in twenty joins two of the groups."""
    weights = np.arange(1.0, n // groups + 1) ** -0.6
    ends = rng.choice(n // groups, (2, n * degree // 2), p=weights / weights.sum())
    ends[0, :n] = np.arange(n) // groups  # no node is left alone
    homes = np.arange(ends.shape[1]) % groups
    away = np.where(rng.random(len(homes)) < 0.05, rng.integers(groups, size=len(homes)), homes)
    edges = sp.csr_array((np.ones(len(homes)), (ends[0] * groups + homes, ends[1] * groups + away)), (n, n))
    return sp.csr_array((edges + edges.T).sign())


def hubs(n=100_000):
    """The largest eigenvalues of an adjacency matrix."""
    return Model(_network(n, 10, 1, np.random.default_rng(0)), 10, which="LA")


def pieces(count=40, n=1500):
    """The same for a graph that falls into many parts, of unequal density."""
    rng = np.random.default_rng(2)
    return Model(sp.block_diag([_network(n, 6 + j % 7, 1, rng) for j in range(count)], "csr"), 10, which="LA")


def communities(n=60_000):
    """The smallest eigenvalues of a normalised Laplacian, as spectral clustering needs."""
    return Model(
        sp.csr_array(sp.csgraph.laplacian(_network(n, 12, 6, np.random.default_rng(1)), True)), 6, which="SA"
    )


def markov(n=50_000, groups=5):
    """The stationary and the slow modes of a chain that seldom leaves one of its groups."""
    rng, sources = np.random.default_rng(0), np.repeat(np.arange(n), 8)
    homes = np.where(
        rng.random(8 * n) < 0.01 * (1 + sources % groups), rng.integers(groups, size=8 * n), sources % groups
    )
    P = sp.csr_array(
        (rng.random(8 * n), (sources, rng.integers(n // groups, size=8 * n) * groups + homes)), (n, n)
    )
    return Model(sp.csr_array((P / P.sum(axis=1)[:, None]).T), groups, hermitian=False)


def kernel(n=3000):
    """A centred Gaussian kernel, as in kernel PCA."""
    points = np.random.default_rng(0).standard_normal((n, 8)) * np.linspace(1, 0.3, 8)
    K = np.exp(-cdist(points, points, "sqeuclidean") / 8)
    return Model(K - K.mean(axis=0) - K.mean(axis=1)[:, None] + K.mean(), 6, which="LA")


def l_shape(refinements=7, coarser=3, k=16):
    """An L-shaped membrane, and its modes on a coarser mesh, interpolated."""
    bases = (
        skfem.Basis(skfem.MeshTri.init_lshaped().refined(refinements - j), skfem.ElementTriP1())
        for j in (0, coarser)
    )
    (fine, K, M), (coarse, *small) = ((b, *_inner(b, laplace.assemble(b), mass.assemble(b))) for b in bases)
    modes = np.zeros((coarse.N, k))
    modes[coarse.complement_dofs(coarse.get_dofs())] = sg.eigsh(small[0], k, small[1], sigma=0).eigenvectors
    points = np.array_split(fine.doflocs[:, fine.complement_dofs(fine.get_dofs())], 20, axis=1)
    return Model(K, k, M, 0.0), np.vstack([coarse.probes(some) @ modes for some in points])


def membrane():
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 22), np.linspace(0, 1.3, 27))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    K, M = _inner(basis, laplace.assemble(basis), mass.assemble(basis))
    return Model(K, 6, M, 0.0)


SUITE = {
    "Plate": plate,
    "Free solid": free_solid,
    "Maxwell cavity": maxwell,
    "Stokes": stokes,
    "3-D Anderson model": anderson,
    "Complex tight binding": tight_binding,
    "Lossy waveguide": waveguide,
    "Spin chain": spin_matrix,
    "Spin chain with all its sectors": spin_sectors,
    "Spin chain as an operator": spin_operator,
    "Graph with hubs": hubs,
    "Graph in 40 pieces": pieces,
    "Graph with communities": communities,
    "Markov chain": markov,
    "Dense kernel": kernel,
    "Small membrane": membrane,
}
