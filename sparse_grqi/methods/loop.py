"""The one loop: it steps with a method until the rule says stop, and keeps the best iterate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..accuracy.quotient import measure
from ..accuracy.side import RitzSide
from ..errors import Breakdown
from .base import Iterate, Method, Move
from .start import Start
from .stiff import relaxed
from .stopping import Estimate, Reading, Stop, StoppingRule

_HALF_DONE = 1e-3  # an iterate without its left side ranks behind any whole one that has three digits
_LATER = 2  # a later iterate has the better angle, so it may have this many times the backward error


class Ending(NamedTuple):
    iterate: Iterate
    stop: Stop
    steps: int
    detail: str = ""


def loop(
    method: Method, first: Iterate, start: Start, maxiter: int, record: Callable[[Iterate, Estimate], None]
) -> Ending:
    """``record`` hears of each step, and may raise ``StopIteration``."""
    rule = StoppingRule(method.goal.angle, maxiter)
    current = shown = best = first
    readings: list[Reading] = [_reading(method, first, True)]
    estimates: list[Estimate] = []
    least = _score(readings[0])
    while not (stop := rule(readings, estimates)):
        try:
            move = method.step(current)
            estimates.append(move.estimate)
            if stop := rule(readings, estimates):
                break
            current = _measured(current, move)
            shown = _as_wide_as(first, current, start)
            readings.append(_reading(method, current, start.is_near(shown.right)))
        except (Breakdown, np.linalg.LinAlgError) as error:
            return Ending(best, Stop.BREAKDOWN, len(readings) - 1, str(error))
        if readings[-1].near and _score(readings[-1]) <= max(_LATER * least, rule.angle):
            best, least = shown, _score(readings[-1])
        try:
            record(shown, move.estimate)
        except StopIteration:
            return Ending(best, Stop.CALLBACK, len(readings) - 1)
    return Ending(best if rule.angle else shown, stop, len(readings) - 1)


def _as_wide_as(first: Iterate, current: Iterate, start: Start) -> Iterate:
    """Without the near copies that a method has taken in."""
    if not isinstance(right := current.right, RitzSide) or len(right.T) == len(first.right.T):
        return current
    return Iterate(right.nearest(start.overlaps(right)))


def _measured(old: Iterate, move: Move) -> Iterate:
    """A side whose basis the step has left alone keeps its measurements."""
    (right, left), pencil = old, old.right.pencil
    if move.right is not right.X:
        right = measure(pencil, relaxed(pencil, move.right), move.values)
    if left is None or move.left is not left.X:
        left = None if move.left is None else measure(pencil.adjoint, relaxed(pencil.adjoint, move.left))
    return Iterate(right, left)


def _reading(method: Method, iterate: Iterate, near: bool) -> Reading:
    return Reading(iterate.error, iterate.left is not None or not method.goal.two_sided, near)


def _score(reading: Reading) -> float:
    return reading.error + (0 if reading.whole else _HALF_DONE)
