"""What is checked in a net before the first step. Each function returns all the faults that it finds."""

from collections.abc import Container
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.changes.profile_sources import controllers, targets, writes_once
from pp_bess_mpc.grid.changes.scheduled_columns import ARRIVAL_SOC, Column
from pp_bess_mpc.grid.internals import ZIP_COLUMNS
from pp_bess_mpc.grid.inventory import REFUSED_TABLES
from pp_bess_mpc.grid.model.converters import MARK, Converter, positions
from pp_bess_mpc.grid.model.demand import TRACKED
from pp_bess_mpc.grid.model.limits import RATED, loading_limit, voltage_band
from pp_bess_mpc.grid.rows.batteries import FORMAT, FORMAT_COLUMN, listed
from pp_bess_mpc.grid.tables import Net, numbers


def faults_where(net: Net, table: str, wrong: Array, name: str, problem: str, remedy: str) -> list[Fault]:
    return [Fault(table, index, name, problem, remedy) for index in net[table].index[np.asarray(wrong, bool)]]


def base_faults(net: Net) -> list[Fault]:
    """The frequency and the base power, on which every admittance depends."""
    return [
        Fault("net", None, name, f"it is {net[name]!r}", f"Set net.{name} to a number above 0")
        for name in ("f_hz", "sn_mva")
        if not isinstance(net[name], Real) or not 0 < net[name] < np.inf
    ]


def table_faults(net: Net, batteries: Array, converters: list[Converter]) -> list[Fault]:
    faults = []
    for table, names in TRACKED.items():
        stray = ~net[table].bus.isin(net.bus.index).to_numpy()
        faults += faults_where(net, table, stray, "bus", "its bus is not in net.bus", "Reconnect or drop the row")
        for name in names:
            wrong = ~np.isfinite(numbers(net[table], name)) & ~stray
            if table == "storage" and name != "in_service":
                wrong[batteries] = False
            problem = "it is NaN, which keeps the load flow from converging even if the row is out of service"
            faults += faults_where(net, table, wrong, name, problem, "Give a number")
    for table in (table for table in REFUSED_TABLES if table in net):
        problem = "the controller has no model of this element"
        faults += faults_where(
            net, table, net[table].in_service, "in_service", problem, "Replace it with a gen, or switch it off"
        )
    for table in ("storage", "ext_grid"):
        newer = numbers(net[table], FORMAT_COLUMN) > FORMAT
        faults += faults_where(
            net, table, newer, FORMAT_COLUMN, "a newer release wrote this row", "Upgrade pp-bess-mpc"
        )
    low, high = voltage_band(net, converters)
    faults += faults_where(net, "bus", low > high, "min_vm_pu", "it is above max_vm_pu", "Widen the band")
    for kind in RATED:
        faults += faults_where(
            net, kind, loading_limit(net, kind) < 0, "max_loading_percent", "it is negative", "Give 100"
        )
    return faults


def slack_faults(net: Net) -> list[Fault]:
    if net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any():
        return []
    remedy = "Put an ext_grid in service, or a battery behind a converter with create_converter"
    return [Fault("ext_grid", None, "in_service", "nothing sets the voltage", remedy)]


def option_faults(options: dict[str, Any], converters: list[Converter]) -> list[Fault]:
    faults = []
    if converters and options["calculate_voltage_angles"] in (False, "auto"):
        problem = "this setting drops the voltage angles, by which converters share power"
        faults.append(Fault("load-flow options", None, "calculate_voltage_angles", problem, "Set it to True"))
    if options["distributed_slack"]:
        problem = "this drops the angles of all slacks but the first, and the controller has no model of it"
        faults.append(Fault("load-flow options", None, "distributed_slack", problem, "Set it to False"))
    if options["tdpf"]:
        problem = "this makes the lines' resistance follow their current, and the controller has no model of it"
        remedy = "Set it to False; consider_line_temperature takes given temperatures"
        faults.append(Fault("load-flow options", None, "tdpf", problem, remedy))
    return faults


def rival_faults(net: Net, own: object, batteries: Array, converters: list[Converter]) -> list[Fault]:
    """Other controllers that write what we write."""
    ours = {"storage": net.storage.index[batteries], "ext_grid": net.ext_grid.index[positions(converters, "source")]}
    faults = []
    for index, controller in controllers(net):
        if controller is own:
            continue
        table, elements = targets(controller)
        variable = controller.variable if writes_once(controller) else "p_mw"
        if hasattr(controller, "_controlled"):
            table, elements = "storage", ours["storage"] if converters else controller._controlled(net)
        if (table, variable) == ARRIVAL_SOC:
            # A profile may give the SoC with which a battery comes back.
            elements = elements.difference(_sometimes_away(net))
        if table in ours and variable in ("p_mw", "q_mvar", "soc_percent", "vm_pu", "va_degree"):
            problem = f"controller {index} ({type(controller).__name__}) writes it as well"
            remedy = "Drop that controller or take it out of service, or leave the row out with storage=[...]"
            faults += [Fault(table, row, variable, problem, remedy) for row in ours[table].intersection(elements)]
    return faults


def _sometimes_away(net: Net) -> list[Any]:
    """The storage rows whose availability a profile drives."""
    return [
        label
        for _, controller in controllers(net)
        if writes_once(controller) and controller.element == "storage"
        if controller.variable in ("in_service", "max_p_mw", "min_p_mw")
        for label in targets(controller)[1]
    ]


def acting_after(net: Net, own: object) -> dict[Any, Any]:
    """The controllers of a higher level than ours that answer the load flow, by index."""
    levels = dict(zip(map(id, net.controller["object"]), map(np.max, net.controller.level), strict=True))
    ours = levels.get(id(own), np.inf)
    return {index: one for index, one in controllers(net) if levels[id(one)] > ours and not writes_once(one)}


def unforeseen(net: Net, own: object, batteries: pd.Index, foreseen: Container[Column]) -> list[str]:
    """Notes on what other controllers do that a plan cannot allow for."""
    notes = [
        f"controller {index} acts after the battery controller, which cannot answer it. "
        f"Create that one last, or with level={np.max(net.controller.level[index]):g}."
        for index, controller in acting_after(net, own).items()
        if targets(controller)[0] is not None
    ]
    for index, controller in controllers(net):
        table, elements = targets(controller)
        if writes_once(controller) and controller.data_source is not None and len(elements):
            ours = table == "storage" and len(batteries.intersection(elements)) > 0
            is_forecast = not ours and controller.variable in TRACKED.get(table, ())
            if not is_forecast and (table, controller.variable) not in foreseen:
                notes.append(
                    f"controller {index} drives {table}.{controller.variable}, which is followed step by step but not "
                    "foreseen: each plan holds its present value."
                )
    return notes


def fused(net: Net) -> pd.Series:
    """A number for each bus, shared by those that closed ideal switches join."""
    switch = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool) & ~(numbers(net.switch, "z_ohm") > 0)]
    start, end = net.bus.index.get_indexer(switch.bus), net.bus.index.get_indexer(switch.element)
    known = (start >= 0) & (end >= 0)
    graph = sp.coo_array((np.ones(known.sum()), (start[known], end[known])), shape=(len(net.bus),) * 2)
    return pd.Series(connected_components(graph, directed=False)[1], net.bus.index)


def _zip_loads(net: Net, options: dict[str, Any]) -> pd.DataFrame:
    depends = np.any([numbers(net.load, name, 0.0) != 0 for name in ZIP_COLUMNS], axis=0)
    return net.load[depends & net.load.in_service.astype(bool) & bool(options["voltage_depend_loads"])]


def zip_faults(net: Net, batteries: Array, options: dict[str, Any]) -> list[Fault]:
    """pandapower scales a node's whole demand with its loads' ZIP shares, so such a battery's power would be wrong."""
    loads = _zip_loads(net, options)
    if loads.empty:
        return []
    group, faults = fused(net), []
    for index, bus in net.storage.bus.iloc[batteries].items():
        beside = loads.index[loads.bus.map(group) == group.get(bus)]
        if len(beside):
            problem = f"it shares its bus with the ZIP load {listed(beside)}, so pandapower would scale its power too"
            remedy = "Move it to a new bus behind a switch with z_ohm=1e-4, or model the load as a shunt"
            faults.append(Fault("storage", index, "bus", problem, remedy))
    return faults


def misreported_loads(net: Net, options: dict[str, Any]) -> pd.Index:
    """ZIP loads for which pandapower's result tables disagree with its own flows."""
    loads = _zip_loads(net, options)
    if loads.empty:
        return loads.index
    group, live = fused(net), net.load[net.load.in_service.astype(bool)]
    unlike = live.groupby(live.bus.map(group))[list(ZIP_COLUMNS)].nunique().max(axis=1)
    shared = set(unlike.index[unlike > 1])
    for table in ("sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen", "ext_grid"):
        used = net[table].in_service.astype(bool) & np.isnan(numbers(net[table], MARK))
        shared |= set(net[table].bus[used].map(group))
    return loads.index[loads.bus.map(group).isin(shared)]
