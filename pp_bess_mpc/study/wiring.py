"""Matching a file's columns to the net's elements, and making the ConstControls that write them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.batteries import listed
from pp_bess_mpc.grid.dispatch import Choice, Dispatch
from pp_bess_mpc.grid.sources import controllers, targets
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.grid.units import chosen_power, is_set
from pp_bess_mpc.profiles.cells import folded
from pp_bess_mpc.profiles.limits import check_shape
from pp_bess_mpc.study.axis import Axis
from pp_bess_mpc.study.elements import Names
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.plausibility import overloading
from pp_bess_mpc.study.schema.site import PeriodSpec, ProfileSpec
from pp_bess_mpc.study.series import Reading, names_in

_SUSPECT_RATIO, _DOUBTFUL_RATIO = 100, 10
"""A profile whose peak is this far from the net's own value is probably, or perhaps, in another unit."""
Target = tuple[str, str, int]
"""Table, column and index."""


@dataclass(eq=False)
class Wire:
    """One `[[profiles]]` entry: `columns` gives the file's column for each element's index."""

    spec: ProfileSpec
    columns: dict[int, str]
    reading: Reading

    @property
    def variable(self) -> str:
        return "q_mvar" if self.spec.unit.endswith("var") else "p_mw"

    def targets(self) -> set[Target]:
        return {(self.spec.element, self.variable, index) for index in self.columns}


def match(net: Net, spec: ProfileSpec, period: PeriodSpec, findings: Findings, key: str) -> Wire | None:
    names, available, faults = Names(net, spec.element), names_in(spec, period), len(findings.faults)
    wanted = spec.columns or {column: [column] for column in available if column in names}
    if not wanted:
        raise BessError(
            f"No column of {spec.file.name} is named like a {spec.element}. The file has {_quoted(available)}, and "
            f"the net has {names.all()}. Rename the columns, or map them with columns."
        )
    columns: dict[int, str] = {}
    for column, elements in wanted.items():
        for element in elements:
            with findings.at(key):
                index = names.find(element)
                if columns.setdefault(index, column) != column:
                    pair = _quoted([columns[index], column])
                    raise BessError(f"{spec.element} {names.shown([index])} gets two columns, {pair}. Keep one.")
    reading = Reading.of(spec, period, list(wanted))
    used = {folded(column) for column in columns.values()}
    if unused := [column for column in available if folded(column) not in used]:
        findings.notes.append(
            f"Columns of {spec.file.name} that set no {spec.element}'s {spec.unit}: {_quoted(unused)}."
        )
    return Wire(spec, columns, reading) if columns and len(findings.faults) == faults else None


def _quoted(names: list[str]) -> str:
    return listed(list(map(repr, names)))


def check_overlaps(net: Net, wires: list[Wire], findings: Findings) -> None:
    seen: dict[Target, Wire] = {}
    for wire in wires:
        if twice := sorted(wire.targets() & seen.keys()):
            shown = Names(net, wire.spec.element).shown([index for *_, index in twice])
            files = f"{seen[twice[0]].spec.file.name} and {wire.spec.file.name}"
            findings.fault("profiles", f"{files} both set {wire.variable} of {wire.spec.element} {shown}. Keep one.")
        seen |= dict.fromkeys(wire.targets(), wire)


def connect(net: Net, wires: list[Wire], axis: Axis, notes: list[str], dispatch: Choice | None) -> None:
    """Add the controllers, after any that the net has, and note all that a user might not expect."""
    own = driven_values(net)
    driven = own.union(*(wire.targets() for wire in wires))
    for wire in wires:
        spec, table, indices = wire.spec, wire.spec.element, list(wire.columns)
        check_shape(len(axis.labels), len(indices), f"The profile from {spec.file.name}", "Use a longer step")
        rows, names = net[table].loc[indices], Names(net, table)
        frame = axis.fit(wire.reading.source)[list(wire.columns.values())].set_axis(indices, axis=1)
        if spec.unit == "pu":
            frame = frame * rows.p_mw
        write_profile(net, table, wire.variable, frame)
        remarks = _remarks(net, wire, rows, frame)
        remarks["its profile in the net is replaced"] = [(table, wire.variable, index) in own for index in indices]
        if wire.variable == "p_mw" and table != "gen":
            free = np.array([(table, "q_mvar", index) not in driven for index in indices]) & (rows.q_mvar != 0)
            follows = free & (rows.p_mw != 0) & (spec.reactive == "power_factor")
            write_profile(net, table, "q_mvar", frame.loc[:, follows] * (rows.q_mvar / rows.p_mw)[follows])
            remarks["Q follows P at the net's power factor"] = follows
            remarks["Q stays at the net's q_mvar"] = free & ~follows
        for text, where in remarks.items():
            if np.any(where):
                notes.append(f"{table} {names.shown(rows.index[np.asarray(where)])}: {text}.")
    dispatched = Dispatch(net, dispatch or {}, [], prices_generation=False).rows
    for table in ("load", "sgen", "gen"):
        moving = {index for name, column, index in driven if name == table and column in ("p_mw", "scaling")}
        moving |= set(net[table].index[chosen_power(net, dispatched, table)])
        moving |= set(net.gen.index[is_set(net, "gen", "slack")] if table == "gen" else ())
        if left := [index for index in net[table].index[net[table].in_service.astype(bool)] if index not in moving]:
            notes.append(f"{table} {Names(net, table).shown(left)}: no profile, so P stays at the net's p_mw.")


def _remarks(net: Net, wire: Wire, rows: pd.DataFrame, frame: pd.DataFrame) -> dict[str, "pd.Series | list[bool]"]:
    spec, peak = wire.spec, frame.abs().max()
    size = np.fmax(rows.p_mw.abs(), numbers(rows, "sn_mva"))
    remarks = {
        f"the net's scaling of {value:g} multiplies the profile": rows.scaling == value
        for value in rows.scaling.dropna().unique()
        if value != 1
    }
    remarks["out of service, so the profile has no effect"] = ~rows.in_service.astype(bool)
    if spec.unit == "pu":
        remarks["p_mw is 0 in the net, so a profile in pu gives no power"] = rows.p_mw == 0
    if wire.variable == "p_mw":
        ratio, check = (peak / size).where((size > 0) & (peak > 0)), f"Check that it is in {spec.unit}"
        for times, side, far in (
            (_SUSPECT_RATIO, "above", ratio > _SUSPECT_RATIO),
            (_DOUBTFUL_RATIO, "above", ratio.between(_DOUBTFUL_RATIO, _SUSPECT_RATIO, "right")),
            (_SUSPECT_RATIO, "below", ratio < 1 / _SUSPECT_RATIO),
        ):
            remarks[f"the peak is over {times} times {side} the net's value. {check}"] = far
        too_large = overloading(net, rows.bus, peak * rows.scaling)
        remarks[f"the peak is several times the rating of the branches at its bus. {check}"] = too_large
        backwards = (-frame.min() > frame.max()) & (frame.mean() < 0)
        remarks["the profile is mostly negative. If its sign is reversed, give scale = -1"] = backwards
    return remarks


def driven_values(net: Net) -> set[Target]:
    found = set()
    for _, controller in controllers(net):
        if getattr(controller, "data_source", None) is not None:
            table, indices = targets(controller)
            found |= {(table, getattr(controller, "variable", "p_mw"), index) for index in indices}
    return found


def write_profile(net: Net, table: str, variable: str, frame: pd.DataFrame) -> None:
    if frame.shape[1]:
        writers = net.controller.loc[[isinstance(one, ConstControl) for one in net.controller["object"]]]
        level, order = (max([-1, *map(np.max, writers[name])]) for name in ("level", "order"))
        indices = frame.columns.tolist()
        ConstControl(net, table, variable, indices, indices, DFData(frame.copy()), level=level, order=order + 1)
