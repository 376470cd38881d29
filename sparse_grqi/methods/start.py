"""The start: its first iterate, and how far later ones have moved from it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..accuracy.partners import inseparable
from ..accuracy.quotient import measure
from ..accuracy.side import Side
from ..linalg import SINGLE, Array, blocks
from ..linalg.scaling import times
from ..linalg.small import distances, dual, least_singular_value, overlap_order
from ..problem.pencil import Pencil

NEAR = 0.5**0.5  # within 45° an eigenspace holds most of every direction of the start, and is the one meant
_CLOSE = 0.99  # the cosine of 8°: so near, no other eigenspace is a rival
_CLEAN = 1e-3  # a start within this angle of an eigenspace is not there by chance
_MATCHED = 1e-2  # the same for single entries, which are ten times rougher
_MOVED = 0.5  # an eigenvalue further than this from its given value, relatively, may be another one
_UNLIKE = 0.7  # two projections of a unit vector that differ by this are 45° apart


class Start(ABC):
    """The user's columns, and their coordinates in the first iterate's basis.

    If there are ``targets``, the side is not the columns' span, but was found from these eigenvalues.
    ``own`` says that they come from a search of ours, in the working scale, and not from the user.
    """

    #: A complex start this near to its own conjugate stands for a real subspace.
    real_within: float
    #: The eigenvalues that came with the columns, if the scale is so uneven that only they can be trusted.
    named: Array | None = None
    #: Whether its errors are known to be small in the working scale, as we refined it in much the same one.
    is_clean = False

    def __init__(self, side: Side, columns: Array, targets: Array | None = None, own: bool = False) -> None:
        self.columns, self.targets, self.own, self.purified = columns, targets, own, targets is not None
        self.pencil, self.basis, self.error = side.pencil, side.X, float(side.errors.max())
        self.coordinates = blocks.gram(side.dual, columns)
        self._last = side.X, np.eye(len(side.T))

    @classmethod
    def first_side(cls, pencil: Pencil, columns: Array, real: bool = True, rough: bool = False) -> Side:
        """The side that some columns span, in real arithmetic if it may be."""
        basis = blocks.real_basis(columns, cls.real_within) if real and pencil.real else None
        X = blocks.as_block(columns if basis is None else basis, pencil.dtype(0.0))
        return measure(pencil, X, rough=rough)

    @abstractmethod
    def is_near(self, side: Side) -> bool:
        """Whether the side holds most of every direction of the start."""

    @abstractmethod
    def _has_rivals(self, right: Side, left: Side) -> bool: ...

    def is_ambiguous(self, right: Side, left: Side) -> bool:
        """Whether other eigenspaces may be as near to the user's columns, if none were added to them."""
        return not self.own and len(self.coordinates) == len(right.T) and self._has_rivals(right, left)

    def has_its_values(self, values: Array) -> bool:
        """Angles are measured in the working scale, in which a start's errors may outweigh it."""
        named = self.named
        return named is None or bool((distances(named, values).min(axis=1) <= _MOVED * abs(named)).all())

    def is_continued(self, side: Side) -> bool:
        """Whether each column has an eigenvector of its own near it, or a defective eigenvalue's span."""
        values, C = np.linalg.eig(side.T)
        V, columns = (times(self.pencil.scaling.columns, X) for X in (side.X @ C, self.columns))
        V, columns = V / blocks.column_norms(V), columns / blocks.column_norms(columns)
        cosines = np.abs(blocks.gram(columns, V))
        for group in inseparable(self.pencil, values, np.linalg.norm(dual(C), axis=0)):
            if len(group) > 1 and blocks.whitener(blocks.gram(V[:, group], V[:, group]), _CLEAN) is None:
                cosines[:, group] = np.linalg.norm(columns.conj().T @ np.linalg.qr(V[:, group])[0], axis=1)[
                    :, None
                ]
        return bool(cosines[:, overlap_order(cosines)].diagonal().min() >= NEAR)

    def overlaps(self, side: Side) -> Array:
        """The first basis in the side's coordinates. The judge asks for the same side's several times."""
        if self._last[0] is not side.X:
            self._last = side.X, blocks.gram(side.dual, self.basis)
        return self._last[1]

    def cosine(self, side: Side) -> float:
        return least_singular_value(self.overlaps(side))

    def _held(self, side: Side, weights: Array | None) -> Array:
        """The part of each column's length that lies in the side, in the norm with these weights."""
        Q, columns = blocks.orthonormal(times(weights, side.X)), times(weights, self.columns)
        return np.linalg.norm(blocks.gram(Q, columns), axis=0) / blocks.column_norms(columns)

    @cached_property
    def _norms(self) -> list[Array | None]:
        """The weights of the user's norm, and of the same without the unknowns that M lacks."""
        massless, weights = self.pencil.massless, self.pencil.scaling.columns
        return [weights] if massless is None else [weights, ~massless * (1.0 if weights is None else weights)]


class RitzStart(Start):
    """For a definite pencil, where M's norm says what is near."""

    real_within = 0.1  # all its eigenspaces are real

    def is_near(self, side: Side) -> bool:
        """A start cannot choose among near copies, so it need only be near the span of them all."""
        return self.cosine(side) >= NEAR or (side.among is not None and self.cosine(side.among) >= NEAR)

    def _has_rivals(self, right: Side, left: Side) -> bool:
        """It may if the side lacks most of a column that M does not annihilate.

        A light mass can hide a column's meaning under its errors. That shows in the user's norm and also in
        the norm of the stiffness, which units do not move.
        """
        pencil, right = self.pencil, right.among or right
        if pencil.M is None or self.cosine(right) ** 2 > 1 - _CLEAN**2:
            return False
        massive = np.ones(pencil.n) if pencil.massless is None else ~pencil.massless
        norms = self._norms[-1], massive * np.sqrt(pencil.sizes.a)
        if any(not (self._held(right, weights) < NEAR).any() for weights in norms):
            return False
        rest = blocks.without(right.X, self.columns, right.MX) * massive[:, None]
        masses = blocks.column_norms(pencil.times_M(rest))
        return bool((masses > SINGLE * pencil.sizes.m.max() * blocks.column_norms(rest)).any())


class FinishedStart(RitzStart):
    """Where the start has been overwritten, the eigenvectors that continue its columns stand for it."""

    def __init__(self, side: Side, own: bool) -> None:
        self.side, self.targets, self.purified, self.own, self.pencil = side, None, False, own, side.pencil
        self.error, self.coordinates = float(side.errors.max(initial=0)), np.eye(len(side.T))
        self._last = self.coordinates, self.coordinates

    @cached_property
    def basis(self) -> Array:  # type: ignore[override]
        return self.side.X

    @cached_property
    def columns(self) -> Array:  # type: ignore[override]
        return self.side.X


class BasisStart(Start):
    """For any other pencil, where the balanced norm and the user's may disagree."""

    real_within = 1e-5  # a complex eigenvector can be nearly real, so only a start's own errors pass

    def is_near(self, side: Side) -> bool:
        """The subspaces must be near in one of the norms, and each of the user's columns in the user's."""
        near = self.cosine(side) >= NEAR
        if self.own:  # the vectors of a search hold junk where M has no mass
            return near or blocks.cosine(side.MX, self.pencil.times_M(self.basis)) >= NEAR
        if near and not self.purified and (self.pencil.scaling.columns is None or self._is_evident(side)):
            return True
        return any(
            (self._held(side, weights) >= NEAR).all() and (near or self._cosine_in(side, weights) >= NEAR)
            for weights in self._norms
        )

    def _has_rivals(self, right: Side, left: Side) -> bool:
        """Far from normality it may: the angle is wide, and the start's two projections are unlike."""
        if self._is_evident(right):
            return False
        weights = self._norms[-1]
        wide = self._held(right, weights) < _CLOSE
        if self.purified:  # spectral projection would magnify the columns' errors without limit
            return bool(wide.any())
        masses = blocks.gram(left.X, self.pencil.times_M(self.basis))
        spectral = np.linalg.solve(blocks.gram(left.X, right.MX), masses)
        X, columns = times(weights, right.X), times(weights, self.columns)
        Q = blocks.orthonormal(X)
        difference = blocks.gram(Q, X) @ spectral @ self.coordinates - blocks.gram(Q, columns)
        if (wide & (np.linalg.norm(difference, axis=0) > _UNLIKE * blocks.column_norms(columns))).any():
            return True
        # Nearly parallel columns can each be close while their span is not.
        if self.cosine(right) > _CLOSE or self._cosine_in(right, weights) > _CLOSE:
            return False
        return not blocks.spectral_norm(spectral - self.overlaps(right)) < _UNLIKE

    def frame(self, side: Side) -> Array | None:
        """The weights under which columns are matched with eigenvectors: the user's only if ours fail."""
        return None if not self.purified and self.cosine(side) > _CLOSE else self.pencil.scaling.columns

    def _cosine_in(self, side: Side, weights: Array | None) -> float:
        return blocks.cosine(times(weights, side.X), times(weights, self.basis))

    def _is_evident(self, side: Side) -> bool:
        """Whether the start matches the side in the working scale too well for that to be magnified errors.

        A scale that the masses fix magnifies none. Otherwise they can fill as many coordinates as there are
        columns, but cannot also match the next one.
        """
        p, pencil = len(side.T), self.pencil
        if self.purified:
            return False
        if self.cosine(side) > _CLOSE and (
            pencil.scaling.columns is None or self.is_clean or pencil.is_anchored
        ):
            return True
        if p != self.basis.shape[1] or p == pencil.n:
            return False
        rest, entries = blocks.product(side.X, -self.overlaps(side), self.basis), np.abs(self.columns)
        next_row = np.partition(np.linalg.norm(side.X, axis=1), -p - 1)[-p - 1]
        seconds = np.partition(entries, -2, axis=0)[-2]
        matched = blocks.column_norms(blocks.product(rest, self.coordinates)) <= _MATCHED * seconds
        # A column with a single large entry must have it in the same place in both scales.
        single = seconds < _CLEAN * blocks.column_norms(self.columns)
        same = entries.argmax(axis=0) == times(pencil.scaling.columns, entries).argmax(axis=0)
        return bool(np.abs(rest).max() <= _MATCHED * next_row and np.where(single, same, matched).all())
