"""A study's `[finance]`, for a run that is no sizing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.closed_loop import without_foresight
from pp_bess_mpc.planning.inputs import for_whole_period, without_our_controllers
from pp_bess_mpc.planning.scheduling import schedule
from pp_bess_mpc.report.headline.forecast import has_foresight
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


def further_runs(
    spec: StudySpec, net: Net, steps: pd.Index, minutes: float, options: dict[str, Any]
) -> dict[str, Callable[[], Result]]:
    """The runs that an appraisal may need beside the study's own, by their names in `other_runs`.

    It shows a closed loop with a real forecast, and the best schedule as its upper bound. `add_missing_runs` chooses.
    """
    kind = spec.controller.type
    if spec.finance is None or spec.finance.investment is None or kind in ("size", "idle"):
        return {}
    if not (net.storage.in_service.any() or options.get("dispatch")):
        return {}
    options = {key: one for key, one in options.items() if key != "rule"}
    runs: dict[str, Callable[[], Result]] = {}
    if kind in ("mpc", "schedule"):
        runs[CLOSED_LOOP] = partial(without_foresight, without_our_controllers(net), list(steps), minutes, options)
    if kind != "schedule":
        whole = for_whole_period(options)[0]
        runs[SCHEDULE] = partial(schedule, without_our_controllers(net), steps, minutes, verbose=False, **whole)
    return runs


def add_missing_runs(result: Result, runs: dict[str, Callable[[], Result]]) -> None:
    """Leave them for `save` to make. A run that read nothing ahead is itself the closed loop."""
    if missing := {name: run for name, run in runs.items() if name != CLOSED_LOOP or has_foresight(result)}:
        result._pending_runs = {**(result._pending_runs or {}), **missing}


def keep_finance(result: Result, spec: FinanceSpec | None) -> None:
    """Leave the terms in the result, so that its report has the appraisal. A sizing has left its own."""
    if spec is None or spec.investment is None or is_sized(result):
        return
    if not is_money(result):
        result.notes.append("The objective has no prices, so the run is not appraised. Give it one such as buy.")
        return
    ageing = spec.ageing_model() if len(result.batteries) else None
    keep_terms(result, run_assets(result, spec.investment, spec.terms(), spec.life_years, ageing), spec.terms())
