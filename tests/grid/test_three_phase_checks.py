"""What a three-phase run refuses, and how it leaves the net."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import pp_bess_mpc as bess
from pp_bess_mpc.grid.internals import clipped_columns
from tests.support.nets import At, drive, events, run, setting
from tests.support.unbalanced_nets import CABLE, GRID, TRAFO, controlled_3ph, run_3ph, street


def without(table, name):
    return lambda net: net[table].pop(name)


def behind_a_delta(net):
    far = pp.create_bus(net, 20)
    pp.create_transformer_from_parameters(net, far, 5, **TRAFO)
    pp.create_asymmetric_load(net, far, p_a_mw=0.001)


REFUSED = [
    ("sgen", "type", lambda net: pp.create_sgen(net, 3, 0.01)),
    ("load", "type", lambda net: pp.create_load(net, 3, 0.01, type=None)),
    ("asymmetric_load", "type", setting("asymmetric_load", "type", 0, "delta")),
    ("asymmetric_sgen", "type", setting("asymmetric_sgen", "type", 0, "PV")),
    ("load", "const_z_p_percent", lambda net: pp.create_load(net, 3, 0.01, const_z_p_percent=50)),
    ("gen", "in_service", lambda net: pp.create_gen(net, 3, 0.01)),
    ("gen", "in_service", lambda net: drive(net, "gen", "in_service", pp.create_gen(net, 3, 0, in_service=False), [0])),
    ("motor", "in_service", lambda net: pp.create_motor(net, 3, 0.01, 0.9)),
    ("ward", "in_service", lambda net: pp.create_ward(net, 3, 0.01, 0, 0, 0)),
    ("dcline", "in_service", lambda net: pp.create_dcline(net, 2, 3, 0.01, 0, 0, 1, 1)),
    ("xward", "", lambda net: pp.create_xward(net, 3, 0.01, 0, 0, 0, 0.1, 0.1, 1)),
    ("impedance", "", lambda net: pp.create_impedance(net, 2, 3, 0.1, 0.1, 1)),
    ("trafo3w", "", lambda net: pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", in_service=False)),
    ("switch", "z_ohm", lambda net: pp.create_switch(net, 2, 3, "b", z_ohm=0.1)),
    ("storage", "p_mw", lambda net: pp.create_storage(net, 3, 0.01, 0.1)),
    ("storage", "phase", setting("storage", "phase", 0, "L1")),
    ("ext_grid", "converter_max_i_ka", lambda net: bess.create_converter(net, "storage", 0)),
    ("ext_grid", "bus", lambda net: pp.create_ext_grid(net, 0, 1.05, **GRID)),
    ("ext_grid", "s_sc_max_mva", setting("ext_grid", "s_sc_max_mva", 0, np.nan)),
    ("ext_grid", "x0x_max", without("ext_grid", "x0x_max")),
    ("line", "r0_ohm_per_km", without("line", "r0_ohm_per_km")),
    ("line", "x0_ohm_per_km", setting("line", "x0_ohm_per_km", 1, 0.0)),
    ("trafo", "mag0_percent", setting("trafo", "mag0_percent", 0, np.nan)),
    ("trafo", "vector_group", setting("trafo", "vector_group", 0, "Dyn5")),
    ("trafo", "vector_group", setting("trafo", "vector_group", 0, "Dd")),
    ("asymmetric_load", "q_b_mvar", setting("asymmetric_load", "q_b_mvar", 0, np.nan)),
    ("load-flow options", "trafo_model", lambda net: pp.set_user_pf_options(net, trafo_model="pi")),
]


@pytest.mark.parametrize(("table", "column", "change"), REFUSED)
def test_what_runpp_3ph_gets_wrong_is_refused_by_name(table, column, change):
    net = street()
    change(net)
    with pytest.raises(bess.InputError) as raised:
        bess.MPCController(net, 60, 4, storage=[0], three_phase=True).check(net, range(1))
    assert [(fault.table, fault.column) for fault in raised.value.faults] == [(table, column)]


def test_all_faults_come_at_once():
    net = street()
    for _, _, change in REFUSED[:6]:
        change(net)
    with pytest.raises(bess.InputError, match="6 faults"):
        bess.IdleController(net, 60, three_phase=True).check(net)


def test_what_shows_only_later_is_refused_then():
    net = street()
    behind_a_delta(net)
    with pytest.raises(bess.InputError, match="bus 6: it has no path to earth"):
        controlled_3ph(net, range(1), 2)
    net = street()
    At(net, {1: setting("gen", "in_service", pp.create_gen(net, 3, 0.01, in_service=False), True)})
    with pytest.raises(bess.InputError, match="gen 0, in_service"):
        controlled_3ph(net, range(2), 2)


def test_bad_arguments_are_named():
    with pytest.raises(bess.InputError, match="phase: 'A' is no connection"):
        street("A")
    with pytest.raises(bess.BessError, match="three_phase is 'no'"):
        bess.MPCController(street(), 60, 4, three_phase="no")


def test_a_controller_that_reads_the_balanced_tables_is_noted():
    net = street()
    net.trafo = net.trafo.assign(tap_side="hv", tap_pos=0, tap_neutral=0, tap_min=-2, tap_max=2, tap_step_percent=1)
    DiscreteTapControl(net, 0, 0.98, 1.02)
    assert any("balanced result tables" in note for note in bess.IdleController(net, 60, three_phase=True).check(net))


@pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
@pytest.mark.parametrize(
    ("three_phase", "plant", "remedy"), [(True, pp.runpp, "run=runpp_3ph"), (False, pp.runpp_3ph, "three_phase=True")]
)
def test_either_without_the_other_is_refused(three_phase, plant, remedy):
    net = street()
    pp.runpp(net, numba=False), pp.runpp_3ph(net, numba=False)
    bess.MPCController(net, 60, 4, three_phase=three_phase)
    with pytest.raises(bess.BessError, match=remedy):
        run(net, NOON, run=plant, numba=False)
    assert len(net.asymmetric_load) == 3


NOON = range(11, 13)


def test_the_batterys_power_counts_once_and_leaves_nothing():
    net = street()
    loads, before = net.asymmetric_load, net.asymmetric_load.copy()
    mpc = bess.MPCController(net, 60, 4, curtail=True, three_phase=True)
    logged = [("storage", "p_mw"), ("res_storage_3ph", "p_a_mw"), ("res_bus_3ph", "p_a_mw")]
    log = run_3ph(net, NOON, [*logged, ("res_asymmetric_load_3ph", "p_a_mw")])
    on_a = mpc.result.p_a_mw[0].tolist()
    assert min(on_a) > 0.005 and log["res_storage_3ph.p_a_mw"][0].tolist() == pytest.approx(on_a)
    assert log["res_bus_3ph.p_a_mw"][4].tolist() == pytest.approx(on_a)
    assert log["storage.p_mw"][0].tolist() == pytest.approx(mpc.result.p_mw[0].tolist())
    assert net.asymmetric_load is loads and len(net.res_asymmetric_load_3ph) == 3
    same = before.columns.difference(["p_a_mw", "p_b_mw", "p_c_mw"])
    pd.testing.assert_frame_equal(loads[same], before[same])


@pytest.mark.slow
def test_a_run_function_may_call_runpp_first():
    def both(net, **options):
        pp.runpp(net, numba=False)
        pp.runpp_3ph(net, numba=False)

    net = street()
    mpc = bess.MPCController(net, 60, 4, three_phase=True)
    run(net, NOON, run=both)
    pd.testing.assert_frame_equal(mpc.result.vm_a_pu, controlled_3ph(street(), NOON, 4).vm_a_pu)
    assert net.res_bus.p_mw[4] == pytest.approx(mpc.result.p_mw[0].iloc[-1])


def failing_at(calls):
    count = iter(range(100))

    def plant(net, **options):
        if next(count) in calls:
            net["converged"] = False
            raise pp.LoadflowNotConverged
        pp.runpp_3ph(net, numba=False)

    return plant


def test_a_failed_load_flow_leaves_nothing():
    net = street()
    mpc = bess.MPCController(net, 60, 4, three_phase=True)
    with pytest.raises(pp.LoadflowNotConverged):
        run(net, NOON, run=failing_at({1}))
    assert len(net.asymmetric_load) == 3 and mpc.result.summary["partial"]


@pytest.mark.parametrize(
    ("calls", "converged"), [({0}, [True, True]), ({0, 1}, [False, True]), ({0, 2}, [False, True])]
)
@pytest.mark.filterwarnings("ignore:In some steps the load flow converged only without")
def test_a_repeated_load_flow_has_the_batteries_too(calls, converged):
    net = street()
    mpc = bess.MPCController(net, 60, 4, three_phase=True)
    run(net, NOON, run=failing_at(calls), continue_on_divergence=True)
    assert mpc.result.steps.converged.tolist() == converged and events(mpc.result, "mismatch").empty
    assert len(net.asymmetric_load) == 3


@pytest.mark.slow
def test_rows_that_an_interrupt_left_in_a_file_go_with_the_next_run():
    def interrupted(net, **options):
        raise KeyboardInterrupt

    net = street()
    bess.MPCController(net, 60, 4, three_phase=True)
    with pytest.raises(KeyboardInterrupt):
        run(net, NOON, run=interrupted)
    assert len(net.asymmetric_load) == 4 and net.storage.p_mw[0] == 0
    for again in (pp.from_json_string(pp.to_json(net)), net):
        run_3ph(again, NOON)
        assert len(again.asymmetric_load) == 3 and events(again.controller.object.iloc[-1].result, "mismatch").empty


@pytest.mark.parametrize(
    "spoil", [setting("res_bus_3ph", "vm_b_pu", 3, np.nan), setting("res_line_3ph", "p_a_to_mw", 1, 0.183)]
)
def test_results_that_are_no_solution_count_as_diverged(spoil):
    calls = iter(range(100))

    def plant(net, **options):
        pp.runpp_3ph(net, numba=False)
        if next(calls) == 0:
            spoil(net)

    net = street()
    mpc = bess.MPCController(net, 60, 4, three_phase=True)
    with pytest.warns(bess.BessWarning, match="called a load flow converged"):
        run(net, NOON, run=plant)
    assert mpc.result.steps.converged.tolist() == [False, True] and mpc.result.soc_percent[0][11] == 50


@pytest.mark.filterwarnings("ignore")
def test_a_nan_that_pandapower_calls_converged_is_a_diverged_step():
    net = street()
    At(net, {step: setting("asymmetric_load", "q_a_mvar", 0, value) for step, value in ((11, np.nan), (12, 0.0))})
    mpc = bess.MPCController(net, 60, 4, three_phase=True)
    run_3ph(net, range(10, 13), continue_on_divergence=True)
    assert mpc.result.steps.converged.tolist() == [True, False, True]


def test_a_line_added_between_steps_is_modelled():
    net = street()
    At(net, {12: lambda net: pp.create_line_from_parameters(net, 1, 5, 0.2, **CABLE)})
    result = controlled_3ph(net, NOON, 4)
    assert events(result, "mismatch").empty and result.neutral_ka[4].notna().tolist() == [False, True]


@pytest.mark.skipif(not clipped_columns({"enforce_p_lims": 1, "enforce_q_lims": 1}), reason="it clips no sgen")
@pytest.mark.parametrize(
    ("option", "limit", "stored"), [("enforce_p_lims", "max_p_mw", True), ("enforce_q_lims", "max_q_mvar", False)]
)
def test_an_option_that_clips_only_the_results_is_refused_where_it_could(option, limit, stored):
    def outcome(**limits):
        net = street()
        pp.create_sgen(net, 3, 0.02, 0.01, type="wye", **limits)
        pp.set_user_pf_options(net, **({option: True} if stored else {}))
        mpc = bess.MPCController(net, 60, 1, three_phase=True)
        run_3ph(net, [0], **({} if stored else {option: True}))
        return mpc.result

    assert outcome().steps.generation_mw[0] == pytest.approx(0.02)
    with pytest.raises(bess.InputError, match=f"sgen 0.*{option}"):
        outcome(**{limit: 0.002})


@pytest.mark.slow
def test_the_tables_of_shunts_and_taps_are_followed():
    def outcome(with_tables):
        net, steps = street(), [1, 2, 3]
        net.trafo = net.trafo.assign(tap_side="hv", tap_neutral=0, tap_pos=1, tap_changer_type="Ratio")
        shunt = pp.create_shunt(net, 5, -0.001, 0.0001, max_step=3)
        drive(net, "shunt", "step", shunt, steps if with_tables else [1, 5, 7])
        if with_tables:
            sizes = np.array([1, 5, 7])
            by_step = {"step": steps, "q_mvar": -0.001 * sizes, "p_mw": 0.0001 * sizes}
            net["shunt_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, **by_step})
            by_tap = {"step": 1, "voltage_ratio": 1.03, "angle_deg": 0.0, "vk_percent": 5.0, "vkr_percent": 1.2}
            net["trafo_characteristic_table"] = pd.DataFrame([{"id_characteristic": 0, **by_tap}])
            net.shunt = net.shunt.assign(step_dependency_table=True, id_characteristic_table=0)
            net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=0, tap_step_percent=1.0)
        else:
            net.trafo = net.trafo.assign(tap_step_percent=3.0, vk_percent=5.0)
        return controlled_3ph(net, range(3), horizon=3)

    tabled, plain = outcome(True), outcome(False)
    assert tabled.events.empty and tabled.steps.converged.all()
    np.testing.assert_allclose(tabled.vm_a_pu, plain.vm_a_pu, atol=1e-6)
    np.testing.assert_allclose(tabled.steps.grid_mw, plain.steps.grid_mw, atol=1e-6)
