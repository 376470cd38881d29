"""The growing orthonormal basis of a block Krylov space."""

import numpy as np
import scipy.linalg as la

from .. import blocks
from ..arrays import Array
from ..errors import Breakdown, Indefinite
from ..pencil import Pencil


class Basis:
    """Orthonormal blocks, each with the block that gives its coefficients, where that is kept."""

    def __init__(self, pencil: Pencil, X: Array, MX: Array | None) -> None:
        self.pencil, self.weighted = pencil, pencil.definite and pencil.M is not None
        self.blocks = [X]
        self.duals: list[Array | None] = [MX if self.weighted else X]

    def append(self, V: Array) -> Array:
        """Add a block, and return M times it."""
        MV = self.pencil.times_M(V)
        if self.weighted and len(self.duals) > 2:
            self.duals[-2] = None  # Lanczos leaves only small components along older blocks
        self.blocks.append(V)
        self.duals.append(MV if self.weighted else V)
        return MV

    def weigh(self, W: Array) -> Array:
        return self.pencil.times_M(W) if self.weighted else W

    def orthogonalise(self, W: Array) -> tuple[Array, Array, Array]:
        """What is left of W outside the basis, the coefficients taken off, and the Gram matrix of the rest."""
        taken = []
        for V, dual in zip(self.blocks, self.duals, strict=True):
            if dual is None:
                taken.append(np.zeros((V.shape[1], W.shape[1])))
            else:
                taken.append(blocks.gram(dual, W))
                W = blocks.product(V, -taken[-1], W, W)
        MW = self.weigh(W)
        coefficients, G = np.vstack(taken), blocks.gram(W, MW)
        if not np.isfinite(G).all():
            raise Breakdown("a solve gave values that are not finite")
        cancelled = (G.diagonal().real < 1e-6 * np.linalg.norm(coefficients, axis=0) ** 2).any()
        if cancelled or any(dual is None for dual in self.duals):
            again = [blocks.gram(V, MW) for V in self.blocks]
            for V, C in zip(self.blocks, again, strict=True):
                if cancelled or (np.abs(C) ** 2 > 1e-28 * G.diagonal().real).any():
                    W = blocks.product(V, -C, W, W)
            C = np.vstack(again)
            cancelled |= (np.linalg.norm(C, axis=0) ** 2 > 1e-4 * G.diagonal().real).any()
            coefficients = coefficients + C
            G = blocks.gram(W, self.weigh(W)) if cancelled else G - blocks.adjoint(C) @ C
        return W, coefficients, (G + blocks.adjoint(G)) / 2

    def combine(self, coefficients: Array, total: Array | None) -> Array:
        """total + [blocks]·coefficients, smallest terms first."""
        edges = np.cumsum([0] + [V.shape[1] for V in self.blocks])
        for k in reversed(range(len(self.blocks))):
            C = coefficients[edges[k] : edges[k + 1]]
            if C.any() or (total is None and not k):
                total = blocks.product(self.blocks[k], C, total, total)
        assert total is not None
        return total


def square_root(G: Array, pencil: Pencil, W: Array) -> tuple[Array, Array]:
    """B and C such that WC is orthonormal and W = WC·B, without the directions that G cannot resolve."""
    sizes = G.diagonal().real
    if sizes.min() < 0 and sizes.min() < -1e-8 * pencil.norms[1] * blocks.column_norms(W).max() ** 2:
        raise Indefinite
    lengths = np.sqrt(np.maximum(sizes, 0))
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-140)
    spectrum, U = la.eigh(G * scale * scale[:, None], check_finite=False)
    roots, U = np.sqrt(spectrum[spectrum > 1e-13]), U[:, spectrum > 1e-13]
    return roots[:, None] * blocks.adjoint(U) * lengths, scale[:, None] * U / roots
