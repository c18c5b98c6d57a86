"""The report speaks the reader's language: names, dates and periods, and nothing that says nothing."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.page import render
from pp_bess_mpc.report.panels.week import hardest_week
from pp_bess_mpc.report.pictures import plots
from pp_bess_mpc.results.baseline import SKIPPED
from tests.support.results import Page, curtailment, stretched, text_of

HOURS = pd.date_range("2025-06-02", periods=4, freq="h")


def site_run(change=lambda net: None, steps=HOURS, minutes=60, **options):
    net = bess.cases.site(pd.Series([0.02, 0.02, 0.06, 0.02], steps))
    bess.create_battery(net, 0, 0.02, 0.02, name="Cellar")
    change(net)
    options = {"objective": bess.EnergyCost(pd.Series([100, 100, 300, 100], steps))} | options
    return bess.MPCController(net, minutes, 4, **options).run(net, steps, verbose=False)


def test_generators_go_by_their_names_after_saving_too(tmp_path, no_plots):
    def add_sets(net):
        for name in ("Big set", "Adapter", "Adapter", None):
            index = pp.create_gen(net, 0, 0.0, name=name, min_p_mw=0, max_p_mw=0.01, controllable=True)
            pp.create_poly_cost(net, index, "gen", cp1_eur_per_mw=200)

    result = site_run(add_sets, dispatch="controllable", objective=bess.EnergyCost(250) + bess.GenerationCost())
    names = ElementNames(bess.Result.load(result.save(tmp_path)))
    assert list(map(names.of_column, result.unit_p_mw)) == ["Big set", "Adapter (gen 1)", "Adapter (gen 2)", "gen 3"]
    page = Page(tmp_path)
    assert "gen 0" not in page.text and page.row("Unit")[1] == "Cost in 4 h" and page.row("Big set")


@pytest.mark.slow
def test_a_lone_bus_shows_no_voltage_and_each_sum_names_its_period(tmp_path):
    result = site_run()
    page = Page(result.save(tmp_path, currency="EUR"))
    assert not {"voltages", "battery_q"} & {path.stem for path in tmp_path.glob("*.png")}
    assert "svg" not in page.tags and "voltage" not in page.text.lower() + str(result).lower()
    assert page.row("Cellar") and page.row("Cost in 4 h") and "The bill for 4 h" in page.text
    assert "EUR (in 4 h, against no battery" in text_of(result)


@pytest.mark.parametrize(
    ("steps", "minutes", "span"),
    [
        (range(8262, 8266), 15, "from 2016-03-27 01:30 CET to 2016-03-27 03:15 CEST (SimBench's steps 8262 to 8265)"),
        (range(96, 112, 4), 60, "from 2016-01-02 00:00 CET to 2016-01-02 03:00 CET"),
        (range(4), 60, "from step 0 to 3"),
    ],
)
def test_simbenchs_steps_are_dated_if_they_keep_its_clock(tmp_path, no_plots, steps, minutes, span):
    def as_simbench(net):
        times = pd.date_range("2016-01-01", periods=9000, freq="15min").strftime("%d.%m.%Y %H:%M")
        net["profiles"] = {"load": pd.DataFrame({"time": times})}

    result = site_run(as_simbench, pd.Index(steps), minutes)
    loaded = bess.Result.load(result.save(tmp_path))
    assert span in Page(tmp_path).text and span in text_of(loaded)
    assert list(result.steps.index) == list(loaded.p_mw.index) == list(steps)


@pytest.mark.slow
def test_a_year_shows_its_hardest_week_and_stays_small(result):
    times = pd.date_range("2025-01-01", periods=35040, freq="15min")
    year = stretched(result, times, [curtailment(row) for row in range(0, 35040, 7)])
    year.steps["grid_mw"] = np.random.default_rng(0).uniform(-0.1, 0.1, 35040)
    year.steps.loc["2025-08-14 12:00", "grid_mw"] = -0.2
    assert list(hardest_week(year, SKIPPED).result.p_mw.index) == list(times[times >= "2025-08-11"][:672])
    assert hardest_week(year, SKIPPED).result.batteries.start_soc_percent[0] == year.soc_percent[0]["2025-08-10 23:45"]
    pictures = plots.images(year, SKIPPED)
    assert {"week_power", "week_soc"} < {panel.name for panel, _ in pictures}
    assert len(render(year, SKIPPED, pictures)) < 2_000_000


@pytest.mark.parametrize(
    ("note", "shown"),
    [
        ("load 0 'Houses': Q follows P.", "Houses: Q follows P."),
        (
            """load 0 'Houses', 1 "Bob's: 7", 2 and 3 more: Check it.""",
            "Houses, Bob's: 7, load 2 and 3 more: Check it.",
        ),
        ("load 3, p_mw: it changes.", "Shop (load 3), p_mw: it changes."),
        ("load 2: it has no name.", "load 2: it has no name."),
        ("motor 0 'Pump': no profile.", "motor 0 'Pump': no profile."),
        ("Step 0: load 0 is no subject.", "Step 0: load 0 is no subject."),
    ],
)
def test_notes_call_elements_by_their_names(result, note, shown):
    result.loads, result.notes = pd.DataFrame({"name": ["Houses", "Bob's: 7", "", "Shop", "Shop"]}), [note]
    assert f"Notes\n{shown}\n" in Page(render(result, SKIPPED, [])).text
