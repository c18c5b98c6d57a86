"""From a table to its series, whether they lie in columns, in a row for each time, or in a row for each day."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.advice import Remedy
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.profiles.table.cells import Kind, folded, kind_of
from pp_bess_mpc.profiles.table.columns import read_columns, value_columns
from pp_bess_mpc.profiles.table.header import match_columns, match_names
from pp_bess_mpc.profiles.table.layout import Table
from pp_bess_mpc.profiles.times.periods import day_columns
from pp_bess_mpc.profiles.times.row_times import Times, read_times
from pp_bess_mpc.profiles.times.time_columns import TimeColumns

DAY_SERIES = "value"
"""The name of the one series in a file with a row for each day."""
_MOST_KEYS, _MOST_CANDIDATES = 3, 30
"""How many columns may name a series together, and among how many of the first they are looked for."""


@dataclass(frozen=True)
class Series:
    """One or more series that share their times. A record is one time with its values."""

    table: Table
    names: list[str]
    values: Floats
    """By record and name, with NaN for a gap."""
    times: Times | None
    rows: Indices
    """Each record's offset in the table."""
    columns: Indices
    """The table's column of each value, by record and name."""

    def take(self, records: Indices) -> "Series":
        times = self.times and self.times.take(records)
        return Series(self.table, self.names, self.values[records], times, self.rows[records], self.columns[records])

    def blank(self) -> Mask:
        """The records without any value."""
        return np.asarray(np.isnan(self.values).all(axis=1))

    def describe(self, record: int, name: int) -> str:
        return self.table.describe(self.rows[record], self.columns[record, name])

    def describe_time(self, record: int) -> str:
        assert self.times is not None
        return self.table.describe(self.rows[record], self.times.column)

    def row_number(self, record: int) -> int:
        return self.table.row_number(self.rows[record])


def read_series(table: Table, options: Options) -> list[Series]:
    """One entry, or with `by` one for each name in that column."""
    found = TimeColumns(table, options.year is not None)
    times = read_times(found, options.dayfirst)
    available = value_columns(table, found.positions)
    keys = list(match_columns(table.grid, available, options.by or [], "by").values())
    available = {at: name for at, name in available.items() if at not in keys}
    if times and (starts := days_across(found, available, options.columns)):
        whole = _from_days(table, times, starts, options)
        if not keys and options.columns:
            return [_chosen([whole], options.columns)[0]]
    else:
        wanted = _value_columns_among(available, options.columns) if keys else options.columns
        names, positions, values = read_columns(table, available, wanted, options.decimal, options.gaps)
        columns = np.broadcast_to(positions, values.shape)
        whole = Series(table, names, values, times, np.arange(len(values)), columns)
    if not keys and table.blocks is not None:
        blocks = pd.Series(whole.rows).groupby(table.blocks[whole.rows]).indices.values()
        return [part for records in blocks if (part := _with_numbers(whole.take(records))).names] or [whole]
    if not keys:
        return [whole]
    parts = _split(whole, keys)
    is_by_series = options.columns and not _value_columns_among(available, options.columns)
    return _chosen(parts, options.columns or []) if is_by_series else parts


def days_across(found: TimeColumns, available: dict[int, str], wanted: list[str] | None) -> dict[int, float]:
    """As `day_columns`. Asking for such columns by their own names keeps them as columns."""
    if not found.are_whole_days:
        return {}
    starts = day_columns(found.table, list(available))
    if _value_columns_among(available, wanted):
        return {}
    stems = Counter(re.sub(r"\d+", "", name) for name in available.values())
    count = len(starts) or max(stems.values(), default=0)
    if starts and all(available[at].isdecimal() for at in starts):
        found.table.grid.warn(f"each row was taken as a day of {count} periods. If they are series, pass columns=.")
    elif not starts and count in (24, 25, 48, 50, 96, 100):
        found.table.grid.warn(
            f"each row is a day, and its {count} values were taken as {count} series. If they are the periods of that "
            "day, name the columns by their times, such as 00:00."
        )
    return starts


def _value_columns_among(available: dict[int, str], wanted: list[str] | None) -> list[str] | None:
    """`wanted`, if it names the table's own columns and not the series that are made of them."""
    own = {folded(name) for at, label in available.items() for name in (label, f"column_{at + 1}")}
    return wanted if wanted is not None and all(folded(str(name)) in own for name in wanted) else None


def _from_days(table: Table, days: Times, starts: dict[int, float], options: Options) -> Series:
    labels = {at: f"column_{at + 1}" for at in starts}
    values = read_columns(table, labels, list(labels.values()), options.decimal, "keep")[2]
    rows = np.repeat(np.arange(len(values)), len(starts))
    counted = np.tile(list(starts.values()), len(values))
    times = days.take(rows)
    times = replace(times, seconds=times.seconds + counted, counted=counted, lengths=None, are_starts=True)
    columns = np.tile(list(starts), len(values))
    return Series(table, [DAY_SERIES], values.reshape(-1, 1), times, rows, columns[:, None])


def _split(whole: Series, keys: list[int]) -> list[Series]:
    """With several columns of values, each series is named by its key and its column, as in `North price`."""
    table = whole.table
    labels = [" ".join(" ".join(cells).split()) for cells in zip(*map(table.texts, keys), strict=True)]
    if "" in labels:
        raise BessError(f"{table.grid.name}: {table.describe(labels.index(''), keys[0])}. Name its series for by=.")
    codes, distinct = pd.factorize(np.array(labels, dtype=object)[whole.rows])
    size_caps.check_shape(1, len(distinct), f"{table.grid.name}: split with by=, the table", "Choose another column")
    parts = []
    for code, records in pd.Series(codes).groupby(codes).indices.items():
        names = [f"{distinct[code]} {name}" for name in whole.names] if len(whole.names) > 1 else [distinct[code]]
        parts.append(_with_numbers(replace(whole.take(records), names=names)))
    if not any(part.names for part in parts):
        raise BessError(f"{table.grid.name}: no series has a value. Check the file.")
    return [part for part in parts if part.names]


def _with_numbers(series: Series) -> Series:
    has_numbers = np.flatnonzero(~np.isnan(series.values).all(axis=0)).tolist()
    return _only(series, {series.names[at]: at for at in has_numbers})


def _chosen(parts: list[Series], wanted: list[str]) -> list[Series]:
    places = [(number, at) for number, part in enumerate(parts) for at in range(len(part.names))]
    names = dict(enumerate(name for part in parts for name in part.names))
    chosen: dict[int, dict[str, int]] = {}
    for name, place in match_names(parts[0].table.grid, names, wanted).items():
        number, at = places[place]
        chosen.setdefault(number, {})[name] = at
    return [_only(parts[number], own) for number, own in chosen.items()]


def _only(series: Series, positions: dict[str, int]) -> Series:
    kept = list(positions.values())
    return replace(series, names=list(positions), values=series.values[:, kept], columns=series.columns[:, kept])


def warn_of_mixed_series(series: Series) -> None:
    """In a log, the rows of several sensors need not share any time, so only their names show them."""
    table = series.table
    for at, cell in enumerate(table.grid.row(table.rows[series.rows[0]])[: min(len(table.names), _MOST_CANDIDATES)]):
        if kind_of(cell) is Kind.TEXT and at not in series.columns[0]:
            names = pd.unique(np.array(table.texts(at), dtype=object)[series.rows])
            if 1 < len(names) <= len(series.rows) / 2:
                table.grid.warn(
                    f"rows for {names[0]!r} and {names[1]!r} were read as one series.",
                    Remedy("If they are separate", by=[table.label(at)]),
                )
                return


def keys_of_repeats(series: Series, moments: Indices) -> list[str]:
    """The columns that tell apart the records with equal `moments`, as few as will do. Empty if none do."""
    table = series.table
    first = table.grid.row(table.rows[series.rows[0]])
    candidates = {}
    are_few = len(np.unique(moments)) > 0.7 * len(moments)  # Any measured value would tell so few repeats apart.
    for at, cell in enumerate(first[:_MOST_CANDIDATES]):
        if at < len(table.names) and kind_of(cell) is not Kind.TIME:
            codes, distinct = pd.factorize(np.array(table.texts(at), dtype=object)[series.rows])
            is_measured = any(kind_of(text) is Kind.NUMBER and not text.isdecimal() for text in distinct[:100])
            is_measured |= are_few and kind_of(cell) is Kind.NUMBER
            if 1 < len(distinct) <= len(codes) / 2 and not is_measured:
                candidates[at] = codes
    chosen = pd.DataFrame({-1: moments})
    repeats = chosen.duplicated().sum()
    while candidates and chosen.shape[1] <= _MOST_KEYS:
        trials = {at: chosen.join(pd.Series(codes, name=at)) for at, codes in candidates.items()}
        left = {at: trial.duplicated().sum() for at, trial in trials.items()}
        # The hour that the clocks repeat may remain.
        enough = [at for at in left if left[at] <= repeats / 5]
        best = min(enough or left, key=lambda at: (kind_of(first[at]) is Kind.NUMBER, candidates[at].max()))
        chosen = trials[best]
        if enough:
            return [table.label(at) for at in chosen.columns[1:]]
        del candidates[best]
    return []
