"""A site's best dispatch as one mixed-integer program over the whole run, written from the docs.

It shares no code with the package, and knows no network. Powers are in MW, and arrays have an entry for each step.
A device states its rules and costs in `add_to`, and adds its demand to the model's. A term reads the model's `meter`.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pandas as pd

LAST_RESORTS = ("unserved", "short of a floor", "curtailed")
"""In the order of priority."""


def demand_charge(import_mw, price, periods, intervals, reached_mw=0.0):
    """From a log. `periods` and `intervals` give each step a key."""
    means = pd.Series(np.asarray(import_mw)).groupby([np.asarray(periods), np.asarray(intervals)]).mean()
    return price * means.groupby(level=0).max().clip(lower=reached_mw).sum()


def energy_bill(import_mw, buy, sell, hours):
    mwh = np.asarray(import_mw) * hours
    return float(np.sum(np.where(mwh > 0, buy, sell) * mwh))


class Model:
    def __init__(self, steps, hours):
        self.steps, self.hours = steps, hours
        self.rules, self.cost, self.last_resorts = [], cp.Constant(0), defaultdict(int)
        self.meter = cp.Constant(np.zeros(steps))
        """The import."""
        self.largest_mw = 0.0
        """The meter cannot read more than this either way."""
        self.batteries, self.sets = [], []
        """A set is its headroom up and down."""
        self.room = []
        """At the connection: how much more can be exported, and how much more imported."""

    def share(self):
        """A variable from 0 to 1 in each step."""
        return cp.Variable(self.steps, bounds=[0, 1])

    def switch(self):
        return cp.Variable(self.steps, boolean=True)

    def draw(self, mw, largest_mw):
        self.meter, self.largest_mw = self.meter + mw, self.largest_mw + largest_mw

    def pay(self, per_hour):
        self.cost += self.hours * cp.sum(per_hour)

    def square(self, mw, largest_mw):
        """By 2048 chords, whose ends a sawtooth halves again and again (Yarotsky). It must be minimised."""
        tooth = below = self.share()
        self.rules += [cp.abs(mw) <= largest_mw * tooth]
        for level in range(1, 12):
            tooth, wider = self.share(), tooth
            self.rules += [tooth <= 2 * wider, tooth <= 2 - 2 * wider]
            below = below - tooth / 4**level
        return largest_mw**2 * below

    def least(self, objective):
        problem = cp.Problem(cp.Minimize(objective), self.rules)
        problem.solve("HIGHS", mip_rel_gap=1e-8, mip_feasibility_tolerance=1e-8, parallel="off")
        return problem.value


@dataclass
class Load:
    mw: np.ndarray
    may_be_shed: bool = False
    shed_price: float | None = None

    def add_to(self, model):
        shed = cp.multiply(self.mw * self.may_be_shed, model.share())
        model.draw(self.mw - shed, np.abs(self.mw).max())
        if self.shed_price is not None:
            model.pay(self.shed_price * shed)
        elif self.may_be_shed:
            model.last_resorts["unserved"] += model.hours * cp.sum(shed)


@dataclass
class Solar:
    mw: np.ndarray
    may_be_curtailed: bool = False
    curtail_price: float | None = None

    def add_to(self, model):
        curtailed = cp.multiply(self.mw * self.may_be_curtailed, model.share())
        model.draw(curtailed - self.mw, self.mw.max())
        if self.curtail_price is not None:
            model.pay(self.curtail_price * curtailed)
        elif self.may_be_curtailed:
            model.last_resorts["curtailed"] += model.hours * cp.sum(curtailed)


@dataclass
class FlexibleLoad:
    asked: np.ndarray
    delay_steps: int
    most: float
    least: float = 0.0

    def add_to(self, model):
        served, asked = self.most * model.share(), np.cumsum(self.asked)
        if self.least:
            on = model.switch()
            model.rules += [served >= self.least * on, served <= self.most * on]
        due = np.r_[np.zeros(self.delay_steps), asked][: model.steps]
        model.rules += [cp.cumsum(served) <= asked, cp.cumsum(served) >= due, cp.sum(served) == asked[-1]]
        model.draw(served, self.most)


@dataclass
class Battery:
    mwh: float
    mw: float
    efficiency: float
    start_mwh: float
    least_mwh: float = 0.0
    leaves: tuple[int, float] | None = None
    """For a car, which cannot discharge: its last step at home, and the MWh that it should then hold."""

    def add_to(self, model):
        self.present = np.arange(model.steps) <= (self.leaves[0] if self.leaves else model.steps)
        charge, discharge, charging = model.share(), model.share(), model.switch()
        model.rules += [charge <= charging, discharge <= (1 - charging) * (not self.leaves), charge <= self.present]
        self.charge, self.discharge = self.mw * charge, self.mw * discharge
        self.p, stored = self.charge - self.discharge, self.efficiency * self.charge - self.discharge / self.efficiency
        self.energy, self.loss = self.start_mwh + model.hours * cp.cumsum(stored), self.p - stored
        model.rules += [self.energy >= self.least_mwh, self.energy <= self.mwh]
        if self.leaves:
            model.last_resorts["short of a floor"] += cp.pos(self.leaves[1] - self.energy[self.leaves[0]])
        model.draw(self.p, self.mw)
        model.batteries.append(self)


@dataclass
class Unit:
    least: float
    most: float
    price: float
    no_load: float = 0.0
    square: float = 0.0
    knee: tuple[float, float] | None = None
    """The MW from which a higher price holds, and that price."""
    can_stop: bool = False
    start_cost: float = 0.0
    was_running: bool = False
    least_steps: tuple[int, int] = (1, 1)
    """Of a rest, and of a run."""
    steps_since_switch: int = 99

    def add_to(self, model):
        p, running = self.most * model.share(), model.switch() if self.can_stop else np.ones(model.steps)
        model.rules += [p >= self.least * running, p <= self.most * running]
        model.pay(self.price * p + self.no_load * running)
        if self.square:
            model.pay(self.square * model.square(p, self.most))
        if self.knee:
            model.pay((self.knee[1] - self.price) * cp.pos(p - self.knee[0]))
        if self.can_stop:
            change = cp.diff(cp.hstack([np.array([float(self.was_running)]), running]))
            model.cost += self.start_cost * cp.sum(cp.pos(change))
            (rest, run), left = self.least_steps, self.least_steps[self.was_running] - self.steps_since_switch
            model.rules += [running[step] == self.was_running for step in range(min(left, model.steps))]
            for step in range(model.steps):
                model.rules += [running[step : step + run] >= change[step]] * (run > 1)
                model.rules += [running[step : step + rest] <= 1 + change[step]] * (rest > 1)
        model.draw(-p, self.most)
        model.sets.append((self.most * running - p, p - self.least * running))


@dataclass
class EnergyCost:
    buy: np.ndarray
    sell: np.ndarray | float

    def add_to(self, model):
        bought, sold, buying = model.share(), model.share(), model.switch()
        model.rules += [model.largest_mw * (bought - sold) == model.meter, bought <= buying, sold <= 1 - buying]
        model.pay(model.largest_mw * (cp.multiply(np.asarray(self.buy), bought) - cp.multiply(self.sell, sold)))


@dataclass
class Peak:
    """The arguments of `demand_charge`."""

    price: float
    periods: np.ndarray
    intervals: np.ndarray
    reached_mw: float = 0.0

    def add_to(self, model):
        for within in (self.periods == period for period in np.unique(self.periods)):
            intervals = [np.flatnonzero(within & (self.intervals == key)) for key in np.unique(self.intervals[within])]
            means = [cp.mean(model.meter[steps]) for steps in intervals]
            model.cost += self.price * cp.maximum(self.reached_mw, *means)


@dataclass
class Prices:
    """Per MWh: of the batteries' throughput, of their losses, and of all that passes the meter. And per MW^2 h."""

    wear: float = 0.0
    losses: float = 0.0
    exchange: float = 0.0
    import_squared: float = 0.0

    def add_to(self, model):
        for battery in model.batteries:
            model.pay(self.wear * (battery.charge + battery.discharge) + self.losses * battery.loss)
        model.pay(self.exchange * cp.abs(model.meter))
        if self.import_squared:
            model.pay(self.import_squared * model.square(model.meter, model.largest_mw))


@dataclass
class GridLimit:
    import_mw: float
    export_mw: float

    def add_to(self, model):
        model.rules += [model.meter <= self.import_mw, -model.meter <= self.export_mw]
        model.room.append((self.export_mw + model.meter, self.import_mw - model.meter))


@dataclass
class EnergyReserve:
    soc_percent: np.ndarray | float

    def add_to(self, model):
        for battery in model.batteries:
            model.rules += [battery.energy >= np.asarray(self.soc_percent) / 100 * battery.mwh * battery.present]


@dataclass
class Reserve:
    mw: float
    hours: float
    direction: str = "both"
    price: np.ndarray | None = None
    block_steps: int = 1

    def held(self, model):
        if self.price is None:
            return np.full(model.steps, self.mw)
        offer = self.mw * model.share()[np.arange(model.steps) // self.block_steps]
        model.pay(-cp.multiply(self.price, offer))
        return offer


@dataclass
class PowerReserves:
    """All are called at once, and each for its own hours. It comes after any `GridLimit`."""

    reserves: list[Reserve]
    in_an_island: bool = False

    def add_to(self, model):
        held = [(one, one.held(model)) for one in self.reserves]
        for side, way in enumerate(("up", "down")):
            called = [(one.hours, mw) for one, mw in held if one.direction in (way, "both")]
            ends = sorted({hours for hours, _ in called})
            given = [[2 * one.mw * model.share() for _ in ends] for one in model.batteries]
            for one, parts in zip(model.batteries, given, strict=True):
                free = (one.mw + one.p, one.mw - one.p)[side]
                mwh = ((one.energy - one.least_mwh) * one.efficiency, (one.mwh - one.energy) / one.efficiency)[side]
                model.rules += [part <= free for part in parts]
                model.rules += [sum(part * long for part, long in zip(parts, np.diff([0, *ends]), strict=True)) <= mwh]
            of_sets = sum(one[side] for one in model.sets if self.in_an_island)
            for number, end in enumerate(ends):
                needed = cp.Constant(0) + sum(mw for hours, mw in called if hours >= end)
                model.rules += [needed <= of_sets + sum(parts[number] for parts in given)]
                model.rules += [needed <= room[side] for room in model.room if not self.in_an_island]


@dataclass
class Cycles:
    per_day: float
    days: np.ndarray

    def add_to(self, model):
        for one in model.batteries:
            daily = [model.hours * cp.sum(one.discharge[np.flatnonzero(self.days == day)]) for day in set(self.days)]
            model.rules += [mwh <= self.per_day * (one.mwh - one.least_mwh) for mwh in daily]


@dataclass
class Ramp:
    mw_per_step: float

    def add_to(self, model):
        for one in model.batteries:
            change = cp.diff(cp.hstack([np.zeros(1), one.p]))
            model.rules += [cp.abs(change[np.flatnonzero(one.present)]) <= self.mw_per_step]


@dataclass
class Best:
    cost: float
    """Infinite if the limits cannot be held."""
    last_resorts: dict[str, float] = field(default_factory=dict)
    """In MWh."""


def best(steps, hours, parts):
    """`parts` are the devices and then the terms. Each last resort is made least in turn, and then the cost."""
    model, amounts = Model(steps, hours), {}
    for part in parts:
        part.add_to(model)
    for name in (name for name in LAST_RESORTS if name in model.last_resorts):
        amounts[name] = model.least(model.last_resorts[name])
        if not np.isfinite(amounts[name]):
            return Best(np.inf)
        model.rules += [model.last_resorts[name] <= amounts[name] * (1 + 1e-6) + 1e-8]
    return Best(model.least(model.cost), amounts)
