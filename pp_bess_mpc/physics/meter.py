"""The active power that passes a point of the net."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Network, Probe


@dataclass(frozen=True, eq=False)
class Meter:
    """It reads the sum of Re(voltage times conjugate current) over its probes' rows, and of what `nodes` draw."""

    name: str
    voltage: Probe
    current: Probe
    nodes: Indices

    @classmethod
    def at_slacks(cls, name: str, network: Network, nodes: Indices) -> "Meter":
        """The import through these slack nodes."""
        return cls(name, network.voltage_at(nodes), Probe(network.y[nodes]), nodes)

    def power(self, flow: LoadFlow, v: Complexes, injections: Injections, u: Floats) -> Floats:
        """The reading in each block, from voltages and controls indexed [block, ...]."""
        passing = (self.voltage(v) * self.current(v).conj()).real.sum(axis=1)
        if not len(self.nodes):
            return passing
        return passing + flow.drawn(v, injections, flow.demand(injections, u))[:, self.nodes].real.sum(axis=1)


@lru_cache(maxsize=32)
def share_seen(meter: Meter, network: Network) -> Floats:
    """How much of a demand at each node a meter reads: 1 behind it, 0 elsewhere, and in a ring a part."""
    free = network.grid_fed
    shares = np.isin(np.arange(network.size), meter.nodes).astype(float)
    if len(free):
        # A demand of 1 draws the current `flat`. One solve with the transposed matrix serves all nodes.
        weights = meter.current.matrix.T @ meter.voltage(network.flat).conj()
        by_current = splu(sp.csc_array(network.y[free][:, free].T)).solve(weights[free])
        shares[free] -= (by_current * network.flat[free]).real
    return shares.round(1)
