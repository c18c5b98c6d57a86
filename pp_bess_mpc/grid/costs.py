"""Reading `net.poly_cost` and `net.pwl_cost`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.devices.unit_costs import CostCurves
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.demand import Columns
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.grid.units import Unit

PRICED_TABLES = ("gen", "sgen", "load", "ext_grid")
_POLYNOMIAL = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


def has_cost_row(net: Net, table: str) -> Mask:
    costs = net.poly_cost, net.pwl_cost
    return net[table].index.isin([element for cost in costs for element in cost.element[cost.et == table]])


def _segments(points: Any) -> Floats | None:
    """A row of (from, to, slope) for each, or None if they are not that."""
    try:
        segments = np.array(points, float)
    except (TypeError, ValueError):
        return None
    return segments if segments.shape[1:] == (3,) and len(segments) and np.isfinite(segments[:, 2]).all() else None


class CostReader:
    """The cost of some units' P, or of their Q.

    As in pandapower, a piecewise linear cost's first segment lies on a line through zero, and its ends go on.
    """

    def __init__(self, net: Net, units: Sequence[Unit], power: str, base_mva: float) -> None:
        """`power` is "p" or "q"."""
        self._names, self._base_mva = _POLYNOMIAL[power], base_mva
        place = {(table, net[table].index[row]): number for number, (table, row) in enumerate(units)}
        poly, pwl = net.poly_cost, net.pwl_cost[net.pwl_cost.power_type == power]
        self._of_unit = np.zeros((len(poly), len(units)))
        for row, key in enumerate(zip(poly.et, poly.element, strict=True)):
            if key in place:
                self._of_unit[row, place[key]] = 1
        keyed = zip(zip(pwl.et, pwl.element, strict=True), pwl.points, strict=True)
        curves = {place[key]: np.array(points, float) for key, points in keyed if key in place}
        self._first_slope = np.zeros(len(units))
        self._knees, self._rises = np.zeros((2, max(map(len, curves.values()), default=1) - 1, len(units)))
        for unit, segments in curves.items():
            knees = slice(len(segments) - 1)
            self._first_slope[unit] = segments[0, 2]
            self._knees[knees, unit], self._rises[knees, unit] = segments[1:, 0], np.diff(segments[:, 2])

    def read(self, columns: Columns) -> CostCurves:
        fixed = linear = quadratic = np.zeros_like(self._first_slope)
        if self._of_unit.any():
            fixed, linear, quadratic = (columns.limit("poly_cost", name, 0.0) @ self._of_unit for name in self._names)
        return CostCurves(fixed, linear + self._first_slope, quadratic, self._knees, self._rises, self._base_mva)


def cost_faults(net: Net) -> list[Fault]:
    faults: list[Fault] = []

    def refuse(table: str, wrong: Any, column: str, problem: str, remedy: str) -> None:
        rows = np.asarray(wrong, bool) & net[table].et.isin(PRICED_TABLES).to_numpy()
        faults.extend(Fault(table, label, column, problem, remedy) for label in net[table].index[rows])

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
        remedy = "Give 0 or more; a set whose efficiency rises with its load is a cp0_eur and a cp1_eur_per_mw"
        refuse("poly_cost", numbers(net.poly_cost, names[2]) < 0, names[2], "it is negative, so not convex", remedy)
    curves = [_segments(points) for points in net.pwl_cost.points]
    broken = [one is None or (one[1:, 0] != one[:-1, 1]).any() or not (one[:, 0] < one[:, 1]).all() for one in curves]
    remedy = "Give [[from, to, slope], ...], each segment starting where the last one ends"
    refuse("pwl_cost", broken, "points", "these are not consecutive segments", remedy)
    concave = [one is not None and (np.diff(one[:, 2]) < 0).any() for one in curves]
    refuse("pwl_cost", concave, "points", "a slope falls, so the cost is not convex", "Give slopes that rise")
    refuse("pwl_cost", ~net.pwl_cost.power_type.isin(["p", "q"]), "power_type", "it is unknown", 'Give "p" or "q"')
    return faults
