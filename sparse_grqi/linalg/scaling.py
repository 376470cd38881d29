"""The working scale: powers of two, which change no digit of the problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import Array, Matrix
from .full import Full
from .matrices import SparsePlusLowRank, with_data
from .operators import Operator

_SAFE, _LEAST = 80, -1020  # binary exponents: twelve such factors cannot overflow; the inverse is a double


@dataclass(frozen=True)
class Scaling:
    """The pencil that is worked on is a·RAC − λ·m·RMC, with R = diag(rows) and C = diag(columns)."""

    a: float = 1.0
    m: float = 1.0
    rows: Array | None = None
    columns: Array | None = None

    @property
    def unit(self) -> float:
        """The user's eigenvalue for a working eigenvalue of 1."""
        return self.m / self.a

    def equals(self, other: "Scaling") -> bool:
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def transposed(self) -> "Scaling":
        return replace(self, rows=self.columns, columns=self.rows)

    def matrix(self, matrix: Matrix, factor: float) -> Matrix:
        if matrix is None or (factor == 1 and self.rows is None):
            return matrix
        if isinstance(matrix, SparsePlusLowRank):
            U, V = factor * times(self.rows, matrix.U), times(self.columns, matrix.V)
            return SparsePlusLowRank(self.matrix(matrix.S, factor), U, V)
        if isinstance(matrix, Operator | Full):
            ones = np.ones(matrix.shape[0])
            return matrix.scaled(factor * _product(self.rows, ones), _product(self.columns, ones))
        if self.rows is None or self.columns is None:
            return matrix * factor
        data = np.repeat(self.rows, np.diff(matrix.indptr)).astype(matrix.dtype, copy=False)
        data *= self.columns.take(matrix.indices)
        data *= matrix.data if factor == 1 else matrix.data * factor
        return with_data(matrix, data)

    def then(self, step: "Scaling") -> "Scaling":
        """This scaling followed by another."""
        rows, columns = _product(self.rows, step.rows), _product(self.columns, step.columns)
        return Scaling(self.a * step.a, self.m * step.m, rows, columns)


def _product(first: Array | None, second: Array | None) -> Any:
    return second if first is None else first if second is None else first * second


def times(diagonal: Array | None, X: Array) -> Array:
    return X if diagonal is None else X * diagonal[:, None]


def over(diagonal: Array | None, X: Array) -> Array:
    return X if diagonal is None else X / diagonal[:, None]


def range_factor(norm: float) -> float:
    """A power of two that keeps squares and products of a matrix's entries clear of overflow."""
    exponent = int(np.frexp(norm)[1])
    return 1.0 if abs(exponent) < _SAFE else 4.0 ** -(max(exponent, _LEAST) // 2)
