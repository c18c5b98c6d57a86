"""The meters and the elements that the objective reads: finding them in the net and in its results."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd
from pandapower.topology import connected_component, create_nxgraph

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.errors import Fault
from pp_bess_mpc.grid.model.converters import real_grids
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.terms.arguments import SIDES, At, meter_name


@dataclass(frozen=True)
class Place:
    """A row of a table, by position. A branch is read at its `side`, and `sign` times the flow into it is import."""

    name: str
    table: str
    row: int
    side: str = ""
    sign: float = 1.0

    @property
    def column(self) -> str:
        """Its column in pandapower's result table."""
        return f"p_{self.side}_mw" if self.side else "p_mw"


class Places:
    """Where the objective's `meters` and `elements` are. Both are valid only if there are no `faults`.

    A meter keeps its direction for the whole run.
    """

    def __init__(self, net: Net, meters: Iterable[At], elements: Iterable[tuple[str, int]], standby: Indices) -> None:
        """`standby` are the slack gens that run when the grid is lost. They do not set a meter's direction."""
        self._standby = net.gen.index[standby]
        self.faults: list[Fault] = []
        self.meters = [self._meter(net, at) for at in meters if at is not None and self._exists(net, *at[:2])]
        self.elements = [self._element(net, *one) for one in elements if self._exists(net, *one)]

    def _exists(self, net: Net, table: str, index: int) -> bool:
        if index not in net[table].index:
            problem = f"the objective reads its power, but net.{table} has no such row"
            self.faults.append(Fault(table, index, "index", problem, "Correct the term"))
        return index in net[table].index

    def _element(self, net: Net, table: str, index: int) -> Place:
        if table == "gen" and net.gen.slack.at[index]:
            problem = "a term reads its power, but it is a slack"
            self.faults.append(Fault(table, index, "slack", problem, "Read plan.grid_mw instead"))
        return Place(meter_name((table, index)), table, net[table].index.get_loc(index))

    def _meter(self, net: Net, at: tuple[str, int] | tuple[str, int, str]) -> Place:
        table, index, named = at[0], at[1], at[2] if len(at) == 3 else None
        row = net[table].index.get_loc(index)
        if table == "ext_grid":
            self._check_ext_grid(net, index, row)
            return Place(meter_name(at), table, row)
        nearer = _side_of_the_grid(net, table, index, self._standby)
        if nearer is None and named is None:
            problem = "it has a meter, but an external grid lies behind more than one of its ends, or behind none"
            remedy = f"Name the side at which import enters it, such as at={(table, index, SIDES[table][0])!r}"
            self.faults.append(Fault(table, index, "index", problem, remedy))
        side = named or nearer or ""
        return Place(meter_name(at), table, row, side, 1.0 if nearer in (None, side) else -1.0)

    def _check_ext_grid(self, net: Net, index: int, row: int) -> None:
        if not real_grids(net)[row]:
            problem = "it has a meter, but it is a converter's source, which supplies no power"
            self.faults.append(Fault("ext_grid", index, "index", problem, "Meter an external grid or a branch"))
            return
        branches = ("lines", "impedances", "dclines", "trafos", "trafo3ws")
        switches_only = create_nxgraph(net, **{f"include_{kind}": False for kind in branches})
        bus, slacks = net.ext_grid.bus.iat[row], _grid_buses(net, in_service=True)
        fused = list(connected_component(switches_only, bus)) if bus in switches_only else []
        if slacks.isin(fused).sum() > 1:
            problem = "it has a meter, but it shares its bus with another slack, so its own power is arbitrary"
            self.faults.append(Fault("ext_grid", index, "bus", problem, "Meter a branch, or all grids with at=None"))


def _grid_buses(net: Net, in_service: bool, but_gens: Iterable[int] = ()) -> pd.Series:
    """The bus of each external grid and slack generator, or only of those `in_service`."""
    grids = (
        net.ext_grid[real_grids(net)],
        net.gen[net.gen.slack.astype(bool) & ~net.gen.index.isin(but_gens)],
    )
    return pd.Series([bus for rows in grids for bus in rows.bus[rows.in_service.astype(bool) | (not in_service)]])


def _side_of_the_grid(net: Net, table: str, index: int, standby: pd.Index) -> str | None:
    """The one end that reaches a grid without the branch and those parallel to it.

    If none does as the net is switched, as in an outage, all switches count as closed and all rows as in service.
    """
    ends = {side: net[table].at[index, f"{side}_bus"] for side in SIDES[table]}
    for as_switched in (True, False):
        graph = create_nxgraph(net, respect_switches=as_switched, include_out_of_service=not as_switched, multi=False)
        graph.add_nodes_from(ends.values())
        graph.remove_edges_from([(one, other) for one in ends.values() for other in ends.values()])
        grids = set(_grid_buses(net, as_switched, standby))
        fed = [side for side, bus in ends.items() if not grids.isdisjoint(connected_component(graph, bus))]
        if fed:
            return fed[0] if len(fed) == 1 else None
    return None
