"""Algebra on p×p matrices and on short lists of eigenvalues."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from ..errors import Breakdown
from . import EPS, TINY, VANISHING, Array

_FEW, _TRIFLE = 3, 1e-4  # below this part of the largest, a singular value is four digits' work further on


@contextmanager
def as_breakdown(meaning: str) -> Iterator[None]:
    """Says what it means for the iteration that a small matrix is singular."""
    try:
        yield
    except np.linalg.LinAlgError:
        raise Breakdown(meaning) from None


def enlarged(H: Array, more: int) -> Array:
    """With so many rows and columns of zeros added."""
    larger = np.zeros((len(H) + more,) * 2, H.dtype)
    larger[: len(H), : len(H)] = H
    return larger


def few_leading(sizes: Array) -> int:
    """How many of some decreasing singular values stand out, if at most a third do; otherwise 0.

    A loose run of ARPACK leaves a residual of rank one, and rounding in the other directions.
    """
    count = int((sizes > _TRIFLE * sizes[:1]).sum())
    return count if _FEW * count <= len(sizes) else 0


def least_singular_value(C: Array) -> float:
    """Of the overlaps of two orthonormal blocks, this is the cosine of their widest angle."""
    return float(np.linalg.svd(C, compute_uv=False)[-1])


def clusters(linked: Array) -> list[Array]:
    """The connected components of a boolean matrix, as arrays of indices."""
    linked = linked | linked.T | np.eye(len(linked), dtype=bool)
    labels = np.arange(len(linked))
    if np.count_nonzero(linked) == len(linked):
        return list(labels[:, None])
    while not np.array_equal(labels, lowest := np.where(linked, labels, len(labels)).min(axis=1)):
        labels = lowest[lowest]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def distances(first: Array, second: Array | None = None) -> Array:
    return np.abs(first[:, None] - (first if second is None else second))


def magnitudes(sizes: Array, span: float) -> list[Array]:
    """Groups of indices, in each of which no size is over ``span`` times another, the smallest first."""
    groups, left = [], np.arange(len(sizes))
    while len(left):
        within = ~(sizes[left] > span * sizes[left].min())
        groups.append(left[within])
        left = left[~within]
    return groups


def nearest_order(targets: Array, values: Array) -> Array:
    """The indices that put a different one of ``values`` beside each target."""
    return least_cost(distances(targets, values))


def least_cost(gaps: Array) -> Array:
    """A different column for each row, with the least sum of squares."""
    return linear_sum_assignment(np.square(gaps / (gaps.max() or 1.0)))[1]


def overlap_order(overlaps: Array) -> Array:
    """For each row, the column that continues it; columns that continue none come last."""
    taken = linear_sum_assignment(np.abs(overlaps) ** 2, maximize=True)[1]
    return np.concatenate([taken, np.delete(np.arange(overlaps.shape[1]), taken)])


def phases(overlaps: Array) -> Array:
    """The unit factors that make these numbers real and positive."""
    sizes = np.abs(overlaps)
    return np.divide(overlaps.conj(), sizes, out=np.ones_like(overlaps), where=sizes > TINY)


def keep_order(values: Array, vectors: Array, overlaps: Array) -> tuple[Array, Array]:
    """Reorder and turn eigenvectors so that their overlaps with the old basis lie on the diagonal."""
    order = overlap_order(overlaps)
    return values[order], vectors[:, order] * phases(overlaps[:, order].diagonal())


def schur(T: Array, output: str) -> tuple[Array, Array]:
    """A Schur form U and its basis. The complex one keeps real eigenvalues real. A vector T is diagonal."""
    if T.ndim == 1:
        return np.diag(T), np.eye(len(T))
    U, Q = la.schur(T, "complex" if T.dtype.kind == "c" else "real", check_finite=False)
    if output == "complex" and U.dtype.kind != "c" and U.diagonal(-1).any():
        U, Q = la.rsf2csf(U, Q, check_finite=False)
    return U, Q


def schur_values(U: Array) -> Array:
    """The eigenvalues of a real or complex Schur form, in its order."""
    values = U.diagonal().astype(complex)
    parts = 1j * np.sqrt(abs(U.diagonal(1))) * np.sqrt(abs(U.diagonal(-1)))
    values[:-1] += parts
    values[1:] -= parts
    return values


def leading(U: Array, Q: Array, chosen: Array) -> tuple[Array, Array]:
    """The block and the basis of the invariant subspace for the chosen eigenvalues of a Schur form."""
    outcome = la.get_lapack_funcs("trsen", (U,))(chosen.astype(np.int32), U, Q.astype(U.dtype), job="N")
    size = outcome[-4]
    return outcome[0][:size, :size], outcome[1][:, :size]


def partners(values: Array, image: Callable[[Array], Array], slack: Array, alone: bool = True) -> Array:
    """Pair each value with the one nearest its image, closest first; −1 if none is within both slacks.

    With ``alone``, a value can be its own partner.
    """
    gaps = distances(image(values), values)
    partner = np.full(len(values), -1)
    rows, columns = np.nonzero(np.triu(gaps <= slack[:, None] + slack, 0 if alone else 1))
    for k in np.argsort(gaps[rows, columns], kind="stable"):
        i, j = rows[k], columns[k]
        if partner[i] < 0 and partner[j] < 0:
            partner[i], partner[j] = j, i
    return partner


def symmetrised(values: Array, slack: Array, conjugate: bool, sign: int, doubled: bool = False) -> Array:
    """Values that keep their symmetries bit for bit.

    ``conjugate`` pairs λ with λ̄; a nonzero ``sign`` pairs it with sign·λ̄; ``doubled`` pairs it with
    a second λ. Each orbit shares one size of real part and one of imaginary part.
    """
    values, p = values.astype(complex), len(values)
    linked, on_axis = np.zeros((p, p), bool), {1: np.zeros(p, bool), -1: np.zeros(p, bool)}
    for flip in {1 if conjugate else 0, sign} - {0}:
        partner = partners(values, lambda z, flip=flip: flip * z.conj(), slack)  # type: ignore[misc]
        linked[np.flatnonzero(partner >= 0), partner[partner >= 0]] = True
        on_axis[flip] = partner == np.arange(p)
    if doubled:
        partner = partners(values, lambda z: z, slack, alone=False)
        linked[np.flatnonzero(partner >= 0), partner[partner >= 0]] = True
        on_axis[1] |= (partner >= 0) & (values.imag * values.imag[partner] < 0) & conjugate
    for orbit in clusters(linked):
        real, imag = (
            0.0 * part if on_axis[flip][orbit].any() else np.copysign(np.abs(part).mean(), part)
            for part, flip in ((values[orbit].real, -1), (values[orbit].imag, 1))
        )
        values[orbit] = (real + 0.0) + 1j * (imag + 0.0)
    return values


def offset_from(T: Array, centre: complex, offset: float, conditioning: float) -> float:
    """The least multiple of ``offset`` by a power of 4 that keeps T − (centre + offset) well conditioned.

    Near a Jordan block that takes far more than the distance to the eigenvalues suggests.
    """
    U = schur(T, "complex")[0]
    size, shifted = np.linalg.norm(np.triu(U, 1)), U - centre * (identity := np.eye(len(U)))
    while 0 < offset < size and least_singular_value(shifted - offset * identity) < size / conditioning:
        offset *= 4
    return offset


def aligned(overlaps: Array) -> Array:
    """The unitary that turns a degenerate cluster's basis towards the start columns that lie most in it."""
    size = overlaps.shape[1]
    nearest = la.qr(overlaps.conj().T, mode="r", pivoting=True)[1][:size]
    U, _, VH = la.svd(overlaps[nearest].conj().T)
    return U @ la.block_diag(VH, np.eye(size - len(VH)))


def dual(matrix: Array) -> Array:
    """The inverse of the adjoint; if there is none, that of a matrix within rounding."""
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        inverse = np.full_like(matrix, np.inf)
    if not np.abs(inverse).max() < 1 / VANISHING:  # the eigenvectors of an exact Jordan block
        U, sizes, VH = np.linalg.svd(matrix)
        return U / np.maximum(sizes, EPS * sizes[0] or 1.0) @ VH
    return inverse.conj().T
