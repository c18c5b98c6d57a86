"""What a solver's solution means."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.posing import USED, Posing
from pp_bess_mpc.mpc.problems import Problem
from pp_bess_mpc.mpc.program import Solution
from pp_bess_mpc.mpc.situation import Relief, Trajectory
from pp_bess_mpc.mpc.watch import overlap

_STIFFEST = 1e3
"""Multipliers can reach the penalties' size, and a plan that stiff would no longer move."""


@dataclass(frozen=True, eq=False)
class Answer:
    plan: Trajectory
    overlap: Array
    """Where a battery is planned to charge and discharge at once."""
    dark: Array
    """The islands that cannot be held in this step."""
    grid: float | None
    """The import planned for this step, if the objective looks at it."""
    moved: float
    """How far the plan's voltages lie from the operating point."""
    gains: Array | None
    """This step's gain matrix, in the condensed form."""
    loss_price: Array


def read_answer(problem: Problem, posing: Posing, solution: Solution) -> Answer:
    now, point, waste, z = posing.now, posing.point, posing.prices.waste, solution.z
    step, space = problem.program.step, problem.outputs.space
    at, converters, forming = step.at, step.shape.converters, step.shape.forming
    # The multipliers tell how strongly the losses curve the true problem, and whether energy has become a burden.
    value = np.abs(solution.duals[step.balance_rows]) / posing.weight
    at_grid, at_converters = value[converters:].sum(axis=0), value[:converters].max(axis=0, initial=0.0)
    if step.shape.slacks:
        at_grid = np.maximum(at_grid, min(np.median(at_grid) / 2, waste))
    marginal = np.minimum(at_grid + np.maximum(at_converters - waste / 2, 0.0), _STIFFEST * waste)
    burdened = len(forming) > 0 and at_converters.max() > waste / 2

    gap, both = z[:, at["missing"]] + z[:, at["surplus"]] > USED, overlap(now, z[:, at["p"]], z[:, at["discharge"]])
    both &= posing.direction == 0
    relief = Relief.NONE
    if (z[:, at["excess"]] > USED).any():
        relief = Relief.SOFT
    elif burdened or gap.any() or both.any() or posing.direction.any() or (z[:, at["cut"]] > USED).any():
        relief = Relief.CUTS
    v = space.voltages(point, z[:, at["x"]])
    return Answer(
        plan=Trajectory(
            now.blocks, relief, v, z[:, space.controls], z[:, at["discharge"]], z[:, at["energy"]], marginal
        ),
        overlap=both,
        dark=now.system.battery_area[now.system.forming][gap[0]],
        grid=z[0, at["grid"]].item() if step.shape.slacks else None,
        moved=np.abs(v - point.v).max(),
        gains=point.gains[0] / space.input_scale if space.condensed else None,
        loss_price=posing.prices.loss,
    )
