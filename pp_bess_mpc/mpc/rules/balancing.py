"""Balancing an island without a plan: its batteries take up what they can, and the rest is curtailed or shed."""

from collections.abc import Container

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.cuts import Curtailment, Cuts
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.fleet import StoredEnergy
from pp_bess_mpc.physics.local_control import Setpoints, share_power

ROUNDS = 60
"""The most load flows in which a balance must settle."""


def split(total: float, stored: StoredEnergy, members: Mask) -> Floats:
    """Share a power among some batteries, in proportion to what each can still take or give."""
    able = (stored.max_p if total > 0 else stored.min_p)[members]
    return able * (total / able.sum()) if abs(total) < abs(able.sum()) else able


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


def curtailable(problem: Problem, area: int) -> float:
    return float(sum(cuts.most[0, cuts.area == area].sum() for cuts in problem.all_of(Curtailment)))


def balance(
    problem: Problem, wanted: Floats, v: Complexes, on_sets_alone: Container[int] = ()
) -> tuple[Setpoints, Indices]:
    """Apply the controls, except that the batteries which hold an island balance it.

    What they cannot balance is curtailed or shed. In the islands `on_sets_alone`, a surplus is curtailed first.
    Returns the setpoints and the islands that cannot be held.
    """
    flow, network, batteries = problem.flow, problem.flow.network, problem.batteries
    stored, connection, grid_forming = batteries.stored, batteries.connection, batteries.connection.grid_forming
    u = wanted.copy()
    controls = flow.controls.split(u)
    controls[P][:] = np.where(grid_forming | ~connection.live, 0.0, stored.clip(controls[P]))
    weights = np.zeros(len(network.sources))
    weights[connection.converter[grid_forming]] = batteries.fleet.rating[grid_forming]
    removed = dict.fromkeys(network.islands, 0.0)
    unsettled = np.zeros(0, int)
    for _ in range(ROUNDS):
        setpoints = share_power(flow, v, problem.present, u.copy(), weights)
        if not setpoints.solved or not grid_forming.any():
            return setpoints, network.islands
        v, actual = setpoints.v, controls[P].copy()
        actual[grid_forming] = -network.converter_power(v).real[connection.converter[grid_forming]]
        unsettled = np.unique(connection.area[np.abs(actual - controls[P]) > 1e-9])
        for island in unsettled:
            members = grid_forming & (connection.area == island)
            # The surplus that the island would have with nothing cut, as far as this round can tell.
            surplus = actual[members].sum() + removed[island]
            left = surplus - np.clip(surplus, 0, curtailable(problem, island) * (island in on_sets_alone))
            controls[P][members] = split(left, stored, members)
            absorbed = np.clip(left, stored.min_p[members].sum(), stored.max_p[members].sum())
            removed[island] = cut(problem, controls, island, surplus - absorbed)
        if np.abs(u - setpoints.u).max() < 1e-12:
            break
    return setpoints, unsettled
