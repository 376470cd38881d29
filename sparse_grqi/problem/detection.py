"""Which symmetry a pencil has: a stated one checked, or a named one found."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import LacksStructure
from ..linalg import EPS, EXACT, TINY, Array, Matrix, blocks, matrices, random_block
from ..linalg.digits import LEAST_DIGITS, decimal
from ..linalg.full import Full
from ..linalg.operators import Operator
from ..linalg.scaling import Scaling
from ..linalg.sizes import row_sizes
from .structure import EHermitian, ESkewHermitian, Structure, Symmetry

_ROUNDINGS, _SINGLE_ROUNDINGS = 256, 32  # the asymmetry that assembly leaves in a row: double, and single
_LAST_BITS = 8  # roundings of an entry: those of a sum over the elements at a node, if little cancels
_STATED = 4  # a stated symmetry may be off by so many square roots of a rounding, as a computed inverse is
_NOISES = 30  # an operator's asymmetry is put down to its noise if it is within this many times that
_CLEARLY = 1e3  # a look at samples or at products turns away only what is this far beyond the tolerance
_LARGE, _SAMPLE = 50_000, 64  # with more entries, a look at so few is far cheaper than a transpose
_SINGULAR, _SOFT = 1e-2 / EPS, 0.01  # a growth that leaves E⁻¹ two digits; the quantile of the soft rows

_LACKS = "{} lacks the stated {} structure: {} does not hold; check the input, or pass structure='auto'"

#: The sign of each named structure, whether its E is J, and the identity that defines it.
_NAMED = {
    "hermitian": (1, False, "A = Aᴴ"),
    "skew-hermitian": (-1, False, "A = −Aᴴ"),
    "hamiltonian": (-1, True, "JA = −AᴴJ"),
    "skew-hamiltonian": (1, True, "JA = AᴴJ"),
}


class Tolerance(NamedTuple):
    """How far a matrix may be from a symmetry, relative to the size of each row, or of the typical row."""

    own: float
    typical: float = 0.0
    #: The rounding unit of its entries.
    unit: float = EPS


class Conformed(NamedTuple):
    """A matrix with an exact symmetry, and the rest that was taken off it. An operator keeps its own."""

    matrix: Matrix
    rest: Matrix = None
    #: For an operator, its relative distance from the symmetry.
    asymmetry: float = 0.0
    #: The asymmetry, beside the size of a row, that its rounding is seen to leave.
    rounding: float = 0.0


def tolerance(unit: float, noise: float, stated: bool = False, one_unit: bool = False) -> Tolerance:
    """For input with this rounding unit and, if it is an operator, this noise.

    Only where all unknowns have ``one_unit`` can a row be nothing but the rounding errors of others.
    """
    roundings = max((_ROUNDINGS if unit == EPS else _SINGLE_ROUNDINGS) * unit, _NOISES * noise)
    if not stated:
        return Tolerance(roundings, 0.0, unit)
    return Tolerance(max(_STATED * unit**0.5, roundings), roundings * one_unit, unit)


def _named(name: str, n: int) -> Symmetry:
    sign, symplectic, _ = _NAMED[name]
    if not symplectic:
        return Symmetry(name, sign)
    if n % 2:
        raise ValueError(f"structure={name!r} needs an even order for its J, but A has odd order {n}")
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
        allowed = tolerance(matrices.rounding_unit(structure.E), 0.0)
        if (both := _symmetrised(E, parity, allowed, Scaling())) is not None:
            exact = matrices.as_matrix(both[1], "E")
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
    if not growth < _SINGULAR:
        raise ValueError("E is singular to working precision: a structure needs an invertible E")
    return symmetry


def resolve(
    structure: Structure, A: Matrix, M: Matrix, tolerances: list[Tolerance], congruence: Scaling
) -> tuple[Symmetry | None, Conformed, Conformed]:
    """The symmetry that is stated or found, and A and M with their errors against it averaged out.

    ``congruence`` takes out the units of a pencil that is Hermitian or skew-Hermitian.
    """
    n, conforming = A.shape[0], partial(_conforming, congruence=congruence)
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
            exact_A = conforming(A, symmetry, symmetry.sign, tolerances[0])
            if exact_A and (exact_M := conforming(M, symmetry, 1, tolerances[1])):
                return symmetry, exact_A, exact_M
        return None, Conformed(A), Conformed(M)
    if not (exact_A := conforming(A, symmetry, symmetry.sign, tolerances[0])):
        raise LacksStructure(_LACKS.format("A", symmetry.name, identity))
    if not (exact_M := conforming(M, symmetry, 1, tolerances[1])):
        identity = identity.replace("A", "M").replace("−", "")
        raise LacksStructure(_LACKS.format("M", symmetry.name, identity), "M")
    return symmetry, exact_A, exact_M


def _conforming(
    matrix: Matrix, symmetry: Symmetry, sign: int, allowed: Tolerance, congruence: Scaling
) -> Conformed | None:
    """The matrix if E times it has the symmetry that it should, within the tolerance."""
    if matrix is None:
        return Conformed(None)
    E, parity = symmetry.E, sign * symmetry.parity
    congruence = congruence if E is None else Scaling()
    if not sp.issparse(matrix):
        asymmetry = _asymmetry(congruence.matrix(matrix, 1.0), E, parity)
        if asymmetry > allowed.own:
            return None
        if isinstance(matrix, Full) and E is None:
            # A slight asymmetry leaves under EXACT of a row in a residual, and is not worth a copy.
            slight = asymmetry <= EXACT * matrix.shape[0] ** 0.5
            mean, rest = (matrix, None) if slight else _dense_mean(matrix, parity)
            # Dense matrices come from long sums, whose errors are as large as a rounding of each row.
            return Conformed(mean.as_hermitian() if parity > 0 else mean, rest, rounding=allowed.unit)
        return Conformed(_with_adjoint(matrix, symmetry, sign), None, asymmetry)
    if matrix.nnz > _LARGE and not _may_be_symmetric(matrix, E, parity, allowed):
        return None
    turned = matrix if E is None else matrices.as_matrix(E @ matrix, "A")
    if E is not None and not sp.issparse(symmetry.inverse):  # the mean of the two would be dense
        sizes = row_sizes(sp.csr_array(abs(E) @ abs(matrix)), False)
        holds = _is_within(
            sp.csr_array(turned - parity * matrices.conjugate_transpose(turned)), allowed.own * sizes
        )
        return Conformed(matrix) if holds else None
    if (both := _symmetrised(turned, parity, allowed, congruence)) is None:
        return None
    if (mean := both[1]) is turned:
        return Conformed(matrix)
    given, scaled = (congruence.matrix(one, 1.0) for one in both)
    rounding, _ = evident_rounding(given, scaled, allowed.unit)
    exact = matrices.as_matrix(mean if E is None else symmetry.inverse @ mean, "A")
    return Conformed(exact, _difference(*(both if E is None else (matrix, exact))), rounding=rounding)


def _difference(first: sp.csr_array, second: sp.csr_array) -> sp.csr_array:
    if np.may_share_memory(first.indptr, second.indptr):
        return matrices.with_data(first, first.data - second.data)
    return matrices.as_matrix(first - second, "A")


def evident_rounding(matrix: sp.csr_array, mean: sp.csr_array, unit: float) -> tuple[float, float]:
    """The largest |aᵢⱼ − meanᵢⱼ| / √(sᵢsⱼ), for rows of size s: of those that are roundings, and of all.

    A difference is evidently a rounding if it lies in the last bits of its own entry's real or imaginary
    part. An entry whose terms have cancelled has errors of the same size, in all of its bits. So the first
    number says how much asymmetry the matrix's assembly leaves; a larger one was put there on purpose.

    A file or single precision rounds those last bits away. The evidence is then in pairs of one sign that
    differ in their last digit, or have cancelled to a double's rounding of their rows.
    """
    rest, weights = _difference(matrix, mean), np.maximum(row_sizes(mean, True), TINY) ** -0.5
    rows = np.repeat(np.arange(rest.shape[0], dtype=np.int32), np.diff(rest.indptr))
    if not len(some := np.flatnonzero(rest.data)):
        return 0.0, 0.0
    rows, columns = rows[some], rest.indices[some]
    own = matrix.data[some] if rest.indptr is matrix.indptr else matrix[rows, columns]
    parts = rest.data[some], own, own - rest.data[some]
    errors, own, means = (np.abs([part.real, part.imag]) for part in parts)
    scales = weights[rows] * weights[columns]
    evident = errors <= _LAST_BITS * unit * own
    alike = errors < means
    if alike.any() and (coarse := unit if unit > EPS else _printed_unit(own[alike], mean.diagonal().real)):
        evident |= alike & ((errors <= coarse * own) | (means * scales <= _LAST_BITS * EPS))
    relative = errors * scales
    return float(relative.max(where=evident, initial=0)), float(relative.max())


def _printed_unit(values: Array, diagonal: Array) -> float:
    """The relative unit of the file that wrote them; 0 if they are short as typed, or long as computed."""
    if decimal(np.abs(diagonal[diagonal != 0])) is None or (digits := decimal(values)) is None:
        return 0.0
    return 10.0 ** (1 - digits.most) if digits.most >= LEAST_DIGITS else 0.0


def _dense_mean(matrix: Full, sign: int) -> tuple[Full, Matrix]:
    total = np.zeros(matrix.shape, matrix.dtype)
    matrix.add_to(total, 0.5)
    matrix.H.add_to(total, 0.5 * sign)
    rest = matrix - (mean := Full(total))
    return mean, Operator(rest.matmat, rest.rmatmat, matrix.dtype, len(total))


def _asymmetry(matrix: Matrix, E: Matrix, sign: int) -> float:
    """How far E times the matrix is from sign times its adjoint, on a few random vectors."""
    X, worst = random_block(matrix.shape[0], min(3, matrix.shape[0])), 0.0
    for _ in range(2):
        image = matrices.apply(E, matrices.apply(matrix, X))
        G, sizes = blocks.gram(X, image), np.linalg.norm(image, axis=1, keepdims=True)
        if not sizes.any():
            break
        scale = np.linalg.norm(sizes * np.linalg.norm(X, axis=1, keepdims=True))
        worst = max(worst, float(np.abs(G - sign * blocks.adjoint(G)).max() / scale))
        if sp.issparse(matrix) or sizes.max() <= _CLEARLY * np.quantile(sizes, _SOFT):
            break
        weights = np.sqrt(row_sizes(matrix, False))[:, None]  # so that huge rows cannot hide the others
        X = X / np.where(weights > 0, weights, weights.max())
    return worst


def _with_adjoint(matrix: Matrix, symmetry: Symmetry, sign: int) -> Matrix:
    """An operator that lacks an adjoint gets the one that its symmetry implies, ±E·A·E⁻ᴴ."""
    if matrices.has_adjoint(matrix):
        return matrix
    adjoint = partial(_implied_adjoint, matrix, symmetry, sign)
    return Operator(matrix._matmat, adjoint, matrix.dtype, matrix.shape[0])


def _implied_adjoint(matrix: Matrix, symmetry: Symmetry, sign: int, X: Array) -> Array:
    image = matrices.apply(matrix, symmetry.right_from_left(X))
    return sign * symmetry.parity * matrices.apply(symmetry.E, image)


def _symmetrised(
    matrix: Matrix, sign: int, allowed: Tolerance, congruence: Scaling
) -> tuple[Matrix, Matrix] | None:
    """The matrix and its mean with sign times its adjoint, on one pattern; None if they differ by too much.

    The mean is the matrix itself if that has the symmetry exactly.
    """
    other = matrices.conjugate_transpose(matrix)
    other = other if sign > 0 else -other
    if all(map(np.array_equal, blocks.triple(matrix), blocks.triple(other))):
        return matrix, matrix
    if not all(map(np.array_equal, blocks.triple(matrix)[:2], blocks.triple(other)[:2])):
        matrix, other = matrices.on_one_pattern(matrix, other)
    mean = matrices.with_data(matrix, 0.5 * matrix.data + 0.5 * other.data)
    defect = matrices.with_data(matrix, matrix.data - other.data)
    scaled = congruence.matrix(mean, 1.0)
    limits = allowed.own * row_sizes(scaled, True)
    if allowed.typical:  # off the diagonal, where penalties are not
        limits += allowed.typical * np.median(matrices.column_sums(_off_diagonal(scaled)))
    return (matrix, mean) if _is_within(congruence.matrix(defect, 1.0), limits) else None


def _off_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    return matrices.with_data(matrix, np.where(rows == matrix.indices, 0, matrix.data))


def _may_be_symmetric(matrix: sp.csr_array, E: Matrix, sign: int, allowed: Tolerance) -> bool:
    """A look at a sample of the entries of E times the matrix, which turns most away without a transpose."""

    def turned(rows: Array) -> sp.csr_array:
        return matrix[rows] if E is None else E[rows] @ matrix

    rows = np.linspace(0, matrix.shape[0] - 1, _SAMPLE).astype(int)
    sample = turned(rows).tocoo()
    some = slice(None, None, 1 + sample.nnz // _SAMPLE)
    mirrored = turned(sample.col[some])[np.arange(len(sample.col[some])), rows[sample.row[some]]]
    defects = np.abs(sample.data[some] - sign * mirrored.conj())
    size = np.abs(matrix.data).max() * (1 if E is None else np.abs(E.data).max())
    return bool(defects.max(initial=0) <= _CLEARLY * allowed.own * size)


def _is_within(defect: sp.csr_array, limits: Array) -> bool:
    """Whether the defect's rows sum to at most 1, once its rows and columns are divided by √limits."""
    weights = 1 / np.sqrt(np.maximum(limits, TINY))
    return bool((weights * (matrices.with_data(defect, np.abs(defect.data)) @ weights) <= 1).all())
