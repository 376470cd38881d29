"""Whether the modes of one model continue those of the last, by the overlap of their spectral projectors.

Far from normality the right vectors of different modes are nearly parallel, so no angle tells them apart.
The projector on a mode is P = xuᴴ, where u = Mᴴy for the left vector y, and uᴴx = 1. The overlap

    tr(P₀P₁) = (u₀ᴴx₁)(u₁ᴴx₀)

of an old and a new mode is 1 if they are the same and 0 if they are different modes of one model. It is the
same in any coordinates, it is the squared cosine for a normal matrix, and its sum over all new modes is 1.
Across a point where two eigenvalues coalesce, both continuations have Re tr(P₀P₁) = ½. For subspaces, the
eigenvalues of P₀P₁ take its place, and stay well conditioned where eigenvectors do not. The test is our own.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import Array, blocks
from ..linalg.small import overlap_order

_SAME = 0.25  # the least overlap of a continuation: midway between another mode's 0 and a coalescence's ½


class Projector(NamedTuple):
    """X(UᴴX)⁻¹Uᴴ."""

    X: Array
    U: Array

    def coordinates(self, Z: Array) -> Array:
        """Those of the projected Z, in X."""
        return np.linalg.solve(blocks.gram(self.U, self.X), blocks.gram(self.U, Z))

    def expansion(self, V: Array, Z: Array) -> Array:
        """The coordinates of the projected Z in the eigenvectors V, whose lengths may differ widely."""
        lengths = np.linalg.norm(C := self.coordinates(V), axis=0)
        return np.linalg.lstsq(C / lengths, self.coordinates(Z))[0] / lengths[:, None]


def strangers(old: Projector, new: Projector, V: Array) -> Array:
    """The columns of V, the new eigenvectors, that stand for directions which the old subspace lacks."""
    overlaps, C = np.linalg.eig(new.coordinates(old.X) @ old.coordinates(new.X))
    strange = ~(np.abs(overlaps - 1) <= 1 - _SAME)
    if not strange.any():
        return np.empty(0, int)
    E = new.coordinates(V)
    E = E / np.linalg.norm(E, axis=0)
    shares = np.linalg.lstsq(E, C[:, strange])[0] * np.linalg.lstsq(C, E)[0][strange].T
    return np.sort(overlap_order(shares.T)[: strange.sum()])


def continuations(
    old: Projector, before: Array, new: Projector, V: Array, simple: Array
) -> tuple[Array, Array]:
    """The order of V's columns in which they continue ``before``, and which of them then do.

    Only the ``simple`` columns, whose vectors are defined in both models, are moved or doubted.
    """
    order, some = np.arange(len(simple)), np.flatnonzero(simple)
    overlaps = (old.expansion(before, V) * new.expansion(V, before).T).real
    if (overlaps[some, some] < _SAME).any():
        order[some] = some[overlap_order(np.sqrt(np.clip(overlaps[np.ix_(some, some)], 0, 1)))]
    return order, ~simple | (overlaps[np.arange(len(order)), order] >= _SAME)
