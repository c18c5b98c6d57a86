"""A study's `[finance]`, for a run that is no sizing."""

from pp_bess_mpc.report.saving import is_money
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.appraising import keep_terms, run_assets
from pp_bess_mpc.study.schema.money import FinanceSpec
from pp_bess_mpc.study.schema.study import StudySpec


def finance_notes(spec: StudySpec) -> list[str]:
    if spec.finance is None or spec.finance.investment is not None or spec.sizing or spec.sweep:
        return []
    return ["[finance] has no investment, so the run is not appraised. Give it what the batteries cost."]


def keep_finance(result: Result, spec: FinanceSpec | None) -> None:
    """Leave the terms in the result, so that its report has the appraisal. A sizing has left its own."""
    if spec is None or spec.investment is None or "annual_price" in result.sizing:
        return
    if not is_money(result):
        result.notes.append("The objective has no prices, so the run is not appraised. Give it one such as buy.")
        return
    ageing = spec.ageing_model() if len(result.batteries) else None
    keep_terms(result, run_assets(result, spec.investment, spec.terms(), spec.life_years, ageing), spec.terms())
