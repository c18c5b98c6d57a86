"""The active power that passes a point of the net."""

from dataclasses import dataclass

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
