"""The rows that the controller's `dispatch` names, and what keeps one from being dispatched."""

from collections.abc import Container, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.errors import BessError, Fault
from pp_bess_mpc.grid.changes.profile_sources import controllers, taps_written_by, targets, writes_once
from pp_bess_mpc.grid.model.converters import Converter, positions
from pp_bess_mpc.grid.model.taps import TAP_POS, TAPPED, Tap, dispatch_faults
from pp_bess_mpc.grid.rows.backlogs import backlog_faults
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.rows.costs import cost_faults
from pp_bess_mpc.grid.rows.units import (
    CAN_STOP,
    DELAY,
    MIN_DOWN,
    MIN_UP,
    PRIORITY,
    RUNNING,
    SINCE_SWITCH,
    START_COST,
    flexible_loads,
    has_free_power,
    is_set,
)
from pp_bess_mpc.grid.tables import Net, numbers

TABLES = ("gen", "sgen", "load")
CONTROLLABLE = "controllable"

Choice = dict[str, list[int]] | str
"""Indices by table, or `CONTROLLABLE`."""


def indices(name: str, value: Any, table: str) -> list[int]:
    chosen = list(value) if pd.api.types.is_list_like(value) else [value]
    if not all(isinstance(index, Integral) and not isinstance(index, bool) for index in chosen):
        raise BessError(f"{name} is {value!r}. Give a list of indices of net.{table}.")
    return list(dict.fromkeys(map(int, chosen)))


def as_dispatch(dispatch: Any) -> Choice:
    if dispatch is None:
        return {}
    if isinstance(dispatch, str) and dispatch == CONTROLLABLE:
        return CONTROLLABLE
    if not isinstance(dispatch, Mapping) or not set(dispatch) <= {*TABLES, *TAPPED}:
        tables = ", ".join(map(repr, (*TABLES, *TAPPED)))
        example = '{"sgen": [0, 1]}'
        raise BessError(
            f'dispatch is {dispatch!r}. Give "{CONTROLLABLE}", or rows by table, such as {example}, from {tables}.'
        )
    chosen = {table: indices(f"dispatch[{table!r}]", rows, table) for table, rows in dispatch.items()}
    return {table: rows for table, rows in chosen.items() if rows}


def _has(net: Net, table: str, name: str) -> Mask:
    return np.isfinite(numbers(net[table], name))


def _written_by(index: Any, controller: Any) -> tuple[str, str]:
    """The problem and the remedy, for a dispatched row that another controller writes."""
    problem = f"it is dispatched, but controller {index} ({type(controller).__name__}) writes it as well"
    return problem, "Drop that controller or take it out of service, or leave the row out of dispatch"


class Dispatch:
    """The dispatched `taps`, and the other dispatched `rows` by table. Both are valid only without `faults`."""

    def __init__(
        self,
        net: Net,
        chosen: Choice,
        converters: list[Converter],
        prices_generation: bool,
        changing: Container[tuple[str, str]] = (),
    ) -> None:
        """`changing` are the tables and columns whose present values hold only for a while."""
        self._changing = changing
        self.faults: list[Fault] = cost_faults(net) if prices_generation else []
        self.notes: list[str] = []
        self._net, self._converters = net, converters
        self.rows: dict[str, Indices] = self._controllable() if isinstance(chosen, str) else self._named(chosen)
        self.taps: list[Tap] = []
        for table in (table for table in TAPPED if table in self.rows):
            self._check_tap_controllers(table)
            self.taps += [Tap(table, row, True) for row in self.rows.pop(table).tolist()]
        self.faults += dispatch_faults(net, self.taps)
        for table in ("load", "asymmetric_load"):
            self._require_numbers(table, np.arange(len(net[table])), PRIORITY)
        for table in self.rows:
            self._check_ranges(table)
        if "gen" in self.rows:
            self._check_gens()
        if "sgen" in self.rows:
            self._check_sgens()
        if "load" in self.rows:
            self._check_loads(by_name=not isinstance(chosen, str))

    def _named(self, chosen: dict[str, list[int]]) -> dict[str, Indices]:
        net = self._net
        for table, labels in chosen.items():
            for gone in pd.Index(labels).difference(net[table].index):
                problem = f"dispatch= names it, but net.{table} has no such row"
                self.faults.append(Fault(table, gone, "index", problem, "Correct the controller's dispatch"))
        return {table: np.flatnonzero(net[table].index.isin(labels)) for table, labels in chosen.items()}

    def _controllable(self) -> dict[str, Indices]:
        """The rows that pandapower's OPF would move, and the external grids whose Q limits it would hold."""
        net = self._net
        chosen = {table: numbers(net[table], CONTROLLABLE, float(table == "gen")) != 0 for table in TABLES}
        for table in TABLES:  # A row that is out of service may come back, if it is fit to be dispatched.
            chosen[table] &= is_set(net, table, "in_service") | _has(net, table, "max_p_mw")
        unbounded = chosen["gen"] & ~_has(net, "gen", "max_p_mw") & ~is_set(net, "gen", "slack")
        if unbounded.any():
            self.notes.append(f"gen {listed(net.gen.index[unbounded])}: it has no max_p_mw, so it is not dispatched.")
        chosen["gen"] &= ~unbounded
        chosen["load"] &= _has(net, "load", DELAY) | has_free_power(net, "load")
        chosen["ext_grid"] = _has(net, "ext_grid", "min_q_mvar") | _has(net, "ext_grid", "max_q_mvar")
        chosen["ext_grid"][positions(self._converters, "source")] = False
        rows: dict[str, Indices] = {table: np.flatnonzero(mask) for table, mask in chosen.items() if mask.any()}
        if not rows.keys() & set(TABLES):
            self.notes.append(f'dispatch="{CONTROLLABLE}" finds no gen, sgen or load to move.')
        return rows

    def _refuse(self, table: str, wrong: Mask, column: str, problem: str, remedy: str) -> None:
        rows, labels = self.rows[table], self._net[table].index
        self.faults += [Fault(table, label, column, problem, remedy) for label in labels[rows[wrong[rows]]]]

    def _require_numbers(self, table: str, rows: Indices, *names: str) -> None:
        frame = self._net[table]
        for name in (name for name in names if name in frame):
            wrong = frame[name].notna().to_numpy() & ~_has(self._net, table, name)
            remedy = "Give True or False" if name in (CAN_STOP, RUNNING) else "Give a number, or leave it empty"
            labels = frame.index[rows[wrong[rows]]]
            self.faults += [Fault(table, label, name, f"it is {frame[name][label]!r}", remedy) for label in labels]

    def _check_ranges(self, table: str) -> None:
        frame = self._net[table]
        for power, none in (("p_mw", 0.0 if table == "gen" else np.nan), ("q_mvar", np.nan)):
            if power == "p_mw" and (table, "max_p_mw") in self._changing:
                continue  # A unit that is derated to below its minimum load stands still meanwhile.
            crossed = numbers(frame, f"min_{power}", none) > numbers(frame, f"max_{power}")
            self._refuse(table, crossed, f"min_{power}", f"it is above max_{power}", "Widen the range")

    def _check_stopping(self, table: str, cannot: Mask, why: str, remedy: str) -> None:
        frame, stops = self._net[table], is_set(self._net, table, CAN_STOP)
        amounts = START_COST, MIN_UP, MIN_DOWN, SINCE_SWITCH
        self._require_numbers(table, self.rows[table], CAN_STOP, RUNNING, *amounts)
        self._refuse(table, cannot & stops, CAN_STOP, why, remedy)
        for name in amounts:
            self._refuse(table, numbers(frame, name) < 0, name, "it is negative", "Give 0 or more")
        for name in (MIN_UP, MIN_DOWN):
            is_given = (numbers(frame, name) > 0) & ~stops
            self._refuse(table, is_given & cannot, name, why, "Leave it empty")
            self._refuse(
                table, is_given & ~cannot, name, "the unit cannot stop", f"Set {CAN_STOP}=True, or leave it empty"
            )

    def _check_gens(self) -> None:
        slack = is_set(self._net, "gen", "slack")
        unbounded = ~slack & ~_has(self._net, "gen", "max_p_mw")
        self._refuse("gen", unbounded, "max_p_mw", "nothing bounds its power", "Give its rating")
        remedy = "Set slack=False, and let a battery hold the voltage with create_converter"
        self._check_stopping("gen", slack, "a slack holds its island's voltage, so it cannot stop", remedy)
        self._check_other_controllers("gen", ("p_mw", "vm_pu"), ~slack)

    def _check_sgens(self) -> None:
        net, has_range = self._net, has_free_power(self._net, "sgen")
        rating = numbers(net.sgen, "sn_mva")
        unbounded = ~np.isfinite(rating) & ~(_has(net, "sgen", "min_q_mvar") & _has(net, "sgen", "max_q_mvar"))
        remedy = "Give sn_mva, or min_q_mvar and max_q_mvar"
        self._refuse("sgen", unbounded & ~has_range, "sn_mva", "nothing bounds its reactive power", remedy)
        self._refuse("sgen", rating <= 0, "sn_mva", "the rating is not above 0", remedy)
        nearest_q = np.clip(0, numbers(net.sgen, "min_q_mvar", -np.inf), numbers(net.sgen, "max_q_mvar", np.inf))
        too_small = (
            has_range & (rating > 0) & (np.hypot(np.maximum(numbers(net.sgen, "min_p_mw"), 0), nearest_q) > rating)
        )
        self._refuse("sgen", too_small, "sn_mva", "it is below the least that its P and Q limits allow", "Raise it")
        behind = np.isin(np.arange(len(net.sgen)), [one.row for one in self._converters if one.element == "sgen"])
        problem = "it stands behind a converter, whose voltage already sets its reactive power"
        self._refuse("sgen", behind & ~has_range, "bus", problem, "Leave it out of dispatch")
        remedy = "Give min_p_mw and max_p_mw, and no profile"
        self._check_stopping("sgen", ~has_range, "its P is not dispatched, so it cannot be stopped", remedy)
        self._check_other_controllers("sgen", ("q_mvar",))

    def _check_loads(self, by_name: bool) -> None:
        net, delay = self._net, numbers(self._net.load, DELAY)
        self._require_numbers("load", self.rows["load"], DELAY, "min_p_mw")
        if by_name:
            empty = net.load[DELAY].isna().to_numpy() if DELAY in net.load else np.isnan(delay)
            self._refuse("load", empty, DELAY, "a dispatched load needs one", "Give the hours that it may wait")
        self._refuse("load", delay < 0, DELAY, "it is negative", "Give 0 or more")
        powerless = ~np.isnan(delay) & (numbers(net.load, "max_p_mw") < 0)
        self._refuse("load", powerless, "max_p_mw", "it is negative", "Give the most that the load can draw")
        for name in (MIN_UP, MIN_DOWN):
            problem = "only a gen or an sgen has least run and rest times"
            self._refuse("load", numbers(net.load, name) > 0, name, problem, "Leave it empty")
        self.faults += backlog_faults(net, flexible_loads(net, self.rows))
        self._check_other_controllers("load", ())
        self._check_other_controllers("load", ("q_mvar",), np.isnan(delay))

    def _check_tap_controllers(self, table: str) -> None:
        for index, controller in controllers(self._net):
            if (labels := taps_written_by(controller, table)) is not None:
                self._refuse(table, self._net[table].index.isin(labels), TAP_POS, *_written_by(index, controller))

    def _check_other_controllers(self, table: str, columns: tuple[str, ...], among: Mask | bool = True) -> None:
        """Refuse rows that have a profile on one of these columns, or any controller that answers the load flow."""
        for index, controller in controllers(self._net):
            written_table, labels = targets(controller)
            if written_table == table and (not writes_once(controller) or controller.variable in columns):
                column = controller.variable if writes_once(controller) else (*columns, "p_mw")[0]
                self._refuse(
                    table, self._net[table].index.isin(labels) & among, column, *_written_by(index, controller)
                )
