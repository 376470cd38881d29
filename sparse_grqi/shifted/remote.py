"""Jobs on an executor's workers, each of which receives the matrices once and keeps its factors."""

import os
import tempfile
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import closing, nullcontext, suppress
from contextvars import copy_context
from copy import copy, deepcopy
from importlib import import_module
from itertools import cycle
from typing import Any

from ..linalg import forks
from ..linalg.threads import Cancelled, cancelled_by, checkpoint, serial_blas
from .shifts import Shifts, Tally, Task

PATIENCE = 20.0  # seconds to wait for a Dask cluster that has lost all its workers
_SETBACKS = 5  # if one step loses the matrices more often, sending them is probably what ends the workers
_POLL = 0.2  # seconds between looks at the workers
_GLANCE = 0.02  # seconds between a worker's looks at an alarm's file, each of which is a system call
_WORKER = uuid.uuid4().hex
_held: dict[str, tuple[Shifts, threading.Lock]] = {}
_holding = threading.Lock()
#: The names of the latest rounds that were given up. A job ends long before this many more have been.
_given_up: deque[str] = deque(maxlen=64)


class Remote:
    """One problem on one executor. Use it as a context manager, so that the workers let go of it."""

    def __init__(self, executor: Any) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures executor, not {type(executor).__name__}")
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        self._dask: Any = getattr(self._executor, "_client", None)
        self._name = uuid.uuid4().hex
        self._scattered: set[str] = set()
        # ``submit`` may fork workers that outlive the call. They must not inherit the call's ``np.errstate``.
        self._users_context = copy_context()

    def __enter__(self) -> "Remote":
        return self

    def __exit__(self, *_: object) -> None:
        _forget(self._name)
        if self._scattered and self._dask is not None and self._dask.status == "running":
            self._dask.run(_forget, self._name, on_error="ignore")
        self._scattered.clear()

    def each(self, shifts: Shifts, tasks: Sequence[Task], collect: Callable[[int, Any], None]) -> None:
        """``collect(k, tasks[k](the worker's shifts))`` for each task, as it ends."""
        try:
            self._each(shifts, tasks, collect)
        except Exception as error:
            if isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker":
                raise RuntimeError(
                    f"the executor lost a worker and the work on it ({type(error).__name__}: {error}); "
                    "restart it, with more memory if that is what ran out, or pass executor=None"
                ) from error
            raise

    def _each(self, shifts: Shifts, tasks: Sequence[Task], collect: Callable[[int, Any], None]) -> None:
        """Tasks go out bare. A worker that lacks the problem sends its task back, to go out again with it.

        Dask can run a bare task again on any worker. It cannot restore scattered data, so those serve a
        single round, and are scattered anew when needed.
        """
        key, dask = f"{self._name}-{shifts.name}", self._dask is not None
        cargo = _Cargo(shifts)
        done: set[int] = set()
        lacking: dict[str, int] = {}
        setbacks = 0
        while waiting := [k for k in range(len(tasks)) if k not in done]:
            # Load one task for each worker that lacks the problem, send all, and sort the replies.
            laden: dict[int, Any] = dict.fromkeys(lacking.values(), cargo)
            lost = False
            if dask and (lacking or key not in self._scattered):
                self._scattered.add(key)
                copies = self._scatter(cargo, list(lacking or self._dask.nthreads())[: len(waiting)])
                laden, lost = dict(zip(waiting, cycle(copies))), not copies
            waiting.sort(key=lambda k: k not in laden)
            calls = [(key, laden.get(k), tasks[k], dask) for k in waiting]
            replies = self._replies(calls, [laden.get(k) if dask else None for k in waiting])
            lacking = {}
            with closing(replies):
                for place, reply in replies:
                    if reply is None:
                        lost = True
                    elif isinstance(reply, str):
                        lacking[reply] = waiting[place]
                    else:
                        done.add(waiting[place])
                        shifts.tally.add(*reply[1])
                        collect(waiting[place], reply[0])
            if (setbacks := setbacks + lost) > _SETBACKS:
                raise BrokenExecutor(f"the matrices were lost {setbacks} times in one step")

    def _scatter(self, cargo: "_Cargo", workers: list[str]) -> list[Any]:
        """A separate copy on each of these Dask workers that is still there.

        A broadcast will not do: Dask's memory manager drops its replicas, and it never returns if a worker
        dies in the middle of it.
        """
        copies = []
        for worker in workers:
            with suppress(OSError, KeyError):  # the scheduler cannot reach the worker, or has forgotten it
                copies.append(self._dask.scatter(cargo, workers=[worker], hash=False, timeout=_POLL))
        return copies

    def _replies(
        self, calls: list[tuple[Any, ...]], scattered: list[Any]
    ) -> Generator[tuple[int, Any], None, None]:
        """What ``_work`` returns for each call as it ends, or None if its scattered cargo was lost first.

        If one fails, or the caller stops listening, the rest are ended.
        """
        pending: dict[int, Future[Any]] = {}
        alarm = _Alarm(isinstance(self._executor, ProcessPoolExecutor))
        try:
            for k, call in enumerate(calls):
                pending[k] = self._users_context.copy().run(self._executor.submit, _work, alarm, k, *call)
            staffed = time.monotonic()
            while pending:
                wait(pending.values(), _POLL, FIRST_COMPLETED)
                checkpoint()
                for k, future in list(pending.items()):
                    if future.done() and not (future.cancelled() and scattered[k] is not None):
                        yield k, pending.pop(k).result()
                    elif scattered[k] is not None and (future.done() or scattered[k].status != "finished"):
                        pending.pop(k).cancel()
                        yield k, None
                if not pending or self._dask is None or self._dask.nthreads():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > PATIENCE:
                    raise BrokenExecutor("the cluster has no workers left")
        except BaseException:
            self._give_up(alarm, list(pending.values()))
            raise
        finally:
            alarm.remove_file()

    def _give_up(self, alarm: "_Alarm", futures: list[Future[Any]]) -> None:
        """``cancel`` stops only the jobs that have not begun. The alarm stops the others."""
        _raise_alarm(alarm.name)
        running = [future for future in futures if not future.cancel()]
        if isinstance(self._executor, ThreadPoolExecutor):
            wait(running)  # until they end, they hold this process's BLAS to one thread
        elif futures and self._dask is not None and self._dask.status == "running":
            with suppress(OSError):
                self._dask.run(_raise_alarm, alarm.name, on_error="ignore")


class _Alarm:
    """True, on a worker too, once the caller has given up one round of jobs.

    Threads and Dask's workers find its name in ``_given_up``. No message can reach the busy workers of a
    process pool, but they are on this machine, so they watch for an empty file to vanish.
    """

    def __init__(self, needs_file: bool) -> None:
        self.name, self._path, self._next_look = uuid.uuid4().hex, "", 0.0
        if needs_file:
            with suppress(OSError):  # with no room for it, the jobs run to their ends
                descriptor, self._path = tempfile.mkstemp(prefix="sparse-grqi-")
                os.close(descriptor)

    def __bool__(self) -> bool:
        if self._path and (now := time.monotonic()) >= self._next_look:
            if not os.path.exists(self._path):
                return True
            self._next_look = now + _GLANCE
        return self.name in _given_up

    def remove_file(self) -> None:
        if self._path:
            with suppress(OSError):
                os.unlink(self._path)


class _Cargo:
    def __init__(self, shifts: Shifts) -> None:
        self.problem, self.build = shifts.problem, shifts.build


def _work(alarm: _Alarm, _place: int, key: str, cargo: _Cargo | None, task: Task, dask: bool) -> Any:
    """Runs on a worker, and gives None if the alarm ends it.

    The first two arguments differ from job to job, so Dask cannot take a second attempt for the first.
    """
    with suppress(Cancelled), cancelled_by(alarm):
        return _answer(key, cargo, task, dask)
    return None


def _answer(key: str, cargo: _Cargo | None, task: Task, dask: bool) -> Any:
    with _holding:
        if key not in _held:
            if cargo is None and dask:
                return import_module("distributed").get_worker().address
            if cargo is None:
                return f"{_WORKER}-{os.getpid()}"
            for stale in list(_held)[:-1]:
                del _held[stale]
            cargo = deepcopy(cargo) if dask else cargo  # Dask's buffers need not be aligned, as kernels need
            _held[key] = Shifts(cargo.problem, cargo.build), threading.Lock()
        held, turn = _held[key]
        concurrent = held.solver.concurrent
    shifts = copy(held)  # the same solver and factors under a tally of this task's own
    shifts.tally = Tally()
    with serial_blas, nullcontext() if concurrent else turn:
        outcome = task(shifts)
    return outcome, (shifts.tally.factorizations, shifts.tally.solves)


def _forget(name: str) -> None:
    with _holding:
        for key in [key for key in _held if key.startswith(name)]:
            del _held[key]


def _raise_alarm(name: str) -> None:
    _given_up.append(name)


def _hold_nothing() -> None:
    """A forked child must not use the parent's factors: a thread may have been changing them."""
    global _holding
    _holding = threading.Lock()
    _held.clear()


forks.in_child(_hold_nothing)
