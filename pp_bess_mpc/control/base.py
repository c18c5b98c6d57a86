"""What the MPC and the baselines share: their arguments, setting a run up, the result, and being stored."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control.basic_controller import Controller

from pp_bess_mpc.control import storing
from pp_bess_mpc.control.changing_prices import with_past_peaks
from pp_bess_mpc.control.codec import is_same, shown
from pp_bess_mpc.control.hooks import Hooks
from pp_bess_mpc.control.replay import IdleReplay, is_measured_by_fuel
from pp_bess_mpc.control.running import Progress, note_divergence, progress_bar, run_on_best_plant
from pp_bess_mpc.control.time_series import USERS_LOOP, as_steps
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.changes.profile_sources import stale_references
from pp_bess_mpc.grid.rows.dispatch import as_dispatch, indices
from pp_bess_mpc.grid.tables import Net, Overrides, numbers
from pp_bess_mpc.mpc.terms import Losses, Sum, Term
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.other_runs import SETS_ALONE
from pp_bess_mpc.simulation.inputs.settings import Settings, as_flag, as_minutes, as_objective
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.plants.choice import AUTO
from pp_bess_mpc.simulation.policies.policy import Policy
from pp_bess_mpc.simulation.policies.rules import Idle, SelfConsumption
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.last_plan import LastPlan, PlanSource
from pp_bess_mpc.simulation.results.result import build_result
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.state_of_charge import restore_erased_soc, with_profile
from pp_bess_mpc.simulation.steps import Applied

_LAST_IN_LEVEL = 1e6


class BatteryController(Hooks):
    """The base of the MPC and the baselines, which differ in their `_policy`.

    pandapower calls it after the other controllers of its level. If one of those changes the net, it decides again.
    This class's own policy leaves the batteries idle, and lets dispatched generators follow the load.
    """

    _ALWAYS_STORED: tuple[str, ...] = ("step_minutes", "objective", "storage")
    dispatch: Any = None
    three_phase = False

    # Not stored with a net. A copied or loaded controller builds them again.
    _result: Result | None = None
    _replay: IdleReplay | None = None
    _plan: LastPlan | PlanSource | None = None

    def __init__(
        self,
        net: Net,
        step_minutes: float,
        *,
        objective: Term | None = None,
        storage: Iterable[int] | None = None,
        dispatch: Mapping[str, Iterable[int]] | str | None = None,
        three_phase: bool = False,
        name: str | None = None,
        in_service: bool = True,
        level: float | None = None,
        index: int | None = None,
    ) -> None:
        self.step_minutes = step_minutes
        self.objective = Losses() if objective is None else objective
        self.storage = None if storage is None else indices("storage", storage, "storage")
        if dispatch is not None:
            self.dispatch = as_dispatch(dispatch) or None
        self.three_phase = three_phase
        self._record, self._overrides = Record(), Overrides()
        self._plans = {}
        self._first_soc = dict(
            zip(net.storage.index.tolist(), numbers(net.storage, "soc_percent").tolist(), strict=True)
        )
        """A profile on `soc_percent` overwrites the net's value before this controller sees the first step."""
        self._settings()
        if stale_references(net):
            # pandapower would stumble over these before it reaches this controller.
            self.check(net)
        if level is None:
            level = max([0, *(np.max(other) for other in net.controller.level)])
        super().__init__(
            net,
            name=name,
            in_service=in_service,
            order=_LAST_IN_LEVEL,
            # SQLite turns a column of both whole numbers and floats into text.
            level=int(level) if float(level).is_integer() else float(level),
            index=index,
            initial_run=False,
        )

    @property
    def _ARGUMENTS(self) -> tuple[str, ...]:
        """The arguments to store. Newer ones are left out while unset, so that a run stored without them can go on."""
        newer = (name for name in ("dispatch", "three_phase") if getattr(self, name))
        return tuple(dict.fromkeys((*self._ALWAYS_STORED, *newer)))

    @property
    def result(self) -> Result:
        """The `Result` of the steps so far.

        A run adds to it if it starts at the step after the last one, with the same arguments. Any other starts afresh.

        Raises:
            BessError: No step has finished yet.
        """
        if not self._record.labels:
            raise BessError("The controller has not finished a step yet. Call run_timeseries(net, time_steps) first.")
        if self._result is None:
            self._result = build_result(self._record, self._replay)
            if self._replay is not None and self._replay.add_sets_alone and len(self._result.batteries):
                self._result._pending_runs = {SETS_ALONE: partial(self._replay.on_sets_alone, self._result)}
        return self._result

    def run(self, net: Net, time_steps: Iterable[Any], *, plant: str = AUTO, verbose: bool = True) -> Result:
        """Run the net's time series. This is faster than pandapower's `run_timeseries`, but calls no `OutputWriter`.

        The net is left as after the last step, so reset `net.storage.soc_percent` to repeat a run.
        A step whose load flow diverges is recorded, and the run goes on.

        Args:
            net: The net that holds this controller. Its `user_pf_options` are the load flow's options.
            time_steps: The labels by which profiles and prices are read, such as `range(96)` or a DatetimeIndex.
                A tuple is the first and the last, as in `run_timeseries`.
            plant: Which AC load flow solves the steps. With `"auto"`, the built-in one does wherever it can, and
                pandapower checks it on a sample of steps. With `"pandapower"`, pandapower solves every step.
                See docs/guides/own-rule.md.
            verbose: Whether to show a progress bar, on a terminal or in a notebook.

        Returns:
            The `Result`, which also stays in `result`.

        Raises:
            InputError: The net, the profiles or the prices have faults. It lists them all, before the first step.
        """
        steps = list(as_steps(time_steps))
        with progress_bar(len(steps), verbose) as progress:
            self._run_steps(net, steps, plant, progress)
        note_divergence(self.result)
        return self.result

    def _run_steps(self, net: Net, steps: list[Any], plant: str, progress: Progress = lambda done: None) -> None:
        run_on_best_plant(net, self, steps, plant, progress)
        if self._replay is not None:
            self._replay.plant = plant

    def check(self, net: Net, time_steps: Iterable[Any] | None = None) -> list[str]:
        """Make the check that a run begins with, and run nothing.

        Args:
            net: The net that holds this controller.
            time_steps: As for `run`. With them, the profiles and the prices are checked too.

        Returns:
            The notes on what a run would assume, as a list of sentences.

        Raises:
            InputError: It lists every fault that would keep a run from starting.
        """
        steps = None if time_steps is None else as_steps(time_steps)
        return Setup(net, self, self._controlled(net), self._settings(), steps, timed=True).notes

    def _last_plan(self) -> LastPlan | None:
        if isinstance(self._plan, PlanSource):
            self._plan = self._plan.tables()
        return self._plan

    def _settings(self) -> Settings:
        minutes = as_minutes(self.step_minutes)
        dispatch, three_phase = as_dispatch(self.dispatch), as_flag("three_phase", self.three_phase)
        return Settings(minutes, as_objective(self.objective), self.storage, dispatch=dispatch, three_phase=three_phase)

    def _policy(self, net: Net, setup: Setup, settings: Settings) -> Policy:
        return Idle()

    def _controlled(self, net: Net) -> pd.Index:
        """With no list given, a battery stays ours while it is out of service for part of a run."""
        if self.storage is not None:
            return pd.Index(self.storage, dtype=int)
        ours = net.storage.in_service.astype(bool).to_numpy()
        if "batteries" in self._record.elements:
            ours = ours | net.storage.index.isin(self._record.elements["batteries"].index)
        return net.storage.index[ours | net.storage.index.isin(with_profile(net, "in_service"))]

    def _set_up(self, net: Net, is_new_run: bool) -> Simulation:
        step, settings, record = self._step, self._settings(), self._record
        steps = None if step is None else as_steps([step.label] if step.number is None else list(self._series.labels))
        is_stepped_on = self._series is USERS_LOOP and bool(record.labels)
        if is_stepped_on:
            settings = replace(settings, objective=with_past_peaks(settings.objective, record.objective, record.labels))
        erased = restore_erased_soc(net, record, self._first_soc)
        is_under_way = is_stepped_on or not is_new_run
        setup = Setup(net, self, self._controlled(net), settings, steps, step is not None, is_under_way)

        self._replay = None
        if is_stepped_on:
            record.settings = storing.described(self)
        elif not self._carries_on(setup, settings, is_new_run):
            setup.notes += [
                f"storage {label}: its profile gives no SoC for the first step, so it starts at {soc:.4g} %, which it "
                f"had when the controller {'last ran' if record.labels else 'was made'}. Give another in the profile."
                for label, soc in erased.items()
            ]
            self._begin_record(net, setup, settings)
        self._record.has_profiles = setup.has_profiles or (bool(self._record.labels) and self._record.has_profiles)
        return Simulation(net, setup, settings, self._policy(net, setup, settings), self._record, self._overrides)

    def _carries_on(self, setup: Setup, settings: Settings, is_new_run: bool) -> bool:
        """Whether the coming steps belong to the record so far."""
        record, step = self._record, self._step
        if not record.labels or record.timed != (step is not None) or record.settings != storing.described(self):
            return False
        if not is_same(record.objective._parts(), settings.objective._parts()):
            return False
        return step is None or not is_new_run or setup.timeline.follows(step.label, record.labels[-1])

    def _begin_record(self, net: Net, setup: Setup, settings: Settings) -> None:
        """At the start of a time series, also keep the net as it is, for the report's baseline."""
        step, objective = self._step, Sum([copy.copy(part) for part in settings.objective._parts()])
        self._record = Record(timed=step is not None, settings=storing.described(self), objective=objective)
        self._plans, self._result = {}, None
        if step is not None and step.number == 0 and type(self)._policy is not BatteryController._policy:
            shared = {"objective": objective, "storage": setup.storage, "dispatch": settings.dispatch}
            shared |= {"step_minutes": self.step_minutes, "three_phase": settings.three_phase}
            follows = settings.plans and is_measured_by_fuel(net, settings.dispatch)
            idle = partial(BatteryController, **shared)
            baseline, sets_alone = (partial(_LoadFollowing, **shared), idle) if follows else (idle, None)
            self._replay = IdleReplay.of(net, self, baseline, sets_alone)

    def _note_progress(self, applied: Applied | None) -> None:
        self._result = None
        if applied is not None:
            self._plan = applied.plan
        if self._replay is not None and self._run is not None:
            self._replay.options = self._run.simulation.states.options

    def to_dict(self) -> dict[str, Any]:
        return storing.to_state(self, portable=True)

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "BatteryController":
        controller = cls.__new__(cls)
        controller.__setstate__(state)
        return controller

    def __getstate__(self) -> dict[str, Any]:
        return storing.to_state(self, portable=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(storing.from_state(state))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and isinstance(other, Controller) and other.to_dict() == self.to_dict()

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={shown(getattr(self, name))}" for name in self._ARGUMENTS)
        return f"{type(self).__name__}({arguments})"


class _LoadFollowing(BatteryController):
    """The report's baseline for an island with generators. It is never stored."""

    def _policy(self, net: Net, setup: Setup, settings: Settings) -> Policy:
        return SelfConsumption()
