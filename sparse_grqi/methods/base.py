"""What the loop and the iterations say to each other."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..accuracy.side import Side
from ..linalg import Array
from ..shifted.shifts import Shifts
from .stopping import Estimate


class Iterate(NamedTuple):
    """``left`` is None while there is none yet, and in a one-sided run."""

    right: Side
    left: Side | None = None

    @property
    def error(self) -> float:
        """The worst local backward error."""
        return max(float(side.errors.max()) for side in self if side is not None)


class Goal(NamedTuple):
    """The angle to reach, which is 0 for a fixed number of steps, and whether to iterate on the left too."""

    angle: float
    two_sided: bool
    #: True if the start is from a Krylov sequence, and so as accurate as the solves that made it.
    is_seed: bool = False


class Move(NamedTuple):
    """The next iterate's bases, what the step learnt, and the quotients of the right columns if known."""

    right: Array
    left: Array | None = None
    estimate: Estimate = Estimate()
    values: Array | None = None


class Method(ABC):
    name: str

    def __init__(self, shifts: Shifts, goal: Goal) -> None:
        self.shifts, self.goal = shifts, goal

    @classmethod
    def suits(cls, shifts: Shifts, side: Side) -> bool:
        """Whether it is worth a try with this back end, from this start."""
        return True

    @abstractmethod
    def step(self, iterate: Iterate) -> Move: ...
