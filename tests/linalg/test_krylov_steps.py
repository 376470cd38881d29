"""The steps of Krylov–Schur that run inside a kernel, against the relation that defines them."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sparse_grqi.errors import Breakdown
from sparse_grqi.linalg.krylov import KrylovSchur
from sparse_grqi.linalg.threads import team


def matrix(n, dtype, hermitian):
    rng = np.random.default_rng(n)
    entries = rng.standard_normal((5 * n, 2)) @ ([1, 1j] if dtype is complex else [1, 0])
    A = sp.csr_array((entries, rng.integers(n, size=(2, 5 * n), dtype=np.int32)), (n, n))
    return sp.csr_array(A + A.conj().T) if hermitian else A


def filled(operator, start, hermitian, locked=0, room=13):
    n, rng = len(start), np.random.default_rng(0)
    space = KrylovSchur(operator, start, np.eye(n, locked, dtype=start.dtype), room, hermitian, rng)
    next(space.cycles(space.room))
    return space


@pytest.mark.parametrize("n", [37, 1031, 70_001])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("hermitian", "width", "locked"), [(True, 1, 0), (True, 2, 3), (False, 1, 2)])
def test_the_basis_is_orthonormal_and_the_residuals_are_true(n, dtype, hermitian, width, locked):
    A = matrix(n, dtype, hermitian)
    start = np.random.default_rng(1).standard_normal((n, width)).astype(dtype)
    with team(2):
        space = filled(A, start, hermitian, locked)
        (T, Q), V = space.invariant(every := np.arange(space.size)), space.basis(every)
    assert_allclose(V.conj().T @ V, np.eye(space.size), atol=1e-14)
    assert_allclose(V[:locked], 0, atol=1e-15)
    residuals = np.linalg.norm((A @ V - V @ T)[locked:], axis=0)
    assert_allclose(residuals, np.linalg.norm(space._B @ Q, axis=0), atol=1e-12)


def test_threads_change_no_bit():
    A, start, values = matrix(70_001, float, True), np.cos(np.arange(70_001.0)), []
    for workers in 1, 2, 5:
        with team(workers):
            values.append(filled(A, start, True).values)
    assert_array_equal(values[1:], [values[0]] * 2)


@pytest.mark.parametrize("as_function", [False, True])
def test_an_invariant_start_goes_on_until_the_space_is_full(as_function):
    A = sp.diags_array([1.0, 1, 1, 2, 2, 3], format="csr")
    space = filled(A.__matmul__ if as_function else A, np.eye(6)[0], True)
    assert_allclose(space.values, A.diagonal(), rtol=1e-14)


def test_an_overflow_is_a_breakdown():
    with pytest.raises(Breakdown, match="not finite"), np.errstate(all="ignore"):
        filled(1e200 * matrix(50, float, False), np.ones(50), False)
