"""The one loop: it runs a plan of methods, decides when to stop, and keeps the best iterate."""

import logging
from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from ..accuracy.bounds import Probe
from ..accuracy.quotient import Side, measure
from ..accuracy.small import nearest_order
from ..arrays import EPS, Array
from ..errors import Breakdown
from .base import Goal, Iterate, Method, Move
from .start import Start

log = logging.getLogger("sparse_grqi")

#: The angle that counts as the last digit, and the backward error that must go with it.
LAST_DIGIT = 16 * EPS

DEPARTED = "the start is near no eigenspace: the iteration left it by more than 45°"
AMBIGUOUS = "the start is near no eigenspace in particular: one was found, but others may be as near"


@dataclass
class Outcome:
    iterate: Iterate
    converged: bool = False
    message: str = ""
    #: The estimated angle to the eigenspace.
    error: float = np.inf
    probes: list[Probe] | None = None
    #: True if a structure gives the left subspace.
    tied: bool = False


def _same_values(before: Side, after: Side) -> bool:
    """Whether the eigenvalues agree to rounding: their own, or the matrix's if they are zero or not small."""
    sizes, noise = np.abs(before.values), float(before.noise.max())
    slack = 16 * EPS * sizes
    if not before.pencil.definite:
        slack += np.where((sizes <= 2 * noise) | (noise <= 1e3 * EPS * sizes), 4 * noise, 0)
    return bool(
        (np.abs(after.values[nearest_order(before.values, after.values)] - before.values) <= slack).all()
    )


class Loop:
    """``report(method, iterate, move)`` hears of each step, and may raise ``StopIteration``.

    ``tie`` gives the left basis from the right one, if a structure does.
    """

    def __init__(
        self,
        start: Start,
        goal: Goal,
        maxiter: int,
        report: Callable[[str, Iterate, Move], None],
        tie: Callable[[Array], Array] | None,
    ) -> None:
        self._tie = tie
        self._start, self._goal, self._maxiter, self._report = start, goal, maxiter, report
        self._angle = max(goal.angle, LAST_DIGIT)
        self.steps = 0
        self.method, self._reporting = "", False

    def run(self, iterate: Iterate, plan: Generator[Method, None, None]) -> Outcome:
        """Try each method in turn, from the best iterate so far, until one converges.

        A ``MemoryError`` is thrown into the plan, which may answer with a leaner method.
        """
        self._first = self._best = outcome = Outcome(iterate)
        self._departed = False
        self._steady: Iterate | None = None
        method = next(plan, None)
        while method is not None:
            self.method = method.name
            try:
                outcome = self._iterate(method, self._best.iterate)
            except StopIteration:
                return self._failure("stopped by the callback")
            except MemoryError as error:
                try:
                    method = plan.throw(error)
                    continue
                except StopIteration:
                    return self._failure(f"iterating fell short, and there is no room to factorise: {error}")
            except (Breakdown, np.linalg.LinAlgError) as error:
                if self._reporting:  # it is the callback's own
                    raise
                outcome = self._failure(f"the iteration broke down: {error}")
            if outcome.converged or not self._goal.angle or self.steps >= self._maxiter:
                break
            if self._steady is not None and outcome.message != AMBIGUOUS:
                # Its residuals are rounding errors and its values stay put: it drifts within one eigenspace.
                return self._success(self._steady, True, 1e-8, None)
            log.info("%s fell short: %s", method.name, outcome.message)
            method = next(plan, None)
        return outcome

    def _iterate(self, method: Method, iterate: Iterate) -> Outcome:
        fixed, near = not self._goal.angle, True
        previous, error, least_error = iterate, np.inf, np.inf
        least_backward, idle, away = iterate.backward_error, 0, 0
        move, travelled = Move(iterate.right.X), np.inf if self.steps else 0.0
        while self.steps < self._maxiter or (not fixed and self._is_small(iterate)):
            move = method.step(iterate)
            stagnant = 0.25 * error < move.error <= move.floor and not move.replanned
            allowance = 4 if stagnant and iterate.backward_error > 0.5 * previous.backward_error else 1
            if not fixed and (move.error <= self._angle or stagnant) and self._is_small(iterate, allowance):
                if not self._is_small(iterate) and self._is_small(previous):
                    return self._success(previous, near, error, None)
                return self._success(iterate, near, move.error, move.probes)
            if self.steps == self._maxiter:
                break
            previous, iterate = iterate, self._advance(iterate, move)
            error = move.error
            if near and self._is_small(previous) and _same_values(previous.right, iterate.right):
                self._steady = previous
            travelled += move.distance
            near = travelled < 1e-5 or self._start.is_near(iterate.right)
            self.steps += 1
            if near and self._score(iterate) <= max(2 * self._score(self._best.iterate), LAST_DIGIT):
                self._best = Outcome(iterate, error=min(move.error, move.remaining))
            self._reporting = True
            self._report(method.name, iterate, move)
            self._reporting = False
            if fixed:
                continue
            if move.remaining <= self._angle and self._is_small(iterate):
                return self._success(iterate, near, move.remaining, None)
            away = 0 if near else away + 1
            if away > 2:
                return self._success(iterate, False, error, None)
            better = (
                move.replanned or error < 0.5 * least_error or iterate.backward_error < 0.5 * least_backward
            )
            least_error, least_backward = min(least_error, error), min(least_backward, iterate.backward_error)
            idle = 0 if better else idle + 1
            if idle == 3:
                self._departed |= not near
                return self._failure("the iteration stalled")
        if fixed:
            error = min(move.error, move.remaining)
            done = near and self._is_small(iterate) and (error <= 1e-10 or np.isinf(error))
            return Outcome(iterate, done, f"took {self.steps} steps, as asked" if near else DEPARTED, error)
        self._departed |= not near
        return self._failure(f"maxiter={self._maxiter} was reached")

    def _advance(self, iterate: Iterate, move: Move) -> Iterate:
        right, left = iterate
        pencil = right.pencil
        if move.right is not right.X:
            right = measure(pencil, move.right, move.values)
        if move.left is None or left is None or move.left is not left.X:
            left = None if move.left is None else measure(pencil.adjoint, move.left)
        return Iterate(right, left)

    def _is_small(self, iterate: Iterate, allowance: float = 1) -> bool:
        whole = iterate.left is not None or not self._goal.two_sided
        return whole and iterate.backward_error <= allowance * self._angle

    def _score(self, iterate: Iterate) -> float:
        if iterate.left is None and self._goal.two_sided:
            return iterate.backward_error + 1e-3
        return iterate.backward_error

    def _success(self, iterate: Iterate, near: bool, error: float, probes: list[Probe] | None) -> Outcome:
        right, left = iterate
        Y = self._tie(right.X) if self._tie else None if left is None else left.X
        if near and Y is not None and self._start.is_ambiguous(right, Y):
            self._best = self._first
            return Outcome(iterate, False, AMBIGUOUS, error)
        if near:
            return Outcome(iterate, True, "converged", error, probes)
        self._departed, self._best = True, self._first if self._is_lost(self._best.iterate) else self._best
        return self._failure(DEPARTED)

    def _failure(self, why: str) -> Outcome:
        best = self._best.iterate
        if self._departed and best.right.backward_errors.max() > 1e-10:
            why = DEPARTED
        elif why != DEPARTED and not why.startswith(("stopped", "maxiter")) and self._is_lost(best):
            why = f"the start is near no eigenspace that could be found: {why}"
        return Outcome(best, False, why, self._best.error)

    @staticmethod
    def _is_lost(iterate: Iterate) -> bool:
        return bool(iterate.right.backward_errors.max() > 1e-6)
