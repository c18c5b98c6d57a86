"""A study's `[hosting]` and `[ride_through]`."""

from typing import Any

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.outages.riding_through import ride_through
from pp_bess_mpc.result import Result
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.net.names import Names
from pp_bess_mpc.study.schema.grids import HostingSpec, RideThroughSpec


def hosting_arguments(net: Net, kind: str, spec: HostingSpec | None, findings: Findings) -> dict[str, Any]:
    if kind != "host":
        return {}
    if spec is None:
        findings.fault(
            "hosting", 'It is missing. Give a [hosting] table with the rows that are to grow, as sgen = "all".'
        )
        return {}
    table, named = ("sgen", spec.sgen) if spec.sgen is not None else ("load", spec.load or [])
    with findings.at(f"hosting.{table}"):
        rows = net[table].index.tolist() if isinstance(named, str) else list(map(Names(net, table).find, named))
        if not rows:
            raise BessError(f"The net has no {table}. Add one, with its profile.")
        return {"rows": {table: rows}, "curtail_percent": spec.curtail_percent or 0.0}
    return {}


def keep_ride_through(net: Net, result: Result, spec: RideThroughSpec | None) -> None:
    """The run is done, so a fault that shows only now becomes a note, as when sizing has bought no battery."""
    if spec is not None:
        try:
            ride_through(net, result, **spec.given())
        except BessError as error:
            result.notes.append(f"[ride_through] was left out. {error}")
