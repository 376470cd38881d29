"""Counting what a converged set of eigenpairs lacks, and adding it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import blocks
from ..accuracy.inertia import Inertia, is_definite
from ..accuracy.quotient import Side, measure
from ..arrays import Array
from ..errors import Breakdown
from ..methods.base import Iterate, spacing
from ..methods.loop import Outcome
from ..methods.search import Edge, Search
from ..methods.start import Start
from ..pencil import Pencil
from ..shifts import Shifts, Tally
from .plan import Plan
from .run import Run

Window = tuple[Edge, Edge]


def is_countable(pencil: Pencil) -> bool:
    return pencil.definite and pencil.explicit and (pencil.M is None or sp.issparse(pencil.M))


def require_countable(pencil: Pencil, what: str) -> None:
    if not pencil.hermitian:
        raise ValueError(
            f"{what} needs a Hermitian A and M, since no inertia theorem holds for other problems"
        )
    if pencil.definite and not is_countable(pencil):
        raise ValueError(f"{what} factorises A − σM, so it needs their entries: pass matrices, not operators")
    if not (pencil.definite and is_definite(pencil.M, -1e-9, Tally())):
        raise ValueError(
            f"{what} needs a semidefinite M, since no inertia theorem holds for an indefinite one"
        )


class Census:
    """Counts for one plan's pencil, and the eigenpairs that they call for."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._pencil = plan, plan.problem.pencil

    @cached_property
    def _shifts(self) -> Shifts:
        plan = self._plan
        shifts = plan.shifts or plan.use(plan.direct())
        return shifts if shifts.solver.direct else Shifts(plan.problem, plan.direct(), tally=plan.tally)

    @cached_property
    def inertia(self) -> Inertia:
        return Inertia(self._pencil, self._plan.tally, self._shifts.solver)

    def around(self, low: float, high: float, noise: float) -> Window:
        """Certain counts a little outside an interval."""
        noise = noise or self.inertia.rounding
        return self.inertia.beside(low, -1e-6 * abs(low) - 100 * noise), self.inertia.beside(
            high, 1e-6 * abs(high) + 100 * noise
        )

    def widened(self, window: Window, gap: float) -> tuple[float, float]:
        """The ends of a window, moved outwards by a part of ``gap`` where that takes in no eigenvalue."""

        def moved(edge: Edge, outward: int) -> float:
            end, count = edge
            for part in (0.3, 0.03):
                if self.inertia.below(point := end + outward * part * gap) == count:
                    return point
            return end

        return moved(window[0], -1), moved(window[1], 1)

    def gather(self, outcome: Outcome | None, windows: list[Window]) -> tuple[Outcome | None, int]:
        """The outcome with every eigenpair of the windows added, and how many it lacks even so."""
        for attempt in range(4):
            side = None if outcome is None else outcome.iterate.right
            known = (
                (np.empty((self._pencil.n, 0), self._pencil.dtype(0.0)), np.empty(0))
                if side is None
                else (side.X, side.T)
            )
            search = Search(self._shifts, self.inertia, *known)
            lacking = [search.lacking(*window) for window in windows]
            if min(lacking, default=0) < 0:
                raise Breakdown(
                    "inertia counts fewer eigenvalues than were found, so M cannot be semidefinite"
                )
            if not sum(lacking) or attempt == 3:
                break
            for window in windows:
                search.fill(*window)
            if len(search.values) == len(known[1]):
                break
            larger = self.refined(search.X)
            if not larger.converged:
                break
            outcome = larger
        return outcome, sum(lacking)

    def refined(self, X: Array) -> Outcome:
        side = measure(self._pencil, blocks.as_block(X), keep=True)
        return Run(self._plan, quiet=True).refine(Iterate(side), Start(side, side.X))


def _range(side: Side) -> tuple[float, float]:
    """The span of the eigenvalues, widened by what still counts as a copy of one at its ends."""
    low, high = float(side.T.min()), float(side.T.max())
    rounding = 8 * float(side.noise.max())
    blur = rounding if max(-low, high) <= rounding else min(rounding, 1e-6 * max(-low, high))
    return low - 1e-10 * abs(low) - blur, high + 1e-10 * abs(high) + blur


def complete_range(run: Run, outcome: Outcome) -> tuple[Outcome, int | None, tuple[float, float] | None]:
    """The completed outcome, what it still lacks, and an interval that holds no other eigenvalue."""
    if not outcome.converged:
        return outcome, None, None
    census, side = Census(run.plan), outcome.iterate.right
    low, high = _range(side)
    try:
        window = census.around(low, high, float(side.noise.max()))
        larger, missing = census.gather(outcome, [window])
    except Breakdown as error:
        return Outcome(outcome.iterate, False, f"converged, but could not be completed: {error}"), None, None
    assert larger is not None
    found = larger.iterate.right
    inside = np.flatnonzero((low <= found.T) & (high >= found.T))
    if len(side.T) <= len(inside) < len(found.T):  # the counts had to look further than the range
        return census.refined(found.X.take(inside, 1)), missing, None
    if missing:
        larger.converged, larger.message = (
            False,
            f"converged, but {missing} eigenvalues in the range were not found",
        )
        return larger, missing, None
    # At full accuracy the linear bounds are at rounding level already, and no gap is worth a factorisation.
    return larger, 0, census.widened(window, float(spacing(found).max())) if run.options.tol else None


def count_missing(run: Run, outcome: Outcome) -> int | None:
    larger, missing, _ = complete_range(run, outcome)
    return None if missing is None else missing + len(larger.iterate.right.T) - len(outcome.iterate.right.T)
