"""Fixtures that the tests of results and of the report share."""

import dataclasses

import pytest
from matplotlib import pyplot

import pp_bess_mpc as bess
from pp_bess_mpc.report.pictures import plots
from pp_bess_mpc.results.data import TABLES
from tests.support.nets import run_quietly
from tests.support.results import (
    feeder,
)


@pytest.fixture(scope="session")
def run():
    return feeder(bess.MPCController, 4, curtail=True)


@pytest.fixture(scope="session")
def island():
    net = bess.cases.ieee13_microgrid()
    controller = bess.MPCController(net, 1, 3, forecast="moving_average")
    run_quietly(net, range(3))
    return controller.result


@pytest.fixture
def result(run):
    return dataclasses.replace(run, **{name: getattr(run, name).copy() for name in TABLES})


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(plots, "images", lambda *_: [])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
