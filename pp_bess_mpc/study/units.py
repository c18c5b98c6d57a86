"""A study's `[[generators]]` and `[[loads]]`, written into the net's tables."""

from typing import Any

import numpy as np
import pandapower as pp

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.study.elements import Names
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.schema.site import CostSpec, GeneratorSpec
from pp_bess_mpc.study.schema.study import StudySpec

_TABLES = ("gen", "sgen", "ext_grid")


def set_units(net: Net, spec: StudySpec, findings: Findings) -> None:
    for number, generator in enumerate(spec.generators):
        with findings.at(f"generators.{number}"):
            _set(net, *_row_of(net, generator), generator.given(but=(*_TABLES, "bus", "cost")), generator.cost)
    for number, loads in enumerate(spec.loads):
        with findings.at(f"loads.{number}"):
            for index in map(Names(net, "load").find, loads.load):
                _set(net, "load", index, loads.given(but=("load", "cost")), loads.cost)


def _row_of(net: Net, spec: GeneratorSpec) -> tuple[str, int]:
    if spec.bus is None:
        table = next(table for table in _TABLES if getattr(spec, table) is not None)
        return table, Names(net, table).find(getattr(spec, table))
    buses = Names(net, "bus")
    bus = buses.find(spec.bus)
    if not net.bus.in_service.at[bus]:
        raise BessError(f"bus {buses.shown([bus])} is out of service. Choose another.")
    # All that hold one bus's voltage must agree on it.
    held = [vm_pu for table in ("ext_grid", "gen") for vm_pu in net[table].vm_pu[net[table].bus == bus]]
    return "gen", int(pp.create_gen(net, bus, 0.0, vm_pu=[*held, 1.0][0]))


def _set(net: Net, table: str, index: int, columns: dict[str, Any], cost: CostSpec | None) -> None:
    rows = net[table]
    for name, value in columns.items():
        if name not in rows:
            rows[name] = (table, name) == ("gen", "controllable") if isinstance(value, bool) else np.nan
        elif isinstance(value, bool) and rows[name].dtype != bool:
            rows[name] = rows[name].astype(object)
        elif isinstance(value, float) and rows[name].dtype.kind in "iu":
            rows[name] = rows[name].astype(float)
        rows.at[index, name] = value
    if cost is not None:
        _replace_cost(net, table, index, cost)


def _replace_cost(net: Net, table: str, index: int, cost: CostSpec) -> None:
    for name in ("poly_cost", "pwl_cost"):
        net[name] = net[name][(net[name].et != table) | (net[name].element != index)].copy()
    if polynomial := cost.given(but=("points", "q_points")):
        pp.create_poly_cost(net, index, table, **{"cp1_eur_per_mw": 0.0, **polynomial})
    for power, points in (("p", cost.points), ("q", cost.q_points)):
        if points is not None:
            pp.create_pwl_cost(net, index, table, points, power_type=power, check=False)
