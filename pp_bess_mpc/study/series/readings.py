"""Reading a study's profile and price files, and bringing them to pandapower's units."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.profiles import column_names
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.profiles.reader import as_names, read_file
from pp_bess_mpc.profiles.times.axis import MINUTE, UnevenTimes
from pp_bess_mpc.study.schema.objective import ColumnFile
from pp_bess_mpc.study.schema.profiles import DataFile, PeriodSpec, ProfileSpec, ReaderOptions
from pp_bess_mpc.study.series.time_axis import Source

PER_MEGA = {"per_MWh": 1.0, "per_kWh": 1e3, "cents_per_kWh": 10.0, "per_MW": 1.0, "per_kW": 1e3}
PER_MEGA |= {"MW": 1.0, "kW": 1e-3, "percent": 1.0, "per_day": 1.0, "MW_per_minute": 1.0, "kW_per_minute": 1e-3}
_PREFIXES = {"k": 1e-3, "M": 1.0, "p": 1.0}
"""The factor to MW, by a unit's first letter. "p" is that of pu. Any other unit has no prefix."""


def reader_options(spec: ReaderOptions, period: PeriodSpec) -> dict[str, Any]:
    """Each key that is named like one of the reader's options is that option. A profile's `columns` is a map."""
    options = {name: value for name, value in spec if hasattr(Options, name) and name != "columns"}
    return options | {"timezone": spec.timezone or period.timezone, "by": as_names(spec.by)}


def quoted(names: Iterable[str]) -> str:
    return listed(list(map(repr, names)))


def names_in(spec: DataFile, period: PeriodSpec) -> list[str]:
    return column_names(spec.file, **reader_options(spec, period))


@dataclass(eq=False)
class Reading:
    """Some columns of a file. `source` is in the file's units until `convert` is called."""

    spec: ProfileSpec | ColumnFile
    options: Options
    source: Source
    unapplied_zone: tzinfo | None

    @classmethod
    def of(cls, spec: ProfileSpec | ColumnFile, period: PeriodSpec, columns: list[str] | None) -> "Reading":
        options, is_price = Options(columns, **reader_options(spec, period)), isinstance(spec, ColumnFile)
        try:
            profile = read_file(spec.file, options)
        except UnevenTimes as uneven:
            if not (minutes := uneven.minutes or period.step_minutes):
                remedy = "To hold each value until the next and average evenly, give step_minutes in [period]."
                raise BessError(f"{uneven.problem} {remedy}") from None
            energies = isinstance(spec, ProfileSpec) and spec.is_energy
            profile = read_file(spec.file, replace(options, step_minutes=minutes, energies=energies))
            note = f"The rows of {spec.file.name} are unevenly spaced, so each holds until the next."
            warnings.warn(note, BessWarning, stacklevel=2)
        if columns and not is_price and not set(columns) <= set(profile.frame):
            names = quoted(names_in(spec, period))
            raise BessError(f"With by, the columns of {spec.file.name} are its series: {names}. Map these in columns.")
        return cls(spec, options, Source(spec.file.name, profile.frame, is_price), profile.unapplied_zone)

    def convert(self, minutes: float, notes: list[str]) -> None:
        """To MW, Mvar or a price per MWh or MW. A profile in pu stays so."""
        spec, source = self.spec, self.source
        hours: Any = np.diff(source.edges())[:, None] / (60 * MINUTE) if source.dated else minutes / 60
        is_energy = isinstance(spec, ProfileSpec) and spec.is_energy
        if not source.dated:
            rows = len(source.frame)
            # Times of day give no dates, but the reader can resample by them.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BessWarning)
                source.frame = read_file(spec.file, replace(self.options, step_minutes=minutes)).frame
            if is_energy and rows != len(source.frame):
                raise BessError(
                    f"{source.name} has energies at another step than the study. "
                    "Add dates to its times, or give year if only that is missing."
                )
            kind = "each row is" if rows == len(source.frame) else "its times of day are resampled to"
            notes.append(f"{source.name} has no dates: it begins at step 0, and {kind} a step of {minutes:g} minutes.")
        if isinstance(spec, ColumnFile):
            source.frame = source.frame * PER_MEGA[spec.unit]
        else:
            source.frame = source.frame * (spec.scale * _PREFIXES.get(spec.unit[0], 1e-6) / (hours if is_energy else 1))


def zone_notes(readings: list[Reading]) -> list[str]:
    """Without a timezone, files are lined up by their times as written, even if some name their zone."""
    if len({str(reading.unapplied_zone) for reading in readings}) < 2:
        return []
    return [
        f"{reading.source.name} is on the clock of {reading.unapplied_zone}, and the other files were taken to be too. "
        "If they are not, give their timezone in [period]."
        for reading in readings
        if reading.unapplied_zone is not None
    ]


def one_column(spec: ProfileSpec | ColumnFile, column: str | None, period: PeriodSpec) -> Reading:
    """The named column, or else the file's only one."""
    reading = Reading.of(spec, period, None if column is None else [column])
    columns: pd.Index = reading.source.frame.columns
    if len(columns) > 1:
        raise BessError(f"{spec.file.name} has the columns {quoted(columns)}. Choose one with column.")
    return reading
