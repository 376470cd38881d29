"""The wanted eigenvectors of a small problem, by LAPACK."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..accuracy.partners import with_partners
from ..linalg import EPS, LEVEL, Array, blocks
from ..linalg.small import distances, magnitudes
from ..problem.companion import Companion
from ..problem.pencil import Pencil
from ..problem.polynomial import Prepared
from ..solvers.memory import require_memory
from .wanted import Wanted

_FAR = 1e3  # rounding moves an infinite eigenvalue of index 4 or less no nearer than this times the scale
_NO_MASS = 64  # such an eigenvalue has |yᴴMx| below this many roundings, for unit vectors
_BYTES = 80.0  # for each entry: A, M, their copies in LAPACK and both sides' vectors, partly complex


class DenseSeed(NamedTuple):
    """``gap`` is the distance from the values to all others."""

    vectors: Array
    values: Array
    gap: float


def dense_seed(pencil: Pencil, wanted: Wanted) -> DenseSeed:
    require_memory(_BYTES * pencil.n**2, "dense copies of A and M")
    if isinstance(pencil, Companion):
        return _chosen(pencil, wanted, *_of_polynomial(pencil))
    identity = np.eye(pencil.n)
    A, M = pencil.times_A(identity), None if pencil.M is None else pencil.times_M(identity)
    even = not pencil.sizes.graded
    if even and pencil.definite and (M is None or blocks.whitener(M, 1 / LEVEL) is not None):
        values, V = la.eigh(A, M)
    elif even and M is None:
        values, V = la.eig(A)
    else:
        values, V = _by_scales(pencil, A, identity if M is None else M)
    return _chosen(pencil, wanted, values, V)


def _of_polynomial(pencil: Companion) -> tuple[Array, Array]:
    """QZ needs the unit in which the coefficients are alike in size, whatever the wanted values are."""
    linearisation, identity = pencil.linearisation, np.eye(pencil.n)
    even = Prepared(linearisation.terms, pencil.term_norms, None).linearised().pencil
    assert isinstance(even, Companion)
    weights = even.sizes.a[:, None] ** -0.5
    A, M = (weights * times(identity) * weights.T for times in (even.times_A, even.times_M))
    values, Z = _finite_pairs(A, M, pencil.precision)
    X, values = even.lowered(weights * Z, values), values * (even.scaling.unit / linearisation.unit)
    Z = linearisation.lifted(X, values)
    return values, Z / np.abs(Z).max(axis=0, initial=0)


def _chosen(pencil: Pencil, wanted: Wanted, values: Array, V: Array) -> DenseSeed:
    if len(values) < wanted.k:
        raise ValueError(f"k={wanted.k}, but the problem has only {len(values)} finite eigenvalues: lower k")
    chosen = wanted.choose(values.real if pencil.definite else values)
    if not pencil.definite:
        conditions = np.linalg.norm(np.linalg.pinv(V / np.linalg.norm(V, axis=0), 0), axis=1)
        whole = with_partners(pencil, values, conditions, chosen)
        chosen = chosen if wanted.is_crowded(len(whole)) else whole
    gap = distances(values[chosen], np.delete(values, chosen)).min(initial=np.inf)
    return DenseSeed(V[:, chosen], values[chosen], gap)


def _by_scales(pencil: Pencil, A: Array, M: Array) -> tuple[Array, Array]:
    """The finite eigenpairs. Each level of the unknowns gets a run of QZ in its own scale."""
    sizes = pencil.sizes
    massive = np.flatnonzero(sizes.m)
    ratios = sizes.a[massive] / sizes.m[massive]
    levels, values, vectors = magnitudes(ratios, LEVEL), [], []
    precision = 0.0 if pencil.definite and _is_invertible(M) else pencil.precision  # then none is infinite
    for number, level in enumerate(levels):
        scale = float(np.median(ratios[level]))
        weights = sizes.at(scale) ** -0.5
        found, V = _finite_pairs(weights * A * weights.T, scale * weights * M * weights.T, precision)
        V = weights * V
        if len(levels) > 1:  # each run keeps the vectors that live on its own unknowns
            masses = sizes.m[massive, None] * np.abs(V[massive]) ** 2
            own = np.argmax([masses[other].sum(axis=0) for other in levels], axis=0) == number
            found, V = found[own], V[:, own]
            block = np.ix_(massive[level], massive[level])
            if number and len(found) < len(level) and blocks.whitener(blocks.gram(M, M), EPS) is None:
                # Beside a singular M this scale may leave a singular pencil, so the level is taken alone.
                alone, Z = _finite_pairs(A[block], scale * M[block], pencil.precision)
                if len(alone) > len(found):
                    found, V = alone, np.eye(pencil.n)[:, massive[level]] @ Z
        values.append(scale * found)
        vectors.append(V / np.abs(V).max(axis=0))
    return np.hstack(values), np.hstack(vectors)


def _is_invertible(M: Array) -> bool:
    """Whether a semidefinite M, given a unit diagonal, is further from singular than its rounding."""
    if not (M.diagonal().real > 0).all():
        return False
    values = la.eigvalsh(M / np.sqrt(np.outer(M.diagonal(), M.diagonal()).real))
    return bool(values[0] > 2 * EPS * values[-1])


def _finite_pairs(A: Array, M: Array, precision: float) -> tuple[Array, Array]:
    (alpha, beta), Y, V = la.eig(A, M, left=True, homogeneous_eigvals=True)
    norm_M = np.linalg.norm(M, 1)
    masses = np.abs(blocks.column_dots(Y, M @ V)) / (np.linalg.norm(Y, axis=0) * np.linalg.norm(V, axis=0))
    infinite = (np.abs(alpha) >= _FAR * np.abs(beta)) & (masses <= _NO_MASS * precision * norm_M)
    finite = ~infinite & (beta != 0)
    return alpha[finite] / beta[finite], V[:, finite]
