"""From a record to the result that users see."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.control.record import Record
from pp_bess_mpc.control.timeline import PriceOutlook
from pp_bess_mpc.mpc.objective import realised_costs
from pp_bess_mpc.mpc.terms import EnergyCost, Losses, Peak, Price, SelfConsumption, Term, Wear
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.data import FLAGS
from pp_bess_mpc.results.summary import summarise


def build_result(record: Record, idle: Callable[[Result], Result | None] | None) -> Result:
    tables: dict[str, Any] = {**record.tables(), **{name: table.copy() for name, table in record.elements.items()}}
    tables["steps"] = tables["steps"].astype({**dict.fromkeys(FLAGS, bool), "solves": int})
    tables["prices"] = _prices(record.objective, tables["steps"].index)
    summary = summarise(tables, record.settings["step_minutes"] / 60, _costs(tables, record), record.partial)
    return Result(summary=summary, settings=dict(record.settings), notes=list(record.notes), **tables, _idle=idle)


def _named_prices(term: Term) -> dict[str, Price]:
    """A custom term has none, since the unit of its price is not known."""
    if isinstance(term, EnergyCost):
        return {"energy_cost_buy": term.buy, "energy_cost_sell": term.buy if term.sell is None else term.sell}
    for kind, name in ((Peak, "peak"), (Wear, "wear"), (Losses, "losses"), (SelfConsumption, "self_consumption")):
        if isinstance(term, kind):
            return {name: term.price}
    return {}


def _prices(objective: Term, steps: pd.Index) -> pd.DataFrame:
    """Each price in each step. Those of several terms of one kind, such as a tariff and a fee, add up."""
    columns: dict[str, Floats] = {}
    for part in objective._parts():
        for name, price in _named_prices(part).items():
            values = price.reindex(steps).to_numpy(float) if isinstance(price, pd.Series) else price
            columns[name] = columns.get(name, np.zeros(len(steps))) + values
    return pd.DataFrame(columns or None, steps)


def _costs(tables: dict[str, pd.DataFrame], record: Record) -> dict[str, float]:
    """Steps whose load flow failed cost nothing, since nothing is known of them."""
    steps, hours = tables["steps"].fillna(0.0), record.settings["step_minutes"] / 60
    p, capacity = tables["p_mw"].fillna(0.0), tables["batteries"].max_e_mwh[tables["p_mw"].columns].to_numpy()
    axis = steps.index.unique()
    outlook = PriceOutlook(axis, [], [])
    outlook.places, outlook.blocks = axis.get_indexer(steps.index), (1,) * len(steps)
    costs = realised_costs(
        record.objective,
        outlook,
        p.columns,
        capacity,
        hours,
        steps.loss_mw.to_numpy(),
        p=p.to_numpy(),
        q=np.nan_to_num(tables["q_mvar"].to_numpy()),
        energy=np.nan_to_num(tables["soc_percent"].to_numpy()) / 100 * capacity,
        grid=steps.grid_mw.to_numpy(),
    )
    if "wear" in costs and p.columns.empty:  # cvxpy cannot sum over no batteries.
        costs["wear"] = 0.0
    priced = {"curtailed": record.settings.get("curtail_price"), "shed": record.settings.get("shed_price")}
    return costs | {
        name: price * hours * steps[f"{name}_mw"].sum() for name, price in priced.items() if price is not None
    }
