"""Posing some time steps as one problem, without running them."""

from dataclasses import dataclass
from typing import Any

from pp_bess_mpc.control.running import set_up_at_first_step
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.planning.inputs import without_our_controllers
from pp_bess_mpc.planning.notes import without_warnings
from pp_bess_mpc.planning.scheduling import Schedule
from pp_bess_mpc.simulation.posing import Posed
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.steps import Span


@dataclass(frozen=True, eq=False)
class Prepared:
    """A schedule that is checked and set up, but not run. It gives no warnings, since the run that follows does."""

    net: Net
    steps: list[Any]
    simulation: Simulation
    planner: Planner

    @classmethod
    def of(cls, net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> "Prepared":
        """On a copy of the net."""
        net_copy = without_our_controllers(net)
        return cls.with_controller(net_copy, steps, Schedule(net_copy, len(steps), step_minutes, **options))

    @classmethod
    def with_controller(cls, net: Net, steps: list[Any], controller: Schedule) -> "Prepared":
        """On the net itself, which holds `controller`."""
        with without_warnings():
            simulation = set_up_at_first_step(net, controller, steps)
        return cls(net, steps, simulation, controller.policy.planner)

    def posed(self, blocks: tuple[int, ...] | None = None) -> Posed:
        """`blocks` are the blocks' lengths in steps. By default, each step is one block."""
        with without_warnings():
            return self.simulation.posed(self.net, Span([self.steps[0]], 0), blocks or (1,) * len(self.steps))
