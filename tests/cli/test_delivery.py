"""One output that cannot be written costs no other, is named, and sets the exit status."""

import errno
import io
import os
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import meshio
import numpy as np
import pytest
from running import run as run

from sparse_grqi.cli import commands, outputs

SOLVE = "refine diagonal.npy -k 2"
FILES = {"-o": "r.npz", "--csv": "r.csv", "--vtk": "r.vtu", "--plot": "r.svg"}
EVERYTHING = " ".join(
    [SOLVE, "--dofs rows.txt --mesh points.vtu", *(f"{flag} {name}" for flag, name in FILES.items())]
)
FULL = os.strerror(errno.ENOSPC)


@pytest.fixture(autouse=True)
def model(run):
    meshio.write_points_cells("points.vtu", np.eye(5, 3), [("vertex", np.arange(5)[:, None])])
    np.savetxt("rows.txt", [[node, 1] for node in range(1, 6)], "%d")
    np.save("start.npy", np.eye(5, 2))


@pytest.fixture
def no_room_for(monkeypatch):
    """These files pass the check before the solve, and fail at their last step."""

    def no_room_for(*names, replace=os.replace):
        def refuse(draft, target):
            if Path(target).name in names:
                raise OSError(errno.ENOSPC, FULL)
            replace(draft, target)

        monkeypatch.setattr(os, "replace", refuse)

    return no_room_for


class Broken(io.StringIO):
    def __init__(self, code):
        super().__init__()
        self.code = code

    def write(self, _):
        raise OSError(self.code, os.strerror(self.code))


def written():
    return [flag for flag, name in FILES.items() if Path(name).exists()]


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize("flags", [*([flag] for flag in FILES), list(FILES)], ids=" ".join)
def test_each_file_fails_alone(run, no_room_for, flags):
    no_room_for(*(FILES[flag] for flag in flags))
    done = run(f"{EVERYTHING} --json")
    assert done.status == 2 and done.json["converged"]
    assert written() == [flag for flag in FILES if flag not in flags]
    named = [line for line in done.err.splitlines() if "error" in line]
    assert named == [f"sparse-grqi: error: cannot write {flag} {FILES[flag]}: {FULL}" for flag in flags]


@pytest.mark.parametrize(
    ("error", "status"), [(RuntimeError("no"), 2), (MemoryError(), 2), (KeyError(1), 70)]
)
def test_any_error_of_a_writer_spares_the_rest(run, monkeypatch, error, status):
    monkeypatch.setattr(outputs, "save", raising(error))
    done = run(EVERYTHING)
    assert (done.status, written()) == (status, ["--csv", "--vtk", "--plot"])
    assert "cannot write -o r.npz" in done.err and "eigenvalue" in done.out


def test_a_table_that_cannot_be_made_spares_the_result(run, monkeypatch):
    monkeypatch.setattr(commands, "modal_fields", raising(MemoryError()))
    assert (run(f"{EVERYTHING} --modal").status, written()) == (2, ["-o", "--vtk", "--plot"])


@pytest.mark.parametrize(
    "line",
    [
        SOLVE,
        f"{SOLVE} --json",
        "check diagonal.npy --start start.npy",
        "count diagonal.npy --interval 0 3",
        "hinf oscillator.mat",
        "hinf oscillator.mat --json",
        "--help",
    ],
)
@pytest.mark.parametrize(("code", "status"), [(errno.ENOSPC, 2), (errno.EBADF, 2), (errno.EPIPE, 141)])
def test_standard_output_of_every_command(run, line, code, status):
    with redirect_stdout(None if code == errno.EBADF else Broken(code)):
        done = run(line)
    assert done.status == status
    assert done.err.count(f"cannot write standard output: {os.strerror(code)}") == (status == 2)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EPIPE])
def test_a_lost_file_is_not_hidden_by_standard_output(run, no_room_for, code):
    no_room_for("r.npz")
    with redirect_stdout(Broken(code)):
        done = run(f"{SOLVE} -o r.npz --csv r.csv")
    assert (done.status, written()) == (2, ["--csv"]) and "cannot write -o" in done.err


def test_a_lost_file_does_not_hide_a_shortfall(run, no_room_for):
    no_room_for("r.npz")
    done = run("refine block_K.mtx -M block_M.mtx --start block_yesterday.npy --maxiter 0 -o r.npz")
    assert done.status == 2 and "not converged" in done.err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize(("flag", "stream"), [("--version", "stdout"), ("--unknown", "stderr")])
def test_a_full_stream_does_not_change_the_status_at_exit(flag, stream):
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-m", "sparse_grqi", flag], timeout=120, **{stream: full})
    assert done.returncode == 2
