"""The pivoted factorisation that counts where a fixed order of pivots is unstable."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from campaign.flat import dice, lieb, pxp
from helpers import gaussian

from sparse_grqi.linalg.matrices import as_matrix
from sparse_grqi.solvers.base import System
from sparse_grqi.solvers.supernodal import Supernodal
from sparse_grqi.solvers.supernodal.pivoted import PivotedFactor

SCATTERED = sp.triu(sp.random_array((300, 300), density=0.008, random_state=0), 1)


@pytest.mark.parametrize("A", [lieb((11, 12)), dice((9, 9), 1j), pxp(12), SCATTERED + SCATTERED.T])
@pytest.mark.parametrize("shift", [-1e-11, 1e-11, 0.37])
def test_inertia_and_solves_on_a_zero_diagonal(A, shift):
    system = System(as_matrix(A, "A"), None, True)
    K = system.shifted(shift)
    factor = PivotedFactor(Supernodal(system).analysis, K, np.full((system.n, 1), 0.5))
    assert factor.negative == (la.eigvalsh(A.toarray()) < shift).sum()
    B = gaussian(np.random.default_rng(0), (system.n, 3), not system.real)
    X = factor.solve(B)
    assert la.norm(K @ X - B) <= 1e-13 * la.norm(X)
