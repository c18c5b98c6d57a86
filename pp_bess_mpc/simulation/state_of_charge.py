"""Carrying each battery's `soc_percent` from one step to the next, and taking what others write there."""

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.errors import InputError
from pp_bess_mpc.grid.rows.batteries import PARAMETERS, BatteryColumns
from pp_bess_mpc.grid.tables import Net, Overrides, floats, numbers, write
from pp_bess_mpc.results.events import Event
from pp_bess_mpc.simulation.record import Record

SOC_EVENTS = ("soc_written", "capacity", "energy_lost")
"""The kinds of event that happen before a step, and so are kept even if its load flow fails."""
_SOC_POINTS = 1e-6
"""An SoC that differs by less has only been rounded, as by saving the net."""
_SAME_CAPACITY = 1e-8
"""The same for a capacity, as a share of it."""


class StateOfCharge:
    """Our batteries' `soc_percent`. A value that someone else writes there, such as a measured one, is taken.

    In each step call `restore`, then `take` before each decision, and at last `advance`.
    """

    def __init__(self, net: Net, rows: Indices, record: Record) -> None:
        self._rows = rows
        recorded = _last_recorded(record)
        present = zip(net["storage"].index[rows], self._read(net), strict=True)
        self._expected = np.array([recorded.get(label, soc) for label, soc in present])
        """What the next step starts from, unless someone writes another value."""
        self._planned_with = self._expected
        """The SoC that the last decision started from."""
        capacities = _last_capacities(record)
        present = zip(net["storage"].index[rows], self._read(net, "max_e_mwh"), strict=True)
        self._capacity_mwh = np.array([capacities.get(label, mwh) for label, mwh in present])
        """The capacity of which the expected SoC is a share."""
        self._planned_mwh = self._capacity_mwh
        """The capacity of which the SoC in the net is a share."""
        self._has_profile = net["storage"].index[rows].isin(with_profile(net, "soc_percent"))
        self._from_profile = self._has_profile
        """The batteries whose SoC in this step is a profile's."""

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
        """Accept the net's SoC. Returns an event for each battery that does not start where the last step ended.

        A battery whose capacity has changed keeps the MWh that fit. But if its SoC was written too, that counts as a
        share of the new capacity.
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
        """Whether someone has written an SoC or a capacity since the last decision."""
        resized = self._read(net, "max_e_mwh") != self._planned_mwh
        return bool(((self._read(net) != self._planned_with) | resized).any())

    def advance(self, net: Net, soc_percent: Floats, undo: Overrides) -> None:
        """Write the SoC at the step's end. A value that someone wrote too late for this step stays for the next."""
        untouched = self._read(net) == self._planned_with
        undo.overwrite(net, "storage", "soc_percent", self._rows[untouched], soc_percent[untouched])
        self._expected, self._capacity_mwh = soc_percent, self._planned_mwh


def restore_erased_soc(net: Net, record: Record, first_soc: dict[int, float]) -> dict[int, float]:
    """Put back each SoC that a profile has overwritten with NaN before a run could read it, and return those.

    A battery gets the SoC that the record ends with, or else the one in `first_soc`.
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
