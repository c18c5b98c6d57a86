"""The setpoints of one step by rule: the batteries' powers are given, and all else follows from them."""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.cuts import CURTAILED, SHED
from pp_bess_mpc.devices.voltage_holders import VoltageHolders
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.balancing import ROUNDS, balance, split
from pp_bess_mpc.mpc.rules.load_following import SETTLED, LoadFollowing
from pp_bess_mpc.physics.fleet import PowerRule, StoredEnergy
from pp_bess_mpc.physics.local_control import Setpoints

_NO_CUT = 1e-7
"""In per unit. A smaller cut is rounding."""


def self_consumption(problem: Problem) -> PowerRule:
    """The battery powers that store each connected area's surplus and cover its deficit, as far as they can."""
    network, injections, area = problem.flow.network, problem.injections, problem.batteries.connection.area
    surpluses = []
    for here in np.unique(area[area >= 0]):
        generation = injections.generation[:, network.area == here].sum(axis=1)
        demand = injections.demand[:, network.port_area[:-1] == here].real.sum(axis=1)
        surpluses.append((area == here, (generation - demand).tolist()))

    def rule(step: int, stored: StoredEnergy) -> Floats:
        p = np.zeros(len(area))
        for members, surplus in surpluses:
            p[members] = split(surplus[step], stored, members)
        return p

    return rule


def is_grid_fed(problem: Problem) -> bool:
    """Whether external grids make up every area's balance, so that a rule sets only the batteries."""
    if len(problem.flow.network.sources):
        return False
    idle = np.zeros(len(problem.batteries.fleet))
    return not problem.all_of(VoltageHolders) or not len(LoadFollowing(problem, False, idle).areas)


def dispatch_by_rule(
    problem: Problem, p: Floats, uses_batteries: bool = False, sets_alone: bool = False
) -> tuple[Setpoints, Indices]:
    """Apply the battery powers `p`, and let generators follow the load: after the batteries, if it `uses_batteries`.

    With `sets_alone`, an island that has sets is run as if it had no battery: one set always runs, and a surplus is
    curtailed. Its batteries take up only what is still left.
    What an island cannot balance is curtailed or shed. Returns the setpoints and the islands that cannot be held.
    """
    flow, u = problem.flow, np.zeros(problem.flow.controls.size)
    flow.controls.split(u)[P][:] = p
    if not problem.all_of(VoltageHolders):
        return balance(problem, u, flow.network.flat)
    rule = LoadFollowing(problem, uses_batteries, p, sets_alone)
    v = rule.at_rest(u)
    as_given = u.copy(), v
    needs = rule.needs(u, None)
    for _ in range(ROUNDS):
        v = rule.meet(needs, u, v)
        setpoints, de_energised = balance(problem, u, v, rule.on_sets_alone)
        if not setpoints.solved:  # The merit order knows no network, and may ask too much of a large one.
            return balance(problem, *as_given)
        if not len(rule.areas):
            return setpoints, de_energised
        v, before, needs = setpoints.v, needs, rule.needs(setpoints.u, setpoints.v)
        if np.abs(needs - before)[rule.areas].max() < SETTLED:
            break
    for name in (CURTAILED, SHED):
        amounts = flow.controls.split(setpoints.u)[name]
        amounts[amounts < _NO_CUT] = 0
    return setpoints, de_energised
