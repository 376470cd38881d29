"""A small loss or coupling beside stiff rows is kept, and the asymmetry of rounding is not."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from helpers import errors, sines, single
from numpy.testing import assert_allclose
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity

import sparse_grqi as sg

N = 1023
B, EYE = sg.gallery.beam(N) * 2.0**40, sp.eye_array(N)
LOW = sg.gallery.beam_eigenvalues(N)[:2] * 2.0**40
BOTH_PLANES = single(sp.block_diag([sines(N, [1])] * 2).toarray())


def coupled(q):
    return sp.block_array([[B, q * EYE], [-q * EYE, B]], format="csr")


@pytest.mark.parametrize("q", [0.25, 1e-3, 1e-8])
def test_cross_coupling(q):
    for result in (sg.eigs(coupled(q), 2, sigma=0), sg.refine(coupled(q), BOTH_PLANES)):
        assert errors(result.eigenvalues, LOW[0] + np.array([q, -q]) * 1j).max() < 1e-13 * LOW[0]
        assert result.stats.structure == "general"


def test_derivatives_are_those_of_the_problem_as_given():
    result = sg.eigs(A := coupled(0.25), 2, sigma=0)
    dw = sg.Sensitivity(A, result).forward(coupled(1.0) - coupled(0.0))[0]
    assert_allclose(dw, 1j * np.sign(result.eigenvalues.imag), atol=1e-9)


def test_half_of_a_coupled_pair():
    assert_allclose(abs(sg.eigs(coupled(0.01), 1, sigma=0).eigenvalues.imag), 0.01, rtol=1e-10)


@pytest.mark.parametrize("loss", [0.01, 1e-7])
def test_a_loss(loss):
    assert_allclose(sg.eigs(B + 1j * loss * EYE, 2, sigma=0).eigenvalues, LOW + 1j * loss, rtol=1e-14)
    roots = sg.eigs(sg.Polynomial(B + 1j * loss * EYE, 0 * EYE, EYE), 1, sigma=9j).eigenvalues
    assert_allclose(roots, 1j * np.sqrt(LOW[0] + 1j * loss), rtol=1e-14)


def test_a_stated_symmetry_that_moves_the_eigenvalues_is_named():
    with pytest.warns(sg.ConvergenceWarning, match="lacks its symmetry"):
        result = sg.eigsh(coupled(0.25), 2, sigma=0)
    assert (result.error_bounds >= 0.25).all()


@pytest.mark.parametrize("mesh", [skfem.MeshHex, skfem.MeshTet])
def test_the_rounding_of_an_assembly_leaves_a_free_body_hermitian(mesh):
    grid = mesh.init_tensor(np.linspace(0, 7, 15), np.linspace(0, 0.3, 3), np.linspace(0, 0.3, 3))
    basis = skfem.Basis(grid, skfem.ElementVector(grid.elem()), intorder=3)
    K = linear_elasticity(1.3e11, 0.7e11).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v)).assemble(basis)
    assert abs(K - K.T).max() > 0
    modes = sg.eigsh(K, 10, M, sigma=-1)
    for result in (sg.refine(K, single(modes.eigenvectors), M), sg.eigs(K, 10, M, sigma=-1)):
        assert result.stats.structure == "hermitian"


@pytest.mark.parametrize("digits", [9, 14, "single"])
def test_so_does_an_assembly_that_was_rounded_again(digits):
    grid = skfem.MeshHex.init_tensor(np.linspace(0, 1, 9), *[np.linspace(0, 0.02, 3)] * 2)
    basis = skfem.Basis(grid, skfem.ElementVector(grid.elem()), intorder=3)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    K = linear_elasticity(1.3e11, 0.7e11).assemble(basis)[free][:, free]
    if digits == "single":
        K = K.astype(np.float32)
    else:
        K.data = np.array([float(f"{entry:.{digits - 1}e}") for entry in K.data])
    assert abs(K - K.T).max() > 0
    assert sg.eigs(K, 4, sigma=0).stats.structure == "hermitian"
    assert sg.refine(K, sg.eigsh(K, 4, sigma=0).eigenvectors).eigenvalues.dtype == float


@pytest.mark.parametrize("q", [1e-3, np.pi * 1e-3])
def test_unequal_couplings_of_one_sign_are_no_rounding(q):
    whole = sg.gallery.beam(N) * 1e12
    A = sp.block_array([[whole, q * EYE], [4 * q * EYE, whole]], format="csr")
    assert_allclose(np.ptp(sg.eigs(A, 2, sigma=0).eigenvalues.real), 4 * q, rtol=1e-9)
