"""The cases of cases.json, with starts from SciPy alone."""

import json
import warnings
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from helpers import matched

import sparse_grqi as sg
from sparse_grqi.io import AssumptionWarning

NAMES = [
    "lund", "bcsst13", "NM1", "Si2", "rail20209", "af23560", "tols4000", "rdb3200l",
    "olm1000", "west0479", "young1c", "qc324", "mhd416", "bfw62", "nse", "bips",
]  # fmt: skip


class Case:
    def __init__(self, folder, name):
        entry = json.loads((folder / "cases.json").read_text())[name]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AssumptionWarning)
            self.A, self.M = (
                entry[key] and sp.csc_array(sg.read_matrix(folder / entry[key])) for key in "AM"
            )
        self.hermitian, self.k, self.rtol = entry["hermitian"], entry["k"], entry["rtol"]
        self.sigma = complex(*entry["sigma"]) if entry["sigma"][1] else entry["sigma"][0]
        self.values = np.array([complex(*pair) for pair in entry["eigenvalues"]])

    def error(self, values):
        truth = matched(values, self.values)
        return (abs(values - truth) / np.maximum(abs(truth), 1e-3 * abs(truth).max())).max()

    @cached_property
    def _factor(self):
        mass = sp.eye_array(self.A.shape[0]) if self.M is None else self.M
        return sla.splu(sp.csc_array(self.A - self.sigma * mass)), mass

    def arpack(self, tol):
        """The nearest k of a few more than k, since ARPACK is apt to lose copies of double eigenvalues."""
        (lu, mass), dtype = self._factor, np.result_type(self.A.dtype, self.sigma)
        for k in (self.k, 3 * self.k):
            options = {"tol": tol, "v0": np.random.default_rng(0).standard_normal(self.A.shape[0])}
            if self.hermitian:
                inverse = sla.LinearOperator(self.A.shape, lu.solve, dtype=dtype)
                w, V = sla.eigsh(self.A, k, self.M, self.sigma, OPinv=inverse, **options)
            else:
                images, V = sla.eigs(
                    sla.LinearOperator(self.A.shape, lambda x: lu.solve(mass @ x), dtype=dtype), k, **options
                )
                w = self.sigma + 1 / images
            nearest = np.argsort(abs(w - self.sigma))[: self.k]
            if self.error(w[nearest]) < 1e-2:
                break
        return w[nearest], V[:, nearest]

    @cached_property
    def vectors(self):
        V = self.arpack(0)[1]
        return V / np.linalg.norm(V, axis=0)
