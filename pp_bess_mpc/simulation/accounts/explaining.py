"""An explanation of one step, as the record holds it."""

from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.devices.device import BATTERY, LimitName
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.grid.twins.twin import Figures
from pp_bess_mpc.mpc.explanation import Explanation

Binding = tuple[str, str, int | None, float, str, float, bool]
"""A row of `binding_limits`, less its step."""


def explained_columns(buses: list[Any], storage: list[Any]) -> dict[str, list[Any]]:
    return {"bus_price": buses, "last_resort_price": buses, "stored_energy_value": storage}


def explained(explanation: Explanation | None, topology: Topology, storage: pd.Index) -> tuple[Figures, list[Binding]]:
    """From the first block. A step with no explanation, such as a fallback, has no prices."""
    buses = len(topology.bus_port)
    if explanation is None:
        unknown = {"bus_price": np.full(buses, np.nan), "stored_energy_value": np.full(len(storage), np.nan)}
        return unknown | {"last_resort_price": np.zeros(buses)}, []
    is_last_resort = bool(explanation.is_last_resort[0])
    figures = {
        "bus_price": topology.by_bus(explanation.port_price[0]),
        "last_resort_price": np.full(buses, float(is_last_resort)),
        "stored_energy_value": explanation.stored_value[0],
    }
    # A branch has a row for each of its ends.
    worth: dict[tuple[Any, ...], tuple[LimitName, float]] = {}
    for name, money in explanation.binding[0]:
        named = name._replace(table="storage", element=int(storage[name.element])) if name.table == BATTERY else name
        worth[named[:3]] = named, money + worth.get(named[:3], (named, 0.0))[1]
    return figures, [
        (name.limit, name.table, name.element, money, name.unit, float(name.size), is_last_resort)
        for name, money in worth.values()
    ]
