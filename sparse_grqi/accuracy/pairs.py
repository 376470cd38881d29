"""Eigenpairs that continue the start's columns, and those of a definite pencil."""

from dataclasses import dataclass

import numpy as np

from .. import blocks
from ..arrays import EPS, TINY, Array
from .quotient import Side
from .small import aligned, clusters, distances, overlap_order, phases


@dataclass
class Pairs:
    """Eigenvalues and bounds in the working scale; vectors in the user's coordinates, with WᴴM̂V = I."""

    values: Array
    right: Array
    left: Array | None
    backward_errors: Array
    bounds: Array
    conditions: Array


def definite_pairs(side: Side, bounds: Array, overlaps: Array, align: bool = True) -> Pairs:
    """``overlaps`` holds the inner products of the start's columns with the side's."""
    p, X = len(side.T), side.X
    overlaps = overlaps / np.maximum(np.linalg.norm(overlaps, axis=1, keepdims=True), TINY)
    C, sizes = np.eye(p, dtype=overlaps.dtype), np.abs(side.T)
    blur = 2 * EPS * (np.maximum.outer(sizes, sizes) + 1e-6 * sizes.max())
    for cluster in clusters(distances(side.T) <= blur):
        if align and len(cluster) > 1 and np.ptp(side.T[cluster]) <= 4 * blur[cluster, cluster].max():
            C[np.ix_(cluster, cluster)] = aligned(overlaps[:, cluster])
    mixed = np.count_nonzero(C) > p
    order = overlap_order(overlaps @ C)
    C = C[:, order]
    C[:, : len(overlaps)] *= phases((overlaps @ C).diagonal())
    values, lengths, backward = side.T[order], side.lengths[order], side.backward_errors[order]
    if not np.array_equal(C, np.eye(p)):
        X = blocks.product(X, C)
    if mixed:
        lengths = blocks.column_norms(X)
        backward = side.pencil.backward_errors(
            blocks.column_norms(side.pencil.residual(X, values)[0]), lengths, values
        )
        if backward.max() > max(
            16 * EPS, 2 * side.backward_errors.max()
        ):  # long vectors were mixed into short
            return definite_pairs(side, bounds, overlaps, align=False)
    return Pairs(values, X, X, backward, bounds[order], lengths**2)
