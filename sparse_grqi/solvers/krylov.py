"""Iterative solves, for operators and for matrices too large to factorise."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gcrotmk

from ..errors import SingularShift
from ..linalg import Array, Map, Trans, blocks, matrices
from .base import Factor, Solver, System
from .trial import Trial

_TOLERANCE, _USABLE = 1e-10, 1e-3  # the relative residual to aim for, and one that still gives a usable start
_NARROWEST, _WIDEST, _KEPT = 30, 270, 20  # bound the memory: vectors between restarts, and across them
_ROUNDS, _ROUND, _CG_STEPS = 20, 360, 20_000  # bound the work: rounds of GCROT, steps in each, steps of CG
_EVEN = 4  # rows within this factor gain less from a scaling than its passes cost
_SLOW, _STALLED = 0.1, 0.7  # a round that leaves this much of the residual needs more room, or is the last


def _on_vectors(function: Map, b: Array) -> LinearOperator:
    return LinearOperator((len(b), len(b)), lambda x: function(x.reshape(-1, 1)), dtype=b.dtype)


def solve_iteratively(operator: Map, precondition: Map, b: Array, tolerance: float) -> Array:
    """GCROT on one n×1 column: a restarted GMRES that keeps its best directions. It may stop short."""
    n, size = len(b), float(np.linalg.norm(b))
    if not size:
        return b.copy()
    A, T, unit = _on_vectors(operator, b), _on_vectors(precondition, b), b[:, 0] / size
    x, left, room, recycles = np.zeros(n, b.dtype), 1.0, _NARROWEST, True
    spoilt, kept = x, list[tuple[Array, Array]]()
    for _ in range(_ROUNDS):
        outer, directions = (max(_ROUND // room, 2), kept) if recycles else (1, [])
        trial, short = gcrotmk(A, unit, x, rtol=tolerance, maxiter=outer, M=T, m=room, k=_KEPT, CU=directions)
        before, reached = left, float(np.linalg.norm(unit - A @ trial))
        if reached < left:
            x, left = trial, reached
        elif recycles:  # a residual cannot rise, unless rounding has spoilt the kept directions
            recycles, room, spoilt = False, min(n, _WIDEST), trial
            continue
        if not short or (room >= min(n, _WIDEST) and not left < _STALLED * before):
            break
        if not left < _SLOW * before:  # inside a spectrum, restarts lose all progress
            room = min(3 * room, n, _WIDEST)
    # If no residual fell, the system is singular, and what grew instead is its null vector.
    return size * (x if x.any() or not np.isfinite(spoilt).all() else spoilt)[:, None]


class Krylov(Solver):
    """``preconditioner`` is an approximate inverse of A − σM for any σ near the eigenvalues sought."""

    name = "krylov"
    direct = False
    concurrent = False
    cost = 0.0

    def __init__(
        self, system: System, preconditioner: Factor | None = None, trial: Trial | None = None
    ) -> None:
        """The methods report their steps to ``trial``, which ends them if another back end is cheaper."""
        super().__init__(system)
        self.preconditioner, self.trial = preconditioner, trial or Trial(float, lambda *_: True)

    @property
    def is_outbid(self) -> bool:  # type: ignore[override]
        return self.trial.is_lost

    @cached_property
    def _stiffness(self) -> Array:
        """The sizes of the rows, but for a hub of a network no more than its diagonal entry accounts for."""
        system, sizes = self.system, self.system.sizes
        if not system.explicit:
            return sizes.a
        own = np.maximum(2 * np.abs(matrices.diagonal(system.A)), sizes.typical * sizes.m)
        return np.where(sizes.m > 0, np.minimum(sizes.a, own), sizes.a)

    def precondition(self, B: Array, values: Array, trans: Trans = "N") -> Array:
        """For columns with these shifts: a new block, or B itself if there is nothing to do.

        With no preconditioner, the sizes of the rows take out penalties and light masses.
        """
        if self.preconditioner is None:
            sizes = self.system.sizes
            if sizes.graded:
                return B / (sizes.a[:, None] + sizes.m[:, None] * np.abs(values))
            rows = sizes.a if sizes.even else self._stiffness + sizes.m * np.abs(values).max()
            return B if rows.max() <= _EVEN * rows.min() else B * (1 / rows)[:, None]
        if self.system.real and B.dtype.kind == "c":
            halves = self.preconditioner.solve(blocks.real_view(blocks.as_block(B)), trans)
            return halves[:, ::2] + 1j * halves[:, 1::2]
        Z = self.preconditioner.solve(blocks.as_block(B, self.system.dtype(0.0)), trans)
        return blocks.as_block(Z.real if self.system.real else Z)

    def renewed(self, system: System) -> Solver:
        return self.around(self.preconditioner, self.name, system)

    @staticmethod
    def around(preconditioner: Factor | None, name: str, system: System) -> Solver:
        """Iterative solves around a factor or a hierarchy that the named back end made for another model."""
        solver = Krylov(system, preconditioner)
        solver.name = name
        return solver

    def factor(self, shift: complex) -> Factor:
        """A shift at which a trial solve gets nowhere is taken for singular."""
        factor = _Shifted(self, shift)
        b = blocks.as_block(matrices.probes(self.system.n, 1), self.system.dtype(shift))
        b *= np.sqrt(self.system.sizes.at(shift))
        if not factor.is_solution(factor.solve(b), b, "N"):
            raise SingularShift
        return factor


class _Shifted(Factor):
    def __init__(self, solver: Krylov, shift: complex) -> None:
        self._solver, self._shift, system = solver, shift, solver.system
        adjoints = (X if system.hermitian else matrices.conjugate_transpose(X) for X in (system.A, system.M))
        self._pencils = {"N": (system.A, system.M, shift), "H": (*adjoints, shift.conjugate())}
        self._symmetric = system.hermitian and not shift.imag and solver.preconditioner is None

    def _times(self, x: Array, trans: Trans) -> Array:
        A, M, shift = self._pencils[trans]
        return matrices.apply(A, x) - shift * matrices.apply(M, x)

    def is_solution(self, x: Array, b: Array, trans: Trans) -> bool:
        weights = self._solver.system.sizes.at(self._shift) ** -0.5
        residual = weights * (self._times(x, trans) - b)
        return bool(np.linalg.norm(residual) <= _USABLE * np.linalg.norm(weights * b))

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        return np.hstack([self._solve(blocks.as_block(b[:, None]), trans) for b in B.T])

    def _solve(self, b: Array, trans: Trans) -> Array:
        """In the norm of the rows' sizes, so that a penalty neither hides the residual nor fills it."""
        roots, shifts = np.sqrt(self._solver.system.sizes.at(self._shift)), np.full(1, self._shift)
        tolerance = max(_TOLERANCE, 10 * self._solver.system.precision)

        def operator(x: Array) -> Array:
            return self._times(x / roots, trans) / roots

        def precondition(x: Array) -> Array:
            return roots * self._solver.precondition(roots * x, shifts, trans)

        if self._symmetric:
            x = _conjugate_gradients(operator, b / roots, tolerance) / roots
            if self.is_solution(x, b, trans):
                return x
        return solve_iteratively(operator, precondition, b / roots, tolerance) / roots


def _conjugate_gradients(operator: Map, b: Array, tolerance: float) -> Array:
    """Short recurrences need no restart. Rounding delays them, but seldom beyond a few times the order."""
    size, steps = np.linalg.norm(b) or 1.0, min(5 * len(b) + 50, _CG_STEPS)
    return size * cg(_on_vectors(operator, b), b[:, 0] / size, rtol=tolerance, maxiter=steps)[0][:, None]
