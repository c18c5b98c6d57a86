"""The report's tables, events and drawing."""

import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.report.episodes import gather
from pp_bess_mpc.report.page import render
from pp_bess_mpc.report.pictures import drawing
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.events import KINDS
from pp_bess_mpc.results.summary import summarise
from tests.support import nets
from tests.support.results import (
    SAMPLE,
    TIMES,
    Page,
    assert_same,
    curtailment,
    stretched,
    without_batteries,
)


class TestReport:
    def test_names_and_notes_stay_text(self, result):
        result.notes, result.settings = ["<iframe>"], {**result.settings, "objective": "<object>"}
        page = Page(render(result, SKIPPED, []))
        assert not page.tags & {"script", "iframe", "object"}
        assert all(text in page.text for text in ("bus 1 <script>", "bus 0 =1+1", "<iframe>", "<object>", "Süd"))
        assert page.row("007 (sgen 0)")[:3] == ["2", "1", "2"]

    @pytest.mark.parametrize("partial", [False, True])
    def test_a_partial_run_is_marked(self, result, partial):
        result.summary = {**result.summary, "partial": partial}
        assert ("Partial run." in Page(render(result, SKIPPED, [])).text) == partial
        assert (result.plot().axes[0].get_title("right") == "Partial run") == partial

    @pytest.mark.slow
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
        assert ["007 (sgen 0)", "1", "35000", "35000", "500.0 kW", "500.0 kWh"] in page.rows
        assert "The other 17,368 episodes: 17,368 steps, worst 1.000 kW, 17.37 MWh in all" in page.text

    @pytest.mark.slow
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
        passed = [(2, "undervoltage", "bus", 1, 0.05, "pu", ""), (2, "overload", "line", 0, 1.0, "%", "")]
        result.events = pd.DataFrame(passed, columns=result.events.columns)
        grid = drawing.draw(result)
        assert [bus["label"][:2] for bus in grid["buses"] if bus["passed"]] == [["<script>", "lowest 0.850 pu"]]
        assert (grid["buses"][-1]["colour"], grid["branches"][0]["passed"]) == (grid["scale"][0], True)

    def test_a_kind_that_is_not_known_is_shown_too(self, result):
        result = stretched(result, range(4), [(2, "flicker", "bus", 1, 2.5, "%", "")])
        assert Page(render(result, SKIPPED, [])).row("flicker")[:5] == ["1", "60 min", "1", "1", "2.500 %"]
        assert [label.get_text() for label in result.plot().axes[-1].get_yticklabels()] == ["flicker"]

    def test_events_name_their_element_and_keep_their_unit_and_sign(self, result):
        events = [
            (0, "constraint", "Reserve", 1, 4.0, "", ""),
            (0, "import_limit", "ext_grid", 0, 0.002, "MW", ""),
            (1, "soc_written", "storage", 0, 5.0, "%", ""),
            (2, "soc_written", "storage", 0, -30.0, "%", ""),
            (2, "mismatch", "bus", 0, 0.01, "pu", ""),
            (3, "mismatch", "", None, 0.5, "MW", ""),
        ]
        page = Page(render(stretched(result, range(4), events), SKIPPED, []))
        assert page.row("Reserve, constraint 1")[3] == "4.000"
        assert page.row("ext_grid 0")[3:] == ["2.000 kW", "0", "2.000 kWh"]
        assert page.row("SoC set from outside")[4] == "-30.00 %"
        assert {row[5] for row in page.rows if row[0] == "Model mismatch"} == {"0.01000 pu", "500.0 kW"}

    def test_open_branches_look_open(self):
        net = nets.feeder()
        spare, switched, closed = (pp.create_line(net, 1, 3, 0.3, "NAYY 4x50 SE") for _ in range(3))
        net.line.loc[spare, "in_service"] = False
        pp.create_switch(net, 3, switched, "l", closed=False)
        pp.create_switch(net, 3, closed, "l")
        tie = pp.create_switch(net, 1, 2, "b", closed=False)
        result = nets.controlled(net, range(1), horizon=1)
        found = result.branches[result.branches.open]
        assert found[["table", "element"]].to_numpy().tolist() == [["line", spare], ["line", switched], ["switch", tie]]
        html = render(result, SKIPPED, [])
        assert (html.count('<path class="open"'), html.count("<line ")) == (3, 4)
        assert "open or out of service" in html

    def test_a_result_that_lacks_the_open_lines_says_so(self, result):
        missing = "does not record which lines were open"
        assert missing in render(bess.Result.load(SAMPLE), SKIPPED, [])
        assert missing not in render(result, SKIPPED, [])

    def test_a_result_with_no_battery_is_saved_shown_and_loaded(self, result, tmp_path):
        bare = without_batteries(result)
        page = Page(bare.save(tmp_path, baseline=bare))
        assert "No battery, on a net of 2 buses" in page.text
        assert not {"battery_p", "soc"} & {path.stem for path in tmp_path.glob("*.png")}
        assert bare.summary["min_soc_percent"] is None and "State of charge" not in str(bare)
        assert_same(bess.Result.load(tmp_path), bare)
