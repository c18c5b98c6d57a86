"""The tap changers whose position may differ between a plan's blocks, and what keeps one from being dispatched."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.tables import Net, floats, numbers
from pp_bess_mpc.mpc.terms.arguments import SIDES

TAPPED = ("trafo", "trafo3w")
TAP_POS, TAP_COST = "tap_pos", "tap_cost"
_OF_THE_RATIO = ("Ratio", "Symmetrical")
_MOST_POSITIONS = 200


class Tap(NamedTuple):
    """A row of `net.trafo` or `net.trafo3w`, by its position."""

    table: str
    row: int
    is_dispatched: bool
    """Whether the plan sets it. Otherwise a controller of the net moves it."""

    def label(self, net: Net) -> str:
        return f"{self.table} {net[self.table].index[self.row]}"

    def number(self, net: Net, name: str, default: float = np.nan) -> float:
        return float(numbers(net[self.table], name, default)[self.row])

    def text(self, net: Net, name: str) -> str:
        value = net[self.table][name].iat[self.row] if name in net[self.table] else None
        return value if isinstance(value, str) else ""


def tap_positions(net: Net, taps: Sequence[Tap]) -> Floats:
    return np.array([floats(net[tap.table], TAP_POS)[tap.row] for tap in taps], float)


@dataclass(frozen=True, eq=False)
class Changer:
    """What a tap's position does to its transformer, as pandapower has it."""

    winding: int
    """A trafo3w is three branches around a star point. A trafo has only the first."""
    end: int
    """The end of that branch at which the tap is."""
    is_at_star_point: bool
    neutral: float
    step: complex
    """The share of the voltage that one position adds."""
    table: pd.DataFrame | None
    """Its rows of `net.trafo_characteristic_table`, in the order of their steps, if it has any."""

    @classmethod
    def of(cls, net: Net, tap: Tap) -> "Changer | None":
        """None if its position has no effect on the ratio."""
        if any(_why_no_ratio(net, tap)):
            return None
        side, is_at_star_point = SIDES[tap.table].index(tap.text(net, "tap_side")), _is_at_star_point(net, tap)
        degrees = tap.number(net, "tap_step_degree", 0.0)
        return cls(
            winding=side if tap.table == "trafo3w" else 0,
            end=min(side, 1) ^ is_at_star_point,
            is_at_star_point=is_at_star_point,
            neutral=tap.number(net, "tap_neutral"),
            step=tap.number(net, "tap_step_percent") / 100 * np.exp(1j * np.deg2rad(degrees)),
            table=_own_table(net, tap),
        )

    @property
    def shifts_phase(self) -> bool:
        if self.table is not None:
            return bool(np.ptp(numbers(self.table, "angle_deg", 0.0)) > 0)
        return abs(self.step.imag) > 1e-9

    @property
    def changes_only_the_ratio(self) -> bool:
        """A table changes the impedance too. The network is then read anew for each position."""
        return self.table is None and not self.shifts_phase

    def ratio(self, position: Floats | float) -> Floats:
        """The voltage outside the tap over that at the winding. It is 1 in the neutral position."""
        if self.table is None:
            ratio = np.abs(1 + self.step * np.nan_to_num(np.asarray(position) - self.neutral))
        else:
            ratio = np.interp(position, numbers(self.table, "step"), numbers(self.table, "voltage_ratio"))
        return np.asarray(1 / ratio if self.is_at_star_point else ratio)


def whole_positions(net: Net, tap: Tap) -> Floats:
    return np.arange(np.ceil(tap.number(net, "tap_min")), np.floor(tap.number(net, "tap_max")) + 1)


def _is_at_star_point(net: Net, tap: Tap) -> bool:
    return tap.table == "trafo3w" and tap.number(net, "tap_at_star_point", 0.0) != 0


def _own_table(net: Net, tap: Tap) -> pd.DataFrame | None:
    if not tap.number(net, "tap_dependency_table", 0.0):
        return None
    table = net.get("trafo_characteristic_table", pd.DataFrame(columns=["step"]))
    return table[numbers(table, "id_characteristic") == tap.number(net, "id_characteristic_table")].sort_values("step")


_Problem = tuple[str, str, str]
"""A column, what is wrong with it, and the remedy."""


def _why_no_ratio(net: Net, tap: Tap) -> Iterator[_Problem]:
    ignored = "so pandapower ignores the tap's position"
    if tap.text(net, "tap_side") not in SIDES[tap.table]:
        yield "tap_side", f"it names no winding, {ignored}", f"Give {' or '.join(map(repr, SIDES[tap.table]))}"
    if (table := _own_table(net, tap)) is not None:
        if table.empty:
            yield "id_characteristic_table", "net.trafo_characteristic_table has no row for it", "Add its rows"
        return
    if (kind := tap.text(net, "tap_changer_type")) == "Ideal":
        yield "tap_changer_type", "it shifts only the phase, and plans set only ratios", "Leave it out of dispatch"
    elif kind not in _OF_THE_RATIO:
        remedy = 'Give "Ratio", or give cases.simbench_grid apply_taps=True'
        yield "tap_changer_type", f"it is {repr(kind) if kind else 'empty'}, {ignored}", remedy
    if kind != "Ideal" and not tap.number(net, "tap_step_percent", 0.0):
        yield "tap_step_percent", f"it is empty or 0, {ignored}", "Give the voltage of one step"
    if np.isnan(tap.number(net, "tap_neutral")):
        yield "tap_neutral", f"it is empty, {ignored}", "Give the position of the rated ratio"
    if _is_at_star_point(net, tap) and np.isnan(tap.number(net, "tap_step_degree")):
        yield "tap_step_degree", f"it is empty and the tap is at the star point, {ignored}", "Give 0"


def _why_not_dispatched(net: Net, tap: Tap) -> Iterator[_Problem]:
    yield from _why_no_ratio(net, tap)
    lowest, highest, position = (tap.number(net, name) for name in ("tap_min", "tap_max", TAP_POS))
    has_range = np.isfinite(highest - lowest) and highest - lowest < _MOST_POSITIONS
    if not has_range or len(whole_positions(net, tap)) < 2:
        column, has_range = "tap_max" if np.isfinite(lowest) else "tap_min", False
        problem = f"the tap has no range, since tap_min is {lowest:g} and tap_max {highest:g}"
        yield column, problem, f"Give both, with 2 to {_MOST_POSITIONS} positions from one to the other"
    if np.isnan(position) or (has_range and not lowest <= position <= highest):
        yield TAP_POS, f"it is {position:g}", "Give the present position, from tap_min to tap_max"
    cost: Any = net[tap.table][TAP_COST].iat[tap.row] if TAP_COST in net[tap.table] else None
    if not pd.isna(cost) and not 0 <= tap.number(net, TAP_COST) < np.inf:
        yield TAP_COST, f"it is {cost}", "Give the cost of moving one position, 0 or more"
    if (changer := Changer.of(net, tap)) is None:
        return
    if changer.shifts_phase:
        column = "tap_step_degree" if changer.table is None else "id_characteristic_table"
        yield column, "the tap shifts the phase, and plans set only ratios", "Leave it out of dispatch"
    elif has_range and changer.table is not None:
        positions = whole_positions(net, tap)
        rises = np.diff(changer.ratio(positions))
        if not np.isin(positions, numbers(changer.table, "step")).all() or not ((rises > 0).all() or (rises < 0).all()):
            problem = "its voltage_ratio does not rise, or fall, with each position from tap_min to tap_max"
            yield "id_characteristic_table", problem, "Complete the table, or narrow the range"


def dispatch_faults(net: Net, taps: Sequence[Tap]) -> list[Fault]:
    return [
        Fault(tap.table, net[tap.table].index[tap.row], *problem)
        for tap in taps
        for problem in _why_not_dispatched(net, tap)
    ]
