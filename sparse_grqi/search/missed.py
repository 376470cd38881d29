"""The search outside a converged subspace for eigenvalues that rank above its last.

One Krylov sequence holds a single vector of each eigenspace, which is how copies get lost. And it
converges first at the corners of the spectrum's hull, which need not be what is wanted.

So a second sequence runs outside the subspace, from a random s. Its latest vector is v = c(F)s for a known
polynomial c, and an eigenvalue z with the unit left vector y has |yᴴs| = |yᴴv| / |c(z)| ≤ 1/|c(z)|. A region
is cleared only by one of two pieces of evidence:

1. |c| ≥ 10⁴√n on its whole edge. A random s has |yᴴs| that small about once in 10⁴ draws.
2. The same test, on a Hermitian operator whose eigenvalues bound those of A, shows that the field of values
   of A stays out of it (Bendixson's theorem). This serves where a line of eigenvalues lies along the edge.

An eigenvalue that ties with the last one is a root of c just outside the edge, and only delays the first.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..accuracy.partners import radii_of
from ..linalg import BESIDE, DEPENDENT, EPS, FIRST_ORDER, Array, blocks
from ..linalg.krylov import KrylovSchur, clearing_growth, is_clear
from .seeds import NEAR_ZERO, TIE_BREAK, Seeds, Transform
from .wanted import Wanted

_ROOMS = 30, 20  # vectors for complex and for real eigenvalues: restarts in less lose the far side of a hull
_AT_ONCE = 12  # steps of plain Lanczos between two tests
_SAMPLES = 128  # points on the edge of the wanted region, several for each root of the polynomial
_GLANCE = 300  # products for a look that starts beside what it seeks
_OUTSIDE = 1e-3  # a pole on the real axis lies this far beyond the last value, relatively


class Finding(NamedTuple):
    """Schur vectors that extend a subspace, and whether nothing else ranks above its last eigenvalue."""

    vectors: Array | None = None
    cleared: bool = False


class Lookout:
    """Each look may take ``budget`` products."""

    def __init__(self, seeds: Seeds, budget: int) -> None:
        self._seeds, self._pencil, self._budget = seeds, seeds.pencil, budget
        self._aim = seeds.pencil.aim()

    def overlooked(self, X: Array, levels: list[float]) -> Finding:
        """``levels`` are the merits to beat, one for each part of the ranking."""
        if (transform := self._seeds.transform) is None:
            return Finding()
        X = blocks.orthonormal(X)
        if transform.dtype is np.float64 and X.dtype.kind == "c":
            X = la.orth(blocks.real_view(X), DEPENDENT)
        for part, level in zip(self._seeds.wanted.parts(), levels, strict=True):
            if (finding := self._look(part, transform, X, level, self._budget)).vectors is not None:
                return finding
            if not finding.cleared:
                return self._beside_the_hull(part, transform, X, level)
        return Finding(cleared=True)

    def _look(
        self,
        wanted: Wanted,
        transform: Transform,
        X: Array,
        level: float,
        budget: int,
        v0: Array | None = None,
    ) -> Finding:
        if X.shape[1] == self._pencil.n or level >= wanted.best_merit:
            return Finding(cleared=True)
        if transform.hermitian and v0 is None and self._lanczos_clears(wanted, transform, X, level, budget):
            return Finding(cleared=True)
        space = self._seeds.space(transform, v0, X, _ROOMS[self._seeds.is_real])
        for values in space.cycles(1):
            residuals = space.residuals
            merits, sizes = self._seeds.merits(wanted, transform, values), np.abs(values)
            images = wanted.from_operator(values, transform.pole)
            excess = merits - TIE_BREAK * np.abs(images) - level
            floor = NEAR_ZERO * min(sizes.max(), self._pencil.sizes.typical) * (transform.pole is None)
            ranked = residuals <= FIRST_ORDER * np.maximum(sizes, floor)
            if len(better := np.flatnonzero(ranked & (excess > 0))):
                better = better[np.argsort(-excess[better])[: wanted.k]]
                if self._seeds.is_real or transform.hermitian:
                    return Finding(space.basis(better))
                better = self._seeds.with_partners(transform, space, better)
                if space.error(better, transform.pole is not None) <= self._aim or space.products >= budget:
                    return Finding(space.basis(better))
            elif (excess <= 0).all() and self._is_clear(space, wanted, transform, images, level):
                return Finding(self._ties(wanted, transform, space, ranked, level), True)
            self._seeds.show("checking")
            # No polynomial grows on a line that is filled with its roots.
            fills_edge = len(values) > 2 and (np.abs(excess) < FIRST_ORDER * np.abs(images).max()).all()
            if space.products >= budget or (fills_edge and not transform.hermitian):
                break
            best, doubts = np.argsort(-merits)[: max((excess > 0).sum(), 1)], abs(wanted.weight) * residuals
            space.make_room(np.union1d(best, np.argmax(merits - doubts)), merits + doubts)
        return Finding()

    def _ties(
        self, wanted: Wanted, transform: Transform, space: KrylovSchur, ranked: Array, level: float
    ) -> Array | None:
        """Those that rounding could bring to the level. Left out, they would cost the last one digits."""
        if self._seeds.is_real or transform.hermitian or wanted.part or not ranked.any():
            return None
        values = transform.eigenvalues(space.values)
        radii = 2 * radii_of(self._pencil, values, space.conditions)
        ties = [j for j in np.flatnonzero(ranked) if wanted.merit_within(values[j], radii[j]) >= level]
        return space.basis(self._seeds.with_partners(transform, space, np.array(ties))) if ties else None

    def _lanczos_clears(
        self, wanted: Wanted, transform: Transform, X: Array, level: float, budget: int
    ) -> bool:
        """The quick way for an end of a real spectrum, which needs no basis. It finds nothing itself."""
        ends = {"SR": (-level, None), "LR": (None, level), "LM": (-level, level)}.get(wanted.which)
        if ends is None or transform.pole is not None or self._pencil.sizes.graded or len(X) < X.shape[1] + 3:
            return False
        self._seeds.show("checking")
        steps = islice(self._seeds.space(transform, None, X, _AT_ONCE).recurrence(), min(budget, len(X) // 2))
        return is_clear(steps, *ends, len(X))

    def _is_clear(
        self, space: KrylovSchur, wanted: Wanted, transform: Transform, images: Array, level: float
    ) -> bool:
        """Whether the search has amplified every point on the edge of the wanted region enough to see it.

        Inside the region the amplification is larger still, except beside a Ritz value that was dropped.
        """
        real, needed, size = self._seeds.is_real, clearing_growth(self._pencil.n), np.abs(images).max()
        graded = EPS * size >= FIRST_ORDER * self._pencil.sizes.typical
        if graded and transform.pole is None and wanted.which != "LM":
            return False  # rounding at the size of a penalty runs the low eigenvalues together
        for samples in (0, _SAMPLES):  # first only beside the Ritz values, which is cheap
            edge = wanted.edge(level, images, samples, real)
            if space.growth(wanted.to_operator(edge, transform.pole)).min() < needed:
                return False
        dropped = space.dropped[self._seeds.merits(wanted, transform, space.dropped) > level]
        return not (space.growth(dropped * (1 + BESIDE)) < needed).any()

    def _beside_the_hull(self, wanted: Wanted, transform: Transform, X: Array, level: float) -> Finding:
        """Two more looks with no shift, at the flat sides of the hull that products reach last.

        The eigenvectors of the Hermitian bound are those of A if that is normal. And real eigenvalues,
        which decide steady instabilities, show by inverting on the axis.
        """
        if wanted.shift is not None or self._seeds.is_real:
            return Finding()
        if (hermitian := self._hermitian_bound(wanted, transform, level)) is not None:
            ranking, part, limit = hermitian
            if (bound := self._look(ranking, part, X, limit, self._budget)).cleared:
                return bound
            if bound.vectors is not None:
                found = self._look(wanted, transform, X, level, _GLANCE, bound.vectors[:, 0]).vectors
                if found is not None:
                    return Finding(found)
        if wanted.which[1] != "R" or not self._seeds.plan.affords_factors():
            return Finding()
        inverted = self._seeds.inverted((level + _OUTSIDE * abs(level)) * (1 if wanted.which == "LR" else -1))
        return Finding(self._look(wanted, inverted, X, level, _GLANCE).vectors)

    def _hermitian_bound(
        self, wanted: Wanted, transform: Transform, level: float
    ) -> tuple[Wanted, Transform, float] | None:
        """An end of a Hermitian H, and a level that its eigenvalues pass if any of A passes the given one.

        For Ax = λx and ‖x‖ = 1, xᴴHx is Re λ, Im λ or |λ|² if H is (A + Aᴴ)/2, (A − Aᴴ)/2i or AᴴA.
        """
        pencil, (end, measure) = self._pencil, tuple(wanted.which)
        if pencil.M is not None or not pencil.has_adjoint or wanted.which == "SM":
            return None
        forward, backward = pencil.times_A, pencil.adjoint.times_A
        apply = {
            "R": lambda X: (forward(X) + backward(X)) / 2,
            "I": lambda X: (forward(X) - backward(X)) / 2j,
            "M": lambda X: backward(forward(X)),
        }[measure]
        dtype = np.complex128 if measure == "I" else transform.dtype
        ranking = replace(wanted, which=end + "R")
        return ranking, Transform(apply, None, dtype, True), level**2 if measure == "M" else level
