"""A first look at a polynomial's eigenvalues near a shift, to choose the unit of the search.

In another unit, the blocks of their vectors differ so in size that conjugates look parallel.
"""

import numpy as np
import scipy.linalg as la

from ..engine.plan import Plan, Route
from ..errors import Breakdown, Unbalanced
from ..linalg import BESIDE, Array, blocks, matrices
from ..problem.companion import Companion, Survey
from ..problem.polynomial import Prepared, unit_for
from ..problem.roots import Column, columns_of
from ..shifted.shifts import Shifted
from ..solvers.companion import CompanionSolver

_SAMPLED, _STEPS = 8, 3  # vectors, of which a body's rigid motions leave two; and steps of inverse iteration
_ASIDE = 0.1  # of the way to the next eigenvalue: a Jordan block then outweighs it only a hundredfold
_ASTRAY = 30  # in a unit that is too small by more than this, the first block of a vector loses digits
_UNSEEN = 1e-3  # of the typical size: a guess for eigenvalues that the sample has not reached


def surveyed(plan: Plan, shift: complex | None) -> Survey:
    """The first time, this raises ``Unbalanced`` with the problem in its unit and the factor it made."""
    pencil = plan.pencil
    if shift is None or not isinstance(pencil, Companion):
        return Survey()
    if pencil.survey is not None:
        return pencil.survey
    shifts, unit = plan.shifts or plan.factorising(), pencil.scaling.unit
    assert isinstance(shifts.solver, CompanionSolver)
    successor, value = shifts.solver.prepared(shift), shift * unit
    X, columns = _sample(pencil, shifts.at(shift))
    if is_hit := any(column.has_root_at(value) for column in columns):  # that drowns all others
        X, columns = _sample(pencil, shifts.at(shift + BESIDE * max(abs(shift), 1)))
        successor = shifts.solver.prepared(None)
    else:
        plan.call.tally.add(-plan.may_move, 0)  # the successor will count it
    found = [column.roots() for column in columns if not column.has_root_at(value)]
    others = np.array([roots[np.argmin(abs(roots - value))] for roots in found if roots.size])
    size = unit_for(others) or abs(value) or _UNSEEN * unit
    aside = is_hit * _ASIDE * abs(others - value).min(initial=size)
    crowd = sum(int((abs(c.roots() - value) < aside).sum()) for c in columns if c.has_root_at(value))
    raise Unbalanced(Route(Prepared.of(plan.problem).linearised(size, X, Survey(aside, crowd)), successor))


def require_unit(plan: Plan, V: Array) -> None:
    """Raise ``Unbalanced`` if seeds show a polynomial's unit to be far below what their eigenvalues need."""
    pencil = plan.pencil
    if not isinstance(pencil, Companion) or (pencil.survey and pencil.survey.is_final):
        return
    Q, unit = _spanning(V), pencil.scaling.unit
    MQ, survey = pencil.times_M(Q), (pencil.survey or Survey())._replace(is_final=True)
    Y = _spanning(MQ)
    values = unit * la.eigvals(blocks.gram(Y, pencil.times_A(Q)), blocks.gram(Y, MQ))
    X = blocks.as_block(pencil.linearisation.split(Q)[0])
    if np.isfinite(values).all() and X.any():
        better = Prepared.of(plan.problem).linearised(unit_for(values) or unit, X, survey)
        new = better.pencil.linearisation
        assert new is not None
        if new.unit > _ASTRAY * unit or new.factors[1] * _ASTRAY**2 < pencil.linearisation.factors[1]:
            raise Unbalanced(Route(better))


def _sample(pencil: Companion, factor: Shifted) -> tuple[Array, list[Column]]:
    terms = pencil.linearisation.terms
    X = matrices.probes(terms.n, min(_SAMPLED, terms.n))
    for _ in range(_STEPS):
        X = _spanning(factor.solve(pencil.times_M(np.tile(X, (terms.degree, 1))))[: terms.n])
    return X, columns_of(terms, X)


def _spanning(X: Array) -> Array:
    """Orthonormal columns, even where a singular leading coefficient has made some of X vanish."""
    try:
        return blocks.orthonormal(blocks.as_block(X))
    except Breakdown:
        return blocks.as_block(np.linalg.qr(X)[0])
