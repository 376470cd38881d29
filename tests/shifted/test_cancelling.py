"""After a failure or Ctrl-C, the jobs that are under way end too, on threads and on executors."""

import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

import sparse_grqi as sg
from sparse_grqi.linalg import threads
from sparse_grqi.problem.prepare import prepare
from sparse_grqi.search import band
from sparse_grqi.shifted.remote import Remote
from sparse_grqi.shifted.shifts import Shifts
from sparse_grqi.solvers.superlu import SuperLU

TRIES = 12_000  # of 10 ms each, after which a test has failed


def appears(path):
    return any(path.exists() or time.sleep(0.01) for _ in range(TRIES))


def endless(folder, shifts):
    (folder / "started").touch()
    try:
        for _ in range(TRIES):
            shifts.tally.add(0, 1)
            time.sleep(0.01)
    except threads.Cancelled:
        (folder / "cancelled").touch()
        raise


def beside_it(folder, fails, _):
    assert appears(folder / "started")
    if fails:
        raise ArithmeticError


def press(*_):
    raise KeyboardInterrupt


@pytest.fixture(params=["threads", "processes", pytest.param("dask", marks=pytest.mark.slow)])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(2) as executor:
            yield executor
    elif request.param == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            yield executor
    else:
        distributed = pytest.importorskip("distributed", reason="the extra [dask] is not installed")
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with distributed.Client(n_workers=1, threads_per_worker=2, **local) as client:
            yield client


@pytest.mark.parametrize("error", [ArithmeticError, KeyboardInterrupt])
def test_running_jobs_of_an_executor_end(executor, error, tmp_path, monkeypatch):
    shifts = Shifts(prepare(sg.gallery.laplacian((5, 6)), None, "auto"), SuperLU)
    tasks = [partial(endless, tmp_path), partial(beside_it, tmp_path, error is ArithmeticError)]
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Remote(executor) as remote:
        with pytest.raises(error):
            remote.each(shifts, tasks, press)
        assert appears(tmp_path / "cancelled")
        remote.each(shifts, [bool], (answers := {}).__setitem__)  # the alarm was for that round alone
    assert answers == {0: True} and not list(tmp_path.glob("sparse-grqi-*"))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("work", ["_found", "_counted"])
def test_no_slice_or_count_is_finished_after_a_failure(monkeypatch, work, error):
    real, caller, started, begun, finished = (
        getattr(band, work),
        threading.get_ident(),
        threading.Event(),
        [],
        [],
    )

    def watched(*arguments):
        if threading.get_ident() == caller:
            assert started.wait(120)
            raise error
        begun.append(True)
        started.set()
        assert any(any(threads._team.alarms) or time.sleep(0.01) for _ in range(TRIES))
        finished.append(real(*arguments))

    monkeypatch.setattr(band, work, watched)
    with pytest.raises(error):
        sg.eigsh_interval(sg.gallery.laplacian((100, 101)), (0, 0.2), workers=2)
    assert begun == [True] and not finished
