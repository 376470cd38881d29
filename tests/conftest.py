import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def matrices():
    """The folder of public test matrices."""
    folder = os.environ.get("SPARSE_GRQI_MATRICES")
    if not folder:
        pytest.skip("SPARSE_GRQI_MATRICES does not name the folder of public test matrices")
    return Path(folder)
