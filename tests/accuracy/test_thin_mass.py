"""The largest eigenvalues for a mass that is nearly singular."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparse_grqi as sg


@pytest.mark.parametrize("condition", [1e10, 1e12, 1e14])
@pytest.mark.parametrize("as_operators", [False, True])
def test_they_have_the_digits_that_the_condition_leaves(condition, as_operators):
    rng, n = np.random.default_rng(1), 80
    Q, masses = la.qr(rng.standard_normal((n, n)))[0], np.geomspace(1 / condition, 1, n)
    stiffnesses = rng.choice([-1, 1], n) * np.linspace(2, 1, n)
    A, M = ((X + X.T) / 2 for X in ((Q * d) @ Q.T for d in (stiffnesses, masses)))
    if as_operators:
        factor = la.cho_factor(M)
        inverse = LinearOperator((n, n), lambda x: la.cho_solve(factor, x), dtype=float)
        result = sg.eigsh(aslinearoperator(A), 3, aslinearoperator(M), Minv=inverse)
    else:
        result = sg.eigsh(A, 3, M)
    assert result.converged, result.message
    assert_allclose(result.eigenvalues, np.sort((stiffnesses / masses)[:3]), condition * np.finfo(float).eps)
