"""Iterative solves, for operators and for matrices too large to factorise."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from .. import blocks, matrices
from ..arrays import Array, Trans
from .base import Factor, Solver, System

Map = Callable[[Array], Array]


def solve_iteratively(operator: Map, precondition: Map, b: Array, tolerance: float) -> Array:
    """GCROT on one n×1 column: a restarted GMRES that keeps its best directions. It may stop short."""
    n, size = len(b), float(np.linalg.norm(b))
    if not size:
        return b.copy()
    A, T = (
        LinearOperator((n, n), lambda x, f=f: f(x.reshape(n, 1)), dtype=b.dtype)
        for f in (operator, precondition)
    )
    x, kept, left = np.zeros(n, b.dtype), [], 1.0  # type: ignore[var-annotated]
    for _ in range(20):
        trial, short = gcrotmk(A, b[:, 0] / size, x, rtol=tolerance, maxiter=12, M=T, m=30, k=20, CU=kept)
        before, left = left, float(np.linalg.norm(b[:, 0] / size - A @ trial))
        x = trial if np.isfinite(left) else x
        if not (short and left < 0.7 * before):
            break
    return size * x[:, None]


class Krylov(Solver):
    """``preconditioner`` is an approximate inverse of A − σM for any σ near the eigenvalues sought."""

    name = "krylov"
    direct = False
    concurrent = False
    cost = 0.0

    def __init__(self, system: System, preconditioner: Factor | None = None) -> None:
        super().__init__(system)
        self.preconditioner = preconditioner

    def precondition(self, B: Array, trans: Trans = "N") -> Array:
        """A new block, or B itself if there is no preconditioner."""
        if self.preconditioner is None:
            return B
        if self.system.real and B.dtype.kind == "c":
            halves = self.preconditioner.solve(blocks.real_view(blocks.as_block(B)), trans)
            return halves[:, ::2] + 1j * halves[:, 1::2]
        Z = self.preconditioner.solve(blocks.as_block(B, self.system.dtype(0.0)), trans)
        return blocks.as_block(Z.real if self.system.real else Z)

    def factor(self, shift: complex) -> Factor:
        return _Shifted(self, shift)


class _Shifted:
    def __init__(self, solver: Krylov, shift: complex) -> None:
        self._solver, self._shift = solver, shift

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        system, shift = self._solver.system, self._shift if trans == "N" else self._shift.conjugate()
        A, M = (
            X if trans == "N" or system.hermitian else matrices.conjugate_transpose(X)
            for X in (system.A, system.M)
        )

        def shifted(x: Array) -> Array:
            return matrices.apply(A, x) - shift * matrices.apply(M, x)

        def precondition(x: Array) -> Array:
            return self._solver.precondition(x, trans)

        return np.hstack([solve_iteratively(shifted, precondition, b[:, None], 1e-10) for b in B.T])
