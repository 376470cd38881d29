"""``refine``: approximate eigenvectors in, eigenspaces to the last digit out."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from .. import blocks
from ..accuracy.quotient import measure
from ..errors import ConvergenceWarning, Indefinite
from ..methods.base import Iterate
from ..methods.start import Start, first_side
from ..problem import Problem, prepare
from ..result import Result, Step
from ..structure import ESkewHermitian
from .arguments import Given, Options, as_columns, unpack
from .audit import audit
from .complete import complete_range, require_countable
from .finish import build_result, eigenpairs
from .plan import Plan
from .run import Run, planned, resources


def refine(
    A: Any,
    X: Any,
    M: Any = None,
    *,
    left: Any = None,
    structure: Any = "auto",
    method: str = "auto",
    solver: str | Callable[[complex], Any] = "auto",
    preconditioner: Any = None,
    complete: bool = False,
    tol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Refine approximate eigenvectors of A − λM to the right and left eigenspaces near them.

    Parameters
    ----------
    A : sparse array or matrix, ndarray, LinearOperator or SparsePlusLowRank, shape (n, n)
    X : ndarray of shape (n, p) or (n,), SciPy's ``(w, V)`` pair, or a Result
        The start. Any basis of the subspace will do.
    M : like A, optional
        It may be indefinite, non-Hermitian or singular. The default is the identity.
    left : ndarray, shape (n, p), optional
        A start for the left subspace.
    structure : str, EHermitian or ESkewHermitian
        "auto", "general", "hermitian", "skew-hermitian", "hamiltonian" or "skew-hamiltonian". A stated
        structure that the input lacks is an error. "hamiltonian" and ``ESkewHermitian`` add the mirror
        images that the start lacks.
    method : {"auto", "grqi", "newton", "shared"}
        The paper's iteration with a factorisation for each shift, Chatelin's, or few factorisations
        for all the shifts. "auto" takes the cheapest, and another if that stalls.
    solver : str or callable
        For (A − σM)z = b: "auto", "supernodal", "superlu", "tridiagonal", "banded", "hessenberg",
        "dense", "pardiso", "mumps", "amg", "krylov", or a function of σ that returns an object with
        ``solve(B, trans="N" or "H")``, as ``splu`` does.
    preconditioner : matrix, LinearOperator, function or object with ``solve``, optional
        An approximate inverse of A − σM for σ near the eigenvalues, for ``solver="krylov"``.
    complete : bool
        Add the eigenpairs that the start missed inside its own range (Hermitian, M semidefinite).
    tol : float, optional
        The backward error and the angle to reach. None goes as far as double precision does, and 0
        takes exactly ``maxiter`` steps.
    maxiter : int, optional
        The most steps to take, 40 by default. With 0 the start is only measured.
    callback : callable, optional
        Gets the record of each step, with its ``basis`` and ``left_basis``. It may raise
        ``StopIteration`` to end the run with the best iterate.
    progress : bool
        Show a progress bar on standard error.
    workers : int, optional
        The number of threads; by default, the cores available.
    executor : concurrent.futures.Executor, optional
        Workers for the shifts, such as ``dask.distributed.Client().get_executor()``.

    Returns
    -------
    Result

    Raises
    ------
    ValueError, TypeError
        For bad input. No input is ever modified.

    Warns
    -----
    ConvergenceWarning
        If the run falls short, except with ``tol=0`` or ``maxiter=0``.

    Examples
    --------
    >>> import numpy as np, scipy.sparse.linalg, sparse_grqi as sg
    >>> A = sg.gallery.beam(2000)
    >>> w, V = scipy.sparse.linalg.eigsh(A, 3, sigma=0, tol=1e-4)
    >>> result = sg.refine(A, V)
    >>> bool(np.allclose(np.sort(result.eigenvalues), sg.gallery.beam_eigenvalues(2000)[:3], 1e-14, 0))
    True
    """
    options = Options(
        structure,
        method,
        solver,
        preconditioner,
        complete,
        tol,
        maxiter,
        callback,
        progress,
        workers,
        executor,
    )
    with resources(options):
        given = unpack(X, left)
        result = with_problem(partial(_planned_refinement, options, given), A, M, options)
    warn_if_short(result, options)
    return result


def _planned_refinement(options: Options, given: Given, problem: Problem) -> Result:
    with planned(problem, options) as plan:
        return refine_with(plan, given)


def with_problem(
    work: Callable[[Problem], Result], A: Any, M: Any, options: Options, again: bool = True
) -> Result:
    """Do the work on the prepared problem, and once more if the preparation turns out to have been wrong.

    M may prove indefinite after all. Balancing may have magnified the start's errors; ``again`` allows
    a second run without it.
    """
    problem = prepare(A, M, options.structure)
    try:
        result = work(problem)
    except Indefinite:
        return work(prepare(A, M, options.structure, definite=False))
    unsteered = again and options.maxiter is None and options.callback is None
    if unsteered and not result.converged and problem.pencil.scaling.columns is not None:
        second = work(prepare(A, M, options.structure, definite=False, balance=False))
        return second if second.converged else result
    return result


def warn_if_short(result: Result, options: Options) -> None:
    if not result.converged and options.tol != 0 and options.maxiter != 0:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)


def refine_with(plan: Plan, given: Given) -> Result:
    options, run = plan.options, Run(plan)
    if options.complete:
        require_countable(run.pencil, "complete=True")
    iterate, start = begin(plan, given)
    if options.maxiter == 0:
        return audit(run, iterate, start, given)
    outcome = run.refine(iterate, start)
    adds_mirror = options.structure == "hamiltonian" or isinstance(options.structure, ESkewHermitian)
    if adds_mirror and not run.tied and (X := run.mirrored(outcome)) is not None:
        whole = run.refine(Iterate(measure(run.pencil, X)), start, tied=True)
        outcome = whole if outcome.converged else replace(outcome, iterate=whole.iterate)
    missing = window = None
    if options.complete:
        outcome, missing, window = complete_range(run, outcome)
    return build_result(run, outcome, eigenpairs(run, outcome, start, window), missing)


def begin(plan: Plan, given: Given) -> tuple[Iterate, Start]:
    """The first iterate, from a start that has passed its checks."""
    pencil = plan.problem.pencil
    if plan.options.solver == "mumps":
        from ..solvers.mumps import from_first_rank

        given = from_first_rank(given)
    columns = as_columns(given.vectors, "X", pencil.n, pencil.scaling.columns)
    others = None
    if given.left is not None:
        others = as_columns(given.left, "left", pencil.n, pencil.scaling.rows)
        if others.shape != columns.shape:
            raise ValueError(
                f"left has {others.shape[1]} columns, but X has {columns.shape[1]}: they must agree"
            )
    right = first_side(pencil, columns, "X", rough=plan.options.tol is None and plan.options.maxiter != 0)
    start = Start(right, columns)
    if others is None or pencil.definite or not pencil.has_adjoint:
        return Iterate(right), start
    left = first_side(pencil.adjoint, others, "left", real=right.X.dtype.kind != "c")
    if left.X.dtype != right.X.dtype:
        right, left = (measure(side.pencil, blocks.copy(side.X, complex)) for side in (right, left))
    return Iterate(right, left), start
