"""With a perfect forecast, the default value of stored energy is no worse than none, nor than idle batteries."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import controlled, drive, empty_net, plate, run

HOUR = np.arange(96) % 24
SUN = np.maximum(np.sin((HOUR - 6) / 12 * np.pi), 0)
HOME = 0.3 + 0.3 * np.exp(-((HOUR - 8) ** 2) / 4) + 0.7 * np.exp(-((HOUR - 19) ** 2) / 5)
NIGHT_TARIFF = pd.Series(np.select([HOUR < 5, (HOUR >= 17) & (HOUR < 21)], [120.0, 400], 260))


def farm(load_mw, pv_mw, soc_percent=50, max_e_mwh=0.2, sn_mva=0.1):
    """All stands at the end of a cable that takes 187 kW."""
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.02, "NAYY 4x150 SE")
    drive(net, "load", "p_mw", pp.create_load(net, 1, 0), load_mw)
    drive(net, "sgen", "p_mw", pp.create_sgen(net, 1, 0), pv_mw)
    bess.create_battery(net, 1, max_e_mwh, sn_mva, soc_percent)
    return net


def as_a_car(net, floor_percent, discharges, leaves=8):
    """It is away until 17 o'clock, and comes back a fifth full."""
    if not discharges:
        net.storage["min_p_mw"] = 0.0
    is_away = (leaves <= HOUR) & (HOUR < 17)
    drive(net, "storage", "in_service", 0, ~is_away)
    drive(net, "storage", "min_e_mwh", 0, (leaves - 1 == HOUR) * floor_percent / 100 * net.storage.max_e_mwh[0])
    drive(net, "storage", "soc_percent", 0, np.full(len(HOUR), 20.0))
    return net


def random_case(seed):
    """A net maker, an objective, a horizon, the steps, and what a MWh that is left at the end is worth."""
    random, kind = np.random.default_rng(seed), ("losses", "tariff", "car", "market")[seed % 4]
    load = HOME * random.uniform(0.02, 0.17) * random.uniform(0.85, 1, len(HOUR))
    pv = SUN * random.uniform(0.1, 0.18) * random.uniform(0.85, 1, len(HOUR))
    battery = {"soc_percent": random.uniform(0, 100), "max_e_mwh": random.uniform(0.1, 0.3), "sn_mva": 0.06}
    horizon, first = int(random.choice([3, 4, 6, 8, 12])), int(random.integers(24))
    if kind == "losses":
        return lambda: farm(load, pv, **battery), bess.Losses(), horizon, range(first, first + 12), 0.0
    if kind == "car":
        car = {"floor_percent": random.uniform(25, 60), "discharges": seed % 8 > 4}
        objective = bess.EnergyCost(NIGHT_TARIFF, 60) if random.random() < 0.5 else bess.EnergyCost(NIGHT_TARIFF)
        return lambda: as_a_car(farm(0.5 * load, pv, **battery), **car), objective, horizon, range(17, 33), 0.0
    buy = NIGHT_TARIFF if kind == "tariff" else NIGHT_TARIFF / 2 + random.normal(0, 15, len(HOUR))
    sell = np.full(len(HOUR), random.uniform(0, 100)) if kind == "tariff" else buy
    objective, worth = bess.EnergyCost(buy, pd.Series(sell)), 0.95 * (buy.mean() + sell.mean()) / 2
    return lambda: farm(0.6 * load, 0.7 * pv, **battery), objective, horizon, range(first, first + 24), worth


def costs(seed):
    """With the default, with no value, and with idle batteries."""
    make, objective, horizon, steps, worth = random_case(seed)
    results = [controlled(make(), steps, 60, horizon, objective=objective, stored_value=one) for one in (None, 0)]
    idle = bess.IdleController(net := make(), 60, objective=objective)
    run(net, steps)
    # An idle car misses its floor, and so is no yardstick.
    return [
        np.inf if summary["violation_steps"] else summary["cost"] - worth * summary["stored_change_mwh"]
        for summary in (result.summary for result in (*results, idle.result))
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_it_is_no_worse_than_no_value_or_no_battery(seed):
    default, *others = costs(seed)
    assert np.isfinite(default) and default <= min(others) + 0.005 * abs(min(others))


def test_a_limit_that_is_only_near_does_not_empty_the_battery_into_the_peak():
    result = controlled(farm(0 * HOME, 0.165 * SUN), range(9, 15), horizon=8)
    assert result.summary["max_loading_percent"] < 88.5 and result.p_mw[0].min() > -1e-4


def test_a_short_horizon_makes_the_room_that_a_surplus_needs_and_no_more():
    def outcome(**options):
        net = plate(0 * HOME, np.where(abs(HOUR - 12) <= 2, 0.6, 0.35), soc_percent=100, max_e_mwh=2)
        net.ext_grid["min_p_mw"] = -0.5
        return controlled(net, range(4, 15), horizon=2, curtail=True, **options)

    result = outcome()
    assert result.summary["curtailed_mwh"] < 1e-3 and outcome(stored_value=0).summary["curtailed_mwh"] > 0.2
    assert result.soc_percent[0].min() == pytest.approx(100 - 5 * 0.1 * 0.9 / 2 * 100, abs=1)


def test_a_short_horizon_keeps_the_energy_that_a_peak_needs():
    def peak_mw(**options):
        net = plate(np.where(abs(HOUR - 12) <= 1, 0.7, 0.35))
        objective = bess.Peak(1e4, reached_mw=0.5) + bess.EnergyCost(200)
        return controlled(net, range(4, 14), horizon=2, objective=objective, **options).summary["peak_import_mw"]

    assert peak_mw() == pytest.approx(0.5, abs=2e-3) and peak_mw(stored_value=0) > 0.6


@pytest.mark.parametrize("forecast", ["perfect", "persistence"])
def test_a_car_takes_only_what_it_must_leave_with_in_the_cheap_hours(forecast):
    net = as_a_car(plate(0.1 * HOME, sn_mva=0.2), 70, discharges=False)
    objective = bess.EnergyCost(NIGHT_TARIFF) + bess.Peak(1)
    result = controlled(net, range(22, 32), horizon=2, objective=objective, forecast=forecast)
    assert result.soc_percent[0][31] == pytest.approx(70, abs=0.1)
    assert result.p_mw[0] @ NIGHT_TARIFF[22:32] == pytest.approx(120 * 0.5 / 0.9, rel=2e-3)
