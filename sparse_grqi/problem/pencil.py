"""The pencil A − λM in its working scale: products, adjoints and exact residuals."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import SINGULAR_PENCIL
from ..kernels.products import exact_residual
from ..linalg import EPS, LAST_DIGIT, TINY, Array, Matrix, blocks, matrices
from ..linalg.full import Full
from ..linalg.matrices import SparsePlusLowRank
from ..linalg.scaling import Scaling, over, times
from ..linalg.threads import over_rows
from ..solvers.base import System


class Dropped(NamedTuple):
    """What was taken from A and M to make their symmetry exact."""

    A: Matrix = None
    M: Matrix = None
    #: The asymmetry, beside the size of a row, that rounding accounts for.
    rounding: float = 0.0
    #: Whether the user stated the symmetry, and so asked for the problem without it.
    is_stated: bool = False


class Pencil(System):
    """``definite`` says that A and M are Hermitian and M is positive semidefinite.

    ``norms`` are ‖A‖₁ and ‖M‖₁ with ``scaling.a`` and ``scaling.m`` applied, but not the diagonal scales.
    They serve the backward errors that users see, and decide nothing else.
    """

    why_singular = SINGULAR_PENCIL

    def __init__(
        self,
        A: Matrix,
        M: Matrix,
        hermitian: bool,
        definite: bool,
        norms: tuple[float, float],
        scaling: Scaling,
        precision: float = EPS,
        rest: Dropped = Dropped(),  # noqa: B008
    ) -> None:
        super().__init__(A, M, hermitian, precision)
        self.definite, self.norms, self.scaling, self.rest = definite, norms, scaling, rest

    @cached_property
    def has_adjoint(self) -> bool:
        return self.hermitian or (matrices.has_adjoint(self.A) and matrices.has_adjoint(self.M))

    @cached_property
    def adjoint(self) -> "Pencil":
        """Aᴴ − λMᴴ, whose right eigenvectors are the left ones of this pencil."""
        A, M = (X if self.hermitian else matrices.conjugate_transpose(X) for X in (self.A, self.M))
        scaling = self.scaling.transposed()
        twin = Pencil(A, M, self.hermitian, self.definite, self.norms, scaling, self.precision)
        twin.sizes = self.sizes
        return twin

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the user's A and M equal their transposes, so that x̄ is a left vector if x is right."""
        if self.real or not all(X is None or sp.issparse(X) for X in (self.A, self.M)):
            return False
        # The scales R and C make C·R⁻¹ times each matrix symmetric.
        weights = over(self.scaling.rows, times(self.scaling.columns, np.ones((self.n, 1))))[:, 0]
        for X, other in ((self.A, self.adjoint.A), (self.M, self.adjoint.M)):
            if X is None:
                continue
            if not (np.array_equal(X.indptr, other.indptr) and np.array_equal(X.indices, other.indices)):
                return False
            own = X.data * np.repeat(weights, np.diff(X.indptr))
            if (abs(own - other.data.conj() * weights[X.indices]) > LAST_DIGIT * abs(own)).any():
                return False
        return True

    @cached_property
    def centre(self) -> float:
        """A point well inside the spectrum's real range: the quotient of a random vector."""
        x = matrices.probes(self.n, 1)
        image = self.times_M(x)
        return float((np.vdot(image, self.times_A(x)) / (np.vdot(image, image).real or 1.0)).real)

    @cached_property
    def massless(self) -> Array | None:
        """Which unknowns M has no entries for, if there are any."""
        if not sp.issparse(self.M):
            return None
        unused = np.bincount(self.M.indices, minlength=self.n) == 0
        return unused if unused.any() else None

    @property
    def terms(self) -> int:
        """By how much the sums in its exact residuals are less exact than those of double-double."""
        return self.n if self.full else 1

    @property
    def is_anchored(self) -> bool:
        """Whether it is Hermitian, and each unknown that M holds has a mass or is next to one that has."""
        if not (self.hermitian and sp.issparse(self.M)):
            return self.hermitian
        return bool(((abs(self.M) @ abs(self.M.diagonal()) > 0) | (np.diff(self.M.indptr) == 0)).all())

    def aim(self, tol: float | None = None) -> float:
        """The backward error to reach: the last digit of the products, unless ``tol`` asks for less."""
        return max(tol or 0.0, LAST_DIGIT * self.precision / EPS)

    def times_A(self, X: Array) -> Array:
        return matrices.apply(self.A, X)

    def times_vector(self, x: Array) -> Array:
        return matrices.apply(self.A, x[:, None])[:, 0]

    def times_M(self, X: Array) -> Array:
        return matrices.apply(self.M, X)

    def residual(
        self, X: Array, T: Array, out: Array | None = None, holds_product: bool = False
    ) -> tuple[Array, Array]:
        """AX − MXT and MX; a one-dimensional T is diagonal. ``out`` is a block that may be overwritten.

        Where the entries are known, sums are carried in double-double and rounded once. An operator can do
        no better than AX, so it is not asked again if ``out`` holds that product.
        """
        if not self.explicit:
            MX = self.times_M(X)
            return blocks.product(MX, -T, out if holds_product else self.times_A(X)), MX
        T = T.real if X.dtype.kind != "c" and not T.imag.any() else T
        X = blocks.as_block(X, T.dtype if self.real else complex)
        A, XA = _operands(self._stacked[0], self.A, X)
        M, XM = _operands(self._stacked[1], self.M, X)
        return _exact(A, XA, M, XM, -T, out)

    @cached_property
    def _stacked(self) -> list[Matrix]:
        """A and M in one dtype, with [S U U] standing for S + UVᴴ, and [I I] for a dense one."""
        parts = [self.A, self.M]
        for k, X in enumerate(parts):
            if isinstance(X, SparsePlusLowRank):
                parts[k] = sp.hstack([X.S, sp.csr_array(X.U), sp.csr_array(X.U)], format="csr")
            elif isinstance(X, Full):
                parts[k] = sp.hstack([sp.eye_array(self.n, format="csr")] * 2, format="csr")
        return [X if X is None or self.real else X.astype(complex, copy=False) for X in parts]

    def local_errors(self, X: Array, R: Array, values: Array) -> Array:
        """Backward errors in which each unknown is held to its own size. No choice of units moves them."""
        lengths, residuals = self.sizes.norms(X, R, values)
        return residuals / np.maximum(lengths, TINY)

    def backward_errors(self, X: Array, R: Array, values: Array) -> Array:
        """‖r‖ / ((‖A‖₁ + |λ|‖M‖₁)‖x‖), in the user's coordinates."""
        residuals = blocks.column_norms(over(self.scaling.rows, R))
        lengths = blocks.column_norms(times(self.scaling.columns, X))
        return residuals / np.maximum((self.norms[0] + np.abs(values) * self.norms[1]) * lengths, TINY)

    def pair_errors(self, X: Array, R: Array, values: Array) -> tuple[Array, Array]:
        """Both backward errors of eigenpairs, in the problem that the user posed."""
        return self.local_errors(X, R, values), self.backward_errors(X, R, values)

    def as_shown(self, span: Array, left: bool) -> Array:
        """The user's part of a block that spans a subspace."""
        return span

    @property
    def as_solved(self) -> tuple[int, Scaling]:
        """The order and the scale of the systems that a user's preconditioner is for."""
        return self.n, self.scaling

    def unseen(self, X: Array, values: Array) -> Array | None:
        """What the residuals of these pairs leave out: the rest, or the noise of an operator."""
        total = None
        for matrix, rest, factor in zip((self.A, self.M), self.rest[:2], (1.0, -values), strict=True):
            if rest is not None or not matrices.has_entries(matrix):
                part = matrices.product_noise(matrix, X) if rest is None else matrices.apply(rest, X)
                total = part * factor if total is None else total + part * factor
        return total


def _operands(stacked: Matrix, matrix: Matrix, X: Array) -> tuple[Matrix, Array]:
    """The block that ``stacked`` multiplies, with the two halves of VᴴX, or of a dense product."""
    if isinstance(matrix, Full):
        return stacked, matrix.exact_halves(X)
    if not isinstance(matrix, SparsePlusLowRank):
        return stacked, X
    VH, p = sp.csr_array(blocks.adjoint(matrix.V), dtype=stacked.dtype), X.shape[1]
    high = _exact(VH, X, None, np.zeros((VH.shape[0], p), X.dtype), np.zeros(p))[0]
    low = _exact(VH, X, None, high, -np.ones(p))[0]
    return stacked, np.vstack([X, high, low])


def _exact(
    A: Matrix, XA: Array, M: Matrix, X: Array, S: Array, out: Array | None = None
) -> tuple[Array, Array]:
    """A·XA + M·X·S and M·X."""
    shape, dtype = (A.shape[0], X.shape[1]), X.dtype
    R = out if out is not None and (out.shape, out.dtype) == (shape, dtype) else blocks.aligned(shape, dtype)
    MX = X if M is None else blocks.aligned(shape, dtype)
    mass = blocks.triple(M) if M is not None else tuple(part[:0] for part in blocks.triple(A))
    operands = blocks.triple(A), XA, mass, X, np.array(S, dtype, order="C", ndmin=2), R, MX
    work = (A.nnz + S.size * shape[0] // shape[1]) * shape[1]
    over_rows(lambda *rows: exact_residual(*rows, *operands, np.empty((2, shape[1]), dtype)), shape[0], work)
    return R, MX
