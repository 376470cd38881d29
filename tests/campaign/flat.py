"""Eigenvalues at 0: flat bands of lattices, and the rigid motions of free bodies with rounded entries."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import sparse_grqi as sg

from .cases import Case, require


def _steps(shape, phase):
    """The identity on the cells of a torus, and a step along each axis. The phase twists the first."""
    rows, columns = (sp.eye_array(size) for size in shape)
    first, second = (
        sp.eye_array(size, k=1) + twist * sp.eye_array(size, k=1 - size)
        for size, twist in zip(shape, (phase, 1), strict=True)
    )
    return sp.kron(rows, columns), sp.kron(first, columns), sp.kron(rows, second)


def bipartite(F):
    """Its eigenvalues are ± the singular values of F, and a zero for each row or column beyond the rank."""
    return sp.block_array([[None, F], [F.conj().T, None]], format="csr")


def lieb(shape, phase=1):
    one, X, Y = _steps(shape, phase)
    return bipartite(sp.hstack([one + X, one + Y]))


def dice(shape, phase=1):
    hops = sum(_steps(shape, phase))
    return bipartite(sp.hstack([hops, hops.conj().T]))


def kagome(shape, phase=1):
    """The line graph of the honeycomb, shifted so that its flat band is at 0."""
    one, X, Y = _steps(shape, phase)
    incidence = sp.block_array([[one, one, one], [one, X, Y]])
    return sp.csr_array(incidence.conj().T @ incidence)


def pxp(sites):
    """Spin flips on a ring on which no two neighbours are up."""
    states = np.arange(2**sites)
    states = states[states & ((states >> 1) | ((states & 1) << (sites - 1))) == 0]
    flipped = states[:, None] ^ (1 << np.arange(sites))
    rows, bits = np.nonzero(np.isin(flipped, states))
    return sp.csr_array((np.ones(len(rows)), (rows, states.searchsorted(flipped[rows, bits]))))


def free_truss(rng, shape):
    """K and M of bars between the near nodes of a shaken grid. It has 3 rigid motions in 2D, and 6 in 3D."""
    grid = np.indices(shape).reshape(len(shape), -1).T
    nodes = grid + rng.uniform(-0.2, 0.2, grid.shape)
    ends = np.argwhere(np.triu(abs(grid[:, None] - grid).max(axis=2) == 1))
    along = nodes[ends[:, 1]] - nodes[ends[:, 0]]
    columns = (ends[:, :, None] * len(shape) + np.arange(len(shape))).ravel()
    rows = np.repeat(np.arange(len(ends)), 2 * len(shape))
    strains = sp.csr_array((np.hstack([-along, along]).ravel(), (rows, columns)))
    K, coupled = strains.T @ strains, abs(strains.T) @ abs(strains)
    M = sp.diags_array(rng.uniform(1, 3, K.shape[0])) + coupled / coupled.sum(axis=0).max()
    return sp.csr_array(K + K.T) / 2, sp.csr_array(M + M.T) / 2


def rounded(K, form):
    """K as it comes back from a file with that format, or from single precision."""
    if form == "float32":
        return K.astype(np.float32)
    if form.startswith("single "):
        return rounded(K.astype(np.float32).astype(float), form.removeprefix("single "))
    return sp.csr_array((np.array([float(form % entry) for entry in K.data]), K.indices, K.indptr))


class FlatCase(Case):
    def __init__(self, seed):
        self.seed, self.door, self.rng = seed, "flat", (rng := np.random.default_rng([seed, 5]))
        self.words, self.is_body = [], rng.random() < 0.4
        self.A, self.M, self.values, self.vectors = self._body() if self.is_body else self._lattice()
        self.zeros = np.flatnonzero(self.values == 0)
        self.words.append(
            f"n={self.A.shape[0]} {self.A.dtype} M={self.M is not None} zeros={len(self.zeros)}"
        )

    def _lattice(self):
        rng, is_large = self.rng, self.rng.random() < 0.04
        kind = rng.choice(["lieb", "dice", "kagome", "pxp", "diluted"])
        shape = rng.integers(17, 21, 2) if is_large else rng.integers(2, 12, 2)
        phase = rng.choice([1, 1, -1, 1j, np.exp(0.3j)])
        phase = phase if phase.imag else phase.real
        if kind == "pxp":
            A = pxp(int(rng.integers(14, 17) if is_large else rng.integers(5, 14)))
        elif kind == "diluted":  # unequal hops, and vacancies
            cells, F = shape.prod(), lieb(shape, phase)
            F = F[:cells, cells:][:, rng.random(2 * cells) < 0.9]
            A = bipartite(sp.csr_array((F.data * rng.uniform(0.5, 2, F.nnz), F.indices, F.indptr), F.shape))
        else:
            A = {"lieb": lieb, "dice": dice, "kagome": kagome}[kind](shape, phase)
        masses = sp.diags_array(rng.uniform(1, 2, A.shape[0]))
        M = [None, None, masses, masses + abs(A) / (2 * abs(A).sum(axis=0).max())][rng.integers(4)]
        A = A * rng.choice([1, 1, -2.7, 1.602e-19])
        values, V = la.eigh(A.toarray(), None if M is None else M.toarray())
        self.words.append(kind)
        self.tolerance = 1e-13 * abs(values).max()
        return A, M, np.where(abs(values) < self.tolerance, 0, values), V

    def _body(self):
        """The truth is that of the body before rounding, which a spring of negative stiffness may buckle."""
        rng = self.rng
        shape = rng.integers(2, 7, 3) if rng.random() < 0.6 else rng.integers(3, 14, 2)
        K, M = free_truss(rng, tuple(shape))
        if is_unstable := rng.random() < 0.3:
            K, M = sp.block_diag([K, [[-0.05, 0.01], [0.01, 1]]], "csr"), sp.block_diag([M, np.eye(2)], "csr")
        digits, unit = int(rng.integers(6, 17)), 10 ** rng.uniform(-3, 11)
        form = rng.choice([f"%.{digits - 1}e"] * 5 + ["float32", "single %.16e", "single %.8e", "fixed"])
        if form == "fixed":
            digits, unit = min(digits, 14), rng.uniform(1, 100)
            form = f"%.{digits - 2}f"
        K, M = K * unit, M if rng.random() < 0.7 else None
        values, V = la.eigh(K.toarray(), None if M is None else M.toarray())
        self.words += [f"truss {shape} {form} unit={unit:.3g} unstable={is_unstable}"]
        self.tolerance = max(1e-13, 10.0 ** (2 - (digits if form[0] == "%" else 7))) * abs(values).max()
        return rounded(K, str(form)), M, np.where(abs(values) < 1e-13 * abs(values).max(), 0, values), V

    def _end(self, side):
        """0, or the middle of a wide gap among the first eigenvalues on that side of it."""
        sizes = np.append(0, np.sort(side * self.values[side * self.values > 0]))[: self.rng.integers(2, 30)]
        if len(sizes) < 2:
            return side * 1e-3 * abs(self.values).max()
        widest = np.diff(sizes).argmax()
        return side * sizes[widest : widest + 2].mean()

    def flat(self):
        rng, A, M, values, zeros = self.rng, self.A, self.M, self.values, len(self.zeros)
        calls = ["band", "band", "nearest"] + ["complete"] * (zeros > 0 and not self.is_body)
        self.words.append(call := rng.choice(calls))
        if call == "band":
            low, high = ends = [self._end(side) * rng.integers(2) for side in (-1, 1)]
            self.words.append(str(ends))
            inside = values[(low <= values) & (values <= high)]
            require((count := sg.count_eigenvalues(A, ends, M)) == len(inside), "wrong count", count)
            return self.judged(sg.eigsh_interval(A, ends, M), inside)
        if call == "complete":
            X = self.vectors[:, rng.choice(self.zeros, min(zeros, rng.integers(1, 4)), replace=False)]
            X = X + rng.choice([0, 1e-7]) * rng.standard_normal(X.shape) / len(X) ** 0.5
            return self.judged(sg.refine(A, X, M, complete=True), values[self.zeros])
        k = int(np.clip(rng.choice([1, 6, zeros // 2, zeros, zeros + 3]), 1, len(values) - 2))
        self.words.append(f"k={k}")
        return self.judged(sg.eigsh(A, k, M, sigma=0), values[np.argsort(abs(values))[:k]], abs)

    def judged(self, result, expected, measure=np.real):
        w, V = result
        if not result.converged:
            self.words.append(result.message)
            return "short"
        require(len(w) == len(expected) and not result.missing, "wrong number", len(w), len(expected))
        errors = abs(np.sort(measure(w)) - np.sort(measure(expected)))
        require((errors <= self.tolerance).all(), "wrong values", errors.max(initial=0))
        MV = V if self.M is None else self.M @ V
        residuals = la.norm(self.A @ V - MV * w, axis=0) / la.norm(V, axis=0)
        require((residuals <= 2e-13 * abs(self.A).sum(axis=0).max()).all(), "large residuals")
        require((abs(V.conj().T @ MV - np.eye(len(w))) <= 1e-11).all(), "not orthonormal")
        return "right"
