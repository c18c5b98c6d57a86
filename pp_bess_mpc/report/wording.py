"""Numbers, names and steps as a reader sees them."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pp_bess_mpc.results.data import RunData

_SMALLER = {"MW": "kW", "MWh": "kWh", "Mvar": "kvar", "MVA": "kVA", "kA": "A"}


def scaled(unit: str, largest: float) -> tuple[str, float]:
    """The unit that suits values up to `largest`, and the factor into it."""
    return (_SMALLER[unit], 1e3) if unit in _SMALLER and not largest >= 2 else (unit, 1.0)


def number(value: float | None, decimals: int | None = None) -> str:
    """Four significant digits, unless `decimals` is given."""
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    if decimals is None:
        if math.isinf(value) or abs(value) < 1e-4:
            return f"{value + 0.0:.2g}"
        decimals = max(0, 3 - math.floor(math.log10(abs(float(f"{value:.4g}")))))
    return f"{round(value, decimals) + 0:,.{decimals}f}"


def amount(value: float, unit: str) -> str:
    unit, factor = scaled(unit, abs(value))
    return number(value) if math.isnan(value) else f"{number(value * factor)} {unit}".rstrip()


def brief_amount(value: float | None, unit: str) -> str:
    """As `amount`, but to no finer than a thousandth of the smaller unit, so that rounding errors read as 0."""
    if value is None:
        return number(None)
    small_unit, factor = scaled(unit, abs(value))
    return f"{round(value * factor, 3) + 0:g} {small_unit}" if abs(value * factor) < 1 else amount(value, unit)


def money_decimals(value: float) -> int:
    """Usually two. From 1,000 up there are none, and below 0.01 there are four."""
    return 0 if abs(value) >= 1000 else 4 if 5e-5 <= abs(value) < 0.01 else 2


def money(value: float | None, currency: str | None, signed: bool = False) -> str:
    if value is None or math.isnan(value):
        return number(None)
    return f"{'+' if signed and value > 0 else ''}{number(value, money_decimals(value))} {currency or ''}".rstrip()


def aligned(values: Sequence[float | None], unit: str, decimals: int | None) -> tuple[str, list[str]]:
    """One unit for all the values, and each with the same decimals: four digits of the largest, unless given."""
    largest = max((abs(value) for value in values if value is not None and not math.isnan(value)), default=0.0)
    unit, factor = scaled(unit, largest)
    if decimals is None:
        decimals = 0 if largest * factor < 5e-7 else min(6, len(number(max(largest * factor, 1e-4)).partition(".")[2]))
    return unit, [number(None if value is None else value * factor, decimals) for value in values]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(minutes: float) -> str:
    unit, size = ("days", 1440) if minutes >= 2880 else ("h", 60) if minutes >= 120 else ("min", 1)
    return f"{minutes / size:.4g} {unit}"


def length_of(result: RunData) -> str:
    """Such as "3 days": the period that the run's sums are for."""
    return duration(len(result.steps) * result.settings["step_minutes"])


def step_text(label: Any) -> str:
    if isinstance(label, pd.Timestamp):
        return label.strftime("%Y-%m-%d %H:%M" + (":%S" if label.second else "") + (" %Z" if label.tz else "")).strip()
    return str(label)


def joined(*clauses: str) -> str:
    """With semicolons between them. Empty ones are left out."""
    return "; ".join(filter(None, clauses))


def shortened(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "\N{HORIZONTAL ELLIPSIS}"


def connection(phase: str) -> str:
    """A battery's `phase`, in words that follow its name."""
    return {"balanced": "balanced", "independent": "with independent phases"}.get(phase, f"on phase {phase}")
