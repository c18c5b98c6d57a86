"""The generating sets of many outages at once, chosen as `MeritOrder` chooses them for one step."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.devices.unit_costs import CostCurves
from pp_bess_mpc.devices.voltage_holders import VoltageHolders
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.rules.merit_order import HOURS_OF_A_START

_NEEDED = 1e-7
_MOST_COMBINED = 6
"""With up to so many sets that can stop, every combination is tried."""
_UNLIMITED = 1e9
"""In per unit. It stands in for a slack's missing limit."""


@dataclass(frozen=True, eq=False)
class Call:
    """What an area asks of its sets, by outage."""

    need: Floats
    """The power that its sets and batteries must give together."""
    wanted: Floats
    """The part of `need` that the batteries cannot give."""
    at_most: Floats
    """The minimum loads must fit into this."""
    usable: Floats
    """The energy that the batteries could give."""


@dataclass(frozen=True, eq=False)
class Choice:
    """Indexed [outage, set]."""

    running: Mask
    power: Floats


class Sets:
    """The dispatched generators of all tables in turn, then the slacks. Arrays are indexed [step, set], or [set]."""

    def __init__(self, problem: Problem) -> None:
        network, steps = problem.flow.network, len(problem.horizon)
        self.units = units = [one for one in problem.all_of(Generators) if one.table != "load"]
        slack_area, slack_least, slack_most = np.zeros(0, int), np.zeros(0), np.zeros(0)
        for holders in problem.all_of(VoltageHolders):
            slack_area = network.area[holders.nodes[holders.is_slack]]
            slack_least, slack_most = holders.least[holders.is_slack], holders.most[holders.is_slack]

        def side_by_side(of_units: list[Floats], of_slacks: Floats) -> Floats:
            return np.hstack([part + np.zeros((steps, 1)) for part in (*of_units, of_slacks)])

        none = np.zeros(len(slack_area))
        self.dispatched = sum(len(one.port) for one in units)
        self.area = np.concatenate([*(network.port_area[one.port] for one in units), slack_area])
        self.can_stop = np.concatenate([*(one.can_stop for one in units), none]).astype(bool)
        self.available = side_by_side([one.available.astype(float) for one in units], none + 1).astype(bool)
        self._least = side_by_side([one.p.least for one in units], np.maximum(slack_least, 0))
        self._most = side_by_side([one.p.most for one in units], np.minimum(slack_most, _UNLIMITED))
        self.can_absorb = np.r_[np.zeros(self.dispatched), np.clip(-slack_least, 0, _UNLIMITED)]
        starts = [one.costs.start if one.costs else np.zeros(len(one.port)) for one in units]
        self._start_cost = side_by_side(starts, none) / HOURS_OF_A_START
        self._least_up = np.concatenate([*(one.run_times.least_up for one in units), none])
        self._least_down = np.concatenate([*(one.run_times.least_down for one in units), none])
        self._rest = self._least_down * (self._least_down > problem.horizon.hours[0])
        """For how long a set is lost if it stops, beyond the next step."""
        lines = [_cost_line(one.costs.p if one.costs else None, one.p.least, one.p.most) for one in units]
        self._cost_at_least = side_by_side([cost for cost, _ in lines], none)
        self._price = side_by_side([price for _, price in lines], none)

    def choose(self, area: int, steps: Indices, call: Call, ran: Mask, since_switch: Floats) -> Choice:
        """Choose which sets run, and their power.

        The best combination leaves the least load uncovered. Next, it can carry the load while the sets that it stops
        must rest. Next, it costs least.

        `ran` and `since_switch` are as the last step left them, indexed [outage, dispatched set].
        """
        here, for_slacks = self.area == area, ((0, 0), (0, len(self.area) - self.dispatched))
        ran, since_switch = np.pad(ran, for_slacks, constant_values=True), np.pad(since_switch, for_slacks)
        is_held = since_switch + _NEEDED < np.where(ran, self._least_up, self._least_down)
        available = self.available[steps] & here & (ran | ~is_held)
        least, room = self._least[steps], self._most[steps] - self._least[steps]
        fixed_cost, price = self._cost_at_least[steps] + self._start_cost[steps] * ~ran, self._price[steps]

        best = Choice(np.zeros(least.shape, bool), np.zeros(least.shape))
        best_merit = np.full((3, len(steps)), np.inf)
        for number, combination in enumerate(self._combinations(here)):
            running = (combination | is_held) & available
            lowest, widest = (least * running).sum(axis=1), (room * running).sum(axis=1)
            used = np.clip((call.wanted - lowest) / np.maximum(widest, _NEEDED), 0, 1)
            above_least = room * running * used[:, None]

            rests = self._rest * (ran & available & ~running)
            longest, left = rests.max(axis=1), ((least + room) * (available & (rests == 0))).sum(axis=1)
            meanwhile = np.maximum(call.wanted, call.need - call.usable / np.maximum(longest, _NEEDED))
            short, runs_out = np.maximum(call.wanted - lowest - widest, 0), (longest > 0) & (left < meanwhile - _NEEDED)
            merit = np.array([short, runs_out, (running * fixed_cost + price * above_least).sum(axis=1)])

            is_better = _comes_first(merit, best_merit) & ((lowest <= call.at_most) | (number == 0))
            best.running[is_better], best_merit[:, is_better] = running[is_better], merit[:, is_better]
            best.power[is_better] = (least * running + above_least)[is_better]
        return best

    def _combinations(self, here: Mask) -> Mask:
        """Indexed [combination, set], the smallest first. With many sets, only each alone and the n largest."""
        free = np.flatnonzero(here & self.can_stop)
        count = len(free)
        if count <= _MOST_COMBINED:
            is_on = np.arange(2**count)[:, None] >> np.arange(count) & 1
        else:
            free = free[np.argsort(-self._most[0, free], kind="stable")]
            is_on = np.vstack([np.tri(count + 1, count, k=-1, dtype=int), np.eye(count, dtype=int)])
        combinations = np.ones((len(is_on), len(here)), bool)
        combinations[:, free] = is_on[np.argsort(is_on.sum(axis=1), kind="stable")]
        return combinations


def _comes_first(merit: Floats, other: Floats) -> Mask:
    """By outage: whether `merit` is less than `other` in the first row in which they differ."""
    is_less = np.zeros(merit.shape[1], bool)
    for ours, theirs in zip(merit[::-1], other[::-1], strict=True):
        is_less = (ours < theirs - _NEEDED) | (is_less & (ours <= theirs + _NEEDED))
    return is_less


def _cost_line(curves: CostCurves | None, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """The cost per hour at the minimum load, and the mean price of a unit of power above it."""
    if curves is None:
        return 0 * least, 0 * least
    low, high = curves.per_hour(least * curves.base_mva), curves.per_hour(most * curves.base_mva)
    return low, (high - low) / np.maximum(most - least, _NEEDED)
