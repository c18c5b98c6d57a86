"""The policies that need no plan: idle batteries, and self-consumption."""

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.dispatch import dispatch_by_rule, is_grid_fed, self_consumption
from pp_bess_mpc.physics.fleet import PowerRule
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.simulation.policies.policy import Decision, Now, Policy


class Idle(Policy):
    def decide(self, problem: Problem, now: Now) -> Decision:
        p = np.zeros((len(problem.horizon), len(problem.batteries.fleet)))
        if _takes_all_steps(problem):
            return _for_all_steps(problem, p)
        return Decision(*dispatch_by_rule(problem, p[0], sets_alone=True))


class SelfConsumption(Policy):
    def decide(self, problem: Problem, now: Now) -> Decision:
        return by_rule(problem, self_consumption(problem), before_generators=True)


def by_rule(problem: Problem, rule: PowerRule, before_generators: bool = False) -> Decision:
    """Give the batteries the power that the rule wants, as far as they can take it.

    With `before_generators`, they cover what they can of an area's load before its generators start.
    """
    batteries = problem.batteries
    if _takes_all_steps(problem):
        works = batteries.connection.live & ~batteries.fleet.away
        p = batteries.stored.follow(lambda step, stored: rule(step, stored) * works, len(problem.horizon))
        return _for_all_steps(problem, p)
    return Decision(*dispatch_by_rule(problem, rule(0, batteries.stored), before_generators))


def _takes_all_steps(problem: Problem) -> bool:
    """Whether the whole span can be decided at once. On a grid it can, since no setpoint waits for a load flow."""
    return len(problem.horizon) > 1 and is_grid_fed(problem)


def _for_all_steps(problem: Problem, p: Floats) -> Decision:
    """`p` is in per unit, indexed [step, battery]. All other controls are zero."""
    controls = problem.flow.controls
    u = np.zeros((len(p), controls.size))
    controls.split(u)[P][:] = p
    return Decision(Setpoints(u, np.zeros((0, problem.flow.network.size), complex), solved=False))
