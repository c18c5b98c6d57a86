"""Where a plan starts from: the last plan for each layout of the network, or batteries at rest."""

from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.dispatch import dispatch_by_rule
from pp_bess_mpc.mpc.trajectory import AtRest, Trajectory, shift_index
from pp_bess_mpc.solvers.solver import Shift

Plans = dict[str, tuple[int, Trajectory]]
"""The last plan for each recent layout, with the number of the time step in which it was made."""
_KEPT = 8


@dataclass(frozen=True, eq=False)
class Guesses:
    trajectories: list[Trajectory]
    """One for each configuration of the problem, the present one first."""
    shift: Shift | None
    """Where in the last plan each block comes from. None if the present layout has no last plan."""
    cold: bool
    """Whether any configuration starts at rest."""


def guess(problem: Problem, plans: Plans, number: int) -> Guesses:
    """`number` counts the time steps. A plan is too old once half of its horizon has passed."""
    blocks, trajectories = problem.horizon.blocks, []
    shifts: list[Shift | None] = []
    for one in problem.configurations:
        made, last = plans.get(one.layout, (number, None))
        if last is None or number - made > max(sum(last.blocks) // 2, 1):
            trajectories.append(at_rest(one))
            shifts.append(None)
        else:
            trajectories.append(_with_every_control(one, last.shifted(blocks, number - made)))
            source = shift_index(last.blocks, blocks, number - made)
            shifts.append(Shift(source, np.array(blocks) / np.array(last.blocks)[source]))
    return Guesses(trajectories, shifts[0], cold=any(shift is None for shift in shifts))


def remember(problem: Problem, trajectories: list[Trajectory], plans: Plans, number: int) -> None:
    """Configurations of one layout, as before and after a tap change, share a plan."""
    by_layout: dict[str, Trajectory] = {}
    for one, plan in zip(problem.configurations, trajectories, strict=True):
        if one.layout in by_layout and one.active is not None:
            plan = replace(plan, v=np.where(one.active[:, None], plan.v, by_layout[one.layout].v))
        by_layout[one.layout] = plan
    for layout, plan in by_layout.items():
        plans.pop(layout, None)
        plans[layout] = number, plan
    for unused_for_longest in list(plans)[:-_KEPT]:
        del plans[unused_for_longest]


def _with_every_control(problem: Problem, last: Trajectory) -> Trajectory:
    """Add zeros for the controls that a plan lacks, as one may that an earlier release stored."""
    for name, links in problem.flow.controls.links.items():
        if name not in last.values or last.values[name].shape[1] != links.count:
            last.values[name] = np.zeros((len(last.blocks), links.count))
    return last


def at_rest(problem: Problem) -> Trajectory:
    """Idle batteries, or in an island ones that share the load."""
    blocks = problem.horizon.blocks
    resting, _ = dispatch_by_rule(problem, np.zeros(len(problem.batteries.fleet)))
    v, u = (resting.v, resting.u) if resting.solved else (problem.flow.network.flat, 0 * resting.u)
    values = problem.flow.controls.split(np.tile(u, (len(blocks), 1)))
    for device in problem.devices:
        values |= device.at_rest(values)
    # With no curvature from the losses, a first plan would move large generators far beyond its linearisation.
    marginal_price = np.full(len(blocks), max(device.highest_price for device in problem.devices))
    return AtRest(blocks, Rank.NONE, np.tile(v, (len(blocks), 1)), values, marginal_price)
