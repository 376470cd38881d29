"""The eigenpairs of a pencil that is not definite, from its right and left subspaces."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import Breakdown
from ..linalg import EPS, EXACT, LAST_DIGIT, LEVEL, TINY, VANISHING, Array, Trans, blocks
from ..linalg.scaling import over, times
from ..linalg.small import distances, dual, overlap_order, phases, symmetrised
from ..problem.pencil import Pencil
from ..problem.structure import Symmetry
from .bounds import UNSEEN, block_estimates, two_sided_estimates
from .coordinates import eigenvectors, fitted
from .pairs import Pairs
from .partners import inseparable
from .quotient import sides_cosine, two_sided
from .side import Side

_CORRECTIONS = 8  # each gains an eigenvector about nine digits, and scales lie at most 2²⁴⁰ apart
_SATURATED = 1e-3  # a backward error above this says only that errors outweigh the vector, and cannot fall
_WORST_LEFT = 4  # a left vector's error is at most LEVEL times its backward error, and at most this
_SHARP = 1e-12  # an estimate below this, relative to the eigenvalue, is not worth a solve to sharpen
_TRUSTED = 0.01  # residuals are filtered as one random sum, in which a part may cancel to this by chance
_STORED = 0.01  # the part of a value's own rounding that reaches the estimate, whose last term has the rest
_CLOSE, _CLOSE_ROUNDINGS = 1e-3, 1e3  # among values this close, rounding spoils the duality of the two sides
_CONJUGATE = 64 * EPS  # what LAPACK leaves between conjugate values of a complex quotient
_LEAP = 0.01  # a quotient that moves by this part of the gap belongs to a defective cluster

#: Given values and their noise: column j of a block through (A − σⱼM)⁻¹ or its adjoint. If the last argument
#: is set, each σⱼ is just beside its value, and otherwise a shift that is factorised already.
Inversion = Callable[[Array, Array, Array, Trans, bool], Array]


class Solves(NamedTuple):
    """Those that may be made, given values, their noise and their residuals.

    ``damp`` has shared shifts further off, and gives each λ − σ too. ``nearby`` takes the basis and the sizes
    worth reaching too, and bounds |yᴴr|/‖Mᴴy‖ for the left vector y of any other eigenvalue next to each one.
    """

    invert: Inversion | None = None
    damp: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None
    nearby: Callable[[Array, Array, Array, Array, Array], Array] | None = None


class _Vectors(NamedTuple):
    """Eigenvectors of one side with their residuals and backward errors."""

    X: Array
    R: Array
    MX: Array
    local: Array
    backward: Array

    @property
    def errors(self) -> Array:
        """The larger of the two, which is the one that a result must keep small."""
        return np.maximum(self.local, self.backward)

    @classmethod
    def of(cls, pencil: Pencil, X: Array, values: Array) -> "_Vectors":
        R, MX = pencil.residual(X, values)
        return cls(X, R, MX, *pencil.pair_errors(X, R, values))


def general_pairs(
    right: Side,
    left: Side | None,
    symmetry: Symmetry | None,
    start: Array,
    frame: Array | None,
    solves: Solves,
) -> Pairs:
    """``symmetry`` is given if the subspace is full. The vectors continue ``start`` in ``frame``'s norm."""
    pencil, start = right.pencil, times(frame, start)
    weights = 1 / blocks.column_norms(start)[:, None]

    values, v, w = _eigenpairs(
        right, left, symmetry, lambda: weights * blocks.gram(start, times(frame, right.X)), solves
    )

    # Their errors, and their lengths in the user's coordinates.
    lengths, noise = blocks.column_norms(times(pencil.scaling.columns, v.X)), _noise(pencil, v, values)
    unknown, none = np.full(len(values), np.inf), np.zeros(len(values))
    pairs = Pairs(values, v.X, None, v.backward, unknown, unknown, v.local, noise, none, unknown, none)
    if left is not None and w is not None:
        w = w._replace(R=w.R[:0].copy())  # its norms are all that is needed
        pairs = _with_left(pairs, right, left, v, w, lengths, solves)
    del w

    framed = times(frame, v.X)
    overlaps = weights * blocks.gram(start, framed) / blocks.column_norms(framed)
    order = overlap_order(overlaps)
    turns = np.append(phases(overlaps[:, order].diagonal()), np.ones(len(order) - len(overlaps)))
    V = blocks.product(times(pencil.scaling.columns, v.X), (1 / lengths).astype(complex))
    return replace(pairs, right=V).taken(order, turns.astype(complex))


def _eigenpairs(
    right: Side, left: Side | None, symmetry: Symmetry | None, overlaps: Callable[[], Array], solves: Solves
) -> tuple[Array, _Vectors, _Vectors | None]:
    """Those of the quotient, each then put right in its own norm."""
    T, G, W = right.T, None, None
    with suppress(Breakdown):
        T, G = (T, G) if left is None else two_sided(right, left.X)
    values, C = eigenvectors(T, overlaps)
    if left is not None and G is not None:
        values = _polished(
            right, values, blocks.product(right.X, C), blocks.product(left.X, dual(G @ C)), symmetry
        )
        C = fitted(right, values, C)
        W = blocks.product(left.X, fitted(left, values.conj(), dual(G @ C)))
    else:
        values = _one_sided(right, values, C, solves)
        C = fitted(right, values, C)
    return _corrected(right, values, blocks.product(right.X, C), W, symmetry, solves.invert)


def _one_sided(right: Side, values: Array, C: Array, solves: Solves) -> Array:
    """The quotients of S = (A − σM)⁻¹M, from exact residuals. Unlike A's, their errors do not grow with ‖A‖.

    If (A − σM)⁻¹r has the part e·x along x, then x's eigenvalue is λ + (λ − σ)e/(1 − e).
    """
    if solves.damp is not None:
        with suppress(Breakdown, MemoryError):
            R = right.pencil.residual(blocks.product(right.X, C), values)[0]
            D, gaps = solves.damp(values, np.full(len(values), right.noise.max()), R)
            parts = (blocks.adjoint(dual(C)) @ blocks.gram(right.X, D)).diagonal()
            values = _moved(values, gaps * parts / (1 - parts))
    slack = np.full(len(values), np.inf if right.X.dtype.kind != "c" else _CONJUGATE * np.abs(values).max())
    return symmetrised(values, slack, True, 0) if right.pencil.real else values


def _moved(values: Array, change: Array) -> Array:
    """With the changes that are of first order. In a defective cluster a quotient can leap."""
    gaps = np.where(np.eye(len(values), dtype=bool), np.inf, distances(values)).min(axis=1)
    allowed = np.maximum(_LEAP * gaps, _CLOSE_ROUNDINGS * EPS * np.abs(values).max())
    return values + np.where(np.abs(change) <= allowed, change, 0)


def _noise(pencil: Pencil, v: _Vectors, values: Array) -> Array:
    """How far rounding can move each eigenvalue, if it is well conditioned."""
    lengths, masses = pencil.sizes.norms(v.X, v.R, values)[0], blocks.column_norms(v.MX)
    return pencil.precision * lengths**2 / np.maximum(blocks.column_norms(v.X) * masses, TINY)


def _with_left(
    pairs: Pairs, right: Side, left: Side, v: _Vectors, w: _Vectors, lengths: Array, solves: Solves
) -> Pairs:
    """The pairs with their left vectors, and the estimates that those give.

    The error is exactly yᴴr for the true left vector y. Distant eigenvalues add to wᴴr only at second order.
    One outside the subspace that is so near that w mixes the two adds up to half of r's part along it. That
    part is at most |w|ᵀ|r|, which no scaling moves; solves show how much less it is.
    """
    pencil, values, R, slack, corrections = right.pencil, pairs.values, v.R, pairs.slack, pairs.corrections
    backward = np.maximum(v.backward, w.backward)
    pairing = blocks.column_dots(v.MX, w.X)
    duals = blocks.column_norms(w.MX)
    pairing = np.where(np.abs(pairing) > VANISHING, pairing, VANISHING)
    W = blocks.product(w.X, 1 / pairing, out=w.X)
    sizes = np.abs(W)
    if (unseen := pencil.unseen(v.X, values)) is not None:
        R, slack = R + unseen, UNSEEN * blocks.column_dots(sizes, np.abs(unseen))

    # The first-order term E, and what it may leave out.
    weighted, residuals = pencil.sizes.norms(W, R, values)
    unit = (EXACT * pencil.terms if pencil.explicit else 0.5) * pencil.precision
    rounding = unit * pencil.sizes.norms(v.X, R, values)[0]
    own, reach = EPS * blocks.column_dots(sizes, np.abs(v.MX * values)), blocks.column_dots(sizes, np.abs(R))
    spill = weighted * (np.minimum(LEVEL * w.local, _WORST_LEFT) * residuals + rounding) + _STORED * own
    E = np.full((len(values),) * 2, np.inf)
    with suppress(np.linalg.LinAlgError):
        E = np.linalg.solve(blocks.gram(left.X, v.MX), blocks.gram(left.X, R))
    bounds, near = two_sided_estimates(values, E, spill + reach / 2, reach + own), reach

    del sizes
    if solves.nearby is not None and (reach > EPS * np.abs(values) + spill).any():
        with suppress(Breakdown, MemoryError):
            duals, enough = duals / np.abs(pairing), _TRUSTED * reach + EPS * np.abs(values) + spill
            parts = duals * solves.nearby(values, pairs.noise, R, right.X, enough / duals)
            near = np.fmin(reach, np.maximum(parts, _TRUSTED * reach))
            bounds = two_sided_estimates(values, E, spill + near / 2, reach + own)
    if solves.damp is not None and len(loose := np.flatnonzero(~(bounds <= _SHARP * np.abs(values)))):
        with suppress(Breakdown, MemoryError):
            D, gaps = solves.damp(values[loose], pairs.noise[loose], R.take(loose, 1))
            damped = 2 * np.abs(gaps / pairing[loose]) * blocks.column_dots(np.abs(w.MX[:, loose]), np.abs(D))
            near, corrections = near.copy(), corrections.copy()
            near[loose] = np.fmin(near[loose], damped)
            bounds = two_sided_estimates(values, E, spill + near / 2, reach + own)
            outside = blocks.product(right.X, -blocks.gram(right.X, D), D, D)
            corrections[loose] = blocks.column_norms(outside) / blocks.column_norms(v.X)[loose]
    if groups := [one for one in inseparable(pencil, values, blocks.column_norms(W)) if len(one) > 1]:
        error = (right.residuals + right.noise).sum()
        error += 0 if unseen is None else np.linalg.norm(unseen) / right.mass_norms.min()
        bounds = np.fmin(bounds, block_estimates(values, right.T, error / sides_cosine(right, left), groups))
    defect, masses = blocks.gram(W, v.MX) - np.eye(len(values)), over(pencil.scaling.rows, v.MX)
    W = blocks.product(times(pencil.scaling.rows, W), lengths.astype(complex), out=W)
    errors, conditions = np.maximum(v.local, w.local), blocks.column_norms(W)
    duality = (np.abs(defect) / blocks.column_norms(masses)).max(axis=1) * lengths / conditions
    numbers = backward, bounds, conditions, errors, pairs.noise, slack, corrections, duality
    return Pairs(values, pairs.right, W, *numbers)


def _corrected(
    right: Side, values: Array, V: Array, W: Array | None, symmetry: Symmetry | None, invert: Inversion | None
) -> tuple[Array, _Vectors, _Vectors | None]:
    """The eigenvalues and both sides, after inverse iteration on each vector that needs it.

    A vector from an orthonormal basis is poor in its own norm if it is small where the basis is large.
    """
    pencil = right.pencil
    for left in reversed(range(_CORRECTIONS + 1)):
        v = _Vectors.of(pencil, V, values)
        own = None if W is None else _Vectors.of(pencil.adjoint, W, values.conj())
        w = own and _paired(pencil, values, v, own)
        if invert is None or not left:
            break
        apart = left < _CORRECTIONS
        V, moved = _improved(pencil, values, v, invert, "N", apart)
        if own is not None and w is not None:
            # What pairing has added to a good vector, inverse iteration would only take off again.
            is_good = own.errors <= pencil.aim()
            excused = w._replace(
                local=np.where(is_good, 0, w.local), backward=np.where(is_good, 0, w.backward)
            )
            W, other = _improved(pencil.adjoint, values.conj(), excused, invert, "H", apart)
            moved |= other
        if not moved and (apart or max(side.errors.max() for side in (v, w or v)) <= pencil.aim()):
            break
        values = values if W is None else _polished(right, values, V, W, symmetry)
    return values, v, w


def _paired(pencil: Pencil, values: Array, v: _Vectors, w: _Vectors) -> _Vectors:
    """Left vectors made dual to the right ones among close eigenvalues, where that costs nothing."""
    pairing, noise = blocks.gram(w.X, v.MX), _noise(pencil, v, values)
    close = distances(values) <= _CLOSE * np.abs(values).max() + _CLOSE_ROUNDINGS * noise.max()
    if not (close.sum() > len(close) and pairing.diagonal().all()):
        return w
    trial = _Vectors.of(pencil.adjoint, blocks.product(w.X, dual(np.where(close, pairing, 0))), values.conj())
    copies = (distances(values) <= noise * LAST_DIGIT / EPS).sum(axis=0) > 1
    copies &= trial.local <= EPS**0.75  # a Jordan block's have no duals
    harmless = copies | (trial.errors <= np.maximum(2 * w.errors, 4 * pencil.aim()))
    return _Vectors(*(np.where(harmless, new, old) for new, old in zip(trial, w, strict=True)))


def _improved(
    pencil: Pencil, values: Array, v: _Vectors, invert: Inversion, trans: Trans, apart: bool
) -> tuple[Array, bool]:
    poor = np.flatnonzero(v.errors > pencil.aim())
    if not len(poor):
        return v.X, False
    try:
        trial = v.X[:, poor] - invert(
            values[poor], _noise(pencil, v, values)[poor], v.R.take(poor, 1), trans, apart
        )
    except (Breakdown, MemoryError):
        return v.X, False
    trial = blocks.as_block(trial / np.abs(trial).max(axis=0))
    better = _Vectors.of(pencil, trial, values[poor]).errors < 0.5 * v.errors[poor]
    better |= apart & (v.errors[poor] > _SATURATED)
    X = v.X.astype(trial.dtype)
    X[:, poor[better]] = trial[:, better]
    return X, bool(better.any())


def _polished(right: Side, values: Array, V: Array, W: Array, symmetry: Symmetry | None) -> Array:
    """Two-sided Rayleigh quotients from exact residuals."""
    pencil, p = right.pencil, len(values)
    R, MV = pencil.residual(V, values)
    values = _moved(values, blocks.column_dots(W, R) / blocks.column_dots(W, MV))
    # A real or a full subspace is known to hold the partners; any other has to show them.
    known, real = np.full(p, np.inf), right.X.dtype.kind != "c"
    if symmetry:
        values = symmetrised(values, known, real, symmetry.sign, real and symmetry.name == "skew-hamiltonian")
    if pencil.real:
        slack = known if real else 2 * EXACT * np.abs(values)
        values = symmetrised(values, slack, True, symmetry.sign if symmetry else 0)
    return values
