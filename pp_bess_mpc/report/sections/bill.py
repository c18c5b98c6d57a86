"""The report's bill: a line for each meter, period and term, beside the baseline's."""

from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report.headline.saving import is_money, why_no_saving
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import brief_amount, money_decimals, number
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData

_KEYS = ["meter", "period", "term", "item"]
_MOST_LINES = 400
_NO_EXPORT_MWH = 1e-6
"""A meter that never exports more than this in a period gets no lines for it."""
_ITEMS = {"peak": "Peak", "import": "Import", "export": "Export"}


def _meter_title(result: RunData, meter: str) -> str:
    if meter in ("", "grid"):
        return "the grid connection" if meter else "no meter"
    return ElementNames(result).of_column(meter)


def _label(term: str, item: str) -> str:
    words = term.replace("_", " ")
    if not item:
        return words.capitalize()
    if term == "reserve":
        return f"Reserve held, {item.replace('both', 'both ways')}"
    return _ITEMS[item] if term in ("peak", "energy_cost") else f"{_ITEMS[item]}, {words}"


def _beside(result: RunData, baseline: Baseline) -> pd.DataFrame | None:
    """The baseline's bill, if it has the same lines at the meters."""
    if baseline.bill is None or baseline.bill.empty or why_no_saving(result, baseline):
        return None
    ours, other = (bill[bill.meter != ""] for bill in (result.bill, baseline.bill))
    return other if ours[_KEYS].to_numpy().tolist() == other[_KEYS].to_numpy().tolist() else None


def bill_tables(result: RunData, baseline: Baseline) -> list[dict[str, Any]]:
    """A table for each meter. What belongs to no meter is in the table of all figures."""
    if result.bill.empty or not is_money(result):
        return []
    other = _beside(result, baseline)
    bills = [result.bill[result.bill.meter != ""], *([] if other is None else [other])]
    tables = []
    for meter in bills[0].meter.unique():
        lines = [bill[bill.meter == meter] for bill in bills]
        decimals = money_decimals(float(np.median(lines[0].cost.abs())) or 1.0)
        exports = any((bill.quantity[bill["item"] == "export"] > _NO_EXPORT_MWH).any() for bill in lines)
        rows = [
            {
                "period": ones[0].period,
                "label": _label(ones[0].term, ones[0].item),
                "cells": [(brief_amount(one.quantity, one.unit), number(one.cost, decimals)) for one in ones],
            }
            for ones in zip(*(bill.head(_MOST_LINES).itertuples() for bill in lines), strict=True)
            if ones[0].item != "export" or exports
        ]
        totals = [number(bill.cost.sum(), decimals) for bill in lines]
        title = _meter_title(result, meter)
        tables.append({"meter": title, "rows": rows, "totals": totals, "more": max(len(lines[0]) - _MOST_LINES, 0)})
    return tables
