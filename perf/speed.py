"""Refining against solving again."""

from functools import partial

import sparse_grqi as sg

from . import peers, workloads
from .measure import backward_error, digits, race, seconds, times, value_error
from .report import Table
from .workloads import Absent

HEADER = [
    "Work",
    "Peer",
    "Ours",
    "Peer's",
    "Speed-up",
    "Backward error, ours / peer's",
    "Eigenvalue error, ours / peer's",
]


def refine(work, **options):
    result = sg.refine(work.A, work.start, work.M, **options)
    assert result.converged
    return result


def compared(title, peer_name, make, peer, ours=refine):
    try:
        work = make()
        (mine, result), (theirs, pairs) = race(partial(ours, work), partial(peer, work))
    except Absent as reason:
        return [title, peer_name, f"skipped: {reason}", *[""] * 4]
    backward = " / ".join(digits(backward_error(work.A, work.M, found)) for found in (result, pairs))
    forward = " / ".join(digits(value_error(found[0], work.truth)) for found in (result, pairs))
    return [title, peer_name, seconds(mine), seconds(theirs), times(theirs / mine), backward, forward]


def _sweep(change):
    """The last model, which the errors are measured on, and the calls that run the whole sweep."""
    work = workloads.rail()
    models = [change(work.A, 0.01 * step) for step in range(1, 13)]

    def ours(_):
        for result in sg.track(((A, work.M) for A in models), work.start):
            assert result.converged
        return result

    return (
        workloads.solved(models[-1], work.M, 16),
        lambda _: [peers.eigsh(work._replace(A=A)) for A in models][-1],
        ours,
    )


def headline():
    tridiagonal = "`eigh_tridiagonal`, selected"
    rows = [
        compared("rail_79841, 16 modes", "`eigsh(sigma=0)`", workloads.rail, peers.eigsh),
        compared(
            "3-D elasticity, n = 28,080, 16 modes", "`eigsh(sigma=0)`", workloads.elasticity, peers.eigsh
        ),
        compared(
            "af23560, 12 pairs, both sides",
            "`eigs(sigma=0)` on A and Aᵀ",
            workloads.af23560,
            peers.eigs_both_sides,
        ),
        compared(
            "Random tridiagonal, n = 10⁶, 16 pairs",
            tridiagonal,
            partial(workloads.random_tridiagonal, 10**6),
            peers.eigh_tridiagonal,
        ),
        compared(
            "Smooth tridiagonal, n = 10⁶, 16 pairs",
            tridiagonal,
            partial(workloads.smooth_tridiagonal, 10**6),
            peers.eigh_tridiagonal,
        ),
        compared(
            "tridiag(−1, 2, −1), n = 10⁶, 16 pairs",
            tridiagonal,
            partial(workloads.second_difference, 10**6),
            peers.eigh_tridiagonal,
        ),
        compared(
            'Hessenberg, n = 2,000, 8 pairs, `"grqi"`',
            '`solver="dense"`',
            partial(workloads.hessenberg, 2000),
            partial(refine, method="grqi", solver="dense"),
            partial(refine, method="grqi"),
        ),
        compared(
            "3-D Laplacian, n = 262,144, 10 modes",
            "`lobpcg` + PyAMG, same start",
            partial(workloads.cube, 64),
            peers.lobpcg,
        ),
    ]
    try:
        for change in workloads.stiffened, workloads.rescaled:
            last, peer, ours = _sweep(change)
            title = f"`track`, 12 models of rail_79841, {change.__name__}"
            rows.append(compared(title, "12 × `eigsh(sigma=0)`", lambda last=last: last, peer, ours))
    except Absent as reason:
        print(f"the sweep is skipped: {reason}")
    yield Table("headline", HEADER, rows)


def strongest():
    rivals = {
        "`eigsh` + our factorisation": partial(peers.eigsh_with, "supernodal"),
        "`eigsh` + PARDISO": partial(peers.eigsh_with, "pardiso"),
        "PRIMME + `splu`": peers.primme,
        "`lobpcg` + PyAMG": peers.lobpcg,
    }
    rows = []
    for title, make in (("rail_79841", workloads.rail), ("3-D elasticity", workloads.elasticity)):
        rows += [compared(title, name, make, peer) for name, peer in rivals.items()]
        try:
            work = make()
            pairs, taken = min((peers.slepc(work) for _ in range(2)), key=lambda run: run[1])
        except Absent as reason:
            rows.append([title, "SLEPc + MUMPS", f"skipped: {reason}", *[""] * 4])
            continue
        row = compared(title, "SLEPc + MUMPS", make, lambda _, pairs=pairs: pairs)
        rows.append([*row[:3], seconds(taken), times(taken / float(row[2].split()[0])), *row[5:]])
    yield Table("strongest", HEADER, rows)


def choices():
    """``"auto"`` against each manual choice that finishes in reasonable time, and one core against two."""
    shared = [{"solver": name} for name in ("supernodal", "superlu", "pardiso")]
    works = {
        "rail_79841": (workloads.rail, [*shared, {"solver": "amg"}, {"method": "grqi"}]),
        "3-D elasticity": (workloads.elasticity, [*shared, {"solver": "amg"}]),
        "af23560": (workloads.af23560, [*shared, {"method": "grqi"}]),
        "Random tridiagonal, n = 10⁶": (
            partial(workloads.random_tridiagonal, 10**6),
            [{"method": "grqi"}, {"method": "shared"}],
        ),
        "3-D Laplacian, n = 97,336": (
            partial(workloads.cube, 46),
            [{"solver": name} for name in ("amg", "supernodal", "krylov")],
        ),
    }
    rows = []
    for title, (make, manual) in works.items():
        manual = [
            options for options in manual if options.get("solver") != "pardiso" or peers.pardiso.available()
        ]
        try:
            work = make()
        except Absent as reason:
            print(f"{title} is skipped: {reason}")
            continue
        calls = [partial(refine, work, **options) for options in ({}, {"workers": 1}, *manual)]
        (auto, result), (alone, _), *others = race(*calls, patience=4)
        listed = ", ".join(
            f"{next(iter(options.values()))} {taken:.2g}"
            for options, (taken, _) in zip(manual, others, strict=True)
        )
        best = min(taken for taken, _ in others)
        rows.append(
            [
                title,
                f"{result.stats.method}, {result.stats.solver}",
                seconds(auto),
                listed,
                f"{auto / best:.2f}",
                times(alone / auto),
            ]
        )
    yield Table(
        "choices",
        [
            "Work",
            '`"auto"` picks',
            "Its time",
            "Manual choices, seconds",
            "Auto / best",
            "Two cores over one",
        ],
        rows,
    )
