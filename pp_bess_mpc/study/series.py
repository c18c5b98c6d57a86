"""Reading a study's profile and price files, and bringing them to pandapower's units."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.batteries import listed
from pp_bess_mpc.profiles import column_names, read_profiles
from pp_bess_mpc.study.axis import Source
from pp_bess_mpc.study.schema import DataFile, PeriodSpec, PriceFile, ProfileSpec

_PER_MEGA = {"per_MWh": 1.0, "per_kWh": 1e3, "cents_per_kWh": 10.0, "per_MW": 1.0, "per_kW": 1e3}
_PREFIXES = {"k": 1e-3, "M": 1.0, "p": 1.0}


def _options(spec: DataFile, period: PeriodSpec) -> dict[str, Any]:
    options = {name: getattr(spec, name) for name in DataFile.model_fields if name != "file"}
    return options | {"timezone": spec.timezone or period.timezone}


def names_in(spec: DataFile, period: PeriodSpec) -> list[str]:
    return column_names(spec.file, **_options(spec, period))


@dataclass(eq=False)
class Reading:
    """Some columns of a file. `source` is in the file's units until `convert` is called."""

    spec: ProfileSpec | PriceFile
    options: dict[str, Any]
    source: Source

    @classmethod
    def of(cls, spec: ProfileSpec | PriceFile, period: PeriodSpec, columns: list[str] | None) -> "Reading":
        options = {**_options(spec, period), "columns": columns}
        frame = read_profiles(spec.file, **options)
        return cls(spec, options, Source(spec.file.name, frame, is_price=isinstance(spec, PriceFile)))

    def convert(self, minutes: float, notes: list[str]) -> None:
        """To MW, Mvar or a price per MWh or MW. A profile in pu stays so."""
        spec, source = self.spec, self.source
        hours: Any = np.diff(source.edges())[:, None] / 3.6e12 if source.dated else minutes / 60
        is_energy = isinstance(spec, ProfileSpec) and spec.unit.endswith("Wh")
        if not source.dated:
            rows = len(source.frame)
            # Times of day give no dates, but the reader can resample by them.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BessWarning)
                source.frame = read_profiles(spec.file, **self.options, step_minutes=minutes)
            if is_energy and rows != len(source.frame):
                raise BessError(f"{source.name} has energies at another step than the study. Add dates to its times.")
            kind = "each row is" if rows == len(source.frame) else "its times of day are resampled to"
            notes.append(f"{source.name} has no dates: it begins at step 0, and {kind} a step of {minutes:g} minutes.")
        if isinstance(spec, PriceFile):
            source.frame = source.frame * _PER_MEGA[spec.unit]
        else:
            source.frame = source.frame * (spec.scale * _PREFIXES.get(spec.unit[0], 1e-6) / (hours if is_energy else 1))


def read_price(spec: PriceFile, period: PeriodSpec) -> Reading:
    reading = Reading.of(spec, period, None if spec.column is None else [spec.column])
    columns: pd.Index = reading.source.frame.columns
    if len(columns) > 1:
        raise BessError(f"{spec.file.name} has the columns {listed(list(map(repr, columns)))}. Choose one with column.")
    return reading
