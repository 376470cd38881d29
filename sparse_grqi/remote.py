"""Jobs on an executor's workers, each of which receives the matrices once and keeps its factors."""

import os
import threading
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, CancelledError, Future, wait
from contextlib import nullcontext
from copy import copy
from typing import Any

from .shifts import Job, Shifts, Tally, Task
from .threads import serial_blas

#: Seconds to wait for a Dask cluster that has lost all its workers.
PATIENCE = 20.0

_WORKER = uuid.uuid4().hex
_held: dict[str, tuple[Shifts, threading.Lock]] = {}
_holding = threading.Lock()


class Remote:
    """One problem on one executor. Use it as a context manager, so that the workers let go of it."""

    def __init__(self, executor: Any) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a concurrent.futures executor, not {type(executor).__name__}")
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        self._dask = getattr(self._executor, "_client", None)
        self._name = uuid.uuid4().hex
        self._scattered: dict[str, Any] = {}

    def __enter__(self) -> "Remote":
        return self

    def __exit__(self, *_: object) -> None:
        _forget(self._name)
        if self._scattered and self._dask is not None and self._dask.status == "running":
            self._dask.run(_forget, self._name, on_error="ignore")
        self._scattered.clear()

    def map(self, shifts: Shifts, task: Task, batches: Sequence[Sequence[Job]], keep: bool) -> list[Any]:
        """The outcomes of each batch.

        A plain executor cannot be told which worker to use. So batches go out bare, a worker that lacks
        the problem sends its batch back, and one batch for each such worker goes out again with it.
        """
        key = f"{self._name}-{id(shifts)}"
        cargo = self._cargo(key, shifts)
        outcomes: dict[int, Any] = {}
        laden = set(range(len(batches))) if self._dask is not None else set()
        while len(outcomes) < len(batches):
            waiting = sorted(set(range(len(batches))) - set(outcomes), key=lambda k: (k not in laden, k))
            futures = [
                self._executor.submit(
                    _work, uuid.uuid4().hex, key, cargo if k in laden else None, task, batches[k], keep
                )
                for k in waiting
            ]
            lacking = {}
            for k, reply in zip(waiting, self._results(futures), strict=True):
                if isinstance(reply, str):
                    lacking[reply] = k
                else:
                    outcomes[k] = reply[0]
                    shifts.tally.add(*reply[1])
            laden = set(lacking.values())
        return [outcomes[k] for k in range(len(batches))]

    def _cargo(self, key: str, shifts: Shifts) -> Any:
        cargo = _Cargo(shifts)
        if self._dask is None:
            return cargo
        if key not in self._scattered:
            self._scattered[key] = self._dask.scatter(cargo, broadcast=True, hash=False)
        return self._scattered[key]

    def _results(self, futures: list[Future[Any]]) -> list[Any]:
        try:
            staffed = time.monotonic()
            while pending := wait(futures, 0.2, FIRST_EXCEPTION).not_done:
                for future in set(futures) - pending:
                    future.result()
                if self._dask is None or self._dask.nthreads():
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > PATIENCE:
                    raise BrokenExecutor("the cluster has no workers left")
            return [future.result() for future in futures]
        except Exception as error:
            if isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker":
                raise RuntimeError(
                    f"the executor lost a worker and the work on it ({type(error).__name__}: {error}); "
                    "restart it, with more memory if that is what ran out, or pass executor=None"
                ) from error
            raise
        finally:
            for future in futures:
                future.cancel()


class _Cargo:
    def __init__(self, shifts: Shifts) -> None:
        self.problem, self.build = shifts.problem, shifts.build


def _work(_attempt: str, key: str, cargo: _Cargo | None, task: Task, batch: Sequence[Job], keep: bool) -> Any:
    """Runs on a worker. The first argument stops Dask from taking a second attempt for the first."""
    with _holding:
        if key not in _held:
            if cargo is None:
                return f"{_WORKER}-{os.getpid()}"
            for stale in list(_held)[:-1]:
                del _held[stale]
            _held[key] = Shifts(cargo.problem, cargo.build), threading.Lock()
        held, turn = _held[key]
        concurrent = held.solver.concurrent
    shifts = copy(held)  # the same solver and factors under a tally of this batch's own
    shifts.tally = Tally()
    with serial_blas, nullcontext() if concurrent else turn:
        outcomes = shifts.run(task, batch, keep)
    return outcomes, (shifts.tally.factorizations, shifts.tally.solves)


def _forget(name: str) -> None:
    with _holding:
        for key in [key for key in _held if key.startswith(name)]:
            del _held[key]
