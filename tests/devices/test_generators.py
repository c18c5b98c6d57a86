"""Dispatched generators and their costs, against hand-worked cases and pandapower's own OPF."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import At, assert_sound, controlled, drive, events, island, run, setting

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
FUEL = bess.GenerationCost()
TABLES = pytest.mark.parametrize("table", ["gen", "sgen"])


def dispatched(net, steps, dispatch, objective=FUEL, **options):
    options.setdefault("horizon", steps)
    result = controlled(net, range(steps), objective=objective, dispatch=dispatch, **options)
    assert result.summary["fallback_steps"] == 0 and events(result, "mismatch").empty
    assert_sound(result)
    return result


def bought_at(*prices):
    return FUEL + bess.EnergyCost(pd.Series(prices, dtype=float), 0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["case9", "case14", "case30", "case118"])
def test_one_step_costs_what_runopp_finds(case):
    net = getattr(pn, case)()
    reference = copy.deepcopy(net)
    pp.runopp(reference, numba=False)
    # Both hold the external grid at its setpoint, so both solve the same problem.
    assert reference.res_bus.vm_pu[net.ext_grid.bus].tolist() == pytest.approx(net.ext_grid.vm_pu.tolist())
    result = dispatched(net, 1, "controllable")
    assert result.summary["cost"] == pytest.approx(reference.res_cost, rel=5e-4)
    assert result.events.empty and not result.notes
    for table in ("gen", "ext_grid"):
        for power in ("p_mw", "q_mvar"):
            limits = net[table][f"min_{power}"] - 0.01, net[table][f"max_{power}"] + 0.01
            assert net[f"res_{table}"][power].between(*limits).all()


def test_piecewise_and_reactive_costs_and_a_priced_load_match_runopp():
    net = site([0.1], ohm=0.02)
    net.controller = net.controller.iloc[:0]
    net.load[["p_mw", "q_mvar", "controllable"]] = 0.1, 0.03, False
    add_unit(net, "sgen", price=None, controllable=True)
    pp.create_load(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=0.02, min_q_mvar=0, max_q_mvar=0)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 0.05, 100], [0.05, 0.07, 400]])
    pp.create_poly_cost(net, 0, "ext_grid", 200)
    pp.create_poly_cost(net, 1, "load", -250)
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -1.0, 1.0, -1.0, 1.0
    reference = copy.deepcopy(net)
    pp.runopp(reference, numba=False)
    result = dispatched(net, 1, "controllable")
    assert result.unit_p_mw[["sgen 0", "load 1"]].iloc[0].tolist() == pytest.approx([0.05, -0.02], abs=1e-6)
    assert result.summary["cost"] == pytest.approx(reference.res_cost, rel=5e-4)


@pytest.mark.parametrize("kind", ["gen", "sgen", "sgen with a profile"])
def test_reactive_power_is_shared_by_its_costs(kind):
    net, table = site([0.05]), kind.split()[0]
    net.load["q_mvar"] = 0.04
    dispatch = add_unit(net, table, price=None)
    if "profile" in kind:
        drive(net, "sgen", "p_mw", 0, [0.02])
    pp.create_poly_cost(net, 0, table, 100, cq2_eur_per_mvar2=1000)
    pp.create_poly_cost(net, 0, "ext_grid", 0, cq2_eur_per_mvar2=3000)
    result = dispatched(net, 1, dispatch)
    assert net[f"res_{table}"].q_mvar[0] == pytest.approx(0.03, abs=1e-4)
    assert result.summary["cost"] == pytest.approx(2 + 1000 * 0.03**2 + 3000 * 0.01**2, rel=2e-3)


@TABLES
@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_a_unit_runs_to_where_its_marginal_cost_meets_the_price(table, formulation):
    net = site([0.1] * 3)
    dispatch = add_unit(net, table, price=100, square=1000, fixed=1, scaling=0.5)
    result = dispatched(net, 3, dispatch, bought_at(50, 200, 500), formulation=formulation)
    p = np.array([0.02, 0.05, 0.07])
    assert result.unit_p_mw[f"{table} 0"].tolist() == pytest.approx(p, abs=1e-5)
    assert result.unit_cost[f"{table} 0"].tolist() == pytest.approx(1 + 100 * p + 1000 * p**2, rel=1e-3)
    assert (net[table].p_mw[0], net[table].scaling[0]) == (0, 0.5)


@TABLES
@pytest.mark.parametrize(("start_cost", "p", "cost"), [(1, [0, 0.07, 0, 0.07], 48), (9, [0, 0.07, 0.02, 0.07], 63)])
def test_a_dear_start_keeps_a_unit_running_through_a_cheap_hour(table, start_cost, p, cost):
    net = site([0.1] * 4)
    pp.set_user_pf_options(net, enforce_p_lims=True, enforce_q_lims=True)
    dispatch = add_unit(net, table, fixed=2, can_stop=True, start_cost=start_cost)
    result = dispatched(net, 4, dispatch, bought_at(100, 600, 100, 600))
    assert result.unit_p_mw[f"{table} 0"].tolist() == pytest.approx(p, abs=1e-6)
    assert result.summary["cost_generation_cost"] == pytest.approx(cost, abs=1e-3)


@pytest.mark.slow
def test_a_saved_net_remembers_that_its_unit_runs():
    net = site([0.1] * 4)
    dispatch = add_unit(net, fixed=2, can_stop=True, start_cost=9)
    bess.MPCController(net, 60, 4, objective=bought_at(100, 600, 100, 600), dispatch=dispatch)
    run(net, range(2))
    net = pp.from_json_string(pp.to_json(net))
    run(net, range(2, 4))
    assert net.controller.object.iloc[-1].result.unit_cost["gen 0"].tolist() == pytest.approx([0, 32, 8, 23], abs=1e-3)


@TABLES
@pytest.mark.parametrize("lost", [("in_service", 0, False), ("line", 0, False)])
def test_a_unit_that_is_out_gives_and_costs_nothing(table, lost):
    net = site([0.1] * 2)
    dispatch = add_unit(net, table, fixed=2)
    At(net, {1: setting("line" if lost[0] == "line" else table, "in_service", 0, False)})
    result = dispatched(net, 2, dispatch, bought_at(600, 600))
    assert result.unit_p_mw.iloc[:, 0].tolist() == pytest.approx([0.07, 0], abs=1e-6)
    assert result.unit_cost.iloc[:, 0].tolist() == pytest.approx([23, 0], abs=1e-3)


def test_a_gen_holds_the_voltage_band_with_its_setpoint():
    net = site([0.1], ohm=0.2)
    net.bus["min_vm_pu"] = 0.95
    result = dispatched(net, 1, add_unit(net), bought_at(100))
    assert result.vm_pu[1][0] == pytest.approx(0.95, abs=3e-4)
    assert net.res_gen.q_mvar[0] == pytest.approx(0.04, abs=1e-4) and 0.021 < net.res_gen.p_mw[0] < 0.069


def test_a_slack_gen_is_priced_and_held_within_its_limits():
    result = dispatched(net := site([0.03, 0.08, 0.03], [0.05, 0, 0], held_by="gen"), 3, {"gen": [0]})
    assert result.unit_p_mw["gen 0"].tolist() == pytest.approx([0.01, 0.06, 0.03], abs=2e-5)
    assert result.summary["cost"] == pytest.approx(36, abs=0.02)
    assert (result.summary["curtailed_mwh"], result.summary["shed_mwh"]) == pytest.approx((0.03, 0.02), abs=2e-5)
    assert result.summary["violation_steps"] == 0 and net.gen.slack[0]


def test_without_anything_new_a_slack_gen_still_stands_for_a_grid():
    net = site([0.08], held_by="gen")
    bess.create_battery(net, 1, 0.1, 0.1, 0)
    result = controlled(net, [0], horizon=1)
    assert result.summary["shed_mwh"] == 0 and len(events(result, "import_limit")) == 1


def test_a_battery_gives_the_reactive_power_that_a_slack_gen_cannot():
    net = site([0.03], held_by="gen")
    net.load["q_mvar"], net.gen["max_q_mvar"] = 0.03, 0.005
    bess.create_battery(net, 0, 0.1, 0.1, 0)
    assert dispatched(net, 1, {"gen": [0]}).summary["violation_steps"] == 0
    assert net.res_gen.q_mvar[0] < 0.0051
    net.storage["min_q_mvar"], net.controller = -0.01, net.controller.iloc[:-1]
    net.load["q_mvar"] = 0
    pp.create_shunt(net, 0, 0.03)
    passed = events(dispatched(net, 1, {"gen": [0]}), "reactive_limit")
    assert passed["size"].tolist() == pytest.approx([0.015], abs=1e-4)


def test_a_price_on_given_generation_makes_curtailing_pay():
    net = site([0.1], [0.05])
    pp.create_poly_cost(net, 0, "sgen", 300)
    bess.create_battery(net, 1, 0.1, 0.1, 0)
    result = dispatched(net, 1, None, bought_at(100), curtail=True, curtail_price=50)
    assert result.summary["curtailed_mwh"] == pytest.approx(0.05, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("table", "can_stop"), [("gen", False), ("sgen", False), ("gen", True)])
def test_the_papers_island_at_double_load_sheds_nothing_with_a_diesel_set(table, can_stop):
    """Its default profiles, as twenty means of half an hour."""
    default = bess.cases.ieee13_microgrid()
    load, pv = (
        one.data_source.df.iloc[:, 0].to_numpy().reshape(20, 30).mean(axis=1) for one in default.controller.object
    )
    net = island(2e3 * len(default.load) * load, 1e3 * pv, 20)
    bare = copy.deepcopy(net)
    dispatch = add_unit(net, table, 671, fixed=2, can_stop=can_stop, start_cost=3.0 * can_stop)
    result = dispatched(net, 20, dispatch, step_minutes=30, horizon=[1, 1, 2, 4, 12])
    assert result.summary["shed_mwh"] == result.summary["violation_steps"] == 0
    p = result.unit_p_mw.iloc[:, 0]
    assert (p.between(0.02 - 1e-7, 0.07 + 1e-7) | (p == 0) & can_stop).all()
    if table == "gen" and not can_stop:
        assert controlled(bare, range(20), 30, 20).summary["shed_mwh"] > 0.02


def test_a_start_is_never_saved_by_shedding():
    net = site([0.05, 0.0005], held_by="battery")
    result = dispatched(net, 2, add_unit(net, can_stop=True, start_cost=100))
    assert result.summary["shed_mwh"] == 0 and result.unit_p_mw.iloc[:, 0].max() > 0.019


def follows(kind, net, steps, dispatch):
    rule = kind(net, 60, objective=FUEL, dispatch=dispatch)
    run(net, range(steps))
    assert_sound(rule.result)
    assert rule.result.summary["violation_steps"] == 0 and events(rule.result, "mismatch").empty
    return rule.result


@TABLES
def test_the_rule_starts_a_set_only_for_what_the_battery_cannot_give(table):
    net = site([0.04, 0.04, 0.005, 0.1], held_by="battery")
    result = follows(bess.SelfConsumptionController, net, 4, add_unit(net, table, can_stop=True, start_cost=3))
    # The battery has 47.5 kWh to give, and then takes what the minimum load leaves over.
    assert result.unit_p_mw.iloc[:, 0].tolist() == pytest.approx([0, 0.0325, 0.02, 0.07], abs=1e-4)
    assert result.summary["shed_mwh"] == pytest.approx(0.03 - 0.015 * 0.95**2, abs=1e-4)
    assert (result.steps.shed_mw[:3] == 0).all()


def test_the_rule_holds_an_island_whose_battery_is_full():
    net = site([0.045, 0.0178], held_by="battery", ohm=0.04)
    net.storage["soc_percent"] = 100.0
    result = follows(bess.IdleController, net, 2, add_unit(net, can_stop=True))
    assert result.p_mw[0][0] == pytest.approx(0, abs=1e-8) and result.summary["shed_mwh"] == 0
    assert result.unit_p_mw["gen 0"].tolist() == pytest.approx([0.045 + result.steps.loss_mw[0], 0], abs=1e-7)


def test_the_rule_follows_the_merit_order_and_protects_a_slack_gen():
    net = site([0.03, 0.05, 0.1, 0.14], [0.04, 0, 0, 0], held_by="gen")
    dispatch = add_unit(net, price=400, can_stop=True) | add_flexible(net, [0, 0, 0, 0.01], 2)
    result = follows(bess.IdleController, net, 4, dispatch)
    assert result.unit_p_mw.T.to_numpy() == pytest.approx(np.array([[1, 5, 6, 6], [0, 0, 4, 7]]) / 100, abs=1e-5)
    totals = [result.summary[name] for name in ("curtailed_mwh", "shed_mwh")]
    assert [*totals, result.backlog_mwh.iloc[-1, 0]] == pytest.approx([0.02, 0.01, 0.01], abs=1e-5)


@pytest.mark.slow
def test_compare_and_the_report_measure_against_load_following():
    net = site([0.04] * 6, held_by="battery")
    dispatch = add_unit(net, fixed=20, can_stop=True)
    compared = bess.compare(net, range(6), 60, 6, objective=FUEL, dispatch=dispatch)
    assert compared.table.shed_mwh.max() == 0
    assert compared.table.cost["mpc"] < compared.table.cost["self_consumption"] - 4 < compared.table.cost["idle"] - 8
    result = dispatched(net, 6, dispatch)
    assert result._idle(result).summary["cost"] == pytest.approx(compared.table.cost["self_consumption"])


def test_a_baseline_keeps_its_dispatch_when_saved():
    net = site([0.04], held_by="gen")
    bess.IdleController(net, 60, dispatch="controllable")
    assert pp.from_json_string(pp.to_json(net)).controller.object.iloc[-1].dispatch == "controllable"


def test_all_faults_are_named_in_one_check():
    net = site([0.1], [0.0], held_by="gen")
    net.gen["can_stop"] = True
    add_unit(net, min_p_mw=0.08, square=-1, start_cost=-1)
    add_unit(net, price=None, max_p_mw=np.nan, min_q_mvar=0.05, can_stop="yes")
    add_unit(net, "sgen", price=None, sn_mva=0.01)
    net.sgen.loc[0, ["can_stop", "sn_mva"]] = 1.0
    drive(net, "gen", "p_mw", 1, [0.0])
    pp.create_pwl_cost(net, 2, "gen", [[0, 1, 200], [1, 2, 100]])
    pp.create_pwl_cost(net, 1, "sgen", [[0, 1, 100], [1.5, 2, 200]])
    pp.create_poly_cost(net, 9, "sgen", np.nan)
    add_flexible(net, [0.0], -1, max_p_mw=-1)
    net.load["shed_priority"], net.load["backlog_mwh"] = ["high", 1], -1.0
    mpc = bess.MPCController(net, 60, 1, objective=FUEL, dispatch={"gen": [0, 1, 2], "sgen": [0, 1], "load": [0, 1]})
    with pytest.raises(bess.InputError) as raised:
        mpc.check(net, [0])
    expected = {
        "gen": "0 can_stop, 1 min_p_mw, 1 start_cost, 1 p_mw, 2 max_p_mw, 2 min_q_mvar, 2 can_stop",
        "sgen": "0 can_stop, 1 sn_mva",
        "load": "0 shed_priority, 0 max_delay_hours, 1 max_delay_hours, 1 max_p_mw, 1 backlog_mwh",
        "poly_cost": "1 cp2_eur_per_mw2, 2 element, 2 cp1_eur_per_mw",
        "pwl_cost": "0 points, 1 points",
    }
    named = {(fault.table, f"{fault.index} {fault.column}") for fault in raised.value.faults}
    assert named == {(table, place) for table, places in expected.items() for place in places.split(", ")}


@pytest.mark.parametrize(
    ("columns", "options", "said"),
    [
        ({"price": None}, {}, "take its energy as free"),
        ({}, {"objective": bess.Losses()}, "Add GenerationCost()"),
        ({"start_cost": 1}, {}, "start_cost counts only with can_stop"),
        ({"can_stop": True}, {"dispatch": None}, "can_stop has no effect"),
        ({"max_p_mw": np.nan}, {"dispatch": "controllable"}, "no max_p_mw, so it is not dispatched"),
    ],
)
def test_what_would_mislead_is_noted(columns, options, said):
    net = site([0.1])
    bess.create_battery(net, 1, 0.1, 0.1)
    given = {"objective": FUEL, "dispatch": add_unit(net, **columns)}
    assert any(said in note for note in bess.MPCController(net, 60, 1, **given | options).check(net))


@pytest.mark.parametrize("table", ["gen", "sgen"])
def test_a_foreseen_outage_is_met_by_the_set_and_by_waiting(table):
    net = site([0.03] * 5)
    bess.create_converter(net, "storage", bess.create_battery(net, 0, 0.01, 0.1, 0))
    net.ext_grid.loc[0, "bus"] = grid = pp.create_bus(net, 0.4)
    drive(
        net, "line", "in_service", pp.create_line(net, grid, 0, 0.01, "NAYY 4x150 SE"), np.array([1, 0, 0, 1, 1], bool)
    )
    dispatch = add_unit(net, table, can_stop=True, start_cost=1) | add_flexible(net, [0, 0.02, 0, 0, 0], 3)
    result = dispatched(net, 5, dispatch, bought_at(*[100] * 5))
    p = result.unit_p_mw.iloc[:, 0]
    assert (p > 0).tolist() == [False, True, True, False, False]
    assert p.sum() == pytest.approx(0.06 - 0.0095, abs=2e-3) and result.flexible_load_mw.iloc[:3].sum().sum() < 1e-5
    assert result.summary["shed_mwh"] == 0 and result.summary["backlog_mwh"] < 1e-9


@pytest.mark.parametrize("load_mw", [0.018, 0.02, 0.022, 0.025])
def test_the_linearisations_error_forces_no_start(load_mw):
    """Four hours of load are more than one hour of the 70 kW set can supply with the losses, and less than two."""
    net = site([load_mw] * 4, held_by="battery")
    net.storage["soc_percent"] = 0.0
    dispatch = add_unit(net, fixed=20, can_stop=True)
    result = controlled(net, range(4), horizon=4, objective=bess.GenerationCost(), dispatch=dispatch)
    assert (result.steps.generation_mw > 0).sum() == 2 and result.summary["shed_mwh"] == 0
