"""Every eigenpair of some windows: cut into slices by inertia, and each slice searched by itself."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ..accuracy.inertia import Edge, Inertia, Window, total
from ..accuracy.wide import rayleigh_ritz
from ..engine.judge import Check, Coverage, Outcome
from ..engine.run import Run
from ..engine.slices import Slice, Slices, Work, refined_outcome, slice_width
from ..errors import Breakdown, TooLarge
from ..linalg import BESIDE, CLEAR, EPS, Array, blocks
from ..shifted.shifts import Shifts
from ..solvers.memory import require_memory
from .complete import Counts
from .intervals import AT_ONCE, beside_zero

_WHOLE = 1.55  # up to so many slices, the search's factor refines a window more cheaply than new ones
_WINDOWS = 6  # a search holds so many times its vectors, and threads need as many windows to even out
_FILLED = 0.9  # the part of a full slice that a cut aims at, since counts fall unevenly
_COPIES = 2  # of the answer, which is sorted at the end
_OFF_ROUND, _NUDGE = (
    0.00371,
    1e-4,
)  # in slices: regular spectra have eigenvalues at round points; a step aside
_LOPSIDED = 16  # a window that reaches this many times further on one side of zero is cut near zero first
_ORDERS = 1e3  # and one that reaches this many times beyond the low modes' scale, at the geometric mean
_ROUNDS = 64  # each halves a window at least, and a double has no more bits


def in_band(run: Run, counts: Counts, windows: Sequence[Window], start: Array | None) -> Outcome:
    """``start`` holds approximate eigenvectors, of which some may be of use. It is overwritten."""
    pencil, shifts, count = run.plan.pencil, run.plan.factorising(), total(windows)
    dtype = np.dtype(pencil.dtype(0.0))
    try:
        require_memory(_COPIES * count * pencil.n * dtype.itemsize, "whose vectors")
    except MemoryError as error:
        raise TooLarge(f"there are {count} eigenvalues, {error}: ask for them in parts") from None
    run.history.show_modes(0, count)
    parts = _partition(shifts, counts.inertia, windows)
    ritz = None if start is None else rayleigh_ritz(pencil, _in_arithmetic(start, dtype))

    def work(number: int) -> Work:
        (low, _), (high, _) = window = parts[number]
        known = None if ritz is None else ritz[0].compress((low < ritz[1]) & (ritz[1] < high), 1)
        return partial(_found, window, known)

    edges = np.cumsum([0, *(total([window]) for window in parts)])
    groups = [np.arange(first, last) for first, last in pairwise(edges)]
    by_columns = np.empty((count, pencil.n), dtype).T  # so that its memory is taken only as it fills
    slices = Slices(run, shifts, by_columns, groups, own=True)
    del by_columns
    slices.compute(range(len(parts)), work, _WHOLE * slice_width(shifts))
    slices.are_mended()
    return slices.outcome()._replace(coverage=Coverage(Check.COUNTED, windows))


def _in_arithmetic(X: Array, dtype: np.dtype) -> Array:
    """A complex start for a real pencil gives its real span, or else its real parts."""
    if X.dtype.kind == "c" and dtype.kind != "c":
        return X.real.copy() if (basis := blocks.real_basis(X, 1.0)) is None else basis
    return blocks.as_block(X, dtype)


def _found(window: Window, known: Array | None, run: Run) -> Slice:
    """The work on one window. What it fails to find, the judge will miss."""
    outcome = None
    if known is not None and known.size:
        try:
            outcome = refined_outcome(known, np.eye(known.shape[1]), True, run)
        except Breakdown:
            outcome = None
    outcome = Counts(run, is_checked=True).gather(
        outcome if outcome and outcome.converged else None, [window]
    )
    if outcome is None:
        return Slice.empty(run.plan.pencil)
    made, ((low, _), (high, _)) = Slice.of(run, outcome), window
    order = np.argsort(values := made.pairs.values, kind="stable")
    inside = order[(low < values[order]) & (values[order] < high)]
    if len(inside) > total([window]):
        raise Breakdown("inertia counts fewer eigenvalues than were found")
    return made._replace(pairs=made.pairs.taken(inside), steps=[])


def _partition(shifts: Shifts, inertia: Inertia, windows: Sequence[Window]) -> list[Window]:
    """Windows that each hold a slice's worth of eigenvalues, or a cluster. Counts are made side by side."""
    parts: list[Window] = []
    most = int(np.clip(total(windows) / _WINDOWS, AT_ONCE / 2, AT_ONCE))
    typical = shifts.problem.pencil.sizes.typical
    for window in windows:
        edges, before = inertia.edges_within(window), set[tuple[int, int]]()
        for _ in range(_ROUNDS):
            points = [point for part in pairwise(edges) for point in _cuts(part, most, typical, before)]
            before = {(low[1], high[1]) for low, high in pairwise(edges)}
            found: dict[int, Edge | None] = {}
            shifts.each(lambda k, at=points: partial(_counted, *at[k]), len(points), found.__setitem__, 1)  # type: ignore[misc]
            more = _in_order({*edges, *filter(None, found.values())}, window)
            if len(more) <= len(edges):
                break
            edges = more
        parts += _merged([part for part in pairwise(edges) if total([part])], most)
    return parts


def _cuts(
    window: Window, most: int, typical: float, before: set[tuple[int, int]]
) -> list[tuple[float, float]]:
    """Where to count next, if eigenvalues lie evenly, and the step to take if a count is not certain.

    ``before`` has the counts at the ends of the last round's windows, to show if its cuts parted nothing.
    """
    (low, _), (high, _), count = *window, total([window])
    (nearer, further), rounding = sorted((abs(low), abs(high))), EPS * typical
    if count <= most or high - low <= 2 * (BESIDE * further + CLEAR * rounding):
        return []
    if (window[0][1], window[1][1]) in before and (points := beside_zero(window, rounding)):
        return [(point, _NUDGE * point) for point in points]
    side, scale = np.sign(low + high), max(nearer, typical)
    if low < 0 < high and further > _LOPSIDED * nearer > _LOPSIDED**2 * CLEAR * rounding:
        return [(side * nearer, _NUDGE * nearer)]
    if further > _ORDERS * scale:
        return [(middle := side * np.sqrt(scale) * np.sqrt(further), _NUDGE * middle)]
    pieces = int(np.ceil(count / (_FILLED * most)))
    step = (high - low) / pieces
    return [(low + (k + _OFF_ROUND) * step, _NUDGE * step) for k in range(1, pieces)]


def _counted(point: float, step: float, shifts: Shifts) -> Edge | None:
    try:
        return Inertia(shifts.problem.pencil, shifts.tally, shifts.solver).beside(point, step, rough=True)
    except Breakdown:
        return None


def _in_order(edges: set[Edge], window: Window) -> list[Edge]:
    inside = sorted(edge for edge in edges if window[0][0] <= edge[0] <= window[1][0])
    if any(first[1] > second[1] for first, second in pairwise(inside)):
        raise Breakdown("the counts by inertia contradict each other")
    return inside


def _merged(parts: list[Window], most: int) -> list[Window]:
    """Neighbours that touch, and fit in one slice, made one."""
    merged: list[Window] = []
    for low, high in parts:
        if merged and merged[-1][1] == low and high[1] - merged[-1][0][1] <= most:
            low = merged.pop()[0]
        merged.append((low, high))
    return merged
