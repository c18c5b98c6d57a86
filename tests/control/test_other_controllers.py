"""What other controllers write is forecast correctly, held with a note, or a fault."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteShuntController, DiscreteTapControl
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData
from pandapower.timeseries.data_source import DataSource

import pp_bess_mpc as bess
from tests.support.nets import PRICE, At, controlled, events, feeder, run, setting

MW = np.array([0.0, 0.03, 0.04, 0.02, 0.01, 0.02])


class Scaled(ConstControl):
    def time_step(self, net, time):
        super().time_step(net, time)
        net.load.loc[self.element_index, "p_mw"] *= self.factor


class Own(Controller):
    """As in pandapower's tutorial, it does not say what it writes."""

    def __init__(self, net, table, name, values, hook="control_step", **options):
        super().__init__(net, **options)
        self.place, self.values, self.hook, self.applied = (table, name), values, hook, False

    def _write(self, net, hook):
        if hook == self.hook and self.value is not None:
            net[self.place[0]].at[0, self.place[1]] = self.value

    def time_step(self, net, time):
        self.value, self.applied = self.values[time], False
        self._write(net, "time_step")

    def control_step(self, net):
        self._write(net, "control_step")
        self.applied = True

    def finalize_control(self, net):
        self._write(net, "finalize_control")

    def is_converged(self, net):
        return self.applied


def scaled(factor, **options):
    net = feeder(None, None)
    Scaled(net, "load", "p_mw", [0], ["x"], DFData(pd.DataFrame({"x": MW / factor}))).factor = factor
    return controlled(net, range(4), 60, 3, **options)


def test_a_subclass_that_converts_its_data_is_held_even_while_it_writes_0():
    result = scaled(1e-3)
    np.testing.assert_allclose(result.steps.forecast_demand_mw[1:], MW[:3])
    assert "load 0, p_mw: the net does not hold what the profile says" in result.notes[-1]


def test_a_subclass_that_converts_its_data_late_in_the_step_is_held():
    class Late(ConstControl):
        def control_step(self, net):
            net.load.loc[0, "p_mw"], self.applied = self.values / 2, True

    net = feeder(None, None)
    Late(net, "load", "p_mw", 0, "x", DFData(pd.DataFrame({"x": 2 * MW})))
    result = controlled(net, range(1, 4), 60, 3)
    np.testing.assert_allclose(result.steps.forecast_demand_mw[1:], MW[1:3])
    assert "the net does not hold what the profile says" in result.notes[0]


def test_a_subclass_that_follows_its_data_is_forecast():
    np.testing.assert_allclose(scaled(1.0).steps.forecast_demand_mw[2:], MW[2:4])


def test_the_users_forecast_takes_the_place_of_holding():
    result = scaled(1e-3, forecast={"load.p_mw": pd.DataFrame({0: MW})})
    np.testing.assert_allclose(result.steps.forecast_demand_mw[1:], MW[1:4])
    assert not result.notes


def test_looking_ahead_does_not_use_up_a_stream():
    class Stream(DataSource):
        def __init__(self):
            self.left = list(MW)

        def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
            return self.left.pop(0)

    net = feeder(None, None)
    ConstControl(net, "load", "p_mw", 0, "x", Stream())
    result = controlled(net, range(4), 60, 3)
    np.testing.assert_allclose(result.steps.load_mw, MW[:4])
    assert "answers differently" in result.notes[0]


@pytest.mark.parametrize("hook", ["time_step", "control_step"])
def test_a_load_that_changes_with_no_profile_is_followed_and_noted(hook):
    net = feeder(None, None)
    Own(net, "load", "p_mw", MW, hook)
    result = controlled(net, range(4), 60, 3)
    np.testing.assert_allclose(result.steps.demand_mw, MW[:4])
    assert len(result.notes) == 1 and "load 0, p_mw: it changes with no profile" in result.notes[0]


@pytest.mark.parametrize("level", [-1, 0, 3])
@pytest.mark.parametrize("hook", ["time_step", "control_step", "finalize_control"])
def test_a_controller_that_writes_our_battery_is_a_fault(hook, level):
    net = feeder()
    bess.MPCController(net, 60, 3)
    Own(net, "storage", "p_mw", MW + 0.001, hook, level=level)
    with pytest.raises(bess.InputError, match="storage 0, p_mw: another controller writes it"):
        run(net, range(3))


def assert_taken(result, step):
    (event,) = events(result, "soc_written").itertuples()
    assert (event.step, event.element) == (step, 0)
    assert event.size == pytest.approx(20 - result.soc_percent[0][step - 1])
    assert result.soc_percent[0][step] == pytest.approx(20 + result.steps.stored_mw[step] / 0.1 * 100)


@pytest.mark.parametrize(("hook", "step"), [("time_step", 2), ("control_step", 2), ("finalize_control", 3)])
def test_an_soc_written_in_a_run_is_taken_and_recorded(hook, step):
    net = feeder()
    Own(net, "storage", "soc_percent", [None, None, 20.0, None], hook)
    assert_taken(controlled(net, range(4), 60, 3, objective=bess.EnergyCost(PRICE)), step)


@pytest.mark.parametrize("saved", [False, True])
def test_an_soc_written_between_one_step_runs_is_taken_and_recorded(saved):
    net = feeder()
    index = bess.MPCController(net, 60, 3).index
    for step in range(4):
        net = pp.from_json_string(pp.to_json(net)) if saved else net
        if step == 2:
            net.storage.loc[0, "soc_percent"] = 20.0
        run(net, [step])
    assert_taken(net.controller.object[index].result, 2)


@pytest.mark.parametrize("soc", [np.nan, 250.0])
def test_a_written_soc_that_cannot_be_is_a_fault(soc):
    net = feeder()
    At(net, {1: setting("storage", "soc_percent", 0, soc)})
    with pytest.raises(bess.InputError, match="storage 0, soc_percent"):
        controlled(net, range(3), 60, 3)


@pytest.mark.parametrize("max_q_mvar", [0.0, 0.04])
def test_working_against_a_shunt_controller_is_noted(max_q_mvar):
    net = feeder(None, None, km=0.6, soc_percent=0, min_q_mvar=-max_q_mvar, max_q_mvar=max_q_mvar)
    pp.create_shunt(net, 3, -0.008, step=0, max_step=10)
    DiscreteShuntController(net, 0, 1.0, tol=0.005)
    notes = controlled(net, range(2), 60, 2).notes
    assert net.shunt.step[0] > 0
    assert [note.startswith("shunt 0: its controller and") for note in notes] == [True] * bool(max_q_mvar)


@pytest.mark.parametrize("max_vm_pu", [1.1, 1.04])
def test_working_against_a_tap_controller_is_noted(max_vm_pu):
    net = feeder(None, np.full(3, 0.05), km=0.4)
    net.bus["max_vm_pu"] = [1.1, 1.1, 1.1, max_vm_pu]
    DiscreteTapControl(net, 0, 1.02, 1.04)
    notes = controlled(net, range(2), 60, 2, curtail=True).notes
    assert net.trafo.tap_pos[0] < 0
    assert [note.startswith("trafo 0: its controller and") for note in notes] == [True] * (max_vm_pu < 1.1)
