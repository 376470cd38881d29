"""Calls that other packages make of SciPy, with their own matrices and arguments, against that one call."""

import json
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import sparse_grqi as sg

from .measure import digits, race, seconds, times, value_error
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


def general():
    rows = []
    for call in captured("eigs"):
        w, V = call.made(sla, return_eigenvectors=True)
        refine = partial(call.refined, (w, single(V)))
        refine()
        (searching, found), (refining, refined), (theirs, _) = race(
            call.searched, refine, partial(call.made, sla), rounds=10, patience=4
        )
        truth, sized = found.eigenvalues, abs(found.eigenvalues) > found.error_bounds
        truth = np.append(truth, truth.conj())
        errors = [
            value_error(values[abs(values) > abs(found.eigenvalues[sized]).min() / 2], truth)
            for values in (refined.eigenvalues, w)
        ]
        bound = (found.error_bounds / abs(found.eigenvalues))[sized].max()
        title = f"{call.name}, n = {call.A.shape[0]:,}, k = {call.arguments['k']}"
        ours = (f"{seconds(taken)}, {times(theirs / taken)}" for taken in (searching, refining))
        rows.append([title, seconds(theirs), *ours, " / ".join(map(digits, (bound, *errors)))])
    header = ["Call", "SciPy", "`eigs`", "`refine`", "Bound of `eigs` / errors of `refine` and SciPy"]
    yield Table("general-calls", header, rows)
