"""Supernodal LDLᴴ, LDLᵀ and LDU on a fixed pivot order: the default for sparse matrices.

Without pivoting a factor can be unstable, so each one is tried on a right-hand side before it is
used. One that has lost a few digits is refined, and SuperLU takes any other shift that fails.
"""

from contextlib import suppress
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from ...errors import SingularShift
from ...kernels import panels as panels
from ...kernels import substitution as substitution
from ...linalg import EXACT, Array, Trans, blocks, random_block
from ...linalg.matrices import apply, with_data
from ...linalg.threads import spread as spread
from ..base import Factor, Solver, System, solve_with
from ..memory import require_memory
from ..ordering import SOLVE_WORK, fill_reducing_order, symmetric_pattern
from ..superlu import SuperLU
from ..superlu import reciprocals as reciprocals
from .analysis import Analysis
from .factor import PanelFactor

SPEED = 4e10  # multiplications a second, against which the search for an ordering is weighed
_TRIFLING, _A_ROW = 3e5, 300  # multiplications as dear as the bookkeeping of a Lanczos step; and of a row
_DENSE = 200  # multiplications an entry, from which arithmetic is most of a factorisation's time
_DENSER = 350  # and from which the time saved also pays for the further cycles of a refinement
_STREAMED = 300  # entries a row: reading a fuller factor takes a search longer than its wider basis does
_ROUGH = 2e-3  # solves with a larger error need more cycles than single precision saves
_LOW = 0.01  # of the typical size: at a higher shift, small pivots mostly make the error that large
_SAMPLE = 1000  # entries that show most asymmetries, in microseconds
_STABLE = 1e-9  # the backward error of a trial solve, row by row, beyond which pivoting is needed


_analyses: WeakKeyDictionary[System, Analysis] = WeakKeyDictionary()


def analysis_of(system: System) -> Analysis:
    """It is made once, whether a price, a search or a count is the first to ask."""
    if system not in _analyses:
        pattern = symmetric_pattern(system)
        _analyses[system] = Analysis(*pattern, fill_reducing_order(system, *pattern, SPEED))
    return _analyses[system]


class Supernodal(Solver):
    name = "supernodal"
    reusable = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.analysis = analysis_of(system)
        self.cost = 4 + self.analysis.work / (SOLVE_WORK * self.analysis.entries)
        self.nbytes = self.analysis.entries * np.dtype(system.dtype(0.0)).itemsize
        self.has_single = (
            system.real and system.hermitian and self.analysis.work > _DENSE * self.analysis.entries
        )
        self.prefers_rough = self.analysis.work > _DENSER * self.analysis.entries
        self.prefers_blocks = self.analysis.entries > _STREAMED * system.n
        self.solves_each = system.hermitian and self.analysis.work + _A_ROW * system.n < _TRIFLING

    def prefers_each(self, has_factor: bool, is_close: bool) -> bool:
        return is_close and self.solves_each

    def solve_each(self, shifts: Array, B: Array, trans: Trans = "N") -> Array:
        """The solves are their own trials, and one product checks them all."""
        system, dtype = self.system, self.system.dtype(0.0)
        if shifts.dtype.kind == "c":
            raise SingularShift
        factors = (self.unchecked(system.shifted(shift), hermitian=True) for shift in shifts)
        X = np.hstack([solve_with(factor, dtype, B[:, [j]]) for j, factor in enumerate(factors)])
        lengths, errors = system.sizes.norms(X, apply(system.A, X) - apply(system.M, X) * shifts - B, shifts)
        if not (errors <= _STABLE * lengths).all():
            raise SingularShift
        return X

    def factor(self, shift: complex) -> Factor:
        K = self.system.shifted(shift)
        with suppress(SingularShift):
            factor = self.unchecked(K, self.system.hermitian and not isinstance(shift, complex))
            if (error := _tried(K, factor)) <= _STABLE:
                return factor
            if error <= _STABLE**0.5 and _tried(K, refined := _Refined(K, factor)) <= _STABLE:
                return refined
        return SuperLU(self.system, self.analysis.graph[2]).factor(shift)

    def rough_factor(self, shift: float) -> Factor | None:
        is_low = self.has_single and abs(shift) < _LOW * self.system.sizes.typical
        if not (is_low and is_one_signed(K := self.system.shifted(shift))):
            return None
        with suppress(SingularShift):
            _tried(K, factor := self.unchecked(K, True, single=True))
            return factor if factor.error is not None and factor.error < _ROUGH else None
        return None

    def unchecked(self, K: sp.csr_array, hermitian: bool, single: bool = False) -> Factor:
        """Factor a matrix on the system's pattern, however small its pivots."""
        if single:
            return _Single(self.analysis, K)
        symmetric = False
        if hermitian:
            entries = [K.data.conj() if K.dtype.kind == "c" else K.data]
        else:
            padded = np.append(0, K.data)
            columns, rows = padded[self._positions[1]], padded[self._positions[0]]
            symmetric = self._agree(K, columns, rows)
            entries = (
                [columns] if symmetric or self._agree(K, columns, rows.conj()) else [columns, rows.conj()]
            )
        require_memory(len(entries) * self.analysis.entries * K.dtype.itemsize, "the factors of A − σM")
        return PanelFactor(self.analysis, entries, symmetric)

    def _agree(self, K: sp.csr_array, columns: Array, rows: Array) -> bool:
        """Whether two lists of entries are one to rounding, beside the diagonal. A sample mostly says no."""
        indptr, indices = self.analysis.graph[:2]
        roots = np.sqrt(EXACT * np.abs(K.diagonal()))
        some = slice(None, None, 1 + len(rows) // _SAMPLE)
        if (np.abs(columns[some] - rows[some]) > roots[indices[some]] * roots.max()).any():
            return False
        return bool((np.abs(columns - rows) <= roots[indices] * np.repeat(roots, np.diff(indptr))).all())

    @cached_property
    def _positions(self) -> tuple[Array, Array]:
        """For each entry of the symmetric pattern, 1 + its place and 1 + its mirror's in K, or 0."""
        indptr, indices, _, _ = self.system.pattern
        numbered = sp.csr_array((np.arange(1.0, len(indices) + 1), indices, indptr))
        both = (numbered + 1j * numbered.T).data
        return both.real.astype(np.int32), both.imag.astype(np.int32)


def is_one_signed(K: sp.csr_array) -> bool:
    """With a diagonal of both signs, small pivots would take most of the digits of single precision."""
    diagonal = K.diagonal().real
    return bool(diagonal.min() > 0 or diagonal.max() < 0)


def is_stable(K: sp.csr_array, factor: Factor) -> bool:
    """Whether the factor's pivots did no harm, so that pivoting would gain little."""
    return _tried(K, factor) <= _STABLE


def _tried(K: sp.csr_array, factor: Factor) -> float:
    """The largest backward error of a row in a trial solve. The factor is told its forward error."""
    b = blocks.as_block(apply(K, truth := random_block(K.shape[0], 1)), K.dtype)
    x = factor.solve(b)
    with np.errstate(all="ignore"):
        factor.error = float(np.linalg.norm(x - truth) / np.linalg.norm(truth))
        sizes = apply(with_data(K, np.abs(K.data)), np.abs(x) + 0.25)  # ¼ is the mean size of a random entry
        return float((np.abs(apply(K, x) - b) / sizes).max())


class _Refined(Factor):
    """A step of iterative refinement doubles each solve, and costs far less than pivoting."""

    def __init__(self, K: sp.csr_array, factor: Factor) -> None:
        self._K, self._factor = K, factor
        self.nbytes, self.negative = factor.nbytes + K.data.nbytes, factor.negative

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        X = self._factor.solve(B, trans)
        image = apply(self._K, X) if trans == "N" else (self._K.T @ X.conj()).conj()
        return X + self._factor.solve(B - image, trans)


class _Single(Factor):
    """A real symmetric K in single precision, which halves the factorisation and the bytes of a solve."""

    is_rough = True

    def __init__(self, analysis: Analysis, K: sp.csr_array) -> None:
        require_memory(4 * analysis.entries, "the factors of A − σM")
        self._scale = _unit(np.abs(K.diagonal()).max())
        entries = np.multiply(K.data, self._scale, out=np.empty(K.nnz, np.float32), casting="same_kind")
        self._factor = PanelFactor(analysis, [entries])
        self.nbytes, self.negative = self._factor.nbytes, self._factor.negative

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        scales = _unit(blocks.column_norms(B))
        X = self._factor.solve(blocks.copy(B, np.float32, scales))
        return blocks.copy(X, np.float64, self._scale / scales)


def _unit(sizes: Array) -> Array:
    """The powers of two that bring these near to 1."""
    return np.ldexp(1.0, -np.frexp(sizes)[1])
