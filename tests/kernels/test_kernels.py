"""Every kernel against NumPy or SciPy, at sizes on both sides of each vector, tile and chunk.

Work arrays have exactly the size that a kernel asks for, so ``NUMBA_BOUNDSCHECK=1`` sees any overrun.
"""

import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from helpers import gaussian
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components, shortest_path

import sparse_grqi as sg
from sparse_grqi.kernels import condensed, kernel, lanes, multigrid, products, symbolic, tall
from sparse_grqi.kernels.lanes import at, exact_madd, if_larger, load, madd, prefetch, store
from sparse_grqi.kernels.panels import WIDEST
from sparse_grqi.linalg import EPS
from sparse_grqi.linalg.blocks import triple
from sparse_grqi.linalg.matrices import as_matrix
from sparse_grqi.solvers.base import System
from sparse_grqi.solvers.choose import direct_solver
from sparse_grqi.solvers.supernodal.analysis import Analysis

WIDTHS = range(1, 18)
#: Around a tile of 8 rows, the 32 rows of a Gram step and the 128 of a dot product.
HEIGHTS = 1, 7, 8, 9, 31, 32, 33, 127, 128, 129
#: A stable solve of order n has a backward error of a few n·ε. Orders here stay under 600.
BACKWARD = 1000 * EPS

either_field = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def integers(rng, shape, complex_=False):
    """Small whole numbers, whose sums and products are exact in any order."""
    return np.round(3 * gaussian(rng, shape, complex_))


def ragged(rng, rows, columns, complex_=False):
    """A CSR matrix of whole numbers in which every third row is empty."""
    matrix = integers(rng, (rows, columns), complex_) * (rng.random((rows, columns)) < 0.4)
    matrix[1::3] = 0
    return sp.csr_array(matrix)


def vector_width(complex_):
    return lanes.SLOTS // 2 if complex_ else lanes.SLOTS


def assert_solved(K, X, B):
    assert np.abs(K @ X - B).max() <= BACKWARD * np.abs(K).sum(axis=1).max() * np.abs(X).max()


def assert_solves_every_width(rng, factor, K):
    for p in WIDTHS:
        B = gaussian(rng, (len(K), p), np.iscomplexobj(K))
        assert_solved(K, factor.solve(B, "N"), B)
        assert_solved(K.conj().T, factor.solve(B, "H"), B)


@either_field
def test_sparse_product(rng, complex_):
    for n in 1, 2, 9:
        A = ragged(rng, n, 11, complex_)
        for p in WIDTHS:
            X = integers(rng, (11, p), complex_)
            out = np.full((n, p), np.nan, X.dtype)
            products.csr_product(n // 2, n, triple(A), X, out)
            assert np.isnan(out[: n // 2]).all()
            products.csr_product(0, n // 2, triple(A), X, out)
            assert_array_equal(out, A @ X)


@either_field
@pytest.mark.parametrize("identity", [False, True])
@pytest.mark.parametrize("diagonal", [False, True])
def test_residual(rng, complex_, identity, diagonal):
    A, M = ragged(rng, 7, 9, complex_), ragged(rng, 7, 7, complex_)
    mass = tuple(part[:0] for part in triple(A)) if identity else triple(M)
    for p in WIDTHS:
        XA, X, S = (integers(rng, (rows, p), complex_) for rows in (9, 7, 1 if diagonal else p))
        R, MX = np.full((2, 7, p), np.nan, X.dtype)
        products.exact_residual(0, 7, triple(A), XA, mass, X, S, R, MX, np.empty((2, p), X.dtype))
        image = X if identity else M @ X
        assert_array_equal(R, A @ XA + (image * S if diagonal else image @ S))
        assert_array_equal(MX, np.nan if identity else image)


def test_residual_keeps_what_one_product_rounds_away(rng):
    A, (X, R) = sp.csr_array([[np.pi]]), rng.random((2, 1, 17))
    rounded, no_mass = np.pi * X, tuple(part[:0] for part in triple(A))
    products.exact_residual(0, 1, triple(A), X, no_mass, rounded, -np.ones((1, 17)), R, R, np.empty((2, 17)))
    assert R.any()
    assert R[0].tolist() == [Fraction(np.pi) * Fraction(x) - Fraction(np.pi * x) for x in X[0]]


def test_gram(rng):
    for n in HEIGHTS:
        for p in WIDTHS:
            for q in WIDTHS:
                X, Y, G = integers(rng, (n, p)), integers(rng, (n, q)), np.ones((p, q))
                for rows in (0, n // 3), (n // 3, n):
                    tall.add_gram(*rows, X, Y, G, np.empty(tall.TILE * lanes.SLOTS))
                assert_array_equal(G, 1 + X.T @ Y)


def test_dense_product(rng):
    for n in 1, 7, 8, 9, 17:
        for p in WIDTHS:
            for q in WIDTHS:
                X, C, base, out = (integers(rng, shape) for shape in ((n, p), (p, q), (n, q), (n, q)))
                work, truth = np.empty(-(-q // lanes.SLOTS) * lanes.SLOTS * tall.TILE), base + X @ C
                tall.add_product(0, n, X, C, np.empty((0, 0)), out, work)
                assert_array_equal(out, X @ C)
                for rows in (0, n // 3), (n // 3, n):
                    tall.add_product(*rows, X, C, base, base, work)
                assert_array_equal(base, truth)
                if p == q:
                    tall.add_product(0, n, X, C, np.empty((0, 0)), X, work)
                    assert_array_equal(X, out)


@either_field
def test_column_dots_and_scales(rng, complex_):
    for n in HEIGHTS:
        for p in WIDTHS:
            (X, Y, out), scales = integers(rng, (3, n, p), complex_), integers(rng, p, complex_)
            dots = np.ones(p, X.dtype)
            tall.column_dots(0, n, X, Y, dots)
            assert_array_equal(dots, 1 + (X.conj() * Y).sum(axis=0))
            tall.add_scaled(0, n, X, scales, Y, out)
            assert_array_equal(out, Y + X * scales)
            tall.add_scaled(0, n, X, scales, Y[:0], out)
            assert_array_equal(out, X * scales)


@pytest.mark.parametrize(("complex_matrix", "complex_"), [(False, False), (False, True), (True, True)])
def test_multigrid_steps(rng, complex_matrix, complex_):
    for n in 1, 2, 7:
        A, P = ragged(rng, n, n, complex_matrix), ragged(rng, n, 3, complex_matrix)
        A.setdiag(0)
        scales, v = rng.choice([-1, 1], n).astype(A.dtype), vector_width(complex_)
        (b, x), coarse = integers(rng, (2, n, v), complex_), integers(rng, (3, v), complex_)
        truth = coarse - P.conj().T @ (A @ x)
        multigrid.restrict_residual(triple(A), triple(P), x, coarse)
        assert_array_equal(coarse, truth)
        truth = x + P @ coarse
        multigrid.prolong(triple(P), coarse, x)
        assert_array_equal(x, truth)
        for backward in False, True:
            for i in range(n)[:: -1 if backward else 1]:
                truth[i] = scales[i] * (b[i] - A.toarray()[i] @ truth)
            multigrid.sweep(triple(A), scales, backward, b, x)
            assert_array_equal(x, truth)


@either_field
def test_strips_go_out_and_come_back(rng, complex_):
    v = vector_width(complex_)
    for p in WIDTHS:
        B, strip = integers(rng, (3, p), complex_), integers(rng, (3, v), complex_)
        out = np.full_like(B, np.nan)
        for column in range(0, p, v)[::-1]:
            multigrid.copy_strip(B, column, strip, 0, p - column)
            assert_array_equal(strip, np.pad(B, ((0, 0), (0, v)))[:, column : column + v])
            multigrid.copy_strip(strip, 0, out, column, v)
        assert_array_equal(out, B)


@either_field
@pytest.mark.parametrize("n", [1, 2, 3, *(k * condensed.CHUNK + d for k in (1, 2) for d in (-1, 0, 1))])
def test_tridiagonal_solves(rng, complex_, n):
    A, M = (np.triu(np.tril(gaussian(rng, (n, n), complex_), 1), -1) for _ in range(2))
    solver = direct_solver(System(as_matrix(A, "A"), as_matrix(M, "M"), False), "tridiagonal")
    for p in WIDTHS:
        shifts, B = gaussian(rng, p, complex_), gaussian(rng, (n, p), complex_)
        X = solver.solve_each(shifts, B)
        sizes = np.abs(A).max() + np.abs(shifts) * np.abs(M).max()
        assert (np.abs(A @ X - M @ X * shifts - B) <= BACKWARD * sizes * np.abs(X).max(axis=0)).all()


@pytest.mark.parametrize("n", [1, 2, 9, 100])
def test_sturm_count(rng, n):
    diagonal, off = rng.standard_normal(n), rng.standard_normal(n - 1)
    values = la.eigvalsh_tridiagonal(diagonal, off)
    gaps = np.r_[values[0] - 1, (values[1:] + values[:-1]) / 2, values[-1] + 1]
    counts = [condensed.sturm_count(diagonal - shift, np.append(0, off**2), 1e-200) for shift in gaps]
    assert counts == list(range(n + 1))


@either_field
@pytest.mark.parametrize("identity", [False, True])
def test_hessenberg_solves(rng, complex_, identity):
    for n in WIDTHS:
        A, M = (np.triu(gaussian(rng, (n, n), complex_), -1) for _ in range(2))
        system = System(as_matrix(A, "A"), None if identity else as_matrix(M, "M"), False)
        K = A - 0.3 * (np.eye(n) if identity else M)
        assert_solves_every_width(rng, direct_solver(system, "hessenberg").factor(0.3), K)


@either_field
@pytest.mark.parametrize("n", [1, 2, 9, 40])
def test_triangular_solves(rng, complex_, n):
    K = ragged(rng, n, n, complex_).toarray() + np.roll(np.eye(n), 1, axis=0) * 100
    factor = direct_solver(System(as_matrix(K, "A"), None, False), "superlu").factor(0.0)
    assert_solves_every_width(rng, factor, K)


def patterns():
    """Symmetric patterns with their diagonal: one panel of each awkward width, and trees of panels."""
    rng = np.random.default_rng(0)
    for n in *WIDTHS, WIDEST - 1, WIDEST, WIDEST + 1, 2 * WIDEST + 17:
        yield np.ones((n, n), bool)
    for n, density in (9, 0.0), (30, 0.03), (60, 0.05), (150, 0.04):
        half = rng.random((n, n)) < density
        yield half | half.T | np.eye(n, dtype=bool)
    yield sg.gallery.laplacian((5, 6, 7)).toarray() != 0


@pytest.mark.slow
@either_field
@pytest.mark.parametrize("hermitian", [False, True])
def test_panel_factors_and_substitution(rng, complex_, hermitian):
    for pattern in patterns():
        K = gaussian(rng, pattern.shape, complex_) * pattern
        K = K + K.conj().T if hermitian else K
        signs = rng.choice([-1, 1], len(K))
        np.fill_diagonal(K, signs * (1 + np.abs(K).sum(axis=1)))  # dominant, so stable without pivoting
        system = System(as_matrix(K, "A"), None, hermitian)
        factor = direct_solver(system, "supernodal").unchecked(system.shifted(0.0), hermitian)
        assert factor.negative == ((signs < 0).sum() if hermitian else None)
        assert_solves_every_width(rng, factor, K)


@pytest.mark.slow
def test_symbolic_analysis_against_elimination(rng):
    for pattern in patterns():
        n, graph = len(pattern), sp.csr_array(pattern)
        analysis = Analysis(graph.indptr, graph.indices, rng.permutation(n).astype(np.int32))
        order = analysis.graph[2]
        assert_array_equal(np.sort(order), np.arange(n))
        filled = pattern[np.ix_(order, order)]
        for j in range(n):
            filled[j:, j:] |= np.outer(filled[j:, j], filled[j, j:])
        filled = np.tril(filled)
        assert analysis.work == (filled.sum(axis=0) ** 2).sum() / 2
        (starts, rowptr, rows, _), (pointers, sources) = analysis.layout, analysis.updates
        assert starts[0] == 0 and starts[-1] == n and np.diff(starts).max() <= WIDEST
        panels = np.split(rows, rowptr[1:-1])
        for s, panel in enumerate(panels):
            first, last = starts[s : s + 2]
            assert_array_equal(panel, np.flatnonzero(filled[:, first:last].any(axis=1)))
            hits = [(first <= earlier) & (earlier < last) for earlier in panels[:s]]
            expected = [[source, hit.argmax()] for source, hit in enumerate(hits) if hit.any()]
            assert sources[pointers[s] : pointers[s + 1]].tolist() == expected


def test_levels_are_distances():
    for pattern in patterns():
        n, graph = len(pattern), sp.csr_array(pattern)
        queue, level = np.full((2, n), -1, np.int32)
        seeds, part = np.roll(np.arange(n, dtype=np.int32), -(n // 2)), connected_components(graph)[1]
        symbolic.find_levels(graph.indptr, graph.indices, seeds, queue, level)
        assert_array_equal(np.sort(queue), np.arange(n))
        depth = 0
        for root in seeds[np.sort(np.unique(part[seeds], return_index=True)[1])]:
            own = part == part[root]
            assert_array_equal(level[own], depth + shortest_path(graph, unweighted=True, indices=root)[own])
            depth = level[own].max() + 2


def misaligned(X):
    twin = np.zeros(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    twin[...] = X
    return twin


SPOILERS = {
    "strided": (lambda X: X.repeat(2, axis=-1)[..., ::2], "not C-contiguous"),
    "reversed": (lambda X: X[::-1], "not C-contiguous"),
    "real part": (lambda X: (X + 0j).real, "not C-contiguous"),
    "broadcast": (lambda X: np.broadcast_to(X[:1], X.shape), "not C-contiguous"),
    "misaligned": (misaligned, "not aligned"),
    "single": (lambda X: X.astype(np.float32), "dtype float32"),
    "swapped": (lambda X: X.astype(X.dtype.newbyteorder()), "dtype .f8"),
}


@pytest.mark.parametrize("name", SPOILERS)
def test_unfit_arrays_are_refused_even_after_fit_ones(name):
    (spoil, fault), (indptr, indices, data) = SPOILERS[name], triple(sp.csr_array(np.ones((3, 3))))
    X, out = np.ones((2, 3, 2))
    products.csr_product(0, 3, (indptr, indices, data), X, out)
    for parameter, arguments in {
        "A": ((indptr, indices, spoil(data)), X, out),
        "X": ((indptr, indices, data), spoil(X), out),
        "out": ((indptr, indices, data), X, spoil(out)),
    }.items():
        with pytest.raises(TypeError, match=f"csr_product was given, as {parameter}, .*{fault}"):
            products.csr_product(0, 3, *arguments)


def test_fortran_order_is_refused():
    with pytest.raises(TypeError, match=r"as Y, .* not C-contiguous"):
        tall.column_dots(0, 3, np.ones((3, 2)), np.ones((3, 2), order="F"), np.zeros(2))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda x, z, i: store(x, 0, 1, load(z, 0, 1)), "lanes of one dtype"),
        (lambda x, z, i: store(z, 0, 1, load(x, 0, 1)), "lanes of one dtype"),
        (lambda x, z, i: load(x, 0, 1) + load(z, 0, 1), "lanes of one dtype"),
        (lambda x, z, i: load(x, 0, 1) - load(z, 0, 1), "lanes of one dtype"),
        (lambda x, z, i: madd(1.0, load(x, 0, 1), load(z, 0, 1)), "lanes of one dtype"),
        (lambda x, z, i: exact_madd(1.0, load(z, 0, 1), load(z, 0, 1), load(x, 0, 1)), "lanes of one dtype"),
        (lambda x, z, i: if_larger(load(x, 0, 1), load(z, 0, 1), load(z, 0, 1), load(z, 0, 1)), "one dtype"),
        (lambda x, z, i: madd(at(z, 0), load(x, 0, 1), load(x, 0, 1)), "cannot multiply"),
        (lambda x, z, i: madd(load(x, 0, 1), load(z, 0, 1), load(z, 0, 1)), "cannot multiply"),
        (lambda x, z, i: at(i, 0) * load(x, 0, 1), "cannot multiply"),
        (lambda x, z, i: load(i, 0, 1), "array of float64 or complex128"),
        (lambda x, z, i: load(x[::2], 0, 1), "C-contiguous"),
        (lambda x, z, i: at(x[::2], 0), "C-contiguous"),
        (lambda x, z, i: prefetch(x[::2], 0), "C-contiguous"),
        (lambda x, z, i: at(x, at(x, 0)), "integers for offsets"),
        (lambda x, z, i: x[x[0]], "cannot be compiled"),
    ],
)
def test_types_that_do_not_go_together_are_refused(body, message):
    with pytest.raises(TypeError, match=message):
        kernel(body)(np.ones(8), np.ones(8, complex), np.ones(8, np.int64))


def test_a_read_only_array_is_not_written():
    target = np.zeros((1, 1))
    target.flags.writeable = False
    with pytest.raises(TypeError, match="cannot write to a readonly"):
        multigrid.copy_strip(np.ones((1, 1)), 0, target, 0, 1)
    assert not target.any()


@pytest.mark.parametrize("name", ["supernodal", "superlu", "hessenberg", "tridiagonal"])
@pytest.mark.parametrize("shift", [0.3, 0.3j])
def test_back_ends_give_their_kernels_proper_blocks(rng, name, shift):
    A = np.triu(np.tril(rng.random((9, 9)), 1), -1) + 4 * np.eye(9)
    if name == "hessenberg":
        A += np.tril(rng.random((9, 9))) / 9  # a lower Hessenberg matrix, which is solved in reverse
    factor = direct_solver(System(as_matrix(A, "A"), None, False), name).factor(shift)
    K, B = A - shift * np.eye(9), integers(rng, (9, 3))
    for block in B, B * (1 + 2j), np.asfortranarray(B), *(spoil(B) for spoil, _ in SPOILERS.values()):
        for trans, matrix in ("N", K), ("H", K.conj().T):
            X = factor.solve(block, trans)
            assert X.flags.c_contiguous
            assert_allclose(X, la.solve(matrix, block.astype(complex)), rtol=0, atol=BACKWARD * abs(X).max())


def python(code, folder, **variables):
    """The output of a script in a new process. It is a file, as the source of a kernel should be."""
    (folder / "script.py").write_text(code)
    variables |= {"PYTHONPATH": str(Path(sg.__file__).parents[1]), "NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, str(folder / "script.py")]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


OVERRUNS = """
import numpy as np
from sparse_grqi.kernels import inner_kernel, kernel
from sparse_grqi.kernels.lanes import at, load, prefetch, store, zero

@inner_kernel
def inner(x, offset):
    return at(x, offset)

@kernel
def touch(how, x, offset, count, out):
    if how == 0:
        out[0] = inner(x, offset)
    elif how == 1:
        store(out, 0, 8, load(x, offset, count))
    elif how == 2:
        store(x, offset, count, zero(x))
    else:
        prefetch(x, offset)

def caught(*access):
    try:
        touch(access[0], x, *access[1:], np.empty(8, x.dtype))
    except IndexError:
        return True
    return False

for dtype, v in (float, 8), (complex, 4):
    x = np.zeros(60, dtype)[20:40]  # the overruns stay in memory of our own
    inside = [(19, 1), (0, 99), (20 - v, 99), (17, 3), (25, 0), (25, -1)]
    outside = [(20, 1), (-1, 2), (21 - v, 99), (18, 3)]
    good = [(0, 0, 0), (0, 19, 0), (3, 25, 0), *((how, *span) for how in (1, 2) for span in inside)]
    bad = [(0, -1, 0), (0, 20, 0), *((how, *span) for how in (1, 2) for span in outside)]
    print({caught(*access) for access in good}, {caught(*access) for access in bad})
"""


@pytest.mark.slow
def test_the_checked_mode_catches_overruns_and_shares_no_code(tmp_path):
    for mode, caught in ("0", False), ("1", True), ("0", False):
        lines = python(OVERRUNS, tmp_path, NUMBA_BOUNDSCHECK=mode).splitlines()
        assert lines == [f"{{False}} {{{caught}}}"] * 2
    assert len(list(tmp_path.rglob("*.code"))) == 4  # two dtypes in two modes


def test_a_disabled_compiler_is_named(tmp_path):
    code = "import sparse_grqi as sg\ntry:\n sg.refine([[1, 1], [1, 3]], [1, 0])\n"
    message = python(code + "except RuntimeError as error:\n print(error)", tmp_path, NUMBA_DISABLE_JIT="1")
    assert "unset NUMBA_DISABLE_JIT" in message
