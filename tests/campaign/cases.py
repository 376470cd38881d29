"""One case of the campaign: a problem, a front door, and the answer held against the truth."""

import traceback
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import sparse_grqi as sg

from . import spectra
from .forms import MATRICES, OPERATORS, in_form, strided

EPS = np.finfo(float).eps
#: The orders at which the package changes its way. Cases lie on both sides of each.
SWITCHES = (64, 200, 300, 500, 1000, 2000, 4000, 5000)
DOORS = (
    ("refine",) * 7 + ("wide",) + ("search",) * 6 + ("count", "band", "complete", "audit", "track", "hinf")
)


class Report(NamedTuple):
    seed: int
    door: str
    #: "right", "short" (it said so), or what went wrong.
    outcome: str
    description: str


class Wrong(Exception):
    pass


def require(holds, fault, *details):
    if not holds:
        raise Wrong(fault, *details)


class Case:
    def __init__(self, seed, largest=6000):
        self.seed = seed
        self.rng = rng = np.random.default_rng(seed)
        self.door = DOORS[seed % len(DOORS)]
        kinds = (
            spectra.HERMITIAN[:-1] if self.door in ("count", "complete", "band", "wide") else spectra.KINDS
        )
        kind, n = rng.choice(kinds), int(rng.integers(2, 64))
        if rng.random() < 0.3:
            weights = np.array(SWITCHES, float) ** -1.3
            n = min(int(rng.choice(SWITCHES, p=weights / weights.sum()) * rng.uniform(0.9, 1.15)), largest)
        n = min(n + 70, 400) if self.door == "wide" else n
        repeats = rng.choice(["none", "none", "close", "some", "many"])
        extreme = rng.choice(["", "", "", "penalty", "light"]) if kind not in ("skew", "hamiltonian") else ""
        # Beside a rotated null space of M, an eigenvalue of 1e14 is within rounding of infinity.
        problem = spectra.exact_problem(
            rng, kind, n, rng.random() < 0.3, repeats, bool(extreme) or rng.random() < 0.5
        )
        if extreme:
            problem = (spectra.penalised if extreme == "penalty" else spectra.lightened)(rng, problem)
        exponent, scale = int(rng.choice([0, 0, 0, 8, 60])), int(rng.choice([0, 0, 0, -100, 60]))
        if problem.M is None and not (abs(problem.A).sum(axis=0) + abs(problem.A).sum(axis=1)).all():
            exponent = min(exponent, 8)  # nothing shows the unit of an unknown that A lacks
        if exponent:
            problem = spectra.in_units(rng, problem, exponent, rng.random() < 0.3)
        self.problem = spectra.times(problem, 2.0**scale)
        # With index 2, A − σM is singular to rounding at the eigenvalues of penalties and light masses.
        self.low_only = bool(extreme) and kind in ("saddle", "descriptor")
        self.targets = np.flatnonzero(
            (abs(self.problem.values) <= 1.01 * self.problem.size) | (not self.low_only)
        )
        self.form = rng.choice(MATRICES if n <= 600 else MATRICES[:6])
        if self.door in ("refine", "search") and n <= 330 and rng.random() < 0.2:
            self.form = rng.choice(
                OPERATORS if not (extreme or exponent or scale or kind == "convection") else OPERATORS[:1]
            )
        self.words = [
            kind,
            f"n={problem.n}",
            str(problem.A.dtype),
            repeats,
            extreme,
            f"units={exponent}",
            f"scale={scale}",
            self.form,
        ]

    def matrices(self, problem=None):
        problem = problem or self.problem
        M = in_form(problem.M, "csr" if self.form == "low rank" else self.form)
        return in_form(problem.A, self.form), M

    def solver(self):
        if self.form in OPERATORS or self.rng.random() < 0.55:
            return "auto"
        small = ["dense", "banded"] * (self.problem.n <= 330) + ["krylov"] * (self.problem.n <= 100)
        return str(self.rng.choice(["supernodal", "superlu", *small]))

    def start(self, whole_clusters=True, chosen=None):
        """Some eigenvalues, and a good start for them: rounded, or with noise in the unknowns' own units."""
        rng, problem = self.rng, self.problem
        w = problem.values.astype(complex)
        if chosen is None:
            chosen = rng.choice(self.targets, min(rng.integers(1, 6), len(self.targets)), replace=False)
            if problem.kind in ("mesh", "convection") or rng.random() < 0.3:
                chosen = np.argsort(w.real)[: len(chosen)]
            near = np.flatnonzero((abs(w[:, None] - w[chosen]) <= 1e-3 * problem.size / len(w)).any(axis=1))
            chosen = near if len(near) <= 12 and (whole_clusters or rng.random() < 0.7) else chosen
        X = problem.vectors(chosen) / problem.units[:, None]
        X = (X if X.imag.any() else X.real) / np.linalg.norm(X, axis=0)
        noise = rng.choice([0, 1e-7, 1e-7, 1e-4])
        errors = rng.standard_normal(X.shape) * noise
        if "light" in self.words:  # a light mode has 1e-7 of the length in M's norm, and so must its errors
            errors[:, abs(w[chosen]) > 1.01 * problem.size] *= 2.0**-23
        # Where vectors grow or units hide their zeros, only errors relative to each entry leave a good start.
        relative = problem.kind == "convection" or (
            problem.kind not in spectra.HERMITIAN and np.ptp(problem.units) > 0
        )
        X = (X + errors * (abs(X) if relative else len(X) ** -0.5)) * problem.units[:, None]
        if not noise and abs(X[X != 0]).min() > 1e-30 and abs(X).max() < 1e30:
            X = X.astype(np.complex64 if X.dtype.kind == "c" else np.float32)
        self.words += [f"p={len(chosen)}", f"noise={noise}"]
        return chosen, strided(X) if rng.random() < 0.3 else X

    def tolerance(self, values):
        """The error of a success: the last digits, or what an operator's own products leave."""
        floor = self.problem.size * (1e-3 if self.form not in OPERATORS else 1)
        relative = {"single": 3e-3, "operator": 1e-10, "one-sided": 1e-10}.get(self.form, 1e-13)
        return relative * np.maximum(abs(values), floor).astype(float)

    def examine(self, result, expected, problem=None):
        """Bounds always hold, and a success has the expected values, small residuals and paired sides."""
        problem = problem or self.problem
        w, V, W = result.eigenvalues, result.eigenvectors, result.left_eigenvectors
        gaps = abs(w[:, None] - problem.values)
        blur = 4 * np.finfo(np.longdouble).eps * abs(w) + 1e-30 * problem.size
        require(
            (gaps.min(axis=1) <= result.error_bounds + blur).all(),
            "violated bound",
            gaps.min(axis=1),
            result.error_bounds,
        )
        if not result.converged:
            self.words.append(result.message)
            return "short"
        if expected is not None:
            require(len(w) == len(expected), "false success", len(w), len(expected))
            excess = (abs(w[:, None] - expected) / self.tolerance(expected)).astype(float)
            places = linear_sum_assignment(np.log1p(excess))
            require(excess[places].max() <= 1, "false success", w, expected, excess[places].max())
        M = sp.eye_array(problem.n) if problem.M is None else problem.M
        norms = [abs(X).sum(axis=0).max() for X in (problem.A, M)]
        residuals = np.linalg.norm(problem.A @ V - M @ V * w, axis=0) / np.linalg.norm(V, axis=0)
        limit = 1e-3 if self.form == "single" else 2e-13
        require((residuals <= limit * (norms[0] + abs(w) * norms[1])).all(), "false success", "residuals")
        if W is not None and not result.message.startswith("measured"):  # an audit pairs column by column
            conditions = np.outer(np.linalg.norm(W, axis=0), norms[1] * np.linalg.norm(V, axis=0))
            defects = abs(W.conj().T @ (M @ V) - np.eye(len(w))) / np.maximum(conditions, 1)
            require(defects.max() <= 1e4 * limit, "unpaired sides", defects.max())
        return "right"

    def refine(self):
        (chosen, X), (A, M) = self.start(False), self.matrices()
        options = {
            "solver": self.solver(),
            "method": str(self.rng.choice(["auto"] * 7 + ["grqi", "newton", "shared"])),
        }
        self.words.append(str(options))
        return self.examine(sg.refine(A, X, M, **options), self.problem.values[chosen])

    def audit(self):
        (_, X), (A, M) = self.start(), self.matrices()
        steps = int(self.rng.integers(3))
        self.examine(
            sg.refine(A, X, M, maxiter=steps, tol=self.rng.choice([None, 0]) if steps else None), None
        )
        return "right"

    def complete(self):
        (chosen, X), (A, M), w = self.start(False), self.matrices(), self.problem.values.real
        blur = 1e-15 * self.problem.size
        within = w[(w[chosen].min() - blur <= w) & (w <= w[chosen].max() + blur)]
        if len(within) > 80:
            return self.refine()
        result = sg.refine(A, X, M, complete=True)
        require(not result.converged or result.missing == 0, "false success", result.missing)
        return self.examine(result, within)

    def track(self):
        (chosen, X), problem = self.start(), self.problem
        mass, step = (
            sp.eye_array(problem.n) if problem.M is None else problem.M,
            2.0 ** np.round(np.log2(problem.size)),
        )
        models = [spectra.times(problem, 2.0**t) for t in range(2)]
        if "light" not in self.words and "penalty" not in self.words:
            models.append(
                spectra.replace(
                    problem, A=sp.csr_array(problem.A + step * mass), values=problem.values + step
                )
            )
        results = sg.track((self.matrices(model) for model in models), X)
        outcomes = [
            self.examine(result, model.values[chosen], model)
            for result, model in zip(results, models, strict=True)
        ]
        return "short" if "short" in outcomes else "right"

    def search(self, most=None):
        rng, problem, w = self.rng, self.problem, self.problem.values.astype(complex)
        hermitian = problem.kind in spectra.HERMITIAN and rng.random() < 0.8
        k, sigma = min(int(rng.integers(1, 8)), len(self.targets)), None
        k = most or k
        which = str(rng.choice(["LM", "LA", "SA", "SM"] if hermitian else ["LM", "LR", "SR", "SM"]))
        if (
            rng.random() < 0.6
            or self.low_only
            or (problem.n > 600 and problem.kind not in ("hermitian", "definite", "mesh"))
        ):
            centre = rng.choice(w[abs(w) <= 1.01 * problem.size])
            which = which if rng.random() < 0.2 and which != "SM" and not self.low_only else "LM"
            sigma = centre + rng.choice([0, 1e-9, 0.37, 0.37][which != "LM" :]) * problem.size / len(w)
            sigma = sigma.real if hermitian or not sigma.imag else sigma
        options = {"solver": self.solver() if sigma is not None else "auto"}
        self.words += ["eigsh" if hermitian else "eigs", f"k={k}", which, f"sigma={sigma}", str(options)]
        A, M = self.matrices()
        result = (sg.eigsh if hermitian else sg.eigs)(A, k, M, sigma, which, **options)
        if self.examine(result, None) == "short":
            return "short"
        require(len(result.eigenvalues) == k and result.missing in (0, None), "false success", result.missing)
        excess = abs(result.eigenvalues[:, None] - w) / self.tolerance(w)
        found = linear_sum_assignment(np.log1p(excess))
        require(excess[found].max() <= 1, "false success", result.eigenvalues, excess[found].max())

        def merits(values):
            with np.errstate(all="ignore"):
                images = values if sigma is None else 1 / np.where(values == sigma, 1e-300, values - sigma)
            return (abs(images) if which[1] == "M" else images.real) * (1 if which[0] == "L" else -1)

        doubt = self.tolerance(w) * 1e3 ** (self.form != "single") * np.array([[0], [1], [-1], [1j], [-1j]])
        others = np.delete(merits(w + doubt).min(axis=0), found[1])
        worst = merits(w + doubt).max(axis=0)[found[1]].min()
        require(
            others.max(initial=-np.inf) <= worst,
            "false success",
            "ranking",
            result.eigenvalues,
            result.message,
        )
        return "right"

    def wide(self):
        """Enough modes to be sliced: a run of neighbours with a few left out, in any order."""
        rng, w = self.rng, self.problem.values.real
        p, targets = (
            min(int(rng.integers(44, 90)), len(self.targets)),
            self.targets[np.argsort(w[self.targets])],
        )
        if rng.random() < 0.4:
            return self.search(p)
        run = targets[rng.integers(len(targets) - p + 1) :][: p + rng.integers(4)]
        (chosen, X), (A, M) = self.start(chosen=rng.permutation(run)[:p]), self.matrices()
        self.words.append(solver := self.solver())
        result = sg.refine(A, X, M, solver=solver)
        if (outcome := self.examine(result, w[chosen])) == "right":
            require(
                (
                    abs(result.eigenvalues - w[chosen])
                    <= 1e-3 * self.problem.size / len(w) + self.tolerance(w[chosen])
                ).all(),
                "false success",
                "order",
            )
        return outcome

    def band(self):
        (ends, inside), (A, M) = self.interval(), self.matrices()
        if len(inside) > 150:
            return self.count()
        v0, solver = self.start()[1] if self.rng.random() < 0.3 else None, self.solver()
        self.words.append(solver)
        result = sg.eigsh_interval(A, ends, M, v0=v0, solver=solver)
        require(not result.converged or result.missing == 0, "false success", result.missing)
        require((np.diff(result.eigenvalues) >= 0).all(), "false success", "order")
        if not len(inside):
            require(not len(result.eigenvalues), "false success", result.eigenvalues)
            return "right"
        return self.examine(result, inside)

    def interval(self):
        """Its ends, and the eigenvalues in it."""
        rng, w = self.rng, self.problem.values.real
        ends = w[rng.choice(self.targets, 2)]
        ends = np.sort(
            ends + rng.choice([0, 1e-7, -0.37], 2) * np.maximum(self.problem.size, abs(ends)) / len(w)
        ).astype(float)
        blur = 4 * EPS * abs(ends) + 1e-30 * self.problem.size
        self.words.append(f"interval={ends}")
        return tuple(ends), w[(ends[0] - blur[0] <= w) & (w <= ends[1] + blur[1])]

    def count(self):
        (ends, inside), (A, M) = self.interval(), self.matrices()
        try:
            count = sg.count_eigenvalues(A, ends, M)
        except RuntimeError as error:
            self.words.append(str(error))
            return "short"
        require(count == len(inside), "false success", count, len(inside))
        return "right"

    def hinf(self):
        """Real poles with positive residues, whose gain is largest at frequency 0."""
        rng, n = self.rng, min(self.problem.n, 40)
        poles, b = rng.integers(1, 200, n) / 4, rng.integers(1, 9, n) / 4
        S, inverse = spectra._unimodular(rng, n, False, False)
        dtype = rng.choice([np.float32, np.float64, np.complex128])
        A = in_form(
            sp.csr_array(-S @ sp.diags_array(poles) @ inverse).astype(dtype),
            rng.choice(["csr", "dense", "strided"]),
        )
        result = sg.hinf_norm(A, strided((S @ b).astype(dtype)), strided((b @ inverse).astype(dtype)))
        require(abs(result.norm / (b * b / poles).sum() - 1) <= 1e-9, "false success", result.norm)
        return "right"

    def run(self):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", sg.ConvergenceWarning)
            try:
                outcome = getattr(self, self.door)()
            except Wrong as wrong:
                outcome = wrong.args[0]
                self.words += map(str, wrong.args[1:])
            except Exception as error:
                outcome, frame = "stray exception", traceback.extract_tb(error.__traceback__)[-1]
                self.words.append(f"{error!r} in {frame.name}")
        return Report(self.seed, self.door, outcome, " ".join(" ".join(self.words).split()))
