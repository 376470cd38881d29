"""Threads for independent work, with BLAS held to one thread meanwhile.

Ctrl-C raises in the main thread alone, at any call or turn of a loop. Two rules follow.

- The other threads must be told. A failure in one item of a ``spread`` raises an alarm, and every thread that
  works for that ``spread``, at any depth, raises ``Cancelled`` at its next ``checkpoint``.
- Any step here may be cut short. So threads meet only through locks and queues that are written in C, since
  an interrupt inside a ``Future`` or a ``Condition`` can leave it locked, and all tidying up can be repeated.
"""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from contextvars import copy_context
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import LibController, ThreadpoolController

from . import cgroups, forks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_PIECE, _HALVINGS = 400_000, 4  # the operations that are worth sharing among threads, in at most 2⁴ pieces
_POLL = 0.05  # seconds after which a waiting thread looks for an alarm, or a signal that did not wake it


class Cancelled(BaseException):
    """Nobody waits for this work any more. It is no ``Exception``, so that no fallback answers it."""


class _Pool:
    """Threads that start when they are first needed, and run jobs until they are dismissed."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def start(self, jobs: Sequence[Callable[[], None]]) -> None:
        """Offer each job a thread of its own. Jobs must not raise."""
        while len(self._threads) < len(jobs):
            # A daemon, so that a pool whose dismissal was interrupted cannot keep Python from exiting.
            thread = threading.Thread(target=self._serve, name="sparse_grqi", daemon=True)
            thread.start()
            self._threads.append(thread)
        for job in jobs:
            self._jobs.put(job)

    def dismiss(self) -> None:
        self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        while job := self._jobs.get():
            job()
            del job  # it holds its arrays
        self._jobs.put(None)  # for the next thread


class _Team(threading.local):
    """The pool of the run on this thread. Pool threads have none, so nested work stays serial."""

    pool: _Pool | None = None
    size = 1
    #: One for each piece of work that this thread's is part of. It is true once that work is given up.
    alarms: tuple[object, ...] = ()


class _Lowered(threading.local):
    """The counts that only this thread can restore."""

    def __init__(self) -> None:
        self.counts: dict[LibController, int] = {}


class _BlasLimit:
    """Holds BLAS to one thread. Blocks nest, and those of different threads may overlap in any order.

    A count that belongs to the process, as that of OpenBLAS on pthreads does, is restored by the last thread
    out. One that belongs to a thread, as MKL's and OpenMP's can, is lowered and restored by each for itself.
    A count is on record from before it is lowered until after it is restored, so ``unwind`` can finish
    whatever an interrupt has cut short.
    """

    def __init__(self) -> None:
        self.lock, self._own = threading.RLock(), _Lowered()
        #: How many blocks are open on each thread that has any.
        self._depths: dict[int, int] = {}
        self._counts: dict[LibController, int] = {}
        self._process_wide: dict[LibController, bool] = {}

    @property
    def depth(self) -> int:
        return self._depths.get(threading.get_ident(), 0)

    def __enter__(self) -> None:
        depth = self._depths.get(thread := threading.get_ident(), 0)
        try:
            self._depths[thread] = depth + 1
            if not depth:
                libraries = _blas().lib_controllers
                with self.lock:
                    for library in libraries:
                        self._lower(library)
        except BaseException:
            self._recover(depth)
            raise

    def __exit__(self, *_: object) -> None:
        if (depth := self._depths.get(thread := threading.get_ident(), 0)) > 1:
            self._depths[thread] = depth - 1
        else:
            self.unwind(0)

    def unwind(self, depth: int) -> None:
        """Close this thread's blocks until no more than so many are open."""
        try:
            self._close(depth)
        except BaseException:
            self._recover(depth)
            raise

    def forget(self) -> None:
        """Close the blocks of all threads, in a forked child, which may never come to their ends."""
        self._depths.clear()
        self.unwind(0)

    def _recover(self, depth: int) -> None:
        with suppress(RuntimeError):  # under a debugger, an exception can skip the end of `with self.lock`
            self.lock.release()
        self._close(depth)

    def _close(self, depth: int) -> None:
        if depth := min(depth, self.depth):
            self._depths[threading.get_ident()] = depth
            return
        self._depths.pop(threading.get_ident(), None)
        with self.lock:
            _restore(self._own.counts)
            if not self._depths:
                _restore(self._counts)

    def _lower(self, library: LibController) -> None:
        if library in self._counts or (count := library.num_threads) in (None, 1):
            return
        # Whose count it is depends on the build and on threadpoolctl's version, so another thread looks.
        known = library in self._process_wide
        before = None if known else _count_elsewhere(library)
        record = self._counts if self._process_wide.get(library) else self._own.counts
        record[library] = count
        _set_count(library, 1)
        if library.num_threads != 1:  # the user's own limit, on another thread, has the say
            del record[library]
        elif not known:
            self._process_wide[library] = before != _count_elsewhere(library)
            if self._process_wide[library]:
                self._counts[library] = count
                del record[library]


def _count_elsewhere(library: LibController) -> int:
    counts: list[int] = []
    other = threading.Thread(target=lambda: counts.append(library.get_num_threads()), daemon=True)
    other.start()
    other.join()
    return counts[0]


def _set_count(library: LibController, count: int) -> None:
    library.set_num_threads(count)
    _disown(library)


def _disown(library: LibController) -> None:
    """From threadpoolctl 3.8 on, the thread that sets OpenBLAS's count owns it, and others are ignored.

    The end of a ``limit`` block gives that up, unless a block of the user's is open on this thread.
    """
    if hasattr(library, "clear_controlling_thread"):
        with _blas().select(user_api=[]).limit(limits=None):
            pass


def _restore(counts: dict[LibController, int]) -> None:
    for library, count in list(counts.items()):
        if library.num_threads == 1:  # any other count is the user's later choice
            library.set_num_threads(count)
        if library.num_threads == 1 and hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)  # the owner has left, into a block of the user's
            library.set_num_threads(count)
        _disown(library)
        del counts[library]


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


def _leave_the_parents_run() -> None:
    """A child has none of the pool's threads, and its own work is no part of the run that forked it."""
    _team.pool, _team.size, _team.alarms = None, 1, ()
    serial_blas.forget()


_team = _Team()
serial_blas = _BlasLimit()
forks.hold_during_fork(serial_blas.lock)
forks.in_child(_leave_the_parents_run)


def available_cores() -> int:
    """The cores that this process may run on, or fewer if its quota of time would not keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cgroups.cpu_quota()))


@contextmanager
def team(workers: int | None) -> Iterator[None]:
    """Let ``spread`` use this many threads, the caller's included.

    Its end also closes any ``serial_blas`` block inside it whose own end was interrupted.
    """
    outer, depth, pool = (_team.pool, _team.size, _team.alarms), serial_blas.depth, _Pool()
    try:
        _team.pool, _team.size = pool, workers or available_cores()
        yield
    finally:
        try:
            if _team.pool is pool:  # not so after a fork, or if the garbage collector ends this block
                _team.pool, _team.size, _team.alarms = outer
                serial_blas.unwind(depth)
        finally:
            pool.dismiss()


@contextmanager
def cancelled_by(alarm: object) -> Iterator[None]:
    """Work that ends at its next ``checkpoint`` once ``bool(alarm)`` is true."""
    outer = _team.alarms
    try:
        _team.alarms = (*outer, alarm)
        checkpoint()
        yield
    finally:
        _team.alarms = outer


def checkpoint() -> None:
    """Raise ``Cancelled`` if the work that this thread's is part of has been given up."""
    if any(_team.alarms):
        raise Cancelled


def wait_for(lock: threading.Lock) -> None:
    """Wait until an earlier item of the same ``spread`` releases the lock, or has failed to."""
    while not lock.acquire(timeout=_POLL):
        checkpoint()
    lock.release()


def spread(
    function: Callable[[Item], Outcome], items: Iterable[Item], blas: bool = True, most: int | None = None
) -> list[Outcome]:
    """``[function(item) for item in items]``, with the items started in order on the team's threads.

    ``blas=False`` promises that the function calls no BLAS, which then need not be held to one thread.
    There is a ``checkpoint`` before each item. An error is raised once the other threads have stopped.
    """
    tasks, size, outer = list(items), _team.size, _team.alarms
    if size < 2 or (threads := min(size, len(tasks), most or size)) < 2 or (pool := _team.pool) is None:
        outcomes: list[Any] = []
        for item in tasks:
            if outer and any(outer):
                raise Cancelled
            outcomes.append(function(item))
        return outcomes
    return _on_threads(function, tasks, pool, threads, serial_blas if blas else nullcontext())


def _on_threads(
    function: Callable[[Item], Outcome], tasks: list[Item], pool: _Pool, threads: int, limit: Any
) -> list[Outcome]:
    """A helper works while it holds its turn. The caller ends by taking every turn for good, so it waits for
    the helpers that have begun, and the others never begin.
    """
    outcomes: list[Any] = [None] * len(tasks)
    alarm: list[bool] = []
    errors: list[BaseException] = []
    size, outer, queue = _team.size, _team.alarms, iter(range(len(tasks)))
    alarms, turns = (*outer, alarm), [threading.RLock() for _ in range(threads - 1)]

    def work() -> None:
        _team.size, _team.alarms = 1, alarms
        for k in queue:
            if any(alarms):
                raise Cancelled
            outcomes[k] = function(tasks[k])

    def helper(turn: Any) -> None:
        if turn.acquire(blocking=False):
            try:
                with limit:  # each thread may have a count of its own
                    work()
            except BaseException as error:
                errors.append(error)
                alarm.append(True)
            finally:
                turn.release()

    def join() -> None:
        for turn in turns:
            while not turn.acquire(timeout=_POLL):
                if os.getpid() != pool.process:
                    raise RuntimeError(
                        "a process that is forked amid work on threads cannot finish that work"
                    )

    with limit:
        try:
            pool.start([partial(copy_context().run, helper, turn) for turn in turns])
            work()
            join()
        except BaseException as error:
            alarm.append(True)
            errors.append(error)
            join()
        finally:
            _team.size, _team.alarms = size, outer
    if errors:
        try:
            # An interrupt comes first, since the caller may recover from an error; then the earliest cause.
            raise min(errors, key=lambda error: (isinstance(error, Cancelled), isinstance(error, Exception)))
        finally:
            errors.clear()  # their tracebacks hold this frame, and so all their arrays, in a cycle
    return outcomes


def among_teams(
    function: Callable[[Item], Outcome], items: Sequence[Item], most: int, least: int
) -> list[Outcome]:
    """``spread`` over at most so many items at once, each with a team of at least so many threads."""
    most = max(min(most, _team.size // least, len(items)), 1)
    size = _team.size // most

    def with_team(item: Item) -> Outcome:
        with team(size):
            return function(item)

    return spread(with_team, items, most=most)


def over_rows(
    function: Callable[[int, int], Outcome], n: int, work: int, blas: bool = False
) -> list[Outcome]:
    """Spread ``function(first, last)`` over n rows that cost about ``work`` operations in all.

    The pieces depend on the problem alone, so sums come out the same on any number of threads.
    """
    pieces = min(max(n, 1), 1 << min(int(work // _PIECE).bit_length(), _HALVINGS))
    if pieces == 1 and not _team.alarms:
        return [function(0, n)]
    return spread(lambda k: function(n * k // pieces, n * (k + 1) // pieces), range(pieces), blas)


def in_phases(work: Callable[[int], bool], pieces: int) -> None:
    """Let each thread call ``work(home)`` until that is true; see kernels/phases.py. Homes lie far apart."""

    def stay(thread: int) -> None:
        while not work(thread * pieces // threads):
            checkpoint()
            time.sleep(0)

    if (threads := min(_team.size, pieces)) == 1:
        checkpoint()
        stay(0)
    else:
        spread(stay, range(threads), blas=False)
