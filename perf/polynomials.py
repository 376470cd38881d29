"""Damped and spinning solids, against ARPACK on the scaled companion form and against SLEPc's PEP."""

from functools import cache, partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import sparse_grqi as sg

from . import slepc_peer
from .measure import digits, peak_memory, race, seconds, times, value_error
from .report import Table
from .workloads import single

SHAPE, MODES, SPEEDS = (40, 11, 9), 16, 20


@cache
def solid(shape=SHAPE):
    """K, M, the undamped modes, and a shift among them."""
    K, M = sg.gallery.elasticity(shape)
    modes = sg.eigsh(K, MODES, M, sigma=0)
    return K, M, modes, 1j * np.sqrt(modes.eigenvalues[[0, -1]]).mean()


def damped(shape=SHAPE):
    """Dashpots on 60 of its unknowns, which give damping ratios of up to a few percent."""
    K, M, *_ = solid(shape)
    places = np.random.default_rng(0).choice(K.shape[0], 60, replace=False)
    return sg.Polynomial(K, sp.csr_array((np.full(60, 0.1), (places, places)), K.shape), M)


def spinning(speed):
    """Coriolis forces of a spin about its length."""
    K, M, *_ = solid()
    turn = sp.kron(sp.eye_array(K.shape[0] // 3), [[0, 0, 0], [0, 0, -1], [0, 1, 0]], format="csr")
    return sg.Polynomial(K, 2 * speed * (M @ turn), M)


def rotor(nodes):
    """A spinning shaft of beams, with four unknowns a node and a damped bearing at every twentieth."""
    h, bending, mass = 0.05, 6.5e4, 15.6
    unit = np.diag([1, h, 1, h])
    stiff = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * bending / h**3
    heavy = (
        np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]])
        * mass
        * h
        / 420
    )
    places = 2 * np.arange(nodes - 1)[:, None] + np.arange(4)
    at = np.repeat(places, 4, 1).ravel(), np.tile(places, 4).ravel()
    K, M = (sp.csr_array((np.tile((unit @ e @ unit).ravel(), nodes - 1), at)) for e in (stiff, heavy))
    bearings, tilts = np.zeros((2, 2 * nodes))
    bearings[::40], tilts[1::2] = np.random.default_rng(0).uniform(0.2, 2, len(bearings[::40])), 1e-3
    B, G = sp.diags_array(bearings), sp.kron(sp.diags_array(tilts), [[0, 900], [-900, 0]])
    K, M = sp.kron(K, np.eye(2)) + sp.kron(B, np.diag([1e6, 8e5])), sp.kron(M, np.eye(2))
    return sg.Polynomial(*map(sp.csr_array, (K, G + sp.kron(B, 500 * np.eye(2)), M)))


def linearised(P, k):
    """What a user of SciPy writes: the first-order pencil of twice the order."""
    K, C, M = P.coefficients
    identity = sp.eye_array(K.shape[0])
    A, B = (
        sp.block_array([[None, identity], [-K, -C]], format="csc"),
        sp.block_diag([identity, M], format="csc"),
    )
    w, Z = sla.eigs(A, k, B, sigma=0)
    return w, Z[: K.shape[0]]


def rotors():
    rows = []
    for P in map(rotor, (100, 1000, 10_000)):
        (ours, result), (theirs, pairs) = race(partial(sg.eigs, P, 12, sigma=0), partial(linearised, P, 12))
        assert result.converged, result.message
        errors = (_errors(P, answer, result.eigenvalues) for answer in (result, pairs))
        rows.append([f"{P.shape[0]:,}", seconds(theirs), seconds(ours), times(theirs / ours), *errors])
    yield Table("rotors", ["n", "SciPy", "`eigs`", "Speed-up", "Our errors", "SciPy's"], rows)


def arpack(P, k, sigma):
    """Shift-invert on the companion form, in the scale of Fan, Lin and Van Dooren, with one LU of order n."""
    K, C, M = P.coefficients
    n, unit = K.shape[0], np.sqrt(sla.norm(K, 1) / sla.norm(M, 1))
    lu, coupling = sla.splu(sp.csc_array(P(sigma))), C + sigma * M

    def inverse(z):
        x = -unit * lu.solve(coupling @ z[:n] + unit * (M @ z[n:]))
        return np.concatenate([x, z[:n] + sigma / unit * x])

    theta, Z = sla.eigs(sla.LinearOperator((2 * n, 2 * n), inverse, dtype=np.result_type(sigma, float)), k)
    return sigma + unit / theta, Z[:n]


def _errors(P, pairs, truth):
    w, V = pairs
    residuals = np.linalg.norm(sum(A @ V * w**j for j, A in enumerate(P.coefficients)), axis=0)
    sizes = sum(sla.norm(A, 1) * abs(w) ** j for j, A in enumerate(P.coefficients)) * np.linalg.norm(
        V, axis=0
    )
    return f"{digits((residuals / sizes).max())} / {digits(value_error(w, np.append(truth, truth.conj())))}"


def _warm_up():
    P = damped((12, 5, 4))
    for sigma in 0, 0.05j:
        sg.refine(P, single(sg.eigs(P, MODES, sigma=sigma).eigenvectors))


def tables():
    P, (*_, modes, centre), rows = damped(), solid(), []
    for title, sigma in ("16 nearest a complex shift", centre), ("16 nearest 0, in 8 pairs", 0.0):
        w, V = sg.eigs(P, MODES, sigma=sigma)
        calls = {
            "ARPACK": partial(arpack, P, MODES, sigma),
            "`refine`": partial(sg.refine, P, (single(w), single(V))),
            "`eigs`": partial(sg.eigs, P, MODES, sigma=sigma),
        }
        if sigma:
            calls["`refine`, from the undamped modes"] = partial(sg.refine, P, modes)
        raced = dict(zip(calls, race(*calls.values(), rounds=3, warm=False), strict=True))
        # Debian's default build has real scalars, and so real shifts.
        if not sigma and slepc_peer.available():
            *pairs, taken = slepc_peer.solve(*P.coefficients[::2], C=P.coefficients[1], k=MODES, sigma=sigma)
            raced["SLEPc's PEP"] = taken, pairs
        for name, (taken, pairs) in raced.items():
            memory = f"{peak_memory(calls[name], _warm_up)[0] / 1e6:.0f} MB" if name in calls else ""
            ratio = times(raced["ARPACK"][0] / taken)
            rows.append(
                [title * (name == "ARPACK"), name, seconds(taken), ratio, memory, _errors(P, pairs, w)]
            )
    header = ["Eigenvalues", "Call", "Time", "Speed-up", "Memory added", "Backward / eigenvalue error"]
    yield Table("polynomial", header, rows)


def campbell():
    *_, modes, centre = solid()
    models = [spinning(speed) for speed in np.linspace(0, 0.002, SPEEDS)]
    list(sg.track(models[:2], modes))  # so that no kernel is compiled in the race
    (ours, results), (theirs, pairs), (alone, _) = race(
        lambda: list(sg.track(models, modes)),
        lambda: [arpack(P, MODES, centre) for P in models],
        lambda: [sg.eigs(P, MODES, sigma=centre) for P in models],
        rounds=1,
        warm=False,
    )
    assert all(result.converged for result in results)
    errors = [_errors(models[-1], last, results[-1].eigenvalues) for last in (results[-1], pairs[-1])]
    rows = [
        ["`track`", seconds(ours), times(theirs / ours), errors[0]],
        ["`eigs` at each speed", seconds(alone), times(theirs / alone), ""],
        ["ARPACK at each speed", seconds(theirs), times(1), errors[1]],
    ]
    yield Table("campbell", ["Call", "Time", "Speed-up", "Backward / eigenvalue error"], rows)
