"""The fifth step, report: the judge's findings in the user's scale, and in words."""

import warnings

import numpy as np

from ..accuracy.pairs import Pairs
from ..errors import ConvergenceWarning
from ..linalg import EPS, FIRST_ORDER, SETTLED, Array, blocks
from ..linalg.small import distances
from ..methods.stopping import Stop
from ..result import Result, Stats
from .call import Proof, spans
from .judge import Check, Fault, Outcome, Verdict
from .options import Options
from .run import MAXITER, Run

_DEPARTED = "the start is near no eigenspace: the iteration left it by more than 45°"
_LOST = "lost the mode in column {{lost}}: {}; take smaller steps, or track more modes"
_STOPS = {
    Stop.SETTLED: "the iteration came to rest short of the accuracy",
    Stop.STALLED: "the iteration stalled",
    Stop.DEPARTED: _DEPARTED,
    Stop.MAXITER: "maxiter={maxiter} was reached",
    Stop.AS_ASKED: "took {maxiter} steps, as asked",
    Stop.CALLBACK: "stopped by the callback",
    Stop.BREAKDOWN: "the iteration broke down: {}",
    Stop.MEASURED: "measured without refining{}",
}
_FAULTS = {
    Fault.FAR_FROM_START: _DEPARTED,
    Fault.AMBIGUOUS: "the start is near no eigenspace in particular: others may be as near as this one",
    Fault.NO_LEFT_SIDE: "the right subspace converged",
    Fault.MISFIT: "the subspaces settled, but the eigenvectors on their two sides do not fit",
    Fault.ILL_CONDITIONED: "the residuals are small, but the eigenvalues are too ill-conditioned to trust",
    Fault.UNCONFIRMED: "the residuals are small, but the eigenvalues {doubt}",
    Fault.OTHER_VALUES: "the eigenvalues are far from those given; scaling may have lost them: call eigs",
    Fault.ASYMMETRIC: "the input lacks its symmetry by enough to move the eigenvalues: make the symmetry "
    "exact, or solve it as it is, with eigs or structure='general'",
    Fault.INCOMPLETE: "the eigenpairs are accurate, but {missing} wanted eigenvalues were not found",
    Fault.UNCHECKED: "the eigenpairs are accurate, but may not be the ones wanted: {why}",
    Fault.LOST: _LOST.format("no eigenvector is near the last one"),
    Fault.MIXED: _LOST.format("the modes mixed too fast to tell apart"),
}


def report(run: Run, outcome: Outcome, verdict: Verdict, chosen: Array | None = None) -> Result:
    """``chosen`` are the pairs to give, and their order, if not all as they stand."""
    plan, judgement, (pencil, symmetry) = run.plan, outcome.judgement, run.plan.problem
    pairs = judgement.pairs if chosen is None else judgement.pairs.taken(chosen)
    V, W, mass = pairs.right, pairs.left, pencil.scaling.m
    if W is not None and mass != 1:
        V, W = (V * abs(mass) ** 0.5, V * abs(mass) ** 0.5 * np.sign(mass)) if W is V else (V, W * mass)
    if pairs.left is pairs.right:
        bases: tuple[Array, Array | None] = V, V
    elif len(pairs.values) < len(judgement.pairs.values):
        bases = _real_span(V), None if W is None else _real_span(W)
    else:
        bases = spans(plan.problem, outcome.iterate, judgement.one_sided)
    tally, solver = plan.call.tally, "none" if plan.shifts is None else plan.shifts.solver.name
    structure = symmetry.name if symmetry and (judgement.one_sided or pencil.hermitian) else "general"
    return Result(
        eigenvalues=pairs.values * pencil.scaling.unit,
        eigenvectors=V,
        left_eigenvectors=W,
        backward_errors=pairs.backward_errors,
        error_bounds=pairs.bounds * pencil.scaling.unit,
        condition_numbers=pairs.conditions * abs(mass),
        converged=verdict.fault is None,
        message=_message(run, outcome, verdict),
        missing=verdict.missing,
        history=run.history.steps,
        stats=Stats(outcome.method, solver, structure, tally.factorizations, tally.solves),
        _spans=bases,
        lost=verdict.lost,
        _clearances=_clearances(outcome, chosen),
    )


def warn_if_short(result: Result, options: Options) -> None:
    if not (result.converged or options.is_fixed):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)


def _clearances(outcome: Outcome, chosen: Array | None) -> Array | None:
    """From each chosen value to the edge of its window or to a value that is left out, less their errors."""
    pairs, coverage = outcome.judgement.pairs, outcome.coverage
    if chosen is None or not outcome.converged or coverage.check is not Check.COUNTED:
        return None
    values, radii = pairs.values[chosen], pairs.bounds + pairs.noise
    ends = np.array([[low[0], high[0]] for low, high in coverage.windows]).reshape(-1, 2).T
    room = np.minimum(values.real[:, None] - ends[0], ends[1] - values.real[:, None]).max(axis=1, initial=0)
    gaps = distances(values, np.delete(pairs.values, chosen)) - np.delete(radii, chosen)
    return (
        np.minimum(room, gaps.min(axis=1, initial=np.inf)) - radii[chosen]
    ) * outcome.judgement.problem.pencil.scaling.unit


def _real_span(V: Array) -> Array:
    return V if (basis := blocks.real_basis(V)) is None else basis


def _defective(pairs: Pairs) -> complex | None:
    """The least eigenvalue that has a twin and has lost half of its digits, despite a small residual."""
    values, sizes = pairs.values, np.maximum(abs(pairs.values), 1)
    has_twin = (abs(values[:, None] - values) <= FIRST_ORDER**0.5 * sizes).sum(axis=0) > 1
    hopeless = has_twin & ~(pairs.bounds < FIRST_ORDER * sizes) & (pairs.errors < FIRST_ORDER)
    return complex(min(values[hopeless], key=abs)) if hopeless.any() else None


def _message(run: Run, outcome: Outcome, verdict: Verdict) -> str:
    pencil, pairs, stop = run.plan.pencil, outcome.judgement.pairs, outcome.stop
    words = _STOPS[stop].format(outcome.detail, maxiter=run.options.maxiter or MAXITER)
    if verdict.fault in _FAULTS:
        lost, why = ", ".join(map(str, verdict.lost)), outcome.coverage.why_failed
        moves = outcome.judgement.disagreement.max(initial=0) if verdict.fault is Fault.UNCONFIRMED else 0.0
        doubt = f"move by {moves * abs(pencil.scaling.unit):.0e} when they are computed again"
        doubt = doubt if moves < np.inf else "could not be confirmed by computing them again"
        words = _FAULTS[verdict.fault].format(missing=verdict.missing, why=why, lost=lost, doubt=doubt)
    elif verdict.fault is None and stop not in (Stop.AS_ASKED, Stop.MEASURED):
        words = "converged"
        if pencil.precision > EPS:
            words += " to the accuracy of the operator, whose products have a relative error of "
            words += f"{pencil.precision:.0e}"
        if outcome.coverage.check is Check.SEARCHED:
            words += "; a second search missed nothing, which is evidence and not proof"
    elif stop in (Stop.STALLED, Stop.BREAKDOWN) and outcome.iterate.right.errors.max() > SETTLED:
        words = f"the start is near no eigenspace that could be found: {words}"
    if verdict.fault is not None and not verdict.lost:
        words += f"; the backward error is {pairs.backward_errors.max(initial=0):.1e}"
        words += "" if run.plan.route.has_room else "; there is no room to factorise"
    if verdict.fault is not None and pencil.linearisation and (value := _defective(pairs)) is not None:
        near = f"{value * pencil.scaling.unit:.3g}"
        words += f"; the eigenvalue near {near} seems defective, as at rigid motions and critical damping"
    if pairs.left is None and outcome.judgement.proof is Proof.LEFT_SIDE:
        words += "; no left subspace was found"
    elif pairs.left is None and run.plan.call.proof is Proof.LEFT_SIDE:
        name = "OPinv" if pencil.has_adjoint else "the operator"
        words += f"; there is no left subspace, because {name} has no adjoint: give it an rmatvec"
    return words
