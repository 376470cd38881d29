"""Random problems whose eigenvalues are known exactly.

Every entry is a short binary fraction, so that building them commits no rounding error.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

KINDS = (
    "hermitian",
    "definite",
    "semidefinite",
    "indefinite",
    "general",
    "pencil",
    "descriptor",
    "hamiltonian",
)


@dataclass
class Known:
    A: object
    M: object
    #: The finite eigenvalues as numerators over one denominator, and their right eigenvectors.
    numerators: np.ndarray
    denominator: float
    vectors: np.ndarray

    @property
    def values(self):
        return self.numerators / self.denominator

    def errors(self, values, truth):
        """|values − truth/denominator|, without the rounding of the division."""
        high = (values.real.astype(np.float32) + 1j * values.imag.astype(np.float32)).astype(complex)
        high = np.where(np.isfinite(high), high, values)
        return np.abs((high * self.denominator - truth) + (values - high) * self.denominator) / abs(
            self.denominator
        )


def _units(rng, size, complex_):
    return rng.choice([1, -1, 1j, -1j] if complex_ else [1.0, -1.0], size)


def _unitary(rng, n, complex_):
    """A product of reflections in vectors with four entries of size one."""
    Q = np.eye(n, dtype=complex if complex_ else float)
    for _ in range(2 if n >= 4 else 0):
        for rows in rng.permutation(n)[: n - n % 4].reshape(-1, 4):
            v = _units(rng, 4, complex_)
            Q[rows] -= np.outer(v / 2, v.conj() @ Q[rows])
    return Q


def _unimodular(rng, n, complex_):
    """A product of shears, and its inverse."""
    S = np.eye(n, dtype=complex if complex_ else float)
    inverse = S.copy()
    for _ in range(2):
        for i, j in rng.permutation(n)[: n - n % 2].reshape(-1, 2):
            unit = _units(rng, 1, complex_)[0] * rng.choice([0.5, 1, 2])
            S[i] += unit * S[j]
            inverse[:, j] -= unit * inverse[:, i]
    return S, inverse


def _spectrum(rng, n, gap):
    """Distinct integers, some of them replaced by a neighbour plus ``gap``."""
    values = rng.choice(np.arange(-2 * n, 2 * n + 1), n, replace=False).astype(float)
    if gap is not None:
        for k in range(1, n, 3):
            values[k] = values[k - 1] + gap
    return values


def known_problem(rng, kind, n, complex_=False, gap=None, scale=0, grading=0):
    """``gap`` is the distance in clusters, ``scale`` a power of 2 on A, ``grading`` their range on rows."""
    n += n % 2 * (kind == "hamiltonian")
    d, m, denominator = _spectrum(rng, n, gap), np.ones(n), 1.0
    rows = np.exp2(rng.integers(-grading, grading + 1, n))
    if kind in ("semidefinite", "descriptor"):
        m[n - n // 3 :], d[n - n // 3 :] = 0, 1
    if kind == "hermitian":
        V = _unitary(rng, n, complex_)
        A, M = V * d @ V.conj().T, None
    elif kind in ("definite", "semidefinite", "indefinite"):
        signs = (-1.0) ** np.arange(n) if kind == "indefinite" else np.ones(n)
        S, inverse = _unimodular(rng, n, complex_)
        S, V, denominator = rows[:, None] * S, inverse.conj().T / rows[:, None], 3.0
        A, M = S * (signs * d) @ S.conj().T, S * (3 * signs * m) @ S.conj().T
    else:
        D, W, d = (
            np.diag(d).astype(complex if complex_ else float),
            np.eye(n, dtype=complex),
            d.astype(complex),
        )
        half = n // 2 if kind == "hamiltonian" else int(m.sum())
        if kind == "hamiltonian":
            d = np.abs(d) + np.where(d.real < 0, 0.5, 0.25) + 0j
            D = np.diag(d if complex_ else d.real)
        for k in range(2, half - 1, 6):
            turn = rng.integers(1, n + 1)
            D[k : k + 2, k : k + 2] = [[D[k, k], turn], [-turn, D[k, k]]]
            d[k : k + 2], W[k : k + 2, k : k + 2] = d[k] + np.array([1j, -1j]) * turn, [[1, 1], [1j, -1j]]
        S, inverse = _unimodular(rng, n, complex_)
        if kind == "hamiltonian":
            D[half:, half:], d[half:], W[half:, half:] = (
                -D[:half, :half].conj().T,
                -d[:half].conj(),
                W[:half, :half],
            )
            S, inverse = _symplectic(rng, half, complex_)
            rows[half:] = 1 / rows[:half]
        V, inverse = rows[:, None] * S, inverse / rows
        left = (
            V if kind in ("general", "hamiltonian") else _unimodular(rng, n, complex_)[0] * rows[::-1, None]
        )
        A, M = left @ D @ inverse, None if left is V else left * (3 * m) @ inverse
        V, denominator = V @ W, 1.0 if M is None else 3.0
    A, M = sp.csr_array(A * 2.0**scale), M if M is None else sp.csr_array(M)
    return Known(A, M, d[m != 0] * 2.0**scale, denominator, V[:, m != 0])


def _symplectic(rng, half, complex_):
    S, inverse = _unimodular(rng, half, complex_)
    eye, zero = np.eye(half), np.zeros((half, half))
    G, H = (np.diag(rng.integers(-1, 2, half)) / 2 for _ in range(2))
    forward = (
        np.block([[eye, G], [zero, eye]])
        @ la.block_diag(S, inverse.conj().T)
        @ np.block([[eye, zero], [H, eye]])
    )
    back = (
        np.block([[eye, zero], [-H, eye]])
        @ la.block_diag(inverse, S.conj().T)
        @ np.block([[eye, -G], [zero, eye]])
    )
    return forward, back
