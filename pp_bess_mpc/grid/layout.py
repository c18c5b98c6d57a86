"""What a result keeps of the net itself: names, places and limits."""

import json
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.grid.model.converters import MARK, Converter, positions, real_grids
from pp_bess_mpc.grid.model.limits import RATED, UNBALANCE, loading_limit, voltage_band
from pp_bess_mpc.grid.rows.batteries import phase_of
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers
from pp_bess_mpc.physics.fleet import Fleet

_ENDS = {
    "line": [("from_bus", "to_bus")],
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", "mv_bus"), ("hv_bus", "lv_bus")],
    "impedance": [("from_bus", "to_bus")],
    "switch": [("bus", "element")],
}
_SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def _names(table: pd.DataFrame) -> list[str]:
    return ["" if pd.isna(name) else str(name) for name in table["name"]]


def _place(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan


def _buses(net: Net, converters: list[Converter]) -> pd.DataFrame:
    low, high = voltage_band(net, converters)
    x, y = np.array([_place(geo) for geo in net.bus.get("geo", [None] * len(net.bus))]).T
    role = np.full(len(net.bus), "bus", object)
    grids = net.ext_grid.bus[real_grids(net)]
    role[net.bus.index.isin([*grids, *net.gen.bus[net.gen.slack.astype(bool)]])] = "grid"
    role[positions(converters, "capacitor_bus")], role[positions(converters, "bridge_bus")] = "capacitor", "bridge"
    values = {"role": role, "vn_kv": numbers(net.bus, "vn_kv"), "min_vm_pu": low, "max_vm_pu": high, "x": x, "y": y}
    return pd.DataFrame({"name": _names(net.bus), **values}, net.bus.index)


def _is_open(net: Net, kind: str, table: pd.DataFrame, ends: tuple[str, str]) -> Mask:
    """Whether each row is out of service, or has an open switch at one of these ends."""
    if kind == "switch":
        return ~table.closed.to_numpy(bool)
    switches = net.switch[(net.switch.et == _SWITCH_TYPES.get(kind)) & ~net.switch.closed.astype(bool)]
    opened = pd.MultiIndex.from_frame(switches[["element", "bus"]])
    switched = [pd.MultiIndex.from_arrays([table.index, table[end]]).isin(opened) for end in ends]
    return ~table.in_service.to_numpy(bool) | switched[0] | switched[1]


def _branches(net: Net) -> pd.DataFrame:
    rows = []
    for kind, ends in _ENDS.items():
        table = net.switch[net.switch.et == "b"] if kind == "switch" else net[kind]
        limit = loading_limit(net, kind) if kind in RATED else np.full(len(table), np.nan)
        for start, end in ends if len(table) else []:
            columns = table.index, _names(table), table[start].astype(int), table[end].astype(int), limit
            is_open = _is_open(net, kind, table, (start, end))
            rows += [(kind, *row) for row in zip(*columns, is_open, strict=True)]
    return pd.DataFrame(rows, columns=["table", "element", "name", "from_bus", "to_bus", "max_loading_percent", "open"])


def _sources(net: Net) -> pd.DataFrame:
    """Indexed as the columns of `unit_p_mw` are."""
    rows = {
        f"{table} {index}": (table, int(index), name)
        for table in ("gen", "ext_grid")
        for index, name in zip(net[table].index, _names(net[table]), strict=True)
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["table", "element", "name"])


def _calendar(net: Net) -> dict[str, pd.DataFrame]:
    """A SimBench net keeps its profiles with their times, which are the quarter-hours of 2016 in Germany."""
    profiles = net.get("profiles")
    times = profiles.get("load", {}).get("time", ()) if isinstance(profiles, dict) else ()
    if list(times[:2]) != ["01.01.2016 00:00", "01.01.2016 00:15"]:
        return {}
    calendar = {"start": "2016-01-01", "timezone": "Europe/Berlin", "minutes": 15, "steps": len(times)}
    return {"calendar": pd.DataFrame([calendar])}


def describe(net: Net, roles: Roles, fleet: Fleet, driven: Container[tuple[str, str]]) -> dict[str, pd.DataFrame]:
    """The result's tables about the net, by their names.

    A battery's or converter's `bus` is where it meets the net, not its bridge.
    A battery's limit is left out if a profile drives it, since it then has no single value.
    """
    converters, storage, buses = roles.converters, net.storage.iloc[roles.batteries], net.bus.index
    terminal = {buses[one.bridge_bus]: buses[one.terminal_bus] for one in converters}
    rating = fleet.rating * fleet.base_mva

    def fixed(column: str, otherwise: float) -> Floats:
        return (
            np.full(len(storage), otherwise) if ("storage", column) in driven else numbers(storage, column, otherwise)
        )

    batteries = {
        "name": _names(storage),
        "bus": [int(terminal.get(bus, bus)) for bus in storage.bus],
        "max_e_mwh": numbers(storage, "max_e_mwh"),
        "sn_mva": rating,
        "max_p_mw": np.minimum(fixed("max_p_mw", np.inf), rating),
        "min_p_mw": np.maximum(fixed("min_p_mw", -np.inf), -rating),
        "min_soc_percent": 100 * fixed("min_e_mwh", 0.0) / numbers(storage, "max_e_mwh"),
        "start_soc_percent": numbers(storage, "soc_percent"),
    }
    sources = net.ext_grid.iloc[positions(converters, "source")]
    about = {
        "name": _names(sources),
        "table": [one.element for one in converters],
        "element": np.array([net[one.element].index[one.row] for one in converters], int),
        "bus": buses[positions(converters, "terminal_bus")].to_numpy(),
        "capacitor_bus": buses[positions(converters, "capacitor_bus")].to_numpy(),
        "max_i_ka": numbers(sources, MARK),
    }
    about_buses = _buses(net, converters)
    if roles.three_phase:
        about_buses[UNBALANCE], batteries["phase"] = numbers(net.bus, UNBALANCE), phase_of(storage).tolist()
    asymmetric = {f"{table}s": net[table] for table in ASYMMETRIC.values() if len(net[table])}
    return {
        **{name: pd.DataFrame({"name": _names(table)}, table.index) for name, table in asymmetric.items()},
        "buses": about_buses,
        "branches": _branches(net),
        "batteries": pd.DataFrame(batteries, storage.index),
        "converters": pd.DataFrame(about, sources.index),
        "sgens": pd.DataFrame({"name": _names(net.sgen)}, net.sgen.index),
        "loads": pd.DataFrame({"name": _names(net.load)}, net.load.index),
        "sources": _sources(net),
        **_calendar(net),
    }
