"""Problems that invite a silent wrong answer: ties, weak asymmetry, no adjoint, and far from normality."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import LinearOperator, splu

import sparse_grqi as sg
from sparse_grqi import gallery

from .cases import Case, require

EPS = np.finfo(float).eps


def sines(n, modes):
    return np.sin(np.pi * np.outer(np.arange(1, n + 1), modes) / (n + 1))


def roots(k, c):
    """Those of λ² + cλ + k, each without cancellation."""
    far = -(c + np.sqrt(c * c - 4 * k + 0j)) / 2
    return np.append(far, k / far)


class TrapCase(Case):
    DOORS = "tie", "asymmetry", "no_adjoint", "sweep"

    def __init__(self, seed):
        self.seed, self.rng, self.words = seed, np.random.default_rng([seed, 20]), []
        self.door = self.DOORS[seed % len(self.DOORS)]

    def matches(self, result, truth, allowed):
        """The places in ``truth`` of a success's eigenvalues, or None if it fell short."""
        gaps = abs(result.eigenvalues[:, None] - truth)
        blur = 8 * EPS * abs(result.eigenvalues)  # of the closed forms
        require((gaps.min(axis=1) <= result.error_bounds + blur).all(), "violated bound", gaps.min(axis=1))
        if not result.converged:
            self.words.append(result.message)
            return None
        excess = gaps / allowed
        places = linear_sum_assignment(np.log1p(excess))
        require(excess[places].max() <= 1, "false success", result.eigenvalues, excess[places].max())
        return places[1]

    def ranked(self, result, truth, merits, allowed):
        if (places := self.matches(result, truth, allowed)) is None:
            return "short"
        best = np.delete(merits - allowed, places).max(initial=-np.inf)
        require(best <= (merits + allowed)[places].min(), "false success", "ranking", result.eigenvalues)
        return "right"

    def tie(self):
        """A few eigenvalues beyond a crowd of equal merit, on which the search converges first."""
        rng, k = self.rng, int(self.rng.integers(1, 6))
        shape, n = (
            rng.choice(["string", "clique", "rings"]),
            int(rng.choice([40, 150, 400]) * rng.uniform(1, 1.5)),
        )
        self.words += [shape, f"n={n} k={k}"]
        if shape == "string":
            c, sign, eye = rng.choice([1, 7, 14, 21]), rng.choice([1, -1]), sp.eye_array(n // 2)
            A = sign * sp.block_array(
                [[None, eye], [-gallery.laplacian(n // 2) * 4.0**6, -c * eye]], format="csr"
            )
            truth = sign * roots(gallery.laplacian_eigenvalues(n // 2) * 4.0**6, c)
            result = sg.eigs(A, k, which="LR" if sign > 0 else "SR")
            return self.ranked(result, truth, sign * truth.real, 1e-11 * abs(truth))
        if shape == "rings":
            length, radius = int(rng.integers(3, 9)), 1 + 2.0 ** -rng.integers(2, 12)
            ring = sp.eye_array(length, k=1) + sp.eye_array(length, k=1 - length)
            radii = np.append(radius, np.minimum(rng.integers(4, 12, n // length) / 8, 1))
            truth = np.outer(radii, np.exp(2j * np.pi * np.arange(length) / length)).ravel()
            result = sg.eigs(sp.kron(sp.diags_array(radii), ring, "csr"), k)
            return self.ranked(result, truth, abs(truth), 1e-13)
        m, grid = int(rng.integers(k + 2, 25)), (int(n**0.5) + 3, int(n**0.5) + 4)
        A = sp.block_diag([gallery.laplacian(grid), m * np.eye(m) - 1], "csr")
        v0 = np.zeros((A.shape[0], k))
        v0[-1], v0[-2 - np.arange(k), np.arange(k)] = 1, -1
        truth = np.concatenate([gallery.laplacian_eigenvalues(grid), [0], np.full(m - 1, m)])
        form = LinearOperator(A.shape, A.dot, dtype=float) if rng.random() < 0.5 else A
        return self.ranked(sg.eigsh(form, k, which="SA", v0=v0), truth, -truth, 1e-12)

    def asymmetry(self):
        """A cross-coupling or a loss from far below to far above the rounding of a beam's rows."""
        rng, n = self.rng, int(self.rng.choice([30, 200, 900]))
        kind, q = rng.choice(["coupling", "loss", "state", "rotor"]), 2.0 ** rng.integers(-14, 4)
        n = min(n, 200) if kind == "state" else n
        unit = 2.0 ** np.round(4 * np.log2(n + 1))
        B, mu, eye = gallery.beam(n) * unit, gallery.beam_eigenvalues(n) * unit, sp.eye_array(n)
        k, M, X = int(rng.integers(1, 6)), None, None
        if kind == "coupling":
            A, truth = sp.block_array([[B, q * eye], [-q * eye, B]]), np.append(mu + 1j * q, mu - 1j * q)
            X = sp.block_diag([sines(n, [1])] * 2).toarray()
        elif kind == "loss":
            A, truth, X = B + 1j * q * eye, mu + 1j * q, sines(n, np.arange(1, k + 1))
        elif kind == "state":
            A, M = sp.block_array([[None, B], [-B, -q * eye]]), sp.block_diag([B, eye])
            truth = roots(mu, q)
        else:
            A, truth = sg.Polynomial(B + 1j * q * eye, 0 * eye, eye), roots(mu + 1j * q, 0.0)
        call = rng.choice(["eigs", "refine", "track"]) if X is not None else "eigs"
        self.words += [kind, call, f"n={n} q={q} k={k}"]
        if call == "eigs":
            return self.ranked(sg.eigs(A, k, M, sigma=0), truth, -abs(truth), 1e-12 * abs(truth))
        X = X.astype(np.float32)
        results = [sg.refine(A, X)] if call == "refine" else list(sg.track([A, A], X))
        found = [self.matches(result, truth, 1e-12 * abs(truth)) for result in results]
        return "short" if any(places is None for places in found) else "right"

    def no_adjoint(self):
        """Convection that makes the condition anything from 1 to 1e8. It may fall short only from 1e3 on."""
        rng = self.rng
        shape = (int(rng.integers(8, 26)), int(rng.integers(8, 26)))
        orders = rng.uniform(0, 8)
        peclet = np.round(np.tanh(orders * np.log(10) / sum(shape)) * 1024) / 1024
        A, truth = (
            gallery.convection_diffusion(shape, peclet),
            gallery.convection_diffusion_eigenvalues(shape, peclet),
        )
        operator, k = LinearOperator(A.shape, A.dot, dtype=float), int(rng.integers(1, 5))
        call = rng.choice(["products", "inverse", "refine"])
        self.words += [call, f"shape={shape} peclet={peclet} k={k}"]
        if call == "refine":
            result = sg.refine(operator, sg.eigs(A, k, sigma=0).eigenvectors.astype(np.complex64))
        elif call == "inverse":
            result = sg.eigs(
                operator, k, sigma=0, OPinv=LinearOperator(A.shape, splu(A.tocsc()).solve, dtype=float)
            )
        else:
            result = sg.eigs(operator, k, which="SR")
        outcome = self.ranked(result, truth, -truth, 1e-11 * truth)
        return "right" if outcome == "short" and orders > 3 else outcome

    def sweep(self):
        """No eigenvalues cross as the convection rises, so each result has the same modes or loses one."""
        rng, n = self.rng, int(self.rng.integers(20, 90))
        modes = rng.permutation(np.arange(1, 7))[: rng.integers(1, 4)]
        step, count = rng.choice([0.2, 0.5, 0.8, 1]) / n, int(rng.integers(4, 24))
        peclets = np.round(np.minimum(step * np.arange(count), 0.6) * 4096) / 4096
        self.words.append(f"n={n} modes={modes} step={step:.4f} count={count}")
        results = sg.track((gallery.convection_diffusion(n, P) for P in peclets), sines(n, modes))
        followed = np.ones(len(modes), bool)
        for peclet, result in zip(peclets, results, strict=True):
            truth = gallery.convection_diffusion_eigenvalues(n, peclet)
            places = self.matches(result, truth, 1e-12 * truth)
            if places is None:  # a column that was not followed may hold any mode from now on
                followed[list(result.lost) or slice(None)] = False
            else:
                require((places == modes - 1)[followed].all(), "false success", "another mode", peclet)
        return "right" if followed.all() else "short"
