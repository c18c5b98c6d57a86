"""Finding out what the net's own tap and shunt controllers do, by letting pandapower run them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.baselines import IdleController
from pp_bess_mpc.forecasting.regulation import REGULATED, Regulation
from pp_bess_mpc.grid.changes.profile_sources import controllers, targets, writes_once
from pp_bess_mpc.grid.inventory import Column
from pp_bess_mpc.grid.model.taps import TAPPED, Changer, Tap
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.planning.inputs import for_a_baseline, without_our_controllers
from pp_bess_mpc.planning.notes import without_warnings
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.plants.choice import AUTO


def has_regulators(net: Net, options: Mapping[str, Any]) -> bool:
    """Whether a controller may move a tap or a shunt. A controller with an unknown target counts as one."""
    tables = [table for table, _ in REGULATED if len(net[table])]
    others = (one for _, one in controllers(net) if not (writes_once(one) or isinstance(one, BatteryController)))
    return bool(tables) and not options.get("three_phase") and any(targets(one)[0] in (None, *tables) for one in others)


class Observer:
    """Records the tap and shunt positions in a run. Call it after each step, with the number of steps done."""

    def __init__(self, net: Net, steps: list[Any], dispatch: Any) -> None:
        self._net, self._steps = net, pd.Index(steps)
        self._dispatch = dispatch if isinstance(dispatch, Mapping) else {}
        # Watch nothing if there is no regulator. The built-in plant may then run, and does not report each step.
        self._first = {(table, name): numbers(net[table], name) for table, name in REGULATED if has_regulators(net, {})}
        self._seen = {column: np.tile(values, (len(steps), 1)) for column, values in self._first.items()}

    def __call__(self, done: int) -> None:
        for (table, name), values in self._seen.items() if done else ():
            if len(self._net[table]) == values.shape[1]:
                values[done - 1] = numbers(self._net[table], name)

    def regulation(self) -> Regulation:
        courses = {}
        for column, values in self._seen.items():
            if rows := self._regulated_rows(column, values):
                courses[column] = pd.DataFrame(values[:, rows], self._steps, rows)[~self._steps.duplicated()]
        return Regulation(courses)

    def _regulated_rows(self, column: Column, values: Floats) -> list[int]:
        """The rows that moved, and that neither a profile nor the plan sets."""
        net, table = self._net, column[0]
        moved = (values != self._first[column]).any(axis=0) & np.isfinite(values).all(axis=0)
        moved &= ~net[table].index.isin(self._dispatch.get(table, []))
        for _, controller in controllers(net):
            if writes_once(controller) and (targets(controller)[0], controller.variable) == column:
                moved &= ~net[table].index.isin(targets(controller)[1])
        rows = np.flatnonzero(moved).tolist()
        return [row for row in rows if table not in TAPPED or Changer.of(net, Tap(table, row, False))]


def idle_run(net: Net, steps: list[Any], step_minutes: float, options: Mapping[str, Any]) -> tuple[Result, Regulation]:
    """Run a copy of the net with idle batteries. With a regulator, that takes as long as a plain time series."""
    net_copy = without_our_controllers(net)
    idle = IdleController(net_copy, step_minutes, **for_a_baseline(options))
    observer = Observer(net_copy, steps, idle.dispatch)
    with without_warnings():
        idle._run_steps(net_copy, steps, options.get("plant", AUTO), observer)
    return idle.result, observer.regulation()


def with_regulation(net: Net, steps: list[Any], step_minutes: float, options: Mapping[str, Any]) -> dict[str, Any]:
    """Add `regulation` to a schedule's options if they lack it: the regulators' positions with idle batteries."""
    if options.get("regulation") is not None or not has_regulators(net, options):
        return dict(options)
    return {**options, "regulation": idle_run(net, steps, step_minutes, options)[1]}
