"""Threads for independent work, with BLAS held to one thread meanwhile."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class _Team(threading.local):
    """The pool of the run on this thread. Pool threads have none, so nested work stays serial."""

    pool: ThreadPoolExecutor | None = None
    size = 1


class _BlasLimit:
    """BLAS's thread count is process-wide: the first run in sets it, and the last one out restores it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(_blas().limit(limits=1))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


_team = _Team()
serial_blas = _BlasLimit()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def team(workers: int | None) -> Iterator[None]:
    """Let ``spread`` use this many threads, the caller's included."""
    outer, size = (_team.pool, _team.size), workers or available_cores()
    with ThreadPoolExecutor(max(size - 1, 1), "sparse_grqi") as pool:
        _team.pool, _team.size = pool, size
        try:
            yield
        finally:
            _team.pool, _team.size = outer


def spread(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """``[function(item) for item in items]``, with the items started in order on the team's threads."""
    tasks, pool, size = list(items), _team.pool, _team.size
    if pool is None or min(size, len(tasks)) < 2:
        return [function(item) for item in tasks]
    outcomes: list[Any] = [None] * len(tasks)
    queue = iter(range(len(tasks)))

    def work() -> None:
        try:
            for k in queue:
                outcomes[k] = function(tasks[k])
        finally:
            for _ in queue:  # after an error or Ctrl-C, leave nothing for the others
                pass

    with serial_blas:
        others = [pool.submit(copy_context().run, work) for _ in range(min(size, len(tasks)) - 1)]
        _team.size = 1
        try:
            work()
        finally:
            _team.size = size
            wait(others)
    for other in others:
        other.result()
    return outcomes


def over_rows(function: Callable[[int, int], Outcome], n: int, work: int) -> list[Outcome]:
    """Spread ``function(first, last)`` over n rows that cost about ``work`` operations in all.

    The pieces depend on the problem alone, so sums come out the same on any number of threads.
    """
    pieces = min(max(n, 1), 1 << min(int(work // 400_000).bit_length(), 4))
    return spread(lambda k: function(n * k // pieces, n * (k + 1) // pieces), range(pieces))
