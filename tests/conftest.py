import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data files, which are not part of the project."""
    folder = os.environ.get("PP_BESS_MPC_DATA")
    if not folder:
        pytest.skip("PP_BESS_MPC_DATA does not name a folder of public data")
    return Path(folder)
