"""Users' own terms: their constraints are limits, their units do not matter, and ordinary cvxpy works."""

import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, controlled, drive, events, feeder, island, plate, run


def term(name="Mine", cost=None, constraints=None):
    methods = {"cost": cost, "constraints": constraints}
    return type(name, (bess.Term,), {key: staticmethod(one) for key, one in methods.items() if one})()


def passed(result):
    return events(result, "constraint")[["step", "table", "element", "size"]].to_numpy().tolist()


@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_an_export_limit_fills_the_battery_and_then_curtails(formulation):
    net = plate([0] * 4, pv=[0.1, 1.2, 1.2, 0.1])
    objective = bess.EnergyCost(100, 50) + term(constraints=lambda plan: [plan.grid_mw >= -0.4])
    result = controlled(net, range(4), objective=objective, curtail=True, formulation=formulation)
    assert result.steps.grid_mw.min() == pytest.approx(-0.4, abs=1e-3)
    assert result.summary["curtailed_mwh"] == pytest.approx(1.6 - 1 / 0.9, abs=2e-3)
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0


IMPORT_LIMITS = {
    "MW": (lambda plan: [plan.grid_mw <= 0.4], 0.1),
    "W": (lambda plan: [1e6 * plan.grid_mw <= 4e5], 1e5),
    "max": (lambda plan: [cp.max(plan.grid_mw) <= 0.4], 0.1),
    "abs": (lambda plan: [cp.abs(plan.grid_mw) <= 0.4], 0.1),
    "square in kW": (lambda plan: [cp.square(1e3 * plan.grid_mw) <= 400**2], 500**2 - 400**2),
    "one by one": (lambda plan: [power <= 0.4 for power in plan.grid_mw], 0.1),
}


@pytest.mark.parametrize("form", IMPORT_LIMITS)
def test_a_limit_is_passed_only_in_the_step_that_needs_it(form):
    constraints, size = IMPORT_LIMITS[form]
    net = plate([0.2, 0.55, 0.55, 0.2, 1.0, 0.2], soc_percent=100, min_p_mw=-0.5)
    result = controlled(net, range(6), objective=bess.Losses() + term("ImportLimit", constraints=constraints))
    np.testing.assert_allclose(result.steps.grid_mw, [0.2, 0.4, 0.4, 0.2, 0.5, 0.2], atol=2e-3)
    assert passed(result) == [[4, "ImportLimit", 4 if form == "one by one" else 0, pytest.approx(size, rel=0.01)]]
    assert result.steps.violation.tolist() == [False] * 4 + [True, False]
    assert result.summary["fallback_steps"] == 0
    assert_sound(result)


def test_an_equation_is_a_limit_too():
    schedule = pd.Series([0.5, -0.2, 1.5])
    follow = term(constraints=lambda plan: [plan.grid_mw == plan.series(schedule)])
    result = controlled(plate([0, 0, 0], max_e_mwh=5), range(3), objective=follow)
    np.testing.assert_allclose(result.steps.grid_mw, [0.5, -0.2, 1.0], atol=1e-3)
    assert passed(result) == [[2, "Mine", 0, pytest.approx(0.5, abs=1e-3)]]


def test_a_baseline_is_judged_by_the_same_constraints():
    net = plate([0.2, 0.7], soc_percent=100)
    results = bess.compare(net, range(2), 60, 2, objective=term(constraints=lambda plan: [plan.grid_mw <= 0.4])).results
    assert passed(results["idle"]) == [[1, "Mine", 0, pytest.approx(0.3, abs=1e-4)]]
    assert passed(results["mpc"]) == []


def test_what_the_plant_did_counts_and_not_what_was_planned():
    """A plan's first step is not tied to the step before it, so the plant jumps where every plan is smooth."""

    def smooth(plan):
        return [cp.abs(plan.p_mw[1:] - plan.p_mw[:-1]) <= 0.1]

    objective = bess.EnergyCost(pd.Series([500.0, -100, -100, -100, -100])) + term(constraints=smooth)
    result = controlled(plate([0] * 5, soc_percent=50), range(3), horizon=3, objective=objective)
    jumps = result.p_mw[0].diff().abs() - 0.1
    assert jumps.max() > 0.05
    assert passed(result) == [[step, "Mine", 0, pytest.approx(size)] for step, size in jumps[jumps > 0.005].items()]


def test_a_constraint_on_the_whole_horizon_speaks_of_each_plan():
    prices = bess.EnergyCost(pd.Series([10.0, 100] * 4))
    budget = term(constraints=lambda plan: [plan.hours @ plan.discharge_mw[:, 0] <= 0.3])
    result = controlled(plate([0] * 8), range(6), horizon=2, objective=prices + budget)
    assert result.p_mw[0].clip(upper=0).sum() == pytest.approx(-0.9, abs=1e-3) and passed(result) == []

    out_of_reach = term("Full", constraints=lambda plan: [plan.soc_percent[-1] >= 90])
    with pytest.warns(bess.BessWarning, match="Full: its constraint 0"):
        result = controlled(plate([0] * 3, max_p_mw=0.2), range(3), objective=out_of_reach)
    assert passed(result) == [[2, "Full", 0, pytest.approx(90 - 54, abs=0.1)]]


def test_a_constraint_never_overloads_the_net():
    net = feeder(np.zeros(3), None, trafo_mva=0.02, soc_percent=0)
    result = controlled(net, range(3), objective=term(constraints=lambda plan: [plan.soc_percent >= 90]))
    assert set(result.events.kind) == {"constraint"}
    np.testing.assert_allclose(result.steps.max_loading_percent, 100, atol=0.2)


def test_no_constraint_is_worth_a_blackout():
    reserve = term(constraints=lambda plan: [plan.soc_percent >= 60])
    result = controlled(island(40, 0, 4, soc_percent=[50] * 4), range(4), 1, 4, objective=bess.Losses() + reserve)
    assert result.summary["blackout_steps"] == result.summary["fallback_steps"] == 0
    assert events(result, "constraint").step.tolist() == [0, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "figure", "wanted"),
    [
        (lambda plan: [plan.soc_percent[:, 0] >= plan.series(pd.Series([0.0] * 9 + [90, 0, 0]))], "soc_percent", 90),
        (lambda plan: [plan.grid_mw <= plan.series(pd.Series([99.0] * 9 + [-0.7, 99, 99]))], "p_mw", -0.7),
    ],
)
def test_a_target_for_one_step_is_met_with_blocks(constraints, figure, wanted):
    objective = bess.EnergyCost(100) + term(constraints=constraints)
    blocks, steps = (
        controlled(plate([0] * 12, max_p_mw=0.15), range(12), horizon=horizon, objective=objective)
        for horizon in ([1, 3, 8], 12)
    )
    assert getattr(blocks, figure)[0][9] == pytest.approx(wanted, rel=1e-3)
    assert blocks.summary["cost"] == pytest.approx(steps.summary["cost"], rel=1e-3)
    assert blocks.summary["violation_steps"] == 0


COSTS = {
    "square": lambda power, unit: cp.sum(cp.square(power)),
    "sum_squares": lambda power, unit: cp.sum_squares(power),
    "quad_form": lambda power, unit: cp.quad_form(power, np.eye(power.size)),
    "norm": lambda power, unit: cp.norm(power),
    "cube": lambda power, unit: cp.sum(cp.power(cp.abs(power), 3)),
    "huber": lambda power, unit: cp.sum(cp.huber(power, 50 * unit)),
}


@pytest.mark.parametrize(
    ("form", "mw", "per_mw", "base_load"),
    [(form, 0.004, 1, 0) for form in COSTS]
    + [(form, 200, 1e3, 0) for form in COSTS]
    + [("square", 0.004, 1e6, 0), ("square", 200, 1e-3, 0), ("square", 200, 1e3, 30)],
)
def test_units_and_the_nets_size_do_not_matter(form, mw, per_mw, base_load):
    """Any of these costs levels the import, if the battery loses nothing."""
    load = mw * (base_load + np.array([0.2, 0.2, 1.0, 1.0]))
    net = plate(load, max_e_mwh=2 * mw, sn_mva=mw, efficiency=1.0, kv=0.4 if mw < 1 else 380)
    flatten = term(cost=lambda plan: COSTS[form](per_mw * (plan.grid_mw - plan.series(0.0)), per_mw * mw))
    result = controlled(net, range(4), objective=flatten)
    np.testing.assert_allclose(result.p_mw[0] / mw, [0.4, 0.4, -0.4, -0.4], atol=5e-3)
    really = COSTS[form](cp.Constant(per_mw * result.steps.grid_mw.to_numpy()), per_mw * mw).value
    assert result.summary["cost"] == pytest.approx(really)


class Overrun(bess.Term):
    def __init__(self, per_mw):
        self.per_mw = per_mw

    def cost(self, plan):
        self.above = cp.Variable(len(plan.hours), nonneg=True)
        return 100 * cp.sum_squares(self.above) / self.per_mw**2 + 7

    def constraints(self, plan):
        return [self.per_mw * (plan.grid_mw - 0.4) <= self.above]


@pytest.mark.parametrize("per_mw", [1, 1e6])
def test_a_terms_own_variables_are_planned_with_and_priced(per_mw):
    net = plate([0.2, 1.0, 1.0, 0.2], soc_percent=20, efficiency=1.0, max_p_mw=0.2)
    bess.MPCController(net, 60, 4, objective=Overrun(per_mw))
    run(net, range(2))
    net = pp.from_json_string(pp.to_json(net))
    run(net, range(2, 4))
    result = net.controller.object.iloc[-1].result
    np.testing.assert_allclose(result.steps.grid_mw[1:3], 0.8, atol=2e-3)
    assert result.summary["cost_overrun"] == pytest.approx(100 * 2 * 0.4**2 + 7, rel=1e-3)
    assert result.summary["violation_steps"] == 0


def test_a_users_parameter_is_read_in_each_step():
    price = cp.Parameter(value=-1.0)
    net = plate([0, 0], soc_percent=50, max_e_mwh=10)
    mpc = bess.MPCController(net, 60, 1, objective=term(cost=lambda plan: price * cp.sum(plan.grid_mw)))
    run(net, range(2), progress_function=lambda *_, **__: setattr(price, "value", -price.value))
    assert sorted(mpc.result.p_mw[0].round(3)) == [-1, 1]


@pytest.mark.parametrize(
    ("cost", "named"),
    [
        (lambda plan: cp.Parameter() * cp.sum(plan.grid_mw), "Parameter with no value"),
        (lambda plan: cp.Variable(boolean=True) + cp.sum(plan.grid_mw), "integer"),
        (lambda plan: cp.sigma_max(plan.p_mw), "semidefinite"),
    ],
)
def test_what_cannot_be_planned_with_is_refused(cost, named):
    with pytest.raises(bess.InputError, match=f"Mine.*{named}"):
        controlled(plate([0, 0]), range(2), objective=term(cost=cost))


def test_a_term_that_fits_only_the_horizon_says_that_its_cost_is_unknown():
    weighted = term(cost=lambda plan: np.array([1.0, 2.0]) @ plan.grid_mw)
    result = controlled(plate([0] * 6), range(3), horizon=2, objective=weighted)
    assert result.summary["cost"] is None and "Mine could not be set against the whole run" in result.notes[-1]


def test_a_baseline_needs_no_battery():
    net = feeder()
    with_idle_battery = copy.deepcopy(net)
    net.storage = net.storage.drop(0)
    drive(net, "load", "q_mvar", 0, np.full(24, 0.005))
    limits = term(constraints=lambda plan: [plan.soc_percent >= 30, plan.grid_mw <= 0.045])
    results = []
    for one in (net, with_idle_battery):
        idle = bess.IdleController(one, 60, objective=bess.EnergyCost(100) + bess.Wear(5) + limits)
        run(one, range(17, 21))
        results.append(idle.result)
    assert results[0].summary["cost"] == pytest.approx(results[1].summary["cost"])
    assert events(results[0], "constraint")[["step", "element"]].to_numpy().tolist() == [[18, 1], [19, 1], [20, 1]]
