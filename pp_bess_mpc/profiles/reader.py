"""`read_profiles`: a user's file as a DataFrame of floats."""

import os
import re
from collections.abc import Sequence
from datetime import timedelta, tzinfo
from datetime import timezone as fixed_offset
from typing import get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.axis import row_axis, time_axis
from pp_bess_mpc.profiles.columns import check_code_page, read_columns, value_columns
from pp_bess_mpc.profiles.gaps import Gaps, on_axis
from pp_bess_mpc.profiles.opening import open_table
from pp_bess_mpc.profiles.resampling import last_length, resample, step_nanoseconds
from pp_bess_mpc.profiles.stamps import to_offset
from pp_bess_mpc.profiles.times import TimeColumns


def read_profiles(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    step_minutes: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    gaps: Gaps = "error",
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as floats, in the file's own units.

    The index is a DatetimeIndex if the file has dates, and else a RangeIndex. Layout and formats are found from the
    content. Where it allows two readings, a `BessError` names the cell and the argument that settles it.

    Args:
        path: The file.
        columns: The only columns to read and check, matched ignoring case and stray spaces, and returned as spelled
            here. By default, every column that has numbers.
        step_minutes: Resample to this step by time-weighted means, which conserves the energy of a power.
        timezone: A name like "Europe/Berlin" or an offset like "+01:00". Times without an offset are taken as local
            to it, and times with one are converted to it.
        dayfirst: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file without a byte-order mark, such as "cp1250".
        sheet: A worksheet's name, or its position from 0.
        gaps: What to do with missing values and rows: "error", "interpolate" (linear, and level at the ends),
            "zero", or "keep" as NaN.
    """
    columns = [columns] if isinstance(columns, str) else None if columns is None else list(columns)
    _check_options(path, dayfirst, decimal, gaps)
    zone = time_zone(path, timezone)
    table = open_table(path, columns, decimal, encoding, sheet)
    time_columns = TimeColumns(table)
    times = time_columns.read(dayfirst)
    available = value_columns(table, time_columns)
    names, positions, values = read_columns(table, available, columns, decimal, gaps)
    axis = time_axis(table, times, zone) if times else row_axis(table)
    values = on_axis(table, axis, values, positions, gaps)
    frame = pd.DataFrame(values, index=axis.full_index(), columns=names, copy=False)
    if step_minutes is not None and times is None:
        table.grid.warn(f"the file has no times, so each row was taken as one step of {step_minutes} minutes.")
    elif step_minutes is not None:
        try:
            rows, frame = frame.index, resample(frame, step_minutes)
        except BessError as error:
            raise BessError(f"{table.grid.name}: {error}") from None
        covered = ((rows[-1] - frame.index[-1]).value + last_length(rows)) / step_nanoseconds(step_minutes)
        if covered < 1 - 1e-9:
            table.grid.warn(f"the file covers {covered:.0%} of the last step, which takes the mean of that part.")
    if times and not times.dated:
        frame.index = pd.RangeIndex(len(frame))
    return frame


def column_names(
    path: str | os.PathLike[str],
    *,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    gaps: Gaps = "error",
    step_minutes: float | None = None,
) -> list[str]:
    """The names that `columns=` can ask for, without parsing the values.

    Empty and text columns are listed, so that a caller who needs one hears of its fault. The options are those of
    `read_profiles`, so that one set serves both calls.
    """
    _check_options(path, dayfirst, decimal, gaps)
    table = open_table(path, None, decimal, encoding, sheet)
    names = list(value_columns(table, TimeColumns(table)).values())
    check_code_page(table, names)
    return names


def _check_options(path: object, dayfirst: object, decimal: object, gaps: object) -> None:
    for name, value, allowed in (
        ("dayfirst", dayfirst, (True, False, None)),
        ("decimal", decimal, (".", ",", None)),
        ("gaps", gaps, get_args(Gaps)),
    ):
        if value not in allowed:
            raise BessError(f"{path}: {name}={value!r} must be one of {', '.join(map(repr, allowed))}.")


def time_zone(path: object, name: str | tzinfo | None) -> tzinfo | None:
    if name is None or isinstance(name, tzinfo):
        return name
    if re.fullmatch(r"(UTC)?[+-][\d:]+", str(name)) and (seconds := to_offset(str(name))) is not None:
        return fixed_offset(timedelta(seconds=seconds))
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise BessError(
            f"{path}: timezone={name!r} is unknown. Pass a name like 'Europe/Berlin' or an offset like '+01:00'."
        ) from None
