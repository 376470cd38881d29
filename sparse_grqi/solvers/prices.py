"""What each way of solving is predicted to cost.

Prices are nominal seconds, fitted to the broad suite of ``perf/`` on two cores. Only their ratios matter,
and no clock is read.
"""

from functools import cached_property

import numpy as np

from ..errors import log
from ..linalg.blocks import strips
from .base import System
from .memory import ALWAYS_FITS, free_memory
from .ordering import Forecast, forecast, symmetric_pattern
from .supernodal import Supernodal

_ANALYSIS = 1e-6, 5e-8  # ordering and analysis: for each unknown, and each entry of A
_FACTOR = 1.2e-8, 2.5e-11  # a factorisation: for each entry of the factor, and each multiplication
_SOLVE, _SOLVES = (1e-7, 8e-10), 10  # a Lanczos step on a strip, by unknowns and entries; steps in a run
_PRODUCT = (
    1e-4,
    1.2e-8,
    1.3e-9,
)  # a step of an iteration on a strip: for the call, each unknown and each entry
_PROJECTION, _SLICE = 1e-9, 32  # a strip against a column, beyond as many as one shift serves
_CUBIC_STEPS = 8  # two steps on a tridiagonal matrix, measured, cost as much as so many of an iteration
_FULL_ENTRY = 0.3  # a dense entry beside a sparse one
_BASIS, _PROJECTED = 1.5, 3  # the passes of a step with a basis to keep, or with an M, beside a plain one's
_HIERARCHY = {True: (1e-6, 0.0), False: (3e-6, 1.5e-7)}  # by unknowns and entries: for diffusion, and others
_CYCLE = 3e-8, 3e-9  # a V-cycle on a strip, by unknowns and entries
_SMALL, _NARROW = 500, 16  # up to this order, or so many diagonals, no fill needs a forecast
_CLOSER_LOOK = 2, 10  # ordering a network takes so many times a mesh's analysis: if like a tree, and if not
_NETWORK_ROWS = 4, 16  # entries in a row: a mesh has more than 4, a network that fills little fewer than 16


class Prices:
    def __init__(self, system: System) -> None:
        self._system = system
        self._copies = (1 if system.hermitian else 2) * (1 if system.real else 2)
        self._analysis = 0.0 if system.full else _ANALYSIS[0] * system.n + _ANALYSIS[1] * system.entries

    def step(self, columns: int) -> float:
        """A step of an iteration, with its products and its sums."""
        system, (call, unknown, entry) = self._system, _PRODUCT
        entries = (system.entries + getattr(system.M, "nnz", 0)) * (_FULL_ENTRY if system.full else 1)
        if columns == 1 or not system.explicit:
            return call + columns * (1 if system.real else 2) * (
                _BASIS * unknown * system.n + entry * entries
            )
        passes = 1 if system.M is None else _PROJECTED
        projection = _PROJECTION * max(columns - _SLICE, 0) * system.n
        return call + self._strips(columns) * (passes * unknown * system.n + entry * entries + projection)

    def cycle(self, columns: int) -> float:
        """The same with a V-cycle."""
        system = self._system
        return self.step(columns) + self._strips(columns) * (
            _CYCLE[0] * system.n + _CYCLE[1] * system.entries
        )

    def hierarchy(self, diffusion: bool) -> float:
        return _HIERARCHY[diffusion][0] * self._system.n + _HIERARCHY[diffusion][1] * self._system.entries

    def undercuts_factors(self, price: float, spent: float = np.inf, columns: int = 0) -> bool:
        """Whether a price is below that of a factorisation, and of refining so many columns with it.

        The fill is looked into only as far as the answer needs, since that too takes time: no further
        than the forecast until the price, and what has been ``spent`` on the other way, would pay for that.
        """
        if price < self._factorising(self._system.entries, 0.0, columns) and not self._is_condensed:
            return True
        if price >= self._factorising(*self._forecast[:2], columns):
            return False
        if min(price, spent) < _CLOSER_LOOK[self._is_tangled] * self._analysis:
            return True
        return price < self._factorising(*self._fill, columns)

    @property
    def is_mesh(self) -> bool:
        """Whether its graph has narrow levels. Multigrid's coarse levels fill in on any other."""
        return self._forecast.reliable

    def fits(self, share: float) -> bool:
        """Whether the factors fit in this part of the free memory."""
        if (size := 8.0 * self._copies * self._forecast[0]) < ALWAYS_FITS or size < share * free_memory():
            return True
        return 8.0 * self._copies * self._fill[0] < share * free_memory()

    def _strips(self, columns: int) -> int:
        return strips(columns * (1 if self._system.real else 2))

    def _factorising(self, entries: float, work: float, columns: int) -> float:
        if self._system.full:  # LAPACK's panels cost little beside their arithmetic
            return self._copies * (_FACTOR[0] * entries / 4 + _FACTOR[1] * work)
        if self._system.sparse and max(self._system.bandwidths) <= 1:  # no factors, and a cubic iteration
            return self._copies * _CUBIC_STEPS * self.step(max(columns, 1))
        sides, factors = (1, max(columns / _SLICE, 1)) if self._system.hermitian else (2, 1)
        solves = sides * _SOLVES * self._strips(columns) * (_SOLVE[0] * self._system.n + _SOLVE[1] * entries)
        return self._analysis + factors * self._copies * (_FACTOR[0] * entries + _FACTOR[1] * work) + solves

    @property
    def _is_tangled(self) -> bool:
        return self._system.entries >= _NETWORK_ROWS[0] * self._system.n

    @cached_property
    def _is_condensed(self) -> bool:
        """Whether it is banded or Hessenberg, and so needs no ordering and makes no fill."""
        system = self._system
        narrow = sum(system.bandwidths) <= _NARROW if system.sparse else True
        return narrow or (min(system.bandwidths) <= 1 and system.full)

    @cached_property
    def _forecast(self) -> Forecast:
        system = self._system
        if self._is_condensed or system.n <= _SMALL:
            return Forecast(system.entries, 0.0, True)
        if system.full:
            return Forecast(system.n**2, system.n**3 / 3, True)
        fill = forecast(*symmetric_pattern(system))
        log.info("a factorisation is forecast to take %.1e multiplications", self._copies * fill.work)
        return fill

    @cached_property
    def _fill(self) -> tuple[float, float]:
        """The entries and multiplications of a factor. A network may fill far less than its forecast."""
        (entries, work, reliable), system = self._forecast, self._system
        if not work or system.entries >= _NETWORK_ROWS[1] * system.n or (reliable and self._is_tangled):
            return entries, work
        analysis = Supernodal(system).analysis
        return analysis.entries, analysis.work
