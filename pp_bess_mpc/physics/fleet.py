"""All controlled batteries as arrays: how the plant stores energy, and how the controller expects it to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask, Numbers
from pp_bess_mpc.physics.cell import CellModel, short_circuit_mw, stored_per_terminal

LEAST_LOSS = 1e-4
"""A planned efficiency stays this far below 1. The fitted polynomials pass 1 at low power, which would pay to cycle."""
BARRED = 1e-7
"""The share of its rating left to a battery in a direction that it may not take, so that nothing divides by zero."""


@dataclass(frozen=True, eq=False)
class Ratings:
    """The limits that a schedule can change, indexed [battery], or [block, battery] if one does."""

    min_energy: Floats
    rating: Floats
    max_charge: Floats
    max_discharge: Floats
    min_q: Floats
    max_q: Floats

    @cached_property
    def cannot_charge(self) -> Mask:
        return self.max_charge < 2 * BARRED * self.rating

    @cached_property
    def cannot_discharge(self) -> Mask:
        return self.max_discharge < 2 * BARRED * self.rating

    @cached_property
    def away(self) -> Mask:
        """Out of service, or barred both ways."""
        return self.cannot_charge & self.cannot_discharge


@dataclass(frozen=True, eq=False)
class Fleet(Ratings):
    """The batteries in the present step. Each array is indexed [battery].

    Powers are in per unit of `base_mva`, with charging positive. Energies are in per unit times hours.
    """

    base_mva: float
    capacity: Floats
    eta_charge: Floats
    eta_discharge: Floats
    decay_per_hour: Floats
    cells: tuple[CellModel | None, ...]

    def __len__(self) -> int:
        return len(self.capacity)

    @cached_property
    def _packs(self) -> dict[CellModel, Indices]:
        return {cell: np.flatnonzero([cell == other for other in self.cells]) for cell in set(self.cells) if cell}

    @cached_property
    def _polynomials(self) -> Floats:
        """Loss per unit of terminal power, indexed [coefficient, direction, 1, battery], with power per unit."""
        loss = np.zeros((6, 2, 1, len(self)))
        loss[0, :, 0] = 1 - self.eta_charge, 1 / self.eta_discharge - 1
        watts = self.base_mva * 1e6
        scale, one = np.array([1, 1, 1, watts, watts**2, watts]), np.eye(6)[0]
        for index, cell in enumerate(self.cells):
            if cell:
                charge, discharge = cell.fit(self.rating[index] * self.base_mva)
                loss[:, 0, 0, index], loss[:, 1, 0, index] = one - charge * scale, discharge * scale - one
        return loss

    def planned_loss(self, energy: Floats, p: Floats) -> tuple[Floats, Floats]:
        """The controller's model: the loss per unit of power is `idle + slope * |p|`.

        Takes arrays indexed [block, battery], and returns `idle` and `slope` indexed [direction, block, battery],
        charging first.
        """
        k = self._polynomials
        soc = np.minimum(np.maximum(energy / self.capacity, 0.2), 1.0)
        return np.maximum(k[0] + (k[1] + k[2] * soc) * soc, LEAST_LOSS), k[3] + k[4] * np.abs(p) + k[5] * soc

    def constant_gain(self, p: Floats) -> Floats:
        """Stored power over terminal power, by the constant efficiencies alone."""
        return np.where(p > 0, self.eta_charge, 1 / self.eta_discharge)

    def retained(self, hours: Numbers) -> Floats:
        """The share of the stored energy that self-discharge leaves."""
        return np.exp(-self.decay_per_hour * hours)

    def short_circuit(self, energy: Floats) -> Floats:
        """The cell model's short-circuit power at this stored energy; infinite where the efficiency is a constant."""
        power = np.full(energy.shape, np.inf)
        for cell, members in self._packs.items():
            power[..., members] = short_circuit_mw(cell, energy[..., members] / self.capacity[members]) / self.base_mva
        return power


class StoredEnergy:
    """The plant's batteries over one step, from a known start."""

    def __init__(self, fleet: Fleet, energy: Floats, hours: float, last_p: Floats | None = None) -> None:
        """`last_p` is the power in the step before, if that is known."""
        self.energy, self.last_p = energy, last_p
        self._fleet, self._hours = fleet, hours
        self._kept = energy * fleet.retained(hours)
        self._short_circuit = short_circuit = fleet.short_circuit(energy)
        room = np.maximum(fleet.capacity - self._kept, 0.0) / hours
        spare = np.minimum(np.maximum(self._kept - fleet.min_energy, 0.0) / hours, short_circuit / 2)
        # Every power in this range keeps the ratings, and takes no SoC out of its band or further from it.
        self.max_p = np.minimum(room * (1 + room / short_circuit) / fleet.eta_charge, fleet.max_charge)
        self.min_p = -np.minimum(spare * (1 - spare / short_circuit) * fleet.eta_discharge, fleet.max_discharge)

    def clip(self, p: Floats) -> Floats:
        """Powers indexed [step, battery] are clipped in turn, each from the energy that those before it leave."""
        if p.ndim == 2 and len(p) > 1:
            return self.follow(lambda step, _: p[step], len(p))
        return np.minimum(np.maximum(p, self.min_p), self.max_p)

    def after(self, p: Floats) -> Floats:
        """The stored energy at the step's end, after holding the terminal power `p`."""
        gain = self._fleet.constant_gain(p)
        return self._kept + self._hours * p * gain * stored_per_terminal(self._short_circuit, p)

    def then(self, p: Floats) -> "StoredEnergy":
        """The batteries over the next step, after holding `p` through this one."""
        return StoredEnergy(self._fleet, self.after(p), self._hours, p)

    def follow(self, rule: "PowerRule", steps: int) -> Floats:
        """The power that a rule wants in each of so many steps, as far as it can be had. Indexed [step, battery]."""
        p, stored = np.empty((steps, len(self.energy))), self
        for step in range(steps):
            stored = stored.then(p[step - 1]) if step else stored
            p[step] = stored.clip(rule(step, stored))
        return p

    def course(self, p: Floats) -> Floats:
        """The stored energy at the end of each step, for terminal powers indexed [step, battery]."""
        fleet, energy = self._fleet, np.empty(p.shape)
        if len(p) == 1 or (any(fleet.cells) and p.any()):
            stored = self
            for step in range(len(p)):
                stored = stored.then(p[step - 1]) if step else stored
                energy[step] = stored.after(p[step])
            return energy
        # With constant efficiencies the energy added is known beforehand, which is much quicker.
        level, retained = self.energy, fleet.retained(self._hours)
        for step, added in enumerate(self._hours * p * fleet.constant_gain(p)):
            energy[step] = level = retained * level + added
        return energy


PowerRule = Callable[[int, StoredEnergy], Floats]
"""Gives each battery's wanted power, from the step's number and what is stored at its start."""
