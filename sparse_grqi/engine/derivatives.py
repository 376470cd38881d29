"""First derivatives of eigenpairs, forward and in reverse. This is standard perturbation theory.

Let AV = MVΛ and WᴴMV = I. A change gives the forces F, with columns (dA − λⱼdM)vⱼ, and G = WᴴF. Then

    dΛᵢⱼ = Gᵢⱼ                if λᵢ and λⱼ are copies, as they are for i = j, and otherwise 0,
    dV = VC − R(F),           with Cᵢⱼ = Gᵢⱼ/(λⱼ − λᵢ) if they are not,

where R applies to column j the inverse of A − λⱼM outside the span of V. Among copies C is free, and keeps
the normalisation. For a definite pencil it is −WᴴdM·V/2 there, which keeps VᴴMV = ±I. Otherwise it is
diagonal, and keeps vᴴdv = 0. So the basis of a repeated eigenvalue does not turn, and its block of dΛ is
full: the eigenvalues of that block are the slopes of the values into which it splits. A polynomial has the F
of ``terms.py``, and the R of its companion pencil.

The reverse pass is the adjoint of that linear map. With C̄ = VᴴV̄, and ∘ for the product by entries,

    F̄ = W·(Λ̄ among copies + C̄∘conj(1/(λⱼ − λᵢ)) elsewhere) − Rᴴ(V̄),
    Ā = F̄Vᴴ,     M̄ = −F̄ΛᴴVᴴ, less W·(C̄ among copies)·Vᴴ/2 for a definite pencil.

Column j of either pass needs only its own cluster to be whole: to it, a copy of another value is one more
eigenvalue outside.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..linalg import CLEAR, EPS, FIRST_ORDER, SETTLED, Array, Matrix, blocks, matrices
from ..linalg.scaling import over
from ..linalg.small import least_singular_value
from ..result import Result
from .complement import Complement
from .copies import Copies, overlapping
from .plan import Plan
from .terms import Terms

_FITS = 1e3  # a result belongs to a problem if its residuals there are within this factor of those it states
_PARALLEL = 1e-5  # rounding leaves the vectors of a Jordan block within √ε of each other, or not far beyond
_JORDAN = 1e-4  # and its values within this of each other, beside the largest |λ|: ε^(1/4), for order 4


class Tangent(NamedTuple):
    """``turned`` are the clusters that split along other vectors than the result's."""

    dw: Array
    dV: Array
    turned: list[Array]


class Derivatives:
    """Of a converged result. ``given`` are as for `Terms`. Solves may raise ``Breakdown``.

    ``units`` are those of the unknowns as the entries show them. The plan's own may come from the vectors,
    and then make any two look independent.
    """

    def __init__(self, plan: Plan, given: Sequence[Any], result: Result, units: Array | None) -> None:
        assert result.left_eigenvectors is not None
        (self._w, self._V), self._W = result, result.left_eigenvectors
        self._is_definite, self._terms = plan.pencil.definite, Terms(given, result)
        if self._is_definite:
            result = _bounded(result, self._terms.noise)
        else:
            self._require_eigenvectors(result, units)
        self.complement = Complement(plan, result, result.error_bounds + self._terms.noise)
        self._require_fit(result)
        self.copies = Copies(result, self._terms, self.complement)

    def forward(self, changes: Sequence[Matrix | None], columns: Array) -> Tangent:
        """For the columns in that mask, whose clusters are whole. The others get NaN."""
        V, W = self._V, self._W
        G = blocks.gram(W, F := self._terms.forces(changes) * columns)
        C = G * self._inverse_gaps()
        if self._is_definite and changes[1] is not None:
            C = C - self.copies.together * blocks.gram(W, matrices.apply(changes[1], V)) / 2
        dV = blocks.product(V, C, -self.complement.solve(F, "N"))
        dV = dV if self._is_definite else dV - V * blocks.column_dots(V, dV)
        dw, rounding = self._slopes(G), SETTLED * abs(G).max()
        turned = [g for g in self.copies.groups if abs(G[np.ix_(g, g)] - np.diag(dw[g])).max() > rounding]
        dw[~columns] = dV[:, ~columns] = np.nan
        return Tangent(dw, dV, turned)

    def reverse(self, w_bar: Array, V_bar: Array, count: int) -> Iterator[Array]:
        """For each of so many terms, the X with which its gradient is XVᴴ. ``w_bar`` is Λ̄, p×p."""
        V_bar, together = self._projected(V_bar), self.copies.together
        C_bar = blocks.gram(self._V, V_bar)
        F_bar = blocks.product(self._W, C_bar * self._inverse_gaps().conj() + together * w_bar)
        if V_bar.any():
            F_bar = F_bar - self.complement.solve(V_bar, "H")
        for j in range(count):
            X = F_bar * self._terms.weight(j).conj()
            yield blocks.product(self._W, together * C_bar / -2, X) if self._is_definite and j else X

    def touched(self, w_bar: Array, V_bar: Array) -> Array:
        """The columns on which these cotangents act."""
        acts = self.copies.together & (w_bar != 0)
        return acts.any(axis=0) | acts.any(axis=1) | V_bar.any(axis=0)

    def depends_on_basis(self, group: Array, V_bar: Array) -> bool:
        """Whether f changes as a cluster's vectors mix: by V → V(I + K), with K skew if VᴴMV = ±I is kept."""
        block, rounding = self._within(group, V_bar)
        return bool(abs(block - blocks.adjoint(block) if self._is_definite else block).max() > rounding)

    def needs_block(self, group: Array, w_bar: Array, V_bar: Array, is_random: bool) -> bool:
        """Whether a cluster's block of Λ̄, whose diagonal is in ``w_bar``, may be other than a multiple of I.

        For f = Σ g(λⱼ)·vⱼᴴHvⱼ the block is g′·VᴴHV, and that of C̄ is 2g·VᴴHV. An uneven diagonal settles it.
        So does an even one, if the basis ``is_random`` or V̄ is zero; a symmetry can make it even otherwise.
        A diagonal of zeros shows that g′ is zero, unless C̄ has such a diagonal too.
        """
        diagonal = w_bar[group]
        is_uneven = bool(abs(diagonal - diagonal.mean()).max() > SETTLED * abs(diagonal).max())
        if is_uneven or is_random or not V_bar[:, group].any():
            return is_uneven
        block, rounding = self._within(group, V_bar)
        return bool(diagonal.any() or abs(block.diagonal()).max() <= rounding < abs(block).max())

    def _within(self, group: Array, V_bar: Array) -> tuple[Array, float]:
        """A cluster's block of VᴴV̄, and the size below which its entries are rounding."""
        V, size = self._V[:, group], np.linalg.norm(V_bar[:, group])
        return blocks.gram(V, self._projected(V_bar)[:, group]), float(SETTLED * np.linalg.norm(V) * size)

    def _projected(self, V_bar: Array) -> Array:
        """Where vᴴdv = 0, the part of v̄ along v has no effect."""
        return V_bar if self._is_definite else V_bar - self._V * blocks.column_dots(self._V, V_bar)

    def _inverse_gaps(self) -> Array:
        gaps = self._w - self._w[:, None]
        return np.divide(1, gaps, out=np.zeros_like(gaps), where=~self.copies.together)

    def _slopes(self, G: Array) -> Array:
        """The eigenvalues of dΛ, by increasing real part in each cluster; conjugates keep one order."""
        dw, rounding = G.diagonal().astype(complex), FIRST_ORDER * abs(G).max()
        for group in self.copies.groups:
            values = np.linalg.eigvals(G[np.ix_(group, group)])
            dw[group] = values[np.argsort(values.real + FIRST_ORDER * values.imag)]
        return dw.real.copy() if self._w.dtype.kind != "c" and abs(dw.imag).max() <= rounding else dw

    def _require_eigenvectors(self, result: Result, units: Array | None) -> None:
        X = over(units, self._V)
        radii = result.error_bounds + np.minimum(self._terms.moves, _JORDAN * abs(self._w).max())
        is_parallel = any(
            least_singular_value(X[:, g] / np.linalg.norm(X[:, g], axis=0)) < _PARALLEL
            for g in overlapping(self._w, radii)
        )
        is_half = (self._terms.cancellation > 1 / FIRST_ORDER) & (
            self._terms.moves > CLEAR * result.error_bounds
        )
        is_half &= result.error_bounds > FIRST_ORDER * abs(self._w)  # its other half is not in the result
        if is_parallel or is_half.any() or not np.isfinite(radii).all():
            raise ValueError(
                "the result is defective: an eigenvalue lacks eigenvectors, and has no derivative"
            )

    def _require_fit(self, result: Result) -> None:
        pencil, (values, X) = self.complement.plan.pencil, self.complement.pairs
        errors = pencil.pair_errors(X, pencil.residual(X, values)[0], values)[1]
        if not (errors <= _FITS * np.maximum(result.backward_errors, pencil.precision)).all():
            raise ValueError(
                f"the result is not of this A and M: its backward error is {errors.max():.0e}; refine it"
            )
        self._terms.require_fit(result.error_bounds)


def _bounded(result: Result, noise: Array) -> Result:
    """A singular M has no bounds without a factor. Backward errors, counted in roundings, stand in."""
    bounds = result.error_bounds
    return replace(
        result, error_bounds=np.where(np.isfinite(bounds), bounds, result.backward_errors / EPS * noise)
    )
