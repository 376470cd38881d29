"""Krylov decompositions F·V = V·H + W·B, with restarts on Schur forms; and plain Lanczos.

[V W] is orthonormal, and W has a column for each start vector. If H = QUQᴴ is a Schur form whose leading
block T has the columns Q₁, then F·VQ₁ = VQ₁·T + W·BQ₁. So VQ₁ is an invariant subspace to within ‖BQ₁‖,
whether or not T has good eigenvectors, and it is again a Krylov decomposition, from which the iteration
goes on. This is Stewart's Krylov–Schur method; several start vectors are taken in turn, as by Ruhe.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..errors import Breakdown
from ..kernels import arnoldi, phases
from . import EPS, FIRST_ORDER, TINY, Array, Map, Matrix, blocks
from .small import as_breakdown, distances, dual, leading, nearest_order, schur, schur_values
from .threads import in_phases, over_rows, serial_blas

_RISK = 1e-4  # the chance, for each eigenvalue, that a random start is too poor in its direction to show it
_AT_ONCE, _SCHUR = 4, 100  # the fewest steps between Schur forms; and the price of one of order m, over m³
_KEPT = 0.5, 0.35, 0.65  # the spare room that restarts keep in turn: a fixed part would repeat a polynomial
_KERNEL = 1000  # from this order BLAS would start threads, which spin against those of the products
_SHARED, _AT_A_TIME = 400_000, 2e8  # multiplications that repay a second thread, and that Ctrl-C may wait for
_ROWS, _PIECES = 2**14, 16  # beyond two, a piece of a phase has at least so many rows; the most pieces
_PIECE = 2048  # columns of the basis that fit the second cache
_BELOW_ROUNDING = EPS / 16  # a residual this small beside ‖F‖ adds nothing to the errors of the products
_LEAST_FREE = 3  # a restart frees at least room for a conjugate pair and a new vector


def clearing_growth(n: int) -> float:
    """The logarithm of the growth that would bring any eigenvector out of a random start of order n."""
    return float(np.log(n**0.5 / _RISK))


class KrylovSchur:
    """Outside the span of the orthonormal columns of ``locked``. ``start`` may be a block.

    F is a map of vectors, or a sparse matrix, whose steps need no Python.
    """

    def __init__(
        self,
        operator: Map | Matrix,
        start: Array,
        locked: Array,
        room: int,
        hermitian: bool,
        rng: np.random.Generator,
    ) -> None:
        self._operator, self._hermitian, self._rng = operator, hermitian, rng
        (n, self._locked), starts = locked.shape, start.reshape(len(start), -1).T
        self.room, self._width = min(room, n - self._locked), len(starts)
        self.size = self.products = self.restarts = self._kept = 0
        # Rows start on cache lines, and an odd number of them apart, so that they share no cache set.
        self._storage = blocks.aligned(
            (self._locked + self.room + self._width, 8 * (blocks.strips(n) | 1)), start.dtype
        )
        self._rows = self._storage[:, :n]
        self._rows[: self._locked] = locked.T
        self._H = np.zeros((self.room + self._width, self.room), start.dtype)
        self._leading: tuple[Array, tuple[Array, Array]] | None = None
        self._to_go, self._last = np.inf, (0, 0.0)
        # For one start, v = c(F)·start, for the polynomial with the Ritz values and those dropped as roots.
        self.dropped, self._log_lengths = np.empty(0, complex), 0.0
        for count, vector in enumerate(starts, self._locked):
            self._rows[count] = vector
            self._made(count, count + 1, None)

    def resume(self, X: Array, T: Array, B: Array) -> None:
        """Go on from F·X = X·T + W·B, where W is the start as it was given, orthonormal and outside X."""
        p, width = len(T), self._width
        self._rows[p : p + width] = self._rows[:width].copy()
        self._rows[:p], self._H[:p, :p], self._H[p : p + width, :p] = X.T, T, B
        self.size = self._kept = p

    def _made(
        self, new: int, end: int, operator: Map | Matrix, near_from: float = np.inf, reach: int | None = None
    ) -> Array:
        """Make rows from ``new`` on, at least one and up to ``end``. Gives their coordinates and lengths.

        With no operator, the vector is in its row. If the space is invariant, a random one takes its place.
        """
        n, dtype, is_sparse = self._rows.shape[1], self._rows.dtype, sp.issparse(operator)
        if operator is not None and not is_sparse:
            self._rows[new] = operator(self._rows[new - self._width])
        work = (n * (2 * new + 4) + 2 * getattr(operator, "nnz", 0)) * dtype.itemsize // 16
        end = min(end, new + 1 + int(is_sparse * _AT_A_TIME / work))
        pieces = 1 if work * (end - new) < _SHARED else min(2 << (n // _ROWS // 2).bit_length(), _PIECES)
        state, board = np.zeros(arnoldi.STATE, np.int64), phases.new_board(pieces)
        state[:6] = (
            new,
            end,
            self._width,
            min(near_from, end),
            2 * self._width,
            end if reach is None else reach,
        )
        A = blocks.triple(operator) if is_sparse else (*np.empty((2, 0), np.int32), np.empty(0, dtype))
        H, sums = np.zeros((end - new, end), dtype), np.empty((pieces + 1, end + phases.LINE), dtype)
        arguments = board, n, A, self._storage, state, np.zeros(2), sums, H
        arnoldi.begin(state)
        in_phases(lambda home: arnoldi.extend(home, *arguments), pieces)
        if (last := int(state[arnoldi.NEW])) < end:
            if not np.isfinite(H[last - new, last]):
                raise Breakdown("a product or a solve gave values that are not finite")
            self._rows[last] = 0 if last >= n else self._rng.standard_normal(n)
            if last < n:  # this ends, as a random vector has a part outside fewer than n others
                self._made(last, last + 1, None)
        return H[: last + 1 - new]

    def cycles(self, least: int, first: int = 0) -> Iterator[Array]:
        """The Ritz values after each extension: at least so many, after a ``first`` look at just so many.

        The caller makes room.
        """
        while self.size < self.room:
            # A step costs about mn, so this spends as long on steps as on Schur forms.
            steps = max(_AT_ONCE, int(max(self.size, least, _AT_ONCE) ** 2 * _SCHUR / self._rows.shape[1]))
            steps = int(
                min(max(steps, self._to_go / 2 if self._to_go < np.inf else 0), _AT_ONCE + self._to_go)
            )
            self._extend(first if first and not self.size else steps + max(least - self.size, 0))
            self.restarts += self.size == self.room
            H = self._H[: self.size, : self.size]
            self._U, self._Q = np.linalg.eigh(H) if self._hermitian else schur(H, "real")
            self.values = self._U if self._hermitian else schur_values(self._U)
            self._leading = None
            vars(self).pop("_vectors", None)
            yield self.values
        raise Breakdown("the search has no room left")

    def _extend(self, steps: int) -> None:
        ahead, end = self._locked + self._width, min(self.size + steps, self.room)
        near_from = ahead + self._kept + self._width if self._hermitian else np.inf
        while self.size < end:
            columns = self._made(ahead + self.size, ahead + end, self._operator, near_from)[
                :, self._locked :
            ].T
            self._H[: len(columns), self.size : self.size + columns.shape[1]] = columns
            with np.errstate(divide="ignore"):
                self._log_lengths += float(np.log(columns.diagonal(-self.size - self._width).real).sum())
            self.size, self.products = self.size + columns.shape[1], self.products + columns.shape[1]

    @property
    def _B(self) -> Array:
        return self._H[self.size : self.size + self._width, : self.size]

    @property
    def norm(self) -> float:
        """About ‖F‖, of which each product loses ε. Far from normality it exceeds all the Ritz values."""
        return float(max(np.abs(self._U).max(), np.abs(self.values).max()))

    @cached_property
    def _vectors(self) -> Array:
        """The unit eigenvectors of H."""
        if self._hermitian:
            return self._Q
        values, C = np.linalg.eig(self._U)
        return self._Q @ C[:, nearest_order(self.values, values)]

    @property
    def residuals(self) -> Array:
        """Those of the Ritz pairs, one by one."""
        return np.linalg.norm(self._B @ self._vectors, axis=0)

    @property
    def conditions(self) -> Array:
        """Those of the Ritz values, as eigenvalues of H."""
        return np.linalg.norm(dual(self._vectors), axis=0)

    def invariant(self, chosen: Array) -> tuple[Array, Array]:
        """T and Q₁ for some of the Ritz values. A real H keeps pairs whole."""
        if self._hermitian:
            return np.diag(self.values[chosen]), self._Q[:, chosen]
        selected = np.zeros(self.size, bool)
        selected[chosen] = True
        if self._leading is None or not np.array_equal(self._leading[0], selected):
            self._leading = selected, leading(self._U, self._Q, selected)
        return self._leading[1]

    def error(self, chosen: Array, relative: bool) -> float:
        """‖BQ₁‖ beside ‖F‖; if ``relative``, ‖BQ₁T⁻¹‖, unless that is below what rounding leaves of it."""
        T, Q = self.invariant(chosen)
        E = self._B @ Q
        error = float(np.linalg.norm(E, axis=0).max()) / (self.norm or 1.0)
        if not relative or error <= _BELOW_ROUNDING:
            return error
        with as_breakdown("the iteration reached an infinite eigenvalue"):
            return float(np.linalg.norm(np.linalg.solve(T.T, E.T), axis=1).max())

    def spread(self, chosen: Array) -> float:
        """‖F‖‖T⁻¹‖, by which the rounding of the products is magnified in that subspace."""
        return self.norm * float(np.abs(dual(self.invariant(chosen)[0])).max())

    def basis(self, chosen: Array) -> Array:
        """VQ₁."""
        Q = self.invariant(chosen)[1]
        self._combine(Q, (V := np.empty((self._rows.shape[1], Q.shape[1]), self._rows.dtype)).T)
        return V

    def _combine(self, Q: Array, out: Array) -> None:
        """Qᵀ times the basis, by pieces that stay in cache, so that ``out`` may be part of the basis."""
        rows = self._rows[self._locked : self._locked + self.size]

        def part(first: int, last: int) -> None:
            for top in range(first, last, _PIECE):
                piece = slice(top, min(top + _PIECE, last))
                out[:, piece] = Q.T @ rows[:, piece]

        with serial_blas if rows.shape[1] >= _KERNEL else nullcontext():
            over_rows(part, rows.shape[1], rows.size, blas=True)

    def expect(self, excess: float) -> None:
        """The residual is this many times too large, so look again when the last rate would end that."""
        products, before = self._last
        self._last = self.products, (now := math.log(max(excess, 1.0)))
        self._to_go = (self.products - products) * now / (before - now) if now < before < np.inf else np.inf

    def make_room(self, best: Array, merits: Array) -> None:
        """If the space is full, restart with the best values and those of most merit beside them."""
        if self.size < self.room:
            return
        count = len(best) + int(_KEPT[self.restarts % len(_KEPT)] * (self.room - len(best)))
        order = list(dict.fromkeys([*best.tolist(), *np.argsort(-merits, kind="stable").tolist()]))
        block, Q = self.invariant(np.array(order[: max(min(count, self.room - _LEAST_FREE), 1)]))
        kept, rows, width, B = len(block), self._rows[self._locked :], self._width, self._B @ Q
        dropped = np.delete(self.values, nearest_order(schur_values(block), self.values))
        self.dropped = np.append(self.dropped, dropped)
        self._combine(Q, rows[:kept])
        rows[kept : kept + width], self._kept = rows[self.size : self.size + width], kept
        self._H[:] = 0
        self._H[:kept, :kept], self._H[kept : kept + width, :kept], self.size = block, B, kept

    def recurrence(self) -> Iterator[tuple[float, float]]:
        """Plain Lanczos outside the locked span, in place of the cycles: each diagonal entry and the next."""
        rows, k = self._rows, self._locked
        rows[k + 1], rows[k] = rows[k], 0
        while True:
            new = k + 2
            while new < len(rows):
                for column in self._made(new, len(rows), self._operator, 0, k):
                    self.products += 1
                    yield float(column[new - 1].real), float(column[new].real)
                    new += 1
            rows[k : k + 2] = rows[-2:]

    def growth(self, points: Array) -> Array:
        """log |c(z)|. An eigenvalue z with the unit left vector y has |yᴴ·start| = |yᴴv| / |c(z)| ≤ 1/|c(z)|.

        So where c is large, a random start leaves no room for an eigenvalue, however far F is from normal.
        """
        roots = np.append(self.dropped, self.values)
        return np.log(distances(points, roots) + TINY).sum(axis=1) - self._log_lengths


def is_clear(steps: Iterable[tuple[float, float]], below: float | None, above: float | None, n: int) -> bool:
    """Whether Lanczos's polynomials grow so much at two points that an eigenvalue beyond would have shown.

    A change of sign means that a Ritz value has passed the point.
    """
    points = [(point, sign) for point, sign in ((below, 1), (above, -1)) if point is not None]
    places, signs = np.array(points).T
    values, earlier, coupling = np.ones(len(points)), np.zeros(len(points)), 0.0
    for alpha, beta in steps:
        values, earlier = (
            (signs * (alpha - places) * values - coupling * earlier) / max(beta, TINY**0.5),
            values,
        )
        if not (values > 0).all() or np.log(values.min()) >= clearing_growth(n):
            return bool((values > 0).all())
        # A point that is clear already is kept from overflowing.
        scales, coupling = np.maximum(values * FIRST_ORDER**2, 1), beta
        values, earlier = values / scales, earlier / scales
    return False


def lanczos(operator: Map, start: Array) -> Iterator[tuple[float, float]]:
    """The diagonal and subdiagonal entries of the tridiagonal matrix, until the space is invariant."""
    v, previous, beta, largest = start / np.linalg.norm(start), 0 * start, 0.0, 0.0
    while True:
        w = operator(v)
        alpha = float(np.vdot(v, w).real)
        w = w - alpha * v - beta * previous
        beta, largest = float(np.linalg.norm(w)), max(largest, abs(alpha))
        yield alpha, beta
        if beta <= FIRST_ORDER * largest:
            return
        v, previous = w / beta, v
