"""The parts of a day as markets and meters number them: down a column, or across the names of the columns."""

import re

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.profiles.table.cells import folded
from pp_bess_mpc.profiles.table.layout import Table
from pp_bess_mpc.profiles.times.stamps import DAY, HOUR, to_seconds

HOUR_NAME = "hours?|hr|he|stunde|hora|heure|ora|uur|godzina|hodina|timme|tunti"
PERIOD_NAME = "period[oe]?|période|interval|sp|ptu|isp|qh|viertelstunde"
_NUMBERED = re.compile(
    rf"(?P<word>h|{HOUR_NAME}|{PERIOD_NAME})?(?: ending)?[ _.]?(?P<number>\d{{1,3}})(?:[.,]0+)?"
    r"[ab]?"  # 3A and 3B are the hour that the clocks repeat
    r"(?P<span> ?h| ?[-\u2013] ?\d\d?)?"
)
_CLOCK = re.compile(r"\D*(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)")
_PERIODS_A_DAY = (24, 48, 96, 144, 288)


def to_period(text: str) -> float | None:
    """The number in `7`, `H07`, `Hour 3B` or `07 - 08`."""
    match = _NUMBERED.fullmatch(folded(text))
    return float(match["number"]) if match else None


def period_seconds(numbers: Floats) -> float | None:
    """The length of a period, if these are all the numbers of a day. That may be an hour shorter or longer."""
    distinct = np.unique(numbers)
    if distinct[0] not in (0, 1) or len(distinct) < 0.9 * distinct[-1]:
        return None
    count = distinct[-1] - distinct[0] + 1
    return next((DAY / usual for usual in _PERIODS_A_DAY if abs(count - usual) in (0, usual / 24)), None)


def day_columns(table: Table, columns: list[int]) -> dict[int, float]:
    """If each row is a whole day: by column, the seconds from midnight to the start of its interval."""
    names = {at: table.names[at] for at in columns}
    written = {at: to_seconds(found[1]) for at, name in names.items() if (found := _CLOCK.match(folded(name)))}
    clocks = {at: seconds for at, seconds in written.items() if seconds is not None}
    if len(set(clocks.values())) >= 4:
        starts = np.array(list(clocks.values()))
        step = np.diff(np.unique(starts)).min()
        if starts[0] == step and starts[-1] % DAY == 0:  # named by their ends, from 00:30 to 24:00
            starts = np.r_[starts[:-1], DAY] - step
        return dict(zip(clocks, starts.tolist(), strict=True))
    numbers = {at: number for at, name in names.items() if (number := to_period(name)) is not None}
    if not numbers or not (length := period_seconds(np.array(list(numbers.values())))):
        return {}
    first = min(numbers.values())
    return {at: length * (number - first) for at, number in numbers.items()}


def since_midnight(numbers: Floats, name: str) -> tuple[Floats, bool] | None:
    """Seconds to each period's start, and whether they count from 1. `name` is the column's, in words."""
    length = period_seconds(numbers)
    if length is None and not (re.search(rf"\b({HOUR_NAME})\b", name) and numbers.max() <= 25):
        return None
    says_so = numbers.max() >= 24 or bool(re.search(r"\b(ending|he)\b", name))
    from_one = numbers.min() >= 1 and (says_so or length is not None)
    return (length or HOUR) * (numbers - from_one), from_one
