"""What a forked child must not inherit.

A child gets its parent's memory, but only the thread that forked. A lock that another thread held stays
locked for good, so each lock that outlives a call is either taken for the time of the fork, if what it guards
must reach the child whole, or replaced in the child.
"""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

_PACKAGE = __name__.partition(".")[0]


def in_child(reset: Callable[[], None]) -> None:
    """Run this in every forked child."""
    if hasattr(os, "register_at_fork"):  # Windows cannot fork
        os.register_at_fork(after_in_child=reset)


def hold_during_fork(lock: Any) -> None:
    """Make every fork wait until no other thread holds this re-entrant lock."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


def _unlock_cached_properties() -> None:
    """Before Python 3.12, all instances of a class share one lock for each ``cached_property``."""
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{_PACKAGE}.") and module]
    classes = {value for module in modules for value in vars(module).values() if isinstance(value, type)}
    for owner in classes:
        for member in vars(owner).values():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    in_child(_unlock_cached_properties)

with suppress(ImportError):  # Numba holds this lock, which is not public, to compile a kernel or to load one
    from numba.core.compiler_lock import global_compiler_lock

    hold_during_fork(global_compiler_lock)
