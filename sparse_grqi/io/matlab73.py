"""MATLAB files of version 7.3, which are HDF5 files."""

import io
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from .assembly import floating, from_columns, join_parts
from .source import BadFile, Matrix, Source, foreign_errors
from .variables import MAX_NESTING, Variables

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMERIC = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


def is_hdf5(data: bytes) -> bool:
    return data.startswith(_SIGNATURE) or data.startswith(_SIGNATURE, 512)


def matlab73_variables(data: bytes, source: Source) -> Variables:
    """The numeric matrices, with the fields of structs named ``struct.field``."""
    import h5py

    with foreign_errors("whole file", "the HDF5 data"):
        # The file is in memory, so it needs no closing and lives as long as its variables.
        variables: Variables = dict(_walk(h5py.File(io.BytesIO(data), "r"), "", source, set()))
    if not variables and data.startswith(_SIGNATURE):
        raise BadFile("whole file", "it is an HDF5 file without MATLAB variables; save the matrix as .npz")
    return variables


def _members(group: Any) -> dict[str, Any]:
    """A group's own members: links could lead to other files."""
    import h5py

    return {key: group[key] for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)}


def _walk(group: Any, prefix: str, source: Source, seen: set[Any]) -> Iterator[tuple[str, partial[Matrix]]]:
    for key, node in _members(group).items():
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if kind == "struct" and hasattr(node, "keys"):
            if prefix.count(".") < MAX_NESTING and node.id not in seen:
                seen.add(node.id)
                yield from _walk(node, f"{prefix}{key}.", source, seen)
        elif kind in _NUMERIC and (
            "MATLAB_sparse" in node.attrs or "MATLAB_empty" in node.attrs or node.ndim <= 2
        ):
            yield prefix + key, partial(_matrix, node, f"variable {prefix}{key}", source)


def _matrix(node: Any, place: str, source: Source) -> Matrix:
    with foreign_errors(place, "the HDF5 data"):
        if "MATLAB_sparse" in node.attrs:
            parts = {key: _numbers(part, place, source).ravel() for key, part in _members(node).items()}
            shape = int(node.attrs["MATLAB_sparse"]), parts["jc"].size - 1
            rows, values = parts.get("ir", np.empty(0, int)), parts.get("data", np.empty(0))
            return from_columns(parts["jc"], rows, values, shape, source, place)
        numbers = _numbers(node, place, source)
        if node.attrs.get("MATLAB_empty", 0):  # the data is then the shape
            return np.empty(0).reshape(numbers.ravel().tolist()[:2] if numbers.size == 2 else (0, 0))
        return floating(numbers.T)


def _numbers(dataset: Any, place: str, source: Source) -> Array:
    if dataset.external or dataset.is_virtual:
        raise BadFile(place, "its data is kept in another file")
    source.afford(dataset.size * max(8, dataset.dtype.itemsize), place, f"an array of {dataset.size} numbers")
    is_complex = dataset.dtype.names == ("real", "imag")
    if (dataset.dtype["real"] if is_complex else dataset.dtype).kind not in "biufc":
        raise BadFile(place, "its data is not numeric")
    numbers = np.asarray(dataset[()])
    return join_parts(floating(numbers["real"]), numbers["imag"]) if is_complex else numbers
