"""Why a battery never charged or discharged, in words."""

from typing import Any

import pandas as pd

from pp_bess_mpc.report.headline.saving import currency_of
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import counted, duration, money, shortened
from pp_bess_mpc.results.comparing import IDLE, title_of
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import by_phase

_STILL_SHARE = 1e-3
"""A battery whose power stays below this share of its rating has not moved."""
_MOST_NAMED = 3


def _price_range(prices: pd.Series, currency: str | None) -> str:
    low, high = money(prices.min(), currency), money(prices.max(), currency)
    return low if low == high else f"{low} to {high}"


def _why_no_gain(result: RunData) -> str:
    """Why a plan that was free to move a battery chose not to."""
    prices, horizon = result.prices, result.settings.get("horizon_steps")
    reach = "its horizon"
    if horizon:
        steps = sum(horizon) if isinstance(horizon, list) else horizon
        reach += f" of {duration(steps * result.settings['step_minutes'])}"
    if "energy_cost_buy" in prices:
        buy, sell = (_price_range(prices[f"energy_cost_{way}"], currency_of(result)) for way in ("buy", "sell"))
        wear = f", and wear cost {_price_range(prices.wear, currency_of(result))} each way" if "wear" in prices else ""
        return (
            f"Within {reach}, the plan found no cycle that paid for its losses. A MWh was bought for {buy} and sold "
            f"for {sell}{wear}."
        )
    if [key for key in result.summary if key.startswith("cost_")] == ["cost_losses"]:
        return (
            f"The objective counts only losses, and within {reach} a cycle would have lost more in the battery than "
            "it saved in the net. An energy price or a peak price gives a battery a reason to move."
        )
    return f"Within {reach}, the plan found no move that lowered the objective by more than it cost."


def _has_moved(battery: Any, *powers: pd.DataFrame) -> bool:
    return any(power[battery.Index].abs().max() > _STILL_SHARE * battery.sn_mva for power in powers)


def _reason(result: RunData, battery: Any) -> str:
    steps = result.steps
    if title_of(result) == IDLE:
        return "This controller leaves the batteries idle, as a baseline."
    if (steps.fallback | ~steps.converged).all():
        return "No step had both a plan and a load flow."
    if battery.max_p_mw <= 0 <= battery.min_p_mw:
        return "Both limits on active power were 0 at the start."
    if battery.bus in result.vm_pu and result.vm_pu[battery.bus].isna().all():
        return "The bus was never supplied."
    empty, full = battery.start_soc_percent <= battery.min_soc_percent + 0.01, battery.start_soc_percent >= 99.99
    state = (
        "The run began with no energy to give. " if empty else "The run began with no room to charge. " if full else ""
    )
    if title_of(result) == "Self-consumption":
        return f"{state}The rule found no surplus that it could store, and no deficit that it could cover."
    if _has_moved(battery, *by_phase(result, "p_{}_mw").values()):
        return f"{state}Active power was only moved from one phase to another, which needs no stored energy."
    gave_q = _has_moved(battery, result.q_mvar, *by_phase(result, "q_{}_mvar").values())
    return state + _why_no_gain(result) + (" Only reactive power was used." if gave_q else "")


def why_still(result: RunData) -> list[str]:
    """A remark for each group of batteries that neither charged nor discharged for the same reason."""
    groups: dict[str, list[Any]] = {}
    for battery in result.batteries.loc[result.p_mw.columns].itertuples():
        if not _has_moved(battery, result.p_mw):
            groups.setdefault(_reason(result, battery), []).append(battery)
    remarks, name = [], ElementNames(result)
    for reason, still in groups.items():
        names = [shortened(name("storage", one.Index), 50) for one in still]
        who = ", ".join(names[:_MOST_NAMED])
        if len(still) > _MOST_NAMED:
            who += f" and {counted(len(still) - _MOST_NAMED, 'other')}"
        remarks.append(f"{who} never charged or discharged. {reason}")
    return remarks
