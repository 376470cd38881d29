"""Which symmetry a pencil has: a stated one checked, or a named one found."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from . import blocks, matrices
from .arrays import EPS, Array, random_block
from .structure import EHermitian, ESkewHermitian, Symmetry

#: How far apart two entries that should be equal may be, in roundings of their rows' largest.
ROUNDINGS = 256

#: The sign of each named structure, whether its E is J, and the identity that defines it.
_NAMED = {
    "hermitian": (1, False, "A = Aᴴ"),
    "skew-hermitian": (-1, False, "A = −Aᴴ"),
    "hamiltonian": (-1, True, "JA = −AᴴJ"),
    "skew-hamiltonian": (1, True, "JA = AᴴJ"),
}


def _named(name: str, n: int) -> Symmetry:
    sign, symplectic, _ = _NAMED[name]
    if not symplectic:
        return Symmetry(name, sign)
    if n % 2:
        raise ValueError(
            f"structure={name!r} needs an even order for J = [[0, I], [−I, 0]], but A has odd order {n}"
        )
    rows = np.arange(n + 1, dtype=np.int32)
    J = sp.csr_array((np.repeat([1.0, -1.0], n // 2), np.roll(rows[:n], n // 2), rows), (n, n))
    return Symmetry(name, sign, -1, J)


def _stated(structure: EHermitian | ESkewHermitian, n: int) -> Symmetry:
    E = matrices.as_matrix(structure.E, "E")
    if not sp.issparse(E):
        raise TypeError("E must have known entries: pass a sparse or dense matrix, not an operator")
    if E.shape != (n, n):
        raise ValueError(f"E has shape {E.shape}, but must have the shape of A, {(n, n)}")
    for parity in (1, -1):
        if (exact := _symmetrised(E, parity, matrices.rounding_unit(structure.E))) is not None:
            break
    else:
        raise ValueError("E must be Hermitian or skew-Hermitian (E = ±Eᴴ), and is neither")
    skew = isinstance(structure, ESkewHermitian)
    symmetry = Symmetry("E-skew-hermitian" if skew else "E-hermitian", -1 if skew else 1, parity, exact)
    sizes, b = np.sqrt(matrices.column_sums(exact))[:, None], random_block(n, 1)
    try:
        growth = np.abs(sizes * matrices.apply(symmetry.inverse, sizes * b)).max() if sizes.all() else np.inf
    except RuntimeError:
        growth = np.inf
    if not growth < 1e-2 / EPS:
        raise ValueError("E is singular to working precision: a structure needs an invertible E")
    return symmetry


def resolve(structure: Any, A: Any, M: Any, units: tuple[float, float]) -> tuple[Symmetry | None, Any, Any]:
    """The symmetry that is stated or found, and A and M with rounding errors against it averaged out.

    ``units`` are the rounding units of the precisions that A and M came in.
    """
    n = A.shape[0]
    if isinstance(structure, EHermitian | ESkewHermitian):
        symmetry = _stated(structure, n)
        identity = "EA = AᴴE" if symmetry.sign > 0 else "EA = −AᴴE"
    elif not isinstance(structure, str) or structure not in ("auto", "general", *_NAMED):
        raise (ValueError if isinstance(structure, str) else TypeError)(
            f"structure must be 'auto', 'general', {', '.join(map(repr, _NAMED))}, EHermitian(E) or "
            f"ESkewHermitian(E), not {structure!r}"
        )
    elif structure in _NAMED:
        symmetry, identity = _named(structure, n), _NAMED[structure][2]
    else:
        for name in list(_NAMED)[: 0 if structure == "general" else 2 if n % 2 else 4]:
            symmetry = _named(name, n)
            if (exact_A := _conforming(A, symmetry, symmetry.sign, units[0])) is not None and (
                (exact_M := M) is None or (exact_M := _conforming(M, symmetry, 1, units[1])) is not None
            ):
                return symmetry, exact_A, exact_M
        return None, A, M
    remedy = "check the input, or pass structure='auto'"
    if (exact_A := _conforming(A, symmetry, symmetry.sign, units[0])) is None:
        raise ValueError(f"A lacks the stated {symmetry.name} structure: {identity} does not hold; {remedy}")
    if (exact_M := M) is not None and (exact_M := _conforming(M, symmetry, 1, units[1])) is None:
        identity = identity.replace("A", "M").replace("−", "")
        raise ValueError(f"M lacks the stated {symmetry.name} structure: {identity} does not hold; {remedy}")
    return symmetry, exact_A, exact_M


def _conforming(matrix: Any, symmetry: Symmetry, sign: int, unit: float) -> Any:
    """The matrix if E times it has the symmetry that it should, to rounding, and otherwise None."""
    E, sign = symmetry.E, sign * symmetry.parity
    if sp.issparse(matrix) and E is not None and not _passes_probe(matrix, E, sign, 1e6 * unit):
        return None
    if sp.issparse(matrix) and (E is None or sp.issparse(symmetry.inverse)):
        turned = matrix if E is None else matrices.as_matrix(E @ matrix, "A")
        if (exact := _symmetrised(turned, sign, unit)) is turned:
            return matrix
        return exact if E is None or exact is None else matrices.as_matrix(symmetry.inverse @ exact, "A")
    if sp.issparse(matrix):
        product, sizes = E @ matrix, abs(E) @ abs(matrix)
        scale = np.maximum(*(sizes.max(axis=axis).toarray().ravel() for axis in (0, 1)))
        return matrix if _is_rounding(product - sign * product.conj().T, ROUNDINGS * unit * scale) else None
    holds = _passes_probe(matrix, E, sign, ROUNDINGS * unit)
    return _with_adjoint(matrix, symmetry, sign * symmetry.parity) if holds else None


def _passes_probe(matrix: Any, E: Any, sign: int, tolerance: float) -> bool:
    """Whether E times the matrix has the symmetry on a few random vectors."""
    X = random_block(matrix.shape[0], min(3, matrix.shape[0]))
    for _ in range(2):
        image = matrices.apply(E, matrices.apply(matrix, X))
        G, sizes = blocks.gram(X, image), np.linalg.norm(image, axis=1, keepdims=True)
        scale = np.linalg.norm(sizes * np.linalg.norm(X, axis=1, keepdims=True))
        if np.abs(G - sign * blocks.adjoint(G)).max() > tolerance * scale:
            return False
        if sp.issparse(matrix) or not sizes.any():
            break
        X = X / np.where(sizes > 0, sizes, sizes.max())  # so that a few huge rows cannot hide the others
    return True


def _with_adjoint(matrix: Any, symmetry: Symmetry, sign: int) -> Any:
    """An operator that lacks an adjoint gets the one that its symmetry implies, ±E·A·E⁻ᴴ."""
    if matrices.has_adjoint(matrix):
        return matrix

    def adjoint(X: Array) -> Array:
        image = matrices.apply(matrix, symmetry.right_from_left(X.reshape(len(X), -1)))
        return sign * symmetry.parity * matrices.apply(symmetry.E, image)

    return LinearOperator(matrix.shape, matrix.matvec, adjoint, matrix.matmat, matrix.dtype, adjoint)


def _symmetrised(matrix: sp.csr_array, sign: int, unit: float) -> sp.csr_array | None:
    """The matrix itself if it equals sign times its adjoint, their mean if nearly so, or None."""
    if not matrix.nnz:
        return matrix
    if matrix.nnz > 10**5 and not _may_be_symmetric(matrix, sign, unit):
        return None
    other = matrices.conjugate_transpose(matrix)
    other = other if sign > 0 else -other
    if all(map(np.array_equal, blocks.triple(matrix), blocks.triple(other))):
        return matrix
    scale = np.maximum(*(abs(X).max(axis=1).toarray().ravel() for X in (matrix, other)))
    if not _is_rounding(matrix - other, (ROUNDINGS if unit == EPS else 8) * unit * scale):
        return None
    return matrices.as_matrix(0.5 * matrix + 0.5 * other, "A")


def _may_be_symmetric(matrix: sp.csr_array, sign: int, unit: float) -> bool:
    """A look at a sample of the entries, which turns most matrices away without a transpose."""
    sample = np.linspace(0, matrix.nnz - 1, 64).astype(int)
    rows = np.searchsorted(matrix.indptr, sample, "right") - 1
    defects = matrix.data[sample] - sign * matrix[matrix.indices[sample], rows].conj()
    return not defects.any() or bool(np.abs(defects).max() <= ROUNDINGS * unit * np.abs(matrix.data).max())


def _is_rounding(defect: Any, allowed: Array) -> bool:
    entries, root = defect.tocoo(), np.sqrt(allowed)
    return bool((np.abs(entries.data) <= root[entries.row] * root[entries.col]).all())
