"""The eigenvalues of a polynomial that some approximate eigenvectors stand for."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.polynomial.polynomial import polyder, polyroots, polyval

from ..linalg import DEPENDENT, EPS, SINGLE, TINY, Array, blocks, matrices
from ..linalg.small import overlap_order, phases
from ..solvers.terms import Terms

_ERRORS = 10  # a start's errors add to xᴴP(λ)x at most this many times ‖r‖² over the size of the rows
_ROUNDINGS = 64  # and rounding this many times ε of that size
_ALIKE = 10  # roots whose residuals are within this factor fit a vector equally well
_UNRESOLVED = 1e-6  # as do residuals below this part of their terms, since they come from a Gram matrix
_HINTED = 0.5  # a given value means a root that is within this part of it
_SAME = 0.99  # the cosine from which two vectors are one, or a vector is real
_MASSLESS = 1e-5  # a leading coefficient that does less than this to a start sees only its errors
_ALIGNED = 0.3  # the cosine below which xᴴAⱼx may lose more digits than a definite mass makes it lose
_DOUBLE = 0.02  # roots this close, relatively, have vectors that a start cannot tell from a Jordan block's


class Roots(NamedTuple):
    """A value for each column and, where a second root is hardly apart from it, their centre; else NaN."""

    values: Array
    centres: Array
    #: The worst backward error of the columns with those values.
    misfit: float = 0.0


class Column(NamedTuple):
    """For one unit vector x: the yᴴAⱼx for a test vector y, the Gram matrix of the Aⱼx, and the sizes of
    the Aⱼ where x lives.
    """

    quotients: Array
    gram: Array
    sizes: Array

    def roots(self) -> Array:
        q = np.trim_zeros(self.quotients, "b")
        q = q.real if (abs(q.imag) <= EPS * _ROUNDINGS * abs(q.real)).all() else q
        if len(q) < 2 or not np.isfinite(q / q[-1]).all():
            return np.empty(0, complex)
        return polyroots(q).astype(complex)

    def residual(self, value: complex) -> float:
        powers = value ** np.arange(len(self.quotients))
        return float(np.sqrt(abs(np.vdot(powers, self.gram @ powers))))

    def misfit(self, value: complex) -> float:
        """The backward error, as far as it is resolved."""
        return float(max(self.residual(value), self._resolution(value)) / polyval(abs(value), self.sizes))

    def fits(self, value: complex, best: float) -> bool:
        """About as well as a value with the ``best`` misfit, or as well as can be seen."""
        return self.misfit(value) <= _ALIKE * best or self.residual(value) <= self._resolution(value)

    def _resolution(self, value: complex) -> float:
        return float(_UNRESOLVED * polyval(abs(value), np.sqrt(self.gram.diagonal().real)))

    def has_root_at(self, value: complex) -> bool:
        """To rounding."""
        return bool(abs(polyval(value, self.quotients)) <= _ROUNDINGS * EPS * polyval(abs(value), self.sizes))

    def _imbalance(self, value: complex) -> float:
        return float(
            abs(polyval(value, self.quotients)) / max(polyval(abs(value), abs(self.quotients)), TINY)
        )

    def doubt(self, value: complex) -> float:
        """How far xᴴP(λ)x may be from that of the true vector."""
        size = polyval(abs(value), self.sizes)
        return float(_ERRORS * self.residual(value) ** 2 / size + _ROUNDINGS * EPS * size)

    def candidates(self, given: complex | None) -> list[complex]:
        """The values that fit, the preferred one first: in the upper half-plane, and then the smallest."""
        found = [*self.roots()]
        best = min(map(self.misfit, found), default=np.inf)
        if given is not None and np.isfinite(given):
            # The eigenvalue of an undamped mode is −λ².
            hints = [given, 1j * np.sqrt(given)][: 1 + (len(self.quotients) > 2)]
            hint, may_be_undamped = min(hints, key=self._imbalance), len(hints) > 1 and not given.imag
            if not may_be_undamped and self.fits(given, best):
                return [given]
            if near := [root for root in found if abs(root - hint) <= _HINTED * abs(hint)]:
                return [min([hint, min(near, key=lambda root: abs(root - hint))], key=self.residual)]
            may_be_root = abs(polyval(hint, self.quotients)) <= self.doubt(hint)
            if may_be_undamped and given.real > 0:  # heavy damping leaves it far behind
                may_be_root &= self.fits(hint, best)
            if may_be_root or _ALIKE * self.misfit(hint) < best:
                return [hint]
        fitting = [root for root in found if self.fits(root, best)]
        return sorted(fitting, key=lambda root: (root.imag < -SINGLE * abs(root), abs(root)))

    def centre(self, value: complex, is_real: bool) -> complex:
        """That of the two roots nearest the value, if the start cannot tell them apart."""
        if len(roots := self.roots()) < 2:
            return np.nan
        first, second = roots[np.argsort(abs(roots - value))[:2]]
        gap, doubt = abs(first - second), self.doubt(value)
        # The second root of a complex vector is no eigenvalue, so errors must not pass it off as one.
        doubt = doubt if is_real else min(doubt, _ERRORS**2 * SINGLE**2 * polyval(abs(value), self.sizes))
        depth = abs(polyval(first, polyder(self.quotients))) * gap / 4
        return (first + second) / 2 if gap <= _DOUBLE * abs(first) or depth <= doubt else np.nan


def columns_of(terms: Terms, X: Array) -> list[Column]:
    """X has unit columns, in the working coordinates."""
    images = [matrices.apply(A, X) for A in terms.coefficients]
    quotients = np.array([blocks.column_dots(X, image) for image in images], complex)
    grams = np.array([[blocks.column_dots(one, other) for other in images] for one in images])
    sizes = terms.row_sizes @ abs(X) ** 2
    return [_tested(quotients[:, j], grams[:, :, j], sizes[:, j]) for j in range(X.shape[1])]


def _tested(quotients: Array, gram: Array, sizes: Array) -> Column:
    """y is x, as is best for a structure, unless that is far from the leading Aⱼx."""
    lengths, top = np.sqrt(gram.diagonal().real), len(quotients) - 1
    while top > 1 and lengths[top] <= _MASSLESS * sizes[top]:
        top -= 1
    kept = np.arange(len(quotients)) <= top
    own = Column(quotients * kept, gram, sizes)
    if abs(quotients[top]) >= _ALIGNED * lengths[top]:
        return own
    others = [Column(gram[j] / lengths[j] * kept, gram, sizes) for j in range(1, top + 1) if lengths[j]]
    return min([own, *others], key=lambda one: min(map(one.misfit, one.roots()), default=np.inf))


def roots_of(terms: Terms, X: Array, given: Array | None) -> Roots:
    """A vector that comes twice without its values takes its next root the second time."""
    values, centres = np.empty((2, X.shape[1]), complex)
    cosines, realness = abs(blocks.gram(X, X)), abs(blocks.column_dots(X.conj(), X))
    for j, column in enumerate(columns := columns_of(terms, X)):
        if not (candidates := column.candidates(None if given is None else complex(given[j]))):
            raise ValueError(f"column {j} of the start belongs to an infinite eigenvalue: leave it out")
        taken = values[:j][cosines[j, :j] > _SAME]
        free = (c for c in candidates if not (abs(taken - c) <= _DOUBLE * abs(c)).any())
        values[j] = next(free, candidates[0])
        centres[j] = column.centre(values[j], realness[j] > _SAME)
    return Roots(values, centres, max(map(Column.misfit, columns, values)))


def coupled(terms: Terms, X: Array, roots: Roots) -> tuple[Array, Roots]:
    """Real vectors that stand for oscillations give way to the Ritz pairs of their span, if those fit better.

    Damping and spin couple undamped modes. Taken one by one, those of a fast rotor are nearer to the lower
    half-plane than to its forward whirls.
    """
    some = np.flatnonzero((roots.values.imag > 0) & np.isnan(roots.centres) & ~X.imag.any(axis=0))
    Y, p = blocks.as_block(X[:, some].real), len(some)
    if terms.degree != 2 or p < 2 or blocks.whitener(blocks.gram(Y, Y), DEPENDENT) is None:
        return X, roots
    unit, zero, one = np.median(abs(roots.values[some])), np.zeros((p, p)), np.eye(p)
    K, C, M = (unit**j * blocks.gram(Y, matrices.apply(A, Y)) for j, A in enumerate(terms.coefficients))
    size = abs(M).max() or 1.0
    values, Z = la.eig(np.block([[zero, one], [-K / size, -C / size]]), la.block_diag(one, M / size))
    if (upper := np.isfinite(values) & (values.imag > _DOUBLE * abs(values))).sum() != p:
        return X, roots
    order = overlap_order((Z := Z[:p, upper]) / np.linalg.norm(Z, axis=0))
    values, Y = unit * values[upper][order], blocks.product(Y, Z[:, order] * phases(Z[:, order].diagonal()))
    Y = blocks.product(Y, 1 / blocks.column_norms(Y))
    before = max(map(Column.misfit, columns_of(terms, blocks.as_block(X[:, some])), roots.values[some]))
    if not max(map(Column.misfit, columns_of(terms, Y), values)) < before:
        return X, roots
    X, found = X.astype(complex), roots.values.copy()
    X[:, some], found[some] = Y, values
    return X, roots._replace(values=found)
