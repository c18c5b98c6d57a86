"""Controllers to measure the MPC against. This module's path is part of every saved net that holds one."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pp_bess_mpc.control import replay
from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.policies.mpc import Policy, consume_own


class IdleController(BatteryController):
    """Leaves the batteries at zero power and records the run, so that it can be compared with any other.

    In an island they cannot be idle. There they share the imbalance at a mean voltage of 1 pu.
    The generators of `dispatch` follow the load, and its flexible loads are served at once.
    `objective` only prices the outcome.
    """


class SelfConsumptionController(BatteryController):
    """Charges from any surplus of generation over load, and discharges to cover any deficit.

    It looks neither ahead nor at the network, and does not curtail. `objective` only prices the outcome.
    The generators of `dispatch` supply what the batteries cannot, and its flexible loads are served at once.
    """

    def _policy(self, setup: Setup, settings: Settings) -> Policy:
        return consume_own


@dataclass(eq=False)
class IdleReplay:
    """A result that was pickled in format 1 holds its baseline's net under this name."""

    net: Net
    arguments: dict[str, Any]
    options: dict[str, Any]

    def __call__(self, result: Result) -> Result | None:
        return replay.IdleReplay(self.net, partial(IdleController, **self.arguments), self.options)(result)
