"""Where to put few shifts so that they serve many eigenvalues: the one place that decides on a new one."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...accuracy.side import Side
from ...linalg import BESIDE, CLEAR, COPIES, LEVEL, SINGLE, VANISHING, Array
from ...linalg.small import clusters, distances, offset_from
from ...shifted.shifts import plain

# Lengths are in radii of a group. They were tuned on meshes, for the fewest solves and factorisations.
_OFFSETS = np.linspace(-0.25, 0.25, 21) + 0.00731  # not round: regular spectra have eigenvalues there
_ROOM, _OFF_CENTRE = 0.04, 0.05  # more room than this beside a shift gains nothing; the price of an offset
_NEAR_AXIS = 0.3  # a centre this near to the real axis moves onto it, since real factors cost a quarter
_SHARED = 0.5, 0.1  # a mirror image serves within this part of the radius, plus this of the standoff
_KEPT, _KEPT_OFFSETS = 3, 4  # an old shift serves within so many radii, or offsets of a new one
_POINT, _POINT_RADIUS = 1e-3, 0.05  # a group this narrow beside its distance from 0 counts as this wide
_NOISIEST = 1e-3  # however noisy an operator, a shift need keep no more than this part of its size away


class Spectrum:
    """A side's eigenvalues, with the clusters that must stay together each drawn into one point.

    If ``folded``, the basis is real and the points are folded onto the upper half-plane.
    """

    def __init__(self, side: Side, values: Array, slack: Array | float = 0.0, folded: bool = False) -> None:
        self.side, self.values, self.folded, self.points = side, values, folded, values.copy()
        slack = COPIES * np.abs(values) + slack
        for cluster in clusters(distances(values) <= np.minimum.outer(slack, slack)):
            members = values[cluster]
            straddles = folded and members.imag.min() <= 0 <= members.imag.max()
            self.points[cluster] = members.mean().real if straddles else members.mean()

    def placed(
        self, old: Mapping[complex, int], images: Callable[[complex], list[complex]]
    ) -> dict[complex, Array]:
        """Shifts and the eigenvalues of each. ``old`` says how often to halve the group of each old shift.

        An old shift stays if it still suits and was fast enough. A new one is, if possible, one of the
        ``images`` that the factorisation of another gives for nothing.
        """
        shifts: list[complex] = []
        for shift, members in zip([*old, None], self._assign(list(old)), strict=True):
            if not len(members):
                continue
            depth = old[shift] if shift is not None and self._suits(shift, members) else None
            if shift is not None and depth == 0:
                shifts.append(shift)
                continue
            for part in self.split(members, depth or 0):
                is_stuck = bool(depth) and len(part) == len(members)
                fresh = self.closer(shift, part) if shift is not None and is_stuck else None
                fresh = self._shift_for(part) if fresh is None else fresh
                room = _SHARED[0] * self.disc(part)[1] + _SHARED[1] * self.standoff(part)
                free = (one for other in shifts for one in images(other)[1:] if abs(one - fresh) <= room)
                shifts.append(next((image for image in free if self._suits(image, part)), fresh))
        shifts = list(dict.fromkeys(plain(complex(self._fold(np.array(shift)))) for shift in shifts))
        groups = zip(shifts, self._assign(shifts), strict=False)
        return {shift: members for shift, members in groups if len(members)}

    def split(self, members: Array, depth: int) -> list[Array]:
        """Halve a group ``depth`` times over, each time at a wide gap near its middle."""
        if len(parts := self._by_size(members)) > 1:
            return [piece for part in parts for piece in self.split(part, depth)]
        points = self._fold(self.points[members])
        along = points.real if np.ptp(points.real) >= np.ptp(points.imag) else points.imag
        if not depth or np.ptp(along) <= self.standoff(members):
            return [members]
        order, below = np.argsort(along, kind="stable"), np.arange(1, len(members))
        cut = 1 + np.argmax(np.diff(along[order]) * np.sqrt(below * below[::-1]))
        return self.split(members[order[:cut]], depth - 1) + self.split(members[order[cut:]], depth - 1)

    def disc(self, members: Array, real: bool = False) -> tuple[complex, float]:
        """The centre and radius of some eigenvalues, on the real axis if ``real`` or if that costs little."""
        values = self._fold(self.values[members])
        centre = complex(values.real.min() + values.real.max(), values.imag.min() + values.imag.max()) / 2
        radius = float(np.abs(values - centre).max())
        if self.folded:
            real |= bool(np.abs(self.points[members].imag).min() <= radius)
        else:
            real |= self.side.pencil.real and abs(centre.imag) <= _NEAR_AXIS * radius + COPIES * abs(centre)
        centre = centre.real if real else centre
        return plain(centre), float(np.abs(values - centre).max())

    def noise(self, members: Array) -> float:
        """How far rounding can move these eigenvalues."""
        return float(self.side.by_value(self.side.noise)[members].max())

    def doubt(self, members: Array) -> float:
        """The size below which these values may stand for zero."""
        return self.noise(members)

    def standoff(self, members: Array) -> float:
        """The least distance from which a shift sees these eigenvalues as one, clear of rounding."""
        size = max(np.abs(self.values[members]).max(), self.side.by_value(self.side.residuals)[members].max())
        roundings = min(CLEAR, _NOISIEST / self.side.pencil.precision)
        return max(BESIDE * float(size), roundings * self.noise(members), VANISHING)

    def closer(self, shift: complex, members: Array) -> complex | None:
        """A shift for a slow group that cannot be split, if there is room for one much nearer to it."""
        return None

    def _fold(self, points: Array) -> Array:
        return points.real + 1j * np.abs(points.imag) if self.folded else points

    def _assign(self, plan: Sequence[complex]) -> list[Array]:
        """For each shift the eigenvalues nearest to it, and last the real ones that lack a real shift."""
        if not plan:
            return [np.arange(len(self.values))]
        shifts = np.array(plan)
        apart = distances(self._fold(self.points), self._fold(shifts))
        if self.folded:
            apart[np.outer(self.points.imag == 0, shifts.imag != 0)] = np.inf
        nearest = np.where(np.isfinite(apart.min(axis=1)), apart.argmin(axis=1), -1)
        return [np.flatnonzero(nearest == k) for k in (*range(len(plan)), -1)]

    def _shift_for(self, members: Array) -> complex:
        (centre, radius), standoff = self.disc(members), self.standoff(members)
        if radius < standoff or len(np.unique(self._fold(self.points[members]))) == 1:
            offset = offset_from(self.side.T, centre, 2 * max(standoff, radius), LEVEL)
            return plain(centre + np.copysign(offset, centre.real))
        candidates = centre + radius * _OFFSETS
        room = np.minimum(distances(candidates, self.values).min(axis=1), _ROOM * radius)
        shift = candidates[np.argmax(room - _OFF_CENTRE * radius * np.abs(_OFFSETS))]
        return plain(shift + offset_from(self.side.T, shift, _POINT * radius, LEVEL))

    def _suits(self, shift: complex, members: Array) -> bool:
        """Whether a shift that exists already is worth keeping for these eigenvalues."""
        real, size = self.folded and not shift.imag, float(np.abs(self.values[members]).max())
        if len(self._by_size(members)) > 1 or (real and self.disc(members)[0].imag):
            return False
        (centre, radius), gaps = self.disc(members, real), np.abs(self.values - shift)
        on_one = gaps.min() < SINGLE * max(radius, _POINT * size)
        if on_one or gaps[members].max() < CLEAR / 10 * self.noise(members):  # or rounding scatters them
            return False
        if len(members) < 2 or radius < _POINT * size:
            radius = max(radius, _POINT_RADIUS * size)
        away = float(abs(self._fold(np.array(shift)) - centre))
        return away <= _KEPT * radius or away <= _KEPT_OFFSETS * abs(self._shift_for(members) - centre)

    def _by_size(self, members: Array) -> list[Array]:
        """The parts of a group that cannot share a shift, however close they lie."""
        return [members]
