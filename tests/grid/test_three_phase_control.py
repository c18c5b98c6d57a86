"""What the controller achieves with runpp_3ph as the plant."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from european_feeder import european_feeder

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, controlled, drive, events
from tests.support.street_optimum import least_bill
from tests.support.unbalanced_nets import HOME, SUN, TARIFF, bare_street, controlled_3ph, replayed, run_3ph, street

NOON = range(10, 14)


@cache
def idle_day():
    net = street()
    idle = bess.IdleController(net, 60, objective=bess.EnergyCost(TARIFF), three_phase=True)
    run_3ph(net, range(24))
    return idle.result


@pytest.mark.slow
def test_idle_batteries_show_the_phase_that_passes_its_limit():
    result, passed = idle_day(), events(idle_day(), "overvoltage")
    assert result.summary["cost"] == pytest.approx(21.30918, abs=1e-4)
    assert result.summary["max_vm_pu"] == pytest.approx(1.1699, abs=1e-4) == result.vm_pu.max().max()
    assert result.summary["violation_steps"] == 8 and set(passed.note) == {"Phase a."}
    assert result.summary["min_vm_pu"] == result.vm_b_pu.min().min()


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "max_vm_pu"), [("independent", 1.10), ("balanced", 1.16)])
def test_the_closed_loop_reaches_the_optimum(phase, max_vm_pu):
    result = controlled_3ph(street(phase, max_vm_pu), range(24), objective=bess.EnergyCost(TARIFF))
    best = least_bill(phase == "balanced", max_vm_pu)
    assert abs(result.summary["cost"] - best) < 1e-3 * (idle_day().summary["cost"] - best)
    assert result.summary["max_vm_pu"] == pytest.approx(max_vm_pu, abs=1e-5) and result.events.empty
    assert_sound(result)
    by_phase = [np.hypot(getattr(result, f"p_{one}_mw"), getattr(result, f"q_{one}_mvar")) for one in "abc"]
    assert np.max(by_phase) <= 0.008 * (1 + 1e-6)
    assert (np.ptp(by_phase, axis=0).max() > 1e-3) == (phase == "independent")

    for step, net in replayed(street(phase, max_vm_pu), result, [4, 12, 19]):
        assert result.steps.grid_mw[step] == pytest.approx(net.res_ext_grid_3ph.filter(regex="^p_").sum().sum())
        for name in ("vm_a_pu", "vm_b_pu", "vm_c_pu", "unbalance_percent"):
            assert getattr(result, name).loc[step].tolist() == pytest.approx(net.res_bus_3ph[name].tolist())
        assert result.neutral_ka.loc[step].tolist() == pytest.approx(net.res_line_3ph.i_n_ka.tolist())


@pytest.mark.parametrize("phase", ["a", "b", "c"])
def test_a_single_phase_battery_has_its_whole_rating_on_its_phase(phase):
    prices = pd.Series([500.0, 10.0])
    result = controlled_3ph(street(phase, 1.2, sn_mva=0.005), range(1), 2, objective=bess.EnergyCost(prices))
    assert [getattr(result, f"p_{one}_mw").iat[0, 0] for one in "abc"] == pytest.approx(
        [-0.005 * (one == phase) for one in "abc"], abs=1e-5
    )


@pytest.mark.slow
def test_independent_phases_share_the_q_limits():
    free, limited = (
        controlled_3ph(street(max_q_mvar=most, min_q_mvar=-most), NOON, 4, curtail=True) for most in (0.024, 0.0003)
    )
    assert free.q_a_mvar.abs().max().max() > 0.001
    assert max(getattr(limited, f"q_{one}_mvar").abs().max().max() for one in "abc") == pytest.approx(1e-4, rel=1e-2)


@pytest.mark.slow
def test_an_independent_battery_that_is_away_moves_nothing():
    net = street()
    drive(net, "storage", "in_service", 0, np.arange(24) != 11)
    result = controlled_3ph(net, NOON, 4, curtail=True)
    assert (result.p_a_mw[0] == 0).tolist() == [False, True, False, False]
    assert result.summary["violation_steps"] == 0 and result.steps.curtailed_mw[11] > 0.005


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["balanced", "independent"])
def test_equal_phases_give_the_balanced_dispatch(phase):
    def net():
        net = bare_street()
        net.bus["max_vm_pu"] = 1.07
        drive(net, "load", "p_mw", pp.create_load(net, 3, 0, 0.004), 0.02 * HOME)
        drive(net, "sgen", "p_mw", pp.create_sgen(net, 5, 0, type="wye"), 0.04 * SUN)
        bess.create_battery(net, 4, 0.03, 0.012, phase=phase)
        return net

    options = {"objective": bess.EnergyCost(TARIFF) + bess.Losses(100), "curtail": True}
    one, three = (run(net(), range(8, 16), horizon=8, **options) for run in (controlled, controlled_3ph))
    assert one.summary["curtailed_mwh"] > 0.005 and one.summary["throughput_mwh"] > 0.02
    for table in ("p_mw", "q_mvar", "curtailed_mw"):
        assert np.abs(getattr(one, table) - getattr(three, table)).max().max() < 2e-5
    assert three.summary["cost"] == pytest.approx(one.summary["cost"], rel=1e-4)


@pytest.mark.slow
def test_the_unbalance_limit_is_held_or_reported():
    def run(limit, **options):
        net = street(max_vm_pu=1.3, sn_mva=0.006)
        net.bus.loc[5, "max_unbalance_percent"] = limit
        return controlled_3ph(net, NOON, 4, **options)

    free, held, passed = run(np.nan), run(1.5, curtail=True), run(1.5)
    assert free.summary["max_unbalance_percent"] > 1.7 and free.events.empty
    assert held.summary["max_unbalance_percent"] == pytest.approx(1.5, abs=3e-3) and held.summary["curtailed_mwh"] > 0
    assert held.summary["violation_steps"] == 0 and set(events(held, "curtailment").table) == {"asymmetric_sgen"}
    assert events(passed, "unbalance")["size"].max() == pytest.approx(passed.unbalance_percent[5].max() - 1.5)
    assert passed.summary["max_unbalance_percent"] < free.summary["max_unbalance_percent"]


@pytest.mark.slow
def test_a_scheduled_unbalance_limit_is_foreseen():
    net = street("a", 1.3, soc_percent=100, max_e_mwh=0.012)
    net.bus["max_unbalance_percent"] = np.nan
    drive(net, "bus", "max_unbalance_percent", 5, np.where(np.arange(24) == 12, 1.2, np.nan))
    result = controlled_3ph(net, range(9, 13), 4, objective=bess.Wear(1000) + bess.Losses())
    assert result.summary["violation_steps"] == 0 and result.unbalance_percent[5][12] == pytest.approx(1.2, abs=3e-3)
    assert result.soc_percent[0][11] < 90


@pytest.mark.slow
@pytest.mark.parametrize(("table", "limit"), [("line", 30.0), ("trafo", 12.0)])
def test_each_phases_current_is_held_or_reported(table, limit):
    def net():
        net = street(max_vm_pu=1.3, sn_mva=0.006)
        net[table]["max_loading_percent"] = limit
        return net

    held, passed = controlled_3ph(net(), NOON, 4, curtail=True), controlled_3ph(net(), NOON, 4)
    assert getattr(held, f"{table}_loading_percent").max().max() == pytest.approx(limit, rel=2e-3)
    assert held.summary["violation_steps"] == 0 and set(events(passed, "overload").note) == {"Phase a."}
    assert_sound(passed)


@pytest.mark.slow
def test_meters_count_the_sum_of_the_phases():
    net, site = street(max_vm_pu=1.3), ("line", 2)
    net.ext_grid["min_p_mw"] = -0.001
    result = controlled_3ph(net, range(10, 13), 3, objective=bess.GridLimit(export_mw=0.008, at=site) + bess.Wear(50))
    assert result.summary["violation_steps"] == 0 and result.steps.grid_mw.min() == pytest.approx(-0.001, abs=3e-5)
    for step, plant in replayed(street(), result):
        metered = plant.res_line_3ph.filter(regex="p_._from").loc[2].sum()
        assert result.meter_mw["line 2"][step] == pytest.approx(metered)


@pytest.mark.slow
def test_dispatched_and_shed_rows_work_on_three_phases():
    net = street("balanced", 1.2)
    net.bus["min_vm_pu"] = 0.97
    inverter = pp.create_sgen(net, 5, 0.001, sn_mva=0.004, type="wye")
    charger = pp.create_load(net, 3, 0, max_p_mw=0.01, max_delay_hours=3)
    drive(net, "load", "p_mw", charger, 0.009 * (np.arange(24) == 19))
    pp.create_asymmetric_load(net, 5, p_b_mw=0.012)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    objective = bess.EnergyCost(TARIFF) + bess.GenerationCost()
    result = controlled_3ph(
        net, range(19, 23), 4, objective=objective, shed_price=2000, dispatch={"sgen": [inverter], "load": [charger]}
    )
    assert set(result.events.kind) == {"shedding"} and result.summary["min_vm_pu"] == pytest.approx(0.97, abs=2e-4)
    assert result.flexible_load_mw[charger][19] < 1e-5 and result.flexible_load_mw[charger].sum() == pytest.approx(
        0.009, rel=1e-3
    )
    assert result.sgen_q_mvar[inverter].min() > 0.002
    assert result.summary["cost_generation_cost"] == pytest.approx(50 * result.steps.grid_mw.sum())
    assert_sound(result)


@pytest.mark.slow
def test_a_foreseen_switching_is_planned_for():
    net = street(max_vm_pu=1.3)
    drive(net, "line", "in_service", 3, np.arange(24) != 12)
    result = controlled_3ph(net, NOON, 4)
    assert result.events.empty and result.vm_a_pu[5].isna().tolist() == [False, False, True, False]
    assert result.steps.unsupplied_mw[12] == pytest.approx(0.007 * HOME[12])
    assert_sound(result)


@pytest.mark.slow
def test_the_exact_problem_gives_the_same_plan():
    convex, exact = (
        controlled_3ph(street(), range(10, 12), 6, curtail=True, formulation=one) for one in ("convex", "nonconvex")
    )
    assert exact.summary["fallback_steps"] == 0 and exact.summary["max_vm_pu"] == pytest.approx(1.1, abs=1e-5)
    assert np.abs(convex.p_a_mw - exact.p_a_mw).max().max() < 1e-4


@pytest.mark.slow
def test_compare_schedule_and_step_choose_the_plant_themselves():
    net, options = street(), {"objective": bess.EnergyCost(TARIFF[:14]), "three_phase": True}
    comparison = bess.compare(net, NOON, 60, 4, schedule=True, **options)
    table, best = comparison.table, comparison.results["schedule"]
    assert table.violation_steps.to_dict() == {"idle": 4, "self_consumption": 4, "mpc": 0, "schedule": 0}
    assert table.cost["schedule"] == pytest.approx(table.cost["mpc"], rel=1e-3)
    assert best.bus_price[0].tolist() == pytest.approx(TARIFF[NOON].tolist(), rel=2e-2)
    assert "max_vm_pu" in set(best.binding_limits.limit)

    mpc = bess.MPCController(net, 60, 4, **options)
    assert [mpc.step(net, step).p_mw[0] for step in NOON] == pytest.approx(comparison.results["mpc"].p_mw[0].tolist())


@pytest.mark.slow
def test_sizing_sees_the_phases():
    net = street(max_vm_pu=1.16)
    net.storage = net.storage.iloc[:0]
    prices = {"annual_price_per_mwh": 3e4, "annual_price_per_mva": 1e4}
    sized = bess.size_batteries(net, range(8, 18), 60, [5], **prices, verbose=False, three_phase=True)
    assert sized.batteries.sn_mva.sum() > 0.002 and sized.result.summary["violation_steps"] == 0
    assert sized.result.summary["max_vm_pu"] == pytest.approx(1.16, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("store", [copy.deepcopy, lambda net: pp.from_json_string(pp.to_json(net))])
def test_a_stored_run_carries_on(store):
    whole, net = controlled_3ph(street(), NOON, 4), street()
    controlled_3ph(net, NOON[:2], 4)
    net = store(net)
    run_3ph(net, NOON[2:])
    carried_on = net.controller.object.iloc[-1].result
    assert carried_on.settings["three_phase"] and carried_on.batteries.phase.tolist() == ["independent"]
    pd.testing.assert_frame_equal(carried_on.p_a_mw, whole.p_a_mw, atol=1e-5)


@pytest.mark.slow
def test_the_european_feeder_at_noon(data_dir):
    """benchmarks/three_phase.py runs the whole day."""
    net = european_feeder(data_dir, pv_kw=4)
    net.bus["max_unbalance_percent"], net.storage["soc_percent"] = 1.6, 70.0
    result = controlled_3ph(net, range(44, 48), 12, 15, curtail=True)
    assert set(result.events.kind) == {"curtailment"} and result.summary["curtailed_mwh"] > 1e-3
    assert result.summary["max_vm_pu"] < 1.1002 and result.summary["max_unbalance_percent"] == pytest.approx(
        1.6, abs=3e-3
    )
    ((_, plant),) = replayed(european_feeder(data_dir, pv_kw=4), result, [47])
    assert plant.res_bus_3ph.vm_a_pu.tolist() == pytest.approx(result.vm_a_pu.loc[47].tolist())


def test_the_plot_of_a_plan_spans_all_phases():
    """The lowest phase is at a bus whose furthest phase is a high one."""
    net = street("a", 1.2)
    mpc = bess.MPCController(net, 60, 3, three_phase=True)
    run_3ph(net, [12])
    phases = pd.concat([mpc.result.vm_a_pu, mpc.result.vm_b_pu, mpc.result.vm_c_pu], axis=1).iloc[0]
    drawn = {one.get_label(): one.get_data().values[0] for one in mpc.plan.plot().axes[-1].patches}
    assert drawn == pytest.approx({"Lowest": phases.min(), "Highest": phases.max()}, abs=1e-3)
    assert mpc.plan.vm_pu.iloc[0].min() > phases.min() + 0.01
