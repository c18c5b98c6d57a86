"""A site's best battery and PV as one linear program. It shares no code with the package."""

from typing import Any

import cvxpy as cp
import numpy as np


def best_sizes(
    load: Any,
    sun: Any,
    buy: Any,
    sell: float,
    hours: float,
    prices: tuple[float, float, float, float],
    *,
    peak: tuple[float, Any] | None = None,
    hours_of_storage: tuple[float, float] | None = None,
    export_mw: float | None = None,
    solver: str = "HIGHS",
) -> tuple[float, float, float, float]:
    """Returns the least cost of the period, MWh, MW and the MW of PV. The battery is 95 % efficient each way.

    `sun` is what a MW of PV gives. `prices` are a year's per MWh, per MW and per MW of PV, and then the most PV.
    `peak` is a price and each step's billing period. With `export_mw`, PV may be curtailed.
    """
    steps, (per_mwh, per_mw, per_pv, most_pv) = len(load), prices
    charge, discharge, energy, bought = (cp.Variable(steps, nonneg=True) for _ in range(4))
    capacity, rating, pv = (cp.Variable(nonneg=True) for _ in range(3))
    curtailed = 0 if export_mw is None else cp.Variable(steps, nonneg=True)
    meter = np.asarray(load) - pv * np.asarray(sun) + curtailed + charge - discharge
    rules = [charge + discharge <= rating, energy <= capacity, pv <= most_pv, bought >= meter]
    rules += [energy == energy[np.arange(steps) - 1] + hours * (0.95 * charge - discharge / 0.95)]
    cost = hours * (sell * cp.sum(meter) + (np.asarray(buy) - sell) @ bought)
    cost += steps * hours / 8760 * (per_mwh * capacity + per_mw * rating + per_pv * pv)
    if peak:
        period = np.unique(peak[1], return_inverse=True)[1]
        highest = cp.Variable(period.max() + 1)
        cost, rules = cost + peak[0] * cp.sum(highest), [*rules, bought <= highest[period]]
    if hours_of_storage:
        rules += [capacity >= hours_of_storage[0] * rating, capacity <= hours_of_storage[1] * rating]
    if export_mw is not None:
        rules += [-meter <= export_mw, curtailed <= pv * np.asarray(sun)]
    return cp.Problem(cp.Minimize(cost), rules).solve(solver), capacity.value, rating.value, pv.value
