"""Dispatch without optimisation, for the baselines and for the fallback."""

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.physics.fleet import Fleet, Stored
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.local_control import Move, share_power
from pp_bess_mpc.physics.network import Case, System

_ROUNDS = 60


def split(total: float, stored: Stored, members: Array) -> Array:
    """Share a power among some batteries, in proportion to what each can still take or give."""
    able = (stored.max_p if total > 0 else stored.min_p)[members]
    return able * (total / able.sum()) if abs(total) < abs(able.sum()) else able


def dispatch_by_rule(
    system: System, flow: LoadFlow, fleet: Fleet, stored: Stored, case: Case, p: Array
) -> tuple[Move, Array]:
    """Apply the battery powers `p`, except that the batteries which hold an island balance it.

    What they cannot balance is curtailed or shed pro rata. Returns the move and the islands that cannot be held.
    """
    network, controls, forming = system.network, system.controls, system.forming
    u = np.zeros(controls.size)
    u[controls.p] = np.where(forming | (controls.battery_port < 0), 0.0, stored.clip(p))
    weights = np.zeros(len(network.sources))
    weights[system.battery_converter[forming]] = fleet.rating[forming]
    v, cut = network.flat, dict.fromkeys(network.islands, 0.0)
    unsettled = np.zeros(0, int)
    for _ in range(_ROUNDS):
        move = share_power(flow, v, case, u, weights)
        if not move.solved or not forming.any():
            return move, network.islands
        v, actual = move.v, u[controls.p].copy()
        actual[forming] = -network.converter_power(v, network.current(v)).real[system.battery_converter[forming]]
        unsettled = np.unique(system.battery_area[np.abs(actual - u[controls.p]) > 1e-9])
        if not len(unsettled):
            break
        before, u = u, u.copy()
        for island in unsettled:
            members = forming & (system.battery_area == island)
            # The surplus that the island would have with nothing cut, as far as this round can tell.
            surplus = actual[members].sum() + cut[island]
            u[controls.p][members] = split(surplus, stored, members)
            rest = surplus - np.clip(surplus, stored.min_p[members].sum(), stored.max_p[members].sum())
            here = controls.cut_area == island
            able = case.max_cut[0] * (here & (controls.sheds == (rest < 0)))
            amount = min(abs(rest), able.sum())
            u[controls.cuts][here] = (able * amount / able.sum())[here] if amount else 0.0
            cut[island] = np.sign(rest) * amount
        if np.abs(u - before).max() < 1e-12:
            break
    return move, unsettled
