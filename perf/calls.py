"""Calls that other packages make of SciPy, with their own matrices and arguments, against that one call."""

import json
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import sparse_grqi as sg
from sparse_grqi import compat

from .broad import LOOSE
from .measure import backward_error, digits, race, seconds, summary, times
from .report import Table
from .workloads import folder, single


class Call(NamedTuple):
    name: str
    function: str
    A: object
    M: object
    arguments: dict
    #: Whether the package factorises, and passes the solve as ``OPinv``.
    inverts: bool

    def made(self, library, **changes):
        """By SciPy, or by a library with its signatures."""
        if self.inverts:
            lu = sla.splu(sp.csc_array(self.A - self.arguments["sigma"] * self.M))
            changes["OPinv"] = sla.LinearOperator(self.A.shape, lu.solve, dtype=self.A.dtype)
        return getattr(library, self.function)(self.A, M=self.M, **(self.arguments | changes))

    def refined(self, start):
        result = sg.refine(self.A, start, self.M)
        assert result.converged, result.message
        return result

    def searched(self):
        result = self.made(sg, return_eigenvectors=True)
        assert result.converged, result.message
        return result


def _matrix(path):
    if not path.exists():
        return None
    with np.load(path) as stored:
        return stored["dense"] if "dense" in stored else sp.load_npz(path)


def captured():
    place = folder() / "calls"
    for name, entry in json.loads((place / "index.json").read_text()).items():
        v0 = {"v0": np.load(path)} if (path := place / f"{name}_v0.npy").exists() else {}
        A, M = (_matrix(place / f"{name}_{letter}.npz") for letter in "AM")
        yield Call(name, entry["function"], A, M, entry["arguments"] | v0, "OPinv" in entry)


def _ways(call, pairs):
    """A caller who asks for three digits of one eigenvalue is served by ``compat`` alone."""
    ways = {"`compat`": partial(call.made, compat)}
    if call.arguments.get("tol", 0) < LOOSE:
        ways["`eigsh`, `eigs`"] = call.searched
        ways["`refine` from single precision"] = partial(call.refined, (pairs[0], single(pairs[1])))
        loose = call.made(sla, return_eigenvectors=True, tol=LOOSE)
        ways[f"`refine` from tol={LOOSE:g}"] = partial(call.refined, loose)
    return ways


def tables():
    rows, ratios = [], {}
    for call in captured():
        ways = _ways(call, pairs := call.made(sla, return_eigenvectors=True))
        for way in ways.values():
            way()
        *ours, (theirs, _) = race(*ways.values(), partial(call.made, sla), rounds=10, patience=3, warm=False)
        for name, (taken, _) in zip(ways, ours, strict=True):
            ratios.setdefault(name, {})[call.name] = theirs / taken
        cells = [times(theirs / taken) for taken, _ in ours]
        answers = [result for _, result in ours[1:]] or [call.made(compat, return_eigenvectors=True)]
        errors = (
            max(backward_error(call.A, call.M, one) for one in answers),
            backward_error(call.A, call.M, pairs),
        )
        title = f"{call.name}, `{call.function}`, n = {call.A.shape[0]:,}, k = {call.arguments['k']}"
        rows.append(
            [title, seconds(theirs), *cells, *[""] * (4 - len(cells)), " / ".join(map(digits, errors))]
        )
    yield Table("calls", ["Call", "SciPy", *ratios, "Backward error, our worst / SciPy's"], rows)
    yield summary("calls-summary", f"On {len(rows)} calls of other packages", ratios)
