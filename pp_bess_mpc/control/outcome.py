"""From a record to the result that users see."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pp_bess_mpc.control.record import Record
from pp_bess_mpc.control.timeline import PriceOutlook
from pp_bess_mpc.mpc.objective import realised_costs
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.data import FLAGS
from pp_bess_mpc.results.summary import summarise


def build_result(record: Record, idle: Callable[[Result], Result | None] | None) -> Result:
    tables = {**record.tables(), **{name: table.copy() for name, table in record.elements.items()}}
    tables["steps"] = tables["steps"].astype({**dict.fromkeys(FLAGS, bool), "solves": int})
    summary = summarise(tables, record.settings["step_minutes"] / 60, _costs(tables, record), record.partial)
    return Result(summary=summary, settings=dict(record.settings), notes=list(record.notes), **tables, _idle=idle)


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
    priced = {"curtailed": record.settings.get("curtail_price"), "shed": record.settings.get("shed_price")}
    return costs | {
        name: price * hours * steps[f"{name}_mw"].sum() for name, price in priced.items() if price is not None
    }
