"""Eigenvalues that must be found together, because rounding could merge them.

Errors of size η in A move an eigenvalue of condition κ by κη, to first order. Two that could meet so, as
those of a Jordan block do, have ill-conditioned eigenvectors, and only their joint subspace is accurate.
"""

import numpy as np

from ..linalg import Array
from ..linalg.small import clusters, distances
from ..problem.pencil import Pencil

_ROUNDINGS = 32  # of A's entries, which cover those of its assembly and of a factorisation


def radii_of(pencil: Pencil, values: Array, conditions: Array | float = 1.0) -> Array:
    """κη, but no more than a Jordan block of order 3 moves, as first order overstates that without limit."""
    eta = _ROUNDINGS * pencil.precision
    return (pencil.sizes.typical + np.abs(values)) * np.fmin(eta * conditions, eta ** (1 / 3))


def inseparable(pencil: Pencil, values: Array, conditions: Array) -> list[Array]:
    """The groups of indices whose values rounding could merge."""
    radii = radii_of(pencil, values, conditions)
    return clusters(distances(values) <= np.minimum.outer(radii, radii))


def with_partners(pencil: Pencil, values: Array, conditions: Array, chosen: Array) -> Array:
    """The chosen indices, and then those of the values that rounding could merge with them."""
    groups = inseparable(pencil, values, conditions)
    taken = set(chosen.tolist())
    whole = {j for group in groups if taken.intersection(group.tolist()) for j in group.tolist()}
    return np.array([*chosen, *sorted(whole - taken)], int)
