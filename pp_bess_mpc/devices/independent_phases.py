"""Batteries whose inverter sets each phase on its own, on one state of charge."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Pattern
from pp_bess_mpc.devices.battery import Batteries, P, Q
from pp_bess_mpc.devices.device import Device, LimitName
from pp_bess_mpc.devices.formulation import Formulation, Values
from pp_bess_mpc.physics.network import Links
from pp_bess_mpc.solvers.linear import Linear

MOVED_P, MOVED_Q = "P moved between phases", "Q moved between phases"
"""Two controls for each battery: what it draws on phase a, and on phase b, beyond a third. Phase c gives both back."""
_CONTROL, _PHASE, _SIGN = np.array([0, 1, 0, 1]), np.array([0, 1, 2, 2]), np.array([1.0, 1.0, -1.0, -1.0])
"""The four links of one battery."""


def _by_link(batteries: int) -> tuple[Indices, Indices, Indices]:
    """Each link's battery, control and phase."""
    battery = np.arange(batteries).repeat(4)
    return battery, 2 * battery + np.tile(_CONTROL, batteries), np.tile(_PHASE, batteries)


def moving_links(port: Indices, rows: Indices) -> dict[str, Links]:
    """`port` is the node of each battery's phase a, or -1, and `rows` its row of `net.storage`."""
    battery, control, phase = _by_link(len(rows))
    live = port[battery] >= 0
    at = (port[battery] + phase)[live]
    links = Links(2 * len(rows), control[live], at, "storage", rows[battery[live]], on_one_phase=True)
    return dict.fromkeys((MOVED_P, MOVED_Q), links)


def moved_power(controls: Values) -> Complexes:
    """What each battery draws beyond a third of its total, indexed [step, battery, phase]."""
    moved = controls[MOVED_P] + 1j * controls[MOVED_Q]
    on_a, on_b = moved[:, 0::2], moved[:, 1::2]
    return np.stack([on_a, on_b, -on_a - on_b], axis=-1)


@dataclass(eq=False)
class IndependentPhases(Device):
    """`Batteries` plans the totals, which alone touch the cells: moving power between phases loses nothing."""

    batteries: Batteries
    members: Indices
    """Their places among the batteries."""
    name = "independent phases"

    def gains(self) -> dict[str, Complexes | complex]:
        sign = np.tile(_SIGN, int(self.batteries.connection.live[self.members].sum()))
        return {MOVED_P: sign + 0j, MOVED_Q: 1j * sign}

    def formulate(self, formulation: Formulation) -> None:
        """Each phase has a third of the rating, and of the Q limits."""
        if not len(self.members):
            return
        program, limits, of_row = formulation.program, self.batteries.limits, self.members.repeat(3)
        for moved, allowed in ((MOVED_P, limits.present), (MOVED_Q, limits.has_q)):
            program.hold_at_zero(formulation.planned[moved], ~allowed[..., self.members.repeat(2)])
        p, q = self._by_phase(formulation, P, MOVED_P), self._by_phase(formulation, Q, MOVED_Q)
        ratings, is_working = limits.ratings, limits.present | limits.has_q
        program.require_circle("phase rating", p, q, ratings.rating[..., of_row] / 3, is_working[..., of_row])
        if limits.has_q_limit.any():
            program.require("least phase Q", q >= ratings.min_q[..., of_row] / 3, limits.has_q_limit[..., of_row])
            program.require("most phase Q", q <= ratings.max_q[..., of_row] / 3, limits.has_q_limit[..., of_row])

    def _by_phase(self, formulation: Formulation, total: str, moved: str) -> Linear:
        """Three rows for each battery."""
        count = len(self.members)
        battery, control, phase = _by_link(count)
        moves = Pattern(3 * count, 3 * battery + phase, control)
        thirds = formulation.planned[total].picked(self.members.repeat(3), 1 / 3)
        return thirds + formulation.planned[moved].times(moves, np.tile(_SIGN, count))

    def named_limits(self) -> dict[Hashable, Sequence[LimitName]]:
        """A MVA more of the battery's rating gives each phase a third."""
        whole, rows = self.batteries.named_limits(), self.members.repeat(3).tolist()
        same = {"phase rating": "battery rating", "least phase Q": "least battery Q", "most phase Q": "most battery Q"}
        return {
            name: [whole[of][one]._replace(per_row=3 * whole[of][one].per_row) for one in rows]
            for name, of in same.items()
        }

    def setpoints(self, first: Values) -> Values:
        """The totals may have been clipped, so as much is moved as each phase's circle still allows."""
        fleet, members = self.batteries.fleet, self.members
        third, moved = (first[P] + 1j * first[Q])[:, members, None] / 3, moved_power(first)
        # The larger root of |third + share * moved| = rating / 3.
        along, squared = (third * moved.conj()).real, np.abs(moved) ** 2 + 1e-30
        room = np.maximum((fleet.rating[members, None] / 3) ** 2 - np.abs(third) ** 2, 0.0) + 1e-9
        share: Floats = ((np.sqrt(along**2 + squared * room) - along) / squared).min(axis=2, initial=1.0)
        share = (share * (self.batteries.connection.live & ~fleet.away)[members]).repeat(2, axis=1)
        return {name: share * first[name] for name in (MOVED_P, MOVED_Q)}
