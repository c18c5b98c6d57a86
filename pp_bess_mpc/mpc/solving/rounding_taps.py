"""From a plan with stepless taps to one with whole positions: in each block the one just below, or the one just above.

The cheapest sequence of those is found with all other controls fixed. The search then frees them, and improves on it.
"""

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.taps import LEVEL, MOVE, OTHER_SIDE, ROUNDED, Taps
from pp_bess_mpc.mpc.opf import OptimalPowerFlow, Optimum
from pp_bess_mpc.physics.many_load_flows import many_load_flows

_MOST_SEARCHED = 100
"""With more fractional positions than this, the course that was found with the other controls held is kept."""
_PASSING = 1e3
"""In multiples of `penalty`: a limit passed by one of its units, for an hour."""


def round_taps(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """Says whether the plan has a fractional position, and so must be made again."""
    for taps in opf.configurations[0].problem.all_of(Taps):
        level = optimum.plan.values.get(LEVEL)
        if level is None or not (is_fractional := taps.are_fractional(level)).any():
            continue
        below, above, rounded = *taps.either_side(level), level.copy()
        price = np.broadcast_to(taps.price_of_a_move(opf.stated[0][0]), level.shape)
        for tap in range(level.shape[1]):
            sides, costs = np.column_stack([below[:, tap], above[:, tap]]), np.zeros((len(level), 2))
            for side in (0, 1) if is_fractional[:, tap].any() else ():
                rounded[:, tap] = sides[:, side]
                costs[:, side] = _cost_by_block(opf, optimum, rounded - taps.present)
            rounded[:, tap] = _cheapest_course(sides, costs, price[:, tap], taps.at_start[tap])
        other = np.where(rounded == below, above, below) if is_fractional.sum() <= _MOST_SEARCHED else rounded
        opf.choices.decisions |= {ROUNDED: rounded, OTHER_SIDE: other}
        opf.choices.reopen(only_narrowed=True)
        return True
    return False


def _cost_by_block(opf: OptimalPowerFlow, optimum: Optimum, moves: Floats) -> Floats:
    """The cost of the losses and of any limit that is passed, by the exact load flow."""
    penalty, per_hour = opf.stated[0][0].prices.penalty, np.zeros(len(moves))
    for now, plan in zip(opf.configurations, optimum.plans, strict=True):
        flow, injections, values = now.problem.flow, now.problem.injections, plan.values | {MOVE: moves}
        demand = flow.demand(injections, flow.controls.stack(values))
        v, solved = many_load_flows(flow).solve(plan.v, injections, demand)
        v = np.where(solved[:, None], v, plan.v)
        losses = (v.conj() * (flow.network.loss @ v.T).T).sum(axis=1).real
        passed = sum(np.maximum(limit.excess(values, v), 0).sum(axis=1) for limit in now.limits) + ~solved
        per_hour += now.active * ((optimum.loss_price + plan.marginal_price) * losses + _PASSING * penalty * passed)
    return per_hour * opf.configurations[0].problem.horizon.hours


def _cheapest_course(sides: Floats, costs: Floats, price_of_a_move: Floats, start: float) -> Floats:
    """By dynamic programming. `sides` holds the two levels and `costs` their costs, both indexed [block, side]."""
    so_far, before, came_from = np.zeros(2), np.full(2, start), np.zeros(sides.shape, int)
    for block, levels in enumerate(sides):
        by_way = so_far + price_of_a_move[block] * np.abs(levels[:, None] - before)
        came_from[block], so_far, before = by_way.argmin(axis=1), by_way.min(axis=1) + costs[block], levels
    course, side = np.empty(len(sides)), int(so_far.argmin())
    for block in reversed(range(len(sides))):
        course[block], side = sides[block, side], came_from[block, side]
    return course
