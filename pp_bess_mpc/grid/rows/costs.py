"""Reading `net.poly_cost` and `net.pwl_cost`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.devices.unit_costs import CostCurves
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.changes.scheduled_columns import POINTS
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.model.taps import TAP_COST
from pp_bess_mpc.grid.rows.units import START_COST, Unit
from pp_bess_mpc.grid.tables import Net, column, numbers

PRICED_TABLES = ("gen", "sgen", "load", "ext_grid")
_POLYNOMIAL = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_CONCAVE = (
    "it is negative, so not convex",
    "Give 0 or more; a set whose efficiency rises with its load is a cp0_eur and a cp1_eur_per_mw",
)


def has_cost_row(net: Net, table: str) -> Mask:
    costs = net.poly_cost, net.pwl_cost
    return net[table].index.isin([element for cost in costs for element in cost.element[cost.et == table]])


def _curve_fault(points: Any) -> tuple[str, str] | None:
    """What is wrong with a piecewise linear cost, and the remedy."""
    try:
        start, end, slope = np.array(points, float).T
        is_whole = (start[1:] == end[:-1]).all() and (start < end).all() and np.isfinite(slope).all()
    except (TypeError, ValueError, IndexError):
        is_whole = False
    if not is_whole:
        remedy = "Give [[from, to, slope], ...], each segment starting where the last one ends"
        return "these are not consecutive segments", remedy
    return ("a slope falls, so the cost is not convex", "Give slopes that rise") if (np.diff(slope) < 0).any() else None


def price_fault(name: str, value: Any) -> tuple[str, str] | None:
    """What is wrong with one value of a column that holds a price, and the remedy."""
    if name == "points":
        return _curve_fault(value)
    if value < 0 and name in (START_COST, TAP_COST):
        return "it is negative", "Give 0 or more"
    return _CONCAVE if value < 0 and name in (names[2] for names in _POLYNOMIAL.values()) else None


class CostReader:
    """The cost of some units' P, or of their Q.

    As in pandapower, a piecewise linear cost's first segment lies on a line through zero, and its ends go on.
    """

    def __init__(self, net: Net, units: Sequence[Unit], power: str, base_mva: float) -> None:
        """`power` is "p" or "q"."""
        self._names, self._base_mva = _POLYNOMIAL[power], base_mva
        place = {(table, net[table].index[row]): number for number, (table, row) in enumerate(units)}
        poly, pwl = net.poly_cost, net.pwl_cost
        self._of_unit = np.zeros((len(poly), len(units)))
        for row, key in enumerate(zip(poly.et, poly.element, strict=True)):
            if key in place:
                self._of_unit[row, place[key]] = 1
        keys = enumerate(zip(pwl.et, pwl.element, pwl.power_type, strict=True))
        self._piecewise = {row: place[et, one] for row, (et, one, kind) in keys if kind == power and (et, one) in place}
        """For each row of `net.pwl_cost` that prices one of the units, that unit."""

    def read(self, columns: Columns) -> CostCurves:
        fixed = linear = quadratic = np.zeros(self._of_unit.shape[1])
        if self._of_unit.any():
            fixed, linear, quadratic = (columns.limit("poly_cost", name, 0.0) @ self._of_unit for name in self._names)
        first_slope, knees, rises = self._curves(columns)
        return CostCurves(fixed, linear + first_slope, quadratic, knees, rises, self._base_mva)

    def _curves(self, columns: Columns) -> tuple[Floats, Floats, Floats]:
        """The piecewise costs: each one's first slope, and for each knee its power and the rise in slope there.

        The slopes are indexed [unit], or [block, unit] if a change is foreseen. The other two have [knee] in front.
        """
        later = columns.forecast.get(POINTS, []) if self._piecewise else []
        shape = (columns.blocks, self._of_unit.shape[1]) if later else (self._of_unit.shape[1],)
        curves: dict[tuple[Any, ...], Any] = {
            (..., unit): column(columns.net["pwl_cost"], "points")[row] for row, unit in self._piecewise.items()
        }
        for rows, by_block in later:
            for (block, place), points in np.ndenumerate(by_block):
                if (row := int(rows[place])) in self._piecewise:
                    curves[1 + block, self._piecewise[row]] = points
        first_slope = np.zeros(shape)
        knees, rises = np.zeros((2, max(map(len, curves.values()), default=1) - 1, *shape))
        for where, points in curves.items():
            first_slope[where] = points[0][2]
            rises[(slice(None), *where)] = 0.0
            for knee, (before, segment) in enumerate(pairwise(points)):
                knees[(knee, *where)], rises[(knee, *where)] = segment[0], segment[2] - before[2]
        return first_slope, knees, rises


def cost_faults(net: Net) -> list[Fault]:
    faults: list[Fault] = []

    def refuse(table: str, wrong: Any, name: str, problem: str, remedy: str) -> None:
        rows = np.asarray(wrong, bool) & net[table].et.isin(PRICED_TABLES).to_numpy()
        faults.extend(Fault(table, label, name, problem, remedy) for label in net[table].index[rows])

    for table, key in (("poly_cost", ["et", "element"]), ("pwl_cost", ["et", "element", "power_type"])):
        costs = net[table]
        gone = [
            et in PRICED_TABLES and row not in net[et].index for et, row in zip(costs.et, costs.element, strict=True)
        ]
        refuse(table, gone, "element", "the net has no such element", "Correct or drop the row")
        refuse(table, costs.duplicated(key), "element", "an earlier row prices the same element", "Keep one of them")
    for names in _POLYNOMIAL.values():
        for name in (name for name in names if name in net.poly_cost):
            wrong = ~np.isfinite(numbers(net.poly_cost, name))
            refuse("poly_cost", wrong, name, "it is not a finite number", "Give a number, or 0")
        refuse("poly_cost", numbers(net.poly_cost, names[2]) < 0, names[2], *_CONCAVE)
    found = [_curve_fault(points) for points in net.pwl_cost.points]
    for fault in dict.fromkeys(filter(None, found)):
        refuse("pwl_cost", [one == fault for one in found], "points", *fault)
    refuse("pwl_cost", ~net.pwl_cost.power_type.isin(["p", "q"]), "power_type", "it is unknown", 'Give "p" or "q"')
    return faults
