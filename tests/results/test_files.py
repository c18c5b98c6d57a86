"""Saving and loading a result, and its baseline."""

import csv
import datetime
import json
import os
import pickle
import re
import shutil
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_bess_mpc as bess
from pp_bess_mpc.report.pictures import plots
from pp_bess_mpc.results import columns, files, summary, tables
from pp_bess_mpc.results.data import TABLES
from pp_bess_mpc.results.folder import PLOTS
from tests.support.results import (
    NAMES,
    SAMPLE,
    TIMES,
    Page,
    assert_same,
    contents,
    curtailment,
    fail,
    feeder,
    stretched,
)


class TestFiles:
    def test_a_saved_run_has_its_files_and_loads_exactly(self, result, tmp_path):
        folder = result.save(str(tmp_path / "new" / "deep"))
        assert folder == tmp_path / "new" / "deep"
        drawn = set(PLOTS) - {
            "battery_use",
            "battery_p_by_phase",
            "battery_q_by_phase",
            "loadings_by_phase",
            "neutral_current",
            "voltage_unbalance",
            "currents",
            "sgen_q",
            "units",
            "flexible_loads",
            "backlog",
            "reserves",
            "meters",
            "energy_prices",
            "peak_price",
            "soc_map",
            "mean_day",
            "cash_flow",
            "npv_by_size",
            "taps",
            "outage_hours",
            "outages_survived",
            "week_power",
            "week_soc",
        }
        assert {path.stem for path in folder.glob("*.png")} == drawn
        assert set(os.listdir(folder)) == set(json.loads((folder / "manifest.json").read_text())["files"])
        summary = json.loads((folder / "summary.json").read_text())
        assert summary.pop("versions")["pp-bess-mpc"] == bess.__version__
        assert summary == {**result.summary, "format": 3, "settings": result.settings, "notes": []}
        assert pd.read_csv(folder / "steps.csv", index_col="step").available_mw.tolist() == [0, 0.12, 0.12, 0]
        assert_same(bess.Result.load(folder), result)
        page = Page(folder)
        assert sum(link.startswith("data:image/png;base64,iVBOR") for link in page.links) == len(drawn)
        assert all(link.startswith(("#", "data:")) for link in page.links)
        assert not re.search(r"https?:|url\(|@import", (folder / "report.html").read_text("utf-8"))
        assert not pyplot.get_fignums()

    def test_an_island_loads_exactly(self, island, tmp_path, no_plots, monkeypatch):
        monkeypatch.setattr(tables, "_CELLS_AT_ONCE", 10)
        assert_same(bess.Result.load(island.save(tmp_path, baseline=False)), island)

    @pytest.mark.parametrize(
        "labels",
        [
            [-1, 5, 2, 5],
            [0.1, 0.1 + 0.2, 1e30, 2.0],
            TIMES,
            TIMES.tz_localize(None),
            TIMES.tz_convert("UTC") + pd.Timedelta(1, "ns"),
            TIMES.tz_convert(ZoneInfo("America/New_York")),
            TIMES.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5))),
            TIMES - TIMES[1],
            pd.period_range("2024-01", periods=4, freq="M"),
            [datetime.date(2024, 1, day) for day in (1, 2, 3, 4)],
            [datetime.time(hour) for hour in range(4)],
            ["007", "NA", "=$a^$", ""],
            [(1, "a"), "1", 1, TIMES[2]],
        ],
    )
    def test_any_step_labels_load_exactly_and_plot(self, result, labels, tmp_path, no_plots):
        result = stretched(result, labels, [curtailment(1), curtailment(3)])
        assert_same(bess.Result.load(result.save(tmp_path)), result)
        ax = result.plot().axes[-1]
        assert max(label.get_window_extent().width for label in ax.get_xticklabels()) > 0
        assert len(ax.collections[0].get_paths()) == 2

    def test_names_are_text_in_a_spreadsheet_and_load_as_typed(self, result, tmp_path, no_plots):
        result.loads = pd.DataFrame({"name": NAMES})
        assert bess.Result.load(result.save(tmp_path)).loads["name"].tolist() == NAMES
        assert (tmp_path / "loads.csv").read_bytes().startswith(b"\xef\xbb\xbfindex,name\r\n0,<script>\r\n1,'=1+1\r\n")
        for separator in ",;\t":
            with (tmp_path / "loads.csv").open(encoding="utf-8-sig", newline="") as file:
                cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
            assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]

    def test_infinity_is_null_in_json_and_comes_back(self, result, tmp_path, no_plots):
        result.settings = {**result.settings, "time_limit_s": np.inf}
        text = (result.save(tmp_path, baseline=False) / "summary.json").read_text()
        assert json.loads(text, parse_constant=pytest.fail)["settings"]["time_limit_s"] is None
        assert bess.Result.load(tmp_path).settings["time_limit_s"] == np.inf

    def test_the_sample_of_format_1_loads_and_saves_again(self, tmp_path, no_plots):
        loaded = bess.Result.load(SAMPLE)
        assert loaded.buses["name"].tolist() == ["=1+1", "<script>"]
        assert loaded.steps.available_mw.tolist() == [0, 0.12, 0.12, 0]
        assert loaded.events.kind.tolist() == ["curtailment"] * 2
        assert loaded.summary["curtailed_mwh"] == pytest.approx(loaded.curtailed_mw[0].sum())
        assert Page(loaded.save(tmp_path)).row("Steps with a violation") == ["", "0", "2", "-2"]
        again, stored = (json.loads(contents(folder)["summary.json"]) for folder in (tmp_path, SAMPLE))
        assert again == dict.fromkeys(loaded.summary) | stored | {"format": 3}
        assert loaded.summary["demand_mwh"] is None
        assert loaded.sgen_q_mvar.shape == loaded.prices.shape == (4, 0)

    def test_the_sample_of_format_2_loads_and_saves_again(self, tmp_path, no_plots):
        sample = SAMPLE.with_name("format_2")
        loaded = bess.Result.load(sample)
        assert (loaded.title, loaded.currency) == ("Süd <b>", "€")
        assert loaded.prices.energy_cost_buy.tolist() == [100, 50, 50, 300]
        assert loaded.branches.open.tolist() == [False, True]
        assert loaded.bill.cost.sum() == pytest.approx(loaded.summary["cost"])
        assert list(loaded.meter_mw) == list(loaded._baseline.meter_mw) == ["line 0"]
        assert loaded.summary["demand_mwh"] == pytest.approx(0.04)
        assert "Money saved" in Page(loaded.save(tmp_path)).text
        assert_same(bess.Result.load(tmp_path), loaded)

    def test_the_sample_of_format_3_loads_and_saves_again(self, tmp_path, no_plots):
        loaded = bess.Result.load(SAMPLE.with_name("format_3"))
        assert (loaded.summary["checked_steps"], loaded.settings["plant"]) == (4, "pandapower")
        assert loaded.assets.investment.tolist() == [5_000] and loaded.settings["finance"]["years"] == 15
        assert loaded.bill.cost.sum() == pytest.approx(loaded.summary["cost"])
        assert "NPV" in Page(loaded.save(tmp_path)).text
        assert_same(bess.Result.load(tmp_path), loaded)

    def test_a_column_and_a_figure_that_came_later_are_empty(self, monkeypatch):
        monkeypatch.setattr(columns, "STEP_COLUMNS", columns.STEP_COLUMNS | {"fuel_mw": "", "started": ""})
        monkeypatch.setattr(columns, "FLAGS", (*columns.FLAGS, "started"))
        monkeypatch.setitem(summary.FIGURES_BY_KEY, "fuel_mwh", None)
        loaded = bess.Result.load(SAMPLE)
        assert loaded.summary["fuel_mwh"] is None
        for steps in (loaded.steps, loaded._baseline.steps):
            assert steps.fuel_mw.isna().all() and steps.started.tolist() == [False] * 4

    def test_a_pickle_of_the_first_release_opens(self, tmp_path, no_plots):
        old = bess.Result.load(SAMPLE)
        for later in ("prices", "sgen_q_mvar", "title", "currency"):
            delattr(old, later)
        del old.summary["demand_mwh"], old.branches["open"]
        stored = pickle.dumps(old, protocol=2).replace(b"pp_bess_mpc.result\n", b"pp_bess_mpc.results.result\n")
        assert b"results.result\nResult" in stored
        assert_same(bess.Result.load(pickle.loads(stored).save(tmp_path)), bess.Result.load(SAMPLE))

    def test_the_title_and_the_currency_are_kept(self, result, tmp_path, no_plots):
        loaded = bess.Result.load(result.save(tmp_path / "a", title="<i>Farm", currency="€", baseline=False))
        again = bess.Result.load(loaded.save(tmp_path / "b"))
        assert (again.title, again.currency, again.summary) == ("<i>Farm", "€", result.summary)
        assert "<i>Farm" in Page(tmp_path / "b").text
        with pytest.raises(bess.BessError, match=r"currency is 3\. Give a text"):
            result.save(tmp_path / "c", currency=3)

    def test_a_users_own_prices_may_lie_beside_a_result(self, result, tmp_path, no_plots):
        (tmp_path / "prices.csv").write_text("mine")
        assert_same(bess.Result.load(result.save(tmp_path, baseline=False)), result)
        assert (tmp_path / "prices.csv").read_text() == "mine"

    @pytest.mark.parametrize(
        ("name", "change", "cause"),
        [
            ("summary.json", lambda text: text.replace('"format": 1', '"format": 99'), "format 99.*Upgrade"),
            ("summary.json", lambda text: text.replace('"format": 1', '"format": "a"'), "known format"),
            ("summary.json", lambda text: text.replace('"steps": 4', '"steps": 5'), "summary.json.*has changed"),
            ("summary.json", lambda text: text[:40], "summary.json.*not valid JSON"),
            ("summary.json", lambda _: "[]", "JSON object"),
            ("manifest.json", lambda _: "{}", "manifest.json.*has changed"),
            ("manifest.json", None, "manifest.json.*missing"),
            ("vm_pu.csv", None, "vm_pu.csv.*missing.*Restore"),
            ("vm_pu.csv", lambda _: "", "vm_pu.csv.*0 rows"),
            ("steps.csv", lambda text: "\n".join(text.split("\n")[:3]), "2 rows, and was saved with 4"),
            ("steps.csv", lambda text: text.replace(",", ";"), "steps.csv.*spreadsheet"),
            ("steps.csv", lambda text: text.replace("0.12", "0.13"), "steps.csv.*changed"),
        ],
    )
    def test_a_damaged_folder_is_refused_with_its_cause(self, tmp_path, name, change, cause):
        path = shutil.copytree(SAMPLE, tmp_path / "copy") / name
        path.unlink() if change is None else path.write_text(change(path.read_text()))
        with pytest.raises(bess.BessError, match=cause):
            bess.Result.load(path.parent)

    def test_other_line_ends_and_marks_are_no_damage(self, tmp_path):
        for path in SAMPLE.iterdir():
            (tmp_path / path.name).write_text(path.read_text("utf-8-sig") + "\n", "utf-8-sig", newline="\n")
        assert_same(bess.Result.load(tmp_path), bess.Result.load(SAMPLE))

    @pytest.mark.parametrize(
        ("path", "cause"), [("none", "does not exist"), ("format_1/steps.csv", "is a file"), (".", "holds no summary")]
    )
    def test_what_is_not_a_result_is_refused(self, path, cause):
        with pytest.raises(bess.BessError, match=cause):
            bess.Result.load(SAMPLE.parent / path)


@pytest.mark.usefixtures("no_plots")
class TestOverwriting:
    def test_a_result_is_replaced_only_when_asked(self, result, island, tmp_path):
        (tmp_path / "mine.csv").write_text("kept")
        before = contents(island.save(tmp_path, baseline=False))
        for refused in (lambda: result.save(tmp_path), lambda: files.check_target(tmp_path, False)):
            with pytest.raises(bess.BessError, match=r"already holds a result.*overwrite=True"):
                refused()
        assert contents(tmp_path) == before
        assert_same(bess.Result.load(result.save(tmp_path, overwrite=True, baseline=False)), result)
        assert set(before) - set(os.listdir(tmp_path)) == {f"{name}.csv" for name in TABLES if "converter_" in name}
        assert set(os.listdir(tmp_path)) < set(before)
        assert (tmp_path / "mine.csv").read_text() == "kept"

    @pytest.mark.parametrize("name", ["loads.csv", "summary.json", "manifest.json", "report.html"])
    def test_a_users_file_with_one_of_our_names_is_never_replaced(self, result, tmp_path, name):
        (tmp_path / name).write_text('{"mine": 1}')
        with pytest.raises(bess.BessError, match=f"would replace {name}"):
            result.save(tmp_path, overwrite=True)
        assert contents(tmp_path) == {name: b'{"mine": 1}'}

    def test_a_damaged_result_can_be_replaced(self, result, tmp_path):
        (result.save(tmp_path, baseline=False) / "manifest.json").write_text("{")
        assert_same(bess.Result.load(result.save(tmp_path, overwrite=True, baseline=False)), result)

    def test_checking_creates_nothing_and_refuses_a_file(self, tmp_path):
        files.check_target(tmp_path / "a" / "b", False)
        assert not os.listdir(tmp_path)
        (tmp_path / "a").touch()
        with pytest.raises(bess.BessError, match="is not a folder"):
            files.check_target(tmp_path / "a" / "b", True)

    def test_the_tables_survive_an_interrupted_baseline(self, result, tmp_path):
        result._idle = fail(KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt):
            result.save(tmp_path)
        assert_same(bess.Result.load(tmp_path), result)
        assert all(path.is_file() for path in tmp_path.iterdir())

    def test_the_baseline_survives_an_interrupted_report(self, result, tmp_path, monkeypatch):
        monkeypatch.setattr(plots, "images", fail(KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt):
            result.save(tmp_path)
        assert bess.Result.load(tmp_path)._baseline.summary["violation_steps"] == 2

    @pytest.mark.parametrize("during", ["tables", "report", "moving"])
    def test_a_failure_leaves_the_earlier_result(self, result, island, tmp_path, monkeypatch, during):
        before, replace = contents(island.save(tmp_path, baseline=False)), os.replace

        def locked(source, target):
            if target == tmp_path / "steps.csv" and source.parent.name != "replaced":
                raise OSError("no room")
            replace(source, target)

        where = {"tables": (tables, "_checksum"), "report": (plots, "images"), "moving": (os, "replace")}[during]
        with monkeypatch.context() as patch, pytest.raises(bess.BessError, match="no room") as caught:
            patch.setattr(*where, locked if during == "moving" else fail(OSError("no room")))
            result.save(tmp_path, overwrite=True, baseline=False)
        assert contents(tmp_path) == before
        kept = list(tmp_path.glob("unfinished-*"))
        assert len(kept) == (during != "tables")
        for folder in kept:
            assert str(folder) in str(caught.value)
            assert_same(bess.Result.load(folder), result)


@pytest.mark.usefixtures("no_plots")
class TestBaseline:
    def test_the_idle_run_is_made_once_and_survives_loading(self, result, run, tmp_path):
        calls = []
        result._idle = lambda of: calls.append(of) or run._idle(of)
        first, second = result.save(tmp_path / "a"), result.save(tmp_path / "b")
        third = bess.Result.load(first).save(tmp_path / "c")
        assert calls == [result]
        assert contents(first) == contents(second) == contents(third)
        page = Page(third)
        assert page.row("Limits") == ["", "This run", "Idle batteries", "Change"]
        assert page.row("Steps with a violation") == ["", "0", "2", "-2"]
        assert page.row("Load served") == ["kWh", "40.00", "40.00", "0.00"]
        assert float(page.row("Change in stored energy")[1]) == pytest.approx(
            1e3 * result.summary["stored_change_mwh"], rel=1e-3
        )
        assert "cannot stand still" not in page.text

    def test_false_skips_it(self, result, tmp_path):
        result._idle = fail(KeyboardInterrupt())
        page = Page(result.save(tmp_path, baseline=False))
        assert page.row("Steps with a violation") == ["", "0"]
        assert "There is no baseline. The result was saved without one." in page.text

    @pytest.mark.parametrize(
        ("idle", "reason"),
        [(None, "was not kept"), (lambda _: None, "met other loads"), (fail(KeyError("<b>")), "KeyError: '<b>'")],
    )
    def test_the_report_says_why_there_is_none(self, result, tmp_path, idle, reason):
        result._idle = idle
        assert reason in Page(result.save(tmp_path)).text
        assert_same(bess.Result.load(tmp_path), result)

    def test_another_result_can_be_it(self, result, tmp_path):
        other = feeder(bess.SelfConsumptionController)
        page = Page(result.save(tmp_path, baseline=other))
        assert page.row("Limits")[2] == "Self-consumption"
        assert page.row("Highest branch loading")[2] == f"{other.summary['max_loading_percent']:.1f}"

    def test_a_wrong_one_is_refused_before_anything_is_written(self, result, island, tmp_path):
        for wrong, cause in ((island, r"other time steps \(3 from 0 to 2\)"), ("idle", "True, False or a Result")):
            with pytest.raises(bess.BessError, match=cause):
                result.save(tmp_path, baseline=wrong)
        assert not os.listdir(tmp_path)

    def test_idle_in_an_island_is_explained(self, island, tmp_path):
        page = Page(island.save(tmp_path))
        assert "hold 1 pu and share the load" in page.text
        assert "Import" not in page.text
