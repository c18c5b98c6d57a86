"""The problem that some time steps pose, without running them."""

import warnings
from typing import Any

import pandas as pd

from pp_bess_mpc.control.running import set_up_at_first_step
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.planning.scheduling import Schedule, without_our_controllers
from pp_bess_mpc.simulation.steps import Span


def pose(net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> tuple[Problem, Planner, pd.Index]:
    """The problem, its planner and its batteries. Any notes come with the run that follows."""
    twin = without_our_controllers(net)
    controller = Schedule(twin, len(steps), step_minutes, horizon_steps=len(steps), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        for first in range(len(steps)):
            simulation, span = set_up_at_first_step(twin, controller, steps[first:]), Span([steps[first]], 0)
            if (problem := simulation.problem(twin, span, (1,) * (len(steps) - first))) is not None:
                return problem, controller.policy.planner, simulation.setup.storage
    raise BessError("No part of the net is supplied in any step, so there is nothing to plan. Make runpp(net) work.")
