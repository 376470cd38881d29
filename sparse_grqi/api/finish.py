"""From the last iterate to the result: eigenpairs, bounds and an honest verdict."""

from functools import partial
from typing import Any

import numpy as np

from .. import blocks
from ..accuracy.bounds import Probe, probe_bounds, residual_bounds, residual_gram
from ..accuracy.general import general_pairs
from ..accuracy.pairs import Pairs, definite_pairs
from ..accuracy.quotient import Side
from ..arrays import EPS, Array, Trans
from ..errors import Breakdown
from ..methods.base import spacing
from ..methods.loop import LAST_DIGIT, Outcome
from ..methods.placement import Spectrum
from ..methods.start import Start
from ..problem import Problem
from ..result import Result, Stats
from ..shifts import Job, Shifted, plain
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
    invert = (
        partial(_invert, run.plan.shifts, right)
        if outcome.converged and run.plan.is_direct and not run.options.tol
        else None
    )
    pairs = general_pairs(
        right, left, run.symmetry if run.tied else None, start.columns(), left_error, invert
    )
    if not outcome.converged:  # first-order estimates hold only while they are small beside the eigenvalues
        reach = np.abs(pairs.values).max()
        pairs.bounds[(pairs.bounds > 0.1 * reach) | (pairs.backward_errors > 1e-3)] = np.inf
    return pairs


def _invert(shifts: Any, side: Side, values: Array, R: Array, trans: Trans) -> Array:
    noise = float(side.noise.max())
    near = (values if trans == "N" else values.conj()) + max(1e3 * noise, 1e-7 * float(spacing(side).max()))
    jobs = [Job(plain(shift), noise, (R[:, j : j + 1], trans)) for j, shift in enumerate(near)]
    return np.hstack(shifts.map(_solve, jobs, keep=False))


def _solve(_: Problem, factor: Shifted, b: Array, trans: Trans) -> Array:
    return factor.solve(b, trans)


def _definite_bounds(run: Run, outcome: Outcome, window: tuple[float, float] | None) -> Array:
    side, shifts = outcome.iterate.right, run.plan.shifts
    bounds, probes = np.full(len(side.T), np.inf), outcome.probes
    if run.pencil.M is None:
        bounds = residual_bounds(side, residual_gram(side), window)
    elif run.options.tol == 0:
        bounds = _mass_bounds(side, window)
    if run.options.tol == 0 and np.isfinite(bounds).all():  # a fixed amount of work was asked for
        return bounds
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
        Z = np.hstack(
            [solve_iteratively(times_M, lambda x: x / diagonal, r[:, None], 1e-4) for r in side.R.T]
        )
        if (blocks.column_norms(times_M(Z) - side.R) <= 1e-3 * side.residual_norms).all():
            return residual_bounds(side, 2 * blocks.gram(side.R, Z), window)
    return np.full(len(side.T), np.inf)


def _is_hopeless(run: Run, outcome: Outcome, pairs: Pairs) -> bool:
    """Whether no digit is certain: the eigenvalue is all but infinite, or the two sides orthogonal."""
    right, left = outcome.iterate
    if run.pencil.definite:
        return bool(
            (right.mass_norms < 1e-3 * EPS * run.pencil.norms[1] * right.lengths).any()
            and not np.isfinite(pairs.bounds).all()
        )
    if left is None or pairs.bounds.max() <= np.abs(pairs.values).max():
        return False
    return bool(np.linalg.svd(blocks.gram(left.X, blocks.orthonormal(right.MX)), compute_uv=False)[-1] < EPS)


def build_result(run: Run, outcome: Outcome, pairs: Pairs, missing: int | None = None) -> Result:
    pencil, plan, scaling = run.pencil, run.plan, run.pencil.scaling
    converged, message = outcome.converged, outcome.message
    worst = float(pairs.backward_errors.max())
    if converged and worst > 30 * max(run.options.tol or 0, LAST_DIGIT):
        converged, message = (
            False,
            "the subspaces settled, but the eigenvectors on their two sides do not fit",
        )
    if converged and _is_hopeless(run, outcome, pairs):
        converged, message = (
            False,
            "the residuals are small, but the eigenvalues are too ill-conditioned to trust",
        )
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
