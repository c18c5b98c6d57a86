"""Running time steps through pandapower's own control loop, for `controller.run`."""

from collections.abc import Callable, Sequence
from typing import Any

from pandapower import runpp_3ph
from pandapower.control.run_control import prepare_run_ctrl
from pandapower.timeseries.run_time_series import control_time_step, run_time_step

from pp_bess_mpc.control.hooks import Hooks
from pp_bess_mpc.control.time_series import NO_TIME_SERIES, TimeSeries
from pp_bess_mpc.grid.advice import HAS_NUMBA
from pp_bess_mpc.grid.changes.profile_sources import controllers
from pp_bess_mpc.grid.recycling import RecyclingLoadFlow
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.simulation.simulation import Simulation

Progress = Callable[[int], None]
"""Is told how many steps are done. It may raise, to stop the run between two steps."""


def load_flow_of(net: Net) -> dict[str, Any]:
    """The arguments that make pandapower use `runpp_3ph`, if a controller is three-phase. Otherwise none."""
    if not any(getattr(controller, "three_phase", False) for _, controller in controllers(net)):
        return {}
    # Else pandapower looks for numba, and logs four lines, in every load flow.
    return {"run": runpp_3ph, "numba": HAS_NUMBA}


class PandapowerSteps:
    """pandapower's own time steps, with no `OutputWriter`. While it is open, our controllers know the steps."""

    def __init__(self, net: Net, steps: Sequence[Any]) -> None:
        self._net, self._steps = net, steps
        self._arguments = {"run": RecyclingLoadFlow(net)} | load_flow_of(net)
        self._variables = prepare_run_ctrl(net, None, continue_on_divergence=True, **self._arguments)
        self._variables["recycle_options"] = None
        self._ours = [one for _, one in controllers(net) if isinstance(one, Hooks)]

    def __enter__(self) -> "PandapowerSteps":
        series = TimeSeries.of(self._steps)
        for controller in self._ours:
            controller._join(series)
        return self

    def __exit__(self, *_: object) -> None:
        for controller in self._ours:
            controller._leave(self._net)
            controller._join(NO_TIME_SERIES)

    def set_up(self, controller: Hooks) -> Simulation:
        """With the net as all controllers leave it at the start of the first step."""
        controller._leave(self._net)
        control_time_step(self._variables["controller_order"], self._steps[0])
        return controller._set_up(self._net, is_new_run=True)

    def run(self, numbers: range, progress: Progress) -> None:
        arguments = {name: value for name, value in self._arguments.items() if name != "run"}
        for number in numbers:
            progress(number)
            run_time_step(self._net, self._steps[number], self._variables, output_writer_fct=_no_log, **arguments)


def _no_log(*_: object) -> None:
    """Stands in for an `OutputWriter`."""
