"""The time of each row, as the file writes it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import WANTED_SHAPE, Refusal, Remedy
from pp_bess_mpc.profiles.table.cells import folded
from pp_bess_mpc.profiles.table.layout import Table
from pp_bess_mpc.profiles.times.periods import since_midnight, to_period
from pp_bess_mpc.profiles.times.stamps import (
    DAY,
    HOUR,
    Stamp,
    split_stamp,
    to_day,
    to_month,
    to_offset,
    to_seconds,
    with_year,
)
from pp_bess_mpc.profiles.times.time_columns import CODES, TimeColumns, plain_number
from pp_bess_mpc.profiles.times.zones import NamedZone, zone_in, zone_of

_SERIAL_1970 = 25569
_COMMON_YEAR, _LEAP_YEAR = 2001, 2000
"""Stand-ins for a year that the file does not give."""


@dataclass(frozen=True)
class Times:
    """Each array has a value for each row."""

    seconds: Floats
    """Wall-clock time since 1970, or since midnight if the file has no dates."""
    column: int
    has_day: bool = True
    has_year: bool = True
    offsets: Floats | None = None
    """Seconds ahead of UTC, and NaN for a row that does not say."""
    zone: NamedZone | None = None
    counted: Floats | None = None
    """Seconds since midnight, if the file counts the day's periods. After a clock change the clock differs."""
    lengths: Floats | None = None
    """Seconds, if each row gives its end too."""
    are_starts: bool = False
    """Whether the file itself shows that these are the starts of the intervals."""

    def take(self, rows: Indices) -> "Times":
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def read_times(found: TimeColumns, dayfirst: bool | None) -> Times | None:
    """None if the file has no times."""
    table = found.table
    times = _dates(found, dayfirst)
    if times is None and found.clock is None:
        found.refuse_unknown_format()
        return None
    if times is None:
        assert found.clock is not None
        return _with_clock(table, Times(np.zeros(len(table.rows)), found.clock, False, False), found.clock)
    date_column = times.column
    if found.clock is not None and not (times.seconds % DAY).any():
        times = _with_clock(table, times, found.clock)
    elif found.period is not None:
        times = _with_periods(found, times, found.period)
    if found.zone is not None:
        times = _with_labels(table, times, [text.lower() for text in table.texts(found.zone)], [""] * len(table.rows))
    named = zone_in(table.names[times.column]) or zone_of(table, date_column)
    if times.zone is not None and named is not None and named.certain:
        named = replace(named, shown=True)
    elif times.zone is not None:
        named = times.zone
    return replace(times, zone=named, are_starts=times.are_starts or found.has_end)


def _dates(found: TimeColumns, dayfirst: bool | None) -> Times | None:
    table = found.table
    if found.date is not None:
        return _written(table, table.texts(found.date), found.date, dayfirst)
    if found.code is not None:
        return _decoded(table, *found.code)
    if found.date_without_year is not None:
        column, texts = found.date_without_year, table.texts(found.date_without_year)
        has_leap_day = any(re.match(r"(29\W+(0?2|feb)|(0?2|feb\w*)\W+29)", text, re.IGNORECASE) for text in texts)
        texts = [with_year(text, _LEAP_YEAR if has_leap_day else _COMMON_YEAR) or text for text in texts]
        return replace(_written(table, texts, column, dayfirst), has_year=False)
    if found.month is None or found.day is None:
        return None
    months = _each(table, table.texts(found.month), to_month, found.month, "a month")
    days = _each(table, table.texts(found.day), plain_number, found.day, "a number")
    if found.year is None:
        years = np.full(len(days), _LEAP_YEAR if ((months == 2) & (days == 29)).any() else _COMMON_YEAR)
    else:
        years = _each(table, table.texts(found.year), plain_number, found.year, "a year")
    texts = [f"{year:.0f}-{month:.0f}-{day:.0f}" for year, month, day in zip(years, months, days, strict=True)]
    return replace(_written(table, texts, found.day, None), has_year=found.year is not None)


def _written(table: Table, texts: list[str], column: int, dayfirst: bool | None) -> Times:
    dates, clocks, labels, ends, end_labels = _split(table, texts, column, "date")
    if _are_span_ends(clocks, labels):
        ends, labels = [label[1:] for label in labels], end_labels
    seconds = DAY * _days(table, dates, column, dayfirst) + _each(table, clocks, to_seconds, column, "a time")
    return _with_labels(table, _with_ends(Times(seconds, column), ends), labels, end_labels)


def _with_ends(times: Times, ends: Sequence[str]) -> Times:
    if not all(ends):
        return times
    lengths = (_convert_distinct(ends, to_seconds) - times.seconds) % DAY
    return replace(times, lengths=np.where(lengths == 0, DAY, lengths), are_starts=True)


def _with_labels(table: Table, times: Times, labels: Sequence[str], end_labels: Sequence[str]) -> Times:
    """Markets name the zone only beside a clock change, or after a span's end, which may lie beyond the change."""
    if not any(labels) and not any(end_labels):
        return times
    offsets = _convert_distinct(labels, to_offset)
    if np.isnan(offsets).any() and (named := zone_in(" ".join(sorted({*labels, *end_labels})))) and not named.shown:
        return replace(times, offsets=offsets, zone=replace(named, shown=True))
    either = [label or end_label for label, end_label in zip(labels, end_labels, strict=True)]
    offsets = _each(table, either, to_offset, times.column, "a time with a UTC offset, as in other rows")
    return replace(times, offsets=offsets)


def _with_clock(table: Table, times: Times, column: int) -> Times:
    _, clocks, _, ends, _ = _split(table, table.texts(column), column, "clock")
    seconds = times.seconds + _each(table, clocks, to_seconds, column, "a time of day")
    return _with_ends(replace(times, seconds=seconds, column=column), ends)


def _with_periods(found: TimeColumns, times: Times, column: int) -> Times:
    table = found.table
    numbers = _each(table, table.texts(column), to_period, column, "the number of an hour or a period")
    if found.minute is not None:
        _require(table, numbers <= 24, column, "an hour")
        minutes = _each(table, table.texts(found.minute), plain_number, found.minute, "a number")
        if numbers.min() >= 1 and numbers.max() == 24 and minutes[numbers == 24].any():
            numbers = numbers - 1  # the minutes of hour 24 are those of the day's last hour
        return replace(times, seconds=times.seconds + HOUR * numbers + 60 * minutes)
    reading = since_midnight(numbers, found.words[column])
    if reading is None:
        raise BessError(
            f"{table.grid.name}: {table.describe(int(np.argmax(numbers)), column)}, and the numbers in that column do "
            "not make a day of 24, 48, 96, 144 or 288 periods. Export whole days, or write the times of day."
        )
    counted, from_one = reading
    # Some markets call the repeated hour 25, and list it where it happened.
    repeated = np.flatnonzero((numbers[1:-1] == 25) & (numbers[2:] - numbers[:-2] == 1) & (numbers[2:] < 6)) + 1
    counted[repeated] = counted[repeated - 1]
    if not from_one and numbers.min() >= 1:
        table.grid.warn(
            f"{table.label(column)!r} has no 0 and no 24, so 1 was taken as 01:00.", Remedy("If not", stamps="end")
        )
    if found.part_of_hour is not None:
        parts = _each(table, table.texts(found.part_of_hour), to_period, found.part_of_hour, "a number")
        counted = counted + HOUR * (parts - 1) / parts.max()
    return replace(times, seconds=times.seconds + counted, counted=counted, are_starts=from_one)


def _decoded(table: Table, column: int, code: str) -> Times:
    texts = table.texts(column)
    numbers = _each(table, texts, plain_number, column, "a time")
    _require(table, (numbers >= CODES[code][0]) & (numbers < CODES[code][1]), column, "a time")
    if code == "serial":
        return Times(np.round(DAY * (numbers - _SERIAL_1970)), column)
    if code.startswith("unix"):
        return Times(numbers / (1000 if code == "unix ms" else 1), column, offsets=np.zeros(len(numbers)))
    digits = [f"{number:.0f}" for number in numbers]
    return _written(table, [f"{text[:8]} {text[8:] or '00'}" for text in digits], column, None)


def _split(table: Table, texts: list[str], column: int, needed: str) -> list[Sequence[str]]:
    """The fields of `Stamp`, each for all rows."""
    stamps = [split_stamp(text) or Stamp() for text in texts]
    valid = np.array([bool(getattr(stamp, needed)) for stamp in stamps])
    _require(table, valid, column, "a date or time like the others")
    return [[stamp[at] for stamp in stamps] for at in range(len(Stamp._fields))]


def _each(table: Table, texts: Sequence[str], convert: Callable[[str], float | None], column: int, what: str) -> Floats:
    numbers = _convert_distinct(texts, convert)
    _require(table, np.isfinite(numbers), column, what)
    return numbers


def _require(table: Table, valid: Mask, column: int, what: str, *remedies: Remedy) -> None:
    if not valid.all():
        place = table.describe(int(np.argmin(valid)), column)
        problem = f"{table.grid.name}: {place}, which is not {what}."
        is_rare = valid.mean() >= 0.5
        raise Refusal(problem, *remedies, by_hand="If the row is wrong, correct it." if is_rare else WANTED_SHAPE)


def _days(table: Table, dates: Sequence[str], column: int, dayfirst: bool | None) -> Floats:
    """Days since 1970, in the one order of day and month that the evidence leaves."""
    readings = {True: _convert_distinct(dates, lambda text: to_day(text, True))}
    readings[False] = _convert_distinct(dates, lambda text: to_day(text, False))
    if dayfirst is not None:
        remedy = Remedy("For the other order", dayfirst=not dayfirst)
        _require(table, np.isfinite(readings[dayfirst]), column, f"a date with dayfirst={dayfirst}", remedy)
        return readings[dayfirst]
    valid = [order for order, days in readings.items() if np.isfinite(days).all()]
    if not valid:
        _require(table, max(map(np.isfinite, readings.values()), key=np.sum), column, "a date like the others")
    if len(valid) == 1 or (readings[True] == readings[False]).all():
        return readings[valid[0]]
    name = folded(table.names[column])
    if hint := re.search(r"(?<![a-z])(?:(dd|tt|jj)\W?mm|mm\W?dd)\W?[yja]{2}", name):
        return readings[bool(hint[1])]
    if "." in dates[0]:  # no country writes the month first with points
        return readings[True]
    even = [order for order, days in readings.items() if _is_even(days)]
    if len(even) == 1:
        return readings[even[0]]
    place = table.describe(int(np.argmax(readings[True] != readings[False])), column)
    raise Refusal(
        f"{table.grid.name}: {place}, and nothing in the file shows whether the day or the month comes first.",
        Remedy("If it is the day", dayfirst=True),
        Remedy("If it is the month", dayfirst=False),
    )


def _convert_distinct(texts: Sequence[str], convert: Callable[[str], float | None]) -> Floats:
    """A year of minutes has only 365 dates and 1440 times of day, so convert each once."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    return np.array([convert(text) for text in distinct], dtype=float)[codes]


def _are_span_ends(clocks: Sequence[str], labels: Sequence[str]) -> bool:
    """In `00:15-00:30`, what looks like a UTC offset is another row's time. No file has three offsets west of UTC."""
    distinct = set(labels)
    if len(distinct) < 2 or not all(re.fullmatch(r"-\d\d?:\d\d", label) for label in distinct):
        return False
    return len(distinct) > 2 or (labels[0] == f"-{clocks[1]}" and labels[0] != labels[1])


def _is_even(days: Floats) -> bool:
    """Whether rows on these days can be evenly spaced: by a fixed step, or by the month."""
    distinct = np.unique(days)
    steps = np.diff(distinct)
    if len(distinct) < len(days):
        return bool((steps == 1).all())
    return len(set(steps)) == 1 or bool(((steps >= 28) & (steps <= 31)).all())
