"""Batteries: their power, their stored energy and their losses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation, Values
from pp_bess_mpc.physics.fleet import Fleet, StoredEnergy
from pp_bess_mpc.physics.network import Links, Network
from pp_bess_mpc.solvers.linear import Linear, Variables

P, Q, DISCHARGE, ENERGY = "battery_p", "battery_q", "discharge", "energy"
"""The planned quantities. P and Q are positive when absorbed, and the energy is that at a block's end."""
_RECOVERY = 1.0
"""In multiples of `waste`: a MWh outside the SoC band, on average over the horizon, or short of the final floor."""
_SOC_MARGIN, _POWER_MARGIN = 2e-5, 1e-3
"""A battery that holds an island takes up the plan's error, so its plan keeps these shares away from its limits."""
_NOMINAL_SOC, _NOMINAL_POWER = 0.7, 0.05
"""Where the paper reads off its constant efficiencies."""
_OVERLAP = 1e-3
"""The share of its rating above which a battery counts as charging and discharging at once."""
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
        self.forming: Mask = (self.converter >= 0) & np.isin(self.area, network.islands)
        """Which hold up an island."""

    def links(self, rows: Indices) -> dict[str, Links]:
        """Behind a converter, Q is not a control: it follows from the converter's voltage."""
        acting = {P: np.flatnonzero(self.live), Q: np.flatnonzero(self.plain)}
        return {name: Links(len(rows), one, self.port[one], "storage", rows[one]) for name, one in acting.items()}


def _overlap(fleet: Fleet, values: Values) -> Mask:
    charge = values[P] + values[DISCHARGE]
    return np.minimum(charge, values[DISCHARGE]) > _OVERLAP * fleet.rating


class BatteryLimits:
    """The batteries' five kinds of limit as screening sees them. The arrays are indexed [kind, block, battery]."""

    name = "battery limits"
    near = np.array([0.3, 0.3, 0.3, 0.1, 0.1])[:, None, None]
    tolerance = 1e-6

    def __init__(self, fleet: Fleet, connection: Connection) -> None:
        self._fleet, self._live, self._plain = fleet, connection.live, connection.plain
        # Inside the circle, a P or Q limit that equals the rating adds nothing.
        self._has_p_limit = ~self._plain | (np.minimum(fleet.max_charge, fleet.max_discharge) < fleet.rating)
        self.has_q_limit = self._plain & (np.minimum(fleet.max_q, -fleet.min_q) < fleet.rating)
        self.bind_with_prices = np.zeros((5, 1, len(fleet)), bool)
        self.bind_with_prices[_P_LIMITS] = self._has_p_limit & self._live
        self.bind_with_prices[_CIRCLE] = self._plain
        self.bind_with_prices[[_EMPTY, _FULL]] = self._live

    def excess(self, values: Values, v: Complexes) -> Floats:
        """As a share of each limit."""
        fleet, p, q, discharge = self._fleet, values[P], values[Q], values[DISCHARGE]
        used = np.zeros((5, *p.shape))
        used[_P_LIMITS] = np.maximum((p + discharge) / fleet.max_charge, discharge / fleet.max_discharge)
        if self._plain.any():
            used[_P_LIMITS] *= self._has_p_limit | _overlap(fleet, values)
            used[_Q_LIMITS] = (1 + np.maximum(q - fleet.max_q, fleet.min_q - q) / fleet.rating) * self.has_q_limit
            used[_CIRCLE] = np.hypot(p, q) / fleet.rating * self._plain
        used[_FULL] = (values[ENERGY] - fleet.min_energy) / (fleet.capacity - fleet.min_energy)
        used[_EMPTY] = 1 - used[_FULL]
        return used * self._live - 1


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
        program.hold_at_zero(q, ~self.connection.plain)
        if not self.connection.live.all():
            program.hold_at_zero(p, ~self.connection.live)
            program.hold_at_zero(discharge, ~self.connection.live)
        self.energy_balance(formulation, charge, discharge, energy)
        self.power_limits(formulation, charge, discharge)
        self.reactive_power_limits(formulation, p, q)
        self.soc_limits(formulation, energy)
        self.final_soc(formulation, energy)

    def energy_balance(self, formulation: Formulation, charge: Linear, discharge: Variables, energy: Variables) -> None:
        """The SoC model, and the cost of the batteries' losses.

        The paper freezes each efficiency at the present SoC and the last power. Ours follows the plan, and prices the
        part of the loss that grows with the square of the power as such.
        """
        fleet, hours, guess = self.fleet, formulation.hours, formulation.guess
        if self.constant_efficiency:
            at_power, at_energy = _NOMINAL_POWER * fleet.rating[None], _NOMINAL_SOC * fleet.capacity[None]
        elif formulation.as_printed:
            at_power, at_energy = self.last_p[None], self.stored.energy[None]
        else:
            at_power, at_energy = guess[P], np.concatenate([self.stored.energy[None], guess[ENERGY][:-1]])
        at_no_power, slope = fleet.planned_loss(at_energy, at_power)
        charge_loss, discharge_loss = at_no_power + slope * np.abs(at_power)

        retained = fleet.retained(hours)
        at_start = np.zeros_like(retained)
        at_start[0] = self.stored.energy
        kept = retained * (energy.before() + at_start)
        added = hours * (1 - charge_loss) * charge - hours * (1 + discharge_loss) * discharge
        formulation.program.require("energy balance", energy == kept + added)

        price, p = formulation.prices.loss, formulation.planned[P]
        if not (self.constant_efficiency or formulation.as_printed):
            charge_loss, discharge_loss = at_no_power
            formulation.pay_for_square(p, price * np.maximum(np.where(at_power > 0, slope[0], slope[1]), 0))
        # The charge is p + discharge.
        formulation.pay(p, price * charge_loss)
        formulation.pay(discharge, price * (charge_loss + discharge_loss))
        formulation.pay(energy, price * fleet.decay_per_hour)

    def power_limits(self, formulation: Formulation, charge: Linear, discharge: Variables) -> None:
        fleet, program, has_margin = self.fleet, formulation.program, self._has_margin(formulation)
        share, included = 1 - _POWER_MARGIN * has_margin, formulation.included[self.limits.name][_P_LIMITS]
        max_charge = np.where(included, share * fleet.max_charge, np.inf)
        max_discharge = np.where(included, share * fleet.max_discharge, np.inf)
        if self.name in formulation.decisions:
            charging, trickle = formulation.decisions[self.name], self._trickle(formulation)
            max_charge = np.where(charging == 0, trickle, max_charge)
            max_discharge = np.where(charging == 1, trickle, max_discharge)
        elif self.name in formulation.contested:
            self.one_direction(formulation, charge, discharge)
        program.require("least charge", charge >= 0)
        program.require("least discharge", discharge >= 0)
        program.require("most charge", charge <= max_charge)
        program.require("most discharge", discharge <= max_discharge)

    def one_direction(self, formulation: Formulation, charge: Linear, discharge: Variables) -> None:
        """No real battery charges and discharges at once. A convex plan does so only where wasting energy pays."""
        program, leaning, trickle = formulation.program, formulation.contested[self.name], self._trickle(formulation)
        contested = ~np.isnan(leaning)
        charging = program.variables("charging", len(self.fleet), start=np.nan_to_num(leaning))
        formulation.choose(self.name, charging, contested)
        program.require("charging", charge <= self.fleet.max_charge * charging + trickle, contested)
        program.require("discharging", discharge <= self.fleet.max_discharge * (1 - charging) + trickle, contested)

    def _trickle(self, formulation: Formulation) -> Floats:
        """The other direction stays open for the little that self-discharge or the margins can demand."""
        drift_per_hour = self.fleet.decay_per_hour + _SOC_MARGIN * self._has_margin(formulation) / formulation.hours
        return 1e-7 + 1.5 * self.fleet.capacity * drift_per_hour

    def reactive_power_limits(self, formulation: Formulation, p: Variables, q: Variables) -> None:
        program, included = formulation.program, formulation.included[self.limits.name]
        if self.limits.has_q_limit.any():
            program.require("least battery Q", q >= self.fleet.min_q, included[_Q_LIMITS])
            program.require("most battery Q", q <= self.fleet.max_q, included[_Q_LIMITS])
        if self.connection.plain.any():
            program.require_circle("battery rating", p, q, self.fleet.rating, included[_CIRCLE])

    def soc_limits(self, formulation: Formulation, energy: Variables) -> None:
        """The band is hard, but a battery that starts outside it pays its way back."""
        fleet, program, included = self.fleet, formulation.program, formulation.included[self.limits.name]
        margin = _SOC_MARGIN * fleet.capacity * self._has_margin(formulation)
        lowest: Linear | Floats = fleet.min_energy + margin
        highest: Linear | Floats = fleet.capacity - margin
        if self._starts_outside.any():
            outside = program.variables("outside the SoC band", len(fleet))
            when_idle = self.stored.energy * fleet.retained(formulation.hours.cumsum(axis=0))
            at_most = np.maximum(fleet.min_energy - when_idle, self.stored.energy - fleet.capacity)
            program.hold_at_zero(outside, ~self._starts_outside)
            program.require("least outside the SoC band", outside >= 0)
            program.require("most outside the SoC band", outside <= at_most, self._starts_outside)
            formulation.pay(outside, _RECOVERY * formulation.prices.waste / formulation.hours.sum())
            lowest, highest = -outside + lowest, outside + highest
        program.require("lowest SoC", energy >= lowest, included[_EMPTY] | self._starts_outside)
        program.require("highest SoC", energy <= highest, included[_FULL] | self._starts_outside)

    def final_soc(self, formulation: Formulation, energy: Variables) -> None:
        """A soft floor at the horizon's end."""
        if self.final_soc_percent is None:
            return
        program, floor = formulation.program, self.final_soc_percent / 100 * self.fleet.capacity
        at_end = np.zeros((program.steps, len(self.fleet)), bool)
        at_end[-1] = self.connection.live
        short = program.variables("short of the final SoC", len(self.fleet))
        program.hold_at_zero(short, ~at_end)
        program.require("least short of the final SoC", short >= 0)
        program.require("final SoC", energy + short >= floor, at_end)
        formulation.pay(short, _RECOVERY * formulation.prices.waste / formulation.hours)

    def _has_margin(self, formulation: Formulation) -> Mask:
        return self.connection.forming & (not formulation.as_printed)

    @cached_property
    def _starts_outside(self) -> Mask:
        fleet, energy = self.fleet, self.stored.energy
        distance = np.maximum(fleet.min_energy - energy, energy - fleet.capacity)
        return self.connection.live & (distance > _SOC_MARGIN * fleet.capacity)

    def at_rest(self, controls: Values) -> Values:
        return {DISCHARGE: np.maximum(-controls[P], 0), ENERGY: self.stored.energy + 0 * controls[P]}

    def setpoints(self, first: Values) -> Values:
        fleet, p = self.fleet, self.stored.clip(first[P]) * self.connection.live
        room = np.sqrt(np.maximum(fleet.rating**2 - p**2, 0.0))
        q = np.minimum(np.maximum(first[Q], np.maximum(fleet.min_q, -room)), np.minimum(fleet.max_q, room))
        return {P: p, Q: q}

    def torn(self, values: Values) -> tuple[Mask, Mask]:
        """Side 1 is charging."""
        return _overlap(self.fleet, values), values[P] > 0
