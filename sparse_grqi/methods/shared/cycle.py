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

from ...linalg import SETTLED, TINY, Array, blocks
from ...linalg.small import as_breakdown, enlarged, few_leading
from ...problem.pencil import Pencil
from ...shifted.shifts import Shifted
from .basis import Basis

INFINITE = "the iteration reached an infinite eigenvalue"

_GOOD_START, _SPARSE_BASIS = 1e-2, 8  # below this angle, with n so many times the basis, no ghost forms
_LONGEST_WAIT = 4  # steps, beyond which a rate predicts nothing
_CONVERGED = 0.1  # a direction whose residual is this part of the tolerance needs no space of its own
_SLOWEST = 16  # a narrow block takes at most so many times the steps of a full one
_NARROW_STEPS = 3  # blocks that deflation has narrowed may take this many times the budget's steps
_CLOSE = 30  # a correction over its residual is the inverse of the relative gap, which is then this small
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
    #: For each eigenvalue, the distance within which others may join the group as its near copies.
    reach: Array | None = None


class Correction(NamedTuple):
    """``update`` is the new X from Lanczos, the change in X from Arnoldi, and None for no change."""

    update: Array | None
    #: The preconditioned residual before and after, and the size of the correction: all are angles.
    before: float
    after: float
    size: float = 0.0
    #: The new quotient: a diagonal, or a block.
    values: Array | None = None
    #: The least ``after / before`` within reach, given the errors of the solves and what was left out.
    best_gain: float = 0.0
    #: The angle that the errors of the solves, and terms of second order, may have left.
    unseen: float = np.inf


class Solution(NamedTuple):
    """The subspace [basis]·Y + W·tail, one application of S beyond the projected problem's solution."""

    residual: float
    Y: Array
    tail: Array
    #: The inverse of S's block for it, whose eigenvalues are λ − σ.
    inverse: Array
    #: The same for near copies of its eigenvalues, with which the start is mixed.
    copies: "Solution | None" = None

    def absorbed(self, coupling: Array) -> "Solution":
        """The same subspace, once W = (the next block)·coupling has joined the basis."""
        Y, copies = np.vstack([self.Y, coupling @ self.tail]), self.copies and self.copies.absorbed(coupling)
        return self._replace(Y=Y, tail=self.tail[:0], copies=copies)


class Cycle(ABC):
    """Throughout, S·[basis] = [basis]·H + W·lead, with lead under the last block's columns."""

    def __init__(self, pencil: Pencil, factor: Shifted, group: Group, budget: Budget) -> None:
        self.factor, self.group, self.budget, self.p = factor, group, budget, len(group.T)
        self._basis, self._room = Basis(pencil, group.X, group.MX), min(pencil.n, (budget.steps + 1) * self.p)
        with as_breakdown("a shift fell on an eigenvalue of the quotient"):
            inverse = np.linalg.inv(group.T - factor.shift * np.eye(self.p))
        #: The residual in the directions that are left for a later cycle.
        self._left_out = 0.0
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
        unseen = np.inf if error is None else (before + size) * (_MARGIN * error + size) + self._left_out
        known = (error or 0.0) if self.factor.is_rough or self.group.MX is not None else 0.0
        return Correction(
            update,
            before,
            after,
            size,
            values,
            max(known, self._left_out / (before or 1.0)),
            unseen,
        )

    def run(self) -> Correction:
        first, basis = self._solution(), self._basis
        before = max(first.residual, blocks.spectral_norm(self.root))
        if before < self.budget.enough and self.group.is_stable:
            return Correction(None, before, before)
        # Directions in which the start has converged are deflated. Later ones cannot be judged in advance.
        directions, sizes, _ = la.svd(self.root @ first.tail, full_matrices=False, check_finite=False)
        tolerance = self._tolerance(before)
        width = int((sizes > _CONVERGED * tolerance).sum())
        # Far from normality, the directions that are left out could grow to outweigh the others.
        if rank := few_leading(sizes[:width]) * basis.pencil.definite:
            width, self._left_out = rank, float(sizes[rank])
        is_sparse = basis.pencil.n > _SPARSE_BASIS * self.budget.steps * self.p
        basis.local = before < _GOOD_START and is_sparse and not rank
        best = self._expanded(first, before, directions[:, :width], max(tolerance, self._left_out))
        return self._correction(best, before)

    def _expanded(self, latest: Solution, before: float, wanted: Array, tolerance: float) -> Solution:
        """Grow the space in the wanted directions of W, within the budget. Gives the best solution seen."""
        best, due, last, pace = latest, 1.0, 0, min(self.p / max(wanted.shape[1], 1), _SLOWEST)
        most = int(max(pace, _NARROW_STEPS) * self.budget.steps)
        for step in range(1, most + 1):
            if latest.residual <= tolerance or not wanted.size or len(self.H) >= self._room:
                break
            if len(latest.Y) == len(self.H) and self._basis.has_drifted(self.W, self._G):
                return latest  # its last application of S purges the drift
            coupling = blocks.adjoint(wanted) @ self.root
            if best is latest and len(best.Y) == len(self.H):  # W is about to join the basis
                best = best.absorbed(coupling)
            self._add_block(wanted, coupling)
            wanted = np.eye(len(self.root))
            if step < min(due, most) and wanted.size and len(self.H) < self._room:
                continue
            earlier, latest = latest, self._solution()
            size = np.abs(latest.Y[self.p :]).max()
            if before <= self.budget.unresolved and size > _MIXING:
                break
            if size > max(
                SETTLED, _CLOSE * before
            ):  # a close neighbour converges, and would return as a ghost
                self._basis.local = False
            best = latest if latest.residual <= best.residual else best
            rate = max(np.log(earlier.residual / max(latest.residual, TINY)) / (step - last), pace**-0.5)
            to_go = np.log(max(latest.residual / tolerance, 1)) / rate
            due, last = step + min(to_go / 2, _LONGEST_WAIT * pace**0.5 * self._waits()), step
        return best

    def _add_block(self, directions: Array, coupling: Array) -> None:
        width = len(coupling)
        self.H = enlarged(self.H, width)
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
