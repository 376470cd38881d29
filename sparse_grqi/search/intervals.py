"""Eigenvectors of a definite pencil that a set lacks, found where inertia says that they are.

A window with few eigenvalues is searched by Lanczos on S = (A − σM)⁻¹M with σ at its middle, and one with
many is halved by a count. Copies of one eigenvalue λ are never parted so. Their window shrinks until it is as
narrow as rounding, δ, and a solve inside it has the relative error δ/|λ − σ| ≥ 1. So σ then stands outside,
at a distance d ≫ δ, where a count shows that no other eigenvalue is nearby.
"""

import numpy as np

from ..accuracy.inertia import Edge, Inertia, Window, lacking
from ..accuracy.side import Side
from ..linalg import CLEAR, SINGLE, Array, blocks, random_block
from ..problem.pencil import Pencil
from ..shifted.shifts import Shifted, Shifts
from .lanczos import block_lanczos

AT_ONCE, _ORDERS = 48, 1e3  # one shift tells this many eigenvalues apart, within this range of sizes
_HALVINGS = 10  # a search costs about as much as this many counts
_DEEPEST, _NARROWEST = 60, 1e-3  # halving ends with a double's bits, or at this part of a rounding
_OFF_CENTRE, _NUDGES = 1.00371, (1e-2, 1e-4)  # in radii: off the round points; steps from a singular one
_CLEARING = 16  # d times this must be free of others, so that each solve gains a digit on them
_RESTARTS = 4  # where these do not suffice, halving the interval gains more


def beside_zero(window: Window, rounding: float) -> list[float]:
    """The points of a window that part copies of 0 from the rest. Halving would take 40 counts."""
    (low, _), (high, _), reach = *window, CLEAR * rounding / 2
    return [point for point in (-reach, reach) if low < min(0, 2 * point) and max(0, 2 * point) < high]


class Filling:
    """``X`` and ``values`` are the M-orthonormal eigenpairs known so far; the new ones are approximate."""

    def __init__(self, shifts: Shifts, inertia: Inertia, known: Side | None) -> None:
        self._shifts, self._inertia, self._pencil = shifts, inertia, shifts.problem.pencil
        self.X: Array = np.empty((self._pencil.n, 0), self._pencil.dtype(0.0)) if known is None else known.X
        self.values = np.empty(0) if known is None else known.T

    def fill(self, low: Edge, high: Edge, most: float = np.inf, depth: int = 0, rest: int = 0) -> None:
        """Search at the middle of the interval, and halve it if that leaves too much to tell apart.

        After a search that failed, ``rest`` halvings that part no eigenvalues go by before the next.
        """
        wanted, radius = int(min(lacking((low, high), self.values), most)), (high[0] - low[0]) / 2
        if wanted <= 0:
            return
        middle, known = low[0] + _OFF_CENTRE * radius, len(self.values)
        near, far = max(low[0], -high[0], self._pencil.sizes.typical), max(-low[0], high[0])
        divisible = depth < _DEEPEST and radius > SINGLE * abs(middle) + _NARROWEST * self._inertia.rounding
        distance, centre = CLEAR * self._inertia.rounding, low[0] + radius
        if radius <= distance and (outside := self._clear_of((low, high), distance)) is not None:
            middle, divisible = outside, False
        elif middle - centre < distance < radius and (abs(centre) < distance or not divisible):
            middle = centre + distance  # a window that was drawn around copies has them at its centre
        if far > _ORDERS * near:
            middle = radius = np.copysign(np.sqrt(near * far), middle)
        elif (wanted <= AT_ONCE and not rest) or not divisible:
            made: list[Shifted] = []
            factor = self._shifts.at(middle, min(self._inertia.rounding, _NUDGES[0] * radius), among=made)
            for narrow in (True, False)[not divisible :]:
                X, values, settled = _nearest(
                    self._pencil, factor, self.X, wanted + known - len(self.values), narrow
                )
                keep = (settled & (low[0] < values) & (values < high[0])) | (not divisible)
                self.X, self.values = (
                    _beside(self.X, X if keep.all() else X.compress(keep, 1)),
                    np.append(self.values, values[keep]),
                )
                if not divisible or len(self.values) - known >= wanted:
                    self._shifts.keep(made[0])  # it will refine them too
                    return
            rest = _HALVINGS
        if points := beside_zero((low, high), self._inertia.rounding):
            middle = radius = points[0]
        edge = self._inertia.beside(middle, _NUDGES[1] * abs(radius))
        rest = max(rest - 1, 0) if edge[1] in (low[1], high[1]) else 0
        parted = edge[0] < high[0]
        for window in ((low, edge), (edge, high)) if parted else [(low, high)]:
            self.fill(*window, most - (len(self.values) - known), depth + 1 if parted else _DEEPEST, rest)

    def _clear_of(self, window: Window, distance: float) -> float | None:
        """A shift at that distance from a window. None if other eigenvalues are near on both sides."""
        low, high = window
        for (point, count), outward in ((high, 1), (low, -1)):
            if self._inertia.below(point + outward * _CLEARING * distance) == count:
                return point + outward * distance
        return None


def _beside(X: Array, Y: Array) -> Array:
    return np.hstack([X, Y]) if X.size else blocks.as_block(Y)


def _nearest(
    pencil: Pencil, factor: Shifted, known: Array, count: int, narrow: bool
) -> tuple[Array, Array, Array]:
    """Restarted block Lanczos for the eigenpairs nearest the shift, apart from the known ones.

    Returns vectors, values, and which of them have converged. A ``narrow`` block is cheaper, but finds no
    more copies of an eigenvalue than a strip has columns.
    """
    width = min(count + 2 + count // 4, pencil.n - known.shape[1])
    width = min(width, blocks.strip_width(pencil.dtype(0.0))) if narrow else width
    Y = blocks.as_block(random_block(pencil.n, width, seed=known.shape[1] + 1), pencil.dtype(0.0))
    if not narrow and pencil.M is not None:
        # If M has the condition κ, its thin modes are κ^(−1/2) of a random vector, but most of a solution.
        Y = factor.solve(Y)
    for _ in range(1 if narrow else _RESTARTS):
        Y, inverses, settled = block_lanczos(pencil, factor, known, Y, count)
        if settled[:count].all():
            break
    found = min(count, len(settled))
    return Y[:, :found], factor.shift.real + 1 / inverses[:found], settled[:found]
