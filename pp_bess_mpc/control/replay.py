"""The time series that we run ourselves, and running one again with no plan for a report's baseline."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pandapower import runpp_3ph
from pandapower.timeseries import OutputWriter, run_timeseries
from tqdm import tqdm

from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.grid.advice import HAS_NUMBA
from pp_bess_mpc.grid.converters import MARK
from pp_bess_mpc.grid.dispatch import Choice, Dispatch
from pp_bess_mpc.grid.internals import DEFAULT_OPTIONS
from pp_bess_mpc.grid.sources import controllers
from pp_bess_mpc.grid.tables import Net, copy_for_rerun
from pp_bess_mpc.grid.units import chosen_power, is_set
from pp_bess_mpc.result import Result


def load_flow_of(net: Net) -> dict[str, Any]:
    """The arguments of a time series that give this net's battery controller its plant."""
    if not any(getattr(controller, "three_phase", False) for _, controller in controllers(net)):
        return {}
    # Else pandapower looks for numba, and logs four lines, in every load flow.
    return {"run": runpp_3ph, "numba": HAS_NUMBA}


def run_quietly(net: Net, time_steps: Any, **arguments: Any) -> None:
    """`run_timeseries` without the default writer, which would leave files in the temporary folder."""
    OutputWriter(net, output_path=None, log_variables=[])
    run_timeseries(net, time_steps, **{"verbose": False, **load_flow_of(net), **arguments})


def progress_bar(steps: int, shown: bool) -> tqdm:
    return tqdm(total=steps, unit="step", disable=not shown, mininterval=0.5)


def run_to_the_end(net: Net, steps: list[Any], bar: tqdm, before_step: Callable[[], None] = lambda: None) -> None:
    """A step whose load flow diverges is recorded, and the run goes on. `bar` counts the steps."""

    def begin_step(done: int, *_: Any, **__: Any) -> None:
        bar.update(done - bar.n)
        before_step()

    run_quietly(net, steps, continue_on_divergence=True, check_controllers=False, progress_function=begin_step)
    bar.update(len(steps) - bar.n)


def is_measured_by_fuel(net: Net, dispatch: Choice) -> bool:
    """Whether the net is an island with dispatched generators.

    Idle batteries would keep those running day and night, so the fair baseline is load following that uses them.
    """
    if not dispatch or (is_set(net, "ext_grid", "in_service") & ~is_set(net, "ext_grid", MARK)).any():
        return False
    rows = Dispatch(net, dispatch, [], prices_generation=False).rows
    return "gen" in rows or len(chosen_power(net, rows, "sgen")) > 0


@dataclass(eq=False)
class IdleReplay:
    """The net as it was when a run began, to run the same steps with idle batteries when a report asks for that."""

    net: Net
    add_idle_controller: Callable[[Net], Any]
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, net: Net, controller: object, add_idle_controller: Callable[[Net], Any]) -> "IdleReplay | None":
        try:
            twin = copy_for_rerun(net, without=lambda other: other is controller)
        except Exception:  # Another controller cannot be copied. That costs only the report's baseline.
            return None
        return cls(twin, add_idle_controller)

    def __call__(self, result: Result) -> Result | None:
        """None if the replay met other profiles than the run did, as when a script changed the net on the way."""
        net = copy_for_rerun(self.net, without=lambda _: False)
        idle = self.add_idle_controller(net)
        passed = {name: value for name, value in self.options.items() if value != DEFAULT_OPTIONS[name]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BessWarning)
            run_quietly(net, list(result.steps.index), continue_on_divergence=True, **passed)
        same = np.allclose(idle.result.steps.demand_mw, result.steps.demand_mw, rtol=1e-6)
        return idle.result if same else None
