"""Whether a slack gen is a generating set, or stands for a grid. Only a grid's power counts as import.

pandapower users model both as a slack gen. It is a set if

- `GenerationCost` prices it by its own cost row, or
- it is on standby: an external grid can supply its part of the net, and at present none does.

In a net with no external grid at all, a term that reads the grid's meter can only mean the slack gens. They then stay
the grid.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandapower.topology import connected_components, create_nxgraph

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.grid.model.converters import real_grids
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.tables import Net, numbers


@dataclass(frozen=True, eq=False)
class SlackGens:
    """Rows are positions in `net.gen`."""

    priced: Indices = field(default_factory=lambda: np.zeros(0, int))
    standby: Indices = field(default_factory=lambda: np.zeros(0, int))
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, net: Net, driven: set[tuple[str, str]], has_cost: Mask, reads_grid: bool) -> "SlackGens":
        """`driven` are the tables and columns that profiles write.

        `has_cost` marks the gens that `GenerationCost` prices. `reads_grid` if a term reads the grid's meter.
        """
        may_be_slack = (numbers(net.gen, "slack", 0.0) != 0) | (("gen", "slack") in driven)
        if not may_be_slack.any():
            return cls()
        grids = net.ext_grid[real_grids(net)]
        usable = grids[grids.in_service.astype(bool) | (("ext_grid", "in_service") in driven)]
        parts = connected_components(create_nxgraph(net, respect_switches=False, include_out_of_service=True))
        supplied = {bus for part in parts if not part.isdisjoint(usable.bus) for bus in part}
        standby = may_be_slack & net.gen.bus.isin(supplied).to_numpy()
        priced = may_be_slack & has_cost
        stays_the_grid = grids.empty and reads_grid

        works = net.gen.in_service.astype(bool).to_numpy()
        beside_a_grid = works & net.gen.bus.isin(grids.bus[grids.in_service.astype(bool)]).to_numpy()
        doubts = {
            "the net has no external grid, so this slack stands for one. Its energy pays both its own cost and the "
            "terms on the grid's meter.": priced & stays_the_grid,
            "while this slack shares its bus with an external grid, its energy counts as import, and pays its own cost "
            "too. Give it a bus of its own, or slack=False.": priced & beside_a_grid,
            "while it stands in for an external grid, its energy is no import and has no price. Give it a cost, and "
            "add GenerationCost().": standby & ~priced & (~works | (("ext_grid", "in_service") in driven)),
        }
        notes = [f"gen {listed(net.gen.index[rows])}: {text}" for text, rows in doubts.items() if rows.any()]
        return cls(np.flatnonzero(priced & (not stays_the_grid)), np.flatnonzero(standby), notes * reads_grid)

    def grid_nodes(self, net: Net, port: dict[str, Indices], slack: Indices, area: Indices) -> Indices:
        """Those of the `slack` nodes through which the net imports. `area` is by node."""
        if not len(self.priced) and not len(self.standby):
            return slack
        of_grids = np.intersect1d(port["ext_grid"][_working(net.ext_grid)], slack)
        nodes, rows = port["gen"], np.arange(len(net.gen))
        holds = _working(net.gen) & np.asarray(net.gen.slack, bool) & np.isin(nodes, slack)
        has_lost_grid = ~np.isin(area[np.where(holds, nodes, 0)], area[of_grids])
        is_set = np.isin(rows, self.priced) | (np.isin(rows, self.standby) & has_lost_grid)
        return slack[np.isin(slack, np.r_[of_grids, nodes[holds & ~is_set]])]


def _working(table: pd.DataFrame) -> Mask:
    return np.asarray(table.in_service, bool)
