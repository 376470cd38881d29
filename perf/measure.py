"""Clocks, memory and accuracy, the same for us and for the peers."""

import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .report import ROOT, Table

_SETTLE = 0.2  # seconds for which the idle threads of MKL and OpenBLAS go on spinning


def race(*calls, rounds=6, patience=8.0, warm=True):
    """The best time and the last outcome of each call. They take turns, so a busy spell meets them all.

    The first call is ours, and gets one untimed run to load its compiled kernels. A call that has taken
    ``patience`` seconds in all is not repeated. Before a long one, the threads of the last go to sleep.
    """
    if warm:
        calls[0]()
    times, outcomes = [[] for _ in calls], [None] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            if sum(times[k]) < patience:
                outcomes[k] = None
                time.sleep(_SETTLE if max(times[k], default=1) > _SETTLE / 5 else 0)
                start = time.perf_counter()
                outcomes[k] = call()
                times[k].append(time.perf_counter() - start)
    return list(zip(map(min, times), outcomes, strict=True))


def backward_error(A, M, pairs):
    w, V = pairs
    norm = 1 if M is None else abs(M).sum(axis=0).max()
    residuals = np.linalg.norm(A @ V - (V if M is None else M @ V) * w, axis=0)
    return (residuals / ((abs(A).sum(axis=0).max() + abs(w) * norm) * np.linalg.norm(V, axis=0))).max()


def value_error(values, truth):
    """The worst relative distance from a value to the nearest true one."""
    return (abs(np.asarray(values)[:, None] - truth) / abs(truth)).min(axis=1).max()


_CHILD = """
import pickle, sys
call, warm_up = pickle.load(open(sys.argv[1], "rb"))
def status(key):
    return 1024 * int(open("/proc/self/status").read().split(key)[1].split()[0])
warm_up()
before = status("VmRSS:")
open("/proc/self/clear_refs", "w").write("5")
call()
print(status("VmHWM:") - before, status("VmHWM:"))
"""


def peak_memory(call, warm_up):
    """Bytes that a call adds at its peak in a new process, and that process's whole peak. Linux only."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "call").write_bytes(pickle.dumps((call, warm_up)))
        done = subprocess.run(
            [sys.executable, "-c", _CHILD, path], capture_output=True, text=True, cwd=ROOT, check=True
        )
    return tuple(map(int, done.stdout.split()))


def seconds(value):
    return f"{value:.3g} s"


def times(ratio):
    return f"{ratio:.1f}×" if ratio >= 0.95 else f"{ratio:.2f}× (a loss)"


def digits(error):
    return f"{error:.0e}"


def summary(name, title, ratios):
    """For each way, the mean and the extremes of its speed-ups by problem."""
    rows = []
    for way, speeds in ratios.items():
        ends = (
            f"{times(speeds[one])}, {one}" for one in (pick(speeds, key=speeds.get) for pick in (min, max))
        )
        rows.append([way, times(np.exp(np.log(list(speeds.values())).mean())), *ends])
    return Table(name, [title, "Geometric mean", "Worst", "Best"], rows)
