"""Giving a compiled program this step's numbers."""

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.outputs import Outputs
from pp_bess_mpc.mpc.prices import BLACKOUT, RECOVERY, SPREAD, Prices, cut_prices, now_and_later
from pp_bess_mpc.mpc.program import Program
from pp_bess_mpc.mpc.situation import Options, Relief, Situation, Trajectory
from pp_bess_mpc.mpc.watch import Watch
from pp_bess_mpc.physics.linearisation import Point

_SOC_MARGIN, _POWER_MARGIN = 2e-5, 1e-3
"""A battery that holds an island takes up the plan's error, so its plan keeps these shares away from its limits."""
_NOMINAL_SOC, _NOMINAL_POWER = 0.7, 0.05
"""Where the paper reads off its constant efficiencies."""
_RIDGE = 1e-6
USED = 1e-5
"""A slack variable or a cut below this is the solver's noise."""


class Posing:
    """One operating point's problem. `pose` can be called again with more limits or more relief."""

    def __init__(self, now: Situation, options: Options, prices: Prices, guess: Trajectory, point: Point) -> None:
        self.now, self.options, self.prices, self.guess, self.point = now, options, prices, guess, point
        self.direction = np.zeros(guess.discharge.shape)
        """+1 where a battery may only charge and -1 where it may only discharge."""

    def pose(self, program: Program, outputs: Outputs, watch: Watch, relief: int) -> None:
        now, at = self.now, program.step.at
        # The solver sees costs of about 1: `weight` turns a price per MWh into the cost of a unit of power in a block.
        self.unit = 1 / ((self.prices.waste if relief else self.prices.ordinary) * now.hours.mean())
        self.weight = self.unit * now.hours
        program.term_weight = self.unit / now.fleet.base_mva
        islands = len(now.system.network.islands) > 0
        cuts_allowed = np.asarray(watch.network.any(axis=1) | islands) & (relief >= Relief.CUTS)
        # Where energy is being thrown away, losing it must cost as much, whatever the objective.
        cutting = (self.guess.u[:, now.system.controls.cuts] > USED).any(axis=1) & (self.options.curtail_price is None)
        self.loss_price = np.where(cutting | islands, self.prices.waste, self.prices.loss) * self.weight

        price = np.zeros((program.steps, program.step.width))
        self._network(program, outputs, watch, relief, price)
        self._efficiency(program, price)
        self._power_limits(program, watch, price)
        self._state_of_charge(program, watch, price)
        program["max_cut"] = np.maximum(now.case.max_cut, USED / 10)
        price[:, at["cut"]] += self.weight[:, None] * cut_prices(now, self.options, self.prices.waste, cuts_allowed)
        blackout = now_and_later(program.steps, BLACKOUT) * self.prices.waste * self.weight[:, None]
        price[:, at["missing"]] = price[:, at["surplus"]] = blackout if relief else np.inf
        program["price"] = price

    def start(self, program: Program, x: Array) -> Array:
        """Put the operating point into a vector of the program's variables."""
        at, z = program.step.at, x[: program.steps * program.step.width].reshape(program.steps, -1)
        z[:, at["x"]], z[:, at["discharge"]], z[:, at["energy"]] = self.point.x, self.guess.discharge, self.guess.energy
        return x

    def _network(self, program: Program, outputs: Outputs, watch: Watch, relief: int, price: Array) -> None:
        at, point, space, limits = program.step.at, self.point, outputs.space, outputs.limits
        program["ports"], program["ports_entries"] = outputs.ports(point)
        if self.options.formulation != "nonconvex":
            program["outputs"], program["outputs_entries"] = outputs.linearise(point)
            if not space.condensed:
                program["equations"], program["equations_entries"] = space.network_equations(point)
            stiffness = self.loss_price
            if self.options.formulation == "convex":
                stiffness = stiffness + self.guess.marginal_price * self.weight
            price[:, at["x"]], program.hessian[:, : len(space.hessian.rows)] = space.losses(
                point, self.loss_price, stiffness
            )
        rows = outputs.limit_rows
        watched = watch.network[:, rows]
        program["bound"] = np.where(watched, (limits.sign * limits.bounds(point.v))[..., rows], np.inf)
        price[:, at["excess"]] = np.inf
        if relief == Relief.SOFT:
            penalty = self.prices.waste * self.weight[:, None] * limits.penalty[rows]
            price[:, at["excess"]] = np.where(watched, penalty, np.inf)
            program.diagonal[:, self.now.system.controls.size :] = 2 * SPREAD * penalty
        if not outputs.shape.slacks:
            price[:, at["grid"]] = np.inf

    def _efficiency(self, program: Program, price: Array) -> None:
        """The SoC model and the batteries' losses.

        The paper freezes each efficiency at the present SoC and the last power. Ours follows the plan, and prices the
        part of the loss that grows with the square of the power as such.
        """
        now, at, fleet = self.now, program.step.at, self.now.fleet
        p, energy = self.guess.u[:, now.system.controls.p], np.vstack([now.stored.energy, self.guess.energy[:-1]])
        frozen = self.options.constant_efficiency or self.options.formulation == "paper"
        if self.options.constant_efficiency:
            p, energy = _NOMINAL_POWER * fleet.rating[None], _NOMINAL_SOC * fleet.capacity[None]
        elif frozen:
            p, energy = now.last_p[None], now.stored.energy[None]
        idle, slope = fleet.planned_loss(energy, p)
        loss, hours = idle + slope * np.abs(p), now.hours[:, None]
        retained = fleet.retained(hours)
        carried = np.zeros_like(retained)
        carried[0] = retained[0] * now.stored.energy
        program["retained"], program["carried"] = retained, carried
        program["charge_gain"], program["discharge_gain"] = hours * (1 - loss[0]), hours * (1 + loss[1])

        linear, loss_price = loss if frozen else idle, self.loss_price[:, None]
        price[:, at["p"]] += loss_price * linear[0]
        price[:, at["discharge"]] = loss_price * (linear[0] + linear[1])
        price[:, at["energy"]] = loss_price * fleet.decay_per_hour
        diagonal = program.diagonal[:, : now.system.controls.size]
        diagonal[:] = _RIDGE * loss_price
        if not frozen:
            diagonal[:, : len(fleet)] += 2 * loss_price * np.maximum(np.where(p > 0, slope[0], slope[1]), 0)

    def _power_limits(self, program: Program, watch: Watch, price: Array) -> None:
        at, fleet, system = program.step.at, self.now.fleet, self.now.system
        on_p, on_q, on_circle = watch.batteries[:3]
        share = 1 - _POWER_MARGIN * self._margins
        charge, discharge = (np.where(on_p, share * most, np.inf) for most in (fleet.max_charge, fleet.max_discharge))
        if self.direction.any():
            # The other way stays open for the trickle that self-discharge or the margins can demand.
            trickle = 1e-7 + 1.5 * fleet.capacity * (
                fleet.decay_per_hour + _SOC_MARGIN * self._margins / self.now.hours[:, None]
            )
            charge, discharge = (
                np.where(self.direction < 0, trickle, charge),
                np.where(self.direction > 0, trickle, discharge),
            )
        program["max_charge"], program["max_discharge"] = charge, discharge
        program["min_q"], program["max_q"] = np.where(on_q, fleet.min_q, -np.inf), np.where(on_q, fleet.max_q, np.inf)
        program["rating"] = np.where(on_circle, fleet.rating, np.inf)
        cut_off = system.controls.battery_port < 0
        price[:, at["p"]][:, cut_off] = price[:, at["discharge"]][:, cut_off] = np.inf
        price[:, at["q"]][:, cut_off | (system.battery_converter >= 0)] = np.inf

    def _state_of_charge(self, program: Program, watch: Watch, price: Array) -> None:
        now, at, fleet = self.now, program.step.at, self.now.fleet
        live, energy = now.system.controls.battery_port >= 0, now.stored.energy
        margin = _SOC_MARGIN * fleet.capacity * self._margins
        outside = live & (np.maximum(fleet.min_energy - energy, energy - fleet.capacity) > _SOC_MARGIN * fleet.capacity)
        program["min_energy"] = np.where(watch.batteries[3] | outside, fleet.min_energy + margin, -np.inf)
        program["max_energy"] = np.where(watch.batteries[4] | outside, fleet.capacity - margin, np.inf)
        price[:, at["outside"]] = price[:, at["short"]] = np.inf
        recovery = RECOVERY * self.prices.waste * self.unit
        if outside.any():
            idle = energy * fleet.retained(now.hours.cumsum()[:, None])
            program["max_outside"] = np.maximum(fleet.min_energy - idle, energy - fleet.capacity) * outside
            price[:, at["outside"]][:, outside] = recovery * now.hours[:, None] / now.hours.sum()
        else:
            program["max_outside"] = np.zeros(len(fleet))
        floor = np.full(watch.batteries.shape[1:], -np.inf)
        if self.options.final_soc_percent is not None:
            floor[-1, live] = self.options.final_soc_percent / 100 * fleet.capacity[live]
            price[-1, at["short"]][live] = recovery
        program["final_energy"] = floor

    @property
    def _margins(self) -> Array:
        return self.now.system.forming & (self.options.formulation != "paper")
