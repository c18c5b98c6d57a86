"""What the report says of a hosting capacity: the factor, and the limits that stop it."""

from typing import Any

import pandas as pd

from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import amount, counted, number, step_text
from pp_bess_mpc.results.data import RunData

_MOST_ROWS = 12
_LIMITS = {
    "max_vm_pu": "the highest voltage",
    "min_vm_pu": "the lowest voltage",
    "max_loading_percent": "the loading",
    "max_unbalance_percent": "the unbalance",
    "converter_max_i_ka": "the current",
    "max_e_mwh": "the capacity",
    "min_e_mwh": "the lowest SoC",
    "sn_mva": "the rating",
    "import_mw": "the import limit",
    "export_mw": "the export limit",
}
_POWERS = {
    ("storage", "max_p_mw"): "the charging power",
    ("storage", "min_p_mw"): "the discharging power",
    ("ext_grid", "max_p_mw"): "the import limit",
    ("ext_grid", "min_p_mw"): "the export limit",
}


def _limit(names: ElementNames, table: str, element: Any, limit: str) -> str:
    words = _POWERS.get((table, limit)) or _LIMITS.get(limit, limit)
    return words if pd.isna(element) else f"{words} of {names(table, int(element))}"


def stopped_by(result: RunData) -> tuple[str, str] | None:
    """The limit that restricts the factor most, and its time step."""
    if result.hosting_limits.empty:
        return None
    first = result.hosting_limits.iloc[0]
    return _limit(ElementNames(result), first.table, first.element, first.limit), step_text(first.step)


def _size(label: str, summary: dict[str, Any], share: float, context: str) -> KeyFigure:
    """That share of what is hosted. A plant goes by its rating, which its profile may never reach."""
    peak = amount(share * summary["hosted_mw"], "MW")
    if (sn_mva := summary.get("hosted_sn_mva")) is None:
        return KeyFigure(label, peak, f"at the profile's peak; {context}")
    return KeyFigure(label, amount(share * sn_mva, "MVA"), f"rated, with {peak} at the profile's peak; {context}")


def hosting_figures(result: RunData) -> list[KeyFigure]:
    summary = result.summary
    if (factor := summary.get("hosting_factor")) is None:
        return []
    is_load, percent = "load" in result.settings["hosted"], result.settings["curtail_percent"]
    context = f"{number(factor)} times the present {'load' if is_load else 'generation'}"
    context += f", with up to {percent:g} % {'shed' if is_load else 'curtailed'}" if percent else ""
    figures = [_size("Hosting capacity", summary, 1.0, context)]
    if len(result.batteries) and factor and (idle := summary["idle_hosting_factor"]) is not None:
        figures.append(_size("With idle batteries", summary, idle / factor, f"a factor of {number(idle)}"))
    if found := stopped_by(result):
        figures.append(KeyFigure("Stopped by", found[0], f"at time step {found[1]}"))
    return figures


def hosting_section(result: RunData) -> dict[str, Any] | None:
    """A row for each limit, with the step in which it restricts the factor most."""
    if result.hosting_limits.empty:
        return None
    names, rows = ElementNames(result), []
    by_limit = result.hosting_limits.groupby(["table", "element", "limit"], sort=False, dropna=False)
    for (table, element, limit), steps in list(by_limit)[:_MOST_ROWS]:
        unit, size = ("0.01 pu", 0.01) if steps.unit.iloc[0] == "pu" else (f"1 {steps.unit.iloc[0]}", 1.0)
        gain = size * steps.factor_per_unit.sum(min_count=1)
        eased = number(None) if pd.isna(gain) else f"+{number(gain)} for {unit}"
        words = _limit(names, table, element, limit)
        rows.append((words[0].upper() + words[1:], step_text(steps.step.iloc[0]), counted(len(steps), "step"), eased))
    return {"rows": rows, "more": by_limit.ngroups - len(rows)}
