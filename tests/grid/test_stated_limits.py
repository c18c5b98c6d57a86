"""Limits on power that the net states: those of slacks, and those that the load flow enforces."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DERController
from pandapower.control.controller.DERController import QModelQVCurve
from pandapower.timeseries import DFData
from scipy.optimize import brentq

import pp_bess_mpc as bess
from tests.support.nets import PRICE, assert_sound, controlled, events, feeder, plate, run

clips = pytest.mark.skipif(
    "enforce_p_lims" not in inspect.signature(pp.runpp).parameters, reason="this pandapower clips no sgen"
)


def limited(net, table, least, most):
    if table == "gen":
        net.ext_grid = net.ext_grid.drop(0)
        pp.create_gen(net, 0, 0.0, slack=True)
    net[table]["min_p_mw"], net[table]["max_p_mw"] = least, most
    return net


@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
@pytest.mark.parametrize("table", ["ext_grid", "gen"])
def test_a_slacks_limits_are_held_by_every_means_and_else_reported(table, formulation):
    net = limited(plate([0, 0.9, 1.8], pv=[1.5, 0, 0], max_e_mwh=5, soc_percent=50), table, -0.2, 0.5)
    result = controlled(net, range(3), curtail=True, formulation=formulation)
    np.testing.assert_allclose(result.steps.grid_mw, [-0.2, 0.5, 0.8], atol=1e-3)
    assert result.summary["curtailed_mwh"] == pytest.approx(0.3, abs=1e-3)
    passed = events(result, "import_limit")[["step", "table", "element", "size"]].to_numpy().tolist()
    assert passed == [[2, table, 0, pytest.approx(0.3, abs=1e-3)]]
    assert result.steps.violation.tolist() == [False, False, True] and not result.notes
    assert_sound(result)


def test_a_baseline_reports_them():
    net = limited(plate([0, 0], pv=[0.1, 0.5]), "ext_grid", -0.2, np.nan)
    idle = bess.IdleController(net, 60)
    run(net, range(2))
    assert events(idle.result, "export_limit")[["step", "size"]].to_numpy().tolist() == [[1, pytest.approx(0.3)]]


@pytest.mark.parametrize("bus", [0, 2])
def test_the_limit_of_one_of_two_external_grids(bus):
    def supplied(most):
        net = feeder()
        pp.create_ext_grid(net, bus, va_degree=-150.0 * (bus > 0), max_p_mw=most)
        mpc = bess.MPCController(net, 60, 4, objective=bess.EnergyCost(PRICE), final_soc_percent=90)
        log = run(net, range(2, 5), [("res_ext_grid", "p_mw")])
        assert mpc.result.summary["violation_steps"] == 0
        return log["res_ext_grid.p_mw"][1].max()

    most = 0.75 * supplied(np.nan)
    assert supplied(most) == pytest.approx(most, abs=1e-4)


@clips
def test_what_the_load_flow_clips_is_neither_available_nor_curtailed():
    net = feeder(np.zeros(2), np.full(2, 0.3), trafo_mva=0.1, soc_percent=100)
    net.sgen = net.sgen.assign(q_mvar=0.05, min_p_mw=0.0, max_p_mw=0.21, min_q_mvar=-0.01, max_q_mvar=0.01, scaling=0.8)
    mpc = bess.MPCController(net, 60, 2, curtail=True)
    run(net, range(2), enforce_p_lims=True, enforce_q_lims=True)
    steps = mpc.result.steps
    np.testing.assert_allclose(steps.generation_mw + steps.curtailed_mw, 0.21 * 0.8)
    np.testing.assert_allclose(steps.max_loading_percent, 100, atol=0.1)
    assert set(mpc.result.events.kind) == {"curtailment"}


@clips
def test_nothing_is_curtailed_below_an_enforced_minimum():
    net = feeder(np.zeros(1), np.full(1, 0.2), trafo_mva=0.05, soc_percent=100)
    net.sgen["min_p_mw"] = 0.1
    mpc = bess.MPCController(net, 60, 1, curtail=True)
    run(net, [0], enforce_p_lims=True)
    assert mpc.result.summary["curtailed_mwh"] == pytest.approx(0.1, abs=1e-6)
    assert set(mpc.result.events.kind) == {"curtailment", "overload"}


@pytest.mark.parametrize("level", [0, 2])
def test_curtailing_leaves_a_unit_on_its_curve(level):
    net = feeder(None, None, km=0.4, max_e_mwh=0.01, sn_mva=0.001, soc_percent=100, min_q_mvar=0, max_q_mvar=0)
    net.bus["max_vm_pu"], net.sgen["p_mw"] = 1.04, 0.1
    plain = copy.deepcopy(net)
    curve = QModelQVCurve({"vm_points_pu": (0, 1.01, 1.03, 2), "q_points_pu": (0, 0, -0.2, -0.2)})
    DERController(net, [0], q_model=curve, data_source=DFData(pd.DataFrame({"p": [0.1]})), p_profile=["p"], level=level)
    mpc = bess.MPCController(net, 60, 1, curtail=True)
    log = run(net, [0], [("res_sgen", "q_mvar")])

    def above_limit(p_mw):
        plain.sgen[["p_mw", "q_mvar"]] = p_mw, -0.02
        pp.runpp(plain)
        return plain.res_bus.vm_pu[3] - 1.04

    assert log["res_sgen.q_mvar"][0][0] == pytest.approx(-0.02, abs=3e-4)
    assert mpc.result.summary["curtailed_mwh"] == pytest.approx(0.1 - brentq(above_limit, 0.02, 0.1), abs=5e-4)
    assert net.sgen.p_mw[0] == pytest.approx(0.1) and set(mpc.result.events.kind) == {"curtailment"}
