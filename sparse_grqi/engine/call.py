"""What lasts for a whole call, whichever routes it takes: its input, its workers and its history."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..errors import log
from ..linalg import EPS, Array, MatrixLike, blocks
from ..linalg.scaling import times
from ..linalg.threads import team
from ..methods.base import Iterate
from ..methods.stopping import Estimate
from ..problem.prepare import Problem
from ..result import Step
from ..shifted.remote import Remote
from ..shifted.shifts import Tally
from ..solvers.choose import together
from .options import Options

_DIGITS = 16  # those of a double, which the progress bar counts


class Proof(Enum):
    """What shows that the eigenvalues of a general problem have their digits, beside small residuals."""

    LEFT_SIDE = auto()
    REPETITION = auto()
    NONE = auto()


class Call(NamedTuple):
    A: MatrixLike
    M: MatrixLike | None
    options: Options
    remote: Remote | None
    tally: Tally
    proof: Proof = Proof.LEFT_SIDE
    #: The shift, in the user's unit, at which the preconditioner is the exact inverse.
    pole: complex | None = None


@contextmanager
def opened(A: MatrixLike, M: MatrixLike | None, options: Options) -> Iterator[Call]:
    """Overflow is silent meanwhile: it is checked for, and reported in words."""
    workers = nullcontext() if options.executor is None else Remote(options.executor)
    with together(options.solver), team(options.workers), workers as remote, np.errstate(all="ignore"):
        yield Call(A, M, options, remote, Tally())


class History:
    """The record of the steps, which the callback and the progress bar hear of."""

    def __init__(self, options: Options, tally: Tally, earlier: Sequence[Step] = ()) -> None:
        self.steps = list(earlier)
        #: What the callback has raised, after which it is not called again.
        self.raised: BaseException | None = None
        self._callback, self._bar = options.callback, None
        if options.progress:
            from tqdm.auto import tqdm

            words = "{desc}: {bar} {n} of {total} {unit} [{elapsed}{postfix}]"
            self._bar = tqdm(desc="refining", total=_DIGITS, unit="digits", bar_format=words, miniters=0)
            tally.listen(self._show_work)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, stage: str, error: float | None = None) -> None:
        """Put the stage of the work on the bar, with the digits of a relative error."""
        if self._bar is not None:
            if error is not None:
                self._bar.total, self._bar.unit = _DIGITS, "digits"
                self._bar.n = int(np.clip(-np.log10(error or EPS), 0, _DIGITS))
            self._bar.set_description_str(stage, refresh=stage != self._bar.desc)
            self._bar.update(0)

    def show_modes(self, done: int, total: int) -> None:
        if self._bar is not None:
            self._bar.n, self._bar.total, self._bar.unit = done, total, "modes"
            self._bar.set_description_str("slicing")

    def _show_work(self, factorizations: int, solves: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{factorizations} factorisations, {solves} solves", refresh=False)
            self._bar.update(0)

    def record(
        self, problem: Problem, method: str, one_sided: bool, iterate: Iterate, estimate: Estimate
    ) -> None:
        values = iterate.right.values * problem.pencil.scaling.unit
        error = max(float(side.backward_errors.max()) for side in iterate if side is not None)
        change = min(estimate.error, 1.0) if estimate.error < np.inf else np.nan
        self.steps.append(step := Step(len(self.steps) + 1, method, values, error, change))
        log.info("step %d: local backward error %.1e", step.iteration, iterate.error)
        self.show("refining", error)
        if self._callback is not None:
            bases = spans(problem, iterate, one_sided)
            shown = problem.pencil.as_shown
            right, left = (
                X if X is None else blocks.orthonormal(shown(X, X is bases[1]).copy()) for X in bases
            )
            try:
                self._callback(replace(step, basis=right, left_basis=left))
            except Exception as error:
                self.raised = error
                raise

    def record_slices(self, slices: Sequence[tuple[list[Step], Array]], order: Array) -> None:
        """Enter the steps of slices side by side. One that has none left stays at its final values."""
        for k in range(max(len(steps) for steps, _ in slices)):
            values = np.hstack([steps[k].eigenvalues if k < len(steps) else last for steps, last in slices])
            taken = [steps[k] for steps, _ in slices if k < len(steps)]
            error, change = max(step.backward_error for step in taken), np.max([one.change for one in taken])
            self.steps.append(Step(len(self.steps) + 1, taken[0].method, values[order], error, float(change)))


def spans(problem: Problem, iterate: Iterate, one_sided: bool) -> tuple[Array, Array | None]:
    """Blocks that span the right and the left subspace, in the user's coordinates."""
    (pencil, symmetry), (right, left) = problem, iterate
    Y = symmetry.left_from_right(right.X) if one_sided and symmetry else None if left is None else left.X
    return times(pencil.scaling.columns, right.X), None if Y is None else times(pencil.scaling.rows, Y)
