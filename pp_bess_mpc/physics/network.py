"""A net as frozen arrays: its admittances, its limits, what can be controlled, and what is forecast.

Everything is per unit. A complex voltage is the paper's d-q pair, d being the real part. A *port* is a place where
power is drawn: the nodes come first, then the DC side of each converter.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array


def operator(matrix: sp.sparray) -> Any:
    """The matrix in the form that multiplies fastest: a small one is quicker dense."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= 4000 else sp.csr_array(matrix)


@dataclass(frozen=True, eq=False)
class Network:
    """The linear part of a net. A converter appears as a voltage source at its filter capacitor."""

    y: sp.csr_array
    """Admittance matrix. The row of a source node gives the current in that converter's filter inductor."""
    loss: sp.csr_array
    """Hermitian; `v* loss v` is the loss in all branches and filters."""
    curvature: sp.csr_array
    """`loss`, made positive semidefinite where a branch has a negative resistance."""
    slack: Array
    gens: Array
    """Nodes where a generator holds the voltage magnitude."""
    sources: Array
    filter_z: Array
    filter_b: Array
    zip_shares: Array
    """Constant-current and constant-impedance shares of each node's demand: the real part for P, imaginary for Q."""
    area: Array
    islands: Array
    """The areas that have no slack node, and so are held by converters alone."""
    flat: Array
    """Voltages of magnitude 1 at the no-load angles, which carry the transformers' phase shifts."""

    @property
    def size(self) -> int:
        return len(self.flat)

    @cached_property
    def port_area(self) -> Array:
        """The area of each port, then -1, so that the port -1 of an element that is cut off has none."""
        return np.r_[self.area, self.area[self.sources], -1]

    @cached_property
    def _y(self) -> Any:
        return operator(self.y)

    def current(self, v: Array) -> Array:
        """The current that each node sends into the branches and shunts."""
        return (self._y @ v.T).T

    def converter_power(self, v: Array, current: Array) -> Array:
        """Complex power leaving each converter's bridge; the real part comes from its DC side."""
        inductor = current[..., self.sources]
        return (v[..., self.sources] + self.filter_z * inductor) * inductor.conj()

    def bridge_voltage(self, v: Array) -> Array:
        return v[..., self.sources] + self.filter_z * self.current(v)[..., self.sources]

    def output_power(self, v: Array, current: Array) -> Array:
        """Complex power that each converter sends from its capacitor towards the net."""
        capacitor = v[..., self.sources]
        return capacitor * (current[..., self.sources] - 1j * self.filter_b * capacitor).conj()


@dataclass(frozen=True, eq=False)
class Limits:
    """Each row demands `sign * (|matrix @ v| - bound) <= 0`."""

    matrix: sp.csr_array
    sign: Array
    bound: Array
    round: Array
    """Whether the plan holds the row as a circle. The others are held by the tangent at the operating point."""
    penalty: Array
    """The price of passing it, relative to that of wasted energy."""
    near: Array
    """How close to the bound a row must come before the plan includes it."""
    tolerance: Array
    twin: Array
    """The row for the other end of the same branch, or the row itself."""
    power_node: Array
    """Where the bound is on apparent power, the node whose voltage turns it into one on current; else -1."""
    at_converter: Array

    @cached_property
    def _matrix(self) -> Any:
        return operator(self.matrix)

    @cached_property
    def _on_power(self) -> bool:
        return bool((self.power_node >= 0).any())

    def bounds(self, v: Array) -> Array:
        if not self._on_power:
            return self.bound
        return self.bound / np.where(self.power_node >= 0, np.abs(v[..., self.power_node]), 1.0)

    def excess(self, v: Array) -> Array:
        """How far each limit is passed; negative where it holds."""
        return self.sign * (np.abs((self._matrix @ v.T).T) - self.bounds(v))

    def as_in_paper(self) -> "Limits":
        """The limits at converters alone, each upper one as a circle."""
        keep = np.flatnonzero(self.at_converter)
        rows = {field.name: getattr(self, field.name)[keep] for field in fields(self)}
        return Limits(**{**rows, "round": rows["sign"] > 0, "twin": np.arange(len(keep))})


@dataclass(frozen=True, eq=False)
class Controls:
    """The vector `u`: every battery's P, then every battery's Q, then the cuts (curtailments and sheddings).

    Link `i` adds `Case.gain[:, i] * u[control[i]]` to the demand at `port[i]`.
    """

    battery_port: Array
    """-1 for a battery that is cut off."""
    sheds: Array
    """For each cut, whether it sheds an area's load rather than curtails a generator."""
    cut_area: Array
    port: Array
    control: Array

    @property
    def batteries(self) -> int:
        return len(self.battery_port)

    @property
    def size(self) -> int:
        return 2 * self.batteries + len(self.sheds)

    @property
    def p(self) -> slice:
        return slice(0, self.batteries)

    @property
    def q(self) -> slice:
        return slice(self.batteries, 2 * self.batteries)

    @property
    def cuts(self) -> slice:
        return slice(2 * self.batteries, self.size)


@dataclass(frozen=True, eq=False)
class Case:
    """What the controller cannot choose, with a row for each step of the horizon."""

    demand: Array
    """Complex power drawn at each port, at nominal voltage and with nothing cut."""
    shunt: Array
    """Complex power that changed shunts draw at each node, at nominal voltage, beyond what `Network.y` holds."""
    generation: Array
    """Active power of the generators at each node."""
    slack_v: Array
    gen_vm: Array
    gain: Array
    max_cut: Array

    def __len__(self) -> int:
        return len(self.demand)

    def __getitem__(self, steps: slice) -> "Case":
        return Case(*[values[steps] for values in vars(self).values()])


@dataclass(frozen=True, eq=False)
class System:
    """A network with its limits and its controls."""

    network: Network
    limits: Limits
    controls: Controls

    @cached_property
    def battery_converter(self) -> Array:
        """For each battery, the converter that it stands behind, or -1."""
        return np.maximum(self.controls.battery_port - self.network.size, -1)

    @cached_property
    def battery_area(self) -> Array:
        """For each battery, its area, or -1 if it is cut off."""
        return self.network.port_area[self.controls.battery_port]

    @cached_property
    def forming(self) -> Array:
        """Which batteries hold up an island."""
        return (self.battery_converter >= 0) & np.isin(self.battery_area, self.network.islands)
