"""Merging the time steps of a period that is too large for one problem into blocks. No step is left out.

Neighbouring steps share a block where they are alike in price and in power. So spikes, peaks and the hours in which a
limit is passed keep short blocks, and calm nights get long ones.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.sized_pv import SizedPV
from pp_bess_mpc.grid.model.converters import find_converters
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.limits.contracts import BatteryContract
from pp_bess_mpc.mpc.limits.network_limits import Limit
from pp_bess_mpc.mpc.objective.demand_charge import DemandCharge
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import Peak, Term

_VOLTAGE_TOLERANCE = 1e-4
_PRICE, _POWER, _PEAK, _LIMIT = 2.0, 1.0, 10.0, 30.0
"""The weights of a change from step to step. Changes of price and power are measured in standard deviations.
Changes near a peak or beyond a limit are measured as a share of the period's highest value."""
_NEAR_A_PEAK = 0.7
_CALM = 0.02
"""Every step counts as this much change, so that no block grows without end."""
_ROOM_FOR_PRICES = 0.85
"""Each change of price begins a block, unless that would take more than this share of the blocks."""


def idle_excesses(problem: Problem) -> Iterator[tuple[Limit, Floats]]:
    """How far each of the network's limits is passed with no control, indexed [block, row]."""
    flow, blocks = problem.flow, len(problem.horizon)
    u = np.zeros((blocks, flow.controls.size))
    flat, demand = np.tile(flow.network.flat, (blocks, 1)), flow.demand(problem.injections, u)
    v, _, _ = flow.solve(flat, problem.injections, demand, _VOLTAGE_TOLERANCE)
    for limit in (one for one in problem.limits if not isinstance(one, BatteryContract)):
        yield limit, limit.excess(flow.controls.split(u), v)


def largest_mva(problem: Problem) -> float:
    """The highest total, over all nodes, of the power drawn or fed in."""
    injections = [one.injections for one in problem.configurations]
    power = [np.abs(one.demand).sum(axis=1) + one.generation.sum(axis=1) for one in injections]
    return float(np.max(power)) * problem.batteries.fleet.base_mva


def entries_per_block(net: Net, options: dict[str, Any]) -> float:
    """About how many entries each block adds to the matrices of a sizing. `net` holds the candidates."""
    batteries, phases = int(net.storage.in_service.sum()), 3 if options.get("three_phase") else 1
    controls = 2 * batteries + 2 * len(find_converters(net)[0]) + len(net.sgen) * bool(options.get("curtail"))
    # The network is stated by its gains or by its equations, whichever is smaller.
    by_gains, by_equations = controls * (controls / 2 + 3 + phases * len(net.bus) / 6), 25 * phases**2 * len(net.bus)
    return 12 + 30 * batteries + min(by_gains, by_equations)


def price_series(objective: Term, steps: list[Any]) -> Floats:
    """Each Series that a plan averages over a block, indexed [step, series]. A peak's price is kept by step."""
    terms = [term for term in objective._parts() if not isinstance(term, Peak)]
    series = [one for term in terms for one in vars(term).values() if isinstance(one, pd.Series)]
    return np.nan_to_num(np.array([one.reindex(steps).to_numpy(float) for one in series]).reshape(-1, len(steps)).T)


@dataclass(frozen=True, eq=False)
class Survey:
    """What each step is like with no control."""

    largest_mva: float
    change: Floats
    """How much the powers and the limits differ from those of the step before."""

    @classmethod
    def of(cls, pieces: Iterable[Problem], steps: int) -> "Survey":
        """`pieces` cover the period, in order."""
        largest, first = 0.0, 0
        courses: dict[tuple[float, object], Floats] = {}
        for piece in pieces:
            largest = max(largest, largest_mva(piece))
            for problem in piece.configurations:
                at = first + np.flatnonzero(problem.in_force)
                for key, course in _courses(problem):
                    courses.setdefault(key, np.zeros(steps))[at] = np.nan_to_num(course[problem.in_force])
            first += len(piece.horizon)
        change = np.full(steps, _CALM)
        for (weight, _), course in courses.items():
            change += weight * _change(course, course.std() if weight == _POWER else course.max())
        return cls(largest, change)

    def blocks(self, prices: Floats, count: int, begins: Mask) -> tuple[int, ...]:
        """The lengths of about `count` blocks. The steps in `begins` each begin one, on top of that."""
        change = self.change + sum(_PRICE * _change(price, price.std()) for price in prices.T)
        new_price = np.diff(prices, axis=0, prepend=prices[:1]).any(axis=1)
        if new_price.sum() <= _ROOM_FOR_PRICES * count:
            begins, count = begins | new_price, count - new_price.sum()
        # A block ends once its changes add up to 1, at the scale that gives the count.
        low, high = 0.0, 1 / _CALM
        for _ in range(40):
            scale = (low + high) / 2
            filled = np.cumsum(np.minimum(scale * change, 1) * ~begins)
            low, high = (scale, high) if filled[-1] < count else (low, scale)
        begins = begins | (np.diff(np.floor(filled + 1e-6), prepend=0) > 0)
        first_steps: Indices = np.union1d([0, 1], np.flatnonzero(begins))
        return tuple(np.diff(first_steps, append=len(change)).tolist())


def _courses(problem: Problem) -> Iterator[tuple[tuple[float, object], Floats]]:
    """The series by step that a block should not average over. Each comes with its weight and its name."""
    for meter in (problem.grid, *problem.meters.values()):
        yield (_POWER, meter.name), problem.idle_import(meter)
    yield (_POWER, "all demand"), np.abs(problem.injections.demand).sum(axis=1)
    for pv in problem.all_of(SizedPV):
        yield (_POWER, pv.name), pv.profile.real.sum(axis=1)
    for charge in problem.all_of(DemandCharge):
        level = pd.Series(charge.price * problem.idle_import(charge.meter))
        above = level - _NEAR_A_PEAK * level.groupby(charge.period).transform("max").abs()
        yield (_PEAK, charge.name), above.clip(lower=0).to_numpy()
    for limit, excess in idle_excesses(problem):
        yield (_LIMIT, limit.name), excess.max(axis=1, initial=0.0)


def _change(course: Floats, scale: float) -> Floats:
    return np.abs(np.diff(course, prepend=course[0])) / (scale or 1.0)
