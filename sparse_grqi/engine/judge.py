"""The fourth step, judge: the one place that says whether a result is converged, and what it misses.

It looks at the problem and at the vectors. How the iteration ended only words the message.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..accuracy.dropped import is_harmless
from ..accuracy.general import general_pairs
from ..accuracy.inertia import Window, lacking
from ..accuracy.pairs import Pairs
from ..accuracy.quotient import measure, sides_cosine
from ..accuracy.side import Side
from ..errors import Breakdown
from ..linalg import EPS, FIRST_ORDER, LAST_DIGIT, SETTLED, Array, blocks
from ..linalg.scaling import over
from ..linalg.small import nearest_order
from ..methods.base import Iterate
from ..methods.start import BasisStart, FinishedStart, Start
from ..methods.stopping import Stop
from ..problem.prepare import Problem
from ..shifted.shifts import Shifts
from .bounding import bounded_definite, solves_with, unconverged
from .call import Proof

_BASES, _VECTORS = 4, 30  # the local backward errors allowed, in multiples of the aim: eig(T) adds its own
_UNSOLVED = 1e-3  # SETTLED where only the residual is known, which overstates the angle by the stiffness
_ZERO = 64  # an eigenvalue within this many roundings of zero has no digits to ask for
_AGREEMENT = 1e-12  # two computations that agree so far, relatively, differ only in the last four digits
_MASSLESS = 1e-3 * EPS  # a vector with less of M's size than this cannot be told from an infinite one


#: The arguments of a ``Judgement``.
Evidence = tuple[Problem, Iterate, Start, bool, float | None, Shifts | None, Proof]


class Fault(Enum):
    INACCURATE = auto()
    FAR_FROM_START = auto()
    AMBIGUOUS = auto()
    NO_LEFT_SIDE = auto()
    MISFIT = auto()
    ILL_CONDITIONED = auto()
    UNCONFIRMED = auto()
    OTHER_VALUES = auto()
    ASYMMETRIC = auto()
    INCOMPLETE = auto()
    UNCHECKED = auto()
    LOST = auto()
    MIXED = auto()


class Check(Enum):
    """How a search made sure that it has the wanted eigenvalues."""

    NONE = auto()
    COUNTED = auto()
    ALL_COMPUTED = auto()
    SEARCHED = auto()
    FAILED = auto()


class Coverage(NamedTuple):
    """``windows`` are intervals, with certain counts, whose eigenvalues the result claims to hold."""

    check: Check = Check.NONE
    windows: Sequence[Window] = ()
    why_failed: str = ""


class Outcome(NamedTuple):
    """An iterate before the judge, and how the steps ended there. ``lost`` are modes that failed alone."""

    judgement: "Judgement"
    method: str
    stop: Stop
    detail: str = ""
    coverage: Coverage = Coverage()
    lost: tuple[int, ...] = ()

    @property
    def iterate(self) -> Iterate:
        return self.judgement.iterate

    @property
    def converged(self) -> bool:
        return self.judgement.converged


class Verdict(NamedTuple):
    fault: Fault | None
    missing: int | None = None
    lost: tuple[int, ...] = ()


def judge(outcome: Outcome) -> Verdict:
    if outcome.lost:
        return Verdict(Fault.LOST, lost=outcome.lost)
    return outcome.judgement.verdict(outcome.coverage)


@dataclass(frozen=True, eq=False)
class Judgement(ABC):
    """An iterate under examination. Nothing is computed before it is asked for.

    ``one_sided`` says that the structure gives the left subspace. ``shifts`` can solve with the problem.
    ``alone_in`` is an interval that holds no eigenvalues but the iterate's. ``repeated`` are its eigenvalues
    as a second computation gave them, which stand in for a left side if an operator has no adjoint.
    """

    problem: Problem
    iterate: Iterate
    start: Start
    one_sided: bool
    tol: float | None
    shifts: Shifts | None
    proof: Proof
    alone_in: tuple[float, float] | None = None
    repeated: Array | None = None

    @cached_property
    @abstractmethod
    def pairs(self) -> Pairs:
        """The eigenpairs with their bounds."""

    @property
    def converged(self) -> bool:
        return self.fault is None

    @cached_property
    def fault(self) -> Fault | None:
        right = self.iterate.right
        if not self.is_stable:
            return Fault.INACCURATE
        if not self.start.is_near(right):
            return Fault.FAR_FROM_START
        if self.pairs.left is None and self.proof is Proof.LEFT_SIDE:
            return Fault.NO_LEFT_SIDE
        if self.left is not None and self.start.is_ambiguous(right, self.left):
            return Fault.AMBIGUOUS
        errors = np.maximum(self.pairs.errors, self.pairs.backward_errors)
        if not (errors.max() <= _VECTORS * self.aim and self.pairs.duality.max() <= self.aim / FIRST_ORDER):
            return Fault.MISFIT
        if not self.start.has_its_values(self.pairs.values):
            return Fault.OTHER_VALUES
        if self.left is None:
            return None if self.proof is Proof.NONE or self._is_confirmed() else Fault.UNCONFIRMED
        if self._is_hopeless(self.left) or self._is_infinite():
            return Fault.ILL_CONDITIONED
        return None if self._are_settled(self.left).all() else Fault.INACCURATE

    def verdict(self, coverage: Coverage) -> Verdict:
        if self.fault is not None:
            return Verdict(self.fault)
        if not self._keeps_its_digits:
            return Verdict(Fault.ASYMMETRIC)
        if coverage.check is not Check.COUNTED:
            return Verdict(Fault.UNCHECKED if coverage.check is Check.FAILED else None)
        missing = sum(abs(lacking(window, self.iterate.right.T)) for window in coverage.windows)
        return Verdict(Fault.INCOMPLETE if missing else None, missing)

    @cached_property
    def _keeps_its_digits(self) -> bool:
        """Whether the eigenvalues, computed with the symmetry made exact, are those of the input."""
        return is_harmless(self.problem.pencil, self.pairs, self.aim, self.start.own)

    @property
    def aim(self) -> float:
        return self.problem.pencil.aim(self.tol)

    @cached_property
    def is_stable(self) -> bool:
        """Whether the bases are exact for a problem within rounding of this one, unknown by unknown."""
        return self.iterate.error <= _BASES * self.aim

    @cached_property
    def left(self) -> Side | None:
        (pencil, symmetry), (right, left) = self.problem, self.iterate
        if not (self.one_sided and symmetry):
            return left
        try:
            return measure(pencil.adjoint, symmetry.left_from_right(right.X))
        except Breakdown:
            return None

    def _are_settled(self, left: Side) -> Array:
        """Whether each eigenvalue has the digits that there are. On a stiff problem no residual shows it."""
        pairs, sizes = self.pairs, np.abs(self.pairs.values)
        wanted, rounding = max(SETTLED, _VECTORS * self.aim), _ZERO * pairs.noise
        slack = pairs.slack + (0 if self.problem.pencil.explicit else rounding)
        bounded = pairs.bounds <= wanted * np.maximum(sizes, SETTLED * sizes.max()) + slack
        zero = sizes <= np.maximum(pairs.bounds, rounding)
        zero &= pairs.bounds <= rounding * self.aim / LAST_DIGIT
        if self.shifts is not None and self.shifts.solver.direct:
            return bounded | zero | (pairs.corrections <= wanted)
        allowed = np.maximum(max(_UNSOLVED, wanted) * sizes, rounding * (sizes <= rounding))
        return bounded | zero | (self._first_order_moves(left) <= allowed)

    @property
    def disagreement(self) -> Array:
        """How far each eigenvalue is from that of the second computation."""
        values = self.pairs.values
        if self.repeated is None:
            return np.full(len(values), np.inf)
        return np.abs(values - self.repeated[nearest_order(values, self.repeated)])

    def _is_confirmed(self) -> bool:
        """With no left vectors nothing bounds the condition, so two computations must agree."""
        sizes = np.abs(self.pairs.values)
        allowed = _AGREEMENT * sizes + _ZERO * self.pairs.noise
        if self.problem.pencil.explicit:  # exact residuals promise more, and a left side can give it
            allowed = LAST_DIGIT * np.maximum(sizes, SETTLED**0.5 * sizes.max())
        return bool((self.disagreement <= allowed * self.aim / self.problem.pencil.aim()).all())

    def _is_hopeless(self, left: Side) -> bool:
        """Whether no digit is certain, as the two sides are orthogonal."""
        unbounded = not self.pairs.bounds.max() <= np.abs(self.pairs.values).max()
        return unbounded and blocks.cosine(left.X, self.iterate.right.MX) < EPS

    def _is_infinite(self) -> bool:
        """Whether a value beyond the pencil's own scale is lost in rounding, as in M's null space."""
        sizes = np.abs(self.pairs.values)
        doubts = np.fmin(self.pairs.bounds, _ZERO * self.pairs.noise)
        return bool(((self.problem.pencil.sizes.highest < sizes) & (sizes <= doubts)).any())

    def _first_order_moves(self, left: Side) -> Array:
        """How far the residual moves the mean of the eigenvalues."""
        right = self.iterate.right
        return np.full(len(right.T), right.residuals.max() / sides_cosine(right, left))


class GeneralJudgement(Judgement):
    @cached_property
    def pairs(self) -> Pairs:
        assert isinstance(self.start, BasisStart)
        symmetry, right = self.problem.symmetry if self.one_sided else None, self.iterate.right
        solves = solves_with(self.shifts if self.is_stable else None, self.tol)
        pairs = general_pairs(right, self.left, symmetry, self.start.columns, self.start.frame(right), solves)
        return pairs if self.is_stable else unconverged(pairs)


class DefiniteJudgement(Judgement):
    @cached_property
    def pairs(self) -> Pairs:
        frugal = self.tol == 0 and not self.is_stable
        return bounded_definite(self.iterate.right, self.start, self.shifts, frugal, self.alone_in)

    @cached_property
    def left(self) -> Side | None:
        return self.iterate.right

    def _is_hopeless(self, left: Side) -> bool:
        """Whether an eigenvalue is all but infinite."""
        massless = left.mass_norms < _MASSLESS * left.pencil.sizes.m.max() * left.lengths
        return bool(massless.any() and not np.isfinite(self.pairs.bounds).all())

    def _first_order_moves(self, left: Side) -> Array:
        return self.pairs.errors * self.pairs.noise / self.problem.pencil.precision


@dataclass(frozen=True, eq=False)
class Joint(Judgement):
    """The parts of a start that were refined apart. Each is judged alone, and ``iterate`` is all of them."""

    parts: Sequence[Judgement] = field(kw_only=True)

    @cached_property
    def fault(self) -> Fault | None:
        faults = (part.fault for part in self.parts if part.fault is not None)
        return next(faults, None if self.start.has_its_values(self.pairs.values) else Fault.OTHER_VALUES)

    @cached_property
    def pairs(self) -> Pairs:
        pencil, parts = self.problem.pencil, [part.pairs for part in self.parts]
        V = over(pencil.scaling.columns, np.hstack([pairs.right for pairs in parts]))
        roots = np.sqrt(pencil.sizes.m)[:, None]
        X, V = (roots * Z / blocks.column_norms(roots * Z) for Z in (self.start.columns, V))
        return Pairs.joined(parts).continuing(blocks.gram(X, V))


@dataclass(frozen=True, eq=False)
class Sliced(DefiniteJudgement):
    """Slices, which were judged where they were made. It remains that they fit each other and the start."""

    found: Pairs = field(kw_only=True)
    faults: Sequence[Fault | None] = field(kw_only=True)
    are_orthogonal: bool = field(kw_only=True)

    @property
    def _is_own_start(self) -> bool:
        return isinstance(self.start, FinishedStart) and self.start.side is self.iterate.right

    @cached_property
    def fault(self) -> Fault | None:
        if any(self.faults) or not self.are_orthogonal:
            return next(filter(None, self.faults), Fault.MISFIT)
        return None if self._is_own_start else super().fault

    @cached_property
    def pairs(self) -> Pairs:
        if self._is_own_start:
            return self.found
        overlaps = blocks.adjoint(self.start.overlaps(self.iterate.right) @ self.start.coordinates)
        return self.found.continuing(overlaps)


@dataclass(frozen=True, eq=False)
class Audit(Judgement):
    """Pairs that were not refined, held against the ``truth`` that refining a copy of them gave.

    ``whole`` is the truth with any eigenpairs added that its range lacked.
    """

    claimed: Pairs = field(kw_only=True)
    truth: Judgement = field(kw_only=True)
    whole: Judgement = field(kw_only=True)

    @cached_property
    def pairs(self) -> Pairs:
        return self.claimed.bounded_by(self.truth.pairs) if self.truth.converged else self.claimed

    @cached_property
    def fault(self) -> Fault | None:
        pairs = self.pairs
        allowed = (self.aim + 2 * EPS) * np.abs(pairs.values) + 2 * self.truth.pairs.bounds_near(pairs.values)
        accurate = (pairs.bounds <= allowed).all() and pairs.backward_errors.max() <= self.aim
        return None if accurate and self.truth.converged else Fault.INACCURATE

    def verdict(self, coverage: Coverage) -> Verdict:
        fault, missing, _ = self.whole.verdict(coverage)
        added = len(self.whole.iterate.right.T) - len(self.truth.iterate.right.T)
        return Verdict(self.fault or fault, None if missing is None else missing + added)
