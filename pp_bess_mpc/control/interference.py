"""Noticing what others do to our batteries within a pandapower run: overruling them, or working against us."""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import Fault, InputError
from pp_bess_mpc.grid.tables import Net, floats, numbers

_ANSWER_SHARE = 0.01
"""The least answer to a regulator that counts as working against it, as a share of a battery's rating."""


class OurColumns:
    """The values that only we may write, as we left them."""

    def __init__(self, ours: list[tuple[str, str, Indices]]) -> None:
        self._ours = [(table, name, rows) for table, name, rows in ours if len(rows)]
        self._left: list[Floats] = []

    def remember(self, net: Net) -> None:
        self._left = [floats(net[table], name)[rows] for table, name, rows in self._ours]

    def require_unchanged(self, net: Net) -> None:
        problem = "another controller writes it as well"
        remedy = "Drop that controller or take it out of service, or leave the row out with storage=[...]"
        faults = [
            Fault(table, net[table].index[row], name, problem, remedy)
            for (table, name, rows), left in zip(self._ours, self._left, strict=False)
            for row in rows[floats(net[table], name)[rows] != left]
        ]
        if faults:
            raise InputError(faults)


class Regulators:
    """Tap changers and switched shunts. Each plan takes them as fixed, so it may undo what they have just done."""

    def __init__(self, net: Net, base_mva: float) -> None:
        self._least_answer = _ANSWER_SHARE * base_mva
        self._raising = {("shunt", "step"): -np.sign(numbers(net["shunt"], "q_mvar"))}
        """By row, +1 where a higher position raises the regulated voltage, and -1 where it lowers it."""
        for table in ("trafo", "trafo3w"):
            side = np.where(net[table]["tap_side"].isin(["hv"]), -1, 1)
            self._raising[table, "tap_pos"] = side * np.sign(numbers(net[table], "tap_step_percent", 1.0))
        self._raising = {column: sign for column, sign in self._raising.items() if len(sign)}
        self._first_positions: list[Floats] = []
        self._first_absorbed: Floats = np.zeros(2)

    def _positions(self, net: Net) -> list[Floats]:
        return [floats(net[table], name).copy() for table, name in self._raising]

    def remember(self, net: Net, absorbed: Floats) -> None:
        """Call after a step's first plan. `absorbed` is the MW and the Mvar that the plan takes out of the net."""
        self._first_positions, self._first_absorbed = self._positions(net), absorbed

    def opposed(self, net: Net, absorbed: Floats, at_voltage_limit: bool) -> list[str]:
        """Notes on those that the step's last plan pushes against. Active power counts only at a voltage limit."""
        more_mw, more_mvar = absorbed - self._first_absorbed
        lowering = more_mvar + more_mw * at_voltage_limit
        moves = zip(self._raising.items(), self._first_positions, self._positions(net), strict=True)
        return [
            f"{table} {label}: its controller and the battery controller work against each other, since each plan "
            f"takes its {name} as fixed and undoes its effect on the voltage. Narrow the batteries' Q limits, or "
            "bring its setpoint in line with the voltage limits."
            for ((table, name), raising), first, last in moves
            for label in net[table].index[np.sign(raising * (last - first)) * lowering > self._least_answer]
        ]
