"""How large a pencil is at each unknown, so that rounding can be measured where a vector lives.

One penalty or one light mass moves ‖A‖/‖M‖ by thirty orders, and the other eigenvalues not at all. So
errors are measured with the weights sᵢ = aᵢ + |λ|mᵢ, for which |aᵢⱼ − λmᵢⱼ| ≲ √(sᵢsⱼ).
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from . import EPS, LEVEL, TINY, Array, Matrix, blocks, matrices
from .full import Full
from .matrices import SparsePlusLowRank, with_data

_ABOVE_MEDIAN, _ABOVE_LEAST = 30, 1e4  # rows share one size if none is further above the median or the least
_FLOOR = 16  # no unknown counts as softer than this times the softest: an empty row would allow no error
_SAMPLES, _SWEEPS = 8, 8  # products that give an operator's rows to a small factor; sweeps that halve errors
_NOISES = 8  # a row's errors may be this many times the typical ones before it counts as larger
_MEDIAN_OF = 1000  # so many rows give a median well enough


class Squares:
    """The squared sizes of a matrix's entries, as weighted sums. Those without a pattern are sampled."""

    def __init__(self, matrix: Matrix) -> None:
        self.n, self.sampled = matrix.shape[0], isinstance(matrix, Full) or not matrices.has_entries(matrix)
        self._matrix = matrix
        if not self.sampled:
            low_rank = isinstance(matrix, SparsePlusLowRank)
            sparse, empty = matrix.S if low_rank else matrix, np.empty((self.n, 0))
            self.sparse: sp.csr_array = with_data(sparse, np.abs(sparse.data) ** 2)
            self._turned = self.sparse.T
            self._U: Array = np.abs(matrix.U) ** 2 if low_rank else empty
            self._V: Array = np.abs(matrix.V) ** 2 if low_rank else empty

    def row_sums(self, weights: Array) -> Array:
        if self.sampled:
            return self._sample(self._matrix, weights)
        return self.sparse @ weights + self._U @ (weights @ self._V)

    def column_sums(self, weights: Array) -> Array:
        if self.sampled:
            return self._sample(self._matrix.H, weights)
        return self._turned @ weights + self._V @ (weights @ self._U)

    def _sample(self, operator: Matrix, weights: Array) -> Array:
        image = matrices.apply(operator, np.sqrt(weights)[:, None] * matrices.probes(self.n, _SAMPLES))
        return np.square(np.abs(image)).mean(axis=1)


def row_sizes(matrix: Matrix, hermitian: bool) -> Array:
    """Sums over the rows and columns, in which a coupling to a stiffer unknown counts as what it leaves.

    That is aᵢⱼ²/aⱼⱼ, as elimination would have it. The rows of an operator are sampled.
    """
    if not matrices.has_entries(matrix):
        return _sampled_sizes(matrix, hermitian)
    if isinstance(matrix, Full):
        return np.maximum(*matrix.sums)
    if isinstance(matrix, SparsePlusLowRank):
        U, V = np.abs(matrix.U), np.abs(matrix.V)
        return row_sizes(matrix.S, hermitian) + np.maximum(U @ V.sum(axis=0), V @ U.sum(axis=0))
    entries, ones = with_data(matrix, np.abs(matrix.data)), np.ones(matrix.shape[0])
    sums = entries @ ones if hermitian else np.maximum(entries @ ones, entries.T @ ones)
    if sums.max() <= LEVEL * sums.min(where=sums > 0, initial=np.inf):
        return sums
    entries = entries if hermitian else sp.csr_array(entries.maximum(entries.T))
    diagonal = entries.diagonal()
    left = entries.data / np.maximum(np.maximum(diagonal[entries.indices], entries.data), TINY)
    floors = np.minimum(sums, diagonal.min(where=diagonal > 0, initial=np.inf))  # for rows with nothing else
    return np.maximum(with_data(entries, entries.data * left) @ ones, floors)


def _sampled_sizes(operator: Matrix, hermitian: bool) -> Array:
    """The same from products: Sinkhorn's sweeps take out the stiff neighbours."""
    squares, n = Squares(operator), operator.shape[0]
    sizes = 2 * np.sqrt(squares.row_sums(np.ones(n)))
    if _is_even(sizes):
        return sizes
    if (table := operator.table) is not None:
        return _above_noise(operator, row_sizes(table, hermitian))
    both = not hermitian and matrices.has_adjoint(operator)
    for _ in range(_SWEEPS if sizes.max() > LEVEL * sizes.min(where=sizes > 0, initial=np.inf) else 0):
        weights = np.divide(1, sizes, out=np.zeros(n), where=sizes > 0)
        sums = np.maximum(squares.row_sums(weights), squares.column_sums(weights) if both else 0)
        sizes = np.where(sizes > 0, np.sqrt(4 * sizes * sums), 4 * sums)
    return _above_noise(operator, sizes)


def _above_noise(operator: Matrix, sizes: Array) -> Array:
    """Cancellation inside an operator can leave a row small and its errors not."""
    n = len(sizes)
    X = matrices.probes(n, 4)[:, 1:] * np.divide(1, np.sqrt(sizes), out=np.zeros(n), where=sizes > 0)[:, None]
    errors = np.abs(matrices.product_noise(operator, X)).max(axis=1) * np.sqrt(sizes)
    relative = np.median(errors[sizes > 0] / sizes[sizes > 0])
    return np.maximum(sizes, errors / (_NOISES * max(relative, EPS)))


def _is_even(sizes: Array) -> bool:
    largest, sample = sizes.max(), sizes[:: 1 + len(sizes) // _MEDIAN_OF]
    least = sizes.min(where=sizes > 0, initial=largest)
    return bool(largest <= _ABOVE_MEDIAN * np.median(sample) and largest <= _ABOVE_LEAST * least)


class Sizes:
    """``a`` and ``m`` have an entry for each unknown, or one for all if the pencil is ``even``."""

    def __init__(self, A: Matrix, M: Matrix, hermitian: bool) -> None:
        a = row_sizes(A, hermitian)
        m = np.ones(len(a)) if M is None else row_sizes(M, hermitian)
        self.even = _is_even(a) and (M is None or _is_even(m))
        if self.even:
            a, m = (sizes.max(keepdims=True) for sizes in (a, m))
        both = (a > 0) & (m > 0)
        ratios = a[both] / m[both] if both.any() else np.array([(a.max() or m.max()) / m.max()])
        #: The size of the eigenvalues that live on the stiffest unknown.
        self.highest = float(ratios.max())
        self.a, self.m = np.maximum(a, min(_FLOOR * ratios.min(), self.highest) * m), m
        self.a[self.a == 0] = self.a.max()
        #: ‖A‖/‖M‖ as the low modes feel it: a harmonic mean, which penalties and light masses do not move.
        self.typical = float(1 / np.mean(self.m / self.a))

    def at(self, value: complex) -> Array:
        """The weights s for one eigenvalue, as a column."""
        return (self.a + abs(value) * self.m)[:, None]

    def norms(self, X: Array, R: Array, values: Array) -> tuple[Array, Array]:
        """‖√s·x‖ and ‖r/√s‖ for each column, with the weights of its own eigenvalue."""
        sizes = np.broadcast_to(np.abs(values), X.shape[1:])
        if not self.even:
            return blocks.weighted_norms(X, R, self.a, self.m, sizes)
        root = np.sqrt(self.a + sizes * self.m)
        return blocks.column_norms(X) * root, blocks.column_norms(R) / root

    @cached_property
    def graded(self) -> bool:
        """Whether ‖A‖/‖M‖ says nothing about the low modes."""
        return self.highest > LEVEL * self.typical
