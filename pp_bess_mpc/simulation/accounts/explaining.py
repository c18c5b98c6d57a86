"""An explanation of some steps, as the record holds it."""

from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.devices.device import BATTERY, LimitName
from pp_bess_mpc.grid.adapters.adapter import Figures
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.mpc.explanation import Explanation
from pp_bess_mpc.simulation.steps import Binding


def explained_columns(buses: list[Any], storage: list[Any]) -> dict[str, list[Any]]:
    return {"bus_price": buses, "last_resort_price": buses, "stored_energy_value": storage}


def explained(
    explanation: Explanation | None, steps: int, topology: Topology, storage: pd.Index
) -> tuple[Figures, list[Binding]]:
    """The prices and binding limits of its first `steps` blocks. With no explanation, the prices are NaN."""
    at_buses = np.zeros((steps, len(topology.bus_port)))
    if explanation is None:
        unknown = {"bus_price": at_buses + np.nan, "stored_energy_value": np.full((steps, len(storage)), np.nan)}
        return unknown | {"last_resort_price": at_buses}, []
    figures = {
        "bus_price": topology.by_bus(explanation.port_price[:steps]),
        "last_resort_price": at_buses + explanation.is_last_resort[:steps, None],
        "stored_energy_value": explanation.stored_value[:steps],
    }
    binding: list[Binding] = []
    labels = storage.tolist()
    for step, (limits, is_last_resort) in enumerate(
        zip(explanation.binding[:steps], explanation.is_last_resort[:steps].tolist(), strict=True)
    ):
        # A branch has a limit at each of its ends. Their worth adds up.
        worth: dict[tuple[Any, ...], tuple[LimitName, float]] = {}
        for name, money in limits:
            named = name._replace(table="storage", element=labels[name.element]) if name.table == BATTERY else name
            worth[named[:3]] = named, money + worth.get(named[:3], (named, 0.0))[1]
        binding += [
            (step, name.limit, name.table, name.element, money, name.unit, float(name.size), is_last_resort)
            for name, money in worth.values()
        ]
    return figures, binding
