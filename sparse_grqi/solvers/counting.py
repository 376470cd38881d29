"""Factorisations whose pivots give the inertia of a Hermitian A − σM."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..errors import SingularShift
from ..linalg import Array, Trans
from .base import Factor, Solver, System
from .choose import is_dense
from .dense import shifted_array
from .supernodal import Supernodal, is_one_signed, is_stable
from .supernodal.pivoted import PivotedFactor


class Counter:
    """``solver`` is a back end for the same system, which is used again if it can give a count."""

    def __init__(self, system: System, solver: Solver | None) -> None:
        self._system, self._solver = system, solver

    @cached_property
    def _supernodal(self) -> Supernodal:
        return self._solver if isinstance(self._solver, Supernodal) else Supernodal(self._system)

    @property
    def has_rough(self) -> bool:
        return isinstance(self._solver, Supernodal) and self._solver.has_single

    def factors(self, shift: float, rough: bool) -> Iterator[Factor]:
        """The cheapest first. Their pivots may be unstable, which is for the caller to check."""
        system = self._system
        if self._solver is not None and self._solver.counts and system.real:
            with suppress(SingularShift):
                yield self._solver.factor(shift)
        if rough and self.has_rough and is_one_signed(K := system.shifted(shift)):
            with suppress(SingularShift):
                yield self._supernodal.unchecked(K, hermitian=True, single=True)
        scales = np.broadcast_to(system.sizes.at(shift) ** -0.5, (system.n, 1))
        if is_dense(system):
            with suppress(SingularShift):
                yield _BunchKaufman(shifted_array(system.A, system.M, shift, system.dtype(shift)), scales)
            return
        K = system.shifted(shift)
        with suppress(SingularShift):
            yield (factor := self._supernodal.unchecked(K, hermitian=True))
            if is_stable(K, factor):  # then σ is too near an eigenvalue, and moving it is cheaper
                return
            del factor
        with suppress(SingularShift):
            yield PivotedFactor(self._supernodal.analysis, K, scales)


class _BunchKaufman(Factor):
    """LAPACK's LDLᴴ with symmetric pivoting, which compares entries and so needs scales that even them."""

    def __init__(self, K: Array, scales: Array) -> None:
        self._scales = scales
        K *= scales
        K *= scales.T
        names = ("hetrf", "hetrs") if K.dtype.kind == "c" else ("sytrf", "sytrs")
        factor, self._solve = la.get_lapack_funcs(names, (K,))
        self._packed, self._pivots, info = factor(K, lower=1, overwrite_a=True, lwork=64 * len(K))
        if info:
            raise SingularShift
        single = self._pivots > 0  # each 2×2 pivot has one eigenvalue of either sign
        self.negative = int((self._packed.diagonal().real[single] < 0).sum() + (~single).sum() // 2)

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        return self._scales * self._solve(self._packed, self._pivots, self._scales * B, lower=1)[0]
