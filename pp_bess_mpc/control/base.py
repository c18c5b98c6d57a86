"""The adapter between pandapower's controller hooks and a run, shared by the MPC and the baselines."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control.basic_controller import Controller

from pp_bess_mpc.control import storing
from pp_bess_mpc.control.codec import is_same, shown
from pp_bess_mpc.control.interference import restore_erased_soc, with_profile
from pp_bess_mpc.control.replay import IdleReplay, is_measured_by_fuel
from pp_bess_mpc.control.run import Run
from pp_bess_mpc.control.stepping import with_past_peaks
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.advice import withdraw_advice
from pp_bess_mpc.grid.dispatch import as_dispatch, indices
from pp_bess_mpc.grid.sources import stale_references
from pp_bess_mpc.grid.tables import Net, Overrides, numbers
from pp_bess_mpc.grid.three_phase.lending import drop_stray_rows
from pp_bess_mpc.mpc.terms import Losses, Sum, Term
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.inputs.settings import Settings, as_flag, as_minutes, as_objective
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.policies.mpc import Plans, Policy, consume_own, stand_idle
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.last_plan import LastPlan, PlanSource
from pp_bess_mpc.simulation.results.result import build_result

_LAST_IN_LEVEL = 1e6
_NO_TIME = object()


class BatteryController(Controller):
    """Decides before a step's first load flow, so that one load flow is enough, and checks the outcome after it.

    It is the last of its level. If a tap or DER controller changes what it planned for, it plans again.
    Without a policy of its own, it leaves the batteries idle, and dispatched generators follow the load.
    """

    _ALWAYS_STORED: tuple[str, ...] = ("step_minutes", "objective", "storage")
    dispatch: Any = None
    three_phase = False

    # Not stored with a net. A copied or loaded controller builds them again.
    _run: Run | None = None
    _run_token: Any = None
    _steps: Any = None
    _label: Any = _NO_TIME
    """The present time step. Every `run_control` until it ends decides this same step."""
    _number: int | None = None
    _logged = False
    _seconds = 0.0
    _result: Result | None = None
    _replay: Any = None
    _plan: LastPlan | PlanSource | None = None
    _is_stepped = False
    """True within `MPCController.step`, whose result carries on whatever has changed."""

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
        self._plans: Plans = {}
        self._first_soc = dict(
            zip(net.storage.index.tolist(), numbers(net.storage, "soc_percent").tolist(), strict=True)
        )
        """A profile on `soc_percent` writes to the net before a run's first step reaches this controller."""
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
        """Without the newer ones, a controller is stored and described as it was before it had them."""
        newer = (name for name in ("dispatch", "three_phase") if getattr(self, name))
        return tuple(dict.fromkeys((*self._ALWAYS_STORED, *newer)))

    @property
    def result(self) -> Result:
        """The steps so far. A run that starts at the step after the last one adds to it; any other starts afresh."""
        if not self._record.labels:
            raise BessError("The controller has not finished a step yet. Call run_timeseries(net, time_steps) first.")
        if self._result is None:
            self._result = build_result(self._record, self._replay)
        return self._result

    def check(self, net: Net, time_steps: Iterable[Any] | None = None) -> list[str]:
        """Raise `InputError` with every fault that a run would meet, or return the notes on what it would assume.

        Profiles and prices are checked if `time_steps` is given.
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

    def _policy(self, setup: Setup, settings: Settings) -> Policy:
        return stand_idle

    def _controlled(self, net: Net) -> pd.Index:
        """With no list given, a battery stays ours while it is out of service for part of a run."""
        if self.storage is not None:
            return pd.Index(self.storage, dtype=int)
        ours = net.storage.in_service.astype(bool).to_numpy()
        if "batteries" in self._record.elements:
            ours = ours | net.storage.index.isin(self._record.elements["batteries"].index)
        return net.storage.index[ours | net.storage.index.isin(with_profile(net, "in_service"))]

    def _begin(self, net: Net, fresh_run: bool) -> Run:
        timed, settings, record = self._label is not _NO_TIME, self._settings(), self._record
        steps = None if not timed else pd.Index([self._label]) if self._number is None else as_steps(self._steps)
        self._run = None
        steps_on = self._is_stepped and bool(record.labels)
        if steps_on:
            settings = replace(settings, objective=with_past_peaks(settings.objective, record.objective, record.labels))
        erased = restore_erased_soc(net, record, self._first_soc)
        setup = Setup(net, self, self._controlled(net), settings, steps, timed, steps_on or not fresh_run)
        described = storing.described(self)
        carries_on = bool(record.labels) and record.timed == timed and record.settings == described
        carries_on = carries_on and is_same(record.objective._parts(), settings.objective._parts())
        if carries_on and timed and fresh_run:
            carries_on = setup.timeline.follows(self._label, record.labels[-1])
        self._replay = None
        if steps_on:
            record.settings = described
        elif not carries_on:
            setup.notes += [
                f"storage {label}: its profile gives no SoC for the first step, so it starts at {soc:.4g} %, which it "
                f"had when the controller {'last ran' if record.labels else 'was made'}. Give another in the profile."
                for label, soc in erased.items()
            ]
            self._record, self._plans, self._result = Record(timed=timed, settings=described), {}, None
            self._record.objective = Sum([copy.copy(part) for part in settings.objective._parts()])
            if self._number == 0 and type(self)._policy is not BatteryController._policy:
                shared = {"objective": self._record.objective, "storage": setup.storage, "dispatch": settings.dispatch}
                shared["three_phase"] = settings.three_phase
                follows = settings.plans and is_measured_by_fuel(net, settings.dispatch)
                idle = partial(
                    _LoadFollowing if follows else BatteryController, step_minutes=self.step_minutes, **shared
                )
                self._replay = IdleReplay.of(net, self, idle)
        return Run(net, setup, settings, self._policy(setup, settings), self._record, self._overrides)

    def time_step(self, net: Net, time: Any) -> None:
        """pandapower has no hook for the start of a run, but its writer gets a new look-up table for each."""
        start, writers = perf_counter(), net.get("output_writer")
        writer = writers["object"].values[0] if writers is not None and len(writers) and not self._is_stepped else None
        token, following = getattr(writer, "time_step_lookup", None), self._number
        if token is not self._run_token:
            self._run, self._run_token, self._steps, following = None, token, getattr(writer, "time_steps", None), -1
        self._label, self._number, self._logged = time, None, False
        if isinstance(token, dict) and time in token:
            steps = self._steps = self._steps if isinstance(self._steps, list) else list(self._steps)
            expected = 0 if following is None else following + 1
            self._number = expected if expected < len(steps) and steps[expected] == time else token[time]
        if self._record.labels and self._number is None and self._run is not None:
            self._run = self._run if self._run.setup.timeline.follows(time, self._record.labels[-1]) else None
        if self._run is not None:
            self._run.end_step()
        self._seconds = perf_counter() - start

    def _leave(self, net: Net) -> None:
        """Take all that is ours only for a step out of the net."""
        if self._run is not None and self._run.applied is not None:
            self._run.release(net)
        withdraw_advice(net)
        drop_stray_rows(net)
        self._overrides.give_back(net)

    @contextmanager
    def _working(self, net: Net) -> Iterator[None]:
        """Count the time, and leave nothing of ours in the net if the work fails."""
        start = perf_counter()
        try:
            yield
        except BaseException:
            self._leave(net)
            self._run, self._label = None, _NO_TIME
            raise
        self._seconds += perf_counter() - start

    def initialize_control(self, net: Net) -> None:
        """If `run_control` runs more than once in a time step, as for contingencies, the last time counts."""
        run, timed = self._run, self._label is not _NO_TIME
        self._seconds *= timed
        with self._working(net):
            self._leave(net)
            if run is not None and timed:
                run.take_back(net)
            if run is None or not timed or not self._record.timed or run.setup.changes.need_new_setup(net):
                run = self._run = self._begin(net, fresh_run=run is None)
            self._record.partial, self._result = True, None
            self._step_label = self._label if timed else len(self._record.labels)
            run.start_step(net, self._step_label, self._number if timed else None)

    def is_converged(self, net: Net) -> bool:
        with self._working(net):
            return self._run is None or self._run.applied is None or self._run.is_settled(net)

    def control_step(self, net: Net) -> None:
        with self._working(net):
            if self._run is not None:
                self._run.act_again(net)

    def finalize_control(self, net: Net) -> None:
        """The SoC moves here, since an `OutputWriter` logs before `finalize_step`."""
        with self._working(net):
            self._close_step(net, converged=True)
        if self._logged or not self._record.timed:
            self._overrides.give_back(net)

    def finalize_step(self, net: Net, time: Any) -> None:
        """Between two steps of one run, a `run_control` still belongs to the earlier."""
        with self._working(net):
            if self._run is not None and self._run.applied is not None:
                self._run.adopt_options(net)
                self._close_step(net, converged=False)
        self._overrides.give_back(net)
        self._logged = True
        if not self._record.partial:
            self._label = _NO_TIME

    def _close_step(self, net: Net, converged: bool) -> None:
        start = perf_counter()
        if self._run is None or self._run.applied is None:
            return
        self._run.record(net, self._step_label, converged, lambda: 1e3 * (self._seconds + perf_counter() - start))
        more = self._record.timed and self._number is not None and self._number + 1 < len(self._steps)
        self._record.partial, self._result, self._plan = more, None, self._run.plan_source
        if self._replay is not None:
            self._replay.options = self._run.states.options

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

    def _policy(self, setup: Setup, settings: Settings) -> Policy:
        return consume_own


def as_steps(time_steps: Iterable[Any]) -> pd.Index:
    """Time steps as `run_timeseries` reads them: a tuple is the first and the last."""
    steps = pd.Index(range(time_steps[0], time_steps[1] + 1) if isinstance(time_steps, tuple) else list(time_steps))
    if steps.empty:
        raise BessError("time_steps is empty. Give at least one time step.")
    return steps
