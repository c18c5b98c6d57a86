"""Which columns make up the time, judged by their names and a sample of their cells."""

import re

import numpy as np

from pp_bess_mpc.profiles.advice import WANTED_SHAPE, Refusal, Remedy
from pp_bess_mpc.profiles.files.cell_grid import as_text, spread
from pp_bess_mpc.profiles.table.cells import Kind, kind_of, to_number, words
from pp_bess_mpc.profiles.table.layout import Table
from pp_bess_mpc.profiles.times.periods import HOUR_NAME, PERIOD_NAME, period_seconds, to_period
from pp_bess_mpc.profiles.times.stamps import split_stamp, to_day, to_month, to_offset, to_seconds, with_year
from pp_bess_mpc.profiles.times.zones import zone_of

END_NAME = re.compile(r"\b(end|ending|ende|endzeit|bis|to|until|till?|tot|eind\w*|fin|fine|hasta|slut|koniec)\b")
_TIME_NAME = re.compile(r"\b(date|time|datetime|timestamp|ts|datum|zeit|zeitstempel|fecha|utc|epoch|unix)\b")
_CLERICAL_NAME = re.compile(r"\b(update|creat|publi|modif|issue|export)")
_YEAR = "year|yr|jahr|año|ano|anno|année|jaar|rok|år"
_MONTH = "month|mo|monat|mes|mês|mese|mois|maand|miesiąc"
_DAY = "day|dy|tag|día|dia|giorno|jour|dag|dzień"
_MINUTE = "minute|minuto|minuut"
CODES = {
    "serial": (29221, 73051),
    "compact": (19000101, 21000101),
    "unix": (3.2e8, 1.98e9),
    "compact hours": (1.98e9, 2.1e9),
    "compact minutes": (190001010000, 210001010000),
    "unix ms": (3.2e11, 4.1e12),
    "compact seconds": (19000101000000, 21000101000000),
}
"""Ranges in which a number under a name like "time" is a date. They cover the years 1980 to 2099 or so."""


class TimeColumns:
    """The position of each part of the time, or None. `positions` has every column that holds times, used or not."""

    def __init__(self, table: Table, year_is_given: bool) -> None:
        self.table = table
        self.words = [words(name) for name in table.names]
        self._rows = [table.grid.row(at) for at in spread(table.rows, 100)]
        self._others = [at for at in range(len(table.names)) if at not in table.time_columns]
        self._stamps = {at: list(filter(None, map(split_stamp, self._sample(at)))) for at in table.time_columns}
        dates = [at for at, stamps in self._stamps.items() if any(stamp.date for stamp in stamps)]
        clocks = [at for at in table.time_columns if at not in dates]
        codes = {at: code for at in self._others if _TIME_NAME.search(self.words[at]) and (code := self._code(at))}

        self.date = min(dates, key=lambda at: self._rank(at, bool(clocks)), default=None)
        self.clock = min(clocks, key=lambda at: (self._is_end(at), at < (self.date or 0)), default=None)
        self.code = None if dates else next(iter(codes.items()), None)
        self.year: int | None = None
        self.month: int | None = None
        self.day: int | None = None
        self.date_without_year = None
        if not (dates or codes):
            self._find_date_in_numbers()
            yearless = (at for at in self._others if with_year(self._sample(at)[0], 2000))
            self.date_without_year = next(yearless, None) if year_is_given and self.day is None else None
        days = [self.date, self.code and self.code[0], self.day, self.date_without_year]
        day = next((at for at in days if at is not None), None)

        self.period: int | None = None
        self.minute: int | None = None
        self.part_of_hour: int | None = None
        self.has_clock = self.clock is not None or (day is not None and self._has_clock(day))
        if day is not None and not self.has_clock:
            self._find_periods(day)
        self.zone = next((at for at in self._others if day is not None and self._holds_zones(at)), None)
        used = self.clock if self.clock is not None else day
        self.has_end = used is not None and not self._is_end(used) and any(map(self._is_end, table.time_columns))
        own = (day, self.year, self.month, self.period, self.minute, self.part_of_hour, self.zone)
        self.positions = {*table.time_columns, *codes, *(at for at in own if at is not None)}
        self.are_whole_days = day is not None and not self.has_clock and self.period is None

    def refuse_unknown_format(self) -> None:
        """Times that cannot be read must not pass for a column of remarks, which would lose the step length."""
        for column, cell in enumerate(self._rows[0]):
            named = column < len(self.words) and _TIME_NAME.search(self.words[column])
            if kind_of(cell) is Kind.TEXT and re.search(r"\d" if named else r"\d:\d\d", str(cell)):
                problem = (
                    f"{self.table.grid.name}: {self.table.describe(0, column)}, which is not a known form of time."
                )
                if with_year(str(cell), 2000):
                    raise Refusal(problem, Remedy("As it has no year", " or another", year=2025))
                raise Refusal(problem, by_hand=WANTED_SHAPE)

    def _sample(self, column: int) -> list[str]:
        return [as_text(row[column]) if column < len(row) else "" for row in self._rows]

    def _named(self, pattern: str) -> int | None:
        return next((at for at in self._others if re.fullmatch(pattern, self.words[at])), None)

    def _is_end(self, column: int) -> bool:
        return bool(END_NAME.search(self.words[column])) and not re.search(r"\b(from|von|start)\b", self.words[column])

    def _has_clock(self, column: int) -> bool:
        if self.code is not None:
            numbers = filter(None, map(plain_number, self._sample(column)))
            return self.code[1] != "compact" and (self.code[1] != "serial" or any(number % 1 for number in numbers))
        stamps = (split_stamp(with_year(text, 2000) or text) for text in self._sample(column))
        return any(to_seconds(stamp.clock) for stamp in stamps if stamp)

    def _rank(self, column: int, has_clocks: bool) -> tuple[bool, ...]:
        """The best of several dates is the interval's start, with its time, in a zone that repeats no hour."""
        stamps = self._stamps[column]
        varies = len(set(stamps)) > 1
        is_timed = varies and any(to_seconds(stamp.clock) for stamp in stamps)
        named = zone_of(self.table, column) if len(self._stamps) > 1 else None
        is_absolute = varies and (all(stamp.offset for stamp in stamps) or bool(named and named.shown))
        is_plain = is_absolute and bool(_TIME_NAME.fullmatch(self.words[column]))
        is_clerical = bool(_CLERICAL_NAME.search(self.words[column]))
        return is_clerical, self._is_end(column), not (is_timed or has_clocks), not is_absolute, not is_plain

    def _code(self, column: int) -> str | None:
        numbers = [number for number in map(plain_number, self._sample(column)) if number is not None]
        if not numbers or min(numbers) <= (middle := np.median(numbers)) / 1.5:
            return None
        code = next((code for code, (low, high) in CODES.items() if low <= middle < high), None)
        if code == "serial" and "dat" not in self.words[column] and np.ptp(numbers[:2]) > 1:
            return None  # seconds or minutes since some start
        return code

    def _find_date_in_numbers(self) -> None:
        """20240131 and 2024;1;31 are dates under any names, if another column counts the periods of that day."""
        year, month, day = self._named(_YEAR), self._named(_MONTH), self._named(_DAY)
        if month is not None and day is not None:
            months, days = (set(map(read, self._sample(at))) for read, at in ((to_month, month), (plain_number, day)))
            # Several months of a few days each are types of day, and no dates.
            if year is not None or (
                None not in months and (len(months) == 1 or max(filter(None, days), default=0) > 7)
            ):
                self.year, self.month, self.day = year, month, day
            return
        for at in self._others[:20]:
            for columns in ([at], [at, at + 1, at + 2]):
                if self._are_dates(columns) and self._counter(columns[-1]) is not None:
                    if len(columns) == 1:
                        self.code = at, "compact"
                    else:
                        self.year, self.month, self.day = columns
                    return

    def _are_dates(self, columns: list[int]) -> bool:
        rows = zip(*map(self._sample, columns), strict=True)
        dates = ("".join(f"{plain_number(text) or 0:02.10g}" for text in row) for row in rows)
        return all(re.fullmatch(r"(19|20)\d{6}", date) and to_day(date, True) for date in dates)

    def _find_periods(self, day: int) -> None:
        def named(pattern: str) -> int | None:
            columns = (at for at in self._others if re.search(pattern, self.words[at]) and self._is_numbered(at))
            return next(columns, None) if self._repeats(day) else None

        hour = self._named("hour|hr|stunde|hour ending")
        hour = named(rf"\b({HOUR_NAME})\b") if hour is None else hour
        period = named(rf"\b({PERIOD_NAME})\b")
        numbers = {to_period(text) for text in self._sample(period)} if period is not None else set()
        if hour is not None and numbers in ({1, 2}, {1, 2, 3, 4}, set(range(1, 13))):
            self.period, self.part_of_hour = hour, period
        elif hour is not None and (minute := self._named(_MINUTE)) is not None:
            self.period, self.minute = hour, minute
        else:
            choices = (hour, period if len(numbers) > 1 else None)
            self.period = self._counter(day)
            if self.period is None:
                self.period = next((at for at in choices if at is not None), None)

    def _repeats(self, day: int) -> bool:
        first = self._sample(day)[:100]
        return len(set(first)) <= len(first) / 2

    def _is_numbered(self, column: int) -> bool:
        return sum(to_period(text) is None for text in self._sample(column)) <= len(self._rows) / 20

    def _counter(self, day: int) -> int | None:
        """The column that counts through the periods of a day, whatever its name."""
        skipped = (day, self.year, self.month)
        for at in (at for at in self._others[:20] if self._repeats(day) and at not in skipped):
            if self._is_numbered(at):
                numbers = np.array([to_period(text) for text in self.table.texts(at)], dtype=float)
                numbers = numbers[np.isfinite(numbers)]
                moves = np.diff(numbers)[np.diff(numbers) != 0]
                counts = len(moves) and max((moves == 1).mean(), (moves == -1).mean()) > 0.9
                if counts and period_seconds(numbers):
                    return at
        return None

    def _holds_zones(self, column: int) -> bool:
        if not re.search(r"\b(time ?zone|zeitzone|tz|offset)\b", self.words[column]):
            return False
        return all(kind_of(text) is Kind.TEXT and to_offset(text.lower()) is not None for text in self._sample(column))


def plain_number(text: str) -> float | None:
    """The last mark is for decimals, unless it comes twice."""
    decimal, other = ",." if text.rfind(",") > text.rfind(".") else ".,"
    return to_number(text, decimal if text.count(decimal) < 2 else other)
