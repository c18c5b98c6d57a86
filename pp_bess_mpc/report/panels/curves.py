"""A plot as plain data: a panel of curves, with its limits."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd

from pp_bess_mpc.results.phases import PHASES

BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#c62828", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", "#6a3d9a", "#8c564b", "#333333")
"""One for each element of a panel. More elements than these are shown together."""
PHASE_COLOURS = dict(zip(PHASES, COLOURS, strict=False))


@dataclass(frozen=True, eq=False)
class Curve:
    """A value for each step. With `low` and `high` it is a band, and `values` is its middle line, if any."""

    label: str
    colour: str
    values: Any = None
    low: Any = None
    high: Any = None
    dashed: bool = False
    start: float | None = None
    """For a state that is known at each step's end, its value before the first step."""
    alias: str = ""
    """The label to use if the font cannot write `label`."""
    suffix: str = ""
    """Follows the label or the alias, and is never shortened."""
    binned: Literal["band", "lowest", "highest", "mean"] = "band"
    """What stands for a bin of several steps."""
    limits: tuple[float, ...] = ()
    """Its own, drawn in its colour if other curves have other limits."""


@dataclass(frozen=True, eq=False)
class Panel:
    name: str
    title: str
    unit: str
    curves: list[Curve]
    limits: list[Any] = field(default_factory=list)
    """Limits that belong to no one curve: an array of the lower ones and an array of the upper ones."""
    shaded: list[Curve] = field(default_factory=list)
    """Each marks steps, which are shaded in its colour."""


def band(frame: pd.DataFrame, label: str, middle: Any = None, colour: str = BLUE) -> Curve:
    """From the lowest of the columns to the highest."""
    return Curve(label, colour, middle, frame.min(axis=1), frame.max(axis=1))


def with_limits(curves: list[Curve], *limits: pd.Series) -> list[Curve]:
    """Each of `limits` has a value for each curve."""
    return [replace(curve, limits=tuple(own)) for curve, *own in zip(curves, *limits, strict=True)]
