"""Choosing by trial: an iteration goes on for as long as its own rate says that it is the cheaper way."""

from collections.abc import Callable
from itertools import islice

import numpy as np
import scipy.linalg as la

from ..errors import Breakdown
from ..linalg import Array, matrices, random_block
from ..linalg.krylov import lanczos
from .base import System

_FORESIGHT = 10  # a plateau may end at any time, so no more than this times the work so far is expected
_MARGIN = 0.1  # of the values' spread, and its square of their size: more than a usable start is off by
_PROBES = 12  # Lanczos steps, which find a third of the spectrum behind the values, or any wide part of it


class Trial:
    """``price(columns)`` is that of a step, and ``is_worth(price, spent)`` says that no other way is cheaper.

    What has been spent so far limits how closely the other ways are priced.
    """

    def __init__(self, price: Callable[[int], float], is_worth: Callable[[float, float], bool]) -> None:
        self._price, self._is_worth = price, is_worth
        self._spent, self._course, self.is_lost = 0.0, [(0.0, np.inf)], False

    def begin(self, excess: float = np.inf) -> None:
        """A new solve, whose rate is its own, with a residual that is so many times its goal."""
        self._course = [(self._spent, float(np.log(max(excess, 1.0))))]

    def spend(self, columns: int, steps: int = 1, excess: float | None = None) -> None:
        """Enter some steps, after which the residual is ``excess`` times its goal, if that is known."""
        self._spent += steps * self._price(columns)
        price = self._spent if excess is None else self._expected(excess)
        self.is_lost = not self._is_worth(price, self._spent)
        if self.is_lost:
            raise Breakdown("iterating would cost more than another solver")

    def _expected(self, excess: float) -> float:
        """The price of the rest of the solve, at the rate of the later half of it so far."""
        left = min(float(np.log(max(excess, 1.0))), self._course[-1][1])
        self._course.append((self._spent, left))
        then, before = self._course[(len(self._course) - 1) // 2]
        most = _FORESIGHT * (self._spent - self._course[0][0])
        return (
            min(left * (self._spent - then) / (before - left), most) if before > left else most * bool(left)
        )


def is_at_an_end(system: System, values: Array) -> bool:
    """False if a few Lanczos steps find eigenvalues of a Hermitian pencil on both sides of these."""
    low, high, scales = (
        values.real.min(),
        values.real.max(),
        system.sizes.at(np.abs(values).max())[:, 0] ** -0.5,
    )
    margin = _MARGIN * (high - low + _MARGIN * np.abs(values).max())
    for shift, side in ((low - margin, 0), (high + margin, -1)):

        def shifted(x: Array, shift: float = shift) -> Array:
            x = (scales * x)[:, None]
            return scales * (matrices.apply(system.A, x) - shift * matrices.apply(system.M, x))[:, 0]

        alphas, betas = zip(*islice(lanczos(shifted, random_block(system.n, 1)[:, 0]), _PROBES), strict=True)
        if (la.eigvalsh_tridiagonal(alphas, betas[:-1])[side] < 0) == bool(side):
            return True
    return False
