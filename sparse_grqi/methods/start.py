"""The start: its first iterate, and how far later ones have moved from it."""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from .. import blocks
from ..accuracy.quotient import Side, measure
from ..arrays import Array
from ..errors import Breakdown
from ..pencil import Pencil
from ..scaling import times


def real_basis(X: Array, slack: float) -> Array | None:
    """A real basis of the span of a complex orthonormal X, if that is within ``slack`` of its conjugate."""
    p, parts = X.shape[1], blocks.real_view(X)
    U = la.eigh(blocks.gram(parts, parts))[1]
    rest = blocks.product(parts, U[:, :p])
    return blocks.product(parts, U[:, p:]) if blocks.column_norms(rest).max() <= slack else None


def first_side(pencil: Pencil, columns: Array, name: str, real: bool = True) -> Side:
    """The side that the user's columns span, in real arithmetic if it may be."""
    try:
        if real and pencil.real and columns.dtype.kind == "c":
            basis = real_basis(blocks.orthonormal(columns), 0.1 if pencil.definite else 1e-5)
            columns = columns if basis is None else basis
        return measure(pencil, blocks.as_block(columns, pencil.dtype(0.0)), keep=True)
    except Breakdown as error:
        raise ValueError(
            f"{name} cannot be used: {error}. If M is singular, leave out the vectors of infinite eigenvalues"
        ) from None


class Start:
    """The user's columns, kept as coordinates in the first iterate's basis."""

    def __init__(self, side: Side, columns: Array) -> None:
        self._pencil, self._basis = side.pencil, side.X
        self.coordinates = blocks.gram(side.MX if side.pencil.definite else side.X, columns)

    def overlaps(self, side: Side) -> Array:
        """Inner products of the user's columns with a definite side's vectors."""
        return blocks.adjoint(self.coordinates) @ blocks.gram(self._basis, side.MX)

    def columns(self) -> Array:
        return blocks.product(self._basis, self.coordinates)

    def cosine(self, side: Side, enough: float) -> float:
        """The cosine of the largest angle between the start and a side, or a value above ``enough``.

        A start can be good in the balanced norm, in the user's, or only on the range of a singular M,
        so the best of these counts.
        """
        pencil = self._pencil
        best = _least(blocks.gram(self._basis, side.MX if pencil.definite else side.X))
        if best < enough and not pencil.definite:
            for start, now in zip(self._views, _views(pencil, side.X), strict=True):
                best = max(best, _least(blocks.gram(start, now)))
        return best

    @cached_property
    def _views(self) -> list[Array]:
        return _views(self._pencil, self._basis)


def _views(pencil: Pencil, X: Array) -> list[Array]:
    views = [] if pencil.scaling.columns is None else [times(pencil.scaling.columns, X)]
    return [blocks.orthonormal(view) for view in views + ([] if pencil.M is None else [pencil.times_M(X)])]


def _least(overlaps: Array) -> float:
    return float(np.linalg.svd(overlaps, compute_uv=False)[-1])
