"""``track``: the same modes through a sequence of models."""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..accuracy.side import Side
from ..engine.call import opened
from ..engine.followed import Modes, followed, projector
from ..engine.judge import Outcome, judge
from ..engine.options import Options
from ..engine.plan import choose
from ..engine.predict import Predictor
from ..engine.rebalance import evened
from ..engine.report import report, warn_if_short
from ..engine.reuse import Reuse
from ..engine.routes import iterate
from ..engine.run import Run
from ..linalg import SETTLED, Array, MatrixLike, blocks, matrices
from ..linalg.operators import SMALL_OPERATOR, Operator
from ..linalg.polynomial import Polynomial
from ..linalg.scaling import over, times
from ..methods.stopping import Stop
from ..result import Result
from ..solvers.choose import agreed
from .lifting import Posed, pose
from .refine import refine_start
from .starts import Given, StartLike, are_nearly_parallel, unpack

_SKEW = 10  # old vectors that a crossing leaves worse conditioned than this give way to the new basis


def track(problems: Iterable[Any], X: StartLike, **options: Any) -> Iterator[Result]:
    """Follow modes through a sequence of models, and yield a result for each.

    Column j stays mode j, with its sign or phase, through crossings. Each model starts from a subspace
    extrapolated from the last ones, and inherits their ordering and, while that is cheaper than a new
    one, their factorisation or multigrid hierarchy.

    Parameters
    ----------
    problems : iterable of A or of (A, M)
        It is read one model at a time. Each A may be a `Polynomial`.
    X
        The start for the first model, in any form that `refine` takes.
    **options
        The keywords of `refine`; ``left`` is for the first model.

    Yields
    ------
    Result
        If a mode could not be followed, ``lost`` names its column, ``converged`` is False and there is
        a `ConvergenceWarning`; the sweep goes on.

    Raises
    ------
    ValueError
        If a model has another order, or its M vanishes on one of the modes.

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
    if len(getattr(problems, "shape", ())) == 2 or not isinstance(problems, Iterable):
        raise TypeError("problems must be an iterable of models, each A or (A, M); for one, call refine")
    return _Sweep(unpack(X, left), Options(**options)).results(problems)


class _Sweep:
    def __init__(self, given: Given, options: Options) -> None:
        self._options, self._last = options, given
        self._predictors, self._reuse = (Predictor(), Predictor()), Reuse()
        self._posed: Posed | None = None
        self._modes: Modes | None = None
        #: The last right and left eigenvectors that converged, which show the scale that the next ones need.
        self._sides: tuple[Array, Array | None] | None = None

    def results(self, problems: Iterable[Any]) -> Iterator[Result]:
        for model in problems:
            is_pair = isinstance(model, tuple | list) and len(model) == 2 and np.ndim(model[0]) != 1
            result = self._step(*model) if is_pair else self._step(model, None)
            warn_if_short(result, self._options)
            yield result

    def _step(self, A: MatrixLike, M: MatrixLike | None) -> Result:
        options, modes = self._options, self._modes
        with opened(A, M, options) as call:
            posed = self._pose(A, M)
            if not posed.problem.pencil.has_adjoint and np.shape(A)[0] <= SMALL_OPERATOR:
                call = call._replace(A=_with_adjoint(A), M=_with_adjoint(M))
                posed = self._pose(call.A, call.M)
            self._posed = posed
            problem, last = self._posed.problem, self._posed.given
            self._last = last
            if self._sides is not None and not problem.pencil.linearisation:
                problem = evened(problem, *self._sides)
            plan = choose(problem, call, self._reuse.candidate(problem.pencil, options))
            right, left = (
                one.predict(X) for one, X in zip(self._predictors, (last.vectors, last.left), strict=True)
            )
            ahead = last if right is last.vectors else last._replace(vectors=right, left=left)
            run, outcome = iterate(plan, partial(refine_start, ahead))
            outcome = followed(outcome, modes)
            if self._is_short(outcome) and ahead is not last:
                run, outcome = iterate(run.plan, partial(refine_start, last), run.history.steps)
                outcome = followed(outcome, modes)
            if self._is_short(outcome) and modes is not None:
                outcome = followed(self._one_by_one(run, outcome), modes)
            result = report(run, outcome, judge(outcome))
            self._reuse.record(run.plan, len(result.eigenvalues))
            self._remember(run, outcome, result)
            return self._posed.shown(result)

    def _pose(self, A: MatrixLike, M: MatrixLike | None) -> Posed:
        if self._posed is None:
            return pose(A, M, self._options, agreed(self._options.solver, self._last))
        return self._posed.next_in_sweep(A, M, self._options, self._last)

    def _is_short(self, outcome: Outcome) -> bool:
        cut = outcome.stop is Stop.CALLBACK or (
            outcome.stop is Stop.MAXITER and self._options.maxiter is not None
        )
        return not (self._options.is_fixed or cut or outcome.converged)

    def _one_by_one(self, run: Run, failed: Outcome) -> Outcome:
        """Refine each mode alone, to tell the lost ones from those that they held back."""

        def refined(X: Array) -> Outcome:
            return refine_start(Given(X), run.silent(maxiter=None, complete=False, structure="auto"))

        alone = [refined(column) for column in self._last.vectors.T]
        lost = tuple(j for j, one in enumerate(alone) if not one.converged)
        kept = [one.judgement.pairs.right for one in alone if one.converged]
        rest = refined(V) if kept and not are_nearly_parallel(V := np.hstack(kept)) else failed
        if not rest.converged:
            return failed._replace(lost=tuple(range(len(alone))))
        return run.joined([rest, *(alone[j] for j in lost)], failed.judgement.start)._replace(lost=lost)

    def _remember(self, run: Run, outcome: Outcome, result: Result) -> None:
        """Keep the columns that name the modes."""
        pairs, names, old = outcome.judgement.pairs, result.eigenvectors.copy(), self._last.vectors
        simple = pairs.are_simple() & outcome.converged
        continued = self._modes is not None and len(self._modes.simple) == len(simple)
        for group in pairs.copies() if continued and outcome.converged else ():
            if len(group) > 1:  # at a crossing any basis is right, so the old vectors keep their names
                basis, before = (over(run.plan.pencil.scaling.columns, X[:, group]) for X in (names, old))
                C = np.linalg.lstsq(basis / (lengths := np.linalg.norm(basis, axis=0)), before)[0]
                if np.linalg.cond(C / np.linalg.norm(C, axis=0)) < _SKEW:
                    names = names.astype(np.result_type(names, C))
                    names[:, group] = names[:, group] / lengths @ C
        spans = (names, None) if run.plan.kind.one_sided else result._spans
        for predictor, span in zip(self._predictors, spans, strict=True):
            predictor.record(span, continued and result.converged)
        start = names
        if not outcome.converged and are_nearly_parallel(names):  # lost columns have run into one mode
            start = names = old
        elif outcome.converged and spans[0] is not names:
            start, simple = _completed(outcome.iterate.right, names, simple)
        if outcome.converged and not run.plan.kind.one_sided:
            self._sides = names, None if pairs.left is None else pairs.left.copy()
        scales = run.plan.pencil.scaling.columns
        self._last = Given(start, None, spans[1], refined_in=scales) if result.converged else Given(start)
        self._modes = Modes(names, simple, projector(outcome.judgement) if outcome.converged else None)


def _with_adjoint(A: Any) -> Any:
    """An operator with the adjoint of its n columns, since only left vectors tell non-normal modes apart."""
    if isinstance(A, Polynomial):
        return Polynomial(*map(_with_adjoint, A.coefficients))
    if not hasattr(A, "matvec") or matrices.has_adjoint(operator := Operator.of(aslinearoperator(A), "A")):
        return A
    adjoint = matrices.as_matrix(operator.forward(np.eye(A.shape[0])).conj().T, "A")
    return LinearOperator(A.shape, A.matvec, adjoint.dot, dtype=aslinearoperator(A).dtype)


def _completed(side: Side, V: Array, simple: Array) -> tuple[Array, Array]:
    """Eigenvectors that span the side well: any that is nearly parallel to others gives way to the rest.

    Also which columns are simple, as those of a Jordan block are not.
    """
    scales = side.pencil.scaling.columns
    C = blocks.gram(side.X, blocks.as_block(over(scales, V)))
    Q, R, order = la.qr(C := C / np.linalg.norm(C, axis=0), pivoting=True)
    if not (spare := np.abs(R.diagonal()) < SETTLED**0.5).any():
        return V, simple
    X = V.astype(complex)
    X[:, order[spare]] = times(scales, blocks.product(side.X, Q[:, spare]))
    return X, simple & ((np.abs(blocks.adjoint(C) @ C) > 1 - SETTLED).sum(axis=0) == 1)
