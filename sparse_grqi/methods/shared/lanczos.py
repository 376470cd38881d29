"""The shared method for a definite pencil: block Lanczos in M's inner product, on Ritz vectors."""

import numpy as np
import scipy.linalg as la

from ...accuracy.side import Side
from ...linalg import CLEAR, COPIES, LAST_DIGIT, LEVEL, SETTLED, SINGLE, Array, blocks
from ...linalg.small import clusters, distances, overlap_order, phases
from ...problem.prepare import Problem
from ...shifted.shifts import Shifted
from ..base import Iterate, Move
from .cycle import Budget, Correction, Cycle, Group, Solution
from .method import Shared
from .placement import Spectrum

_ON_LOW_MODES = 1e-2  # the part of a trial solve's error that a correction is sure to keep
_NEAR_COPY = 1e-2  # eigenvalues within this part of a typical gap are one cluster to a loose start
_WIDEST_GAP = 0.1  # of λ, however far apart the values lie: so a cluster is what tol=1e-3 cannot resolve
_SLIGHT = 0.1  # errors mostly cancel, so that a solve then has three digits


class SharedLanczos(Shared):
    def _may_be_rough(self, spectrum: Spectrum, shift: complex, members: Array) -> bool:
        """Whether single precision moves these eigenvalues little, beside their distance to the shift."""
        moved = SINGLE * spectrum.side.sizes[members].max()
        return bool(moved < _SLIGHT * np.abs(spectrum.values[members] - shift).min())

    def _budget(self, spectrum: Spectrum, shift: complex, members: Array) -> Budget:
        """Near copies could be another group's own eigenvalues, so only a single group takes them in."""
        side, budget = spectrum.side, super()._budget(spectrum, shift, members)
        may_widen = len(members) == len(side.T) and self.goal.angle
        gaps = np.minimum(side.gaps, side.sizes / side.pencil.n + _WIDEST_GAP * np.abs(side.T))
        return budget._replace(reach=_NEAR_COPY * gaps) if may_widen else budget

    def step(self, iterate: Iterate) -> Move:
        side = iterate.right
        plan = self._plan(spectrum := _RitzSpectrum(side, side.T))
        groups = [_group(side, members) for members in plan.values()]
        corrections, estimate = self._correct(_lanczos, spectrum, plan, groups)
        moved = [(m, c) for m, (c,) in zip(plan.values(), corrections, strict=True) if c.update is not None]
        if len(plan) == 1 and (only := corrections[0][0]).update is not None:
            return Move(only.update, None, estimate, only.values)
        X, values = (side.X.copy(), side.T.copy()) if moved else (side.X, side.T)
        for members, correction in moved:
            X[:, members], values[members] = correction.update, correction.values
        return Move(X, None, estimate, values)


class _RitzSpectrum(Spectrum):
    def doubt(self, members: Array) -> float:
        """A Ritz value is off by at least about the square of its backward error."""
        side = self.side
        return max(self.noise(members), CLEAR * float((side.errors**2 * side.sizes)[members].max()))

    def _by_size(self, members: Array) -> list[Array]:
        """If M is ill conditioned, the rounding errors of large values would outweigh the small ones."""
        large = np.abs(self.values[members]) > LEVEL**0.5 * self.side.sizes[members].min()
        return [part for part in (members[~large], members[large]) if len(part)]


def _group(side: Side, members: Array) -> Group:
    X, MX, R = (Z if len(members) == len(side.T) else Z.take(members, 1) for Z in (side.X, side.MX, side.R))
    return Group(X, MX, np.diag(side.T[members]), R)


def _lanczos(
    problem: Problem, factor: Shifted, budget: Budget, group: Group
) -> tuple[complex, list[Correction]]:
    return factor.shift, [_Lanczos(problem.pencil, factor, group, budget).run()]


class _Lanczos(Cycle):
    def _solution(self) -> Solution:
        (Y, values), p = (
            _hermitian_subspace(self.H, self.p, self.factor.shift.real, self.budget.reach),
            self.p,
        )
        tail = self.lead @ Y[-len(self.lead) :] / values
        own, residuals = self._part(Y, tail, values, slice(p)), np.linalg.norm(self.root @ tail, axis=0)
        copies = p + np.flatnonzero((residuals[p:] < SETTLED) & (not self._basis.local))
        return own._replace(copies=self._part(Y, tail, values, copies)) if len(copies) else own

    def _part(self, Y: Array, tail: Array, values: Array, some: Array | slice) -> Solution:
        residual = blocks.spectral_norm(self.root @ tail[:, some])
        return Solution(residual, Y[:, some], tail[:, some], np.diag(1 / values[some]))

    def _tolerance(self, before: float) -> float:
        beyond_solves = before * (self.factor.error or 0.0) * (1 if self.factor.is_rough else _ON_LOW_MODES)
        return max(self.budget.tolerance, self.budget.unresolved * self.budget.tight, beyond_solves)

    def _waits(self) -> bool:
        return not self._basis.local and self._basis.pencil.massless is None  # drift must be watched

    def _correction(self, best: Solution, before: float) -> Correction:
        size, values = blocks.spectral_norm(best.Y[self.p :]), self.group.T.diagonal()
        if max(size, before) >= SETTLED:
            values = (self.factor.shift + best.inverse.diagonal()).real
        Y, tail = best.Y, best.tail
        if best.copies is not None and size >= SETTLED:  # then another cycle follows, which they shorten
            Y, tail = np.hstack([Y, best.copies.Y]), np.hstack([tail, best.copies.tail])
            values = np.append(values, (self.factor.shift + best.copies.inverse.diagonal()).real)
        return self._made(self._combined(Y, tail), before, best.residual, size, values)


def _hermitian_subspace(H: Array, p: int, shift: float, reach: Array | None) -> tuple[Array, Array]:
    """The eigenpairs of H next to its first p coordinates, and then any others within their ``reach``.

    H₁₂ and the lower triangle of H₂₂ are not read.
    """
    inner = H.diagonal()[:p].real
    if len(H) == p:  # a diagonal that has all but cancelled belongs to a start with a useless quotient
        return np.eye(p), np.where(inner == 0, 1, inner)

    # To first order, by division. Outside eigenvalues that equal one inside are copies: nothing need move.
    outer, U = np.linalg.eigh(H[p:, p:], "U")
    coupling, gaps = blocks.adjoint(U) @ H[p:, :p], inner - outer[:, None]
    distinct = np.abs(gaps) > _resolution(inner, shift, np.abs(outer).max())
    Z = np.divide(coupling, gaps, out=np.zeros_like(coupling), where=distinct)
    if np.abs(Z).max() < SETTLED and np.abs(H[:p, :p] - np.diag(inner)).max() < COPIES * np.abs(inner).min():
        return np.vstack([np.eye(p), U @ Z]), inner

    # Otherwise by LAPACK, with copies turned towards the start, and then the small entries by division.
    top = (H[:p, :p] + blocks.adjoint(H[:p, :p])) / 2
    whole = np.block([[top, blocks.adjoint(coupling)], [coupling, np.diag(outer)]])
    values, W = np.linalg.eigh(whole)
    for copies in clusters(distances(values) <= _resolution(values, shift, np.abs(values).max())):
        if len(copies) > 1:
            W[:, copies] = W[:, copies] @ blocks.adjoint(la.svd(W[:p, copies])[2])
    order = la.qr(W[:p], mode="r", pivoting=True, check_finite=False)[1]  # each next holds most of the rest
    chosen = order[:p][overlap_order(W[:p, order[:p]])]
    W[:, chosen] *= phases(W[np.arange(p), chosen])
    if reach is not None:
        near = (distances(1 / values[order[p:]], 1 / values[chosen]) <= reach).any(axis=1)
        chosen = np.append(chosen, order[p:][near])
    values, W = values[chosen], W[:, chosen]
    gaps = values - outer[:, None]
    np.divide(coupling @ W[:p], gaps, out=W[p:], where=np.abs(gaps) > np.abs(coupling).max())
    return np.vstack([W[:p], U @ W[p:]]), values


def _resolution(values: Array, shift: float, norm: float) -> Array:
    """How far rounding moves 1/(λ − σ): through λ itself, and through the small eigenproblem."""
    return LAST_DIGIT * (np.abs(values) * np.abs(1 + shift * values) + norm)
