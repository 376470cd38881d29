"""The first step, prepare: from the user's A, M and structure to a checked, classified and scaled problem."""

from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from ..errors import SINGULAR_PENCIL
from ..linalg import EPS, LAST_DIGIT, SEMIDEFINITE, TINY, Matrix, MatrixLike, matrices, random_block
from ..linalg.krylov import lanczos
from ..linalg.operators import tabled
from ..linalg.polynomial import Polynomial
from ..linalg.scaling import Scaling, range_factor
from ..linalg.threads import serial_blas
from .balancing import equilibrate, unit_masses
from .detection import resolve, tolerance
from .pencil import Dropped, Pencil
from .structure import Structure, Symmetry

_NOISIEST = 1e-2  # an operator that is further than this from linear leaves no digit to refine
_SMALL, _STEPS = 300, 10  # LAPACK looks at an M up to this order in milliseconds; Lanczos steps beyond it
_ROUNDINGS = 64  # what rounding its entries can take from the least eigenvalue of a semidefinite M


class Problem(NamedTuple):
    pencil: Pencil
    symmetry: Symmetry | None

    def scaled(self, step: Scaling) -> "Problem":
        """The same problem in another working scale."""
        old, factors = self.pencil, (step.a, step.m)
        A, M = map(step.matrix, (old.A, old.M), factors)
        rest_A, rest_M = map(step.matrix, old.rest[:2], factors)
        norms = old.norms[0] * abs(step.a), old.norms[1] * abs(step.m)
        scaling, rest = old.scaling.then(step), old.rest._replace(A=rest_A, M=rest_M)
        pencil = Pencil(A, M, old.hermitian, old.definite, norms, scaling, old.precision, rest)
        return Problem(pencil, self.symmetry and self.symmetry.scaled(step, pencil.n))


def prepare(
    A: MatrixLike,
    M: MatrixLike | None = None,
    structure: Structure = "auto",
    definite: bool = True,
    balance: bool = True,
) -> Problem:
    """``definite=False`` is for an M that has turned out not to be semidefinite."""
    if isinstance(A, Polynomial) or isinstance(M, Polynomial):
        raise TypeError("a Polynomial is taken only as A, by refine, eigs and track: call eigs")
    units = matrices.rounding_unit(A), matrices.rounding_unit(M)
    A, M, norms, scaling = _in_range(A, M)
    congruence = Scaling(1.0, 1.0, *unit_masses(tabled(A), tabled(M)))
    noises = noise_of(A, congruence, "A"), noise_of(M, congruence, "M")
    stated = isinstance(structure, str) and structure == "hermitian"
    tolerances = [tolerance(*errors, stated, M is None) for errors in zip(units, noises, strict=True)]
    symmetry, *parts = resolve(structure, A, M, tolerances, congruence)
    (A, M), (rest_A, rest_M), asymmetries, roundings = zip(*parts, strict=True)
    is_stated = not isinstance(structure, str) or structure != "auto"
    rest = Dropped(rest_A, rest_M, max(roundings + units * is_stated), is_stated)

    hermitian = symmetry is not None and symmetry.name == "hermitian"
    sign = _definiteness(M, congruence, max(units[1], noises[1])) if hermitian and definite else 0
    precision = max(*noises, *asymmetries)
    precision = precision if precision > LAST_DIGIT else EPS
    pencil = Pencil(A, M, hermitian, sign != 0, norms, scaling, precision, rest)
    _require_full_pattern(pencil)
    problem, step = Problem(pencil, symmetry), Scaling()
    if sign:
        step = Scaling(sign, sign, congruence.rows, congruence.columns)
    elif balance and _may_balance(pencil):
        symmetric = symmetry is not None and symmetry.E is None
        step = Scaling(1.0, 1.0, *equilibrate(tabled(A), tabled(M), symmetric, congruence.rows))
    problem = problem if step.rows is None and step.a == 1 else problem.scaled(step)
    sizes = problem.pencil.sizes
    factor = range_factor(sizes.typical**0.5 * sizes.highest**0.5 * float(sizes.m.max()))
    return problem if factor == 1 else problem.scaled(Scaling(factor))


def _may_balance(pencil: Pencil) -> bool:
    """The columns of an operator show only through its adjoint, and are worth sampling only if uneven."""
    tables = map(tabled, (pencil.A, pencil.M))
    return pencil.explicit or (not pencil.sizes.even and all(map(matrices.has_adjoint, tables)))


def _in_range(A: MatrixLike, M: MatrixLike | None) -> tuple[Matrix, Matrix, tuple[float, float], Scaling]:
    """The checked matrices and their norms, times the powers of two that keep them clear of overflow."""
    A, M = matrices.as_matrix(A, "A", True), None if M is None else matrices.as_matrix(M, "M", True)
    if M is not None and M.shape != A.shape:
        raise ValueError(f"M has shape {M.shape}, but must have the shape of A, {A.shape}")
    norm_A, norm_M = matrices.one_norm(A, "A"), matrices.one_norm(M, "M")
    if not norm_M:
        raise ValueError("M is zero, so the pencil is singular or has no finite eigenvalue")
    if not np.isfinite(norm_A + norm_M):
        raise ValueError("the norm of A or M overflows: scale the problem down")
    scaling = Scaling(range_factor(norm_A), range_factor(norm_M))
    norms = norm_A * scaling.a, norm_M * scaling.m
    return scaling.matrix(A, scaling.a), scaling.matrix(M, scaling.m), norms, scaling


def noise_of(matrix: Matrix, congruence: Scaling, name: str) -> float:
    """The relative error of an operator's products: that of single precision, or of an inner solve."""
    if matrices.has_entries(matrix):
        return 0.0
    operator, X = congruence.matrix(matrix, 1.0), matrices.probes(matrix.shape[0], 3)[:, 1:]
    image, errors = matrices.apply(operator, X), matrices.product_noise(operator, X)
    sizes = np.abs(image).max(axis=1, keepdims=True)
    sizes = np.maximum(sizes, np.median(sizes[sizes > 0])) if sizes.any() else TINY  # none outweighs others
    noise = float(np.linalg.norm(errors / sizes) / (np.linalg.norm(image / sizes) or 1.0))
    if not noise <= _NOISIEST:
        raise ValueError(f"{name} is not linear: {name}(x + y) is off {name}x + {name}y by {noise:.1g} of it")
    return noise


def _definiteness(M: Matrix, congruence: Scaling, unit: float) -> int:
    """1 or −1 if the Hermitian M seems semidefinite of that sign, and 0 if it is indefinite.

    A proof would cost a factorisation. For a large M this looks at the diagonal and at a few Lanczos
    steps; the iteration notices if its own vectors disagree.
    """
    if M is None:
        return 1
    n, M = M.shape[0], M if sp.issparse(M) else congruence.matrix(M, 1.0)
    diagonal = M.diagonal().real if sp.issparse(M) else np.ones(n)
    if diagonal.min() < 0 < diagonal.max():
        return 0
    if sp.issparse(M) and np.diff(M.indptr)[diagonal == 0].any():
        return 0
    if sp.issparse(M) and (matrices.column_sums(M) <= (2 - SEMIDEFINITE) * np.abs(diagonal)).all():
        return 1 if diagonal.max() > 0 else -1  # Gershgorin's discs
    scale = 1 / np.sqrt(np.where(diagonal == 0, 1, np.abs(diagonal)))[:, None]
    if n <= _SMALL:
        values = la.eigvalsh(scale * matrices.apply(M, np.diag(scale[:, 0])))
    else:
        with serial_blas:
            steps = lanczos(lambda x: scale * matrices.apply(M, scale * x), random_block(n, 1))
            alphas, betas = zip(*islice(steps, _STEPS), strict=True)
        values = la.eigvalsh_tridiagonal(alphas, betas[:-1])
    slack = max(-SEMIDEFINITE, _ROUNDINGS * unit) * np.abs(values).max()
    return 1 if values[0] >= -slack else -1 if values[-1] <= slack else 0


def _require_full_pattern(pencil: Pencil) -> None:
    """Turn away a pencil that is singular by its pattern. One that is so by its values shows later."""
    A, M = pencil.A, pencil.M
    if not (sp.issparse(A) and sp.issparse(M)) or np.logical_or(A.diagonal(), M.diagonal()).all():
        return
    if structural_rank(abs(A) + abs(M)) < pencil.n:
        raise ValueError(SINGULAR_PENCIL)
