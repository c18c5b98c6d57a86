"""Cash flows, ageing and the converter's efficiency, against cases worked by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.results.appraising import appraisal_of
from pp_bess_mpc.results.finance import appraise, asset_table
from tests.support.nets import controlled, empty_net, plate

A_YEAR = 2190 * 400
"""What `arbitrage` saves: it moves 1 MWh from a price of 100 to one of 300, twice in four hours."""


@pytest.fixture
def arbitrage():
    objective = bess.EnergyCost(pd.Series([100.0, 300] * 2), 0)
    return bess.schedule(plate([0, 1] * 2, efficiency=1.0), range(4), 60, objective=objective, verbose=False)


def test_an_annuity(arbitrage):
    case = arbitrage.appraise(4e6, bess.Finance(6, 10))
    assert case.cash_flow.tolist() == pytest.approx([-4e6] + [A_YEAR] * 10, rel=1e-4)
    assert case.npv == pytest.approx(A_YEAR * 7.360087 - 4e6, rel=1e-3)
    assert case.payback_years == pytest.approx(4e6 / A_YEAR, rel=1e-4)
    assert arbitrage.appraise(4e6, bess.Finance(case.irr_percent, 10)).npv == pytest.approx(0, abs=1)
    assert "scaled up to a year from 4 h" in repr(case) and "4.6 years" in repr(case)


def test_upkeep_escalation_replacement_and_the_life_left():
    finance = bess.Finance(10, 5, upkeep_percent=2, escalation_percent=10)
    case = appraise(asset_table(["a"], 1000, 2), 600, finance)
    flows = [-1000, 580, 660 - 20 - 1000, 726 - 20, 798.6 - 20 - 1000, 878.46 - 20 + 500]
    assert case.cash_flow.tolist() == pytest.approx(flows)
    assert case.npv == pytest.approx(sum(flow / 1.1**year for year, flow in enumerate(flows)))
    assert case.payback_years == pytest.approx(1 + 420 / 640)


@pytest.mark.parametrize(
    ("life", "replaced", "left"), [(2.5, [3], 0.4), (4, [], 0), (2, [2], 0), (10, [], 0.6), (4 / 3, [2, 3], 0)]
)
def test_what_wears_out_is_bought_again_in_that_year_but_not_in_the_last_moment(life, replaced, left):
    table = appraise(asset_table(["a"], 1, life), 0, bess.Finance(0, 4)).table
    assert table.index[table.replacement < 0].tolist() == replaced and table.residual.sum() == pytest.approx(left)


def test_the_annual_share_is_the_saving_that_just_pays():
    assert bess.Finance(6, 15).annual_share(15) == pytest.approx(0.06 / (1 - 1.06**-15))
    random = np.random.default_rng(0)
    for rate, years, upkeep, growth, life in random.uniform([0, 1, 0, -3, 0.5], [12, 30, 3, 5, 40], (10, 5)):
        finance = bess.Finance(rate, int(years), upkeep_percent=upkeep, escalation_percent=growth)
        assert appraise(asset_table(["a"], 1, life), finance.annual_share(life), finance).npv == pytest.approx(0)


def test_what_never_pays_has_no_payback_and_a_loss_no_irr():
    slow, loss = (appraise(asset_table(["a"], 1000, 5), saving, bess.Finance(5, 5)) for saving in (100, -10))
    assert slow.payback_years == loss.payback_years == np.inf and slow.irr_percent < 0 and np.isnan(loss.irr_percent)
    assert "not in 5 years" in repr(slow)


def test_rainflow_finds_the_small_cycle_inside_the_large_one(arbitrage):
    arbitrage.soc_percent.iloc[:, 0] = [60, 40, 100, 0]  # From 0: one cycle of depth 1, and one of 0.2.
    for exponent, cycles in ((1, 1.2), (2, 1.04)):
        life = 1 / (2190 * cycles / 5000 + 1 / 10)
        found = arbitrage.ageing(bess.Ageing(5000, 10, end_percent=70, depth_exponent=exponent)).loc[0]
        assert found.to_dict() == pytest.approx(
            {"cycles_per_year": 2190 * 1.2, "fade_percent_per_year": 30 / life, "life_years": life}
        )


def test_an_idle_battery_ages_by_the_calendar():
    net = plate([1], soc_percent=50)
    assert controlled(net, [0], horizon=1).ageing(bess.Ageing()).loc[0].tolist() == pytest.approx([0, 1, 20], abs=1e-2)


def test_the_saving_fades_with_the_capacity_and_returns_with_a_new_battery(arbitrage):
    ageing = bess.Ageing(4 * 4380, 4)  # 4,380 cycles a year take a quarter of its life, and so does the year itself.
    table = arbitrage.appraise(1e6, bess.Finance(0, 3), ageing=ageing).table
    assert (table.saving / A_YEAR).tolist() == pytest.approx([0, 0.95, 0.85, 0.95], abs=1e-3)
    assert table.replacement.sum() == -1e6 and table.residual.sum() == pytest.approx(5e5, rel=1e-3)
    sooner = arbitrage.appraise(1e6, bess.Finance(0, 3), ageing=ageing, life_years=1).table
    assert (sooner.saving[1:] / A_YEAR).tolist() == pytest.approx([0.95] * 3, abs=1e-3)
    assert sooner.replacement.sum() == -2e6


@pytest.mark.slow
def test_a_saved_result_keeps_its_appraisal_and_takes_another(arbitrage, tmp_path):
    case = arbitrage.appraise(1e6, bess.Finance(4, 12, upkeep_percent=1), ageing=bess.Ageing())
    loaded = bess.Result.load(arbitrage.save(tmp_path))
    pd.testing.assert_frame_equal(appraisal_of(loaded, case.yearly_saving).table, case.table)
    assert loaded.appraise(0, bess.Finance(0, 1)).npv == pytest.approx(A_YEAR, rel=1e-4)


def test_a_result_saved_with_no_baseline_names_a_remedy_that_works(arbitrage, tmp_path, no_plots):
    loaded = bess.Result.load(arbitrage.save(tmp_path, baseline=False))
    with pytest.raises(bess.BessError, match=r"IdleController.*save\(folder, baseline=idle_result, overwrite=True\)"):
        loaded.appraise(0, bess.Finance(0, 1))
    net, objective = plate([0, 1] * 2), bess.EnergyCost(pd.Series([100.0, 300] * 2), 0)
    idle = bess.IdleController(net, 60, objective=objective).run(net, range(4), verbose=False)
    loaded.save(tmp_path, baseline=idle, overwrite=True)
    assert bess.Result.load(tmp_path).appraise(0, bess.Finance(0, 1)).npv == pytest.approx(A_YEAR, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: bess.Finance(-1, 10), "discount_percent is -1"),
        (lambda _: bess.Finance(5, 7.5), "whole number of years"),
        (lambda _: bess.Finance(5, 10, upkeep_percent=np.nan), "upkeep_percent"),
        (lambda _: bess.Ageing(0), "cycles is 0"),
        (lambda _: bess.Ageing(end_percent=120), "end_percent"),
        (lambda run: run.ageing(6000), "Give an Ageing"),
        (lambda run: run.appraise(-1, bess.Finance(5, 10)), "investment is -1"),
        (lambda run: run.appraise(1, 0.05), "Give a Finance"),
        (lambda run: run.appraise(1, bess.Finance(5, 10), life_years=0), "life_years is 0"),
        (lambda _: controlled(plate([1]), [0], horizon=1).appraise(1, bess.Finance(5, 10)), "no prices"),
    ],
)
def test_bad_input_is_named(arbitrage, call, message):
    with pytest.raises(bess.BessError, match=message):
        call(arbitrage)


@pytest.mark.parametrize(("efficiency", "kv", "f_hz"), [(0.98, 0.4, 50), (0.95, 20, 60), (1, 0.4, 50)])
def test_a_converter_has_its_efficiency_at_full_load(efficiency, kv, f_hz):
    net = empty_net(f_hz=f_hz)
    pp.create_ext_grid(net, pp.create_bus(net, kv))
    source = bess.create_converter(net, "storage", bess.create_battery(net, 0, 1, 0.2), efficiency=efficiency)
    # With the bridge free and the terminal drawing the rated power, pandapower finds what the bridge must give.
    net.ext_grid.loc[0, "in_service"] = False
    pp.create_load(net, 0, 0.2)
    for _ in range(7):
        pp.runpp(net, init="flat", numba=False)
        net.ext_grid.loc[source, "vm_pu"] /= net.res_bus.vm_pu[0]
    assert 0.2 / net.res_ext_grid.p_mw[source] == pytest.approx(efficiency, abs=1e-5)


@pytest.mark.parametrize("keywords", [{"efficiency": 98}, {"efficiency": 0.98, "r_f_ohm": 0.1}])
def test_a_bad_efficiency_is_named_and_leaves_the_net_as_it_was(keywords):
    net = plate([1])
    with pytest.raises(bess.BessError, match="efficiency"):
        bess.create_converter(net, "storage", 0, **keywords)
    assert len(net.bus) == 2
