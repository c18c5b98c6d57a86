"""A study's `[[elements]]`, `[[generators]]` and `[[loads]]`, written into the net's tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

from pp_bess_mpc.errors import BessError, InputError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.net.names import Names, bus_in_service
from pp_bess_mpc.study.net.std_types import change_type
from pp_bess_mpc.study.schema.elements import SETTABLE, ElementsSpec
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.schema.units import CostSpec, GeneratorSpec

_TABLES = ("gen", "sgen", "ext_grid")


def set_columns(net: Net, spec: StudySpec, findings: Findings) -> None:
    for number, elements in enumerate(spec.elements):
        with findings.at(f"elements.{number}"):
            indices = _rows_of(net, elements)
            if elements.std_type is not None:
                change_type(net, elements.element, indices, elements.std_type)
            _set(net, elements.element, indices, elements.columns())
    for number, generator in enumerate(spec.generators):
        with findings.at(f"generators.{number}"):
            table, index = _row_of(net, generator)
            _set(net, table, [index], generator.given(but=(*_TABLES, "bus", "cost")), generator.cost)
    for number, loads in enumerate(spec.loads):
        with findings.at(f"loads.{number}"):
            indices = list(map(Names(net, "load").find, loads.load))
            _set(net, "load", indices, loads.given(but=("load", "cost")), loads.cost)


@contextmanager
def pointing_to_elements() -> Iterator[None]:
    """A fault's remedy speaks of the net's tables. This adds where a study can change them."""
    try:
        yield
    except InputError as error:
        raise InputError(
            replace(fault, remedy=f"{fault.remedy}. In a study, [[elements]] sets it")
            if fault.column in SETTABLE.get(fault.table, ())
            else fault
            for fault in error.faults
        ) from None


def _rows_of(net: Net, spec: ElementsSpec) -> list[int]:
    if spec.rows is not None:
        return list(map(Names(net, spec.element).find, spec.rows))
    if net[spec.element].empty:
        hint = " Batteries that the study adds take phase in [[batteries]]." if spec.element == "storage" else ""
        raise BessError(f"The net has no {spec.element}. Correct element, or remove the entry.{hint}")
    return list(net[spec.element].index)


def _row_of(net: Net, spec: GeneratorSpec) -> tuple[str, int]:
    if spec.bus is None:
        table = next(table for table in _TABLES if getattr(spec, table) is not None)
        return table, Names(net, table).find(getattr(spec, table))
    bus = bus_in_service(net, Names(net, "bus"), spec.bus)
    # All that hold one bus's voltage must agree on it.
    held = [vm_pu for table in ("ext_grid", "gen") for vm_pu in net[table].vm_pu[net[table].bus == bus]]
    return "gen", int(pp.create_gen(net, bus, 0.0, vm_pu=[*held, 1.0][0]))


def _set(net: Net, table: str, indices: list[int], columns: dict[str, Any], cost: CostSpec | None = None) -> None:
    rows = net[table]
    for name, value in columns.items():
        if name not in rows:
            rows[name] = (table, name) == ("gen", "controllable") if isinstance(value, bool) else np.nan
        if isinstance(value, str) or (isinstance(value, bool) and rows[name].dtype != bool):
            rows[name] = rows[name].astype(object)
        elif isinstance(value, float) and rows[name].dtype.kind in "iu":
            rows[name] = rows[name].astype(float)
        rows.loc[indices, name] = value
    if cost is not None:
        for index in indices:
            _replace_cost(net, table, index, cost)


def _replace_cost(net: Net, table: str, index: int, cost: CostSpec) -> None:
    for name in ("poly_cost", "pwl_cost"):
        net[name] = net[name][(net[name].et != table) | (net[name].element != index)].copy()
    if polynomial := cost.given(but=("points", "q_points")):
        pp.create_poly_cost(net, index, table, **{"cp1_eur_per_mw": 0.0, **polynomial})
    for power, points in (("p", cost.points), ("q", cost.q_points)):
        if points is not None:
            pp.create_pwl_cost(net, index, table, points, power_type=power, check=False)
