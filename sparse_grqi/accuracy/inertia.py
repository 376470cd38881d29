"""Counts of eigenvalues by Sylvester's law of inertia, each checked before it is believed.

With M semidefinite, the number of negative eigenvalues of A − σM rises by one at each eigenvalue of
the pencil that σ passes.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..errors import Breakdown, log
from ..kernels.condensed import sturm_count
from ..linalg import EPS, EXACT, Array, Matrix, blocks, random_block
from ..linalg.full import Full
from ..linalg.krylov import is_clear, lanczos
from ..linalg.matrices import SparsePlusLowRank, as_matrix
from ..linalg.scaling import Scaling
from ..problem.pencil import Pencil
from ..shifted.shifts import Shifts, Tally
from ..solvers.base import Factor, Solver
from ..solvers.bordered import with_border
from ..solvers.counting import Counter
from ..solvers.tridiagonal import bands

#: A point and the count below it, and an interval between two such.
Edge = tuple[float, int]
Window = tuple[Edge, Edge]

_LANCZOS_STEPS = 100  # may show M to be definite before it is factorised: enough for a condition of 100
_STRIDES, _SLIGHT = (1e4, 16), 1e-3  # an uncertain count moves on by these factors, below and above roundings
_FURTHEST, _MOVES = 1e4, 40  # until it is this many times beyond the spectrum's size
_MARGIN, _LEAST_PIVOT = 1e-190, 1e-200  # Sturm's pivots stay clear of underflow, and the margin covers that
_PROBES, _REFINEMENTS = 4, 3  # a random block, so that one unlucky vector decides nothing, and its steps
_CONTRACTS, _HOPELESS = 0.2, 1e30  # a rate that the first steps may hide, and one that ends them
_CONTRACTED, _TRIED = 1e-3, 1e-7  # gains, over √n: the chance that each probe, or the only one, hides a mode


def total(windows: Sequence[Window]) -> int:
    return sum(high[1] - low[1] for low, high in windows)


def lacking(window: Window, values: Array) -> int:
    """How many eigenvalues of the window are not among the values."""
    (low, below), (high, up_to) = window
    return up_to - below - int(((low < values) & (values < high)).sum())


class Inertia:
    """``solver`` is a back end for the same pencil, whose analysis is used again if it can give a count.

    Any factor of ``shifts`` that is definite, or was, settles the counts on one side of its shift.
    """

    def __init__(
        self, pencil: Pencil, tally: Tally, solver: Solver | None = None, shifts: Shifts | None = None
    ) -> None:
        self._sizes, self.tally, self._offset = pencil.sizes, tally, 0
        if isinstance(pencil.A, SparsePlusLowRank):
            pencil, self._offset, solver = *_bordered(pencil), None
        self._pencil, self._counter = pencil, Counter(pencil, solver)
        self._known: dict[float, int | None] = {}
        self._definite = (
            [factor for factor in shifts.kept if factor.negative in (0, pencil.n)] if shifts else []
        )
        self._freed = list(shifts.definite) if shifts else []

    @property
    def has_rough(self) -> bool:
        return self._counter.has_rough

    def below(self, shift: float, rough: bool = False) -> int | None:
        """The count at a shift, or None if rounding could have changed it.

        ``rough`` says that no eigenvalue is expected nearby, so that single precision is worth a try.
        """
        if shift not in self._known:
            count = self._sturm(shift) if max(self._pencil.bandwidths) <= 1 else self._factored(shift, rough)
            self._known[shift] = None if count is None else count - self._offset
        return self._known[shift]

    def beside(self, shift: float, step: float, rough: bool = False) -> tuple[float, int]:
        """The first point of shift + step, shift + 16·step, … with a certain count, and that count."""
        for _ in range(_MOVES):
            if (count := self.below(shift + step, rough)) is not None:
                return shift + step, count
            log.debug("the count at %r is not certain", shift + step)
            step *= _STRIDES[bool(abs(step) > _SLIGHT * self.rounding)]
            if abs(step) > _FURTHEST * (abs(shift) + self._sizes.typical):
                break
        raise Breakdown(f"no count near {shift * self._pencil.scaling.unit:g} had a stable factorisation")

    def edges_within(self, window: Window) -> list[Edge]:
        """The window's edges, and between them the counts that have been made already."""
        known = [(point, count) for point, count in self._known.items() if count is not None]
        return [
            window[0],
            *sorted(edge for edge in known if window[0][0] < edge[0] < window[1][0]),
            window[1],
        ]

    @property
    def rounding(self) -> float:
        """How far rounding moves a low mode."""
        return EPS * self._sizes.typical

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        return bands(self._pencil.A), bands(self._pencil.M)

    def _sturm(self, shift: float) -> int | None:
        """Two Sturm sequences that bracket every matrix within rounding of A − σM."""
        a, m = self._bands
        K, sizes = a - shift * m, np.abs(a) + np.abs(shift * m)
        scale = np.broadcast_to(self._pencil.sizes.at(shift)[:, 0] ** -0.5, K.shape[1:])
        before, after = np.roll(scale, 1), np.roll(scale, -1)
        margins = EXACT * scale * (sizes[0] * before + sizes[1] * scale + sizes[2] * after) + _MARGIN
        diagonal, off = K[1].real * scale**2, np.abs(K[0] * scale * before) ** 2
        low, high = (sturm_count(diagonal + sign * margins, off, _LEAST_PIVOT) for sign in (1, -1))
        return low if low == high else None

    def _factored(self, shift: float, rough: bool) -> int | None:
        for point, count, error in self._freed:
            if (shift >= point if count else shift <= point) and error < _TRIED / self._pencil.n**0.5:
                return count
        for known in self._definite:
            beyond = shift >= known.shift.real if known.negative else shift <= known.shift.real
            if beyond and self._contracts(known, known.shift.real):
                return known.negative
        for factor in self._counter.factors(shift, rough):
            self.tally.add(1, 0)
            if factor.negative is not None and self._contracts(factor, shift):
                return factor.negative
        return None

    def _contracts(self, factor: Factor, shift: float) -> bool:
        """Whether iterative refinement with the factor converges.

        Then no matrix between A − σM and the one that was really factored is singular, and so the two
        have the same inertia, whatever the pivots were.
        """
        pencil = self._pencil
        enough = _CONTRACTED / pencil.n**0.5
        if factor.error is not None and factor.error < _TRIED / pencil.n**0.5:  # its trial was such a step
            return True
        roots = np.sqrt(pencil.sizes.at(shift))
        X = blocks.as_block(random_block(pencil.n, _PROBES) / roots, pencil.dtype(shift))
        overall = 1.0
        for _ in range(_REFINEMENTS):
            self.tally.add(0, _PROBES)
            before = blocks.column_norms(roots * X).max()
            try:
                X = X - factor.solve(pencil.residual(X, np.full(_PROBES, shift))[0])
            except Breakdown:
                return False
            overall *= (ratio := blocks.column_norms(roots * X).max() / before)
            if overall < enough or not ratio < _HOPELESS:
                break
        return bool(overall < enough or (ratio < _CONTRACTS and not factor.is_rough))


def _bordered(pencil: Pencil) -> tuple[Pencil, int]:
    """A sparse Hermitian pencil with the eigenvalues of a low-rank one, and the count its border adds."""
    S, U, V = pencil.A.S, pencil.A.U, pencil.A.V
    Q = la.orth(np.hstack([X / (np.abs(X).max() or 1.0) for X in (U, V)]))
    core = (blocks.adjoint(Q) @ U) @ (blocks.adjoint(V) @ Q)
    weights, W = la.eigh((core + blocks.adjoint(core)) / 2)
    kept = np.abs(weights) > 2 * EXACT * np.abs(weights).max(initial=0)
    border, signs = Q @ W[:, kept] * np.sqrt(np.abs(weights[kept])), np.sign(weights[kept])
    A = with_border((S + S.conj().T) / 2, border, border, -signs)
    M = sp.eye_array(pencil.n) if pencil.M is None else pencil.M.tocsr()
    M = with_border(M, 0 * border, 0 * border, 0 * signs)
    return Pencil(A, M, True, True, pencil.norms, pencil.scaling), int((signs > 0).sum())


def is_definite(M: Matrix, margin: float, tally: Tally) -> bool:
    """Whether M − margin·diag(M) is positive definite. With a margin below 0, empty rows pass."""
    if M is None:
        return True
    diagonal = M.diagonal().real
    if not diagonal.all() and margin > 0:
        return False
    if ((M.sums[0] if isinstance(M, Full) else abs(M).sum(axis=1)) <= (2 - margin) * diagonal).all():
        return True
    D = as_matrix(sp.diags_array(np.where(diagonal == 0, 1.0, diagonal)), "M")
    if not diagonal.all():
        M = as_matrix(M.tocsr() + sp.diags_array((diagonal == 0).astype(float), format="csr"), "M")
    scales, start = D.data**-0.5, np.random.default_rng(0).standard_normal(len(diagonal))
    steps = lanczos(lambda x: scales * (M @ (scales * x)), start)
    if is_clear(islice(steps, _LANCZOS_STEPS), margin, None, len(start)):
        return True
    return Inertia(Pencil(M, D, True, True, (1.0, 1.0), Scaling()), tally).beside(0.0, margin)[1] == 0
