"""Either-or decisions, against separately written mixed-integer programs."""

import numpy as np
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.mpc.solving import either_or
from pp_bess_mpc.solvers.search import Search
from tests.support import site_milp as milp
from tests.support.microgrids import add_unit
from tests.support.nets import assert_sound, controlled, plate


def least_bill(load, buy, sell, soc_percent):
    """For the battery of `plate`: 1 MWh, 1 MW and 90 % each way."""
    parts = milp.Load(load), milp.Battery(1, 1, 0.9, soc_percent / 100), milp.EnergyCost(buy, sell)
    return milp.best(len(load), 1, parts).cost


@pytest.mark.parametrize(("seed", "formulation"), [(0, "convex"), (1, "convex"), (2, "convex"), (0, "nonconvex")])
def test_at_negative_prices_the_best_pattern_of_charging_and_discharging_is_found(seed, formulation):
    price = np.random.default_rng(seed).normal(0, 20, 10) - 100 * np.sin(np.arange(10) / 3) + 30
    objective = bess.EnergyCost(pd.Series(price))
    result = controlled(plate([0] * 10, soc_percent=50), range(10), objective=objective, formulation=formulation)
    assert result.summary["cost"] == pytest.approx(least_bill(np.zeros(10), price, price, 50), rel=2e-3)
    assert not result.notes
    assert_sound(result)


def test_a_run_with_no_such_choice_never_searches(monkeypatch):
    monkeypatch.setattr(Search, "decide", None)
    objective = bess.EnergyCost(pd.Series([30.0, 200, 0, 90]), 0)
    assert controlled(plate([0.3] * 4), range(4), objective=objective).summary["throughput_mwh"] > 1


@pytest.mark.parametrize(("seed", "at"), [(0, None), (1, None), (2, ("line", 0)), (3, None)])
def test_where_selling_pays_more_than_buying_the_best_directions_are_found(seed, at):
    random = np.random.default_rng(seed)
    load, buy = random.uniform(-0.4, 0.7, 10), np.full(10, 250.0)
    sell = np.where(random.random(10) < (0.4, 1.0)[seed == 3], random.uniform(260, 900, 10), 50)
    objective = bess.EnergyCost(pd.Series(buy), pd.Series(sell), at=at)
    result = controlled(plate(load, soc_percent=30), range(10), objective=objective)
    idle, best = load @ np.where(load > 0, buy, sell), least_bill(load, buy, sell, 30)
    assert idle - result.summary["cost"] == pytest.approx(idle - best, rel=2e-3)
    assert not result.notes


def test_a_generator_can_turn_the_meter_to_reach_a_premium():
    """At 300 it is dearer than buying, so it runs only if it can cover the load and export 1 MW at 800 on top."""
    net = plate([1.0], sn_mva=0.01, max_e_mwh=1e-3)
    dispatch = add_unit(net, "sgen", min_p_mw=0, max_p_mw=2)
    objective = bess.EnergyCost(250, 800) + bess.GenerationCost()
    assert controlled(net, range(1), objective=objective, dispatch=dispatch).summary["cost"] == pytest.approx(
        -200, abs=0.1
    )


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(either_or, "_MOST_BINARIES", 2)
    with pytest.warns(bess.BessWarning, match="may cost more than the best"):
        result = controlled(plate([0] * 4, soc_percent=100), range(4), objective=bess.EnergyCost(-50))
    assert_sound(result)


@pytest.mark.parametrize(
    ("price", "options", "noted"), [(-5, {}, True), (5, {}, False), (-5, {"curtail_price": 0}, False)]
)
def test_exporting_at_negative_prices_names_the_remedy(price, options, noted):
    objective = bess.EnergyCost(200, pd.Series([20.0, price]))
    result = controlled(plate([0, 0], [2, 2]), range(2), objective=objective, curtail=True, **options)
    assert any("curtail_price=0" in note for note in result.notes) == noted
