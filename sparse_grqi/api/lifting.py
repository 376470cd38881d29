"""Between the user's polynomial and the engine's companion pencil: starts go up, and results come down."""

from dataclasses import dataclass, replace

import numpy as np

from ..engine.options import Options
from ..linalg import SINGLE, Array, MatrixLike, blocks, matrices
from ..linalg.polynomial import Polynomial
from ..linalg.scaling import over, times
from ..linalg.small import overlap_order, phases
from ..problem.companion import Companion
from ..problem.polynomial import Prepared, prepare_polynomial, unit_for
from ..problem.prepare import Problem, prepare
from ..problem.roots import Roots, coupled, roots_of
from ..result import Result
from .starts import Given, as_array

_NEW = 0.1  # a vector with less than this outside those of the same double root is one of them
_SAME_ROOT = 0.1  # in the unit of λ: the distance within which double roots may be one
_MAGNIFIED, _BETTER = 1e-3, 0.1  # from this backward error, a start is lifted in a scale that cuts it so far
_LOWER = 0.7  # the weight of the lower half of a double root, so that the upper half is taken first


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem and a start as the engine takes them. For a pencil they are the user's own."""

    problem: Problem
    given: Given

    def next_in_sweep(self, A: MatrixLike, M: MatrixLike | None, options: Options, last: Given) -> "Posed":
        """The next model, with what the last one has left as its start."""
        if isinstance(A, Polynomial):
            raise ValueError(
                "a sweep cannot go from pencils to a Polynomial: make all its models one or the other"
            )
        problem = prepare(A, M, options.structure)
        _require_order(problem.pencil.n, len(last.vectors))
        return Posed(problem, last)

    def shown(self, result: Result) -> Result:
        return result


@dataclass(frozen=True, eq=False)
class Lifted(Posed):
    """``columns`` are the user's. The start has more if roots are double, and ``doubled`` says which."""

    columns: Array
    doubled: Array
    misfit: float
    balance: bool = True

    def next_in_sweep(self, A: MatrixLike, M: MatrixLike | None, options: Options, last: Given) -> Posed:
        old = Prepared.of(self.problem).terms
        if not isinstance(A, Polynomial):
            raise ValueError(
                "a sweep cannot go from a Polynomial to pencils: make all its models one or the other"
            )
        prepared = prepare_polynomial(A, M, options.structure, options.complete, self.balance)
        _require_order(prepared.terms.n, old.n)
        if prepared.terms.degree != old.degree:
            raise ValueError(
                f"a model has degree {prepared.terms.degree}, but the one before it has {old.degree}"
            )
        X = blocks.as_block(over(prepared.terms.scaling.columns, last.vectors[: old.n]))
        return replace(self, problem=prepared.linearised(self.problem.pencil.scaling.unit, X), given=last)

    def shown(self, result: Result) -> Result:
        return self._of_columns(lowered(self.problem, result))

    def _of_columns(self, result: Result) -> Result:
        p, chosen = self.columns.shape[1], np.arange(self.columns.shape[1])
        if len(result.eigenvalues) == p:
            return result
        pool, values = np.append(self.doubled, np.arange(p, len(result.eigenvalues))), result.eigenvalues
        is_lower = (values.imag < 0) | ((values.imag == 0) & (values.real > 0))
        overlaps = blocks.adjoint(self.columns[:, self.doubled]) @ result.eigenvectors[:, pool]
        chosen[self.doubled] = pool[
            overlap_order(overlaps * np.where(is_lower[pool], _LOWER, 1))[: len(overlaps)]
        ]
        turns = phases(np.einsum("ij,ij->j", self.columns.conj(), result.eigenvectors[:, chosen]))
        return taken(result, chosen, turns)


def pose(A: MatrixLike, M: MatrixLike | None, options: Options, given: Given) -> Posed:
    """The first step, prepare, for a call with a start."""
    if not isinstance(A, Polynomial):
        return Posed(prepare(A, M, options.structure), given)
    prepared = prepare_polynomial(A, M, options.structure, options.complete)
    first, scaling = lifted(prepared, given, options.maxiter == 0), prepared.terms.scaling
    if first.misfit <= _MAGNIFIED or scaling.rows is scaling.columns:
        return first
    # Balancing weakens one-way couplings without limit, and magnifies a start's errors as much.
    prepared = prepare_polynomial(A, M, options.structure, options.complete, balance=False)
    second = replace(lifted(prepared, given, options.maxiter == 0), balance=False)
    return second if second.misfit < _BETTER * first.misfit else first


def lifted(prepared: Prepared, given: Given, keeps_values: bool = False, name: str = "X") -> Lifted:
    """Each x becomes (x, μx, …), with the root μ that it fits."""
    terms, scaling = prepared.terms, prepared.terms.scaling
    X = _unit_columns(given.vectors, name, terms.n, scaling.columns)
    if X.shape[1] > terms.n * terms.degree:
        raise ValueError(f"{name} has more columns than the {terms.n * terms.degree} eigenvalues")
    roots = roots_of(terms, X, given.values)
    if keeps_values and given.values is not None:
        near = abs(given.values - roots.values) < abs(roots.values)  # and so not those of the undamped modes
        roots = roots._replace(values=np.where(near, given.values, roots.values))
    columns = times(scaling.columns, X)
    if not keeps_values and given.left_columns is None:
        X, roots = coupled(terms, X, roots)
    problem = prepared.linearised(
        unit_for(roots.values[np.isnan(roots.centres)]) or unit_for(roots.values), X
    )
    companion, unit = _companion(problem), problem.pencil.scaling.unit
    Z = _with_chains(companion, X, Roots(roots.values / unit, roots.centres / unit))
    doubled, U = np.flatnonzero(~np.isnan(roots.centres)), None
    if given.left_columns is not None:
        W = _unit_columns(given.left_columns, "left", terms.n, scaling.rows)
        if W.shape != X.shape:
            raise ValueError(f"left has {W.shape[1]} columns, but X has {X.shape[1]}: they must agree")
        if not doubled.size and problem.pencil.has_adjoint:
            powers = [W * (roots.values.conj() / unit) ** k for k in range(terms.degree)]
            U = times(companion.scaling.rows, companion.linearisation.lifted_left(powers))
    values = None if doubled.size else roots.values
    named, scales = None, None if scaling.rows is scaling.columns else scaling.columns
    if given.values is not None and scales is not None and scales.min() < SINGLE * scales.max():
        named = given.values[(given.values.imag != 0) | (given.values.real < 0)]  # others may be undamped
    start = Given(times(companion.scaling.columns, Z), values, U, named=named)
    return Lifted(problem, start, columns, doubled, roots.misfit)


def _unit_columns(value: object, name: str, n: int, scales: Array | None) -> Array:
    X = over(scales, (array := as_array(value, name, n)).astype(matrices.double(array.dtype)))
    matrices.require_finite(X, name)
    if not (largest := abs(X).max(axis=0)).all():
        raise ValueError(f"column {np.argmin(largest)} of {name} is zero: leave it out")
    X = blocks.as_block(X / largest)
    return blocks.product(X, 1 / blocks.column_norms(X))


def _with_chains(companion: Companion, X: Array, roots: Roots) -> Array:
    """Half of a Jordan block has no subspace of its own, so a double root gets z's derivative too."""
    linearisation, degree = companion.linearisation, companion.linearisation.terms.degree
    Z, spare, leaders = linearisation.lifted(X, roots.values), list[Array](), list[int]()
    repeats = []
    for j in np.flatnonzero(~np.isnan(roots.centres)):
        x, centre = X[:, [j]], roots.centres[j : j + 1]
        known = X[:, [k for k in leaders if abs(roots.centres[k] - centre[0]) < _SAME_ROOT]]
        if known.size and np.linalg.norm(x - known @ np.linalg.lstsq(known, x)[0]) < _NEW:
            repeats.append(j)
            continue
        leaders.append(int(j))
        Z[:, [j]] = linearisation.lifted(x, centre)
        spare.append(np.vstack([k * centre ** max(k - 1, 0) * x for k in range(degree)]))
    for j in repeats[: len(spare)]:
        Z[:, [j]] = spare.pop()
    return np.hstack([Z, *spare])


def _require_order(n: int, before: int) -> None:
    if n != before:
        raise ValueError(f"a model has order {n}, but the one before it has order {before}")


def _companion(problem: Problem) -> Companion:
    assert isinstance(problem.pencil, Companion)
    return problem.pencil


def lowered(problem: Problem, result: Result) -> Result:
    """The result for the polynomial, from that for its companion pencil."""
    companion = _companion(problem)
    V = companion.lowered(result.eigenvectors, result.eigenvalues / companion.scaling.unit)
    lengths, U = blocks.column_norms(V := blocks.as_block(V)), result.left_eigenvectors
    W = None if U is None else companion.linearisation.split(U)[-1] * lengths
    structure = result.stats.structure if result.stats.structure != "general" else "polynomial"
    conditions = result.condition_numbers if W is None else blocks.column_norms(W)
    result = replace(result, condition_numbers=conditions, stats=replace(result.stats, structure=structure))
    return _with_vectors(result, V / lengths, W)


def taken(result: Result, chosen: Array, turns: Array | complex = 1.0) -> Result:
    """Some of a polynomial's eigenpairs, with their vectors multiplied by ``turns``."""
    names = "eigenvalues", "backward_errors", "error_bounds", "condition_numbers"
    lost = tuple(j for j, k in enumerate(chosen) if k in result.lost)
    V, W = result.eigenvectors[:, chosen] * turns, result.left_eigenvectors
    result = replace(result, lost=lost, **{name: getattr(result, name)[chosen] for name in names})
    return _with_vectors(result, V, None if W is None else W[:, chosen] * turns)


def _with_vectors(result: Result, V: Array, W: Array | None) -> Result:
    return replace(result, eigenvectors=V, left_eigenvectors=W, _spans=(V, W))
