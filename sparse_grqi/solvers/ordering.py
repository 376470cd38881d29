"""Fill-reducing orderings, and the cost of a factorisation predicted before any is computed."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from ..kernels import symbolic
from ..linalg import Array
from .base import System

#: On 3-D meshes, minimum degree needs about (work / _EVEN_WORK) ** _GROWTH times the work of nested
#: dissection, and the square root of that in entries. Fitted up to order 216,000; on 2-D meshes it is less.
_EVEN_WORK, _GROWTH = 1e7, 1 / 8
SOLVE_WORK = 100  # the multiplications of a factorisation that should take as long as an entry in a solve
_WIDEST_LEVEL = 0.15  # a graph with this share of its nodes in one level is no mesh
_SMALL = 2000  # up to this order no ordering saves enough to repay a closer look at the graph
_ENTRY_TIME, _NODE_TIME, _EDGE_TIME = 1e-8, 5e-6, 2e-7  # seconds: an entry of a factor; METIS's node and edge
_NODES = (6, 0.55), (5, 0.7), (4, 0.7), (3, 0.55), (2, 0.8)  # unknowns a node, and the least fill of blocks


class Forecast(NamedTuple):
    """Nonzeros of one triangular factor, and the multiplications that compute it."""

    entries: float
    work: float
    #: False for a graph so well connected that its levels say little about its separators.
    reliable: bool


def symmetric_pattern(system: System) -> tuple[Array, Array]:
    """The CSR pattern of |A| + |M| + I and its transpose."""
    indptr, indices, _, _ = system.pattern
    if not system.hermitian:
        pattern = sp.csr_array((np.ones(len(indices), bool), indices, indptr), (system.n, system.n))
        pattern = pattern + pattern.T
        indptr, indices = pattern.indptr, pattern.indices
    return indptr, indices


def forecast(indptr: Array, indices: Array) -> Forecast:
    """Estimate the cost of nested dissection, taking a breadth-first level for a separator.

    The constants fit two- and three-dimensional meshes to a factor of about 3. Networks have
    wide levels and small separators, so for them this errs on the dear side. Without METIS,
    the estimate is raised to that of minimum degree.
    """
    n = len(indptr) - 1
    # Hubs shorten paths, and cost little if left to the end.
    hubs = np.diff(indptr) > 20 + 8 * len(indices) / n
    queue = np.flatnonzero(~hubs).astype(np.int32)
    for _ in range(2):  # the second search of each component starts where the first ended
        level = np.where(hubs, 0, -1).astype(np.int32)
        symbolic.find_levels(indptr, indices, queue[::-1].copy(), queue, level)
    widths = np.bincount(level).astype(float)
    component = np.cumsum(widths == 0)
    depths, nodes, *moments = (np.bincount(component, widths**power) for power in range(4))
    squares, cubes = moments / nodes  # the width of a typical node's level, and its square
    pieces = np.maximum(1.0, depths / (3 * squares))  # a long, thin mesh is a chain of compact ones
    entries = 4 * len(indices) + 8 * float(pieces @ squares**2)
    work = 30.0 * len(indices) + 6 * float(pieces @ (squares * cubes))
    is_mesh = widths.max() < _WIDEST_LEVEL * nodes[component[widths.argmax()]]
    if work > _EVEN_WORK and not _has_metis():
        excess = (work / _EVEN_WORK) ** _GROWTH
        entries, work = entries * excess**0.5, work * excess
    return Forecast(entries, work, bool(is_mesh))


def fill_reducing_order(system: System, indptr: Array, indices: Array, speed: float) -> Array:
    """The elimination order for a factorisation that does ``speed`` multiplications a second.

    Nested dissection takes several times longer to find than minimum degree, and repays that only
    when there is much arithmetic to save. It needs METIS, which not every platform has.
    """
    size = node_size(indptr, indices)
    nodes, starts, neighbours = system.n // size, indptr, indices
    if size > 1:
        edges = np.ones(len(indices), bool), indices // size, indptr[::size].copy()
        # The transpose is the same graph, with its repeated entries side by side.
        graph = sp.csr_array(edges, (nodes, nodes)).T.tocsr()
        graph.sum_duplicates()
        starts, neighbours = graph.indptr, graph.indices
    entries, work = forecast(indptr, indices)[:2] if system.n > _SMALL else (0, 0)
    factoring = (1 if system.hermitian else 2) * (work / speed + _ENTRY_TIME * entries)
    dissect = factoring > _NODE_TIME * nodes + _EDGE_TIME * len(neighbours)
    rows = np.repeat(np.arange(nodes, dtype=indices.dtype), np.diff(starts))
    place = (_nested_dissection if dissect and _has_metis() else _minimum_degree)(rows, neighbours, nodes)
    place = np.repeat(place.astype(float), size)
    # A zero on the diagonal is no pivot until its neighbours have filled it in.
    if system.M is not None and (late := (system.A.diagonal() == 0) & (system.M.diagonal() == 0)).any():
        places = np.where(late[indices], -1, place[indices])
        place[late] = np.maximum(place, np.maximum.reduceat(places, indptr[:-1]) + 0.5)[late]
    return np.argsort(place, kind="stable" if size > 1 else None).astype(np.int32)


def node_size(indptr: Array, indices: Array) -> int:
    """How many consecutive unknowns share their neighbours, zeros aside, as those of a mesh node do."""
    n = len(indptr) - 1
    for size, least_full in _NODES:
        if n % size == 0 and n > _SMALL:
            firsts = range(0, n, size * (1 + n // size // 32))
            sample = [indices[indptr[i] : indptr[i + size]] for i in firsts]
            blocks = sum(len(np.unique(columns // size)) for columns in sample)
            if sum(map(len, sample)) > least_full * size**2 * blocks:
                return size
    return 1


def _subpattern(rows: Array, columns: Array, keep: Array, n: int) -> tuple[Array, Array]:
    indptr = np.zeros(n + 1, np.int32)
    np.cumsum(np.bincount(rows[keep], minlength=n), out=indptr[1:])
    return indptr, columns[keep]


def _has_metis() -> bool:
    """Where pymetis is not required, it may be absent, or too old to take a graph as arrays."""
    try:
        import pymetis
    except ImportError:
        return False
    return hasattr(pymetis, "CSRAdjacency")


def _nested_dissection(rows: Array, columns: Array, n: int) -> Array:
    import pymetis

    graph = pymetis.CSRAdjacency(*_subpattern(rows, columns, rows != columns, n))
    return np.asarray(pymetis.nested_dissection(graph)[1])


def _minimum_degree(rows: Array, columns: Array, n: int) -> Array:
    """SuperLU's multiple minimum degree, got from an incomplete factorisation that drops everything."""
    hub = np.bincount(rows, minlength=n) > max(50, 10 * np.sqrt(n))  # dense rows go last, as in AMD
    keep = columns <= rows
    if hub.any():
        keep &= (rows == columns) | ~(hub[rows] | hub[columns])
    indptr, indices = _subpattern(rows, columns, keep, n)
    values = np.full(len(indices), 1e-12, np.float32)
    values[indptr[1:] - 1] = 1
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    lu = spilu(
        sp.csc_array((values, indices, indptr), (n, n)), drop_tol=1, fill_factor=1, drop_rule="basic",
        permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options=options,
    )  # fmt: skip
    return lu.perm_c + n * hub
