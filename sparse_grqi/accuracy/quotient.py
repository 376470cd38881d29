"""From a block to the side that it spans: Rayleigh–Ritz for a definite pencil, least squares for others."""

import numpy as np

from ..errors import ORTHOGONAL_SIDES, Breakdown, Indefinite
from ..linalg import DEPENDENT, EPS, FIRST_ORDER, LEVEL, SETTLED, SINGLE, TINY, Array, blocks
from ..linalg.matrices import has_entries
from ..linalg.small import as_breakdown, clusters, distances, keep_order, least_singular_value
from ..problem.pencil import Pencil
from .side import BasisSide, RitzSide, Side

_PASSES, _ROTATIONS = 6, 3  # each pass gains at least six digits; later rotations only move rounding about
_SINGULAR = 4.5 * EPS  # the least eigenvalue of a scaled Gram matrix that is more than its own rounding
_NOISY_GRAM = 1e3  # an operator's noise leaves a Gram matrix this many times that from the identity
_GRAM_ROUNDINGS = 6, 8  # a Gram entry is off by 6 roundings of ‖x‖‖My‖, and that counts as at least 8
_DISTANT = 0.05  # values this far apart, relatively, are decoupled better by residuals than by G
_CANCELS = 1e-2  # a residual that is left this small beside what was taken off it has lost two digits
_ROUGH = 1e-12  # a start with a larger backward error takes a step anyway, which does the last rotation
_NO_MASS = "M vanishes on the subspace"


def measure(pencil: Pencil, X: Array, values: Array | None = None, rough: bool = False) -> Side:
    """The side that X spans. With the Rayleigh quotients of its columns as ``values``, X may be overwritten.

    With ``rough``, columns that are Ritz vectors to single precision, and no better than that as
    eigenvectors, are taken as they are.
    """
    side = _ritz(pencil, X, values, rough) if pencil.definite else _least_squares(pencil, X)
    if not np.isfinite(side.sizes).all():  # vectors of unit mass are too long to square
        raise Breakdown(_NO_MASS)
    return side


def _ritz(pencil: Pencil, X: Array, values: Array | None, rough: bool) -> Side:
    """Rotate X until exact residuals show that its columns are Ritz vectors."""
    R, given = None, X if values is None else None
    if values is None:
        R = pencil.times_A(X)
        values = blocks.column_dots(X, R).real  # the quotients, if the columns have length 1
    for number in range(_PASSES):
        R, MX = pencil.residual(X, values, R, holds_product=X is given)
        G, F = blocks.gram(X, MX), blocks.gram(X, R)
        if number == 0 and X is given and not np.abs(G.diagonal()).max() < 2:  # they are longer
            values, F = np.zeros(len(G)), blocks.gram(X, pencil.times_A(X))
        if not np.isfinite(F).all():
            raise Breakdown("a solve gave values that are not finite")
        defect, noise = np.abs(G - np.eye(len(G))), _gram_noise(pencil, X)
        if (defect <= np.maximum(noise, max(SETTLED, _NOISY_GRAM * pencil.precision))).all():
            side = RitzSide(pencil, X, MX, values, R)
            C, values = _small_rotation(side, F, np.where(defect <= noise, np.eye(len(G)), G))
            if C is None or number >= _ROTATIONS:
                return _moved(side, values)
            slight = rough and np.abs(C - np.eye(len(C))).max() < SINGLE
            if slight and (moved := _moved(side, values)).errors.max() > _ROUGH:
                return moved
        elif (C := blocks.whitener(G, _SINGULAR if number else DEPENDENT)) is not None:
            H = blocks.adjoint(C) @ (G * values + F) @ C
            values, W = np.linalg.eigh((H + blocks.adjoint(H)) / 2)
            values, C = keep_order(values, C @ W, G @ C @ W)
        elif number == 0:
            X, values = blocks.orthonormal(X), np.zeros(len(G))
            continue
        else:
            indefinite = np.linalg.eigvalsh(G)[0] < -FIRST_ORDER * pencil.sizes.m.max()
            raise Indefinite if indefinite else Breakdown(_NO_MASS)
        X = blocks.product(X, C, out=None if X is given else X)
    raise Breakdown("the subspace has no M-orthonormal basis")


def _gram_noise(pencil: Pencil, X: Array) -> Array | float:
    """The error in XᴴMX that no rotation removes, if M is an operator and so its products are not exact.

    It is the precision times ‖√m·x‖‖√m·y‖, for the sizes m of M's rows. For vectors of unit mass, that
    product reaches M's condition. From 1 on, the mass itself is noise, and nothing is allowed for.
    """
    if has_entries(pencil.M):
        return 0.0
    lengths = blocks.column_norms(np.sqrt(pencil.sizes.m)[:, None] * X)
    noise = pencil.precision * np.outer(lengths, lengths)
    return noise if noise.max() < 1 else 0.0


def _moved(side: Side, values: Array) -> Side:
    """The same vectors with their quotients put right; R is computed anew if most of it cancels."""
    change = values - side.T
    if not change.any():
        return side
    R = blocks.product(side.MX, -change, side.R, side.R)
    moved = RitzSide(side.pencil, side.X, side.MX, values, R)
    if (
        not side.pencil.explicit
        or (moved.residual_norms >= _CANCELS * np.abs(change) * side.mass_norms).all()
    ):
        return moved
    return RitzSide(side.pencil, side.X, side.MX, values, side.pencil.residual(side.X, values, R)[0])


def resolution(values: Array) -> Array:
    """For each two Ritz values, the size to whose last digit they are told apart."""
    sizes = np.abs(values)
    return np.maximum.outer(sizes, sizes) + sizes.max() / LEVEL


def _small_rotation(side: Side, F: Array, G: Array) -> tuple[Array | None, Array]:
    """For nearly M-orthonormal X with XᴴR = F: the C that makes XC Ritz vectors, and their values.

    A dense eigensolver would leave an error of ε times the largest value in the smallest. So it gets
    only the strongly coupled columns, shifted, and first-order terms settle the rest. Columns with
    distant values are corrected from F alone, which is exact where G may not be, and so become
    orthogonal of themselves. C is None if the columns are Ritz vectors already.
    """
    p, pencil = len(F), side.pencil
    values, defect = side.T + (F.diagonal() / G.diagonal()).real, G - np.eye(p)
    gaps, larger = distances(values), resolution(values)

    # The couplings B and the defect of orthogonality, without what is only rounding.
    distant = (gaps > _DISTANT * larger) & (np.abs(F) + np.abs(F.T) <= FIRST_ORDER * gaps)
    B = np.where(distant, F, (F + blocks.adjoint(F)) / 2)
    np.fill_diagonal(B, 0)
    negligible = np.abs(B) <= pencil.precision * larger
    if pencil.M is not None:  # a rounding's worth of a long vector can show in the residual of a short one
        negligible &= np.abs(B) * np.outer(side.mass_norms, side.lengths) <= 2 * side.noise
    B[negligible & negligible.T], defect[distant] = 0, 0
    roundings, least = _GRAM_ROUNDINGS
    rounding = roundings * pencil.precision * np.maximum(least, np.outer(side.lengths, side.mass_norms))
    if not B.any() and (np.abs(defect) <= np.maximum(rounding, rounding.T)).all():
        return None, values

    # Strongly coupled columns, by clusters.
    C = np.eye(p, dtype=B.dtype)
    for group in clusters(np.abs(B) > FIRST_ORDER * gaps):
        if len(group) > 1:
            block, centre = np.ix_(group, group), values[group].mean()
            coupling = np.where(distant[block], (F + blocks.adjoint(F))[block] / 2, B[block])
            offsets, W = np.linalg.eigh(coupling + np.diag(values[group] - centre))
            values[group], C[block] = keep_order(centre + offsets, W, W)
            B[block], defect[block] = 0, (G - np.eye(p))[block]

    # The rest to first order, and the series of G^(−1/2).
    B, gaps = blocks.adjoint(C) @ B @ C, values - values[:, None]
    first_order = np.divide(B, gaps, out=np.zeros_like(B), where=np.abs(B) < FIRST_ORDER**0.5 * np.abs(gaps))
    return (np.eye(p) - defect / 2 + 3 / 8 * defect @ defect) @ (C + C @ first_order), values


def _least_squares(pencil: Pencil, X: Array) -> Side:
    X = blocks.orthonormal(X)
    AX, MX = pencil.times_A(X), pencil.times_M(X)
    X, MX = (blocks.as_block(Z, pencil.dtype(0.0)) for Z in (X, MX))
    Q, triangle = X, np.eye(X.shape[1])
    if pencil.M is not None:
        Q = blocks.orthonormal(MX)
        triangle = blocks.gram(Q, MX)
        if not np.linalg.cond(triangle / blocks.column_norms(MX)) < 1 / _SINGULAR:
            raise Breakdown(_NO_MASS)
    T = np.linalg.solve(triangle, blocks.gram(Q, AX))
    # The plain sums in T are off by up to nε if a vector is flat. What that leaves in R is taken back.
    R = pencil.residual(X, T, AX, holds_product=True)[0]
    better = T + np.linalg.solve(triangle, blocks.gram(Q, R))
    return BasisSide(pencil, X, MX, better, blocks.product(MX, T - better, R, R))


def two_sided(side: Side, Y: Array) -> tuple[Array, Array]:
    """The quotient (YᴴMX)⁻¹YᴴAX, and YᴴMX."""
    G = blocks.gram(Y, side.MX)
    with as_breakdown(ORTHOGONAL_SIDES):
        return side.T + np.linalg.solve(G, blocks.gram(Y, side.R)), G


def sides_cosine(right: Side, left: Side) -> float:
    """About the inverse of the eigenvalues' condition."""
    return max(least_singular_value(blocks.gram(left.X, right.MX / right.mass_norms)), TINY)
