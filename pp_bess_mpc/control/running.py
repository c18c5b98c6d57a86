"""`controller.run`: choosing the plant, and letting pandapower take over from the built-in one."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd
from tqdm import tqdm

from pp_bess_mpc.control.hooks import Hooks
from pp_bess_mpc.control.pandapower_steps import PandapowerSteps, Progress
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.changes.profile_sources import controllers
from pp_bess_mpc.grid.rows.batteries import listed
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


@contextmanager
def progress_bar(steps: int, shown: bool) -> Iterator[Progress]:
    """Only a terminal or a notebook gets one."""
    is_watched = getattr(sys.stderr, "isatty", lambda: False)() or type(sys.stderr).__module__.startswith("ipykernel")
    with tqdm(total=steps, unit="step", disable=not (shown and is_watched), mininterval=0.5) as bar:

        def show(done: int) -> None:
            bar.update(done - bar.n)

        yield show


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


def run_on_best_plant(net: Net, controller: Hooks, steps: Sequence[Any], plant: str, progress: Progress) -> None:
    """A step whose load flow diverges is recorded, and the run goes on."""
    require_in_service(net, controller)
    reason = None
    if as_plant(plant) != PANDAPOWER:
        reason = why_only_pandapower(net, controller, bool(getattr(controller, "dispatch", None)))
        reason = reason or _try_built_in_plant(net, controller, steps, progress)
        if reason is None:
            return progress(len(steps))
    with PandapowerSteps(net, steps) as pandapower:
        pandapower.run(range(len(steps)), progress)
    controller._record.plant_reason = reason or ""
    if isinstance(reason, _Doubt):
        _tell(controller, f"{reason}. So pandapower took over, and solved every step from the first.")
    progress(len(steps))


def set_up_at_first_step(net: Net, controller: Hooks, steps: Sequence[Any]) -> Simulation:
    """For planning these steps without running them."""
    with PandapowerSteps(net, steps) as pandapower:
        return pandapower.set_up(controller)


class _Doubt(str):
    """Why pandapower took over, if that was a failed check. Unlike other reasons, it gives a warning."""


def _try_built_in_plant(net: Net, controller: Hooks, steps: Sequence[Any], progress: Progress) -> str | None:
    """Returns None if the built-in plant ran all steps. Otherwise it restores the net and the record, and says why."""
    tables = {name: table.copy() for name, table in net.items() if isinstance(table, pd.DataFrame)}
    tables = {name: table for name, table in tables.items() if name not in ("controller", "output_writer")}
    kept = controller._record.copy(), dict(controller._plans)
    try:
        with PandapowerSteps(net, steps) as pandapower:
            _with_built_in_plant(net, controller, steps, pandapower, progress)
    except (Disagreement, NeedsPandapower) as found:
        dict.update(net, tables)
        controller._record, controller._plans = kept
        is_doubt = isinstance(found, Disagreement)
        return _Doubt(f"The built-in plant failed its check: {found}") if is_doubt else str(found)
    return None


def _with_built_in_plant(
    net: Net, controller: Hooks, steps: Sequence[Any], pandapower: PandapowerSteps, progress: Progress
) -> None:
    """The built-in plant runs until it meets the last step, or one that it cannot solve. pandapower takes that step."""
    simulation, last = pandapower.set_up(controller), len(steps) - 1
    record, setup = controller._record, simulation.setup
    spans, plant = Spans(net, controller, setup, steps), BuiltInPlant(setup.driven)
    checks = Checks(net, controller, setup.roles, steps)
    record.partial, record.plant_reason = True, ""

    def built_in_from(first: int) -> int:
        """Returns the number of the step at which it stopped."""
        rows, confirmed = len(record.labels), len(checks.done)
        try:
            stop = run_steps(net, simulation, spans, plant, checks, range(first, last), progress)
            checks.finish()
            return stop
        finally:
            record.has_built_in_plant |= len(record.labels) > rows
            record.unchecked += len(record.labels) - rows - (len(checks.done) - confirmed)
            controller._note_progress(None)

    # Normally one pass: the built-in plant for all steps but the last, and pandapower for that.
    first = 0
    while True:
        stop = built_in_from(first)
        controller._resume_at(net, simulation, stop)
        pandapower.run(range(stop, stop + 1), progress)
        if stop == last:
            return  # That leaves the net as pandapower's own time series would.
        if record.last_has_converged():
            break  # Only pandapower can solve this step, so it takes over.
        first = stop + 1  # Neither plant can solve it. It is recorded as diverged, and the built-in plant goes on.

    pandapower.run(range(stop + 1, last + 1), progress)
    record.plant_reason = f"The built-in plant found no solution like the plan's at time step {steps[stop]}"
    _tell(controller, f"{record.plant_reason}. So pandapower took over, and solved every step from there.")


def _tell(controller: Hooks, note: str) -> None:
    controller._record.notes.append(note)
    controller._note_progress(None)
    warnings.warn(note, BessWarning, stacklevel=4)
