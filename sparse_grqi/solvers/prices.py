"""What each way of solving is predicted to cost.

Prices are nominal seconds, fitted to the broad suite of ``perf/`` on two cores. Only their ratios matter,
and no clock is read.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..errors import log
from ..linalg.blocks import strips
from .base import System
from .memory import ALWAYS_FITS, free_memory
from .ordering import Forecast, forecast, symmetric_pattern
from .supernodal import analysis_of

_ANALYSIS = 1e-6, 5e-8  # ordering and analysis: for each unknown, and each entry of A
_FACTOR = 1.2e-8, 2.5e-11  # a factorisation: for each entry of the factor, and each multiplication
_SOLVE, _SOLVES = (1e-7, 8e-10), 10  # a Lanczos step on a strip, by unknowns and entries; steps in a run
_PRODUCT = (
    1e-4,
    1.2e-8,
    1.3e-9,
)  # a step of an iteration on a strip: for the call, each unknown and each entry
_IN_KERNEL = 0.4  # the share of its price that a step of Krylov–Schur takes if it needs no Python
_CALLS = 3  # a step on a block calls so many kernels from Python
_PROJECTION, _SLICE = 1e-9, 32  # a strip against a column, beyond as many as one shift serves
_BLOCK_SUMS, _BLOCK_RITZ = 1e-8, 3e-7  # two columns of a refinement: for each unknown, and each column more
_A_SLICE, _STRIP_CALL = 8e-3, 1e-3  # the bookkeeping of a slice, and of a step of block Lanczos
_COUNTS = 8, 1 / 8  # factorisations of a search in slices: to find the band, and for each mode
_BASIS_A_MODE, _PRODUCTS_A_MODE = 2.5, 10  # one sequence: its vectors, and its steps if it has no inverse
_SEQUENCE = 3e-10, 4e-9  # its step: for each entry of the basis, and of the projected matrix
_INVERSE, _USES = (4e-9, 100), (40, 10)  # its solve, by entries or in steps; how many, and for each mode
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
        #: That of the forecast, which a trial need not ask for until it has cost as much.
        self.forecasting = self._analysis / 2

    def step(self, columns: int, is_sequence: bool = False) -> float:
        """A step of an iteration, with its products and its sums: of Krylov–Schur, if it ``is_sequence``."""
        system, (call, unknown, entry) = self._system, _PRODUCT
        entries = (system.entries + getattr(system.M, "nnz", 0)) * (_FULL_ENTRY if system.full else 1)
        if columns == 1 or not system.explicit:
            share = _IN_KERNEL if is_sequence and sp.issparse(system.A) and system.M is None else 1
            each = (1 if system.real else 2) * (_BASIS * unknown * system.n + entry * entries)
            return share * (call + columns * each)
        passes = 1 if system.M is None else _PROJECTED
        projection = _PROJECTION * max(columns - _SLICE, 0) * system.n
        return _CALLS * call + self._strips(columns) * (
            passes * unknown * system.n + entry * entries + projection
        )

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

        The forecast can be far off either way. Where it favours factors, the analysis that they need anyway
        has the last word. Where it does not, a network is analysed once the price, and what has been
        ``spent`` on the other way, would pay for that.
        """
        if price < self._factorising(self._system.entries, 0.0, columns) and not self._is_condensed:
            return True
        if not self.undercuts_forecast(price, columns):
            return price < self._factorising(*self._analysed, columns)
        if min(price, spent) < _CLOSER_LOOK[self._is_tangled] * self._analysis:
            return True
        return price < self._factorising(*self._fill, columns)

    def undercuts_forecast(self, price: float, columns: int = 0) -> bool:
        """The same by the forecast alone, for a question on which no factorisation hangs."""
        return price < self._factorising(*self._forecast[:2], columns)

    def with_inverse(self, k: int) -> float:
        """k eigenpairs through a user's inverse, which is taken for SuperLU's, or for multigrid if less."""
        solve = min(_INVERSE[0] * self._forecast.entries, _INVERSE[1] * self.step(1))
        return (_USES[0] + _USES[1] * k) * solve

    def slices_refine_sooner(self, p: int, width: int) -> bool:
        """Whether p columns are refined sooner in slices of that width, each with a factor of its own.

        The solves are as many. But each column is kept orthogonal to the blocks of its slice alone.
        """
        saved = width * p * (_BLOCK_SUMS * self._system.n + _BLOCK_RITZ * p)
        return saved > _A_SLICE + self._factor(*self._forecast[:2])

    def slices_search_sooner(self, k: int, inverts: bool) -> bool:
        """Whether k eigenvalues are found sooner by counts and slices than by one Krylov–Schur sequence."""
        n, (entries, work, _), basis = self._system.n, self._forecast, _BASIS_A_MODE * k
        strip = _STRIP_CALL + 2 * _SOLVE[0] * n + _SOLVE[1] * entries  # a slice takes about one for each mode
        sliced = (_COUNTS[0] + _COUNTS[1] * k) * self._factor(entries, work) + k * strip
        steps = basis if inverts else _PRODUCTS_A_MODE * k
        step = (_SOLVE[1] * entries if inverts else self.step(1, True)) + _SEQUENCE[0] * n * basis
        return sliced < steps * (step + _SEQUENCE[1] * basis**2)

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

    def _factor(self, entries: float, work: float) -> float:
        """LAPACK's panels cost little beside their arithmetic."""
        return self._copies * (_FACTOR[0] * entries / (4 if self._system.full else 1) + _FACTOR[1] * work)

    def _factorising(self, entries: float, work: float, columns: int) -> float:
        if self._system.sparse and max(self._system.bandwidths) <= 1:  # no factors, and a cubic iteration
            return self._copies * _CUBIC_STEPS * self.step(max(columns, 1))
        sides, factors = (1, max(columns / _SLICE, 1)) if self._system.hermitian else (2, 1)
        solves = sides * _SOLVES * self._strips(columns) * (_SOLVE[0] * self._system.n + _SOLVE[1] * entries)
        slices = (factors - 1) * 2 * (_A_SLICE + _SOLVES * _STRIP_CALL)
        return self._analysis + factors * self._factor(entries, work) + solves + slices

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
        return self._analysed

    @property
    def _analysed(self) -> tuple[float, float]:
        """The same from the analysis, if the factors are sparse ones."""
        if not self._forecast.work or self._system.full:
            return self._forecast[:2]
        analysis = analysis_of(self._system)
        return analysis.entries, analysis.work
