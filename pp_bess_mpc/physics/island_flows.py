"""The load flows of islands for many steps at once. `share_power`, in local_control.py, solves the same for one step.

Each converter delivers its DC side's power. In an island, those with a weight share the reactive power in proportion
to it, at a mean voltage of 1. One of them is the slack of an ordinary load flow, which is repeated until it settles.
"""

from dataclasses import replace

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Mask
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.many_load_flows import ManyLoadFlows
from pp_bess_mpc.physics.network import Controls, Injections


class IslandFlows:
    """Voltages are indexed [step, node], and `demand` [step, port]."""

    def __init__(self, flow: LoadFlow, weights: Floats) -> None:
        """`weights` are by converter."""
        self._flow, network, sources = flow, flow.network, flow.network.sources
        self._is_member = (network.area[sources][:, None] == network.islands).astype(float)
        self._shares = self._is_member * weights[:, None] / (weights @ self._is_member)
        self._references = sources[self._shares.argmax(axis=0)] if len(sources) else sources
        plain = replace(network, slack=np.r_[network.slack, self._references], sources=sources[:0])
        self._load_flows = ManyLoadFlows(LoadFlow(plain, Controls({})))
        self._node_in_area = (network.area[:, None] == np.arange(network.area.max() + 1)).astype(float)

    def improve(
        self, v: Complexes, is_known: Mask, injections: Injections, demand: Complexes
    ) -> tuple[Complexes, Mask]:
        """One more round: the voltages, and which steps have a solution. It starts from `v` where that `is_known`."""
        network, sources = self._flow.network, self._flow.network.sources
        v = np.where(is_known[:, None], v, network.flat)
        filter_loss = network.filter_z.real * np.abs(network.inductor_current(v)) ** 2 * is_known[:, None]
        shared_q = (network.output_power(v).imag * is_known[:, None]) @ self._is_member @ self._shares.T
        capacitor_q = network.filter_b * np.abs(v[:, sources]) ** 2
        at_nodes = demand[:, : network.size].copy()
        at_nodes[:, sources] += demand[:, network.size :].real + filter_loss - 1j * (shared_q - capacitor_q)

        mean_voltage = (v[:, sources] * network.flat[sources].conj()) @ self._shares
        held = np.hstack([injections.slack_v, v[:, self._references] / mean_voltage])
        return self._load_flows.solve(v, replace(injections, slack_v=held), at_nodes)

    def losses(self, v: Complexes, injections: Injections, demand: Complexes) -> Floats:
        """What each area takes beyond its demand at nominal voltage, filters included. Indexed [step, area]."""
        network = self._flow.network
        current = network.current(v)
        by_node = (v * current.conj() + self._flow.drawn(v, injections, demand)).real
        by_node += injections.generation - demand[:, : network.size].real
        by_node[:, network.sources] += network.filter_z.real * np.abs(current[:, network.sources]) ** 2
        return by_node @ self._node_in_area
