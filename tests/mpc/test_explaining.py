"""Prices and binding limits, against runopp, finite differences and cases worked by hand."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.mpc.planner import Planner
from tests.support.microgrids import add_unit, site
from tests.support.nets import PRICE, controlled, drive, feeder, plate, run


@pytest.mark.slow
def test_bus_prices_are_those_of_runopp():
    net = stock.case30()
    reference = copy.deepcopy(net)
    pp.runopp(reference)
    options = {"objective": bess.GenerationCost(), "dispatch": "controllable", "explain": True}
    result = controlled(net, range(1), horizon=1, **options)
    assert np.ptp(reference.res_bus.lam_p) > 0.2 * reference.res_bus.lam_p.mean()
    np.testing.assert_allclose(result.bus_price.iloc[0], reference.res_bus.lam_p, rtol=0.01)
    assert not result.last_resort_price.any(axis=None)


def congested(extra=(), max_loading_percent=45.0, **battery):
    """In the evening the first line is at its limit, and the battery behind it supplies the rest."""
    net = feeder(pv=None, **{"soc_percent": 20, "max_e_mwh": 0.06} | battery)
    net.line["max_loading_percent"] = [max_loading_percent / 2.2, 100]
    for bus, step, mw in extra:
        drive(net, "load", "p_mw", pp.create_load(net, bus, 0), mw * (np.arange(24) == step))
    prices = pd.Series(np.where(np.arange(24) < 17, 200.0 - 3 * np.arange(24), 100))
    return bess.schedule(net, range(14, 23), 60, objective=bess.EnergyCost(prices), verbose=False)


@pytest.mark.slow
def test_prices_and_worths_are_finite_differences():
    result = congested()
    line = result.binding_limits.query("limit == 'max_loading_percent'")
    assert set(line.element) == {0} and 19 in set(line.step) and not result.last_resort_price.any(axis=None)
    assert result.bus_price[2][19] > 1.3 * result.bus_price[1][19]
    for bus, step in ((2, 19), (1, 19), (3, 15)):
        up, down = (congested([(bus, step, mw)]).summary["cost"] for mw in (2e-4, -2e-4))
        assert result.bus_price[bus][step] == pytest.approx((up - down) / 4e-4, rel=0.01)
    wider, narrower = (congested(max_loading_percent=45 + change).summary["cost"] for change in (0.11, -0.11))
    assert line.worth.sum() == pytest.approx((narrower - wider) / 0.1, rel=0.02)
    fuller, emptier = (congested(soc_percent=20 + change).summary["cost"] for change in (1, -1))
    assert result.stored_energy_value[0][14] == pytest.approx((emptier - fuller) / 0.0012, rel=0.01)


class NoMoreThan(bess.Term):
    def constraints(self, plan):
        return [1e3 * plan.charge_mw <= 500]


@pytest.mark.parametrize(
    ("battery", "term", "named", "worth"),
    [
        ({"max_e_mwh": 0.5}, bess.Wear(0), ("max_e_mwh", "storage", 0, "MWh"), 0.9 * 300 - 100 / 0.9),
        ({"max_p_mw": 0.5}, bess.Wear(0), ("max_p_mw", "storage", 0, "MW"), 0.81 * 300 - 100),
        ({"sn_mva": 0.5}, bess.Wear(0), ("sn_mva", "storage", 0, "MVA"), 0.81 * 300 - 100),
        ({}, bess.GridLimit(0.5), ("import_mw", "ext_grid", None, "MW"), 0.81 * 300 - 100),
        ({}, NoMoreThan(), ("constraint", "NoMoreThan", 0, ""), (0.81 * 300 - 100) / 1e3),
    ],
)
@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_each_kind_of_limit_is_named_with_its_worth(battery, term, named, worth, formulation):
    options = {"objective": bess.EnergyCost(pd.Series([100.0, 300])) + term, "formulation": formulation}
    result = controlled(plate([0, 0], **battery), range(1), explain=True, **options)
    (row,) = result.binding_limits.itertuples()
    assert (row.limit, row.table, None if pd.isna(row.element) else row.element, row.unit) == named
    assert row.worth == pytest.approx(worth, rel=2e-3)


def test_in_an_island_the_price_is_the_fuel():
    net = site([0.03, 0.05], held_by="battery")
    result = controlled(
        net, range(1), objective=bess.GenerationCost(), dispatch=add_unit(net, min_p_mw=0), explain=True
    )
    assert result.stored_energy_value[0][0] == pytest.approx(0.95 * 300, rel=0.01)
    assert result.bus_price[1][0] == pytest.approx(300, rel=0.01) and not result.last_resort_price[1][0]


def test_explaining_changes_no_setpoint_and_costs_nothing_unless_asked(monkeypatch):
    explained = controlled(feeder(), range(9, 12), objective=bess.EnergyCost(PRICE), explain=True)
    monkeypatch.delattr(Planner, "explain")
    plain = controlled(feeder(), range(9, 12), objective=bess.EnergyCost(PRICE))
    pd.testing.assert_frame_equal(explained.p_mw, plain.p_mw)
    assert plain.bus_price.empty and plain.binding_limits.empty
    np.testing.assert_allclose(explained.bus_price[0], PRICE[9:12], rtol=1e-4)


@pytest.mark.slow
def test_the_explanation_survives_saving_and_shows_in_the_report(tmp_path):
    net = feeder(trafo_mva=0.05)
    bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE), curtail=True, explain=True)
    run(net, range(10, 12))
    net = pp.from_json_string(pp.to_json(net))
    run(net, range(12, 14))
    result = net.controller.object.iloc[-1].result
    assert set(result.binding_limits.query("table == 'trafo'").step) >= {11, 12} and result.last_resort_price[3][12]
    page = (result.save(tmp_path, baseline=False) / "report.html").read_text(encoding="utf-8")
    assert "The price of a MWh" in page and "max_loading_percent" in page and "last resort" in page
    loaded = bess.Result.load(tmp_path)
    for name in ("bus_price", "last_resort_price", "stored_energy_value", "binding_limits"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
