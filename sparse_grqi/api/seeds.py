"""Loose eigenvectors to start from: ARPACK's, or LAPACK's for a small problem."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse.linalg as sla

from .. import blocks
from ..accuracy.quotient import Side
from ..arrays import EPS, Array, random_block
from ..errors import Breakdown, SingularShift
from ..matrices import has_entries
from ..pencil import Pencil
from ..shifts import solve_with
from ..solvers.base import System
from ..solvers.choose import direct_solver
from ..solvers.custom import as_preconditioner
from ..solvers.krylov import Krylov
from ..solvers.memory import require_memory
from .plan import Plan
from .wanted import Wanted

log = logging.getLogger("sparse_grqi")

Map = Callable[[Array], Array]


def dense_seed(pencil: Pencil, wanted: Wanted) -> Array:
    require_memory(80.0 * pencil.n**2, "dense copies of A and M")
    A, M = pencil.times_A(np.eye(pencil.n)), None if pencil.M is None else pencil.times_M(np.eye(pencil.n))
    if pencil.definite and (M is None or blocks.whitener(M, 1e-12) is not None):
        values, V = la.eigh(A, M)
    else:
        (alpha, beta), V = la.eig(A, M, homogeneous_eigvals=True)
        finite = np.abs(beta) > (0 if M is None else 8 * pencil.n * EPS * np.abs(M).max())
        values, V = alpha[finite] / beta[finite], V[:, finite]
        if len(values) < wanted.k:
            raise ValueError(
                f"k={wanted.k}, but the pencil has only {len(values)} finite eigenvalues: lower k"
            )
    return V[:, wanted.choose(values)]


@dataclass
class Arpack:
    """ARPACK on the operator whose eigenvalues are the images ν, with this package's factorisations."""

    plan: Plan
    wanted: Wanted
    ncv: int | None
    maxiter: int | None
    Minv: Any
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self._pencil, self._shift, self._real = self.plan.problem.pencil, self.wanted.shift, self.wanted.real

    @cached_property
    def inverse(self) -> Map | None:
        """(A − σM)⁻¹, or M⁻¹ if there is no shift; None if that M is singular."""
        pencil = self._pencil
        if self._shift is not None:
            return self.plan.inverse_at(self._shift).solve
        if pencil.M is None:
            return lambda B: B
        if self.Minv is not None:
            return as_preconditioner(
                self.Minv, pencil.n, replace(pencil.scaling, a=pencil.scaling.m), "Minv"
            ).solve
        mass = System(pencil.M, None, pencil.hermitian)
        try:
            factor = (direct_solver(mass) if has_entries(pencil.M) else Krylov(mass)).factor(0.0)
        except SingularShift:
            return None
        except MemoryError:
            self.plan.out_of_memory, factor = True, Krylov(mass).factor(0.0)
        x = blocks.as_block(random_block(pencil.n, 1), mass.dtype(0.0))
        if not np.abs(factor.solve(pencil.times_M(x)) - x).max() < 1e-3:
            return None
        return partial(solve_with, factor, mass.dtype(0.0))

    def _operator(self, X: Array) -> Array:
        wanted, inverse = self.wanted, self.inverse
        assert inverse is not None
        if wanted.shift is None:
            return inverse(self._pencil.times_A(X))
        image = inverse(self._pencil.times_M(X))
        image = image if wanted.part is None else image.real if wanted.part == "r" else image.imag
        return wanted.offset * X + wanted.weight * image

    def seed(self, v0: Array | None, tol: float, patient: bool) -> Array | None:
        """k vectors, or None if ARPACK does not converge. A ``patient`` run has more room and more steps."""
        found = [self._run(part, self._operator, v0, tol, patient) for part in self.wanted.parts()]
        if any(pairs is None for pairs in found):
            return None
        images, V = (np.hstack(arrays) for arrays in zip(*found, strict=True))
        sizes = np.abs((images - self.wanted.offset) / self.wanted.weight)
        if (
            self._shift == self.wanted.shift is not None
            and sizes.max() > 1e9 * sizes.min()
            and self.plan.is_direct
        ):
            # The shift is an eigenvalue to rounding, which drowns the others: step aside.
            self._shift = self.wanted.shift - max(1e-4 / sizes.min(), 1e-10 * abs(self.wanted.shift))
            del self.inverse
            return self.seed(v0, tol, patient)
        return V

    def overlooked(self, side: Side) -> Array | None:
        """Vectors outside a converged subspace that rank with or above its k-th, from a new random start.

        One Krylov sequence holds a single vector of each eigenspace, which is how copies get lost.
        """
        X, dual, found = side.X, side.MX if self._pencil.definite else side.X, []
        if self.inverse is None or X.shape[1] > self._pencil.n - 3:
            return None
        if self._real and X.dtype.kind == "c":
            X = dual = blocks.as_block(la.orth(blocks.real_view(X), 1e-10))
        images = self.wanted.image(side.values)
        for part in self.wanted.parts():
            last = np.sort(part.merit(images))[::-1][min(part.k, len(images)) - 1]
            # The subspace itself is sent to a value that ranks below all that were found.
            reach = 2 * min(np.abs(images).max(), 1e6 * np.median(np.abs(images))) + self._lift(part)
            sinks = reach * np.array([0, 1, -1] if self._real else [0, 1, -1, 1j, -1j])
            sink = sinks[np.argmin(part.merit(sinks))]
            # Only a Hermitian operator's values are good enough to tell a copy of the k-th from a better one.
            tie = 16 * side.noise.max() if self._pencil.definite and part.shift is None else -np.inf

            def deflated(B: Array, sink: complex = sink) -> Array:
                inside = blocks.product(X, blocks.gram(dual, B))
                image = self._operator(B - inside)
                return blocks.product(X, -blocks.gram(dual, image), image) + sink * inside

            for tol in (1e-2, 1e-8):  # a rough value is enough to clear most cases
                runs = (
                    self._run(replace(part, k=1), deflated, None, tol, more, True) for more in (False, True)
                )
                if (pairs := next(filter(None, runs), None)) is None:
                    raise Breakdown("the search outside the subspace did not converge")
                if part.merit(pairs[0])[0] + 10 * tol * (abs(pairs[0][0]) + self._lift(part)) < last:
                    break
                if tol < 1e-2 and part.merit(pairs[0])[0] <= last + tie:
                    break
            else:
                assert pairs is not None
                x = blocks.as_block(pairs[1])
                if np.linalg.norm(blocks.product(X, -blocks.gram(dual, x), x)) > 0.1 * np.linalg.norm(x):
                    found.append(x)
        return np.hstack(found) if found else None

    def _lift(self, wanted: Wanted) -> float:
        """What is added to the operator. ARPACK first applies it to the start, and loses its null space."""
        if wanted.shift is not None or wanted.which == "LM":
            return 0.0
        return (1.37e-7 if wanted.which == "SM" else 0.0137) * self._pencil.norms[0] / self._pencil.norms[1]

    def _run(
        self,
        wanted: Wanted,
        operator: Map,
        v0: Array | None,
        tol: float,
        patient: bool,
        plain_operator: bool = False,
    ) -> tuple[Array, Array] | None:
        pencil, n, dtype = self._pencil, self._pencil.n, float if self._real else complex
        start = self.rng.standard_normal(n) if v0 is None else v0.real if self._real else v0
        start = blocks.as_block(start[:, None], dtype)
        # ARPACK's stopping rule has an absolute floor, so the operator is scaled to about 1.
        size = float(np.linalg.norm(operator(start)) / np.linalg.norm(start))
        if not size:
            return np.zeros(wanted.k), np.linalg.qr(self.rng.standard_normal((n, wanted.k)))[0]

        def wrap(function: Map, scale: float = 1.0) -> Any:
            return sla.LinearOperator(
                (n, n), lambda x: function(blocks.as_block(x.reshape(n, 1), dtype)) * scale, dtype=dtype
            )

        usual = max(2 * wanted.k + 1, 20)
        ncv = usual if self.ncv is None or patient or plain_operator else self.ncv
        ncv = min(max(ncv + patient * (ncv + 20), wanted.k + 2), n)
        options: dict[str, Any] = {"k": wanted.k, "v0": start[:, 0], "tol": tol, "ncv": ncv}
        options["maxiter"] = 10 * n if patient else min(self.maxiter or 300, 300)
        if "rng" in inspect.signature(sla.eigs).parameters:
            options["rng"] = self.rng
        # In M's inner product, components without mass would grow unseen.
        weighted = pencil.M is not None
        symmetric = pencil.definite and self._real and wanted.offset == 0 and pencil.massless is None
        symmetric &= not (weighted and plain_operator)
        options["which"] = wanted.which.replace("R", "A") if symmetric else wanted.which
        inverse, lift = self.inverse, self._lift(wanted)
        assert inverse is not None
        try:
            if not (symmetric and weighted):
                lifted = wrap(lambda x: operator(x) + lift * x, 1 / size)
                images, V = (sla.eigsh if symmetric else sla.eigs)(lifted, **options)
            elif wanted.shift is None:
                lifted = wrap(lambda x: pencil.times_A(x) + lift * pencil.times_M(x), 1 / size)
                images, V = sla.eigsh(lifted, M=wrap(pencil.times_M), Minv=wrap(inverse), **options)
            else:
                operators = {"M": wrap(pencil.times_M), "OPinv": wrap(inverse, 1 / size)}
                values, V = sla.eigsh(wrap(pencil.times_A), sigma=0.0, **operators, **options)
                images = 1 / values
        except sla.ArpackError as error:
            log.info("ARPACK fell short: %s", error)
            return None
        return (size * images - lift, V) if len(images) >= wanted.k and np.isfinite(V).all() else None
