"""Hundreds of modes, and few against a threaded peer: slices, both cores, and Dask."""

from functools import cache, partial

import numpy as np
import scipy.sparse.linalg as sla

import sparse_grqi as sg
from sparse_grqi.problem.prepare import prepare
from sparse_grqi.solvers.choose import direct_solver

from . import models, peers, workloads
from .measure import backward_error, digits, peak_memory, race, seconds, times
from .report import Table
from .speed import refine
from .workloads import Absent

MANY, FEW = 300, 30


@cache
def plate(k=16):
    model = models.plate()
    return workloads.solved(model.A, model.M, k)


def large_solid():
    return workloads.solved(*sg.gallery.elasticity((60, 24, 22)), 16)


def lowest(work, k):
    """The first k modes of a work that has more, and a band that holds just those."""
    return work._replace(start=work.start[:, :k].copy(), truth=work.truth[:k]), (
        0,
        work.truth[k - 1 : k + 1].mean(),
    )


def in_band(work, band, **options):
    result = sg.eigsh_interval(work.A, band, work.M, **options)
    assert result.converged and len(result.eigenvalues) == len(work.truth)
    return result


def _errors(work, *answers):
    return " / ".join(digits(backward_error(work.A, work.M, pairs)) for pairs in answers)


def _meshes():
    return {
        "rail_79841": workloads.rail,
        "Plate, n = 65,025": plate,
        "Solid, n = 28,080": workloads.elasticity,
    }


def _against(name, peer, works):
    rows = []
    for title, make in works.items():
        work = make()
        search = partial(sg.eigsh, work.A, 16, work.M, sigma=0)
        calls = partial(refine, work), partial(refine, work, workers=1), search, partial(peer, work)
        (ours, refined), (alone, _), (searching, found), (theirs, pairs) = race(*calls, patience=12)
        ratios = theirs / ours, theirs / searching, alone / ours
        rows.append([title, seconds(theirs), *map(times, ratios), _errors(work, refined, found, pairs)])
    header = ["Work", f"`eigsh` on {name}", "`refine`", "`sg.eigsh`", "`refine` on two cores over one"]
    return Table(name.lower(), [*header, "Backward errors, then the peer's"], rows)


def mkl():
    yield _against("MKL", peers.eigsh_on_mkl, _meshes() | {"Solid, n = 103,500": large_solid})


def cholmod():
    yield _against("CHOLMOD", peers.eigsh_on_cholmod, _meshes())


def _real_starts():
    membrane, coarse = models.l_shape()
    for title, make in (_meshes() | {"L-shaped membrane, n = 48,641": lambda: membrane}).items():
        work = make()
        yield (
            title,
            "Masses differ by up to 4%",
            work,
            sg.eigsh(work.A, 16, workloads.rescaled(work.M, 0.02), sigma=0),
        )
    yield title, "A mesh three levels coarser", membrane, coarse


def warm():
    rows = []
    for title, origin, work, start in _real_starts():
        search = partial(sg.eigsh, work.A, 16, work.M, sigma=0)
        calls = search, partial(sg.refine, work.A, start, work.M), partial(search, v0=start)
        (cold, found), *others, (theirs, pairs) = race(
            *calls, partial(sla.eigsh, work.A, 16, work.M, sigma=0)
        )
        assert all(result.converged for _, result in others)
        ratios = *(cold / taken for taken, _ in others), theirs / others[0][0]
        rows.append(
            [title, origin, seconds(cold), *map(times, ratios), _errors(work, others[0][1], found, pairs)]
        )
    header = [
        "Work",
        "Start",
        "`sg.eigsh`",
        "`refine` against that",
        "`v0` against that",
        "`refine` against SciPy",
    ]
    yield Table("warm", [*header, "Backward errors: `refine`, `sg.eigsh`, SciPy"], rows)


def _with_dask(work, band):
    """Seconds on one worker over those on two."""
    from distributed import Client

    taken = []
    for count in 1, 2:
        with Client(
            n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as client:
            in_band(*lowest(work, 2 * FEW), executor=client.get_executor())  # the workers load their kernels
            taken += race(partial(in_band, work, band, executor=client.get_executor()), rounds=1, warm=False)[
                :1
            ]
    return taken[0][0] / taken[1][0]


def _memory(work, call):
    """Beyond the two factors that two threads hold, in answers."""
    factor = direct_solver(prepare(work.A, work.M).pencil).nbytes
    added = peak_memory(
        call, partial(in_band, *lowest(workloads.solved(*sg.gallery.elasticity((14, 12, 12)), 51), 50))
    )[0]
    return (added - 2 * factor) / (8 * work.start.size)


def bands():
    speeds, costs = [], []
    for title, make in {"Plate, n = 65,025": plate, "Solid, n = 28,080": workloads.elasticity}.items():
        (work, band), few = (lowest(make(MANY + 1), k) for k in (MANY, FEW))
        calls = (
            partial(in_band, work, band),
            partial(refine, work),
            partial(in_band, *few),
            partial(refine, few[0]),
        )
        (finding, found), (refining, refined), *small = race(*calls, rounds=2, patience=15, warm=False)
        try:
            pairs, theirs = peers.slepc(work, band)
            ratios = map(times, (theirs / finding, theirs / refining))
            speeds.append([title, seconds(theirs), *ratios, _errors(work, found, refined, pairs)])
        except Absent as reason:
            print(f"SLEPc is skipped: {reason}")
        skew = max(abs(V.T @ (work.M @ V) - np.eye(MANY)).max() for _, V in (found, refined))
        growth = f"{finding / small[0][0]:.1f} / {refining / small[1][0]:.1f}"
        memory = " / ".join(f"{_memory(work, call):.1f}" for call in calls[:2])
        costs.append(
            [
                title,
                f"{finding:.1f} / {refining:.1f}",
                growth,
                memory,
                digits(skew),
                times(_with_dask(work, band)),
            ]
        )
    header = ["Work", "SLEPc's slicing", "`eigsh_interval`", "`refine`", "Backward errors, then SLEPc's"]
    yield Table("bands", header, speeds)
    header = [
        "Work",
        "Seconds",
        "Over 30 modes",
        "Memory, in answers",
        "VᴴMV − I",
        "Two Dask workers over one",
    ]
    yield Table("band-costs", header, costs)
