"""The investment case in words: the figures that lead the report, and its section with the sizes and the cash flow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.report.headline.outcomes import Outcome, Outcomes
from pp_bess_mpc.report.headline.saving import is_money
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import amount, brief_amount, counted, joined, length_of, money, number
from pp_bess_mpc.results.appraising import built_pv, is_sized, scaling_notes
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.summary import not_served_mwh
from pp_bess_mpc.results.yearly import yearly

_UNKNOWN = number(None)
_NEVER_YEARS = 1000
_BOUGHT_AGAIN = {"storage": "Batteries are bought", "sgen": "PV is bought"}
_FLOWS = {
    "investment": "Investment",
    "saving": "Saving",
    "upkeep": "Upkeep",
    "replacement": "Replacement",
    "residual": "Life left",
    "net": "Net",
    "discounted": "Discounted",
}


class Case:
    """Puts the outcomes of an investment into words."""

    def __init__(self, result: RunData, found: Outcomes) -> None:
        self._result, self._found, self._in_money = result, found, is_money(result)
        self._terms = result.settings.get("finance", {})
        self._scaled = f"scaled up from {length_of(result)}" if scaling_notes(result) else ""

    def key_figures(self) -> list[KeyFigure]:
        """The NPV and the payback where there are prices, and then the limits that are cleared."""
        lead, figures = self._found.headline, []
        if lead.appraisal is not None:
            rate = f"at {self._terms['discount_percent']:g} %"
            figures.append(self._figure(f"NPV over {self._terms['years']:g} years", self._npv, rate, self._scaled))
            irr = "" if self._irr(lead) == _UNKNOWN else f"IRR {self._irr(lead)}"
            figures.append(self._figure("Payback", self._payback, irr, self._scaled))
            figures.append(self._figure("Saving a year", self._saving, "", self._scaled))
            figures += self._beyond_pv()
        elif self._in_money and np.isfinite(lead.yearly_saving):
            figures.append(
                self._figure("Simple payback", self._payback, f"saving {self._saving(lead)} a year", self._scaled)
            )
        if (without := self._found.without) is None:
            return figures
        if without.figures["violation_steps"]:
            figures.append(self._figure("Limits cleared", self._cleared, "", f"over {length_of(self._result)}"))
        if lost_mwh := not_served_mwh(without.figures):
            after = f"{brief_amount(lost_mwh, 'MWh')} without it, in {length_of(self._result)}"
            figures.append(self._figure("Load not served", self._unserved, "", after))
        if not self._in_money:
            label = "Losses saved" if self._losses_saved(lead) >= 0 else "Extra losses"
            context = joined("with no prices, there is no payback", self._scaled)
            figures.append(KeyFigure(label, f"{brief_amount(abs(self._losses_saved(lead)), 'MWh')} a year", context))
        return figures

    def _beyond_pv(self) -> list[KeyFigure]:
        """What the new batteries add to the NPV of the same new PV alone."""
        result = self._result
        alone = result.npv_by_size.get("npv", {}).get(0.0, np.nan)
        if built_pv(result).empty or np.isnan(alone):
            return []

        def added(run: Outcome) -> str:
            return _UNKNOWN if run.appraisal is None else money(run.appraisal.npv - alone, result.currency)

        is_planned = len(result.batteries) > len(result.sizing) or result.settings.get("dispatch")
        after = f"the same PV alone has {money(alone, result.currency)}{' with foresight' if is_planned else ''}"
        return [self._figure("NPV that the batteries add", added, "", joined(after, self._scaled))]

    def _figure(self, label: str, words: Callable[[Outcome], str], before: str, after: str) -> KeyFigure:
        """The headline's value, with that of perfect foresight beside it."""
        real, best, foresight = self._found.real, self._found.best, self._found.foresight
        how = "in closed loop" if real else foresight if len(self._result.batteries) else ""
        bound = f"{words(best)} {foresight}" if real and best else ""
        return KeyFigure(label, words(self._found.headline), joined(f"{before} {how}".strip(), bound, after))

    def _npv(self, run: Outcome) -> str:
        return _UNKNOWN if run.appraisal is None else money(run.appraisal.npv, self._result.currency)

    def _irr(self, run: Outcome) -> str:
        percent = np.nan if run.appraisal is None else run.appraisal.irr_percent
        return _UNKNOWN if np.isnan(percent) else f"{percent:,.1f} %"

    def _payback(self, run: Outcome) -> str:
        if np.isnan(run.yearly_saving):
            return _UNKNOWN
        if run.appraisal is not None:
            years, never = run.appraisal.payback_years, f"not in {self._terms['years']:g} years"
        else:
            years, never = bought(self._result) / run.yearly_saving if run.yearly_saving > 0 else np.inf, "never"
        return never if years > _NEVER_YEARS else f"{years:.1f} years"

    def _saving(self, run: Outcome) -> str:
        return money(run.yearly_saving, self._result.currency)

    def _losses_saved(self, run: Outcome) -> float:
        """In MWh a year."""
        without = self._found.without
        if without is None or run is without:
            return np.nan
        return yearly(self._result, without.figures["loss_mwh"] - run.figures["loss_mwh"], None)

    def _unserved(self, run: Outcome) -> str:
        return brief_amount(not_served_mwh(run.figures), "MWh")

    def _cleared(self, run: Outcome) -> str:
        assert self._found.without is not None
        before = int(self._found.without.figures["violation_steps"])
        return f"{max(before - int(run.figures['violation_steps']), 0):,} of {counted(before, 'step')}"

    def section(self) -> dict[str, Any]:
        """For the template: a row for each way of running, and the headline's cash flow."""
        found = self._found
        runs = [run for run in dict.fromkeys((found.real, found.own, found.best, found.without)) if run is not None]
        columns: dict[str, Callable[[Outcome], str]] = {}
        if not self._in_money:
            columns["Losses saved a year"] = lambda run: brief_amount(self._losses_saved(run), "MWh")
        elif self._terms:
            columns = {"Saving a year": self._saving, "NPV": self._npv, "IRR": self._irr, "Payback": self._payback}
        else:
            columns = {"Saving a year": self._saving, "Simple payback": self._payback}
        if self._in_money:
            columns["Operating cost a year"] = lambda run: money(run.yearly_cost, self._result.currency)
        columns["Steps past a limit"] = lambda run: f"{run.figures['violation_steps']:,.0f}"
        if any(run.figures["curtailed_mwh"] for run in runs):
            columns["Curtailed"] = lambda run: brief_amount(run.figures["curtailed_mwh"], "MWh")
        if any(not_served_mwh(run.figures) for run in runs):
            columns["Load not served"] = self._unserved
        return {
            "sizes": _sizes(self._result),
            "headings": list(columns),
            "runs": [(run.label, [words(run) for words in columns.values()]) for run in runs],
            "scaled": bool(self._scaled),
            "in_money": self._in_money,
            "terms": self._terms,
            "life_years": self._result.settings.get("life_years"),
            "lives": _lives(self._result),
            "flow_headings": list(_FLOWS.values()),
            "cash_flow": _cash_flow(found.headline),
        }


def _lives(result: RunData) -> str:
    """A sentence for each kind of asset, on when it is bought again."""
    lives: dict[str, list[float]] = {}
    for name, asset in result.assets.iterrows():
        kind = name.split()[0]
        if kind != "sgen" or asset.investment > 0:
            lives.setdefault(_BOUGHT_AGAIN.get(kind, "The investment is made"), []).append(asset.life_years)
    spans = {what: dict.fromkeys(f"{end(years):.3g}" for end in (min, max)) for what, years in lives.items()}
    return " ".join(f"{what} again after {' to '.join(span)} years." for what, span in spans.items())


def _cash_flow(run: Outcome) -> list[tuple[str, list[str]]]:
    if run.appraisal is None:
        return []
    table = run.appraisal.table[list(_FLOWS)]
    rows = [*table.iterrows(), ("Total", table.sum())]
    return [(str(year), [number(value, 0) if value else "" for value in row]) for year, row in rows]


def bought(result: RunData) -> float:
    """The investment of a sizing."""
    return float(sum(rows.investment.sum() for rows in (result.sizing, built_pv(result)) if len(rows)))


def size_figures(result: RunData) -> list[KeyFigure]:
    """What a sizing chose."""
    if not is_sized(result):
        return []
    pv = [KeyFigure("New PV", "None")] if len(result.sized_pv) else []
    if len(built := built_pv(result)):
        pv = [KeyFigure("New PV", amount(built.mw.sum(), "MW"), _price(result, built))]
    if (sizes := result.sizing).empty:
        return [KeyFigure("New batteries", "None"), *pv]
    size = f"{amount(sizes.max_e_mwh.sum(), 'MWh')}, {amount(sizes.sn_mva.sum(), 'MVA')}"
    sites = f"at {counted(len(sizes), 'site')}, " if len(result.buses) > 1 else ""
    return [KeyFigure("New batteries", size, f"{sites}{_price(result, sizes)}"), *pv]


def _price(result: RunData, rows: pd.DataFrame) -> str:
    if "finance" in result.settings:
        return f"for {money(rows.investment.sum(), result.currency)}, paid at the start"
    return f"for {money(rows.annual_price.sum(), result.currency)} a year"


def _sizes(result: RunData) -> list[tuple[str, list[str]]]:
    """A row for each thing that a sizing built, and their total if there are several."""
    if not is_sized(result):
        return []
    names = ElementNames(result)

    def prices(row: pd.Series) -> list[str]:
        return [money(row[name], result.currency) for name in ("annual_price", "investment")]

    rows = [
        (
            f"Battery at {names('bus', int(row.bus))}",
            [amount(row.max_e_mwh, "MWh"), amount(row.sn_mva, "MVA"), *prices(row)],
        )
        for _, row in result.sizing.iterrows()
    ]
    pv = built_pv(result)
    rows += [(names("sgen", index), ["", amount(row.mw, "MW"), *prices(row)]) for index, row in pv.iterrows()]
    return rows + (
        [("Total", ["", "", *prices(result.sizing.sum().add(pv.sum(), fill_value=0))])] if len(rows) > 1 else []
    )
