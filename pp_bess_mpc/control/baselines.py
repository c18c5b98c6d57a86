"""Controllers to measure the MPC against. This module's path is part of every saved net that holds one."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandapower.timeseries import OutputWriter, run_timeseries

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.policies import Policy, consume_own, stand_idle
from pp_bess_mpc.control.settings import Settings
from pp_bess_mpc.control.setup import Setup
from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.grid.internals import DEFAULT_OPTIONS
from pp_bess_mpc.grid.tables import Net, copy_for_rerun
from pp_bess_mpc.result import Result


class IdleController(BatteryController):
    """Leaves the batteries at zero power and records the run, so that it can be compared with any other.

    In an island they cannot be idle. There they share the imbalance at a mean voltage of 1 pu.
    `objective` only prices the outcome.
    """

    def _policy(self, setup: Setup, settings: Settings) -> Policy:
        return stand_idle


class SelfConsumptionController(BatteryController):
    """Charges from any surplus of generation over load, and discharges to cover any deficit.

    It looks neither ahead nor at the network, and does not curtail. `objective` only prices the outcome.
    """

    def _policy(self, setup: Setup, settings: Settings) -> Policy:
        return consume_own


def run_quietly(net: Net, time_steps: Any, **arguments: Any) -> None:
    """`run_timeseries` without the default writer, which would leave files in the temporary folder."""
    OutputWriter(net, output_path=None, log_variables=[])
    run_timeseries(net, time_steps, **{"verbose": False, **arguments})


@dataclass(eq=False)
class IdleReplay:
    """The net as it was when a run began, to run the same steps with idle batteries when a report asks for that."""

    net: Net
    arguments: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, net: Net, controller: BatteryController, storage: pd.Index) -> "IdleReplay | None":
        if isinstance(controller, IdleController):
            return None
        try:
            twin = copy_for_rerun(net, without=lambda other: other is controller)
        except Exception:  # Another controller cannot be copied. That costs only the report's baseline.
            return None
        return cls(
            twin,
            {"step_minutes": controller.step_minutes, "objective": controller._record.objective, "storage": storage},
        )

    def __call__(self, result: Result) -> Result | None:
        """None if the replay met other profiles than the run did, as when a script changed the net on the way."""
        net = copy_for_rerun(self.net, without=lambda _: False)
        idle = IdleController(net, **self.arguments)
        passed = {name: value for name, value in self.options.items() if value != DEFAULT_OPTIONS[name]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BessWarning)
            run_quietly(net, list(result.steps.index), continue_on_divergence=True, **passed)
        same = np.allclose(idle.result.steps.demand_mw, result.steps.demand_mw, rtol=1e-6)
        return idle.result if same else None
