"""From converged subspaces to eigenpairs that continue the start's columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .. import blocks
from ..arrays import EPS, TINY, Array, Trans, random_block
from ..errors import Breakdown
from ..pencil import Pencil
from ..scaling import over, times
from ..structure import Symmetry
from .bounds import two_sided_estimates
from .quotient import Side, two_sided
from .small import clusters, distances, overlap_order, phases, symmetrised


#: Column j of a block through (A − σⱼM)⁻¹ or its adjoint, with σⱼ just beside the j-th value.
Inversion = Callable[[Array, Array, Trans], Array]


@dataclass
class Pairs:
    """Eigenvalues and bounds in the working scale; vectors in the user's coordinates, with WᴴM̂V = I."""

    values: Array
    right: Array
    left: Array | None
    backward_errors: Array
    bounds: Array
    conditions: Array


def _aligned(overlaps: Array) -> Array:
    """The unitary that turns a degenerate cluster's basis towards the start columns that lie most in it."""
    size = overlaps.shape[1]
    nearest = la.qr(blocks.adjoint(overlaps), mode="r", pivoting=True)[1][:size]
    U, _, VH = la.svd(blocks.adjoint(overlaps[nearest]))
    return U @ la.block_diag(VH, np.eye(size - len(VH)))


def definite_pairs(side: Side, bounds: Array, overlaps: Array) -> Pairs:
    """``overlaps`` holds the inner products of the start's columns with the side's."""
    p, X = len(side.T), side.X
    overlaps = overlaps / np.maximum(np.linalg.norm(overlaps, axis=1, keepdims=True), TINY)
    C, sizes = np.eye(p, dtype=overlaps.dtype), np.abs(side.T)
    blur = 2 * EPS * (np.maximum.outer(sizes, sizes) + 1e-6 * sizes.max())
    for cluster in clusters(distances(side.T) <= blur):
        if len(cluster) > 1 and np.ptp(side.T[cluster]) <= 4 * blur[cluster, cluster].max():
            C[np.ix_(cluster, cluster)] = _aligned(overlaps[:, cluster])
    mixed = np.count_nonzero(C) > p
    order = overlap_order(overlaps @ C)
    C = C[:, order]
    C[:, : len(overlaps)] *= phases((overlaps @ C).diagonal())
    values, lengths, backward = side.T[order], side.lengths[order], side.backward_errors[order]
    if not np.array_equal(C, np.eye(p)):
        X = blocks.product(X, C)
    if mixed:
        lengths = blocks.column_norms(X)
        backward = side.pencil.backward_errors(blocks.column_norms(side.pencil.residual(X, values)[0]), lengths, values)
    return Pairs(values, X, X, backward, bounds[order], lengths**2)


def general_pairs(
    right: Side, left: Side | None, symmetry: Symmetry | None, start: Array, left_error: float, invert: Inversion | None
) -> Pairs:
    """``symmetry`` is given if the subspace is full; ``left_error`` is the angle by which ``left`` may be off.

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
    values, C = _eigenvectors(T, lambda: blocks.gram(start, times(columns, right.X)))
    if left is not None and G is not None:
        values = _polished(right, left, values, C, _dual(G @ C), symmetry)
        C = _fitted(right, values, C)
        K = _paired(left, values, _fitted(left, values.conj(), _dual(G @ C)), G @ C)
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
    W, backward = blocks.product(W, 1 / np.where(np.abs(pairing) > 1e-100, pairing, 1e-100)), np.maximum(backward, other)
    noise = 0 if pencil.explicit else pencil.noise(V, MV) * blocks.column_norms(MV)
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

    A vector made from a balanced basis can be poor in the user's norm, if it is small where the basis is large.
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


def _eigenvectors(T: Array, overlaps: Callable[[], Array]) -> tuple[Array, Array]:
    """Eigenvalues and vectors of the quotient; a multiple eigenvalue gets the basis nearest the start's."""
    values, C = (part.astype(complex) for part in np.linalg.eig(T))
    blur = 32 * EPS * blocks.spectral_norm(T)
    for cluster in clusters(distances(values) <= np.minimum(blur, 1e-10 * np.abs(values) + 1e-3 * blur)):
        if len(cluster) > 1:
            centre = values[cluster].mean()
            _, sizes, VH = la.svd(T - centre * np.eye(len(T)))
            if sizes[-len(cluster)] <= 4 * blur:
                basis = blocks.adjoint(VH[-len(cluster) :])
                values[cluster], C[:, cluster] = centre, basis @ _aligned(overlaps() @ basis)
    return values, C


def _dual(matrix: Array) -> Array:
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        inverse = np.full_like(matrix, np.inf)
    if not np.abs(inverse).max() < 1e100:  # the eigenvectors of an exact Jordan block
        inverse = np.linalg.inv(matrix + EPS * np.abs(matrix).max() * random_block(len(matrix), len(matrix)))
    return blocks.adjoint(inverse)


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


def _backward_errors(side: Side, values: Array, C: Array) -> Array:
    R = blocks.product(side.MX, side.T @ C - C * values, blocks.product(side.R, C))
    return side.pencil.backward_errors(*side.pencil.user_norms(blocks.product(side.X, C), R), values)


def _paired(left: Side, values: Array, K: Array, GC: Array) -> Array:
    """Left coordinates made dual to the right ones again among close eigenvalues, where that costs nothing."""
    pairing = blocks.adjoint(K) @ GC
    close = distances(values) <= 1e-3 * np.abs(values).max()
    if not (close.sum() > len(close) and pairing.diagonal().all()):
        return K
    trial = K @ _dual(np.where(close, pairing, 0))
    before, after = (_backward_errors(left, values.conj(), coordinates) for coordinates in (K, trial))
    return np.where(after <= np.maximum(2 * before, 16 * EPS), trial, K)


def _fitted(side: Side, values: Array, C: Array) -> Array:
    """Coordinates with the least residual for each value, where those given leave much more than that.

    The two-sided quotient has the better eigenvalues, but its eigenvectors carry rounding errors
    magnified by the norm of the spectral projector.
    """
    pencil, p = side.pencil, len(values)
    before = _backward_errors(side, values, C)
    poor = np.flatnonzero(before > 4 * max(EPS, side.backward_errors.max()))
    if not len(poor):
        return C
    triangle = np.linalg.qr(over(pencil.scaling.rows, np.hstack([side.MX, side.R])), mode="r")
    lengths = np.linalg.inv(np.linalg.qr(times(pencil.scaling.columns, side.X), mode="r"))
    trial = C.copy()
    for j in poor:
        _, sizes, VH = la.svd(triangle @ np.vstack([side.T - values[j] * np.eye(p), np.eye(p)]) @ lengths)
        level = max(sizes[-1], EPS * (pencil.norms[0] + abs(values[j]) * pencil.norms[1]), TINY)
        weights = 1 / (1 + (sizes / level) ** 2)
        trial[:, j] = lengths @ (blocks.adjoint(VH) @ (weights * (VH @ np.linalg.solve(lengths, C[:, j]))))
    trial[:, poor] /= np.maximum(np.linalg.norm(trial[:, poor], axis=0), TINY)
    return np.where((_backward_errors(side, values, trial) < before) & trial.any(axis=0), trial, C)
