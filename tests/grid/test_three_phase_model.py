"""The phase model against runpp_3ph."""

from itertools import pairwise
from unittest import mock

import numpy as np
import pandapower as pp
import pytest
from european_feeder import BATTERY_BUSES
from pandapower.control import run_control
from pandapower.networks import ieee_european_lv_asymmetric

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, events
from tests.support.unbalanced_nets import CABLE, GRID, TRAFO, bare_street


def one_step(net, controller=bess.MPCController, **options):
    """The result, and the largest gap between the model's and the plant's complex phase voltages."""
    horizon = (2,) if controller is bess.MPCController else ()
    mpc = controller(net, 60, *horizon, three_phase=True, **options)
    with mock.patch.object(mpc, "_note_progress", wraps=mpc._note_progress) as progress:
        run_control(net, run=pp.runpp_3ph, numba=False)
    (applied,), buses = progress.call_args.args, net.res_bus_3ph
    expected = applied.state.topology.bus_voltages(applied.setpoints.v[0])
    real = np.column_stack([buses[f"vm_{p}_pu"] * np.exp(1j * np.deg2rad(buses[f"va_{p}_degree"])) for p in "abc"])
    live = mpc.result.vm_pu.iloc[0].notna().to_numpy()
    return mpc, np.abs(expected - real)[live].max()


def loaded_street():
    net = bare_street()
    pp.create_asymmetric_load(net, 3, p_a_mw=0.002, p_b_mw=0.009, q_b_mvar=0.003, scaling=0.9)
    pp.create_asymmetric_sgen(net, 5, p_a_mw=0.008, q_c_mvar=0.001)
    pp.create_load(net, 2, 0.012, 0.004)
    pp.create_sgen(net, 4, 0.003, type="wye")
    bess.create_battery(net, 4, 0.03, 0.012, phase="independent")
    bess.create_battery(net, 3, 0.01, 0.004, phase="b")
    return net


def columns(table, **values):
    return lambda net: net.__setitem__(table, net[table].assign(**values))


def with_tap(net):
    tap = {"side": "hv", "neutral": 0, "pos": 2, "step_percent": 2.5, "changer_type": "Ratio"}
    net.trafo = net.trafo.assign(**{f"tap_{name}": value for name, value in tap.items()}, pfe_kw=0.4, i0_percent=0.5)


def with_switches(net):
    pp.create_switch(net, 5, pp.create_line_from_parameters(net, 1, 5, 0.3, **CABLE | {"c_nf_per_km": 300}), "l", False)
    fused, dead = pp.create_buses(net, 2, 0.4)
    pp.create_switches(net, [2, 2], [fused, dead], "b", [True, False])
    for bus in (fused, dead):
        pp.create_asymmetric_load(net, bus, p_c_mw=0.004)


def with_second_grid(net):
    far = pp.create_bus(net, 20)
    pp.create_ext_grid(net, far, 1.04, **GRID | {"s_sc_max_mva": 20})
    pp.create_transformer_from_parameters(net, far, 5, **TRAFO)


def with_open_delta(net):
    pp.create_switch(net, 0, pp.create_transformer_from_parameters(net, 0, 5, **TRAFO), "t", closed=False)


def on_a_weak_low_voltage_grid(net):
    net.trafo["in_service"] = False
    net.ext_grid = net.ext_grid.assign(bus=1, s_sc_max_mva=1.5, rx_max=0.6, x0x_max=2.5, r0x0_max=0.8)
    pp.create_asymmetric_load(net, 1, p_c_mw=0.015)
    bess.create_battery(net, 1, 0.01, 0.005, phase="c")


def with_rows_switched_off(net):
    pp.create_gen(net, 3, 0.01, in_service=False, max_q_mvar=0.01)
    pp.create_motor(net, 3, 0.01, 0.9, in_service=False)
    pp.create_sgen(net, 3, 0.01, in_service=False)
    pp.create_storage(net, 3, 0.01, 0.1, in_service=False)


CHANGES = {
    "Dyn": lambda net: None,
    "YNyn": columns("trafo", vector_group="YNyn", shift_degree=0.0),
    "earthed through a reactor": columns("trafo", xn_ohm=0.01),
    "capacitance": columns("line", c_nf_per_km=800.0, c0_nf_per_km=400.0, parallel=2),
    "tap and iron losses": with_tap,
    "mesh": lambda net: pp.create_line_from_parameters(net, 1, 5, 0.3, **CABLE),
    "switches and a dead bus": with_switches,
    "shunt": lambda net: pp.create_shunt(net, 3, -0.01, 0.001),
    "two grids": with_second_grid,
    "open delta side": with_open_delta,
    "elements at the grid's bus": on_a_weak_low_voltage_grid,
    "rows switched off": with_rows_switched_off,
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_model_agrees_on_small_nets(name):
    net = loaded_street()
    CHANGES[name](net)
    mpc, gap = one_step(net, objective=bess.EnergyCost(100) + bess.Losses(1000), stored_value=0)
    assert gap < 1e-6
    assert events(mpc.result, "mismatch").empty and mpc.result.p_mw.abs().max().max() > 1e-3
    assert_sound(mpc.result)
    assert mpc.plan.steps.grid_mw.iloc[0] == pytest.approx(mpc.result.steps.grid_mw.iloc[0], abs=2e-5)


def test_a_yzn_is_modelled_as_pandapower_has_it_with_a_note():
    net = loaded_street()
    net.trafo["vector_group"] = "Yzn"
    with pytest.warns(bess.BessWarning, match="depend on net.sn_mva"):
        assert one_step(net)[1] < 1e-6


def test_the_import_counts_the_loads_at_the_grids_own_bus():
    net = loaded_street()
    on_a_weak_low_voltage_grid(net)
    result = one_step(net, bess.IdleController)[0].result
    into_the_cable = net.res_line_3ph.filter(regex="p_._from").iloc[0].sum()
    assert result.steps.grid_mw.iloc[0] == pytest.approx(0.015 + into_the_cable, abs=1e-9)
    assert abs(net.res_ext_grid_3ph.filter(regex="^p_").sum().sum() - result.steps.grid_mw.iloc[0]) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "options", "nodes"),
    [
        ("on_peak_566", {}, range(60, 70)),
        ("off_peak_1", {}, range(60, 70)),
        ("off_peak_1440", {"explain": True}, range(300, 400)),
    ],
)
def test_the_model_agrees_on_the_european_feeder(scenario, options, nodes):
    net = ieee_european_lv_asymmetric(scenario)
    net.sn_mva = 0.1
    for bus in BATTERY_BUSES:
        bess.create_battery(net, bus, 0.03, 0.01, phase="a")
    mpc, gap = one_step(net, **options)
    assert gap < 1e-6 and mpc.result.events.empty
    assert mpc._run.simulation.states.state(net).topology.network.size in nodes
    assert_sound(mpc.result)


@pytest.mark.slow
def test_pandapowers_early_stop_at_its_stock_base_is_no_mismatch():
    net = ieee_european_lv_asymmetric()
    bess.create_battery(net, 899, 0.01, 0.005)
    mpc, _ = one_step(net)
    assert net.sn_mva == 100 and mpc.result.events.empty and not mpc.result.notes


def long_street():
    """Forty buses in a row and a few on a spur. Only the last has elements."""
    net = bare_street()
    buses = [5, *pp.create_buses(net, 34, 0.4)]
    for start, end in pairwise(buses):
        pp.create_line_from_parameters(net, start, end, 0.003, **CABLE)
    for end in pp.create_buses(net, 3, 0.4):
        pp.create_line_from_parameters(net, 20, end, 0.01, **CABLE)
    pp.create_asymmetric_sgen(net, buses[-1], p_b_mw=0.006)
    return net, buses[-1]


@pytest.mark.parametrize("explain", [False, True])
@pytest.mark.parametrize(
    ("table", "row", "column", "limit", "shown"),
    [
        ("bus", 41, "max_vm_pu", 1.07, "vm_b_pu"),
        ("bus", 12, "max_unbalance_percent", 0.4, "unbalance_percent"),
        ("line", 15, "max_loading_percent", 9.0, "line_loading_percent"),
    ],
)
def test_limits_hold_where_the_reduction_has_left_no_node(table, row, column, limit, shown, explain):
    net, last = long_street()
    bess.create_battery(net, last, 0.01, 0.001, phase="b")
    net[table].loc[row, column] = limit
    mpc, gap = one_step(net, curtail=True, explain=explain)
    assert gap < 1e-6 and mpc._run.simulation.states.state(net).topology.network.size < 15
    assert getattr(mpc.result, shown).loc[0, row] == pytest.approx(limit, rel=2e-3 if limit != 1.07 else 2e-4)
    assert mpc.result.summary["curtailed_mwh"] > 1e-4 and mpc.result.summary["violation_steps"] == 0
    if explain:
        assert (column, row) in set(
            zip(mpc.result.binding_limits.limit, mpc.result.binding_limits.element, strict=True)
        )


@pytest.mark.slow
def test_a_phase_that_gets_power_later_gets_a_node():
    net, last = long_street()
    bess.create_battery(net, last, 0.01, 0.001, phase="b")
    mpc, _ = one_step(net)
    net.asymmetric_sgen["p_c_mw"] = 0.004
    run_control(net, run=pp.runpp_3ph, numba=False)
    assert mpc.result.steps.generation_mw.tolist() == pytest.approx([0.006, 0.010])
    assert events(mpc.result, "mismatch").empty
