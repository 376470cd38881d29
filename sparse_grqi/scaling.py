"""Equilibration by powers of two, which changes no digit of the problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .matrices import SparsePlusLowRank, with_data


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

    def transposed(self) -> "Scaling":
        return replace(self, rows=self.columns, columns=self.rows)

    def matrix(self, matrix: Any, factor: float) -> Any:
        if matrix is None or (factor == 1 and self.rows is None):
            return matrix
        if isinstance(matrix, SparsePlusLowRank):
            U, V = factor * times(self.rows, matrix.U), times(self.columns, matrix.V)
            return SparsePlusLowRank(self.matrix(matrix.S, factor), U, V)
        if self.rows is None or self.columns is None:
            return matrix * factor
        weights = np.repeat(self.rows, np.diff(matrix.indptr)) * self.columns[matrix.indices]
        return with_data(matrix, matrix.data * factor * weights)


def times(diagonal: Array | None, X: Array) -> Array:
    return X if diagonal is None else X * diagonal[:, None]


def over(diagonal: Array | None, X: Array) -> Array:
    return X if diagonal is None else X / diagonal[:, None]


def range_factor(norm: float) -> float:
    """A power of two that keeps squares and products of a matrix's entries clear of overflow."""
    exponent = int(np.frexp(norm)[1])
    return 1.0 if abs(exponent) < 80 else 4.0 ** -(max(exponent, -1020) // 2)


def equilibrate(A: Any, M: Any, symmetric: bool) -> tuple[Array | None, Array | None]:
    """Row and column scales for a problem that is not definite, or None twice if it needs none."""
    if M is None:
        rows, columns = _similarity(_Squares(A))
    else:
        rows, columns = _equivalence(_Squares(A), _Squares(M))
    if symmetric:
        rows = columns = np.sqrt(rows) * np.sqrt(columns)
    rows, columns = (np.clip(np.round(np.log2(scale) / 2), -200, 200) for scale in (rows, columns))
    if max(np.ptp(rows), np.ptp(columns)) <= 6:
        return None, None
    return np.exp2(rows), np.exp2(columns)


class _Squares:
    """The squared sizes of a matrix's entries, as an operator; a low-rank part is summed by terms."""

    def __init__(self, matrix: Any) -> None:
        low_rank = isinstance(matrix, SparsePlusLowRank)
        sparse, empty = matrix.S if low_rank else matrix, np.empty((matrix.shape[0], 0))
        self.sparse: sp.csr_array = with_data(sparse, np.abs(sparse.data) ** 2)
        self.U: Array = np.abs(matrix.U) ** 2 if low_rank else empty
        self.V: Array = np.abs(matrix.V) ** 2 if low_rank else empty

    def row_sums(self, weights: Array) -> Array:
        return self.sparse @ weights + self.U @ (weights @ self.V)

    def column_sums(self, weights: Array) -> Array:
        return self.sparse.T @ weights + self.V @ (weights @ self.U)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.ones_like(bottom), where=(top > 1e-280) & (bottom > 1e-280))


def _similarity(A: _Squares) -> tuple[Array, Array]:
    """Squared scales that give each row the norm of its column (Osborne's balancing, all at once).

    Each norm is padded by a typical one, so that a nearly triangular matrix is not scaled without end,
    which would magnify the start's errors.
    """
    columns = np.ones(len(A.U))
    for _ in range(40):
        across, down = A.row_sums(columns) / columns, A.column_sums(1 / columns) * columns
        typical = 0.01 * np.median(np.minimum(across, down))
        change = _ratio(across + typical, down + typical) ** 0.25
        columns *= change
        if np.abs(np.log2(change)).max() < 0.25:
            break
    return 1 / columns, columns


def _equivalence(A: _Squares, M: _Squares) -> tuple[Array, Array]:
    """Squared scales that give all rows and columns of the pencil about the same norm."""
    rows, columns = np.ones((2, len(A.U)))
    for _ in range(60):
        a, m = A.row_sums(columns), M.row_sums(columns)
        both = (a > 0) & (m > 0)
        weight = np.exp(np.log(a[both] / m[both]).mean()) if both.any() else 1.0
        rows = _ratio(np.ones_like(rows), a + weight * m)
        sums = columns * (A.column_sums(rows) + weight * M.column_sums(rows))
        change = _ratio(np.ones_like(sums), sums)
        columns *= change
        if np.abs(np.log2(change)).max() < 1:
            break
    return rows, columns
