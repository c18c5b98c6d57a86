"""Refusing what `runpp_3ph` would silently ignore or get wrong."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.changes.profile_sources import controllers, writes_once
from pp_bess_mpc.grid.checking.faults import faults_where, fused
from pp_bess_mpc.grid.internals import ZIP_COLUMNS, clipped_columns
from pp_bess_mpc.grid.model.converters import MARK, real_grids
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.rows.units import NO_ROWS, chosen_power, is_set
from pp_bess_mpc.grid.tables import Net, numbers

_Driven = Container[tuple[str, str]]
_WRONG_IN_SERVICE = {
    "gen": ("runpp_3ph holds only its positive sequence, and loses the loads beside it", "an sgen or an ext_grid"),
    "motor": ("runpp_3ph ignores it", "a load"),
    "ward": ("runpp_3ph ignores its constant power", "a load and a shunt"),
    "dcline": ("runpp_3ph ignores it", "a load and an sgen"),
}
_WRONG_IF_PRESENT = {
    "impedance": ("runpp_3ph has no results for it, and takes its shunt part nine times too large", "a line"),
    "xward": ("runpp_3ph fails on it", "a load and a shunt"),
    "trafo3w": ("runpp_3ph fails on it, even out of service", "two-winding transformers"),
}
_SEQUENCE_DATA = {
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
}
_ABOVE_ZERO = ("x0_ohm_per_km", "vk0_percent", "mag0_percent", "si0_hv_partial", "s_sc_max_mva", "x0x_max")
_VECTOR_GROUPS = ("dyn", "ynyn", "yzn")


def three_phase_faults(net: Net, batteries: Indices, driven: _Driven) -> list[Fault]:
    """`driven` are the tables and columns that profiles write."""
    is_converter = ~real_grids(net)
    if is_converter.any():
        problem = "it is a converter, of which there is no three-phase model"
        return faults_where(
            net, "ext_grid", is_converter, MARK, problem, "Connect its element directly, or run balanced"
        )
    return [*_wrong_elements(net, driven), *_dropped_powers(net, batteries, driven), *_sequence_faults(net)]


def _may_work(net: Net, table: str, driven: _Driven) -> Mask:
    return (numbers(net[table], "in_service") != 0) | ((table, "in_service") in driven)


def _wrong_elements(net: Net, driven: _Driven) -> list[Fault]:
    faults = []
    for table, (problem, substitute) in _WRONG_IN_SERVICE.items():
        remedy = f"Replace it with {substitute}, or switch it off"
        faults += faults_where(net, table, _may_work(net, table, driven), "in_service", problem, remedy)
    for table, (problem, substitute) in _WRONG_IF_PRESENT.items():
        remedy = f"Drop the row, and replace it with {substitute}"
        faults += faults_where(net, table, np.ones(len(net[table]), bool), "", problem, remedy)
    with_impedance = (net.switch.et == "b").to_numpy(bool) & (numbers(net.switch, "z_ohm") > 0)
    remedy = "Set it to 0, or replace the switch with a line"
    faults += faults_where(net, "switch", with_impedance, "z_ohm", "runpp_3ph takes only a third of it", remedy)
    working = numbers(net.ext_grid, "in_service") != 0
    if working.sum() > 1:
        second = working & net.ext_grid.bus.map(fused(net)).where(working).duplicated().to_numpy()
        problem = "it shares its bus with another, and runpp_3ph gives each the whole import"
        faults += faults_where(net, "ext_grid", second, "bus", problem, "Keep one, with the sum of their s_sc_max_mva")
    return faults


def _dropped_powers(net: Net, batteries: Indices, driven: _Driven) -> list[Fault]:
    faults = []
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        kind, working = net[table].reindex(columns=["type"])["type"], _may_work(net, table, driven)
        problem = 'it is not "wye", so runpp_3ph would leave the power out'
        remedy = f'Set net.{table}["type"] = "wye"'
        faults += faults_where(net, table, working & ~kind.isin(["wye", "delta"]), "type", problem, remedy)
        problem, remedy = "there is no model of a delta connection", 'Give its power by phase, with type "wye"'
        faults += faults_where(net, table, working & kind.isin(["delta"]), "type", problem, remedy)
    for name in ZIP_COLUMNS:
        depends = _may_work(net, "load", driven) & (numbers(net.load, name, 0.0) != 0)
        faults += faults_where(
            net, "load", depends, name, "runpp_3ph takes every load as constant power", "Set it to 0"
        )
    has_power = np.zeros(len(net.storage), bool)
    for name in ("p_mw", "q_mvar"):
        has_power |= (numbers(net.storage, name, 0.0) != 0) | (("storage", name) in driven)
    has_power[batteries] = False
    problem = "it is not one of the controller's batteries, and runpp_3ph ignores net.storage"
    remedy = "Let the controller have it, replace it with a load, or switch it off"
    return faults + faults_where(net, "storage", has_power & _may_work(net, "storage", driven), "p_mw", problem, remedy)


def _sequence_faults(net: Net) -> list[Fault]:
    """A gap in these can give NaN that pandapower calls converged."""
    faults = []
    for table, names in _SEQUENCE_DATA.items():
        for name in names if len(net[table]) else ():
            if name not in net[table]:
                problem = "the column is missing, and runpp_3ph needs it"
                remedy = "Give it for every row; see docs/guides/three-phase.md"
                faults.append(Fault(table, None, name, problem, remedy))
                continue
            values, least = numbers(net[table], name), "above 0" if name in _ABOVE_ZERO else "of 0 or more"
            usable = np.isfinite(values) & ((values > 0) if name in _ABOVE_ZERO else (values >= 0))
            if name == "si0_hv_partial":
                usable, least = usable & (values < 1), "between 0 and 1"
            problem = "runpp_3ph needs it, and cannot use what is there"
            faults += faults_where(net, table, ~usable, name, problem, f"Give a number {least}")
    too_resistive = numbers(net.trafo, "vkr0_percent") > numbers(net.trafo, "vk0_percent")
    faults += faults_where(net, "trafo", too_resistive, "vkr0_percent", "it is above vk0_percent", "Lower it")
    remedy = 'Give "Dyn", "YNyn" or "Yzn", with the clock number as shift_degree'
    unknown = ~np.isin(_vector_groups(net), _VECTOR_GROUPS)
    return faults + faults_where(net, "trafo", unknown, "vector_group", "runpp_3ph has no right model of it", remedy)


def _vector_groups(net: Net) -> list[str]:
    return [str(group).lower() for group in net.trafo.get("vector_group", [None] * len(net.trafo))]


def three_phase_option_faults(options: dict[str, Any]) -> list[Fault]:
    needed = {"trafo_model": "t", "trafo_loading": "current"}
    return [
        Fault(
            "load-flow options", None, name, f"there is no three-phase model for {options[name]!r}", f"Give {value!r}"
        )
        for name, value in needed.items()
        if options[name] != value
    ]


def clipping_faults(net: Net, options: dict[str, Any], dispatched: Mapping[str, Indices]) -> list[Fault]:
    """`runpp_3ph` clips an sgen in its result table, but not in the flows. A plan keeps within the limits anyway."""
    faults, clipped = [], clipped_columns(options)
    planned = {"p_mw": chosen_power(net, dispatched, "sgen"), "q_mvar": dispatched.get("sgen", NO_ROWS)}
    for option, name in (("enforce_p_lims", "p_mw"), ("enforce_q_lims", "q_mvar")):
        if ("sgen", name) in clipped:
            has_limit = np.isfinite(numbers(net.sgen, f"min_{name}")) | np.isfinite(numbers(net.sgen, f"max_{name}"))
            has_limit[planned[name]] = False
            has_limit |= is_set(net, "sgen", "reactive_capability_curve") & (name == "q_mvar")
            problem = f"with {option}, runpp_3ph shows it within its limits, but lets all of it flow"
            faults += faults_where(net, "sgen", has_limit, name, problem, f"Set {option}=False, and clip its profile")
    return faults


def three_phase_notes(net: Net) -> list[str]:
    notes = []
    if len(zigzag := net.trafo.index[np.isin(_vector_groups(net), ["yzn"])]):
        notes.append(
            f"trafo {listed(zigzag)}: runpp_3ph makes a Yzn's zero-sequence impedance depend on net.sn_mva, so single "
            "phases' voltages are in doubt. A Dyn with the same vk0_percent has no such fault."
        )
    for index, controller in controllers(net):
        if type(controller).__module__.startswith("pandapower.") and not writes_once(controller):
            notes.append(f"controller {index} answers the balanced result tables, which runpp_3ph does not write.")
    if len(rated := net.switch.index[np.isfinite(numbers(net.switch, "in_ka"))]):
        notes.append(f"switch {listed(rated)}: in_ka is not checked, since runpp_3ph has no results for switches.")
    return notes
