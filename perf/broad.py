"""The broad suite against SciPy's best ordinary call: time, memory, the automatic choice and ``compat``."""

from functools import partial

import numpy as np
import scipy.sparse.linalg as sla

import sparse_grqi as sg
from sparse_grqi import compat

from .measure import digits, peak_memory, race, seconds, summary, times
from .models import SUITE
from .report import Table
from .workloads import single

LOOSE = 1e-3


def peer(model, library=sla, **options):
    """On A and on Aᵀ if the problem is not Hermitian."""
    solve = library.eigsh if model.hermitian else library.eigs
    if not model.hermitian:
        solve(model.A.T, model.k, model.M, model.sigma, model.which, **options)
    return solve(model.A, model.k, model.M, model.sigma, model.which, **options)


def search(model, **options):
    solve = sg.eigsh if model.hermitian else sg.eigs
    return _converged(solve(model.A, model.k, model.M, model.sigma, model.which, **options))


def refine(model, start, **options):
    return _converged(sg.refine(model.A, start, model.M, **options))


def _converged(result):
    assert result.converged, result.message
    return result


def backward_error(model, pairs):
    """With norms that an operator can give too."""
    (w, V), A = pairs, sla.aslinearoperator(model.A)
    norm = sla.onenormest(sla.LinearOperator(A.shape, A.matvec, A.matvec if model.hermitian else A.rmatvec))
    MV, mass = (V, 1) if model.M is None else (model.M @ V, abs(model.M).sum(axis=0).max())
    residuals = np.linalg.norm(A @ V - MV * w, axis=0)
    return (residuals / ((norm + abs(w) * mass) * np.linalg.norm(V, axis=0))).max()


def _solved():
    for title, make in SUITE.items():
        model = make()
        yield f"{title}, n = {model.A.shape[0]:,}, k = {model.k}", model, single(search(model).eigenvectors)


def speed():
    rows, ratios = [], {}
    for title, model, start in _solved():
        calls = partial(refine, model, start), partial(search, model), partial(peer, model)
        rounds = 100 if model.A.shape[0] < 1000 else 6
        (refining, refined), (searching, found), (theirs, pairs) = race(*calls, rounds=rounds, patience=4)
        ratios[title] = theirs / refining, theirs / searching
        errors = " / ".join(digits(backward_error(model, answer)) for answer in (refined, found, pairs))
        route = f"{refined.stats.method}, {refined.stats.solver}"
        check = "search" if found.missing is None else "count"
        rows.append([title, seconds(theirs), *map(times, ratios[title]), route, check, errors])
    header = ["Work", "SciPy", "`refine`", "From no start", "Route of `refine`", "Check"]
    yield Table("broad", [*header, "Backward errors, in that order, then SciPy's"], rows)
    ways = "`refine` from single precision", "`eigsh`, `eigs`"
    speeds = {
        way: {title.split(",")[0]: pair[k] for title, pair in ratios.items()} for k, way in enumerate(ways)
    }
    yield summary("broad-summary", f"On {len(rows)} models of our own making", speeds)


def _manual(model):
    """The solvers that finish in reasonable time."""
    if model.sigma is None:
        return ["krylov", *["dense"] * isinstance(model.A, np.ndarray)]
    return ["supernodal", "superlu", *["banded", "dense"] * (model.A.shape[0] < 1000)]


def costs():
    rows, small = [], SUITE["Small membrane"]()
    for title, model, start in _solved():
        calls = [partial(refine, model, start, solver=name) for name in ("auto", *_manual(model))]
        rounds = 100 if model.A.shape[0] < 1000 else 4
        auto, *manual = (taken for taken, _ in race(*calls, rounds=rounds, patience=2))
        loose = [partial(peer, model, library, tol=LOOSE) for library in (compat, sla)]
        (ours, _), (theirs, _) = race(*loose, rounds=rounds, patience=2)
        runs = partial(refine, model, start), partial(search, model), partial(peer, model)
        peaks = [peak_memory(run, partial(search, small))[0] / 1e6 for run in runs]
        rows.append(
            [title, f"{auto / min(manual):.2f}", f"{ours / theirs:.2f}", *(f"{peak:.0f}" for peak in peaks)]
        )
    header = ["Work", '`"auto"` / best manual solver', f"`compat` / SciPy at tol={LOOSE:g}"]
    yield Table("broad-costs", [*header, "MB added by `refine`", "From no start", "By SciPy"], rows)
