"""Posing the period's problem for a sizing, before the sizes are made its variables."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.objective.objective import Objective
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.planning.inputs import without_our_controllers
from pp_bess_mpc.planning.posing import Prepared
from pp_bess_mpc.planning.scheduling import Schedule
from pp_bess_mpc.planning.sizes.relaxed_planner import RelaxedPlanner
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup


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
    sized_sgens: pd.Index,
    blocks: tuple[int, ...] | None = None,
) -> Posed:
    """The problem begins at the first step in which any part of the net is supplied.

    `blocks` are the blocks' lengths in steps. By default, each step is one block.
    """
    net_copy, ends = without_our_controllers(net), np.cumsum(blocks or (1,) * len(steps))
    controller = _ForSizing(net_copy, len(steps), step_minutes, **options)
    controller.sized_sgens = tuple(net.sgen.index.get_indexer(sized_sgens).tolist())
    for first in range(len(steps)):
        prepared = Prepared.with_controller(net_copy, steps[first:], controller)
        blocks_left = np.diff(np.union1d([first, first + 1], ends[ends > first]))
        posed = prepared.posed(tuple(blocks_left.tolist()))
        if posed.state.topology.network.size:
            # Python cannot free a cycle through the net's table of controllers, and a planner's factors are large.
            del controller.policy.planner
            return Posed(posed.problem, prepared.planner, prepared.simulation.setup.storage)
    raise BessError("No part of the net is supplied in any step, so there is nothing to plan. Make runpp(net) work.")
