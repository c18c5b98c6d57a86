"""A net as frozen arrays: its admittances, what can be controlled, and what is forecast.

Everything is per unit. A complex voltage is the paper's d-q pair, d being the real part. A *port* is a place where
power is drawn: the nodes come first, then the DC side of each converter.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask


def operator(matrix: sp.sparray) -> Any:
    """The matrix in the form that multiplies fastest: a small or a full one is quicker dense."""
    size = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if size <= max(4000, 4 * matrix.nnz) else sp.csr_array(matrix)


class Probe:
    """Voltages or currents that are linear in the node voltages, one for each row of `matrix`."""

    def __init__(self, matrix: sp.sparray) -> None:
        self.matrix = sp.csr_array(matrix)
        self.operator = operator(self.matrix)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __call__(self, v: Complexes) -> Complexes:
        """Their phasors, from voltages indexed [node] or [block, node]."""
        return (self.operator @ v.T).T


@dataclass(frozen=True, eq=False)
class Network:
    """The linear part of a net. A converter appears as a voltage source at its filter capacitor."""

    y: sp.csr_array
    """Admittance matrix. The row of a source node gives the current in that converter's filter inductor."""
    loss: sp.csr_array
    """Hermitian; `v* loss v` is the loss in all branches and filters."""
    curvature: sp.csr_array
    """`loss`, made positive semidefinite where a branch has a negative resistance."""
    slack: Indices
    gens: Indices
    """Nodes where a generator holds the voltage magnitude."""
    sources: Indices
    filter_z: Complexes
    filter_b: Floats
    zip_shares: Complexes
    """Constant-current and constant-impedance shares of each node's demand: the real part for P, imaginary for Q."""
    area: Indices
    islands: Indices
    """The areas that have no slack node, and so are held by converters alone."""
    flat: Complexes
    """Voltages of magnitude 1 at the no-load angles, which carry the transformers' phase shifts."""

    @property
    def size(self) -> int:
        return len(self.flat)

    @cached_property
    def port_area(self) -> Indices:
        """The area of each port, then -1, so that the port -1 of an element that is cut off has none."""
        return np.r_[self.area, self.area[self.sources], -1]

    @cached_property
    def grid_fed(self) -> Indices:
        """The nodes that a slack supplies, without the slack nodes themselves."""
        return np.setdiff1d(np.flatnonzero(~np.isin(self.area, self.islands)), self.slack)

    def voltage_at(self, nodes: Indices) -> Probe:
        return Probe(sp.eye_array(self.size, format="csr")[nodes])

    @cached_property
    def current(self) -> Probe:
        """The current that each node sends into the branches and shunts."""
        return Probe(self.y)

    @cached_property
    def inductor_current(self) -> Probe:
        """The current in each converter's filter inductor, from the bridge towards the capacitor."""
        return Probe(self.y[self.sources])

    @cached_property
    def bridge_voltage(self) -> Probe:
        impedance = sp.diags_array(self.filter_z, shape=(len(self.sources),) * 2)
        return Probe(self.voltage_at(self.sources).matrix + impedance @ self.y[self.sources])

    @cached_property
    def island_voltage(self) -> Probe:
        """For each island, the sum of its converters' voltages, each turned back by its no-load angle."""
        member = self.islands[:, None] == self.area[self.sources]
        return Probe(sp.csr_array(member * self.flat[self.sources].conj()) @ self.voltage_at(self.sources).matrix)

    def converter_power(self, v: Complexes) -> Complexes:
        """Complex power leaving each converter's bridge; the real part comes from its DC side."""
        return self.bridge_voltage(v) * self.inductor_current(v).conj()

    def output_power(self, v: Complexes) -> Complexes:
        """Complex power that each converter sends from its capacitor towards the net."""
        capacitor = v[..., self.sources]
        return capacitor * (self.inductor_current(v) - 1j * self.filter_b * capacitor).conj()


@dataclass(frozen=True, eq=False)
class Links:
    """How a group of `count` controls acts. Link i adds its gain times control `control[i]` to the demand at `port[i]`.

    That power belongs to the row `element[i]` of the net's `table`, or with -1 to a row of another.
    """

    count: int
    control: Indices
    port: Indices
    table: str
    element: Indices
    on_one_phase: Mask | bool = False
    """Elsewhere the port stands for its whole bus. See `spread`, in phases.py."""


class Controls:
    """All groups of controls, side by side in the vector `u` that the load flow takes."""

    def __init__(self, links: dict[str, Links]) -> None:
        self.links = links
        self.at: dict[str, slice] = {}
        self.links_at: dict[str, slice] = {}
        self.size = count = 0
        for name, group in links.items():
            self.at[name] = slice(self.size, self.size + group.count)
            self.links_at[name] = slice(count, count + len(group.port))
            self.size, count = self.at[name].stop, self.links_at[name].stop
        none = np.zeros(0, int)
        self.port = np.concatenate([none, *(group.port for group in links.values())])
        self.control = np.concatenate([none, *(self.at[name].start + group.control for name, group in links.items())])

    def stack(self, values: dict[str, Floats]) -> Floats:
        return np.concatenate([values[name] for name in self.at], axis=-1)

    def split(self, u: Floats) -> dict[str, Floats]:
        """Views of `u`, by the name of each group."""
        return {name: u[..., at] for name, at in self.at.items()}


@dataclass(frozen=True, eq=False)
class Injections:
    """What the controller cannot choose. Each array has a row for each block of the horizon."""

    demand: Complexes
    """The power drawn at each port, at nominal voltage and with all controls at zero."""
    shunt: Complexes
    """The power that changed shunts draw at each node, at nominal voltage, beyond what `Network.y` holds."""
    generation: Floats
    """Active power of the generators at each node."""
    slack_v: Complexes
    gen_vm: Floats
    gain: Complexes
    """For each link of the controls, the demand that one unit adds."""

    def __len__(self) -> int:
        return len(self.demand)

    def __getitem__(self, blocks: slice | Indices) -> "Injections":
        return Injections(*[values[blocks] for values in vars(self).values()])
