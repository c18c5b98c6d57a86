"""The problem that some time steps pose, without running them."""

import warnings
from typing import Any, NoReturn

import pandas as pd

from pp_bess_mpc.control.replay import run_quietly
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.planning.scheduling import Schedule, without_our_controllers
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.policies.mpc import Policy


class _Posed(Exception):
    """Ends the run once its first step has been read, with the problem, its planner and its batteries."""


class _Poser(Schedule):
    def _policy(self, setup: Setup, settings: Settings) -> Policy:
        def stop(problem: Problem, number: int) -> NoReturn:
            raise _Posed(problem, self._planner(setup, settings), setup.storage)

        return stop


def pose(net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> tuple[Problem, Planner, pd.Index]:
    """The net's own controllers write the first step, as in a run. Any notes come with the run that follows."""
    twin = without_our_controllers(net)
    _Poser(twin, len(steps), step_minutes, horizon_steps=len(steps), **options)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BessWarning)
            run_quietly(twin, steps, check_controllers=False)
    except _Posed as posed:
        return posed.args[0], posed.args[1], posed.args[2]
    raise BessError("No part of the net is supplied in any step, so there is nothing to plan. Make runpp(net) work.")
