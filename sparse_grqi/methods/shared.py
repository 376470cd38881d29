"""Few factorisations for all the shifts: one to begin with, and more only where progress is slow."""

import logging

import numpy as np

from .. import blocks
from ..accuracy.quotient import Side
from ..accuracy.small import leading, nearest_order, schur, schur_values
from ..arrays import EPS, Array
from ..errors import Breakdown
from ..pencil import Pencil
from ..problem import Problem
from ..shifts import Job, Shifted, Shifts, plain
from .arnoldi import Budget, Cycle, Group, correct
from .base import Goal, Iterate, Move
from .placement import Spectrum

log = logging.getLogger("sparse_grqi")


class Shared:
    name = "shared"

    def __init__(self, shifts: Shifts, goal: Goal) -> None:
        self._shifts, self._goal = shifts, goal
        self._plan = [known.shift for known in shifts.kept]
        self._slow: dict[complex, int] = {}

    def step(self, iterate: Iterate) -> Move:
        right, left = iterate
        spectrum = Spectrum(right)
        plan = self._replan(spectrum)
        right_parts = _divide(right, spectrum, plan, spectrum.values)
        left_parts = None if left is None else _divide(left, spectrum, plan, None)
        if left_parts and any(a[0].shape != b[0].shape for a, b in zip(right_parts, left_parts, strict=True)):
            left = left_parts = None  # it belongs to other eigenvalues
        budgets = [self._budget(spectrum, shift, members) for shift, members in plan.items()]
        jobs = []
        for k, shift in enumerate(plan):
            other = left_parts[k][1] if left_parts else self._goal.two_sided
            jobs.append(Job(shift, float(right.noise.max()), (right_parts[k][1], other, budgets[k])))
        outcomes = self._shifts.map(_correct_sides, jobs)
        self._shifts.retain(list(plan) + [outcome[0] for outcome in outcomes])
        self._plan, self._slow = [outcome[0] for outcome in outcomes], {}

        move = Move(right.X, error=0.0)
        for (shift, *cycles), budget, members in zip(outcomes, budgets, plan.values(), strict=True):
            for cycle in filter(None, cycles):
                self._judge(move, shift, cycle, budget, len(spectrum.split(members, 1)) > 1)
        rights, lefts = [outcome[1] for outcome in outcomes], [outcome[2] for outcome in outcomes]
        if right.pencil.definite:
            move.right, move.values = _gather_ritz(right, list(plan.values()), rights)
            move.probes = [c.probe._replace(members=m) for c, m in zip(rights, plan.values(), strict=True)]
        else:
            move.right = _gather(right.X, [part[0] for part in right_parts], rights)
        if left is not None and left_parts:
            move.left = _gather(left.X, [part[0] for part in left_parts], lefts)
        elif self._goal.two_sided:
            move.error = max(move.error, 1.0)
            if all(cycle is not None and cycle.after < 1e-5 for cycle in lefts):
                move.left = np.hstack([_spanning(cycle.update, right.X) for cycle in lefts])
        return move

    def _judge(self, move: Move, shift: complex, cycle: Cycle, budget: Budget, divisible: bool) -> None:
        """Enter a cycle's error in the move, and mark its shift for splitting if it served poorly."""
        before, after = cycle.before, cycle.after
        log.debug("shift %s: residual %.1e to %.1e, correction %.1e", shift, before, after, cycle.size)
        done = after <= max(budget.blur, budget.enough)
        # Far from normality, a shift between eigenvalues can magnify rounding errors more than the errors sought.
        magnifies = done and divisible and 1e-9 > before > max(1e-12, 300 * cycle.size, budget.blur, budget.enough)
        if magnifies or (not done and after > 1e-4 * before):
            self._slow[shift] = 1 if after < 1e-2 * before and not magnifies else 2
            move.replanned |= divisible
        if done and not magnifies:
            move.error, move.floor = max(move.error, min(before, cycle.size + after)), max(move.floor, 1e-10)
        else:
            move.error = max(move.error, before)
        move.floor = max(move.floor, 2 * budget.blur)

    def _replan(self, spectrum: Spectrum) -> dict[complex, Array]:
        """Shifts and the eigenvalues of each: the old shifts where they still suit and were fast enough."""
        shifts: list[complex] = []
        for old, members in zip([*self._plan, None], self._members(spectrum, self._plan), strict=True):
            if not len(members):
                continue
            suits = old is not None and spectrum.suits(old, members)
            if suits and old is not None and old not in self._slow:
                shifts.append(old)
                continue
            depth = self._slow.get(old, 0) if suits and old is not None else 0
            for part in spectrum.split(members, depth * (8 if self._shifts.solver.cost < 4 else 1)):
                fresh = spectrum.shift_for(part)
                images = [image for shift in shifts for image in self._shifts.images(shift)[1:]]
                room = 0.5 * spectrum.disc(part)[1] + 0.1 * spectrum.standoff(part)
                shifts.append(next((i for i in images if abs(i - fresh) <= room and spectrum.suits(i, part)), fresh))
        shifts = list(dict.fromkeys(plain(complex(spectrum.fold(np.array(shift)))) for shift in shifts))
        plan = {s: members for s, members in zip(shifts, spectrum.assign(shifts), strict=False) if len(members)}
        if list(plan) != self._plan:
            unit = spectrum.side.pencil.scaling.unit
            log.info("shifts: %s", ", ".join(f"{s * unit:.6g} for {len(m)} eigenvalues" for s, m in plan.items()))
        return plan

    @staticmethod
    def _members(spectrum: Spectrum, plan: list[complex]) -> list[Array]:
        return spectrum.assign(plan) if plan else [np.arange(len(spectrum.values))]

    def _budget(self, spectrum: Spectrum, shift: complex, members: Array) -> Budget:
        values, pencil = spectrum.values[members], spectrum.side.pencil
        angle = self._goal.angle or EPS
        tight = spectrum.disc(members)[1] < spectrum.standoff(members)
        blur = 8 * EPS * np.abs(values).max() / np.abs(values - shift).min()
        steps = int(min(10 + self._shifts.solver.cost, 24) + 32 / len(members))
        room = min(4e9 / (16 * pencil.n), 800) / len(members)
        return Budget(angle, 0.5 * angle, blur, tight, int(max(min(steps, room), 4)))


def _divide(side: Side, spectrum: Spectrum, plan: dict[complex, Array], own: Array | None) -> list[tuple[Array, Group]]:
    """For each shift, the coordinates in the side's basis of its invariant subspace, and that group.

    A complex shift of a real basis takes the eigenvalues above the axis, and their conjugates follow.
    ``own`` is None for the left side, whose eigenvalues are the conjugates of the spectrum's.
    """
    if side.T.ndim == 1:
        if len(plan) == 1:
            return [(np.empty(0), Group(side.X, side.MX, side.T, side.R))]
        return [
            (m, Group(side.X.take(m, 1), side.MX.take(m, 1), side.T[m], side.R.take(m, 1))) for m in plan.values()
        ]
    parts = []
    for shift, members in plan.items():
        half = spectrum.folded and bool(shift.imag)
        if len(members) == len(side.T) and not half:
            parts.append((np.eye(len(side.T)), Group(side.X, None, side.T, side.R)))
            continue
        U, Q = schur(side.T, "complex" if half or not spectrum.folded else "real")
        values = schur_values(U) if own is not None else schur_values(U).conj()
        chosen = np.zeros(len(U), bool)
        chosen[nearest_order(spectrum.values, values)[members[spectrum.points[members].imag > 0] if half else members]] = True
        T, Q = leading(U, Q, chosen)
        parts.append((Q, Group(blocks.product(side.X, Q), None, T, blocks.product(side.R, Q))))
    return parts


def _correct_sides(
    problem: Problem, factor: Shifted, right: Group, left: Group | bool, budget: Budget
) -> tuple[complex, Cycle, Cycle | None]:
    """Both sides of a group. ``left=True`` asks for a left basis from nothing, which ``update`` then holds."""
    pencil = problem.pencil
    cycle, other = correct(pencil, factor, right, budget), None
    if isinstance(left, Group):
        other = correct(pencil.adjoint, factor.adjoint(), left, budget)
    elif left and cycle.after <= max(1e-9, budget.blur, budget.tolerance):
        start = _left_start(pencil, right.X if cycle.update is None else right.X + cycle.update)
        other = correct(pencil.adjoint, factor.adjoint(), start, budget._replace(steps=2 * budget.steps), far=True)
        other.update = start.X if other.update is None else start.X + other.update
    return factor.shift, cycle, other


def _left_start(pencil: Pencil, X: Array) -> Group:
    """Y = orth(MX). For an invariant X the left subspace is Y plus a part orthogonal to Y, linear in R."""
    AX, MX = pencil.residual(X, np.zeros(X.shape[1]))
    Y = blocks.orthonormal(MX)
    T = np.linalg.solve(blocks.gram(MX, Y), blocks.gram(AX, Y))
    return Group(Y, None, T, pencil.adjoint.residual(Y, T)[0])


def _spanning(block: Array, like: Array) -> Array:
    """Beside a real basis, a complex block stands for itself and its conjugate."""
    return blocks.real_view(blocks.as_block(block)) if like.dtype.kind != "c" else block


def _gather(X: Array, coordinates: list[Array], cycles: list[Cycle]) -> Array:
    """X + Δ, from the change that each group made in its own coordinates."""
    if all(cycle.update is None for cycle in cycles):
        return X
    changes = [
        np.zeros((len(X), Q.shape[1]), Q.dtype) if cycle.update is None else cycle.update
        for Q, cycle in zip(coordinates, cycles, strict=True)
    ]
    if X.dtype.kind != "c" and not all(Q.dtype == D.dtype for Q, D in zip(coordinates, changes, strict=True)):
        return np.hstack([blocks.product(X, Q, D) for Q, D in zip(coordinates, changes, strict=True)])
    try:
        back = np.linalg.inv(np.hstack([_spanning(Q, X) for Q in coordinates]))
    except np.linalg.LinAlgError:
        raise Breakdown("the groups of eigenvalues cannot be told apart") from None
    return blocks.product(np.hstack([_spanning(D, X) for D in changes]), back, X)


def _gather_ritz(side: Side, groups: list[Array], cycles: list[Cycle]) -> tuple[Array, Array]:
    if all(cycle.update is None for cycle in cycles):
        return side.X, side.T
    if len(cycles) == 1:
        return cycles[0].update, cycles[0].values  # type: ignore[return-value]
    X, values = side.X.copy(), side.T.copy()
    for members, cycle in zip(groups, cycles, strict=True):
        if cycle.update is not None:
            X[:, members], values[members] = cycle.update, cycle.values
    return X, values
