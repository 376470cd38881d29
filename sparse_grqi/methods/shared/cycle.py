"""One group of eigenvalues corrected through one factorisation, in a block Krylov space.

With S = (A − σM)⁻¹M and R = AX − MXT, SX = (X − (A − σM)⁻¹R)(T − σ)⁻¹. So the Krylov space of S on X
can be built from the residual alone, and the errors of the solves scale with the correction. In that
space, the invariant subspace next to X is the next iterate.

The coupling H₂₁ of the projected matrix is tiny and known to full relative accuracy, so that subspace is
got from it by division where possible: an eigensolver would bury it under ε‖H‖.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ...linalg import TINY, Array, blocks
from ...linalg.small import as_breakdown
from ...problem.pencil import Pencil
from ...shifted.shifts import Shifted
from .basis import Basis

INFINITE = "the iteration reached an infinite eigenvalue"

_GOOD_START, _SPARSE_BASIS = 1e-2, 50  # below this angle, with n so many times the basis, no ghost forms
_LONGEST_WAIT = 4  # steps, beyond which a rate predicts nothing
_CONVERGED = 0.1  # a direction whose residual is this part of the tolerance needs no space of its own
_NARROW_STEPS = 3  # blocks that deflation has narrowed may take this many times the budget's steps
_MARGIN = 10  # on the error of a solve, which is known from one sample
_MIXING = 1e-3  # a correction this large, from a residual that rounding explains, only turns a cluster


class Group(NamedTuple):
    """An orthonormal basis with AX = MXT + R. It comes with MX if it is orthonormal in M's inner product."""

    X: Array
    MX: Array | None
    T: Array
    R: Array
    #: Its backward error over the aim, if the method goes by that; and whether its angle is surely small.
    excess: float = 0.0
    is_done: bool = False
    #: If it is stable, the basis of all the groups together. Mixing within that is no error.
    whole: Array | None = None

    @property
    def is_stable(self) -> bool:
        return self.excess <= 1


class Budget(NamedTuple):
    #: A group whose residual is below this to begin with is left alone.
    enough: float
    #: The residual to reach.
    tolerance: float
    #: The residual that may be due to no more than mixing within a cluster that rounding cannot resolve.
    unresolved: float
    #: True if the group is no more than such a cluster, as its shift sees it.
    tight: bool
    #: The most blocks of full width to add.
    steps: int
    #: False once a step has been taken, after which only a cycle can gain.
    is_first: bool
    is_seed: bool = False


class Correction(NamedTuple):
    """``update`` is the new X from Lanczos, the change in X from Arnoldi, and None for no change."""

    update: Array | None
    #: The preconditioned residual before and after, and the size of the correction: all are angles.
    before: float
    after: float
    size: float = 0.0
    #: The new quotient: a diagonal, or a block.
    values: Array | None = None
    #: The relative error of the solves, if it is known.
    solve_error: float | None = None
    #: The angle that the errors of the solves, and terms of second order, may have left.
    unseen: float = np.inf


class Solution(NamedTuple):
    """The subspace [basis]·Y + W·tail, one application of S beyond the projected problem's solution."""

    residual: float
    Y: Array
    tail: Array
    #: The inverse of S's block for it, whose eigenvalues are λ − σ.
    inverse: Array


class Cycle(ABC):
    """Throughout, S·[basis] = [basis]·H + W·lead, with lead under the last block's columns."""

    def __init__(self, pencil: Pencil, factor: Shifted, group: Group, budget: Budget) -> None:
        self.factor, self.group, self.budget, self.p = factor, group, budget, len(group.T)
        self._basis, self._room = Basis(pencil, group.X, group.MX), min(pencil.n, (budget.steps + 1) * self.p)
        with as_breakdown("a shift fell on an eigenvalue of the quotient"):
            inverse = np.linalg.inv(group.T - factor.shift * np.eye(self.p))
        self.H, self.lead = inverse - self._solve(group.R) @ inverse, -inverse

    @abstractmethod
    def _solution(self) -> Solution:
        """That of the projected problem as it stands."""

    @abstractmethod
    def _tolerance(self, before: float) -> float: ...

    def _waits(self) -> bool:
        """Whether the projected problem is so dear, beside a step, that it is not solved after each."""
        return True

    @abstractmethod
    def _correction(self, best: Solution, before: float) -> Correction: ...

    def _made(self, update: Array, before: float, after: float, size: float, values: Array) -> Correction:
        error = self.factor.error
        unseen = np.inf if error is None else (before + size) * (_MARGIN * error + size)
        return Correction(
            update,
            before,
            after,
            size,
            values,
            error if self.factor.is_rough or self.group.MX is not None else None,
            unseen,
        )

    def run(self) -> Correction:
        first, basis = self._solution(), self._basis
        before = max(first.residual, blocks.spectral_norm(self.root))
        if before < self.budget.enough and self.group.is_stable:
            return Correction(None, before, before)
        basis.local = before < _GOOD_START and basis.pencil.n > _SPARSE_BASIS * self.budget.steps * self.p
        return self._correction(self._expanded(first, before), before)

    def _expanded(self, latest: Solution, before: float) -> Solution:
        """Grow the space within the budget, and return the best solution seen."""
        best, tolerance, most = latest, self._tolerance(before), _NARROW_STEPS * self.budget.steps
        # Directions in which the start has converged are deflated. Later ones cannot be judged in advance.
        directions, sizes, _ = la.svd(self.root @ latest.tail, full_matrices=False, check_finite=False)
        wanted, due, last = directions[:, sizes > _CONVERGED * tolerance], 1.0, 0
        for step in range(1, most + 1):
            if latest.residual <= tolerance or not wanted.size or len(self.H) >= self._room:
                break
            if len(latest.Y) == len(self.H) and self._basis.has_drifted(self.W, self._G):
                return latest  # its last application of S purges the drift
            coupling = blocks.adjoint(wanted) @ self.root
            if best is latest and len(best.Y) == len(self.H):  # W is about to join the basis
                best = best._replace(Y=np.vstack([best.Y, coupling @ best.tail]), tail=best.tail[:0])
            self._add_block(wanted, coupling)
            wanted = np.eye(len(self.root))
            if step < min(due, most) and wanted.size and len(self.H) < self._room:
                continue
            earlier, latest = latest, self._solution()
            if before <= self.budget.unresolved and np.abs(latest.Y[self.p :]).max() > _MIXING:
                break
            best = latest if latest.residual <= best.residual else best
            rate = max(np.log(earlier.residual / max(latest.residual, TINY)) / (step - last), 1.0)
            to_go = np.log(max(latest.residual / tolerance, 1)) / rate
            due, last = step + min(to_go / 2, _LONGEST_WAIT * self._waits()), step
        return best

    def _add_block(self, directions: Array, coupling: Array) -> None:
        width = len(coupling)
        self.H = np.pad(self.H, (0, width))
        self.H[-width:, -width - len(self.lead) : -width] = coupling @ self.lead
        self.H[:, -width:] = self._solve(self._basis.append(self.W, self._whitener @ directions))
        self.lead = np.eye(width)

    def _solve(self, B: Array) -> Array:
        """Make W the part of (A − σM)⁻¹B outside the basis, and return the coordinates of the rest."""
        self.W, coefficients, self._G = self._basis.orthogonalise(self.factor.solve(B))
        self.root, self._whitener = self._basis.square_root(self.W, self._G)
        return coefficients

    def _combined(self, Y: Array, tail: Array) -> Array:
        total = blocks.product(self.W, tail, out=self.W) if len(tail) else None
        return self._basis.combine(np.pad(Y, ((0, len(self.H) - len(Y)), (0, 0))), total)
