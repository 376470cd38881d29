"""Derivatives of problems P(λ) = L·diag(tᵢ(λ))·R, against the sum over all their modes.

Let t(λ) vanish at the places I, and f = −L⁻¹dP(λ)V. Then dΛ = (RV)[I]⁻¹f[I]/t′[I], and outside the eigenspace
R·dV = f/t(λ).
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyder, polyfromroots, polyval
from scipy.fft import dst
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import aslinearoperator

import sparse_grqi as sg

from .cases import Case, require

KINDS = "definite", "definite", "general", "polynomial", "stiff"


def listened(call, *arguments):
    """What the call gives, or the ValueError that it raises for a cut cluster; and its warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            value = call(*arguments)
        except ValueError as error:
            if "cuts a cluster" not in str(error):
                raise
            value = error
    return value, " ".join(str(warning.message) for warning in said)


def with_stored_zeros(A, offset):
    """On the diagonal, and on those at ±offset, so that a change on the pattern couples distant unknowns."""
    A, more = A.tocoo(), sp.diags_array([1.0] * 3, offsets=[-offset, 0, offset], shape=A.shape).tocoo()
    return sp.csr_array((np.append(A.data, 0 * more.data), np.hstack([A.coords, more.coords])), A.shape)


class DerivativeCase(Case):
    """``terms`` are the coefficients of P, which for a pencil are −A and M, and ``t`` those of the tᵢ."""

    def __init__(self, seed):
        self.seed, self.door, self.rng = seed, "derivative", (rng := np.random.default_rng([seed, 20]))
        self.kind, self.is_complex = str(rng.choice(KINDS)), rng.random() < 0.35
        self.is_definite, self.words = self.kind in ("definite", "stiff"), [self.kind]
        (self._two_planes if self.kind == "stiff" else self._mixed)()
        self.n = self.terms[0].shape[0]
        self.terms = [with_stored_zeros(term, self.n // 2) for term in self.terms]
        self.words += [f"n={self.n}", str(self.dtype), self.form, f"mass={self.has_mass}"]

    def _two_planes(self):
        """A beam whose planes are alike, or differ by less than rounding its entries could make them."""
        rng = self.rng
        self.dtype = np.dtype(rng.choice(["f4", "f8"]))
        n, bits = (300, 14) if self.dtype == "f4" else (3000, 20)
        n, ratio = int(rng.integers(20, n)), 1 + (rng.random() < 0.8) * 2.0 ** -rng.integers(2, bits)
        B, values = sg.gallery.beam(n), sg.gallery.beam_eigenvalues(n)
        self.terms = [-sp.block_diag([B, ratio * B], "csr"), sp.eye_array(2 * n, format="csr")]
        self.roots = np.append(values, ratio * values)[:, None]
        self.t = np.array([-self.roots[:, 0], np.ones(2 * n)])
        self.R = self.L_inverse = self.R_inverse = lambda X: np.vstack(
            [dst(half, 1, axis=0, norm="ortho") for half in np.split(X, 2)]
        )
        self.form, self.has_mass, self.is_complex, self.sigma = "sparse", False, False, 0.0
        self.words.append(f"ratio={ratio}")

    def _mixed(self):
        rng = self.rng
        n = int(rng.integers(3, 40 if rng.random() < 0.7 else 350))
        values = np.cumsum(rng.integers(1, 5, n) * (rng.random(n) > rng.choice([0, 0.3, 0.6]))) / 4 + 0.25
        values -= values[0] * (self.kind == "definite" and rng.random() < 0.3)  # rigid motions
        values[-1] += 1
        if self.kind == "polynomial":
            self.roots = np.column_stack([values * (1j - 1 / 8), values * (-1j - 1 / 8)])
        else:
            self.roots = values[:, None] * (1 + 0.5j if self.is_complex and not self.is_definite else 1)
        masses = 2.0 ** rng.integers(-1, 2, n) * 2.0 ** rng.choice([0, -10, 12])
        self.t = np.array([polyfromroots(roots) for roots in self.roots]).T * masses
        R = self._mixer(n)
        L = R.conj().T if self.is_definite else self._mixer(n)
        self.t = self.t if self.t.imag.any() else self.t.real
        # A factor that is no short number has the entries rounded, which splits the copies.
        factor = rng.choice([1, 1, 1.1])
        self.terms, self.t = [sp.csr_array(L * t @ R) * factor for t in self.t], self.t * factor
        self.R, self.L_inverse, self.R_inverse = (partial(np.matmul, X) for X in (R, la.inv(L), la.inv(R)))
        self.dtype, self.has_mass = self.terms[0].dtype, True
        self.form = str(rng.choice(["sparse", "sparse", "dense", "operator" if n < 40 else "sparse"]))
        self.sigma = rng.choice([-0.1, -0.1, rng.choice(self.roots[:12, 0]) + 0.03])
        self.words.append(f"factor={factor}")

    def _mixer(self, n):
        steps = self.rng.integers(-1, 2, (2, n - 1)) / 4
        steps = steps[0] + 1j * steps[1] if self.is_complex else steps[0]
        return (np.eye(n) + np.diag(steps, 1))[:, self.rng.permutation(n)]

    def posed(self, terms, form=sp.csr_array):
        if self.kind == "polynomial":
            return sg.Polynomial(*map(form, terms)), None
        return form(-terms[0]), form(terms[1]) if self.has_mass else None

    def solved(self, A, M):
        """The k nearest to σ, by any door, whether or not they end within a cluster."""
        rng, k = self.rng, int(self.rng.integers(1, min(9, self.n)))
        calls = ["eigs", "refine", "track"] + ["eigsh", "eigsh"] * self.is_definite
        calls += ["interval"] * (self.is_definite and self.form != "operator")
        call, is_saved = rng.choice(calls), rng.random() < 0.3
        self.words += [call, f"k={k} sigma={self.sigma} saved={is_saved}"]
        if call == "interval":
            values = np.unique(self.roots)
            result = sg.eigsh_interval(A, (-values[-1], values[min(k, len(values) - 1) - 1 :][:2].mean()), M)
        else:
            result = (sg.eigsh if call == "eigsh" else sg.eigs)(A, k, M, sigma=self.sigma)
        if call == "refine" and result.converged:
            result = sg.refine(A, result, M)
        if call == "track" and result.converged:
            *_, result = sg.track([A if M is None else (A, M)] * 2, result)
        if is_saved:
            with tempfile.TemporaryDirectory() as folder:
                result.save(path := Path(folder, "modes.npz"))
                result = sg.load(path)
        return result

    def random(self, *shape):
        real, imag = self.rng.standard_normal((2, *shape))
        return real + 1j * imag if self.is_complex else real

    def direction(self):
        """On the pattern of each term, and Hermitian if the problem is."""
        changes = [sp.csr_array((self.random(A.nnz), A.indices, A.indptr), A.shape) for A in self.terms]
        changes = [abs(A).max() * dA for A, dA in zip(self.terms, changes, strict=True)]
        changes[1] *= self.has_mass
        return [dA + dA.conj().T for dA in changes] if self.is_definite else changes

    def theory(self, result, changes):
        """dΛ, dV, the columns of each eigenvalue, and those that lack copies."""
        (w, V), groups, cut = result, [], np.zeros(len(result.eigenvalues), bool)
        nearest = self.roots.ravel()[abs(w[:, None] - self.roots.ravel()).argmin(axis=1)]
        dL, dV = np.zeros((len(w),) * 2, complex), np.zeros(V.shape, complex)
        for value in np.unique(nearest):
            groups.append(group := np.flatnonzero(nearest == value))
            inside, U = (self.roots == value).any(axis=1), V[:, group]
            if inside.sum() > len(group):
                cut[group] = True
                continue
            f = -self.L_inverse(sum(value**j * (dA @ U) for j, dA in enumerate(changes)))
            slopes = polyval(value, polyder(self.t))[inside, None]
            dL[np.ix_(group, group)] = la.solve(self.R(U)[inside], f[inside] / slopes)
            gaps = self.t[-1] * (value - self.roots).prod(axis=1)
            D = self.R_inverse(f / np.where(inside, np.inf, gaps)[:, None])
            own = (
                U.conj().T @ (changes[1] @ U) / 2 if self.is_definite else np.diag((U.conj() * D).sum(axis=0))
            )
            dV[:, group] = D - U @ own
        return dL, dV, groups, cut

    def derivative(self):
        form = {"sparse": sp.csr_array, "dense": sp.csr_array.toarray, "operator": aslinearoperator}[
            self.form
        ]
        A, M = self.posed([term.astype(self.dtype) for term in self.terms], form)
        if not (result := self.solved(A, M)).converged:
            self.words.append(result.message)
            return "short"
        sensitivity, changes = sg.Sensitivity(A, result, M), self.direction()
        truth = self.theory(result, changes)
        for check in self.rng.permutation([self.forward, self.reverse, self.diagonal]):
            check(sensitivity, result, changes, *truth)
        return "right"

    def forward(self, sensitivity, result, changes, dL, dV, groups, cut):
        found, said = listened(sensitivity.forward, *self.posed(changes))
        require(isinstance(found, ValueError) == cut.all(), "wrong refusal", found, cut)
        if cut.all():
            return
        require(("cuts a cluster" in said) if cut.any() else not said, "wrong warning", said, cut)
        require((np.isnan(np.vstack(found)) == cut).all(), "wrong columns are NaN", found[0], cut)
        for group in (group for group in groups if not cut[group].any()):
            misses = abs(found[0][group, None] - la.eigvals(dL[np.ix_(group, group)]))
            require(misses[linear_sum_assignment(misses)].max() <= 1e-8 * abs(dL).max(), "wrong dw", misses)
            miss, U = found[1][:, group] - dV[:, group], result.eigenvectors[:, group]
            if self.kind == "polynomial" and len(group) > 1:  # only the subspace has a derivative
                miss = miss - U @ la.lstsq(U, miss)[0]
            require(
                la.norm(miss) <= 1e-8 * max(la.norm(dV), la.norm(U)), "wrong dV", la.norm(miss), la.norm(dV)
            )

    def slope(self, bars, changes):
        bars = bars[0].coefficients if self.kind == "polynomial" else (-bars[0], bars[1])
        pairs = [(bar, dA) for bar, dA in zip(bars, changes, strict=True) if bar is not None]
        if self.form == "operator":
            return sum(np.vdot(bar @ np.eye(self.n), dA.toarray()).real for bar, dA in pairs)
        return sum(bar.conj().multiply(dA).sum().real for bar, dA in pairs)

    def reverse(self, sensitivity, result, changes, dL, dV, groups, cut):
        """A p×p w_bar, and a V_bar that no change of basis alters."""
        V, p = result.eigenvectors, len(cut)
        w_bar, V_bar = self.random(p, p) * np.outer(~cut, ~cut), self.random(*V.shape) * ~cut + 0 * V
        for group in (group for group in groups if len(group) > 1):
            U, bar = V[:, group], V_bar[:, group]
            V_bar[:, group] = bar @ (bar.conj().T @ U) if self.is_definite else bar - U @ la.lstsq(U, bar)[0]
        bars, said = listened(sensitivity.reverse, w_bar, V_bar)
        require(not isinstance(bars, ValueError) and not said, "wrong refusal", bars, said)
        miss = self.slope(bars, changes) - (np.vdot(w_bar, dL) + np.vdot(V_bar, dV)).real
        size = la.norm(w_bar) * la.norm(dL) + la.norm(V_bar) * max(la.norm(dV), la.norm(V))
        require(abs(miss) <= 1e-8 * size, "wrong gradient", miss, size)
        if cut.any():
            V_bar[0, cut.argmax()] = 1
            require(isinstance(listened(sensitivity.reverse, None, V_bar)[0], ValueError), "unseen cut")

    def diagonal(self, sensitivity, result, changes, dL, dV, groups, cut):
        """The sum of one eigenvalue's copies has a gradient, and one of them has none."""
        for group in groups:
            w_bar = np.isin(np.arange(len(cut)), group) * 1.0
            bars, said = listened(sensitivity.reverse, w_bar)
            require(
                isinstance(bars, ValueError) == cut[group].any() and not said, "wrong refusal", bars, said
            )
            if cut[group].any():
                continue
            miss = self.slope(bars, changes) - (w_bar @ dL.diagonal()).real
            require(abs(miss) <= 1e-8 * abs(dL).max(), "wrong gradient", miss)
            if len(group) > 1:
                w_bar[group[0]] = 0
                require("basis" in listened(sensitivity.reverse, w_bar)[1], "no warning")
