"""The model predictive controller. This module's path is part of every saved net that holds one."""

import importlib.util
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.forecast import as_forecaster
from pp_bess_mpc.control.policies import Planning, Policy
from pp_bess_mpc.control.settings import Settings, as_blocks, number
from pp_bess_mpc.control.setup import Setup
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.dispatch import as_dispatch, indices
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.objective import Objective
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import FORMULATIONS, Options
from pp_bess_mpc.mpc.terms import Term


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
        curtail: `True` or a list of the sgens that may be curtailed to hold a limit. Those behind a converter or in an
            island always may be.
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
        name, in_service, level, index: As for any pandapower controller. The level defaults to the highest in the
            net, and at least 0.
    """

    _ARGUMENTS = (
        *BatteryController._ARGUMENTS,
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
    )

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
        self.dispatch = as_dispatch(dispatch) or None
        self.foresee_schedules, self.stored_value = foresee_schedules, stored_value
        super().__init__(
            net,
            step_minutes,
            objective=objective,
            storage=storage,
            name=name,
            in_service=in_service,
            level=level,
            index=index,
        )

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
            forecaster=forecaster,
            frames=frames,
            curtail=curtail,
            options=options,
            foresee_schedules=bool(self.foresee_schedules),
            stored_value=optional("stored_value", -1e30, 1e30, "a price per MWh, 0 for none, or None for the default"),
            dispatch=as_dispatch(self.dispatch),
        )

    def _policy(self, setup: Setup, settings: Settings) -> Policy:
        if self.formulation == "nonconvex" and importlib.util.find_spec("casadi") is None:
            raise BessError('formulation="nonconvex" needs casadi. Install it with: pip install casadi')
        return Planning(Planner(Objective(settings.objective, setup.storage), settings.options), self._plans)


def _as_curtail(curtail: Any) -> bool | list[int]:
    if curtail is None or isinstance(curtail, bool | np.bool_):
        return bool(curtail)
    return indices("curtail", curtail, "sgen")
