"""Some time steps as one problem, without running them."""

import warnings
from dataclasses import dataclass
from typing import Any

from pp_bess_mpc.control.running import set_up_at_first_step
from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.planning.scheduling import Schedule, without_our_controllers
from pp_bess_mpc.simulation.posing import Posed
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.steps import Span


@dataclass(frozen=True, eq=False)
class Unrun:
    """A schedule that has been checked and set up on a copy of the net. Any notes come with the run that follows."""

    net: Net
    steps: list[Any]
    simulation: Simulation
    planner: Planner

    @classmethod
    def of(cls, net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> "Unrun":
        net_copy = without_our_controllers(net)
        controller = Schedule(net_copy, len(steps), step_minutes, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BessWarning)
            simulation = set_up_at_first_step(net_copy, controller, steps)
        return cls(net_copy, steps, simulation, controller.policy.planner)

    def posed(self) -> Posed:
        """With a block for each step."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BessWarning)
            return self.simulation.posed(self.net, Span([self.steps[0]], 0), (1,) * len(self.steps))
