"""Shifts on executors, a real two-worker Dask cluster among them. All of it stays on loopback."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from helpers import noisy, sines
from numpy.testing import assert_allclose

import sparse_grqi as sg
from sparse_grqi import remote

A = sg.gallery.convection_diffusion((20, 23), peclet=0.05)
GROWTH = np.sqrt(1.05 / 0.95)
X = noisy(
    np.kron(
        GROWTH ** np.arange(20)[:, None] * sines(20, [1, 9]),
        GROWTH ** np.arange(23)[:, None] * sines(23, [1, 17]),
    ),
    1e-6,
)


def assert_same_as_serial(executor, method, **options):
    serial, spread = (
        sg.refine(A, X, method=method),
        sg.refine(A, X, method=method, executor=executor, **options),
    )
    assert spread.converged
    assert_allclose(spread.eigenvalues, serial.eigenvalues, rtol=1e-15)
    assert_allclose(spread.left_eigenvectors, serial.left_eigenvectors, atol=1e-12)
    assert spread.stats.factorizations > 0


@pytest.mark.parametrize("method", ["auto", "grqi", "newton"])
def test_threads(method):
    with ThreadPoolExecutor(3) as executor:
        assert_same_as_serial(executor, method)
    assert not remote._held


class Counting(ProcessPoolExecutor):
    shipments = jobs = 0

    def submit(self, function, *arguments):
        self.jobs += 1
        self.shipments += any(isinstance(argument, remote._Cargo) for argument in arguments)
        return super().submit(function, *arguments)


def test_processes_get_the_matrices_once_and_their_death_is_an_error():
    with Counting(1, multiprocessing.get_context("spawn")) as executor:
        assert_same_as_serial(executor, "grqi")
        assert executor.shipments == 1 < executor.jobs
        worker = executor.submit(os.getpid).result()
        with pytest.raises(RuntimeError, match="lost a worker"):
            sg.refine(
                A,
                X,
                method="grqi",
                executor=executor,
                callback=lambda step: step.iteration == 1 and os.kill(worker, signal.SIGKILL),
            )


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed", reason="the extra [dask] is not installed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_dask_cluster_and_the_loss_of_its_workers(client, monkeypatch):
    for method in ("grqi", "shared"):
        assert_same_as_serial(client.get_executor(), method)

    def kill_one(step):
        if step.iteration == 1:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    try:
        assert_same_as_serial(client.get_executor(), "grqi", callback=kill_one)
    except RuntimeError as error:
        assert "lost a worker" in str(error)

    monkeypatch.setattr(remote, "PATIENCE", 1.0)
    with pytest.raises(RuntimeError, match="lost a worker"):
        sg.refine(
            A,
            X,
            method="grqi",
            executor=client.get_executor(),
            callback=lambda step: (
                client.cluster.scale(0) or client.cluster.sync(client.cluster._correct_state)
            ),
        )
