import os

# The workers fill the cores. More threads would only wait for each other.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import copy
import gc
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace

import clarabel
import pandapower
import pytest

from pp_bess_mpc.solvers.newton import Newton
from tests.support.nets import empty_net


def pytest_collection_finish():
    """The garbage collector would otherwise walk through all imported modules again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def copied_empty_nets():
    """Loading a net, or making a case, starts from an empty one."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (pandapower, pandapower.io_utils):
            patch.setattr(module, "create_empty_network", empty_net)
        yield


@pytest.fixture(scope="session", autouse=True)
def copied_study_nets():
    """Many studies read the same net, and a copy is much quicker. A net with our controller is always really read."""
    read = pandapower.from_json_string
    remembered = lru_cache(16)(read)

    def from_json_string(text, **options):
        return read(text, **options) if "pp_bess_mpc" in text else copy.deepcopy(remembered(text, **options))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pandapower, "from_json_string", from_json_string)
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data files, which are not part of the project."""
    folder = os.environ.get("PP_BESS_MPC_DATA")
    if not folder:
        pytest.skip("PP_BESS_MPC_DATA does not name a folder of public data")
    return Path(folder)


@pytest.fixture
def solver_calls(monkeypatch):
    """Puts `calls.before()` ahead of each solve. It may raise, or return a status for Clarabel to end with."""

    class Calls:
        count = 0

        def before(self):
            return None

    class Wrapped:
        def __init__(self, *data):
            self.solver = real(*data)

        def update(self, **data):
            self.solver.update(**data)

        def solve(self):
            calls.count += 1
            status = calls.before()
            return self.solver.solve() if status is None else SimpleNamespace(status=status, x=None, z=None)

    def correct(newton, *data):
        try:
            healthy = calls.before() is None
        except RuntimeError:
            healthy = False
        return real_correct(newton, *data) if healthy else None

    real_correct = Newton.correct
    monkeypatch.setattr(Newton, "correct", correct)
    real, calls = clarabel.DefaultSolver, Calls()
    monkeypatch.setattr(clarabel, "DefaultSolver", Wrapped)
    return calls
