"""Schedules and sizes from a study file, the command line and a sweep."""

import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.results.appraising import appraisal_of
from pp_bess_mpc.study.cli import main
from tests.support.nets import LOAD, PV
from tests.support.studies import as_toml, run, write_study

TRADING = {"controller.objective": {"buy": {"file": "prices.csv", "column": "Buy", "unit": "per_kWh"}, "sell": 0}}
SIZING = {"buses": ["End", 0], "annual_price_per_mwh": 3e4, "annual_price_per_mva": 1e4}
SIZED = {
    "batteries": None,
    "sizing": SIZING,
    "controller.objective": {"losses": 100, "import_mw": 0.012},
    "period.end": 4,
}


@pytest.mark.slow
def test_the_schedule_command_saves_what_the_type_gives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, TRADING | {"name": "A", "controller.forecast": "persistence"})
    assert main(["schedule", "study.toml", "--steps", "6", "--out", "best"]) == 0
    assert "the best schedule" in capsys.readouterr().out
    saved, by_type = bess.Result.load("best"), run(write_study(tmp_path, TRADING | {"controller.type": "schedule"}), 6)
    assert saved.title == "A" and saved.summary["cost"] == pytest.approx(by_type.summary["cost"])
    assert saved.summary["cost"] < run(write_study(tmp_path, TRADING | {"controller.type": "idle"}), 6).summary["cost"]
    assert saved.bus_price.shape == saved.vm_pu.shape


@pytest.mark.slow
def test_the_size_command_prints_the_sizes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, SIZED)
    assert main(["size", "study.toml", "--out", "sizes"]) == 0
    result = bess.Result.load("sizes")
    assert f"a new battery of {result.sizing.max_e_mwh.iloc[0]:.4g} MWh" in capsys.readouterr().out
    assert result.summary["violation_steps"] == 0 < result.other_runs.violation_steps["without_new_batteries"]


@pytest.mark.slow
@pytest.mark.parametrize(("key", "value"), [("efficiency", 0.8), ("life_years", 5)])
def test_each_sizing_key_changes_the_investment(tmp_path, key, value):
    studies = (SIZED | {"controller.type": "size", "sizing": SIZING | more} for more in ({}, {key: value}))
    usual, changed = (run(write_study(tmp_path, one), None).sizing.investment.sum() for one in studies)
    assert abs(changed / usual - 1) > 0.05


@pytest.mark.parametrize(("sizing", "message"), [(None, "Give a .sizing. table"), (SIZING | {"buses": "Ende"}, "End")])
def test_a_bad_sizing_table_is_named(tmp_path, sizing, message):
    with pytest.raises(bess.BessError, match=message):
        run(write_study(tmp_path, {"controller.type": "size"} | ({"sizing": sizing} if sizing else {})))


@pytest.mark.slow
def test_a_sweep_runs_either(tmp_path):
    study = write_study(tmp_path, SIZED | {"batteries": [{"bus": "End", "max_e_mwh": 1e-4, "sn_mva": 1e-3}]})
    table = bess.sweep(study, {"controller.type": ["schedule", "size"]}, workers=1)
    assert table.status.tolist() == ["done"] * 2 and table.verdict.tolist() == ["red", "green"]
    assert table.new_max_e_mwh.isna().tolist() == [True, False] and table.annual_price[1] > 0


def test_explain_is_a_key(tmp_path):
    assert run(write_study(tmp_path, TRADING | {"controller.explain": True})).bus_price.notna().to_numpy().sum() > 3


@pytest.mark.slow
def test_finance_gives_a_run_its_appraisal(tmp_path):
    terms = {"discount_percent": 5, "years": 8, "upkeep_percent": 1, "escalation_percent": 2}
    finance = terms | {"investment": 9000, "life_years": 6, "ageing": {"cycles": 900}}
    result = run(write_study(tmp_path, TRADING | {"finance": finance}), 8)
    loaded = bess.Result.load(result.save(tmp_path / "out"))
    expected = result.appraise(9000, bess.Finance(**terms), life_years=6, ageing=bess.Ageing(900))
    assert appraisal_of(loaded, expected.yearly_saving).npv == pytest.approx(expected.npv)
    assert "no investment" in " ".join(run(write_study(tmp_path, TRADING | {"finance": terms})).notes)
    with pytest.raises(bess.BessError, match=r"finance.*discount_percent is -5"):
        run(write_study(tmp_path, {"finance": terms | {"discount_percent": -5}}))


@pytest.mark.slow
def test_a_sites_battery_and_pv_are_bought_for_their_npv(tmp_path):
    steps = pd.date_range("2025-06-02", periods=24, freq="h")
    pd.DataFrame({"load": 1e3 * LOAD}, steps).to_csv(tmp_path / "meter.csv")
    pd.DataFrame({"pv": 1e3 * PV}, steps).to_csv(tmp_path / "sun.csv")
    sizing = {"price_per_mwh": 2e5, "price_per_mva": 1e5, "hours": [1, 3]}
    pv = {"price_per_mw": 8e5, "max_mw": 0.5}
    study = {
        "format": 3,
        "site": {"load": {"file": "meter.csv", "unit": "kW"}, "pv": {"file": "sun.csv", "unit": "kW"}},
        "controller": {"type": "size", "objective": {"buy": 300, "sell": 20}},
        "sizing": sizing | {"pv": pv},
        "finance": {"discount_percent": 6, "years": 15, "life_years": 10, "ageing": True},
    }
    (tmp_path / "site.toml").write_text("\n".join(f"{key} = {as_toml(value)}" for key, value in study.items()))
    result = run(tmp_path / "site.toml", None)
    net = bess.cases.site(pd.Series(LOAD, steps), pd.Series(PV, steps))
    money = {"finance": bess.Finance(6, 15), "life_years": 10, "ageing": bess.Ageing(), "pv": {0: pv}}
    sized = bess.size_batteries(net, steps, 60, [0], objective=bess.EnergyCost(300, 20), **sizing, **money)
    assert len(result.assets) == 2 and result.sizing.max_e_mwh[0] == pytest.approx(3 * result.sizing.sn_mva[0])
    pd.testing.assert_frame_equal(result.assets, sized.result.assets, rtol=1e-3)


@pytest.mark.slow
def test_an_island_with_no_battery_is_checked_and_sized(tmp_path, capsys):
    converter = {"converter": {"efficiency": 0.97}, "buses": ["End"]}
    changes = {"batteries": None, "sizing": SIZING | converter, "controller.shed_price": 1e5}
    study = write_study(tmp_path, changes | {"controller.type": "size"})
    net = pp.from_json(tmp_path / "net.json")
    net.ext_grid["in_service"] = False
    pp.to_json(net, tmp_path / "net.json")
    assert main(["check", str(study)]) == 0
    assert "blackout" not in (shown := capsys.readouterr()).out and "trial battery" in shown.err
    result = run(study, None)
    assert len(result.sizing) == len(result.converters) == 1 and result.summary["load_mwh"] > 0
