"""The verdict, the key figures and the remarks, on the page and in `print`."""

import re

import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.report.headline.saving import saving
from pp_bess_mpc.report.headline.verdict import Verdict, verdict
from pp_bess_mpc.report.page import render
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.comparing import given_baseline
from pp_bess_mpc.results.summary import summarise
from tests.support import nets
from tests.support.nets import empty_net, run_quietly
from tests.support.results import (
    Page,
    fail,
    stretched,
    text_of,
)

pytestmark = pytest.mark.usefixtures("no_plots")
TARIFF = pd.Series([100.0, 100, 300, 300])


def site(objective=None, kind=bess.MPCController, battery=None, **options):
    """10 kW for four hours behind a line that loses next to nothing, and a full, lossless battery of 20 kWh."""
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 0.001, 0.01, 0.01, 0, 1)
    nets.drive(net, "load", "p_mw", pp.create_load(net, 1, 0), [0.01] * 4)
    bess.create_battery(net, 1, 0.02, 0.01, **{"soc_percent": 100, "efficiency": 1, **(battery or {})})
    controller = kind(net, 60, *[4] * (kind is bess.MPCController), objective=objective, **options)
    run_quietly(net, range(4))
    return controller.result


def saved(result, folder, **options):
    """What the page says, on one line."""
    return " ".join(Page(result.save(folder, **options)).text.split())


class TestVerdict:
    def test_curtailment_alone_is_green(self, result):
        assert verdict(result) == Verdict("green", ["No limit was violated, and no load was shed."])
        assert 'class="verdict green"' in render(result, SKIPPED, [])

    @pytest.mark.parametrize(
        ("column", "value", "colour", "words"),
        [
            ("violation", True, "red", "A limit was violated in 1 of 4 steps."),
            ("blackout", True, "red", "a blackout in 1 of 4 steps."),
            ("converged", False, "red", "The load flow failed in 1 of 4 steps"),
            ("shed_mw", 0.002, "red", "2.000 kWh of load was shed, in 1 of 4 steps."),
            ("unsupplied_mw", 0.002, "red", "2.000 kWh of load was cut off"),
            ("fallback", True, "amber", "There was no plan in 1 of 4 steps"),
        ],
    )
    def test_each_trouble_spoils_it_everywhere(self, result, column, value, colour, words):
        result.steps.loc[2, column] = value
        result.summary = summarise(vars(result), 1, {}, False)
        html = render(result, SKIPPED, [])
        assert verdict(result).colour == colour and f'class="verdict {colour}"' in html
        assert all(words in shown for shown in (html, text_of(result), result._repr_html_()))

    @pytest.mark.parametrize(
        ("kind", "colour"),
        [
            ("constraint", "red"),
            ("export_limit", "red"),
            ("mismatch", "amber"),
            ("new", "amber"),
            ("soc_written", "green"),
        ],
    )
    def test_an_event_counts_by_its_kind(self, result, kind, colour):
        assert verdict(stretched(result, range(4), [(1, kind, "bus", 1, 0.1, "", "")])).colour == colour

    def test_a_run_that_stopped_is_not_green(self, result):
        result.summary = {**result.summary, "partial": True}
        assert verdict(result).colour == "amber"


class TestSaving:
    @pytest.mark.slow
    def test_starting_energy_is_valued_at_the_mean_price(self, tmp_path):
        """No battery pays 2 + 6. The battery covers the dear hours, and its 20 kWh are worth 4 at 200."""
        result = site(bess.EnergyCost(TARIFF, 0))
        page = saved(result, tmp_path, currency="EUR")
        assert "Money saved2.00 EUR" in page and "Money saved: 2.00 EUR" in text_of(bess.Result.load(tmp_path))
        assert "cost 2.00 EUR, against 8.00 EUR with no battery" in page
        assert "20.00 kWh less than they began with" in page
        assert "200.00 EUR per MWh, that changes the saving by -4.00 EUR" in page

    def test_emptying_a_battery_at_a_flat_price_saves_nothing(self, tmp_path):
        result = site(bess.EnergyCost(200), bess.SelfConsumptionController, {"efficiency": 0.9})
        assert "Extra cost0.40 EUR" in saved(result, tmp_path, currency="EUR")

    def test_a_net_with_no_battery_has_no_self_discharge(self, tmp_path):
        objective = bess.EnergyCost(200) + bess.Losses(100)
        result = site(objective, bess.SelfConsumptionController, {"self_discharge_percent_per_day": 50})
        result.save(tmp_path)
        assert result._baseline.summary["loss_mwh"] > 1e-3
        found = saving(result, result._baseline)
        assert (found.baseline_cost, found.stored_mwh) == pytest.approx((8, -0.02), abs=1e-4)

    def test_with_no_price_for_energy_the_report_says_so(self, tmp_path):
        page = saved(site(bess.Peak(1000)), tmp_path)
        assert (
            "Money saved5.00in 4 h, against no battery, in the prices' currency, with stored energy not valued" in page
        )
        assert "treat that energy as free" in page

    @pytest.mark.parametrize("objective", [None, bess.Peak() + bess.SelfConsumption()])
    def test_default_prices_are_not_money(self, tmp_path, objective):
        assert "EUR" not in saved(site(objective), tmp_path, currency="EUR")

    @pytest.mark.parametrize("other", [None, bess.EnergyCost(2 * TARIFF)])
    def test_a_baseline_with_other_prices_gives_no_saving(self, tmp_path, other):
        result = site(bess.EnergyCost(TARIFF))
        assert "another objective" in saved(result, tmp_path, baseline=site(other, bess.IdleController))
        assert "Money saved" not in Page(tmp_path).text + text_of(bess.Result.load(tmp_path))

    def test_what_the_baseline_shed_is_priced_as_in_the_run(self):
        result, other = site(bess.EnergyCost(200), shed_price=5000), site(bess.EnergyCost(200), bess.IdleController)
        other.summary["shed_mwh"] = 0.01
        assert saving(result, given_baseline(result, other)).baseline_cost == pytest.approx(8 + 50, abs=1e-3)

    @pytest.mark.slow
    def test_unequal_service_is_named(self, tmp_path):
        result, other = site(bess.EnergyCost(200)), site(bess.EnergyCost(200), bess.IdleController)
        result.summary["shed_mwh"] = 0.01
        assert "This run left 10.00 kWh more load unserved" in saved(result, tmp_path / "a", baseline=other)
        other.steps.loc[1, "converged"] = False
        page = saved(result, tmp_path / "b", baseline=other)
        assert "cover different times" in page and "Money saved" not in page
        result.steps["converged"] = other.steps["converged"] = False
        assert saving(result, given_baseline(result, other)) is None


class TestOpening:
    def test_limits_and_curtailment_stand_beside_no_battery(self, result, tmp_path):
        page = saved(result, tmp_path)
        assert "Limits violated0 steps2 steps with no battery" in page
        assert f"Energy curtailed{1e3 * result.curtailed_mw[0].sum():.2f} kWh0 kWh with no battery" in page
        assert "curtailment has a share in clearing the limits" in page

    def test_an_island_is_not_set_against_no_battery(self, island, tmp_path):
        page = saved(island, tmp_path)
        assert "no battery" not in page and "with no plan" in page
        less_kwh = 1e3 * (island.summary["demand_mwh"] - island.summary["load_mwh"])
        assert float(re.search(r"the loads drew (\S+) kWh less", page)[1]) == pytest.approx(less_kwh, abs=1e-3)

    @pytest.mark.parametrize(
        ("forecast", "words"),
        [
            ("perfect", "Perfect foresight"),
            ("persistence", "Persistence"),
            (bess.MovingAverage(3), "Smoothed foresight"),
            (bess.NoisyForecast(), "Noisy foresight"),
            ({"load.p_mw": pd.DataFrame({0: [0.01] * 4})}, "Given forecasts"),
            (lambda table, column, past, steps: 0.01, "Custom"),
        ],
    )
    def test_the_forecast_is_named(self, forecast, words):
        assert f"Forecast assumed: {words}" in text_of(site(forecast=forecast))

    @pytest.mark.parametrize(
        ("objective", "kind", "words"),
        [
            (None, bess.MPCController, "counts only losses, and within its horizon of 4 h"),
            (bess.EnergyCost(TARIFF) + bess.Wear(150), bess.MPCController, "100.00 to 300.00, and wear cost 150.00"),
            (None, bess.SelfConsumptionController, "no energy to give. The rule found no surplus"),
            (None, bess.IdleController, "leaves the batteries idle"),
        ],
    )
    def test_a_battery_that_never_moved_is_explained(self, objective, kind, words):
        shown = text_of(site(objective, kind, {"soc_percent": 0, "efficiency": 0.9, "name": "Shed"}))
        assert "Shed never charged or discharged" in shown and words in shown

    def test_printing_runs_no_baseline_and_keeps_text_as_text(self, result):
        result._idle, result.title = fail(KeyboardInterrupt()), "<script>"
        assert len(str(result).splitlines()) < 20 and "never charged" not in text_of(result)
        table = Page(result._repr_html_())
        assert "script" not in table.tags and "<script>" in table.text
        assert table.row("Limits violated") == ["0 steps", ""]
