"""From a study's `[controller.objective]` table to the terms that come with the package."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.terms import (
    Cycles,
    EnergyCost,
    GenerationCost,
    GridLimit,
    Losses,
    Peak,
    Ramp,
    Reserve,
    SelfConsumption,
    Term,
    Wear,
)
from pp_bess_mpc.profiles import time_of_use
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.net.names import Names
from pp_bess_mpc.study.schema.objective import ColumnFile, MeterSpec, ObjectiveSpec, ReserveSpec, Tariff
from pp_bess_mpc.study.schema.profiles import PeriodSpec
from pp_bess_mpc.study.series.readings import PER_MEGA, Reading, one_column

Keys = dict[str, Any]
_TERMS: dict[str, Callable[[Keys, Any], Term]] = {
    "losses": lambda keys, _: Losses(keys["losses"]),
    "buy": lambda keys, at: EnergyCost(keys["buy"], keys.get("sell"), at=at, published=keys.get("published")),
    "peak": lambda keys, at: Peak(
        keys["peak"],
        at=at,
        period=keys.get("peak_period"),
        average_minutes=keys.get("average_minutes"),
        reached_mw=keys.get("reached_mw", 0),
    ),
    "self_consumption": lambda keys, at: SelfConsumption(keys["self_consumption"], at=at),
    "wear": lambda keys, _: Wear(keys["wear"]),
    "generation_cost": lambda keys, _: GenerationCost(),
    "import_mw": lambda keys, at: GridLimit(import_mw=keys["import_mw"], at=at),
    "export_mw": lambda keys, at: GridLimit(export_mw=keys["export_mw"], at=at),
    "reserve_soc_percent": lambda keys, _: Reserve(keys["reserve_soc_percent"]),
    "reserve_mw": lambda keys, _: Reserve(
        mw=keys["reserve_mw"],
        hours=keys.get("reserve_hours", 1),
        price=keys.get("reserve_price"),
        block_hours=keys.get("reserve_block_hours"),
        direction=keys.get("reserve_direction", "both"),
    ),
    "cycles_per_day": lambda keys, _: Cycles(keys["cycles_per_day"]),
    "ramp_mw_per_minute": lambda keys, _: Ramp(keys["ramp_mw_per_minute"]),
}
"""By the key that adds each. It is made from its table's keys and that table's meter."""


def tables_of(spec: ObjectiveSpec) -> Iterator[tuple[str, MeterSpec | ReserveSpec]]:
    """The objective's own table and those of its further meters and reserves, each with its place in the study."""
    yield "controller.objective", spec
    for number, meter in enumerate(spec.meters):
        yield f"controller.objective.meters.{number}", meter
    for number, reserve in enumerate(spec.reserves):
        yield f"controller.objective.reserves.{number}", reserve


def read_prices(spec: ObjectiveSpec, period: PeriodSpec, findings: Findings) -> dict[str, Reading]:
    """The prices and limits that come from files, by their whole key."""
    readings = {}
    for place, table in tables_of(spec):
        for name, column in table:
            if isinstance(column, ColumnFile):
                with findings.at(key := f"{place}.{name}"):
                    readings[key] = one_column(column, column.column, period)
    return readings


def tariffs(spec: ObjectiveSpec, period: PeriodSpec, labels: pd.Index, findings: Findings) -> dict[str, pd.Series]:
    """The prices by the clock, by their whole key."""
    series = {}
    for place, table in tables_of(spec):
        for name, tariff in table:
            if isinstance(tariff, Tariff):
                with findings.at(key := f"{place}.{name}"):
                    series[key] = PER_MEGA[tariff.unit or "per_MWh"] * time_of_use(labels, tariff.price, tariff.windows)
    if series and period.timezone is None and labels.tz is not None and labels.tz.utcoffset(None) is not None:
        findings.notes.append(
            f"The tariff's hours are taken as {labels.tz}, as the files' times are. "
            "If they go by the local clock, give timezone in [period]."
        )
    return series


def keys_of(place: str, table: MeterSpec | ReserveSpec, series: dict[str, pd.Series]) -> Keys:
    """`series` holds the prices and limits that change with time, by their whole key."""
    return {name: series.get(f"{place}.{name}", value) for name, value in table.given().items() if value is not False}


def built_in_terms(net: Net, spec: ObjectiveSpec, series: dict[str, pd.Series], findings: Findings) -> list[Term]:
    terms = []
    for place, table in tables_of(spec):
        keys, at = keys_of(place, table, series), None
        with findings.at(f"{place}.at"):
            if isinstance(table, MeterSpec) and table.at is not None:
                kind, element, *side = table.at
                at = kind, Names(net, kind).find(element), *side
        for name in (name for name in _TERMS if name in keys):
            with findings.at(f"{place}.{name}"):
                terms.append(_TERMS[name](keys, at))
    return terms
