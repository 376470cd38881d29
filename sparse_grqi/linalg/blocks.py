"""Algebra on n×p blocks: products, inner products and orthonormal bases.

Blocks are C-ordered float64 or complex128. Small ones go to NumPy, which needs no compiling.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as la
from numpy.typing import DTypeLike

from ..errors import Breakdown
from ..kernels import products, tall
from . import DEPENDENT, EXACT, FLOOR, TINY, Array, Matrix
from .small import least_singular_value
from .threads import over_rows, spread

_SMALL = 50_000  # entries, below which NumPy is done before a kernel's threads have started
_TINY = 5000  # entries, below which finding a cache line takes longer than straddling it

_LINE = 64  # the bytes of a cache line
_UNDERFLOW = 1e-290  # a squared length below this has lost digits
_CHOLESKY, _PASSES = 1e-12, 3  # the least Gram eigenvalue at which Cholesky QR converges in so many passes


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An uninitialised array that starts on a cache line, so that no vector straddles two, unless tiny."""
    if (count := math.prod(shape)) < _TINY:
        return np.empty(shape, dtype)
    size = count * np.dtype(dtype).itemsize
    raw = np.empty(size + _LINE, np.uint8)
    skip = -raw.ctypes.data % _LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def strips(columns: int) -> int:
    """Kernels take a real block in strips of eight columns, whose rows fill a cache line."""
    return -(-columns // 8)


def strip_width(dtype: DTypeLike) -> int:
    return _LINE // np.dtype(dtype).itemsize


def padded(X: Array, width: int | None = None) -> Array:
    """A copy with zero columns up to that width, or up to whole strips, on which kernels are quickest."""
    halves = X.itemsize // 8
    out = aligned((*X.shape[:-1], width or 8 * strips(halves * X.shape[-1]) // halves), X.dtype)
    out[..., : X.shape[-1]], out[..., X.shape[-1] :] = X, 0
    return out


def by_strips(solve: Callable[[int, int, Array], None], B: Array) -> Array:
    """A new block like B, of which ``solve(first column, width, block)`` fills each strip, on threads."""
    out, lanes = aligned(B.shape, B.dtype), strip_width(B.dtype)
    spread(lambda column: solve(column, lanes, out), range(0, B.shape[1], lanes))
    return out


def as_block(X: Array, dtype: DTypeLike = np.float64) -> Array:
    """X itself if it is a block whose dtype holds ``dtype``, and otherwise such a copy."""
    wanted = np.complex128 if X.dtype.kind == "c" or np.dtype(dtype).kind == "c" else np.float64
    if X.dtype == wanted and X.flags.c_contiguous and X.flags.writeable and X.flags.aligned:
        return X
    return copy(X, wanted)


def _readable(X: Array) -> Array:
    """The same, but a user's array is not copied for being read-only."""
    return X if X.dtype == np.float64 and X.flags.c_contiguous and X.flags.aligned else as_block(X)


def copy(X: Array, dtype: DTypeLike, scales: Array | None = None) -> Array:
    """In that dtype, with the columns multiplied by any ``scales`` before they are rounded."""
    if X.size < _TINY:
        return np.array(X if scales is None else X * scales, dtype, order="C")
    out = aligned(X.shape, dtype)

    def rows(first: int, last: int) -> None:
        if scales is None:
            np.copyto(out[first:last], X[first:last], "unsafe")
        else:
            np.multiply(X[first:last], scales, out=out[first:last], casting="unsafe")

    over_rows(rows, len(X), X.size)
    return out


def joined(parts: Sequence[Array]) -> Array:
    """Blocks side by side."""
    out = aligned((len(parts[0]), sum(X.shape[1] for X in parts)), np.result_type(*parts))
    over_rows(lambda a, b: np.concatenate([X[a:b] for X in parts], 1, out[a:b]), len(out), out.size)
    return out


def put(X: Array, columns: Array, V: Array) -> None:
    """X[:, columns] = V for increasing columns, quickly where they are neighbours."""
    adjacent = len(columns) and columns[-1] - columns[0] == len(columns) - 1
    X[:, slice(columns[0], columns[-1] + 1) if adjacent else columns] = V


def real_view(X: Array) -> Array:
    """A complex block as a real one of twice the columns."""
    return X.view(np.float64)


def adjoint(C: Array) -> Array:
    return C.conj().T


def triple(matrix: Matrix) -> products.Csr:
    return matrix.indptr, matrix.indices, matrix.data


def sparse_product(matrix: Matrix, X: Array) -> Array:
    """A CSR matrix times a block."""
    if matrix.nnz * X.shape[1] < 4 * _SMALL:
        return matrix @ X
    X = as_block(X, matrix.dtype)
    out = aligned((matrix.shape[0], X.shape[1]), X.dtype)
    if X.shape[1] == 1:
        vectors = triple(matrix), X.ravel(), out.ravel()
        over_rows(lambda *rows: products.csr_vector(*rows, *vectors), len(out), 2 * matrix.nnz)
        return out
    operands = triple(matrix), X.view(matrix.dtype), out.view(matrix.dtype)
    work = matrix.nnz * max(X.shape[1] // 2, 2)
    over_rows(lambda *rows: products.csr_product(*rows, *operands), len(out), work)
    return out


def _suits_blas(X: Array, others: int) -> bool:
    """Whether BLAS should multiply X as it lies: by one column, or by few if a copy by rows costs more."""
    return others == 1 or (X.flags.f_contiguous and not X.flags.c_contiguous and others < X.shape[1])


def gram(X: Array, Y: Array, leading: int | None = None) -> Array:
    """XᴴY, or its ``leading`` rows."""
    if X.size + Y.size < _SMALL:
        return adjoint(X[:, :leading]) @ Y
    if _suits_blas(X, Y.shape[1]):
        parts = over_rows(lambda a, b: adjoint(Y[a:b]) @ X[a:b, :leading], len(X), X.size // 2, True)
        return adjoint(np.sum(parts, axis=0))

    left, right = real_view(_readable(X)), real_view(as_block(Y))
    rows = left.shape[1] if leading is None else leading * left.shape[1] // X.shape[1]

    def part(first: int, last: int) -> Array:
        G = np.zeros((rows, right.shape[1]))
        tall.add_gram(first, last, left, right, G, aligned((64,), float))
        return G

    G = np.sum(over_rows(part, len(X), left.size + right.size), axis=0)
    G = G.view(np.complex128) if Y.dtype.kind == "c" else G
    return G[::2] - 1j * G[1::2] if X.dtype.kind == "c" else G


def product(X: Array, C: Array, base: Array | None = None, out: Array | None = None) -> Array:
    """base + XC, where a one-dimensional C is diagonal.

    ``out`` is a block that the result may overwrite if it has the right shape and dtype; it may be
    X or ``base``. Use the value returned.
    """
    if X.size < _SMALL:
        result = np.ascontiguousarray(X * C if C.ndim == 1 or C.size == 1 else X @ C)
        return result if base is None else base + result
    dtype = np.result_type(X, C, float if base is None else base)
    shape = len(X), C.shape[-1]
    result = out if out is not None and (out.shape, out.dtype) == (shape, dtype) else aligned(shape, dtype)
    start = np.empty((0, 0), dtype) if base is None else as_block(base, dtype)
    C = np.array(C, dtype, order="C")

    if C.ndim == 2 and _suits_blas(X, shape[1]):

        def rows(a: int, b: int) -> None:
            np.add(
                X[a:b] * C if C.size == 1 else X[a:b] @ C, start[a:b] if start.size else 0, out=result[a:b]
            )

        over_rows(rows, len(X), X.size // 2, True)
        return result
    if C.ndim == 1:
        X = as_block(X, dtype)
        over_rows(lambda *rows: tall.add_scaled(*rows, X, C, start, result), len(X), X.size)
        return result
    if X.dtype.kind == "c":
        C = np.stack([C, 1j * C], axis=1).reshape(-1, shape[1])
    operands = [real_view(block) for block in (_readable(X), copy(C, dtype), start, result)]
    room, work = (operands[1].shape[1] + 8) * tall.TILE, X.size + result.size
    over_rows(lambda *rows: tall.add_product(*rows, *operands, aligned((room,), float)), len(X), work)
    return result


def column_dots(X: Array, Y: Array) -> Array:
    """The diagonal of XᴴY."""
    if X.size < _SMALL:
        return np.einsum("ij,ij->j", X.conj(), Y)
    X, Y = as_block(X, Y.dtype), as_block(Y, X.dtype)

    def part(first: int, last: int) -> Array:
        out = np.zeros(X.shape[1], X.dtype)
        tall.column_dots(first, last, X, Y, out)
        return out

    return np.sum(over_rows(part, len(X), X.size), axis=0)


def largest(X: Array, axis: int) -> Array:
    """``abs(X).max(axis)``, which NumPy does slowly on short rows."""
    return np.abs(X.T, order="C").max(axis=1 - axis)


def column_norms(X: Array) -> Array:
    return np.sqrt(column_dots(X, X).real)


def weighted_norms(X: Array, R: Array, a: Array, m: Array, t: Array) -> tuple[Array, Array]:
    """The column norms of √S∘X and of R/√S, where Sᵢⱼ = aᵢ + mᵢtⱼ."""
    if X.size < _SMALL:
        roots = np.sqrt(a[:, None] + m[:, None] * t)
        return column_norms(X * roots), column_norms(R / roots)
    parts = real_view(as_block(X, R.dtype)), real_view(as_block(R, X.dtype))
    halves = parts[0].shape[1] // len(t)
    constants = np.stack([np.repeat(t, halves), np.ones(halves * len(t))])

    def part(first: int, last: int) -> Array:
        out = np.zeros_like(constants)
        tall.weighted_squares(first, last, *parts, a, m, constants, out)
        return out

    squares = np.sum(over_rows(part, len(X), 2 * X.size), axis=0)
    lengths, residuals = np.sqrt(squares.reshape(2, -1, halves).sum(2))
    return lengths, residuals


def whitener(G: Array, limit: float) -> Array | None:
    """A triangular C with CᴴGC = I, or None if G, with unit diagonal, is within ``limit`` of singular."""
    sizes = G.diagonal().real
    if not (np.isfinite(G).all() and (sizes > _UNDERFLOW).all()):
        return None
    scale = 1 / np.sqrt(sizes)
    G = G * scale * scale[:, None]
    if np.linalg.eigvalsh(G)[0] <= limit:
        return None
    return scale[:, None] * np.linalg.inv(adjoint(np.linalg.cholesky(G)))


def orthonormal(X: Array) -> Array:
    """An orthonormal basis of the span of X, by Cholesky QR while that is safe and by Householder if not."""
    for _ in range(_PASSES):
        G = gram(X, X)
        if np.abs(G - np.eye(len(G))).max(initial=0) <= EXACT:
            break
        C = whitener(G, _CHOLESKY)
        if C is None:
            return _householder(X)
        X = product(X, C)
        if np.linalg.cond(C * np.sqrt(G.diagonal().real)[:, None]) < 2:
            break
    return X


def without(Q: Array, X: Array, dual: Array | None = None) -> Array:
    """X less its part along Q, which is orthonormal or has this dual block."""
    return product(Q, -gram(Q if dual is None else dual, X), X)


def cosine(X: Array, Y: Array) -> float:
    """The cosine of the widest angle between two spans."""
    return least_singular_value(gram(orthonormal(X), orthonormal(Y)))


def real_basis(X: Array, slack: float = FLOOR) -> Array | None:
    """A real orthonormal basis of the span of a complex X, if that is within ``slack`` of its conjugate."""
    if X.dtype.kind != "c":
        return None
    p, parts = X.shape[1], real_view(as_block(orthonormal(X)))
    U = la.eigh(gram(parts, parts))[1]
    return product(parts, U[:, p:]) if column_norms(product(parts, U[:, :p])).max() <= slack else None


def independent(X: Array) -> Array:
    """An orthonormal basis of the span of columns that may be dependent. It is real if the span is."""
    Q = as_block(la.orth(X / np.maximum(column_norms(as_block(X)), TINY), DEPENDENT))
    return Q if (real := real_basis(Q)) is None else real


def _householder(X: Array) -> Array:
    largest = np.abs(X).max(axis=0)
    if not (np.isfinite(largest).all() and largest.all()):
        raise Breakdown("a vector vanished or overflowed")
    return as_block(la.qr(X / largest, mode="economic", check_finite=False)[0])


def spectral_norm(C: Array) -> float:
    return float(np.linalg.svd(C, compute_uv=False).max(initial=0)) if np.isfinite(C).all() else np.inf
