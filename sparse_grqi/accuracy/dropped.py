"""How far the part that was dropped to make a symmetry exact moves the eigenvalues.

Let S(λ) = S_A − λS_M be that part, and (λ, v, w) the eigentriples of the symmetric problem, with WᴴMV = I.
By standard perturbation theory, the given problem has the eigenvalues of Λ + WᴴS(Λ)V, up to a coupling with
the eigenvalues outside the subspace. With s = ‖w‖‖S(λ)v‖, that is at most s, and at most s²/gap.

Comparing entries cannot tell whether S matters: 0.5 is a few roundings of a stiff row of size 10¹⁴, and is
in the third digit of an eigenvalue of 100.
"""

import numpy as np

from ..linalg import LAST_DIGIT, SETTLED, TINY, Array, blocks, matrices
from ..linalg.scaling import over
from ..linalg.small import nearest_order
from ..problem.pencil import Pencil
from .pairs import Pairs

_TERMS = 4  # a row's errors add up to at most this many times its largest, as they have either sign
_AT_ONCE = 32  # columns, so that a wide result needs no second block of its size


def is_harmless(pencil: Pencil, pairs: Pairs, aim: float, may_be_cut: bool) -> bool:
    """Whether no eigenvalue moves by more than its last digit, or than the input's rounding moves it.

    ``may_be_cut`` says that copies may lie outside the subspace, so that there is no gap.
    """
    rest, values, sizes = pencil.rest, pairs.values, np.abs(pairs.values)
    if (rest.A is None and rest.M is None) or pairs.left is None or not len(values):
        return True
    digits = (
        max(aim, SETTLED) * sizes.max() if rest.is_stated else aim * np.maximum(sizes, SETTLED * sizes.max())
    )
    allowed = digits + (_TERMS * rest.rounding / pencil.precision + LAST_DIGIT) * pairs.noise
    E, s = _couplings(pencil, pairs)
    if may_be_cut and not rest.is_stated:
        return bool((s <= allowed).all())
    if (s <= allowed).all():
        return True
    moved = np.linalg.eigvals(np.diag(values) + E)
    gap = max(sizes.max() / len(sizes), TINY)  # that of evenly spaced eigenvalues
    return bool(
        (np.abs(moved[nearest_order(values, moved)] - values) + np.minimum(s, s**2 / gap) <= allowed).all()
    )


def _couplings(pencil: Pencil, pairs: Pairs) -> tuple[Array, Array]:
    """WᴴS(Λ)V, and s for each column, in the norms that give each unknown its own size."""
    assert pairs.left is not None
    scaling, columns, norms = pencil.scaling, [], []
    for first in range(0, len(pairs.values), _AT_ONCE):
        values, some = pairs.values[first : first + _AT_ONCE], slice(first, first + _AT_ONCE)
        V = blocks.as_block(over(scaling.columns, pairs.right[:, some]))
        parts = zip(pencil.rest[:2], (1.0, -values), strict=True)
        SV = blocks.as_block(np.asarray(sum(matrices.apply(S, V) * f for S, f in parts if S is not None)))
        columns.append(blocks.gram(pairs.left, over(scaling.rows, SV)))
        W = V if pairs.left is pairs.right else blocks.as_block(over(scaling.rows, pairs.left[:, some]))
        norms.append(np.prod(pencil.sizes.norms(W, SV, values), axis=0))
    return np.hstack(columns), np.hstack(norms)
