"""Polynomials L·T(λ)·R with a block triangular T. All numbers are short, so the roots are exactly known."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyfromroots
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import aslinearoperator

import sparse_grqi as sg

from .cases import EPS, Case, require

KINDS = "proportional", "gyroscopic", "general", "complex", "complex symmetric", "cubic"


def backward_errors(coefficients, w, V):
    residuals = la.norm(sum(A @ V * w**j for j, A in enumerate(coefficients)), axis=0)
    sizes = sum(abs(A).sum(axis=0).max() * abs(w) ** j for j, A in enumerate(coefficients))
    return residuals / np.maximum(sizes * la.norm(V, axis=0), 1e-300)


def derivative(coefficients, w, V):
    return sum(j * (A @ V) * w ** (j - 1) for j, A in enumerate(coefficients) if j)


class PolynomialCase(Case):
    def __init__(self, seed):
        self.seed, self.door, self.rng = seed, "polynomial", (rng := np.random.default_rng([seed, 15]))
        kind, n = rng.choice(KINDS), 2 * int(rng.integers(1, 20 if rng.random() < 0.7 else 130))
        singular, spread = rng.random() < 0.3, int(rng.choice([0, 0, 10]))
        T, values = self._middle(kind, n, singular, spread)
        R = self._mixer(n)
        L = R.T if kind in ("proportional", "gyroscopic", "complex symmetric") else self._mixer(n)
        self.plain, self.plain_values = [L @ A @ R for A in T], np.array(values)
        exponent, self.unit = int(rng.choice([0, 0, 8, 40])), 2.0 ** rng.choice([0, 0, -30, 20])
        self.units, scale = (
            2.0 ** rng.integers(-exponent, exponent + 1, (n, 1)),
            2.0 ** rng.choice([0, 0, 60]),
        )
        self.coefficients = [
            scale * self.unit**-j * self.units * A * self.units.T for j, A in enumerate(self.plain)
        ]
        self.values = self.plain_values * self.unit
        self.form = rng.choice(
            ["sparse", "sparse", "dense", "operator" if not (exponent or spread) else "sparse"]
        )
        self.words = [
            kind,
            f"n={n} singular={singular} spread={spread} units={exponent} unit={self.unit}",
            self.form,
        ]

    def _middle(self, kind, n, singular, spread):
        rng, degree = self.rng, 3 if kind == "cubic" else 2
        T, values = np.zeros((degree + 1, n, n), complex), []
        sizes = rng.permutation(np.arange(1, 3 * n + 1)).reshape(n, 3) / 4
        sizes[rng.random(n) < 0.3] *= 2.0 ** (spread / 2)
        sizes += np.arange(n)[:, None] / 2.0 ** np.ceil(np.log2(8 * n)) * (spread > 0)  # keeps them apart
        for i, (a, b, c) in enumerate(sizes):
            if kind == "gyroscopic" and i % 2:
                T[:, i - 1, i - 1] = T[:, i, i] = a * b, 0, 1
                T[1, i - 1, i], T[1, i, i - 1] = a - b, b - a
                values += [1j * a, -1j * a, 1j * b, -1j * b]
            elif kind != "gyroscopic":
                zeta = rng.choice([0, 1 / 64, 1 / 4])
                roots = [a * (1j - zeta), a * (-1j - zeta)] if rng.random() < 0.8 else [-a, -b]
                roots = [a * (1j - zeta), b * (0.5 - 1j)] if "complex" in kind else roots
                roots = [-c][: rng.integers(2)] if singular and i % 3 == 1 else [*roots, c][:degree]
                T[: len(roots) + 1, i, i] = polyfromroots(roots)
                values += roots
        if kind in ("general", "complex", "cubic"):
            T[1] += np.diag(rng.integers(-2, 3, n - 1) / 8 * (np.arange(n - 1) % 2 == 0), 1)
        return (T if "complex" in kind else T.real), values

    def _mixer(self, n):
        steps = self.rng.integers(-1, 2, n - 1) / 4
        return (np.eye(n) + np.diag(steps, 1))[:, self.rng.permutation(n)]

    def posed(self, factor=1.0):
        """With its eigenvalues multiplied by that."""
        form = {"sparse": sp.csr_array, "dense": np.asarray, "operator": aslinearoperator}[self.form]
        degree = len(self.coefficients) - 1
        return sg.Polynomial(*(form(A * factor ** (degree - j)) for j, A in enumerate(self.coefficients)))

    def polynomial(self):
        rng, values = self.rng, self.values
        k = int(min(rng.integers(1, 7), len(values)))
        sigma = rng.choice([0, rng.choice(values) * (1.03 + 0.02j), abs(rng.choice(values)) * 1.01j])
        nearest = np.argsort(abs(values - sigma))[:k]
        solver = "auto" if self.form == "operator" else rng.choice(["auto", "auto", "supernodal", "superlu"])
        call = rng.choice(["eigs", "eigs", "pairs", "pairs", "vectors", "track"])
        self.words += [call, solver, f"k={k} sigma={sigma}"]
        if call == "eigs":
            result = sg.eigs(self.posed(), k, sigma=sigma, solver=solver)
            if result.converged:
                reaches = np.sort(abs(result.eigenvalues - sigma)), abs(values[nearest] - sigma)
                require(np.allclose(*reaches, rtol=1e-8, atol=0), "wrong ranking")
            return self.judged(result, None)
        chosen = nearest if rng.random() < 0.7 else rng.choice(len(values), k, replace=False)
        plain = (sum(A * w**j for j, A in enumerate(self.plain)) for w in self.plain_values[chosen])
        X = np.column_stack(
            [la.svd(A / abs(A).max(axis=1, keepdims=True).clip(1))[2][-1].conj() for A in plain]
        )
        X = (X * (1 + 1e-7 * rng.standard_normal(X.shape))) / self.units
        if call == "vectors":
            return self.judged(sg.refine(self.posed(), X[:, 0], solver=solver), None)
        if call == "pairs":
            return self.judged(sg.refine(self.posed(), (values[chosen], X), solver=solver), values[chosen])
        factors, outcomes = (1 + 1 / 32, 1 + 1 / 64, 1), []
        results = sg.track(map(self.posed, factors), (values[chosen], X), solver=solver)
        for factor, result in zip(factors, results, strict=True):
            # After a step that fell short the columns may hold other modes, but they must be modes.
            outcomes.append(self.judged(result, None if "short" in outcomes else values[chosen], factor))
        return "short" if "short" in outcomes else "right"

    def judged(self, result, expected, factor=1):
        w, V, W = result.eigenvalues / factor, result.eigenvectors, result.left_eigenvectors
        W = W if W is None else W * factor ** (len(self.coefficients) - 2)
        distances, blur = abs(w[:, None] - self.values), 0.0
        if factor != 1 and W is not None:  # it rounds each entry, which moves a root by up to ε|w|ᵀ|P||v|
            terms = (abs(w) ** j * (abs(A) @ abs(V)) for j, A in enumerate(self.coefficients))
            blur = EPS * (abs(w) + (abs(W) * sum(terms)).sum(axis=0))
        require((distances.min(axis=1) <= result.error_bounds / factor + blur).all(), "a bound fails")
        if not result.converged:
            self.words.append(result.message)
            return "short"
        truth = self.values[linear_sum_assignment(distances)[1]] if expected is None else expected
        allowed = (
            1e-13 * abs(truth)
            if self.form != "operator"
            else 1e-13 * abs(self.values).max() ** 2 / abs(truth)
        )
        require((abs(w - truth) <= allowed + blur).all(), "wrong values", abs(w / truth - 1).max())
        adjoints = [A.conj().T for A in self.coefficients]
        worst = max(
            backward_errors(self.coefficients, w, V).max(), backward_errors(adjoints, w.conj(), W).max()
        )
        require(worst <= 2e-14, "large residuals", worst)
        pairing = np.einsum("ij,ij->j", W.conj(), derivative(self.coefficients, w, V))
        require(abs(pairing - 1).max() <= 1e-8 and np.allclose(la.norm(V, axis=0), 1), "not normalised")
        return "right"
