"""What each external grid and gen supplies: its part of what its node needs, exactly and as a plan sees it."""

from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Pattern
from pp_bess_mpc.devices.formulation import Formulation
from pp_bess_mpc.devices.generators import control_names
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Probe
from pp_bess_mpc.physics.sharing import DcLoadFlow, Holders, share_supply
from pp_bess_mpc.solvers.linear import Linear

_CHOSEN_P, _CHOSEN_Q, _ = control_names("gen")


@dataclass(frozen=True, eq=False)
class Supply:
    """Powers are in per unit. A *holder* is an external grid or a gen, which holds the voltage of its node.

    A plan treats a dispatched gen that can stop as not `running`. It keeps its own Q, and takes no share of its node's.
    """

    holders: Holders
    control: Indices
    """For each holder that is a dispatched gen, its place among their controls; else -1."""
    pinned_q: Floats
    """By holder, the Q that the network counts as a fixed injection, since a limit keeps the gen from its voltage."""
    dc: DcLoadFlow | None
    """Only where the sharing depends on it. Its nodes are the network's, and then the converters' bridges."""
    voltage: Probe
    turned_current: Probe
    """j times the current that each holder's node sends out, so that the active power with it is the reactive power."""
    flow: LoadFlow
    injections: Injections

    def exact(self, u: Floats, v: Complexes, running: Mask | None = None) -> Complexes:
        """Each holder's power in the first `len(v)` blocks, indexed [block, holder]. `running` overrides a plan's."""
        return self._shared(u[: len(v)], v, running)[0]

    def _shared(self, u: Floats, v: Complexes, running: Mask | None = None) -> tuple[Complexes, Complexes, Complexes]:
        """Each holder's power, its slope as in `share_supply`, and its node's supply."""
        flow, injections, holders = self.flow, self.injections[: len(v)], self.holders.first(len(v))
        running = holders.running if running is None else running
        chosen = np.zeros(running.shape, complex)
        if (is_chosen := self.control >= 0).any():
            controls = flow.controls.split(u)
            chosen[:, is_chosen] = (controls[_CHOSEN_P] + 1j * controls[_CHOSEN_Q])[:, self.control[is_chosen]]
        holders = replace(holders, running=running, given_p=holders.given_p + chosen.real)
        demand = flow.demand(injections, u)
        supply = 1j * self.voltage(v) * self.turned_current(v).conj()
        supply += flow.drawn(v, injections, demand)[:, holders.node]
        supply += 1j * holders.at_node(running * (chosen.imag + self.pinned_q))
        return *share_supply(holders, supply, self._dc_supply(demand, injections, v)), supply

    def _dc_supply(self, demand: Complexes, injections: Injections, v: Complexes) -> Floats | None:
        if self.dc is None:
            return None
        network, drawn = self.flow.network, demand.real.copy()
        drawn[:, : network.size] += injections.shunt.real - injections.generation
        angles = np.angle(np.hstack([injections.slack_v, network.bridge_voltage(v)]))
        angles = np.pad(angles, ((0, 0), (0, len(self.dc.held) - angles.shape[1])))  # No branch reaches a tap's nodes.
        return self.dc.supply(drawn, angles)[:, self.holders.node]

    def lines(self, formulation: Formulation) -> tuple[Complexes, Complexes]:
        """Each holder's P (real) and Q (imaginary) as an offset plus a slope times its node's, at the operating point.

        What the DC load flow misses, which is mostly the losses, is taken as it is there.
        """
        if len(np.unique(self.holders.node)) == len(self.holders.node):
            return np.zeros(len(self.holders.node), complex), self.holders.is_slack + 1j
        point = formulation.network.point
        power, slope, supply = self._shared(point.u, point.v)
        return power - slope.real * supply.real - 1j * slope.imag * supply.imag, slope

    def most_at_node(self, most: Floats, sign: float) -> Floats:
        """What each holder's node can supply now (`sign` 1) or take up (-1), until one slack reaches its `most`.

        Both are given for the first `len(most)` holders. Losses are left out.
        """
        holders, own = self.holders.first(1), slice(len(most))
        nothing = np.zeros(holders.running.shape)
        lines = share_supply(holders, nothing + 0j, None if self.dc is None else nothing)
        offset, slope = (part[0, own].real for part in lines)
        reached = np.divide(most - sign * offset, slope, out=np.full(len(most), np.inf), where=slope > 0)
        return np.where(holders.node[own, None] == holders.node[own], reached, np.inf).min(axis=1)

    def planned_q(self, formulation: Formulation) -> Linear:
        flow, injections, network, nodes = self.flow, self.injections, self.flow.network, self.holders.node
        held = np.ones((len(injections), network.size), complex)
        held[:, network.slack], held[:, network.gens] = injections.slack_v, injections.gen_vm
        by_voltage = flow.voltage_factors(np.abs(held))[0][:, nodes].imag
        needed = formulation.network.power(self.voltage, self.turned_current)
        needed += flow.drawn(held, injections, injections.demand)[:, nodes].imag + self.holders.at_node(self.pinned_q)
        sharing = self.control[self.holders.running.any(axis=0)]
        for name, links in flow.controls.links.items():
            is_demand = ~np.isin(links.control, sharing) | (name != _CHOSEN_Q)
            holder, link = np.nonzero((nodes[:, None] == links.port) & is_demand)
            if len(link):
                gain = injections.gain[:, flow.controls.links_at[name]][:, link].imag * by_voltage[:, holder]
                needed += formulation.planned[name].times(Pattern(len(nodes), holder, links.control[link]), gain)
        offset, slope = self.lines(formulation)
        return needed * slope.imag + offset.imag
