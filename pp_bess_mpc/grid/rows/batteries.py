"""Reading the battery parameters from `net.storage`, with every fault and assumption named."""

import json
from collections.abc import Container
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array, Floats, Mask
from pp_bess_mpc.errors import BessError, Fault
from pp_bess_mpc.grid.inventory import Use, by_table, columns
from pp_bess_mpc.grid.tables import numbers
from pp_bess_mpc.physics.cell import CellModel
from pp_bess_mpc.physics.fleet import BARRED, Fleet
from pp_bess_mpc.physics.phases import PHASES

FORMAT_COLUMN, FORMAT = "bess_format", 1
"""The version of the columns that we add to a row of `net.storage` or `net.ext_grid`."""
_DEFAULT_EFFICIENCY = 0.95
_HIGHEST_SOC = 110.0
_SIMBENCH_DECAY = "self-discharge_percent_per_day"
BALANCED, INDEPENDENT = "balanced", "independent"
CONNECTIONS = (*PHASES, BALANCED, INDEPENDENT)
"""What the column `phase` may hold."""
PARAMETERS = tuple(name for name in by_table(columns(Use.DEVICES))["storage"] if name not in ("cell_model", "phase"))
"""The columns that describe a battery by a number."""


def cell_as_text(cell: CellModel) -> str:
    return json.dumps(asdict(cell))


def phase_of(table: pd.DataFrame) -> Array:
    """Each row's connection. One that names none is balanced."""
    given = table.get("phase", [None] * len(table))
    return np.array([BALANCED if pd.isna(phase) or phase == "" else str(phase) for phase in given], str)


def phase_shares(table: pd.DataFrame) -> Floats:
    """The share of each row's rating on each phase, indexed [row, phase]."""
    own = phase_of(table)[:, None] == np.array(PHASES)
    return np.where(own.any(axis=1, keepdims=True), own, 1 / 3)


def _stated_efficiency(table: pd.DataFrame) -> Floats:
    """SimBench's `efficiency_percent` holds a fraction despite its name, so either form is taken."""
    stated = numbers(table, "efficiency_percent")
    return np.where(stated > 1, stated / 100, stated)


def efficiencies(table: pd.DataFrame) -> list[Floats]:
    """Each storage row's efficiency of charging, and of discharging. A value that is not above 0 counts as empty."""
    stated = _stated_efficiency(table)
    usual = np.where(stated > 0, stated, _DEFAULT_EFFICIENCY)
    given = (numbers(table, name) for name in ("eta_charge", "eta_discharge"))
    return [np.where(eta > 0, eta, usual) for eta in given]


class BatteryColumns:
    """The given rows of `net.storage`. `fleet` is meaningful only if there are no `faults`."""

    def __init__(self, table: pd.DataFrame, base_mva: float | None = None, scheduled: Container[str] = ()) -> None:
        """`scheduled` are the columns that change during a run."""
        self._table, self._scheduled = table, scheduled
        self.faults: list[Fault] = []
        self.notes: list[str] = []
        for name in PARAMETERS:
            if name in table:
                text = table[name].notna().to_numpy() & np.isnan(numbers(table, name))
                self._refuse(text, name, "{value!r} is not a number", "Give a number")
        capacity, lowest = self._energy()
        rating, max_p, min_p, max_q, min_q = self._power()
        cells = self._cells(rating)
        eta_charge, eta_discharge = self._efficiency(np.array([cell is not None for cell in cells], bool))
        decay = numbers(table, "self_discharge_percent_per_day", numbers(table, _SIMBENCH_DECAY, 0.0))
        self._refuse((decay < 0) | (decay >= 100), "self_discharge_percent_per_day", "it is {value}", "Give 0 to 100")
        self._refuse(~(numbers(table, "scaling") > 0), "scaling", "{value} lets no power through", "Set it to 1")
        remedy = f"Give one of {', '.join(map(repr, CONNECTIONS))}"
        self._refuse(~np.isin(phase_of(table), CONNECTIONS), "phase", "{value!r} is no connection", remedy)
        if self.faults:
            return
        base = base_mva or (float(rating.mean()) if len(table) else 1.0)
        self.fleet = Fleet(
            base_mva=base,
            capacity=capacity / base,
            min_energy=lowest / base,
            rating=rating / base,
            max_charge=np.minimum(max_p, rating) / base,
            max_discharge=np.minimum(-min_p, rating) / base,
            min_q=np.maximum(min_q, -rating) / base,
            max_q=np.minimum(max_q, rating) / base,
            eta_charge=eta_charge,
            eta_discharge=eta_discharge,
            decay_per_hour=-np.log1p(-decay / 100) / 24,
            cells=cells,
        )

    def _refuse(self, wrong: Mask, name: str, problem: str, remedy: str) -> None:
        for row in np.flatnonzero(wrong):
            value = self._table[name].iat[row] if name in self._table else None
            text = "it is missing" if pd.isna(value) else problem.format(value=value)
            if not any(fault.index == self._table.index[row] and fault.column == name for fault in self.faults):
                self.faults.append(Fault("storage", self._table.index[row], name, text, remedy))

    def _note(self, where: Mask, text: str) -> None:
        if where.any():
            self.notes.append(f"storage {listed(self._table.index[where])}: {text}")

    def _energy(self) -> tuple[Floats, Floats]:
        table = self._table
        capacity, lowest, soc = (
            numbers(table, "max_e_mwh"),
            numbers(table, "min_e_mwh", 0.0),
            numbers(table, "soc_percent"),
        )
        unusable = ~((capacity > 0) & (capacity < np.inf))
        self._refuse(unusable, "max_e_mwh", "the capacity is {value}", "Give the capacity in MWh, above 0")
        wrong = (lowest < 0) | (~unusable & (lowest >= capacity))
        self._refuse(wrong, "min_e_mwh", "{value} leaves no band to work in", "Give 0 or more, below max_e_mwh")
        wrong = ~((soc > -1) & (soc <= _HIGHEST_SOC))
        self._refuse(wrong, "soc_percent", "the SoC is {value}", "Give the starting SoC, 0 to 100 % of max_e_mwh")
        return capacity, lowest

    def _power(self) -> tuple[Floats, ...]:
        table = self._table
        max_p, min_p = numbers(table, "max_p_mw", np.inf), numbers(table, "min_p_mw", -np.inf)
        max_q, min_q = numbers(table, "max_q_mvar", np.inf), numbers(table, "min_q_mvar", -np.inf)
        rating = numbers(table, "sn_mva", np.maximum(max_p, -min_p))
        usable = (rating > 0) & (rating < np.inf)
        self._refuse(~usable, "sn_mva", "the rating is {value}", "Give the rating in MVA, above 0")
        self._note(usable & np.isnan(numbers(table, "sn_mva")), "no sn_mva, so the larger P limit is the rating.")
        # SimBench gives every battery a max_p_mw of 0, so 0 bars charging only if a schedule gives it.
        no_charging = (max_p < 0) | ((max_p == 0) & ("max_p_mw" not in self._scheduled))
        self._refuse(no_charging, "max_p_mw", "{value} forbids charging", "Give a limit above 0, or NaN for sn_mva")
        self._refuse(min_p > 0, "min_p_mw", "{value} forbids discharging, and idling too", "Give 0 or less, or NaN")
        self._refuse(max_q < 0, "max_q_mvar", "{value} forbids standing idle", "Give 0 or more")
        self._refuse(min_q > 0, "min_q_mvar", "{value} forbids standing idle", "Give 0 or less")
        in_service = numbers(table, "in_service", 1.0) != 0
        max_p, min_p, max_q, min_q = (np.where(in_service, limit, 0.0) for limit in (max_p, min_p, max_q, min_q))
        max_p, min_p = np.maximum(max_p, BARRED * rating), np.minimum(min_p, -BARRED * rating)
        return rating, max_p, min_p, max_q, min_q

    def _cells(self, rating: Floats) -> tuple[CellModel | None, ...]:
        cells: list[CellModel | None] = [None] * len(self._table)
        for row, text in enumerate(self._table.get("cell_model", ())):
            if pd.isna(text) or text == "":
                continue
            try:
                cells[row] = cell = CellModel(**json.loads(text))
                if 0 < rating[row] < np.inf:
                    cell.fit(rating[row])
            except (BessError, TypeError, ValueError) as error:
                problem, remedy = f"the cell model is unusable ({error})", "Make the row with create_battery"
                self.faults.append(Fault("storage", self._table.index[row], "cell_model", problem, remedy))
        return tuple(cells)

    def _efficiency(self, modelled: Mask) -> tuple[Floats, Floats]:
        """`modelled` marks the rows that have a cell model."""
        stated = _stated_efficiency(self._table)
        given = [numbers(self._table, name) for name in ("eta_charge", "eta_discharge")]
        lacking = (np.isnan(given[0]) | np.isnan(given[1])) & ~modelled
        wrong = lacking & ((stated <= 0.1) | (stated > 1))
        self._refuse(wrong, "efficiency_percent", "the efficiency is {value}", "Set eta_charge and eta_discharge")
        self._note(
            lacking & ~np.isnan(stated), "no eta_charge or eta_discharge, so efficiency_percent is taken each way."
        )
        self._note(
            lacking & np.isnan(stated), f"no eta_charge or eta_discharge, so {_DEFAULT_EFFICIENCY} is taken each way."
        )
        for name, eta in zip(("eta_charge", "eta_discharge"), given, strict=True):
            wrong = (eta <= 0) | (eta > 1)
            self._refuse(wrong, name, "the efficiency is {value}", "Give a one-way fraction above 0 and at most 1")
            self._note(modelled & ~np.isnan(eta), f"{name} is ignored, since the row has a cell_model.")
        charge, discharge = (np.where(modelled, 1.0, eta) for eta in efficiencies(self._table))
        return charge, discharge


def listed(labels: "pd.Index | list[object]", most: int = 6) -> str:
    shown = ", ".join(map(str, labels[:most]))
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def by_battery(given: Any, storage: pd.Index, what: str, missing: float) -> Floats:
    """A value for each battery, from one number for all, a list in their order, or a dict or Series by index."""
    try:
        if not isinstance(given, dict | pd.Series):
            if given is None:
                raise TypeError
            values = np.array(given, float)
            return values.reshape(len(storage)) if values.ndim else np.full(len(storage), values)
        by_index = {label: float(np.nan if value is None else value) for label, value in given.items()}
    except (TypeError, ValueError):
        raise BessError(f"{what} is {given!r}. Give a number for each of {storage.tolist()}.") from None
    if unknown := [label for label in by_index if label not in storage]:
        raise BessError(f"{what} names {unknown}, but the batteries are {storage.tolist()}. Correct it.")
    return np.array([by_index.get(label, missing) for label in storage], float)
