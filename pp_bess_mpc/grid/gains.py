"""The paper's gain matrices, labelled and in its units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import BessError, InputError
from pp_bess_mpc.grid.checking.faults import table_faults
from pp_bess_mpc.grid.internals import ZIP_COLUMNS, stored_options
from pp_bess_mpc.grid.model.converters import find_converters, positions
from pp_bess_mpc.grid.model.demand import Columns, DemandReader
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.batteries import BatteryColumns
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Controls


@dataclass(frozen=True)
class GainMatrices:
    """What `gain_matrices` returns. Each DataFrame gives a quantity from the converters' capacitor voltages.

    Columns are labelled (converter, axis) and rows (index, axis), where the axis is `"d"` or `"q"`. A converter's label
    is the index that `create_converter` returned. As in the paper, a voltage is the line-to-line RMS value in volts,
    and a current is the square root of 3 times the RMS value in amperes. Their product is then watts.

    Attributes:
        output_current: By converter, the current from its capacitor into the net.
        inductor_current: By converter, the current in its filter's inductor.
        bridge_voltage: By converter.
        line_current: By line, the current into it at its from-bus.
        load_current: By load.
        bus_voltage: By bus.
    """

    output_current: pd.DataFrame
    inductor_current: pd.DataFrame
    bridge_voltage: pd.DataFrame
    line_current: pd.DataFrame
    load_current: pd.DataFrame
    bus_voltage: pd.DataFrame


def gain_matrices(net: Net) -> GainMatrices:
    """The paper's gain matrices, which give the net's currents and voltages from its converters' voltages.

    They are exact for an island whose loads are impedances or stand behind converters. In any other net they give the
    changes around the load flow at nominal converter voltages.

    Args:
        net: A net with at least one converter in service. The loads count as they now stand in its tables.

    Returns:
        A `GainMatrices`, with a DataFrame for each quantity.

    Raises:
        BessError: The net has no converter or has faults, or its load flow has no solution at nominal voltages.
    """
    none = np.zeros(0, int)
    converters, faults = find_converters(net)
    if faults := faults + table_faults(net, none, converters):
        raise InputError(faults)
    unmarked = np.zeros(0, bool)
    roles, no_batteries = Roles(1.0, none, unmarked, unmarked, converters), BatteryColumns(net.storage[:0]).fleet
    topology = Topology(net, roles, no_batteries, stored_options(net), np.full(len(net.gen), np.nan))
    if not topology.on:
        raise BessError("gain_matrices: the net has no converter in service. Add one with create_converter.")
    network, present = topology.network, DemandReader(net, topology, set()).read(Columns(net, {}, 1)).injections
    flow = LoadFlow(network, Controls({}))
    (v,), (gains,), solved = flow.solve(network.flat[None], present, present.demand, 1e-9, flow.inputs)
    if not solved:
        raise BessError("gain_matrices: the load flow has no solution at nominal converter voltages. Lower the load.")

    volts = np.r_[1e3 * topology.case.kv, np.inf]
    amperes, gains = 1e6 / volts, np.vstack([gains, np.zeros(gains.shape[1])]) / volts[network.sources].repeat(2)
    sources, labels = network.sources, net.ext_grid.index[positions(topology.on, "source")]

    def labelled(index: pd.Index, values: Array, unit: Array) -> pd.DataFrame:
        values = values * unit[:, None]
        axes = [pd.MultiIndex.from_product([one, ["d", "q"]], names=[None, "axis"]) for one in (index, labels)]
        return pd.DataFrame(np.stack([values.real, values.imag], axis=1).reshape(-1, values.shape[1]), *axes)

    inductor = (network.y @ gains[:-1])[sources]
    lines = topology.case.branch_row.get("line", none)
    from_end = np.vstack([topology.branch_currents[0] @ gains[:-1], gains[-1]])[lines]
    live = topology.case.bus_row >= 0
    loads = np.flatnonzero(topology.port["load"] < network.size)
    load_nodes = topology.port["load"][loads]
    return GainMatrices(
        output_current=labelled(labels, inductor - 1j * network.filter_b[:, None] * gains[sources], amperes[sources]),
        inductor_current=labelled(labels, inductor, amperes[sources]),
        bridge_voltage=labelled(labels, gains[sources] + network.filter_z[:, None] * inductor, volts[sources]),
        line_current=labelled(net.line.index, from_end, amperes[np.r_[topology.case.ends[0], -1][lines]]),
        load_current=labelled(
            net.load.index[loads],
            _load_gains(net.load.iloc[loads], np.r_[v, 1.0][load_nodes], gains[load_nodes]),
            amperes[load_nodes],
        ),
        bus_voltage=labelled(
            net.bus.index[live], gains[topology.case.bus_row[live]], volts[topology.case.bus_row[live]]
        ),
    )


def _load_gains(loads: pd.DataFrame, v: Array, gains: Array) -> Array:
    """The change in conj(S / v), where each part of S is a ZIP polynomial in |v|."""
    size = numbers(loads, "scaling") * numbers(loads, "in_service")
    i_p, i_q, z_p, z_q = (numbers(loads, name, 0.0) / 100 for name in ZIP_COLUMNS)
    p, q, m = numbers(loads, "p_mw") * size, numbers(loads, "q_mvar") * size, np.abs(v)
    power = p * (1 + i_p * (m - 1) + z_p * (m**2 - 1)) + 1j * q * (1 + i_q * (m - 1) + z_q * (m**2 - 1))
    slope = p * (i_p + 2 * z_p * m) + 1j * q * (i_q + 2 * z_q * m)
    d_magnitude = ((v.conj() / m)[:, None] * gains).real
    return ((slope / v)[:, None] * d_magnitude - (power / v**2)[:, None] * gains).conj()
