"""Bounds on the errors of eigenvalues. docs/accuracy.md derives them."""

from typing import NamedTuple

import numpy as np

from ..linalg import EPS, EXACT, LAST_DIGIT, VANISHING, Array, blocks
from ..linalg.small import clusters, distances, leading, least_singular_value, nearest_order, schur
from .side import Side

UNSEEN = 8  # one sample of an operator's noise is rarely this many times below the typical one
_SOLVE_ERROR = 1e-3  # the relative error of a solve whose shift is clear of rounding
_MARGIN = 4  # first-order estimates are multiplied by this, which covers the second order while it is small


class Probe(NamedTuple):
    """D = (A − σM)⁻¹R for some columns of a side, as X·inside plus a rest with this Gram matrix."""

    shift: complex
    inside: Array
    gram: Array
    members: Array


def _radii(centres: Array, gram: Array) -> tuple[Array, list[Array]]:
    """Kahan's theorem by clusters: discs that overlap merge, and share the norm of their residual block."""
    radii = np.sqrt(np.abs(gram.diagonal()))
    groups: list[Array] = []
    while len(merged := clusters(distances(centres) <= radii[:, None] + radii)) != len(groups):
        groups = merged
        for group in groups:
            if len(group) > 1:
                norm = blocks.spectral_norm(gram[np.ix_(group, group)]) ** 0.5
                radii[group] = np.maximum(radii[group], norm)
    return radii, groups


def _rounding(side: Side) -> Array:
    """The error of the quotients, and of the residuals: double-double, or plain from an operator."""
    own = EXACT * (np.abs(side.T) + side.residuals)
    own += VANISHING * side.pencil.sizes.typical  # the squares of smaller residuals underflow
    return own + (LAST_DIGIT * side.pencil.terms if side.pencil.explicit else 2) * side.noise


def residual_gram(side: Side) -> Array:
    """RᴴR, or only its diagonal if no two values are close enough for the rest to matter."""
    norms = side.residual_norms
    apart = distances(side.T) > norms[:, None] + norms
    return np.diag(norms**2) if apart.sum() == len(norms) * (len(norms) - 1) else blocks.gram(side.R, side.R)


def residual_bounds(side: Side, gram: Array, window: tuple[float, float] | None = None) -> Array:
    """Bounds for a definite side from RᴴM⁻¹R. ``window`` is an interval that holds no other eigenvalues."""
    radii, groups = _radii(side.T, gram)
    if window is not None:
        radii = _quadratic(side.T, radii, groups, np.minimum(side.T - window[0], window[1] - side.T))
    return radii + _rounding(side)


def _quadratic(centres: Array, radii: Array, groups: list[Array], room: Array) -> Array:
    """Mathias's bound ‖R‖²/gap for each cluster; ``room`` is the distance to outside eigenvalues."""
    bounds = radii.copy()
    for group in groups:
        others = np.setdiff1d(np.arange(len(centres)), group)
        inside = distances(centres[group], centres[others]) - radii[others]
        gap = inside.min(initial=room[group].min())
        if gap > 2 * radii[group].max():
            bounds[group] = radii[group] ** 2 / gap
    return bounds


def probe_bounds(side: Side, probes: list[Probe], window: tuple[float, float] | None = None) -> Array:
    """Bounds for a definite side from the residual of S = (A − σM)⁻¹M, in which ‖A‖ plays no part.

    S is self-adjoint in M's inner product, semidefinite or not, and Sx − νx = −νd with ν = 1/(θ − σ).
    """
    bounds = np.full(len(side.T), np.inf)
    for shift, inside, gram, columns in probes:
        nu = 1 / (side.T[columns] - shift.real)
        radii, groups = _radii(nu, (gram + blocks.adjoint(inside) @ inside) * nu * nu[:, None])
        if window is not None and len(probes) == 1 and window[0] < shift.real < window[1]:
            edges = 1 / (np.array(window) - shift.real)
            room = np.where(nu > 0, nu - edges[1], edges[0] - nu)
            # S's quotient differs from ν by what lies inside.
            sharper = _quadratic(nu, radii, groups, room) + _SOLVE_ERROR * radii
            for group in groups:
                sharper[group] += blocks.spectral_norm(inside[np.ix_(group, group)] * nu[group])
            radii = np.minimum(radii, sharper)
        radii = 2 * radii  # the solve is not exact
        bounds[columns] = radii / np.abs(nu) / np.maximum(np.abs(nu) - radii, 0)
    return bounds + _rounding(side)


def two_sided_estimates(values: Array, E: Array, spill: Array, reach: Array) -> Array:
    """Estimates for a general pencil, whose eigenvalues are those of diag(values) + E up to ``spill``.

    An eigenvalue that E couples weakly to the others moves by Eⱼⱼ and second-order terms. Strongly
    coupled ones, such as those of a Jordan block, share the norm of their block and their diameter.
    So do those within ``reach`` of each other, the distance that one rounding of the problem can move them.
    """
    if not np.isfinite(E).all():
        return np.full(len(values), np.inf)
    gaps, coupling = distances(values), np.abs(E) * np.abs(E.T)
    moves = np.abs(E.diagonal())
    strong = gaps <= _MARGIN * (np.sqrt(coupling) + moves + moves[:, None] + np.minimum.outer(reach, reach))
    estimates = moves + np.divide(coupling, gaps, out=np.zeros_like(gaps), where=~strong).sum(axis=1)
    for group in clusters(strong):
        if len(group) > 1:
            block = np.ix_(group, group)
            estimates[group] += blocks.spectral_norm(E[block]) + gaps[block].max() + spill[group].max()
    return _MARGIN * (estimates + spill + EPS * np.abs(values))


def block_estimates(values: Array, T: Array, error: float, groups: list[Array]) -> Array:
    """Estimates for groups of values that have no eigenvectors, if T has an error of this norm.

    A group's block D + N of the Schur form, of order m, is then off by δ = error·‖P‖, for its projector P.
    By Henrici's theorem its eigenvalues stay within max(mδ, (mδ)^(1/m)‖N‖^(1 − 1/m)) of D's.
    """
    (U, Q), estimates = schur(T, "complex"), np.full(len(values), np.inf)
    places = nearest_order(values, U.diagonal())
    for group in groups:
        chosen = np.isin(np.arange(len(U)), places[group])
        (block, right), m = leading(U, Q, chosen), len(group)
        others = leading(U, Q, ~chosen)[1] if m < len(U) else Q[:, :0]
        cosine = least_singular_value(right - others @ (blocks.adjoint(others) @ right))  # 1/‖P‖
        move, coupling = m * error / max(cosine, VANISHING), blocks.spectral_norm(np.triu(block, 1))
        radius = max(move, move ** (1 / m) * coupling ** (1 - 1 / m))
        estimates[group] = _MARGIN * (radius + distances(values[group], block.diagonal()).max(axis=1))
    return estimates
