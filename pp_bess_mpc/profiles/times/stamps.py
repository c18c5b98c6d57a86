"""The spellings of a date, a time of day and a UTC offset."""

import re
from datetime import date
from typing import NamedTuple

HOUR, DAY = 3600, 86400
"""In seconds."""

_MONTH_NAMES = (
    "january januar jänner",
    "february februar",
    "march märz mrz",
    "april",
    "may mai",
    "june juni",
    "july juli",
    "august",
    "september",
    "october oktober",
    "november",
    "december dezember",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
}
# Hours ahead of UTC. CST and IST are left out, since each names several zones.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_MONTH = f"(?:{'|'.join(_MONTHS)})"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d{4}|\d\d?[/.]\d\d?[/.]\d\d(?!\d)|\d{8}(?=[t:_ ]\d)"
    rf"|\d\d?\.?[- ]?{_MONTH}\.?[- ]?(?:\d{{4}}|\d\d)|{_MONTH}\.? \d\d?,? \d{{4}}"
)
# 2A:00 and 2B:00 are the hour that the clocks repeat.
_CLOCK = r"\d\d?[ab]?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?|\d\d? ?[ap]m"
_CLOCK_AFTER_DATE = r"\d\d?\.\d\d(?:\.\d\d)?|\d{6}|\d{4}|\d\d"
_OFFSET = rf"(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|{'|'.join(_ZONES)}"
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?(?(date)(?:[t:_]|,? +|$))"
    rf"(?:(?P<clock>{_CLOCK}|(?(date)(?:{_CLOCK_AFTER_DATE})|(?!)))(?: uhr)?"
    rf"(?(date)(?: ?\(?(?P<offset>{_OFFSET})\)?)?)"
    rf"(?:(?: ?[-\u2013/] ?| (?:to|bis|tot|hasta|a|à) )(?:(?:{_DATE})[t ])?(?P<end>{_CLOCK})"
    rf"(?: ?\(?(?P<end_offset>(?:{_OFFSET})(?:/(?:{_OFFSET}))?)\)?)?)?)?"
)
_WITHOUT_YEAR = re.compile(
    rf"(?P<date>\d\d?(?P<mark>[-/.])\d\d?|\d\d?\.?[- ]?{_MONTH}|{_MONTH}\.? \d\d?)[.,]? (?P<clock>{_CLOCK})"
)


class Stamp(NamedTuple):
    """The parts of a written time, each possibly empty. The last two are those of a span, `00:00 - 00:15`."""

    date: str = ""
    clock: str = ""
    offset: str = ""
    end: str = ""
    end_offset: str = ""


def split_stamp(text: str) -> Stamp | None:
    match = _STAMP.fullmatch(" ".join(text.lower().split()))
    if not match or not (match["date"] or match["clock"]):
        return None
    return Stamp(*match.groups(""))


def with_year(text: str, year: int) -> str | None:
    """A time such as `31.01. 13:45` or `Jan 31, 1:45 pm` with the year put in. None for any other text."""
    match = _WITHOUT_YEAR.fullmatch(" ".join(text.lower().split()))
    return f"{match['date']}{match['mark'] or ' '}{year} {match['clock']}" if match else None


def to_month(text: str) -> float | None:
    """From its number or its name."""
    number = re.fullmatch(r"(\d\d?)([.,]0+)?", text)
    return float(number[1]) if number else _MONTHS.get(text.lower().rstrip("."))


def to_day(text: str, dayfirst: bool) -> int | None:
    """Days since 1970, or None if there is no such date."""
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+|[^\W\d]+", text)
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[1] in _MONTHS or (dayfirst and parts[0] not in _MONTHS):
        day, month, year = parts
    else:
        month, day, year = parts
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        found = date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except ValueError:
        return None
    return (found - date(1970, 1, 1)).days if 1700 < found.year < 2250 else None


def to_seconds(text: str) -> float | None:
    """Seconds since midnight, up to and including 24:00, or None if there is no such time."""
    half = text[-2:] if text.endswith("m") else ""
    text = re.sub("[ab]:", ":", text.removesuffix(half).strip())
    parts = text.replace(",", ".").split(":") if ":" in text else re.findall(r"\d\d?", text)
    hour, minute, second = map(float, [*parts, "0", "0", "0"][:3])
    if minute >= 60 or second >= 60 or (half and hour > 12):
        return None
    if half:
        hour = hour % 12 + (12 if half == "pm" else 0)
    seconds = HOUR * hour + 60 * minute + second
    return seconds if seconds <= DAY else None


def to_offset(text: str) -> int | None:
    """Seconds ahead of UTC, or None if there is no such offset."""
    if text in _ZONES:
        return HOUR * _ZONES[text]
    match = re.search(r"([+-])(\d\d??):?(\d\d)?$", text)
    if not match or int(match[2]) > 14:
        return None
    return int(match[1] + "1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))
