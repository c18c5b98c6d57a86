"""Matching the columns of a study's profile files to the net's elements."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.profiles.table.cells import folded
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.net.names import Names
from pp_bess_mpc.study.schema.profiles import PeriodSpec, ProfileSpec
from pp_bess_mpc.study.series.powers import power_columns
from pp_bess_mpc.study.series.readings import Reading, names_in, quoted

Target = tuple[str, str, int]
"""Table, column and index."""


@dataclass(eq=False)
class Match:
    """One `[[profiles]]` entry, with the elements that it drives."""

    spec: ProfileSpec
    columns: dict[int, str]
    """The file's column for each element's index."""
    shares: pd.DataFrame
    """The part of the profile that goes into each of the net's columns, indexed [element, that column]."""
    available: list[str]
    """All columns of the file."""
    reading: Reading

    def targets(self) -> set[Target]:
        return {(self.spec.element, variable, index) for variable in self.shares for index in self.columns}


def match_profiles(net: Net, specs: list[ProfileSpec], period: PeriodSpec, findings: Findings) -> list[Match]:
    """An entry with a fault is left out."""
    matches = []
    for number, spec in enumerate(specs):
        with findings.at(key := f"profiles.{number}"):
            if (found := _match(net, spec, period, findings, key)) is not None:
                matches.append(found)
    return matches


def _match(net: Net, spec: ProfileSpec, period: PeriodSpec, findings: Findings, key: str) -> Match | None:
    names, available, faults = Names(net, spec.element), names_in(spec, period), len(findings.faults)
    wanted = spec.columns or {column: [column] for column in available if column in names}
    if not wanted:
        raise BessError(
            f"No column of {spec.file.name} is named like a {spec.element}. The file has {quoted(available)}, and "
            f"the net has {names.all()}. Rename the columns, or map them with columns."
        )
    columns: dict[int, str] = {}
    for column, elements in wanted.items():
        for element in elements:
            with findings.at(key):
                index = names.find(element)
                if columns.setdefault(index, column) != column:
                    pair = quoted([columns[index], column])
                    remedy = "Give each phase an entry of its own, with phase" if spec.is_shared else "Keep one"
                    raise BessError(f"{spec.element} {names.shown([index])} gets two columns, {pair}. {remedy}.")
    reading = Reading.of(spec, period, list(wanted))
    if not columns or len(findings.faults) > faults:
        return None
    return Match(spec, columns, _shares(net, spec, list(columns)), available, reading)


def _shares(net: Net, spec: ProfileSpec, indices: list[int]) -> pd.DataFrame:
    """An asymmetric element's total is shared among its phases as its P is in the net's table."""
    pairs = power_columns(spec.element, spec.phase)
    variables = list(pairs.values() if spec.is_reactive else pairs)
    if not spec.is_shared:
        return pd.DataFrame(1.0, indices, variables)
    by_phase = net[spec.element].loc[indices, list(pairs)].astype(float)
    total = by_phase.sum(axis=1, skipna=False)
    if len(unknown := total.index[~(total.abs() > 0)]):
        raise BessError(
            f"{spec.element} {Names(net, spec.element).shown(unknown)} has no power in the net, so nothing shows which "
            'phases its profile is for. Give phase = "a", "b" or "c".'
        )
    return by_phase.div(total, axis=0).set_axis(variables, axis=1)


def check_overlaps(net: Net, matches: list[Match], findings: Findings) -> None:
    seen: dict[Target, Match] = {}
    for one in matches:
        if twice := sorted(one.targets() & seen.keys()):
            table, variable, _ = twice[0]
            shown = Names(net, table).shown([index for _, column, index in twice if column == variable])
            files = f"{seen[twice[0]].spec.file.name} and {one.spec.file.name}"
            findings.fault("profiles", f"{files} both set {variable} of {table} {shown}. Keep one.")
        seen |= dict.fromkeys(one.targets(), one)


def unused_column_notes(matches: list[Match]) -> list[str]:
    """Entries that read one table for the same purpose, such as one for each phase, count together."""

    def purpose(spec: ProfileSpec) -> tuple[Any, ...]:
        return spec.file, spec.sheet, spec.element, spec.unit

    notes = []
    for one in matches:
        alike = (other for other in matches if purpose(other.spec) == purpose(one.spec))
        used, spec = {folded(column) for other in alike for column in other.columns.values()}, one.spec
        if unused := [column for column in one.available if folded(column) not in used]:
            notes.append(f"Columns of {spec.file.name} that set no {spec.element}'s {spec.unit}: {quoted(unused)}.")
    return notes
