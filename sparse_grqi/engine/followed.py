"""The judge's part in a sweep: whether each column is still the mode that it was in the last model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..accuracy.continuity import Projector, continuations, strangers
from ..accuracy.pairs import Pairs
from ..linalg import Array, blocks
from ..linalg.scaling import over, times
from ..linalg.small import phases
from ..methods.start import NEAR
from .judge import Coverage, Fault, Judgement, Outcome, Verdict


class Modes(NamedTuple):
    """The last model's, in the user's coordinates."""

    vectors: Array
    #: Which were apart from all others, so that their vectors were defined.
    simple: Array
    projector: Projector | None


def projector(judgement: Judgement) -> Projector | None:
    """None where there is no left side, or it says no more than the right one."""
    pencil, left = judgement.problem.pencil, judgement.left
    if pencil.definite or left is None:
        return None
    scales = pencil.scaling.columns
    return Projector(times(scales, judgement.iterate.right.X), over(scales, left.MX))


def followed(outcome: Outcome, modes: Modes | None) -> Outcome:
    """A converged outcome, with the last model's modes before the judge too."""
    plain = outcome.judgement
    if modes is None or outcome.lost or not outcome.converged or len(modes.simple) != len(plain.pairs.values):
        return outcome
    evidence = (
        plain.problem,
        plain.iterate,
        plain.start,
        plain.one_sided,
        plain.tol,
        plain.shifts,
        plain.proof,
    )
    return outcome._replace(judgement=Followed(*evidence, plain=plain, modes=modes))


@dataclass(frozen=True, eq=False)
class Followed(Judgement):
    """``plain`` has found the pairs converged."""

    plain: Judgement = field(kw_only=True)
    modes: Modes = field(kw_only=True)

    @cached_property
    def _projectors(self) -> tuple[Projector, Projector] | None:
        old, new = self.modes.projector, projector(self.plain)
        return None if old is None or new is None else (old, new)

    @cached_property
    def _matching(self) -> tuple[Array, Array]:
        """The order of the plain pairs that continues the modes, and which columns then do."""
        pairs = self.plain.pairs
        if self._projectors is None:
            return np.arange(len(pairs.values)), np.ones(len(pairs.values), bool)
        (old, new), simple = self._projectors, self.modes.simple & pairs.are_simple()
        return continuations(old, self.modes.vectors, new, pairs.right, simple)

    @cached_property
    def pairs(self) -> Pairs:
        pairs, order = self.plain.pairs, self._matching[0]
        if (order == np.arange(len(order))).all():
            return pairs
        return pairs.taken(order, phases(blocks.column_dots(self.modes.vectors, pairs.right[:, order])))

    @cached_property
    def _strangers(self) -> Array:
        return (
            np.empty(0, int) if self._projectors is None else strangers(*self._projectors, self.pairs.right)
        )

    @cached_property
    def fault(self) -> Fault | None:
        return Fault.MIXED if len(self._strangers) else None

    def verdict(self, coverage: Coverage) -> Verdict:
        verdict, lost = self.plain.verdict(coverage), self._turned() | ~self._matching[1]
        lost[self._strangers] = True
        return (
            Verdict(Fault.MIXED, verdict.missing, tuple(np.flatnonzero(lost).tolist()))
            if lost.any()
            else verdict
        )

    def _turned(self) -> Array:
        """The columns with simple eigenvalues whose right vectors have turned by more than 45°."""
        pencil, pairs = self.problem.pencil, self.pairs
        X, Y = (over(pencil.scaling.columns, block) for block in (self.modes.vectors, pairs.right))
        MX, MY = map(pencil.times_M, (X, Y)) if pairs.left is pairs.right else (X, Y)
        lengths = np.sqrt(np.abs(blocks.column_dots(X, MX) * blocks.column_dots(Y, MY)))
        return (np.abs(blocks.column_dots(MX, Y)) < NEAR * lengths) & self.modes.simple & pairs.are_simple()
