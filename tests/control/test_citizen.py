"""The contract with pandapower's control loop."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import run_control
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import OutputWriter, run_timeseries

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PRICE, PV, assert_sound, controlled, drive, empty_net, events, feeder, island, run

LABELS = {
    "offset": pd.RangeIndex(500, 524),
    "gaps": pd.Index(np.arange(24) ** 2),
    "falling": pd.Index(np.arange(24)[::-1]),
    "floats": pd.Index(np.arange(24) / 4),
    "text": pd.Index([f"hour {hour}" for hour in range(24)]),
    "timestamps": pd.date_range("2024-03-31", periods=24, freq="h", tz="Europe/Berlin"),
}


def priced(net, steps, price=PRICE, **options):
    return controlled(net, steps, 60, 6, objective=bess.EnergyCost(price), **options)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_any_labels_give_the_same_dispatch(labels):
    expected = priced(feeder(), range(15, 20))
    result = priced(feeder(labels=labels), labels[15:20], PRICE.set_axis(labels))
    assert result.p_mw.index.equals(labels[15:20])
    np.testing.assert_allclose(result.p_mw, expected.p_mw, atol=1e-9)
    assert result.summary["cost"] == pytest.approx(expected.summary["cost"])


@pytest.mark.parametrize(("steps", "then"), [([2, 3, 17, 18], [19, 20, 21, 22, 23]), ([1, 7, 13], [19])])
def test_the_horizon_follows_the_runs_own_steps(steps, then):
    course = steps + then
    expected = priced(feeder(LOAD[course], PV[course]), range(len(steps)), PRICE[course].reset_index(drop=True))
    np.testing.assert_allclose(priced(feeder(), steps).p_mw, expected.p_mw, atol=1e-9)


def test_a_tuple_and_a_repeated_label():
    if pp.__version__ >= "3.5":  # Before, pandapower did not read a tuple as the first and the last step.
        assert priced(feeder(), (3, 5)).steps.index.tolist() == [3, 4, 5]
    assert priced(feeder(), [3, 4, 3, 5]).steps.index.tolist() == [3, 4, 3, 5]


@pytest.mark.slow
def test_a_following_run_carries_on_and_any_other_starts_afresh():
    unbroken, net = priced(feeder(), range(14, 22)), feeder()
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE))
    run(net, range(14, 18))
    first = mpc.result
    run(net, range(18, 22))
    np.testing.assert_allclose(mpc.result.p_mw, unbroken.p_mw, atol=1e-6)
    assert first.summary["steps"] == 4
    soc = net.storage.soc_percent[0]
    run(net, range(14, 16))
    assert mpc.result.steps.index.tolist() == [14, 15] and mpc.result.batteries.start_soc_percent[0] == soc


def test_arguments_can_be_changed_between_runs():
    net = feeder()
    mpc = bess.MPCController(net, 60, 6)
    run(net, range(17, 19))
    mpc.objective = bess.EnergyCost(PRICE)
    assert mpc.result.summary["cost"] == pytest.approx(mpc.result.summary["loss_mwh"])
    run(net, [19])
    mpc.objective.buy = 2 * PRICE
    run(net, [20])
    assert mpc.result.steps.index.tolist() == [20]
    assert mpc.result.summary["cost"] == pytest.approx(2 * PRICE[20] * mpc.result.steps.grid_mw[20])


@pytest.mark.parametrize("call", [run_control, lambda net: pp.runpp(net, run_control=True)])
def test_run_control_alone_takes_one_step_each_time(call):
    net = feeder(trafo_mva=0.05)
    net.sgen.p_mw = 0.13
    mpc = bess.MPCController(net, 15, 4, curtail=True)
    for _ in range(2):
        call(net)
        assert net.res_trafo.loading_percent[0] == pytest.approx(100, abs=0.1)
        assert net.sgen.p_mw[0] == 0.13
    assert mpc.result.steps.index.tolist() == [0, 1]
    assert net.storage.soc_percent[0] == pytest.approx(50 + 0.95 * mpc.result.p_mw[0].sum() * 250)
    assert net.storage.soc_percent[0] > 60


def test_the_hooks_can_be_driven_by_hand():
    expected, net = priced(feeder(), range(16, 20)), feeder()
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE))
    for step in range(16, 20):
        for controller in net.controller.object:
            controller.time_step(net, step)
        run_control(net)
        mpc.finalize_step(net, step)
    np.testing.assert_allclose(mpc.result.p_mw, expected.p_mw, atol=1e-9)


def test_controllers_in_either_order():
    net = feeder(None, None)
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE))
    drive(net, "load", "p_mw", 0, LOAD)
    drive(net, "sgen", "p_mw", 0, PV)
    run(net, range(15, 20))
    np.testing.assert_allclose(mpc.result.p_mw, priced(feeder(), range(15, 20)).p_mw, atol=1e-9)


@pytest.mark.parametrize("make", [feeder, lambda: feeder(None, None), lambda: island(50, 20, 3)])
def test_one_load_flow_a_step_and_the_users_options_stay(make, monkeypatch):
    net, calls, solve = make(), [], pp.powerflow._run_pf_algorithm
    monkeypatch.setattr(pp.powerflow, "_run_pf_algorithm", lambda *a, **k: calls.append(1) or solve(*a, **k))
    options = dict(net.user_pf_options)
    bess.MPCController(net, 1, 3)
    log = run(net, range(3), [("res_bus", "vm_pu")])
    assert len(calls) == 3 and (log["res_bus.vm_pu"] > 0.5).all().all()
    assert net.user_pf_options == options and type(net.user_pf_options) is dict


def test_the_load_flow_starts_from_our_solution():
    net = feeder()
    priced(net, range(3))
    assert net._ppc["iterations"] == 0


@pytest.mark.parametrize(
    "options", [{"init": "dc"}, {"init": "results"}, {"init_vm_pu": 1.0}, {"algorithm": "iwamoto_nr"}]
)
def test_the_users_own_start_is_respected(options):
    net = feeder()
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE))
    run(net, range(17, 20), **options)
    np.testing.assert_allclose(mpc.result.p_mw, priced(feeder(), range(17, 20)).p_mw, atol=1e-9)


def test_the_default_writer_does_not_switch_on_recycling():
    net = feeder()
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE))
    writer = OutputWriter(net)
    run_timeseries(net, range(17, 20), verbose=False)
    np.testing.assert_allclose(writer.output["res_bus.vm_pu"], mpc.result.vm_pu)
    assert mpc.result.vm_pu[3].nunique() == 3 and net.controller.recycle[mpc.index] is False


def test_name_index_level_and_service_state():
    net = feeder()
    Controller(net, level=3, in_service=False)
    mpc = bess.MPCController(net, 60, 6, name="mine", index=9, in_service=False)
    assert net.controller.loc[9, ["name", "level", "in_service"]].tolist() == ["mine", 3, False]
    idle = bess.IdleController(net, 60, level=-0.5, in_service=False)
    assert net.controller.level[idle.index] == -0.5
    run(net, range(2))
    with pytest.raises(bess.BessError, match="run_timeseries"):
        _ = mpc.result


def test_a_controller_that_acts_later_is_named():
    net = feeder()
    mpc = bess.MPCController(net, 60, 6)
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01, level=2)
    assert "level=2" in mpc.check(net)[0]


@pytest.mark.parametrize("options", [{}, {"init_vm_pu": 1.0}])
def test_an_island_whose_bridge_voltage_is_a_bad_start(options):
    net = empty_net()
    pp.create_buses(net, 3, [0.4, 20, 0.4])
    for low in (0, 2):
        pp.create_transformer(net, 1, low, "0.25 MVA 20/0.4 kV")
    pp.create_load(net, 2, 0.02)
    pp.create_sgen(net, 2, 0.06)
    bess.create_converter(net, "storage", bess.create_battery(net, 0, 0.2, 0.1))
    mpc = bess.MPCController(net, 15, 4)
    run(net, range(3), **options)
    assert mpc.result.events.empty and net.ext_grid.vm_pu[0] < 0.85
    assert_sound(mpc.result)


def test_two_controllers_share_a_net():
    net = feeder()
    other = bess.create_battery(net, 2, 0.05, 0.02)
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE), storage=[0])
    rule = bess.SelfConsumptionController(net, 60, storage=[other])
    run(net, range(16, 20))
    np.testing.assert_allclose(mpc.result.vm_pu, rule.result.vm_pu)
    assert_sound(mpc.result)
    assert_sound(rule.result)


def test_a_diverged_step_is_marked_and_the_next_is_normal():
    load = np.where(np.arange(24) == 18, 5.0, LOAD)
    net = feeder(load)
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE))
    log = run(net, range(16, 22), continue_on_divergence=True)
    result = mpc.result
    assert log["Parameters"].powerflow_failed[18] and events(result, "divergence").step.tolist() == [18]
    assert result.vm_pu.loc[18].isna().all() and result.soc_percent[0][18] == pytest.approx(result.soc_percent[0][17])
    assert result.summary["diverged_steps"] == 1 and result.summary["min_vm_pu"] > 0.9
    assert not result.steps.fallback.loc[19:].any() and result.p_mw[0][19] < -0.01
    assert_sound(result)


def test_a_divergence_that_escapes_keeps_the_steps_done_and_leaves_the_net_clean():
    def runpp(net, **options):
        pp.runpp(net, **options)
        if net.load.p_mw[0] == LOAD[13]:
            raise pp.LoadflowNotConverged

    net = feeder(trafo_mva=0.03, soc_percent=100)
    mpc = bess.MPCController(net, 60, 6, curtail=True)
    with pytest.raises(pp.LoadflowNotConverged):
        run(net, range(11, 15), run=runpp)
    assert mpc.result.summary["steps"] == 2 and mpc.result.summary["partial"]
    assert dict(net.user_pf_options) == {}
    run(net, range(13, 15))
    assert mpc.result.summary["steps"] == 4 and not mpc.result.summary["partial"]
    np.testing.assert_allclose(mpc.result.steps.available_mw, PV[11:15])


def test_another_controller_that_does_not_converge():
    class Restless(Controller):
        def time_step(self, net, time):
            self.time = time

        def is_converged(self, net):
            return self.time != 1

    net = feeder()
    Restless(net)
    mpc = bess.MPCController(net, 60, 6)
    run(net, range(3), continue_on_divergence=True, max_iter=2)
    assert mpc.result.steps.converged.tolist() == [True, False, True]
