"""How fast files are read, beside the usual tool for each format, and how memory grows with their size."""

import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from sparse_grqi.io import AssumptionWarning, read_matrix

from .report import Table

Reader = Callable[[Path], Any]


def banded(entries: int) -> sp.csr_array:
    """Ten random diagonals, spread as a three-dimensional mesh spreads them."""
    n = entries // 10 + 500
    offsets = [-900, -31, -30, -1, 0, 1, 29, 30, 31, 900]
    values = np.random.default_rng(0).standard_normal((10, n))
    return sp.csr_array(sp.dia_array((values, offsets), shape=(n, n)))


def write_rows(path: Path, form: str, *columns: np.ndarray) -> None:
    with path.open("w") as file:
        file.writelines(form % row for row in zip(*(c.tolist() for c in columns), strict=True))


def write_market(path: Path, A: sp.csr_array) -> None:
    with path.open("wb") as file:
        scipy.io.mmwrite(file, A, symmetry="general")


def write_triplets(path: Path, A: sp.csr_array) -> None:
    write_rows(path, "%d %d %.16e\n", *(index + 1 for index in A.tocoo().coords), A.data)


def write_spreadsheet(path: Path, A: sp.csr_array) -> None:
    write_triplets(path, A)
    rows = path.read_bytes().translate(bytes.maketrans(b" .", b";,"))
    path.write_bytes((b"row;column;value\n" + rows).replace(b"\n", b"\r\n"))


def write_nodal(path: Path, A: sp.csr_array) -> None:
    i, j = A.tocoo().coords
    write_rows(path, "%d,%d, %d,%d, %.16e\n", i // 3 + 1, i % 3 + 1, j // 3 + 1, j % 3 + 1, A.data)


def write_boeing(path: Path, A: sp.csr_array) -> None:
    scipy.io.hb_write(path, A.tocsc())


def write_petsc(path: Path, A: sp.csr_array) -> None:
    integers = np.concatenate([[1211216, *A.shape, A.nnz], np.diff(A.indptr), A.indices])
    path.write_bytes(integers.astype(">i4").tobytes() + A.data.astype(">f8").tobytes())


def write_matlab(path: Path, A: sp.csr_array) -> None:
    scipy.io.savemat(path, {"A": A}, appendmat=False, do_compression=True)


MARKET_PEERS: dict[str, Reader] = {
    "mmread": scipy.io.mmread,
    "mmread + tocsr": lambda path: scipy.io.mmread(path).tocsr(),
}
FORMATS: list[tuple[str, Callable[[Path, sp.csr_array], None], dict[str, Reader]]] = [
    ("Matrix Market", write_market, MARKET_PEERS),
    ("Harwell-Boeing", write_boeing, {"hb_read": scipy.io.hb_read}),
    ("triplets", write_triplets, {"loadtxt": np.loadtxt}),
    ("triplets, decimal commas", write_spreadsheet, {}),
    ("node/dof rows", write_nodal, {"loadtxt": lambda path: np.loadtxt(path, delimiter=",")}),
    ("PETSc binary", write_petsc, {}),
    ("MATLAB v7", write_matlab, {"loadmat": lambda path: scipy.io.loadmat(path, appendmat=False)}),
]


def best_times(readers: list[Reader], path: Path, repeats: int) -> list[float]:
    """The readers take turns, so that a busy spell of the machine meets them all."""
    times = np.empty((repeats, len(readers)))
    for repeat, k in np.ndindex(times.shape):
        start = time.perf_counter()
        readers[k](path)
        times[repeat, k] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def peak_bytes_per_entry(path: Path, A: sp.csr_array) -> float:
    """Also checks that the file is read exactly."""
    tracemalloc.start()
    B = read_matrix(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if (A != B).nnz:
        raise AssertionError(f"{path} was misread")
    return peak / A.nnz


def rows() -> list[dict[str, Any]]:
    """One row for each format and peer. Memory is linear if both peaks per entry are alike."""
    table = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)
        path = Path(folder, "matrix")
        for name, write, peers in FORMATS:
            is_market = peers is MARKET_PEERS
            entries = 10**7 if is_market else 10**6
            peaks = []
            for size in (entries // 4, entries):
                A = banded(size)
                write(path, A)
                peaks.append(peak_bytes_per_entry(path, A))
            ours, *theirs = best_times([read_matrix, *peers.values()], path, 5 if is_market else 2)
            for peer, seconds in list(zip(peers, theirs, strict=True)) or [(None, None)]:
                table.append(
                    {
                        "format": name,
                        "entries": A.nnz,
                        "seconds": ours,
                        "entries_per_second": A.nnz / ours,
                        "peer": peer,
                        "peer_seconds": seconds,
                        "time_ratio": ours / seconds if seconds else None,
                        "peak_bytes_per_entry": peaks[1],
                        "peak_bytes_per_entry_at_quarter_size": peaks[0],
                    }
                )
    return table


def tables() -> Iterator[Table]:
    lines = [
        [
            row["format"], f"{row['entries']:,}", f"{row['entries_per_second'] / 1e6:.1f}",
            f"{row['time_ratio']:.2f} × {row['peer']}" if row["peer"] else "",
            f"{row['peak_bytes_per_entry_at_quarter_size']:.0f} / {row['peak_bytes_per_entry']:.0f}",
        ]
        for row in rows()
    ]  # fmt: skip
    header = [
        "Format",
        "Entries",
        "Million entries a second",
        "Our time",
        "Peak bytes an entry, at a quarter / full size",
    ]
    yield Table("reading", header, lines)
