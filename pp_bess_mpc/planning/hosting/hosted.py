"""What is to be hosted, and copies of the net in which it has another size."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, Fault, InputError, number
from pp_bess_mpc.grid.changes.profile_sources import controllers, targets, writes_once
from pp_bess_mpc.grid.model.converters import find_converters
from pp_bess_mpc.grid.rows.dispatch import Dispatch, as_dispatch, indices
from pp_bess_mpc.grid.rows.units import chosen_power
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.mpc.objective.written_term import is_ours
from pp_bess_mpc.mpc.terms import GridLimit, Losses, Sum
from pp_bess_mpc.mpc.terms.contracts import Contract
from pp_bess_mpc.planning.inputs import for_whole_period, without_our_controllers
from pp_bess_mpc.planning.scheduling import Schedule
from pp_bess_mpc.simulation.inputs.settings import as_minutes, as_objective

_RATINGS = ("sn_mva", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_SMALLEST_FACTOR = 1e-9
"""It stands in for 0, at which a dispatched row would have no rating."""
REPLACED = {
    "curtail": "curtail_percent says what may be curtailed",
    "curtail_price": "curtail_percent says what may be curtailed",
    "shed_price": "only hosted load is shed, as far as curtail_percent allows",
    "final_soc_percent": "the batteries end as full as they began",
}
"""The controller's options that have no effect on hosting, and why."""


@dataclass(frozen=True, eq=False)
class Hosted:
    net: Net
    steps: list[Any]
    step_minutes: float
    table: str
    labels: list[int]
    share: float
    """The share of the hosted rows' energy that may be cut."""
    options: dict[str, Any]
    """Those of a `Schedule`."""

    @classmethod
    def checked(
        cls, net: Net, steps: list[Any], step_minutes: float, rows: Any, curtail_percent: Any, options: dict[str, Any]
    ) -> "Hosted":
        """Raises what `hosting_capacity` would for these arguments, before anything is planned."""
        if not isinstance(rows, Mapping) or len(rows) != 1 or not set(rows) <= {"sgen", "load"}:
            raise BessError(f'rows is {rows!r}. Give the rows of one table: {{"sgen": [...]}} or {{"load": [...]}}.')
        ((table, given),) = rows.items()
        if not (labels := indices(f"rows[{table!r}]", given, table)):
            raise BessError(f"rows[{table!r}] is empty. Give the indices of the rows that are to grow.")
        share = number("curtail_percent", curtail_percent, 0, 100 - 1e-9, "a share from 0 to below 100") / 100
        options = {name: value for name, value in for_whole_period(options)[0].items() if name not in REPLACED}
        options["objective"] = as_objective(options.get("objective") or Losses())
        hosted = cls(without_our_controllers(net), steps, as_minutes(step_minutes), table, labels, share, options)

        faults, net_copy = hosted._faults(), without_our_controllers(net)
        try:
            Schedule(net_copy, len(steps), step_minutes, **options).check(net_copy, steps)
        except InputError as error:
            faults += error.faults
        if faults:
            raise InputError(faults)
        return hosted

    def _faults(self) -> list[Fault]:
        table, rows = self.table, self.net[self.table]
        problem = f"rows= names it, but net.{table} has no such row"
        faults = [
            Fault(table, gone, "index", problem, "Correct rows") for gone in self.labels if gone not in rows.index
        ]
        problem = "the plan chooses its P from a range, so it has no power of its own to scale"
        chosen = rows.index[chosen_power(self.net, self._dispatch().rows, table)].intersection(self.labels)
        return faults + [
            Fault(table, label, "p_mw", problem, "Leave it out of rows or of dispatch") for label in chosen
        ]

    def _dispatch(self) -> Dispatch:
        return Dispatch(self.net, as_dispatch(self.options.get("dispatch")), [], prices_generation=False)

    @property
    def _dispatched(self) -> pd.Index:
        return self.net[self.table].index[self._dispatch().rows.get(self.table, [])].intersection(self.labels)

    @property
    def ratings_grow(self) -> bool:
        """Whether a plan has more to dispatch at a larger size."""
        return len(self._dispatched) > 0

    @property
    def sn_mva(self) -> float | None:
        """The present rating of the rows in service together. None unless each of them has one."""
        rows = self.net[self.table].loc[self.labels]
        ratings = numbers(rows, "sn_mva")[rows.in_service.to_numpy(bool)]
        return float(ratings.sum()) if len(ratings) and (ratings > 0).all() else None

    @property
    def batteries(self) -> pd.Index:
        net_copy = without_our_controllers(self.net)
        return Schedule(net_copy, 1, self.step_minutes, storage=self.options.get("storage"))._controlled(net_copy)

    @property
    def needs_a_plan(self) -> bool:
        has_converters = any(self.net[one.element].in_service.iat[one.row] for one in find_converters(self.net)[0])
        return bool(len(self.batteries) or self.share or self.options.get("dispatch") or has_converters)

    @property
    def schedule_options(self) -> dict[str, Any]:
        """For the run at a given factor. If `share` is above 0, it may cut the hosted rows as a last resort."""
        return self.options | ({"hosted": {self.table: self.labels}} if self.share else {})

    @property
    def problem_options(self) -> dict[str, Any]:
        """For the problem whose variable is the factor. It keeps the objective's limits, and none of its prices."""
        terms = [term for term in self.options["objective"]._parts() if isinstance(term, Contract) or not is_ours(term)]
        return self.options | {
            "hosted": {self.table: self.labels},
            "objective": Sum([Losses(), *terms]),
            "stored_value": 0,
        }

    def with_idle_batteries(self) -> "Hosted":
        """The same with the batteries out of service, and without their contracts, such as `Reserve` or `Cycles`."""
        net, terms = without_our_controllers(self.net), self.options["objective"]._parts()
        net.storage.loc[self.batteries, ["p_mw", "q_mvar", "in_service"]] = 0.0, 0.0, False
        objective = Sum([term for term in terms if isinstance(term, GridLimit) or not isinstance(term, Contract)])
        return replace(self, net=net, options=self.options | {"storage": [], "objective": objective})

    def scaled(self, factor: float) -> Net:
        """A copy of the net. The rows' `scaling` takes the factor, and so do the ratings that a plan reads."""
        net, factor = without_our_controllers(self.net), max(factor, _SMALLEST_FACTOR)
        rows = net[self.table]
        scaled = {name: self._dispatched for name in _RATINGS if name in rows}
        scaled |= dict.fromkeys(("scaling", "sn_mva"), pd.Index(self.labels))
        for name, labels in scaled.items():
            rows[name] = numbers(rows, name) * np.where(rows.index.isin(labels), factor, 1.0)
        for _, controller in controllers(net):
            table, labels = targets(controller)
            if writes_once(controller) and table == self.table and controller.variable in scaled:
                factors = np.where(labels.isin(scaled[controller.variable]), factor, 1.0)
                controller.scale_factor = controller.scale_factor * (factors if np.ptp(factors) else factors[0])
        return net
