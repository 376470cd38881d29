"""The table of back ends, and the one place where a solver is chosen."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..linalg import SINGLE, Array
from ..linalg.matrices import FULL
from ..linalg.operators import SMALL_OPERATOR
from ..linalg.scaling import Scaling
from ..linalg.threads import serial_blas
from . import amg
from .base import Build, Factor, Solver, System
from .bordered import Bordered
from .custom import Custom, Inverse
from .krylov import Krylov
from .prices import Prices
from .trial import Trial, is_at_an_end

Value = TypeVar("Value")
SolverLike = str | Callable[[complex], Any]

#: Direct back ends by name: the module and the class.
DIRECT = {
    "supernodal": ("supernodal", "Supernodal"),
    "superlu": ("superlu", "SuperLU"),
    "tridiagonal": ("tridiagonal", "Tridiagonal"),
    "banded": ("dense", "Banded"),
    "hessenberg": ("hessenberg", "Hessenberg"),
    "dense": ("dense", "Dense"),
    "pardiso": ("pardiso", "Pardiso"),
    "mumps": ("mumps", "Mumps"),
}
#: Those that run on all MPI ranks at once. Their modules have ``all_ranks`` and ``from_first_rank``.
COLLECTIVE = ("mumps",)
ITERATIVE = ("amg", "krylov")
NAMES = ("auto", *DIRECT, *ITERATIVE)
WITHOUT_FACTORS = (
    "solver='amg' and solver='krylov' need no factorisation, and solver='mumps' spreads one over machines"
)

_NARROW, _TINY = 16, 200  # LAPACK beats an ordering on so many diagonals, and on any matrix of this order
_ORDERING = 6000  # to order and analyse an entry takes as long as a dense LU does for this part of its n³
_FEW = 1e5  # entries, below which starting BLAS's threads takes longer than they save
_REDUCTION, _STEPS = 20, 3  # dense LUs that cost as much as a Hessenberg reduction; steps that each need one
_NEGLIGIBLE, _DEAR = 0.01, 60.0  # prices that no user notices, and at which a search turns to multigrid
_NOTICEABLE = 0.05  # the saving for which we pass over an inverse that the user has made
_COUNTS = 2  # a count takes a factorisation at each end of its window
_SHARE = 0.5  # the part of the free memory that factors may take, beside the blocks
_PRODUCTS_A_ROW = 4  # iterating on a small operator ends at this many times the n products of its matrix
_CYCLES = {True: 25, False: 50}  # of multigrid to the last digit: for scalar diffusion, and for others
_TWO_SIDES = 2  # what the right side's steps come to with those of the left, which has no start
_NULL_STEPS = 100  # a guess for eigenvalues at zero, which say nothing of their gap
_FEWEST, _PLENTY = 20, 1000  # steps: no trial takes fewer, and where factors cost more one is always worth it
_LOOK = 30  # products that show whether values are at an end: a trial that may be shorter is the better test
_HOPEFUL = 9  # the steps, times the root of the values' share of the spectrum, if their gap is as wide
_PENCIL_STEPS = 2000  # for each column and side of a general pencil, which has only GCROT


class Candidate(NamedTuple):
    """A back end that has not been built yet."""

    build: Build
    direct: bool = True


def check_request(solver: SolverLike, preconditioner: object, executor: object) -> None:
    if preconditioner is not None and solver not in ("auto", "krylov"):
        raise ValueError(f"preconditioner has no use with solver={solver!r}: pass solver='krylov' or 'auto'")
    if executor is not None and solver in COLLECTIVE:
        raise ValueError(f"solver={solver!r} spreads its work over MPI ranks: leave out executor")


def _module(name: Any) -> ModuleType:
    return import_module(f".{DIRECT[name][0]}", __package__)


def together(solver: SolverLike) -> AbstractContextManager[None]:
    """For a collective back end, the promise that an error on one rank ends the call on all."""
    return _module(solver).all_ranks() if solver in COLLECTIVE else nullcontext()


def blas_threads(system: System, solver: SolverLike) -> AbstractContextManager[None]:
    """BLAS keeps its threads only where it may do the heavy work. Elsewhere they would spin against ours."""
    ours = system.explicit and not callable(solver)
    return serial_blas if ours and system.entries < FULL * system.n**2 + _FEW else nullcontext()


def agreed(solver: SolverLike, value: Value) -> Value:
    """For a collective back end, the first rank's value."""
    return _module(solver).from_first_rank(value) if solver in COLLECTIVE else value


@dataclass(frozen=True, eq=False)
class Choice:
    """What the user asked for, and so the back ends to try. ``has_room`` is False once memory has run out."""

    system: System
    scaling: Scaling
    solver: SolverLike
    preconditioner: Factor | None
    method: str
    has_room: bool

    def for_refining(self, values: Array, X: Array, is_sequence: bool = False) -> Iterator[Candidate]:
        """In the order in which to try them on a start with these quotients.

        ``is_sequence`` says that products would go on with one Krylov sequence, and need no block.
        """
        if self.solver in ITERATIVE or (self.solver == "auto" and not self._has_factors):
            yield self.iterative(values, X)
            return
        if self._is_tabulated:
            yield self.products(Trial(float, lambda columns, _: columns <= _PRODUCTS_A_ROW * self.system.n))
        elif self.preconditioner is not None:
            yield self.products(None)
        elif self.solver == "auto":
            yield from () if self.method in ("grqi", "shared") else self._trials(values, X, is_sequence)
            if not self._fits:
                yield self.iterative(values, X)
        yield self.direct(len(values))

    def _trials(self, values: Array, X: Array, is_sequence: bool) -> Iterator[Candidate]:
        """Products alone, then multigrid, if they may win. Each ends once its rate says that it will not."""
        system, prices, p = self.system, self.prices, len(values)
        undercuts = partial(prices.undercuts_factors, columns=p)
        width = 1 if is_sequence else p
        if not undercuts(max(_FEWEST * prices.step(width), _NEGLIGIBLE)):
            return

        def step(columns: int) -> float:
            return prices.step(columns, is_sequence or not system.hermitian) * (
                1 if system.hermitian else _TWO_SIDES
            )

        multigrid, hope = np.inf, _PENCIL_STEPS * p * step(1)
        if self._suits_amg(values) and prices.is_mesh:
            diffusion = system.M is None and amg.is_scalar_diffusion(system.A)
            cycle = prices.cycle(p) if system.hermitian else 2 * p * prices.cycle(1)
            multigrid = prices.hierarchy(diffusion) + _CYCLES[diffusion] * cycle
        if system.hermitian or system.M is None:
            share = np.abs(values).max() / system.sizes.typical
            steps = _HOPEFUL / np.sqrt(share) if share > SINGLE else _NULL_STEPS
            hope = min(steps, _PLENTY) * step(width)

        def is_worth(price: float, spent: float) -> bool:
            return price < multigrid and (spent < prices.forecasting or undercuts(price, spent))

        at_an_end = cache(lambda: not system.hermitian or is_at_an_end(system, values))
        plenty = partial(prices.undercuts_forecast, _PLENTY * prices.step(p), p)
        untested = not system.hermitian or hope < _LOOK * prices.step(1)
        if hope < multigrid and undercuts(hope, spent=0) and (untested or plenty() or at_an_end()):
            yield self.products(Trial(step, is_worth))
        if multigrid < np.inf and undercuts(multigrid) and at_an_end():
            yield self._multigrid(values, X, Trial(prices.cycle, undercuts))

    def for_searching(self, shift: complex) -> Candidate:
        """The one for the hundreds of solves at a shift that a search makes."""
        values = np.array([shift])
        if self.solver != "auto":
            direct = self.solver not in ITERATIVE
        elif self.system.explicit:
            dear = self._suits_amg(values) and self.prices.undercuts_factors(_DEAR)
            direct = self.has_room and self._fits and not dear
        else:
            direct = self._is_tabulated
        return self.direct() if direct else self.iterative(values, np.empty((self.system.n, 0)))

    def direct(self, columns: int = 1) -> Candidate:
        if callable(self.solver):
            return Candidate(partial(Custom, make=self.solver, scaling=self.scaling))
        if self._is_tabulated:
            return Candidate(_module("dense").Dense)
        name = "auto" if self.solver in ITERATIVE else self.solver
        count = _STEPS * columns if self.method in ("grqi", "newton") else 1
        return Candidate(partial(direct_solver, name=name, factorisations=count))

    def given_inverse(self, pole: complex) -> Candidate:
        """The preconditioner, if it is the inverse at this shift."""
        return Candidate(partial(Inverse, inverse=self.preconditioner, pole=pole))  # type: ignore[arg-type]

    def outruns_inverse(self, k: int) -> bool:
        """Whether factors of ours, which take blocks on all cores, find k eigenpairs noticeably sooner."""
        price = self.prices.with_inverse(k) - _NOTICEABLE
        return self.solver == "auto" and self._fits and not self.prices.undercuts_factors(price, 0, k)

    def after_inverse(self) -> Candidate:
        """The one to go on with, where the given inverse falls short."""
        return self.direct() if self._has_factors else self.products(None)

    def affords_factors(self, has_some: bool, products: int) -> bool:
        if not (self.system.explicit and self.has_room):
            return self._is_tabulated
        budget = _NEGLIGIBLE + products * self.prices.step(1, True)
        return has_some or not self.prices.undercuts_factors(budget / _COUNTS)

    def iterative(self, values: Array, X: Array) -> Candidate:
        """The one to stay with, where there is no other."""
        if self.solver == "amg" and not self.system.sparse:
            raise ValueError("solver='amg' needs A and M as sparse matrices: use solver='krylov'")
        multigrid = self.solver == "amg" or (self.solver == "auto" and self._suits_amg(values))
        return self._multigrid(values, X, None) if multigrid else self.products(None)

    def products(self, trial: Trial | None) -> Candidate:
        return Candidate(partial(Krylov, preconditioner=self.preconditioner, trial=trial), False)

    def _multigrid(self, values: Array, X: Array, trial: Trial | None) -> Candidate:
        return Candidate(
            partial(amg.Amg, values=values, X=X, scales=self.scaling.columns, trial=trial), False
        )

    def _suits_amg(self, values: Array) -> bool:
        sparse = self.system.sparse and not self.system.full
        return sparse and self.preconditioner is None and amg.suits(self.system, values)

    @property
    def _is_tabulated(self) -> bool:
        """Whether an operator is so small that n products, and LAPACK, can stand in for long iterations."""
        return self.solver == "auto" and not self.system.explicit and self.system.n <= SMALL_OPERATOR

    @property
    def _has_factors(self) -> bool:
        return self.has_room and (self.system.explicit or self._is_tabulated)

    @cached_property
    def _fits(self) -> bool:
        return self.prices.fits(_SHARE)

    @cached_property
    def prices(self) -> Prices:
        return Prices(self.system)


def is_dense(system: System) -> bool:
    """Whether a system with entries is small or full enough for LAPACK."""
    n, share = system.n, _density(system)
    return n <= _TINY or system.full or share > min(FULL, n * (1 if system.real else 4) / _ORDERING)


def _density(system: System) -> float:
    return (system.A.nnz + (0 if system.M is None else system.M.nnz)) / system.n**2


def direct_solver(system: System, name: str = "auto", factorisations: int = 1) -> Solver:
    """The named direct back end, or the one that suits about that many factorisations."""
    if not system.explicit:
        raise ValueError(
            f"solver={name!r} needs the entries of A and M, which an operator does not give: "
            "use solver='krylov', or pass your own shifted solver"
        )
    if not system.sparse:
        return Bordered(system, lambda inner: direct_solver(inner, name, factorisations))
    name = _by_shape(system, factorisations) if name == "auto" else name
    return getattr(_module(name), DIRECT[name][1])(system)


def _by_shape(system: System, factorisations: int) -> str:
    """Never an optional back end, so that installing a package changes no answer."""
    n, (below, above) = system.n, system.bandwidths
    if max(below, above) <= 1:
        return "tridiagonal"
    if below + above <= min(_NARROW, (n - 1) // 4):
        return "banded"
    if min(below, above) <= 1 and _density(system) > FULL / 2:
        return "hessenberg"
    if is_dense(system):
        return "hessenberg" if system.M is None and n > _TINY and factorisations > _REDUCTION else "dense"
    return "supernodal"
