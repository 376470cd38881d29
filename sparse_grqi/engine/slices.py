"""Many eigenpairs of a definite pencil as slices of neighbours, so that the cost is linear in their number.

A slice is refined and judged as a problem of its own, on a thread or on an executor's worker. Slices meet
only at the end, where any two that are not orthogonal are refined again as one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..accuracy.pairs import Pairs
from ..accuracy.wide import FinishedSide, rayleigh_ritz, skew_pairs
from ..errors import Breakdown, log
from ..linalg import BESIDE, CLEAR, Array, blocks
from ..linalg.scaling import over
from ..linalg.small import clusters
from ..methods.base import Iterate
from ..methods.start import FinishedStart
from ..methods.stopping import Stop
from ..problem.pencil import Pencil
from ..result import Step
from ..shifted.shifts import Shifts
from .judge import Fault, Outcome, Sliced

if TYPE_CHECKING:
    from .run import Run

NARROWEST, _DEAR = 16, 7  # two strips; a slice is twice that if a factorisation costs over so many solves
_LEEWAY, _FAIR_GAP = 4, 0.2  # a slice gives up so many columns rather than end at this part of a wider gap
_APART = 3e-3  # a gap of this part of a slice's span leaves its vectors orthogonal to 1e-12


class Slice(NamedTuple):
    """What is kept of a slice's run. Its vectors are in the user's coordinates."""

    pairs: Pairs
    fault: Fault | None
    method: str
    stop: Stop
    detail: str
    steps: list[Step]

    @classmethod
    def empty(cls, pencil: Pencil) -> "Slice":
        return cls(Pairs.none(pencil), None, "shared", Stop.SETTLED, "", [])

    @classmethod
    def of(cls, run: "Run", outcome: Outcome) -> "Slice":
        judgement, (method, stop, detail) = outcome.judgement, outcome[1:4]
        return cls(judgement.pairs, judgement.fault, method, stop, detail, run.history.steps)


#: Makes a slice with a run of its own. It must be fit for pickling.
Work = Callable[["Run"], Slice]


def refined_outcome(X: Array, coordinates: Array, own: bool, run: "Run") -> Outcome:
    """From Ritz vectors, in which the start's columns have these coordinates."""
    start = run.plan.kind.start
    side = start.first_side(run.plan.pencil, X := blocks.as_block(X), rough=True)
    return run.refine(Iterate(side), start(side, blocks.product(X, coordinates), own=own))


def _refined(X: Array, coordinates: Array, own: bool, run: "Run") -> Slice:
    return Slice.of(run, refined_outcome(X, coordinates, own, run))


def _on_worker(work: Work, make_run: Callable[[Shifts], "Run"], shifts: Shifts) -> Slice:
    with np.errstate(all="ignore"):
        return work(make_run(shifts))


def slice_width(shifts: Shifts) -> int:
    return NARROWEST * (2 if shifts.solver.cost > _DEAR else 1)


def cuts(values: Array, width: int, noise: float) -> list[Array]:
    """Groups of about that many neighbouring values. No cluster is cut, however large it is."""
    order = np.argsort(values, kind="stable")
    values, ends = values[order], [0]
    gaps = np.diff(values, prepend=values[0])
    distinct = gaps > BESIDE * np.abs(values) + CLEAR * noise
    while (first := ends[-1]) + width + _LEEWAY < len(values):
        places = np.flatnonzero(distinct & (gaps > _APART * (values[first + width] - values[first])))
        places = places[places >= first + width - _LEEWAY]
        if not len(places):
            break
        within = places[places <= max(first + width, places[0])]
        ends.append(int(within[gaps[within] >= _FAIR_GAP * gaps[within].max()][-1]))
    return [np.sort(members) for members in np.split(order, ends[1:])]


def in_slices(run: "Run", X: Array, own: bool) -> Outcome | None:
    """The eigenpairs near the columns of X, which is overwritten; None if they must be refined together."""
    pencil = run.plan.pencil
    if (ritz := rayleigh_ritz(pencil, blocks.as_block(X, pencil.dtype(0.0)))) is None:
        return None
    X, values, coordinates = ritz
    if (shifts := run.plan.leading_factors(values, X)) is None:
        return None
    noise = pencil.precision * (pencil.sizes.typical + np.abs(values).max())
    width = slice_width(shifts)
    if own:  # seeds need few steps, which repay fewer factorisations
        width = math.ceil(len(values) / math.ceil(len(values) / (2 * NARROWEST)))
    groups = cuts(values, width, noise)
    if len(groups) < 2:
        return None
    shifts.retain([])
    slices = Slices(run, shifts, X, groups, own)
    try:
        slices.refine(range(len(groups)), coordinates)
        if not slices.are_mended(coordinates):
            return None
    except Breakdown:
        return None
    return slices.outcome()


class Slices:
    """A block whose groups of columns, by increasing eigenvalue, are replaced by eigenvectors in turn."""

    def __init__(self, run: "Run", shifts: Shifts, X: Array, groups: list[Array], own: bool) -> None:
        self._run, self._shifts, self._pencil, self._own = run, shifts, run.plan.pencil, own
        self._X, self._groups = X, groups
        self._slices: list[Slice | None] = [None] * len(groups)
        self._are_orthogonal = False

    def compute(self, numbers: Sequence[int], work: Callable[[int], Work], wide: float = np.inf) -> None:
        """Do the work for each of these groups. One that gives fewer pairs than its group has shortens it.

        The work may slice again from ``wide`` columns on.
        """
        numbers = sorted(numbers, key=lambda number: -len(self._groups[number]))  # the last end together
        scales, make_run = self._pencil.scaling.columns, self._run.for_slices(wide)

        def collect(k: int, made: Slice) -> None:
            number, V = numbers[k], made.pairs.right
            self._groups[number] = members = self._groups[number][: V.shape[1]]
            blocks.put(self._X, members, over(scales, V))
            self._slices[number] = made._replace(pairs=replace(made.pairs, right=V[:0].copy(), left=None))
            self._show()

        log.info("slices of %s eigenvalues", ", ".join(str(len(self._groups[k])) for k in numbers))
        self._show()
        widest = max((len(self._groups[k]) for k in numbers), default=0)
        task = lambda k: partial(_on_worker, work(numbers[k]), make_run)  # noqa: E731
        self._shifts.each(task, len(numbers), collect, widest, slice_width(self._shifts) // NARROWEST)

    def _show(self) -> None:
        done = sum(len(made.pairs.values) for made in self._slices if made is not None)
        self._run.history.show_modes(done, self._X.shape[1])

    def refine(self, numbers: Sequence[int], coordinates: Array) -> None:
        def work(number: int) -> Work:
            members = self._groups[number]
            return partial(
                _refined, self._X.take(members, 1), coordinates[np.ix_(members, members)], self._own
            )

        self.compute(numbers, work)

    def are_mended(self, coordinates: Array | None = None) -> bool:
        """Refine again across the cuts that did harm. False if all would be one slice, or it did not help.

        A start may mix the modes of two slices, so that neither is near an eigenspace and their sum is.
        """
        self._close_up()
        if len(self._groups) < 2:
            self._are_orthogonal = True
            return True
        count, failed = len(self._groups), [k for k, made in enumerate(self._made) if made.fault]
        if failed and (coordinates is None or self._run.options.maxiter is not None):
            return True
        linked = np.zeros((count, count), bool) if failed else self._skew_slices()
        for k in failed:
            linked[k, max(k - 1, 0) : k + 2] = True
        self._are_orthogonal = not linked.any()
        if self._are_orthogonal:
            return True
        if len(parts := clusters(linked)) == 1 and coordinates is not None:
            return False
        self._groups = [np.sort(np.hstack([self._groups[k] for k in part])) for part in parts]
        self._slices = [None if linked[part].any() else self._slices[part[0]] for part in parts]
        self.refine([k for k, made in enumerate(self._slices) if made is None], np.eye(self._X.shape[1]))
        if any(made.fault for made in self._made):
            return True
        self._are_orthogonal = not self._skew_slices().any()
        return self._are_orthogonal

    @property
    def _made(self) -> list[Slice]:
        return [made for made in self._slices if made is not None]

    @property
    def _columns(self) -> Array:
        return np.hstack([np.empty(0, int), *self._groups])

    def _close_up(self) -> None:
        """Make a block of the columns that pairs have filled."""
        filled = np.sort(self._columns)
        if len(filled) < self._X.shape[1]:
            self._X, self._groups = self._X.take(filled, 1), [filled.searchsorted(g) for g in self._groups]
        self._X = blocks.as_block(self._X)

    def _skew_slices(self) -> Array:
        owners = np.empty(self._X.shape[1], int)
        for number, members in enumerate(self._groups):
            owners[members] = number
        linked = np.zeros((len(self._groups),) * 2, bool)
        linked[tuple(owners[np.array(np.nonzero(skew_pairs(self._pencil, self._X)))])] = True
        np.fill_diagonal(linked, False)
        return linked

    def outcome(self) -> Outcome:
        """All the slices before the judge, with their steps entered in the history side by side."""
        made, order, V = self._made or [Slice.empty(self._pencil)], np.argsort(self._columns), self._X
        if (scales := self._pencil.scaling.columns) is not None:
            V *= scales[:, None]
        names = [field.name for field in fields(Pairs) if field.name not in ("right", "left")]
        numbers = {name: np.hstack([getattr(one.pairs, name) for one in made])[order] for name in names}
        side = FinishedSide(self._pencil, pairs := Pairs(right=V, left=V, **numbers))
        unit = self._pencil.scaling.unit
        self._run.history.record_slices([(one.steps, one.pairs.values * unit) for one in made], order)
        evidence = self._run.evidence(Iterate(side), FinishedStart(side, self._own), True)
        faults = [one.fault for one in made]
        judgement = Sliced(*evidence, found=pairs, faults=faults, are_orthogonal=self._are_orthogonal)
        worst = next((one for one in made if one.fault), made[-1])
        return Outcome(judgement, worst.method, worst.stop, worst.detail)
