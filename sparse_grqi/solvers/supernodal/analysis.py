"""The symbolic analysis of a pattern, which serves every shift and every model on that pattern."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels import symbolic
from ...kernels.panels import WIDEST, Layout
from ...linalg import Array

_OVERHEAD = 200.0  # what an entry of a panel costs besides its arithmetic, in multiplications
_SUBTREES, _LEAST_LOAD = 24, 2e7  # enough subtrees to even out the threads, each worth handing to one

_ROW, _PANEL = 4, 60  # what a row of a panel, and a panel, cost in a solve, in entries
_LEAST_HALVED, _GAINS, _EVEN = 4e5, 0.85, 0.01  # entries that repay two hand-overs; parts of a serial solve
_MOST_OPENED, _DEALT = 200, 16  # more roots in the top, or more subtrees dealt singly, gain nothing

#: With pivoting, a front joins its parent while they have so many columns together, since LAPACK then takes
#: no longer than Python's calls; or if it has this part of the parent's rows, so that few zeros are added.
_SMALL_FRONT, _SHARED_ROWS = 48, 0.9


def _inverse(order: Array) -> Array:
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=order.dtype)
    return place


def _offsets(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


class Halved(NamedTuple):
    """Spans of supernodes for ``substitution``: two halves or none, the top, and the rows they share."""

    halves: list[Array]
    top: Array
    shared: Array


def _dealt(weights: Array) -> tuple[Array, Array]:
    """For decreasing weights, which of two sides gets each, and their loads. The slight ones go in a run."""
    sides, loads = np.zeros(len(weights), int), np.zeros(2)
    for k, weight in enumerate(weights[:_DEALT]):
        sides[k] = loads.argmin()
        loads[sides[k]] += weight
    rest = np.cumsum(weights[_DEALT:])
    sides[_DEALT:] = loads[0] + rest > weights.sum() / 2
    return sides, np.bincount(sides, weights, 2)


class Analysis:
    """Supernodes of the factor of a symmetric pattern. Sizes are known before any large array is made."""

    def __init__(self, indptr: Array, indices: Array, order: Array) -> None:
        n = len(order)
        parent, rank, spare, counts = np.zeros((4, n + 1), np.int32)
        symbolic.elimination_tree((indptr, indices, order, _inverse(order)), parent, rank, spare)
        postorder = _inverse(rank[:n])
        order, parent = order[postorder], rank[parent[postorder]]
        self.graph = indptr, indices, order, _inverse(order)
        symbolic.column_counts(self.graph, parent, counts, rank, spare)
        found = symbolic.find_supernodes(parent, counts, WIDEST, spare)
        self._starts = spare[: found + 1].astype(np.int64)
        ends, widths = self._starts[1:] - 1, np.diff(self._starts)
        self._heights = counts[ends] + widths - 1
        self._owner = np.repeat(np.arange(found + 1, dtype=np.int32), np.append(widths, 1))
        self._above = self._owner[parent[ends]]
        self.entries = int(self._heights @ widths)
        self.work = float(np.square(counts[:n], dtype=float).sum() / 2)

    @cached_property
    def layout(self) -> Layout:
        rowptr = _offsets(self._heights)
        rows, seen = np.empty(rowptr[-1], np.int32), np.full(len(self._above), -1, np.int32)
        symbolic.supernode_rows(self.graph, self._owner, self._above, rowptr.copy(), rows, seen)
        return self._starts, rowptr, rows, _offsets(self._heights * np.diff(self._starts))

    @cached_property
    def updates(self) -> tuple[Array, Array]:
        """For each supernode, the earlier ones that have rows in its columns."""
        counts = np.zeros(len(self._above), np.int64)
        symbolic.list_updates(*self.layout[:3], self._owner, counts, np.empty((0, 2), np.int32))
        pointers = _offsets(counts)
        sources = np.empty((pointers[-1], 2), np.int32)
        symbolic.list_updates(*self.layout[:3], self._owner, pointers.copy(), sources)
        return pointers, sources

    @cached_property
    def fronts(self) -> list[tuple[int, int, Array, Array]]:
        """Supernodes joined into fronts, children first: a number, the parent's, own columns, later rows."""
        starts, rowptr, rows, _ = self.layout
        count, widths, above = len(self._above), np.diff(starts), self._above.tolist()
        joined, top = widths.tolist(), np.arange(count + 1)
        for s, parent in enumerate(above):
            if parent < count and (
                joined[s] + joined[parent] <= _SMALL_FRONT
                or (parent == s + 1 and self._heights[s] - widths[s] >= _SHARED_ROWS * self._heights[parent])
            ):
                top[s], joined[parent] = parent, joined[parent] + joined[s]
        while not np.array_equal(top, higher := top[top]):
            top = higher
        numbers, sizes = np.unique(owners := top[self._owner[:-1]], return_counts=True)
        columns = np.split(np.argsort(owners, kind="stable"), np.cumsum(sizes)[:-1])
        return [
            (s, int(top[above[s]]), own, rows[rowptr[s] + widths[s] : rowptr[s + 1]])
            for s, own in zip(numbers.tolist(), columns, strict=True)
        ]

    @cached_property
    def _first_leaves(self) -> Array:
        """In a postorder a subtree is a range that ends at its root and starts at its first leaf."""
        first = np.arange(len(self._above) + 1)
        np.minimum.at(first, self._above, np.arange(len(self._above)))
        while not np.array_equal(first, deeper := first[first]):
            first = deeper
        return first

    @cached_property
    def halved(self) -> Halved:
        """The heaviest subtree gives its root to the top until the rest part evenly, if that repays it."""
        count, first = len(self._above), self._first_leaves
        best, least = Halved([], np.array([[0, count, 0]]), np.empty(0, int)), _GAINS
        if self.entries < _LEAST_HALVED:
            return best
        load = np.append(
            0, np.cumsum((np.diff(self._starts) + _ROW) * self._heights) + _PANEL * np.arange(count)
        )
        weights = (load[1:] - load[first[:count]]) / load[-1]
        roots, opened = np.array([count]), np.zeros(count + 1, bool)
        while (serial := 1 - weights[roots].sum() if roots[0] < count else 0) + (
            1 - serial
        ) / 2 < least - _EVEN:
            parent = chain_end = roots[0]
            while (
                chain_end
                and first[chain_end - 1] == first[parent]
                and self._above[chain_end - 1] == chain_end
            ):
                chain_end -= 1  # an only child
            opened[chain_end : parent + 1] = True
            below = first[parent] + np.flatnonzero(self._above[first[parent] : chain_end] == chain_end)
            if not len(roots := np.append(roots[1:], below)) or opened.sum() > _MOST_OPENED:
                break
            roots = roots[np.argsort(-weights[roots], kind="stable")]
            sides, loads = _dealt(weights[roots])
            if (time := 1 - loads.min()) < least:
                spans = [np.sort(roots[sides == k]) for k in range(2)]
                halves = [np.column_stack([first[ends], ends + 1, 0 * ends]) for ends in spans]
                top = np.flatnonzero(opened[:count])
                shared = np.flatnonzero(opened[self._owner[:-1]])
                best, least = Halved(halves, np.column_stack([top, top + 1, 1 + 0 * top]), shared), time
        return best

    @cached_property
    def schedule(self) -> tuple[list[tuple[int, int]], list[int]]:
        """Ranges of supernodes that are whole subtrees, and the supernodes above those."""
        count, first = len(self._above), self._first_leaves
        load = np.append(0, np.cumsum(np.diff(self._starts) * self._heights * (self._heights + _OVERHEAD)))
        limit = max(load[-1] / _SUBTREES, _LEAST_LOAD)
        light = np.append(load[1:] - load[first[:count]] <= limit, False)
        ranges: list[tuple[int, int]] = []
        for root in np.flatnonzero(light[:count] & ~light[self._above]).tolist():
            start = int(first[root])
            if ranges and ranges[-1][1] == start and load[root + 1] - load[ranges[-1][0]] <= limit:
                start = ranges.pop()[0]
            ranges.append((start, root + 1))
        ranges.sort(key=lambda span: load[span[0]] - load[span[1]])
        return ranges, np.flatnonzero(~light[:count]).tolist()
