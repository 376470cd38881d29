"""Draw the manual's pictures again: ``python docs/images/make.py [FOLDER]``."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from matplotlib.figure import Figure

import sparse_grqi as sg


def overview(figure):
    n, k = 10_000, 12
    A, exact = sg.gallery.beam(n), sg.gallery.beam_eigenvalues(n)[:k]
    w, V = sla.eigsh(A, k, sigma=0, v0=np.random.default_rng(0).random(n))
    result = sg.refine(A, V)
    order, mode = np.argsort(result.eigenvalues), np.arange(1, k + 1)
    floor = 2.0**-53  # the formula for the exact values is itself evaluated in double precision
    ax = figure.subplots()
    for errors, style, color, label in (
        (np.sort(w) - exact, "s-", "C1", "SciPy's eigsh: true error"),
        (result.error_bounds[order], "--", "C0", "after refine: error bound"),
        (result.eigenvalues[order] - exact, "o-", "C0", "after refine: true error"),
    ):
        ax.semilogy(mode, np.maximum(np.abs(errors) / exact, floor), style, color=color, ms=5, label=label)
    ax.set(xlabel="mode", ylabel="relative error of the eigenvalue", xticks=mode, ylim=(1e-17, 1e-1))
    ax.set_title(f"The {k} lowest modes of a beam with {n:,} unknowns")
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small", loc="upper right")


def convergence(figure):
    A = sg.gallery.convection_diffusion((24, 17))
    V = sg.eigs(A, 3, sigma=0).basis
    start = V + 3e-4 * np.random.default_rng(0).standard_normal(V.shape)
    sg.plot.convergence(sg.refine(A, start, method="newton"), ax=figure.subplots())


def spectrum(figure):
    figure.set_figwidth(10.5)
    left, right = figure.subplots(1, 2)
    sg.plot.spectrum(sg.eigsh(sg.gallery.beam(2000), 12, sigma=0), ax=left)
    flow = sp.kronsum(sg.gallery.convection_diffusion(12, 2.0), sg.gallery.convection_diffusion(20, 0.2))
    sg.plot.spectrum(sg.eigs(flow, 24, sigma=2), ax=right)


def modes(figure):
    ratios = np.linspace(0.5, 2, 31)
    along, across = sg.gallery.laplacian(24), sg.gallery.laplacian(20)
    models = [sp.kronsum(along, ratio * across) for ratio in ratios]
    results = sg.track(models, sg.eigsh(models[0], 6, sigma=0))
    sg.plot.modes(results, ratios, ax=figure.subplots()).set_xlabel("ratio of the tensions in a membrane")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for draw in (overview, convergence, spectrum, modes):
        figure = Figure(figsize=(6.8, 3.8), layout="constrained")
        draw(figure)
        figure.savefig(folder / f"{draw.__name__}.png", dpi=100, metadata={"Software": None})
