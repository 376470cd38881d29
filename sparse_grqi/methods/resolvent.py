"""The reduced resolvent: (A − λⱼM)dⱼ = bⱼ, outside an invariant subspace that holds all the λⱼ.

With S = (A − σM)⁻¹M, the equation is (I − (λⱼ − σ)S)dⱼ = (A − σM)⁻¹bⱼ. So one block Krylov space, and one
factorisation, serve a whole group of eigenvalues. Exact residuals then take the answer to its last digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import Breakdown
from ..linalg import BESIDE, CLEAR, DEPENDENT, EPS, FIRST_ORDER, SETTLED, TINY, Array, Trans, blocks, matrices
from ..linalg.small import distances
from ..problem.pencil import Pencil
from ..shifted.shifts import Shifted, Shifts, plain
from ..solvers.krylov import Krylov, solve_iteratively

_WIDEST = 24  # eigenvalues to a shift: the basis of more costs more than another factorisation
_STEPS, _COLUMNS = 24, 120  # the blocks of a cycle; a narrow group may go on to so many columns
_AIM = 100  # roundings: what the rounding of d itself leaves in the shifted residual
_OFFSETS = np.linspace(-0.25, 0.25, 21) + 0.00731  # in radii, and not round, as regular spectra are
_POINT = 1e-3  # a group counts as at least this wide, beside its distance from 0
_SEEN = 1e-3  # a random vector has less than this of its mean share in some direction once in a thousand


class Subspace(NamedTuple):
    """Eigenvectors X of a pencil, and those of its adjoint, with YᴴMX = I. ``trans`` says which that is."""

    pencil: Pencil
    values: Array
    X: Array
    MX: Array
    Y: Array
    MY: Array
    trans: Trans = "N"

    def adjoint(self) -> "Subspace":
        if self.pencil.hermitian and self.X is self.Y:
            return self
        return Subspace(self.pencil.adjoint, self.values.conj(), self.Y, self.MY, self.X, self.MX, "H")

    def solvable(self, B: Array) -> Array:
        return blocks.without(self.MX, B, self.Y)

    def outside(self, D: Array) -> Array:
        return blocks.without(self.X, D, self.MY)


@dataclass
class Resolvent:
    """Each eigenvalue is known to its ``noise``. ``groups`` share a shift, and split if it is slow."""

    shifts: Shifts
    space: Subspace
    noise: Array

    def __post_init__(self) -> None:
        self.groups = [np.arange(len(self.noise))]
        while len(widest := max(self.groups, key=len)) > _WIDEST and self.shifts.solver.direct:
            self._split(widest)

    def solve(self, B: Array, trans: Trans) -> Array:
        """The adjoint's equation has the conjugate values. Raises ``Breakdown`` if it does not converge."""
        space = self.space if trans == "N" else self.space.adjoint()
        sizes = np.maximum(abs(B).max(axis=0), TINY)  # so that no square overflows
        once = space.solvable(blocks.as_block(B / sizes, np.result_type(B, space.X, space.values)))
        B = space.solvable(once)
        # What a second projection halves was only the rounding of the first.
        B[:, blocks.column_norms(B) < blocks.column_norms(once) / 2] = 0
        del once
        D, pending = np.zeros_like(B), list(self.groups)
        while pending:
            group = pending.pop()
            if not len(used := group[B[:, group].any(axis=0)]):
                continue
            if (found := self._refined(space, group, used, B.take(used, 1))) is None:
                pending += self._split(group)
            else:
                D[:, used] = found * sizes[used]
        return D

    def neighbours(self, reach: Array) -> tuple[Array, Array, Array]:
        """For each λⱼ with a positive reach, whether an eigenvalue outside the subspace may lie within that.

        One at the distance δ magnifies its share of x by 1/δ in (A − λⱼM)⁻¹Mx. That share is about ‖x‖/√n for
        a random x, and most of ‖x‖ in a second step from a solution that has grown so much. Returns the last
        solutions, which are then rough eigenvectors; which grew twice; and which solves failed.
        """
        space, n = self.space, self.space.pencil.n
        D = np.zeros((n, len(reach)), np.result_type(space.X, space.values))
        near, failed = (reach > 0) & (len(space.values) < n), np.zeros(len(reach), bool)
        if near.any():
            D[:, near] = space.outside(blocks.as_block(matrices.probes(n, int(near.sum())), D.dtype))
        for share in n**-0.5, 1.0:
            pending, asked = list(self.groups), np.flatnonzero(near & ~failed)
            while pending:
                if not len(used := np.intersect1d(group := pending.pop(), asked)):
                    continue
                X = blocks.as_block(D[:, used] / np.linalg.norm(D[:, used], axis=0))
                # A solve through the shift σ places an eigenvalue only to some roundings of |λ − σ|.
                blur = CLEAR * _AIM * EPS * abs(space.values[used] - self._shift_for(group))
                large, MX = share / np.maximum(reach[used], blur), space.pencil.times_M(X)
                found, done = self._corrected(space, group, used, MX, _SEEN / n**0.5, 0 * large, large)
                grown = blocks.column_norms(found) >= large
                if (~done | grown & (blur > reach[used])).any() and self._may_split(group):
                    pending += self._split(group)
                else:
                    D[:, used], near[used], failed[used] = found, grown, ~done
        return D, near, failed

    def _may_split(self, group: Array) -> bool:
        return len(group) > 1 and self.shifts.solver.direct

    def _split(self, group: Array) -> list[Array]:
        if not self._may_split(group):
            raise Breakdown("a solve with A − λM did not converge outside the result's subspace")
        values = self.space.values[group]
        along = values.real if np.ptp(values.real) >= np.ptp(values.imag) else values.imag
        halves = np.array_split(group[np.argsort(along, kind="stable")], 2)
        self.groups = [other for other in self.groups if other is not group] + halves
        return halves

    def _refined(self, space: Subspace, group: Array, used: Array, B: Array) -> Array | None:
        """Iterative refinement, while each correction is under half of the last. None if it falls short."""
        aim, D, R, last = _AIM * space.pencil.precision, np.zeros_like(B), B, np.inf
        while True:
            change, done = self._corrected(space, group, used, R, aim, aim * blocks.column_norms(D), None)
            D = space.outside(D + change)  # a shift beside λ magnifies what rounding leaves inside
            converged = done.all()
            size = (blocks.column_norms(change) / np.maximum(blocks.column_norms(D), TINY)).max()
            # A correction is right to several digits, so one this small leaves nothing.
            if converged and (size < aim / _POINT or last / 2 < size < aim / SETTLED):
                return D
            if not size < last / 2 or (not converged and len(group) > 1):
                # A residual within the rounding of B leaves nothing either.
                return (
                    D
                    if (blocks.column_norms(R) <= aim * blocks.column_norms(B)).all() and converged
                    else None
                )
            R, last = space.solvable(B - space.pencil.residual(D, space.values[used])[0]), size

    def _corrected(
        self,
        space: Subspace,
        group: Array,
        used: Array,
        B: Array,
        tol: float,
        floor: Array,
        large: Array | None,
    ) -> tuple[Array, Array]:
        """Solutions, and which reach a residual of ``tol`` relatively or of ``floor``, or grow ``large``."""
        values = space.values[used]
        if not self.shifts.solver.direct:
            return self._iteratively(space, values, B, max(tol, FIRST_ORDER, space.pencil.precision**0.5))
        shift, noise = self._shift_for(group), float(self.noise[group].max())
        factor = self.shifts.at(shift, noise)
        return _cycle(space, factor if space.trans == "N" else factor.adjoint(), values, B, tol, floor, large)

    def _shift_for(self, group: Array) -> complex:
        values = self.space.values[group]
        centre = complex(values.real.min() + values.real.max(), values.imag.min() + values.imag.max()) / 2
        radius = max(abs(values - centre).max(), _POINT * abs(centre), self.noise[group].max() / BESIDE)
        candidates = centre + radius * _OFFSETS
        return plain(candidates[distances(candidates, self.space.values).min(axis=1).argmax()])

    def _iteratively(self, space: Subspace, values: Array, B: Array, tol: float) -> tuple[Array, Array]:
        """Column by column, on the projected system of Jacobi–Davidson."""
        solver, pencil, D, done = (
            self.shifts.solver,
            space.pencil,
            np.empty_like(B),
            np.zeros(len(values), bool),
        )
        assert isinstance(solver, Krylov)
        for j, value in enumerate(values):

            def operator(x: Array, value: complex = value) -> Array:
                return space.solvable(pencil.times_A(x) - value * pencil.times_M(x))

            def precondition(x: Array, value: complex = value) -> Array:
                self.shifts.tally.add(0, 1)
                return space.outside(solver.precondition(space.solvable(x), np.full(1, value), space.trans))

            b = blocks.as_block(B[:, [j]])
            D[:, [j]] = d = solve_iteratively(operator, precondition, b, tol)
            done[j] = np.linalg.norm(operator(d) - b) <= CLEAR * tol * np.linalg.norm(b)
        return D, done


def _cycle(
    space: Subspace, factor: Shifted, values: Array, B: Array, tol: float, floor: Array, large: Array | None
) -> tuple[Array, Array]:
    """Block Arnoldi on S, and for each column the solution whose residual is orthogonal to the basis."""
    first, offsets = space.outside(factor.solve(B)), values - factor.shift
    lengths = blocks.column_norms(first)
    if (lengths <= floor).all():
        return first, lengths <= floor
    Q, start = _new_directions(blocks.product(first, 1 / np.maximum(lengths, TINY)), 1.0)
    basis, H, start = [Q], np.zeros((Q.shape[1], 0), np.result_type(Q, offsets)), start * lengths
    for _ in range(max(_STEPS, _COLUMNS // len(values))):
        # The next block, and its coordinates.
        W = space.outside(factor.solve(space.pencil.times_M(basis[-1])))
        size, column = blocks.column_norms(W).max(), np.zeros((len(H), W.shape[1]), H.dtype)
        for _ in range(2):
            parts = [blocks.gram(block, W) for block in basis]
            for block, part in zip(basis, parts, strict=True):
                W = blocks.product(block, -part, W, W)
            column += np.vstack(parts)
        Q, tail = _new_directions(W, size)
        H = np.hstack([H, column])

        # The projected equations, and what they leave.
        rest, identity = np.pad(start, ((0, len(H) - len(start)), (0, 0))), np.eye(len(H))
        Y = np.column_stack([_solved(identity - t * H, b) for t, b in zip(offsets, rest.T, strict=True)])
        residuals, sizes = (
            abs(offsets) * np.linalg.norm(tail @ Y[-W.shape[1] :], axis=0),
            np.linalg.norm(Y, axis=0),
        )
        if large is None:
            done = residuals <= np.maximum(tol * sizes, floor / 2)
        else:
            done = (residuals <= tol * lengths) | ((sizes >= large) & (residuals <= tol * sizes))
        if done.all():
            break
        basis.append(Q)
        H = np.vstack([H, np.pad(tail, ((0, 0), (H.shape[1] - W.shape[1], 0)))])
    D, at = np.zeros(first.shape, Y.dtype), 0
    for block in basis:
        if at < len(Y):
            D = blocks.product(block, Y[at : (at := at + block.shape[1])], D, D)
    return D, done


def _solved(T: Array, b: Array) -> Array:
    try:
        return np.linalg.solve(T, b)
    except np.linalg.LinAlgError:  # an exact copy of the eigenvalue lies outside the subspace
        return np.linalg.solve(T + EPS * np.eye(len(T)), b)


def _new_directions(W: Array, size: float) -> tuple[Array, Array]:
    """Q and C with W = QC, but for what is only the rounding of a block of that size."""
    G = blocks.gram(W, W)
    if not np.isfinite(G).all():
        raise Breakdown("a solve gave values that are not finite")
    if blocks.whitener(G, DEPENDENT) is not None and G.diagonal().real.min() > (SETTLED * size) ** 2:
        Q = blocks.orthonormal(W)
    else:
        U, sizes, _ = np.linalg.svd(W, full_matrices=False)
        Q = blocks.as_block(U[:, sizes > CLEAR * EPS * size])
    return Q, blocks.gram(Q, W)
