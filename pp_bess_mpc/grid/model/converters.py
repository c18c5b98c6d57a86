"""Finding the converters in a net.

A converter is a chain of ordinary elements. Only its source is marked; the rest is found through bus references,
which pandapower's toolbox keeps right when it renumbers or merges nets.

    source (ext_grid) and the element -- filter (impedance) -- capacitor (shunt) -- coupling (impedance) -- the net
"""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Array, Mask
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.internals import ZIP_COLUMNS
from pp_bess_mpc.grid.tables import Net, column, numbers

MARK = "converter_max_i_ka"
"""The column of `net.ext_grid` with a converter's current limit. A value in it marks the row as a converter's."""
ELEMENTS = ("storage", "sgen", "load")


@dataclass(frozen=True)
class Converter:
    """Its parts, as positions in the net's tables. `element` and `row` name the battery, sgen or load it serves."""

    element: str
    row: int
    source: int
    filter: int
    shunt: int
    coupling: int
    bridge_bus: int
    capacitor_bus: int
    terminal_bus: int


def positions(converters: list[Converter], part: str) -> Array:
    return np.array([getattr(converter, part) for converter in converters], int)


def real_grids(net: Net) -> Mask:
    """The rows of `net.ext_grid` that are external grids, and no converter's source."""
    return np.isnan(numbers(net["ext_grid"], MARK))


def _at(net: Net, table: str, name: str, bus: int) -> list[int]:
    return np.flatnonzero(column(net[table], name) == bus).tolist()


def find_converters(net: Net) -> tuple[list[Converter], list[Fault]]:
    converters, faults = [], []
    limits = numbers(net.ext_grid, MARK)
    for source in np.flatnonzero(~np.isnan(limits)).tolist():
        index, bridge = net.ext_grid.index[source], net.ext_grid.bus.iat[source]
        filters = _at(net, "impedance", "from_bus", bridge)
        capacitor = net.impedance.to_bus.iat[filters[0]] if filters else -1
        couplings, shunts = _at(net, "impedance", "from_bus", capacitor), _at(net, "shunt", "bus", capacitor)
        served = [(table, row) for table in ELEMENTS for row in _at(net, table, "bus", bridge)]
        strays = [row for table in (*ELEMENTS, "gen", "ext_grid", "motor") for row in _at(net, table, "bus", capacitor)]
        if [len(filters), len(couplings), len(shunts), len(served), len(strays)] != [1, 1, 1, 1, 0]:
            problem = "this converter no longer has exactly one element, filter, capacitor and coupling"
            remedy = (
                f"Drop its buses {bridge} and {capacitor} with drop_buses, and call create_converter again if needed"
            )
            faults.append(Fault("ext_grid", index, MARK, problem, remedy))
            continue
        if limits[source] <= 0:
            faults.append(Fault("ext_grid", index, MARK, f"the limit is {limits[source]:g} kA", "Give one above 0"))
        table, row = served[0]
        if table == "load" and any(net.load[name].iat[row] for name in ZIP_COLUMNS):
            problem = "a load behind a converter draws constant power"
            faults.append(Fault("load", net.load.index[row], "const_z_p_percent", problem, "Set its ZIP shares to 0"))
        buses = net.bus.index.get_indexer([bridge, capacitor, net.impedance.to_bus.iat[couplings[0]]]).tolist()
        converters.append(Converter(table, row, source, filters[0], shunts[0], couplings[0], *buses))
    return converters, faults
