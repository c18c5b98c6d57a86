"""A study's `[finance]`, for a run that is no sizing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.closed_loop import without_foresight
from pp_bess_mpc.planning.inputs import for_whole_period, without_our_controllers
from pp_bess_mpc.planning.scheduling import schedule
from pp_bess_mpc.report.headline.saving import is_money
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.appraising import is_sized, keep_terms, run_assets
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, SCHEDULE
from pp_bess_mpc.study.schema.money import FinanceSpec
from pp_bess_mpc.study.schema.study import StudySpec


def finance_notes(spec: StudySpec) -> list[str]:
    if spec.finance is None or spec.finance.investment is not None or spec.sizing or spec.sweep:
        return []
    return ["[finance] has no investment, so the run is not appraised. Give it what the batteries cost."]


def missing_run(
    spec: StudySpec, net: Net, steps: pd.Index, minutes: float, options: dict[str, Any]
) -> dict[str, Callable[[], Result]]:
    """The further run that the report needs, by its name in `other_runs`.

    An appraisal shows a closed loop with a real forecast, and the best schedule as its upper bound. If the study's own
    run reads the future, the closed loop is missing. Otherwise the schedule is.
    """
    kind, control = spec.controller.type, spec.controller
    if spec.finance is None or spec.finance.investment is None or kind in ("size", "idle"):
        return {}
    if not (net.storage.in_service.any() or options.get("dispatch")):
        return {}
    net_copy, options = without_our_controllers(net), {key: one for key, one in options.items() if key != "rule"}
    if kind == "schedule" or (kind == "mpc" and control.forecast.type not in ("persistence", "cautious")):
        return {CLOSED_LOOP: partial(without_foresight, net_copy, list(steps), minutes, options)}
    return {SCHEDULE: partial(schedule, net_copy, steps, minutes, verbose=False, **for_whole_period(options)[0])}


def keep_finance(result: Result, spec: FinanceSpec | None) -> None:
    """Leave the terms in the result, so that its report has the appraisal. A sizing has left its own."""
    if spec is None or spec.investment is None or is_sized(result):
        return
    if not is_money(result):
        result.notes.append("The objective has no prices, so the run is not appraised. Give it one such as buy.")
        return
    ageing = spec.ageing_model() if len(result.batteries) else None
    keep_terms(result, run_assets(result, spec.investment, spec.terms(), spec.life_years, ageing), spec.terms())
