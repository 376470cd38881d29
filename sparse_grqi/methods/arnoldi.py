"""One group of eigenvalues corrected through one factorisation, by block Arnoldi.

With S = (A − σM)⁻¹M and R = AX − MXT, SX = (X − (A − σM)⁻¹R)(T − σ)⁻¹. So the Krylov space of S on X
can be built from the residual alone, and the errors of the solves scale with the correction. In that
space, the invariant subspace next to X is the next iterate. Definite pencils use M's inner product,
which makes this block Lanczos.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .. import blocks
from ..accuracy.bounds import Probe
from ..arrays import Array
from ..errors import Breakdown
from ..pencil import Pencil
from ..shifts import Shifted
from .basis import Basis, square_root
from .projected import general_subspace, hermitian_subspace


class Group(NamedTuple):
    """An orthonormal basis (M-orthonormal if T is a vector) with AX = MXT + R."""

    X: Array
    MX: Array | None
    T: Array
    R: Array


class Budget(NamedTuple):
    #: A group whose residual is below this to begin with is left alone.
    enough: float
    #: The residual to reach.
    tolerance: float
    #: The residual that may be due to no more than mixing within a cluster that rounding cannot resolve.
    blur: float
    #: True if the group is no more than such a cluster, as its shift sees it.
    tight: bool
    #: The most blocks of full width to add.
    steps: int


@dataclass
class Cycle:
    """``update`` is the new X for a definite pencil, the change in X for others, and None for no change."""

    update: Array | None
    #: The preconditioned residual before and after, and the size of the correction: all are angles.
    before: float
    after: float
    size: float
    values: Array | None = None
    probe: Probe | None = None


def correct(pencil: Pencil, factor: Shifted, group: Group, budget: Budget, far: bool = False) -> Cycle:
    """Expand the space within the budget. ``far`` says that the correction is large and its equation linear."""
    enough, tolerance, blur, tight, steps = budget
    p, definite = len(group.T), group.T.ndim == 1
    shifted = (np.diag(group.T) if definite else group.T) - factor.shift * np.eye(p)
    try:
        H = np.linalg.inv(shifted)
    except np.linalg.LinAlgError:
        raise Breakdown("a shift fell on an eigenvalue of the quotient") from None
    basis, lead, W = Basis(pencil, group.X, group.MX), -H, factor.solve(group.R)
    best, probe, values = (np.inf, np.eye(p)), None, None
    for step in range(3 * steps + 1):
        W, coefficients, G = basis.orthogonalise(W)
        H = H.astype(np.result_type(H, coefficients))
        H[:, -len(lead) :] += coefficients @ lead
        Y, inverse, defect = hermitian_subspace(H, p, factor.shift.real) if definite else general_subspace(H, p, far)
        tail = lead @ Y[-len(lead) :] @ inverse  # S·Y·inverse = Y + W·tail
        root, whitener = square_root(G, pencil, W)
        scale = np.eye(p) if definite else np.linalg.inv(np.linalg.qr(Y, mode="r"))
        directions, sizes, _ = la.svd(root @ tail @ scale, full_matrices=False, check_finite=False)
        residual = max(sizes.max(initial=0), defect)
        if step == 0:
            before = max(residual, blocks.spectral_norm(root))
            probe = Probe(factor.shift, coefficients, G) if definite else None
            if before <= enough and not (basis.weighted and _has_infinite_part(W, group.X)):
                return Cycle(None, before, before, 0.0, probe=probe)
            tolerance = max(tolerance, blur) if tight and (definite or before > blur) else tolerance
        elif before <= blur and np.abs(Y[p:]).max() > 1e-3:
            residual = np.inf  # it was such mixing, and following it would lead anywhere in the cluster
            break
        # Directions in which the start has converged stay out. Later ones cannot be judged in advance.
        wanted = directions[:, sizes > 0.1 * tolerance] if step == 0 else np.eye(len(root))
        if residual <= tolerance or not wanted.size or len(H) >= min(pencil.n, (steps + 1) * p) or step == 3 * steps:
            break
        coupling = blocks.adjoint(wanted) @ root
        if residual < best[0]:
            best, values = (residual, np.vstack([Y, coupling @ tail])), inverse.diagonal()
        H = np.pad(H, (0, len(coupling)))
        H[-len(coupling) :, -len(coupling) - len(lead) : -len(coupling)] = coupling @ lead
        lead = np.eye(len(coupling))
        W = factor.solve(basis.append(blocks.product(W, whitener @ wanted, out=W)))
    if residual <= best[0]:
        total, values = blocks.product(W, tail, out=W), inverse.diagonal()
    else:
        total, residual, Y = None, best[0], np.pad(best[1], ((0, len(H) - len(best[1])), (0, 0)))
    size = blocks.spectral_norm(Y[p:]) if len(Y) > p else 0.0
    if definite:
        assert values is not None
        known = group.T if size < 1e-6 and before < 1e-6 else (factor.shift + values).real
        return Cycle(basis.combine(Y, total), before, residual, size, known, probe)
    return Cycle(basis.combine(np.vstack([np.zeros((p, p)), Y[p:]]), total), before, residual, size)


def _has_infinite_part(W: Array, X: Array) -> bool:
    """Whether a correction that M's norm calls negligible is not so in the plain one."""
    return bool((blocks.column_norms(W) > 1e-14 * blocks.column_norms(X)).any())
