"""Loose eigenvectors to start from, by Krylov–Schur on M⁻¹A or on a shifted inverse."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..accuracy.partners import with_partners
from ..engine.rebalance import require_balance
from ..engine.run import Run
from ..errors import Breakdown, OverLimit, SingularShift
from ..linalg import (
    BESIDE,
    CLEAR,
    EPS,
    EXACT,
    FIRST_ORDER,
    FLOOR,
    VANISHING,
    Array,
    Map,
    Matrix,
    blocks,
    random_block,
)
from ..linalg.krylov import KrylovSchur
from ..linalg.matrices import has_entries, probes
from ..linalg.small import schur_values
from ..methods.restarted import room_for
from ..solvers.base import System, solve_with
from ..solvers.choose import direct_solver
from ..solvers.custom import as_preconditioner
from ..solvers.krylov import Krylov
from .lanczos import block_lanczos
from .wanted import Wanted

TIE_BREAK = 1e-11  # of equal merits the outer value goes first, as it converges first; just above rounding
NEAR_ZERO = 1e-2  # without a shift, a value near zero is converged relative to this part of the largest
_ROOM, _RESTARTS = 20, 300  # SciPy's least ncv, and the restarts after which more room helps more
#: An ‖F‖ this much larger than a wanted eigenvalue of F leaves it too few digits, for a real spectrum and for
#: others. The pole then moves, at most so many times, by this part of the way to that eigenvalue.
_DROWNING, _MOVES, _ASIDE = {True: 1e9, False: 1e5}, 3, {True: 1e-2, False: 0.4}
_SPOILT = 1e-10  # a seed with larger errors costs more to correct than to find again at a better shift
_GLANCE = 8  # steps that show a pole on an eigenvalue of a real spectrum, before many more are wasted
_ACCURATE = 1e-5  # the angle of a block that is refined without a search: single precision, or a rough solve
_SPARE = 3  # vectors that a cycle needs beside those that it keeps
_TRUSTING = 30  # after so many restarts, a value is doubted by its residual, or ties would never settle
_SORTING = 4  # restarts after which values that have not converged are taken for scattered copies
_INVERTS = 1e-3  # an M whose solves are further off than this is singular for our purposes


class Hints(NamedTuple):
    """The arguments of ``eigsh`` and ``eigs`` that bear only on how to search."""

    v0: Any
    ncv: int | None
    maxiter: int | None
    Minv: object
    rng: Any
    check: bool | str
    #: How far from the shift to factorise, if an eigenvalue is known to lie on it.
    aside: float = 0.0
    #: The products, or solves, beyond which the search raises ``OverLimit``.
    limit: float = np.inf


class Transform(NamedTuple):
    """A map F of blocks, whose eigenvalues are λ, or 1/(λ − pole) if there is a pole."""

    apply: Map
    pole: complex | None
    dtype: type
    hermitian: bool
    #: F itself, if it is a sparse matrix.
    matrix: Matrix = None

    def on_vector(self, x: Array) -> Array:
        image = self.apply(x[:, None])[:, 0]
        return image if x.dtype.kind == "c" else image.real

    def eigenvalues(self, values: Array) -> Array:
        """λ, from those of F."""
        return values if self.pole is None else self.pole + 1 / np.where(values == 0, VANISHING, values)


class Seed(NamedTuple):
    """An orthonormal basis for the wanted eigenvalues.

    If it is invariant to rounding, ``known`` spans it and the neighbours that are nearly so, with ``values``.
    """

    X: Array
    converged: bool
    known: Array | None = None
    values: Array | None = None
    #: X's eigenvalues and their coordinates, if the pole or the scale has cost X too many digits.
    targets: tuple[Array, Array] | None = None


class Seeds:
    def __init__(self, run: Run, wanted: Wanted, hints: Hints) -> None:
        plan, self.show = run.plan, run.history.show
        self.plan, self.pencil, self.wanted, self._hints, self.products = plan, plan.pencil, wanted, hints, 0
        #: For each ranking, about the first eigenvalue that is not wanted, if the search has seen it.
        self.runner_up: dict[str, float] = {}
        #: Whether the eigenvalues of the transform are known to be real.
        self.is_real = plan.pencil.definite and not np.imag(wanted.shift or 0)
        self._is_hermitian = self.is_real and plan.pencil.M is None

    @cached_property
    def transform(self) -> Transform | None:
        """M⁻¹A, or (A − σM)⁻¹M if there is a shift; None if that M is singular."""
        pencil = self.pencil
        if self.plan.route.factor is not None and self.plan.route.found is None:
            return self.inverted(self.plan.route.factor.shift)
        if self.wanted.shift is not None:
            if (
                first := self.inverted(self._first_pole)
            ).pole == self._first_pole or not self._may_be_defective:
                return first
            # Within rounding of a Jordan block, F's norm would hide how far away the other eigenvalues are.
            self.forget()
            return self.inverted(self._first_pole - FIRST_ORDER * pencil.sizes.typical)
        if (inverse := self._mass_inverse()) is None:
            return None
        matrix = pencil.A if pencil.M is None and sp.issparse(pencil.A) else None
        return Transform(
            lambda X: inverse(pencil.times_A(X)), None, pencil.dtype(0.0), self._is_hermitian, matrix
        )

    @property
    def has_hit(self) -> bool:
        """Whether the factorisation at the shift met a zero pivot."""
        assert self.transform is not None
        return self.transform.pole is not None and self.transform.pole != self._first_pole

    @property
    def _may_be_defective(self) -> bool:
        return self.plan.is_direct and not self.pencil.definite

    @property
    def _first_pole(self) -> complex:
        assert self.wanted.shift is not None
        return self.wanted.shift + self._hints.aside * (self.wanted.part is None)

    def forget(self) -> None:
        """Free the factors of the search."""
        self.__dict__.pop("transform", None)
        if self.plan.shifts is not None:
            self.plan.shifts.retain([])

    def inverted(self, shift: complex) -> Transform:
        pencil, part, factor = self.pencil, self.wanted.part, self.plan.inverse_at(shift)

        def apply(X: Array) -> Array:
            image = factor.solve(pencil.times_M(X))
            return image if part is None else image.real if part == "r" else image.imag

        return Transform(apply, factor.shift, pencil.dtype(0.0 if part else shift), self._is_hermitian)

    def _mass_inverse(self) -> Map | None:
        pencil, Minv = self.pencil, self._hints.Minv
        if pencil.M is None:
            return lambda B: B
        if Minv is not None:
            scaling = replace(pencil.scaling, a=pencil.scaling.m)
            return as_preconditioner(Minv, pencil.n, scaling, "Minv").solve
        mass = System(pencil.M, None, pencil.hermitian, pencil.precision)
        solver = direct_solver(mass) if has_entries(pencil.M) and self.plan.route.has_room else Krylov(mass)
        try:
            solve = partial(solve_with, solver.factor(0.0), mass.dtype(0.0))
        except SingularShift:
            return None
        x = blocks.as_block(random_block(pencil.n, 1), mass.dtype(0.0))
        error = np.abs(solve(pencil.times_M(x)) - x).max()
        return solve if error < max(_INVERTS, pencil.precision**0.25) else None

    def seed(self, tol: float, patient: int) -> Seed:
        """At least k vectors. A ``patient`` run has more room and restarts."""
        try:
            found = [
                self._seed(part, tol, patient, _MOVES * self.plan.may_move) for part in self.wanted.parts()
            ]
        except Breakdown:  # the pole is so near to an eigenvalue that a solve overflows
            if self.transform is None or self.transform.pole is None or not self.plan.may_move:
                raise
            self._move(BESIDE * self.pencil.sizes.typical)
            found = [self._seed(part, tol, patient, _MOVES) for part in self.wanted.parts()]
        if len(found) == 1:
            return found[0]
        return Seed(np.hstack([one.X for one in found]), all(one.converged for one in found))

    def _seed(self, wanted: Wanted, tol: float, patient: int, moves: int) -> Seed:
        transform, k, (v0, ncv, maxiter, *_) = self.transform, wanted.k, self._hints
        assert transform is not None
        room = (
            (max(2 * k + 1, _ROOM) if self.is_real else room_for(k))
            if ncv is None or patient
            else max(ncv, k + 4)
        )
        space = self.space(transform, v0, np.empty((self.pencil.n, 0)), 2 * room + _ROOM if patient else room)
        pole, restarts = transform.pole, patient or min(maxiter or _RESTARTS, _RESTARTS)
        first = (min(k, _GLANCE) if self.is_real else k) * (bool(moves) and pole is not None)
        for values in space.cycles(k, first):
            merits, sizes = self.merits(wanted, transform, values), np.abs(values)
            doubted = space.restarts > _TRUSTING and not self.is_real
            best = np.argsort(
                abs(wanted.weight) * space.residuals - merits if doubted else -merits, kind="stable"
            )[:k]
            seen = best if space.size > k else best[space.residuals[best] <= NEAR_ZERO * sizes[best]]
            least = max(sizes[seen].min(initial=sizes.max()), EPS * sizes.max())
            # Beside a Jordan block, ‖F‖ grows as the square of its largest eigenvalue.
            ratio = min(space.norm / least, (sizes.max() / least) ** 2)
            if moves and pole is not None and ratio > _DROWNING[self.is_real]:
                # From beyond the bulk of the spectrum, all of that would look like one eigenvalue.
                step = min(_ASIDE[self.is_real] / least, self.pencil.sizes.typical)
                self._move(max(step, FLOOR * abs(pole)))
                return self._seed(wanted, tol, patient, moves - 1)
            if space.size < k:
                continue
            # Values need only be known to the rounding of A, which scatters copies at a pole.
            scatter = EXACT * self.pencil.sizes.typical * (space.restarts > _SORTING and pole is not None)
            if self.is_real:
                allowed = np.maximum(
                    tol * sizes[best], max(tol * NEAR_ZERO * (pole is None), EPS) * sizes.max()
                )
                excess = (space.residuals[best] / (allowed + scatter * sizes[best] ** 2)).max()
            else:
                allowed = tol + scatter * least
                if (excess := space.error(best, pole is not None) / allowed) <= 1:
                    best = self.with_partners(transform, space, best)
                    excess = space.error(best, pole is not None) / allowed
            if self.products + space.products > self._hints.limit:
                raise OverLimit
            if excess <= 1 or space.restarts >= restarts:
                break
            self.show("searching", excess * tol)
            space.expect(excess)
            space.make_room(best, merits)
        self.products, V = self.products + space.products, space.basis(best)
        if not self.is_real:
            if V.shape[1] == 1 and pole is not None:  # a last solve gives small entries digits of their own
                V = blocks.orthonormal(transform.on_vector(V[:, 0])[:, None])
            return self._with_neighbours(transform, space, best, Seed(V, bool(excess <= 1)))
        if pole is not None and len(values) > k:
            self.runner_up[wanted.which] = pole.real + 1 / values[np.argsort(-merits, kind="stable")[k]].real
        if scatter and (space.residuals[best] > tol * sizes[best]).any():  # what is not a copy fades at once
            V = np.column_stack([transform.on_vector(v) for v in V.T])
        return Seed(V, bool(excess <= 1))

    def _move(self, step: float) -> None:
        assert self.transform is not None and self.transform.pole is not None
        pole = self.transform.pole - step
        self.forget()
        self.transform = self.inverted(pole)
        require_balance(self.plan, self.transform.pole, True)

    def with_partners(self, transform: Transform, space: KrylovSchur, chosen: Array) -> Array:
        whole = with_partners(self.pencil, transform.eigenvalues(space.values), space.conditions, chosen)
        return whole if len(whole) < space.room - _SPARE or space.size == self.pencil.n else chosen

    def _with_neighbours(self, transform: Transform, space: KrylovSchur, best: Array, seed: Seed) -> Seed:
        relative, sizes = transform.pole is not None, np.abs(space.values)
        known = np.union1d(
            best, np.flatnonzero(space.residuals <= BESIDE * (sizes if relative else sizes.max()))
        )
        if len(known) == len(best) or space.error(known, relative) > BESIDE * CLEAR:
            known = best
        values = transform.eigenvalues(schur_values(space.invariant(known)[0]))
        if relative and self.wanted.part is None and space.spread(best) * EPS > _SPOILT:
            inverses, C = np.linalg.eig(space.invariant(best)[0])
            seed = seed._replace(targets=(transform.eigenvalues(inverses), C))
        return seed._replace(known=seed.X if known is best else space.basis(known), values=values)

    def is_spared_by(self, X: Array) -> bool:
        """Whether refining the user's block is quicker than a search that starts from it.

        One sequence gains digits for all its Ritz vectors at once, and a block for each apart. So for a real
        spectrum the block must be accurate already, which shows in how little F moves a vector out of it.
        """
        shift = self.wanted.shift
        if not self.is_real or self.wanted.part is not None:
            return True
        factor = None if shift is None else self.plan.inverse_for_blocks(shift)
        if factor is None and self.transform is None:
            return True
        x = blocks.product(Q := blocks.orthonormal(X), probes(X.shape[1], 1))
        image = self.transform.apply(x) if factor is None else factor.solve(self.pencil.times_M(x))  # type: ignore[union-attr]
        return bool(np.linalg.norm(blocks.without(Q, image)) <= _ACCURATE * np.linalg.norm(image))

    def by_blocks(self, start: Array | None) -> Array | None:
        """Seeds by block Lanczos, where a solve takes a strip as quickly as a vector; else None."""
        pencil, wanted, v0 = self.pencil, self.wanted, self._hints.v0
        if not self.is_real or wanted.shift is None or len(wanted.parts()) > 1:
            return None
        if (factor := self.plan.inverse_for_blocks(wanted.shift)) is None:
            return None
        dtype, k = pencil.dtype(0.0), wanted.k
        Y = self._hints.rng.random((pencil.n, blocks.strip_width(np.float32 if factor.is_rough else dtype)))
        Y, transform = blocks.as_block(Y - 0.5, dtype), Transform(factor.solve, factor.shift, dtype, True)
        if start is not None:
            mixed = blocks.product(start, Y[: start.shape[1], : start.shape[1]])
            Y[:, : mixed.shape[1]] = mixed if Y.dtype.kind == "c" else mixed.real
        elif v0 is not None:
            Y[:, 0] = v0 if Y.dtype.kind == "c" else v0.real
        X, inverses, settled = block_lanczos(
            pencil, factor, Y[:, :0], Y, k, partial(self.merits, wanted, transform)
        )
        if len(inverses) > self._hints.limit:
            raise OverLimit
        self.products += len(inverses) // Y.shape[1]
        if len(inverses) <= k or not settled[:k].all():
            return None
        if np.abs(inverses).max() > _DROWNING[True] * np.abs(inverses[:k]).min():
            return None
        self.runner_up[wanted.which] = factor.shift.real + 1 / inverses[k]
        return X[:, :k]

    def space(self, transform: Transform, v0: Array | None, locked: Array, room: int) -> KrylovSchur:
        start = self._hints.rng.standard_normal(self.pencil.n) if v0 is None else v0
        start = (start if transform.dtype is np.complex128 else start.real).astype(transform.dtype)
        operator = transform.on_vector if transform.matrix is None else transform.matrix
        return KrylovSchur(operator, start, locked, room, transform.hermitian, self._hints.rng)

    def merits(self, wanted: Wanted, transform: Transform, values: Array) -> Array:
        images = wanted.from_operator(values.real if self.is_real else values, transform.pole)
        return wanted.merit(images) + TIE_BREAK * np.abs(images)
