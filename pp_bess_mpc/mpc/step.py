"""The formulation: one step of the horizon, in cvxpy.

Every number is a parameter, so this is compiled once. Two conventions switch parts off without compiling again:
a limit with an infinite bound is left out, and a variable with an infinite price is held at zero.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.block import compile_block
from pp_bess_mpc.physics.linearisation import Pattern

_CHUNK = 500
"""A long parameter is cut into pieces of this size, since compiling one costs the square of its size."""


@dataclass(frozen=True, eq=False)
class Shape:
    """All that the compiled problem depends on."""

    x: int
    controls: slice
    batteries: int
    converters: int
    slacks: int
    islands: int
    tangents: int
    circles: int
    forming: Array
    """The converters of the batteries that hold an island."""
    metered: bool
    outputs: Pattern
    """Converter powers, slack powers, island angles, tangent limits, and the d then the q parts of the circles."""
    ports: Pattern
    """The demand on the converters' DC sides and at the slack nodes."""
    equations: Pattern

    def key(self) -> tuple[object, ...]:
        plain = (self.x, self.controls.start, self.controls.stop, self.batteries, self.converters, self.slacks)
        counts = (self.islands, self.tangents, self.circles, self.forming.tobytes(), self.metered)
        return *plain, *counts, self.outputs.key(), self.ports.key(), self.equations.key()


def layout(**sizes: int) -> dict[str, slice]:
    """Consecutive slices of the given sizes."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


class Step:
    """The variables and constraints of one step. `at` locates the variables and `slots` the parameters."""

    def __init__(self, shape: Shape) -> None:
        self.shape, batteries, forming = shape, shape.batteries, len(shape.forming)
        self.at = layout(
            x=shape.x,
            discharge=batteries,
            energy=batteries,
            outside=batteries,
            short=batteries,
            missing=forming,
            surplus=forming,
            excess=shape.tangents + shape.circles,
            grid=1,
        )
        self.width = self.at["grid"].stop
        first = shape.controls.start
        self.at["p"], self.at["q"] = slice(first, first + batteries), slice(first + batteries, first + 2 * batteries)
        self.at["cut"] = slice(first + 2 * batteries, shape.controls.stop)
        self.output = layout(
            converter=shape.converters,
            slack=shape.slacks,
            angle=shape.islands,
            tangent=shape.tangents,
            d=shape.circles,
            q=shape.circles,
        )
        self._parameters: dict[str, list[cp.Parameter]] = {}
        self._z, self._before = cp.Variable(self.width), cp.Variable(batteries)

        self._outputs = self._linear("outputs", shape.outputs)
        self._ports = self._linear("ports", shape.ports)
        devices = [*self.stored_energy(), *self.battery_power(), *self.state_of_charge(), *self.cuts()]
        network = [*self.converter_power(), *self.grid_power(), *self.island_angle(), *self.network_limits()]
        cost = self._parameter("price", self.width) @ self._z
        self.block = compile_block(cost, [devices, network, self.network_equations()], [self._z, self._before])
        self.slots = {
            name: _positions([self.block.slots.get(piece.id) for piece in pieces])
            for name, pieces in self._parameters.items()
        }
        offsets = self.block.tensor[len(self.block.rows) : len(self.block.rows) + self.block.height]
        balanced = shape.converters + (shape.metered and shape.slacks > 0)
        self.balance_rows = np.zeros(0, int)
        """The rows that balance each converter's power and then the grid's. Their multipliers are prices."""
        if balanced:
            self.balance_rows = sp.csc_array(offsets[:, self.slots["ports"]][:, :balanced]).indices

    def stored_energy(self) -> list[cp.Constraint]:
        """The SoC model. The first step has no `before`: its energy comes in through `carried`."""
        kept = self._times("retained", self._before) + self._each("carried")
        stored = self._times("charge_gain", self._charge) - self._times("discharge_gain", self["discharge"])
        return [self["energy"] == kept + stored]

    def battery_power(self) -> list[cp.Constraint]:
        return [
            self._charge >= 0,
            self["discharge"] >= 0,
            self._charge <= self._each("max_charge"),
            self["discharge"] <= self._each("max_discharge"),
            self["q"] >= self._each("min_q"),
            self["q"] <= self._each("max_q"),
            cp.SOC(self._each("rating"), cp.vstack([self["p"], self["q"]])),
        ]

    def state_of_charge(self) -> list[cp.Constraint]:
        """The band is hard, but a battery that starts `outside` pays its way back. The final floor is soft."""
        return [
            self["energy"] + self["outside"] >= self._each("min_energy"),
            self["energy"] - self["outside"] <= self._each("max_energy"),
            self["outside"] >= 0,
            self["outside"] <= self._each("max_outside"),
            self["energy"] + self["short"] >= self._each("final_energy"),
            self["short"] >= 0,
        ]

    def cuts(self) -> list[cp.Constraint]:
        count = self.at["cut"].stop - self.at["cut"].start
        return [self["cut"] >= 0, self["cut"] <= self._parameter("max_cut", count)] if count else []

    def converter_power(self) -> list[cp.Constraint]:
        """What leaves a bridge comes from its DC side. Power that an island is `missing` means a blackout."""
        converters, forming = self.shape.converters, self.shape.forming
        if not converters:
            return []
        balance = self._output("converter") + self._ports[:converters]
        if not len(forming):
            return [balance == 0]
        gap = np.eye(converters)[:, forming] @ (self["missing"] - self["surplus"])
        return [balance == gap, self["missing"] >= 0, self["surplus"] >= 0]

    def grid_power(self) -> list[cp.Constraint]:
        if not (self.shape.metered and self.shape.slacks):
            return []
        return [self["grid"] == cp.sum(self._output("slack") + self._ports[self.shape.converters :])]

    def island_angle(self) -> list[cp.Constraint]:
        """Turning all of an island's angles alike changes nothing, so its converters' q voltages sum to zero."""
        return [self._output("angle") == 0] if self.shape.islands else []

    def network_limits(self) -> list[cp.Constraint]:
        """Voltages and currents. `excess` is held at zero unless the limits cannot be."""
        tangents, circles = self.shape.tangents, self.shape.circles
        if not tangents + circles:
            return []
        bound = self._parameter("bound", tangents + circles) + self["excess"]
        limits = [self["excess"] >= 0]
        if tangents:
            limits.append(self._output("tangent") <= bound[:tangents])
        if circles:
            limits.append(cp.SOC(bound[tangents:], cp.vstack([self._output("d"), self._output("q")])))
        return limits

    def network_equations(self) -> list[cp.Constraint]:
        return [self._linear("equations", self.shape.equations) == 0] if self.shape.equations.height else []

    def __getitem__(self, name: str) -> cp.Expression:
        return self._z[self.at[name]]

    @property
    def _charge(self) -> cp.Expression:
        return self["p"] + self["discharge"]

    def _output(self, name: str) -> cp.Expression:
        return self._outputs[self.output[name]]

    def _parameter(self, name: str, size: int) -> cp.Parameter:
        parameter = cp.Parameter(size)
        self._parameters.setdefault(name, []).append(parameter)
        return parameter

    def _each(self, name: str) -> cp.Parameter:
        return self._parameter(name, self.shape.batteries)

    def _times(self, name: str, values: cp.Expression) -> cp.Expression:
        return cp.multiply(self._each(name), values)

    def _linear(self, name: str, pattern: Pattern) -> cp.Expression:
        """`name` is the value at x = 0, and `name_entries` are the entries of the matrix."""
        parts = [self._parameter(name, max(pattern.height, 1))]
        for start in range(0, len(pattern.rows), _CHUNK):
            rows, columns = pattern.rows[start : start + _CHUNK], pattern.columns[start : start + _CHUNK]
            add_up = sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(pattern.height, len(rows)))
            parts.append(add_up @ cp.multiply(self._parameter(f"{name}_entries", len(rows)), self._z[columns]))
        return sum(parts[1:], parts[0])


def _positions(places: list[slice | None]) -> slice | Array | None:
    """Where a parameter's pieces stand in theta; None if no constraint uses it."""
    used = [place for place in places if place is not None]
    if not used:
        return None
    index = np.concatenate([np.arange(place.start, place.stop) for place in used])
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index
