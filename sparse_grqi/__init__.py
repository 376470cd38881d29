"""Refine approximate eigenvectors of large sparse problems to the last digit.

Public names load on first use, so that importing the package does not load Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConvergenceWarning

if TYPE_CHECKING:
    from . import gallery
    from .io import read_matrix

__version__ = "1.0.0"

__all__ = [
    "ConvergenceWarning",
    "gallery",
    "read_matrix",
]

_HOMES = {
    "read_matrix": "io",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
