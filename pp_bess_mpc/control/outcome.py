"""From a record to the result that users see."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.control.checked_terms import constraint_event
from pp_bess_mpc.control.record import Record
from pp_bess_mpc.control.timeline import PriceOutlook
from pp_bess_mpc.devices.battery import DISCHARGE, ENERGY, P, Q
from pp_bess_mpc.mpc.hindsight import Course, Hindsight, in_hindsight
from pp_bess_mpc.mpc.terms import EnergyCost, Losses, Peak, Price, SelfConsumption, Term, Wear
from pp_bess_mpc.mpc.written_term import GRID, Site
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.data import FLAGS
from pp_bess_mpc.results.summary import summarise


def build_result(record: Record, idle: Callable[[Result], Result | None] | None) -> Result:
    tables: dict[str, Any] = {**record.tables(), **{name: table.copy() for name, table in record.elements.items()}}
    tables["steps"] = tables["steps"].astype({**dict.fromkeys(FLAGS, bool), "solves": int})
    steps, terms, step_hours = tables["steps"], record.objective._parts(), record.settings["step_minutes"] / 60
    tables["prices"] = _prices(record.objective, steps.index)
    course = _course(tables, step_hours)
    judged = [in_hindsight(term, number, course) for number, term in enumerate(terms)]
    passed = _constraint_events(terms, judged, steps.converged.to_numpy())
    tables["events"] = record.event_table(passed)
    steps["violation"] |= np.isin(np.arange(len(steps)), [step for step, *_ in passed])
    unjudged = [
        f"{type(term).__name__} could not be set against the whole run, so the cost is not known. {hindsight.failure}"
        for term, hindsight in zip(terms, judged, strict=True)
        if hindsight.failure
    ]
    summary = summarise(tables, step_hours, _costs(terms, judged, steps, record), record.partial)
    return Result(summary=summary, settings=dict(record.settings), notes=record.notes + unjudged, **tables, _idle=idle)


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


def _course(tables: dict[str, pd.DataFrame], step_hours: float) -> Course:
    """Steps whose load flow failed count as nothing, since nothing is known of them."""
    steps, p = tables["steps"].fillna(0.0), tables["p_mw"].fillna(0.0)
    batteries, converters = tables["batteries"].loc[p.columns], tables["converters"]
    capacity, grid = batteries.max_e_mwh.to_numpy(float), steps.grid_mw.to_numpy()
    axis = steps.index.unique()
    outlook = PriceOutlook(axis, [], [])
    outlook.places, outlook.blocks = axis.get_indexer(steps.index), (1,) * len(steps)
    behind_converter = p.columns.isin(converters.element[converters.table == "storage"])
    mw = {
        P: p.to_numpy(float),
        Q: np.nan_to_num(tables["q_mvar"].to_numpy(float)) * ~behind_converter,
        DISCHARGE: np.maximum(-p.to_numpy(float), 0),
        ENERGY: np.nan_to_num(tables["soc_percent"].to_numpy(float)) / 100 * capacity,
        GRID: grid,
    }
    base_mva = batteries.sn_mva.mean() if len(batteries) else np.abs(grid).max() / 10 or 1.0
    return Course(
        Site(p.columns, capacity, float(base_mva)),
        step_hours,
        outlook,
        mw,
        steps.loss_mw.to_numpy(),
        float(tables["unit_cost"].sum().sum()),
    )


def _costs(terms: list[Term], judged: list[Hindsight], steps: pd.DataFrame, record: Record) -> dict[str, float]:
    """By a plain name for each kind of term."""
    costs: dict[str, float] = {}
    for term, hindsight in zip(terms, judged, strict=True):
        name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(term).__name__).lower()
        costs[name] = costs.get(name, 0.0) + hindsight.cost
    for name, argument in (("curtailed", "curtail_price"), ("shed", "shed_price")):
        if (price := record.settings.get(argument)) is not None:
            costs[name] = price * record.settings["step_minutes"] / 60 * steps[f"{name}_mw"].sum()
    return costs


def _constraint_events(terms: list[Term], judged: list[Hindsight], converged: Mask) -> list[tuple[Any, ...]]:
    """The worst row of each constraint in each step, as the record holds events."""
    passed = sorted((one for hindsight in judged for one in hindsight.passed), key=lambda one: one.size)
    worst = {(one.last, one.term, one.constraint): one for one in passed if converged[one.last]}
    return [(one.last, *constraint_event(terms[one.term], one)) for _, one in sorted(worst.items())]
