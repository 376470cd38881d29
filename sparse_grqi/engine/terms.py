"""The user's own matrices as the terms of P(λ) = Σ cⱼ(λ)Aⱼ, and what they do to a result's eigenpairs.

A polynomial has cⱼ = λʲ. A pencil has A₀ = A, A₁ = M and cⱼ = −(−λ)ʲ, so that P(λ) = λM − A. In both, a
result has P(λ)v = 0 and wᴴP′(λ)v = 1, and a change of the terms moves a simple λ by −Σ cⱼ(λ)·wᴴdAⱼv. If no
entry changes by more than u relatively, that is at most u·Σ |λ|ʲ|w|ᵀ|Aⱼ||v|. This is standard perturbation
theory.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg import EPS, Array, Matrix, blocks, matrices
from ..linalg.scaling import Scaling
from ..problem.pencil import Pencil
from ..result import Result

_ROUNDINGS = 4  # of each entry: an assembly leaves so many, and they split a repeated eigenvalue
_SAMPLES = 3  # sums with random signs: their sizes add up to about that of a short row's sum without signs
_NORMALISED = 1e-4  # |wᴴP′(λ)v − 1| is below this, even for an operator in single precision


class Terms:
    """``given`` are A and M, where None is the identity, or the coefficients of a polynomial."""

    def __init__(self, given: Sequence[Any], result: Result) -> None:
        assert result.left_eigenvectors is not None
        (self._w, self._V), self._W = result, result.left_eigenvectors
        self._given, self._is_polynomial = given, result._is_polynomial
        terms, units = self._sizes(), np.array([matrices.rounding_unit(term) for term in given])
        sizes = terms * abs(self._w) ** np.arange(len(terms))[:, None]
        #: By what factor the sum wᴴP′(λ)v = 1 cancels. For one vector of a Jordan block it would be 0.
        self.cancellation = sum(j * abs(self._w) ** (j - 1) * term for j, term in enumerate(terms) if j)
        #: The spacing of numbers in the coarsest precision among the terms.
        self.unit = float(units.max())
        #: How far the roundings of the entries can move each λ: in their own precision, and in double.
        self.moves, self.noise = _ROUNDINGS / 2 * units @ sizes, _ROUNDINGS / 2 * EPS * sizes.sum(axis=0)

    def weight(self, j: int) -> Array:
        """−cⱼ(λ) for each λ."""
        return -(self._w**j) if self._is_polynomial else (-self._w) ** j

    def forces(self, changes: Sequence[Matrix | None]) -> Array:
        """F, with the columns −Σ cⱼ(λ)·dAⱼv. None is no change."""
        return np.asarray(sum(image * self.weight(j) for j, image in enumerate(self._images(changes))))

    def require_fit(self, bounds: Array) -> None:
        """wᴴP′(λ)v = 1 and wᴴP(λ)v = 0. They show a change that stiffness hides from a backward error."""
        terms = [
            sp.eye_array(len(self._V), format="csr") if term is None else matrices.as_matrix(term, "A")
            for term in self._given
        ]
        shares = [blocks.column_dots(self._W, image) for image in self._images(terms)]
        value = sum(self.weight(j) * share for j, share in enumerate(shares))
        slope = sum(j * self._w ** (j - 1) * share for j, share in enumerate(shares) if j)
        if not np.all(abs(slope - 1) <= _NORMALISED):
            raise ValueError("the result is defective, rescaled, or not of this A and M, as WᴴMV is not I")
        if not (abs(value) <= _ROUNDINGS * (bounds + self.noise + self.moves)).all():
            raise ValueError("the result is not of this A and M, whose eigenvalues differ: refine it")

    def _sizes(self) -> Array:
        """|w|ᵀ|Aⱼ||v|, in row j. Without sparse entries, |Aⱼ||v| is estimated by products."""
        V, W, rows = abs(self._V), abs(self._W), []
        for given in self._given:
            matrix = None if given is None else matrices.as_matrix(given, "A")
            if matrix is None or sp.issparse(matrix):
                image = matrices.apply(None if matrix is None else abs(matrix), V)
            else:
                signs = matrices.probes(len(V), _SAMPLES).T[:, :, None]
                image = np.sum([abs(matrices.apply(matrix, V * sign)) for sign in signs], axis=0)
            rows.append(blocks.column_dots(W, image))
        return np.array(rows)

    def _images(self, terms: Sequence[Matrix | None]) -> Iterator[Array]:
        """Each times V. The sums are exact, since a stiffness cancels on a smooth vector."""
        V, zeros = blocks.as_block(self._V), np.zeros(len(self._w))
        for term in terms:
            pencil = None if term is None else Pencil(term, None, False, False, (1.0, 1.0), Scaling())
            yield np.zeros_like(V) if pencil is None else pencil.residual(V, zeros)[0]
