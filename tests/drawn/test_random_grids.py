"""What must hold for taps, hosting and riding through on random nets."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.planning.hosting.search import _is_barely_passed
from tests.drawn.test_random_microgrids import add_units
from tests.grid.test_any_net import random_net
from tests.planning.test_ride_through import ran, real_outage
from tests.support.nets import assert_sound, events

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
STEPS = range(6)


def behind_transformers(random):
    """One or two in parallel, each with its tap on either side, between the grid and a random net."""
    net = random_net(random)
    lv = net.ext_grid.bus[0]
    kv, mw = net.bus.vn_kv[lv], {0.4: 0.02, 20: 2.0}[net.bus.vn_kv[lv]]
    net.ext_grid.at[0, "bus"] = hv = pp.create_bus(net, 110)
    for _ in range(random.integers(1, 3)):
        tap = {"tap_side": random.choice(["hv", "lv"]), "tap_step_percent": random.choice([-1.0, 1.5, 2.5])}
        tap |= {"tap_neutral": 5, "tap_min": 2, "tap_max": 8, "tap_pos": 5, "tap_changer_type": "Ratio"}
        cost = mw * random.choice([0, 0.01, 5])
        pp.create_transformer_from_parameters(net, hv, lv, 15 * mw, 110, kv, 1, 6, 30 * mw, 0.4, **tap, tap_cost=cost)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_taps_are_whole_and_billed_and_the_plan_is_what_the_load_flow_finds(seed):
    random = np.random.default_rng(seed)
    net = behind_transformers(random)
    options = {"dispatch": {"trafo": net.trafo.index}, "curtail": True}
    options["objective"] = bess.EnergyCost(pd.Series(random.uniform(20, 250, 12)), 10)
    if seed % 2:
        result = bess.schedule(net, STEPS, 60, verbose=False, **options)
    else:
        forecast = bess.NoisyForecast(0.2, seed)
        result = bess.MPCController(net, 60, [1, 1, 2], forecast=forecast, **options).run(
            net, STEPS, plant="pandapower"
        )
    assert_sound(result)
    assert result.summary["fallback_steps"] == 0 and events(result, "mismatch").empty
    assert "plant_reason" not in result.settings
    assert np.isin(result.tap_pos, np.arange(2, 9)).all()
    moves = np.abs(np.diff(result.tap_pos, axis=0, prepend=5)).sum(axis=0)
    assert result.summary.get("cost_taps", 0) == pytest.approx(moves @ net.trafo.tap_cost)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_hosted_factor_holds_and_a_larger_one_does_not(seed):
    random = np.random.default_rng(seed)
    net, table = behind_transformers(random), ["sgen", "load"][seed % 2]
    net.controller = net.controller[[one.element != "ext_grid" for one in net.controller.object]]
    net.load["scaling"] = net.sgen["scaling"] = 0.3
    options = {"dispatch": {"trafo": [0]} if seed % 3 == 1 else None, "verbose": False}
    found = bess.hosting_capacity(net, STEPS, 60, {table: net[table].index}, **options)
    assert_sound(found.result)
    assert found.factor >= 0.997 * found.idle_factor > 0 == found.result.summary["violation_steps"]
    assert found.result.soc_percent.iloc[-1].tolist() == pytest.approx(net.storage.soc_percent.tolist(), abs=0.5)

    net[table]["scaling"] *= 1.03 * found.factor
    beyond = bess.schedule(net, STEPS, 60, **options)
    ends_otherwise = (beyond.soc_percent.iloc[-1] - net.storage.soc_percent).abs().max() > 0.5
    assert _is_barely_passed(beyond).any() or ends_otherwise


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_riding_through_is_within_a_step_of_a_real_outage(seed):
    random = np.random.default_rng(seed)
    net = random_net(random)
    net.controller = net.controller[[one.element != "ext_grid" for one in net.controller.object]]
    mw = {0.4: 0.02, 20: 2.0}[net.bus.vn_kv.iloc[0]]
    bess.create_converter(net, "storage", bess.create_battery(net, net.ext_grid.bus[0], 4 * mw, 3 * mw, 70))
    net.sgen["scaling"], options = 0.6, {}
    if seed % 2:
        options = {
            "dispatch": add_units(net, random, net.bus.index[net.bus.name.isna()], mw / 3),
            "objective": bess.GenerationCost(),
        }
    result, start = ran(copy.deepcopy(net), STEPS, **options), int(random.integers(6))
    hours = bess.ride_through(net, result, max_hours=9)
    assert abs(hours[start] - real_outage(net, result, start, 9, **options)) <= 1
