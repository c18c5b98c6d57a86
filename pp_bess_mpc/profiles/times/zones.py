"""The time zone that a file names in words: in a column's name, in a comment, or beside some of its times."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from datetime import timezone as fixed_offset
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pp_bess_mpc.profiles.files.cell_grid import as_text
from pp_bess_mpc.profiles.table.cells import words
from pp_bess_mpc.profiles.table.layout import Table
from pp_bess_mpc.profiles.times.stamps import to_offset

_CLOCKS = (
    # A place that keeps these clocks, the names that prove daylight saving, and those that leave it open.
    ("Europe/Berlin", "cest|mesz", "cet|mez"),
    ("Europe/Athens", "eest", "eet"),
    ("Europe/Lisbon", "wet west|west wet", ""),
    ("Europe/London", "bst", ""),
    ("America/New_York", "edt|ept", ""),
    ("America/Chicago", "cdt|cpt", ""),
    ("America/Denver", "mdt", ""),
    ("America/Los_Angeles", "pdt", ""),
)
_PLACE = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)(?:/[A-Z][A-Za-z_-]+)+")
_OFFSET = re.compile(
    r"(?:(?<![a-z])utc|(?:utc|(?<!m)gmt)(?![a-z]))"
    r"(?:[ _]offset[^\d+-]{0,6}(?=[+-]\d)|(?![ _]offset) ?)(?P<hours>[+-]\d\d?(?::?\d\d)?)?"
    r"(?P<summer>\W{1,4}(?:utc|gmt)?[+-]\d)?",
    re.IGNORECASE,
)
_NOT_ABOUT_THE_ROWS = re.compile(
    r"\d:\d\d\S* ?(?:[ap]m )?\(?[a-z]{3,4}\b"  # the zone of one moment, as in "Exported 2024-01-31 13:45 UTC"
    r"|\b[a-z]{3,4}\)?[:, ]+\d+[-/.]\d+[-/.]\d"  # the same, as in "Exported (UTC): 2024-01-31"
    r"|\b(?:not|nicht|to|from) (?:in )?(?:utc|gmt)"
    r"|\((?:utc|gmt)(?:[+-][\d:]+)?\) \w",  # how Windows names zones that do have daylight saving
    re.IGNORECASE,
)
_MOST_COMMENTS = 100


@dataclass(frozen=True)
class NamedZone:
    zone: tzinfo
    certain: bool = True
    """False for "CET" alone, which some files write for local time and others for UTC+1 all year."""
    shown: bool = True
    """Whether the index has a zone even if the caller names none and the clocks do not change in the file."""


def standard_time(zone: tzinfo) -> tzinfo:
    """The zone without daylight saving."""
    return fixed_offset(min(datetime(2025, month, 1, tzinfo=zone).utcoffset() or timedelta() for month in (1, 7)))


def zone_in(text: str) -> NamedZone | None:
    """The zone that a text names. The surest counts: a place, then such as "CEST", then an offset, then "CET"."""
    if place := _PLACE.search(text):
        with suppress(ZoneInfoNotFoundError, ValueError, OSError):
            return NamedZone(ZoneInfo(place[0]), shown=False)
    spelled = words(text)
    for name, summer, _ in _CLOCKS:
        if re.search(rf"\b({summer})\b", spelled):
            return NamedZone(ZoneInfo(name), shown=False)
    if (offset := _OFFSET.search(text)) and not offset["summer"]:
        return NamedZone(fixed_offset(timedelta(seconds=to_offset(offset["hours"] or "utc") or 0)))
    for name, _, winter in _CLOCKS:
        if winter and re.search(rf"\b({winter})\b", spelled):
            return NamedZone(ZoneInfo(name), certain=False, shown=False)
    return None


def zone_of(table: Table, column: int) -> NamedZone | None:
    """From the column's name, or a comment on that column, or else the one zone that the comments name."""
    name = table.names[column]
    if own := zone_in(name):
        return own
    comments = [_NOT_ABOUT_THE_ROWS.sub(" ", line) for line in _comments(table)]
    about = re.compile(rf"(?<!\w){re.escape(name)}\W? (?:is |are )?in ([^,;]+)", re.IGNORECASE)
    for line in comments if name else ():
        if (clause := about.search(line)) and (found := zone_in(clause[1])):
            return found
    if re.search(r"\b(lo[ck]al|orts)", words(name)):
        return None
    named = {found for line in comments if (found := zone_in(line))}
    if len(named) > 1:
        zones = " and ".join(sorted(str(one.zone) for one in named))
        table.grid.warn(f"the comments name {zones}, so neither was used. Put the right one in the time column's name.")
    if not named and any(line.startswith("PVGIS") for line in comments):
        return NamedZone(UTC, shown=False)  # its hourly series are in UTC, and do not say so
    return named.pop() if len(named) == 1 else None


def _comments(table: Table) -> Iterator[str]:
    """The rows above and below the data, other than the row of names."""
    names = set(filter(None, table.names))
    for margin in (range(table.rows.start), range(table.rows.stop, len(table.grid))):
        for position in margin[:_MOST_COMMENTS]:
            cells = [" ".join(as_text(cell).split()) for cell in table.grid.row(position)]
            if not names or 2 * len(names.intersection(cells)) < len(names):
                yield ", ".join(cells)[:1000]
