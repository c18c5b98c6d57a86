import copy
import json
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.basic_controller import Controller

import pp_bess_mpc as bess
from pp_bess_mpc.control.codec import decode, encode
from pp_bess_mpc.planning import sizing
from pp_bess_mpc.results.other_runs import run_pending
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import PRICE, feeder, island, run

SAMPLES = Path(__file__).parents[1] / "samples" / "nets"
COPIES = {
    "json": lambda net: pp.from_json_string(pp.to_json(net)),
    "pickle": lambda net: pickle.loads(pickle.dumps(net)),
    "deepcopy": copy.deepcopy,
}


class Floor(bess.Term):
    def __init__(self, percent):
        self.percent = percent

    def constraints(self, plan):
        return [plan.soc_percent >= self.percent]


def hold(table, column, past, steps):
    return past.iloc[-1]


def grid(**options):
    net = feeder(trafo_mva=0.035)
    objective = bess.EnergyCost(PRICE, 30) + bess.Peak(400) + bess.Wear(3)
    options = {"objective": objective, "forecast": bess.NoisyForecast(0.2, 3), "curtail": [0], **options}
    bess.MPCController(net, 60, [1, 1, 2, 4], **options)
    return net


def busy_site():
    """What samples/nets/site_format_2.json holds after the steps 0 to 2."""
    net = site([0.03, 0.08, 0.09, 0.02, 0.03, 0.02])
    bess.create_battery(net, 1, 0.02, 0.01)
    dispatch = add_unit(net, can_stop=True, start_cost=1) | add_flexible(net, [0, 0, 0.02, 0, 0, 0], 2, 0.03)
    bill = bess.EnergyCost(pd.Series([100.0, 150, 200, 90, 80, 70]), at=("line", 0)) + bess.Peak(300, period=6)
    objective = bill + bess.GridLimit(0.06) + bess.Cycles(1) + bess.GenerationCost()
    bess.MPCController(net, 60, 4, objective=objective, dispatch=dispatch, stored_value=20, explain=True)
    return net


def trading_site():
    """What samples/nets/site_format_3.json holds after the steps 0 to 2, run on the built-in plant."""
    net = site([0.03, 0.08, 0.09, 0.02, 0.03, 0.02])
    bess.create_battery(net, 1, 0.02, 0.01)
    dispatch = add_unit(net, can_stop=True, start_cost=1, min_up_hours=3)
    objective = bess.EnergyCost(pd.Series([100.0, 150, 400, 90, 80, 70])) + bess.GenerationCost()
    objective += bess.Reserve(mw=0.005, hours=0.5, price=30, block_hours=2, direction="up")
    bess.MPCController(net, 60, 4, objective=objective, dispatch=dispatch, stored_value=20, replan_steps=2)
    return net


def microgrid():
    net = island(60, 45 + 45 * np.sin(np.arange(24)), 24, soc_percent=(20.3, 50, 75, 100))
    bess.MPCController(net, 1, 8, forecast="moving_average")
    return net


def ours(net):
    return net.controller.object.iloc[-1]


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.events, expected.events, atol=1e-5, rtol=1e-3)
    for name in ("p_mw", "q_mvar", "vm_pu", "soc_percent"):
        pd.testing.assert_frame_equal(getattr(result, name), getattr(expected, name), atol=1e-5, rtol=1e-4)
    assert result.summary["cost"] == pytest.approx(expected.summary["cost"], rel=1e-5)


def finished(net, steps=range(8, 20)):
    run(net, steps)
    return ours(net).result


@pytest.mark.slow
@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("make", [grid, lambda: grid(objective=bess.Peak() + Floor(30), forecast=hold)])
def test_copies_before_halfway_and_after(make, how):
    net = make()
    before = COPIES[how](net)
    run(net, range(8, 13))
    halfway = COPIES[how](net)
    expected = finished(net, range(13, 20))
    after = COPIES[how](net)
    assert ours(after) == ours(net) != ours(before)
    for result in (finished(before), finished(halfway, range(13, 20)), ours(after).result):
        assert_same(result, expected)


@pytest.mark.slow
@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("hook", ["time_step", "finalize_control", "finalize_step"])
def test_copies_made_from_inside_a_run(how, hook):
    net, copies = grid(), []

    def take(net, *_):
        if len(ours(net)._record.labels) == 5 and not copies:
            net_copy = copy.copy(net)
            net_copy.controller = net.controller.drop(watcher.index)
            del net_copy["output_writer"]
            copies.append(COPIES[how](net_copy))

    watcher = Controller(net, level=5, initial_run=False, index=-1)
    net.controller = net.controller.sort_index()
    watcher.is_converged = lambda net: True
    setattr(watcher, hook, take)
    expected = finished(net)
    assert expected.curtailed_mw[0][12] > 0
    assert_same(finished(copies[0], range(13, 20)), expected)


@pytest.mark.slow
@pytest.mark.parametrize("make", [grid, microgrid])
def test_a_run_saved_halfway_is_finished_in_a_new_process(make, tmp_path):
    net, path = make(), str(tmp_path / "net.json")
    run(net, range(8, 14))
    pp.to_json(net, path)
    script = (
        "import sys, pandapower as pp; from pandapower.timeseries import run_timeseries, OutputWriter;"
        "net = pp.from_json(sys.argv[1]); OutputWriter(net); run_timeseries(net, range(14, 20), verbose=False);"
        "pp.to_json(net, sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True, capture_output=True)
    assert_same(ours(pp.from_json(path)).result, finished(make()))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "make"), [("grid", grid), ("island", microgrid)])
def test_format_1_opens_whole_and_carries_on(name, make):
    net = pp.from_json(SAMPLES / f"{name}_format_1.json")
    stored = json.loads((SAMPLES / f"{name}_format_1_summary.json").read_text())
    assert {key: ours(net).result.summary[key] for key in stored} == pytest.approx(stored)
    result, expected = finished(net, range(14, 20)), finished(make())
    assert result.summary["steps"] == 12
    assert result.summary["cost"] == pytest.approx(expected.summary["cost"], rel=1e-3)


@pytest.mark.slow
def test_the_sample_of_format_2_opens_and_carries_on():
    net, straight = pp.from_json(SAMPLES / "site_format_2.json"), busy_site()
    run(straight, range(3))
    assert ours(net).result.summary["cost"] == pytest.approx(ours(straight).result.summary["cost"], rel=1e-3)
    assert ours(net).plan.steps.index[0] == 2 and len(ours(net).result.binding_limits) and net.load.backlog_mwh[1] > 0
    for one in (net, straight):
        run(one, range(3, 6))
    assert ours(net).result.summary["steps"] == 6
    assert ours(net).result.summary["cost"] == pytest.approx(ours(straight).result.summary["cost"], rel=1e-3)


def test_the_sample_of_format_3_opens_and_carries_on():
    net, straight = pp.from_json(SAMPLES / "site_format_3.json"), trading_site()
    stored = ours(net).result
    assert (stored.settings["plant"], stored.settings["replan_steps"]) == ("built-in", 2)
    assert stored.summary["cost"] == pytest.approx(ours(straight).run(straight, range(3)).summary["cost"], rel=1e-3)
    for one in (net, straight):
        for step in range(2, 6):  # The last stored step can be decided again.
            ours(one).step(one, step)
    assert ours(net).result.summary["steps"] == 6
    assert ours(net).result.summary["cost"] == pytest.approx(ours(straight).result.summary["cost"], rel=1e-3)


def test_a_sizing_that_an_earlier_release_pickled_still_makes_its_other_runs():
    options = {"objective": bess.EnergyCost(PRICE)}
    result = bess.schedule(feeder(), range(17, 21), 60, **options)
    given = feeder(), list(range(17, 21)), 60, options
    result._pending_runs = {
        "without_new_batteries": partial(sizing._run_without, *given),
        "closed_loop": partial(sizing._run_closed_loop, *given, horizon_steps=None, forecast=None),
    }
    run_pending(loaded := pickle.loads(pickle.dumps(result)))
    assert loaded.other_runs.cost.without_new_batteries == pytest.approx(result.summary["cost"])
    assert loaded.other_runs.forecast.closed_loop == "persistence"


@pytest.mark.parametrize("kind", [bess.IdleController, bess.SelfConsumptionController])
def test_baselines_are_stored_too(kind):
    net = feeder()
    kind(net, 60, objective=bess.EnergyCost(PRICE))
    expected = finished(net)
    assert_same(ours(COPIES["json"](net)).result, expected)
    assert kind.__module__ == "pp_bess_mpc.control.baselines"


def test_a_newer_format_is_named():
    with pytest.raises(bess.BessError, match=r"format 4.*Upgrade"):
        bess.MPCController.from_dict({**ours(grid()).to_dict(), "format": 4})


def test_what_json_cannot_hold_is_named_and_the_rest_is_kept():
    net = grid(forecast=lambda table, column, past, steps: past.iloc[-1])
    expected = finished(net, range(8, 12))
    with pytest.warns(bess.BessWarning, match="cannot be stored"):
        loaded = COPIES["json"](net)
    assert_same(ours(loaded).result, expected)
    with pytest.raises(bess.BessError, match="set the controller's objective or forecast again"):
        run(loaded, range(12, 14))
    assert ours(loaded).result.summary["steps"] == 4
    ours(loaded).forecast = hold
    assert finished(loaded, range(12, 14)).steps.index.tolist() == [12, 13]


@pytest.mark.parametrize(
    "value",
    [
        pd.Series(
            [1.23456789e-12, np.inf], pd.date_range("2024-10-27 02:00", periods=2, freq="h", tz="+01:00"), name="x"
        ),
        pd.Series([1.0, 2.0], pd.date_range("2024-03-31 01:00", periods=2, freq="h", tz="Europe/Berlin")),
        pd.Series([False, True], ["a", "b"]),
        pd.DataFrame({0: [1.0, 2.0], 5: [np.nan, 3.0]}, pd.to_timedelta([0, 15], "min")),
        pd.DataFrame({"a": pd.Series([], dtype=float)}),
    ],
)
def test_values_that_pandapower_would_change_come_back_exactly(value):
    back = decode(json.loads(json.dumps(encode({(1, "key"): value}, portable=True))))[1, "key"]
    assert back.equals(value) and str(getattr(back.index, "tz", None)) == str(getattr(value.index, "tz", None))
