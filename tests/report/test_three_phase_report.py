"""What a three-phase run prints, plots and saves, against `runpp_3ph` on a net that is set by hand."""

import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.report.panels import panels
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.comparing import idle_baseline
from tests.support.nets import drive
from tests.support.results import Page, assert_same, legend, limits, panel, stretched, text_of
from tests.support.unbalanced_nets import bare_street, controlled_3ph, replayed, run_3ph, street

STEPS = [6, 7, 8, 9, 10, 11]
MAX_VM_PU, MIN_VM_PU, MAX_UNBALANCE = 1.08, 1.01, 0.8


def strained_street():
    """The batteries are too small to hold the voltage of phases a and b, the current or the unbalance."""
    net = street("independent", MAX_VM_PU, sn_mva=0.003, name="<b>Shed")
    bess.create_battery(net, 3, 0.004, 0.001, phase="c")
    net.bus["min_vm_pu"], net.line["max_i_ka"] = MIN_VM_PU, 0.04
    net.bus.loc[4, "max_unbalance_percent"] = MAX_UNBALANCE
    return net


def load_flows(net, result):
    """Each column of `res_bus_3ph`, `res_line_3ph` and `res_trafo_3ph`, by step and element."""
    tables = ("bus", "line", "trafo")
    steps = {
        step: [net_copy[f"res_{table}_3ph"].copy() for table in tables] for step, net_copy in replayed(net, result)
    }
    return {
        table: pd.concat({step: found[place] for step, found in steps.items()}).unstack()
        for place, table in enumerate(tables)
    }


@pytest.fixture(scope="module")
def study():
    net = strained_street()
    result = controlled_3ph(net, STEPS, horizon=3)
    return result, load_flows(net, result)


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    return study[0].save(tmp_path_factory.mktemp("three_phase"))


def curves(result, name, baseline=SKIPPED, binned=False):
    found = next(one for one in panels(result, baseline, binned) if one.name == name)
    return {curve.label + curve.suffix: curve for curve in found.curves}


def steps_where(passed):
    return int(passed.any(axis=1).sum())


def test_it_prints_each_phases_voltage(study):
    result, truth = study
    a, b, c = (truth["bus"][f"vm_{phase}_pu"] for phase in "abc")
    over, under = steps_where(a > MAX_VM_PU + 1e-3), steps_where(b < MIN_VM_PU - 1e-3)
    assert over > under > 1
    for phase, vm_pu, rest in (
        ("a", a, f"(past a limit in {over} steps)"),
        ("b", b, f"(past a limit in {under} steps)"),
        ("c", c, "Highest unbalance"),
    ):
        assert f"phase {phase}: {vm_pu.min().min():.4f} to {vm_pu.max().max():.4f} pu {rest}" in text_of(result)


def test_it_prints_each_phases_loading_and_the_neutral_current(study):
    result, truth = study
    for phase in "abc":
        loading = truth["line"][f"loading_{phase}_percent"]
        assert f"Loading, phase {phase}: up to {loading.max().max():.1f} % (line " in text_of(result)
    overloaded = steps_where(truth["line"].loading_a_percent > 100.5)
    assert f"in step 11; past a limit in {overloaded} steps) Loading, phase b" in text_of(result)
    assert f"Neutral current: up to {1e3 * truth['line'].i_n_ka.max().max():.2f} A" in text_of(result)
    assert "Batteries: 1 on phase c, 1 with independent phases" in text_of(result)


def test_the_unbalance_is_set_against_its_limit_where_a_bus_with_none_is_higher(study):
    result, truth = study
    unbalance = truth["bus"].unbalance_percent
    passed = (unbalance[4] > MAX_UNBALANCE + 0.01).sum()
    assert f"Highest unbalance: {unbalance[5].max():.2f} % (bus 5, in step 11; it has no limit)" in text_of(result)
    tightest = f"{unbalance[4].max():.2f} % (bus 4, in step 11; its limit is 0.8 %; past a limit in {passed} steps)"
    assert f"Tightest unbalance: {tightest}" in text_of(result)


def test_the_curves_are_the_load_flows(study):
    result, truth = study
    for phase in "abc":
        band, vm_pu = curves(result, "voltages")[f"Phase {phase}"], truth["bus"][f"vm_{phase}_pu"]
        np.testing.assert_allclose([band.low, band.high], [vm_pu.min(axis=1), vm_pu.max(axis=1)], atol=5e-5)
        for table in ("line", "trafo"):
            recorded = getattr(result, f"{table}_loading_{phase}_percent")
            np.testing.assert_allclose(recorded, truth[table][f"loading_{phase}_percent"], atol=0.05)
        highest = truth["line"][f"loading_{phase}_percent"].max(axis=1)
        np.testing.assert_allclose(curves(result, "loadings_by_phase")[f"Phase {phase}"].values, highest, atol=0.05)
    unbalance, drawn = truth["bus"].unbalance_percent, curves(result, "voltage_unbalance")
    np.testing.assert_allclose(drawn["Highest bus"].values, unbalance.max(axis=1), atol=1e-3)
    np.testing.assert_allclose(drawn["Highest with a limit"].values, unbalance[4], atol=1e-3)
    neutral_ka = curves(result, "neutral_current")["Highest line"].values
    np.testing.assert_allclose(neutral_ka, truth["line"].i_n_ka.max(axis=1), atol=1e-5)


def test_each_battery_is_drawn_on_its_own_phases_or_summed_in_a_long_run(study):
    result = study[0]
    each = curves(result, "battery_p_by_phase")
    assert list(each) == ["<b>Shed (a)", "<b>Shed (b)", "<b>Shed (c)", "storage 1 (c)"]
    np.testing.assert_allclose(sum(each[f"<b>Shed ({phase})"].values for phase in "abc"), result.p_mw[0], atol=1e-9)
    np.testing.assert_allclose(each["storage 1 (c)"].values, result.p_mw[1], atol=1e-9)
    summed = curves(result, "battery_q_by_phase", binned=True)
    np.testing.assert_allclose(summed["All batteries, phase c"].values, result.q_c_mvar[0] + result.q_mvar[1])


def test_the_plot_has_the_limits(study):
    figure = study[0].plot()
    assert limits(panel(figure, "Voltage unbalance")) == [MAX_UNBALANCE]
    assert limits(panel(figure, "Bus voltage")) == [MIN_VM_PU, MAX_VM_PU]
    assert legend(panel(figure, "Highest branch loading")) == ["Phase a", "Phase b", "Phase c", "Limits"]


def test_the_baseline_is_run_in_three_phases(study, folder):
    result = study[0]
    at_rest = {name: 0 * result.p_mw for phase in "abc" for name in (f"p_{phase}_mw", f"q_{phase}_mvar")}
    idle = load_flows(strained_street(), dataclasses.replace(result, **at_rest))
    drawn = curves(result, "voltage_unbalance", idle_baseline(result))["No battery, highest"]
    np.testing.assert_allclose(drawn.values, idle["bus"].unbalance_percent.max(axis=1), atol=1e-3)
    assert Page(folder).row("Highest voltage")[2] == f"{idle['bus'].vm_a_pu.max().max():.4f}"


def test_events_and_episodes_name_the_phase(study, folder):
    page, bus = Page(folder), study[1]["bus"]
    over, under = bus.vm_a_pu > MAX_VM_PU + 1e-3, bus.vm_b_pu < MIN_VM_PU - 1e-3
    assert f"Phase a in {steps_where(over)} steps." in page.text
    assert f"Phase b in {steps_where(under)} steps." in page.text
    by_element = [row[1:3] for row in page.rows if row[0] == "bus 5"]
    assert ["a", str(over[5].sum())] in by_element
    assert ["b", str(under[5].sum())] in by_element
    assert any(row[0].startswith("bus 5 and") and row[1:3] == ["a", str(steps_where(over))] for row in page.rows)


def test_two_phases_of_one_bus_in_one_step_are_one_step(study, tmp_path, no_plots):
    """The labels repeat, so only the events' order tells their steps apart."""
    events = [(0, "overvoltage", "bus", 5, 0.01, "pu", f"Phase {phase}.") for phase in "ac"]
    page = Page(stretched(study[0], [7, 7, 7], events).save(tmp_path))
    assert page.row("bus 5")[:2] == ["a, c", "1"]


def test_the_drawing_has_each_phase_and_names_stay_text(study, folder):
    page, truth = Page(folder), study[1]
    for phase in "abc":
        vm_pu = truth["bus"][f"vm_{phase}_pu"][5]
        assert f"\n{phase}: {vm_pu.min():.4f} to {vm_pu.max():.4f} pu" in page.text
    assert f"neutral up to {1e3 * truth['line'].i_n_ka[3].max():.2f} A" in page.text
    assert "&lt;b&gt;Shed" in (folder / "report.html").read_text("utf-8")
    assert page.row("<b>Shed")[1] == "with independent phases"


@pytest.mark.slow
def test_it_survives_saving_and_loading(study, folder, tmp_path):
    loaded = bess.Result.load(folder)
    assert_same(loaded, study[0])
    assert str(loaded) == str(study[0])
    assert Page(loaded.save(tmp_path)).text == Page(folder).text


def test_cuts_of_asymmetric_rows_show_by_name(tmp_path, no_plots):
    net = bare_street()
    drive(net, "asymmetric_sgen", "p_a_mw", pp.create_asymmetric_sgen(net, 5, name="Roof"), [0.03, 0])
    drive(net, "asymmetric_load", "p_b_mw", pp.create_asymmetric_load(net, 5, name="Kiln"), [0, 0.03])
    bess.create_battery(net, 4, 0.001, 0.001)
    result = controlled_3ph(net, range(2), horizon=2, curtail=True, shed_price=1000)
    page = Page(result.save(tmp_path, baseline=False))
    for label, name, cut_mw in (
        ("Roof", "Curtailed", result.asymmetric_curtailed_mw.loc[0, 0]),
        ("Kiln", "Shed", result.asymmetric_shed_mw.loc[1, 0]),
    ):
        assert cut_mw > 0.001
        assert float(page.row(label)[-1].removesuffix(" kWh")) == pytest.approx(1e3 * cut_mw, rel=1e-3)
        assert curves(result, "generation_and_load")[name].values.max() == pytest.approx(cut_mw)


@pytest.mark.slow
def test_a_run_whose_load_flows_all_failed_still_reports(tmp_path):
    def failing(net, **_):
        net.converged = False
        raise pp.LoadflowNotConverged

    net = street("a")
    idle = bess.IdleController(net, 60, three_phase=True)
    run_3ph(net, range(2), run=failing, continue_on_divergence=True)
    assert "The load flow failed in 2 of 2 steps" in Page(idle.result.save(tmp_path)).text
    assert "Voltage, phase" not in str(idle.result)


def test_a_balanced_baseline_gets_a_warning_and_a_balanced_schedule_is_refused(study, tmp_path, no_plots):
    net = street("balanced")
    with pytest.warns(bess.BessWarning, match="spreads its power evenly"):
        balanced = bess.schedule(net, STEPS, 60)
    result = dataclasses.replace(study[0])
    assert "The baseline had a balanced load flow" in Page(result.save(tmp_path / "one", baseline=balanced)).text
    with pytest.raises(bess.BessError, match="the same three_phase"):
        result.save(tmp_path / "other", schedule=balanced)


def test_a_balanced_report_has_no_word_of_phases(result, tmp_path, no_plots):
    assert "phase" not in (Page(result.save(tmp_path)).text + str(result)).lower().replace("three_phase", "")


def test_a_baselines_two_extremes_share_one_entry_in_the_legend(study, monkeypatch):
    monkeypatch.setattr("pp_bess_mpc.report.pictures.plots.SKIPPED", idle_baseline(study[0]))
    assert legend(panel(study[0].plot(), "Bus voltage")).count("No battery, extremes") == 1
