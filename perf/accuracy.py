"""ARPACK's error, ours and our bound on the reference cases."""

import sys

import numpy as np

import sparse_grqi as sg

from . import workloads
from .measure import digits
from .report import ROOT, Table


def cases():
    sys.path.append(str(ROOT / "tests"))
    from references import NAMES, Case

    rows = []
    for name in NAMES:
        case = Case(workloads.folder(), name)
        w, V = case.arpack(0)
        result = sg.refine(case.A, workloads.single(V), case.M)
        sizes = np.maximum(abs(result.eigenvalues), 1e-3 * abs(case.values).max())
        errors = (
            case.error(w),
            case.error(result.eigenvalues),
            (result.error_bounds / sizes).max(),
            result.backward_errors.max(),
        )
        rows.append([name, f"{case.A.shape[0]:,}", case.k, *map(digits, errors)])
    yield Table(
        "cases", ["Case", "n", "k", "ARPACK's error", "Our error", "Our bound", "Our backward error"], rows
    )
