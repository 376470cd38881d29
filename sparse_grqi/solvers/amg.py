"""Smoothed aggregation: PyAMG builds the hierarchy, and a compiled V-cycle applies it to blocks."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .. import blocks
from ..arrays import Array, Trans
from ..kernels import multigrid
from ..kernels.products import Csr
from ..matrices import as_matrix, conjugate_transpose
from ..threads import spread
from .base import System
from .krylov import Krylov


def base_matrix(system: System, values: Array) -> sp.csr_array:
    """A − τM, with τ just beyond the end of the spectrum at which ``values`` lie."""
    a, m = system.A.diagonal().real, 1.0 if system.M is None else system.M.diagonal().real
    low, high = float(values.real.min()), float(values.real.max())
    margin = 0.1 * (high - low) or 0.1 * abs(low)
    at_bottom = np.sum(a > low * m) >= np.sum(a < high * m)
    return system.shifted(low - margin if at_bottom else high + margin)


def suits(system: System, values: Array) -> bool:
    """Whether the values are small beside the diagonal, as the low modes of an elliptic problem are."""
    a, m = system.A.diagonal().real, 1.0 if system.M is None else system.M.diagonal().real
    small = np.abs(values).max() * np.abs(m) < 0.05 * np.abs(a)
    return bool(((a > 0).all() or (a < 0).all()) and small.mean() > 0.5)


def is_scalar_diffusion(matrix: sp.csr_array) -> bool:
    """Whether the couplings oppose the diagonal, so that constants are the smooth vectors."""
    diagonal = matrix.diagonal().real
    alike = np.maximum(matrix.data.real * np.sign(diagonal.sum()), 0).sum() + np.abs(matrix.data.imag).sum()
    return bool(alike < 1.1 * np.abs(diagonal).sum())


class Amg(Krylov):
    name = "amg"

    def __init__(self, system: System, values: Array, X: Array) -> None:
        import pyamg

        matrix = as_matrix(base_matrix(system, values), "A")
        if not matrix.diagonal().all():
            raise ValueError("solver='amg' needs a diagonal without zeros: use a direct solver")
        candidates = None
        if not is_scalar_diffusion(matrix):  # as in elasticity: the start knows the smooth motions
            candidates = X[:, np.argsort(np.abs(values))[:6]] if X.shape[1] > 2 else np.c_[X, np.ones(len(X))]
            candidates = candidates.real if system.real else candidates.astype(complex)
        # Local weights spare PyAMG its estimate of the spectral radius, which draws global random numbers.
        hierarchy = pyamg.smoothed_aggregation_solver(
            matrix.copy(), candidates, smooth=("jacobi", {"omega": 1.6, "weighting": "local"}),
            improve_candidates=None, presmoother=None, postsmoother=None, max_coarse=100,
        )  # fmt: skip
        super().__init__(system, _Cycle(hierarchy.levels, system.hermitian))


class _Level(NamedTuple):
    lower: Csr
    upper: Csr
    off_diagonal: Csr
    scales: Array
    P: Csr


def _triple(matrix: Any) -> Csr:
    matrix = sp.csr_array(matrix)
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data


def _level(A: sp.csr_array, P: Any) -> _Level:
    lower, upper, diagonal = sp.tril(A, -1, "csr"), sp.triu(A, 1, "csr"), A.diagonal()
    scales = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    return _Level(_triple(lower), _triple(upper), _triple(lower + upper), scales, _triple(P))


class _Cycle:
    """A V-cycle with one forward Gauss–Seidel sweep on the way down and one backward on the way up."""

    def __init__(self, levels: list[Any], hermitian: bool) -> None:
        coarsest = sp.csr_array(levels[-1].A)
        if coarsest.shape[0] <= 3000:
            inverse = la.pinv(coarsest.toarray(), rtol=1e-14)
        else:  # coarsening stalled, as it does when there is little off the diagonal
            inverse = sp.diags_array(_level(coarsest, coarsest).scales)
        self._ways = {"N": ([_level(sp.csr_array(level.A), level.P) for level in levels[:-1]], inverse)}
        self._ways["H"] = self._ways["N"] if hermitian else (
            [_level(conjugate_transpose(level.A), level.P) for level in levels[:-1]], inverse.conj().T
        )  # fmt: skip
        self._sizes = [level.A.shape[0] for level in levels]
        self._spare: list[list[Array]] = []

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        levels, inverse = self._ways[trans]
        out, lanes = blocks.aligned(B.shape, B.dtype), 64 // B.itemsize

        def strip(column: int) -> None:
            try:
                work = self._spare.pop()
            except IndexError:
                work = [blocks.aligned((2, n, lanes), B.dtype) for n in self._sizes]
            multigrid.copy_strip(B, column, work[0][0], 0, B.shape[1] - column)
            for level, (b, x), (coarse, _) in zip(levels, work, work[1:], strict=False):
                multigrid.sweep(level.lower, level.scales, False, b, x)
                coarse.fill(0)
                multigrid.restrict_residual(level.upper, level.P, x, coarse)
            work[-1][1] = inverse @ work[-1][0]
            for level, (b, x), (_, coarse) in reversed(list(zip(levels, work, work[1:], strict=False))):
                multigrid.prolong(level.P, coarse, x)
                multigrid.sweep(level.off_diagonal, level.scales, True, b, x)
            multigrid.copy_strip(work[0][1], 0, out, column, lanes)
            self._spare.append(work)

        spread(strip, range(0, B.shape[1], lanes))
        return out
