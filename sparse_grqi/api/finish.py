"""From the last iterate to the result: eigenpairs, bounds and an honest verdict."""

import numpy as np

from .. import blocks
from ..accuracy.bounds import Probe, probe_bounds, residual_bounds
from ..accuracy.pairs import Pairs, definite_pairs, general_pairs
from ..accuracy.quotient import Side
from ..arrays import Array
from ..errors import Breakdown
from ..methods.loop import LAST_DIGIT, Outcome
from ..methods.placement import Spectrum
from ..methods.start import Start
from ..problem import Problem
from ..result import Result, Stats
from ..shifts import Job, Shifted
from ..solvers.krylov import solve_iteratively
from .run import Run, left_side

NO_ADJOINT = "there is no left subspace, because the operator has no adjoint: give it an rmatvec"


def eigenpairs(run: Run, outcome: Outcome, start: Start, window: tuple[float, float] | None = None) -> Pairs:
    """``window`` is an interval known to hold no eigenvalues but the iterate's."""
    right, left = outcome.iterate
    if run.pencil.definite:
        return definite_pairs(right, _definite_bounds(run, outcome, window), start.overlaps(right))
    if run.tied:
        left = left_side(run.pencil, run.left_span(outcome.iterate))
    # Short of convergence nothing limits the error of the left vectors, so all of the residual counts.
    left_error = min(max(100 * outcome.error, 1e-10), 4.0) if outcome.converged else 4.0
    pairs = general_pairs(right, left, run.symmetry if run.tied else None, start.columns(), left_error)
    if not outcome.converged:  # first-order estimates hold only while they are small beside the eigenvalues
        reach = np.abs(pairs.values).max()
        pairs.bounds[(pairs.bounds > 0.1 * reach) | (pairs.backward_errors > 1e-3)] = np.inf
    return pairs


def _definite_bounds(run: Run, outcome: Outcome, window: tuple[float, float] | None) -> Array:
    side, shifts = outcome.iterate.right, run.plan.shifts
    bounds, probes = np.full(len(side.T), np.inf), outcome.probes
    if run.pencil.M is None:
        bounds = residual_bounds(side, blocks.gram(side.R, side.R), window)
    if probes is None and shifts is not None and not (bounds <= 1e-12 * np.abs(side.T)).all():
        if shifts.solver.direct:
            spectrum, everything = Spectrum(side), np.arange(len(side.T))
            usable = [known.shift for known in shifts.kept if spectrum.suits(known.shift, everything)]
            shift = usable[0] if usable else spectrum.shift_for(everything)
            try:
                probes = shifts.map(_probe, [Job(shift, float(side.noise.max()), (side.MX, side.X, side.R))])
            except (Breakdown, MemoryError):
                probes = None
        elif run.pencil.M is not None:
            bounds = _mass_bounds(side, window)
    return bounds if probes is None else np.fmin(bounds, probe_bounds(side, probes, window))


def _probe(problem: Problem, factor: Shifted, MX: Array, X: Array, R: Array) -> Probe:
    D = factor.solve(R)
    inside = blocks.gram(MX, D)
    D = blocks.product(X, -inside, D, D)
    gram = blocks.gram(D, problem.pencil.times_M(D))
    if not np.isfinite(gram).all():
        raise Breakdown
    return Probe(factor.shift, inside, gram)


def _mass_bounds(side: Side, window: tuple[float, float] | None) -> Array:
    """Residuals in the norm of M⁻¹, by a few iterations with M; inf if M is too near singular for that."""
    M = side.pencil.M
    diagonal = M.diagonal().real[:, None] if hasattr(M, "diagonal") else 1.0
    if np.all(diagonal):
        times_M = side.pencil.times_M
        Z = np.hstack([solve_iteratively(times_M, lambda x: x / diagonal, r[:, None], 1e-4) for r in side.R.T])
        if (blocks.column_norms(times_M(Z) - side.R) <= 1e-3 * side.residual_norms).all():
            return residual_bounds(side, 2 * blocks.gram(side.R, Z), window)
    return np.full(len(side.T), np.inf)


def build_result(run: Run, outcome: Outcome, pairs: Pairs, missing: int | None = None) -> Result:
    pencil, plan, scaling = run.pencil, run.plan, run.pencil.scaling
    converged, message = outcome.converged, outcome.message
    worst = float(pairs.backward_errors.max())
    if converged and worst > 30 * max(run.options.tol or 0, LAST_DIGIT):
        converged, message = False, "the subspaces settled, but the eigenvectors on their two sides do not fit"
    if not converged:
        message += f"; the backward error is {worst:.1e}"
    if pairs.left is None:
        message += "; " + (NO_ADJOINT if not pencil.has_adjoint else "no left subspace was found")
        converged &= not pencil.has_adjoint
    V, W, conditions = pairs.right, pairs.left, pairs.conditions * abs(scaling.m)
    if scaling.m != 1 and W is not None:
        V = V * abs(scaling.m) ** 0.5 if pencil.definite else V
        W = V * np.sign(scaling.m) if pencil.definite else W * scaling.m
    solver = "none" if plan.shifts is None else plan.shifts.solver.name
    structure = "general" if run.symmetry is None or not (run.tied or pencil.hermitian) else run.symmetry.name
    stats = Stats(run.method, solver, structure, plan.tally.factorizations, plan.tally.solves)
    return Result(
        pairs.values * scaling.unit, V, W, pairs.backward_errors, pairs.bounds * scaling.unit, conditions,
        converged, message, missing, run.history, stats, run.spans(outcome.iterate),
    )  # fmt: skip
