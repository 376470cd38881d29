"""The eigenpairs of a pencil that is not definite, from its right and left subspaces."""

from collections.abc import Callable

import numpy as np

from .. import blocks
from ..arrays import EPS, Array, Trans
from ..errors import Breakdown
from ..pencil import Pencil
from ..scaling import times
from ..structure import Symmetry
from .bounds import two_sided_estimates
from .coordinates import dual, eigenvectors, fitted, paired
from .pairs import Pairs
from .quotient import Side, two_sided
from .small import distances, overlap_order, phases, symmetrised

#: Column j of a block through (A − σⱼM)⁻¹ or its adjoint, with σⱼ just beside the j-th value.
Inversion = Callable[[Array, Array, Trans], Array]


def general_pairs(
    right: Side,
    left: Side | None,
    symmetry: Symmetry | None,
    start: Array,
    left_error: float,
    invert: Inversion | None,
) -> Pairs:
    """``symmetry`` is given if the subspace is full; ``left`` may be off by the angle ``left_error``.

    ``invert`` is given if eigenvectors may be corrected one by one.
    """
    pencil, T, G = right.pencil, right.T, None
    if left is not None:
        try:
            T, G = two_sided(right, left.X)
        except Breakdown:
            left = None
    columns = pencil.scaling.columns
    start = times(columns, start)
    start = start / blocks.column_norms(start)
    values, C = eigenvectors(T, lambda: blocks.gram(start, times(columns, right.X)))
    if left is not None and G is not None:
        values = _polished(right, left, values, C, dual(G @ C), symmetry)
        C = fitted(right, values, C)
        K = paired(left, values, fitted(left, values.conj(), dual(G @ C)), G @ C)
    elif pencil.real:
        values = symmetrised(values, np.full(len(values), 64 * EPS * np.abs(values).max()), True, 0)

    overlaps = blocks.gram(start, times(columns, V := blocks.product(right.X, C)))
    lengths = blocks.column_norms(times(columns, V))
    order = overlap_order(overlaps / lengths)
    turn = np.append(phases(overlaps[:, order].diagonal()), np.ones(len(order) - len(overlaps)))
    values, V = values[order], blocks.product(V.take(order, 1), (turn / lengths[order]).astype(complex))
    V, R, MV, backward = _corrected(pencil, values, V, invert, "N")
    if left is None:
        unknown = np.full(len(values), np.inf)
        return Pairs(values, times(columns, V), None, backward, unknown, unknown.copy())

    W, _, _, other = _corrected(left.pencil, values.conj(), blocks.product(left.X, K[:, order]), invert, "H")
    pairing = blocks.column_dots(MV, W)
    W, backward = (
        blocks.product(W, 1 / np.where(np.abs(pairing) > 1e-100, pairing, 1e-100)),
        np.maximum(backward, other),
    )
    noise = (4 * EPS if pencil.explicit else 1) * pencil.noise(V, MV) * blocks.column_norms(MV)
    spill = blocks.column_norms(W) * (left_error * blocks.column_norms(R) + noise)
    reach = blocks.column_dots(np.abs(W), np.abs(R) + EPS * np.abs(MV * values))
    spill += 0.01 * reach
    try:
        E = np.linalg.solve(blocks.gram(left.X, MV), blocks.gram(left.X, R))
    except np.linalg.LinAlgError:
        E = np.full((len(values),) * 2, np.inf)
    bounds = two_sided_estimates(values, E, spill, reach)
    W = times(pencil.scaling.rows, W)
    return Pairs(values, times(columns, V), W, backward, bounds, blocks.column_norms(W))


def _corrected(
    pencil: Pencil, values: Array, V: Array, invert: Inversion | None, trans: Trans
) -> tuple[Array, Array, Array, Array]:
    """Vectors, residuals, MV and backward errors, after a correction of each vector that needs one.

    A vector from a balanced basis is poor in the user's norm if it is small where the basis is large.
    """
    R, MV = pencil.residual(V, values)
    errors = pencil.backward_errors(*pencil.user_norms(V, R), values)
    poor = np.flatnonzero(errors > 16 * EPS)
    if invert is None or not len(poor):
        return V, R, MV, errors
    trial = V[:, poor] - invert(values[poor], R.take(poor, 1), trans)
    trial *= pencil.user_norms(V[:, poor], trial)[1] / pencil.user_norms(trial, trial)[1]
    better = _corrected(pencil, values[poor], blocks.as_block(trial), None, trans)[3] < errors[poor]
    V[:, poor[better]] = trial[:, better]
    return _corrected(pencil, values, V, None, trans)


def _polished(right: Side, left: Side, values: Array, C: Array, K: Array, symmetry: Symmetry | None) -> Array:
    """Two-sided Rayleigh quotients from exact residuals, for the vectors with coordinates C and K."""
    pencil, p = right.pencil, len(values)
    R, MV = pencil.residual(blocks.product(right.X, C), values)
    W = blocks.product(left.X, K)
    with np.errstate(all="ignore"):
        change = blocks.column_dots(W, R) / blocks.column_dots(W, MV)
    # In a defective cluster the quotient can leap; there the subspace's own eigenvalues stay.
    gaps = np.where(np.eye(p, dtype=bool), np.inf, distances(values)).min(axis=1)
    size = np.abs(values).max()
    change = np.where(np.abs(change) <= np.maximum(0.01 * gaps, 1e3 * EPS * size), change, 0)
    values = values + change
    if pencil.real or symmetry:
        # A real or a full subspace is known to hold the partners; any other has to show them.
        known = np.full(p, np.inf)
        if symmetry:
            doubled = symmetry.name == "skew-hamiltonian" and right.X.dtype.kind != "c"
            values = symmetrised(values, known, right.X.dtype.kind != "c", symmetry.sign, doubled)
        if pencil.real:
            slack = known if right.X.dtype.kind != "c" else 8 * EPS * np.abs(values)
            values = symmetrised(values, slack, True, symmetry.sign if symmetry else 0)
    return values
