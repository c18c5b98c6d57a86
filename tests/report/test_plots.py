"""A result's plots."""

import os

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pp_bess_mpc as bess
from tests.support.results import (
    SAMPLE,
    feeder,
    legend,
    limits,
    panel,
    stretched,
)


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
        assert max(len(line.get_xdata()) for ax in figure.axes for line in ax.lines) == 2 * 53
        assert figure.axes[-1].get_xlabel().startswith("Time (Europe/Berlin); drawn by 7 days")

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

    @pytest.mark.slow
    def test_a_notebook_shows_it_once(self):
        nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
        load = f"import pp_bess_mpc; result = pp_bess_mpc.Result.load({str(SAMPLE)!r})"
        cells = [load, "result.plot()", "figure = result.plot()", "figure"]
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        nbclient.NotebookClient(notebook).execute(env=environment)
        pictures = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells]
        assert pictures == [0, 1, 1, 1]

    def test_dispatched_sgens_get_a_panel(self, result):
        assert not any("sgens" in ax.get_title("left") for ax in result.plot().axes)
        result.sgen_q_mvar = pd.DataFrame({0: [0, -0.01, -0.02, 0]}, result.steps.index)
        ax = panel(result.plot(), "Reactive power of dispatched")
        assert (legend(ax), ax.lines[0].get_ydata()[::2].tolist()) == (["007 (sgen 0)"], [0, -10, -20, 0])

    def test_prices_are_shaded_where_the_batteries_moved(self):
        objective = bess.EnergyCost(pd.Series([50, 50, 50, 400])) + bess.EnergyCost(30, 0) + bess.Wear(5)
        result = feeder(bess.MPCController, 4, curtail=True, objective=objective)
        assert result.prices.to_dict("list") == {
            "energy_cost_buy": [80, 80, 80, 430],
            "energy_cost_sell": [50, 50, 50, 400],
            "wear": [5] * 4,
        }
        result.currency = "$"
        ax = panel(result.plot(), "Prices")
        assert (ax.get_ylabel(), legend(ax)) == ("$ per MWh", ["Buy", "Sell", "Charging", "Discharging"])
        assert ax.lines[0].get_ydata()[::2].tolist() == [80, 80, 80, 430]
        charging, discharging = ([path.get_extents().intervalx for path in one.get_paths()] for one in ax.collections)
        assert (np.ravel(charging).tolist(), discharging[-1].tolist()) == ([1, 3], [3, 4])

    def test_a_price_of_the_peak_that_changes_has_its_own_unit(self, result):
        result.prices = pd.DataFrame({"peak": [0.0, 0, 9000, 9000]}, result.steps.index)
        assert panel(result.plot(), "Price of the peak").get_ylabel() == "per MW"
