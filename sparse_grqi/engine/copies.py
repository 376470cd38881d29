"""Which eigenvalues of a result are copies of one another, and which have copies outside it.

Each λ has a radius, and values whose discs overlap form a cluster:

    radius = error bound + min(what rounding the entries can do to λ, τ·max(|λ|, s)),

where s is the distance from λ's neighbourhood to the rest of the spectrum. Take a gap g·max(|λ|, s). To call
the two values copies makes a relative error of about g in a derivative. To call them distinct is right for
the matrices as given, but divides roundings by the gap, an error of about ε/g. The two meet at g = τ = √ε.
So the low modes of a stiff model stay distinct although rounding could move them past each other, and rigid
motions, whose gaps are as large as the values but nothing beside s, are copies.

A cluster is *cut* if an eigenvalue outside the result would belong to it.
"""

from enum import IntEnum

import numpy as np

from ..linalg import FIRST_ORDER, Array
from ..linalg.small import clusters, distances
from ..result import Result
from .complement import Complement
from .terms import Terms

_SPACINGS = 16  # τ is at least so many spacings of the entries' precision, in which no closer gap is stated


class Cluster(IntEnum):
    """What is known of the copies of one column's eigenvalue. The worst of a cluster's columns holds."""

    WHOLE = 0
    UNASKED = 1
    #: The solves that look for copies failed.
    UNSURE = 2
    CUT = 3


def overlapping(values: Array, radii: Array) -> list[Array]:
    """The groups of more than one value whose discs are connected."""
    return [group for group in clusters(distances(values) <= radii + radii[:, None]) if len(group) > 1]


class Copies:
    """``groups`` are the columns of each repeated eigenvalue, and ``together`` marks their pairs."""

    def __init__(self, result: Result, terms: Terms, complement: Complement) -> None:
        w, bounds, tau = result.eigenvalues, result.error_bounds, max(FIRST_ORDER, _SPACINGS * terms.unit)
        clearances = result._clearances
        clearances = clearances if clearances is not None and len(clearances) == len(w) else np.zeros(len(w))

        def splits(s: Array) -> Array:
            """The part of what rounding can do that is taken to split copies."""
            return np.minimum(terms.moves, tau * np.maximum(abs(w), s))

        # The result's own values give an upper bound on s.
        gaps = distances(w)
        s = np.where(_together(overlapping(w, bounds + terms.moves), len(w)), np.inf, gaps).min(axis=1)
        # With no such bound, only a zero is taken to lie far enough from the rest to reach copies outside.
        self._radii = bounds + splits(np.where(np.isfinite(s) | (abs(w) <= terms.noise), s, 0))
        # A cluster that is wide beside |λ| needs an s that no eigenvalue outside the result undercuts.
        needed = (gaps * _together(overlapping(w, bounds + splits(s)), len(w))).max(axis=1) / (2 * tau)
        if (doubtful := needed > np.maximum(abs(w), clearances)).any():
            s = np.where(complement.has_neighbours(needed * doubtful), 0, s)
        self.groups = overlapping(w, bounds + splits(s))
        self.together = _together(self.groups, len(w))
        #: The groups that are joined by nothing but loose error bounds.
        self.unresolved = [
            g for g in self.groups if distances(w[g]).max() > 2 * tau * len(g) * max(*abs(w[g]), *s[g])
        ]
        self._complement = complement
        self._known = np.where(clearances > 2 * self._radii, Cluster.WHOLE, Cluster.UNASKED)

    def of(self, columns: Array) -> Array:
        """The `Cluster` of each column in this mask, and WHOLE for the others. To find out costs solves."""
        if (asked := self.together[columns].any(axis=0) & (self._known == Cluster.UNASKED)).any():
            cut, unsure = self._complement.has_copies(asked, self._radii)
            self._known[asked] = np.select([cut, unsure], [Cluster.CUT, Cluster.UNSURE], Cluster.WHOLE)[asked]
        return np.where(columns, (self.together * self._known).max(axis=1), Cluster.WHOLE)


def _together(groups: list[Array], p: int) -> Array:
    together = np.eye(p, dtype=bool)
    for group in groups:
        together[np.ix_(group, group)] = True
    return together
