"""The invariant subspace of a small non-Hermitian matrix H that lies next to its first p coordinates."""

import numpy as np
import scipy.linalg as la

from ...linalg import EPS, VANISHING, Array, blocks
from ...linalg.small import as_breakdown, distances, schur, schur_values
from .cycle import INFINITE

_SWEEPS = 12  # a contraction by 0.05 a sweep reaches the last digit in so many
_NEGLIGIBLE = 1e-18  # a change that cannot move a unit vector


def graph_subspace(H: Array, p: int, unresolved: float = 0.0) -> tuple[Array, Array, float]:
    """Y = [I; Z] with HY = YΛ, the inverse of Λ, and the relative residual that is left.

    Z solves the Riccati equation H₂₂Z − Z(H₁₁ + H₁₂Z) = −H₂₁. An eigenvalue of H₂₂ that is relatively
    within ``unresolved`` of a wanted one is a copy of it, and is moved that far away, lest Z turn towards it.
    """
    Z = _fixed_point(H, p, unresolved) if len(H) > p else np.zeros((0, p), H.dtype)
    return np.vstack([np.eye(p), Z]), _inverse_block(H, Z), _defect(H, Z)


def _inverse_block(H: Array, Z: Array) -> Array:
    p = Z.shape[1]
    with as_breakdown(INFINITE):
        return np.linalg.inv(H[:p, :p] + H[:p, p:] @ Z)


def _defect(H: Array, Z: Array) -> float:
    p = Z.shape[1]
    difference = H[p:, :p] + H[p:, p:] @ Z - Z @ (H[:p, :p] + H[:p, p:] @ Z)
    if np.linalg.norm(difference) <= 8 * EPS * np.linalg.norm(H) * np.linalg.norm(Z):  # its own rounding
        return 0.0
    return blocks.spectral_norm(difference @ _inverse_block(H, Z)) / max(1, blocks.spectral_norm(Z))


def _fixed_point(H: Array, p: int, unresolved: float) -> Array:
    """Sylvester equations with the quadratic term lagging, for as long as they contract."""
    outer, U = schur(H[p:, p:], "real")
    coupling, back = blocks.adjoint(U) @ H[p:, :p], H[:p, p:] @ U
    sylvester = la.get_lapack_funcs("trsyl", (outer,))
    others = schur_values(outer)
    Z, change = np.zeros_like(coupling), np.inf
    for _ in range(_SWEEPS):
        inner, Q = schur(H[:p, :p] + back @ Z, "real")
        gaps, least = distances(others, schur_values(inner)).min(axis=1), unresolved * np.abs(others)
        solution, scale, _ = sylvester(
            outer + np.diag(2 * least * (gaps < least)), inner, -coupling @ Q, isgn=-1
        )
        fresh = solution @ blocks.adjoint(Q) / scale
        change, before = np.abs(fresh - Z).max(), change
        if not change < min(before, 1 / VANISHING):
            break
        Z = fresh
        if change <= max(EPS * np.abs(Z).max(), _NEGLIGIBLE):
            break
    return U @ Z
