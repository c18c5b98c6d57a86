"""Dispatch without optimisation, for the baselines and for the fallback."""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.cuts import Curtailment, Cuts
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.fleet import StoredEnergy
from pp_bess_mpc.physics.local_control import Setpoints, share_power

_ROUNDS = 60


def split(total: float, stored: StoredEnergy, members: Mask) -> Floats:
    """Share a power among some batteries, in proportion to what each can still take or give."""
    able = (stored.max_p if total > 0 else stored.min_p)[members]
    return able * (total / able.sum()) if abs(total) < abs(able.sum()) else able


def self_consumption(problem: Problem) -> Floats:
    """The battery powers that store each connected area's surplus and cover its deficit, as far as they can."""
    network, batteries, present = problem.flow.network, problem.batteries, problem.present
    area, p = batteries.connection.area, np.zeros(len(batteries.fleet))
    for here in np.unique(area[area >= 0]):
        generation = present.generation[0, network.area == here].sum()
        demand = present.demand[0, network.port_area[:-1] == here].real.sum()
        p[area == here] = split(generation - demand, batteries.stored, area == here)
    return p


def cut(problem: Problem, controls: Values, island: int, surplus: float) -> float:
    """Curtail an island's surplus or shed its deficit, and return how much of it that removes."""
    removed = 0.0
    for cuts in problem.all_of(Cuts):
        order = cuts.order()
        for turn in np.unique(order):
            here = (cuts.area == island) & (order == turn)
            able = cuts.most[0, here] * (isinstance(cuts, Curtailment) == (surplus >= 0))
            amount = min(abs(surplus - removed), able.sum())
            controls[cuts.name][here] = able * amount / able.sum() if amount else 0.0
            removed += np.sign(surplus) * amount
    return removed


def dispatch_by_rule(problem: Problem, p: Floats) -> tuple[Setpoints, Indices]:
    """Apply the battery powers `p`, except that the batteries which hold an island balance it.

    What they cannot balance is curtailed or shed. Returns the setpoints and the islands that cannot be held.
    """
    flow, network, batteries = problem.flow, problem.flow.network, problem.batteries
    stored, connection, forming = batteries.stored, batteries.connection, batteries.connection.forming
    u = np.zeros(flow.controls.size)
    controls = flow.controls.split(u)
    controls[P][:] = np.where(forming | ~connection.live, 0.0, stored.clip(p))
    weights = np.zeros(len(network.sources))
    weights[connection.converter[forming]] = batteries.fleet.rating[forming]
    v, removed = network.flat, dict.fromkeys(network.islands, 0.0)
    unsettled = np.zeros(0, int)
    for _ in range(_ROUNDS):
        setpoints = share_power(flow, v, problem.present, u.copy(), weights)
        if not setpoints.solved or not forming.any():
            return setpoints, network.islands
        v, actual = setpoints.v, controls[P].copy()
        actual[forming] = -network.converter_power(v).real[connection.converter[forming]]
        unsettled = np.unique(connection.area[np.abs(actual - controls[P]) > 1e-9])
        for island in unsettled:
            members = forming & (connection.area == island)
            # The surplus that the island would have with nothing cut, as far as this round can tell.
            surplus = actual[members].sum() + removed[island]
            controls[P][members] = split(surplus, stored, members)
            absorbed = np.clip(surplus, stored.min_p[members].sum(), stored.max_p[members].sum())
            removed[island] = cut(problem, controls, island, surplus - absorbed)
        if np.abs(u - setpoints.u).max() < 1e-12:
            break
    return setpoints, unsettled
