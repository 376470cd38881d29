"""Diagonal scales that take the user's units out of a pencil.

Each function returns powers of two for the rows and the columns, or None twice if the pencil needs none.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..linalg import Array, Matrix, blocks, matrices
from ..linalg.matrices import with_data
from ..linalg.sizes import Squares

Scales = tuple[Array | None, Array | None]

_NEGLIGIBLE = 6  # scales within 2⁶ of each other are left out: they cost a copy, and gain under four digits
_SEVERE = 16  # sweeps remove the rough part of a scale; if that spans 2¹⁶, its smooth part can cost digits
_LIGHT, _HEAVY = 1e-8, 0.99  # a mass is light if it is this small beside the heavy ones, of this quantile
_WIDEST = 400  # scales stay within 2^±400, so that the product of two is a double
_UNDERFLOW = 1e-280  # sums of squares below this have lost their digits
_SWEEPS, _OSBORNE, _SINKHORN = 12, 40, 60  # the most sweeps: of those that halve an error, and of the slower
_STEADY = {False: (0.25, 1), True: (2.5, 6)}  # binary orders at which those two end; more if sums are sampled
_DRIFT = 0.9  # sampled sums of rows and columns can disagree, so that changes stop shrinking and add up
_PADDING = 0.01  # of a typical squared norm: it ends the scaling of a nearly triangular matrix
_ENOUGH, _LOW = 0.25, 0.1  # the share of the diagonal that speaks for a pencil; a quantile below light masses
_FIT, _FIT_STEPS, _BETTER = 1e-7, 2000, 1e-3  # LSQR's limits, and the gain in cost that is more than noise


def _ratio(top: Array | float, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.ones_like(bottom), where=(top > _UNDERFLOW) & (bottom > _UNDERFLOW))


def _exponents(squares: Array) -> Array:
    """Half the binary exponents. Scaling the argument by 4ᵏ adds exactly k."""
    return np.clip(np.frexp(squares)[1] // 2, -_WIDEST, _WIDEST).astype(float)


def _as_scales(rows: Array | None, columns: Array) -> Scales:
    """From the squares of the scales. Without rows they are a similarity, which rounding must not spoil."""
    columns = _exponents(columns)
    rows = -columns if rows is None else _exponents(rows)
    if max(np.ptp(rows), np.ptp(columns)) <= _NEGLIGIBLE:
        return None, None
    return np.exp2(rows), np.exp2(columns)


def unit_masses(A: Matrix, M: Matrix) -> Scales:
    """The congruence that gives M a diagonal of about 1, so that lengths are those of M's inner product.

    An unknown without mass gets the stiffness that is typical of the others.
    """
    if M is None:
        return None, None
    masses = _pseudo_diagonal(M)
    squares = np.where(masses > 0, _ratio(1.0, masses), 0)
    if squares.any() and not squares.all() and matrices.has_entries(M):  # an indefinite M may couple them
        couplings = Squares(M).row_sums(squares)
        squares = np.where((squares == 0) & (couplings > 0), _ratio(1.0, couplings), squares)
    if squares.any() and not squares.all():
        squares = _with_massless(A, squares)
    squares[squares == 0] = 1
    return _as_scales(squares, squares)


def _pseudo_diagonal(M: Matrix) -> Array:
    """The sizes of the diagonal entries; for an operator, the d² for which M/(d·dᵀ) has rows of size 1."""
    if matrices.has_entries(M):
        return np.abs(matrices.diagonal(M))
    squares, weights = Squares(M), np.ones(M.shape[0])
    for _ in range(_SWEEPS):
        sums = weights * squares.row_sums(weights)
        change = _ratio(1.0, sums) ** 0.5
        weights *= change
        if np.ptp(np.log2(change[sums > 0])) < _NEGLIGIBLE:
            break
    return np.where(sums > 0, 1 / weights, 0)


def _with_massless(A: Matrix, squares: Array) -> Array:
    """Fill in the squared scales that are zero, from A's diagonal and its couplings to scaled unknowns."""
    couplings, n = Squares(A), len(squares)
    own = np.abs(matrices.diagonal(A)) if matrices.has_entries(A) else np.zeros(n)
    stiffness = own * squares if (own * squares).any() else np.sqrt(couplings.row_sums(squares) * squares)
    typical = 1 / np.mean(1 / stiffness[stiffness > 0]) if stiffness.any() else 1.0
    while not squares.all():
        # A coupling counts as what it leaves on the diagonal once its other end is eliminated.
        sizes = np.maximum(own, couplings.row_sums(squares / np.maximum(own * squares, typical)))
        reached = (squares == 0) & (sizes > 0)
        if not reached.any():
            break
        squares = np.where(reached, typical / np.where(reached, sizes, 1), squares)
    return squares


def even_rows(A: Matrix, M: Matrix) -> Scales:
    """Scales that even the rows and columns, with no regard to where the eigenvalues lie."""
    a = Squares(A)
    if M is None:
        return _as_scales(None, _similarity(a, np.ones(a.n))[1])
    m = Squares(M)
    return _as_scales(*_equivalence(a, m, _row_weight(a, m), np.ones(a.n)))


def equilibrate(A: Matrix, M: Matrix, symmetric: bool, congruence: Array | None = None) -> Scales:
    """Scales for a problem that is not definite: a similarity if there is no M.

    A ``symmetric`` pencil keeps its symmetry, and starts from the ``congruence`` for its masses.
    """
    if M is None and symmetric:
        return None, None
    a, m = Squares(A), None if M is None else Squares(M)
    weight = 0.0 if m is None else _mass_weight(a, m)

    def swept(columns: Array) -> tuple[Array, Array]:
        return _similarity(a, columns) if m is None else _equivalence(a, m, weight, columns)

    def cost(scales: tuple[Array, Array]) -> float:
        """The mean logarithm of a row's size beside the scales' own: no penalty outweighs the rest."""
        rows, columns = scales
        if m is not None:
            return -float(np.mean(np.log(rows) + np.log(columns)))
        return float(np.log(rows * a.row_sums(columns) + columns * a.column_sums(rows) + _UNDERFLOW).mean())

    rows, columns = swept(congruence**2 if symmetric and congruence is not None else np.ones(a.n))
    severe = max(np.ptp(_exponents(rows)), np.ptp(_exponents(columns))) > _SEVERE
    if severe and not symmetric and not (a.sampled or (m is not None and m.sampled)):
        smooth = swept(_logarithmic_fit(a.sparse if m is None else a.sparse + weight * m.sparse, m is None))
        if cost(smooth) < cost((rows, columns)) - _BETTER:
            rows, columns = smooth
    if m is not None:
        rows, columns = _lifted(m, weight, rows, columns)
    if symmetric:
        rows = columns = np.sqrt(rows) * np.sqrt(columns)
    return _as_scales(None if M is None else rows, columns)


def _lifted(M: Squares, weight: float, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The squared scales that also give light masses the size of the others, as for a definite pencil.

    Otherwise their modes would be all but infinite, and errors under a penalty would be magnified.
    """
    across, down = weight * rows * M.row_sums(columns), weight * columns * M.column_sums(rows)
    heavy = np.quantile(across[across > 0], _HEAVY) if across.any() else 0.0
    up, out = (_ratio(heavy * (sums < _LIGHT**2 * heavy), sums) ** 0.5 for sums in (across, down))
    return rows * up, columns * out


def _mass_weight(A: Squares, M: Squares) -> float:
    """The typical square of an entry of A over the same entry of M, which no scaling of either side moves."""
    if not (A.sampled or M.sampled):
        a, m = A.sparse.diagonal(), M.sparse.diagonal()
        if (both := (a > 0) & (m > 0)).mean() > _ENOUGH:
            return float(np.quantile(a[both] / m[both], _LOW, method="higher"))
        shared = A.sparse.multiply(with_data(M.sparse, _ratio(1.0, M.sparse.data))).data
        if shared.any():
            return float(np.median(shared[shared > 0]))
    return _row_weight(A, M)


def _row_weight(A: Squares, M: Squares) -> float:
    a, m = A.row_sums(np.ones(A.n)), M.row_sums(np.ones(A.n))
    both = (a > 0) & (m > 0)
    return float(np.exp(np.log(a[both] / m[both]).mean())) if both.any() else 1.0


def _similarity(A: Squares, columns: Array) -> tuple[Array, Array]:
    """Squared scales that give each row the norm of its column (Osborne's balancing, all at once)."""
    total = np.inf
    for _ in range(_OSBORNE):
        across, down = A.row_sums(columns) / columns, A.column_sums(1 / columns) * columns
        typical = _PADDING * np.median(np.minimum(across, down))
        change = _ratio(across + typical, down + typical) ** 0.25
        if np.abs(np.log2(change)).max() < _STEADY[A.sampled][0]:
            break
        total, before = across.sum(), total
        if total > _DRIFT * before and np.ptp(_exponents(columns * change)) <= _NEGLIGIBLE // 2:
            break  # neither the norm nor the scales are going anywhere
        columns = columns * change
    return 1 / columns, columns


def _equivalence(A: Squares, M: Squares, weight: float, columns: Array) -> tuple[Array, Array]:
    """Squared scales that give all rows and columns of the pencil about the same norm (Sinkhorn's)."""
    sampled, size = A.sampled or M.sampled, np.inf
    for _ in range(_SINKHORN):
        rows = _ratio(1.0, A.row_sums(columns) + weight * M.row_sums(columns))
        change = _ratio(1.0, columns * (A.column_sums(rows) + weight * M.column_sums(rows)))
        columns, size, before = columns * change, np.abs(np.log2(change)).max(), size
        if size < _STEADY[sampled][1] or (sampled and size > _DRIFT * before):
            break
    return rows, columns


def _logarithmic_fit(squares: sp.csr_array, similarity: bool) -> Array:
    """Squared column scales that make the logarithms of the entries as alike as least squares can.

    The fit is unique, so it undoes any scaling, however smooth (Curtis and Reid; Ward).
    """
    entries, n = squares.tocoo(), squares.shape[0]
    used = (entries.data > 0) & np.isfinite(entries.data)
    i, j, count = entries.row[used], entries.col[used], int(used.sum())
    # The unknowns are the logarithms of the column scales, of the row scales, and of a common size.
    places = np.column_stack([j, i if similarity else n + i, np.full(count, 2 * n)]).ravel()
    signs = np.tile([1.0, -1.0, float(similarity)], count)
    design = sp.csr_array((signs, (np.repeat(np.arange(count), 3), places)), (count, 2 * n + 1))
    lengths = np.sqrt(np.maximum(design.power(2).sum(axis=0), 1))
    fit = lsqr(design / lengths, -np.log2(entries.data[used]), 0, _FIT, _FIT, conlim=0, iter_lim=_FIT_STEPS)
    logs = (fit[0] / lengths)[:n]
    return np.exp2(np.clip(logs - (logs.max() + logs.min()) / 2, -_WIDEST, _WIDEST))


def from_vectors(V: Array, W: Array, images: tuple[Array, Array] | None) -> Scales:
    """The scales under which right and left vectors are alike in size, so that their condition is least.

    With the ``images`` MV and MᴴW, the columns get √(|v|/|Mᴴw|) and the rows √(|w|/|Mv|); unknowns without
    mass follow the others. Entries cannot show this scale: convection makes vectors grow cell by cell.
    """
    v, w, *masses = (blocks.largest(X / blocks.largest(X, 0), 1) for X in (V, W, *(images or ())))
    squares = _ratio(np.maximum(v, 2 * _UNDERFLOW), np.maximum(w, 2 * _UNDERFLOW))
    if not masses:
        return _as_scales(None, squares)
    excesses = []
    for own, image in zip((v, w), masses, strict=True):
        held = (own > _UNDERFLOW) & (image > _UNDERFLOW)
        ratios = _ratio(own, image)
        excesses.append(np.where(held, ratios, np.median(ratios[held]) if held.any() else 1.0))
    return _as_scales(excesses[0] / squares, excesses[1] * squares)
