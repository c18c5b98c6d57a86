"""From a record to the result that users see."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.devices.battery import DISCHARGE, ENERGY, P, Q
from pp_bess_mpc.forecasting.history import History
from pp_bess_mpc.forecasting.prices import WholeRun
from pp_bess_mpc.mpc.objective.hindsight import Course, Hindsight, in_hindsight
from pp_bess_mpc.mpc.objective.written_term import Site
from pp_bess_mpc.mpc.terms import EnergyCost, Losses, Peak, Price, SelfConsumption, Term, Wear
from pp_bess_mpc.mpc.terms.arguments import GRID, meter_name
from pp_bess_mpc.mpc.terms.contracts import paid_reserves
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.columns import FLAGS, with_every_column
from pp_bess_mpc.results.summary import BUILT_IN, PANDAPOWER, summarise
from pp_bess_mpc.simulation.inputs.terms import constraint_event
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.bill import TAPS, itemised, plain_name

_METERED = EnergyCost, Peak, SelfConsumption


def build_result(record: Record, idle: Callable[[Result], Result | None] | None) -> Result:
    tables: dict[str, Any] = {**record.tables(), **{name: table.copy() for name, table in record.elements.items()}}
    tables["steps"] = with_every_column(tables["steps"]).astype({**dict.fromkeys(FLAGS, bool), "solves": int})
    steps, terms, step_hours = tables["steps"], record.objective._parts(), record.settings["step_minutes"] / 60
    tables["prices"] = _prices(record.objective, steps.index)
    if record.settings.get("explain"):
        tables["binding_limits"], tables["last_resort_price"] = record.binding_table(), tables["last_resort_price"] > 0
    course = _course(tables, record)
    judged = [in_hindsight(term, number, course) for number, term in enumerate(terms)]
    passed = _constraint_events(terms, judged, steps.converged.to_numpy())
    tables["events"] = record.event_table(passed)
    steps["violation"] |= np.isin(np.arange(len(steps)), [step for step, *_ in passed])
    unjudged = [
        f"{type(term).__name__} could not be set against the whole run, so the cost is not known. {hindsight.failure}"
        for term, hindsight in zip(terms, judged, strict=True)
        if hindsight.failure
    ]
    notes = record.notes + unjudged + _exported_at_a_loss(terms, course, steps, record.settings)
    tables["bill"] = bill = itemised(terms, judged, course, tables, record.settings)
    in_order = [
        name for name in [*map(plain_name, terms), "reserve", "curtailed", "shed", TAPS] if (bill.term == name).any()
    ]
    costs = {name: bill.cost[bill.term == name].sum(skipna=False) for name in in_order}
    summary = summarise(tables, step_hours, costs, record.partial, len(steps) - record.unchecked)
    plant = {"plant": BUILT_IN if record.has_built_in_plant else PANDAPOWER}
    plant |= {"plant_reason": record.plant_reason} if record.plant_reason else {}
    settings = record.settings | plant | ({} if record.has_profiles else {"has_profiles": False})
    return Result(summary=summary, settings=settings, notes=notes, **tables, _idle=idle, _versions=record.versions)


def _exported_at_a_loss(terms: list[Term], course: Course, steps: pd.DataFrame, settings: dict[str, Any]) -> list[str]:
    """Users expect `curtail=True` to prevent that, but it allows curtailing only to hold a limit."""
    if not settings.get("curtail") or settings.get("curtail_price") is not None:
        return []
    selling: dict[str, Floats] = {}
    for term in (term for term in terms if isinstance(term, EnergyCost)):
        selling[meter_name(term.at)] = selling.get(meter_name(term.at), 0.0) + term._buy_and_sell(course.outlook)[1]
    generating = steps.generation_mw.to_numpy() > 0
    exporting = {meter: course.mw[meter] < -1e-3 * course.site.base_mva for meter in selling}
    if not any(((price < 0) & exporting[meter] & generating).any() for meter, price in selling.items()):
        return []
    return [
        "Generation was exported at negative prices, since curtail=True curtails only to hold a limit. "
        "Add curtail_price=0 to curtail wherever that pays."
    ]


def _named_prices(term: Term) -> dict[str, Price]:
    """A custom term has none, since the unit of its price is not known."""
    if isinstance(term, EnergyCost):
        return {"energy_cost_buy": term.buy, "energy_cost_sell": term.buy if term.sell is None else term.sell}
    for kind, name in ((Peak, "peak"), (Wear, "wear"), (Losses, "losses"), (SelfConsumption, "self_consumption")):
        if isinstance(term, kind):
            return {name: term.price}
    return {}


def _prices(objective: Term, steps: pd.Index) -> pd.DataFrame:
    """Each price in each step. Those of several terms of one kind at one meter, such as a tariff and a fee, add up."""
    columns: dict[str, Floats] = {}
    meters = {part.at for part in objective._parts() if isinstance(part, _METERED)}
    paid = paid_reserves(objective).items()
    of_reserves = {id(term): {f"reserve_{name}": term.price} for name, term in paid if term.price is not None}
    for part in objective._parts():
        for kind, price in (of_reserves.get(id(part)) or _named_prices(part)).items():
            name = f"{kind} at {meter_name(part.at)}" if len(meters) > 1 and isinstance(part, _METERED) else kind
            values = price.reindex(steps).to_numpy(float) if isinstance(price, pd.Series) else price
            columns[name] = columns.get(name, np.zeros(len(steps))) + values
    return pd.DataFrame(columns or None, steps)


def _course(tables: dict[str, pd.DataFrame], record: Record) -> Course:
    """Steps whose load flow failed count as nothing, since nothing is known of them."""
    steps, p = tables["steps"].fillna(0.0), tables["p_mw"].fillna(0.0)
    batteries, converters = tables["batteries"].loc[p.columns], tables["converters"]
    capacity, grid = batteries.max_e_mwh.to_numpy(float), steps.grid_mw.to_numpy()
    step_minutes = record.settings["step_minutes"]
    behind_converter = p.columns.isin(converters.element[converters.table == "storage"])
    mw = {
        P: p.to_numpy(float),
        Q: np.nan_to_num(tables["q_mvar"].to_numpy(float)) * ~behind_converter,
        DISCHARGE: np.maximum(-p.to_numpy(float), 0),
        ENERGY: np.nan_to_num(tables["soc_percent"].to_numpy(float)) / 100 * capacity,
        GRID: grid,
    }
    for table in ("meter_mw", "element_mw"):
        mw |= {name: power.fillna(0.0).to_numpy() for name, power in tables[table].items()}
    base_mva = batteries.sn_mva.mean() if len(batteries) else np.abs(grid).max() / 10 or 1.0
    return Course(
        Site(p.columns, capacity, float(base_mva)),
        step_minutes / 60,
        WholeRun(steps.index, History(record), step_minutes),
        mw,
        steps.loss_mw.to_numpy(),
        float(tables["unit_cost"].sum().sum()),
    )


def _constraint_events(terms: list[Term], judged: list[Hindsight], converged: Mask) -> list[tuple[Any, ...]]:
    """The worst row of each constraint in each step, as the record holds events."""
    passed = sorted((one for hindsight in judged for one in hindsight.passed), key=lambda one: one.size)
    worst = {(one.last, one.term, one.constraint): one for one in passed if converged[one.last]}
    return [(one.last, *constraint_event(terms[one.term], one)) for _, one in sorted(worst.items())]
