"""From no start to the wanted eigenpairs: seed, refine, and make sure that none was missed."""

from dataclasses import replace

import numpy as np

from .. import blocks
from ..arrays import Array
from ..errors import Breakdown
from ..methods.base import Iterate
from ..methods.loop import Outcome
from ..methods.start import Start, first_side, real_basis
from ..result import Result
from .complete import Census, is_countable
from .finish import build_result, eigenpairs
from .plan import Plan
from .run import Run
from .seeds import Arpack, dense_seed
from .windows import Windows


class Solve:
    def __init__(self, plan: Plan, arpack: Arpack, check: bool) -> None:
        self._plan, self._arpack, self._wanted, self._check = plan, arpack, arpack.wanted, check
        self._pencil, self._run, self._census = plan.problem.pencil, Run(plan), Census(plan)

    def result(self, block: Array | None, v0: Array | None, dense: bool, increasing: bool) -> Result:
        """``block`` holds at least k approximate eigenvectors, if the user has them."""
        missing, by_inertia = None, self._check and self._counts_cheaply
        # ARPACK is unreliable towards the inside of a spectrum.
        dense |= self._wanted.which in ("SM", "SI") and self._pencil.n <= 500 and not by_inertia
        outcome = self._refined(dense_seed(self._pencil, self._wanted)) if dense else self._first(block, v0)
        try:
            if self._check and self._counts_cheaply and (outcome is None or outcome.converged):
                outcome, missing = self._counted(outcome)
            elif self._check and outcome is not None and not dense:
                outcome = self._searched(outcome)
        except (Breakdown, MemoryError) as error:
            if outcome is None:
                raise RuntimeError(f"no eigenvalue could be found: {error}") from None
            outcome = replace(outcome, converged=False, message=f"converged, but the check failed: {error}")
        assert outcome is not None
        side, self._run.tied = outcome.iterate.right, outcome.tied  # it may not be the run's latest
        pairs = eigenpairs(self._run, outcome, Start(side, side.X))
        chosen = self._wanted.choose(pairs.values)
        chosen = chosen[np.argsort(pairs.values[chosen], kind="stable")] if increasing else chosen
        return _selected(build_result(self._run, outcome, pairs, missing), chosen)

    @property
    def _counts_cheaply(self) -> bool:
        plan, pencil = self._plan, self._pencil
        if plan.out_of_memory or not is_countable(pencil) or not np.isreal(self._wanted.shift or 0):
            return False
        return plan.is_direct or plan.forecast[0] < max(1e9, 2000 * pencil.size)

    def _refined(self, V: Array) -> Outcome:
        V = blocks.as_block(V)
        if self._wanted.real and V.dtype.kind == "c":  # with both halves of each pair, the arithmetic is real
            parts = blocks.real_view(blocks.orthonormal(V))
            sizes, U = np.linalg.eigh(blocks.gram(parts, parts))
            V = blocks.product(parts, U[:, sizes > 1e-11])
        side = first_side(self._pencil, V, "the start")
        return self._run.refine(Iterate(side), Start(side, side.X))

    def _first(self, block: Array | None, v0: Array | None) -> Outcome | None:
        """A converged set if one can be had, the best otherwise, or None to leave it all to inertia."""
        arpack, outcome = self._arpack, None
        if block is not None and (outcome := self._refined(block)).converged:
            return outcome
        singular = arpack.inverse is None  # this factorises, which bears on what a count would cost
        by_inertia = self._check and self._counts_cheaply
        if singular:
            if by_inertia:
                return None
            if self._pencil.n > 2000:
                raise ValueError(
                    "M is singular, so M⁻¹A does not exist: give a sigma near the eigenvalues wanted"
                )
            return self._refined(dense_seed(self._pencil, self._wanted))
        loose = 1e-5 if self._pencil.definite else 1e-8
        if self._wanted.shift is not None and self._plan.is_direct:
            loose = 1e-11  # these digits cost ARPACK a few solves, and the refinement a few blocks of them
        for tol, patient in ((loose, False), (loose, True), (1e-14, True)):
            V = arpack.seed(v0, tol, patient)
            if V is not None and (outcome := self._refined(V)).converged:
                return outcome
            if by_inertia:
                return None
            if V is None and patient:
                break
        if self._pencil.n <= 2000:
            return self._refined(dense_seed(self._pencil, self._wanted))
        if outcome is None:
            if (V := arpack.seed(v0, 1e6, True)) is None:
                raise RuntimeError(
                    "ARPACK broke down and gave no vectors: try a sigma near the eigenvalues wanted"
                )
            outcome = self._refined(V)
            outcome.converged, outcome.message = (
                False,
                "ARPACK did not converge, so these may not be the ones wanted",
            )
        return outcome

    def _searched(self, outcome: Outcome) -> Outcome:
        """With no inertia to count by, look for better eigenvalues outside the subspace."""
        for _ in range(2 * self._wanted.k + 2):
            if not outcome.converged or (more := self._arpack.overlooked(outcome.iterate.right)) is None:
                return outcome
            larger = self._refined(np.hstack([outcome.iterate.right.X, more]))
            if not larger.converged:
                break
            before, after = (self._merit(found) for found in (outcome, larger))
            if (after <= before + 1e-13 * np.abs(before)).all():
                return outcome
            outcome = larger
        return replace(
            outcome, converged=False, message="converged, but a better eigenvalue may have been missed"
        )

    def _merit(self, outcome: Outcome) -> Array:
        """The merits of the wanted values in an outcome."""
        values = outcome.iterate.right.values
        return np.concatenate(
            [part.merit(part.image(values[part.choose(values)])) for part in self._wanted.parts()]
        )

    def _counted(self, outcome: Outcome | None) -> tuple[Outcome, int]:
        """The outcome with all that rank above its k-th value added, and how many it still lacks."""
        missing, windows = 0, Windows(self._census.inertia, self._plan)
        for part in self._wanted.parts():
            side = None if outcome is None else outcome.iterate.right
            outcome, lacking = self._census.gather(outcome, windows.covering(part, side))
            if outcome is None:
                raise Breakdown("the search found nothing where inertia counts eigenvalues")
            missing += lacking
        assert outcome is not None
        if missing:
            outcome = replace(
                outcome, converged=False, message=f"{missing} wanted eigenvalues were not found"
            )
        return outcome, missing


def _selected(result: Result, chosen: Array) -> Result:
    V, W = result.eigenvectors.take(chosen, 1), result.left_eigenvectors
    W = V if W is result.eigenvectors else None if W is None else W.take(chosen, 1)
    spans = result._spans
    if len(chosen) < len(result.eigenvalues) or V.dtype.kind != "c":
        spans = _real_span(V), None if W is None else _real_span(W)
    numbers = {
        name: getattr(result, name)[chosen]
        for name in ("eigenvalues", "backward_errors", "error_bounds", "condition_numbers")
    }
    return replace(result, eigenvectors=V, left_eigenvectors=W, _spans=spans, **numbers)


def _real_span(V: Array) -> Array:
    basis = real_basis(blocks.orthonormal(V), 1e-10) if V.dtype.kind == "c" else None
    return V if basis is None else basis
