"""A numerical factorisation on an analysis, and its solves, each spread over the threads."""

import threading

import numpy as np

from ...kernels import panels
from ...kernels.blas import blas_for
from ...kernels.column import solve_column
from ...kernels.phases import new_board
from ...kernels.substitution import backward_strips, forward_strips, gather, scatter
from ...linalg import Array, Trans, blocks
from ...linalg.threads import in_phases, serial_blas, spread, wait_for
from ..base import Factor
from ..superlu import reciprocals
from .analysis import Analysis

_STRIPS = 2  # go through the factor together, so that it is read once for both; more would leave the cache


class PanelFactor(Factor):
    """``entries`` are those of K by columns and, unless it is Hermitian or ``symmetric``, of Kᴴ.

    They set the precision.
    """

    def __init__(self, analysis: Analysis, entries: list[Array], symmetric: bool = False) -> None:
        self._analysis, self._dtype = analysis, entries[0].dtype
        lower = [np.zeros(analysis.entries, self._dtype) for _ in entries]
        pivots = [np.empty(len(analysis.graph[2]), self._dtype) for _ in entries]
        self._plain = symmetric and self._dtype.kind == "c"
        sides = zip(lower, lower[::-1], pivots, [self._plain] * len(lower), strict=True)
        _factorise(analysis, tuple(entries), tuple(sides))
        self._sides = list(zip(lower, map(reciprocals, pivots), strict=True))
        self.nbytes = sum(panel.nbytes for panel in lower)
        self.negative = int((pivots[0].real < 0).sum()) if len(entries) == 1 and not symmetric else None

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        if not self._plain:
            return self._substituted(B, trans)
        # Kᴴ is K̄, and the kernels give the conjugate of K⁻¹B.
        return self._substituted(B.conj(), "N") if trans == "H" else _conjugated(self._substituted(B, "N"))

    def _substituted(self, B: Array, trans: Trans) -> Array:
        sides, tree = self._sides if trans == "N" else self._sides[::-1], self._analysis.halved
        B = B if self._dtype == np.float32 else blocks.as_block(B, self._dtype)
        order, layout, out = self._analysis.graph[2], self._analysis.layout, blocks.aligned(B.shape, B.dtype)
        (n, p), lanes = B.shape, blocks.strip_width(B.dtype)
        if p == 1:
            halves, board = tree.halves or [tree.top[:0]] * 2, new_board(pieces := len(tree.halves) or 1)
            operands = (*halves, tree.top), tree.shared, order, layout, (*sides[0], sides[-1][0]), self._plain
            vectors = B.ravel(), np.empty((pieces, n + panels.WIDEST), B.dtype), out.ravel()
            in_phases(lambda home: solve_column(home, board, *operands, *vectors), pieces)
            return out
        at_once = lanes * (_STRIPS if tree.halves else 1)

        def some(column: int) -> None:
            # Each half of the tree has a block to itself, with its own copy of the rows of the top.
            q = min(at_once, lanes * -((column - p) // lanes))
            x = [blocks.aligned((n, q), B.dtype) for _ in range(len(tree.halves) or 1)]
            work = blocks.aligned((len(x), panels.WIDEST, q), B.dtype)

            def up(spans: Array, k: int) -> None:
                gather(spans, column, order, layout[0], B, x[k])
                forward_strips(spans, layout, *sides[0], x[k], work[k])

            def down(spans: Array, k: int) -> None:
                backward_strips(spans, layout, sides[-1][0], x[k], work[k])
                scatter(spans, column, order, layout[0], x[k], out)

            if tree.halves:
                x[0][tree.shared] = x[1][tree.shared] = 0
                spread(lambda k: up(tree.halves[k], k), range(2), blas=False)
                x[0][tree.shared] += x[1][tree.shared]
            up(tree.top, 0)
            for block in x if self._plain else ():
                _conjugated(block)
            down(tree.top, 0)
            if tree.halves:
                x[1][tree.shared] = x[0][tree.shared]
                spread(lambda k: down(tree.halves[k], k), range(2), blas=False)

        spread(some, range(0, p, at_once), blas=False)
        return out


def _conjugated(X: Array) -> Array:
    return np.conjugate(X, out=X)


def _factorise(analysis: Analysis, entries: tuple[Array, ...], sides: tuple[panels.Factors, ...]) -> None:
    """Subtrees go to the threads whole. Above them, a panel takes what it can while earlier ones finish."""
    (subtrees, top), (n,), dtype = analysis.schedule, sides[0][2].shape, entries[0].dtype
    arrays = blas_for(dtype), analysis.graph, analysis.layout, analysis.updates, entries, sides
    unfinished = [threading.Lock() for _ in top]
    for lock in unfinished:
        lock.acquire()

    def run(first: int, last: int, since: int, until: int) -> None:
        numbers = blocks.aligned((panels.WIDEST * (panels.WIDEST + panels.ROWS),), dtype)
        integers, cut = np.empty(n + panels.WIDEST + 1, np.int32), panels.WIDEST**2
        work = integers[:n], integers[n:], numbers[:cut], numbers[cut:]
        panels.factor_panels(first, last, since, until, *arrays, work)

    def run_top(k: int) -> None:
        ready = k
        while ready and unfinished[ready - 1].locked():
            ready -= 1
        since = top[ready] if ready < k else 0
        if since:
            run(top[k], top[k] + 1, 0, since)
        if k:
            wait_for(unfinished[k - 1])
        run(top[k], top[k] + 1, since, top[k])
        unfinished[k].release()

    with serial_blas:  # so that its sums do not depend on the number of threads
        spread(lambda span: run(*span, 0, span[1]), subtrees)
        spread(run_top, range(len(top)))
