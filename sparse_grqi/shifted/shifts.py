"""Shifted solves as the methods see them: counted, kept, shared by symmetry, and never singular."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import chain, count
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from ..errors import Breakdown, SingularShift, log
from ..linalg import BESIDE, EPS, EXACT, FIRST_ORDER, Array, Trans, matrices
from ..linalg.scaling import Scaling, over
from ..linalg.threads import among_teams, checkpoint, spread
from ..problem.prepare import Problem
from ..problem.regularity import is_suspect, require_regular
from ..solvers.base import Build, Factor, Solver, solve_with
from ..solvers.memory import how_many_fit

if TYPE_CHECKING:
    from .remote import Remote


_KEPT_BYTES = 2e9  # beyond this many bytes of factors, the oldest are dropped
_THREADED = 20_000  # with fewer entries, a job is over before a thread has started
_RECOVERED = 1e-4  # a random vector has 1/√n of its length in any null space, which no solve can recover
_BLOCKS = 30  # the most that a task holds: the basis of a cycle, and two iterates
_NUDGES = 4 * 64.0 ** np.arange(32)  # in roundings: a singular shift moves by each in turn
_LEAST_NUDGES = 7  # they span eleven orders, and more follow while they are small beside the stiffest mode

Task = Callable[..., Any]
Made = TypeVar("Made")
_names = count()


def plain(shift: complex) -> complex:
    """A float if the shift is real, so that real problems stay in real arithmetic."""
    return complex(shift) if shift.imag else float(shift.real)


class Tally:
    """Factorisations made and right-hand sides solved, over all the threads of a run."""

    def __init__(self) -> None:
        self.factorizations = self.solves = 0
        self._lock = threading.Lock()
        self._listener: Callable[[int, int], None] = lambda *_: None

    def listen(self, listener: Callable[[int, int], None]) -> None:
        self._listener = listener

    def add(self, factorizations: int, solves: int) -> None:
        """Every back end reports here, so this is also where work that was given up comes to an end."""
        with self._lock:
            self.factorizations += factorizations
            self.solves += solves
            self._listener(self.factorizations, self.solves)
        checkpoint()


class Job(NamedTuple):
    shift: complex
    noise: float
    arguments: tuple[Any, ...]
    #: Whether a factor in single precision will do.
    rough: bool = False


class Shifted(Factor):
    """Solves with A − shift·M and with its adjoint, for blocks of either dtype."""

    def __init__(
        self, shift: complex, solve: Callable[[Array, Trans], Array], made: Factor | None = None
    ) -> None:
        self.shift, self._solve = plain(shift), solve
        if made is not None:
            self.nbytes, self.negative = made.nbytes, made.negative
            self.error, self.is_rough = made.error, made.is_rough

    def solve(self, B: Array, trans: Trans = "N") -> Array:
        return self._solve(B, trans)

    def conjugate(self) -> "Shifted":
        """The same factor at the conjugate shift, for a real pencil."""
        return Shifted(self.shift.conjugate(), lambda B, trans: self.solve(B.conj(), trans).conj())

    def scaled(self, step: Scaling) -> "Shifted":
        """The same factor, for the pencil with its rows and columns scaled."""

        def solve(B: Array, trans: Trans) -> Array:
            scaling = step if trans == "N" else step.transposed()
            return over(scaling.columns, self.solve(over(scaling.rows, B), trans))

        return Shifted(self.shift, solve, self)

    def adjoint(self) -> "Shifted":
        """The same factor as the adjoint pencil sees it."""
        return Shifted(
            self.shift.conjugate(), lambda B, trans: self.solve(B, "N" if trans == "H" else "H"), self
        )


class Shifts:
    """The factorisations of one problem by one back end, which is built when it is first needed."""

    def __init__(
        self, problem: Problem, build: Build, remote: "Remote | None" = None, tally: Tally | None = None
    ) -> None:
        self.problem, self.build, self.remote, self.name = problem, build, remote, next(_names)
        self.kept: list[Shifted] = []
        #: The shifts that were last retained. Their factors may be on an executor's workers.
        self.held: list[complex] = []
        self.tally = Tally() if tally is None else tally
        self._lock = threading.Lock()
        self.is_regular = problem.pencil.M is None
        #: Each shift at which the pivots had one sign, with its count and the error of a trial solve.
        self.definite: list[tuple[float, int, float]] = []

    @cached_property
    def solver(self) -> Solver:
        return self.build(self.problem.pencil)

    def images(self, shift: complex) -> list[complex]:
        """All the shifts that a factorisation at this one serves."""
        return [image.shift for image in self._images(Shifted(shift, lambda B, _: B))]

    def at(
        self, shift: complex, noise: float = 0.0, among: list[Shifted] | None = None, rough: bool = False
    ) -> Shifted:
        """A factor at the shift, or some multiple of ``noise`` beside it if the shift is an eigenvalue.

        It is looked for in ``among``, by default the factors kept for the run, and added there if new.
        """
        kept = self.kept if among is None else among
        shift = shift if self.solver.pole is None else self.solver.pole
        for known in list(kept):
            for image in self._images(known):
                if abs(image.shift - shift) <= EXACT * abs(shift) and (rough or not known.is_rough):
                    return self._counted(image)
        self.keep(made := self._factor(plain(shift), noise, rough), among)
        return self._counted(made)

    def at_an_end(self, shift: complex) -> Shifted:
        """``at``, for a shift that may lie beyond a Hermitian spectrum. The factor then counts for it too."""
        may_be_definite = self.problem.pencil.definite and not (shift.imag or self.kept)
        if may_be_definite and (factor := self.solver.definite_factor(shift.real)):
            self.tally.add(1, 0)
            self.keep(self._entered(shift, factor))
        return self.at(shift)

    def keep(self, made: Shifted, among: list[Shifted] | None = None) -> None:
        kept = self.kept if among is None else among
        with self._lock:
            kept.append(made)
            while len(kept) > 1 and sum(known.nbytes for known in kept) > _KEPT_BYTES:
                del kept[0]

    def _counted(self, factor: Shifted) -> Shifted:
        def solve(B: Array, trans: Trans) -> Array:
            self.tally.add(0, B.shape[1])
            return factor.solve(B, trans)

        return Shifted(factor.shift, solve, factor)

    def retain(self, wanted: Sequence[complex]) -> None:
        """Free the factors that serve none of these shifts."""
        self.held = list(wanted)
        self.kept[:] = [known for known in self.kept if set(self.images(known.shift)) & set(wanted)]

    def map(self, task: Task, jobs: Sequence[Job], keep: bool = True) -> list[Any]:
        """``task(problem, factor, *arguments)`` for each job, on threads or on the executor.

        Jobs that one factorisation can serve run together. Without ``keep`` it is freed at once.
        """
        leaders: dict[complex, int] = {}
        batches: dict[int, list[int]] = {}
        for k, job in enumerate(jobs):
            for image in self.images(job.shift):
                leaders.setdefault(image, k)
            batches.setdefault(leaders[job.shift], []).append(k)
        work = [[jobs[k] for k in batch] for batch in batches.values()]
        if self.remote is not None:
            done: list[Any] = [None] * len(work)
            calls = [partial(Shifts.run, task=task, batch=batch, keep=keep) for batch in work]
            self.remote.each(self, calls, done.__setitem__)
        elif self.solver.concurrent and self.problem.pencil.entries > _THREADED:
            done = spread(lambda batch: self.run(task, batch, keep), work)
        else:
            done = [self.run(task, batch, keep) for batch in work]
        outcomes = dict(zip(chain(*batches.values()), chain(*done), strict=True))
        return [outcomes[k] for k in range(len(jobs))]

    def each(
        self,
        task: Callable[[int], Callable[["Shifts"], Made]],
        number: int,
        collect: Callable[[int, Made], None],
        columns: int,
        threads: int = 1,
    ) -> None:
        """``collect(k, task(k)(shifts))`` for so many tasks, each of which factorises for so many columns.

        No more run at once than memory holds, and each gets at least so many threads.
        """
        if self.remote is not None:
            self.remote.each(self, [task(k) for k in range(number)], collect)
            return
        pencil, solver = self.problem.pencil, self.solver
        need = solver.nbytes + _BLOCKS * columns * pencil.n * np.dtype(pencil.dtype(0.0)).itemsize
        most = how_many_fit(need) if solver.concurrent and pencil.entries > _THREADED else 1
        among_teams(lambda k: collect(k, task(k)(self)), range(number), most, threads)

    def run(self, task: Task, batch: Sequence[Job], keep: bool) -> list[Any]:
        among: list[Shifted] | None = None if keep else []
        factors = (self.at(job.shift, job.noise, among, job.rough) for job in batch)
        return [task(self.problem, next(factors), *job.arguments) for job in batch]

    def _images(self, known: Shifted) -> list[Shifted]:
        pencil, symmetry = self.problem
        images = [known]
        if pencil.real and known.shift.imag:
            images.append(known.conjugate())
        if symmetry is not None and symmetry.shares_factors:
            shifts = {image.shift for image in images}
            images += [self._mirrored(one) for one in images if symmetry.mirror(one.shift) not in shifts]
        return images

    def _mirrored(self, known: Shifted) -> Shifted:
        """With K = A − σM, the matrix at the mirror image of σ is ±E⁻¹KᴴEᴴ."""
        symmetry = self.problem.symmetry
        assert symmetry is not None
        sign = symmetry.sign * symmetry.parity

        def solve(B: Array, trans: Trans) -> Array:
            if trans == "N":
                return sign * symmetry.right_from_left(known.solve(matrices.apply(symmetry.E, B), "H"))
            return sign * symmetry.left_from_right(known.solve(matrices.apply(symmetry.inverse, B)))

        return Shifted(symmetry.mirror(known.shift), solve)

    def _entered(self, shift: complex, factor: Factor) -> Shifted:
        pencil = self.problem.pencil
        if factor.negative in (0, pencil.n) and factor.error is not None:
            self.definite.append((shift.real, factor.negative, factor.error))
        return Shifted(shift, partial(solve_with, factor, pencil.dtype(shift)), factor)

    def _factor(self, shift: complex, noise: float, rough: bool) -> Shifted:
        pencil = self.problem.pencil
        rough &= self.solver.prefers_rough
        if rough and isinstance(shift, float) and (single := self.solver.rough_factor(shift)):
            self.tally.add(1, 0)
            self.is_regular = True  # or no solve could have had a digit
            return Shifted(shift, partial(solve_with, single, float), single)
        step = max(noise, EPS * abs(shift)) or EPS * pencil.sizes.typical
        if not self.solver.direct:  # iterating needs a real distance, and is easiest outside the spectrum
            step = -BESIDE * pencil.sizes.typical * (np.sign(pencil.centre - shift.real) or 1.0)
        nudges = step * _NUDGES  # a copy of the eigenvalue may live where A, and so its rounding, is larger
        most = max(_LEAST_NUDGES, (abs(nudges) < FIRST_ORDER * pencil.sizes.highest).sum())
        for nudge in (0.0, *nudges[:most].tolist()):
            try:
                factor = self.solver.factor(shift + nudge)
            except SingularShift:
                log.debug("the shift %s is singular", shift + nudge)
                continue
            self.tally.add(int(self.solver.pole is None), 0)
            solve = partial(solve_with, factor, pencil.dtype(shift))
            if not self.is_regular and self.solver.direct and self.solver.pole is None:
                recovers = factor.error is not None and factor.error < _RECOVERED / pencil.n**0.5
                if not recovers and is_suspect(pencil, solve, shift + nudge):
                    require_regular(pencil, self.solver)
                self.is_regular = True
            return self._entered(shift + nudge, factor)
        if pencil.M is not None and self.solver.direct:
            require_regular(pencil, self.solver)
        raise Breakdown(f"the solver found A − σM singular at every shift near {shift * pencil.scaling.unit}")
