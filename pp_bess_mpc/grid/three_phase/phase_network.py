"""Building the physics' `Network`, with a node for each bus and phase, from pandapower's three sequence cases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.grid.internals import InternalCase
from pp_bess_mpc.grid.model.network import build_network
from pp_bess_mpc.physics.network import Network
from pp_bess_mpc.physics.phases import PHASORS, POSITIVE, ZERO, each_phase, in_phases, sequence_voltage
from pp_bess_mpc.physics.reduction import recovery_matrix

_OPEN = 1e-12
"""An admittance below this share of the largest is pandapower's stand-in for none."""


@dataclass(frozen=True, eq=False)
class PhaseNetwork:
    """Each matrix gives phasors from the voltages of the network's nodes. Buses and branches are the case's."""

    network: Network
    node: Indices
    """Indexed [bus, phase]; -1 where the reduction has left it out."""
    bus_voltage: sp.csr_array
    """A row for each bus and phase."""
    branch_currents: list[sp.csr_array]
    """Into each branch at its two ends, with a row for each branch and phase."""
    grid_current: sp.csr_array
    """From each external grid into its bus, with a row for each slack node and phase."""
    unearthed: Mask
    """The buses to which no zero-sequence current can flow."""


def build_phase_network(cases: Sequence[InternalCase], base_mva: float, kept: Mask) -> PhaseNetwork:
    """`cases` are by sequence. `kept` is indexed [bus, phase], and holds all phases of each slack bus."""
    none = np.zeros(0, int)
    sequences = [build_network(case, base_mva, none, np.zeros(0, complex), none.reshape(2, 0))[0] for case in cases]
    positive = sequences[POSITIVE]
    slack_buses, phase_nodes, grids = positive.slack, 3 * positive.size, len(positive.slack)
    size = phase_nodes + 2 * grids
    from_all = sp.eye_array(phase_nodes, size, format="csr")

    unearthed, earth = _stand_in_earth(sequences[ZERO].y, positive.y)
    by_sequence = [one.y + earth if one is sequences[ZERO] else one.y for one in sequences]
    sources = _ideal_sources(positive)
    y = sp.csr_array(from_all.T @ in_phases(by_sequence) @ from_all + sources)
    # pandapower gives a grid its impedance in the other two sequences as a shunt at its bus.
    own_impedances = [
        sp.diags_array(case.shunt_admittance(base_mva) - cases[POSITIVE].shunt_admittance(base_mva)) for case in cases
    ]
    into_grids = (in_phases(own_impedances) @ from_all + sources[:phase_nodes])[each_phase(slack_buses)]

    nodes = np.r_[np.flatnonzero(kept.ravel()), np.arange(phase_nodes, size)]
    recovery = recovery_matrix(y, nodes)
    bus_voltage = sp.csr_array(recovery[:phase_nodes])
    loss, curvature = (
        sp.csr_array(bus_voltage.conj().T @ (in_phases([getattr(one, name) for one in sequences]) @ bus_voltage))
        for name in ("loss", "curvature")
    )
    area = np.r_[positive.area.repeat(3), np.tile(positive.area[slack_buses], 2)]
    flat = np.r_[np.kron(positive.flat, PHASORS[POSITIVE]), np.tile(positive.flat[slack_buses], 2)]
    network = Network(
        y=sp.csr_array(y[nodes] @ recovery),
        loss=loss,
        curvature=curvature,
        slack=np.arange(len(nodes) - grids, len(nodes)),
        gens=none,
        sources=none,
        filter_z=np.zeros(0, complex),
        filter_b=np.zeros(0),
        zip_shares=np.zeros((2, len(nodes)), complex),
        area=area[nodes],
        islands=none,
        flat=flat[nodes],
    )
    by_end = zip(*(case.admittances(base_mva)[1:] for case in cases), strict=True)
    return PhaseNetwork(
        network=network,
        node=np.where(kept, kept.cumsum().reshape(-1, 3) - 1, -1),
        bus_voltage=bus_voltage,
        branch_currents=[sp.csr_array(in_phases(matrices) @ bus_voltage) for matrices in by_end],
        grid_current=sp.csr_array(-into_grids @ recovery),
        unearthed=unearthed,
    )


def _ideal_sources(positive: Network) -> sp.csr_array:
    """An external grid holds only its bus's positive sequence, so the three phases there stay free nodes.

    After all phase nodes, each grid gets a *gauge* node, and after those its slack node. The gauge's equation says that
    the bus's positive sequence equals the slack's voltage. Its own voltage, less the slack's, drives the grid's current
    through an admittance, which is chosen as large as the bus's own to keep the equations well scaled.
    """
    stiffness = np.abs(positive.y.diagonal())
    stiffness = np.where(stiffness > 0, stiffness, 1.0)
    admittance = sp.diags_array(stiffness[positive.slack])
    typical = float(np.median(stiffness)) * sp.eye_array(len(positive.slack))
    at_bus = sequence_voltage(POSITIVE, positive.size)[positive.slack]
    into_bus = at_bus.conj().T @ admittance
    return sp.block_array(
        [[None, -into_bus, into_bus], [-typical @ at_bus, None, typical], [None, admittance, -admittance]], format="csr"
    )


def _stand_in_earth(zero: sp.csr_array, positive: sp.csr_array) -> tuple[Mask, sp.dia_array]:
    """The buses with no earth, such as a transformer's open delta side, and a shunt that keeps their V0 at zero."""
    least = _OPEN * np.abs(positive.diagonal()).max(initial=0.0)
    _, part = connected_components(abs(zero) > least, directed=False)
    unearthed = np.bincount(part, np.abs(zero.sum(axis=1)) > least)[part] == 0
    return unearthed, sp.diags_array(unearthed * np.abs(positive.diagonal()))
