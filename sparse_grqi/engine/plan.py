"""The second step, choose: the methods and back ends of one route, each built when it is first needed."""

from collections.abc import Iterator
from typing import NamedTuple

from ..accuracy.side import Side
from ..errors import log
from ..linalg import SINGLE, Array
from ..methods.base import Goal, Method
from ..methods.grqi import WaryGrqi
from ..methods.restarted import is_sequence
from ..problem.prepare import Problem
from ..problem.regularity import require_regular
from ..shifted.shifts import Shifted, Shifts
from ..solvers.choose import Candidate
from ..solvers.custom import as_preconditioner
from .call import Call, Proof
from .kinds import kind_of

_DIAGNOSIS = 5000  # the products that a run which would otherwise fail may spend on a factorisation
RESCALINGS = (
    8  # one or two as a rule; but vectors that span 80 orders show only part of their growth each time
)


class Found(NamedTuple):
    """What a route in another scale has learnt, in the user's: the eigenvalues, and about their vectors."""

    values: Array
    vectors: Array
    #: Whether they come from a search of ours.
    own: bool = False


class Route(NamedTuple):
    """One way to go about a call. ``routes.py`` lists those that follow the first."""

    problem: Problem
    #: A back end that the last model of a sweep left, to be tried before any new one.
    inherited: Candidate | None = None
    has_room: bool = True
    wary: bool = False
    #: How often the scale may still change, and whether the call has gone back on such changes already.
    rescalings: int = RESCALINGS
    retreated: bool = False
    found: Found | None = None
    #: The factor with which this scale was found.
    factor: Shifted | None = None


def choose(problem: Problem, call: Call, inherited: Candidate | None = None) -> "Plan":
    rescalings = RESCALINGS * (rebalances := kind_of(problem.pencil).rebalances)
    return Plan(Route(problem, inherited, rescalings=rescalings, retreated=not rebalances), call)


class Plan:
    def __init__(self, route: Route, call: Call) -> None:
        self.route, self.call, self.problem = route, call, route.problem
        self.pencil = pencil = route.problem.pencil
        self.kind, options, preconditioner = kind_of(pencil), call.options, None
        if options.preconditioner is not None:
            preconditioner = as_preconditioner(options.preconditioner, *pencil.as_solved)
        method = "shared" if call.remote and options.method == "auto" else options.method  # workers factorise
        self._choice = self.kind.choice(
            pencil, pencil.scaling, options.solver, preconditioner, method, route.has_room
        )
        self._shifts: Shifts | None = None
        self._untried: Iterator[Candidate] | None = None
        if call.pole is not None and not (pencil.definite and call.pole.imag):
            self._use(self._choice.given_inverse(call.pole / pencil.scaling.unit))
            self._untried = iter([self._choice.after_inverse()])
        elif route.inherited is not None:
            self._use(route.inherited)
        if route.factor is not None:
            self.factorising().keep(route.factor)

    @property
    def shifts(self) -> Shifts | None:
        """The back end in use."""
        return self._shifts

    @property
    def has_inverse(self) -> bool:
        """Whether solves are exact, if only at one shift."""
        return self._shifts is not None and self._shifts.solver.direct

    @property
    def may_move(self) -> bool:
        """Whether solves can be had at any shift."""
        return self._shifts is not None and self._shifts.solver.pole is None

    @property
    def is_direct(self) -> bool:
        return self.has_inverse and self.may_move

    @property
    def proof(self) -> Proof:
        """The call's own, unless there can be no left side."""
        is_given = self._shifts is not None and not self._shifts.solver.has_adjoint
        has_left = self.pencil.has_adjoint and not (is_given and not self._choice.after_inverse().direct)
        return self.call.proof if has_left or self.call.proof is not Proof.LEFT_SIDE else Proof.REPETITION

    @property
    def is_stale(self) -> bool:
        """Whether it is iterating around a factor or a hierarchy of an earlier model."""
        return self.route.inherited is not None and self._untried is None and not self.is_direct

    def affords_factors(self, products: int = _DIAGNOSIS) -> bool:
        """Whether a factorisation is in proportion: there is one anyway, or it costs so many products."""
        return self._choice.affords_factors(self.is_direct, products)

    def outruns_inverse(self, k: int) -> bool:
        """Whether the user's exact inverse should give way to factors of ours, which a count needs anyway."""
        return self.call.pole is not None and self._choice.outruns_inverse(k)

    def suits_slices(self, shift: complex | None, count: int) -> bool:
        """Whether a search for so many eigenvalues should factorise for every slice of them."""
        if self._choice.preconditioner is not None or not self._choice.for_searching(shift or 0.0).direct:
            return False
        return self._choice.prices.slices_search_sooner(count, shift is not None)

    def pays_to_slice(self, columns: int, width: int) -> bool:
        """Whether so many columns should be refined in slices of that width. An executor asks for them."""
        return self.call.remote is not None or self._choice.prices.slices_refine_sooner(columns, width)

    def methods(self, side: Side, goal: Goal) -> Iterator[Method]:
        """Each method with its back end, in the order in which they take over from one that falls short."""
        if self._shifts is not None:
            yield from self._methods_on(self._shifts, side, goal)
        if self._untried is None and not self.is_direct:
            self._untried = self._choice.for_refining(side.values, side.X, is_sequence(side))
        for candidate in self._untried or ():
            yield from self._methods_on(self._use(candidate), side, goal)

    def leading_factors(self, values: Array, X: Array) -> Shifts | None:
        """The back end that is next to work on a start with these quotients, if it is a direct one."""
        if self._shifts is None:
            self._untried = self._choice.for_refining(values, X)
            self._use(next(self._untried))
        return self._shifts if self.is_direct else None

    def inverse_at(self, shift: complex) -> Shifted:
        """Solves with A − σM for a search."""
        return self._for_searching(shift).at_an_end(shift)

    def inverse_for_blocks(self, shift: complex) -> Shifted | None:
        """The same, perhaps in single precision, if the back end would rather solve with blocks."""
        if (
            self._choice.preconditioner is not None
            or not (shifts := self._for_searching(shift)).solver.prefers_blocks
        ):
            return None
        return shifts.at(shift, rough=True)

    def _for_searching(self, shift: complex) -> Shifts:
        shifts = self._shifts
        if shifts is None or not shifts.solver.direct:
            candidate, self._untried = self._choice.for_searching(shift), iter(())
            shifts = self._use(candidate) if shifts is None or candidate.direct else shifts
        return shifts

    def stay_with_products(self) -> None:
        """They have served a search, and so need no trial. Factors still follow if they fall short."""
        if self._shifts is None and self.call.options.solver == "auto" and self.call.options.method == "auto":
            self._use(self._choice.products(None))
            self._untried = (self._choice.direct() for _ in range(1) if self.affords_factors())

    def for_solving(self, values: Array, X: Array) -> Shifts:
        """The back end for many solves beside the eigenvalues of these eigenvectors."""
        candidate = self._choice.for_searching(values.mean())
        return self._use(candidate if candidate.direct else self._choice.iterative(values, X))

    def factorising(self) -> Shifts:
        """A direct back end, beside an iterative one if that is in use."""
        shifts = self._shifts or self._use(self._choice.direct())
        return shifts if self.is_direct else self._aside()

    def require_regular(self) -> None:
        """Name a singular pencil as one, where a factorisation of ours can tell."""
        if self.pencil.M is not None and self.affords_factors() and not callable(self._choice.solver):
            shifts = self._shifts if self._shifts and self.is_direct else self._aside()
            require_regular(self.pencil, shifts.solver)

    def _aside(self) -> Shifts:
        return Shifts(self.problem, self._choice.direct().build, tally=self.call.tally)

    def _use(self, candidate: Candidate) -> Shifts:
        remote = self.call.remote if candidate.direct else None
        self._shifts = Shifts(self.problem, candidate.build, remote, self.call.tally)
        return self._shifts

    def _methods_on(self, shifts: Shifts, side: Side, goal: Goal) -> Iterator[Method]:
        name, solver, direct = self.call.options.method, shifts.solver, self.kind.direct
        if not solver.direct:
            methods = [one for one in self.kind.iterative if one.suits(shifts, side)]
            methods = (
                methods if name == "auto" and goal.angle else [one for one in methods if one.name == "newton"]
            )
        elif solver.pole is not None:
            methods = [direct["shared"]]
        elif name != "auto":
            methods = [WaryGrqi if self.route.wary else direct[name]]
        elif self.kind.one_sided and solver.prefers_each(bool(shifts.kept), side.errors.max() < SINGLE):
            methods = [direct["grqi"], direct["shared"]]
        else:
            methods = [direct["shared"], direct["newton"]]
        for method in methods:
            if solver.is_outbid:
                return
            log.info("method %s with solver %s", method.name, solver.name)
            yield method(shifts, goal._replace(two_sided=goal.two_sided and solver.has_adjoint))
