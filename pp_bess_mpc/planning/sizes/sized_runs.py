"""The runs of a net with sized batteries and PV, and what they say of the investment."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.planning.closed_loop import without_foresight
from pp_bess_mpc.planning.notes import without_warnings
from pp_bess_mpc.planning.scheduling import best_replay
from pp_bess_mpc.planning.sizes.candidates import Candidates, Design
from pp_bess_mpc.report.headline.saving import is_money, stored_price
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.appraising import appraisal_of, battery_assets, keep_terms, scaling_notes
from pp_bess_mpc.results.baseline import SKIPPED
from pp_bess_mpc.results.finance import Appraisal, Finance, appraise, asset_table
from pp_bess_mpc.results.other_runs import (
    CLOSED_LOOP,
    NPV_BY_SIZE,
    WITHOUT,
    make_pending,
    set_beside,
    set_no_supply_beside,
    yearly_cost,
    yearly_saving_of,
)

_FACTORS = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5)
"""The multiples of the new batteries at which the NPV is shown."""


def scheduled(candidates: Candidates, design: Design, steps: list[Any], verbose: bool) -> Result:
    net, indices, options = candidates.built(design)
    if design.batteries.empty and candidates.needs_a_battery:
        raise BessError(
            "No battery pays at this shed_price, so nothing would hold the island. Raise it, or leave it out."
        )
    return best_replay(net, steps, candidates.step_minutes, options, verbose, net.storage.soc_percent[indices])[0]


def quietly(candidates: Candidates, design: Design, steps: list[Any]) -> Result:
    with without_warnings():
        return scheduled(candidates, design, steps, verbose=False)


def closed_loop(candidates: Candidates, design: Design, steps: list[Any], **as_given: Any) -> Result:
    net, _, options = candidates.built(design)
    return without_foresight(net, steps, candidates.step_minutes, options | as_given)


def plan_other_runs(result: Result, candidates: Candidates, design: Design, steps: list[Any], **as_given: Any) -> None:
    """List the runs that the appraisal or the report will make. `as_given` are the closed loop's arguments."""
    result._pending_runs = {}
    if design.is_nothing:
        set_beside(result, WITHOUT, result)
    elif candidates.needs_a_battery:
        set_no_supply_beside(result)
    else:
        nothing = Design(design.batteries.iloc[:0], 0 * design.pv_mw)
        result._pending_runs[WITHOUT] = partial(quietly, candidates, nothing, steps)
    if len(design.batteries):
        result._pending_runs[CLOSED_LOOP] = partial(closed_loop, candidates, design, steps, **as_given)
        result._pending_runs[NPV_BY_SIZE] = partial(npv_by_size, result, candidates, design, steps)


def keep_prices(
    result: Result, candidates: Candidates, design: Design, batteries: pd.DataFrame, steps: list[Any]
) -> None:
    """Fill in the result's `sizing`, `sized_pv` and `assets`. `batteries` are the design's, by their index."""
    of_batteries, of_pv = candidates.annual_prices(design)
    annual_price = of_batteries.set_axis(batteries.index)
    investment = candidates.investment(annual_price, candidates.life_years)
    result.sizing = batteries.assign(annual_price=annual_price, investment=investment)
    if len(candidates.pv):
        pv = {"mw": design.pv_mw, "annual_price": of_pv, "life_years": candidates.pv.life_years}
        result.sized_pv = pd.DataFrame(pv).assign(investment=candidates.investment(of_pv, candidates.pv.life_years))
    if candidates.finance is None:
        return
    share = 1.0
    if candidates.ageing is not None and len(batteries) and design.pv_mw.any():
        share = _batteries_share(result, candidates, design, steps)
    keep_terms(result, _assets(result, candidates, share), candidates.finance)


def _assets(result: Result, candidates: Candidates, batteries_share: float) -> pd.DataFrame:
    assets = battery_assets(result, result.sizing.investment, candidates.life_years, candidates.ageing, batteries_share)
    if (pv := result.sized_pv).empty:
        return assets
    return pd.concat([assets, asset_table([f"sgen {index}" for index in pv.index], pv.investment, pv.life_years)])


def _batteries_share(result: Result, candidates: Candidates, design: Design, steps: list[Any]) -> float:
    """The share of the saving that the batteries add to the PV's. Only that share fades as they age."""
    if candidates.needs_a_battery:
        return 1.0
    with_pv, saving = yearly_cost(quietly(candidates, design.with_batteries_times(0), steps)), _saving(result)
    return float(np.clip((with_pv - yearly_cost(result)) / saving, 0, 1)) if saving > 0 else 1.0


def _saving(result: Result) -> float:
    """A year's saving of the sizing's schedule, against the net with nothing new."""
    make_pending(result, WITHOUT)
    return yearly_saving_of(result, stored_price=stored_price(result, SKIPPED) or 0.0) if is_money(result) else 0.0


def appraisal(result: Result) -> Appraisal | None:
    if "finance" not in result.settings:
        return None
    saving, notes = _saving(result), scaling_notes(result)
    notes.append("The saving is that of the best schedule, with perfect foresight. A real controller gains less.")
    if np.isnan(saving):
        raise BessError("The runs with and without the new equipment cannot be compared. See .result.notes.")
    without = result.other_runs.loc[WITHOUT]
    if not is_money(result):
        notes.append("The objective has no prices, so the NPV is only the cost of what is built.")
    if without.violation_steps > result.summary["violation_steps"]:
        notes.append("It puts no value on the limits that are cleared.")
    if without.shed_mwh + without.unsupplied_mwh and result.settings["shed_price"] is None:
        notes.append("It puts no value on the load that would be lost without them. shed_price gives it one.")
    return appraise(result.assets, saving, Finance(**result.settings["finance"]), notes)


def npv_by_size(result: Result, candidates: Candidates, design: Design, steps: list[Any]) -> pd.DataFrame:
    """With all new batteries made larger or smaller alike, and the PV as chosen. Each size is scheduled anew."""
    rows = {}
    for factor in _FACTORS[candidates.needs_a_battery :]:
        scaled = design.with_batteries_times(factor)
        run = result if factor == 1 else quietly(candidates, scaled, steps)
        saving, case = _saving(result) + is_money(result) * (yearly_cost(result) - yearly_cost(run)), None
        if candidates.finance is not None:
            built = result.sizing.iloc[: len(scaled.batteries)]
            run.sizing = built.assign(investment=factor * built.investment)
            run.sized_pv = result.sized_pv
            keep_terms(run, _assets(run, candidates, result.assets.saving_share.sum()), candidates.finance)
            case = appraisal_of(run, saving)
        rows[factor] = {
            **scaled.batteries[["max_e_mwh", "sn_mva"]].sum(),
            "yearly_saving": saving,
            "net_yearly_saving": saving - sum(part.sum() for part in candidates.annual_prices(scaled)),
            "npv": np.nan if case is None else case.npv,
            "violation_steps": run.summary["violation_steps"],
            "lost_load_mwh": run.summary["shed_mwh"] + run.summary["unsupplied_mwh"],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("factor")
