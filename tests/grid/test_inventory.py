"""Each of pandapower's tables, columns and options has its place, and is treated as that place says."""

import copy
import importlib
import inspect
import re
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.auxiliary import _init_runpp_options
from stock_nets import equip

import pp_bess_mpc as bess
from pp_bess_mpc.grid.inventory import EVERY_COLUMN, INVENTORY, OPTIONS
from tests.support.nets import PRICE, controlled, drive, events, feeder, island, run

PLACES = [place for entry in INVENTORY for place in entry.places()]
CREATORS = {"trafo": "transformer_from_parameters", "trafo3w": "transformer3w_from_parameters"}


def pandapowers_names():
    """From an empty net, the schemas, the create functions, and the load flow's arguments and options."""
    net, names = feeder(), set()
    for table, rows in pp.create_empty_network().items():
        if isinstance(rows, pd.DataFrame) and not table.startswith(("res_", "_")):
            columns = set(rows.columns)
            if importlib.util.find_spec("pandapower.network_schema") and importlib.util.find_spec(
                module := f"pandapower.network_schema.{table}"
            ):
                columns |= set(
                    getattr(getattr(importlib.import_module(module), f"{table}_schema", rows), "columns", ())
                )
            if create := getattr(pp, f"create_{CREATORS.get(table, table)}", None):
                columns |= set(inspect.signature(create).parameters) - {"index", "geodata", "coords"}
            names |= {(table, column) for column in columns}
    pp.runpp(net)
    read = re.findall(r"kwargs\.get\(.(\w+)", inspect.getsource(_init_runpp_options))
    names |= {(OPTIONS, name) for name in (*inspect.signature(pp.runpp).parameters, *net._options, *read)}
    return {(table, name) for table, name in names if name not in ("net", "kwargs")}


def test_every_name_of_pandapowers_is_placed_once():
    names = pandapowers_names()
    assert len(names) > 400 and len(PLACES) == len(set(PLACES))
    assert not sorted(name for name in names if name not in PLACES and (name[0], EVERY_COLUMN) not in PLACES)


@cache
def _full_net():
    net = feeder(None, None)
    mv, star_mv, star_lv, behind, far = pp.create_buses(net, 5, [20, 10, 0.4, 0.4, 0.4])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.2
    net.ext_grid[["vm_pu", "va_degree"]] = 1.01, 10.0
    net.line[["g_us_per_km", "parallel", "alpha", "temperature_degree_celsius"]] = 900.0, 2, 0.004, 70.0
    second = {"side": "lv", "neutral": 0, "pos": 1, "step_percent": 1.0, "step_degree": 20.0, "changer_type": "Ratio"}
    net.trafo = net.trafo.assign(
        tap_pos=1.0,
        tap_step_degree=5.0,
        leakage_resistance_ratio_hv=0.3,
        leakage_reactance_ratio_hv=0.7,
        i0_percent=4.0,
        **{f"tap2_{name}": value for name, value in second.items()},
    )
    pp.create_line_from_parameters(net, 0, mv, 5, 0.3, 0.3, 10, 0.2, alpha=0.004, temperature_degree_celsius=50)
    pp.create_transformer3w_from_parameters(
        net, mv, star_mv, star_lv, 20, 10, 0.41, 0.5, 0.3, 0.25, 6, 5, 4, 1, 0.9, 0.8, 3, 3, 30, 150, tap_side="mv",
        tap_neutral=0, tap_pos=2, tap_min=-4, tap_max=4, tap_step_percent=1.0, tap_step_degree=0.0,
        tap_at_star_point=True, tap_changer_type="Ratio",
    )  # fmt: skip
    tabled = pp.create_transformer(net, mv, far, "0.25 MVA 20/0.4 kV", tap_pos=1)
    net.trafo.loc[tabled, ["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.5
    net.trafo.loc[tabled, ["tap_dependency_table", "id_characteristic_table"]] = True, 0
    steps = {"id_characteristic": 0, "step": [0, 1]}
    net["trafo_characteristic_table"] = pd.DataFrame(
        {**steps, "voltage_ratio": [1, 1.03], "angle_deg": 0.0, "vk_percent": [6, 7.0], "vkr_percent": 1.5}
    )
    pp.create_shunt(net, far, -0.004, 0.0002, vn_kv=0.42, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame({**steps, "q_mvar": [0, -0.02], "p_mw": [0, 0.001]})
    pp.create_switch(net, 2, behind, "b", z_ohm=0.05)
    opened = pp.create_line_from_parameters(net, 1, 3, 1, 0.2, 0.08, 90000, 0.27, alpha=0.004)
    net.line.loc[opened, "temperature_degree_celsius"] = 20.0
    pp.create_switch(net, 3, opened, "l", closed=False)
    pp.create_impedance(net, 2, 3, 0.2, 0.3, 0.1, 0.25, 0.35, gf_pu=0.01, bf_pu=0.02, gt_pu=0.02, bt_pu=0.01)
    pp.create_dcline(net, star_mv, far, 0.02, 2, 0.001, 1.0, 0.99)
    shares = {"const_z_p_percent": 30, "const_i_p_percent": 20, "const_z_q_percent": 50, "const_i_q_percent": 10}
    pp.create_load(net, behind, 0.04, 0.01, scaling=0.7, **shares)
    pp.create_sgen(net, 3, 0.01, 0.002, scaling=0.9)
    pp.create_motor(net, 3, 0.005, 0.85, efficiency_percent=90, loading_percent=80, scaling=1.1)
    pp.create_ward(net, 1, 0.002, 0.001, 0.003, 0.001)
    pp.create_xward(net, mv, 0.002, 0.001, 0.003, 0.001, 5, 500, 1.001)
    pp.create_gen(net, star_lv, 0.03, vm_pu=1.02, scaling=0.8)
    pp.create_asymmetric_load(net, 1, 0.001, 0.001, 0.001)
    pp.create_asymmetric_sgen(net, 1, 0.002, 0.002, 0.002)
    return net


def full_run(change=lambda net: None, stored=None, **passed):
    net = copy.deepcopy(_full_net())
    change(net)
    pp.set_user_pf_options(net, **(stored or {}))
    mpc = bess.MPCController(net, 60, 2, objective=bess.EnergyCost(PRICE) + bess.Losses(500))
    run(net, [18, 19], **passed)
    return mpc.result


@pytest.fixture(scope="module")
def plain():
    return full_run()


def test_the_model_matches_the_load_flow_with_every_honoured_column_in_use(plain):
    net = _full_net()
    modelled = [(table, name) for entry in INVENTORY[:2] for table, name in entry.places() if name != EVERY_COLUMN]
    unused = [(table, name) for table, name in modelled if net[table][name].isna().all()]
    assert unused == [("trafo3w", "id_characteristic_table")]
    assert plain.events.empty and not plain.notes and plain.summary["throughput_mwh"] > 0.01


EQUATIONS = {
    "calculate_voltage_angles": False,
    "trafo_model": "pi",
    "trafo_loading": "power",
    "voltage_depend_loads": False,
    "switch_rx_ratio": 0.3,
    "consider_line_temperature": True,
    "trafo3w_losses": "lv",
    "neglect_open_switch_branches": True,
}


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("name", next(one for one in INVENTORY if "equations" in one.what).names[OPTIONS].split())
def test_each_option_changes_the_result_and_the_model_follows(plain, name, stored):
    option = {name: EQUATIONS[name]}
    if name == "calculate_voltage_angles":  # The angles need a second external grid to matter.
        plain, result = (
            full_run(lambda net: pp.create_ext_grid(net, 4, 1.01, 10.3), **options)
            for options in ({}, {"stored": option} if stored else option)
        )
    else:
        result = full_run(stored=option) if stored else full_run(**option)
    assert events(result, "mismatch").empty and result.steps.converged.all()
    figures = [np.c_[one.vm_pu, one.trafo_loading_percent, one.steps.loss_mw] for one in (result, plain)]
    assert np.abs(figures[0] - figures[1]).max() > 4e-5


def test_what_has_no_bearing_changes_nothing(plain):
    def fill(net):
        for table, name in next(one for one in INVENTORY if "short circuits" in one.what).places():
            if table != OPTIONS and name != EVERY_COLUMN:
                net[table][name] = True if name in ("tdpf", "oltc", "power_station_unit", "current_source") else 0.37

    result = full_run(fill)
    np.testing.assert_allclose(result.vm_pu, plain.vm_pu, atol=1e-9)
    assert not result.notes


@pytest.mark.parametrize(
    "option", [{"algorithm": "bfsw"}, {"tolerance_mva": 1e-10}, {"check_connectivity": False}, {"init": "dc"}]
)
def test_how_the_load_flow_is_solved_changes_nothing(option):
    net = feeder()
    mpc = bess.MPCController(net, 60, 2)
    run(net, [18, 19], **option)
    np.testing.assert_allclose(mpc.result.vm_pu, controlled(feeder(), [18, 19], 60, 2).vm_pu, atol=1e-6)


@pytest.mark.parametrize("stored", [False, True])
def test_a_temperature_dependent_load_flow_is_refused(stored):
    net = feeder()
    net.line[["tdpf", "r_theta_kelvin_per_mw", "temperature_degree_celsius", "alpha"]] = True, 500.0, 20.0, 0.004
    option = {"tdpf": True, "tdpf_update_r_theta": False}
    pp.set_user_pf_options(net, **(option if stored else {}))
    bess.MPCController(net, 60, 2)
    with pytest.raises(bess.InputError, match="tdpf"):
        run(net, [18], **({} if stored else option))


@pytest.mark.skipif(
    "enforce_p_lims" not in inspect.signature(pp.runpp).parameters, reason="this pandapower has no enforce_p_lims"
)
def test_a_gen_that_the_load_flow_clips_is_clipped_in_the_model():
    net = feeder()
    pp.create_gen(net, 2, 0.03, min_p_mw=0.0, max_p_mw=0.01, controllable=False)
    mpc = bess.MPCController(net, 60, 2)
    run(net, [18], enforce_p_lims=True)
    assert mpc.result.steps.generation_mw[18] == pytest.approx(0.01)
    assert events(mpc.result, "mismatch").empty


def test_the_band_that_pandapower_fills_in_is_none_given():
    net = feeder()
    banded = pp.create_bus(net, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_line(net, 1, banded, 0.01, "NAYY 4x50 SE")
    buses = controlled(net, [0], 60, 1).buses
    assert buses.min_vm_pu.tolist() == [0.9] * 4 + [0.95] and buses.max_vm_pu.tolist() == [1.1] * 4 + [1.05]


def assign(table, **values):
    return lambda net: net.update({table: net[table].assign(**values)})


NOTED = {
    "sgen 0: controllable": assign("sgen", controllable=True),
    "gen 0: controllable": lambda net: pp.create_gen(net, 2, 0.01, min_p_mw=0.0, max_p_mw=0.02),
    "load 0: its price": lambda net: pp.create_pwl_cost(net, 0, "load", [[0, 1, 30]]),
    "storage 0: its price": lambda net: pp.create_poly_cost(net, 0, "storage", 30),
    "asymmetric_load 0: the balanced": lambda net: pp.create_asymmetric_load(net, 2, 0.004),
    "asymmetric_sgen 0: the balanced": lambda net: drive(
        net, "asymmetric_sgen", "p_a_mw", pp.create_asymmetric_sgen(net, 2), np.full(24, 0.01)
    ),
    "trafo 0: tap_pos is off neutral": assign("trafo", tap_pos=2, tap_changer_type=None),
    "ext_grid 0: max_q_mvar is passed": assign("ext_grid", max_q_mvar=-0.05),
    "gen 0: min_q_mvar is passed": lambda net: pp.create_gen(net, 2, 0.0, 0.95, min_q_mvar=-0.001),
    "gen 0: max_p_mw is passed": lambda net: pp.create_gen(net, 2, 0.01, max_p_mw=0.005, controllable=False),
    "gen 0: sn_mva is passed": lambda net: pp.create_gen(net, 2, 0.01, sn_mva=0.005),
    "switch 0: in_ka is passed": lambda net: pp.create_switch(net, 1, 0, "l", in_ka=0.001),
    "dcline 0: max_p_mw is passed": lambda net: pp.create_dcline(net, 1, 2, 0.01, 0, 0, 1, 1, max_p_mw=0.005),
    "dcline 0: max_q_to_mvar is passed": lambda net: pp.create_dcline(
        net, 1, 2, 0.01, 0, 0, 1, 1.01, min_q_to_mvar=-0.001, max_q_to_mvar=0.001
    ),
}
UNREMARKABLE = {
    "a controllable battery": assign("storage", controllable=True),
    "out of service": lambda net: pp.create_sgen(net, 2, 0.01, controllable=True, in_service=False),
    "a price of 0": lambda net: pp.create_poly_cost(net, 0, "sgen", 0),
    "a neutral tap": assign("trafo", tap_changer_type=None),
    "equal phases": lambda net: pp.create_asymmetric_load(net, 2, 0.01, 0.01, 0.01),
    "limits that hold": assign("ext_grid", min_q_mvar=-1, max_q_mvar=1),
}


def notes_after(change, horizon=1, **options):
    net = feeder()
    change(net)
    return controlled(net, [18, 19], 60, horizon, **options).notes


@pytest.mark.parametrize("text", NOTED)
def test_what_is_not_honoured_is_noted_once(text):
    assert [note[: len(text)] for note in notes_after(NOTED[text])] == [text]


@pytest.mark.parametrize("case", UNREMARKABLE)
def test_no_needless_note(case):
    assert not notes_after(UNREMARKABLE[case])


def test_a_dispatched_row_is_not_noted():
    net = feeder()
    pp.create_sgens(net, [2, 3], 0.0, sn_mva=0.1, controllable=True)
    (note,) = [
        note for note in bess.MPCController(net, 60, 2, dispatch={"sgen": [1]}).check(net) if "controllable" in note
    ]
    assert note.startswith("sgen 2: ")


@pytest.mark.parametrize("make", [pn.create_cigre_network_lv, pn.example_multivoltage, pn.simple_mv_open_ring_net])
def test_a_clean_stock_net_gives_no_note(make):
    assert not controlled(equip(make()), range(70, 72), 15, 2).notes


@pytest.mark.parametrize(
    ("make", "options", "name"),
    [
        (feeder, {"curtail_price": 0}, "curtail_price"),
        (feeder, {"constant_efficiency": True}, "constant_efficiency"),
        (lambda: feeder(min_e_mwh=0.02), {"final_soc_percent": 10}, "final_soc_percent"),
        (lambda: feeder(None, None), {"forecast": "persistence"}, "forecast"),
        (feeder, {"forecast": "persistence", "horizon_steps": 1}, "forecast"),
        (lambda: island(50, 20, 3), {"objective": bess.Peak()}, "Peak"),
        (lambda: without("sgen"), {"curtail": True}, "curtail"),
        (lambda: without("load"), {"shed_price": 100}, "shed_price"),
        (feeder, {"curtail": True, "curtail_price": 0, "shed_price": 9, "final_soc_percent": 10}, None),
    ],
)
def test_an_argument_that_can_have_no_effect_says_so(make, options, name):
    net = make()
    said = bess.MPCController(net, 60, **{"horizon_steps": 2, **options}).check(net)
    assert [note.split(" has no effect")[0] for note in said] == [name] * bool(name)


def without(table):
    net = feeder(None, None)
    net[table] = net[table].iloc[:0]
    return net
