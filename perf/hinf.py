"""Time ``hinf_norm`` beside SLICOT's AB13DD, on the same systems in one run.

AB13DD needs minutes at the largest order.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import sparse_grqi as sg

ORDERS = (50, 100, 200, 400, 1000, 2000)


def chain(n: int) -> tuple[Any, ...]:
    """Lightly damped masses on unequal springs, with two forces in and two velocities out."""
    rng, k = np.random.default_rng(n), n // 2
    springs, identity = rng.uniform(0.8, 1.2, k + 1), sp.eye_array(k)
    K = sp.diags_array([-springs[1:-1], springs[1:] + springs[:-1], -springs[1:-1]], offsets=[-1, 0, 1])
    A = sp.block_array([[None, identity], [-K, -1e-4 * identity - 1e-3 * K]], format="csr")
    B, C = np.zeros((n, 2)), np.zeros((2, n))
    B[[k + k // 7, k + k // 2], [0, 1]] = C[[0, 1], [k + k // 3, k + 4 * k // 5]] = 1
    return A, B, C, np.zeros((2, 2))


def dense(n: int) -> tuple[Any, ...]:
    """A random matrix whose eigenvalues fill a disc, moved just left of the axis."""
    rng = np.random.default_rng(n)
    A = rng.standard_normal((n, n)) / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() + 0.02) * np.eye(n)
    return A, rng.standard_normal((n, 2)), rng.standard_normal((2, n)), rng.standard_normal((2, 2))


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The best time of three calls, or of as many as start within two seconds."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 2:
        start = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - start)
    return min(times), value


def rows() -> Iterator[dict]:
    """``ours`` and ``peer`` are seconds; ``difference`` is relative."""
    from slycot import ab13dd

    for kind, make in (("dense random", dense), ("sparse chain", chain)):
        sg.hinf_norm(*make(500))  # loads the compiled kernels
        for n in ORDERS:
            A, B, C, D = make(n)
            ours, result = timed(partial(sg.hinf_norm, A, B, C, D))
            matrices = A.toarray() if sp.issparse(A) else A, np.eye(n), B, C, D
            peer, (norm, _) = timed(
                partial(ab13dd, "C", "I", "S", "D" if D.any() else "Z", n, 2, 2, *matrices)
            )
            difference = (result.norm - norm) / norm
            yield {
                "n": n,
                "kind": kind,
                "ours": ours,
                "peer": peer,
                "difference": difference,
                "certified": result.certified,
            }
