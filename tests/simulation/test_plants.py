"""The built-in plant against pandapower's, and pandapower's checks of it."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl
from pandapower.timeseries import OutputWriter

import pp_bess_mpc as bess
from pp_bess_mpc.physics.many_load_flows import ManyLoadFlows
from pp_bess_mpc.results.data import STEP_TABLES
from pp_bess_mpc.simulation.plants.flows import Flows
from tests.drawn.test_random_microgrids import random_microgrid
from tests.grid.test_any_net import random_net
from tests.support.nets import LOAD, PRICE, PV, At, assert_sound, drive, events, feeder, island, run, setting
from tests.support.seeds import seeds
from tests.support.studies import ROOT
from tests.support.studies import run as run_study

TWO_DAYS = range(48)


def two_days(**options):
    return feeder(np.tile(LOAD, 2), np.r_[PV, 0.7 * PV], **options)


def assert_same(ours, theirs, tolerance=1e-6):
    """Powers are compared as a share of the largest import, and loadings and SoCs as fractions."""
    size = max(theirs.steps[["grid_mw", "load_mw"]].abs().max().max(), 1e-3)
    for name in STEP_TABLES:
        one, other = (getattr(result, name).drop(columns="controller_ms", errors="ignore") for result in (ours, theirs))
        assert one.columns.equals(other.columns), name
        for column in one.columns if name == "steps" else [slice(None)]:
            unit = column if name == "steps" else name
            scale = 100 if unit.endswith(("percent", "degree")) else 1 if unit.endswith("_pu") else size
            scale = 1e3 * size if unit.endswith(("cost", "price", "value")) else scale
            ours_, theirs_ = (table.loc[:, column].to_numpy(float) for table in (one, other))
            np.testing.assert_allclose(ours_, theirs_, rtol=tolerance, atol=tolerance * scale, err_msg=unit)
    named = ["step", "kind", "table", "element", "unit", "note"]
    pd.testing.assert_frame_equal(ours.events[named], theirs.events[named])
    np.testing.assert_allclose(ours.events["size"], theirs.events["size"], rtol=1e-3, atol=100 * tolerance)
    assert ours.notes == theirs.notes
    assert ours.summary["cost"] == pytest.approx(theirs.summary["cost"], rel=10 * tolerance, abs=tolerance)


def on_both_plants(net, make, steps, tolerance=1e-6):
    """pandapower's side is its own `run_timeseries`, which recycles nothing."""
    ours, theirs = copy.deepcopy(net), copy.deepcopy(net)
    result, controller = make(ours).run(ours, steps), make(theirs)
    run(theirs, steps, **({"run": pp.runpp_3ph} if controller.three_phase else {}))
    assert result.settings["plant"] == "built-in" and "plant_reason" not in result.settings
    assert_same(result, controller.result, tolerance)
    results = "res_bus_3ph" if controller.three_phase else "res_bus"
    for table in ("storage", "load", "sgen", "gen", "ext_grid", results):
        both = (one[table].drop(columns="backlog_parts", errors="ignore") for one in (ours, theirs))  # It is text.
        pd.testing.assert_frame_equal(*both, atol=100 * tolerance, check_dtype=False)
    return result


def idle(net, **options):
    return bess.IdleController(net, 60, **options)


def rule(net, **options):
    return bess.SelfConsumptionController(net, 60, **options)


def with_profiles(net, steps=6):
    random = np.random.default_rng(1)
    for table in ("load", "sgen"):
        for label in net[table].index[:3]:
            drive(net, table, "p_mw", label, net[table].p_mw[label] * random.uniform(0.3, 1.2, steps))
    mw = net.load.p_mw.iloc[-1] / 2
    net.storage.drop(net.storage.index, inplace=True)
    bess.create_battery(net, net.load.bus.iloc[-1], 2 * mw, mw)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        stock.example_simple,
        stock.example_multivoltage,
        stock.case9,
        stock.case30,
        stock.case33bw,
        stock.create_cigre_network_lv,
        lambda: stock.create_cigre_network_mv("all"),
        stock.mv_oberrhein,
    ],
)
def test_stock_nets(make):
    result = on_both_plants(with_profiles(make()), rule, range(6))
    assert_sound(result)


@pytest.mark.parametrize("seed", seeds(8))
def test_random_nets(seed):
    random = np.random.default_rng([20, seed])
    net, prices = random_net(random), pd.Series(random.uniform(20, 200, 12))
    mw = net.storage.sn_mva.mean()
    terms = [bess.EnergyCost(prices, 10), bess.Peak(50, period=4), bess.GridLimit(mw, mw), bess.Cycles(0.2)]
    terms += [bess.Ramp(mw / 200), bess.Reserve(soc_percent=30), bess.Reserve(mw=mw / 4, hours=0.5)]
    objective = sum((terms[one] for one in random.permutation(len(terms))[:3]), bess.Losses())
    on_both_plants(net, lambda net: (idle, rule)[seed % 2](net, objective=objective), range(8))
    if seed < 4:
        on_both_plants(
            net, lambda net: bess.MPCController(net, 60, 3, objective=objective, curtail=True), range(4), 1e-5
        )


@pytest.mark.slow
def test_switching_taps_shunts_and_limits_that_follow_profiles():
    net, step = two_days(trafo_mva=0.05), np.arange(48)
    spare = pp.create_line_from_parameters(net, 1, 3, 0.5, 0.2, 0.08, 250, 0.1)
    drive(net, "switch", "closed", pp.create_switch(net, 3, spare, "l", in_ka=0.01), step % 20 < 9)
    drive(net, "line", "in_service", 1, (step < 30) | (step > 34))
    drive(net, "trafo", "tap_pos", 0, step // 16 - 1.0)
    drive(net, "shunt", "q_mvar", pp.create_shunt(net, 2, 0, 0.001), -0.01 * (step % 5))
    drive(net, "ext_grid", "vm_pu", 0, 1 + 0.002 * (step % 7))
    drive(net, "ext_grid", "max_p_mw", 0, np.where(step > 24, 0.03, np.nan))
    drive(net, "poly_cost", "cp1_eur_per_mw", pp.create_poly_cost(net, 0, "ext_grid", 0), 100.0 + step)
    pp.create_pwl_cost(net, 0, "sgen", [[0, 0.03, 5], [0.03, 1, 20]])
    result = on_both_plants(net, lambda net: rule(net, objective=bess.GenerationCost()), TWO_DAYS)
    assert {"overload", "import_limit"} <= set(result.events.kind) and result.vm_pu[3].isna().sum() == 5
    assert any("in_ka is passed" in note for note in result.notes)


@pytest.mark.slow
def test_zip_loads_motors_wards_and_shared_slacks():
    net = two_days()
    pp.create_load(net, 0, 0.05, 0.02, const_z_p_percent=60, const_i_p_percent=20, const_z_q_percent=50)
    pp.create_load(net, 1, 0.02, 0.01, const_i_p_percent=100)
    net.ext_grid.vm_pu = 1.03
    pp.create_gen(net, 0, 0.01, 1.03, slack=True, slack_weight=3, min_q_mvar=-0.001, max_q_mvar=0.001)
    pp.create_motor(net, 2, 0.01, 0.85)
    pp.create_ward(net, 2, 0.004, 0.001, 0.003, 0.002)
    pp.create_asymmetric_sgen(net, 2, 0.001, 0.002)
    pp.create_storage(net, 2, 0.003, 0.01, in_service=True)
    on_both_plants(net, lambda net: rule(net, storage=[0], objective=bess.EnergyCost(100, at=("trafo", 0))), range(30))


@pytest.mark.slow
def test_an_island_that_sheds():
    net = island(60, np.r_[0, 30, 0, 80, 95], 5, soc_percent=[20.3] * 4)
    result = on_both_plants(net, lambda net: bess.SelfConsumptionController(net, 1), range(5), 1e-5)
    assert result.summary["shed_mwh"] > 0


@pytest.mark.slow
def test_a_schedule_with_curtailment_and_reactive_power():
    net = two_days(trafo_mva=0.04)
    options = {"objective": bess.EnergyCost(pd.concat([PRICE] * 2, ignore_index=True), 40), "curtail": True}
    ours, theirs = (
        bess.schedule(net, TWO_DAYS, 60, plant=plant, dispatch={"sgen": [0]}, **options)
        for plant in ("auto", "pandapower")
    )
    assert_same(ours, theirs)
    assert ours.summary["curtailed_mwh"] > 0.005 and ours.summary["violation_steps"] == 0
    assert ours.summary["checked_steps"] < 16 and theirs.summary["checked_steps"] == 48


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
def test_random_microgrids(seed):
    net, make, *_ = random_microgrid(seed)
    on_both_plants(net, make, range(4), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("study", sorted(path.parent.name for path in ROOT.glob("networks/*/study.toml")))
def test_ready_studies(tmp_path, study):
    results = []
    for plant in ("auto", "pandapower"):
        (tmp_path / "plant.toml").write_text(f'format = 3\n[controller]\ntype = "mpc"\nplant = "{plant}"')
        results.append(run_study(ROOT / "networks" / study, 5, controller=tmp_path / "plant.toml"))
    assert [result.settings["plant"] for result in results] == ["built-in", "pandapower"]
    assert_same(*results, 1e-5)


def counted_load_flows(monkeypatch):
    calls = {"full": 0, "recycled": 0}

    def count(kind, real, *given, **named):
        calls[kind] += 1
        return real(*given, **named)

    for kind, name in (("full", "_powerflow"), ("recycled", "_recycled_powerflow")):
        monkeypatch.setattr(pp.run, name, partial(count, kind, getattr(pp.run, name)))
    return calls


def test_checked_steps_are_those_that_pandapower_solved(monkeypatch):
    calls, net = counted_load_flows(monkeypatch), feeder(np.tile(LOAD, 20), np.tile(PV, 20))
    writer = OutputWriter(net, output_path=None)
    result = rule(net).run(net, range(480))
    assert 16 < result.summary["checked_steps"] == calls["full"] < 30
    assert net.output_writer.object.iat[0] is writer and not writer.output


@pytest.mark.parametrize("where", ["everywhere", "at the highest voltage", "in a loading"])
def test_pandapower_takes_over_from_a_spoilt_plant(monkeypatch, where):
    expected = rule(net := two_days()).run(net, TWO_DAYS, plant="pandapower")
    solve, results = ManyLoadFlows.solve, Flows.results

    def spoilt_voltages(self, *given):
        v, solved = solve(self, *given)
        highest = np.abs(v).max(axis=1, keepdims=True) > expected.summary["max_vm_pu"] - 1e-8
        return v * (1 + 1e-4 * (highest | (where == "everywhere"))), solved

    def spoilt_loading(self, *given):
        found, by_phase = results(self, *given)
        return found | {("line", "loading_percent"): 1.1 * found["line", "loading_percent"]}, by_phase

    monkeypatch.setattr(
        *((Flows, "results", spoilt_loading) if "loading" in where else (ManyLoadFlows, "solve", spoilt_voltages))
    )
    with pytest.warns(bess.BessWarning, match="pandapower took over"):
        result = rule(net := two_days()).run(net, TWO_DAYS)
    assert result.summary["checked_steps"] == 48 and result.settings["plant"] == "pandapower"
    assert len(result.notes) == 1 and "failed its check" in result.settings["plant_reason"]
    assert_same(replace(result, notes=[]), expected)


def test_pandapower_goes_on_from_a_step_that_ours_cannot_solve(monkeypatch):
    expected, solve = rule(net := two_days()).run(net, TWO_DAYS), ManyLoadFlows.solve
    monkeypatch.setattr(
        ManyLoadFlows,
        "solve",
        lambda self, v, *given: (solve(self, v, *given)[0], np.arange(len(v)) < 30 * (len(v) > 30)),
    )
    with pytest.warns(bess.BessWarning, match="at time step 30. So pandapower took over"):
        result = rule(net := two_days()).run(net, TWO_DAYS)
    assert 18 < result.summary["checked_steps"] < 40
    assert_same(replace(result, notes=[]), expected)


@pytest.mark.slow
def test_a_step_with_no_solution_is_recorded_and_the_built_in_plant_goes_on():
    load = np.where(np.arange(48) == 7, 9, np.tile(LOAD, 2))
    with pytest.warns(bess.BessWarning, match="diverged in 1 of 48 steps"):
        ours, theirs = (
            rule(net := feeder(load, np.tile(PV, 2))).run(net, TWO_DAYS, plant=plant)
            for plant in ("auto", "pandapower")
        )
    assert_same(ours, theirs)
    assert events(ours, "divergence").step.tolist() == [7] and ours.summary["checked_steps"] < 30


@pytest.mark.slow
def test_with_another_controller_pandapower_solves_every_step_and_recycles(monkeypatch):
    def study():
        net = feeder(km=0.6)
        DiscreteTapControl(net, 0, 0.995, 1.01)
        At(net, {9: setting("line", "length_km", 0, 0.3), 15: setting("load", "in_service", 0, False)})
        return net, rule(net)

    net, controller = study()
    run(net, range(24))
    calls, (net, again) = counted_load_flows(monkeypatch), study()
    result = again.run(net, range(24))
    assert_same(result, controller.result)
    assert "DiscreteTapControl" in result.settings["plant_reason"] or "(At)" in result.settings["plant_reason"]
    assert result.summary["checked_steps"] == 24 and calls["recycled"] > 3 * calls["full"] > 6


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda net: pp.set_user_pf_options(net, algorithm="iwamoto_nr"), "algorithm"),
        (lambda net: pp.create_dcline(net, 1, 2, 0.001, 1, 0, 1.0, 0.999), "DC line"),
        (lambda net: (pp.create_gen(net, 2, 0.01), pp.set_user_pf_options(net, enforce_q_lims=True)), "enforce_q_lims"),
    ],
)
def test_what_ours_does_not_reproduce_is_left_to_pandapower(change, reason):
    change(net := feeder())
    result = idle(net).run(net, range(3))
    assert reason in result.settings["plant_reason"] and result.summary["checked_steps"] == 3


@pytest.mark.slow
def test_a_run_carries_on_and_survives_saving():
    net = two_days()
    whole = rule(net_copy := copy.deepcopy(net)).run(net_copy, TWO_DAYS)
    first = rule(net).run(net, range(30)).summary["checked_steps"]
    net = pp.from_json_string(pp.to_json(net))
    controller = net.controller.object.iloc[-1]
    assert controller.result.summary["checked_steps"] == first < 30
    run(net, range(30, 34))
    result = controller.run(net, range(34, 48))
    assert_same(result, whole)
    assert first + 4 < result.summary["checked_steps"] < 48


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"plant": "ours"}, "plant is 'ours'"), ({"time_steps": 24}, "range"), ({"net": feeder()}, "not in service")],
)
def test_bad_arguments_of_run_are_named(arguments, message):
    net = feeder()
    with pytest.raises(bess.BessError, match=message):
        idle(net).run(**{"net": net, "time_steps": range(2), **arguments})


def test_no_progress_bar_is_written_into_a_file(capsys):
    idle(net := feeder()).run(net, range(2), verbose=True)
    assert capsys.readouterr().err == ""
