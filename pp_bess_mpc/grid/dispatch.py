"""The rows that the controller's `dispatch` names, and what keeps one from being dispatched."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.errors import BessError, Fault
from pp_bess_mpc.grid.converters import Converter
from pp_bess_mpc.grid.sources import controllers, targets, writes_once
from pp_bess_mpc.grid.tables import Net, numbers

TABLES = ("sgen",)


Choice = dict[str, list[int]]


def indices(name: str, value: Any, table: str) -> list[int]:
    chosen = list(value) if pd.api.types.is_list_like(value) else [value]
    if not all(isinstance(index, Integral) and not isinstance(index, bool) for index in chosen):
        raise BessError(f"{name} is {value!r}. Give a list of indices of net.{table}.")
    return list(dict.fromkeys(map(int, chosen)))


def as_dispatch(dispatch: Any) -> Choice:
    if dispatch is None:
        return {}
    if not isinstance(dispatch, Mapping) or not set(dispatch) <= set(TABLES):
        tables = ", ".join(map(repr, TABLES))
        raise BessError(f'dispatch is {dispatch!r}. Give rows by table, such as {{"sgen": [0, 1]}}, from {tables}.')
    chosen = {table: indices(f"dispatch[{table!r}]", rows, table) for table, rows in dispatch.items()}
    return {table: rows for table, rows in chosen.items() if rows}


class Dispatch:
    """`rows` are positions in each table. They mean something only if there are no `faults`."""

    def __init__(self, net: Net, chosen: Choice, converters: list[Converter], prices_generation: bool) -> None:
        self.faults: list[Fault] = []
        self.notes: list[str] = []
        self.rows: dict[str, Indices] = {}
        for table, labels in chosen.items():
            for gone in pd.Index(labels).difference(net[table].index):
                problem = f"dispatch= names it, but net.{table} has no such row"
                self.faults.append(Fault(table, gone, "index", problem, "Correct the controller's dispatch"))
            self.rows[table] = np.flatnonzero(net[table].index.isin(labels))
        if "sgen" in self.rows:
            self._check_sgens(net, converters)
            self._check_other_controllers(net, "sgen", "q_mvar")

    def _refuse(self, net: Net, table: str, wrong: Mask, column: str, problem: str, remedy: str) -> None:
        rows = self.rows[table]
        self.faults += [Fault(table, label, column, problem, remedy) for label in net[table].index[rows[wrong[rows]]]]

    def _check_sgens(self, net: Net, converters: list[Converter]) -> None:
        rating, min_q, max_q = (numbers(net.sgen, name) for name in ("sn_mva", "min_q_mvar", "max_q_mvar"))
        unbounded = ~np.isfinite(rating) & ~(np.isfinite(min_q) & np.isfinite(max_q))
        remedy = "Give sn_mva, or min_q_mvar and max_q_mvar"
        self._refuse(net, "sgen", unbounded, "sn_mva", "nothing bounds its reactive power", remedy)
        self._refuse(net, "sgen", rating <= 0, "sn_mva", "the rating is not above 0", remedy)
        self._refuse(net, "sgen", min_q > max_q, "min_q_mvar", "it is above max_q_mvar", "Widen the range")
        behind = np.isin(np.arange(len(net.sgen)), [one.row for one in converters if one.element == "sgen"])
        problem = "it stands behind a converter, whose voltage already sets its reactive power"
        self._refuse(net, "sgen", behind, "bus", problem, "Leave it out of dispatch")

    def _check_other_controllers(self, net: Net, table: str, column: str) -> None:
        for index, controller in controllers(net):
            written_table, labels = targets(controller)
            if written_table == table and (not writes_once(controller) or controller.variable == column):
                problem = f"it is dispatched, but controller {index} ({type(controller).__name__}) writes it as well"
                remedy = "Drop that controller or take it out of service, or leave the row out of dispatch"
                self._refuse(net, table, net[table].index.isin(labels), column, problem, remedy)
