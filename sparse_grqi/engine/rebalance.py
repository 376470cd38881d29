"""A better scale for a problem whose eigenvectors grow by many orders, as convection makes them.

Under the similarity D, an eigenvalue with the vectors v and w has the condition ‖D⁻¹v‖‖DMᴴw‖ / |wᴴMv|. By
the Cauchy–Schwarz inequality that is least for dᵢ = √(|vᵢ|/|wᵢ|). The vectors come from inverse iteration on
both sides, and the scale is taken only if the condition, measured in it, has fallen by a wide margin.
"""

from contextlib import suppress

import numpy as np

from ..accuracy.quotient import sides_cosine
from ..errors import Breakdown, Unbalanced
from ..linalg import EPS, FIRST_ORDER, SETTLED, TINY, Array, blocks, matrices
from ..linalg.operators import tabled
from ..linalg.scaling import Scaling, over, times
from ..linalg.small import clusters, distances
from ..methods.restarted import shift_amid, with_values
from ..problem.balancing import equilibrate, from_vectors
from ..problem.pencil import Pencil
from ..problem.prepare import Problem
from ..shifted.shifts import Shifted, plain
from ..solvers.choose import Candidate
from .judge import Outcome
from .plan import Found, Plan, Route

_GAIN = 100  # a scale is taken if it cuts the condition of the eigenvalues by this factor
_RUINOUS = 1e8  # before a search, whose own scale may suit other eigenvalues better, only by this one
_STEPS, _ROUNDS = 3, 8  # of inverse iteration; and from flat vectors in the scale so far, while that gains


def _unit(X: Array) -> Array:
    """With entries up to 1, so that no square overflows."""
    return X / np.maximum(blocks.largest(X, 0), TINY)


def _inverse_iterates(pencil: Pencil, factor: Shifted, scales: Array | None) -> Array:
    """The last two, which seldom have a node in the same place."""
    iterates = [times(scales, matrices.probes(pencil.n, 1))]
    for _ in range(_STEPS):
        iterates.append(_unit(factor.solve(pencil.times_M(iterates[-1]))))
    if not (np.isfinite(X := np.hstack(iterates[-2:])).all() and X.any(axis=0).all()):
        raise Breakdown("inverse iteration overflowed")
    return X


def _gain(V: Array, U: Array, old: Array | None, new: Array | None) -> float:
    """By what factor ‖D⁻¹v‖‖Du‖ falls from the old D to the new, as a geometric mean over the columns."""

    def log_condition(d: Array | None) -> float:
        sides = over(d, V), times(d, U)
        return sum(np.log(blocks.largest(X, 0) * blocks.column_norms(_unit(X))).mean() for X in sides)

    return float(np.exp(log_condition(old) - log_condition(new)))


def _evening(pencil: Pencil, V: Array, W: Array) -> tuple[Scaling, Array]:
    """The scale for these vectors, and MᴴW."""
    U = pencil.adjoint.times_M(W)
    return Scaling(1.0, 1.0, *from_vectors(V, W, None if pencil.M is None else (pencil.times_M(V), U))), U


def _better_scale(pencil: Pencil, V: Array, W: Array, gain: float = _GAIN) -> Scaling | None:
    step, U = _evening(pencil, V, W)
    if step.columns is None or not _gain(V, U, None, step.columns) > gain:
        return None
    # The nodes of the vectors leave that scale rough. The entries mend it, unless they undo it.
    A, M = (tabled(step.matrix(X, 1.0)) for X in (pencil.A, pencil.M))
    smooth = step.then(Scaling(1.0, 1.0, *equilibrate(A, M, False)))
    return smooth if _gain(V, U, smooth.columns, step.columns) < _GAIN**0.5 else step


def evened(problem: Problem, V: Array, W: Array | None) -> Problem:
    """The problem in the scale that these eigenvectors, which are in the user's, call for."""
    pencil, symmetry = problem
    if W is None or pencil.hermitian or not pencil.has_adjoint or (symmetry and symmetry.E is None):
        return problem
    V, W = over(pencil.scaling.columns, V), over(pencil.scaling.rows, W)
    step = _better_scale(pencil, blocks.as_block(_unit(V)), blocks.as_block(_unit(W)))
    return problem if step is None else problem.scaled(step)


def _may_rebalance(plan: Plan) -> bool:
    pencil, symmetry = plan.problem
    alike = symmetry is not None and symmetry.E is None  # left vectors are right ones
    return plan.route.rescalings > 0 and not alike and pencil.has_adjoint and plan.is_direct


def _balanced_near(plan: Plan, shift: complex, gain: float) -> Route | None:
    """One factorisation serves all the rounds, and the next route, since a scale changes no digit of it."""
    assert plan.shifts is not None
    pencil, scaling, step = plan.pencil, Scaling(), None
    with suppress(Breakdown):
        factor = plan.shifts.at(shift)
        plan.shifts.retain([factor.shift])
        for _ in range(_ROUNDS):
            V = _inverse_iterates(pencil, factor, scaling.columns)
            W = _inverse_iterates(pencil.adjoint, factor.adjoint(), scaling.rows)
            old, (scaling, U) = scaling, _evening(pencil, V, W)
            if not _gain(V, U, old.columns, scaling.columns) > _RUINOUS:
                break
        step = _better_scale(pencil, V, W, gain)
    if step is None:
        return None
    solver = plan.shifts.solver
    heir = Candidate(solver.renewed) if solver.reusable else None
    return Route(plan.problem.scaled(step), heir, factor=plan.shifts.kept[-1].scaled(step))


def _is_skew(outcome: Outcome) -> bool:
    """Whether an outcome fell short, or has so large a condition that a better scale may be hiding."""
    right, left = outcome.iterate.right, outcome.judgement.left
    if not outcome.converged or left is None:
        return not outcome.converged
    pairs = outcome.judgement.pairs  # a lesser condition counts once it shows in most of the bounds
    is_loose = np.median(pairs.bounds) > SETTLED**2 * np.abs(pairs.values).max()
    return sides_cosine(right, left) < (SETTLED if is_loose else FIRST_ORDER)


def require_balance(plan: Plan, pole: complex | None, is_moved: bool = False) -> None:
    """Raise ``Unbalanced`` if the eigenvectors near a search's pole call for a new scale."""
    if (
        pole is not None
        and _may_rebalance(plan)
        and (route := _balanced_near(plan, pole, _GAIN if is_moved else _RUINOUS))
    ):
        raise Unbalanced(route)


def from_values(plan: Plan, X: Array, values: Array, own: bool = False) -> Array:
    """A basis for the eigenvalues near these, whose vectors are about X, but cannot serve as one.

    It raises ``Unbalanced`` if they call for a new scale. The next route then finds them from the values
    alone, since it magnifies the errors of the vectors.
    """
    pencil, known = plan.pencil, plan.route.found and plan.route.factor
    factor = plan.inverse_at(known.shift if known else shift_amid(pencil, X, values))
    if not known and _may_rebalance(plan) and (route := _balanced_near(plan, factor.shift, _GAIN)):
        found = Found(values * pencil.scaling.unit, times(pencil.scaling.columns, X), own)
        raise Unbalanced(route._replace(found=found))
    try:
        return with_values(pencil, factor, X, values)
    except Breakdown:
        if own:  # a search can begin again
            raise
    # The values are too scattered for one shift.
    groups = clusters(distances(values) <= SETTLED**0.5 * np.abs(values).max())
    parts = [(X[:, group], values[group]) for group in groups]
    return np.hstack(
        [with_values(pencil, plan.inverse_at(shift_amid(pencil, *part)), *part) for part in parts]
    )


def rebalanced(plan: Plan, outcome: Outcome) -> Route | None:
    """The route in a better scale, if an outcome's eigenvectors show one. A user's start keeps its values."""
    if not (_may_rebalance(plan) and _is_skew(outcome)):
        return None
    start, values, scaling = outcome.judgement.start, outcome.iterate.right.values, plan.pencil.scaling
    if not (outcome.converged or start.own):
        values = own_values(plan.pencil, start.columns)[0] if start.targets is None else start.targets
    route = _balanced_near(plan, plain(values[0] * (1 + FIRST_ORDER)), _GAIN**2)
    found = None if start.own else Found(values * scaling.unit, times(scaling.columns, start.columns))
    return route and route._replace(factor=None, found=found)


def own_values(pencil: Pencil, X: Array) -> tuple[Array, bool]:
    """The columns' quotients, and True, if each is near an eigenvector; else their span's Ritz values."""
    AX, MX = pencil.times_A(X), pencil.times_M(X)
    values, C = np.linalg.eig(np.linalg.lstsq(MX, AX)[0])
    quotients = blocks.column_dots(MX, AX) / blocks.column_dots(MX, MX)
    own = pencil.local_errors(X, AX - MX * quotients, quotients).max()
    ritz = pencil.local_errors(X @ C, AX @ C - MX @ C * values, values).max()
    return (quotients, True) if own <= _GAIN**2 * max(ritz, EPS) else (values, False)
