"""Choosing the days on which a long period is sized: its hardest ones, and an even sample of the rest."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.mpc.contracts import BatteryContract
from pp_bess_mpc.mpc.limits import Limit
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import Peak, Sum, Term
from pp_bess_mpc.mpc.terms.arguments import meter_name

_VOLTAGE_TOLERANCE = 1e-4
_HARD_SHARE = 1 / 3
"""At most this share of the days is chosen for being hard, since each counts in the bill like a typical one."""


def idle_excesses(problem: Problem) -> Iterable[tuple[Limit, Floats]]:
    """How far each of the network's limits is passed with no control, indexed [block, row]."""
    flow, blocks = problem.flow, len(problem.horizon)
    u = np.zeros((blocks, flow.controls.size))
    flat, demand = np.tile(flow.network.flat, (blocks, 1)), flow.demand(problem.injections, u)
    v, _, _ = flow.solve(flat, problem.injections, demand, _VOLTAGE_TOLERANCE)
    for limit in (one for one in problem.limits if not isinstance(one, BatteryContract)):
        yield limit, limit.excess(flow.controls.split(u), v)


@dataclass(frozen=True, eq=False)
class Strain:
    """How hard each step is with no control."""

    largest_mva: float
    """The highest total, over all nodes, of the power drawn or fed in."""
    passed: dict[tuple[str, bool], Floats]
    """By limit, and by whether the net imports: by how much its worst row is passed."""
    imports: dict[str, Floats]
    """By the name of each meter that has a peak charge."""

    @classmethod
    def of(cls, problems: Iterable[Problem], objective: Term, steps: int) -> "Strain":
        """`problems` are those of the period's pieces, in order."""
        meters = {meter_name(term.at) for term in objective._parts() if isinstance(term, Peak)}
        largest, first = 0.0, 0
        imports: dict[str, Floats] = {name: np.zeros(steps) for name in sorted(meters)}
        passed: dict[tuple[str, bool], Floats] = {}
        for piece in problems:
            for problem in piece.configurations:
                active = problem.in_force
                at, importing = first + np.flatnonzero(active), problem.idle_import(problem.grid)[active] > 0
                power = np.abs(problem.injections.demand).sum(axis=1) + problem.injections.generation.sum(axis=1)
                largest = max(largest, float(power.max()) * problem.batteries.fleet.base_mva)
                for name, course in imports.items():
                    course[at] = problem.idle_import(problem.meter(name))[active]
                for limit, excess in idle_excesses(problem):
                    worst = np.nan_to_num(excess[active]).max(axis=1, initial=0.0)
                    for way in (True, False):
                        passed.setdefault((limit.name, way), np.zeros(steps))[at] = worst * (importing == way)
            first += len(piece.horizon)
        return cls(largest, passed, imports)


def choose_days(strain: Strain, day: Indices, count: int, required: Iterable[int] = ()) -> Indices:
    """About `count` days. `day` numbers each step's day from 0."""
    days = int(day[-1]) + 1
    hard = list(required)
    for course in (one for one in strain.passed.values() if one.any()):
        # The highest excess sets the rating, and the longest the capacity.
        hard += [int(day[course.argmax()]), int(np.bincount(day, course).argmax())]
    wanted = int(_HARD_SHARE * count) - len(set(hard))
    for course in strain.imports.values():
        parts = np.array_split(np.arange(len(day)), max(wanted // len(strain.imports), 1))
        hard += [int(day[part[course[part].argmax()]]) for part in parts]

    # Each typical day stands for a stretch of the period. It is the one that is next in turn among the weekdays.
    stretches = np.array_split(np.arange(days), min(max(count - len(set(hard)), 1), days))
    typical = [stretch[np.argmin((stretch - turn) % 7)] for turn, stretch in enumerate(stretches)]
    return np.union1d(typical, hard).astype(int)


def for_sample(objective: Term, share: float, steps_per_day: int) -> Term:
    """On a share of the days, a peak charge that covers several days must count by that share too."""
    parts = [copy.copy(part) for part in objective._parts()]
    for peak in (part for part in parts if isinstance(part, Peak)):
        if peak.period == "day" or (isinstance(peak.period, int) and peak.period <= steps_per_day):
            continue
        peak.price = peak.price * share
        if isinstance(peak.period, int):
            peak.period = max(round(peak.period * share / steps_per_day), 1) * steps_per_day
    return Sum(parts)
