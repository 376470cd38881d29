"""Newton's method for definite pencils with no factorisation: conjugate gradients on all columns at once."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..accuracy.side import Side
from ..kernels.iteration import descend, redirect, shift_and_dot, shifted_product
from ..kernels.products import Csr
from ..linalg import COPIES, FIRST_ORDER, TINY, Array, blocks
from ..linalg.threads import over_rows
from ..solvers.krylov import Krylov
from .base import Iterate, Method, Move
from .stopping import Estimate

_MOST_STEPS = 2000  # the next Newton step carries on from a better linearisation
_PLATEAU, _FALL = 100, 0.9  # a residual is stuck after this many steps, and half as many again, with no fall
_MARGIN = 0.01  # a solve goes two digits beyond what it needs, so that one step is enough
_ROUNDINGS = 6  # a search by products leaves a residual of about so many, which is not worth a solve
_WEIGHED = 6  # steps in which the spread of a residual over uneven rows changes little
_SLIGHT, _LONGEST = 1e-4, 7  # a leak that moves the step lengths only by rounding; steps between projections
_DIVERGED = 10  # a correction is dropped if it has made the residual this many times larger


class ProjectedCg(Method):
    """Solves (A − θⱼM)dⱼ = −rⱼ in the M-orthogonal complement of the whole block.

    There the matrix is definite if the block holds an end of the spectrum. Elsewhere the recurrences
    still hold, with residuals that fall unevenly.
    """

    name = "newton"

    def step(self, iterate: Iterate) -> Move:
        side = iterate.right
        gaps = np.maximum(side.gaps, TINY)
        # Below the residual that rounding x leaves, and low enough for the eigenvalue's last digit.
        targets = np.clip(COPIES * gaps, FIRST_ORDER * side.noise, side.noise / 4)
        targets = targets if side.pencil.explicit else side.noise / 2  # an operator's residual is no finer
        targets = np.maximum(targets, _MARGIN * self.goal.angle * gaps)
        enough = np.minimum(np.maximum(_ROUNDINGS * side.noise, targets), COPIES * gaps)
        if (side.residuals <= enough).all() and not side.pencil.sizes.graded:
            return Move(side.X, None, Estimate(0.0, 0.0))
        D, moves, reached = self._solve(side, targets, gaps)
        error = float((blocks.column_norms(D) / side.lengths).max())
        estimate = Estimate(error, 0.0) if reached else Estimate(max(error, FIRST_ORDER))
        return Move(blocks.product(D, -np.ones(len(gaps)), side.X, D), None, estimate, side.T - moves)

    def _solve(self, side: Side, targets: Array, gaps: Array) -> tuple[Array, Array, bool]:
        """−Δ, how far it lowers the eigenvalues, and whether every column reached its target."""
        solver, p = self.shifts.solver, len(gaps)
        assert isinstance(solver, Krylov)
        solver.trial.begin()
        state, active = _Recurrence(side, solver), np.arange(p)
        solution, moves = np.zeros(side.X.shape, side.X.dtype), np.zeros(p)
        drift, lowest, since, reached = np.zeros(p), np.full(p, np.inf), np.zeros(p), True
        lengths = side.pencil.sizes.norms(side.X, side.R, side.T)[0]
        for count in range(_MOST_STEPS + 1):
            # Which columns are finished. The eigenvalue's ``drift`` limits what this linearisation delivers.
            sizes = (
                state.residual_norms(not count % _WEIGHED)[: len(active)] * lengths[active]
            )  # as eigenvalues
            since = np.where(sizes < _FALL * lowest, 0, since + 1)
            lowest = np.where(since == 0, sizes, lowest)
            useful = _MARGIN * np.abs(drift) * np.sqrt(np.minimum(np.abs(drift) / gaps[active], 1))
            stuck = (since > _PLATEAU + count // 2) | (count == _MOST_STEPS) | ~np.isfinite(sizes)
            excess = sizes / np.maximum(targets[active], useful)
            finished = (excess <= 1) | stuck

            # They leave the block once that makes it narrower.
            if stuck.any() or state.width_for((~finished).sum()) < state.width_for(len(active)):
                reached &= bool((np.maximum(sizes, useful) <= targets[active])[finished].all())
                good = np.flatnonzero(finished & (sizes <= _DIVERGED * side.residuals[active]))
                moves[active[good]] = drift[good]
                if len(good) == p:
                    return blocks.copy(state.solution()[:, :p], solution.dtype), moves, reached
                solution[:, active[good]] = state.solution()[:, good]
                if finished.all():
                    break
                state.keep(stay := np.flatnonzero(~finished))
                active, finished, excess = active[stay], finished[stay], excess[stay]
                drift, lowest, since = drift[stay], lowest[stay], since[stay]
            self.shifts.tally.add(0, len(active))
            solver.trial.spend(len(active), 1, excess.max())
            drift += state.advance(finished)
        return solution, moves, reached


class _Recurrence:
    """The blocks of conjugate gradients, with zero columns to fill up their strips. Memory sets its pace."""

    def __init__(self, side: Side, solver: Krylov) -> None:
        self._side, self._solver, self._halves = side, solver, side.X.itemsize // 8
        # Rough Ritz vectors leave a part of R along MX, which would stay in every direction.
        r = self._padded(blocks.as_block(side.R, side.X.dtype))
        self._r = blocks.product(side.MX, -blocks.gram(side.X, r), r, r)
        self._d, self._direction, self._image = (
            blocks.padded(side.X[:, :0], self._r.shape[1]) for _ in range(3)
        )
        self._values, self._squares = self._padded(side.T), blocks.column_dots(self._r, self._r).real
        self._energy, self._length, self._weights = np.zeros((3, len(self._values)))
        #: The steps since the residual was last projected, and how many may pass.
        self._unprojected, self._interval = 0, 1

    def width_for(self, columns: int) -> int:
        """An operator would work on the zeros too, so it gets none."""
        whole = 8 * blocks.strips(self._halves * columns) // self._halves
        return whole if self._side.pencil.explicit else columns

    def _padded(self, X: Array) -> Array:
        return blocks.padded(X, self.width_for(X.shape[-1]))

    def keep(self, columns: Array) -> None:
        for name in ("_r", "_d", "_direction", "_values", "_squares", "_energy", "_length", "_weights"):
            setattr(self, name, self._padded(getattr(self, name).take(columns, -1)))
        self._image = blocks.aligned(self._r.shape, self._r.dtype)

    def solution(self) -> Array:
        """The last step reaches it only with the next direction, or here."""
        self._d = blocks.product(self._direction, self._length, self._d, self._d)
        self._length = 0 * self._length
        return self._d

    def residual_norms(self, exact: bool) -> Array:
        """‖r/√s‖. Uneven weights cost a pass, so unless ``exact`` is set they count as they last did."""
        sizes, plain = self._side.pencil.sizes, np.sqrt(self._squares)
        if sizes.even:
            return plain / np.sqrt(sizes.a + np.abs(self._values) * sizes.m)
        if exact or sizes.graded:
            self._weights = _ratio(sizes.norms(self._r, self._r, self._values)[1], plain)
        return self._weights * plain

    def advance(self, finished: Array) -> Array:
        """One step for the columns that are not finished. Returns how far it moves their eigenvalues."""
        pencil, X, MX, r, P = self._side.pencil, self._side.X, self._side.MX, self._r, self._direction
        z, energy = self._solver.precondition(r, self._values), self._squares.copy()
        if not (plain := z is r and MX is X):
            z = blocks.product(X, -blocks.gram(MX, z), z, None if z is r else z)
            energy = blocks.column_dots(r, z).real
        energy[np.flatnonzero(finished)] = 0
        self._fused(redirect, self._d, self._length, P, _ratio(energy, self._energy), z)
        if sp.issparse(pencil.A) and pencil.real and pencil.M is None:
            Q, product = self._image, partial(_with_matrix, blocks.triple(pencil.A))
            curvature = self._fused(product, P, Q, self._values)
        else:
            curvature = self._fused(shift_and_dot, P, pencil.times_M(P), Q := pencil.times_A(P), self._values)
        self._length, self._energy = _ratio(energy, curvature), energy
        self._squares = self._fused(descend, Q, self._length, r)
        self._unprojected += 1
        if self._unprojected >= self._interval:
            self._project(plain)
        return (self._length * energy)[: len(finished)]

    def _project(self, plain: bool) -> None:
        """Plain products leak into X only by its error, so they may go unprojected while that is slight."""
        X, MX = self._side.X, self._side.MX
        leak = blocks.gram(X, self._r)
        self._r = blocks.product(MX, -leak, self._r, self._r)
        if self._unprojected > 1:
            self.solution()
            self._direction = blocks.product(
                X, -blocks.gram(X, self._direction), self._direction, self._direction
            )
        share = _ratio(np.linalg.norm(leak, axis=0) ** 2, self._squares).max()
        if not plain or share > FIRST_ORDER:
            self._squares = blocks.column_dots(self._r, self._r).real
        slight = plain and share < _SLIGHT**2
        self._unprojected, self._interval = 0, min(self._interval + 2, _LONGEST) if slight else 1

    def _fused(self, kernel: Callable[..., None], *arrays: Array) -> Array:
        """Run a kernel on the real views of blocks and on numbers for their columns, and add up its sums."""
        operands = [blocks.real_view(X) if X.ndim == 2 else np.repeat(X, self._halves) for X in arrays]

        def part(first: int, last: int) -> Array:
            kernel(first, last, *operands, sums := blocks.padded(np.empty(0), operands[0].shape[1]))
            return sums

        sums = np.sum(over_rows(part, len(self._r), operands[0].size), axis=0)
        return sums.reshape(-1, self._halves).sum(axis=1)


def _with_matrix(A: Csr, first: int, last: int, *operands: Array) -> None:
    shifted_product(first, last, A, *operands)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)
