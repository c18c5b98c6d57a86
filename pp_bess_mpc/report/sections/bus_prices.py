"""The report's explanation: the price of a MWh across the grid, and the limits that cost most."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pp_bess_mpc.report.headline.saving import is_money
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import money, number
from pp_bess_mpc.results.data import RunData

_MOST_LIMITS = 15
_LEAST_SPREAD = 0.02
"""The colours span at least this share of the price, so that rounding errors are not painted."""


def price_section(result: RunData, buses: list[dict[str, Any]]) -> dict[str, Any] | None:
    """`buses` are the shapes of the grid's drawing. An objective that is no money has no prices to show."""
    if result.bus_price.empty or not is_money(result):
        return None
    prices = result.bus_price.mask(result.last_resort_price)[[bus["index"] for bus in buses]]
    mean, lowest, highest = prices.mean(), prices.min(), prices.max()
    least_spread = _LEAST_SPREAD * mean.abs().max() or 1.0
    cheap, dear = mean.min(), max(mean.max(), mean.min() + least_spread)

    def colour(price: float) -> str:
        return "#ffffff" if np.isnan(price) else to_hex(colormaps["YlOrRd"]((price - cheap) / (dear - cheap)))

    def shape(bus: dict[str, Any]) -> dict[str, Any]:
        at = bus["index"]
        tip = f"{bus['title']}\nmean {number(mean[at])}, from {number(lowest[at])} to {number(highest[at])}"
        return bus | {"colour": colour(mean[at]), "tip": tip, "price": number(mean[at]) if bus["label"] else ""}

    has_prices = bool(mean.notna().any())
    return {
        "buses": list(map(shape, buses)) if has_prices else [],
        "scale": [colour(price) for price in np.linspace(cheap, dear, 7)] if has_prices else [],
        "range": (number(cheap), number(dear)) if has_prices else (),
        "last_resort_steps": int(result.last_resort_price.any(axis=1).sum()),
        "limits": _costliest_limits(result),
    }


def _costliest_limits(result: RunData) -> list[dict[str, Any]]:
    """Limits in different units are ranked by the worth of one per cent of each. Last resorts come first."""
    rows, names = result.binding_limits, ElementNames(result)
    in_money = rows.worth.mask(rows.last_resort, 0.0)
    rows = rows.assign(worth=in_money, per_cent=in_money * rows["size"] / 100)
    sums = {name: (name, "sum") for name in ("worth", "per_cent", "last_resort")}
    limits = rows.groupby(["limit", "table", "element", "unit"], dropna=False).agg(steps=("step", "size"), **sums)
    limits["is_forced"] = (limits.last_resort > 0) & ~limits.index.get_level_values("table").isin(["storage"])
    costliest = limits.sort_values(["is_forced", "per_cent", "worth"], ascending=False).head(_MOST_LIMITS).reset_index()
    return [
        {
            "limit": row.limit,
            "element": row.table if pd.isna(row.element) else names(row.table, row.element),
            "steps": f"{row.steps:,}",
            "last_resort": f"{row.last_resort:,}",
            "worth": f"{money(row.worth, result.currency)} per {row.unit or 'unit'}" if row.worth else number(None),
            "per_cent": money(row.per_cent or None, result.currency),
        }
        for row in costliest.itertuples()
    ]
