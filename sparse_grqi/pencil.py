"""The pencil A − λM in its working scale: products, adjoints and exact residuals."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import blocks, matrices
from .arrays import EPS, TINY, Array, random_block
from .kernels.products import exact_residual
from .matrices import SparsePlusLowRank
from .scaling import Scaling, over, times
from .solvers.base import System
from .threads import over_rows


class Pencil(System):
    """``definite`` says that A and M are Hermitian and M is positive semidefinite.

    ``norms`` are ‖A‖₁ and ‖M‖₁ with ``scaling.a`` and ``scaling.m`` applied, but not the diagonal scales.
    """

    def __init__(
        self, A: Any, M: Any, hermitian: bool, definite: bool, norms: tuple[float, float], scaling: Scaling
    ) -> None:
        super().__init__(A, M, hermitian)
        self.definite, self.norms, self.scaling = definite, norms, scaling
        self.explicit = matrices.has_entries(A) and matrices.has_entries(M)
        self.size: int = getattr(A, "nnz", 8 * self.n)

    @cached_property
    def has_adjoint(self) -> bool:
        return self.hermitian or (matrices.has_adjoint(self.A) and matrices.has_adjoint(self.M))

    @cached_property
    def adjoint(self) -> "Pencil":
        """Aᴴ − λMᴴ, whose right eigenvectors are the left ones of this pencil."""
        A, M = (X if self.hermitian else matrices.conjugate_transpose(X) for X in (self.A, self.M))
        return Pencil(A, M, self.hermitian, self.definite, self.norms, self.scaling.transposed())

    @cached_property
    def massless(self) -> Array | None:
        """Which unknowns M has no entries for, if there are any."""
        if not sp.issparse(self.M):
            return None
        unused = np.bincount(self.M.indices, minlength=self.n) == 0
        return unused if unused.any() else None

    def times_A(self, X: Array) -> Array:
        return matrices.apply(self.A, X)

    def times_M(self, X: Array) -> Array:
        return matrices.apply(self.M, X)

    def residual(self, X: Array, T: Array, out: Array | None = None) -> tuple[Array, Array]:
        """AX − MXT and MX; a one-dimensional T is diagonal. ``out`` is a block that may be overwritten.

        Where the entries are known, sums are carried in double-double and rounded once.
        """
        if not self.explicit:
            MX = self.times_M(X)
            return blocks.product(MX, -T, self.times_A(X)), MX
        X = blocks.as_block(X, T.dtype if self.real else complex)
        A, XA = _with_low_rank(self._stacked[0], self.A, X)
        M, XM = _with_low_rank(self._stacked[1], self.M, X)
        return _exact(A, XA, M, XM, -T, out)

    @cached_property
    def _stacked(self) -> list[Any]:
        """A and M in one dtype, with [S U U] standing for S + UVᴴ."""
        parts = [
            sp.hstack([X.S, sp.csr_array(X.U), sp.csr_array(X.U)], format="csr")
            if isinstance(X, SparsePlusLowRank)
            else X
            for X in (self.A, self.M)
        ]
        return [X if X is None or self.real else X.astype(complex, copy=False) for X in parts]

    def user_norms(self, X: Array, R: Array) -> tuple[Array, Array]:
        """The norms of residuals and of their vectors, in the user's coordinates."""
        return blocks.column_norms(over(self.scaling.rows, R)), blocks.column_norms(
            times(self.scaling.columns, X)
        )

    def backward_errors(self, residuals: Array, lengths: Array, values: Any) -> Array:
        """‖r‖ / ((‖A‖₁ + |λ|‖M‖₁)‖x‖)."""
        return residuals / np.maximum((self.norms[0] + np.abs(values) * self.norms[1]) * lengths, TINY)

    @cached_property
    def _even_row_size(self) -> float | None:
        """The largest row sum of |A|, if it stands for all the rows well enough."""
        if not sp.issparse(self.A) or self.M is not None:
            return None
        sizes = matrices.column_sums(self.A if self.hermitian else self.A.T)
        return float(sizes.max()) if sizes.max() <= 30 * np.median(sizes[:: 1 + self.n // 1000]) else None

    def noise(self, X: Array, MX: Array) -> Array:
        """By columns, about ε‖|A||x|‖ / ‖Mx‖: how far rounding in A or x can move an eigenvalue."""
        if self._even_row_size is not None:
            return np.full(X.shape[1], EPS * self._even_row_size)
        scrambled = self.times_A(X * (4 * random_block(self.n, 1)))  # random signs undo the cancellation
        sizes = EPS * blocks.column_norms(scrambled)
        if not self.explicit:  # an operator's own rounding shows when the same vector is scaled
            sizes = np.maximum(sizes, blocks.column_norms(self.times_A(1.37 * X) / 1.37 - self.times_A(X)))
        return sizes / np.maximum(blocks.column_norms(MX), TINY)


def _with_low_rank(stacked: Any, matrix: Any, X: Array) -> tuple[Any, Array]:
    """The block that ``stacked`` multiplies: X, and under it the two halves of VᴴX in double-double."""
    if not isinstance(matrix, SparsePlusLowRank):
        return stacked, X
    VH, p = sp.csr_array(blocks.adjoint(matrix.V), dtype=stacked.dtype), X.shape[1]
    high = _exact(VH, X, None, np.zeros((VH.shape[0], p), X.dtype), np.zeros(p))[0]
    low = _exact(VH, X, None, high, -np.ones(p))[0]
    return stacked, np.vstack([X, high, low])


def _exact(A: Any, XA: Array, M: Any, X: Array, S: Array, out: Array | None = None) -> tuple[Array, Array]:
    """A·XA + M·X·S and M·X."""
    shape, dtype = (A.shape[0], X.shape[1]), X.dtype
    R = out if out is not None and (out.shape, out.dtype) == (shape, dtype) else blocks.aligned(shape, dtype)
    MX = X if M is None else blocks.aligned(shape, dtype)
    mass = blocks.triple(M) if M is not None else tuple(part[:0] for part in blocks.triple(A))
    operands = blocks.triple(A), XA, mass, X, np.array(S, dtype, order="C", ndmin=2), R, MX
    work = (A.nnz + S.size * shape[0] // shape[1]) * shape[1]
    over_rows(lambda *rows: exact_residual(*rows, *operands, np.empty((2, shape[1]), dtype)), shape[0], work)
    return R, MX
