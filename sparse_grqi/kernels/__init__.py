"""Numba kernels: arrays in, arrays out.

Kernels allocate nothing and release the GIL; their callers own memory and threads. Blocks are C-ordered.
"""

from collections.abc import Callable
from typing import Any

from numba import njit

# No fastmath: it would optimise the compensation out of double-double sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the machine code on disk where there is a place for it."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable cache folder
        return njit(**_OPTIONS)(function)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. It is cached as part of them."""
    return njit(**_INNER_OPTIONS)(function)
