"""Dispatching the reactive power of sgens."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DERController
from pandapower.timeseries import DFData

import pp_bess_mpc as bess
from pp_bess_mpc.devices.unit_costs import CostCurves
from tests.support.nets import PV, assert_sound, controlled, drive, feeder, run

PV_Q, NOON = {"sgen": [0]}, range(9, 15)


def weak_feeder(**sgen):
    """Overhead lines, on which Q moves the voltage, and a small battery with no Q of its own."""
    net = feeder(km=0.3, max_e_mwh=0.01, sn_mva=0.005, min_q_mvar=0, max_q_mvar=0)
    net.line["x_ohm_per_km"], net.bus["max_vm_pu"] = 0.3, 1.03
    for column, value in sgen.items():
        net.sgen[column] = value
    return net


@pytest.mark.slow
def test_it_holds_the_voltage_with_nothing_curtailed_and_reaches_the_nonconvex_optimum():
    without = controlled(weak_feeder(), NOON, horizon=6, curtail=True)
    ours, exact = (
        controlled(weak_feeder(), NOON, horizon=6, curtail=True, dispatch=PV_Q, formulation=formulation)
        for formulation in ("convex", "nonconvex")
    )
    assert without.summary["curtailed_mwh"] > 0.05
    assert ours.summary["curtailed_mwh"] == ours.summary["violation_steps"] == 0 and not ours.notes
    assert ours.summary["max_vm_pu"] == pytest.approx(1.03, abs=2e-4)
    assert ours.summary["cost"] == pytest.approx(exact.summary["cost"], rel=1e-3)
    assert_sound(ours)


def test_the_reported_q_replays_and_the_row_gets_its_own_back():
    net = weak_feeder(q_mvar=0.002, scaling=0.9)
    result = controlled(net, [12], horizon=2, dispatch=PV_Q)
    assert net.sgen.q_mvar[0] == 0.002 and result.sgen_q_mvar[0][12] < -0.005
    net.sgen.q_mvar = result.sgen_q_mvar[0][12] / 0.9
    pp.runpp(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, result.vm_pu.loc[12], atol=1e-7)


@pytest.mark.parametrize("limit", [{"min_q_mvar": -0.004, "max_q_mvar": 0.004}, {"sn_mva": PV[12]}])
def test_its_limits_bind_and_the_rest_is_curtailed(limit):
    result = controlled(weak_feeder(**limit), [12], horizon=1, curtail=True, dispatch=PV_Q)
    p, q = result.steps.generation_mw[12], result.sgen_q_mvar[0][12]
    assert p < PV[12] - 1e-4 and result.summary["violation_steps"] == 0
    assert q == pytest.approx(limit.get("min_q_mvar", -np.sqrt(PV[12] ** 2 - p**2)), abs=1e-5)


@pytest.mark.parametrize("change", [{"sn_mva": 0.05}, {"in_service": False}, {"scaling": 0.0}])
def test_an_inverter_with_no_room_gives_no_q(change):
    result = controlled(weak_feeder(**change), [12], horizon=2, dispatch=PV_Q)
    assert result.sgen_q_mvar[0][12] == 0 == result.summary["fallback_steps"]


@pytest.mark.slow
def test_it_needs_no_battery_and_survives_saving(tmp_path):
    net = weak_feeder()
    net.storage = net.storage.drop(0)
    bess.MPCController(net, 60, 3, dispatch=PV_Q)
    run(net, [11])
    net = pp.from_json_string(pp.to_json(net))
    run(net, [12])
    result = net.controller.object.iloc[-1].result
    assert result.summary["violation_steps"] == 0 and (result.sgen_q_mvar[0][[11, 12]] < -0.005).all()
    loaded = bess.Result.load(result.save(tmp_path / "result"))
    pd.testing.assert_frame_equal(loaded.sgen_q_mvar, result.sgen_q_mvar)
    assert loaded.settings["dispatch"] == PV_Q


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (
            lambda net: DERController(net, 0, data_source=DFData(pd.DataFrame({"p": PV})), p_profile="p"),
            "DERController",
        ),
        (lambda net: drive(net, "sgen", "q_mvar", 0, PV), "ConstControl"),
        (lambda net: net.sgen.update({"sn_mva": [np.inf]}), "nothing bounds"),
        (lambda net: setattr(net, "sgen", net.sgen.assign(min_q_mvar=1.0, max_q_mvar=0.0)), "above max_q_mvar"),
        (lambda net: bess.create_converter(net, "sgen", 0), "behind a converter"),
    ],
)
def test_a_row_that_cannot_be_dispatched_is_a_fault(spoil, named):
    net = weak_feeder()
    spoil(net)
    with pytest.raises(bess.InputError, match=f"sgen 0.*{named}"):
        controlled(net, [12], dispatch=PV_Q)


@pytest.mark.parametrize(
    ("dispatch", "named"), [({"sgen": [7]}, "no such row"), ({"line": [0]}, "by table"), ([0], "by table")]
)
def test_a_wrong_choice_is_named(dispatch, named):
    with pytest.raises(bess.BessError, match=named):
        controlled(weak_feeder(), [12], dispatch=dispatch)


@pytest.mark.parametrize("size", [0.5, np.inf])
def test_the_price_of_a_unit_with_no_bound_still_counts_as_a_highest_price(size):
    """Last resorts are priced above the highest prices, so one that is NaN would let them undercut the unit."""
    zeros, none = np.zeros(1), np.zeros((0, 1))
    curves = CostCurves(fixed=zeros, linear=np.array([40.0]), quadratic=zeros, knees=none, rises=none, base_mva=1.0)
    assert curves.highest_price(np.array([size])) == 40
