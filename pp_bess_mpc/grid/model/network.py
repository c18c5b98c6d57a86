"""Building the physics' `Network` from pandapower's internal case."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.grid.internals import InternalCase
from pp_bess_mpc.physics.network import Network
from pp_bess_mpc.physics.tap_nodes import TapNodes

LOSSY = ("line", "trafo", "trafo3w", "impedance", "switch")
"""The branches whose losses count. An xward's branch stands for a neighbouring net, and counts as load."""


def build_network(
    case: InternalCase, base_mva: float, sources: Array, filter_z: Array, tapped: Array
) -> tuple[Network, list[sp.csr_array], TapNodes]:
    """Returns the network, the matrices for the current into each branch at its two ends, and the taps' nodes.

    `case` lacks the converters' bridges and filter inductors, which `filter_z` describes. `tapped` holds the branches
    and the ends that have a tap which may differ by block, indexed [branch or end, tap].
    """
    y, *currents = case.admittances(base_mva)
    taps = TapNodes.of(tapped[0], tapped[1], case.ends, currents)
    y, ends, at_branches, from_buses = taps.inserted(y, case.ends, currents)
    size, (start, end), slack = len(case.bus), case.ends, case.nodes_of_type(slack=True)
    bus_of_node = np.r_[np.arange(size), np.tile(case.ends[taps.end, taps.branch], 2)]
    graph = sp.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    count, area = connected_components(graph, directed=False)
    inductor = y[sources]
    filters = inductor.conj().T @ sp.diags_array(filter_z.real, shape=(len(sources),) * 2) @ inductor
    loss, curvature = _branch_losses(case, ends, *at_branches)
    network = Network(
        y=y,
        loss=sp.csr_array(loss + filters),
        curvature=sp.csr_array(curvature + filters),
        slack=slack,
        gens=case.nodes_of_type(slack=False),
        sources=sources,
        filter_z=filter_z,
        filter_b=case.shunt_mvar[sources] / base_mva,
        zip_shares=np.hstack([case.zip_shares, np.tile([[0], [1 + 1j]], taps.nodes.size)]),
        area=area[bus_of_node],
        islands=np.setdiff1d(np.arange(count), area[slack]),
        flat=np.exp(1j * _no_load_angles(case, graph, area, np.r_[slack, sources]))[bus_of_node],
    )
    return network, from_buses, taps


def _branch_losses(case: InternalCase, all_ends: Array, y_from: sp.csr_array, y_to: sp.csr_array) -> list[sp.coo_array]:
    """The matrix M for which v* M v is the branches' loss, and M made convex where a resistance is negative."""
    rows = np.concatenate([np.zeros(0, int), *(case.branch_row[kind] for kind in LOSSY if kind in case.branch_row)])
    rows, size = rows[rows >= 0], y_from.shape[1]
    ends = all_ends[:, rows].T
    if not len(rows):
        return [sp.coo_array((size, size), dtype=complex)] * 2
    stamps = np.array([[matrix[rows, nodes] for nodes in ends.T] for matrix in (y_from, y_to)]).transpose(2, 0, 1)
    # Where a switch shorts a branch, both look-ups find the sum of its two entries.
    stamps[ends[:, 0] == ends[:, 1]] /= 2
    hermitian = (stamps + stamps.conj().transpose(0, 2, 1)) / 2
    values, vectors = np.linalg.eigh(hermitian)
    convex = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.conj().transpose(0, 2, 1)
    place = ends.repeat(2, axis=1).ravel(), np.tile(ends, 2).ravel()
    return [sp.coo_array((blocks.ravel(), place), shape=(size, size)) for blocks in (hermitian, convex)]


def _no_load_angles(case: InternalCase, graph: sp.coo_array, area: Array, roots: Array) -> Array:
    """Walk out from each area's first root, adding up the transformers' phase shifts."""
    turn = {}
    for start, end, shift in zip(*case.ends, case.shift, strict=True):
        turn[start, end], turn[end, start] = -shift, shift
    angle = np.angle(case.voltage)
    for root in roots[np.unique(area[roots], return_index=True)[1]]:
        order, parent = breadth_first_order(graph, root, directed=False)
        for node in order[1:]:
            angle[node] = angle[parent[node]] + turn[parent[node], node]
    return angle
