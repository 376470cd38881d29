"""Few factorisations for all the shifts: one to begin with, and more only where progress is slow."""

from collections.abc import Sequence

import numpy as np

from ...errors import Breakdown, log
from ...linalg import COPIES, EPS, FLOOR, Array
from ...shifted.shifts import Job, Shifts, Task
from ..base import Goal, Method
from ..stopping import Estimate
from .cycle import Budget, Correction
from .placement import Spectrum

_FAST, _FAIR = 1e-4, 1e-2  # a cycle that gains less has its group halved once, or twice
_CHEAP, _ALL_APART = 4, 8  # where a factorisation costs fewer solves, so many halvings part every eigenvalue
_MAGNIFIED, _VISIBLE = 300, 1e-12  # a residual this far above its correction, and this large, is rounding
_STEPS, _NARROW = (10, 24), 32  # the blocks of a cycle, more if factors are dear; and columns on top of them
_MOST_BYTES, _MOST_COLUMNS, _LEAST_STEPS = 4e9, 800, 4  # the basis must fit, and its Schur form stay cheap
_ROUGH_GAIN = 0.05  # the least gain of a step in single precision
_NOISES, _ROUNDINGS = 16, (8, 1024)  # copies scatter by so much noise, but within so many of their own digits


class Shared(Method):
    """What block Lanczos and block Arnoldi have in common: the shifts, the budgets and the assessment."""

    name = "shared"

    def __init__(self, shifts: Shifts, goal: Goal) -> None:
        super().__init__(shifts, goal)
        #: The shifts of the last step, and how often the group of each is to be halved.
        self._halvings = dict.fromkeys((known.shift for known in shifts.kept), 0)
        #: Factors in single precision serve while each step gains on the error of the last.
        self._trusts_rough, self._error = True, np.inf

    def _plan(self, spectrum: Spectrum) -> dict[complex, Array]:
        if (pole := self.shifts.solver.pole) is not None:
            if spectrum.folded and pole.imag:
                raise Breakdown("the given inverse is complex, and the subspace is real")
            return {pole: np.arange(len(spectrum.values))}
        plan, unit = spectrum.placed(self._halvings, self.shifts.images), spectrum.side.pencil.scaling.unit
        if list(plan) != list(self._halvings):
            groups = (f"{shift * unit:.6g} for {len(members)} eigenvalues" for shift, members in plan.items())
            log.info("shifts: %s", ", ".join(groups))
        return plan

    def _correct(
        self, task: Task, spectrum: Spectrum, plan: dict[complex, Array], *sides: Sequence[object]
    ) -> tuple[list[list[Correction]], Estimate]:
        """Run ``task(problem, factor, budget, *sides)``, which gives its shift and corrections, for each."""
        budgets = [self._budget(spectrum, shift, members) for shift, members in plan.items()]
        noises, arguments = map(spectrum.noise, plan.values()), zip(budgets, *sides, strict=True)
        rough = [self._trusts_rough and self._may_be_rough(spectrum, *group) for group in plan.items()]
        jobs = list(map(Job, plan, noises, arguments, rough))
        used, corrections = zip(*self.shifts.map(task, jobs), strict=True)
        self.shifts.retain([*plan, *used])
        self._halvings, estimates = dict.fromkeys(used, 0), []
        for shift, made, budget, members in zip(used, corrections, budgets, plan.values(), strict=True):
            divisible = self.shifts.solver.pole is None and (
                len(spectrum.split(members, 1)) > 1 or spectrum.closer(shift, members) is not None
            )
            estimates += [self._assess(shift, correction, budget, divisible) for correction in made]
        errors, remaining, floors, replanned = map(max, zip(*estimates, strict=True))
        if any(known.is_rough for known in self.shifts.kept) and errors > max(
            _ROUGH_GAIN * self._error, floors
        ):
            self._trusts_rough, replanned = False, True
        self._error = errors
        return list(corrections), Estimate(errors, remaining, floors, replanned)

    def _may_be_rough(self, spectrum: Spectrum, shift: complex, members: Array) -> bool:
        return False

    def _assess(self, shift: complex, correction: Correction, budget: Budget, divisible: bool) -> Estimate:
        """What a correction says of the angle. A shift that served poorly is marked for splitting."""
        _, before, after, size, _, best_gain, unseen = correction
        log.debug("shift %s: residual %.1e to %.1e, correction %.1e", shift, before, after, size)
        goal = max(budget.unresolved, 2 * budget.tolerance, before * best_gain)
        # Far from normality, a shift between eigenvalues can magnify rounding above the errors sought.
        magnifies = after <= goal and divisible and COPIES > before > max(_VISIBLE, _MAGNIFIED * size, goal)
        if correction.update is None and before < budget.enough:
            return Estimate(0.0, 0.0, FLOOR)
        if after <= goal and not magnifies:
            return Estimate(min(before, size + after), after + unseen, max(FLOOR, 2 * budget.unresolved))
        if slow := magnifies or after > _FAST * before:
            halvings = 1 if after < _FAIR * before and not magnifies else 2
            self._halvings[shift] = halvings * (_ALL_APART if self.shifts.solver.cost < _CHEAP else 1)
        return Estimate(before, floor=2 * budget.unresolved, replanned=slow and divisible)

    def _budget(self, spectrum: Spectrum, shift: complex, members: Array) -> Budget:
        values, pencil, angle = spectrum.values[members], spectrum.side.pencil, self.goal.angle or EPS
        size, scatter = np.abs(values).max(), _NOISES * spectrum.noise(members)
        if pencil.explicit and size > spectrum.doubt(members):  # exact residuals resolve more than that
            scatter = np.clip(scatter, *(EPS * size * roundings for roundings in _ROUNDINGS))
        steps = int(min(_STEPS[0] + self.shifts.solver.cost, _STEPS[1]) + _NARROW / len(members))
        room = min(_MOST_BYTES / (16 * pencil.n), _MOST_COLUMNS) / len(members)
        return Budget(
            enough=angle if spectrum.side.errors.max() <= angle else 0.0,
            tolerance=angle / 2,
            unresolved=scatter / np.abs(values - shift).min(),
            tight=spectrum.disc(members)[1] < spectrum.standoff(members),
            steps=int(max(min(steps, room), _LEAST_STEPS)),
            is_first=self._error == np.inf,
        )
