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
from ..errors import Breakdown, Indefinite
from ..pencil import Pencil
from ..shifts import Shifted
from .projected import general_subspace, hermitian_subspace


class Group(NamedTuple):
    """An orthonormal basis (M-orthonormal if T is a vector) with AX = MXT + R."""

    X: Array
    MX: Array | None
    T: Array
    R: Array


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


class _Basis:
    """Orthonormal blocks, each with the block that gives its coefficients, where that is kept."""

    def __init__(self, pencil: Pencil, group: Group) -> None:
        self.pencil, self.weighted = pencil, pencil.definite and pencil.M is not None
        self.blocks = [group.X]
        self.duals: list[Array | None] = [group.MX if self.weighted else group.X]

    def append(self, V: Array) -> Array:
        """Add a block, and return M times it."""
        MV = self.pencil.times_M(V)
        if self.weighted and len(self.duals) > 2:
            self.duals[-2] = None  # Lanczos leaves only small components along older blocks
        self.blocks.append(V)
        self.duals.append(MV if self.weighted else V)
        return MV

    def weigh(self, W: Array) -> Array:
        return self.pencil.times_M(W) if self.weighted else W

    def orthogonalise(self, W: Array) -> tuple[Array, Array, Array]:
        """What is left of W outside the basis, the coefficients taken off, and the Gram matrix of the rest."""
        taken = []
        for V, dual in zip(self.blocks, self.duals, strict=True):
            if dual is None:
                taken.append(np.zeros((V.shape[1], W.shape[1])))
            else:
                taken.append(blocks.gram(dual, W))
                W = blocks.product(V, -taken[-1], W, W)
        MW = self.weigh(W)
        coefficients, G = np.vstack(taken), blocks.gram(W, MW)
        if not np.isfinite(G).all():
            raise Breakdown("a solve gave values that are not finite")
        cancelled = (G.diagonal().real < 1e-6 * np.linalg.norm(coefficients, axis=0) ** 2).any()
        if cancelled or any(dual is None for dual in self.duals):
            again = [blocks.gram(V, MW) for V in self.blocks]
            for V, C in zip(self.blocks, again, strict=True):
                if cancelled or (np.abs(C) ** 2 > 1e-28 * G.diagonal().real).any():
                    W = blocks.product(V, -C, W, W)
            C = np.vstack(again)
            coefficients = coefficients + C
            G = blocks.gram(W, self.weigh(W)) if cancelled else G - blocks.adjoint(C) @ C
        return W, coefficients, (G + blocks.adjoint(G)) / 2

    def combine(self, coefficients: Array, total: Array | None) -> Array:
        """total + [blocks]·coefficients, smallest terms first."""
        edges = np.cumsum([0] + [V.shape[1] for V in self.blocks])
        for k in reversed(range(len(self.blocks))):
            C = coefficients[edges[k] : edges[k + 1]]
            if C.any() or (total is None and not k):
                total = blocks.product(self.blocks[k], C, total, total)
        assert total is not None
        return total


def correct(
    pencil: Pencil, factor: Shifted, group: Group, enough: float, tolerance: float, steps: int, far: bool = False
) -> Cycle:
    """Expand until the residual is below ``tolerance``, for at most ``steps`` blocks.

    A group whose residual is below ``enough`` to begin with is left alone. ``far`` says that the
    correction is known to be large and its equation linear.
    """
    p, definite = len(group.T), group.T.ndim == 1
    shifted = (np.diag(group.T) if definite else group.T) - factor.shift * np.eye(p)
    try:
        H = np.linalg.inv(shifted)
    except np.linalg.LinAlgError:
        raise Breakdown("a shift fell on an eigenvalue of the quotient") from None
    basis, lead, W = _Basis(pencil, group), -H, factor.solve(group.R)
    best, probe, values = (np.inf, np.eye(p)), None, None
    for step in range(steps + 1):
        W, coefficients, G = basis.orthogonalise(W)
        H = H.astype(np.result_type(H, coefficients))
        H[:, -len(lead) :] += coefficients @ lead
        Y, inverse, defect = hermitian_subspace(H, p, factor.shift.real) if definite else general_subspace(H, p, far)
        tail = lead @ Y[-len(lead) :] @ inverse  # S·Y·inverse = Y + W·tail
        root, whitener = _square_root(G, pencil, W)
        scale = np.eye(p) if definite else np.linalg.inv(np.linalg.qr(Y, mode="r"))
        directions, sizes, _ = la.svd(root @ tail @ scale, full_matrices=False, check_finite=False)
        residual = max(sizes.max(initial=0), defect)
        if step == 0:
            before = max(residual, blocks.spectral_norm(root))
            probe = Probe(factor.shift, coefficients, G) if definite else None
            if before <= enough and not (basis.weighted and _has_infinite_part(W, group.X)):
                return Cycle(None, before, before, 0.0, probe=probe)
        wanted = directions[:, sizes > 0.1 * tolerance]
        if residual <= tolerance or step == steps or not wanted.size or len(H) >= pencil.n:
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


def _square_root(G: Array, pencil: Pencil, W: Array) -> tuple[Array, Array]:
    """B and C such that WC is orthonormal and W = WC·B, without the directions that G cannot resolve."""
    sizes = G.diagonal().real
    if sizes.min() < 0 and sizes.min() < -1e-8 * pencil.norms[1] * blocks.column_norms(W).max() ** 2:
        raise Indefinite
    lengths = np.sqrt(np.maximum(sizes, 0))
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 1e-140)
    spectrum, U = la.eigh(G * scale * scale[:, None], check_finite=False)
    roots, U = np.sqrt(spectrum[spectrum > 1e-13]), U[:, spectrum > 1e-13]
    return roots[:, None] * blocks.adjoint(U) * lengths, scale[:, None] * U / roots


def _has_infinite_part(W: Array, X: Array) -> bool:
    """Whether a correction that M's norm calls negligible is not so in the plain one."""
    return bool((blocks.column_norms(W) > 1e-14 * blocks.column_norms(X)).any())
