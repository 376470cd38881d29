"""Numba kernels: arrays in, arrays out.

Kernels allocate nothing and release the GIL; their callers own memory and threads. They address arrays by
raw offsets, so ``kernel`` refuses any array whose elements are not where those offsets say, and ``lanes``
refuses to compile for dtypes that do not go together. Either raises ``TypeError``.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba.core.errors import TypingError
from numba.extending import is_jitted

from .cache import keep_on_disk

# No fastmath: it would optimise the compensation out of double-double sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_DTYPES = frozenset(map(np.dtype, (np.float64, np.complex128, np.int32, np.int64, np.bool_)))
_FIT = 0x101  # NumPy's flags for C order and for alignment

_NO_JIT = (
    "sparse_grqi cannot run with NUMBA_DISABLE_JIT set, because its kernels exist only as machine code: "
    "unset NUMBA_DISABLE_JIT, or set it to 0, and start Python again"
)


def kernel(function: Callable[..., Any], dtypes: frozenset[np.dtype] = _DTYPES) -> Any:
    """Compile on first call, and keep the machine code on disk where there is a place for it.

    Arguments are positional. They are checked at each call, which takes a few microseconds, because
    Numba's types do not show whether an array is aligned.
    """
    compiled: Any = njit(**_OPTIONS)(function)
    jitted, name, parameters = is_jitted(compiled), function.__name__, function.__code__.co_varnames
    if jitted:
        keep_on_disk(compiled)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not jitted:
            raise RuntimeError(_NO_JIT)
        for parameter, argument in (
            () if _are_fit(arguments, dtypes) else zip(parameters, arguments, strict=False)
        ):
            if fault := _fault(argument, dtypes):
                raise TypeError(f"the kernel {name} was given, as {parameter}, an array that {fault}")
        try:
            return compiled(*arguments)
        except TypingError as error:
            raise TypeError(f"the kernel {name} cannot be compiled for arguments of these types") from error

    return call


def kernel_in_any_precision(function: Callable[..., Any]) -> Any:
    """One that takes float32 too, and so counts on no particular width of its vectors."""
    return kernel(function, _DTYPES | {np.dtype(np.float32)})


def inner_kernel(function: Callable[..., Any], inlined: bool = False) -> Any:
    """A function that only kernels call. It is cached as part of them."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": inlined}
    return njit(**options)(function)


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """One so short that a call would double its time."""
    return inner_kernel(function, inlined=True)


def _are_fit(arguments: tuple[Any, ...], dtypes: frozenset[np.dtype]) -> bool:
    """The quick form of ``_fault``."""
    for one in arguments:
        if isinstance(one, np.ndarray):
            if one.flags.num & _FIT != _FIT or one.dtype not in dtypes:
                return False
        elif isinstance(one, tuple) and not _are_fit(one, dtypes):
            return False
    return True


def _fault(argument: object, dtypes: frozenset[np.dtype]) -> str | None:
    """What makes an array, or one inside a tuple, unfit for a kernel."""
    if isinstance(argument, np.ndarray):
        if argument.dtype not in dtypes:
            return f"has dtype {argument.dtype}, not native float64, complex128, int32, int64 or bool"
        flags = argument.flags
        if not flags.c_contiguous:
            return f"is not C-contiguous: it has shape {argument.shape} and strides {argument.strides}"
        if not flags.aligned:
            return "is not aligned"
    elif isinstance(argument, tuple):
        for part in argument:
            if fault := _fault(part, dtypes):
                return fault
    return None
