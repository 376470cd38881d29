"""Starts on a pencil with penalties or light masses, whose eigenvalues lie many orders apart."""

import numpy as np

from ..linalg import LEVEL, Array, blocks, matrices
from ..linalg.operators import tabled
from ..linalg.small import least_singular_value, magnitudes
from ..problem.pencil import Pencil

_TRACE = 0.03  # a vector with less than this part of its length on a level is none of that level's modes
_OUTWEIGH = 10  # errors outweigh a vector if they have this many times its length in the stiffness norm
_HELD = 0.99  # a diagonal entry that is this part of its row lets a Jacobi sweep gain two digits
_INDEPENDENT = 1e-14  # the least Gram eigenvalue at which the shares of a level still have two digits


def relaxed(pencil: Pencil, columns: Array) -> Array:
    """The columns with their penalised unknowns put right, where they hold nothing there but errors.

    An error of 1e-8 under a penalty of 1e36 would make a Rayleigh quotient of 1e20. But stiff unknowns
    may be tied to each other and not to the ground, and then move with the mode. So they are set to 0
    only if that lowers the forces ‖Ax/√a‖, where a holds the sizes of the rows.
    """
    sizes = pencil.sizes
    if not sizes.graded:
        return columns
    stiff = (sizes.a > LEVEL * sizes.typical * sizes.m) & (sizes.m > 0)
    masses, energies = (np.sqrt(weights)[:, None] * columns for weights in (sizes.m, sizes.a))
    low = np.linalg.norm(masses[stiff], axis=0) < _TRACE * np.linalg.norm(masses, axis=0)
    swamped = np.linalg.norm(energies[stiff], axis=0) > _OUTWEIGH * np.linalg.norm(energies[~stiff], axis=0)
    X = blocks.copy(columns, np.result_type(columns, pencil.dtype(0.0)))
    if (suspects := np.flatnonzero(low & swamped)).size:
        given = X.take(suspects, 1)
        before, after = (
            np.linalg.norm(pencil.times_A(Y) / np.sqrt(sizes.a)[:, None], axis=0)
            for Y in (given, given * ~stiff[:, None])
        )
        X[np.ix_(stiff, suspects[after < before])] = 0
    if matrices.has_entries(A := tabled(pencil.A)):
        # An unknown that is held by its diagonal entry alone can be solved for.
        diagonal = matrices.diagonal(A)
        held = stiff & (np.abs(diagonal) > _HELD * sizes.a)
        for _ in range(2):
            change = pencil.times_A(X)[held] / diagonal[held, None]
            neglected = LEVEL**0.5 * sizes.typical * np.abs(pencil.times_M(X)[held]) / sizes.a[held, None]
            X[held] -= np.where(low & (np.abs(change) > neglected), change, 0)
    return X


def by_levels(pencil: Pencil, columns: Array) -> list[Array]:
    """Bases of the parts of a span that live on different levels, the stiffest first.

    Refined together, the small eigenvalues would vanish in the rounding errors of the large.
    """
    sizes = pencil.sizes
    if not sizes.graded or columns.shape[1] == 1:
        return [columns]
    massive, roots, parts = np.flatnonzero(sizes.m), np.sqrt(sizes.m)[:, None], []
    ratios = sizes.a[massive] / sizes.m[massive]
    for level in magnitudes(ratios, LEVEL)[:0:-1]:
        weighted = roots * columns
        whitener = blocks.whitener(blocks.gram(weighted, weighted), _INDEPENDENT)
        if whitener is None:
            break
        there = weighted[massive[level]] @ whitener
        shares, directions = np.linalg.eigh(blocks.adjoint(there) @ there)
        low, high = shares < _TRACE**2, shares > 1 - _TRACE**2
        if not (low.any() and high.any() and (low | high).all()):
            continue
        X = blocks.product(columns, whitener @ directions[:, high])
        MX = pencil.times_M(X)
        quotient = np.linalg.lstsq(blocks.gram(MX, MX), blocks.gram(MX, pencil.times_A(X)))[0]
        if least_singular_value(quotient) > ratios[level].min() / LEVEL**0.5:  # no low mode of stiff joints
            parts.append(X)
            columns = blocks.product(columns, whitener @ directions[:, low])
    return [relaxed(pencil, X) for X in (*parts, columns)] if parts else [columns]
