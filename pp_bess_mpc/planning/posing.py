"""The problem that some time steps pose, without running them."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_bess_mpc.control.running import set_up_at_first_step
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.objective.objective import Objective
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.planning.scheduling import Schedule, without_our_controllers
from pp_bess_mpc.planning.sizes.relaxed_planner import RelaxedPlanner
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.steps import Span


class Posed(NamedTuple):
    problem: Problem
    planner: Planner
    storage: pd.Index
    """The problem's batteries."""


class _ForSizing(Schedule):
    sized_sgens: tuple[int, ...] = ()

    def _planner(self, setup: Setup, settings: Settings) -> Planner:
        # The sizes tie all blocks together, so that a change in them is too large a step for a warm start.
        return RelaxedPlanner(Objective(settings.objective, setup.storage), replace(settings.options, warm_start=False))

    def _settings(self) -> Settings:
        settings = super()._settings()
        return replace(settings, options=replace(settings.options, sized_sgens=self.sized_sgens))


def pose(
    net: Net,
    steps: list[Any],
    step_minutes: float,
    options: dict[str, Any],
    sized_sgens: pd.Index | None = None,
    blocks: tuple[int, ...] | None = None,
) -> Posed:
    """With no `blocks`, each step is one. `sized_sgens` makes it a sizing's. Any notes come with the run after."""
    net_copy, ends = without_our_controllers(net), np.cumsum(blocks or (1,) * len(steps))
    controller = (Schedule if sized_sgens is None else _ForSizing)(net_copy, len(steps), step_minutes, **options)
    if isinstance(controller, _ForSizing):
        controller.sized_sgens = tuple(net.sgen.index.get_indexer(sized_sgens).tolist())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        for first in range(len(steps)):
            simulation, span = set_up_at_first_step(net_copy, controller, steps[first:]), Span([steps[first]], 0)
            rest = np.diff(np.union1d([first, first + 1], ends[ends > first]))
            if (problem := simulation.problem(net_copy, span, tuple(rest.tolist()))) is not None:
                # Python cannot free a cycle through the net's table of controllers, and a planner keeps its factors.
                planner = controller.policy.planner
                del controller.policy.planner
                return Posed(problem, planner, simulation.setup.storage)
    raise BessError("No part of the net is supplied in any step, so there is nothing to plan. Make runpp(net) work.")
