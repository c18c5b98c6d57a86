"""Which key figures open the report, and in what order. Each further run beside the result gets one."""

from dataclasses import replace

import pandas as pd

from pp_bess_mpc.report.headline import saving as savings
from pp_bess_mpc.report.headline.investment import Case, size_figures
from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.report.headline.outcomes import advantage, outcomes
from pp_bess_mpc.report.headline.riding_through import ride_through_figures
from pp_bess_mpc.report.headline.run_figures import run_figures
from pp_bess_mpc.report.sections.hosting import hosting_figures
from pp_bess_mpc.report.wording import brief_amount, counted, joined, length_of, money
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, RESERVED, SCHEDULE

_LIMITS = "Limits violated"


def all_key_figures(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    outages = beside_closed_loop(result, ride_through_figures(result))
    return [*hosting_figures(result), *_of_the_run(result, baseline), *outages]


def beside_closed_loop(result: RunData, figures: list[KeyFigure]) -> list[KeyFigure]:
    """`figures` are the result's own. If the report adds a closed loop, each leads with that run's or is marked."""
    if CLOSED_LOOP not in result.other_runs.index:
        return figures
    run = result.other_runs.loc[CLOSED_LOOP]
    real = {
        _LIMITS: counted(int(run.violation_steps), "step"),
        "Energy curtailed": brief_amount(run.curtailed_mwh, "MWh"),
    }
    if pd.notna(run.get("peak_import_mw")):  # Format 2 did not keep it.
        real["Peak import"] = brief_amount(run.peak_import_mw, "MW")

    def marked(one: KeyFigure) -> KeyFigure:
        if one.label not in real:
            return one if "no battery" in one.label else replace(one, context=joined("with foresight", one.context))
        own = f"{one.value} with foresight"
        return KeyFigure(one.label, real[one.label], joined("in closed loop", own, one.context))

    return list(map(marked, figures))


def _of_the_run(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    """What was asked comes first: an investment's worth, or else money, or else the limits."""
    first, *rest = run_figures(result, baseline)
    if (found := outcomes(result, baseline)) is not None and found.without is not None:
        # The investment's figures already give the saving and the limits, so the run's own would repeat them.
        case = Case(result, found).key_figures()
        told = {one.label.replace("Limits cleared", _LIMITS) for one in case}
        rest = beside_closed_loop(result, [one for one in rest if one.label not in told])
        return [*size_figures(result), *case, *_own_rules(result, baseline), *rest]
    figures = [first, *_within_reach(result, baseline), *_own_rules(result, baseline), *rest]
    if not savings.is_money(result) and baseline.summary.get("violation_steps"):
        figures.sort(key=lambda figure: figure.label != _LIMITS)
    return [*size_figures(result), *figures]


def _within_reach(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    if SCHEDULE not in result.other_runs.index:
        return []
    return [_of_other_run(result, baseline, SCHEDULE, "within reach", "by the best schedule, with")]


def _own_rules(result: RunData, baseline: Baseline) -> list[KeyFigure]:
    rules = result.other_runs.index.difference(RESERVED, sort=False)
    return [_of_other_run(result, baseline, name, f'by the rule "{name}"', "with") for name in rules]


def _of_other_run(result: RunData, baseline: Baseline, name: str, whose: str, lead: str) -> KeyFigure:
    """Its saving against the same baseline, or else its cost or its losses."""
    other, saving = result.other_runs.loc[name], savings.saving(result, baseline)
    context = f"in {length_of(result)}, {lead} {counted(int(other.violation_steps), 'step')} past a limit"
    context += f" and {brief_amount(other.curtailed_mwh, 'MWh')} curtailed" if other.curtailed_mwh else ""
    context += f" and {brief_amount(other.shed_mwh, 'MWh')} shed" if other.shed_mwh else ""
    if not savings.is_money(result):
        return KeyFigure(f"Losses {whose}", brief_amount(other.loss_mwh, "MWh"), context)
    if saving is None:
        return KeyFigure(f"Cost {whose}", money(other.cost, result.currency), context)
    saved = saving.total + advantage(result, baseline, name)
    return KeyFigure(f"Saving {whose}", money(saved, result.currency), context)
