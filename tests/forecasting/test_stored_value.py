"""The value of stored energy: at the horizon's end, and for being ready when the forecast is wrong."""

import numpy as np
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import controlled, plate, run

HOUR = np.arange(24 * 6) % 24
SUN = np.maximum(np.sin((HOUR - 6) / 13 * np.pi), 0) * (HOUR > 6)
HOME = 0.15 + 0.12 * np.exp(-((HOUR - 8) ** 2) / 4) + 0.25 * np.exp(-((HOUR - 19) ** 2) / 5)


def random_site(seed):
    """A net maker and a tariff: flat, by time of use, or following a market."""
    random = np.random.default_rng(seed)
    load = HOME * random.uniform(0.5, 1.5) * random.lognormal(0, 0.25, len(HOUR))
    pv = SUN * random.uniform(0.4, 1.3) * random.uniform(0.3, 1, 6).repeat(24) * random.uniform(0.7, 1, len(HOUR))
    market = 90 + 40 * np.cos((HOUR - 19) / 12 * 2 * np.pi) - 30 * SUN + random.normal(0, 10, len(HOUR))
    buy, sell = [
        (np.full(len(HOUR), 300.0), np.full(len(HOUR), random.uniform(0, 200))),
        (
            np.select([HOUR < 6, (HOUR >= 17) & (HOUR < 21)], [160.0, 420], 280),
            np.full(len(HOUR), random.uniform(0, 120)),
        ),
        (market + random.uniform(60, 200), market),
    ][seed % 3]
    battery = {
        "max_e_mwh": random.uniform(0.5, 3),
        "sn_mva": random.uniform(0.3, 1),
        "soc_percent": random.uniform(0, 100),
    }
    efficiency = random.uniform(0.88, 0.98)
    return lambda: plate(load, pv, efficiency=efficiency, **battery), pd.Series(buy), pd.Series(sell)


def shortfall(seed, horizon, steps=range(24, 72), **options):
    """What the MPC loses to the self-consumption rule, as a share of the rule's saving. Stored energy counts alike."""
    make, buy, sell = random_site(seed)
    net, costs = make(), {}
    rule = bess.SelfConsumptionController(net, 60, objective=bess.EnergyCost(buy, sell))
    run(net, steps)
    ours = controlled(make(), steps, horizon=horizon, objective=bess.EnergyCost(buy, sell), **options)
    for name, result in (("rule", rule.result), ("mpc", ours)):
        costs[name] = result.summary["cost"] - result.summary["stored_change_mwh"] * (buy.mean() + sell.mean()) / 2
    without = ours.steps.load_mw - ours.steps.generation_mw
    idle = without @ np.where(without > 0, buy[steps], sell[steps])
    return (costs["mpc"] - costs["rule"]) / (idle - costs["rule"])


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "horizon"), [(0, 2), (1, 4), (2, 3), (3, 24), (4, 8), (5, 12)])
def test_no_horizon_loses_to_the_self_consumption_rule(seed, horizon):
    assert shortfall(seed, horizon) < 0.01


@pytest.mark.slow
def test_without_it_a_short_horizon_does():
    assert shortfall(0, 2, stored_value=0) > 0.3


@pytest.mark.parametrize(("value", "p_mw"), [(0, -0.45), (100, 0), (130, 0.5 / 0.9)])
def test_a_given_value_is_used_and_never_reported(value, p_mw):
    result = controlled(plate([0], soc_percent=50), [0], objective=bess.EnergyCost(100), stored_value=value)
    assert result.p_mw[0][0] == pytest.approx(p_mw, abs=1e-3)
    assert result.summary["cost"] == pytest.approx(100 * p_mw, abs=0.1)


def test_the_paper_stays_as_printed():
    def stored(**options):
        net = plate([0] * 4, [0.5] * 4)
        return controlled(net, [0], horizon=2, objective=bess.EnergyCost(300, 80), **options).p_mw[0][0]

    assert stored() > 0.4 and stored(formulation="paper") == pytest.approx(0, abs=1e-4)


def test_a_battery_outside_the_meter_has_no_value_there():
    net = plate([0] * 4, [0.5] * 4)
    bess.create_battery(net, 0, 1, 1, 0)
    objective = bess.EnergyCost(300, 80, at=("line", 0)) + bess.Losses(10)
    p_mw = controlled(net, [0], horizon=2, objective=objective).p_mw.loc[0]
    assert p_mw[0] > 0.4 and p_mw[1] == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["ext_grid", "term"])
def test_after_a_dull_day_the_battery_is_empty_for_a_sunny_one(limit):
    def curtailed(**options):
        net = plate(HOME, SUN * np.repeat([0.75, 0.7, 0.3, 0.75, 0, 0], 24), soc_percent=80)
        objective = bess.Losses() + bess.GridLimit(export_mw=0.4) if limit == "term" else bess.Losses()
        net.ext_grid["min_p_mw"] = -0.4 if limit == "ext_grid" else np.nan
        return controlled(net, range(72, 90), objective=objective, curtail=True, **options).summary["curtailed_mwh"]

    assert curtailed(forecast="persistence") < 1e-3
    if limit == "term":
        assert curtailed(forecast="persistence", stored_value=0) > 0.3
        assert curtailed(forecast="cautious", stored_value=0) < 1e-3


def test_with_no_threat_nothing_is_given_up():
    net = plate(HOME, 0.3 * SUN, soc_percent=80)
    result = controlled(net, range(48, 54), curtail=True, forecast="persistence")
    assert result.summary["throughput_mwh"] < 1e-3


@pytest.mark.slow
def test_the_battery_is_kept_full_for_a_peak_that_the_forecast_lacks():
    def peak(**options):
        load = HOME + 0.8 * (np.arange(len(HOUR)) == 47)
        objective = bess.Peak(1e4, reached_mw=0.35) + bess.EnergyCost(200, 50)
        net = plate(load, soc_percent=100, max_e_mwh=1.5)
        return controlled(net, range(24, 48), objective=objective, forecast="persistence", **options)

    assert peak().summary["peak_import_mw"] < 0.36
    assert peak(stored_value=0).summary["peak_import_mw"] > 0.45


@pytest.mark.slow
def test_the_cautious_forecast_takes_the_hardest_day_and_never_reads_ahead():
    def outcome(future):
        scale = np.repeat([1.0, 1.5, 0.8, 1.0, future, future], 24)
        net = plate(HOME * scale, SUN * np.repeat([2.0, 0.1, 0.1, 0.1, future, future], 24))
        return controlled(net, range(82, 94), objective=bess.Peak(100), forecast="cautious")

    result, other = outcome(1.0), outcome(3.0)
    pd.testing.assert_frame_equal(result.p_mw, other.p_mw)
    assert result.steps.forecast_available_mw[84] == pytest.approx(2 * SUN[12])
    assert result.steps.forecast_demand_mw[91] == pytest.approx(1.5 * HOME[19])
