"""`read_profiles`: a user's file as a DataFrame of floats."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import advised
from pp_bess_mpc.profiles.files.opening import NamedFrame, Origin, open_table
from pp_bess_mpc.profiles.joining import side_by_side
from pp_bess_mpc.profiles.options import Gaps, Options, Stamps
from pp_bess_mpc.profiles.resampling import first_start, resample_file
from pp_bess_mpc.profiles.table.columns import check_code_page, value_columns
from pp_bess_mpc.profiles.table.series import DAY_SERIES, Series, days_across, read_series
from pp_bess_mpc.profiles.times.axis import are_ends, row_axis, time_axis
from pp_bess_mpc.profiles.times.time_columns import TimeColumns
from pp_bess_mpc.profiles.values.gaps import fill, on_axis
from pp_bess_mpc.profiles.values.meters import amounts, warn_of_readings


@dataclass(frozen=True)
class Profile:
    frame: pd.DataFrame
    unapplied_zone: tzinfo | None
    """The zone that the file names, if the frame's times are left without one."""


def read_profiles(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: Sequence[str] | None = None,
    step_minutes: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    gaps: Gaps = "error",
    stamps: Stamps = "start",
    cumulative: bool = False,
    by: str | Sequence[str] | None = None,
    year: int | None = None,
) -> pd.DataFrame:
    """Read load, PV, prices or weather from a file as it was exported: CSV, TSV, xlsx, Parquet, JSON, EPW or TMY3.

    Most files need only their path, since the layout is found from the content. Lesser assumptions, such as sorting the
    rows, give a `BessWarning`. docs/guides/profiles.md has examples, and docs/reference/file-layouts.md all layouts.

    Args:
        path: The file, or a DataFrame to check and convert in the same way.
        columns: The names of the only columns to read and check. Case and stray spaces do not matter, and the result
            has your spelling. `"column_3"` is the file's third, whatever its name. By default, all that have numbers.
        step_minutes: The step to resample to. Each new step is the time-weighted mean, so a power keeps its energy.
            A file with uneven times needs it. By default the file's own step is kept.
        timezone: A name like `"Europe/Berlin"`, or an offset like `"+01:00"`. If the file gives its own zone, its times
            are converted to this one. Otherwise they are taken as local to it.
        dayfirst: Whether 01/02/2024 is the first of February. By default it is detected.
        decimal: The decimal mark, `"."` or `","`. By default it is detected.
        encoding: That of a text file with no byte-order mark, such as `"cp1250"`. By default UTF-8, or else cp1252.
        sheet: A worksheet's name, or its position from 0. By default the one sheet that has a table. Of several, it is
            the one that has all the columns asked for.
        gaps: What becomes of missing values and rows. `"error"` refuses them, `"zero"` fills in 0, and `"keep"` leaves
            NaN. `"interpolate"` fills them linearly, and repeats the nearest value at the file's ends.
        stamps: Whether each time is the `"start"` or the `"end"` of its row's interval. Many meters write the end.
        cumulative: The values are meter readings. The result is then the amount added in each step.
        by: For a file with a row for each series and time: the column that names the series, or a list of such columns.
            Each name becomes a column.
        year: The year in which to put a typical year, or dates that have no year. Other dates are moved to it.

    Returns:
        A DataFrame of floats in the file's own units, with a column for each series. Its index is the start of each
        interval, or 0, 1, 2 and so on if the file has no dates.

    Raises:
        BessError: If the file cannot be read, or can be read in two ways. The message names the row, the column and the
            argument that settles it.
    """
    options = Options(
        columns=as_names(columns),
        step_minutes=step_minutes,
        timezone=timezone,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        gaps=gaps,
        stamps=stamps,
        cumulative=cumulative,
        by=as_names(by),
        year=year,
    )
    return read_file(NamedFrame("The DataFrame", path) if isinstance(path, pd.DataFrame) else path, options).frame


def as_names(names: Any) -> list[str] | None:
    """One name stands for a list of it."""
    if names is None:
        return None
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def read_file(path: Origin, options: Options) -> Profile:
    options.check(path)
    return advised(partial(_read, path), options)


def _read(path: Origin, options: Options) -> Profile:
    table = open_table(path, options)
    if table.zone and options.timezone is None:
        options = replace(options, timezone=table.zone)
    parts = read_series(table, options)
    times = parts[0].times
    if options.year is not None and not (times and times.has_day):
        raise BessError(f"{table.grid.name}: the rows have no month and day for year= to go with. Add a time column.")
    frame = side_by_side(table.grid, [_frame(series, options) for series in parts], options.gaps)
    if options.columns and len(parts) > 1 and set(options.columns) == set(frame):
        frame = frame[list(dict.fromkeys(options.columns))]
    if times is None or not (times.has_year or options.year):
        frame.index = pd.RangeIndex(len(frame))
        return Profile(frame, None)
    return Profile(frame, times.zone.zone if times.zone and frame.index.tz is None else None)


def column_names(path: Origin, *, by: str | Sequence[str] | None = None, **others: Any) -> list[str]:
    """The names that `columns=` can ask for. The values are parsed only with `by`.

    Empty and text columns are listed, so that a caller who needs one hears of its fault. The options are those of
    `read_profiles`, so that one set serves both calls.
    """
    options = Options(by=as_names(by), **others)
    options.check(path)
    return advised(partial(_names, path), options)


def _names(path: Origin, options: Options) -> list[str]:
    table = open_table(path, options)
    if options.by:
        return [name for series in read_series(table, options) for name in series.names]
    found = TimeColumns(table, options.year is not None)
    available = value_columns(table, found.positions)
    names = [DAY_SERIES] if days_across(found, available, None) else list(available.values())
    check_code_page(table, names)
    return names


def _frame(series: Series, options: Options) -> pd.DataFrame:
    grid, times = series.table.grid, series.times
    axis = time_axis(series, times, options) if times else row_axis(series)
    values, index = on_axis(series, axis, options), axis.full_index()
    places = (np.arange(len(index)) if axis.is_even else index.asi8 - index.asi8[0]).astype(float)
    end = None
    if options.cumulative:
        values, index, end = amounts(series, axis, values, options, places), index[:-1], index[-1]
    else:
        warn_of_readings(series, values)
    fill(values, options.gaps, places[: len(values)])
    if times and are_ends(times, options):
        if len(index) < 2:
            raise BessError(f"{grid.name}: one row does not show how long its interval is, which stamps='end' needs.")
        index, end = index[:-1].insert(0, first_start(index)), index[-1]
    frame = pd.DataFrame(values, index=index, columns=series.names, copy=False)
    if options.step_minutes is None:
        return frame
    if times is None:
        grid.warn(f"the file has no times, so each row was taken as one step of {options.step_minutes} minutes.")
        return frame
    try:
        return resample_file(
            grid, frame, end, axis.is_even, options.step_minutes, options.cumulative or options.energies
        )
    except BessError as error:
        raise BessError(f"{grid.name}: {error}") from None
