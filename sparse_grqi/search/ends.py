"""The ends of a closed interval, and on which side of one an eigenvalue falls that is within rounding.

Counts by inertia on both sides of an end leave few eigenvalues in doubt, and those are computed and compared
with it. An end at 0 is special, as rigid-body modes lie there, and rounding the entries of A moves them to
either side. If that rounding is within ±D (see accuracy/digits.py), the eigenvalues that are negative for
certain are as many as those of A + D. The others are on the end, which is thus decided by rank.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..accuracy.digits import Rounding
from ..accuracy.inertia import Edge, Inertia, is_definite, lacking
from ..errors import Breakdown
from ..linalg import DEFINITE, EPS, FIRST_ORDER, SINGLE, Array, MatrixLike
from ..linalg.matrices import as_matrix, diagonal
from ..linalg.scaling import Scaling
from ..problem.pencil import Pencil
from .complete import Counts
from .windows import Windows

_ON_END = 2e-11, 1e-15  # an eigenvalue is on an end within these parts of the end, and of the interval
_ROUNDINGS = 16  # but never beyond so many of its own roundings, by which copies scatter
_MANY, _SCATTER = 32, 600  # more eigenvalues than this, within so many such steps, are copies of the end


def checked_interval(interval: ArrayLike) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in np.asarray(interval).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        raise ValueError(f"interval must be a pair of real numbers (lo, hi), not {interval!r}") from None
    if not low <= high:
        raise ValueError(f"interval must have lo ≤ hi and no NaN, but is ({low}, {high})")
    return low, high


def ends_of(counts: Counts, interval: tuple[float, float], A: MatrixLike) -> tuple["End", "End"]:
    """In the working scale. A is as the user gave it."""
    low, high = (end / counts.pencil.scaling.unit for end in interval)
    span = max((abs(end) for end in (low, high) if not _is_past(end, counts.pencil)), default=0.0)
    entries = Rounding(A)
    return End(counts, low, -1, span, entries), End(counts, high, 1, span, entries)


def _is_past(end: float, pencil: Pencil) -> bool:
    """Whether A is lost in the rounding of σM there, so that all finite eigenvalues lie nearer."""
    return abs(end) * EPS >= pencil.sizes.highest


@dataclass(frozen=True)
class End:
    """``span`` is the size of the larger finite end. Eigenvalues on an end fall on its inner side."""

    counts: Counts
    place: float
    outward: int
    span: float
    entries: Rounding

    @property
    def _relative(self) -> float:
        return _ON_END[0] * abs(self.place) + _ON_END[1] * min(self.span, self.counts.pencil.sizes.typical)

    @property
    def _absolute(self) -> float:
        """An end from LAPACK is off by about ε‖A‖, if that leaves it any digits."""
        M = self.counts.pencil.M
        is_lumped = M is None or M.nnz == np.count_nonzero(M.diagonal())
        return min(2 * self.counts.inertia.rounding, FIRST_ORDER * abs(self.place)) * is_lumped

    @property
    def _rounding(self) -> float:
        return _ROUNDINGS * self.counts.inertia.rounding

    @property
    def _is_zero(self) -> bool:
        return abs(self.place) <= self._rounding / 2

    @property
    def _reach(self) -> float:
        """No eigenvalue that is further away is on the end."""
        return max(self._relative, self._absolute, self._rounding * self._is_zero)

    def outside(self) -> Edge:
        """A certain count beyond all the eigenvalues that may be on the end."""
        counts, side = self.counts, int(np.sign(self.place))
        if _is_past(self.place, counts.pencil):
            self.rank()  # which says if there is none
            if side == self.outward == -1:  # most pencils are semidefinite, and a tight window is cut best
                edge = replace(self, place=0.0).outside()
                if not edge[1]:
                    return edge
            return Windows(counts.inertia, counts.pencil).beyond(side, self.span)
        if self._is_zero:
            return self._zeros[0]
        return counts.inertia.beside(self.place, self.outward * self._reach)

    @property
    def _is_by_rank(self) -> bool:
        return self.place == 0 and self.entries.is_rounded

    @cached_property
    def _zeros(self) -> tuple[Edge, int]:
        """An edge beyond all eigenvalues that rounding may have moved from 0, and the count beyond them.

        Apart from a file's rounding, a null vector on stiff unknowns has more than the typical one.
        """
        pencil, inertia = self.counts.pencil, self.counts.inertia
        edge = inertia.beside(self.place, self.outward * self._reach)
        if edge[1] == (0 if self.outward < 0 else pencil.n) or (pencil.sizes.even and not self._is_by_rank):
            return edge, edge[1]
        margins = _ROUNDINGS * EPS * pencil.sizes.a
        if self._is_by_rank:
            margins = EPS * pencil.sizes.a + self.entries.margins(pencil)
        count = self._count_beyond(margins)
        typical = 1 / np.mean(pencil.sizes.m / margins)
        furthest = (margins / pencil.sizes.a).max() * pencil.sizes.highest / FIRST_ORDER**0.5
        while self.outward * (count - edge[1]) > 0 and abs(edge[0]) < furthest:
            edge = inertia.beside(0.0, self.outward * max(_ROUNDINGS * abs(edge[0]), typical))
        return edge, min(count, edge[1]) if self.outward > 0 else max(count, edge[1])

    def _count_beyond(self, margins: Array) -> int:
        """The negative eigenvalues of A + D at a lower end, and of A − D at an upper one."""
        pencil = self.counts.pencil
        D = as_matrix(sp.diags_array(np.broadcast_to(margins, pencil.n).copy()), "M")
        evened = Inertia(Pencil(pencil.A, D, True, True, pencil.norms, Scaling()), self.counts.inertia.tally)
        return evened.beside(self.outward, self.outward / _ROUNDINGS)[1]

    def warn_of_rigid_modes(self, below: int) -> None:
        """So many eigenvalues are below this lower end. Name them if an unseen rounding may be why."""
        pencil = self.counts.pencil
        if self.place or not below or not (diagonal(pencil.A).real > 0).all() or self.entries.is_known:
            return
        if self._count_beyond(SINGLE * pencil.sizes.a) == 0:
            warnings.warn(
                f"the interval leaves out {below} negative eigenvalue{'s' * (below > 1)}, which a change "
                f"of A's entries by {SINGLE:.0e} of their size would remove: to hold rigid-body modes, "
                "start it at -inf",
                stacklevel=3,
            )

    def admits(self, values: Array, noise: Array) -> Array:
        """Which eigenvalues, known to the last digit and up to ``outside``, are on the end or inside it."""
        if np.isinf(self.place):
            return np.full(len(values), self.outward * self.place > 0)
        if (self.outward * values > 0).any() and self._is_by_rank:
            (_, outer), count = self._zeros
            return np.argsort(np.argsort(-self.outward * values)) >= abs(outer - count)
        ties = np.minimum(2 * noise, self._absolute) * (2 * noise <= FIRST_ORDER * abs(self.place))
        ties = np.maximum(np.minimum(_ROUNDINGS * noise, self._relative), ties)
        ties = np.where(self._is_zero & (np.abs(values) <= noise), _ROUNDINGS * noise, ties)
        return self.outward * (values - self.place) <= ties

    def rank(self) -> int:
        """The count below the end."""
        pencil, inertia, end = self.counts.pencil, self.counts.inertia, self.place
        if np.isinf(end):
            if is_definite(pencil.M, DEFINITE, inertia.tally):
                return 0 if end < 0 else pencil.n
            if end < 0 and inertia.beside(0.0, -pencil.sizes.highest / FIRST_ORDER)[1] == 0:
                return 0
            raise ValueError("interval must have finite ends here, because M is singular")

        if _is_past(end, pencil):
            return Windows(inertia, pencil).beyond(int(np.sign(end)), self.span)[1]

        outer, inner = self.outside(), inertia.beside(end, -self.outward * self._reach)
        window = (outer, inner) if self.outward < 0 else (inner, outer)
        (low, below), (high, up_to) = window
        if below == up_to:
            return below
        if self._is_by_rank:
            return self._zeros[1]
        if up_to - below > _MANY:  # too many to compute, if rounding alone can account for them
            step = min(self._rounding, self._reach)
            first, last = inertia.beside(end, -step), inertia.beside(end, step)
            if (first[1], last[1]) == (below, up_to) and last[0] - first[0] <= _SCATTER * step:
                return up_to if self.outward > 0 else below

        # Eigenvalues that are too close to tell by factorising are computed to the last digit.
        outcome = self.counts.gather(None, [window])
        if outcome is None or lacking(window, outcome.iterate.right.T):
            raise Breakdown(f"the eigenvalues next to {end * pencil.scaling.unit:g} were not all found")
        values, noise = outcome.iterate.right.T, outcome.iterate.right.noise
        admitted = int(((low < values) & (values < high) & self.admits(values, noise)).sum())
        return below + admitted if self.outward > 0 else up_to - admitted
