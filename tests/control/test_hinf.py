import io
from functools import cache

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import sparse_grqi as sg
from sparse_grqi.control import levels
from sparse_grqi.linalg import EPS

KINDS = ["dense", "light", "close", "hidden", "scaled", "stiff", "descriptor", "feedthrough"]


def modes(frequencies, damping):
    blocks = [w * np.array([[-z, 1], [-1, -z]]) for w, z in np.broadcast(frequencies, damping)]
    return sp.block_diag(blocks, "csr")


def random_system(seed):
    """A stable system to give to AB13DD, and another with the same norm that is harder on us."""
    rng = np.random.default_rng(seed)
    kind, k, (m, p) = KINDS[seed % 8], rng.integers(1, 20), rng.integers(1, 5, 2)
    n, normal = 2 * k, rng.standard_normal
    A, B, C, Q = normal((n, n)), normal((n, m)), normal((p, n)), la.qr(normal((n, n)))[0]
    A -= (la.eigvals(A).real.max() + 10 ** rng.uniform(-2, 0.5)) * np.eye(n)
    if kind in ("light", "hidden"):
        A = modes(10 ** rng.uniform(-1, 1, k), 10 ** rng.uniform(-4, -1, k)).toarray()
    if kind == "hidden":
        B[2:][rng.random(n - 2) < 0.5], C[:, 2:][:, rng.random(n - 2) < 0.5] = 0, 0
    if kind == "close":
        A = modes(1 + 0.02 * rng.random(k), 10 ** rng.uniform(-3.5, -2.5)).toarray()
    if kind == "stiff":
        sizes = 10 ** rng.uniform(-3, 3, k)
        A, B = modes(sizes, 10 ** rng.uniform(-2, 0.5, k)).toarray(), B * sizes.repeat(2)[:, None]
    if kind in ("light", "close", "hidden"):
        A, B, C = Q @ A @ Q.T, Q @ B, C @ Q.T
    D = normal((p, m)) * (10 ** rng.uniform(1, 4) if kind == "feedthrough" else seed // 8 % 2)
    left = right = np.eye(n)
    if kind == "scaled":
        scales = np.exp2(rng.integers(-30, 30, n))
        left, right = (
            np.diag(scales * (2.0 ** rng.integers(-20, 20, n) if seed % 3 else 1)),
            np.diag(1 / scales),
        )
        return (A, B, C, D), (left @ A @ right, left @ B, C @ right, D, left @ right)
    if kind == "descriptor":
        left = np.exp2(rng.integers(-10, 10, (n, 1))) * (Q * rng.uniform(0.1, 1, n))
    return (A, B, C, D), (left @ A, left @ B, C, D, left)


def ab13dd(A, B, C, D):
    """AB13DD can miss a peak that is little above σmax(D), so it gets G(1/s) as well as G(s)."""
    slycot = pytest.importorskip("slycot", reason="slycot provides the reference, AB13DD")

    def run(A, B, C, D):
        return slycot.ab13dd("C", "I", "S", "D", len(A), *D.shape[::-1], A, np.eye(len(A)), B, C, D, 1e-13)

    norm, inverse = run(A, B, C, D)[0], la.inv(A)
    if not D.any():
        return norm
    reciprocal = run(inverse, inverse @ B, -C @ inverse, D - C @ inverse @ B)[1]
    return max(norm, gain(1 / reciprocal if reciprocal else np.inf, A, B, C, D))


def gain(frequency, A, B, C, D):
    return la.norm(D if np.isinf(frequency) else C @ la.solve(1j * frequency * np.eye(len(A)) - A, B) + D, 2)


def resonance(damping, C=(1, 0)):
    return np.array([[0, 1], [-1, -2 * damping]]), np.array([0.0, 1.0]), np.array(C, float)


def beside(padding, A, B, C, D=None, E=None):
    """The system beside decoupled stable states that add nothing to G. With 500 it is a large one."""
    A, zeros = sp.csr_array(np.atleast_2d(A)), np.zeros(padding)
    E = None if E is None else sp.block_diag([E, sp.eye_array(padding)])
    extra = sp.diags_array(-np.linspace(1, 2, padding))
    return sp.block_diag([A, extra]), np.append(B, zeros + 1), np.append(C, zeros), D, E


both_searches = pytest.mark.parametrize("padding", [1, 500], ids=["small", "large"])


@pytest.mark.parametrize("seed", range(200))
def test_random_systems_match_ab13dd(seed):
    plain, disguised = random_system(seed)
    result = sg.hinf_norm(*disguised)
    assert result.certified and result.stable
    assert result.norm == pytest.approx(ab13dd(*plain), rel=1e-9, abs=0)
    assert result.norm == pytest.approx(gain(result.frequency, *plain), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("file", "norm", "frequency", "rtol"),
    [
        ("iss/iss", 0.11588731370022, 0.7750931, 1e-9),
        ("CDplayer/cdplayer", 2319820.96913993, 22.568192, 1e-9),
        ("build/building", 0.0052763337615715, 5.206076, 1e-9),
        ("bips98_606/bips98_606", 201.956, 3.81763, 2.5e-6),
    ],
)
def test_public_systems(matrices, file, norm, frequency, rtol):
    data = {name.upper(): value for name, value in scipy.io.loadmat(matrices / f"{file}.mat").items()}
    result = sg.hinf_norm(*map(data.get, "ABCDE"))
    assert result.norm == pytest.approx(norm, rel=rtol, abs=0)
    assert result.frequency == pytest.approx(frequency, rel=1.5e-6)
    assert result.certified == ("E" not in data)
    assert ("right of the axis" in result.message) == ("bips" in file)


@both_searches
@pytest.mark.parametrize(("damping", "D"), [(0.7, 1), (0.707, 1), (0.707, 0), (1e-6, 0), (1e-11, 0)])
def test_second_order_peaks(padding, damping, D):
    result = sg.hinf_norm(*beside(padding, *resonance(damping, (-1, -2 * damping) if D else (1, 0)), D))
    assert result.norm == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-9)
    assert result.certified == (padding == 1)


@both_searches
@pytest.mark.parametrize(
    ("system", "norm", "frequency"),
    [
        (([[-2]], 1, 3), 1.5, 0),
        (([[-2]], 1, -1, 4), 4, np.inf),
        (([[-2]], 0, 1), 0, 0),
        (([[-2]], 1, 0, -3), 3, 0),
        (([[-0.25 - 3j]], 1j, 1), 4, -3),
        (([[-2, 0], [0, 1]], [1, 1], [-1, -4], 0, np.diag([1, 0])), 4, np.inf),
        (
            ([[-2, 0, 0], [0, 1, 0], [0, 0, 1]], [1, 1, 0], [1, -1, 0], 0, [[1, 0, 0], [0, 0, 1], [0, 0, 0]]),
            1.5,
            0,
        ),
    ],
    ids=["zero", "infinity", "no input", "no output", "complex", "index 1", "index 2"],
)
def test_peaks_in_special_places(padding, system, norm, frequency):
    result = sg.hinf_norm(*beside(padding, *system))
    assert (result.norm, result.frequency) == pytest.approx((norm, frequency), rel=1e-12)


@both_searches
@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (([[0.5]], 1, 1), "unstable"),
        (resonance(-1e-9), "unstable"),
        (resonance(0), "imaginary axis at frequency 1,"),
        (([[0]], 1, 1), "imaginary axis at frequency 0,"),
        (([[0, 1], [0, 0]], [0, 1], [1, 0]), "imaginary axis at frequency 0,"),
        (([[-0.3, 0.3], [0.7, -0.7]], [0, 1], [1, 0]), "imaginary axis at frequency 0,"),
        ((np.eye(2), [0, 1], [1, 0], 0, [[0, 1], [0, 0]]), "improper"),
    ],
)
def test_infinite_norms_are_reported(padding, system, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        result = sg.hinf_norm(*beside(padding, *system))
    assert result.norm == np.inf and cause in result.message and repr(result).isascii()
    assert result.stable is (None if cause == "improper" else False)


@both_searches
def test_a_pole_on_the_axis_that_the_output_lacks(padding):
    result = sg.hinf_norm(*beside(padding, [[-1, 1], [1, -1]], [1, 0], [1, -1]))
    assert result.norm == pytest.approx(0.5, rel=1e-9)
    assert result.stable is None and "does not reach the output" in result.message
    assert repr(result).isascii()


@both_searches
@pytest.mark.parametrize("certify", [None, False])
def test_a_result_prints_on_a_windows_console(padding, certify):
    result, console = sg.hinf_norm(*beside(padding, [[-2]], 1, 3), certify=certify), io.BytesIO()
    with io.TextIOWrapper(console, "cp1252") as stream:
        print(result, [result], file=stream, flush=True)
        assert console.getvalue().isascii() and console.getvalue().startswith(b"H-infinity norm 1.5 at")


def test_a_needle_among_hundreds_of_peaks_without_dense_matrices(monkeypatch):
    frequencies, damping, B = np.linspace(1, 100, 500), np.full(500, 1e-3), np.ones(1000)
    damping[377], B[754:756] = 1e-10, 1e-4
    A = modes(frequencies, damping)
    monkeypatch.setattr(sp.csr_array, "toarray", None)
    result = sg.hinf_norm(A, B, np.ones(1000) * 100)
    assert result.frequency == pytest.approx(frequencies[377], rel=1e-10)
    assert result.norm == pytest.approx(1e8 / frequencies[377], rel=1e-3)
    assert not result.certified and "cover all" in result.message


@pytest.mark.parametrize("form", [sp.csr_array, np.asarray])
def test_large_searches_agree_with_the_certificate(form):
    rng = np.random.default_rng(1)
    A = modes(rng.uniform(1, 50, 210), 1e-3)
    Q = la.qr(rng.standard_normal(A.shape))[0]
    system = A if form is sp.csr_array else Q @ A @ Q.T, rng.standard_normal((420, 3)), Q[:2]
    searched, checked = sg.hinf_norm(*system), sg.hinf_norm(*system, certify=True)
    assert checked.certified and not searched.certified
    assert searched.norm == pytest.approx(checked.norm, rel=1e-11)


@pytest.mark.slow
def test_many_inputs_and_outputs():
    damping = np.full(210, 0.05)
    damping[150] = 1e-4
    result = sg.hinf_norm(modes(np.linspace(1, 3, 210), damping), sp.eye_array(420), sp.eye_array(420))
    assert result.norm == pytest.approx(1e4 / np.linspace(1, 3, 210)[150], rel=1e-10)


def test_slow_poles_beside_a_very_fast_one():
    A, B, C = resonance(1e-3)
    result = sg.hinf_norm(*beside(500, la.block_diag(A, -1e20), [*B, 1e20], [*C, 0]))
    assert result.norm == pytest.approx(500 / np.sqrt(1 - 1e-6), rel=1e-10)


def test_rounding_in_E_does_not_hide_an_improper_gain():
    Q, Z = np.linalg.qr(np.random.default_rng(3).standard_normal((2, 3, 3)))[0]
    A, E = Q @ np.diag([-1.0, 1, 1]) @ Z, Q @ [[1, 0, 0], [0, 0, 1], [0, 0, 0]] @ Z
    for padding in (1, 500):
        with pytest.warns(RuntimeWarning, match="improper"):
            sg.hinf_norm(*beside(padding, A, Q @ [1, 1, 1], [1, 1e-2, 0] @ Z, 0, E))


def test_the_certificate_finds_a_peak_that_sampling_missed(monkeypatch):
    monkeypatch.setattr("sparse_grqi.control.dense.around", lambda poles: np.empty(0))
    system = modes([1, 7.7], [0.1, 1e-6]), [1, 0, 1e-2, 0], [1, 0, 1e-2, 0]
    assert sg.hinf_norm(*system, certify=False).norm < 6
    assert sg.hinf_norm(*system).frequency == pytest.approx(7.7, rel=1e-6)


def test_refined_eigenpairs_give_crossings_and_slopes(monkeypatch):
    found, crossing = [], levels._crossing
    monkeypatch.setattr(levels, "_crossing", lambda *args: found.append(crossing(*args)) or found[-1])
    A, B, C = resonance(0.3)
    sg.hinf_norm(A, B, C, 0.5)
    point, system = next(filter(None, found)), (A, B[:, None], C[None], 0.5)
    assert gain(point.frequency, *system) == pytest.approx(point.gain, rel=1e-9)
    below, above = (gain(point.frequency + step, *system) for step in (-1e-6, 1e-6))
    assert point.slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_forms_of_input_and_output():
    A, B, C = np.array([[-1.0, 5], [-5, -1]]), np.array([200, 100], np.uint8), np.array([3, 250], np.uint8)
    expected = sg.hinf_norm(A, B[:, None] * 1.0, C[None] * 1.0, [[2.0]])
    for array in (A, B, C):
        array.flags.writeable = False
    assert sg.hinf_norm(A, B, C, 2, np.eye(2)) == expected
    assert sg.hinf_norm(sp.coo_matrix(A), sp.csc_array(B[:, None]), sp.csr_array(C[None]), [2]) == expected
    assert float(expected) == expected.norm and f"{expected.norm:.12g}" in repr(expected)


def strided_csr(X):
    S = sp.csr_array(X)
    S.data, S.indices = S.data.repeat(2)[::2], S.indices.astype(np.int64).repeat(2)[::2]
    return S


FORMS = {
    "complex": lambda X: X.astype(complex),
    "complex single": lambda X: X.astype(np.complex64),
    "complex long": lambda X: X.astype(np.clongdouble),
    "complex csr": lambda X: sp.csr_array(X.astype(complex)),
    "complex csc": lambda X: sp.csc_matrix(X.astype(complex)),
    "narrow": lambda X: X.astype(np.complex64 if np.iscomplexobj(X) else np.int8),
    "single": lambda X: X.astype(np.complex64 if np.iscomplexobj(X) else np.float32),
    "swapped": lambda X: X.astype(X.dtype.newbyteorder()),
    "fortran": np.asfortranarray,
    "strided": lambda X: X.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "misaligned": lambda X: np.frombuffer(b"." + X.tobytes(), X.dtype, offset=1).reshape(X.shape),
    "strided csr": strided_csr,
}


@cache
def whole_system(n, unit, inputs, descriptor):
    """A stable system whose entries every dtype holds exactly, and its result."""
    rng = np.random.default_rng(0)
    A = np.diag(-1.0 - np.arange(n) % 50) + (9 + unit) * np.eye(n, k=1) - (9 - unit) * np.eye(n, k=-1)
    A[2:, :2] = A[:2, 2:] = 0
    A[:2, :2] = [[-1, 20], [-20, -1]]
    B, C, D = (rng.integers(1, 4, shape) * (1.0 + unit) for shape in ((n, inputs), (2, n), (2, inputs)))
    system = A, B, C, D, np.diag(1.0 + np.arange(n) % 3) if descriptor else np.eye(n)
    return system, sg.hinf_norm(*system)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "kind",
    [
        (5, 0, 1, False),
        (5, 0, 3, True),
        (5, 1j, 2, True),
        pytest.param((401, 0, 1, True), marks=pytest.mark.slow),
    ],
    ids=["plain", "descriptor", "complex", "large"],
)
def test_dtypes_strides_and_orders_change_no_bit(form, kind):
    system, expected = whole_system(*kind)
    (A, B, C, D, E), s = system, 1j * expected.frequency
    # The gain is a solve with a matrix whose condition is under 1000.
    assert expected.norm == pytest.approx(la.norm(C @ la.solve(s * E - A, B) + D, 2), rel=1000 * EPS)
    for changed in "ABCDE", *("ABCDE" if len(A) < 10 else ""):
        given = [FORMS[form](X) if name in changed else X for name, X in zip("ABCDE", system, strict=True)]
        assert sg.hinf_norm(*given) == expected


@pytest.mark.parametrize("function", [sg.hinf_norm, sg.hamiltonian])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"A": np.ones((3, 2))}, ValueError, "A must be a square"),
        ({"A": sp.linalg.aslinearoperator(np.eye(3))}, TypeError, "A must have stored entries"),
        ({"B": np.ones((2, 3))}, ValueError, "B has shape .* transposed"),
        ({"B": np.ones(4)}, ValueError, "B has shape .* needs 3 rows"),
        ({"B": None}, TypeError, "B must be an array of numbers"),
        ({"C": np.ones((3, 1))}, ValueError, "C has shape .* transposed"),
        ({"C": [1, np.nan, 1]}, ValueError, "C holds NaN"),
        ({"D": np.ones((2, 1))}, ValueError, "D has shape .* transposed"),
        ({"D": 1.0}, ValueError, r"D has shape .* needs \(1, 2\)"),
        ({"E": np.eye(2)}, ValueError, "E has shape .* shape of A"),
    ],
)
def test_bad_systems_are_named(function, change, error, message):
    with pytest.raises(error, match=message):
        function(**{"A": -np.eye(3), "B": np.ones((3, 2)), "C": np.ones(3)} | change)


def test_singular_pencils_and_bad_options_are_named():
    for pencil in (np.diag([1.0, 0.0]), np.ones((2, 2))):
        with pytest.raises(ValueError, match="sE − A is singular"):
            sg.hinf_norm(-pencil, [1, 1], [1, 1], E=pencil)
    with pytest.raises(TypeError, match="certify"):
        sg.hinf_norm(*resonance(0.1), certify="yes")
    for gamma in (0, np.nan, 2):
        with pytest.raises(ValueError, match="gamma"):
            sg.hamiltonian(*resonance(0.1), 2, gamma=gamma)


@pytest.mark.parametrize("gamma", [None, 0.7, 9.0])
@pytest.mark.parametrize("unit", [0, 1j])
@pytest.mark.parametrize("descriptor", [False, True])
def test_hamiltonian_follows_its_formula_and_refines(gamma, unit, descriptor):
    rng = np.random.default_rng(2)
    shapes = [(6, 6), (6, 3), (2, 6), (2, 3), (6, 6)]
    A, B, C, D, E = (rng.standard_normal(shape) + unit * rng.standard_normal(shape) for shape in shapes)
    H = sg.hamiltonian(A, B, C, D, E if descriptor else None, gamma=gamma)
    Ah, Bh, Ch, Dh, Eh = (X.conj().T for X in (A, B, C, D, E))
    R = Dh @ D + (1 if gamma is None else -(gamma**2)) * np.eye(3)
    dense = np.block([[A, 0 * A], [-Ch @ C, -Ah]]) - np.vstack([B, -Ch @ D]) @ la.solve(
        R, np.hstack([Dh @ C, Bh])
    )
    assert isinstance(H, sg.SparsePlusLowRank)
    np.testing.assert_allclose(H.toarray(), dense, rtol=0, atol=1e-12)
    w, V = la.eig(dense, la.block_diag(E, Eh) if descriptor else None)
    j = w.real.argmax()
    result = sg.refine(H, V[:, j] + 1e-6, H.M, structure="hamiltonian")
    np.testing.assert_allclose(result.eigenvalues, [w[j], -w[j].conj()], rtol=1e-10)
