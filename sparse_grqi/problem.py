"""From the user's A, M and structure to a checked, classified and scaled problem."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from . import blocks, matrices
from .arrays import EPS, random_block
from .detection import resolve
from .errors import SINGULAR_PENCIL
from .pencil import Pencil
from .scaling import Scaling, equilibrate, range_factor
from .structure import Symmetry
from .threads import serial_blas


class Problem(NamedTuple):
    pencil: Pencil
    symmetry: Symmetry | None


def prepare(
    A: Any, M: Any = None, structure: Any = "auto", definite: bool = True, balance: bool = True
) -> Problem:
    """``definite=False`` is for an M that has turned out not to be semidefinite."""
    units = matrices.rounding_unit(A), matrices.rounding_unit(M)
    A, M = matrices.as_matrix(A, "A"), None if M is None else matrices.as_matrix(M, "M")
    if M is not None and M.shape != A.shape:
        raise ValueError(f"M has shape {M.shape}, but must have the shape of A, {A.shape}")
    norm_A, norm_M = matrices.one_norm(A, "A"), matrices.one_norm(M, "M")
    if not norm_M:
        raise ValueError("M is zero, so the pencil is singular or has no finite eigenvalue")
    if not np.isfinite(norm_A + norm_M):
        raise ValueError("the norm of A or M overflows: scale the problem down")
    scaling = Scaling(range_factor(norm_A), range_factor(norm_M))
    symmetry, A, M = resolve(structure, scaling.matrix(A, scaling.a), scaling.matrix(M, scaling.m), units)
    norms = norm_A * scaling.a, norm_M * scaling.m

    hermitian = symmetry is not None and symmetry.name == "hermitian"
    sign = _definiteness(M, units[1]) if hermitian and definite else 0
    step = Scaling(-1.0, -1.0) if sign < 0 else Scaling()
    if balance and not sign and matrices.has_entries(A) and matrices.has_entries(M):
        step = Scaling(1.0, 1.0, *equilibrate(A, M, symmetry is not None and symmetry.E is None))
    scaling = Scaling(scaling.a * step.a, scaling.m * step.m, step.rows, step.columns)
    pencil = Pencil(step.matrix(A, step.a), step.matrix(M, step.m), hermitian, sign != 0, norms, scaling)
    _require_regular(pencil)
    return Problem(pencil, symmetry and symmetry.scaled(scaling, pencil.n))


def _definiteness(M: Any, unit: float) -> int:
    """1 or −1 if the Hermitian M seems semidefinite of that sign, and 0 if it is indefinite.

    A proof would cost a factorisation. For a large M this looks at the diagonal and at a few Lanczos
    steps; the iteration notices if its own vectors disagree.
    """
    if M is None:
        return 1
    n = M.shape[0]
    diagonal = M.diagonal().real if sp.issparse(M) else np.ones(n)
    if diagonal.min() < 0 < diagonal.max():
        return 0
    if sp.issparse(M) and np.diff(M.indptr)[diagonal == 0].any():
        return 0
    scale = 1 / np.sqrt(np.where(diagonal == 0, 1, np.abs(diagonal)))[:, None]
    if n <= 300:
        values = la.eigvalsh(scale * matrices.apply(M, np.diag(scale[:, 0])))
    else:
        with serial_blas:
            values = _lanczos_values(M, scale)
    slack = max(1e-9, 64 * unit) * np.abs(values).max()
    return 1 if values[0] >= -slack else -1 if values[-1] <= slack else 0


def _lanczos_values(M: Any, scale: Any) -> Any:
    v = random_block(len(scale), 1)
    v, previous, alphas, betas = v / np.linalg.norm(v), 0 * v, [], [0.0]
    for _ in range(10):
        w = scale * matrices.apply(M, scale * v)
        alphas.append(np.vdot(v, w).real)
        w -= alphas[-1] * v + betas[-1] * previous
        betas.append(float(np.linalg.norm(w)))
        if betas[-1] <= 1e-6 * np.abs(alphas).max():
            break
        v, previous = w / betas[-1], v
    return la.eigvalsh_tridiagonal(alphas, betas[1:-1])


def _require_regular(pencil: Pencil) -> None:
    """Turn away a pencil that is singular by its pattern or, if it is small, by its values.

    A large one that is singular by its values is caught at its first factorisation.
    """
    A, M = pencil.A, pencil.M
    if not (sp.issparse(A) and sp.issparse(M)):
        return
    if not np.logical_or(A.diagonal(), M.diagonal()).all() and structural_rank(abs(A) + abs(M)) < pencil.n:
        raise ValueError(SINGULAR_PENCIL)
    if pencil.n <= 200:
        A, M = A.toarray(), M.toarray()
        M = M * (0.7318 + 0.4137j) * (np.abs(A).max() or 1.0) / np.abs(M).max()
        for weight in (1.0, 1e-5, 1e5):  # a regular pencil is well conditioned at one of these shifts
            sizes = np.abs(A) + weight * np.abs(M)
            rows = 1 / np.sqrt(sizes.max(axis=1, keepdims=True))
            columns = 1 / (rows * sizes).max(axis=0)
            rows = 1 / (sizes * columns).max(axis=1, keepdims=True)
            if la.svdvals(rows * (A - weight * M) * columns)[-1] > 8 * EPS * blocks.spectral_norm(
                rows * sizes * columns
            ):
                return
        raise ValueError(SINGULAR_PENCIL)
