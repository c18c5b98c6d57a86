import copy

import numpy as np
import pandapower as pp
import pytest
import simbench

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, controlled, run

CODE, WEEK = "1-LV-rural1--2-sw", range(13152, 13824)


@pytest.fixture(scope="module")
def stock():
    return simbench.get_simbench_net(CODE)


@pytest.fixture
def grid(stock, monkeypatch):
    monkeypatch.setattr(simbench, "get_simbench_net", lambda code: copy.deepcopy(stock))
    return lambda profile, **options: bess.cases.simbench_grid(CODE, storage_profile=profile, **options)


def stock_study(stock):
    net = copy.deepcopy(stock)
    simbench.apply_const_controllers(net, simbench.get_absolute_values(net, True))
    return net


def test_idle_batteries_reproduce_the_stock_study(stock, grid):
    expected = run(stock_study(stock), range(13486, 13490), [("res_trafo", "loading_percent")], recycle=False)
    net = grid("pv")
    idle = bess.IdleController(net, 15)
    run(net, range(13486, 13490))
    np.testing.assert_allclose(idle.result.trafo_loading_percent, expected["res_trafo.loading_percent"], atol=1e-4)
    assert idle.result.summary["max_loading_percent"] == pytest.approx(209, abs=0.6)
    assert not idle.result.notes and (net.storage.eta_charge == 0.95).all()


def test_the_taps_are_noted_as_ignored_or_applied(grid):
    stock, tapped = grid("pv"), grid("pv", apply_taps=True)
    (note,) = bess.MPCController(stock, 15, 4).check(stock)
    assert "apply_taps=True" in note and not bess.MPCController(tapped, 15, 4).check(tapped)
    for net in (stock, tapped):
        pp.runpp(net)
    ratio = 1 + stock.trafo.tap_pos[0] * stock.trafo.tap_step_percent[0] / 100
    assert stock.res_trafo.vm_lv_pu[0] / tapped.res_trafo.vm_lv_pu[0] == pytest.approx(ratio, abs=2e-3) and ratio != 1


def test_dropped_generation_is_credited_to_no_controller(grid):
    table = bess.compare(grid("drop"), range(13487, 13489), 15, 4).table
    assert table.generation_mwh.nunique() == 1
    assert table.max_loading_percent["idle"] == pytest.approx(141, abs=0.6)


def test_the_stock_storage_rows_are_refused(stock):
    with pytest.raises(bess.InputError) as caught:
        bess.compare(stock_study(stock), range(2), 15, 4)
    assert {(fault.column, fault.index) for fault in caught.value.faults} == {
        (name, index) for name in ("max_p_mw", "p_mw") for index in range(5)
    }


@pytest.mark.slow
def test_the_week_with_curtailment(grid):
    result = controlled(grid("pv"), WEEK, 15, 96, curtail=True)
    assert result.summary["max_loading_percent"] <= 100.5 and result.summary["curtailed_mwh"] <= 0.78
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert result.steps.max_loading_percent[result.steps.curtailed_mw > 0].min() > 99.5
    assert_sound(result)


@pytest.mark.slow
def test_the_hardest_day_without_the_storage_profiles_needs_no_curtailment(grid):
    result = controlled(grid("drop"), range(13440, 13536), 15, 96)
    assert result.events.empty and result.summary["max_loading_percent"] > 90


@pytest.mark.parametrize("wrong", [{"code": "rural"}, {"code": CODE, "storage_profile": "keep"}])
def test_wrong_arguments(wrong):
    with pytest.raises(bess.BessError, match="Give"):
        bess.cases.simbench_grid(**wrong)
