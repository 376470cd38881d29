"""The shared method for a pencil that is not definite: block Arnoldi on each side, in Schur bases."""

import numpy as np
import scipy.linalg as la

from ...accuracy.side import Side
from ...errors import Breakdown
from ...linalg import CLEAR, COPIES, EPS, FIRST_ORDER, LEVEL, SINGLE, TINY, Array, blocks
from ...linalg.matrices import probes
from ...linalg.scaling import over, times
from ...linalg.small import (
    as_breakdown,
    leading,
    least_singular_value,
    nearest_order,
    offset_from,
    schur,
    schur_values,
)
from ...problem.pencil import Pencil
from ...problem.prepare import Problem
from ...shifted.shifts import Shifted, plain
from ..base import Iterate, Move
from ..restarted import by_inverse
from ..start import NEAR
from .cycle import Budget, Correction, Cycle, Group, Solution
from .method import Shared
from .placement import Spectrum
from .riccati import graph_subspace

_FINISHED = 1e-13  # a backward stable basis within this angle is not worth another cycle
_FEW, _ROWS_A_COLUMN = 8, 400  # with more columns, and fewer rows for each, Schur forms cost more than solves
_MARGIN = 4  # the backward error falls only about as the residual does
_SAMPLES, _UNDERSTATED = 2, 10  # so many random sums understate a norm by this about once in 200 draws
_DEFECTIVE = 1e-13  # the least cosine of an eigenvalue's two vectors that is more than rounding


class SharedArnoldi(Shared):
    #: The bases that the last step had no need to correct.
    _done: tuple[Array | None, ...] = ()

    def step(self, iterate: Iterate) -> Move:
        (right, left), spectrum = iterate, _SchurSpectrum(iterate.right)
        plan = self._plan(spectrum)
        Q, rights = self._divided(spectrum, right, plan)
        P, lefts = ([], []) if left is None else self._divided(spectrum, left, plan)
        # A left side that divides differently belongs to other eigenvalues, and is made anew.
        paired = [(q.shape, q.dtype) for q in Q] == [(p.shape, p.dtype) for p in P]
        wanted = lefts if paired else [self.goal.two_sided] * len(plan)
        corrections, estimate = self._correct(_both_sides, spectrum, plan, rights, wanted)

        X, Y = _gathered(right.X, Q, firsts := [sides[0] for sides in corrections]), None
        others = [sides[1] for sides in corrections if len(sides) > 1]
        if paired and left is not None:
            Y = _gathered(left.X, P, others)
        elif self.goal.two_sided:
            estimate = estimate._replace(error=max(estimate.error, 1.0))
            usable = [other.update for other in others if other.update is not None]
            Y = np.hstack([_spanning(Z, right.X) for Z in usable]) if len(usable) == len(plan) else None
        idle = [all(one.update is None for one in side) for side in (firsts, others)]
        self._done = tuple(basis for basis, is_idle in zip((X, Y), idle, strict=True) if is_idle)
        finished = min(estimate.remaining, estimate.error) <= _finished(right.X)
        return Move(X, Y, estimate._replace(remaining=0.0) if finished else estimate)

    def _divided(
        self, spectrum: "_SchurSpectrum", side: Side, plan: dict[complex, Array]
    ) -> tuple[list[Array], list[Group]]:
        is_done, excess = any(side.X is X for X in self._done), side.errors.max() / (self.goal.angle or TINY)
        coordinates, groups = spectrum.divide(side, plan)
        whole = side.X if excess <= 1 else None
        return coordinates, [one._replace(excess=excess, is_done=is_done, whole=whole) for one in groups]

    def _budget(self, spectrum: Spectrum, shift: complex, members: Array) -> Budget:
        enough = max(self.goal.angle, _finished(spectrum.side.X) / _UNDERSTATED * bool(self.goal.angle))
        return super()._budget(spectrum, shift, members)._replace(enough=enough, is_seed=self.goal.is_seed)


def _is_wide(X: Array) -> bool:
    """Whether the projected problems of a cycle would cost far more than its solves."""
    return X.shape[1] > _FEW and len(X) < _ROWS_A_COLUMN * X.shape[1]


def _finished(X: Array) -> float:
    """The angle at which a backward stable basis is not worth another cycle."""
    return FIRST_ORDER if _is_wide(X) else _FINISHED


class _SchurSpectrum(Spectrum):
    def __init__(self, side: Side) -> None:
        values, left, right = la.eig(side.T, left=True, check_finite=False)
        cosines = np.maximum(np.abs(np.einsum("ij,ij->j", left.conj(), right)), _DEFECTIVE)
        slack = CLEAR * EPS * blocks.spectral_norm(side.T) / cosines
        super().__init__(side, values, slack, folded=side.T.dtype.kind != "c")

    def doubt(self, members: Array) -> float:
        """Those of a general pencil are off by their residuals, and not by the squares."""
        return max(self.noise(members), float(self.side.residuals.max()))

    def closer(self, shift: complex, members: Array) -> complex | None:
        """The group is part of a crowd, whose other members the shift does not tell from it."""
        (centre, radius), (U, Q) = self.disc(members), schur(self.side.T, "complex")
        near = np.abs(self._fold(U.diagonal()) - centre) <= CLEAR * abs(shift - centre) + radius
        T = leading(U, Q, near)[0]
        offset = offset_from(T, centre, max(2 * radius, CLEAR * self.noise(members)), LEVEL)
        return plain(centre + offset) if _MARGIN * offset < abs(shift - centre) else None

    def divide(self, side: Side, plan: dict[complex, Array]) -> tuple[list[Array], list[Group]]:
        """For each shift, the coordinates of its invariant subspace in either side's basis, and that group.

        A complex shift of a real basis takes the eigenvalues above the axis, and their conjugates follow.
        """
        if len(plan) == 1 and not (self.folded and next(iter(plan)).imag):
            return [np.eye(len(side.T))], [Group(side.X, None, side.T, side.R)]
        coordinates, groups = [], []
        for shift, members in plan.items():
            half = self.folded and bool(shift.imag)
            U, Q = schur(side.T, "complex" if half or not self.folded else "real")
            values = schur_values(U) if side is self.side else schur_values(U).conj()
            places = nearest_order(self.values, values)[members]
            places = places[self.points[members].imag > 0] if half else places
            T, Q = leading(U, Q, np.isin(np.arange(len(U)), places))
            coordinates.append(Q)
            groups.append(Group(blocks.product(side.X, Q), None, T, blocks.product(side.R, Q)))
        return coordinates, groups


def _spanning(block: Array, like: Array) -> Array:
    """Beside a real basis, a complex block stands for itself and its conjugate."""
    return blocks.real_view(blocks.as_block(block)) if like.dtype.kind != "c" else block


def _gathered(X: Array, coordinates: list[Array], corrections: list[Correction]) -> Array:
    """X + Δ, from the change that each group made in its own coordinates."""
    if all(correction.update is None for correction in corrections):
        return X
    updates = zip(coordinates, (correction.update for correction in corrections), strict=True)
    changes = [np.zeros((len(X), Q.shape[1]), Q.dtype) if D is None else D for Q, D in updates]
    with as_breakdown("the groups of eigenvalues cannot be told apart"):
        back = np.linalg.inv(np.hstack([_spanning(Q, X) for Q in coordinates]))
    return blocks.product(np.hstack([_spanning(D, X) for D in changes]), back, X)


def _both_sides(
    problem: Problem, factor: Shifted, budget: Budget, right: Group, left: Group | bool
) -> tuple[complex, list[Correction]]:
    """``left=True`` asks for a left basis from nothing, in its ``update``."""
    pencil = problem.pencil
    if left is True:  # however loose the goal, the left side is found from accurate eigenvalues
        budget = budget._replace(enough=min(budget.enough, SINGLE), tolerance=min(budget.tolerance, SINGLE))
    sides = [first := _corrected(pencil, factor, right, budget)]
    if isinstance(left, Group):
        sides.append(_corrected(pencil.adjoint, factor.adjoint(), left, budget))
    elif left and first.after <= max(COPIES, budget.unresolved, budget.tolerance):
        X = right.X if first.update is None else right.X + first.update
        if pencil.is_symmetric:
            scaling = pencil.scaling
            sides.append(first._replace(update=over(scaling.rows, times(scaling.columns, X.conj()))))
        else:
            T = blocks.adjoint(right.T if first.values is None else first.values)
            sides.append(_from_sum(pencil.adjoint, factor.adjoint(), pencil.times_M(X), T))
    return factor.shift, sides


def _corrected(pencil: Pencil, factor: Shifted, group: Group, budget: Budget) -> Correction:
    X, whole = group.X, group.whole
    if group.is_done or (whole is not None and _sampled_angle(factor, group.R, whole) < budget.enough):
        return Correction(None, 0.0, 0.0)
    if budget.is_first and not (group.is_stable or budget.is_seed) and _is_wide(X):
        found = _from_sum(pencil, factor, X, group.T)
        if found.update is not None and least_singular_value(C := blocks.gram(X, found.update)) >= NEAR:
            change = blocks.product(found.update, np.linalg.inv(C), -X)
            size = float(blocks.column_norms(change).max())
            return found._replace(update=change, before=size, size=size)
    return _Arnoldi(pencil, factor, group, budget).run()


def _sampled_angle(factor: Shifted, R: Array, X: Array) -> float:
    """About ‖(I − XXᴴ)(A − σM)⁻¹R‖, a group's angle to the eigenspace, from a few combinations of R."""
    samples = factor.solve(blocks.product(R, probes(R.shape[1], min(R.shape[1], _SAMPLES))))
    return float(blocks.column_norms(blocks.without(X, samples)).max())


def _from_sum(pencil: Pencil, factor: Shifted, X: Array, T: Array) -> Correction:
    """A new basis by Krylov–Schur. It keeps the errors of its solves, which a later cycle may remove."""
    try:
        Z, inverses, spread = by_inverse(pencil, factor, X, T, pencil.aim())
    except Breakdown:
        return Correction(None, 1.0, 1.0)
    error = np.inf if factor.error is None else factor.error + EPS * spread
    return Correction(Z, 1.0, 0.0, 1.0, factor.shift + 1 / inverses, unseen=error)


class _Arnoldi(Cycle):
    def _solution(self) -> Solution:
        Y, inverse, defect = graph_subspace(self.H, self.p, self.budget.unresolved)
        tail = self.lead @ Y[-len(self.lead) :] @ inverse
        residual = self.root @ tail @ np.linalg.inv(np.linalg.qr(Y, mode="r"))
        return Solution(max(blocks.spectral_norm(residual), defect), Y, tail, inverse)

    def _tolerance(self, before: float) -> float:
        """Once the angle is small enough, the gain need only take the backward error to the aim."""
        budget = self.budget
        needed = min(budget.enough / 2, before / (_MARGIN * max(self.group.excess, TINY)))
        tight = budget.unresolved if budget.tight and before > budget.unresolved else 0
        return max(budget.tolerance, needed, tight)

    def _correction(self, best: Solution, before: float) -> Correction:
        Z = best.Y[self.p :]
        change = self._combined(np.vstack([np.zeros((self.p, self.p)), Z]), best.tail)
        values = self.factor.shift * np.eye(self.p) + best.inverse
        if best.residual <= min(self._tolerance(before), self.budget.enough):  # so the shift has served
            return self._made(change, before, 0.0, max(before, blocks.spectral_norm(Z)), values)
        return self._made(change, before, best.residual, blocks.spectral_norm(Z), values)
