"""ARPACK's error, ours and our bound on the reference cases; the campaign of random problems."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import sparse_grqi as sg

from . import workloads
from .measure import digits
from .report import ROOT, Table

CASES = {"pencils": 10_000, "polynomials": 2000, "traps": 600, "flat": 200, "derivatives": 400}
DOORS = {
    "refine": "`refine`",
    "complete": "`refine(complete=True)`",
    "audit": "`refine`, cut short after 0 to 2 steps",
    "search": "`eigsh`, `eigs`",
    "count": "`count_eigenvalues`",
    "band": "`eigsh_interval`",
    "wide": "`refine` and `eigsh`, in slices",
    "track": "`track`",
    "polynomial": "`refine`, `eigs` and `track` of a `Polynomial`",
    "hinf": "`hinf_norm`",
    "tie": "Ties at the edge of what is wanted",
    "asymmetry": "A small loss or coupling beside stiff rows",
    "no_adjoint": "Operators with no adjoint",
    "sweep": "`track`, far from normality",
    "flat": "Flat bands, and free bodies with few digits",
    "derivative": "`Sensitivity`",
    "all": "All",
}


def cases():
    sys.path.append(str(ROOT / "tests"))
    from references import NAMES, Case

    rows = []
    for name in NAMES:
        case = Case(workloads.folder(), name)
        w, V = case.arpack(0)
        result = sg.refine(case.A, workloads.single(V), case.M)
        sizes = np.maximum(abs(result.eigenvalues), 1e-3 * abs(case.values).max())
        errors = (
            case.error(w),
            case.error(result.eigenvalues),
            (result.error_bounds / sizes).max(),
            result.backward_errors.max(),
        )
        rows.append([name, f"{case.A.shape[0]:,}", case.k, *map(digits, errors)])
    yield Table(
        "cases", ["Case", "n", "k", "ARPACK's error", "Our error", "Our bound", "Our backward error"], rows
    )


def _outcome(case):
    from campaign.families import FAMILIES

    with threadpool_limits(1):
        return FAMILIES[case[0]](case[1]).run()


def campaign():
    """The random problems of ``tests/campaign``, on all cores."""
    sys.path.append(str(ROOT / "tests"))
    cases = [(family, seed) for family, count in CASES.items() for seed in range(count)]
    with ProcessPoolExecutor() as pool:
        reports = list(pool.map(_outcome, cases, chunksize=25))
    for report in reports:
        if report.outcome != "right":
            print(*report, flush=True)
    rows = []
    for door, title in DOORS.items():
        outcomes = Counter(report.outcome for report in reports if door in (report.door, "all"))
        total, right, short = outcomes.total(), outcomes["right"], outcomes["short"]
        rows.append([title, f"{total:,}", f"{right / total:.2%}", short, total - right - short])
    yield Table(
        "campaign", ["Call", "Cases", "Right", "Fell short, and said so", "Wrong, or an exception"], rows
    )
