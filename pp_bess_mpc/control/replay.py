"""Running a time series again with no plan, as the baseline of its report. Pickled results name this module."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.internals import stored_options
from pp_bess_mpc.grid.model.converters import MARK
from pp_bess_mpc.grid.rows.dispatch import Choice, Dispatch
from pp_bess_mpc.grid.rows.units import chosen_power, is_set
from pp_bess_mpc.grid.tables import Net, copy_for_rerun
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.plants.choice import AUTO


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
    """The options that the run's load flows had."""
    plant: str = AUTO
    add_sets_alone: Callable[[Net], Any] | None = None
    """Adds the controller of a further run on the generators alone. Only a load-following baseline has it."""

    @classmethod
    def of(
        cls,
        net: Net,
        controller: object,
        add_idle_controller: Callable[[Net], Any],
        add_sets_alone: Callable[[Net], Any] | None,
    ) -> "IdleReplay | None":
        try:
            net_copy = copy_for_rerun(net, without=lambda other: other is controller)
        except Exception:  # Another controller cannot be copied. That costs only the report's baseline.
            return None
        return cls(net_copy, add_idle_controller, add_sets_alone=add_sets_alone)

    def on_sets_alone(self, result: Result) -> Result:
        assert self.add_sets_alone is not None
        if (other := replace(self, add_idle_controller=self.add_sets_alone)(result)) is None:
            raise BessError("It met other loads than this run, as happens when a script changes the net on the way.")
        return other

    def __call__(self, result: Result) -> Result | None:
        """None if the replay met other profiles than the run did, as when a script changed the net on the way."""
        net = copy_for_rerun(self.net, without=lambda _: False)
        idle = self.add_idle_controller(net)
        stored = stored_options(net)
        passed = {name: value for name, value in self.options.items() if value != stored[name] and name != "dc_start"}
        net["user_pf_options"] |= passed
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BessWarning)
            idle._run_steps(net, list(result.steps.index), self.plant)
        same = np.allclose(idle.result.steps.demand_mw, result.steps.demand_mw, rtol=1e-6)
        return idle.result if same else None
