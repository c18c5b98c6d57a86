"""The problem whose variable is the factor. Of a long period, only the days that matter are posed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.cuts import Cuts
from pp_bess_mpc.devices.device import BATTERY
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.devices.hosting import GROWTH, Growth, Hosting
from pp_bess_mpc.errors import BessError, SolverFailure
from pp_bess_mpc.forecasting.regulation import Regulation
from pp_bess_mpc.mpc.limits.contracts import BatteryContract
from pp_bess_mpc.mpc.opf import Optimum
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.many_load_flows import many_load_flows
from pp_bess_mpc.planning.hosting.hosted import Hosted
from pp_bess_mpc.planning.posing import Prepared
from pp_bess_mpc.planning.problem_size import steps_a_day, steps_in_one_problem

_LIMIT_COLUMNS = {"step": object, "limit": str, "table": str, "element": "Int64", "factor_per_unit": float, "unit": str}
_LARGEST_FACTOR, _SMALLEST_FACTOR = 2.0**20, 2.0**-20
_WHOLE_DAYS = 8
"""A period of up to so many days is always posed whole, if it fits into one problem."""
_SAMPLED_DAYS = 18
_POSINGS = 10
_STOPS_IT = 1e-3
"""A limit is listed if its effect on the factor is at least this share of the largest effect."""


@dataclass(frozen=True, eq=False)
class Bound:
    """No larger factor holds the limits in the steps that were posed."""

    factor: float
    limits: pd.DataFrame
    is_held: bool
    """False if no factor holds them."""


class FactorProblem:
    """The search updates `regulation`, `share` and the posed days after each run of the whole period."""

    def __init__(self, hosted: Hosted, regulation: Regulation | None) -> None:
        self._hosted, self.regulation, self.share = hosted, regulation, hosted.share
        steps, self._most = len(hosted.steps), steps_in_one_problem(hosted.net, hosted.options)
        self._per_day = steps_a_day(hosted.step_minutes)
        self._day: Indices = np.arange(steps) // self._per_day
        self._is_whole = steps <= min(self._most, max(_WHOLE_DAYS * self._per_day, self._most // 4))
        self._is_posed: Mask = np.full(steps, self._is_whole)
        self._reach = 1 if len(hosted.batteries) or hosted.options.get("dispatch") else 0
        """So many days before and after a hard one are posed with it."""

        firsts = range(0, steps, self._most)
        self._pieces = [self._pose(1.0, hosted.steps[first : first + self._most])[0] for first in firsts]
        self._power = np.concatenate([_in_force(one, _hosted_power) for one in self._pieces])
        self.peak_mw = float(self._power.max())
        """The highest power of the hosted rows together, as the net has them."""
        self.energy_mwh = float(self._power.sum()) * hosted.step_minutes / 60
        self.holds_an_island = any(
            now.batteries.connection.grid_forming.any() for one in self._pieces for now in one.configurations
        )
        self.end_soc_percent = _end_soc_percent(self._pieces, hosted.batteries)
        if not self.peak_mw:
            raise BessError(
                f"{hosted.table} {hosted.labels} has no power in any of these steps, so there is nothing to scale. "
                "Give it a p_mw or a profile, and put it in service."
            )
        if hosted.share and not self._is_whole:
            days = np.linspace(0, self._day[-1] + 1, 2 * min(_SAMPLED_DAYS, max(self._most // self._per_day, 2)) + 1)
            self._is_posed |= np.isin(self._day, days[1::2].astype(int))

    def _pose(self, factor: float, steps: list[object]) -> tuple[Problem, Planner, pd.Index]:
        options = self._hosted.problem_options | {"regulation": self.regulation}
        prepared = Prepared.of(self._hosted.scaled(factor), steps, self._hosted.step_minutes, options)
        if not (problem := prepared.posed().problem).flow.network.size:
            raise BessError(f"No part of the net is supplied at time step {steps[0]}. Leave outages out of the period.")
        return problem, prepared.planner, prepared.simulation.setup.storage

    def first_guess(self) -> float:
        """To within a half: the factor at which the uncontrolled net first passes a limit, or passes it further."""
        without = self._idle_excess(0.0)

        def holds(factor: float) -> bool:
            return bool((self._idle_excess(factor) <= without + 1e-9).all())

        factor = 1.0
        while holds(factor):
            if (factor := 2 * factor) > _LARGEST_FACTOR:
                raise BessError(_UNLIMITED)
        if factor > 1:
            return factor / 2
        while (factor := factor / 2) > _SMALLEST_FACTOR:
            if holds(factor):
                return factor
        return 1.0

    def _idle_excess(self, factor: float) -> Floats:
        """By step, how far the worst limit is passed with nothing controlled, or 0."""
        return np.concatenate([_in_force(one, lambda now: _idle_excess(now, factor - 1)) for one in self._pieces])

    def add_days(self, trouble: Floats, further: bool = False) -> bool:
        """Also pose the days with the most `trouble`, which is given by step. Returns whether any day was added."""
        if self._is_whole or not trouble.any():
            return False
        self._reach = 2 * self._reach + 1 if further and self._reach else self._reach
        by_day, day = np.bincount(self._day, trouble), self._day
        over_reach = np.convolve(by_day, np.ones(2 * self._reach + 1))[self._reach :][: len(by_day)]
        hardest = np.array([day[trouble.argmax()], by_day.argmax(), over_reach.argmax()])
        wanted = np.asarray((np.abs(day[:, None] - hardest) <= self._reach).any(axis=1))
        if not (wanted > self._is_posed).any() or wanted.sum() > max(self._most, 9 * self._per_day):
            return False
        self._is_posed = wanted if (wanted | self._is_posed).sum() > 2 * self._most else wanted | self._is_posed
        return True

    def bound(self, factor: float) -> Bound:
        """Pose the problem at this factor and solve it. Repeat at the answer, until the problem stays the same."""
        if not self._hosted.share:
            self.add_days(self._idle_excess(2 * factor) if not self._is_posed.any() else np.zeros(1))
            self._is_posed[: self._per_day] |= not self._is_posed.any()
        for _ in range(_POSINGS):
            found, is_held_back = self._solve(factor)
            if not found.is_held or found.factor < _SMALLEST_FACTOR:
                return replace(found, factor=0.0)
            has_new_days = (
                not self._hosted.share and not self._is_whole and self.add_days(self._idle_excess(1.01 * found.factor))
            )
            has_new_ratings = self._hosted.ratings_grow and abs(found.factor / factor - 1) > 1e-3
            if not (is_held_back or has_new_days or has_new_ratings):
                break
            if (factor := found.factor) > _LARGEST_FACTOR:
                raise BessError(_UNLIMITED)
        return found

    def _solve(self, factor: float) -> tuple[Bound, bool]:
        """Also returns whether the answer is too far from `factor` for this problem to be trusted."""
        places = np.flatnonzero(self._is_posed)
        steps = [self._hosted.steps[place] for place in places]
        problem, planner, storage = self._pose(factor, steps)
        fleet, ends_period = problem.batteries.fleet, self._is_posed[-1]
        end_energy = (
            self.end_soc_percent.to_numpy() / 100 * fleet.capacity if ends_period else np.full(len(fleet), np.nan)
        )
        # After steps that are left out, a battery may hold anything. So the bound is never too low.
        follows_a_gap = np.diff(places, prepend=-1)[:, None] > 1
        hosting = []
        for one in problem.configurations:
            one.batteries.free_starts = follows_a_gap if follows_a_gap.any() else None
            device = Hosting(one.all_of(Growth)[0], one.all_of(Cuts), self.share, end_energy)
            others = [other for other in one.devices if not isinstance(other, Cuts | Growth)]
            hosting.append(replace(one, devices=[*others, device]))
        problem = replace(hosting[0], later=hosting[1:])
        try:
            optimum, _ = planner.plan_whole(problem)
        except SolverFailure as error:
            raise BessError(
                f"No factor was found: {error}. Check the profiles' units, or try a shorter period."
            ) from error
        device, is_held = problem.all_of(Hosting)[0], optimum.plan.soft_rank <= Rank.LAST_RESORTS
        is_held_back, growth = device.is_held_back(optimum.plan.values), float(optimum.plan.values[GROWTH][0, 0])
        mwh_per_factor = self._power[places].sum() * self._hosted.step_minutes / 60
        limits = _binding(
            problem, planner, optimum, steps, storage, device.reward * mwh_per_factor if is_held else np.nan
        )
        return Bound(factor * (1 + growth) * (growth > 1e-5 - 1), limits, is_held), is_held_back


_UNLIMITED = (
    "No limit stops the hosted rows, even at a million times their power. Give the external grid min_p_mw and "
    "max_p_mw, or the objective a GridLimit."
)


def _in_force(problem: Problem, by_block: Callable[[Problem], Floats]) -> Floats:
    """Each block's value in the configuration that is then in force."""
    return np.sum([np.where(now.in_force, by_block(now), 0.0) for now in problem.configurations], axis=0)


def _hosted_power(problem: Problem) -> Floats:
    return problem.all_of(Growth)[0].power * problem.batteries.fleet.base_mva


def _idle_excess(problem: Problem, growth: float) -> Floats:
    """An island's converters keep a voltage of 1 pu. A step with no load flow counts as far beyond its limits."""
    flow, injections = problem.flow, problem.injections
    u = np.zeros((len(injections), flow.controls.size))
    values = flow.controls.split(u)
    values[GROWTH][:] = growth
    flat = np.tile(flow.network.flat, (len(u), 1))
    v, solved = many_load_flows(flow).solve(flat, injections, flow.demand(injections, u))
    limits = (limit for limit in problem.limits if not isinstance(limit, BatteryContract))
    excesses = [limit.excess(values, v).max(axis=1, initial=0.0) for limit in limits]
    return np.where(solved, np.max(excesses, axis=0), 1e3)


def _end_soc_percent(pieces: list[Problem], storage: pd.Index) -> pd.Series:
    """Each battery's first SoC, within its band. NaN if it is ever away, or cannot both charge and discharge."""
    first = pieces[0].batteries
    is_free = np.ones(len(storage), bool)
    for batteries in (one.batteries for one in pieces):
        ratings = batteries.limits.ratings
        is_free &= np.atleast_2d(batteries.limits.present & ~ratings.cannot_charge & ~ratings.cannot_discharge).all(
            axis=0
        )
    energy = np.clip(
        first.stored.energy, np.atleast_2d(pieces[-1].batteries.limits.ratings.min_energy)[-1], first.fleet.capacity
    )
    return pd.Series(np.where(is_free, 100 * energy / first.fleet.capacity, np.nan), storage)


def _binding(
    problem: Problem, planner: Planner, optimum: Optimum, steps: list[object], storage: pd.Index, reward: float
) -> pd.DataFrame:
    """The limits that stop the factor: first the net's and then the batteries', each by falling effect.

    `reward` is what the plan earns if the factor rises by 1. It is NaN if no factor holds the limits.
    """
    rows, weights = [], []
    for now, explanation in zip(problem.configurations, planner.explain(problem, optimum) or (), strict=False):
        for block in np.flatnonzero(now.in_force).tolist():
            for name, worth in explanation.binding[block]:
                is_battery = name.table == BATTERY and name.element is not None
                place = ("storage", storage[name.element]) if is_battery else (name.table, name.element)
                rows.append((steps[block], name.limit, *place, worth / reward, name.unit))
                weights.append(worth * name.per_row)
    limits = pd.DataFrame(rows, columns=list(_LIMIT_COLUMNS)).astype(_LIMIT_COLUMNS).infer_objects()
    weight = np.array(weights) / max(weights, default=1.0)
    order = np.lexsort((-weight.round(3), (limits.table == "storage").to_numpy()))
    return limits.iloc[order[weight[order] > _STOPS_IT]].reset_index(drop=True)
