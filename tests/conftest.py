import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

# MPI, in this process and in the jobs that it starts, stays on shared memory and loopback.
os.environ |= {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_ess_singleton_isolated": "1",
}


@pytest.fixture(scope="session")
def matrices():
    """The folder of public test matrices."""
    folder = os.environ.get("SPARSE_GRQI_MATRICES")
    if not folder:
        pytest.skip("SPARSE_GRQI_MATRICES does not name the folder of public test matrices")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def serial_references():
    """Test processes share the cores, where the spinning threads of several BLAS would crawl."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1, "blas"):
        yield
