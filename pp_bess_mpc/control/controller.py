"""The model predictive controller. This module's path is part of every saved net that holds one."""

import importlib.util
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.clock import comes_after, is_same_step, skipped_steps
from pp_bess_mpc.control.pandapower_steps import load_flow_of
from pp_bess_mpc.control.running import require_in_service
from pp_bess_mpc.control.stepping import as_billed, fingerprint, measured_soc, run_one_step, state_columns, write_soc
from pp_bess_mpc.control.time_series import NO_TIME_SERIES, USERS_LOOP
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.forecasting.forecasters import as_forecaster
from pp_bess_mpc.grid.changes.profile_sources import as_configured
from pp_bess_mpc.grid.rows.backlogs import age_backlogs
from pp_bess_mpc.grid.rows.dispatch import indices
from pp_bess_mpc.grid.rows.units import age_run_times
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.objective.objective import Objective
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import FORMULATIONS, Options
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.simulation.inputs.settings import Settings, as_blocks, as_replan_steps, number
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.policies.mpc import ModelPredictive
from pp_bess_mpc.simulation.policies.policy import Policy
from pp_bess_mpc.simulation.policies.replanning import Replanning
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.last_plan import LastPlan

_THE_SAME_IN_ALL_STEPS = ("step_minutes", "curtail_price", "shed_price", "three_phase")


class MPCController(BatteryController):
    """Dispatches a net's batteries by solving a convex problem over a receding horizon in each time step.

    Args:
        net: The net, with or without its ConstControls; they may also be added later.
        step_minutes: The length of a time step.
        horizon_steps: How many steps to look ahead, or a list of block lengths in steps.
        objective: Terms joined with `+`. The default is `Losses()`.
        storage: The indices of the storage rows to control. The default is all that are in service.
        forecast: `"perfect"`, `"moving_average"`, `"persistence"`, `"cautious"`, a `MovingAverage` or
            `NoisyForecast`, a dict of frames such as `{"load.p_mw": frame}`, or a function
            `(table, column, past, steps)`.
        curtail: A list of the sgens that may be curtailed to hold a limit, or `True` for all, asymmetric ones too.
            Those behind a converter or in an island always may be.
        final_soc_percent: A soft floor for each SoC at the horizon's end.
        formulation: `"convex"`, `"paper"` or `"nonconvex"`.
        constant_efficiency: Plan with each cell model's efficiency at 70 % SoC and 5 % of the rating.
        curtail_price: Per MWh. With it, curtailing is a choice with that price and no longer a last resort.
        shed_price: The same for shedding load, which is then allowed in grid-connected areas too.
        time_limit_s: The most that one solve may take. A step whose solve takes longer gets the fallback.
        warm_start: Start each solve from the last solution. Without it, Clarabel solves each step from scratch.
        dispatch: Other rows to control, by table. `{"sgen": [0, 1]}` sets those sgens' reactive power.
        foresee_schedules: Whether profiles of limits, availability and switching are known ahead.
        stored_value: What a MWh in a battery is worth at the horizon's end. The default is worked out from the
            objective and from the limits that threaten, and 0 turns that off.
        explain: Whether the result also has the price at each bus, the value of stored energy and the limits that
            bound. That takes one more solve in each step.
        three_phase: Model each phase, for a time series with `run=runpp_3ph`.
        replan_steps: The most steps for which a plan is followed. A new one comes sooner if following would pass a
            limit or set a new peak, or if the net, an SoC or a known price has changed.
        name, in_service, level, index: As for any pandapower controller. The level defaults to the highest in the
            net, and at least 0.
    """

    _ALWAYS_STORED = (
        *BatteryController._ALWAYS_STORED,
        "horizon_steps",
        "forecast",
        "curtail",
        "final_soc_percent",
        "formulation",
        "constant_efficiency",
        "curtail_price",
        "shed_price",
        "time_limit_s",
        "warm_start",
        "dispatch",
        "foresee_schedules",
        "stored_value",
        "explain",
    )
    replan_steps = 1
    _stepped_with: Any = None

    def __init__(
        self,
        net: Net,
        step_minutes: float,
        horizon_steps: int | Sequence[int],
        *,
        objective: Term | None = None,
        storage: Iterable[int] | None = None,
        forecast: Any = "perfect",
        curtail: bool | Iterable[int] | None = None,
        final_soc_percent: float | None = None,
        formulation: str = "convex",
        constant_efficiency: bool = False,
        curtail_price: float | None = None,
        shed_price: float | None = None,
        time_limit_s: float | None = None,
        warm_start: bool = True,
        dispatch: Mapping[str, Iterable[int]] | str | None = None,
        foresee_schedules: bool = True,
        stored_value: float | None = None,
        explain: bool = False,
        three_phase: bool = False,
        replan_steps: int = 1,
        name: str | None = None,
        in_service: bool = True,
        level: float | None = None,
        index: int | None = None,
    ) -> None:
        self.horizon_steps = list(horizon_steps) if isinstance(horizon_steps, Iterable) else horizon_steps
        self.forecast, self.curtail = forecast, _as_curtail(curtail)
        self.final_soc_percent, self.formulation = final_soc_percent, formulation
        self.constant_efficiency, self.time_limit_s, self.warm_start = constant_efficiency, time_limit_s, warm_start
        self.curtail_price, self.shed_price = curtail_price, shed_price
        self.foresee_schedules, self.stored_value, self.explain = foresee_schedules, stored_value, explain
        self.replan_steps = replan_steps
        super().__init__(
            net,
            step_minutes,
            objective=objective,
            storage=storage,
            dispatch=dispatch,
            three_phase=three_phase,
            name=name,
            in_service=in_service,
            level=level,
            index=index,
        )

    @property
    def _ARGUMENTS(self) -> tuple[str, ...]:
        return (*super()._ARGUMENTS, *(("replan_steps",) if self.replan_steps != 1 else ()))

    @property
    def plan(self) -> LastPlan:
        """The last plan over its horizon: `steps`, `p_mw`, `q_mvar`, `soc_percent` and `vm_pu`, and `plot()`."""
        if (plan := self._last_plan()) is None:
            raise BessError("There is no plan: no step has run yet, or the last one used the fallback. Run a step.")
        return plan

    def step(self, net: Net, time_step: Any, *, soc_percent: Any = None, **load_flow_options: Any) -> pd.DataFrame:
        """Run one whole step of the net and all its controllers, from a loop of your own.

        Between two steps you may change prices, forecasts, profiles and the net. `result` carries on as long as
        `time_step` is later than the last one, and bills each step at the prices that it was run with. Giving the last
        one again decides it again, in place of the first time. Over a gap, backlogs, runs and rests grow older.

        Args:
            net: The net that holds this controller.
            time_step: The label by which profiles and prices are read.
            soc_percent: Measured SoCs: a number, a list, or a dict or Series by index. NaN means not measured.
            load_flow_options: Passed to `runpp`, or with `three_phase` to `runpp_3ph`.

        Returns:
            `p_mw` and `q_mvar` of each battery in this step, and its `soc_percent` at the end.
        """
        require_in_service(net, self)
        settings, record = self._settings(), self._record
        labels = record.labels if record.timed else []
        repeats = bool(labels) and is_same_step(time_step, labels[-1])
        goes_on = repeats or (bool(labels) and comes_after(time_step, labels))
        for name in _THE_SAME_IN_ALL_STEPS if goes_on else ():
            if getattr(self, name) != record.settings.get(name, False):
                raise BessError(f"{name} has changed from one step to the next. Make a new controller for that.")
        if repeats and record.undo is None:
            raise BessError(f"An earlier release ran the time step {time_step}, so it cannot be repeated. Go on.")
        past = labels[: len(labels) - repeats] if goes_on else []
        skipped = skipped_steps(net, past[-1], time_step, settings.step_minutes) if past and not repeats else 0
        billed = as_billed(record.objective if past else settings.objective, settings.objective, past, time_step)
        measured = None if soc_percent is None else measured_soc(self._controlled(net), soc_percent)

        self._join(USERS_LOOP)
        given = fingerprint([[getattr(self, name) for name in self._ARGUMENTS], as_configured(net)])
        if given != self._stepped_with or not past or (skipped and settings.replan_steps > 1):
            self._run, self._stepped_with = None, given
        # A step that is refused leaves all as it was.
        kept = record.copy() if repeats or skipped else record, self._plans
        state = state_columns(net) if repeats or skipped else {}
        try:
            if repeats:
                (record if self._run is None else self._run.simulation).take_back(net)
            if skipped:
                age_backlogs(net, skipped * settings.step_minutes / 60)
                age_run_times(net, skipped * settings.step_minutes / 60)
                record.expected = np.nan, np.nan
            if measured is not None:
                write_soc(net, measured)
            self._record, self._plans = (record, self._plans) if past else (Record(), {})
            run_one_step(net, time_step, load_flow_of(net) | load_flow_options)
        finally:
            self._join(NO_TIME_SERIES)
            self._result = None
            if len(self._record.labels) > len(past) and (past or self._record is not record):
                self._record.objective = billed
            else:
                (self._record, self._plans), self._run = kept, None
                for (table, name), values in state.items():
                    net[table][name] = values
        names = "p_mw", "q_mvar", "soc_percent"
        return pd.DataFrame({name: self._record.latest(name) for name in names}, self._controlled(net))

    def _settings(self) -> Settings:
        def optional(name: str, low: float, high: float, remedy: str) -> float | None:
            value = getattr(self, name)
            return None if value is None else number(name, value, low, high, remedy)

        if self.formulation not in FORMULATIONS:
            raise BessError(f"formulation is {self.formulation!r}. Give one of {', '.join(map(repr, FORMULATIONS))}.")
        options = Options(
            formulation=self.formulation,
            constant_efficiency=bool(self.constant_efficiency),
            final_soc_percent=optional("final_soc_percent", 0, 100, "a share of max_e_mwh from 0 to 100"),
            curtail_price=optional("curtail_price", 0, 1e30, "a price per MWh of 0 or more"),
            shed_price=optional("shed_price", 0, 1e30, "a price per MWh of 0 or more"),
            time_limit_s=optional("time_limit_s", 1e-12, np.inf, "a number of seconds above 0"),
            warm_start=bool(self.warm_start),
        )
        forecaster, frames = as_forecaster(self.forecast)
        blocks, curtail = as_blocks(self.horizon_steps), _as_curtail(self.curtail)
        return replace(
            super()._settings(),
            plans=True,
            blocks=blocks,
            replan_steps=as_replan_steps(self.replan_steps),
            forecaster=forecaster,
            frames=frames,
            curtail=curtail,
            options=options,
            foresee_schedules=bool(self.foresee_schedules),
            stored_value=optional("stored_value", -1e30, 1e30, "a price per MWh, 0 for none, or None for the default"),
            explain=bool(self.explain),
        )

    def _policy(self, net: Net, setup: Setup, settings: Settings) -> Policy:
        if settings.replan_steps > 1:
            return Replanning(self._planner(setup, settings), settings, self._plans)
        return ModelPredictive(self._planner(setup, settings), settings.blocks, self._plans, settings.explain)

    def _planner(self, setup: Setup, settings: Settings) -> Planner:
        if self.formulation == "nonconvex" and importlib.util.find_spec("casadi") is None:
            raise BessError('formulation="nonconvex" needs casadi. Install it with: pip install casadi')
        return Planner(Objective(settings.objective, setup.storage), settings.options)


def _as_curtail(curtail: Any) -> bool | list[int]:
    if curtail is None or isinstance(curtail, bool | np.bool_):
        return bool(curtail)
    return indices("curtail", curtail, "sgen")
