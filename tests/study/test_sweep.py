"""Sweeps in one process: their cases, table, plot and cache."""

import json
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.study.cli import main
from pp_bess_mpc.study.sweeps import cases, plot, pool, worker
from tests.support.studies import BATTERY, LOAD, ROOT, SAMPLE, run, write_study

SHORT = {"period.end": 2}


@pytest.fixture
def ran(monkeypatch):
    """The values of each case that is run. The run itself and the plot are left out."""
    calls = []

    def pretend(case, *_):
        calls.append(list(case.values.values()))
        if calls[-1] == [99]:
            raise KeyboardInterrupt
        return {"summary": {"cost": 1 / 3}, "notes": []}

    monkeypatch.setattr(pool, "run_case", pretend)
    monkeypatch.setattr(plot, "picture", lambda *_: b"")
    return calls


@pytest.mark.slow
def test_each_row_is_the_study_with_those_values(tmp_path):
    changes = SHORT | {"controller.forecast": "noisy", "batteries.0.soc_percent": 5}
    vary = {
        "batteries": [{"max_e_mwh": 0.01}],
        "batteries.bus": ["Middle", 2],
        "controller.forecast.seed": np.arange(2),
    }
    table = bess.sweep(write_study(tmp_path, changes), vary, workers=1)
    assert list(table)[:5] == ["batteries.max_e_mwh", "batteries.bus", "controller.forecast.seed", "status", "reason"]
    assert table.cost.nunique() == 4
    last = {"batteries.0.max_e_mwh": 0.01, "controller.forecast": {"type": "noisy", "seed": 1}}
    assert table.cost.iloc[-1] == run(write_study(tmp_path, changes | last)).summary["cost"]
    axes = plot.draw(table, "$title").axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["Middle", "2"]
    assert axes.lines[0].get_ydata().tolist() == pytest.approx([table.cost[:2].mean(), table.cost[2:].mean()])


@pytest.mark.slow
def test_a_failed_case_is_a_row_and_user_text_stays_text(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path / "village", SHORT | {"sweep": {"batteries.bus": ["End", "=1+1", 1.5]}})
    assert main(["sweep", "village", "--workers", "1"]) == 0
    assert "1 of 3 cases are done" in capsys.readouterr().out
    table = pd.read_csv("village-sweep-results/sweep.csv")
    assert table.status.tolist() == ["done", "failed", "failed"] and table["batteries.bus"][1] == "'=1+1"
    assert "no bus named '=1+1'" in table.reason[1] and "It is 1.5" in table.reason[2]
    assert (tmp_path / "village-sweep-results" / "sweep.png").read_bytes().startswith(b"\x89PNG")
    write_study(tmp_path / "village", {"sweep": {"batteries.bus": [7]}})
    assert main(["sweep", "village", "--workers", "1", "--out", "other"]) == 1
    assert (tmp_path / "other" / "sweep.csv").exists()


def test_a_rerun_skips_only_what_has_not_changed(tmp_path, ran, monkeypatch):
    path, out = write_study(tmp_path / "study"), tmp_path / "out"

    def rerun(*horizons):
        ran.clear()
        table = bess.sweep(path, {"controller.horizon_steps": horizons}, out=out, workers=1)
        assert (table.cost == 1 / 3).all()
        return [values[0] for values in ran]

    assert rerun(1, 2, 2) == [1, 2]
    path.write_text(path.read_text() + "# A comment\n")
    assert rerun(1, 2, 3) == [3] and not list(out.glob("earlier-*"))
    for name, text in zip(
        sorted((out / "cases").iterdir()), ("{", '{"format": 2, "summary": {}, "notes": []}'), strict=False
    ):
        name.write_text(text)
    assert len(rerun(1, 2, 3)) == 2
    write_study(path.parent, files={"pv.csv": "changed"})
    assert rerun(1) == [1] and len(pd.read_csv(out / "earlier-1" / "sweep.csv")) == 3
    write_study(path.parent, {"batteries.0.sn_mva": 1})
    assert rerun(1) == [1]
    monkeypatch.setattr(cases, "version", lambda _: "99")
    assert rerun(1) == [1]


def test_an_interrupted_sweep_keeps_its_cases(tmp_path, ran):
    path, out = write_study(tmp_path), tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        bess.sweep(path, {"controller.horizon_steps": [1, 99, 2]}, out=out, workers=1)
    assert pd.read_csv(out / "sweep.csv").status.tolist() == ["done", "pending", "pending"]
    bess.sweep(path, {"controller.horizon_steps": [1, 2]}, out=out, workers=1)
    assert ran == [[1], [99], [2]]


@pytest.mark.parametrize("position", ["", "0."])
def test_a_key_of_a_reserve_or_of_sized_pv_is_varied_and_the_others_stay(tmp_path, position):
    up, down = ({"reserve_mw": 0.01, "reserve_price": 9, "reserve_direction": way} for way in ("up", "down"))
    pv = {"annual_price_per_mw": 50_000, "max_mw": 1}
    study = {"controller.objective": {"buy": 100, "reserves": [up, down]}, "sizing": {"buses": [1], "pv": [pv]}}
    vary = {f"controller.objective.reserves.{position}reserve_mw": [0.02], f"sizing.pv.{position}max_mw": [2]}
    document = cases.expand(write_study(tmp_path, study), vary)[0][0].document
    more = {"reserve_mw": 0.02}
    assert document["controller"]["objective"]["reserves"] == [up | more, down if position else down | more]
    assert document["sizing"]["pv"] == [pv | {"max_mw": 2}]


def test_a_position_picks_one_battery_and_a_table_replaces_the_objective(tmp_path):
    path = write_study(tmp_path, {"batteries": [BATTERY, dict(BATTERY)], "controller.objective.losses": 1})
    vary = {"batteries.1.bus": [0], "batteries.sn_mva": [1], "controller.objective": [{"peak": 2}]}
    document = cases.expand(path, vary)[0][0].document
    assert [(one["bus"], one["sn_mva"]) for one in document["batteries"]] == [("End", 1), (0, 1)]
    assert document["controller"] == {"horizon_steps": 4, "objective": {"peak": 2}}


@pytest.mark.parametrize("path", sorted((ROOT / "networks").glob("*/study.toml")), ids=lambda path: path.parent.name)
def test_the_ready_sweeps_are_valid(path):
    vary = None if "[sweep" in path.read_text() else {"batteries.sn_mva": [0.01]}
    assert not any(case.fault for case in cases.expand(path, vary)[0])


@pytest.mark.parametrize(
    ("vary", "expected"),
    [
        (None, "varies nothing"),
        ({"batteries.max_e_mhw": [1]}, "Did you mean 'max_e_mwh'"),
        ({"batteries.1.bus": [1]}, "positions count from 0"),
        ({"batteries.bus": "End"}, "Give a list"),
        ({"batteries.bus": [pd.Series([1])]}, "A value is a Series"),
        ({"batteries.bus": range(10**9)}, "the limit is 10,000"),
        ({"controller.forecast.seed": [1, 2]}, "No case of the sweep is valid"),
    ],
)
def test_a_bad_sweep_is_refused_at_once(tmp_path, vary, expected):
    with pytest.raises(bess.BessError, match=expected):
        bess.sweep(write_study(tmp_path), vary, out=tmp_path / "out", workers=1)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [("sweep.csv", "mine", "not from a sweep"), ("sweep.json", json.dumps({"format": 2}), "Upgrade")],
)
def test_files_that_are_not_ours_are_left_alone(tmp_path, name, text, expected):
    with pytest.raises(bess.BessError, match=expected):
        bess.sweep(write_study(tmp_path, files={name: text}), {"batteries.bus": [1]}, out=tmp_path, workers=1)
    assert (tmp_path / name).read_text() == text


def test_without_dask_the_message_names_the_extra(tmp_path, monkeypatch, ran):
    monkeypatch.setattr(pool, "find_spec", lambda _: None)
    with pytest.raises(bess.BessError, match='the extra "sweep"'):
        bess.sweep(write_study(tmp_path), {"batteries.bus": [1, 2]})
    assert len(bess.sweep(tmp_path, {"batteries.bus": [1, 2]}, workers=1)) == 2


def test_a_worker_with_another_release_refuses_the_case(tmp_path):
    case = cases.expand(write_study(tmp_path), {"batteries.bus": [1]})[0][0]
    case.versions = {**case.versions, "pp-bess-mpc": "0.0"}
    assert "Install the same on both" in worker.run_case(case)["reason"]


def test_a_format_1_folder_is_taken_up_and_loses_nothing(tmp_path, monkeypatch, ran):
    sample = ROOT / "tests/samples/sweeps/format-1"
    # A finished case is reused only with the versions that ran it.
    monkeypatch.setattr(cases, "versions", lambda: json.loads((sample / "sweep.json").read_text())["versions"])
    folder, study = shutil.copytree(sample, tmp_path / "out"), ROOT / "tests/samples/studies/format-1"
    table = bess.sweep(study, {"batteries.max_e_mwh": [0.05]}, out=folder, workers=1)
    assert ran == []
    assert table.cost[0] == pytest.approx(pd.read_csv(sample / "sweep.csv").cost[0], rel=1e-12)
    assert (folder / "earlier-1/sweep.csv").read_bytes() == (sample / "sweep.csv").read_bytes()
    kept = [(folder / "cases" / case.name).read_bytes() == case.read_bytes() for case in (sample / "cases").iterdir()]
    assert kept == [True, True]


@pytest.mark.slow
def test_each_case_is_measured_against_no_battery(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = SHORT | {"profiles": [LOAD | {"reactive": "constant"}], "controller.objective.buy": 200}
    write_study(tmp_path, changes | {"controller.stored_value": 0, "sweep": {"batteries.max_e_mwh": [0, 0.04]}})
    net, bill = pp.from_json(SAMPLE / "net.json"), 0
    for kw in pd.read_csv(SAMPLE / "load.csv")[["House", "Shop"]].to_numpy()[:2]:
        net.load["p_mw"] = kw / 1000
        pp.runpp(net)
        bill += 0.25 * 200 * net.res_ext_grid.p_mw.sum()
    assert main(["sweep", ".", "--workers", "1", "--out", "out"]) == 0
    table = pd.read_csv("out/sweep.csv")
    assert [table.cost[0], *table.no_battery_cost] == pytest.approx([bill] * 3, abs=1e-4)
    assert table.verdict.tolist() == ["green"] * 2 and "size of 0" in table.notes[0]
    # At a flat price the battery only spends what it began with, and loses some of that.
    assert table.cost[1] < bill - 1 and table.saving[1] < 0
    assert table.saving.tolist() == pytest.approx(bill - table.cost + 200 * table.stored_change_mwh, abs=1e-4)
    assert capsys.readouterr().out.splitlines()[1].split()[:3] == ["no", "battery", f"{table.cost[0]:.5g}"]
    cost = next(ax for ax in plot.draw(table, "title", "EUR").axes if ax.get_ylabel() == "Cost of the period (EUR)")
    assert [line.get_ydata()[0] for line in cost.lines if line.get_label() == "No battery"] == [
        table.no_battery_cost[0]
    ]


@pytest.mark.slow
def test_the_case_with_no_battery_follows_what_else_is_varied(tmp_path):
    table = bess.sweep(write_study(tmp_path, SHORT), {"controller.objective.buy": [100, 300]}, workers=1)
    assert table.no_battery_cost[1] == pytest.approx(3 * table.no_battery_cost[0])
    island = {"net": {"case": "ieee13_microgrid"}, "profiles": None, "batteries": None, "period.end": 1}
    table = bess.sweep(write_study(tmp_path, island), {"net.seed": [0]}, workers=1)
    assert table.status[0] == "done" and np.isnan(table.saving[0]) and "cannot stand idle" in table.notes[0]


def test_a_battery_of_size_0_leaves_the_others_their_names_and_indices(tmp_path):
    changes = {"batteries": [BATTERY | {"sn_mva": 0, "name": "None"}, BATTERY], "controller.storage": ["none", 1]}
    result = run(write_study(tmp_path, changes), 1)
    assert list(result.p_mw) == [1] and result.settings["controller"] == "MPCController"


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"batteries": None, "controller.type": "idle"},
        {"batteries": None, "controller.type": "self_consumption"},
        {"batteries.0.max_e_mwh": 0, "controller.storage": [0]},
    ],
)
def test_a_study_without_batteries_is_checked_run_and_reported(tmp_path, capsys, changes):
    path = str(write_study(tmp_path, SHORT | changes))
    assert main(["check", path]) == 0 and main(["run", path, "--out", str(tmp_path / "out")]) == 0
    result = bess.Result.load(tmp_path / "out")
    assert "Batteries:  none" in capsys.readouterr().out and result.batteries.empty
    assert result.steps.converged.all() and (result.steps.battery_mw == 0).all()
