"""The time series that we run ourselves: choosing the plant, and letting pandapower take over from the built-in one."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
from pandapower import runpp_3ph
from pandapower.control.run_control import prepare_run_ctrl
from pandapower.timeseries.run_time_series import control_time_step, run_time_step
from tqdm import tqdm

from pp_bess_mpc.control.hooks import Hooks
from pp_bess_mpc.control.settling import PandapowerRun
from pp_bess_mpc.control.time_series import NO_TIME_SERIES, TimeSeries, TimeStep
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.advice import HAS_NUMBA
from pp_bess_mpc.grid.batteries import listed
from pp_bess_mpc.grid.recycling import RecyclingLoadFlow
from pp_bess_mpc.grid.sources import controllers
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.summary import PANDAPOWER
from pp_bess_mpc.simulation.loop import run_steps
from pp_bess_mpc.simulation.plants.built_in import BuiltInPlant
from pp_bess_mpc.simulation.plants.checks import Checks, Disagreement
from pp_bess_mpc.simulation.plants.choice import as_plant, why_only_pandapower
from pp_bess_mpc.simulation.policies.own_rule import NeedsPandapower
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.spans import Spans

Progress = Callable[[int], None]
"""Is told how many steps are done. It may raise, to stop the run between two steps."""


@contextmanager
def progress_bar(steps: int, shown: bool) -> Iterator[Progress]:
    """Only a terminal or a notebook gets one."""
    is_watched = getattr(sys.stderr, "isatty", lambda: False)() or "ipykernel" in sys.modules
    with tqdm(total=steps, unit="step", disable=not (shown and is_watched), mininterval=0.5) as bar:

        def show(done: int) -> None:
            bar.update(done - bar.n)

        yield show


def load_flow_of(net: Net) -> dict[str, Any]:
    """The arguments of a time series that give this net's battery controller its plant."""
    if not any(getattr(controller, "three_phase", False) for _, controller in controllers(net)):
        return {}
    # Else pandapower looks for numba, and logs four lines, in every load flow.
    return {"run": runpp_3ph, "numba": HAS_NUMBA}


def note_divergence(result: Result) -> None:
    if len(failed := result.steps.index[~result.steps.converged]):
        note = (
            f"The load flow diverged in {len(failed)} of {len(result.steps)} steps, which the totals leave out: "
            f"{listed(failed, 3)}. Check the profiles' units and the net."
        )
        if note not in result.notes:
            result.notes.append(note)
            warnings.warn(note, BessWarning, stacklevel=3)


def require_in_service(net: Net, controller: Hooks) -> None:
    if not any(one is controller for _, one in controllers(net)):
        raise BessError("This controller is not in service in this net. Pass the net that it was made for.")


def run_time_series(
    net: Net, controller: Hooks, steps: Sequence[Any], plant: str, progress: Progress = lambda done: None
) -> None:
    """A step whose load flow diverges is recorded, and the run goes on."""
    require_in_service(net, controller)
    reason = None
    if as_plant(plant) != PANDAPOWER:
        reason = why_only_pandapower(net, controller, bool(getattr(controller, "dispatch", None)))
        reason = reason or _try_built_in_plant(net, controller, steps, progress)
        if reason is None:
            return progress(len(steps))
    with _Pandapower(net, steps) as pandapower:
        pandapower.run(range(len(steps)), progress)
    controller._record.plant_reason = reason or ""
    if isinstance(reason, _Doubt):
        _tell(controller, f"{reason}. So pandapower took over, and solved every step from the first.")
    progress(len(steps))


def set_up_at_first_step(net: Net, controller: Hooks, steps: Sequence[Any]) -> Simulation:
    """For planning these steps without running them."""
    with _Pandapower(net, steps) as pandapower:
        return pandapower.set_up(controller)


class _Doubt(str):
    """A reason for pandapower that the user must be warned of."""


def _try_built_in_plant(net: Net, controller: Hooks, steps: Sequence[Any], progress: Progress) -> str | None:
    """Returns None if that has run all steps. Otherwise it returns why not, with all put back as it was."""
    tables = {name: table.copy() for name, table in net.items() if isinstance(table, pd.DataFrame)}
    tables = {name: table for name, table in tables.items() if name not in ("controller", "output_writer")}
    kept = controller._record.copy(), dict(controller._plans)
    try:
        with _Pandapower(net, steps) as pandapower:
            _with_built_in_plant(net, controller, steps, pandapower, progress)
    except (Disagreement, NeedsPandapower) as found:
        dict.update(net, tables)
        controller._record, controller._plans = kept
        is_doubt = isinstance(found, Disagreement)
        return _Doubt(f"The built-in plant failed its check: {found}") if is_doubt else str(found)
    return None


def _with_built_in_plant(
    net: Net, controller: Hooks, steps: Sequence[Any], pandapower: "_Pandapower", progress: Progress
) -> None:
    """pandapower solves the last step, which leaves the net as its own time series would, and any that ours cannot."""
    simulation, last = pandapower.set_up(controller), len(steps) - 1
    record, setup = controller._record, simulation.setup
    spans, plant = Spans(net, controller, setup, steps), BuiltInPlant(setup.driven)
    checks, number = Checks(net, controller, setup.roles, steps), 0
    record.partial, record.plant_reason = True, ""
    while number <= last:
        rows, confirmed = len(record.labels), len(checks.done)
        try:
            number = run_steps(net, simulation, spans, plant, checks, range(number, last), progress)
            checks.finish()
        finally:
            record.has_built_in_plant |= len(record.labels) > rows
            record.unchecked += len(record.labels) - rows - (len(checks.done) - confirmed)
            controller._note_progress(None)
        controller._run = PandapowerRun(net, simulation)
        controller._step = TimeStep(None, number - 1)
        pandapower.run(range(number, number + 1), progress)
        number += 1
        if number <= last and record.last_has_converged():
            pandapower.run(range(number, last + 1), progress)
            failure = f"The built-in plant found no solution like the plan's at time step {steps[number - 1]}"
            record.plant_reason = failure
            return _tell(controller, f"{failure}. So pandapower took over, and solved every step from there.")


def _tell(controller: Hooks, note: str) -> None:
    controller._record.notes.append(note)
    controller._note_progress(None)
    warnings.warn(note, BessWarning, stacklevel=4)


class _Pandapower:
    """pandapower's own time steps, with no `OutputWriter`. While it is open, our controllers know the steps."""

    def __init__(self, net: Net, steps: Sequence[Any]) -> None:
        self._net, self._steps = net, steps
        self._arguments = {"run": RecyclingLoadFlow(net)} | load_flow_of(net)
        self._variables = prepare_run_ctrl(net, None, continue_on_divergence=True, **self._arguments)
        self._variables["recycle_options"] = None
        self._ours = [one for _, one in controllers(net) if isinstance(one, Hooks)]

    def __enter__(self) -> "_Pandapower":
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
