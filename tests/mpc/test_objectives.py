import casadi as ca
import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PRICE, PV, assert_sound, controlled, drive, empty_net, events, feeder, plate, run


def by_hand(load, objective, battery=None, horizon=24, **options):
    result = controlled(plate(load, **battery or {}), range(len(load)), 60, horizon, objective=objective, **options)
    assert result.summary["fallback_steps"] == 0
    return result


def series(*values):
    return pd.Series(values, dtype=float)


@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
@pytest.mark.parametrize(
    ("load", "objective", "p_mw", "cost"),
    [
        ([0, 0], bess.EnergyCost(series(10, 100)), [1, -0.81], 10 - 81),
        ([0, 0], bess.EnergyCost(series(90, 100)), [0, 0], 0),
        ([0, 0.405], bess.EnergyCost(series(10, 100), sell=5), [0.5, -0.405], 5),
        ([0, 0], bess.EnergyCost(series(10, 100)) + bess.Wear(10), [1, -0.81], -71 + 18.1),
        ([0, 0], bess.EnergyCost(series(10, 100)) + bess.Wear(40), [0, 0], 0),
        ([0, 1.81], bess.Peak(1000), [1, -0.81], 1000),
        ([0, 0.905], bess.Peak(1000), [0.5, -0.405], 500),
        ([2, 0.81], bess.Peak(series(0, 50)), [1, -0.81], 0),
        ([-0.5, 1], bess.SelfConsumption(10), [0.5, -0.405], 5.95),
    ],
    ids=repr,
)
def test_hand_worked_dispatch(formulation, load, objective, p_mw, cost):
    result = by_hand(load, objective, formulation=formulation)
    np.testing.assert_allclose(result.p_mw[0], p_mw, atol=2e-3)
    assert result.summary["cost"] == pytest.approx(cost, abs=0.02)
    assert_sound(result)


def test_a_full_battery_does_not_charge_and_discharge_at_once_at_negative_prices():
    result = by_hand([0, 0, 0], bess.EnergyCost(series(-50, -50, -50)), {"soc_percent": 100})
    p = result.p_mw[0].to_numpy()
    np.testing.assert_allclose(
        result.soc_percent[0], 100 + 100 * np.cumsum(np.where(p > 0, 0.9 * p, p / 0.9)), atol=1e-6
    )
    assert result.summary["cost"] <= 1e-3
    assert_sound(result)


def test_selling_above_the_buying_price():
    result = by_hand([0.2, 0.2], bess.EnergyCost(series(-20, 100), sell=50))
    np.testing.assert_allclose(result.p_mw[0], [1, -0.81], atol=1e-3)
    assert result.summary["cost"] == pytest.approx(-20 * 1.2 - 50 * 0.61, abs=0.01)


def test_the_peak_already_reached_is_free():
    objective = bess.Peak(1000) + bess.EnergyCost(series(50, 10, 100))
    after_a_peak, without = (by_hand([first, 0, 0], objective, horizon=2) for first in (0.6, 0.0))
    assert after_a_peak.p_mw[0][1] == pytest.approx(0.6, abs=1e-3)
    assert without.p_mw[0][1] == pytest.approx(0, abs=1e-3)


def test_the_final_soc_is_a_soft_floor():
    cost = bess.EnergyCost(series(10, 100))
    assert by_hand([0, 0], cost, final_soc_percent=60).soc_percent[0][1] == pytest.approx(60, abs=0.01)
    out_of_reach = by_hand([0, 0], cost, {"max_p_mw": 0.2}, final_soc_percent=90)
    assert out_of_reach.soc_percent[0][1] == pytest.approx(36, abs=0.01)


def test_self_discharge():
    result = by_hand([0] * 24, bess.Losses(), {"soc_percent": 80, "self_discharge_percent_per_day": 2})
    assert result.soc_percent[0][23] == pytest.approx(80 * 0.98, abs=0.01)
    assert result.summary["loss_mwh"] == pytest.approx(0.016, abs=1e-4)
    at_the_floor = by_hand(
        [0] * 4, bess.Losses(), {"soc_percent": 50, "min_e_mwh": 0.5, "self_discharge_percent_per_day": 9}
    )
    assert_sound(at_the_floor)


def test_the_price_of_losses_weighs_them_against_other_terms():
    cheap, dear = (by_hand([0, 0], bess.EnergyCost(series(10, 100)) + bess.Losses(price)) for price in (100, 500))
    assert cheap.summary["cost_losses"] == pytest.approx(19, abs=0.05)
    assert dear.summary["throughput_mwh"] < 1e-3


def test_long_blocks_average_the_far_horizon():
    price = bess.EnergyCost(series(50, 100, 0.1))
    assert by_hand([0, 0, 0], price, horizon=[1, 1, 1]).p_mw[0][0] == pytest.approx(1, abs=1e-3)
    assert by_hand([0, 0, 0], price, horizon=[1, 2]).p_mw[0][0] == pytest.approx(0, abs=1e-3)
    assert by_hand([0, 0, 0], price, horizon=1).p_mw[0][0] == pytest.approx(0, abs=1e-3)


class Reserve(bess.Term):
    def __init__(self, percent):
        self.percent = percent

    def constraints(self, plan):
        return [plan.soc_percent[:, 0] >= plan.series(self.percent)]


class Follow(bess.Term):
    def __init__(self, target_mw):
        self.target_mw = target_mw

    def cost(self, plan):
        return cp.sum_squares(plan.grid_mw - plan.series(self.target_mw))


@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_a_users_constraint_and_cost(formulation):
    held = by_hand([0, 0], bess.EnergyCost(series(10, 100)) + Reserve(series(0, 45)), formulation=formulation)
    assert held.soc_percent[0][1] == pytest.approx(45, abs=0.01)
    followed = by_hand([0, 0, 0], Follow(series(0.3, -0.1, 1.5)), formulation=formulation)
    assert followed.p_mw[0][0] < 0.3 and followed.soc_percent[0][2] == pytest.approx(100, abs=0.01)
    assert followed.summary["cost_follow"] == pytest.approx(((followed.steps.grid_mw - [0.3, -0.1, 1.5]) ** 2).sum())


def test_an_impossible_constraint_is_passed_as_little_as_possible_and_reported():
    result = by_hand([0, 0], Reserve(series(0, 300)))
    assert result.soc_percent[0][1] == pytest.approx(100, abs=0.01)
    passed = events(result, "constraint")
    assert passed[["step", "table", "size"]].to_numpy().tolist() == [[1, "Reserve", pytest.approx(200, abs=0.01)]]


@pytest.mark.parametrize(
    ("cost", "named"),
    [
        (lambda plan: -cp.sum_squares(plan.p_mw), "not convex"),
        (lambda plan: plan.p_mw, "scalar"),
        (lambda plan: plan.watts, "AttributeError"),
        (lambda plan: cp.multiply(plan.series(2), plan.series(3)) @ plan.grid_mw, "Multiply them in pandas"),
    ],
)
def test_a_wrong_term_is_named(cost, named):
    term = type("Mine", (bess.Term,), {"cost": staticmethod(cost)})()
    with pytest.raises(bess.InputError, match=f"Mine.*{named}"):
        by_hand([0], term)


@pytest.mark.parametrize("make", [lambda: bess.Wear(-1), lambda: bess.Peak("high"), lambda: bess.EnergyCost([1, 2])])
def test_a_wrong_price_is_refused(make):
    with pytest.raises(bess.BessError, match="Give"):
        make()


@pytest.mark.slow
def test_curtailing_is_no_way_to_cut_cost_unless_it_is_priced():
    objective = bess.EnergyCost(-50) + bess.Losses(10)
    unpriced, priced = (
        controlled(feeder(), range(10, 14), objective=objective, curtail=True, curtail_price=price)
        for price in (None, 20)
    )
    assert unpriced.summary["curtailed_mwh"] == 0
    assert priced.summary["curtailed_mwh"] == pytest.approx(PV[10:14].sum(), rel=1e-4)
    assert priced.summary["cost_curtailed"] == pytest.approx(20 * PV[10:14].sum(), rel=1e-4)


def test_shedding_is_no_way_to_cut_cost_unless_it_is_priced():
    price = bess.EnergyCost(series(100, 900))
    assert by_hand([2, 2], price).summary["shed_mwh"] == 0
    np.testing.assert_allclose(by_hand([2, 2], price, shed_price=500).steps.shed_mw, [0, 2], atol=1e-4)


def whole_day_optimum(ohms, low, high):
    """The exact problem for a grid, a line, and a bus with load, PV and a battery, in branch-flow form."""
    r, x = ohms.real / 0.16, ohms.imag / 0.16
    problem = ca.Opti()
    charge, discharge, q, squared = (problem.variable(24) for _ in range(4))
    p_bus = LOAD - PV + charge - discharge
    current = (p_bus**2 + q**2) / squared
    energy = 0.05 + ca.cumsum(0.95 * charge - discharge / 0.95)
    problem.subject_to(squared + 2 * (r * p_bus + x * q) + (r**2 + x**2) * current == 1)
    problem.subject_to([charge >= 0, discharge >= 0, (charge - discharge) ** 2 + q**2 <= 0.04**2])
    problem.subject_to([problem.bounded(low**2, squared, high**2), problem.bounded(0, energy, 0.1)])
    problem.minimize(ca.dot(PRICE.to_numpy(), p_bus + r * current))
    problem.set_initial(squared, 1)
    problem.solver(
        "ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    )
    return problem.solve().value(problem.f)


@pytest.mark.slow
def test_closed_loop_captures_the_whole_day_optimum_under_a_binding_voltage_limit():
    net = empty_net()
    pp.create_buses(net, 2, 0.4, min_vm_pu=0.965, max_vm_pu=1.04)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.13, 0.05, 0, 1)
    drive(net, "load", "p_mw", pp.create_load(net, 1, 0), LOAD)
    drive(net, "sgen", "p_mw", pp.create_sgen(net, 1, 0), PV)
    bess.create_battery(net, 1, 0.1, 0.04)
    table = bess.compare(net, range(24), 60, 24, objective=bess.EnergyCost(PRICE)).table
    optimum, unlimited = whole_day_optimum(0.13 + 0.05j, 0.965, 1.04), whole_day_optimum(0.13 + 0.05j, 0.5, 1.5)
    assert optimum > unlimited + 0.05
    assert table.violation_steps["idle"] > 0 == table.violation_steps["mpc"]
    captured = (table.cost["idle"] - table.cost["mpc"]) / (table.cost["idle"] - optimum)
    assert 0.995 <= captured <= 1.002


@pytest.mark.slow
def test_replaying_the_logged_setpoints_gives_the_result():
    net, sell = feeder(trafo_mva=0.05, efficiency=0.9), PRICE - 60
    mpc = bess.MPCController(
        net, 60, 12, objective=bess.EnergyCost(PRICE, sell), curtail=True, forecast=bess.NoisyForecast(0.3)
    )
    log = run(
        net, range(24), [("storage", "p_mw"), ("storage", "q_mvar"), ("storage", "soc_percent"), ("sgen", "p_mw")]
    )
    result, fresh, cost = mpc.result, feeder(None, None, trafo_mva=0.05), 0.0
    for step in range(24):
        fresh.load.p_mw = LOAD[step]
        for table, name in (("storage", "p_mw"), ("storage", "q_mvar"), ("sgen", "p_mw")):
            fresh[table][name] = log[f"{table}.{name}"].loc[step]
        pp.runpp(fresh)
        np.testing.assert_allclose(result.vm_pu.loc[step], fresh.res_bus.vm_pu, atol=1e-6)
        np.testing.assert_allclose(result.line_loading_percent.loc[step], fresh.res_line.loading_percent, atol=1e-3)
        np.testing.assert_allclose(result.trafo_loading_percent.loc[step], fresh.res_trafo.loading_percent, atol=1e-3)
        imported = fresh.res_ext_grid.p_mw[0]
        cost += imported * (PRICE[step] if imported > 0 else sell[step])
    assert result.summary["cost"] == pytest.approx(cost, abs=1e-4)
    p = log["storage.p_mw"][0].to_numpy()
    assert np.abs(p).max() > 0.02
    np.testing.assert_allclose(
        log["storage.soc_percent"][0], 50 + 1e3 * np.cumsum(np.where(p > 0, 0.9 * p, p / 0.9)), atol=1e-8
    )
