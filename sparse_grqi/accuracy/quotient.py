"""A basis with its block Rayleigh quotient and its residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .. import blocks
from ..arrays import EPS, Array
from ..errors import Breakdown, Indefinite
from ..pencil import Pencil
from .small import clusters, distances, keep_order


@dataclass
class Side:
    """AX = MXT + R, with R exact to its last digit where the entries are known.

    For a definite pencil X holds M-orthonormal Ritz vectors and T their values. Otherwise X is
    orthonormal and T is the p×p matrix that makes R least.
    """

    pencil: Pencil
    X: Array
    MX: Array
    T: Array
    R: Array

    @cached_property
    def values(self) -> Array:
        return self.T if self.T.ndim == 1 else np.linalg.eigvals(self.T)

    @cached_property
    def residual_norms(self) -> Array:
        return blocks.column_norms(self.R)

    @cached_property
    def mass_norms(self) -> Array:
        return np.ones(len(self.T)) if self.pencil.M is None else blocks.column_norms(self.MX)

    @cached_property
    def lengths(self) -> Array:
        return (
            blocks.column_norms(self.X)
            if self.T.ndim == 1 and self.pencil.M is not None
            else np.ones(len(self.T))
        )

    @cached_property
    def backward_errors(self) -> Array:
        if self.T.ndim == 1:
            return self.pencil.backward_errors(self.residual_norms, self.lengths, self.T)
        norms = self.pencil.user_norms(self.X, self.R)
        return self.pencil.backward_errors(*norms, np.abs(self.values).max())

    @cached_property
    def noise(self) -> Array:
        """By columns, how far rounding can move an eigenvalue."""
        own = np.abs(self.values) if self.T.ndim == 1 else np.abs(self.values).max()
        return self.pencil.noise(self.X, self.MX) + EPS * own


def measure(
    pencil: Pencil, X: Array, guess: Array | None = None, keep: bool = False, rough: bool = False
) -> Side:
    """The side that X spans; ``guess`` holds the Rayleigh quotients of its columns, if they are known.

    X may be overwritten, unless ``keep`` is set. With ``rough``, columns that are Ritz vectors to single
    precision, and no better than that as eigenvectors, are taken as they are.
    """
    if not pencil.definite:
        return _least_squares(pencil, blocks.orthonormal(X))
    values, R, kept = guess, None, X if keep else None
    if values is None:
        R = pencil.times_A(X)
        values = blocks.column_dots(X, R).real  # the quotients, if the columns have length 1
    for attempt in range(6):
        R, MX = pencil.residual(X, values, R)
        G, F = blocks.gram(X, MX), blocks.gram(X, R)
        if attempt == 0 and guess is None and not np.abs(G.diagonal()).max() < 2:
            values, F = np.zeros(len(G)), blocks.gram(X, pencil.times_A(X))
        if not np.isfinite(F).all():
            raise Breakdown("a solve gave values that are not finite")
        if np.abs(G - np.eye(len(G))).max() <= 1e-6:
            side = Side(pencil, X, MX, values, R)
            C, settled = _small_rotation(side, F, G)
            if C is None or attempt >= 3:
                return _moved(side, settled)
            if (
                rough
                and np.abs(C - np.eye(len(C))).max() < 1e-7
                and (side := _moved(side, settled)).backward_errors.max() > 1e-12
            ):
                return side
            values = settled
        elif (C := blocks.whitener(G, 1e-10 if attempt == 0 else 1e-15)) is not None:
            H = blocks.adjoint(C) @ (G * values + F) @ C
            values, W = la.eigh((H + blocks.adjoint(H)) / 2)
            values, C = keep_order(values, C @ W, G @ C @ W)
        elif attempt == 0:
            X, values = blocks.orthonormal(X), np.zeros(len(G))
            continue
        else:
            indefinite = np.linalg.eigvalsh(G)[0] < -1e-8 * pencil.norms[1]
            raise Indefinite if indefinite else Breakdown("M vanishes on the subspace")
        X = blocks.product(X, C, out=None if X is kept else X)
    raise Breakdown("the subspace has no M-orthonormal basis")


def _moved(side: Side, values: Array) -> Side:
    """The same vectors with their quotients put right; R is computed anew if most of it would cancel."""
    change = values - side.T
    if not change.any():
        return side
    if (np.abs(change) * side.mass_norms > 0.99 * side.residual_norms).any():
        R = side.pencil.residual(side.X, values, side.R)[0]
    else:
        R = blocks.product(side.MX, -change, side.R, side.R)
    return Side(side.pencil, side.X, side.MX, values, R)


def _small_rotation(side: Side, F: Array, G: Array) -> tuple[Array | None, Array]:
    """For nearly M-orthonormal X with XᴴR = F: the C that makes XC Ritz vectors, and their values.

    A dense eigensolver would leave an error of ε times the largest value in the smallest. So it gets
    only the strongly coupled columns, shifted, and first-order terms settle the rest. Columns with
    distant values are corrected from F alone, which is exact where G may not be, and so become
    orthogonal of themselves. C is None if the columns are Ritz vectors already.
    """
    p, pencil = len(F), side.pencil
    values, defect = side.T + (F.diagonal() / G.diagonal()).real, G - np.eye(p)
    sizes, gaps = np.abs(values), distances(values)
    larger = np.maximum.outer(sizes, sizes) + 1e-6 * sizes.max()
    distant = (gaps > 0.05 * larger) & (np.abs(F) + np.abs(F.T) <= 1e-8 * gaps)
    B = np.where(distant, F, (F + blocks.adjoint(F)) / 2)
    np.fill_diagonal(B, 0)
    negligible = np.abs(B) <= EPS * larger
    if pencil.M is not None:  # a rounding's worth of a long vector can show in the residual of a short one
        negligible &= (
            pencil.backward_errors(np.abs(B) * side.mass_norms[:, None], side.lengths, values) <= 2 * EPS
        )
    B[negligible & negligible.T], defect[distant] = 0, 0
    rounding = 48 * EPS * np.maximum(1, np.outer(side.lengths, side.mass_norms) / 8)
    if not B.any() and (np.abs(defect) <= np.maximum(rounding, rounding.T)).all():
        return None, values
    C = np.eye(p, dtype=B.dtype)
    for group in clusters(np.abs(B) > 1e-8 * gaps):
        if len(group) > 1:
            block, centre = np.ix_(group, group), values[group].mean()
            coupling = np.where(distant[block], (F + blocks.adjoint(F))[block] / 2, B[block])
            offsets, W = la.eigh(coupling + np.diag(values[group] - centre))
            values[group], C[block] = keep_order(centre + offsets, W, W)
            B[block], defect[block] = 0, (G - np.eye(p))[block]
    B, gaps = blocks.adjoint(C) @ B @ C, values - values[:, None]
    first_order = np.divide(B, gaps, out=np.zeros_like(B), where=np.abs(B) < 1e-4 * np.abs(gaps))
    return (np.eye(p) - defect / 2 + 3 / 8 * defect @ defect) @ (C + C @ first_order), values


def _least_squares(pencil: Pencil, X: Array) -> Side:
    AX, MX = pencil.residual(X, np.zeros(X.shape[1]))
    X = blocks.as_block(X, AX.dtype)
    if pencil.M is None:
        T = blocks.gram(X, AX)
    else:
        Q = blocks.orthonormal(MX)
        triangle = blocks.gram(Q, MX)
        if not np.linalg.cond(triangle / blocks.column_norms(MX)) < 1e15:
            raise Breakdown("M vanishes on the subspace")
        T = np.linalg.solve(triangle, blocks.gram(Q, AX))
    if not np.isfinite(T).all():
        raise Breakdown("a solve gave values that are not finite")
    return Side(pencil, X, MX, T, pencil.residual(X, T, AX)[0])


def two_sided(side: Side, Y: Array) -> tuple[Array, Array]:
    """The quotient (YᴴMX)⁻¹YᴴAX, and YᴴMX."""
    G = blocks.gram(Y, side.MX)
    try:
        T = side.T + np.linalg.solve(G, blocks.gram(Y, side.R))
    except np.linalg.LinAlgError:
        raise Breakdown("the left and right subspaces are orthogonal") from None
    if not np.isfinite(T).all():
        raise Breakdown("the left and right subspaces are orthogonal")
    return T, G
