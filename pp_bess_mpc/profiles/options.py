"""The reader's arguments, checked once and handed to each stage."""

import re
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from datetime import timezone as fixed_offset
from numbers import Integral
from typing import Literal, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.times.stamps import to_offset

Gaps = Literal["error", "interpolate", "zero", "keep"]
Stamps = Literal["start", "end"]
FIRST_YEAR, LAST_YEAR = 1900, 2200


@dataclass(frozen=True)
class Options:
    """`read_profiles` describes all but `energies`."""

    columns: list[str] | None = None
    step_minutes: float | None = None
    timezone: str | tzinfo | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    gaps: Gaps = "error"
    stamps: Stamps = "start"
    cumulative: bool = False
    by: list[str] | None = None
    year: int | None = None
    energies: bool = False
    """Each value is an amount for its row's interval, so resampling keeps the sum and not the mean."""

    def check(self, path: object) -> None:
        for name, allowed in (
            ("dayfirst", (True, False, None)),
            ("decimal", (".", ",", None)),
            ("gaps", get_args(Gaps)),
            ("stamps", get_args(Stamps)),
            ("cumulative", (True, False)),
        ):
            if (value := getattr(self, name)) not in allowed:
                raise BessError(f"{path}: {name}={value!r} must be one of {', '.join(map(repr, allowed))}.")
        if self.year is not None and not (isinstance(self.year, Integral) and FIRST_YEAR <= self.year <= LAST_YEAR):
            raise BessError(f"{path}: year={self.year!r} must be a whole number from {FIRST_YEAR} to {LAST_YEAR}.")
        time_zone(path, self.timezone)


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
