"""One refinement, from checked arguments to a result."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .. import blocks
from ..accuracy.quotient import Side, measure
from ..accuracy.small import partners
from ..arrays import TINY, Array
from ..errors import Breakdown
from ..methods.base import Goal, Iterate, Move
from ..methods.loop import LAST_DIGIT, Loop, Outcome
from ..methods.start import Start, real_basis
from ..pencil import Pencil
from ..result import Step
from ..scaling import times
from ..threads import serial_blas, team
from .arguments import Options
from .plan import Plan

log = logging.getLogger("sparse_grqi")

DEFAULT_MAXITER = 40


@contextmanager
def resources(options: Options) -> Iterator[None]:
    """Threads for the run and, under MPI, the promise that an error on one rank ends them all."""
    with ExitStack() as stack:
        if options.solver == "mumps":
            from ..solvers.mumps import all_ranks

            stack.enter_context(all_ranks())
        stack.enter_context(team(options.workers))
        stack.enter_context(np.errstate(all="ignore"))  # what overflows is checked for, and reported in words
        yield


@contextmanager
def planned(problem: Any, options: Options) -> Iterator[Plan]:
    """A plan on the user's executor, if any. BLAS stays threaded only where it does the heavy work."""
    pencil = problem.pencil
    with ExitStack() as stack:
        remote = None
        if options.executor is not None:
            from ..remote import Remote

            remote = stack.enter_context(Remote(options.executor))
        if pencil.explicit and not callable(options.solver) and pencil.size < 0.2 * pencil.n**2 + 1e5:
            stack.enter_context(serial_blas)
        yield Plan(problem, options, remote)


class Run:
    """The steps of one call, which may be those of several loops."""

    def __init__(self, plan: Plan, quiet: bool = False) -> None:
        self.plan, self.options = plan, plan.options
        if quiet:
            self.options = replace(plan.options, tol=None, maxiter=None, callback=None, progress=False)
        self.pencil, self.symmetry = plan.problem
        self.history: list[Step] = []
        self.method = self.options.method
        #: True if the structure gives the left subspace, so that the iteration is one-sided.
        self.tied = self.pencil.definite
        self._bar: Any = None

    def refine(self, iterate: Iterate, start: Start, tied: bool = False) -> Outcome:
        """Iterate to the eigenspace near the start, one-sidedly if the structure allows it."""
        self.tied = tied or self.pencil.definite or self._is_full(iterate.right)
        outcome = self._loop(Iterate(iterate.right) if self.tied else iterate, start)
        right, left = outcome.iterate
        if self.pencil.real and right.X.dtype.kind == "c" and outcome.converged:
            # A complex start can turn out to span a real subspace.
            bases = [
                real_basis(blocks.orthonormal(side.X), 1e-10) for side in (right, left) if side is not None
            ]
            if all(basis is not None for basis in bases):
                sides = map(measure, (self.pencil, self.pencil.adjoint), bases)  # type: ignore[arg-type]
                outcome = self._loop(Iterate(*sides), start)
        if outcome.converged and not (tied or self.pencil.definite):
            was_tied, self.tied = self.tied, self._is_full(outcome.iterate.right)
            if was_tied and not self.tied:  # the start only looked full
                outcome = self._loop(outcome.iterate, start)
        return replace(outcome, tied=self.tied)

    def mirrored(self, outcome: Outcome) -> Array | None:
        """The right basis with the mirror images that it lacks, which the left one gives; None if unknown."""
        right, left = outcome.iterate
        if self.symmetry is None or left is None:
            return None
        X = right.X
        mirror = blocks.orthonormal(self.symmetry.right_from_left(left.X))
        for _ in range(2):
            mirror = blocks.product(X, -blocks.gram(X, mirror), mirror)
        U, sizes, _ = np.linalg.svd(mirror, full_matrices=False)
        values = right.values.astype(complex)
        slack = np.full(len(values), 1e-9 * np.abs(values).max() + 100 * right.noise.max())
        lacking = max(
            int((partners(values, self.symmetry.mirror, slack) < 0).sum()), int((sizes > 1e-5).sum())
        )
        return np.hstack([X, U[:, :lacking]]) if lacking else None

    def _is_full(self, side: Side) -> bool:
        """Whether EᴴX is near X's left subspace, as it is if the eigenvalues hold their mirror images."""
        if self.symmetry is None:
            return False
        values = side.values.astype(complex)
        scale, blur = (
            float(np.abs(values).max()),
            float((side.residual_norms / side.mass_norms + side.noise).max()),
        )
        if scale <= blur:  # the values are no more than their errors, so only the vectors can tell
            scale = max(scale, self.pencil.norms[0] / self.pencil.norms[1] / self.pencil.n, TINY)
        error = blur / scale
        partner = partners(
            values, self.symmetry.mirror, np.full(len(values), min(10 * error + 1e-7, 0.2) * scale)
        )
        if (partner < 0).any():
            return False
        # Half of a pair near the axis, or ill-matched copies of multiple values, leave a cosine that is no
        # larger than the start's error. Values in clear pairs get the benefit of the doubt.
        mirror = self.symmetry.mirror(values)
        clear = (np.abs(mirror - values[partner]) < 0.01 * np.abs(mirror - values)).all()
        Y = blocks.orthonormal(self.symmetry.left_from_right(side.X))
        cosine = np.linalg.svd(blocks.gram(Y, blocks.orthonormal(side.MX)), compute_uv=False)[-1]
        return bool(
            cosine > (1e-10 if clear and np.abs(values).max() > blur else np.clip(error, 1e-12, 0.02))
        )

    def _loop(self, iterate: Iterate, start: Start) -> Outcome:
        options = self.options
        angle = LAST_DIGIT if options.tol is None else options.tol and max(options.tol, LAST_DIGIT)
        goal = Goal(angle, not self.tied and self.pencil.has_adjoint)
        maxiter = DEFAULT_MAXITER if options.maxiter is None else options.maxiter - len(self.history)
        loop = Loop(
            start,
            goal,
            maxiter,
            self._report,
            self.symmetry.left_from_right if self.tied and self.symmetry else None,
        )
        with self._progress():
            outcome = loop.run(iterate, self.plan.attempts(iterate.right, goal))
        self.method = loop.method
        return outcome

    @contextmanager
    def _progress(self) -> Iterator[None]:
        if not self.options.progress:
            yield
            return
        from tqdm.auto import tqdm

        with tqdm(
            total=16, desc="refining", bar_format="{desc}: {bar} {n} of 16 digits [{elapsed}]"
        ) as self._bar:
            yield

    def left_span(self, iterate: Iterate) -> Array | None:
        """A block that spans the left subspace, in the working coordinates."""
        if self.tied and self.symmetry is not None:
            return self.symmetry.left_from_right(iterate.right.X)
        return None if iterate.left is None else iterate.left.X

    def spans(self, iterate: Iterate) -> tuple[Array, Array | None]:
        scaling, left = self.pencil.scaling, self.left_span(iterate)
        return times(scaling.columns, iterate.right.X), None if left is None else times(scaling.rows, left)

    def _report(self, method: str, iterate: Iterate, move: Move) -> None:
        values, change = iterate.right.values * self.pencil.scaling.unit, move.error
        step = Step(
            len(self.history) + 1,
            method,
            values,
            iterate.backward_error,
            min(change, 1.0) if change < np.inf else np.nan,
        )
        self.history.append(step)
        log.info("step %d: backward error %.1e", step.iteration, step.backward_error)
        if self._bar is not None:
            self._bar.n = int(np.clip(-np.log10(max(step.backward_error, 1e-16)), 0, 16))
            self._bar.refresh()
        if self.options.callback is not None:
            right, left = (X if X is None else blocks.orthonormal(X.copy()) for X in self.spans(iterate))
            self.options.callback(replace(step, basis=right, left_basis=left))


def left_side(pencil: Pencil, span: Array | None) -> Side | None:
    try:
        return None if span is None else measure(pencil.adjoint, span)
    except Breakdown:
        return None
