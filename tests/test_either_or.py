"""Either-or decisions, against separately written mixed-integer programs."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from nets import assert_sound, controlled, plate

import pp_bess_mpc as bess
from pp_bess_mpc.solvers.highs import Highs


def least_bill(load, buy, sell, soc_percent):
    """For the battery of `plate`: 1 MWh, 1 MW and 90 % each way."""
    charge, discharge, bought, sold = (cp.Variable(len(load), nonneg=True) for _ in range(4))
    charging, buying = (cp.Variable(len(load), boolean=True) for _ in range(2))
    energy = soc_percent / 100 + cp.cumsum(0.9 * charge - discharge / 0.9)
    rules = [charge <= charging, discharge <= 1 - charging, energy >= 0, energy <= 1]
    rules += [bought - sold == load + charge - discharge, bought <= 5 * buying, sold <= 5 * (1 - buying)]
    return cp.Problem(cp.Minimize(buy @ bought - sell @ sold), rules).solve("HIGHS", mip_rel_gap=1e-7)


@pytest.mark.parametrize(("seed", "formulation"), [(0, "convex"), (1, "convex"), (2, "convex"), (0, "nonconvex")])
def test_at_negative_prices_the_best_pattern_of_charging_and_discharging_is_found(seed, formulation):
    price = np.random.default_rng(seed).normal(0, 20, 10) - 100 * np.sin(np.arange(10) / 3) + 30
    objective = bess.EnergyCost(pd.Series(price))
    result = controlled(plate([0] * 10, soc_percent=50), range(10), objective=objective, formulation=formulation)
    assert result.summary["cost"] == pytest.approx(least_bill(np.zeros(10), price, price, 50), rel=2e-3)
    assert not result.notes
    assert_sound(result)


def test_a_run_with_no_such_choice_never_searches(monkeypatch):
    monkeypatch.setattr(Highs, "decide", None)
    objective = bess.EnergyCost(pd.Series([30.0, 200, 0, 90]), 0)
    assert controlled(plate([0.3] * 4), range(4), objective=objective).summary["throughput_mwh"] > 1
