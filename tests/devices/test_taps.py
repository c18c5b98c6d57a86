"""Taps that the plan sets, and tap and shunt controllers that whole-period plans allow for."""

import copy
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, DiscreteShuntController, DiscreteTapControl

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, drive, empty_net, feeder, run

TAP = {"trafo": [0]}
LOAD, PV = np.array([0.02, 0.02, 0.01, 0.01, 0.09, 0.1]), np.array([0, 0.06, 0.13, 0.12, 0, 0])
STEPS = range(len(LOAD))


def narrow(tap_cost=0.0, **battery):
    """Its far end passes 1.04 pu at noon, and its load falls below 0.97 pu in the evening."""
    net = feeder(LOAD, PV, **{"max_e_mwh": 0.04, "sn_mva": 0.015} | battery)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.trafo["tap_cost"] = 0.97, 1.04, tap_cost
    return net


def three_windings(side, at_star_point=False):
    net = empty_net()
    pp.create_buses(net, 3, [110, 20, 10], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", tap_at_star_point=at_star_point)
    net.trafo3w[["tap_side", "tap_step_degree", "tap_step_percent", "tap_min", "tap_max"]] = side, 0.0, 2.0, -3, 3
    for bus, mvar in ((1, [1, 12, -6]), (2, [1, 8, -10])):
        drive(net, "load", "q_mvar", pp.create_load(net, bus, 12), mvar)
    return net


def tap_at_lv():
    net = narrow()
    net.trafo[["tap_side", "tap_pos"]] = "lv", 1.0
    net.load["const_z_p_percent"] = 60.0
    return net


def with_a_table():
    net, steps = narrow(), np.arange(-4, 5)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.015 * steps + 0.0005 * steps**2}
        | {"angle_deg": 0.0, "vk_percent": 4 + 0.05 * steps, "vkr_percent": 1.2}
    )
    net.trafo[["tap_dependency_table", "id_characteristic_table"]] = True, 0
    return net


def every_position(net, table, steps):
    """By runpp, the losses in each step and position. They are infinite where a voltage limit is passed."""
    net, rows = copy.deepcopy(net), net[table]
    losses = pd.DataFrame(np.inf, steps, np.arange(rows.tap_min[0], rows.tap_max[0] + 1))
    for step, position in itertools.product(losses.index, losses.columns):
        for controller in net.controller.object:
            controller.time_step(net, step)
        net[table]["tap_pos"] = float(position)
        pp.runpp(net, numba=False)
        if net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all():
            losses.loc[step, position] = net.res_line.pl_mw.sum() + net[f"res_{table}"].pl_mw.sum()
    return losses


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "table"),
    [
        (tap_at_lv, "trafo"),
        (with_a_table, "trafo"),
        (lambda: three_windings("hv"), "trafo3w"),
        (lambda: three_windings("mv", at_star_point=True), "trafo3w"),
    ],
)
def test_each_step_gets_the_best_position_that_runpp_finds(make, table):
    net, steps = make(), [0, 1, 2]
    net.storage.drop(net.storage.index, inplace=True)
    losses = every_position(net, table, steps)
    result = bess.schedule(net, steps, 60, dispatch={table: [0]}, verbose=False)
    positions = result.tap_pos[f"{table} 0"]
    assert positions.nunique() > 1 and not len(result.events) and not result.notes
    assert result.steps.loss_mw.tolist() == pytest.approx([losses.loc[at] for at in positions.items()], rel=1e-6)
    assert result.summary["loss_mwh"] == pytest.approx(losses.min(axis=1).sum(), rel=2e-3)


@pytest.mark.slow
def test_with_a_battery_and_a_cost_it_finds_the_best_of_all_courses():
    steps, price = [2, 3, 4], pd.Series([100, 100, 60, 80, 300, 250])
    options = {"objective": bess.EnergyCost(price), "curtail": True, "curtail_price": 0, "verbose": False}
    net = narrow(tap_cost=0.6)
    net.trafo[["tap_min", "tap_max"]] = 0, 1
    result, costs = bess.schedule(net, steps, 60, dispatch=TAP, **options), {}
    net.trafo["tap_cost"] = 0.0
    for course in itertools.product([0.0, 1.0], repeat=3):
        given = copy.deepcopy(net)
        drive(given, "trafo", "tap_pos", 0, [0, 0, *course, 0])
        summary = bess.schedule(given, steps, 60, **options).summary
        costs[course] = summary["cost"] + 0.6 * np.abs(np.diff([0, *course])).sum() + 1e3 * summary["violation_steps"]
    best = min(costs, key=costs.get)
    assert tuple(result.tap_pos["trafo 0"]) == best != (0, 0, 0)
    assert result.summary["cost"] == pytest.approx(costs[best], rel=1e-3)
    assert result.summary["cost_taps"] == pytest.approx(0.6 * result.summary["tap_moves"])


@pytest.mark.slow
def test_a_dear_move_is_made_only_to_hold_a_limit_and_before_any_curtailing():
    free, dear = (
        bess.schedule(narrow(cost), STEPS, 60, dispatch=TAP, curtail=True, verbose=False) for cost in (0, 1000)
    )
    assert 0 < dear.summary["tap_moves"] < free.summary["tap_moves"]
    assert dear.summary["violation_steps"] == dear.summary["curtailed_mwh"] == 0
    assert bess.schedule(narrow(), STEPS, 60, curtail=True, verbose=False).summary["curtailed_mwh"] > 0.01


@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_the_closed_loop_holds_the_limits_in_pandapowers_time_series(formulation):
    net = narrow(0.002)
    mpc = bess.MPCController(net, 60, 4, dispatch=TAP, formulation=formulation)
    log = run(net, STEPS, [("trafo", "tap_pos")])
    assert_sound(mpc.result)
    assert mpc.result.events.empty
    assert mpc.result.tap_pos["trafo 0"].tolist() == log["trafo.tap_pos"][0].tolist()
    assert mpc.result.tap_moves["trafo 0"].tolist() == np.abs(np.diff([0, *log["trafo.tap_pos"][0]])).tolist()
    assert mpc.result.summary["tap_moves"] >= 2


@pytest.mark.slow
def test_a_run_goes_on_after_saving_and_a_step_can_be_decided_again():
    whole = bess.MPCController(net := narrow(0.002), 60, 4, dispatch=TAP).run(net, STEPS, verbose=False)
    assert net.trafo.tap_pos[0] == whole.tap_pos.iloc[-1, 0]
    mpc = bess.MPCController(net := narrow(0.002), 60, 4, dispatch=TAP)
    mpc.run(net, STEPS[:3], verbose=False)
    net = pp.from_json_string(pp.to_json(net))
    mpc = net.controller.object.iloc[-1]
    for step in (3, 4, 4, 5):
        mpc.step(net, step)
    pd.testing.assert_frame_equal(mpc.result.tap_cost, whole.tap_cost)
    assert whole.tap_moves.loc[4].item() > 0


def test_a_baseline_leaves_the_tap_where_it_is():
    result = bess.IdleController(net := narrow(), 60, dispatch=TAP).run(net, STEPS, verbose=False)
    assert result.summary["tap_moves"] == 0 < result.summary["violation_steps"]


def test_all_faults_of_a_tap_are_named_at_once():
    net = narrow(tap_cost=-1)
    for _ in range(3):
        net.trafo.loc[len(net.trafo)] = net.trafo.loc[0].copy().replace({-1: 0})
    net.trafo.loc[0, "tap_changer_type"], net.trafo.loc[1, "tap_max"] = None, np.nan
    net.trafo.loc[2, "tap_step_degree"], net.trafo.loc[3, "tap_pos"] = 60, 7
    DiscreteTapControl(net, 2, 0.99, 1.01)
    drive(net, "trafo", "tap_pos", 3, np.zeros(6))
    with pytest.raises(bess.InputError) as error:
        bess.MPCController(net, 60, 2, dispatch={"trafo": [0, 1, 2, 3, 9]}).check(net)
    assert sorted(f"{one.index} {one.column}" for one in error.value.faults) == [
        *("0 tap_changer_type", "0 tap_cost", "1 tap_max", "2 tap_pos", "2 tap_step_degree"),
        *("3 tap_pos", "3 tap_pos", "9 index"),
    ]
    net = narrow(1)
    assert "tap_cost has no effect" in " ".join(bess.MPCController(net, 60, 2).check(net))


def substation(regulator, pv=(0, 3, 6.5, 3.0)):
    """With no regulator, the feeder's end passes 1.05 pu in step 2."""
    net = empty_net()
    pp.create_buses(net, 3, [110, 20, 20], min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 12, "NA2XS2Y 1x185 RM/25 12/20 kV")
    drive(net, "load", "q_mvar", pp.create_load(net, 1, 2), [3, 1, -1.2, 1.0])
    drive(net, "sgen", "p_mw", pp.create_sgen(net, 2, 0), pv)
    regulator(net)
    return net


REGULATORS = {
    "in steps": lambda net: DiscreteTapControl(net, 0, 0.995, 1.015),
    "stepless": lambda net: ContinuousTapControl(net, 0, 1.01),
    "reactor": lambda net: DiscreteShuntController(
        net, pp.create_shunt(net, 1, 1.5, step=0, max_step=4), 1.008, tol=0.006
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("regulator", REGULATORS)
def test_sizing_buys_nothing_for_what_a_regulator_removes(regulator):
    prices = {"annual_price_per_mwh": 3e4, "annual_price_per_mva": 1.2e4, "verbose": False}
    sized = bess.size_batteries(substation(REGULATORS[regulator]), range(4), 60, [2], **prices)
    assert sized.batteries.empty and sized.result.summary["violation_steps"] == 0
    if regulator == "in steps":
        assert (
            bess.size_batteries(substation(lambda net: None), range(4), 60, [2], **prices).batteries.sn_mva.sum() > 0.5
        )


def test_a_schedule_trades_in_the_room_that_the_tap_controller_makes():
    """Selling at step 2 would pass the voltage limit with the tap where it starts."""
    net = substation(REGULATORS["in steps"])
    bess.create_battery(net, 2, 0.5, 0.5, 100, 1.0, min_q_mvar=0, max_q_mvar=0)
    result = bess.schedule(net, range(4), 60, objective=bess.EnergyCost(pd.Series([50, 60, 300, 40])), verbose=False)
    assert result.p_mw[0].tolist() == pytest.approx([0, 0, -0.5, 0], abs=1e-3)
    assert result.tap_pos["trafo 0"][2] > 0 and not result.notes and result.events.empty
