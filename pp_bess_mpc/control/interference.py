"""Noticing what others do to our batteries within a run: overruling them, writing their SoC, or working against us."""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import Fault, InputError
from pp_bess_mpc.grid.batteries import PARAMETERS, BatteryColumns
from pp_bess_mpc.grid.tables import Net, floats, numbers, write
from pp_bess_mpc.simulation.record import Event, Record

SOC_EVENTS = ("soc_written", "capacity", "energy_lost")
"""They happen before a step, and so hold even if its load flow fails."""
_SOC_POINTS = 1e-6
"""An SoC that differs by less has only been rounded, as by saving the net."""
_SAME_CAPACITY = 1e-8
"""The same for a capacity, as a share of it."""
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


class StateOfCharge:
    """Our batteries' `soc_percent`. A value that someone else writes there, such as a measured one, is taken."""

    def __init__(self, net: Net, rows: Indices, record: Record) -> None:
        self._rows = rows
        recorded = _last_recorded(record)
        present = zip(net["storage"].index[rows], self._read(net), strict=True)
        self._expected = np.array([recorded.get(label, soc) for label, soc in present])
        """What the next step starts from, unless someone writes another value."""
        self._planned_with = self._expected_before = self._expected
        capacities = _last_capacities(record)
        present = zip(net["storage"].index[rows], self._read(net, "max_e_mwh"), strict=True)
        self._capacity_mwh = np.array([capacities.get(label, mwh) for label, mwh in present])
        """What the expected SoC is a share of."""
        self._planned_mwh = self._before_mwh = self._capacity_mwh
        """What the SoC in the net is a share of, and what the expected one was before `advance`."""
        self._has_profile = net["storage"].index[rows].isin(with_profile(net, "soc_percent"))
        self._from_profile = self._has_profile

    def _read(self, net: Net, name: str = "soc_percent") -> Floats:
        return floats(net["storage"], name)[self._rows]

    def restore(self, net: Net, rows: Indices) -> None:
        """Call at the start of a step. Undo what a profile wrote to these rows of `net.storage`."""
        self._from_profile = self._has_profile
        if len(rows):
            ours = np.isin(self._rows, rows)
            write(net["storage"], "soc_percent", self._rows[ours], self._expected[ours])
            self._from_profile, self._planned_mwh = self._has_profile & ~ours, self._capacity_mwh

    def take(self, net: Net) -> list[Event]:
        """Call before each plan. There is an event for each battery that does not start where the last step ended.

        If its capacity has changed, it keeps the MWh that fit. An SoC written meanwhile is a share of the new capacity.
        """
        soc, capacity, expected = self._read(net), self._read(net, "max_e_mwh"), self._expected
        labels, events = net["storage"].index, []
        resized = ~(np.abs(capacity - self._capacity_mwh) <= _SAME_CAPACITY * self._capacity_mwh)
        if resized.any() or capacity.tobytes() != self._planned_mwh.tobytes():
            self._require_valid(net)
            is_ours = np.abs(soc - self._expected_in(self._planned_mwh)) <= _SOC_POINTS
            expected = self._expected_in(capacity)
            soc = np.where(is_ours & ~self._from_profile, expected, soc)
            write(net["storage"], "soc_percent", self._rows, soc)
            lost_mwh = (self._expected * self._capacity_mwh - expected * capacity) / 100 * (soc == expected)
            for one in np.flatnonzero(resized):
                label, change = int(labels[self._rows[one]]), float(capacity[one] - self._capacity_mwh[one])
                events.append(("capacity", "storage", label, change, "MWh", ""))
                if lost_mwh[one] > _SOC_POINTS * capacity[one]:
                    events.append(("energy_lost", "storage", label, float(lost_mwh[one]), "MWh", ""))
        self._planned_with, self._planned_mwh, jump = soc, capacity, soc - expected
        written = np.flatnonzero(~(np.abs(jump) <= _SOC_POINTS))
        if len(written):
            self._require_valid(net)
        jumps = [("soc_written", "storage", int(labels[self._rows[one]]), float(jump[one]), "%", "") for one in written]
        return [*events, *jumps]

    def _expected_in(self, capacity_mwh: Floats) -> Floats:
        """The expected energy as an SoC of these capacities, as far as it fits."""
        return np.minimum(self._expected * (self._capacity_mwh / capacity_mwh), np.maximum(self._expected, 100.0))

    def _require_valid(self, net: Net) -> None:
        if faults := BatteryColumns(net["storage"].iloc[self._rows], scheduled=PARAMETERS).faults:
            raise InputError(faults)

    def was_written(self, net: Net) -> bool:
        """The SoC or the capacity, since the last plan."""
        resized = self._read(net, "max_e_mwh") != self._planned_mwh
        return bool(((self._read(net) != self._planned_with) | resized).any())

    def advance(self, net: Net, soc_percent: Floats) -> None:
        """A value written too late for this step's plan stays, and the next step starts from it."""
        self._replace(net, self._planned_with, soc_percent)
        self._expected_before, self._expected = self._expected, soc_percent
        self._before_mwh, self._capacity_mwh = self._capacity_mwh, self._planned_mwh

    def take_back(self, net: Net) -> None:
        """Undo `advance`."""
        self._replace(net, self._expected, self._planned_with)
        self._expected, self._capacity_mwh = self._expected_before, self._before_mwh

    def _replace(self, net: Net, old: Floats, new: Floats) -> None:
        untouched = self._read(net) == old
        write(net["storage"], "soc_percent", self._rows[untouched], new[untouched])


def restore_erased_soc(net: Net, record: Record, first_soc: dict[int, float]) -> dict[int, float]:
    """Put back each SoC that a profile has overwritten with NaN before a run could read it, and return those.

    It is the one that the record ends with, or else that in `first_soc`.
    """
    storage, known = net["storage"], first_soc | _last_recorded(record)
    missing = storage.index[np.isnan(numbers(storage, "soc_percent"))]
    erased = {
        int(label): known[label] for label in missing.intersection(with_profile(net, "soc_percent")) if label in known
    }
    if erased:
        write(storage, "soc_percent", storage.index.get_indexer(list(erased)), np.array(list(erased.values())))
    return erased


def with_profile(net: Net, column: str) -> list[int]:
    """The rows of `net.storage` in which a ConstControl writes this column."""
    return [
        int(label)
        for other in net["controller"]["object"]
        if (getattr(other, "element", None), getattr(other, "variable", None)) == ("storage", column)
        for label in np.atleast_1d(other.element_index)
    ]


def _last_recorded(record: Record) -> dict[int, float]:
    """Each battery's SoC at the end of the record's last step."""
    for segment in reversed(record.segments):
        if segment.rows:
            last = Record(segments=[segment]).latest("soc_percent")
            return dict(zip(segment.columns.get("soc_percent", []), last.tolist(), strict=True))
    return {}


def _last_capacities(record: Record) -> dict[int, float]:
    """Each battery's `max_e_mwh` in the record's last step: its first, and every change since."""
    if not record.labels:
        return {}
    capacities: dict[int, float] = record.elements["batteries"].max_e_mwh.to_dict()
    for _, kind, _, label, change, *_ in record.events:
        if kind == "capacity":
            capacities[label] += change
    return capacities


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
