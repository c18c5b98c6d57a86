"""Batteries: their power, their stored energy and their losses."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Numbers
from pp_bess_mpc.devices.device import BATTERY, Device, LimitName
from pp_bess_mpc.devices.formulation import Formulation, Priority, Values
from pp_bess_mpc.devices.sizes import Sizes
from pp_bess_mpc.physics.fleet import Fleet, Ratings, StoredEnergy
from pp_bess_mpc.physics.network import Links, Network
from pp_bess_mpc.solvers.linear import Linear, Variables

P, Q, DISCHARGE, ENERGY = "battery_p", "battery_q", "discharge", "energy"
"""The planned quantities. The energy is that at a block's end.

P and Q are positive when absorbed, as in pandapower and unlike the paper. The charge is P plus the discharge.
"""
ENERGY_BALANCE = "energy balance"
_RECOVERY = 1.0
"""In multiples of `penalty`: a MWh outside the SoC band, on average over the horizon, or short of the final floor."""
_SOC_MARGIN, _POWER_MARGIN = 2e-5, 1e-3
"""A grid-forming battery takes up the plan's error, so its plan stays these shares away from its limits."""
_NOMINAL_SOC, _NOMINAL_POWER = 0.7, 0.05
"""Where the paper reads off its constant efficiencies."""
_OVERLAP = 1e-3
"""The share of its rating above which a battery counts as charging and discharging at once."""
_ROOM_TOLERANCE = 1e-6
_P_LIMITS, _Q_LIMITS, _CIRCLE, _EMPTY, _FULL = range(5)


class Connection:
    """Where the batteries stand in the network. Each array has an entry for each battery."""

    def __init__(self, network: Network, port: Indices) -> None:
        """`port` is -1 for a battery that is cut off."""
        self.port = port
        self.live: Mask = port >= 0
        self.converter: Indices = np.maximum(port - network.size, -1)
        """The converter that it stands behind, or -1."""
        self.plain: Mask = self.live & (self.converter < 0)
        self.area: Indices = network.port_area[port]
        self.grid_forming: Mask = (self.converter >= 0) & np.isin(self.area, network.islands)
        """The batteries that hold an island's voltage."""

    def links(self, rows: Indices) -> dict[str, Links]:
        """Behind a converter, Q is not a control: it follows from the converter's voltage."""
        acting = {P: np.flatnonzero(self.live), Q: np.flatnonzero(self.plain)}
        return {name: Links(len(rows), one, self.port[one], "storage", rows[one]) for name, one in acting.items()}


class _Losses(NamedTuple):
    """`share` and `linear` are indexed [direction, block, battery], charging first."""

    share: Floats
    """The share of the terminal power that is lost, at the operating point."""
    linear: Floats
    square: Numbers
    """As priced, the loss is `linear * |p| + square * p^2`."""


def _overlap(rating: Floats, values: Values) -> Mask:
    charge = values[P] + values[DISCHARGE]
    return np.minimum(charge, values[DISCHARGE]) > _OVERLAP * rating


class BatteryLimits:
    """The batteries' five kinds of limit as screening sees them. The arrays are indexed [kind, block, battery]."""

    name = "battery limits"
    near = np.array([0.3, 0.3, 0.3, 0.1, 0.1])[:, None, None]
    tolerance = 1e-6

    def __init__(self, fleet: Fleet, ratings: Ratings, connection: Connection) -> None:
        self._fleet, self.ratings, self._plain = fleet, ratings, connection.plain
        self.present: Mask = connection.live & ~ratings.away
        self.has_q: Mask = self._plain & (ratings.min_q < ratings.max_q)
        # Inside the circle, a P or Q limit that equals the rating adds nothing.
        self._has_p_limit = ~self.has_q | (np.minimum(ratings.max_charge, ratings.max_discharge) < ratings.rating)
        self.has_q_limit = self.has_q & (np.minimum(ratings.max_q, -ratings.min_q) < ratings.rating)
        self.bind_with_prices = np.zeros((5, *np.atleast_2d(ratings.rating).shape), bool)
        self.bind_with_prices[_P_LIMITS] = self._has_p_limit & self.present
        self.bind_with_prices[_CIRCLE] = self.has_q
        self.bind_with_prices[[_EMPTY, _FULL]] = self.present
        self._any_q = bool(self.has_q.any())

    def excess(self, values: Values, v: Complexes) -> Floats:
        """As a share of each limit."""
        ratings, p, q, discharge = self.ratings, values[P], values[Q], values[DISCHARGE]
        used = np.zeros((5, *p.shape))
        used[_P_LIMITS] = np.maximum((p + discharge) / ratings.max_charge, discharge / ratings.max_discharge)
        if self._any_q:
            used[_P_LIMITS] *= self._has_p_limit | _overlap(self._fleet.rating, values)
            used[_Q_LIMITS] = (1 + np.maximum(q - ratings.max_q, ratings.min_q - q) / ratings.rating) * self.has_q_limit
            used[_CIRCLE] = np.hypot(p, q) / ratings.rating * self.has_q
        used[_FULL] = (values[ENERGY] - ratings.min_energy) / (self._fleet.capacity - ratings.min_energy)
        used[_EMPTY] = 1 - used[_FULL]
        used[:_EMPTY] *= np.atleast_2d(self.present | self.has_q)
        used[_EMPTY:] = np.where(self.present, used[_EMPTY:], 0.0)
        return used - 1


@dataclass(eq=False)
class Batteries(Device):
    fleet: Fleet
    connection: Connection
    limits: BatteryLimits
    stored: StoredEnergy
    last_p: Floats
    """The power in the step before, at which the paper freezes the efficiency."""
    final_soc_percent: float | None
    constant_efficiency: bool
    arrivals: Floats | None = None
    """The energy with which a battery that has been away starts a later block, and elsewhere NaN."""
    sizes: Sizes | None = None
    """If the plan chooses some batteries' sizes. Those in `fleet` are then only the largest that it may choose."""
    free_starts: Mask | None = None
    """The blocks that follow steps which are left out, indexed [block, 1]. A battery may begin them with any energy."""
    name = "batteries"

    def __post_init__(self) -> None:
        self.screened = (self.limits,)

    def gains(self) -> dict[str, Complexes | complex]:
        return {P: 1, Q: 1j}

    def formulate(self, formulation: Formulation) -> None:
        p, q, program = formulation.planned[P], formulation.planned[Q], formulation.program
        discharge = formulation.plan_variables(DISCHARGE, len(self.fleet))
        energy = formulation.plan_variables(ENERGY, len(self.fleet))
        charge = p + discharge
        ratings, live = self.limits.ratings, self.connection.live
        program.hold_at_zero(q, ~self.limits.has_q)
        if not live.all() or ratings.cannot_discharge.any():
            program.hold_at_zero(p, ~self.limits.present)
            program.hold_at_zero(discharge, ~live | ratings.cannot_discharge)
        if self.sizes is not None:
            self.sizes.formulate(formulation, p, q, charge + discharge, energy)
        losses = self.efficiencies(formulation)
        self.energy_balance(formulation, losses, charge, discharge, energy)
        self.pay_for_losses(formulation, losses, p, discharge, energy)
        self.power_limits(formulation, charge, discharge)
        self.reactive_power_limits(formulation, p, q)
        self.soc_limits(formulation, energy)
        self.final_soc(formulation, energy)

    def efficiencies(self, formulation: Formulation) -> _Losses:
        """The paper freezes each efficiency at the present SoC and the last power. Ours follow the plan."""
        fleet, guess = self.fleet, formulation.guess
        if self.constant_efficiency:
            at_power, at_energy = _NOMINAL_POWER * fleet.rating[None], _NOMINAL_SOC * fleet.capacity[None]
        elif formulation.as_printed:
            at_power, at_energy = self.last_p[None], self.stored.energy[None]
        else:
            at_power, at_energy = guess[P], np.concatenate([self.stored.energy[None], guess[ENERGY][:-1]])
        at_no_power, slope = fleet.planned_loss(at_energy, at_power)
        share = fitted = at_no_power + slope * np.abs(at_power)
        if not formulation.as_printed:
            # A constant efficiency is taken exactly. With `LEAST_LOSS`, a lossless grid-forming battery would overfill.
            exact = np.array([[1 - fleet.eta_charge], [1 / fleet.eta_discharge - 1]])
            share = np.where([cell is None for cell in fleet.cells], exact, share)
        if self.constant_efficiency or formulation.as_printed:
            return _Losses(share, linear=fitted, square=0.0)
        return _Losses(share, linear=at_no_power, square=np.maximum(np.where(at_power > 0, slope[0], slope[1]), 0))

    def energy_balance(
        self, formulation: Formulation, losses: _Losses, charge: Linear, discharge: Variables, energy: Variables
    ) -> None:
        """The SoC model."""
        hours, (charge_loss, discharge_loss) = formulation.hours, losses.share
        at_start = formulation.before(energy, self.stored.energy)
        if self.sizes is not None:
            at_start += self.sizes.opening_energy(formulation)
        if self.arrivals is not None:
            at_start = np.isnan(self.arrivals) * at_start + np.nan_to_num(self.arrivals)
        added = hours * (1 - charge_loss) * charge - hours * (1 + discharge_loss) * discharge
        follows = None if self.free_starts is None else ~self.free_starts
        formulation.program.require(ENERGY_BALANCE, energy == self.fleet.retained(hours) * at_start + added, follows)

    def pay_for_losses(
        self, formulation: Formulation, losses: _Losses, p: Variables, discharge: Variables, energy: Variables
    ) -> None:
        """The paper's J_batt, and self-discharge."""
        price, (charge_loss, discharge_loss) = formulation.prices.loss, losses.linear
        formulation.pay(p, price * charge_loss)
        formulation.pay(discharge, price * (charge_loss + discharge_loss))
        formulation.pay_for_square(p, price * losses.square)
        if self.fleet.decay_per_hour.any():
            formulation.pay(energy, price * self.fleet.decay_per_hour)

    def power_limits(self, formulation: Formulation, charge: Linear, discharge: Variables) -> None:
        ratings, program, has_margin = self.limits.ratings, formulation.program, self._has_margin(formulation)
        share, included = 1 - _POWER_MARGIN * has_margin, formulation.included[self.limits.name][_P_LIMITS]
        max_charge = np.where(included, share * ratings.max_charge, np.inf)
        max_discharge = np.where(included, share * ratings.max_discharge, np.inf)
        if self.name in formulation.decisions:
            charging, trickle = formulation.decisions[self.name], self._trickle(formulation)
            max_charge = np.where(charging == 0, trickle, max_charge)
            max_discharge = np.where(charging == 1, trickle, max_discharge)
        elif self.name in formulation.made_binary:
            self.one_direction(formulation, charge, discharge)
        program.require("least charge", charge >= 0)
        program.require("least discharge", discharge >= 0)
        program.require("most charge", charge <= max_charge)
        program.require("most discharge", discharge <= max_discharge)

    def one_direction(self, formulation: Formulation, charge: Linear, discharge: Variables) -> None:
        """No real battery charges and discharges at once. A convex plan does so only where burning energy pays."""
        program, leaning, trickle = formulation.program, formulation.made_binary[self.name], self._trickle(formulation)
        made_binary = ~np.isnan(leaning)
        charging = program.variables("charging", len(self.fleet), start=np.nan_to_num(leaning))
        formulation.choose(self.name, charging, made_binary, self.fleet.rating, formulation.prices.ordinary)
        program.require("charging", charge <= self.limits.ratings.max_charge * charging + trickle, made_binary)
        program.require(
            "discharging", discharge <= self.limits.ratings.max_discharge * (1 - charging) + trickle, made_binary
        )

    def _trickle(self, formulation: Formulation) -> Floats:
        """The little power that stays allowed in the barred direction, since self-discharge or a margin can need it."""
        drift_per_hour = self.fleet.decay_per_hour + _SOC_MARGIN * self._has_margin(formulation) / formulation.hours
        return 1e-7 + 1.5 * self.fleet.capacity * drift_per_hour

    def reactive_power_limits(self, formulation: Formulation, p: Variables, q: Variables) -> None:
        program, included, ratings = formulation.program, formulation.included[self.limits.name], self.limits.ratings
        if self.limits.has_q_limit.any():
            program.require("least battery Q", q >= ratings.min_q, included[_Q_LIMITS])
            program.require("most battery Q", q <= ratings.max_q, included[_Q_LIMITS])
        if self.limits.has_q.any():
            program.require_circle("battery rating", p, q, ratings.rating, included[_CIRCLE] & self.limits.has_q)

    def soc_limits(self, formulation: Formulation, energy: Variables) -> None:
        """The band is hard. A battery that cannot keep it pays for being outside, and goes no further out."""
        fleet, program, included = self.fleet, formulation.program, formulation.included[self.limits.name]
        margin = _SOC_MARGIN * fleet.capacity * self._has_margin(formulation)
        lowest: Linear | Floats = self.limits.ratings.min_energy + margin
        highest: Linear | Floats = fleet.capacity - margin
        soft = self._may_be_outside
        if soft.any():
            outside = program.variables("outside the SoC band", len(fleet))
            when_idle = self._outside_when_idle(formulation.hours)
            soft = soft & self.limits.present & (when_idle > 0)
            program.hold_at_zero(outside, ~soft)
            program.require("least outside the SoC band", outside >= 0)
            program.require("most outside the SoC band", outside <= when_idle + margin, soft)
            # A floor that a schedule sets counts in full in each block, since it may last for only one.
            hours = formulation.hours if self._is_scheduled else formulation.hours.sum()
            formulation.penalise(outside, _RECOVERY * formulation.prices.penalty / hours, Priority.STORED_ENERGY)
            lowest, highest = -outside + lowest, outside + highest
        program.require("lowest SoC", energy >= lowest, included[_EMPTY] & self.limits.present | soft)
        program.require("highest SoC", energy <= highest, included[_FULL] & self.limits.present | soft)

    def _outside_when_idle(self, hours: Floats) -> Floats:
        """How far outside its band each battery would be at each block's end, if it did nothing."""
        fleet, elapsed = self.fleet, hours.cumsum(axis=0)
        level, since = self.stored.energy + 0 * elapsed, np.zeros((len(hours), len(fleet)))
        if self.arrivals is not None:
            for block, battery in np.argwhere(~np.isnan(self.arrivals)):
                level[block:, battery], since[block:, battery] = self.arrivals[block, battery], elapsed[block - 1, 0]
        below = self.limits.ratings.min_energy - level * fleet.retained(elapsed - since)
        return np.maximum(below, level - fleet.capacity)

    def final_soc(self, formulation: Formulation, energy: Variables) -> None:
        """A soft floor at the horizon's end."""
        if self.final_soc_percent is None:
            return
        program, floor = formulation.program, self.final_soc_percent / 100 * self.fleet.capacity
        at_end = formulation.is_last & self.limits.present
        short = program.variables("short of the final SoC", len(self.fleet))
        program.hold_at_zero(short, ~at_end)
        program.require("least short of the final SoC", short >= 0)
        program.require("final SoC", energy + short >= floor, at_end)
        formulation.penalise(short, _RECOVERY * formulation.prices.penalty / formulation.hours, Priority.STORED_ENERGY)

    def _has_margin(self, formulation: Formulation) -> Mask:
        return self.connection.grid_forming & (not formulation.as_printed)

    @property
    def _is_scheduled(self) -> bool:
        return self.limits.ratings is not self.fleet

    @cached_property
    def _may_be_outside(self) -> Mask:
        """Those that start outside their band, or that a schedule or self-discharge may take out of it."""
        fleet, energy = self.fleet, self.stored.energy
        starts_outside = np.maximum(fleet.min_energy - energy, energy - fleet.capacity) > _SOC_MARGIN * fleet.capacity
        return self.connection.live & (starts_outside | self._is_scheduled | fleet.cannot_charge)

    def in_proportion(self, formulation: Formulation, to: str, values: Floats) -> Linear | Floats:
        """These values by battery, scaled with its `CAPACITY` or its `RATING` if the plan chooses that."""
        return values if self.sizes is None else self.sizes.in_proportion(formulation, to, values)

    def names(self, limit: str, unit: str, size: Floats) -> list[LimitName]:
        """For a limit on each battery's power or energy. `size` is in per unit."""
        base = self.fleet.base_mva
        return [LimitName(limit, BATTERY, place, unit, base, base * one) for place, one in enumerate(size.tolist())]

    def named_limits(self) -> dict[Hashable, Sequence[LimitName]]:
        rating, capacity = self.fleet.rating, self.fleet.capacity
        return {
            "most charge": self.names("max_p_mw", "MW", rating),
            "most discharge": self.names("min_p_mw", "MW", rating),
            "most battery Q": self.names("max_q_mvar", "Mvar", rating),
            "least battery Q": self.names("min_q_mvar", "Mvar", rating),
            "battery rating": self.names("sn_mva", "MVA", rating),
            "highest SoC": self.names("max_e_mwh", "MWh", capacity),
            "lowest SoC": self.names("min_e_mwh", "MWh", capacity),
        }

    def swing(self) -> tuple[Numbers, Numbers]:
        ratings, present = self.limits.ratings, self.limits.present
        return (ratings.max_discharge * present).sum(axis=-1), (ratings.max_charge * present).sum(axis=-1)

    def at_rest(self, controls: Values) -> Values:
        return {DISCHARGE: np.maximum(-controls[P], 0), ENERGY: self.stored.energy + 0 * controls[P]}

    def setpoints(self, first: Values) -> Values:
        fleet, p = self.fleet, self.stored.clip(first[P]) * (self.connection.live & ~self.fleet.away)
        room = np.sqrt(np.maximum(fleet.rating**2 - p**2, 0.0))
        q = np.minimum(np.maximum(first[Q], np.maximum(fleet.min_q, -room)), np.minimum(fleet.max_q, room))
        return {P: p, Q: q}

    def fractional(self, values: Values) -> tuple[Mask, Mask]:
        """Side 1 is charging, to which an idle battery leans too."""
        rating = self.fleet.rating if self.sizes is None else self.sizes.ratings(values)
        both, p = _overlap(rating, values), values[P][0]
        # A grid-forming battery's power cannot be clipped. So if it would overfill now, even a small overlap counts.
        overfills = self.connection.grid_forming & (p > self.stored.max_p + _ROOM_TOLERANCE)
        both[0] |= overfills & (values[DISCHARGE][0] > _ROOM_TOLERANCE)
        return both, values[P] > -_OVERLAP * rating
