"""Saving and loading a result, its plots and its report."""

import csv
import dataclasses
import datetime
import json
import os
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path
from zoneinfo import ZoneInfo

import matplotlib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib import pyplot
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_bess_mpc as bess
from pp_bess_mpc.control.baselines import run_quietly
from pp_bess_mpc.report import drawing, plots
from pp_bess_mpc.report.episodes import gather
from pp_bess_mpc.report.page import render
from pp_bess_mpc.results import files, tables
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.data import STEP_TABLES, TABLES
from pp_bess_mpc.results.events import EVENT_COLUMNS, KINDS, VIOLATIONS
from pp_bess_mpc.results.folder import PLOTS
from pp_bess_mpc.results.summary import summarise

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "tests" / "samples" / "results" / "format_1"
NAMES = [
    "<script>",
    "=1+1",
    "NA",
    "007",
    "",
    "Süd 東",
    "'=x",
    "'",
    "+1",
    "-2",
    "@a",
    " =1",
    "a;=1",
    'a,"b"\r\n=c',
    "\t=1",
]
TIMES = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")


def feeder(kind=bess.MPCController, *arguments, **options):
    """Four hours in which PV overloads the line unless the battery charges and PV is curtailed."""
    net = pp.create_empty_network()
    grid, far = (pp.create_bus(net, 0.4, name=name) for name in ("=1+1", "<script>"))
    pp.create_ext_grid(net, grid)
    pp.create_line_from_parameters(net, grid, far, 0.1, 0.2, 0.08, 0, 0.1, name="Süd")
    pp.create_load(net, far, 0.01, name="NA")
    pp.create_sgen(net, far, 0, name="007")
    bess.create_battery(net, far, 0.1, 0.02, name="_cost in $ and $^")
    ConstControl(net, "sgen", "p_mw", 0, "pv", DFData(pd.DataFrame({"pv": [0, 0.12, 0.12, 0]})))
    controller = kind(net, 60, *arguments, **options)
    run_quietly(net, range(4))
    return controller.result


@pytest.fixture(scope="module")
def run():
    return feeder(bess.MPCController, 4, curtail=True)


@pytest.fixture(scope="module")
def island():
    net = bess.cases.ieee13_microgrid()
    controller = bess.MPCController(net, 1, 3, forecast="moving_average")
    run_quietly(net, range(3))
    return controller.result


@pytest.fixture
def result(run):
    return dataclasses.replace(run, **{name: getattr(run, name).copy() for name in TABLES})


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(plots, "images", lambda *_: [])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def stretched(result, labels, events=()):
    """The result's steps, repeated under other labels. An event is given with its step's position."""
    index = pd.Index(list(labels), name="step", tupleize_cols=False)
    rows = np.arange(len(index)) % len(result.steps)
    frames = {name: getattr(result, name).iloc[rows].set_axis(index).copy() for name in STEP_TABLES}
    found = pd.DataFrame(list(events), columns=EVENT_COLUMNS).astype({"element": "Int64", "size": float})
    found["step"] = index[found.step.to_numpy(int)]
    return dataclasses.replace(result, **frames, events=found, summary=summarise(frames, 1, {}, False), _idle=None)


def curtailment(row, element=0, size=0.001):
    return row, "curtailment", "sgen", element, size, "MW", ""


def assert_same(loaded, result):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True, obj=name)
    assert (loaded.summary, loaded.settings, loaded.notes) == (result.summary, result.settings, result.notes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def fail(error):
    def raising(*_):
        raise error

    return raising


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.rows, self.text, self._in_cell = set(), [], [], "", False
        self.feed(html.joinpath("report.html").read_text("utf-8") if isinstance(html, Path) else html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self._in_cell = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    def row(self, first):
        return next(row[1:] for row in self.rows if row[0] == first)


def panel(figure, title):
    return next(ax for ax in figure.axes if ax.get_title("left").startswith(title))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def limits(ax):
    return sorted(line.get_ydata()[0] for line in ax.lines if line.get_transform() != ax.transData)


class TestFiles:
    def test_a_saved_run_has_its_files_and_loads_exactly(self, result, tmp_path):
        folder = result.save(str(tmp_path / "new" / "deep"))
        assert folder == tmp_path / "new" / "deep"
        drawn = set(PLOTS) - {"battery_use", "currents", "sgen_q", "energy_prices", "peak_price", "soc_map", "mean_day"}
        assert {path.stem for path in folder.glob("*.png")} == drawn
        assert set(os.listdir(folder)) == set(json.loads((folder / "manifest.json").read_text())["files"])
        summary = json.loads((folder / "summary.json").read_text())
        assert summary.pop("versions")["pp-bess-mpc"] == bess.__version__
        assert summary == {**result.summary, "format": 2, "settings": result.settings, "notes": []}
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
        assert again == dict.fromkeys(loaded.summary) | stored | {"format": 2}
        assert loaded.summary["demand_mwh"] is None
        assert loaded.sgen_q_mvar.shape == loaded.prices.shape == (4, 0)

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

    def test_the_manual_names_every_key_table_column_and_kind(self, island):
        manual = (ROOT / "docs" / "results.md").read_text("utf-8")
        columns = [name for table in TABLES if not STEP_TABLES.get(table) for name in getattr(island, table)]
        keys = [key for key in island.summary if not key.startswith("cost_")]
        assert not [name for name in (*keys, *TABLES, *columns, *KINDS, *PLOTS) if f"`{name}`" not in manual]
        assert set(VIOLATIONS) < set(KINDS)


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


class TestReport:
    def test_names_and_notes_stay_text(self, result):
        result.notes, result.settings = ["<iframe>"], {**result.settings, "objective": "<object>"}
        page = Page(render(result, SKIPPED, []))
        assert not page.tags & {"script", "iframe", "object"}
        assert all(text in page.text for text in ("bus 1 <script>", "bus 0 =1+1", "<iframe>", "<object>", "Süd"))
        assert page.row("sgen 0 007")[:3] == ["2", "1", "2"]

    @pytest.mark.parametrize("partial", [False, True])
    def test_a_partial_run_is_marked(self, result, partial):
        result.summary = {**result.summary, "partial": partial}
        assert ("Partial run." in Page(render(result, SKIPPED, [])).text) == partial
        assert (result.plot().axes[0].get_title("right") == "Partial run") == partial

    def test_every_kind_of_event_is_shown(self, result):
        events = [(1, kind, "bus", 1, 0.25, "pu", f"about {kind}") for kind in KINDS]
        page = Page(render(stretched(result, range(4), events), SKIPPED, []))
        for kind, about in KINDS.items():
            assert [about.title, "1", "60 min", "1", "1", "0.2500 pu"] in [row[:6] for row in page.rows]
            assert f"about {kind} (1 time)" in page.text

    def test_episodes_join_elements_and_end_where_time_is_skipped(self, result):
        events = [curtailment(0), curtailment(1, 7, 0.005), curtailment(1), curtailment(3), curtailment(4)]
        result = stretched(result, [0, 1, 2, 3, 50, 51], events)
        (found,) = gather(result.events, result.steps.index)
        shown = found.episodes[["first", "last", "elements", "element", "worst"]]
        assert shown.to_numpy().tolist() == [[0, 1, 2, 7, 0.005], [3, 3, 1, 0, 0.001], [4, 4, 1, 0, 0.001]]
        assert found.elements[["element", "steps", "total"]].to_numpy().tolist() == [[7, 1, 0.005], [0, 4, 0.004]]

    def test_a_repeated_label_is_two_steps(self, result):
        result = stretched(result, TIMES.tz_localize(None), [curtailment(1), curtailment(2)])
        assert gather(result.events, result.steps.index)[0].rows.tolist() == [1, 2]

    def test_a_year_of_events_stays_small_and_adds_up(self, result):
        events = [curtailment(row, size=0.5 if row == 35000 else 0.001) for row in range(0, 35136, 2)]
        html = render(stretched(result, range(35136), events), SKIPPED, [])
        page = Page(html)
        assert len(html) < 100_000
        assert page.row("Curtailment") == ["17,568", "732 days", "17,568", "1", "500.0 kW", "18.07 MWh"]
        assert ["sgen 0 007", "1", "35000", "35000", "500.0 kW", "500.0 kWh"] in page.rows
        assert "The other 17,368 episodes: 17,368 steps, worst 1.000 kW, 17.37 MWh in all" in page.text

    def test_a_run_with_no_load_flow_claims_nothing(self, result, tmp_path):
        result = stretched(result, [0], [(0, "divergence", "", None, np.nan, "", "Failed.")])
        result.steps.loc[:, result.steps.dtypes == "float64"] = result.vm_pu.loc[:] = np.nan
        result.steps["converged"], result.steps["controller_ms"] = False, 1.0
        result.summary = summarise(vars(result), 1, {}, False)
        text = Page(result.save(tmp_path)).text
        assert "The load flow failed in 1 of 1 step" in text
        assert "No limit was violated" not in text
        assert_same(bess.Result.load(tmp_path), result)

    def test_the_drawing_hides_converters_and_keeps_the_nets_places(self, island):
        grid = drawing.draw(island)
        buses = {bus["label"][0]: bus for bus in grid["buses"]}
        assert (len(buses), len(grid["branches"]), grid["given"]) == (13, 12, True)
        assert {name for name, bus in buses.items() if bus["battery"]} == {"650", "646", "680", "675"}
        assert buses["650"]["x"] == buses["680"]["x"] > buses["646"]["x"]
        assert buses["650"]["y"] < buses["680"]["y"]

    @pytest.mark.parametrize("lost", [[652, 684], slice(None)])
    def test_buses_without_coordinates_get_places_of_their_own(self, island, lost):
        buses = island.buses.copy()
        buses.loc[lost, ["x", "y"]] = np.nan
        grid = drawing.draw(dataclasses.replace(island, buses=buses))
        assert len({(bus["x"], bus["y"]) for bus in grid["buses"] if 0 < bus["x"] < 1000 and bus["y"] > 0}) == 13
        assert grid["given"] == isinstance(lost, list)

    def test_the_drawing_marks_the_worst(self, result):
        result.vm_pu.loc[2, 1], result.line_loading_percent.loc[2, 0] = 0.85, 101
        grid = drawing.draw(result)
        assert [bus["label"][:2] for bus in grid["buses"] if bus["passed"]] == [["<script>", "lowest 0.850 pu"]]
        assert (grid["buses"][-1]["colour"], grid["branches"][0]["passed"]) == (grid["scale"][0], True)


class TestPlot:
    def test_it_shows_the_runs_values_and_limits(self, result):
        matplotlib.get_backend()
        before = dict(matplotlib.rcParams)
        figure = result.plot()
        figure.draw_without_rendering()
        assert pyplot.get_fignums() == [figure.number]
        assert dict(matplotlib.rcParams) == before
        power, soc = panel(figure, "Battery active"), panel(figure, "State of charge")
        assert (power.get_ylabel(), legend(power)[0]) == ("kW", "_cost in $ and $^")
        assert power.lines[0].get_xydata()[2:4] == pytest.approx(np.array([[1, 20], [2, 20]]), abs=0.1)
        assert soc.lines[0].get_ydata()[[0, -1]].tolist() == [50, result.soc_percent[0].iloc[-1]]
        assert panel(figure, "Exchange").lines[0].get_ydata()[::2] == pytest.approx(1e3 * result.steps.grid_mw)
        assert [limits(panel(figure, title)) for title in ("Battery active", "Branch", "Bus")] == [
            [-20, 20],
            [100],
            [0.9, 1.1],
        ]

    def test_an_island_shows_its_converters(self, island):
        figure = island.plot()
        assert panel(figure, "Battery reactive").lines[1].get_ydata()[::2] == pytest.approx(
            -1e3 * island.converter_q_mvar[1]
        )
        assert limits(panel(figure, "Converter current")) == [150]
        assert legend(panel(figure, "Battery active"))[-1] == "Limits\n(off scale: -100, 100)"
        assert legend(figure.axes[0]) == ["Generation", "Generation forecast", "Load", "Load forecast"]
        assert not any("Exchange" in ax.get_title("left") for ax in figure.axes)

    def test_a_name_that_the_font_lacks_gives_way_to_the_index(self, result):
        result.batteries["name"] = "東"
        assert legend(panel(result.plot(), "State of charge"))[0] == "storage 0"

    def test_many_batteries_become_a_sum_and_a_range(self, result):
        result.batteries = result.batteries.iloc[[0] * 130].set_axis(range(130))
        for name in ("p_mw", "q_mvar", "soc_percent"):
            setattr(result, name, pd.DataFrame(0.01, result.steps.index, range(130)))
        result.p_mw.loc[2, 77] = -0.02
        figure = result.plot()
        assert panel(figure, "Battery active").lines[0].get_ydata()[::2] == pytest.approx([1300, 1300, 1270, 1300])
        assert set(panel(figure, "Battery power as").collections[0].get_paths()[0].vertices[:, 1]) == {-100, 50}

    def test_a_year_keeps_its_extremes_in_few_points(self, result):
        result = stretched(result, pd.date_range("2016-01-01", periods=35136, freq="15min", tz="Europe/Berlin"))
        result.settings = {**result.settings, "step_minutes": 15}
        result.steps.loc[result.steps.index[[777, 20001]], ["min_vm_pu", "max_vm_pu"]] = [[0.7, 1], [1, 1.3]]
        result.line_loading_percent.iloc[5] = 250
        figure = result.plot()
        assert tuple(panel(figure, "Bus").dataLim.intervaly) == (0.7, 1.3)
        assert panel(figure, "Branch").lines[0].get_ydata().max() == 250
        assert max(len(line.get_xdata()) for ax in figure.axes for line in ax.lines) == 2 * 366
        assert figure.axes[-1].get_xlabel().startswith("Time (Europe/Berlin); drawn by 24 h")

    def test_failed_and_skipped_steps_are_gaps(self, result):
        result = stretched(result, [0, 1, 2, 4, 5])
        result.steps.loc[1, "converged"] = False
        power = panel(result.plot(), "Battery active")
        np.testing.assert_equal(power.lines[0].get_xdata(), [0, 1, 1, 2, 2, 3, np.nan, 4, 5, 5, 6])
        assert np.flatnonzero(np.isnan(power.lines[0].get_ydata())).tolist() == [2, 3, 6]
        assert legend(power)[-1] == "No load flow"

    def test_periods_far_apart_lie_side_by_side(self, result):
        ax = stretched(result, [*range(96), *range(20000, 20096)]).plot().axes[-1]
        assert ax.get_xlim()[1] < 200
        assert {"0", "20000"} < {label.get_text() for label in ax.get_xticklabels()}

    def test_a_notebook_shows_it_once(self):
        nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
        load = f"import pp_bess_mpc; result = pp_bess_mpc.Result.load({str(SAMPLE)!r})"
        cells = [load, "result.plot()", "figure = result.plot()", "figure"]
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        nbclient.NotebookClient(notebook).execute(env=environment)
        pictures = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells]
        assert pictures == [0, 1, 1, 1]
