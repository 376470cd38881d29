"""The growing orthonormal basis of a block Krylov space."""

import numpy as np
import scipy.sparse as sp

from ...errors import Breakdown, Indefinite
from ...linalg import FIRST_ORDER, Array, blocks
from ...problem.pencil import Pencil

_CANCELLED = 1e-6  # a vector whose squared length falls by this has lost three digits of orthogonality
_RESOLVED = 1e-13  # an eigenvalue of a scaled Gram matrix that is a few hundred times its rounding
_PACKED, _STRIP = 4, 64  # so many blocks, whose rows have at most so many bytes, are stored as one
_UNDERFLOW = 1e-140  # the square of a shorter length has lost digits
_DRIFTED = 1e5  # components that M cannot see and that are this much larger will soon cost the others digits
_EXHAUSTIBLE = 20_000  # the largest order at which a Krylov space can use up the finite eigenvalues


class Basis:
    """Orthonormal blocks, each with the block that gives its coefficients, where that is kept.

    Given MX, the inner product is M's and the operator is self-adjoint in it. With ``local`` set, blocks are
    then kept orthogonal only to the first and to their neighbours. Like conjugate gradients, the correction
    of a good start needs no more.
    """

    def __init__(self, pencil: Pencil, X: Array, MX: Array | None) -> None:
        self.pencil, self._lanczos, self.local = pencil, MX is not None, False
        self.weighted = self._lanczos and pencil.M is not None
        self.blocks = [X]
        self._duals: list[Array | None] = [MX if self.weighted else X]
        self._weighed: Array | None = None
        self._columns, self._count = X[:, :0].T, 0
        may_run_out = self.weighted and sp.issparse(pencil.M) and pencil.n <= _EXHAUSTIBLE
        self._masses = pencil.M.diagonal().real[:, None] if may_run_out else None

    def append(self, W: Array, C: Array) -> Array:
        """Add WC, where W is what ``orthogonalise`` last returned, and return M times it. W is given up."""
        V, MW = blocks.product(W, C, out=W), self._weighed
        MV = self.pencil.times_M(V) if MW is None else blocks.product(MW, C, out=MW)
        if self._lanczos and len(self._duals) > 2:
            self._duals[-2] = None  # Lanczos leaves only small components along older blocks
            self._pack()
        self.blocks.append(V)
        self._duals.append(MV if self.weighted else V)
        return MV

    def _pack(self) -> None:
        """Join narrow blocks that have aged, as each pass over a block is also one over the new vectors."""
        if self.local:
            return
        old, aged = self.blocks[-1 - _PACKED : -1], self.blocks[-2]
        if aged[:1].nbytes < _STRIP or self._count:
            self._store(aged)
        elif len(self.blocks) > _PACKED + 1 and all(0 < V[:1].nbytes <= _STRIP for V in old):
            self.blocks[-1 - _PACKED : -1], self._duals[-1 - _PACKED : -1] = [blocks.joined(old)], [None]

    def _store(self, V: Array) -> None:
        """Blocks that do not fill a strip go into one that is stored by columns, and doubles as it fills."""
        first, count = self._count, self._count + V.shape[1]
        if count > len(self._columns):
            kept, self._columns = self._columns[:first], np.empty((2 * count + _STRIP, len(V)), V.dtype)
            self._columns[:first] = kept
        self._columns[first:count], self._count = V.T, count
        joined = slice(-3 if first else -2, -1)
        self.blocks[joined], self._duals[joined] = [self._columns[:count].T], [None]

    def orthogonalise(self, W: Array) -> tuple[Array, Array, Array]:
        """What is left of W outside the basis, the coefficients taken off, and the rest's Gram matrix."""
        taken = []
        for V, dual in zip(self.blocks, self._duals, strict=True):
            taken.append(np.zeros((V.shape[1], W.shape[1])) if dual is None else blocks.gram(dual, W))
            W = W if dual is None else blocks.product(V, -taken[-1], W, W)
        MW = self.pencil.times_M(W) if self.weighted else W
        coefficients, G = np.vstack(taken), blocks.gram(W, MW)
        if not np.isfinite(G).all():
            raise Breakdown("a solve gave values that are not finite")
        cancelled = (G.diagonal().real < _CANCELLED * np.linalg.norm(coefficients, axis=0) ** 2).any()
        if cancelled or (not self.local and any(dual is None for dual in self._duals)):
            again = [blocks.gram(V, MW) for V in self.blocks]
            for V, C in zip(self.blocks, again, strict=True):
                W = blocks.product(V, -C, W, W)
            MW = self.pencil.times_M(W) if self.weighted else W
            coefficients, G = coefficients + np.vstack(again), blocks.gram(W, MW)
        self._weighed = MW if self.weighted else None
        return W, coefficients, (G + blocks.adjoint(G)) / 2

    def square_root(self, W: Array, G: Array) -> tuple[Array, Array]:
        """B and C such that WC is orthonormal and W = WC·B, without the directions that G cannot resolve."""
        pencil, sizes = self.pencil, G.diagonal().real
        if sizes.min() < 0 and sizes.min() < -FIRST_ORDER * pencil.sizes.m.max() * np.vdot(W, W).real:
            raise Indefinite
        lengths = np.sqrt(np.maximum(sizes, 0))
        scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > _UNDERFLOW)
        (spectrum, U), floor = np.linalg.eigh(G * scale * scale[:, None]), _RESOLVED
        if self._masses is not None:
            # Once the finite eigenvalues are used up, W lies in M's null space and its length is rounding.
            plain = blocks.gram(W, W * self._masses) * scale * scale[:, None]
            floor = _RESOLVED * np.maximum(1, np.einsum("ij,ik,kj->j", U.conj(), plain, U).real)
        roots, U = np.sqrt(spectrum[spectrum > floor]), U[:, spectrum > floor]
        return roots[:, None] * blocks.adjoint(U) * lengths, scale[:, None] * U / roots

    def has_drifted(self, W: Array, G: Array) -> bool:
        """Whether components in M's null space, which its inner product cannot see, dominate W."""
        if not self.weighted or (massless := self.pencil.massless) is None:
            return False
        lengths = np.linalg.norm(self.blocks[0][~massless], axis=0).max() * np.sqrt(np.abs(G.diagonal()))
        return bool((np.linalg.norm(W[massless], axis=0) > _DRIFTED * lengths).any())

    def combine(self, coefficients: Array, total: Array | None) -> Array:
        """total + [blocks]·coefficients, smallest terms first."""
        edges = np.cumsum([0] + [V.shape[1] for V in self.blocks])
        for k in reversed(range(len(self.blocks))):
            C = coefficients[edges[k] : edges[k + 1]]
            if C.any() or (total is None and not k):
                total = blocks.product(self.blocks[k], C, total, total)
        assert total is not None
        return total
