"""Counting what a converged set of eigenpairs lacks, and adding it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..accuracy.inertia import Edge, Inertia, Window, is_definite, lacking
from ..engine.judge import Check, Coverage, Outcome
from ..engine.run import Run
from ..errors import Breakdown, Indefinite
from ..linalg import BESIDE, CLEAR, DEFINITE, FLOOR, SEMIDEFINITE, Array, blocks
from ..linalg.matrices import SparsePlusLowRank
from ..linalg.small import overlap_order
from ..problem.pencil import Pencil
from ..shifted.shifts import Shifts, Tally
from .intervals import Filling

_GAPS = 0.3, 0.03  # the parts of a guessed gap that are tried for one: more than two counts gain little
_ROUNDS = 3  # refining can move a value across an edge, so the windows are filled again
_COPY_ROUNDINGS = 8  # a value so near to an end of a range, or within FLOOR of it, is a copy of that end


def is_countable(pencil: Pencil) -> bool:
    return pencil.definite and pencil.explicit and not isinstance(pencil.M, SparsePlusLowRank)


def require_countable(pencil: Pencil, what: str) -> None:
    if not pencil.hermitian:
        raise ValueError(f"{what} needs a Hermitian A and M, since no inertia theorem holds for others")
    if pencil.definite and not is_countable(pencil):
        raise ValueError(f"{what} factorises A − σM, so it needs their entries: pass matrices, not operators")
    if not (pencil.definite and is_definite(pencil.M, SEMIDEFINITE, Tally())):
        raise ValueError(f"{what} needs a semidefinite M, since no inertia theorem holds if it is indefinite")


class Counts:
    """Counts by inertia for one run's pencil, and the eigenpairs that they call for."""

    def __init__(self, run: Run, is_checked: bool = False) -> None:
        """``is_checked`` says that M is known to be semidefinite, and the pencil to be regular."""
        self._run, self.pencil, self._is_checked = run, run.plan.pencil, is_checked

    @cached_property
    def _shifts(self) -> Shifts:
        return self._run.plan.factorising()

    @cached_property
    def inertia(self) -> Inertia:
        self._run.history.show("checking")
        M, tally = self.pencil.M, self._shifts.tally
        if not (self._is_checked or is_definite(M, SEMIDEFINITE, tally)):
            raise Indefinite
        if not (self._is_checked or self._shifts.is_regular or is_definite(M, DEFINITE, tally)):
            self._run.plan.require_regular()
        return Inertia(self.pencil, tally, self._shifts.solver, self._shifts)

    def around(self, low: float, high: float, low_noise: float, high_noise: float) -> Window:
        """Certain counts a little outside an interval."""
        first = self.inertia.beside(low, -BESIDE * abs(low) - CLEAR * low_noise)
        return first, self.inertia.beside(high, BESIDE * abs(high) + CLEAR * high_noise)

    def widened(self, window: Window, gap: float) -> tuple[float, float]:
        """The ends of a window, moved outwards by a part of ``gap`` where that takes in no eigenvalue."""

        def moved(edge: Edge, outward: int) -> float:
            points = (edge[0] + outward * part * gap for part in _GAPS)
            return next((point for point in points if self.inertia.below(point) == edge[1]), edge[0])

        return moved(window[0], -1), moved(window[1], 1)

    def gather(
        self, outcome: Outcome | None, windows: list[Window], wider: Sequence[Window] = (), enough: int = 0
    ) -> Outcome | None:
        """The outcome with every eigenpair of the windows added, as far as they can be found.

        Of the ``wider`` windows around them, only so many are added that they hold ``enough``.
        """
        for _ in range(_ROUNDS):
            search = Filling(self._shifts, self.inertia, None if outcome is None else outcome.iterate.right)
            known = len(search.values)
            if any(lacking(window, search.values) < 0 for window in windows):
                raise Breakdown("inertia counts fewer eigenvalues than were found")
            for window in windows:
                search.fill(*window)
            for window in _outside(wider, windows):
                held = sum(high[1] - low[1] - lacking((low, high), search.values) for low, high in wider)
                search.fill(*window, most=enough - held)
            if len(search.values) == known or not (larger := self.refined(search.X)).converged:
                break
            outcome = larger
        return outcome

    def refined(self, X: Array) -> Outcome:
        run = self._run.silent(tol=None, maxiter=None)
        sliced = run.sliced(X.copy(), own=True) if run.may_slice(X.shape[1]) else None
        return sliced or run.refine(*run.begun(blocks.as_block(X)))


def _outside(wider: Sequence[Window], windows: Sequence[Window]) -> list[Window]:
    """The parts of the wider windows that the others leave."""
    parts: list[Window] = []
    for low, high in wider:
        for first, last in windows:
            if low < last and first < high:
                parts, low = [*parts, (low, first)], last
        parts.append((low, high))
    return [(low, high) for low, high in parts if low[1] < high[1]]


def _range(values: Array, noise: Array) -> tuple[float, float]:
    """The span of the eigenvalues, widened by what still counts as a copy of one at its ends."""
    ends, largest = [], np.abs(values).max()
    for j, outward in ((values.argmin(), -1), (values.argmax(), 1)):
        rounding = _COPY_ROUNDINGS * noise[j]
        scatter = rounding if largest <= rounding else min(rounding, BESIDE * largest)
        ends.append(float(values[j] + outward * (FLOOR * abs(values[j]) + scatter)))
    return ends[0], ends[1]


def complete_range(run: Run, outcome: Outcome) -> Outcome:
    """The outcome with the eigenpairs added that it lacks between its lowest and its highest."""
    if not outcome.converged:
        return outcome
    counts, side = Counts(run), outcome.iterate.right
    pairs, (low, high) = outcome.judgement.pairs, _range(side.T, side.noise)
    if run.options.tol:  # the eigenvalues at the ends are only within their bounds of the Ritz values
        bounds = np.fmin(pairs.bounds, pairs.errors * pairs.noise / side.pencil.precision)
        low, high = min(low, (pairs.values - bounds).min()), max(high, (pairs.values + bounds).max())
    try:
        window = counts.around(low, high, side.noise[side.T.argmin()], side.noise[side.T.argmax()])
        larger = counts.gather(outcome, [window]) or outcome
    except Breakdown as error:
        return outcome._replace(coverage=Coverage(Check.FAILED, (), f"the range is incomplete, as {error}"))
    found, alone_in = larger.iterate.right, None
    if larger is not outcome:
        own = overlap_order(blocks.gram(side.MX, found.X))[: len(side.T)]
        low, high = _range(found.T[own], found.noise[own])
    inside = np.flatnonzero((low <= found.T) & (high >= found.T))
    if len(side.T) <= len(inside) < len(found.T):  # the counts had to look further than the range
        # The eigenvalues that were computed beyond each end carry the count to it.
        below = int(((window[0][0] < found.T) & (low > found.T)).sum())
        above = int(((high < found.T) & (window[1][0] > found.T)).sum())
        window = (low, window[0][1] + below), (high, window[1][1] - above)
        larger = counts.refined(found.X.take(inside, 1))
    elif run.options.tol and not lacking(window, found.T):
        # At full accuracy the linear bounds are at rounding level, and no gap is worth a factorisation.
        alone_in = counts.widened(window, float(found.gaps.max()))
    judgement = larger.judgement
    if larger is not outcome or alone_in is not None:
        judgement = replace(judgement, start=outcome.judgement.start, alone_in=alone_in)
    return larger._replace(judgement=judgement, coverage=Coverage(Check.COUNTED, [window]))
