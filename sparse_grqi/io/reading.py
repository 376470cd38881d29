"""Recognise a file by its content and read the matrix in it."""

import gzip
import io
import os
import re
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> Any:
    """Read a Matrix Market, MATLAB v5, Harwell-Boeing or PETSc file."""
    path = os.fspath(path)
    if not os.path.exists(path) and ":" in path:
        path, name = path.rsplit(":", 1)
    with open(path, "rb") as stream:
        data = stream.read()
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    if data.startswith(b"MATLAB"):
        A = scipy.io.loadmat(io.BytesIO(data))[name]
        return sp.csr_array(A, dtype=np.result_type(A.dtype, float)) if sp.issparse(A) else A * 1.0
    if data.startswith(b"\x00\x12{P"):
        _, m, n, nnz = np.frombuffer(data, ">i4", 4).tolist()
        ints = np.frombuffer(data, ">i4", m + nnz, 16).astype(int)
        values = np.frombuffer(data, ">f8", nnz, 16 + 4 * (m + nnz)).astype(float)
        return sp.csr_array((values, ints[m:], np.r_[0, np.cumsum(ints[:m])]), shape=(m, n))
    if re.match(rb"\d+ \d+ \d+\n", data):
        data = b"%%MatrixMarket matrix coordinate real symmetric\n" + data
    if data.startswith(b"%%"):
        return sp.csr_array(scipy.io.mmread(io.BytesIO(data)))
    lines = data.replace(b"D", b"E").splitlines()
    kind, (m, n) = lines[2][:3].upper(), map(int, lines[2].split()[1:3])
    blocks, at = [], 4
    for count, width in zip(lines[1].split()[1:4], re.findall(rb"[IE](\d+)", lines[3]), strict=False):
        text = b"".join(line.rstrip() for line in lines[at : at + int(count)])
        blocks.append(np.frombuffer(text, f"S{int(width)}").astype(float))
        at += int(count)
    values = blocks[2].view(complex) if kind.startswith(b"C") else blocks[2]
    A = sp.csc_array((values, blocks[1].astype(int) - 1, blocks[0].astype(int) - 1), shape=(m, n))
    return sp.csr_array(A + sp.tril(A, -1).T if kind[1:2] == b"S" else A)
