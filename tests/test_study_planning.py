"""Schedules and sizes from a study file, the command line and a sweep."""

import pytest
from test_study_support import run, write_study

import pp_bess_mpc as bess
from pp_bess_mpc.study.cli import main

TRADING = {"controller.objective": {"buy": {"file": "prices.csv", "column": "Buy", "unit": "per_kWh"}, "sell": 0}}
SIZING = {"buses": ["End", 0], "annual_price_per_mwh": 3e4, "annual_price_per_mva": 1e4}
SIZED = {
    "batteries": None,
    "sizing": SIZING,
    "controller.objective": {"losses": 100, "import_mw": 0.012},
    "period.end": 4,
}


def test_the_schedule_command_saves_what_the_type_gives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, TRADING | {"name": "A", "controller.forecast": "persistence"})
    assert main(["schedule", "study.toml", "--steps", "6", "--out", "best"]) == 0
    assert "the best schedule" in capsys.readouterr().out
    saved, by_type = bess.Result.load("best"), run(write_study(tmp_path, TRADING | {"controller.type": "schedule"}), 6)
    assert saved.title == "A" and saved.summary["cost"] == pytest.approx(by_type.summary["cost"])
    assert saved.summary["cost"] < run(write_study(tmp_path, TRADING | {"controller.type": "idle"}), 6).summary["cost"]
    assert saved.bus_price.shape == saved.vm_pu.shape


def test_the_size_command_prints_the_sizes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, SIZED)
    assert main(["size", "study.toml", "--out", "sizes"]) == 0
    result = bess.Result.load("sizes")
    assert f"a new battery of {result.sizing.max_e_mwh.iloc[0]:.4g} MWh" in capsys.readouterr().out
    assert result.summary["violation_steps"] == 0 < result.other_runs.violation_steps["without_new_batteries"]


@pytest.mark.parametrize(("key", "value"), [("efficiency", 0.8), ("life_years", 5)])
def test_each_sizing_key_changes_the_investment(tmp_path, key, value):
    studies = (SIZED | {"controller.type": "size", "sizing": SIZING | more} for more in ({}, {key: value}))
    usual, changed = (run(write_study(tmp_path, one), None).sizing.investment.sum() for one in studies)
    assert abs(changed / usual - 1) > 0.05


@pytest.mark.parametrize(("sizing", "message"), [(None, "Give a .sizing. table"), (SIZING | {"buses": "Ende"}, "End")])
def test_a_bad_sizing_table_is_named(tmp_path, sizing, message):
    with pytest.raises(bess.BessError, match=message):
        run(write_study(tmp_path, {"controller.type": "size"} | ({"sizing": sizing} if sizing else {})))


def test_a_sweep_runs_either(tmp_path):
    study = write_study(tmp_path, SIZED | {"batteries": [{"bus": "End", "max_e_mwh": 1e-4, "sn_mva": 1e-3}]})
    table = bess.sweep(study, {"controller.type": ["schedule", "size"]}, workers=1)
    assert table.status.tolist() == ["done"] * 2 and table.verdict.tolist() == ["red", "green"]
    assert table.new_max_e_mwh.isna().tolist() == [True, False] and table.annual_price[1] > 0


def test_explain_is_a_key(tmp_path):
    assert run(write_study(tmp_path, TRADING | {"controller.explain": True})).bus_price.notna().to_numpy().sum() > 3
