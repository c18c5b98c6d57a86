"""`mpc.step` in a loop of the user's own, and `mpc.plan`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_bess_mpc as bess
from tests.support.microgrids import add_flexible, site
from tests.support.nets import LOAD, PRICE, PV, controlled, events, feeder, plate, run


@pytest.mark.slow
def test_steps_give_what_a_time_series_gives():
    options = {"objective": bess.EnergyCost(PRICE, 40) + bess.Peak(500), "curtail": True}
    expected, net = controlled(feeder(trafo_mva=0.05), range(8, 14), **options), feeder(trafo_mva=0.05)
    mpc = bess.MPCController(net, 60, 24, **options)
    run(net, range(8, 10))
    applied = [mpc.step(net, step) for step in range(10, 14)]
    np.testing.assert_allclose(mpc.result.p_mw, expected.p_mw, atol=1e-4)
    assert mpc.result.summary["cost"] == pytest.approx(expected.summary["cost"], rel=1e-4)
    assert applied[-1].loc[0].tolist() == [getattr(mpc.result, name)[0][13] for name in applied[-1]]
    assert net.res_storage.p_mw[0] == pytest.approx(applied[-1].p_mw[0]) and not mpc.result.summary["partial"]


@pytest.mark.parametrize("in_place", [False, True])
def test_each_step_is_billed_at_the_prices_that_it_was_run_with(in_place):
    net, prices = plate([1] * 4), pd.Series([100.0] * 4)
    mpc = bess.MPCController(net, 60, 2, objective=bess.EnergyCost(prices), stored_value=0)
    for step, fresh in enumerate(([100.0, 300], [250.0, 50], [70.0, 70])):
        if in_place:
            mpc.objective.buy[:] = 1e3
            mpc.objective.buy[step : step + 2] = fresh
        else:
            mpc.objective = bess.EnergyCost(pd.Series(fresh, [step, step + 1]))
        mpc.step(net, step)
        net = pp.from_json_string(pp.to_json(net)) if not in_place else net
        mpc = net.controller.object.iloc[-1]
    assert mpc.result.p_mw[0].tolist() == pytest.approx([1, -0.81, 0], abs=1e-4)
    assert mpc.result.summary["cost"] == pytest.approx(2 * 100 + 0.19 * 250 + 70, abs=0.05)
    assert mpc.result.prices.energy_cost_buy.tolist() == [100, 250, 70]


def test_a_fresh_peak_price_remembers_the_peak_so_far():
    net = plate([1, 0, 0])
    mpc = bess.MPCController(net, 60, 2, stored_value=0)
    for step in range(2):
        ahead = [step, step + 1]
        mpc.objective = bess.Peak(pd.Series(1e4, ahead)) + bess.EnergyCost(pd.Series([10.0, 100], ahead))
        mpc.step(net, step)
    assert mpc.result.p_mw[0].tolist() == pytest.approx([0, 1], abs=1e-3)


def test_a_measured_soc_and_fresh_forecasts():
    net = plate([0] * 4)
    mpc = bess.MPCController(net, 60, 2, objective=bess.GridLimit(0.5) + bess.Wear(1), stored_value=0)
    assert mpc.step(net, 0).p_mw[0] == pytest.approx(0, abs=1e-4)
    mpc.forecast = {"load.p_mw": pd.DataFrame({0: [0, 0.95]}, [1, 2])}
    assert mpc.step(net, 1, soc_percent={0: 32}).p_mw[0] == pytest.approx(0.2, abs=1e-3)
    mpc.forecast = "perfect"
    net.controller.object[0].data_source.df["x"] = [0, 0, 0, 0.68]
    assert mpc.step(net, 2, soc_percent=[11]).p_mw[0] == pytest.approx(0.1, abs=1e-3)
    assert events(mpc.result, "soc_written").step.tolist() == [1, 2] and len(mpc.result.steps) == 3


def test_an_option_may_change_between_steps():
    net = feeder()
    mpc = bess.MPCController(net, 60, 4, objective=bess.EnergyCost(100))
    mpc.step(net, 0)
    mpc.explain = True
    mpc.step(net, 1)
    assert mpc.result.bus_price[0].tolist() == pytest.approx([np.nan, 100], rel=1e-4, nan_ok=True)


def test_a_gap_carries_on_and_an_earlier_step_starts_afresh():
    net = feeder()
    mpc = bess.MPCController(net, 60, 4)
    assert [len(mpc.step(net, step)) and len(mpc.result.steps) for step in (3, 4, 9, 2)] == [1, 2, 3, 1]


@pytest.mark.parametrize(
    ("change", "soc_percent", "message"),
    [
        ({"objective": bess.Wear(2)}, None, "make a new controller"),
        ({"objective": bess.Peak(5, period=3)}, None, "period has changed"),
        ({"shed_price": 15}, None, "shed_price has changed"),
        ({"step_minutes": 15}, None, "step_minutes has changed"),
        ({"objective": bess.Peak(pd.Series([1.0], [7]))}, None, "no time step 1"),
        ({}, {4: 50}, r"names \[4\]"),
        ({}, [1, 2], "a number for each"),
        ({}, 250, "from 0 to 100"),
    ],
)
def test_a_bad_step_is_named_and_loses_nothing(change, soc_percent, message):
    net = feeder()
    mpc = bess.MPCController(net, 60, 4, objective=bess.Peak(5))
    mpc.step(net, 0)
    good = {name: getattr(mpc, name) for name in change}
    vars(mpc).update(change)
    with pytest.raises(bess.BessError, match=message):
        mpc.step(net, 1, soc_percent=soc_percent)
    vars(mpc).update(good)
    mpc.step(net, 1)
    assert mpc.result.steps.index.tolist() == [0, 1]


def test_a_diverged_step_is_recorded_and_raised():
    net = feeder(load=[0.02, 9, 0.02], pv=None)
    mpc = bess.MPCController(net, 60, 1)
    mpc.step(net, 0)
    with pytest.raises(pp.LoadflowNotConverged):
        mpc.step(net, 1)
    mpc.step(net, 2)
    assert mpc.result.steps.converged.tolist() == [True, False, True]


@pytest.mark.parametrize("converter", [False, True])
def test_the_plan_is_what_then_happens(converter):
    net = feeder(load=LOAD[:16], pv=PV[:16], trafo_mva=0.035)
    if converter:
        bess.create_converter(net, "storage", 0)
    mpc = bess.MPCController(net, 60, 8, curtail=True)
    with pytest.raises(bess.BessError, match="no plan"):
        _ = mpc.plan
    mpc.step(net, 8)
    plan = mpc.plan
    run(net, range(9, 16))
    result = mpc.result
    assert plan.steps.index.tolist() == list(range(8, 16)) and plan.steps.curtailed_mw.sum() > 0.01
    np.testing.assert_allclose(plan.steps.demand_mw, LOAD[8:16])
    np.testing.assert_allclose(plan.steps.grid_mw, result.steps.grid_mw, atol=2e-3)
    assert plan.steps.curtailed_mw.sum() == pytest.approx(result.summary["curtailed_mwh"], rel=0.04)
    for name, margin in (("p_mw", 1e-4), ("q_mvar", 2e-4), ("soc_percent", 0.1), ("vm_pu", 1e-3)):
        np.testing.assert_allclose(getattr(plan, name).iloc[0], getattr(result, name).iloc[0], atol=margin)


def test_a_plan_in_blocks_survives_saving_and_is_plotted():
    net = feeder()
    mpc = bess.MPCController(net, 60, [1, 2, 4])
    run(net, range(5, 7))
    loaded = pp.from_json_string(pp.to_json(net)).controller.object.iloc[-1].plan
    assert loaded.steps.hours.to_dict() == {6: 1, 7: 2, 9: 4}
    pd.testing.assert_frame_equal(loaded.soc_percent, mpc.plan.soc_percent)
    figure = loaded.plot()
    assert figure.axes[2].lines[0].get_xydata().tolist() == np.c_[[1, 3, 7], loaded.soc_percent].tolist()
    pyplot.close(figure)


def site_with_a_monthly_peak():
    net = plate([0], soc_percent=80, efficiency=1, max_e_mwh=0.01, sn_mva=0.02)
    net.controller.drop(net.controller.index, inplace=True)
    rising = pd.Series([100.0, 110, 120, 130], pd.date_range("2025-06-02", periods=4, freq="15min"))
    tariff = bess.Peak(9000, period="month") + bess.EnergyCost(rising, sell=0)
    return net, bess.MPCController(net, 15, 2, objective=tariff, stored_value=150)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
@pytest.mark.parametrize("saved", [False, True])
def test_repeating_the_present_step_decides_it_again_and_loses_nothing(saved):
    def stepped(calls):
        net, mpc = site_with_a_monthly_peak()
        for minute, load_mw in calls:
            net.load.p_mw = load_mw
            mpc.step(net, pd.Timestamp("2025-06-02") + pd.Timedelta(minutes=minute))
            net = pp.from_json_string(pp.to_json(net)) if saved else net
            mpc = net.controller.object.iloc[-1]
        return mpc.result

    once, twice = stepped([(0, 0.09), (15, 0.05), (30, 0.05)]), stepped([(0, 0.09), (15, 0.2), (15, 0.05), (30, 0.05)])
    np.testing.assert_allclose(twice.soc_percent, once.soc_percent, atol=0.5)
    assert twice.summary["cost_peak"] == pytest.approx(9000 * once.steps.grid_mw.iloc[0], rel=1e-4)
    assert twice.summary["cost"] == pytest.approx(once.summary["cost"], rel=1e-4) and twice.events.empty


def test_steps_closer_than_step_minutes_are_refused_and_the_result_stays():
    net, mpc = site_with_a_monthly_peak()
    mpc.step(net, pd.Timestamp("2025-06-02 00:00"))
    with pytest.raises(bess.InputError, match="it is 15, but the time steps are 5 minutes apart"):
        mpc.step(net, pd.Timestamp("2025-06-02 00:05"))
    mpc.step(net, pd.Timestamp("2025-06-02 00:15"))
    assert mpc.result.summary["steps"] == 2


@pytest.mark.parametrize(("next_step", "served_mw"), [(1, 0), (3, 0.03)])
def test_a_deadline_comes_nearer_over_a_gap(next_step, served_mw):
    net, falling = site([0.01] * 8), bess.EnergyCost(pd.Series(np.linspace(800, 100, 8)))
    mpc = bess.MPCController(net, 60, 5, objective=falling, dispatch=add_flexible(net, [0.03] + [0] * 7, 3, 1))
    for step in (0, next_step):
        mpc.step(net, step)
    assert mpc.result.flexible_load_mw.iloc[:, 0].tolist() == pytest.approx([0, served_mw], abs=1e-6)
