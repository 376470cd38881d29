"""Eigenvectors as coordinates in a side's basis."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ..linalg import EPS, FLOOR, SETTLED, Array, blocks
from ..linalg.small import aligned, clusters, distances, phases
from .side import Side

_ROUNDING = 32 * EPS  # what LAPACK leaves of ‖T‖ between the copies of a semisimple eigenvalue
_NEAR_ZERO = 1e-3  # copies of a value far below ‖T‖ must agree to its own FLOOR, or to this part of that
_POOR = 4  # an eigenvector is worth fitting if its residual is this many times that of its basis


def eigenvectors(T: Array, overlaps: Callable[[], Array]) -> tuple[Array, Array]:
    """Eigenvalues and vectors of the quotient; a multiple eigenvalue gets the basis nearest the start's."""
    values, C = (part.astype(complex) for part in np.linalg.eig(T))
    rounding = _ROUNDING * blocks.spectral_norm(T)
    slack = np.minimum(rounding, FLOOR * np.abs(values) + _NEAR_ZERO * rounding)
    for cluster in clusters(distances(values) <= slack):
        if len(cluster) > 1:
            centre = values[cluster].mean()
            _, sizes, VH = la.svd(T - centre * np.eye(len(T)))
            if sizes[-len(cluster)] <= 4 * rounding:
                basis = blocks.adjoint(VH[-len(cluster) :])
                values[cluster], C[:, cluster] = centre, basis @ aligned(overlaps() @ basis)
    return values, C if C.imag.any() else C.real


def fitted(side: Side, values: Array, C: Array) -> Array:
    """Coordinates with the least residual, for each value that has one vector and a poor one.

    The two-sided quotient has the better eigenvalues, but its eigenvectors carry rounding errors
    magnified by the norm of the spectral projector.
    """
    values = values if values.imag.any() else values.real
    C = C / np.linalg.norm(C, axis=0).astype(values.dtype)
    errors = _errors(side, values, C)
    if not len(poor := np.flatnonzero(errors > _POOR * max(side.pencil.precision, side.errors.max()))):
        return C
    # A step of inverse iteration with (T − λ)ᴴ(T − λ) gives the least singular vector.
    shifted = side.T - (values[poor] * (1 + EPS))[:, None, None] * np.eye(len(C))
    try:
        trial = np.linalg.solve(shifted, np.linalg.solve(shifted.conj().mT, C.T[poor, :, None]))[..., 0].T
    except np.linalg.LinAlgError:
        return C
    overlaps = np.einsum("ij,ij->j", C[:, poor].conj(), trial := trial / np.linalg.norm(trial, axis=0))
    better = (_errors(side, values[poor], trial) < errors[poor]) & (np.abs(overlaps) > 1 - SETTLED)
    C = C.astype(np.result_type(C, trial))
    C[:, poor[better]] = (trial * phases(overlaps))[:, better]
    return C


def _errors(side: Side, values: Array, C: Array) -> Array:
    R = blocks.product(side.MX, side.T @ C - C * values, blocks.product(side.R, C))
    return side.pencil.local_errors(blocks.product(side.X, C), R, values)
