"""Which limits a problem includes. Most are slack most of the time, and each one costs the solver time.

A limit is included where the last plan came near it. Each solution is then checked against all of them.
"""

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.situation import Situation, Trajectory
from pp_bess_mpc.physics.network import Limits

OVERLAP = 1e-3
"""The share of its rating above which a battery counts as charging and discharging at once."""
_NEAR = np.array([0.7, 0.7, 0.7, 0.9, 0.9])[:, None, None]
_LONGEST_KEPT = 30


def overlap(now: Situation, p: Array, discharge: Array) -> Array:
    return np.minimum(p + discharge, discharge) > OVERLAP * now.fleet.rating


def _spread(near: Array) -> Array:
    """Extend to the steps that these will have moved to soon, to the horizon's end, and to all if it holds for many."""
    steps = near.shape[-2]
    ahead, passed = max(steps // 8, 1), np.cumsum(near, axis=-2)
    step, count = np.arange(steps), passed[..., -1:, :]
    spread = passed[..., np.minimum(step + ahead, steps - 1), :] > (passed - near)[..., np.maximum(step - 1, 0), :]
    return spread | ((count > 0) & ((step >= steps - ahead) | (step == 0))[:, None]) | (2 * count > steps)


class Watch:
    """Masks indexed [step, limit] for the network, and [kind, step, battery] for the batteries.

    The kinds are the P limits, the Q limits, the rating circle, the lowest SoC and the highest.
    """

    def __init__(self, now: Situation, limits: Limits, bang_bang: bool) -> None:
        self._now, self._limits, self.age = now, limits, 0
        fleet, system = now.fleet, now.system
        self._live = system.controls.battery_port >= 0
        self._plain = plain = self._live & (system.battery_converter < 0)
        # Inside the circle, a P or Q limit that equals the rating adds nothing.
        self._own_p = ~plain | (np.minimum(fleet.max_charge, fleet.max_discharge) < fleet.rating)
        self._own_q = plain & (np.minimum(fleet.max_q, -fleet.min_q) < fleet.rating)
        self.network = np.zeros((len(now.hours), len(limits.bound)), bool)
        self.batteries = np.zeros((5, len(now.hours), len(fleet)), bool)
        if bang_bang:
            self.batteries[0] = self._own_p & self._live
            self.batteries[2], self.batteries[3:] = plain, self._live

    def _usage(self, plan: Trajectory) -> Array:
        """How much of each battery limit the plan uses; 1 is all of it."""
        fleet, controls = self._now.fleet, self._now.system.controls
        p, q = plan.u[:, controls.p], plan.u[:, controls.q]
        usage = np.zeros(self.batteries.shape)
        power = np.maximum((p + plan.discharge) / fleet.max_charge, plan.discharge / fleet.max_discharge)
        usage[0] = power
        if self._plain.any():
            usage[0] *= self._own_p | overlap(self._now, p, plan.discharge)
            usage[1] = (1 + np.maximum(q - fleet.max_q, fleet.min_q - q) / fleet.rating) * self._own_q
            usage[2] = np.hypot(p, q) / fleet.rating * self._plain
        usage[4] = (plan.energy - fleet.min_energy) / (fleet.capacity - fleet.min_energy)
        usage[3] = 1 - usage[4]
        return usage * self._live

    def include(self, plan: Trajectory, v: Array, before: "Watch | None" = None) -> None:
        """Add the limits that a plan with the voltages `v` comes near.

        The choice made `before` is kept while it will do, since a new one costs the solver a new factorisation.
        """
        excess = self._limits.excess(v)
        near = (excess > -self._limits.near) & (excess >= excess[:, self._limits.twin]), self._usage(plan) > _NEAR
        if before is not None and before.age < _LONGEST_KEPT and before.network.shape == near[0].shape:
            needed = near[0] | self.network, near[1] | self.batteries
            if before._now.system is self._now.system and not (
                (needed[0] > before.network).any() or (needed[1] > before.batteries).any()
            ):
                self.network, self.batteries, self.age = before.network, before.batteries, before.age + 1
                return
        self.network, self.batteries = self.network | _spread(near[0]), self.batteries | _spread(near[1])
        self.age = 0

    def missed(self, plan: Trajectory) -> bool:
        """Whether the plan passes a limit that was left out."""
        excess = self._limits.excess(plan.v)
        passed = (excess > self._limits.tolerance) & (excess >= excess[:, self._limits.twin])
        return bool((passed > self.network).any() or ((self._usage(plan) > 1 + 1e-6) > self.batteries).any())
