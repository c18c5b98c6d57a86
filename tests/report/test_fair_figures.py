"""The headline figures: yearly money, what counts as money, and what a run is set against."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.report import page
from pp_bess_mpc.report.headline import key_figures, saving
from pp_bess_mpc.results.comparing import given_baseline, idle_baseline
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, run_pending
from pp_bess_mpc.results.yearly import times_a_year, yearly
from pp_bess_mpc.study.cli import main
from pp_bess_mpc.study.commands import terminal
from tests.support.microgrids import add_unit, site
from tests.support.nets import controlled, drive, plate, run

TWO_MONTHS = pd.date_range("2025-06-30 22:00", periods=4, freq="h")


def words(result):
    return " ".join(str(result).split())


def sized(load, labels=None, **options):
    net = plate(load, labels=labels)
    net.storage = net.storage.iloc[:0]
    prices = {"annual_price_per_mwh": 2e4, "annual_price_per_mva": 1e4, "efficiency": 1.0}
    steps = range(len(load)) if labels is None else labels
    found = bess.size_batteries(net, steps, 60, [1], verbose=False, **prices | options)
    (found.result._pending_runs or {}).pop(CLOSED_LOOP, None)
    run_pending(found.result)
    found.result.currency = "EUR"
    return found


@pytest.mark.parametrize(
    ("start", "hours", "period", "times"),
    [
        ("2025-02-03", 48, "month", [12]),
        ("2025-02-01", 28 * 24, "month", [12]),
        ("2025-06-30", 48, "month", [12 * 31 / 61, 12 * 30 / 61]),
        ("2024-01-01", 8784, "month", [1]),
        ("2025-06-02", 4, "day", [365]),
        ("2025-03-29", 47, "day", [182.5]),
        ("2025-06-02", 48, "year", [1]),
        ("2025-06-02", 36, 24, [365 * 2 / 3, 365 / 3]),
        ("2025-06-02", 48, None, [182.5]),
    ],
)
def test_billing_periods_add_up_to_a_years(start, hours, period, times):
    steps = pd.date_range(start, periods=hours, freq="h", tz="Europe/Berlin")
    assert pd.unique(times_a_year(steps, 60, period).round(9)).tolist() == pytest.approx(times)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "periods_a_year"), [("day", 365), ("month", 12), ("year", 1), (168, 8760 / 168)])
def test_a_battery_is_bought_only_if_a_years_demand_charges_pay_for_it(period, periods_a_year):
    """Shaving a MW of the one-hour peaks takes 1 MWh and 1 MVA, which cost 30,000 a year."""
    dear, cheap = (
        sized([0, 1, 0, 1], TWO_MONTHS, objective=bess.Peak(yearly_price / periods_a_year, period=period))
        for yearly_price in (33_000, 27_000)
    )
    assert cheap.batteries.empty and dear.batteries.loc[0].tolist() == pytest.approx([1, 0.5, 0.5], rel=0.01)
    assert re.search(r"Simple payback: 13.7 years \(saving 16,(49|50)\d EUR a year", words(dear.result))


@pytest.mark.slow
def test_a_window_and_a_level_that_is_billed_anyway_bear_their_share_too(tmp_path, monkeypatch):
    hours = pd.date_range("2025-06-02", periods=4, freq="h")
    peak = bess.Peak(pd.Series([0, 5e3, 0, 0], hours), period="month", reached_mw=0.6)
    found = sized([0, 1, 0, 2], hours, objective=peak + bess.EnergyCost(100))
    assert found.batteries.loc[0].tolist() == pytest.approx([1, 0.4, 0.4], rel=0.01)
    monkeypatch.setattr(page.plots, "images", lambda *_: [])
    loaded = bess.Result.load(found.result.save(tmp_path))
    assert loaded.summary["cost"] == pytest.approx(0.6 * 5e3 + 300, rel=1e-4)
    for bill in (loaded.bill, loaded.bill.drop(columns="times_a_year")):
        assert yearly(loaded, loaded.summary["cost"], bill) == pytest.approx(12 * 3e3 + 2190 * 300, rel=1e-4)
    assert saving.yearly_saving(loaded, loaded._baseline) == pytest.approx(12 * 0.4 * 5e3, rel=1e-3)
    assert "A year like them gives a saving of 24,000 EUR" in words(loaded)


@pytest.mark.slow
def test_losses_are_no_money_and_have_no_payback():
    result = sized([0, 1], objective=bess.Losses() + bess.GridLimit(0.6), efficiency=0.9).result
    lost_mwh = 4380 * 0.4 * (1 / 0.81 - 1)
    figure = key_figures.all_key_figures(result, idle_baseline(result))[2]
    assert figure.label == "Extra losses" and float(figure.value.split()[0]) == pytest.approx(lost_mwh, rel=0.01)
    assert "payback:" not in words(result) and saving.yearly_saving(result, result._baseline) is None
    assert re.search(r"\nCost: +[\d.]+ MWh lost\n", terminal.summary(result))


def test_no_battery_is_needed_where_no_limit_is_at_risk(capfd):
    assert repr(sized([0.2, 0.3])) == "No battery is needed, and none pays."
    assert "panicked" not in capfd.readouterr().err


@pytest.mark.parametrize("efficiency", [1.0, 0.9])
def test_a_users_own_controller_is_called_so_and_what_it_stored_counts(efficiency):
    bill, net = bess.EnergyCost(200), plate([0.5] * 2, efficiency=efficiency)
    drive(net, "storage", "p_mw", 0, [0.4, 0.4])
    own = bess.IdleController(net, 60, objective=bill, storage=[])
    run(net, range(2))
    result = controlled(plate([0.5] * 2, efficiency=efficiency), range(2), horizon=2, objective=bill, stored_value=0)
    result._baseline = given_baseline(result, own.result)
    assert saving.saving(result, result._baseline).total == pytest.approx(200 * 0.8 * (1 - efficiency), abs=0.01)
    assert "against your own controller" in words(result) and "no battery" not in words(result)
    assert words(own.result).startswith("Battery dispatch: Your own controller")


def test_what_a_plan_gains_with_a_generator_is_not_put_down_to_the_battery():
    net = site([0.07])
    bess.create_battery(net, 1, 0.01, 0.01, soc_percent=0)
    objective = bess.GenerationCost() + bess.EnergyCost(400)
    result = controlled(net, [0], horizon=1, objective=objective, dispatch=add_unit(net, can_stop=True), stored_value=0)
    idle_baseline(result)
    assert re.search(r"Money saved: 7.00 \(in \d+ \w+, against no battery and no plan", words(result))


def test_draining_an_islands_battery_saves_no_fuel():
    net = site([0.04] * 2, held_by="battery")
    result = controlled(
        net, range(2), horizon=2, objective=bess.GenerationCost(), dispatch=add_unit(net), stored_value=0
    )
    net = site([0.04] * 2, held_by="battery")
    idle = bess.IdleController(net, 60, objective=bess.GenerationCost(), dispatch=add_unit(net))
    run(net, range(2))
    result._baseline = given_baseline(result, idle.result)
    assert result.summary["fuel_cost"] == pytest.approx(idle.result.summary["fuel_cost"] / 2, rel=0.01)
    assert " 0.0 % (" in words(result)


ISLAND = """
[[batteries]]
bus = 0
max_e_mwh = 0.1
sn_mva = 0.1
converter = true
[[generators]]
bus = 0
max_p_mw = 0.1
cost = { cp1_eur_per_mw = 300 }
[controller]
horizon_steps = 2
dispatch = "controllable"
objective = { generation_cost = true }
"""
BATTERY = "[[batteries]]\nbus = 0\nmax_e_mwh = 0.1\nsn_mva = 0.1\n"
SIZING = "[sizing]\nbuses = [0]\nannual_price_per_mwh = 3e4\nannual_price_per_mva = 0\n"
GRID_PRICE = "[controller.objective]\nbuy = 200\n"


def study(folder, text, on_grid=True):
    net = plate([0.06] * 2, kv=0.4)
    net.storage, net.controller = net.storage.iloc[:0], net.controller.iloc[:0]
    net.ext_grid, net.load["name"] = net.ext_grid.iloc[: int(on_grid)], "site"
    pp.to_json(net, str(folder / "net.json"))
    (folder / "load.csv").write_text("time,site\n2025-06-02 00:00,60\n2025-06-02 01:00,60\n")
    head = 'format = 2\n[net]\nfile = "net.json"\n[[profiles]]\nfile = "load.csv"\nelement = "load"\nunit = "kW"\n'
    (folder / "study.toml").write_text(head + text)
    return str(folder / "study.toml")


@pytest.mark.slow
def test_an_islands_sizes_are_set_against_its_sets_alone(tmp_path):
    table = bess.sweep(study(tmp_path, ISLAND, on_grid=False), {"batteries.max_e_mwh": [0.1, 0.4]}, workers=1)
    assert table.no_battery_cost.tolist() == pytest.approx([0.12 * 300] * 2, rel=1e-3)
    assert np.ptp(table.cost) > 10 and table.saving.tolist() == pytest.approx([0, 0], abs=0.1)
    assert set(table.baseline) == {"no battery"} and set(table.cost_unit) == {"money"}


@pytest.mark.parametrize(
    ("command", "text", "refusal"),
    [
        ("size", SIZING + GRID_PRICE, ""),
        ("size", SIZING.replace("3e4", "0") + GRID_PRICE, "Both annual prices are 0"),
        ("size", SIZING + "[controller]\nfinal_soc_percent = 50\n", "Leave it out"),
        ("schedule", BATTERY + '[controller]\ntype = "schedule"\n', ""),
        ("schedule", '[controller]\ntype = "schedule"\n', "no battery to schedule"),
        ("run", BATTERY, "horizon_steps"),
        ("sweep", BATTERY + '[sweep]\n"controller.horizon_steps" = [1]\n', ""),
        ("sweep", BATTERY + '[controller]\nhorizon_steps = 1\n[sweep]\n"batteries.bus" = [7]\n', "bus"),
    ],
)
def test_check_agrees_with_the_studys_own_command(tmp_path, capsys, monkeypatch, command, text, refusal):
    monkeypatch.setattr(page.plots, "images", lambda *_: [])
    monkeypatch.setattr("pp_bess_mpc.study.sweeps.plot.picture", lambda *_: b"")
    file = study(tmp_path, text)
    assert main(["check", file]) == bool(refusal) and refusal in capsys.readouterr().err
    workers = ["--workers", "1"] * (command == "sweep")
    assert main([command, file, "--out", str(tmp_path / "out"), *workers]) == bool(refusal)
