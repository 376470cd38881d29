"""The first step, prepare, for a polynomial: its checks, its symmetry and its scales."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from ..errors import SINGULAR_POLYNOMIAL
from ..linalg import EPS, LAST_DIGIT, Array, Matrix, MatrixLike, blocks, matrices
from ..linalg.operators import Operator, tabled
from ..linalg.polynomial import Polynomial
from ..linalg.scaling import Scaling
from ..linalg.sizes import row_sizes
from ..solvers.terms import Linearisation, Terms
from .balancing import equilibrate, unit_masses
from .companion import Companion, Survey, TermSymmetry
from .detection import evident_rounding
from .prepare import Problem, noise_of
from .structure import Structure

_ROUNDINGS = 8  # of a row's size: with more asymmetry, the left vectors that it implies lack the last digit
_NOISES = 30  # an operator's asymmetry is put down to its noise if it is within this many times that
_SPREAD = 100  # the unit of λ is within the root of this of the largest value: small ones lose less by it
_NAMES = {-1: "gyroscopic polynomial", 0: "symmetric polynomial"}


class Prepared(NamedTuple):
    """A polynomial in its working rows and columns. ``sign`` is that of its ``TermSymmetry``, if any."""

    terms: Terms
    norms: Array
    sign: int | None

    def linearised(
        self, unit: float | None = None, X: Array | None = None, survey: Survey | None = None
    ) -> Problem:
        """For eigenvalues of about that size, with vectors like X; by default, for typical ones."""
        terms, powers = self.terms, np.arange(self.terms.degree + 1)
        sizes = np.array([np.median(row[row > 0]) if row.any() else 0.0 for row in terms.row_sizes])
        scale = _power_of_two(unit or (sizes[0] / sizes[-1]) ** (1 / terms.degree))
        if (
            X is not None and X.any()
        ):  # damping like the stiffness has large rows, which smooth vectors escape
            X = blocks.as_block(X[:, X.any(axis=0)])
            sizes[1:-1] = [abs(quotients(A, X)).max() for A in terms.coefficients[1:-1]]
        linearisation = Linearisation(terms, scale, 1 / _power_of_two((sizes * scale**powers)[1:].max()))
        if not (np.isfinite(linearisation.factors) & (linearisation.factors > 0)).all():
            raise ValueError("the coefficients differ too much in size for doubles: change the unit of λ")
        symmetry = (
            None if self.sign is None else TermSymmetry(_NAMES[self.sign], self.sign, 1, None, linearisation)
        )
        return Problem(Companion(linearisation, self.norms, survey or (Survey() if unit else None)), symmetry)

    @classmethod
    def of(cls, problem: Problem) -> "Prepared":
        companion, symmetry = problem
        assert isinstance(companion, Companion)
        return cls(companion.linearisation.terms, companion.term_norms, symmetry.sign if symmetry else None)


def quotients(A: Matrix, X: Array) -> Array:
    return blocks.column_dots(X, matrices.apply(A, X)) / blocks.column_norms(X) ** 2


def unit_for(values: Array) -> float | None:
    """The size to measure these eigenvalues by; None if they are all zero."""
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    return (
        float(np.sqrt(sizes.max()) * np.sqrt(max(sizes.min(), sizes.max() / _SPREAD))) if sizes.size else None
    )


def _power_of_two(size: float) -> float:
    return float(np.exp2(np.round(np.log2(size))))


def prepare_polynomial(
    P: Polynomial, M: MatrixLike | None, structure: Structure, complete: bool, balance: bool = True
) -> Prepared:
    """Without ``balance``, rows and columns are scaled alike even if the coefficients have no symmetry."""
    if M is not None:
        raise ValueError(
            "M has no place beside a Polynomial: make it a coefficient, as in Polynomial(K, C, M)"
        )
    if structure not in ("auto", "general"):
        raise ValueError(f"a Polynomial's structure is found by itself: leave out structure={structure!r}")
    if complete:
        raise ValueError("complete=True has no use with a Polynomial, whose eigenvalues inertia cannot count")
    given, norms = _checked(P)
    congruence = Scaling(1.0, 1.0, *unit_masses(tabled(given[0]), tabled(given[-1])))
    noises = [noise_of(A, congruence, f"coefficient {j}") for j, A in enumerate(given)]
    scaled = [congruence.matrix(A, 1.0) for A in given]
    kinds = [_symmetries(A, noise) for A, noise in zip(scaled, noises, strict=True)]
    adjoints = [_adjoint(A, kind) for A, kind in zip(scaled, kinds, strict=True)]
    coefficients = [_with_adjoint(A, adjoint) for A, adjoint in zip(scaled, adjoints, strict=True)]
    sign = 0 if all("symmetric" in kind for kind in kinds) else None
    if all(("hermitian", "skew")[j % 2] in kind for j, kind in enumerate(kinds)):
        sign = -1
    scaling = congruence
    if balance and not (kinds[0] and kinds[-1]) and all(map(sp.issparse, given)):
        scaling = Scaling(1.0, 1.0, *equilibrate(_lower_terms(given), given[-1], False))
        coefficients, adjoints = [scaling.matrix(A, 1.0) for A in given], [None] * len(given)
    terms = Terms(coefficients, adjoints, scaling, max(noises) if max(noises) > LAST_DIGIT else EPS)
    return Prepared(terms, norms, None if structure == "general" else sign)


def _lower_terms(given: list[Matrix]) -> Matrix:
    """Σ|λ|ʲ|Aⱼ| without the leading term, for a |λ| that no scale of a row or a column moves."""
    ratios = abs(given[0].multiply(matrices.with_data(given[-1], 1 / given[-1].data)).data)
    size = np.median(ratios) ** (1 / (len(given) - 1)) if ratios.size else 1.0
    return matrices.as_matrix(sum(abs(A) * size**j for j, A in enumerate(given[:-1])), "A")


def _checked(P: Polynomial) -> tuple[list[Matrix], Array]:
    """The coefficients up to the last that is not zero, and their norms."""
    given = [matrices.as_matrix(A, f"coefficient {j}") for j, A in enumerate(P.coefficients)]
    given = [Operator.of(A, "A") if isinstance(A, matrices.SparsePlusLowRank) else A for A in given]
    norms = np.trim_zeros(
        np.array([matrices.one_norm(A, f"coefficient {j}") for j, A in enumerate(given)]), "b"
    )
    if len(norms) < 2:
        raise ValueError("the polynomial does not depend on λ, so it is singular or has no eigenvalue")
    if not np.isfinite(norms).all():
        raise ValueError("the norm of a coefficient overflows: scale the problem down")
    given = given[: len(norms)]
    if all(map(sp.issparse, given)) and not np.any([A.diagonal() for A in given], axis=0).all():
        union: Matrix = sum(abs(A) for A in given)
        if structural_rank(union) < union.shape[0]:
            raise ValueError(SINGULAR_POLYNOMIAL)
    return given, norms


def _symmetries(A: Matrix, noise: float) -> set[str]:
    """Which of "symmetric", "hermitian" and "skew" (-Hermitian) it is, to rounding."""
    X, sizes = matrices.probes(A.shape[0], 2), row_sizes(tabled(A), True)[:, None]
    image = matrices.apply(A, X)
    if sp.issparse(A):
        turned, allowed = A.T @ X, _ROUNDINGS * EPS * sizes
    else:  # only its products can be seen, so the two sides of a bilinear form are compared
        roots = np.sqrt(np.where(sizes > 0, sizes, 1))
        image = (X / roots).T @ matrices.apply(A, X / roots)
        turned, allowed = image.T, _NOISES * max(noise, EPS) * len(X) ** 0.5
    images = {"symmetric": turned, "hermitian": turned.conj(), "skew": -turned.conj()}
    names = {name for name, other in images.items() if (abs(image - other) <= allowed).all()}
    if not sp.issparse(A):
        return names
    holds = cache(partial(_only_rounding_differs, A))  # a real matrix is symmetric if it is Hermitian
    return {
        name for name in names if holds(name.replace("symmetric", "hermitian") if A.dtype == float else name)
    }


def _only_rounding_differs(A: sp.csr_array, name: str) -> bool:
    """A loss or a cross-coupling can be below the rounding of a stiff row, and still move its low modes."""
    turned = A.T if name == "symmetric" else A.T.conj(copy=False) * (-1 if name == "skew" else 1)
    if not (turned != A).nnz:
        return True
    evident, largest = evident_rounding(A, matrices.as_matrix((A + turned) / 2, "A"), EPS)
    return largest <= _ROUNDINGS * evident


def _adjoint(A: Matrix, kind: set[str]) -> Matrix | None:
    """The one that its symmetry gives for nothing."""
    if "hermitian" in kind:
        return A
    if not kind:
        return None
    if sp.issparse(A):
        return matrices.with_data(A, -A.data if "skew" in kind else A.data.conj())
    return Operator(partial(_turned, A, "skew" in kind), A.forward, A.dtype, A.shape[0])


def _turned(A: Matrix, is_skew: bool, X: Array) -> Array:
    return -matrices.apply(A, X) if is_skew else matrices.apply(A, X.conj()).conj()


def _with_adjoint(A: Matrix, adjoint: Matrix | None) -> Matrix:
    if adjoint is None or matrices.has_adjoint(A):
        return A
    return Operator(A.forward, adjoint.forward, A.dtype, A.shape[0])
