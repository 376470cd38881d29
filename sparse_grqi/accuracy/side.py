"""A basis with its block Rayleigh quotient and its residual."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..linalg import EPS, Array, blocks
from ..linalg.small import clusters, distances, few_leading
from ..problem.pencil import Pencil

#: Copies scatter by so much noise; but exact residuals tell apart values that differ by so many roundings.
_NOISES, _ROUNDINGS = 16, 1024


@dataclass
class Side(ABC):
    """AX = MXT + R, with R exact to its last digit where the entries are known."""

    pencil: Pencil
    X: Array
    MX: Array
    T: Array
    R: Array
    #: The side that it is a part of, if near copies of its eigenvalues were refined with them.
    among: "Side | None" = None

    @property
    @abstractmethod
    def values(self) -> Array:
        """The Ritz values."""

    @property
    @abstractmethod
    def dual(self) -> Array:
        """The block whose inner products with a vector are its coordinates in X."""

    @abstractmethod
    def by_value(self, by_column: Array) -> Array:
        """For each Ritz value, the largest of these numbers among the columns that hold its vector."""

    @cached_property
    def residual_norms(self) -> Array:
        return blocks.column_norms(self.R)

    @cached_property
    def mass_norms(self) -> Array:
        return np.ones(len(self.T)) if self.pencil.M is None else blocks.column_norms(self.MX)

    @cached_property
    def lengths(self) -> Array:
        return np.ones(len(self.T)) if self.dual is self.X else blocks.column_norms(self.X)

    @cached_property
    def _weighted_norms(self) -> tuple[Array, Array]:
        sizes, magnitudes = self.pencil.sizes, self.by_value(np.abs(self.values))
        if not sizes.even:
            return sizes.norms(self.X, self.R, magnitudes)
        roots = np.sqrt(sizes.a + magnitudes * sizes.m)
        return self.lengths * roots, self.residual_norms / roots

    @cached_property
    def errors(self) -> Array:
        """The local backward errors of the columns."""
        lengths, residuals = self._weighted_norms
        return residuals / lengths

    @cached_property
    def sizes(self) -> Array:
        """By columns, about |x|ᴴ(|A| + |λ||M|)|x|: the pencil's size where x lives, as an eigenvalue."""
        return self._weighted_norms[0] ** 2 / (self.mass_norms if self.dual is self.X else 1)

    @property
    def residuals(self) -> Array:
        """By columns, how far the residual can move an eigenvalue."""
        return self.errors * self.sizes

    @property
    def noise(self) -> Array:
        """By columns, how far rounding can move an eigenvalue."""
        return self.pencil.precision * self.sizes

    @cached_property
    def backward_errors(self) -> Array:
        return self.pencil.backward_errors(self.X, self.R, self.by_value(np.abs(self.values)))

    @cached_property
    def leading_residuals(self) -> Array | None:
        """C such that RC is orthonormal and spans all but a trifle of R, if few columns do that."""
        squares, V = np.linalg.eigh(blocks.gram(self.R, self.R))
        rank = few_leading(np.sqrt(np.abs(squares[::-1])))
        return V[:, -rank:] / np.sqrt(squares[-rank:]) if rank else None

    @cached_property
    def gaps(self) -> Array:
        """A guess, for each eigenvalue, at the distance to those outside the subspace."""
        values, sizes = self.values, self.by_value(self.sizes)
        spread = np.minimum(np.abs(values - values.mean()).max() / len(values), sizes)
        return np.minimum(np.maximum(np.abs(values), spread), sizes / self.pencil.n + spread)


class RitzSide(Side):
    """For a definite pencil: X holds M-orthonormal Ritz vectors, and the vector T their values."""

    @property
    def values(self) -> Array:
        return self.T

    @property
    def dual(self) -> Array:
        return self.MX

    def by_value(self, by_column: Array) -> Array:
        return by_column

    def nearest(self, overlaps: Array) -> "RitzSide":
        """The Ritz vectors that hold most of a narrower orthonormal block, which has these coordinates."""
        C, sizes = np.eye(len(self.T), dtype=overlaps.dtype), np.abs(self.T)
        scatter = _NOISES * self.noise
        scatter = np.where(sizes > scatter, np.minimum(scatter, _ROUNDINGS * EPS * sizes), scatter)
        for copies in clusters(distances(self.T) <= np.minimum.outer(scatter, scatter)):
            C[np.ix_(copies, copies)] = np.linalg.svd(overlaps[copies])[0]  # any basis of theirs will do
        turned = blocks.adjoint(overlaps) @ C
        C = C[:, np.sort(la.qr(turned, mode="r", pivoting=True)[1][: len(turned)])]
        X, T = blocks.product(self.X, C), self.T @ np.abs(C) ** 2
        R, MX = self.pencil.residual(X, T)
        return RitzSide(self.pencil, X, MX, T, R, self)


class BasisSide(Side):
    """For any other pencil: X is orthonormal, and T is the p×p matrix that makes R least."""

    @cached_property
    def values(self) -> Array:
        return np.linalg.eigvals(self.T)

    @property
    def dual(self) -> Array:
        return self.X

    def by_value(self, by_column: Array) -> Array:
        return np.full(len(by_column), by_column.max())


def side_by_side(sides: Sequence[Side]) -> Side:
    """The sum of subspaces that lie so far apart that they are orthogonal already."""
    X, MX, R = map(np.hstack, zip(*((side.X, side.MX, side.R) for side in sides), strict=True))
    quotients = [side.T for side in sides]
    T = np.hstack(quotients) if isinstance(sides[0], RitzSide) else la.block_diag(*quotients)
    return (RitzSide if T.ndim == 1 else BasisSide)(sides[0].pencil, X, MX, T, R)
