"""The report's investment case: what leads it, and which run that comes from."""

import copy
import re

import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.report.headline.key_figures import all_key_figures
from pp_bess_mpc.report.headline.remarks import remarks
from pp_bess_mpc.report.headline.verdict import verdict
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, set_beside
from pp_bess_mpc.study.cli import main
from tests.study.test_sites import site_study
from tests.support.results import SAMPLE, Page, assert_same, fail, text_of
from tests.support.studies import run

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
STEPS = pd.date_range("2025-06-02", periods=8, freq="6h")
PEAKY_MW = pd.Series([0.02, 0.02, 0.05, 0.02, 0.02, 0.02, 0.05, 0.02], STEPS)
FINANCE = {"discount_percent": 5, "years": 10}
ANNUITY = (1 - 1.05**-10) / 0.05
PRICES = {"price_per_mwh": 20_000, "price_per_mva": 10_000, "life_years": 10, "efficiency": 1.0}


@pytest.fixture
def no_pictures(no_plots, monkeypatch):
    monkeypatch.setattr("pp_bess_mpc.report.page.investment_images", lambda *_: [])


def leading(result):
    return {figure.label: figure for figure in all_key_figures(result, result._baseline)}


def amount(text):
    return float(re.search(r"-?[\d,]+(\.\d+)?", text)[0].replace(",", ""))


def sized(objective, load_mw=PEAKY_MW, pv_mw=None, **options):
    terms = PRICES | {"finance": bess.Finance(**FINANCE)} | options
    return bess.size_batteries(
        bess.cases.site(load_mw, pv_mw), STEPS, 360, [0], objective=objective, verbose=False, **terms
    )


@pytest.mark.slow
def test_the_headline_is_the_closed_loop_with_foresight_beside_it(tmp_path, no_plots):
    objective = bess.Peak(1000, period="day") + bess.EnergyCost(100)
    found = sized(objective, forecast="moving_average", horizon_steps=4)
    result = bess.Result.load(found.result.save(tmp_path, currency="EUR"))
    investment = 20_000 * found.batteries.max_e_mwh.sum() + 10_000 * found.batteries.sn_mva.sum()
    best = 365 * 1000 * (0.05 - 0.0275)
    own = bess.MPCController(found.net, 360, 4, objective=objective, forecast="persistence")
    summary = own.run(found.net, STEPS, verbose=False).summary
    real = 365 * 1000 * 0.05 - summary["cost_peak"] * 365 / 2
    assert real < 0.9 * best

    figures = leading(result)
    assert list(figures)[:4] == ["New batteries", "NPV over 10 years", "Payback", "Saving a year"]
    npv = figures["NPV over 10 years"]
    assert amount(npv.value) == pytest.approx(ANNUITY * real - investment, rel=2e-3)
    assert amount(npv.context.split(";")[1]) == pytest.approx(ANNUITY * best - investment, rel=2e-3)
    assert all("scaled up from 2 days" in figure.context for figure in list(figures.values())[1:4])
    assert "Forecast in closed loop: Persistence" in text_of(result)
    peak = figures["Peak import"]
    assert amount(peak.value) == pytest.approx(1000 * summary["peak_import_mw"], abs=0.01)
    assert re.fullmatch(r"in closed loop; 27.5\d kW with foresight; 50.00 kW with no battery", peak.context)
    assert re.search(r"State of charge: [^(]*\(with foresight;", text_of(result))

    page = Page(tmp_path)
    assert amount(page.row("0")[0]) == pytest.approx(-investment, abs=1) and page.row("10")
    assert amount(page.row("Best schedule, with perfect foresight")[0]) == pytest.approx(best, rel=2e-3)
    today = 365 * (1000 * 0.05 + 100 * 6 * 0.11)
    assert amount(page.row("Without the new equipment")[4]) == pytest.approx(today, abs=1)
    assert amount(page.row("Closed loop. Forecast: Persistence")[4]) == pytest.approx(today - real, rel=2e-3)
    assert "new PV" not in page.text and "NPV that the batteries add" not in figures
    assert {"cash_flow", "npv_by_size"} == {path.stem for path in tmp_path.glob("*.png")}


@pytest.mark.slow
def test_with_no_prices_the_limits_lead_and_the_verdict_tells_of_the_closed_loop(tmp_path, no_plots):
    load_mw = pd.Series([0.02] * 6 + [0.06, 0.02], STEPS)
    result = sized(bess.Losses() + bess.GridLimit(0.04), load_mw, efficiency=0.9).result
    assert verdict(result).colour == "green"
    result.save(tmp_path)
    label, cleared = list(leading(result).items())[1]
    assert (label, cleared.value) == ("Limits cleared", "0 of 1 step") and "1 of 1 step at best" in cleared.context
    assert verdict(result).colour == "amber" and "In closed loop, a limit was violated in 1 of" in text_of(result)
    assert "NPV" not in Page(tmp_path).text


@pytest.mark.slow
def test_pv_alone_is_an_investment_too(tmp_path, no_plots):
    pv = {0: {"price_per_mw": 500_000, "max_mw": 0.01, "life_years": 10}}
    found = sized(bess.EnergyCost(100), pv_mw=pd.Series([0, 0.01, 0.01, 0] * 2, STEPS), pv=pv)
    found.result.save(tmp_path)
    figures = leading(found.result)
    assert found.batteries.empty and figures["New PV"].value == "10.00 kW"
    assert amount(figures["NPV over 10 years"].value) == pytest.approx(ANNUITY * 4380 - 5000, rel=1e-3)
    assert amount(Page(tmp_path).row("PV")[-1]) == pytest.approx(5000, abs=1)


@pytest.mark.slow
def test_a_battery_is_set_against_the_new_pv_alone(tmp_path, no_pictures):
    """The PV's 30 kW cover the load of 20 kW for half of each day. The battery moves the 120 kWh that are left."""
    pv = {0: {"price_per_mw": 100_000, "max_mw": 0.03, "life_years": 20}}
    sun, load = pd.Series([0, 0.01, 0.01, 0] * 2, STEPS), pd.Series(0.02, STEPS)
    result = sized(bess.EnergyCost(100, 0), load, sun, pv=pv).result
    page, figures = Page(result.save(tmp_path)), leading(result)
    added, alone = figures["NPV that the batteries add"], ANNUITY * 365 * 24 - 3000 + 1500 / 1.05**10
    assert amount(added.value) == pytest.approx(amount(figures["NPV over 10 years"].value) - alone, abs=2)
    assert amount(added.context.split(";")[1]) == pytest.approx(ANNUITY * 365 * 12 - 2400 - 100, rel=2e-3)
    assert figures["Peak import"].context.endswith("with the new PV and no battery")
    assert page.text.count("idle batteries already has the new PV") == 2
    assert "Batteries are bought again after 10 years. PV is bought again after 20 years." in page.text
    assert "its size stops at max_mw, 0.03 MW" in page.text


@pytest.mark.slow
def test_a_trader_with_no_profiles_is_its_own_closed_loop(tmp_path, no_pictures, capsys):
    """Seeing only the present step, it never buys. The schedule buys at 10 and 15, and sells at 20 and 100."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    bess.create_battery(net, 0, 6, 1, soc_percent=0, efficiency=1.0)
    pp.to_json(net, str(tmp_path / "net.json"))
    pd.Series([10, 20, 15, 100] * 2, STEPS, name="buy").rename_axis("time").to_csv(tmp_path / "prices.csv")
    (tmp_path / "study.toml").write_text(
        """format = 3
        net.file = "net.json"
        finance = { investment = 1e6, discount_percent = 5, years = 10 }
        [controller]
        horizon_steps = 1
        stored_value = 0
        objective.buy = { file = "prices.csv", unit = "per_MWh" }"""
    )
    assert main(["run", str(tmp_path), "--out", str(tmp_path / "out")]) == 0
    said = [line for line in capsys.readouterr().out.splitlines() if "the same steps" in line]
    assert len(said) == 2 and "as the baseline" in said[0] and "as the best schedule" in said[1]
    saving = leading(result := bess.Result.load(tmp_path / "out"))["Saving a year"]
    assert amount(saving.value) == pytest.approx(0, abs=1) and saving.context.startswith("in closed loop")
    assert amount(saving.context) == pytest.approx(365 * 6 * (10 + 85), rel=1e-3) and "at best" in saving.context
    assert "Forecast assumed: None needed" in text_of(result)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [{}, {"forecast": "persistence"}, {"type": "schedule"}])
def test_a_study_with_an_investment_makes_the_run_that_it_lacks(tmp_path, no_pictures, controller):
    objective = {"peak": 1000, "peak_period": "day", "buy": 100}
    tables = {
        "batteries": [{"max_e_mwh": 0.3, "sn_mva": 0.03, "efficiency": 1.0}],
        "finance": FINANCE | {"investment": 9000},
    }
    study = site_study(tmp_path, STEPS, 1000 * PEAKY_MW, controller=controller | {"objective": objective}, **tables)
    label, npv = next(iter(leading(run(study, None, out=tmp_path / "out")).items()))

    net = bess.cases.site(PEAKY_MW)
    bess.create_battery(net, 0, 0.3, 0.03, efficiency=1.0)
    terms, net_at_start = bess.Peak(1000, period="day") + bess.EnergyCost(100), copy.deepcopy(net)
    own = bess.MPCController(net, 360, 4, objective=terms, forecast="persistence").run(net, STEPS, verbose=False)
    assert label == "NPV over 10 years"
    assert amount(npv.value) == pytest.approx(own.appraise(9000, bess.Finance(**FINANCE)).npv, abs=1)
    assert amount(npv.context.split(";")[1]) > amount(npv.value) + 1000
    best = bess.schedule(net_at_start, STEPS, 360, objective=terms, verbose=False)
    assert amount(npv.context.split(";")[1]) == pytest.approx(best.appraise(9000, bess.Finance(**FINANCE)).npv, abs=1)


@pytest.mark.slow
def test_the_closed_loop_plans_as_seldom_as_it_is_told():
    def solves(**options):
        result = sized(bess.Peak(1000, period="day") + bess.EnergyCost(100), **options).result
        return (result._pending_runs["closed_loop"]().steps.solves > 0).sum()

    assert solves(replan_steps=4) < solves() == len(STEPS)


@pytest.mark.parametrize("replan_steps", [1, 4])
def test_the_report_says_that_following_plans_can_lower_the_saving(replan_steps):
    net, objective = bess.cases.site(PEAKY_MW), bess.Peak(1000, period="day")
    bess.create_battery(net, 0, 0.3, 0.03)
    best = bess.schedule(net, STEPS[:2], 360, objective=objective, verbose=False)
    mpc = bess.MPCController(net, 360, 4, objective=objective, forecast="persistence", replan_steps=replan_steps)
    closed_loop = mpc.run(net, STEPS[:2], verbose=False)
    set_beside(best, CLOSED_LOOP, closed_loop)
    for result in (closed_loop, best):
        said = [remark for remark in remarks(result, SKIPPED) if "can lower its saving" in remark]
        assert ["up to 4 steps" in remark for remark in said] == [True] * (replan_steps > 1)


@pytest.mark.slow
@pytest.mark.parametrize("over_an_earlier_one", [False, True])
def test_an_interrupted_save_keeps_every_finished_run(tmp_path, no_pictures, over_an_earlier_one):
    result = sized(bess.Peak(1000, period="day") + bess.EnergyCost(100), horizon_steps=4).result
    runs, idle, kept = result._pending_runs, result._idle, []

    def interrupted(folder):
        if over_an_earlier_one:
            bess.Result.load(SAMPLE).save(folder)
        with pytest.raises(KeyboardInterrupt) as caught:
            result.save(folder, overwrite=True)
        (home,) = folder.glob("unfinished-*") if over_an_earlier_one else [folder]
        assert str(home) in caught.value.__notes__[0]
        assert not over_an_earlier_one or len(bess.Result.load(folder).steps) == 4
        assert_same(loaded := bess.Result.load(home), result)
        assert "New batteries" in str(loaded)
        kept.append(
            ("closed_loop" in loaded.other_runs.index, len(loaded.npv_by_size), "with no battery" in text_of(loaded))
        )

    result._idle = fail(KeyboardInterrupt())
    interrupted(tmp_path / "baseline")
    result._idle = idle
    for name in ("closed_loop", "npv_by_size"):
        make, runs[name] = runs[name], fail(KeyboardInterrupt())
        interrupted(tmp_path / name)
        runs[name] = make
    assert kept == [(False, 0, False), (False, 0, True), (True, 0, True)]
    assert "in closed loop" in Page(result.save(tmp_path / "baseline", overwrite=True)).text
