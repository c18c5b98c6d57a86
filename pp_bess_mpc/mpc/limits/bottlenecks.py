"""What lies between the batteries and the grid, and so limits the reserve that they can deliver. All is in per unit.

A `way` is `UP`, for more power into the grid, or `DOWN`, for more power out of it.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Pattern
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.devices.formulation import Formulation, Rank, Values
from pp_bess_mpc.mpc.limits.network_limits import PhasorLimit, PowerLimit
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Probe
from pp_bess_mpc.solvers.linear import Variables

UP, DOWN = "up", "down"
_DEMAND = {UP: -1.0, DOWN: 1.0}
_NEGLIGIBLE = 1e-3
"""A battery at full power that changes a branch's loading by less than this share does not lie behind it."""


class Bottleneck:
    def effect(self, way: str) -> Floats:
        """How much of each row's room one unit of each battery's reserve takes, indexed [row, battery]."""
        raise NotImplementedError

    def room(self, way: str, values: Values, v: Complexes) -> Floats:
        """The power that each row can still pass, indexed [block, row], for the first `len(v)` blocks."""
        raise NotImplementedError

    def formulate(
        self, formulation: Formulation, name: Hashable, way: str, share: Variables, short: Variables, applies: Mask
    ) -> None:
        """Require room for each battery's `share`. What the reserve is `short` adds room, so the rows can hold."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class AtMeter(Bottleneck):
    """The import and the export limit at a meter."""

    limit: PowerLimit
    seen: Floats
    """How much of each battery's power the meter reads."""

    def effect(self, way: str) -> Floats:
        return np.maximum(np.outer(PowerLimit.DIRECTION, _DEMAND[way] * self.seen), 0.0)

    def room(self, way: str, values: Values, v: Complexes) -> Floats:
        return -self.limit.excess(values, v)

    def formulate(
        self, formulation: Formulation, name: Hashable, way: str, share: Variables, short: Variables, applies: Mask
    ) -> None:
        for row, effect in enumerate(self.effect(way)):
            most = self.limit.most[:, [row]]
            if effect.any() and np.isfinite(most).any():
                when_called = PowerLimit.DIRECTION[row] * self.limit.planned(formulation) + (share * effect).total()
                formulation.program.require((name, row), when_called <= short + most, applies)


@dataclass(frozen=True, eq=False)
class InBranches(Bottleneck):
    """The ratings of the lines and transformers that carry the batteries' power, to first order."""

    limit: PhasorLimit
    rows: Indices
    """The rows of `limit` that the batteries affect."""
    gain: Floats
    """The size of each row's current for a unit of each battery's power at 1 pu, indexed [row, battery]."""
    direction: Complexes
    """By row: that current's direction for more demand, if the voltage at `node` has the angle 0."""
    node: Indices
    """By row, the node of the battery that changes its current most."""
    rating: Floats

    def effect(self, way: str) -> Floats:
        return self.gain

    def _flows(self, way: str, v: Complexes) -> tuple[Complexes, Complexes, Floats]:
        """The currents, their change for a unit of room, and their bounds. Each is indexed [block, row]."""
        currents, change = self.limit.probe(v), _DEMAND[way] * self.direction / v[:, self.node].conj()
        return currents[:, self.rows], change, np.broadcast_to(self.limit.bounds(v), currents.shape)[:, self.rows]

    def room(self, way: str, values: Values, v: Complexes) -> Floats:
        current, change, bound = self._flows(way, v)
        along = current / change
        return np.sqrt(np.maximum((bound / np.abs(change)) ** 2 - along.imag**2, 0.0)) - along.real

    def formulate(
        self, formulation: Formulation, name: Hashable, way: str, share: Variables, short: Variables, applies: Mask
    ) -> None:
        current, change, bound = self._flows(way, formulation.network.point.v)
        # From wherever it is now, no battery can move by more than twice its rating.
        may_bind = applies & (np.abs(current) + np.abs(change) * (self.gain @ (2 * self.rating)) > bound)
        if not len(rows := np.flatnonzero(may_bind.any(axis=0))):
            return
        gain, change = self.gain[rows], change[:, rows]
        called = share.times(Pattern(len(rows), *np.nonzero(gain)), gain[gain > 0])
        radius = short.picked(0 * rows, gain.max(axis=1)) + bound[:, rows]
        d, q = formulation.network.components(_rows_of(self.limit.probe, self.rows[rows].tobytes()))
        d, q = d + called * change.real, q + called * change.imag
        formulation.program.require_circle(name, d, q, radius, may_bind[:, rows])


@lru_cache(maxsize=8)
def _rows_of(probe: Probe, rows: bytes) -> Probe:
    return Probe(probe.matrix[np.frombuffer(rows, int)])


@lru_cache(maxsize=8)
def _currents_by_battery(probe: Probe, flow: LoadFlow) -> tuple[Complexes, Indices]:
    """The probe's currents for a unit of each battery's demand, indexed [row, battery]; and each battery's node."""
    network, links = flow.network, flow.controls.links[P]
    nodes = np.r_[np.arange(network.size), network.sources][links.port]
    drawn, node_of = np.zeros((network.size, links.count), complex), np.zeros(links.count, int)
    drawn[nodes, links.control] = network.flat[nodes] / np.bincount(links.control)[links.control]
    node_of[links.control] = nodes
    free = network.grid_fed
    if not len(free):
        return np.zeros((len(probe), links.count), complex), node_of
    return probe.matrix[:, free] @ splu(sp.csc_array(network.y[free][:, free])).solve(-drawn[free]), node_of


def _in_branches(problem: Problem, limit: PhasorLimit) -> InBranches:
    (currents, node_of), rating = _currents_by_battery(limit.probe, problem.flow), problem.batteries.fleet.rating
    moved = np.abs(currents) * rating
    rows = np.flatnonzero((moved > _NEGLIGIBLE).any(axis=1) & ~limit.at_converter)
    most = moved[rows].argmax(axis=1)
    direction = currents[rows, most] / np.abs(currents[rows, most])
    gain = (currents[rows] / direction[:, None]).real
    gain *= gain * rating > _NEGLIGIBLE
    return InBranches(limit, rows, gain, direction / problem.flow.network.flat[node_of[most]], node_of[most], rating)


def bottlenecks(problem: Problem) -> list[Bottleneck]:
    """One for each of the problem's limits on power and on current."""
    port, found = problem.batteries.connection.port, list[Bottleneck]()
    for limit in problem.limits if len(port) else ():
        if isinstance(limit, PowerLimit):
            found.append(AtMeter(limit, problem.share_seen(limit.meter)[port]))
        elif isinstance(limit, PhasorLimit) and limit.rank == Rank.CURRENTS:
            found.append(_in_branches(problem, limit))
    return found


def passing(free: Floats, effect: Floats, room: Floats) -> Floats:
    """How much of the batteries' `free` power, indexed [block, battery], passes all rows of these bottlenecks.

    The rows with the fewest batteries behind them are filled first, each from the batteries that take least of it.
    """
    free, room = free.copy(), np.maximum(room, 0.0)
    binding = np.flatnonzero((free @ effect.T > room).any(axis=0))
    for row in sorted(binding, key=lambda row: np.count_nonzero(effect[row])):
        behind = np.flatnonzero(effect[row])
        behind = behind[np.argsort(effect[row, behind], kind="stable")]
        taken = free[:, behind] * effect[row, behind]
        free[:, behind] = np.clip(room[:, [row]] - (taken.cumsum(axis=1) - taken), 0.0, taken) / effect[row, behind]
    return free
