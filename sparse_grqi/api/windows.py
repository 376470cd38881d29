"""Intervals, with certain counts at their ends, that hold the best eigenvalues of a ranking."""

import numpy as np

from ..accuracy.inertia import Inertia, is_definite
from ..accuracy.quotient import Side
from ..arrays import EPS
from ..methods.search import Edge
from .complete import Window
from .plan import Plan
from .wanted import Wanted


def _total(windows: list[Window]) -> int:
    return sum(high[1] - low[1] for low, high in windows)


class Windows:
    def __init__(self, inertia: Inertia, plan: Plan) -> None:
        self._inertia, self._pencil, self._tally = inertia, plan.problem.pencil, plan.tally

    def covering(self, wanted: Wanted, side: Side | None) -> list[Window]:
        """Windows whose eigenvalues, with those of the side, include the k best and not many more."""
        if side is not None and _total(windows := self._above(wanted, side)) <= 2 * wanted.k + 16:
            return windows
        return self._located(wanted)

    def _above(self, wanted: Wanted, side: Side) -> list[Window]:
        """Windows on all that rank above the side's k-th value. Copies of that one can stay outside."""
        last = side.T[wanted.choose(side.T)[-1:]]
        intervals = wanted.intervals(float(wanted.merit(wanted.image(last))[0]))
        noise = float(side.noise.max()) or self._inertia.rounding
        windows = self._windows(intervals, 1e-6, 100 * noise)
        if _total(windows) <= sum(((low[0] < side.T) & (high[0] > side.T)).sum() for low, high in windows):
            return windows
        inner = self._windows(intervals, 0, -32 * noise)
        if len(inner) != len(intervals):
            return windows
        ends, points = np.array(intervals), np.array(inner)[..., 0]
        is_tie = np.isinf(ends) | (np.abs(points - ends) <= 1e-12 * abs(last) + 64 * noise)
        return inner if is_tie.all() else windows

    def _located(self, wanted: Wanted) -> list[Window]:
        """Bisection on the merit, over doubles in their own order so that scale is no obstacle."""
        best = self._windows([(-np.inf, np.inf)], 0, 0)
        if (finite := _total(best)) < wanted.k:
            raise ValueError(f"k={wanted.k}, but the pencil has only {finite} finite eigenvalues: lower k")
        (first, _), (last, _) = best[0]
        high = int(np.array(1e150).view(np.int64))
        low = -high
        while high - low > 2**24 and _total(best) > 2 * wanted.k + 4:
            middle = (low + high) // 2
            merit = float(np.sign(middle) * np.array(abs(middle)).view(np.float64))
            intervals = [
                (a if a > first else -np.inf, b if b < last else np.inf)
                for a, b in wanted.intervals(merit)
                if b > first and a < last
            ]
            windows = self._windows(intervals, 1e-6, 0.1 * self._inertia.rounding)
            if _total(windows) >= wanted.k:
                low, best = middle, windows
            else:
                high = middle
        return best

    def _windows(self, intervals: list[tuple[float, float]], relative: float, margin: float) -> list[Window]:
        """The intervals, each end moved outwards by at least relative·|end| + margin; overlaps merge."""
        windows: list[Window] = []
        for ends in intervals:
            size = max(map(abs, filter(np.isfinite, ends)), default=0.0)
            low, high = (
                self._beyond(outward, size)
                if np.isinf(end)
                else self._inertia.beside(end, outward * (relative * abs(end) + margin))
                for end, outward in zip(ends, (-1, 1), strict=True)
            )
            if windows and low[0] <= windows[-1][1][0]:
                low = windows.pop()[0]
            windows.append((low, max(low, high)))
        return windows

    def _beyond(self, direction: int, size: float) -> Edge:
        """A point past the last finite eigenvalue, and past ``size``."""
        inertia, pencil = self._inertia, self._pencil
        reach = 1.01 * max(inertia.rounding / EPS, size)
        if pencil.M is None:
            return direction * reach, 0 if direction < 0 else pencil.n
        edges = [inertia.beside(0.0, direction * reach)]
        while edges[-1][1] not in (0, pencil.n):
            edges.append(inertia.beside(0.0, 100 * edges[-1][0]))
            # With a singular M the count levels off short of the order.
            level = len(edges) > 4 and edges[-5][1] == edges[-1][1]
            if level and not is_definite(pencil.M, 1e-12, self._tally):
                return edges[-5]
        return edges[-1]
