import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PRICE, assert_sound, controlled, drive, feeder, island, run, setting
from tests.support.unbalanced_nets import street


def faults(net, steps=range(4), **options):
    with pytest.raises(bess.InputError) as caught:
        controlled(net, steps, **options)
    assert all(fault.remedy and str(fault) in str(caught.value) for fault in caught.value.faults)
    return {(fault.table, fault.index, fault.column) for fault in caught.value.faults}


def test_all_faults_come_at_once_and_nothing_is_changed():
    net = feeder(np.where(np.arange(24) == 9, np.nan, LOAD))
    pp.create_storage(net, 2, 0.01, np.nan, index=4)
    pp.create_storage(net, 2, -0.01, 0.1, sn_mva=0.01, soc_percent=250, max_p_mw=0, eta_charge=95, index=5)
    pp.create_sgen(net, 2, np.nan, in_service=False, index=8)
    pp.create_load(net, 3, 0.01, const_z_p_percent=50)
    drive(net, "storage", "p_mw", 5, np.full(24, -0.01))
    before = net.storage.copy()
    assert faults(net, objective=bess.EnergyCost(PRICE.where(PRICE.index != 20)), curtail=[0, 77]) == {
        ("storage", 4, "max_e_mwh"),
        ("storage", 4, "soc_percent"),
        ("storage", 4, "sn_mva"),
        ("storage", 5, "soc_percent"),
        ("storage", 5, "max_p_mw"),
        ("storage", 5, "eta_charge"),
        ("storage", 5, "p_mw"),
        ("storage", 0, "bus"),
        ("sgen", 8, "p_mw"),
        ("sgen", 77, "index"),
        ("load", 0, "p_mw"),
        ("price series 1 of EnergyCost", None, ""),
    }
    pd.testing.assert_frame_equal(net.storage, before)


def test_the_cigre_batteries_are_named():
    found = faults(pn.create_cigre_network_mv(with_der="all"))
    assert found == {("storage", index, name) for index in (0, 1) for name in ("max_e_mwh", "soc_percent")}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (setting("storage", "scaling", 0, 0.0), ("storage", 0, "scaling")),
        (setting("storage", "in_service", 0, False), ("storage", None, "in_service")),
        (setting("storage", "bess_format", 0, 2.0), ("storage", 0, "bess_format")),
        (setting("storage", "cell_model", 0, "{"), ("storage", 0, "cell_model")),
        (setting("storage", "min_q_mvar", 0, 0.01), ("storage", 0, "min_q_mvar")),
        (setting("storage", "bus", 0, 55), ("storage", 0, "bus")),
        (setting("bus", "min_vm_pu", 2, 1.2), ("bus", 2, "min_vm_pu")),
        (setting("ext_grid", "in_service", 0, False), ("ext_grid", None, "in_service")),
        (setting("ext_grid", "vm_pu", 0, np.nan), ("ext_grid", 0, "vm_pu")),
        (lambda net: pp.create_svc(net, 2, 1, -10, 1.0, 90), ("svc", 0, "in_service")),
        (lambda net: drive(net, "load", "q_mvar", 7, LOAD), ("controller", 2, "element_index")),
        (lambda net: drive(net, "load", "q_mvar", [7], LOAD), ("controller", 2, "element_index")),
        (lambda net: drive(net, "load", "q_mvar", 0, LOAD[:2]), ("controller 2", None, "index")),
        (lambda net: bess.IdleController(net, 60), ("storage", 0, "p_mw")),
        (
            lambda net: pp.set_user_pf_options(net, distributed_slack=True),
            ("load-flow options", None, "distributed_slack"),
        ),
    ],
)
def test_one_fault(change, fault):
    net = feeder()
    change(net)
    assert faults(net) == {fault}


def test_an_index_that_went_stale_after_the_controller_was_made():
    net = feeder()
    bess.MPCController(net, 60, 4, storage=[0])
    pp.toolbox.reindex_elements(net, "storage", [5])
    with pytest.raises(bess.InputError, match="storage 0, index"):
        run(net, range(2))


def test_check_finds_what_pandapower_would_stumble_over():
    net = feeder()
    mpc = bess.MPCController(net, 60, 4)
    assert mpc.check(net, range(4)) == []
    ConstControl(net, "load", "q_mvar", 0, "typo", DFData(pd.DataFrame({"x": LOAD})))
    with pytest.raises(bess.InputError, match="typo"):
        mpc.check(net)


def test_prices_and_profiles_must_fit_the_steps():
    times = pd.date_range("2024-01-01", periods=24, freq="15min")
    found = faults(feeder(labels=times), times[:4], objective=bess.EnergyCost(PRICE))
    assert found == {("the controller", None, "step_minutes"), ("price series 1 of EnergyCost", None, "index")}
    assert faults(feeder(), step_minutes=7, forecast="persistence") == {("the controller", None, "forecast")}
    frames = {"load.p_mw": pd.DataFrame({"Load 1": LOAD}), "line.df": pd.DataFrame({0: LOAD})}
    assert len(faults(feeder(), forecast=frames)) == 2


def test_a_gap_beyond_the_reach_of_the_run_is_no_fault():
    assert controlled(feeder(np.where(np.arange(24) > 8, np.nan, LOAD)), range(4), 60, 6).summary["steps"] == 4


@pytest.mark.parametrize(
    "options", [{"calculate_voltage_angles": False}, {"calculate_voltage_angles": "auto"}, {"distributed_slack": True}]
)
@pytest.mark.parametrize("stored", [True, False])
def test_options_that_drop_the_converters_angles(options, stored):
    net = island(50, 20, 3)
    bess.MPCController(net, 1, 3)
    if stored:
        pp.set_user_pf_options(net, **options)
    with pytest.raises(bess.InputError, match=next(iter(options))):
        run(net, range(3), continue_on_divergence=True, **{} if stored else options)


def test_a_dc_load_flow_is_refused():
    net = feeder()
    bess.MPCController(net, 60, 4)
    with pytest.raises(bess.BessError, match="DC load flow"):
        run(net, range(2), run=pp.rundcpp)


def test_a_broken_converter_and_a_rival_for_its_source():
    net = island(50, 20, 3)
    net.shunt = net.shunt.drop(1)
    drive(net, "ext_grid", "vm_pu", 0, np.ones(3))
    assert faults(net, range(3)) == {("ext_grid", 1, "converter_max_i_ka"), ("ext_grid", 0, "vm_pu")}


def test_a_zip_load_behind_a_closed_switch_is_named_and_the_remedy_works():
    net = feeder(pv=None)
    bus = pp.create_bus(net, 0.4)
    pp.create_load(net, bus, 0.02, const_z_p_percent=100)
    switch = pp.create_switch(net, 3, bus, "b")
    assert faults(net) == {("storage", 0, "bus")}
    net.controller = net.controller.iloc[:1]
    net.switch.loc[switch, "z_ohm"] = 1e-4
    result = controlled(net, range(17, 20), objective=bess.EnergyCost(PRICE))
    assert result.p_mw[0].min() < -0.02 and not result.notes
    assert_sound(result)


@pytest.mark.parametrize(
    ("columns", "efficiency", "note"),
    [
        ({}, 0.95, "0.95 is taken"),
        ({"efficiency_percent": 0.9}, 0.9, "efficiency_percent"),
        ({"efficiency_percent": 80.0}, 0.8, "efficiency_percent"),
    ],
)
def test_what_is_assumed_for_a_plain_storage_row_is_said(columns, efficiency, note):
    net = feeder()
    net.storage = net.storage.iloc[:0]
    pp.create_storage(net, 3, np.nan, 0.1, soc_percent=100, min_p_mw=-0.01, max_p_mw=0.005, **columns)
    with pytest.warns(bess.BessWarning):
        result = controlled(net, [19], objective=bess.EnergyCost(PRICE))
    assert "larger P limit" in result.notes[0] and note in result.notes[1]
    assert result.soc_percent[0][19] == pytest.approx(100 + 1e3 * result.p_mw[0][19] / efficiency)
    assert result.p_mw[0][19] < -0.009


@pytest.mark.parametrize(
    "wrong",
    [
        {"step_minutes": 0},
        {"step_minutes": "15"},
        {"horizon_steps": 0},
        {"horizon_steps": 2.5},
        {"horizon_steps": [1, 0]},
        {"horizon_steps": 10**9},
        {"objective": "losses"},
        {"objective": bess.Losses},
        {"storage": ["first"]},
        {"forecast": "psychic"},
        {"forecast": bess.NoisyForecast},
        {"curtail": "yes"},
        {"final_soc_percent": 150},
        {"formulation": "exact"},
        {"curtail_price": -1},
        {"time_limit_s": 0},
    ],
    ids=str,
)
def test_a_wrong_argument_is_named_and_no_controller_is_added(wrong):
    net = feeder(None, None)
    with pytest.raises(bess.BessError, match=next(iter(wrong))):
        bess.MPCController(net, **{"step_minutes": 60, "horizon_steps": 4, **wrong})
    assert net.controller.empty


def test_a_problem_past_the_size_limit_is_refused():
    net = feeder()
    pp.create_buses(net, 200, 0.4)
    assert faults(net, horizon=20_000) == {("the controller", None, "horizon_steps")}


@pytest.mark.parametrize("three_phase", [False, True])
@pytest.mark.parametrize(("name", "value"), [("f_hz", np.nan), ("sn_mva", 0)])
def test_a_net_without_a_frequency_or_base_power_is_named(name, value, three_phase):
    net = street()
    net[name] = value
    with pytest.raises(bess.InputError, match=f"Set net.{name} to a number above 0"):
        bess.MPCController(net, 60, 2, three_phase=three_phase).step(net, 0)
