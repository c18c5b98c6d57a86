"""A site's least bill as one linear program over the whole run. It shares no code with the package."""

import cvxpy as cp
import numpy as np
import pandas as pd


def demand_charge(import_mw, price, periods, intervals, reached_mw=0.0):
    """From a log. `periods` and `intervals` give each step a key."""
    means = pd.Series(np.asarray(import_mw)).groupby([np.asarray(periods), np.asarray(intervals)]).mean()
    return price * means.groupby(level=0).max().clip(lower=reached_mw).sum()


def energy_bill(import_mw, buy, sell, hours):
    mwh = np.asarray(import_mw) * hours
    return float(np.sum(np.where(mwh > 0, buy, sell) * mwh))


def least_bill(
    net_load, buy, sell, hours, battery, *, peak=None, grid=None, soc=None, free=None, cycles=None, ramp=None
):
    """`battery` is MWh, MW, efficiency and MWh at the start. `peak` holds the arguments of `demand_charge`.

    `grid` is the most import and export, `free` MW and hours, `cycles` a number and each step's day, `ramp` MW a step.
    """
    size, rating, eta, start = battery
    charge, discharge = (cp.Variable(len(net_load), nonneg=True) for _ in range(2))
    p, energy = charge - discharge, start + hours * cp.cumsum(eta * charge - discharge / eta)
    meter = np.asarray(net_load) + p
    cost = hours * cp.sum(cp.maximum(cp.multiply(np.asarray(buy), meter), sell * meter))
    rules = [charge <= rating, discharge <= rating, energy >= 0, energy <= size]
    if peak:
        price, periods, intervals, reached_mw = peak
        for period in np.unique(periods):
            keys = np.unique(intervals[periods == period])
            means = [cp.mean(meter[np.flatnonzero((periods == period) & (intervals == key))]) for key in keys]
            cost += price * cp.maximum(reached_mw, *means)
    if grid:
        rules += [meter <= grid[0], -meter <= grid[1]]
    if soc is not None:
        rules += [energy >= np.asarray(soc) / 100 * size]
    if free:
        mw, long = free
        rules += [cp.abs(p) <= rating - mw, energy >= mw * long / eta, energy <= size - mw * long * eta]
    if cycles:
        per_day, days = cycles
        rules += [hours * cp.sum(discharge[np.flatnonzero(days == day)]) <= per_day * size for day in np.unique(days)]
    if ramp:
        rules += [cp.abs(p[0]) <= ramp, cp.abs(cp.diff(p)) <= ramp]
    return cp.Problem(cp.Minimize(cost), rules).solve(solver="HIGHS")
