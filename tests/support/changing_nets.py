"""Nets in which every column that a plan reads has a bearing, and another value for each of those columns."""

import copy
from functools import cache, partial

import numpy as np
import pandapower as pp
import pandas as pd

import pp_bess_mpc as bess
from pp_bess_mpc.grid.rows.batteries import cell_as_text
from tests.grid.test_inventory import _full_net
from tests.support.nets import PRICE, feeder
from tests.support.unbalanced_nets import bare_street

BILL = {"objective": bess.EnergyCost(PRICE) + bess.Losses(500)}


def assign(net, table, **values):
    net[table] = net[table].assign(**values)


@cache
def network():
    """Every kind of branch and element."""
    net = copy.deepcopy(_full_net())
    pp.set_user_pf_options(net, consider_line_temperature=True)
    assign(net, "trafo3w", id_characteristic_table=pd.array([1], "Int64"))
    net.trafo.loc[0, "id_characteristic_table"] = 0
    net.trafo.loc[0, ["tap_dependency_table"]] = False
    table = net.trafo_characteristic_table
    windings = {
        f"{name}_{side}_percent": value for name, value in (("vk", 5.0), ("vkr", 1.0)) for side in ("hv", "mv", "lv")
    }
    others = [table.assign(id_characteristic=one, step=[1, 2], voltage_ratio=1 + 0.01 * one) for one in (1, 2)]
    net.trafo_characteristic_table = pd.concat([table, *others], ignore_index=True).assign(**windings)
    table = net.shunt_characteristic_table
    net.shunt_characteristic_table = pd.concat(
        [table, table.assign(id_characteristic=1, p_mw=0.003)], ignore_index=True
    )
    pp.create_shunt(net, 2, -0.004, 0.001, max_step=3)
    pp.create_ext_grid(net, 4, 1.0101, 10.05)
    assign(net, "xward", bus=1)
    pp.create_storage(net, 2, 0.002, 0.01, q_mvar=0.001)
    return net, BILL | {"storage": [0]}


@cache
def with_three_winding_table():
    net, options = copy.deepcopy(network())
    assign(net, "trafo3w", tap_dependency_table=True)
    return net, options


@cache
def site():
    """Every kind of device and cost, behind one grid connection."""
    net = feeder(None, None, km=0.1)
    assign(net, "ext_grid", min_p_mw=-1.0, max_p_mw=1.0, min_q_mvar=-1.0, max_q_mvar=1.0)
    assign(net, "sgen", p_mw=0.01, controllable=False)
    assign(net, "load", p_mw=0.09, q_mvar=0.03, controllable=False)
    limits = {"min_p_mw": 0.002, "max_p_mw": 0.01, "min_q_mvar": -0.004, "max_q_mvar": 0.004, "controllable": True}
    pp.create_sgen(net, 2, 0.0, sn_mva=0.02, **limits)
    pp.create_gen(net, 2, 0.0, **limits)
    pp.create_load(net, 3, 0.004, controllable=True, max_p_mw=0.02, max_delay_hours=3.0)
    pp.create_load(net, 3, 0.0, **limits)
    for table in ("gen", "sgen"):
        assign(net, table, can_stop=False, start_cost=0.0)
    pp.create_poly_cost(net, 1, "sgen", 120, cq2_eur_per_mvar2=100)
    pp.create_poly_cost(net, 0, "ext_grid", 20, cp2_eur_per_mw2=10, cq2_eur_per_mvar2=300)
    pp.create_poly_cost(net, 2, "load", -400)
    pp.create_pwl_cost(net, 0, "gen", [[0, 0.005, 100], [0.005, 0.01, 900]])
    return net, {"objective": bess.EnergyCost(PRICE) + bess.GenerationCost(), "dispatch": "controllable"}


@cache
def tapped(side, cost):
    """Both taps are dispatched. Higher voltages save losses, so those on the "hv" side go down, and the others up."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    tap = {"tap_side": side, "tap_changer_type": "Ratio", "tap_step_percent": 1.0, "tap_cost": cost}
    tap |= {"tap_neutral": 0, "tap_pos": 0, "tap_min": -1, "tap_max": 1}
    pp.create_transformer_from_parameters(net, 0, 1, 0.1, 20, 0.4, 2, 4, 0, 0, **tap)
    pp.create_transformer3w_from_parameters(net, 0, 2, 3, 20, 0.4, 0.4, 0.1, 0.1, 0.1, 4, 4, 4, 2, 2, 2, 0, 0, **tap)
    for bus in (1, 3):
        pp.create_line(net, bus, end := pp.create_bus(net, 0.4), 0.2, "NAYY 4x150 SE")
        pp.create_load(net, end, 0.05)
    bess.create_battery(net, 1, 0.01, 0.005)
    return net, BILL | {"dispatch": {"trafo": [0], "trafo3w": [0]}}


@cache
def stopping_site():
    """Its sets have run in the first step only if that paid, and stop if they may."""
    net, options = copy.deepcopy(site())
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 250.0
    net.pwl_cost.at[0, "points"] = [[0, 0.01, 250]]
    net.gen.loc[0, "can_stop"] = net.sgen.loc[1, "can_stop"] = True
    return net, options


@cache
def other_site():
    """Its sets are too dear to start, a load is owed something, and its battery is as SimBench gives one."""
    net, options = copy.deepcopy(stopping_site())
    for table in ("gen", "sgen"):
        assign(net, table, start_cost=50.0)
    assign(net, "load", backlog_mwh=0.03)
    assign(net, "storage", eta_charge=np.nan, eta_discharge=np.nan, self_discharge_percent_per_day=np.nan)
    pp.create_pwl_cost(net, 1, "load", [[0, 1, 50]], index=1)
    return net, options


@cache
def timed_site():
    """Its gen has just started and costs too much. Its sgen has just stopped and would pay."""
    net, options = copy.deepcopy(stopping_site())
    net.pwl_cost.at[0, "points"] = [[0, 0.01, 900]]
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 10.0
    assign(net, "gen", running=1.0, hours_since_switch=0.0, min_up_hours=3.0, min_down_hours=3.0)
    assign(net, "sgen", running=0.0, hours_since_switch=0.0)
    net.sgen.loc[1, ["min_up_hours", "min_down_hours"]] = 3.0
    return net, options


@cache
def other_timed_site():
    """The same, but the other way round."""
    net, options = copy.deepcopy(timed_site())
    net.pwl_cost.at[0, "points"] = [[0, 0.01, 10]]
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 900.0
    net.gen["running"], net.sgen["running"] = 0.0, 1.0
    return net, options


@cache
def short_island():
    """A battery behind a converter that cannot carry all three loads."""
    net = feeder(None, None, max_e_mwh=1.0, sn_mva=0.015)
    bess.create_converter(net, "storage", 0)
    net.ext_grid.loc[0, "in_service"] = False
    pp.create_load(net, 1, 0.01)
    pp.create_asymmetric_load(net, 2, 0.002, 0.002, 0.002)
    for table in ("load", "asymmetric_load"):
        assign(net, table, shed_priority=1.0)
    return net, {}


@cache
def two_slacks():
    """An external grid and a slack gen at one bus."""
    net = feeder(None, None)
    pp.create_gen(net, 0, 0.0, slack=True, slack_weight=1.0)
    pp.create_poly_cost(net, 0, "gen", 300)
    pp.create_poly_cost(net, 0, "ext_grid", 100)
    return net, {"objective": bess.GenerationCost()}


@cache
def street():
    """For three phases."""
    net = bare_street()
    assign(net, "line", g0_us_per_km=0.0)
    assign(net, "trafo", xn_ohm=0.0, rn_ohm=0.0)
    assign(net, "bus", max_unbalance_percent=5.0)
    pp.create_asymmetric_load(net, 5, 0.008, 0.001, 0.002)
    pp.create_asymmetric_sgen(net, 3, 0.0, 0.004, 0.001)
    pp.create_load(net, 4, 0.01)
    pp.create_sgen(net, 5, 0.006, type="wye")
    bess.create_battery(net, 4, max_e_mwh=0.03, sn_mva=0.012, phase="independent")
    return net, BILL | {"three_phase": True}


def _changes(make, row, **by_table):
    return {(table, name): (make, row, value) for table, values in by_table.items() for name, value in values.items()}


_TAP = {"_side": "hv", "_neutral": -1.0, "_step_degree": 8.0, "_changer_type": ""}
_UNIT = {"min_p_mw": 0.009, "max_p_mw": 0.003, "min_q_mvar": 0.0039, "max_q_mvar": -0.001, "controllable": False}
_BY_PHASE = {f"{kind}_{phase}_{unit}": 0.004 for kind, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"}
_WINDINGS = {"vn_hv_kv": 20.3, "i0_percent": 5.0}
CHANGES = {
    **_changes(
        network,
        0,
        switch={"bus": 1, "element": 3, "z_ohm": 0.2},
        line={"c_nf_per_km": 1e5, "from_bus": 3, "to_bus": 3, "max_i_ka": 0.01, "df": 0.04, "max_loading_percent": 4.0},
        trafo={f"tap{name}": value for name, value in _TAP.items()}
        | {f"tap2{name}": value for name, value in _TAP.items()}
        | _WINDINGS
        | {"tap_side": "lv", "hv_bus": 4, "lv_bus": 2, "vn_lv_kv": 0.405, "shift_degree": 151.0}
        | {"tap_dependency_table": True, "df": 0.05, "max_loading_percent": 5.0},
        trafo3w={f"tap{name}": value for name, value in _TAP.items()}
        | _WINDINGS
        | {"hv_bus": 0, "mv_bus": 6, "lv_bus": 8, "vn_mv_kv": 10.1, "vn_lv_kv": 0.412, "tap_dependency_table": True}
        | {"shift_mv_degree": 31.0, "shift_lv_degree": 151.0, "max_loading_percent": 5.0},
        impedance={"from_bus": 1, "to_bus": 1},
        dcline={"from_bus": 2, "to_bus": 1, "vm_from_pu": 1.002, "vm_to_pu": 0.995},
        trafo_characteristic_table={},
        **{table: {"bus": 2} for table in ("motor", "ward", "storage", "shunt")},
        gen={"bus": 1, "vm_pu": 1.015},
        xward={"bus": 2, "vm_pu": 1.005, "r_ohm": 500.0},
        load={"bus": 1},
        ext_grid={"vm_pu": 1.0102, "va_degree": 10.01},
        asymmetric_load=_BY_PHASE | {"bus": 2},
        asymmetric_sgen=_BY_PHASE | {"bus": 2},
    ),
    **_changes(
        network,
        1,
        switch={"closed": True},
        trafo={"id_characteristic_table": 2},
        load={f"const_{kind}_{power}_percent": 5.0 for kind in "zi" for power in "pq"},
        shunt={"p_mw": 0.004, "q_mvar": -0.01, "step": 2},
        storage={"p_mw": 0.01, "q_mvar": 0.01, "scaling": 3.0},
        ext_grid={"in_service": False},
    ),
    ("bus", "in_service"): (network, 7, False),
    **_changes(network, 1, sgen={"p_mw": 0.02, "q_mvar": 0.01, "scaling": 0.4, "in_service": False, "bus": 2}),
    ("bus", "vn_kv"): (network, 1, 0.41),
    ("ext_grid", "bus"): (site, 0, 1),
    ("bus", "min_vm_pu"): (site, 3, 0.98),
    ("bus", "max_vm_pu"): (site, 3, 0.96),
    ("switch", "et"): (network, 1, "b"),
    ("shunt", "id_characteristic_table"): (network, 0, 1),
    ("trafo3w", "id_characteristic_table"): (with_three_winding_table, 0, 2),
    ("trafo_characteristic_table", "voltage_ratio"): (network, 1, 1.01),
    ("shunt_characteristic_table", "p_mw"): (network, 1, 0.005),
    **_changes(
        site,
        0,
        storage={"sn_mva": 0.01, "min_e_mwh": 0.04, "max_e_mwh": 0.2, "soc_percent": 5.0}
        | {"min_p_mw": -0.005, "max_p_mw": 0.001, "min_q_mvar": -0.001, "max_q_mvar": 0.0}
        | {"eta_charge": 0.8, "eta_discharge": 0.8, "self_discharge_percent_per_day": 50.0}
        | {"cell_model": cell_as_text(bess.CellModel())},
        ext_grid={"min_p_mw": 0.08, "max_p_mw": 0.04, "min_q_mvar": 0.03, "max_q_mvar": -0.005},
        gen=_UNIT | {"slack": True},
        poly_cost={"cp0_eur": 3.0, "cp1_eur_per_mw": 900.0, "cp2_eur_per_mw2": 2e4, "element": 0}
        | {"cq0_eur": 3.0, "cq1_eur_per_mvar": 50.0, "cq2_eur_per_mvar2": 2e4, "et": "load"},
        pwl_cost={"points": [[0, 0.003, 10], [0.003, 0.008, 20], [0.008, 0.01, 999]], "power_type": "q", "et": "sgen"},
    ),
    **_changes(site, 1, sgen=_UNIT | {"sn_mva": 0.005}, load={"max_delay_hours": 0.0, "backlog_mwh": 0.02}),
    **_changes(site, 2, load=_UNIT),
    ("gen", "min_q_mvar"): (stopping_site, 0, 0.004),
    ("pwl_cost", "element"): (other_site, 1, 0),
    ("load", "backlog_parts"): (other_site, 1, "[[1.0, 0.01, 0.004]]"),
    **_changes(other_site, 0, gen={"running": 1.0}),
    **_changes(other_site, 1, sgen={"running": 1.0}),
    **_changes(other_site, 0, storage={"efficiency_percent": 80.0, "self-discharge_percent_per_day": 50.0}),
    **_changes(stopping_site, 0, gen={"can_stop": False, "start_cost": 0.5}),
    **_changes(stopping_site, 1, sgen={"can_stop": False, "start_cost": 0.5}),
    **_changes(timed_site, 0, gen={"min_up_hours": 1.0, "hours_since_switch": 5.0}),
    **_changes(timed_site, 1, sgen={"min_down_hours": 1.0, "hours_since_switch": 5.0}),
    **_changes(other_timed_site, 0, gen={"min_down_hours": 1.0}),
    **_changes(other_timed_site, 1, sgen={"min_up_hours": 1.0}),
    **_changes(short_island, 0, load={"shed_priority": 2.0}, asymmetric_load={"shed_priority": 0.0}),
    **_changes(two_slacks, 0, gen={"slack_weight": 5.0}, ext_grid={"slack_weight": 5.0}),
    **_changes(partial(tapped, "hv", 0.0), 0, trafo={"tap_min": -2}, trafo3w={"tap_min": -2}),
    **_changes(partial(tapped, "lv", 0.0), 0, trafo={"tap_max": 2}, trafo3w={"tap_max": 2}),
    **_changes(partial(tapped, "hv", 1e3), 0, trafo={"tap_cost": 0.0}, trafo3w={"tap_cost": 0.0}),
    ("ext_grid", "converter_max_i_ka"): (short_island, 1, 0.01),
    **_changes(
        street,
        0,
        line={"r0_ohm_per_km": 3.0, "x0_ohm_per_km": 1.0, "c0_nf_per_km": 1e6, "g0_us_per_km": 1e6},
        trafo={"vector_group": "Yzn", "vk0_percent": 8.0, "vkr0_percent": 3.0, "mag0_percent": 20.0, "mag0_rx": 1.0}
        | {"si0_hv_partial": 0.5, "xn_ohm": 0.05, "rn_ohm": 0.05},
        ext_grid={"s_sc_max_mva": 1.0, "rx_max": 0.5, "x0x_max": 3.0, "r0x0_max": 0.5},
        storage={"phase": "a"},
        **{table: {"type": "delta"} for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen")},
    ),
    ("bus", "max_unbalance_percent"): (street, 5, 0.1),
}
"""For a table and column: the net, the row, and its new value."""


def change_for(table, name):
    """A column with no entry is scaled, or turned over if it is a flag, in the first row of `network`."""
    if (table, name) in CHANGES:
        return CHANGES[table, name]
    value = network()[0][table][name].iat[0]
    if isinstance(value, bool | np.bool_):
        return network, 0, not value
    is_counted = name in ("parallel", "tap_pos", "tap2_pos")
    assert is_counted or (isinstance(value, float) and abs(value) > 0), f"CHANGES needs a value for {table}.{name}"
    return network, 0, value + 1 if is_counted else 0.8 * value
