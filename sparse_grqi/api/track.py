"""``track``: the same modes through a sequence of models."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from .. import blocks
from ..accuracy.small import clusters, distances
from ..arrays import Array
from ..errors import Indefinite
from ..methods.predict import Predictor
from ..problem import Problem, prepare
from ..result import Result
from ..shifts import Shifted, Shifts
from ..solvers.base import Solver
from ..solvers.krylov import Krylov
from .arguments import Given, Options, unpack
from .plan import Plan
from .refine import refine_with, warn_if_short
from .run import planned, resources


def track(problems: Iterable[Any], X: Any, **options: Any) -> Iterator[Result]:
    """Follow modes through a sequence of models, and yield a result for each.

    Column j stays mode j, with its sign or phase, through crossings. Each model starts from a subspace
    extrapolated from the last ones, and inherits their ordering and, while that is cheaper than a new
    one, their factorisation or multigrid hierarchy.

    Parameters
    ----------
    problems : iterable of A or of (A, M)
        It is read one model at a time.
    X
        The start for the first model, in any form that `refine` takes.
    **options
        The keywords of `refine`; ``left`` is for the first model.

    Yields
    ------
    Result
        If a mode could not be followed, ``lost`` names its column, ``converged`` is False and there is
        a `ConvergenceWarning`; the sweep goes on.

    Examples
    --------
    >>> import numpy as np, sparse_grqi as sg
    >>> models = (np.diag([t, 1.0, 5.0]) for t in (0.5, 1.0, 1.5))
    >>> [result.eigenvalues.tolist() for result in sg.track(models, np.eye(3)[:, :2])]
    [[0.5, 1.0], [1.0, 1.0], [1.5, 1.0]]
    """
    left = options.pop("left", None)
    if unknown := set(options) - {field.name for field in fields(Options)}:
        raise TypeError(f"track() got an unexpected keyword argument {min(unknown)!r}")
    if np.ndim(getattr(problems, "shape", 0)) and len(problems.shape) < 3 or not isinstance(problems, Iterable):  # type: ignore[attr-defined]
        raise TypeError("problems must be an iterable of models, each A or (A, M); for one model, call refine")
    given = unpack(X)
    return _sweep(problems, _Tracker(given if left is None else given._replace(left=left), Options(**options)))


def _sweep(problems: Iterable[Any], tracker: "_Tracker") -> Iterator[Result]:
    for model in problems:
        is_pair = isinstance(model, tuple | list) and len(model) == 2 and np.ndim(model[0]) != 1
        A, M = model if is_pair else (model, None)
        with resources(tracker.options):
            try:
                result = tracker.step(prepare(A, M, tracker.options.structure))
            except Indefinite:
                result = tracker.step(prepare(A, M, tracker.options.structure, definite=False))
        warn_if_short(result, tracker.options)
        yield result


class _Tracker:
    def __init__(self, given: Given, options: Options) -> None:
        self.options, self._last = options, given
        self._predictors = Predictor(), Predictor()
        self._legacy = _Legacy()
        #: Which modes were apart from all others in the last model, so that their vectors were defined.
        self._simple: Array | None = None

    def step(self, problem: Problem) -> Result:
        last = self._last
        if self._simple is not None and len(last.vectors) != problem.pencil.n:
            raise ValueError(f"a model has order {problem.pencil.n}, but the one before it has order {len(last.vectors)}")
        with planned(problem, self.options) as plan:
            self._legacy.bequeath(plan)
            ahead = [predictor.predict(X) for predictor, X in zip(self._predictors, last[::2], strict=True)]
            result = refine_with(plan, last if ahead[0] is last.vectors else Given(ahead[0], None, ahead[1]))
            may_retry = self.options.tol != 0 and self.options.maxiter != 0 and "callback" not in result.message
            if not result.converged and may_retry and ahead[0] is not last.vectors:
                result = refine_with(plan, last)
            if not result.converged and may_retry and self._simple is not None:
                result = self._one_by_one(plan, result)
            self._legacy.record(plan, len(result.eigenvalues))
            self._remember(problem, result)
        return result

    def _one_by_one(self, plan: Plan, failed: Result) -> Result:
        """Refine each mode alone, to tell the lost ones from those that they held back."""
        plan.options, options = replace(self.options, callback=None, progress=False, complete=False), plan.options
        alone = [refine_with(plan, Given(column)) for column in self._last.vectors.T]
        V = np.hstack([one.eigenvectors[:, :1] for one in alone])
        lost = [j for j, one in enumerate(alone) if not one.converged]
        kept = [j for j in range(len(alone)) if j not in lost]
        if not kept or np.linalg.cond(V[:, kept]) > 1e7 or not (rest := refine_with(plan, Given(V[:, kept]))).converged:
            result, lost = failed, list(range(len(alone)))
        else:
            result = _merged(rest, [alone[j] for j in lost], np.argsort(kept + lost)) if lost else rest
        plan.options = options
        return _with_lost(result, lost, "no eigenvector is near the last one") if lost else result

    def _remember(self, problem: Problem, result: Result) -> None:
        """Keep the columns that name the modes, and note those that this step has made ambiguous."""
        pencil, values, V = problem.pencil, result.eigenvalues, result.eigenvectors
        gaps = distances(values) - 1e-9 * np.maximum.outer(np.abs(values), np.abs(values))
        groups = clusters(gaps <= np.minimum(result.error_bounds, 1e-6 * np.abs(values).max())) if result.converged else []
        simple = np.isin(np.arange(len(values)), [group[0] for group in groups if len(group) == 1])
        names = V.copy()
        if self._simple is not None and len(self._simple) == len(values):
            old = self._last.vectors
            weighted = pencil.times_M(old) if pencil.definite else old
            lengths = np.sqrt(np.abs(blocks.column_dots(old, weighted) * blocks.column_dots(V, pencil.times_M(V) if pencil.definite else V)))
            mixed = simple & self._simple & (np.abs(blocks.column_dots(weighted, V)) < 0.7 * lengths)
            if mixed.any():
                _with_lost(result, np.flatnonzero(mixed).tolist(), "the modes mixed too fast to be told apart")
            for group in groups:
                if len(group) > 1:  # at a crossing any basis is right, so the old vectors keep their names
                    projected = V[:, group] @ np.linalg.lstsq(V[:, group], old[:, group])[0]
                    names = names.astype(projected.dtype)
                    names[:, group] = projected if np.linalg.cond(projected) < 10 else V[:, group]
        smooth = result.converged and self._simple is not None and len(self._simple) == len(values)
        spans = (names, None) if pencil.definite else (result.basis, result.left_basis)
        for predictor, span in zip(self._predictors, spans, strict=True):
            predictor.record(span, smooth)
        if not pencil.definite and np.linalg.cond(names) > 1e6:
            names, simple = result.basis.copy(), np.zeros_like(simple)
        self._last, self._simple = Given(names, None, spans[1] if result.converged else None), simple


def _with_lost(result: Result, lost: list[int], why: str) -> Result:
    result.lost, result.converged = tuple(lost), False
    result.message = f"lost the mode in column {', '.join(map(str, lost))}: {why}; take smaller steps, or track more modes"
    return result


def _merged(rest: Result, others: list[Result], order: Array) -> Result:
    parts, p = [rest, *others], len(order) - len(others)

    def joined(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        if any(array is None for array in arrays):
            return None
        return np.concatenate([array[..., : 1 if k else p] for k, array in enumerate(arrays)], axis=-1).take(order, -1)

    names = "eigenvalues", "eigenvectors", "left_eigenvectors", "backward_errors", "error_bounds", "condition_numbers"
    arrays = {name: joined(name) for name in names}
    return replace(rest, **arrays, _spans=(arrays["eigenvectors"], arrays["left_eigenvectors"]))


class _Legacy:
    """What one model leaves to the next. Costs are in solves with a block as wide as the subspace."""

    def __init__(self) -> None:
        self._shifts: Shifts | None = None
        self._fresh = self._stale = 0.0

    def bequeath(self, plan: Plan) -> None:
        old, pencil = self._shifts, plan.problem.pencil
        if old is None or (old.problem.pencil.real, old.problem.pencil.explicit) != (pencil.real, pencil.explicit):
            return
        solver = old.solver
        same_scale = pencil.scaling.rows is None and old.problem.pencil.scaling.rows is None
        if solver.direct:
            stale = pencil.definite and len(old.kept) == 1 and plan.options.method in ("auto", "shared")
            if stale and same_scale and self._stale < self._fresh + solver.cost and plan.options.executor is None:
                plan.use(partial(_inherited, name=solver.name, preconditioner=old.kept[0]), direct=False)
                plan.inherited = True
            elif solver.name in _REUSABLE and plan.options.executor is None:
                plan.use(solver.renewed)
        elif solver.name == "amg" and isinstance(solver, Krylov) and same_scale and self._stale < 1.5 * self._fresh:
            plan.use(partial(_inherited, name="amg", preconditioner=solver.preconditioner), direct=False)
            plan.inherited = True

    def record(self, plan: Plan, width: int) -> None:
        solves = plan.tally.solves / width
        if plan.inherited:
            self._stale = solves
        else:
            # Preconditioned steps are about twice as many as Lanczos steps with an exact factor.
            self._shifts, self._fresh, self._stale = plan.shifts, solves, solves * (2 if plan.is_direct else 1)


_REUSABLE = ("supernodal", "superlu", "pardiso", "mumps")


def _inherited(system: Any, name: str, preconditioner: Shifted | Any) -> Solver:
    solver = Krylov(system, preconditioner)
    solver.name = name
    return solver
