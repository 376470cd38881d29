"""An invariant subspace with known eigenvalues, by Krylov–Schur on a sum of approximate vectors.

A sum of the columns of X lies in the subspace as far as they do, so its Krylov sequence needs only to damp
their errors, and to tell the eigenvalues apart. Only the values say what is wanted, so the same finds the
left subspace from the right one, and the subspace of columns that are too nearly parallel to span it.
One sequence holds one vector of each eigenspace, so there are as many sums as an eigenvalue has copies.

The operator is A itself, for eigenvalues on the outside of the spectrum, or S = (A − σM)⁻¹M.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..accuracy.side import Side
from ..errors import Breakdown
from ..linalg import SETTLED, TINY, Array, Map, Matrix, blocks
from ..linalg.krylov import KrylovSchur
from ..linalg.small import clusters, distances, dual, least_cost
from ..problem.pencil import Pencil
from ..shifted.shifts import Shifted, Shifts, plain
from ..solvers.krylov import Krylov
from .base import Iterate, Method, Move
from .stopping import Estimate

_ROOM = 24  # vectors beside the wanted ones, if those are fewer: more make each step dearer, and save few
_BELOW = 0.25  # the part of the goal that the estimates must reach, as restarts add roundings of their own
_OFFSETS = np.array([0.073, 0.31, 0.67, 1.13])  # of a shift from the centre, in radii, and not round
_SPREAD = 500  # a shift goes no further out once ‖S‖ is within this factor of the least wanted eigenvalue
_ASTRAY = 0.1  # a value this far from its target, beside the distance to the shift, is another one
_RESUMED = 100  # roundings that a long Krylov run leaves in the residuals, outside their common direction
_PATIENCE, _GAIN = 150, 0.1  # so many products, and as many again as so far, must gain this much


class Invariant(NamedTuple):
    """An orthonormal basis, the operator's eigenvalues on it, and the growth of its rounding errors."""

    X: Array
    values: Array
    spread: float


def room_for(p: int) -> int:
    """The size of a basis that seeks p eigenvalues."""
    return p + max(p, _ROOM) + 2


def _eigenvectors(block: Array, copies: Array, slack: float) -> int:
    """How many some equal eigenvalues have: the nullity of block − λI, which is 1 for a Jordan block."""
    if block.ndim == 1 or len(copies) == 1:
        return len(copies)
    sizes = np.linalg.svd(block - copies.mean() * np.eye(len(block)), compute_uv=False)
    return int(np.clip((sizes <= len(copies) * slack).sum(), 1, len(copies)))


def invariant_subspace(
    operator: Map | Matrix,
    X: Array,
    block: Array,
    size: float | None,
    aim: float,
    hermitian: bool = False,
    spend: Callable[[int, float], None] = lambda *_: None,
    resumed: Side | None = None,
) -> Invariant:
    """For the operator's eigenvalues nearest to those of a small ``block``, which may be a diagonal.

    ``size`` is the operator's norm, or None for an inverse, whose eigenvalues each need digits of their own.
    ``spend`` hears of the products, and of the residual over the aim. If X is the basis of a side that
    ``is_sequence``, that side may be ``resumed``.
    """
    rng, p = np.random.default_rng(0), len(block)
    targets = block if block.ndim == 1 else np.linalg.eigvals(block)
    scales = np.abs(targets) if size is None else np.full(p, size)
    if resumed is not None and (C := resumed.leading_residuals) is not None:
        starts = blocks.orthonormal(blocks.without(X, blocks.product(resumed.R, C)))
    else:
        groups, resumed = clusters(distances(targets) <= SETTLED * scales), None
        width = max(_eigenvectors(block, targets[group], SETTLED * scales[group].max()) for group in groups)
        starts = blocks.product(X, rng.standard_normal((X.shape[1], width)) + 2 * np.eye(1, width))
    space = KrylovSchur(operator, starts, X[:, :0], room_for(p) + 2 * (starts.shape[1] - 1), hermitian, rng)
    if resumed is not None:
        T = np.diag(resumed.T) if resumed.T.ndim == 1 else resumed.T
        space.resume(X, T, blocks.gram(starts, resumed.R))
    spent, mark, since = 0, np.inf, 0
    for values in space.cycles(p):
        gaps = distances(targets, values)
        best = least_cost(gaps := gaps / (gaps + scales[:, None]))
        excess = space.error(best, size is None) / (_BELOW * aim) if len(best) == p else np.inf
        spend(space.products - spent, excess)
        if excess <= 1 and len(space.invariant(best)[0]) == p:
            return Invariant(space.basis(best), values[best], space.spread(best))
        spent = space.products
        mark, since = (excess, spent) if 1 < excess < _GAIN * mark else (mark, since)
        if spent > 2 * since + _PATIENCE:
            break
        space.expect(excess)
        space.make_room(best, -gaps.min(axis=0))
    raise Breakdown("one Krylov sequence does not reach these eigenvalues")


def by_inverse(pencil: Pencil, factor: Shifted, X: Array, T: Array, aim: float) -> Invariant:
    """The same with S, for the eigenvalues of the pencil in T. X is complex unless they are real as a set."""
    block = 1 / (T - factor.shift) if T.ndim == 1 else dual(blocks.adjoint(T - factor.shift * np.eye(len(T))))
    dtype = np.result_type(X, factor.shift, pencil.dtype(0.0))

    def operator(x: Array) -> Array:
        return factor.solve(pencil.times_M(x[:, None]))[:, 0]

    return invariant_subspace(operator, blocks.as_block(X, dtype), block, None, aim)


def are_dependent(X: Array) -> bool:
    """Whether the span of some eigenvectors has three digits fewer than they have."""
    return blocks.whitener(blocks.gram(X, X), SETTLED) is None


def shift_amid(pencil: Pencil, X: Array, values: Array) -> complex:
    """A shift for all these eigenvalues, which have about the vectors X. It is real if they are as a set.

    S = X·diag(1/(λ − σ))·X⁻¹ magnifies rounding by its norm, which is huge amid ill-conditioned eigenvalues.
    """
    low, high = (complex(pick(values.real), pick(values.imag)) for pick in (np.min, np.max))
    centre, real = (low + high) / 2, _are_real(pencil, values)
    radius = max(abs(high - low) / 2, SETTLED**0.5 * (abs(centre) or pencil.sizes.typical))
    directions = np.array([1, -1] if real else np.exp(2j * np.pi * np.arange(8) / 8))
    shifts = (centre.real if real else centre) + radius * np.outer(_OFFSETS, directions).ravel()
    rows = np.linalg.norm(X / blocks.column_norms(X), axis=1, keepdims=True)
    X = X / np.maximum(rows, TINY)  # as scaling would
    R, gaps = np.linalg.qr(X / blocks.column_norms(X), mode="r"), values - shifts[:, None]
    norms = np.linalg.norm(R / gaps[:, None] @ np.linalg.pinv(R), axis=(1, 2))
    spreads = norms * np.abs(gaps).max(axis=1) ** 2 / np.abs(gaps).min(axis=1)  # the nearest may be defective
    return plain(shifts[np.argmax(spreads <= max(_SPREAD, 2 * np.nanmin(spreads)))])


def _are_real(pencil: Pencil, values: Array) -> bool:
    gaps = distances(values, values.conj())
    return (
        pencil.real and gaps[np.arange(len(gaps)), least_cost(gaps)].max() <= SETTLED * np.abs(values).max()
    )


def with_values(pencil: Pencil, factor: Shifted, X: Array, values: Array) -> Array:
    """A basis for the eigenvalues near these, which have about the vectors X."""
    sums = blocks.as_block(X / blocks.column_norms(X), complex)
    sums = blocks.real_view(sums) if _are_real(pencil, values) else sums
    Z, inverses, _ = by_inverse(pencil, factor, sums, values, pencil.aim())
    if (np.abs(inverses * (values - factor.shift) - 1) > _ASTRAY).any():
        raise Breakdown("there are no eigenvalues near those sought")
    return Z


def is_sequence(side: Side) -> bool:
    """Whether the side is what a Krylov sequence of A had reached when it was stopped, up to rounding."""
    pencil = side.pencil
    if pencil.M is not None or pencil.n <= room_for(len(side.T)) or (C := side.leading_residuals) is None:
        return False
    W = blocks.product(side.R, C)
    return bool(blocks.column_norms(blocks.without(W, side.R)).max() <= _RESUMED * side.noise.max())


class Restarted(Method):
    """With A itself. One step reaches what plain arithmetic can; the last digit may be another method's."""

    name = "krylov-schur"
    _is_spent = False

    @classmethod
    def suits(cls, shifts: Shifts, side: Side) -> bool:
        pencil, solver = shifts.problem.pencil, shifts.solver
        plain = isinstance(solver, Krylov) and solver.preconditioner is None
        # On a Hermitian matrix a block costs no more than a vector, and conjugate gradients need no basis.
        blockwise = pencil.explicit and pencil.hermitian
        return plain and pencil.M is None and not pencil.sizes.graded and (not blockwise or is_sequence(side))

    def step(self, iterate: Iterate) -> Move:
        if self._is_spent:
            raise Breakdown("products alone gain no more")
        (right, left), pencil, self._is_spent = iterate, iterate.right.pencil, True
        (X, values), Y = self._converged(pencil, right, right.values, right.X), None
        if self.goal.two_sided:
            Y = self._converged(pencil.adjoint, left, values.conj(), X if left is None else left.X)[0]
        moved = 0.0 if X is right.X else float(blocks.column_norms(blocks.without(X, right.X)).max())
        return Move(X, Y, Estimate(moved, 0.0))

    def _converged(self, pencil: Pencil, side: Side | None, values: Array, X: Array) -> tuple[Array, Array]:
        if side is not None and side.errors.max() <= self.goal.angle:
            return side.X, side.values
        solver, tally = self.shifts.solver, self.shifts.tally
        assert isinstance(solver, Krylov)
        solver.trial.begin((1.0 if side is None else side.errors.max()) / (_BELOW * self.goal.angle))

        def spend(products: int, excess: float) -> None:
            tally.add(0, products)
            if pencil is self.shifts.problem.pencil:  # the price of the right side covers the left
                solver.trial.spend(1, products, excess)

        size = float(pencil.sizes.at(np.abs(values).max()).max())
        operator, aim = pencil.A if sp.issparse(pencil.A) else pencil.times_vector, self.goal.angle
        resumed = side if side is not None and is_sequence(side) else None
        return invariant_subspace(operator, X, values, size, aim, pencil.hermitian, spend, resumed)[:2]
