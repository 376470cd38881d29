"""The two experiments in the paper of Absil and Van Dooren: ``python -m perf.paper --runs N``."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import sparse_grqi as sg

from .report import Table

N = 20
#: The paper's mean and worst log10 error after 0 to 3 steps, over 10⁶ runs.
PUBLISHED = [(-1.4338, -1.0), (-4.6531, -2.6338), (-13.9359, -8.3053), (-16.5507, -15.1861)]


def angle(Q, X):
    """The largest angle between the spans of two orthonormal blocks, from its sine."""
    return np.arcsin(min(1.0, np.linalg.norm(X - Q @ (Q.conj().T @ X), 2)))


def tilted(rng, Q, by):
    """A random subspace whose largest angle to the span of the orthonormal Q is ``by``."""
    K = rng.standard_normal(Q.shape)
    K -= Q @ (Q.T @ K)
    return np.linalg.qr(Q + np.tan(by) * K / np.linalg.norm(K, 2))[0]


def first_experiment(method, seed, steps=3):
    """The sum of the right and left angles to the eigenspaces, at the start and after each step."""
    rng = np.random.default_rng([1, seed])
    E = rng.standard_normal((N, N))
    S = np.eye(N) + rng.uniform(0, 0.1) * E / np.linalg.norm(E, 2)
    inverse = np.linalg.inv(S)
    C = S * rng.permutation(np.arange(1.0, N + 1)) @ inverse
    right, left = np.linalg.qr(S[:, :5])[0], np.linalg.qr(inverse[:5].T)[0]
    by = rng.uniform(0, 0.05)
    errors = [2 * by]

    def record(step):
        errors.append(angle(right, step.basis) + angle(left, step.left_basis))

    options = {"structure": "general", "method": method, "tol": 0, "maxiter": steps, "callback": record}
    sg.refine(C, tilted(rng, right, by), left=tilted(rng, left, by), workers=1, **options)
    return errors


def hamiltonian_experiment(method, seed):
    """Whether refinement brings the full eigenspace of largest real part to within 1e-12."""
    rng = np.random.default_rng([2, seed])
    F, G, H = rng.standard_normal((3, N // 2, N // 2))
    C = np.block([[F, G + G.T], [H + H.T, -F.T]])
    w, V = np.linalg.eig(C)
    V = V[:, (abs(w.real) > abs(w.real).max() - 1e-9) & (w.imag >= 0)]
    target = np.linalg.qr(np.hstack([V.real, V.imag]) if V.imag.any() else V.real)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sg.ConvergenceWarning)
        start = tilted(rng, target, rng.uniform(0, 0.1))
        result = sg.refine(C, start, structure="hamiltonian", method=method, workers=1)
    left = np.vstack([target[N // 2 :], -target[: N // 2]])
    return (
        result.basis.shape == target.shape
        and result.left_basis is not None  # a run that falls short may have none
        and angle(target, result.basis) + angle(left, result.left_basis) < 1e-12
    )


def tables(runs=100_000):
    with ProcessPoolExecutor() as pool:

        def repeat(experiment, method, count=runs, **options):
            return np.array(
                list(pool.map(partial(experiment, method, **options), range(count), chunksize=50))
            )

        fewer = max(runs // 10, min(runs, 1000))
        grqi, newton = (
            np.log10(repeat(first_experiment, "grqi")),
            np.log10(repeat(first_experiment, "newton", fewer, steps=4)),
        )
        successes = {method: repeat(hamiltonian_experiment, method) for method in ("grqi", "auto")}

    def summary(errors, k):
        return f"{errors[:, k].mean():.2f} / {errors[:, k].max():.2f}" if k < errors.shape[1] else ""

    header = ["Step", "Paper, 1,000,000 runs", f'`"grqi"`, {runs:,} runs', f'`"newton"`, {fewer:,} runs']
    published = [f"{mean:.2f} / {worst:.2f}" for mean, worst in PUBLISHED] + ["-16.55 / -15.17"]
    yield Table(
        "paper-first", header, [[k, published[k], summary(grqi, k), summary(newton, k)] for k in range(5)]
    )
    rows = [[f'`"{method}"`', f"{runs:,}", f"{done.mean():.3%}"] for method, done in successes.items()]
    yield Table(
        "paper-hamiltonian",
        ["Method", "Runs", "Converged to the target"],
        [["Paper", "1,000,000", "99.95%"], *rows],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--write", action="store_true", help="put the tables into the manual")
    arguments = parser.parse_args()
    for table in tables(arguments.runs):
        table.publish(arguments.write)
