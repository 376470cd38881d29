"""Block Lanczos on S = (A − σM)⁻¹M, for a definite pencil. A strip of columns costs a solve no more than one.

S is self-adjoint in M's inner product, and has the eigenvalues ν = 1/(λ − σ). With an M-orthonormal basis V,
SV = VH + WEᴴ, where E picks the last block. An eigenpair (ν, u) of H has the residual ‖WEᴴu‖.

The solves move each λ by a rounding δ, and so ν by δν². Next to σ, copies of one λ therefore look like many
values, which no residual below δν² can tell apart. More steps would only bring in other eigenvectors.
Where δ is larger than is typical, as on a thin mass, the errors of the solves show as H − Hᴴ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linalg import CLEAR, EPS, EXACT, FIRST_ORDER, Array, blocks
from ..linalg.small import enlarged
from ..methods.shared.basis import Basis
from ..problem.pencil import Pencil
from ..shifted.shifts import Shifted

_ROOM, _BLOCKS = (6, 14), 8  # meshes need fewer columns for each eigenvalue, and strips on top; wide blocks
_SHARP = 1e-13  # digits cost a search, which has the neighbours in its basis, less than a refinement
_BELOW_SOLVES = 1e-2  # but the errors of its solves stay in the vectors, at about this part of a trial's
_ROUGH = 1e-6  # and in single precision are at least this
_SCATTERED = 1e-3  # from this δ|ν| on, σ is within a thousand roundings, as when it was put beside copies
_SKEWS = 4  # a residual stagnates within so many times ‖(H − Hᴴ)u‖
_LOOSEST = 0.01  # a seed whose λ is uncertain by a larger part of it, or of λ − σ, may refine to another
_FASTEST = 1e-3  # no step is expected to gain more, so the Ritz pairs wait until such steps could be done
_EXHAUSTED = 1e-13  # a block this short, beside the largest value of the operator, is rounding


class Found(NamedTuple):
    """The best Ritz vectors, the eigenvalues of the operator by merit, and which vectors have converged."""

    X: Array
    inverses: Array
    settled: Array


def block_lanczos(
    pencil: Pencil,
    factor: Shifted,
    known: Array,
    Y: Array,
    count: int,
    merit: Callable[[Array], Array] = np.abs,
) -> Found:
    """From the block Y, and apart from the known eigenvectors. It keeps at least as many vectors as Y has."""
    M_known, locked, width = pencil.times_M(known), known.shape[1], Y.shape[1]
    basis, H = Basis(pencil, known, M_known), np.zeros((0, 0), Y.dtype)
    W, _, G = basis.orthogonalise(factor.solve(pencil.times_M(blocks.without(known, Y, M_known))))
    aim = max(_SHARP, _BELOW_SOLVES * (factor.error or 0.0))
    aim = max(aim, _ROUGH) if factor.is_rough else min(aim, FIRST_ORDER)
    room, due = max(_ROOM[0] * count + _ROOM[1] * 8, _BLOCKS * width), 0
    while len(H) < room:
        B, C = basis.square_root(W, G)
        if not C.size:
            break
        W, coefficients, G = basis.orthogonalise(factor.solve(basis.append(W, C)))
        older = coefficients[locked : locked + max(len(H) - B.shape[1], 0)]  # 0 if S were self-adjoint
        if (
            np.linalg.norm(older, axis=0) ** 2 > G.diagonal().real
        ).any():  # the basis takes these off only once
            W, more, G = basis.orthogonalise(W)
            coefficients += more
        H = enlarged(H, W.shape[1])
        H[:, -len(B) :] = coefficients[locked:]
        if len(H) > len(B):
            H[-len(B) :, -len(B) - B.shape[1] : -len(B)] = B
        is_early = len(H) < min(due, room) and np.linalg.eigvalsh(G)[0] > FIRST_ORDER * np.abs(H).max() ** 2
        if is_early and len(basis.square_root(W, G)[0]) == width:  # so another whole block follows
            continue
        inverses, U = np.linalg.eigh(H, "U")
        order, largest = np.argsort(-merit(inverses), kind="stable"), np.abs(inverses).max()
        inverses, U = inverses[order], U[:, order[: max(count, width)]]
        tail = U[-W.shape[1] :]
        residuals = np.sqrt(np.abs(np.einsum("ij,ij->j", tail.conj(), G @ tail)))
        errors = (residuals - CLEAR * EPS * largest) / np.abs(inverses[: len(residuals)])
        sizes = np.abs(inverses[: len(errors)])
        scatter = EXACT * pencil.sizes.typical * sizes
        skew = np.linalg.norm((H - blocks.adjoint(H)) @ U, axis=0) / sizes * (not factor.is_rough)
        floor = np.maximum(scatter * (scatter >= _SCATTERED), _SKEWS * skew * (skew > FIRST_ORDER))
        errors[errors <= floor] = 0
        is_done = errors[:count].max() <= aim  # with fewer than that, the space holds no more copies
        if is_done or G.diagonal().real.max() < (_EXHAUSTED * largest) ** 2:
            break
        due = len(H) + width * np.log(errors[:count].max() / aim) / -np.log(_FASTEST)
    if not H.size:
        return Found(Y[:, :0], np.empty(0), np.empty(0, bool))
    X = basis.combine(np.vstack([np.zeros((locked, U.shape[1])), U]), None)
    settled = errors <= max(aim, FIRST_ORDER)
    if (skew > FIRST_ORDER).any():  # then H may not describe S, so the residuals are measured
        R = factor.solve(pencil.times_M(X)) / inverses[: len(errors)] - X
        errors = np.sqrt(np.abs(blocks.column_dots(R, pencil.times_M(R))))
        shares = np.abs(1 + factor.shift.real * inverses[: len(errors)])  # |λ|/|λ − σ|
        settled &= errors <= np.maximum(scatter, _LOOSEST * np.minimum(shares, 1))
    return Found(X, inverses, settled)
