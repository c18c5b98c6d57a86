"""The time of each row, as the file writes it."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.cells import Kind, folded, kind_of, to_number
from pp_bess_mpc.profiles.grid import as_text, spread
from pp_bess_mpc.profiles.layout import Table
from pp_bess_mpc.profiles.stamps import split_stamp, to_day, to_offset, to_seconds

_TIME_NAME = re.compile(r"(?<![a-z])(date|time|datetime|timestamp|ts|datum|zeit|zeitstempel|epoch|unix)(?![a-z])")
_NAMED_OFFSET = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?([+-]\d\d?(?::?\d\d)?)?")
_PARTS = ("year|jahr", "month|monat", "day|tag", "hour|hr|stunde|hour ending", "minute")
# Ranges in which a number under a name like "time" is a date. They cover the years 1980 to 2099 or so.
_CODES = {
    "serial": (29221, 73051),
    "compact": (19000101, 21000101),
    "unix": (3.2e8, 1.98e9),
    "compact minutes": (190001010000, 210001010000),
    "unix ms": (3.2e11, 4.1e12),
    "compact seconds": (19000101000000, 21000101000000),
}
_SERIAL_1970 = 25569


@dataclass(frozen=True)
class Times:
    seconds: np.ndarray
    """Wall-clock time since 1970, or since the first midnight if the file has no dates."""
    offsets: np.ndarray | None
    """Seconds ahead of UTC, if the file gives them."""
    dated: bool
    column: int


class TimeColumns:
    """Which columns make up the time. They are found from a sample, and read only on request."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.dates: list[int] = []
        self.clocks: list[int] = []
        self.has_clock = False
        for column in table.time_columns:
            stamps = [stamp for stamp in map(split_stamp, self._sample(column)) if stamp]
            (self.dates if any(stamp[0] for stamp in stamps) else self.clocks).append(column)
            if self.dates == [column]:
                self.has_clock = any(to_seconds(stamp[1]) for stamp in stamps)
        names = [folded(name) for name in table.names]
        others = [at for at in range(len(names)) if at not in table.time_columns]
        self.codes = {at: code for at in others if _TIME_NAME.search(names[at]) and (code := self._code(at))}
        parts = [next((at for at in others if re.fullmatch(part, names[at])), None) for part in _PARTS]
        ymd = [at for at in parts[:3] if at is not None]
        self.ymd = ymd if len(ymd) == 3 and not (self.dates or self.codes) else []
        wants_hour = (self.dates or self.ymd) and not (self.has_clock or self.clocks) and parts[3] is not None
        self.hour_minute = [at for at in parts[3:] if at is not None] if wants_hour else []
        self.positions = {*table.time_columns, *self.codes, *self.ymd, *self.hour_minute}

    def read(self, dayfirst: bool | None) -> Times | None:
        offsets = None
        if self.dates:
            column = self.dates[0]
            dates, clocks, zones = self._split(self._text(column), column)
            seconds = 86400 * self._days(dates, column, dayfirst) + self._each(clocks, to_seconds, column, "a time")
            if any(zones) and not _are_span_ends(clocks, zones):
                offsets = self._each(zones, to_offset, column, "a time with a UTC offset, as in other rows")
        elif self.codes:
            column = next(iter(self.codes))
            seconds = self._decode(column)
            offsets = np.zeros(len(seconds)) if self.codes[column].startswith("unix") else None
        elif self.ymd:
            column = self.ymd[2]
            dates = ["-".join(parts) for parts in zip(*map(self._text, self.ymd), strict=True)]
            seconds = 86400 * self._days(self._split(dates, column)[0], column, None)
        elif self.clocks:
            seconds = self._clock()
            midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43200)
            return Times(seconds + 86400 * midnights, None, False, self.clocks[0])
        else:
            self._refuse_unknown_format()
            return None
        if self.clocks and not (seconds % 86400).any():
            seconds, column = seconds + self._clock(), self.clocks[0]
        elif self.hour_minute:
            hours, *minutes = (self._each(self._text(at), _plain, at, "a number") for at in self.hour_minute)
            counted_from_one = not minutes and hours.min() == 1 and hours.max() >= 24
            seconds = seconds + 3600 * (hours - counted_from_one) + 60 * sum(minutes)
            self._require((hours >= 0) & (hours <= 25), self.hour_minute[0], "an hour")
        if offsets is None and (named := _NAMED_OFFSET.search(folded(self.table.names[column]))):
            offsets = np.full(len(seconds), to_offset(named[1] or "utc") or 0)
        return Times(_with_closing_midnights(seconds), offsets, True, column)

    def _refuse_unknown_format(self) -> None:
        """Times that cannot be read must not pass for a column of remarks, which would lose the step length."""
        for column, cell in enumerate(self.table.grid.row(self.table.rows[0])):
            named = column < len(self.table.names) and _TIME_NAME.search(folded(self.table.names[column]))
            if kind_of(cell) is Kind.TEXT and re.search(r"\d" if named else r"\d:\d\d", str(cell)):
                raise BessError(
                    f"{self.table.grid.name}: {self.table.describe(0, column)}, which is not a known form of time. "
                    "Write times like 2024-01-31 13:45, or delete the column."
                )

    def _sample(self, column: int) -> list[str]:
        return [as_text(self.table.grid.cell(at, column)) for at in spread(self.table.rows, 100)]

    def _text(self, column: int) -> list[str]:
        blocks = self.table.grid.blocks(self.table.rows, [column], None)
        return [as_text(cell).strip() for _, block in blocks for cell in block[column].fillna("")]

    def _code(self, column: int) -> str | None:
        numbers = [number for number in map(_plain, self._sample(column)) if number is not None]
        if not numbers or min(numbers) <= (middle := np.median(numbers)) / 1.5:
            return None
        code = next((code for code, (low, high) in _CODES.items() if low <= middle < high), None)
        if code == "serial" and "dat" not in folded(self.table.names[column]) and np.ptp(numbers[:2]) > 1:
            return None  # seconds or minutes since some start
        return code

    def _decode(self, column: int) -> np.ndarray:
        code, texts = self.codes[column], self._text(column)
        numbers = self._each(texts, _plain, column, "a time")
        self._require((numbers >= _CODES[code][0]) & (numbers < _CODES[code][1]), column, "a time")
        if code == "serial":
            return np.round(86400 * (numbers - _SERIAL_1970))
        if code.startswith("unix"):
            return numbers / (1000 if code == "unix ms" else 1)
        dates, clocks, _ = self._split([f"{text[:8]} {text[8:] or '00'}" for text in texts], column)
        return 86400 * self._days(dates, column, None) + self._each(clocks, to_seconds, column, "a time")

    def _clock(self) -> np.ndarray:
        column = self.clocks[0]
        clocks = self._split(self._text(column), column, part=1)[1]
        return self._each(clocks, to_seconds, column, "a time of day")

    def _split(self, texts: list[str], column: int, part: int = 0) -> list[list[str]]:
        stamps = [split_stamp(text) or ("", "", "") for text in texts]
        self._require(np.array([bool(stamp[part]) for stamp in stamps]), column, "a date or time like the others")
        return [[stamp[at] for stamp in stamps] for at in range(3)]

    def _each(self, texts: list[str], convert: Callable[[str], float | None], column: int, what: str) -> np.ndarray:
        numbers = _convert_distinct(texts, convert)
        self._require(np.isfinite(numbers), column, what)
        return numbers

    def _require(self, valid: np.ndarray, column: int, what: str, remedy: str = "Correct or delete the row") -> None:
        if not valid.all():
            place = self.table.describe(int(np.argmin(valid)), column)
            raise BessError(f"{self.table.grid.name}: {place}, which is not {what}. {remedy}.")

    def _days(self, dates: list[str], column: int, dayfirst: bool | None) -> np.ndarray:
        """Days since 1970, in the one order of day and month that the evidence leaves."""
        readings = {True: _convert_distinct(dates, lambda text: to_day(text, True))}
        readings[False] = _convert_distinct(dates, lambda text: to_day(text, False))
        if dayfirst is not None:
            remedy = "Correct the row, or change dayfirst="
            self._require(np.isfinite(readings[dayfirst]), column, f"a date with dayfirst={dayfirst}", remedy)
            return readings[dayfirst]
        valid = [order for order, days in readings.items() if np.isfinite(days).all()]
        if not valid:
            self._require(max(map(np.isfinite, readings.values()), key=np.sum), column, "a date like the others")
        if len(valid) == 1 or (readings[True] == readings[False]).all():
            return readings[valid[0]]
        if hint := re.search(r"(?<![a-z])(?:(dd|tt|jj)\W?mm|mm\W?dd)\W?[yja]{2}", folded(self.table.names[column])):
            return readings[bool(hint[1])]
        if "." in dates[0]:  # no country writes the month first with points
            return readings[True]
        even = [order for order, days in readings.items() if _is_even(days)]
        if len(even) == 1:
            return readings[even[0]]
        place = self.table.describe(int(np.argmax(readings[True] != readings[False])), column)
        raise BessError(
            f"{self.table.grid.name}: {place}, and nothing in the file shows whether the day or the month comes "
            "first. Pass dayfirst=True or dayfirst=False."
        )


def _plain(text: str) -> float | None:
    return to_number(text, "," if text.rfind(",") > text.rfind(".") else ".")


def _convert_distinct(texts: list[str], convert: Callable[[str], float | None]) -> np.ndarray:
    """A year of minutes has only 365 dates and 1440 times of day, so convert each once."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    return np.array([convert(text) for text in distinct], dtype=float)[codes]


def _are_span_ends(clocks: list[str], zones: list[str]) -> bool:
    """In `00:15-00:30`, what looks like a UTC offset is the next row's time."""
    return len(set(zones)) > 1 and zones[0] == f"-{clocks[1]}" and zones[0] != zones[1]


def _with_closing_midnights(seconds: np.ndarray) -> np.ndarray:
    """Meters that stamp the end of each interval may close a day with 00:00 under that same day's date."""
    steps = np.diff(seconds, prepend=seconds[0])
    closing = (seconds % 86400 == 0) & (steps < -43200) & (steps > -86400)
    return seconds + 86400 * closing if (steps > 0).sum() > (steps < 0).sum() else seconds


def _is_even(days: np.ndarray) -> bool:
    """Whether rows on these days can be evenly spaced: by a fixed step, or by the month."""
    distinct = np.unique(days)
    steps = np.diff(distinct)
    if len(distinct) < len(days):
        return bool((steps == 1).all())
    return len(set(steps)) == 1 or bool(((steps >= 28) & (steps <= 31)).all())
