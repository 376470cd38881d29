"""Units, penalties, light masses and convection change no answer."""

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_sound, errors, noisy, sines, tau, tridiagonal
from numpy.testing import assert_allclose

import sparse_grqi as sg


def units(n, seed, kind="rough"):
    rng = np.random.default_rng(seed)
    exponents = {
        "rough": rng.integers(-60, 61, n),
        "ramp": np.round(np.linspace(-60, 60, n)),
        "blocks": np.repeat(rng.choice([-60, 0, 60], n // 20 + 1), 20)[:n],
    }
    return sp.diags_array(np.exp2(exponents[kind]))


def stokes_like(n):
    constraints = sp.diags_array([1.0, -0.5], offsets=[0, 1], shape=(n // 3, n))
    A = sp.block_array([[tridiagonal(n), constraints.T], [constraints, None]], format="csr")
    return A, sp.diags_array(np.append(np.ones(n), np.zeros(n // 3)))


PENCILS = {
    "solid": lambda: sg.gallery.elasticity((5, 3, 3)),
    "grid": lambda: (sg.gallery.laplacian((7, 6)), sp.eye_array(42)),
    "massless": lambda: (tridiagonal(301), sp.diags_array(np.arange(301) % 2.0)),
    "saddle": lambda: stokes_like(210),
}


def assert_alike(scaled, plain):
    assert (scaled.converged, scaled.missing) == (True, plain.missing)
    assert (errors(scaled.eigenvalues, plain.eigenvalues) <= 2e-15 * abs(plain.eigenvalues).max()).all()
    assert 0.01 <= scaled.error_bounds.max() / plain.error_bounds.max() <= 100


@pytest.mark.parametrize("name", PENCILS)
@pytest.mark.parametrize("kind", ["rough", "ramp", "blocks"])
def test_the_units_of_a_hermitian_pencil(name, kind):
    A, M = PENCILS[name]()
    D = units(A.shape[0], 0, kind)
    plain, scaled = sg.eigsh(A, 4, M, sigma=0), (D @ A @ D, D @ M @ D)
    assert_alike(sg.eigsh(scaled[0], 4, scaled[1], sigma=0), plain)
    assert_alike(sg.eigsh(scaled[0], 2, scaled[1]), sg.eigsh(A, 2, M))
    X = noisy(plain.eigenvectors, 1e-6)
    assert_alike(sg.refine(scaled[0], X / D.diagonal()[:, None], scaled[1]), sg.refine(A, X, M))
    ends = 0, plain.eigenvalues[-1] * (1 + 1e-9)
    assert sg.count_eigenvalues(scaled[0], ends, scaled[1]) == sg.count_eigenvalues(A, ends, M) >= 4


@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("kind", ["rough", "ramp", "blocks"])
@pytest.mark.parametrize("shape", [(9, 6), (400,), (25, 24)])
def test_the_units_of_a_general_problem(with_mass, kind, shape):
    A = sg.gallery.convection_diffusion(shape, 0.01)
    n = A.shape[0]
    M, D = tridiagonal(n, 0.1, 1, 0.2) if with_mass else None, units(n, 1, kind)
    rows = units(n, 2, kind) if with_mass else sp.diags_array(1 / D.diagonal())
    scaled = rows @ A @ D, rows @ M @ D if with_mass else None
    plain = sg.eigs(A, 3, M, sigma=0)
    assert_alike(sg.eigs(scaled[0], 3, scaled[1], sigma=0), plain)
    X = noisy(plain.eigenvectors, 1e-7)
    assert_alike(sg.refine(scaled[0], X / D.diagonal()[:, None], scaled[1]), sg.refine(A, X, M))


@pytest.mark.parametrize("penalty", [1e8, 1e20, 1e36])
@pytest.mark.parametrize("solver", ["auto", "supernodal", "superlu", "dense", "amg", "krylov"])
def test_a_boundary_held_by_penalties(penalty, solver):
    m = 16
    inner = np.pad(np.ones((m, m + 1), bool), 1).ravel()
    A = sg.gallery.laplacian((m + 2, m + 3)) + sp.diags_array(penalty * ~inner)
    X = np.zeros((len(inner), 3))
    X[inner] = np.kron(sines(m, [1, 2]), sines(m + 1, [1, 2]))[:, :3]
    truth = sg.gallery.laplacian_eigenvalues((m, m + 1))[:3]
    for result in (sg.refine(A, noisy(X, 1e-5), solver=solver), sg.eigsh(A, 3, sigma=0, solver=solver)):
        assert_allclose(result.eigenvalues, truth, rtol=1e-14 + 1 / penalty)
        assert (result.error_bounds < 1e-11 * truth).all()
    assert_allclose(sg.eigsh(A, 3, which="SA").eigenvalues, truth, rtol=1e-14 + 1 / penalty)
    assert sg.count_eigenvalues(A, (0, 1.001 * truth[-1]), 1.0 * sp.eye_array(len(inner))) == 3


@pytest.mark.parametrize("solve", [sg.eigsh, sg.eigs])
@pytest.mark.parametrize("massless", [0, 1])
def test_the_largest_eigenvalues_beside_a_light_mass(solve, massless):
    n = 24
    A = tridiagonal(n, above=-1.0 if solve is sg.eigsh else -0.875).toarray()
    masses = np.append(np.ones(n - 2), [1e-14, 1 - massless])
    with mpmath.workdps(60):
        inverses = mpmath.eig(mpmath.matrix(A.tolist()) ** -1 * mpmath.diag(masses.tolist()), right=False)
        truth = np.sort([float((1 / value).real) for value in inverses if abs(value) > 1e-40])[-3:]
    result = solve(A, 3, np.diag(masses))
    assert_allclose(np.sort(result.eigenvalues.real), truth, rtol=1e-15)
    assert (result.error_bounds < 1e-12 * abs(result.eigenvalues)).all()


def convected(m, c):
    """Its vectors grow by √((1 + c)/(1 − c)) in each of m cells."""
    A = sp.kronsum(tridiagonal(5), tridiagonal(m, -1 - c, 2, c - 1), format="csr")
    values = 2 - 2 * np.sqrt(1 - c * c) * np.cos(np.pi * np.arange(1, 4) / (m + 1)) + tau(5)[0]
    growth = ((1 + c) / (1 - c)) ** (np.arange(-m, 0) / 2)
    return A, values, np.kron(growth[:, None] * sines(m, [1, 2, 3]), sines(5, [1]))


@pytest.mark.parametrize(("m", "c"), [(100, 0.4), (300, 0.25), (330, 0.5)])
@pytest.mark.parametrize("door", ["shift", "no shift", "refine"])
def test_vectors_that_grow_by_up_to_80_orders(m, c, door):
    A, values, X = convected(m, c)
    if door == "refine":
        result = sg.refine(A, X * (1 + 1e-7 * np.random.default_rng(0).standard_normal(X.shape)))
    else:
        result = sg.eigs(A, 3, sigma=values[0] - 0.01) if door == "shift" else sg.eigs(A, 3, which="SR")
    assert_sound(result, A, pairing=1e-10)
    assert_allclose(np.sort(result.eigenvalues.real), values, atol=2e-15)
    assert result.error_bounds.max() < 1e-12


@pytest.mark.parametrize("n", [12, 600])
@pytest.mark.parametrize("door", ["eigsh", "eigs", "largest", "count", "refine"])
def test_an_unpinned_multiplier_is_a_singular_pencil(n, door):
    difference = sp.diags_array([0.3, -0.3], offsets=[0, 1], shape=(n - 1, n)).T  # its rows sum to zero
    stiffness = tridiagonal(n - 1) + sp.eye_array(n - 1)
    A = sp.block_array([[stiffness, difference.T], [difference, None]], format="csr")
    M = sp.diags_array(np.append(np.ones(n - 1), np.zeros(n)))
    calls = {
        "eigsh": lambda: sg.eigsh(A, 2, M, sigma=0),
        "eigs": lambda: sg.eigs(sp.diags_array(np.linspace(1, 2, 2 * n - 1)) @ A, 2, M, sigma=1j),
        "largest": lambda: sg.eigsh(A, 2, M),
        "count": lambda: sg.count_eigenvalues(A, (0, 1), M),
        "refine": lambda: sg.refine(A, sines(2 * n - 1, [1]), M),
    }
    with pytest.raises(ValueError, match=r"pencil .* is singular"):
        calls[door]()


def test_a_mass_that_is_indefinite_only_in_the_large_is_not_counted():
    A, M = tridiagonal(900, -1, 3, -1), tridiagonal(900, -1, 1.9999, -1)
    w, result = (1 + tau(900)) / (tau(900) - (2 - 1.9999)), sg.eigsh(A, 2, M, sigma=-15000)
    assert result.missing is None
    assert_allclose(result.eigenvalues, np.sort(w[np.argsort(abs(w + 15000))[:2]]), rtol=1e-9)
