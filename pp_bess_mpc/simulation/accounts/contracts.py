"""Contracts and demand charges in a run: each step's numbers for the plan, and what the plant then passed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.battery import Batteries
from pp_bess_mpc.devices.export_premium import ExportPremium
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.forecasting.prices import PriceOutlook
from pp_bess_mpc.forecasting.time_axis import split_at, split_at_changes
from pp_bess_mpc.mpc.clock import Clock, starts
from pp_bess_mpc.mpc.limits.contracts import (
    BatteryContract,
    DailyDischarge,
    EnergyReserve,
    MeterLimit,
    RampLimit,
)
from pp_bess_mpc.mpc.limits.network_limits import Limit, power_names
from pp_bess_mpc.mpc.objective.demand_charge import DemandCharge, Reached
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import Cycles, EnergyCost, GridLimit, Peak, Ramp, Reserve, Term
from pp_bess_mpc.mpc.terms.arguments import meter_name
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.results.events import StepEvent
from pp_bess_mpc.simulation.accounts.reserves import Reserves
from pp_bess_mpc.simulation.accounts.violations import RATING_SHARE, events_above

_NEAR, _TOLERANCE = 0.3, 1e-3
"""In per unit: how near a plan must come to a meter's limit to include it, and what a first move may pass any by."""
_Judge = Callable[[dict[str, Floats], Floats], list[StepEvent]]
"""Gives a contract's events from some steps' rows of the result's tables, and their import from all grids in MW."""
_ALLOWED_FOR_LOSSES = 0.03
"""The bound on a meter's import is widened by this share, for the losses behind it."""


class Contracts:
    """Turns the terms that skip cvxpy into limits and devices of each problem.

    `added_to` does that before a decision. After the load flow, `passed` judges the plant by the same numbers.
    """

    def __init__(
        self,
        objective: Term,
        outlook: PriceOutlook,
        storage: list[Any],
        start_mw: Floats,
        floor_mwh: Floats,
        has_grid: bool,
    ) -> None:
        """`start_mw` is each battery's power before the run, and `floor_mwh` its lowest scheduled floor, or NaN."""
        self._floor_mwh, self.reserves = floor_mwh, Reserves(objective, outlook, has_grid)
        self._outlook, self._storage, self._start_mw = outlook, storage, start_mw
        self._terms = {f"term {number}": term for number, term in enumerate(objective._parts()) if term._is_direct}
        self._two_price_bills = {
            f"exporting under term {number}": term
            for number, term in enumerate(objective._parts())
            if type(term) is EnergyCost and term.sell is not None
        }
        self._peaks = {name: term for name, term in self._terms.items() if isinstance(term, Peak)}
        self._reached = {name: Reached() for name in self._peaks}
        self._has_cycles = any(isinstance(term, Cycles) for term in self._terms.values())
        self._seen = 0
        """How many recorded steps are counted in the peaks and the discharge."""
        self._day, self._discharged_mwh = -1, np.zeros(len(storage))
        """The day of the last of them, and what each battery has discharged on it."""
        self._judges: list[_Judge] = []

    def split(self, blocks: tuple[int, ...]) -> tuple[int, ...]:
        """The blocks, cut where a period or a day begins and where a limit changes."""
        if not self._terms or len(blocks) == sum(blocks):
            return blocks
        outlook = self._outlook
        numberings = [outlook.clock.periods(peak.period) for peak in self._peaks.values()] + self.reserves.periods()
        for numbers in numberings + ([outlook.clock.days()] if self._has_cycles else []):
            blocks = split_at(blocks, np.flatnonzero(starts(numbers))[1:])
        return split_at_changes(
            blocks, [outlook.by_step(one) for term in self._terms.values() for one in term._limits()]
        )

    def added_to(self, problem: Problem) -> Problem:
        if not (self._terms or self._two_price_bills):
            return problem
        self._catch_up()
        self._judges, devices, limits = [], list(problem.devices), list(problem.limits)
        for name, bill in self._two_price_bills.items():
            buy, sell = bill._buy_and_sell(self._outlook)
            if (sell > buy).any():
                devices.append(_export_premium(name, problem, problem.meter(meter_name(bill.at)), sell - buy))
        for name, term in self._terms.items():
            if isinstance(term, Peak):
                devices.append(self._demand_charge(name, term, problem))
            elif isinstance(term, GridLimit):
                limits.append(self._grid_limit(name, term, problem))
            elif self._storage and isinstance(term, Reserve) and term.mw is None:
                limits.append(self._energy_reserve(name, term, problem))
            elif self._storage and isinstance(term, Cycles):
                limits.append(self._cycles(name, term, problem))
            elif self._storage and isinstance(term, Ramp):
                limits.append(self._ramp(name, term, problem))
        return self.reserves.added_to(replace(problem, devices=devices, limits=limits))

    def passed(self, values: dict[str, Floats], grid_mw: Floats) -> list[StepEvent]:
        """What the plant passed in the first steps of the last problem. `values` are their rows of the result."""
        return [event for judge in self._judges for event in judge(values, grid_mw)]

    def _catch_up(self) -> None:
        """Count the steps that the record has gained. One whose load flow failed counts as nothing."""
        outlook, history, seen = self._outlook, self._outlook.history, self._seen
        if seen == len(history) or not (self._peaks or self._has_cycles):
            return
        clock, self._seen = Clock.of(history.labels()[seen:], outlook.step_minutes, seen), len(history)
        for name, peak in self._peaks.items():
            price, import_mw = outlook.in_the_past(peak.price, seen), history.meter_mw(meter_name(peak.at))[seen:]
            priced, anyway = price * np.nan_to_num(import_mw), price * outlook.in_the_past(peak.reached_mw, seen)
            for period, interval, *levels in zip(*_metering(peak, clock), priced, anyway, strict=True):
                self._reached[name].move_to(period, interval)
                self._reached[name].add(*levels)
        if self._has_cycles:
            days = clock.days()
            p_mw = np.nan_to_num(history.values("p_mw")[seen:][days == days[-1]])
            before = self._discharged_mwh * (days[-1] == self._day)
            self._discharged_mwh = before + np.maximum(-p_mw, 0).sum(axis=0) * outlook.step_minutes / 60
            self._day = days[-1]

    def _demand_charge(self, name: str, peak: Peak, problem: Problem) -> DemandCharge:
        outlook, reached = self._outlook, self._reached[name]
        period, interval = _metering(peak, outlook.clock)
        reached.move_to(period[0], interval[0])
        price, anyway_mw, share = map(outlook.by_step, (peak.price, peak.reached_mw, peak._share))
        meter, base = problem.meter(meter_name(peak.at)), problem.batteries.fleet.base_mva
        return DemandCharge(name, meter, base, outlook.blocks, price, anyway_mw, period, interval, reached, share)

    def _grid_limit(self, name: str, term: GridLimit, problem: Problem) -> Limit:
        both = [np.inf if limit is None else limit for limit in (term.import_mw, term.export_mw)]
        most_mw, base = np.column_stack([self._outlook.values(one) for one in both]), problem.batteries.fleet.base_mva
        meter = problem.meter(meter_name(term.at))
        table, index = ("ext_grid", None) if term.at is None else term.at[:2]

        def judge(values: dict[str, Floats], grid_mw: Floats) -> list[StepEvent]:
            mw = grid_mw if term.at is None else values["meter_mw"][:, list(problem.meters).index(meter.name)]
            above = np.column_stack([mw, -mw]) - most_mw[: len(mw)]
            return [
                event
                for way, kind in enumerate(("import_limit", "export_limit"))
                for event in events_above(kind, table, [index], above[:, [way]], RATING_SHARE * base, "MW")
            ]

        self._judges.append(judge)
        names = power_names(("import_mw", "export_mw"), table, index, base, most_mw[0])
        return MeterLimit(
            name, Rank.CONTRACTS, _NEAR, _TOLERANCE, meter, most_mw / base, problem.flow, problem.injections, names
        )

    def _energy_reserve(self, name: str, term: Reserve, problem: Problem) -> Limit:
        assert term.soc_percent is not None
        fleet, least = problem.batteries.fleet, self._outlook.values(term.soc_percent)[:, None] / 100
        applies = problem.batteries.limits.present & ~self.reserves.released(problem) & (least > 0)
        energy, is_an_island = np.where(applies, least * fleet.capacity, -np.inf), self.reserves.is_an_island(problem)
        limit = EnergyReserve(*_named(name, problem), energy, yields_to_load=is_an_island)
        self._judge_each_battery(limit, "reserve", 100 / fleet.capacity, "%")
        return limit

    def _cycles(self, name: str, term: Cycles, problem: Problem) -> Limit:
        fleet, outlook = problem.batteries.fleet, self._outlook
        days = outlook.clock.days()[np.cumsum(outlook.blocks) - 1]
        done = (days == self._day)[:, None] * self._discharged_mwh / fleet.base_mva
        # A floor that is raised for a while, as before a car leaves, does not make the battery a smaller one.
        floor = np.where(np.isnan(self._floor_mwh), fleet.min_energy, self._floor_mwh / fleet.base_mva)
        left = outlook.values(term.per_day)[:, None] * (fleet.capacity - floor) - done
        limit = DailyDischarge(*_named(name, problem), problem.horizon.hours[:, None], starts(days), left)

        def judge(values: dict[str, Floats], grid_mw: Floats) -> list[StepEvent]:
            """Each step counts in which a battery discharges with its day's total above the limit."""
            p_mw = values["p_mw"]
            so_far = limit.discharged(p_mw / fleet.base_mva)
            above = (so_far - left[: len(p_mw)]) * fleet.base_mva * (-p_mw > _TOLERANCE * fleet.base_mva)
            return events_above("cycles", "storage", self._storage, above, RATING_SHARE * fleet.base_mva, "MWh")

        self._judges.append(judge)
        return limit

    def _ramp(self, name: str, term: Ramp, problem: Problem) -> Limit:
        """The time for a ramp between two blocks is that from the middle of one to the middle of the next."""
        outlook, base = self._outlook, problem.batteries.fleet.base_mva
        last_mw = np.nan_to_num(outlook.history.values("p_mw")[-1]) if len(outlook.history) else self._start_mw
        minutes = (np.r_[1, outlook.blocks[:-1]] + outlook.blocks) / 2 * outlook.step_minutes
        most = (outlook.values(term.mw_per_minute) * minutes / base)[:, None]
        limit = RampLimit(
            *_named(name, problem), last_mw / base, np.where(problem.batteries.limits.present, most, np.inf)
        )
        self._judge_each_battery(limit, "ramp", np.array(base / outlook.step_minutes), "MW/min")
        return limit

    def _judge_each_battery(self, limit: EnergyReserve | RampLimit, kind: str, scale: Floats, unit: str) -> None:
        """`scale` turns per unit into the `unit`."""

        def judge(values: dict[str, Floats], grid_mw: Floats) -> list[StepEvent]:
            size = _passed_by_plant(limit, values) * scale
            return events_above(kind, "storage", self._storage, size, RATING_SHARE * scale, unit)

        self._judges.append(judge)


def _export_premium(name: str, problem: Problem, meter: Meter, premium: Floats) -> ExportPremium:
    """For a meter at which selling pays more than buying costs, by `premium` per MWh in each block."""
    idle, swings = problem.idle_import(meter), [device.swing() for device in problem.devices]
    lower, higher = (sum(swing[side] for swing in swings) for side in (0, 1))
    losses = _ALLOWED_FOR_LOSSES * (np.abs(idle) + lower + higher)
    columns = np.maximum(premium, 0.0), idle + higher + losses, lower - idle
    return ExportPremium(name, meter, *(column[:, None] for column in columns))


def _metering(peak: Peak, clock: Clock) -> tuple[Indices, Indices]:
    """For each time step, its billing period and its averaging interval."""
    return clock.periods(peak.period), clock.intervals(peak.average_minutes)


def _named(name: str, problem: Problem) -> tuple[str, Rank, float, float, Batteries]:
    """The leading fields of a `BatteryContract`."""
    return name, Rank.CONTRACTS, np.inf, _TOLERANCE, problem.batteries


def _passed_by_plant(limit: BatteryContract, values: dict[str, Floats]) -> Floats:
    fleet = limit.batteries.fleet
    return limit.passed_by(values["p_mw"] / fleet.base_mva, values["soc_percent"] / 100 * fleet.capacity)
