"""Shifted solves with a polynomial's companion pencil, each of which is one solve with P(σ), of order n."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..errors import SingularShift
from ..linalg import Array, Matrix, Trans, blocks, matrices
from .base import Factor, Solver, System, solve_with
from .choose import DIRECT, Candidate, Choice, direct_solver
from .custom import Custom
from .terms import Linearisation, Terms


class CompanionChoice(Choice):
    """What the user asked for applies to P(σ). However that is solved, the methods take it for direct."""

    def for_refining(self, values: Array, X: Array, is_sequence: bool = False) -> Iterator[Candidate]:
        yield self.direct()

    def for_searching(self, shift: complex) -> Candidate:
        return self.direct()

    def affords_factors(self, has_some: bool, products: int) -> bool:
        return has_some or self._linearisation.terms.explicit

    def direct(self, columns: int = 1) -> Candidate:
        # It may go to an executor's workers, which have the system already.
        return Candidate(partial(CompanionSolver, build=partial(_for_terms, replace(self, system=None))))  # type: ignore[arg-type]

    def given_inverse(self, pole: complex) -> Candidate:
        inverse = super().given_inverse(pole * self._linearisation.unit)
        return Candidate(partial(CompanionSolver, build=inverse.build))

    def after_inverse(self) -> Candidate:
        return self.direct()

    @property
    def _linearisation(self) -> Linearisation:
        assert self.system.linearisation is not None
        return self.system.linearisation


def _for_terms(asked: Choice, terms: Terms) -> Solver:
    if callable(asked.solver):
        return Custom(terms, asked.solver, terms.scaling)
    may_factorise = terms.explicit and asked.has_room and asked.preconditioner is None
    if asked.solver in DIRECT or (asked.solver == "auto" and may_factorise):
        solver = direct_solver(terms, asked.solver)
        return solver if solver.reusable else _Anew(terms, replace(asked, solver=solver.name))
    return _Anew(terms, asked)


class _Anew(Solver):
    """For back ends with no analysis to share, each P(σ) is a system of its own."""

    cost = 3.0

    def __init__(self, terms: Terms, asked: Choice) -> None:
        super().__init__(terms)
        self._terms, self._asked = terms, asked
        self.name, self.concurrent = str(asked.solver), asked.solver in DIRECT

    def factor(self, shift: complex) -> Factor:
        terms, asked = self._terms, self._asked
        system = System(matrices.as_matrix(terms.shifted(shift), "P(σ)"), None, False, terms.precision)
        if terms.explicit and not system.A.nnz:
            raise SingularShift
        choice = Choice(system, terms.scaling, asked.solver, asked.preconditioner, "auto", asked.has_room)
        if asked.preconditioner is not None:
            inverse = (
                _ByParts(asked.preconditioner) if terms.real and not system.real else asked.preconditioner
            )
            choice = replace(choice, solver="krylov", preconditioner=inverse)
        elif not choice.for_searching(0.0).direct and asked.solver == "auto":
            choice = replace(choice, preconditioner=self._known_part(shift))
        solver = choice.for_searching(0.0).build(system)
        self.name = solver.name
        return solver.factor(0.0)

    def _known_part(self, shift: complex) -> Factor | None:
        """A factor of the terms that have entries, if A₀ does. It is mostly they that make P(σ) stiff."""
        terms = self._terms
        if sp.issparse(terms.A) and self._asked.has_room:
            known: Matrix = sum(shift**j * A for j, A in enumerate(terms.coefficients) if sp.issparse(A))
            system = System(matrices.as_matrix(known.astype(terms.dtype(shift)), "P(σ)"), None, False)
            with suppress(SingularShift):
                return direct_solver(system).factor(0.0)
        return None


class _ByParts(Factor):
    """The preconditioner of a real problem may take only real blocks."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        halves = self._factor.solve(blocks.real_view(B), trans)
        return halves[:, ::2] + 1j * halves[:, 1::2]


class CompanionSolver(Solver):
    def __init__(
        self, system: System, build: Callable[[Terms], Solver], made: dict[complex, Factor] | None = None
    ) -> None:
        """``made`` holds factors of P, by the user's shift, that another scale of it has left."""
        super().__init__(system)
        assert system.linearisation is not None
        self._linearisation, self._made = system.linearisation, made or {}
        self._inner = inner = build(system.linearisation.terms)
        self.cost, self.concurrent, self.reusable = inner.cost, inner.concurrent, inner.reusable
        self.pole = None if inner.pole is None else inner.pole / self._linearisation.unit
        self.has_adjoint = inner.has_adjoint

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._inner.name

    def factor(self, shift: complex) -> Factor:
        value = shift * self._linearisation.unit
        inner = self._made.pop(value, None) or self._inner.factor(value)
        return _Factor(self._linearisation, inner, shift)

    def renewed(self, system: System) -> Solver:
        return CompanionSolver(system, self._inner.renewed)

    def prepared(self, shift: complex | None) -> Candidate:
        """Its analysis, and its factor at a shift, for the same polynomial in any other unit."""
        inner = self._inner
        if shift is not None:
            with suppress(SingularShift):
                value = shift * self._linearisation.unit
                self._made[value] = inner.factor(value)
        return Candidate(partial(CompanionSolver, build=lambda _: inner, made=dict(self._made)))


class _Factor(Factor):
    def __init__(self, linearisation: Linearisation, inner: Factor, shift: complex) -> None:
        self._linearisation, self._shift, self.nbytes, self.error = (
            linearisation,
            shift,
            inner.nbytes,
            inner.error,
        )
        self._solve = partial(solve_with, inner, linearisation.terms.dtype(shift))

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        linearisation, shift = self._linearisation, self._shift
        if trans == "H":
            W = self._solve(linearisation.condensed_left(B, shift.conjugate()), "H") / linearisation.weight
            return linearisation.expanded_left(W, B, shift.conjugate())
        side, offsets = linearisation.condensed(B, shift)
        X, ones = self._solve(side), np.ones(B.shape[1]) / linearisation.weight
        return np.vstack(
            [blocks.product(X, shift**k * ones, offset) for k, offset in enumerate([None, *offsets])]
        )
