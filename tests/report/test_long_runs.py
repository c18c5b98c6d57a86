"""The table by month, and the pictures by the time of day."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from pp_bess_mpc.report.page import render
from pp_bess_mpc.report.panels import panels
from pp_bess_mpc.report.pictures.daily import BY_TIME_OF_DAY
from pp_bess_mpc.report.sections.months import month_table
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.comparing import given_baseline
from pp_bess_mpc.results.summary import summarise
from tests.support.results import (
    Page,
    stretched,
)

SPRING = pd.date_range("2025-02-20", "2025-04-10", freq="h", tz="Europe/Berlin", inclusive="left")


def long_run(result, labels, grid_mw):
    """Buys at 200 and sells at 50, with a peak at 1,000."""
    result = stretched(result, labels)
    result.steps["grid_mw"] = grid_mw
    result.prices = pd.DataFrame({"energy_cost_buy": 200.0, "energy_cost_sell": 50.0, "peak": 1e3}, result.steps.index)
    grid = result.steps.grid_mw
    costs = {"energy_cost": 200 * grid[grid > 0].sum() + 50 * grid[grid < 0].sum(), "peak": 1e3 * grid.max()}
    result.summary = summarise(vars(result), 1, costs, False)
    return result


def test_months_follow_the_local_calendar(result):
    """March has 743 hours. April exports."""
    ours = long_run(result, SPRING, np.where(SPRING.month == 4, -0.01, 0.01))
    other = long_run(result, SPRING, 0.02)
    page = Page(render(ours, given_baseline(ours, other), []))
    assert page.row("2025-02")[:7] == ["9", "432", "864", "2.160", "0.000", "10.00", "20.00"]
    assert page.row("2025-03")[:4] == ["31", "1,486", "2,972", "7.430"]
    assert page.row("2025-04")[:6] == ["9", "-108", "864", "0.000", "2.160", "0.00"]
    assert page.row("Whole run")[:3] == ["49", "1,810", "4,700"]
    assert "The peak is charged once for the whole run" in page.text


def test_fuel_and_starts_are_given_by_month(result):
    """The set runs for two hours from each midnight. The run's first step is no start, but a month's first is."""
    result, runs = long_run(result, SPRING, 0.01), SPRING.hour < 2
    assert "Fuel cost" not in render(result, SKIPPED, [])
    result.unit_p_mw = pd.DataFrame({"gen 0": 0.01 * runs, "load 0": -0.01 * ~runs}, result.steps.index)
    result.unit_cost = pd.DataFrame({"gen 0": 50.0 * runs, "load 0": 1.0}, result.steps.index)
    cells = {column.heading: column.cells for column in month_table(result, SKIPPED)}
    assert cells["Fuel cost"] == ["900", "3,100", "900", "4,900"] and cells["Generator starts"] == [
        "8",
        "31",
        "9",
        "48",
    ]


def test_a_bill_that_the_grid_exchange_does_not_explain_is_left_out(result):
    result = long_run(result, SPRING, 0.01)
    assert "Energy bill" in render(result, SKIPPED, [])
    result.summary["cost_energy_cost"] /= 2
    assert "Energy bill" not in render(result, SKIPPED, [])


@pytest.mark.parametrize("stride", [1, 4])
def test_numbered_steps_go_by_thirty_days(result, stride):
    page = Page(render(long_run(result, range(20 * 24 * stride, 65 * 24 * stride, stride), 0.01), SKIPPED, []))
    assert [row[:2] for row in page.rows if row[0].startswith("Days ")] == [
        ["Days 21 to 30", "10"],
        ["Days 31 to 60", "30"],
        ["Days 61 to 65", "5"],
    ]


def test_a_short_run_across_a_months_end_has_neither(result):
    short = long_run(result, SPRING[190:260], 0.01)
    assert "Month by month" not in render(short, SKIPPED, [])
    assert not set(BY_TIME_OF_DAY) & {one.name for one in panels(short, SKIPPED, False)}


def test_the_map_and_the_mean_day_go_by_the_local_clock(result):
    result = long_run(result, SPRING, 0.01)
    result.soc_percent[0], result.steps["battery_mw"] = 4.0 * SPRING.hour, np.where(SPRING.hour == 18, -0.02, 0)
    found = {one.name: one for one in panels(result, SKIPPED, True)}
    axes = dict(zip(BY_TIME_OF_DAY, pyplot.subplots(2)[1], strict=True))
    for name, draw in BY_TIME_OF_DAY.items():
        draw(axes[name], found[name], 60)
    expected = np.tile(4.0 * np.arange(24)[:, None], 49)
    expected[2, 38] = np.nan  # The hour that 30 March skips.
    np.testing.assert_allclose(axes["soc_map"].collections[0].get_array().filled(np.nan), expected)
    assert [(bar.get_x(), bar.get_height()) for bar in axes["mean_day"].patches if bar.get_height()] == [
        (18, pytest.approx(-20))
    ]
    assert "drawn by 24 h" in result.plot().axes[-1].get_xlabel()
