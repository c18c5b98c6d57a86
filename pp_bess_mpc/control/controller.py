"""The model predictive controller. This module's path is part of every saved net that holds one."""

import importlib.util
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.changing_prices import as_billed
from pp_bess_mpc.control.clock import comes_after, is_same_step, skipped_steps
from pp_bess_mpc.control.pandapower_steps import load_flow_of
from pp_bess_mpc.control.running import require_in_service
from pp_bess_mpc.control.stepping import fingerprint, measured_soc, run_one_step, state_columns, write_soc
from pp_bess_mpc.control.time_series import NO_TIME_SERIES, USERS_LOOP
from pp_bess_mpc.errors import BessError, number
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
from pp_bess_mpc.simulation.inputs.settings import Settings, as_blocks, as_replan_steps
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.policies.mpc import ModelPredictive
from pp_bess_mpc.simulation.policies.policy import Policy
from pp_bess_mpc.simulation.policies.replanning import Replanning
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.last_plan import LastPlan

_THE_SAME_IN_ALL_STEPS = ("step_minutes", "curtail_price", "shed_price", "three_phase")


class MPCController(BatteryController):
    """Runs a net's batteries by model predictive control: in each time step it plans ahead, and applies the first step.

    Making one adds it to `net.controller`. Then call `run`, or pandapower's `run_timeseries` and read `result`.
    The plan holds the net's own limits on voltage, loading and external grids' power.
    docs/reference/columns.md lists all that is read from the net.
    The arguments up to `replan_steps` are attributes too. A change to one takes effect with the next run.

    Args:
        net: The pandapower net. The ConstControls that hold its profiles may also be added later.
        step_minutes: The length of a time step. If the steps are Timestamps, it is checked against their spacing.
        horizon_steps: How many steps a plan covers, such as 96 for a day of quarter-hours. For a smaller problem, give
            a list of block lengths in steps, such as `[1] * 8 + [4] * 22`. A block is planned for its mean values, and
            the present step is always a block of its own. Blocks of equal length are shifted to end on the clock, at a
            multiple of that length. There may be up to 20,000 blocks. The horizon ends early where the data end.
        objective: What to make least and which contracts to hold, as terms joined with `+`, such as
            `EnergyCost(250, 60) + Peak(9_000)`. The default is `Losses()`.
        storage: The indices of the storage rows to control. The default is all in service. The others count as loads.
        forecast: What the plan expects of the profiles after the present step, which it always knows exactly.
            Prices and scheduled changes are known whatever the forecast. See docs/guides/forecasts.md.

            - `"perfect"`: the true profiles.
            - `"persistence"`: the same time on the latest day that has happened, or else the present value.
            - `"cautious"`: the same time on that day of the last seven with the largest import or export then.
            - `"moving_average"`, a `MovingAverage` or a `NoisyForecast`: the true profiles, smoothed or with errors.
              Like `"perfect"`, these read the future.
            - A dict of DataFrames such as `{"load.p_mw": frame}`, each with time steps as rows and element indices as
              columns. What they leave out is forecast perfectly, with a note.
            - A function `(table, column, past, steps)`, called for each profile. `past` is a DataFrame of up to a week
              that ends with the present step. Return a row for each of `steps` and a column for each of `past.columns`.
        curtail: The indices of the sgens that may be curtailed to hold a limit, or `True` for all, asymmetric ones too.
            By default none may be, except those behind a converter or in an island.
        final_soc_percent: The least SoC that each battery should have at the horizon's end, from 0 to 100. It gives
            way to the net's limits and to serving load.
        formulation: `"convex"` linearises the load flow along the last plan. `"paper"` is the problem as Morstyn et al.
            print it. `"nonconvex"` solves the exact equations with IPOPT, and needs the extra `nonconvex`.
            See docs/method/method.md.
        constant_efficiency: Whether to plan with each `CellModel`'s efficiency at 70 % SoC and 5 % of the rating, in
            place of one that follows the SoC and the power.
        curtail_price: The cost of a curtailed MWh, 0 or more. With it, the plan curtails whenever that is cheaper.
            Without it, curtailing is a last resort. It does not allow curtailing: `curtail` does.
        shed_price: The cost of a MWh of load that is shed, 0 or more. With it, the plan sheds whenever that is cheaper,
            on a grid too. Without it, load is shed only in an island, as a last resort.
        time_limit_s: The most seconds that one call of the solver may take. A step that needs longer is run by the
            fallback rule, and counts in the summary's `fallback_steps`. By default there is no limit.
        warm_start: Whether each solve starts from the last solution. `False` solves each step from scratch, more
            slowly.
        dispatch: Other rows that the plan controls, as indices by table, such as `{"gen": [0], "load": [3]}`.
            With any, the net needs no battery. `"controllable"` takes the rows that pandapower's OPF would move.

            - `"gen"`: its P and its voltage setpoint. See docs/guides/islands.md.
            - `"sgen"`: its Q, within `sn_mva` and its Q limits. Also its P, if it has both P limits and no profile.
              No other controller may write that Q.
            - `"load"`: when it is served, if it has `max_delay_hours`. See docs/guides/flexible-loads.md.
            - `"trafo"`, `"trafo3w"`: its tap position. See docs/guides/taps.md.
        foresee_schedules: Whether the plan knows of outages, switching and changing limits that a profile drives.
            With `False`, each comes as a surprise. See docs/guides/known-changes.md.
        stored_value: What a MWh left in a battery at the horizon's end is worth to the plan. It keeps plans from ending
            empty, and is part of no reported cost. By default it is worked out from the prices and from the limits at
            risk. 0 turns it off. See docs/guides/stored-energy.md.
        explain: Whether the result also has the price at each bus, the value of stored energy and the limits that
            bound. That takes one more solve in each step. See docs/guides/explaining.md.
        three_phase: Whether to model each phase. `run_timeseries` then needs `run=pp.runpp_3ph`, which `run` and `step`
            choose by themselves. See docs/guides/three-phase.md.
        replan_steps: The most steps for which a plan is followed. More is faster, but answers a forecast's error later,
            which can lower the saving. A new plan comes sooner if following would pass a limit or set a new peak, or if
            the net, an SoC or a known price has changed.
        name, in_service, index: As for any pandapower controller.
        level: As for any pandapower controller. The default is the highest in the net, and at least 0. Within its level
            this controller acts last.

    Raises:
        BessError: An argument is not valid. Faults of the net are raised by the run's first step, or by `check`.

    Example:
        A battery charges in the cheap hour, and supplies the load in the dear one:

        >>> net = bess.cases.site(load_mw=pd.Series([0.1, 0.1]))
        >>> battery = bess.create_battery(net, bus=0, max_e_mwh=0.1, sn_mva=0.1, soc_percent=0, efficiency=1)
        >>> bill = bess.EnergyCost(buy=pd.Series([100, 300]))
        >>> mpc = bess.MPCController(net, step_minutes=60, horizon_steps=2, objective=bill)
        >>> mpc.run(net, time_steps=range(2)).p_mw[battery].round(3).tolist()
        [0.1, -0.1]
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
        """The last plan over its horizon, as a `LastPlan`. It is saved with the net.

        Raises:
            BessError: No step has run yet, or the last one was run by the fallback rule.
        """
        if (plan := self._last_plan()) is None:
            raise BessError("There is no plan: no step has run yet, or the last one used the fallback. Run a step.")
        return plan

    def step(self, net: Net, time_step: Any, *, soc_percent: Any = None, **load_flow_options: Any) -> pd.DataFrame:
        """Run one whole step of the net and all its controllers, from a loop of your own. No `OutputWriter` is called.

        Between two steps you may change prices, limits, forecasts, profiles and the net. A built-in term keeps its own
        copy of a Series, so set a new `objective` to change a price. Its terms must stay of the same kinds, at the same
        meters. `step_minutes`, `curtail_price`, `shed_price` and `three_phase` must stay the same too.
        See docs/guides/pandapower.md.

        Args:
            net: The net that holds this controller.
            time_step: The label by which profiles and prices are read. One later than the last adds to `result`, also
                after a gap. The last one again is decided anew, in place of the first time. An earlier one starts a
                new result.
            soc_percent: The SoC measured at the step's start: a number for all batteries, a list, or a dict or Series
                by index. A battery that is left out, or is NaN, keeps the SoC that the controller has worked out.
            **load_flow_options: Passed to pandapower's `runpp`, or with `three_phase` to `runpp_3ph`.

        Returns:
            A DataFrame by battery, with `p_mw` and `q_mvar` in this step and `soc_percent` at its end.

        Raises:
            BessError: Something has changed that must stay the same, or the input has faults. All is left as it was.
            LoadflowNotConverged: The load flow diverged. The step is recorded first.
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
