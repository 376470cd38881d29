"""A matrix polynomial as back ends receive it, and the algebra that ties it to its companion pencil."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ..linalg import Array, Matrix, blocks, matrices
from ..linalg.operators import Operator, tabled
from ..linalg.scaling import Scaling
from ..linalg.sizes import row_sizes
from .base import Pattern, System


class Terms(System):
    """The family P(σ) = Σ σʲAⱼ of order n, in the rows and columns of ``scaling``.

    A back end that takes its matrices from ``shifted`` alone factorises it as it would a pencil.
    """

    def __init__(
        self, coefficients: Sequence[Matrix], adjoints: Sequence[Matrix], scaling: Scaling, precision: float
    ) -> None:
        """``adjoints`` has None where one is yet to be made. Otherwise they may be off by rounding."""
        super().__init__(coefficients[0], coefficients[-1], False, precision)
        self.coefficients, self._adjoints, self.scaling = coefficients, adjoints, scaling
        self.degree, self.real = len(coefficients) - 1, all(map(matrices.is_real, coefficients))
        self.explicit = self.sparse = all(map(sp.issparse, coefficients))

    @cached_property
    def adjoints(self) -> list[Matrix]:
        pairs = zip(self.coefficients, self._adjoints, strict=True)
        return [matrices.conjugate_transpose(A) if known is None else known for A, known in pairs]

    @cached_property
    def row_sizes(self) -> Array:
        """A row of them for each coefficient. The first has no zeros."""
        rest = [row_sizes(tabled(A), False) for A in self.coefficients[1:]]
        return np.array([np.broadcast_to(self.sizes.a, self.n), *rest])

    @cached_property
    def pattern(self) -> Pattern:
        union = sum(map(_marks, self.coefficients), sp.eye_array(self.n, format="csr", dtype=bool))
        return Pattern(union.indptr, union.indices, *2 * [np.zeros(union.nnz, self.dtype(0.0))])

    @cached_property
    def _places(self) -> list[Array | slice]:
        """Where each coefficient's entries lie in the pattern."""
        ones = matrices.with_data(self._template, np.ones(self._template.nnz, np.int8))
        return [
            slice(None) if A.nnz == ones.nnz else np.flatnonzero((ones + _marks(A)).data > 1).astype(np.int32)
            for A in self.coefficients
        ]

    @cached_property
    def bandwidths(self) -> tuple[int, int]:
        return System(self._template, None, False).bandwidths

    def shifted(self, shift: complex) -> Matrix:
        """P(shift): on the same pattern for every shift, or else an operator."""
        if not self.explicit:
            forward = partial(_horner, self.coefficients, shift)
            return Operator(
                forward, partial(_horner, self.adjoints, np.conj(shift)), self.dtype(shift), self.n
            )
        data = np.zeros(self._template.nnz, self.dtype(shift))
        for power, (A, places) in enumerate(zip(self.coefficients, self._places, strict=True)):
            data[places] += shift**power * A.data
        return matrices.with_data(self._template, data)


def _marks(A: Matrix) -> Matrix:
    return matrices.with_data(A, np.ones(A.nnz, bool))


def _horner(coefficients: Sequence[Matrix], value: complex, X: Array) -> Array:
    total = matrices.apply(coefficients[-1], X)
    for A in coefficients[-2::-1]:
        total = value * total + matrices.apply(A, X)
    return total


@dataclass(frozen=True, eq=False)
class Linearisation:
    """With λ = unit·μ and Âⱼ = weight·unitʲ·Aⱼ, the pencil on z = (x, μx, …, μᵈ⁻¹x) whose block rows are

        zₖ₊₁ − μzₖ  for k < d − 1,   and   −Â₀z₀ − … − Â_d−1·z_d−1 − μÂ_d·z_d−1.

    Both numbers are powers of two. The last block of a left eigenvector is that of the polynomial.
    """

    terms: Terms
    unit: float
    weight: float

    @cached_property
    def factors(self) -> Array:
        return self.weight * self.unit ** np.arange(self.terms.degree + 1)

    def split(self, Z: Array) -> list[Array]:
        n = self.terms.n
        return [Z[first : first + n] for first in range(0, len(Z), n)]

    def lifted(self, X: Array, values: Array) -> Array:
        """z, from x and μ."""
        return np.vstack([X * values**k for k in range(self.terms.degree)])

    def lifted_left(self, powers: Sequence[Array]) -> Array:
        """The pencil's left vectors, from w, μ̄w, μ̄²w, …"""
        d, adjoints = self.terms.degree, self.terms.adjoints
        parts = [self.sum([(j, powers[j - k]) for j in range(k, d + 1)], adjoints) for k in range(1, d)]
        return np.vstack([*parts, powers[0]])

    def condensed(self, B: Array, shift: Array | complex) -> tuple[Array, list[Array]]:
        """If the pencil at μ takes z to B, then P̂(μ)z₀ is the first of these, and zₖ − μᵏz₀ the others."""
        (*upper, last), offsets = self.split(B), list[Array]()
        for block in upper:
            offsets.append(blocks.product(offsets[-1], self._row(shift, B), block) if offsets else block)
        leading = [(len(offsets) + 1, shift * offset) for offset in offsets[-1:] if np.any(shift)]
        return self.sum([*enumerate(offsets, 1), *leading], self.terms.coefficients, last, -1.0), offsets

    def condensed_left(self, B: Array, shift: Array | complex) -> Array:
        """If the adjoint pencil at ``shift``, which is μ̄, takes u to B, then this is P̂(μ)ᴴw."""
        *lower, total = self.split(B)
        for block in reversed(lower):
            total = blocks.product(total, self._row(shift, B), block)
        return -total

    def expanded_left(self, W: Array, B: Array, shift: complex) -> Array:
        """That u, from its last block."""
        d, adjoints, sides, parts = self.terms.degree, self.terms.adjoints, self.split(B), [W]
        for k in range(d - 1, 0, -1):
            carried = self.sum([(d, W)], adjoints) if k == d - 1 else parts[-1]
            parts.append(self.sum([(k, W)], adjoints, sides[k] + shift * carried))
        return np.vstack(parts[::-1])

    @staticmethod
    def _row(shift: Array | complex, B: Array) -> Array:
        return np.broadcast_to(shift, B.shape[1:]).copy()

    def sum(
        self,
        products: list[tuple[int, Array]],
        of: Sequence[Matrix],
        base: Array | None = None,
        sign: float = 1.0,
    ) -> Array:
        """sign·(base + Σ ÂⱼX) over the pairs (j, X)."""
        total = None if base is None else sign * base
        for j, X in products:
            image = matrices.apply(of[j], X)
            total = blocks.product(image, np.full(X.shape[1], sign * self.factors[j]), total)
        assert total is not None
        return total
