"""The dispatched taps of `net.trafo` and `net.trafo3w`. Those that a schedule foresees are recorded too."""

from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.taps import MOVE, Taps
from pp_bess_mpc.grid.adapters.adapter import Adapter, Figures, Order, Present
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.model.taps import TAP_COST, TAP_POS, Changer, Tap, tap_positions, whole_positions
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.network import Links


class _Dispatched:
    """Converts between one tap's positions and its *levels*: its ratio less 1, counted in mean steps."""

    def __init__(self, net: Net, tap: Tap) -> None:
        changer, positions = Changer.of(net, tap), whole_positions(net, tap)
        assert changer is not None
        self.tap, self._changer = tap, changer
        self.mean_step = float(np.ptp(changer.ratio(positions))) / (len(positions) - 1)
        self._positions = positions[np.argsort(changer.ratio(positions))]
        self.levels = self.level(self._positions)

    def level(self, position: Floats | float) -> Floats:
        return (self._changer.ratio(position) - 1) / self.mean_step

    def position(self, level: Floats) -> Floats:
        return self._positions[np.abs(level[:, None] - self.levels).argmin(axis=1)]


class TapAdapter(Adapter):
    def __init__(self, net: Net, topology: Topology) -> None:
        super().__init__(net, topology)
        self._taps, live = topology.roles.taps, topology.live_taps
        self._dispatched = [_Dispatched(net, tap) for tap in self._taps if tap.is_dispatched]
        self._is_live = [one.tap in live for one in self._dispatched]
        control = np.flatnonzero(self._is_live)
        # The dispatched taps come first, among the live ones too.
        ports = topology.tap_nodes.nodes[:, : len(control)].ravel()
        self.links = {MOVE: Links(len(self._dispatched), np.tile(control, 2), ports, "", np.full(len(ports), -1))}
        per_level = np.zeros(len(live))
        per_level[: len(control)] = [self._dispatched[one].mean_step for one in control]
        per_level /= np.array([ratio for _, ratio in live.values()])
        self._gain = topology.tap_nodes.demand(per_level).reshape(2, -1)[:, : len(control)].ravel()

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        return bool(roles.taps)

    @staticmethod
    def result_columns(net: Net, roles: Roles) -> dict[str, list[Any]]:
        labels = [tap.label(net) for tap in roles.taps]
        priced = [tap.label(net) for tap in roles.taps if tap.is_dispatched]
        return {"tap_pos": labels, "tap_moves": labels, "tap_cost": priced}

    def _costs(self, columns: Columns) -> Floats:
        """The cost of moving by one position, indexed [block, dispatched tap]."""
        costs = np.zeros((columns.blocks, len(self._dispatched)))
        for place, (table, row, _) in enumerate(one.tap for one in self._dispatched):
            costs[:, place] = columns.limit(table, TAP_COST, 0.0)[..., row]
        return costs

    def read(self, net: Net, present: Present) -> Taps:
        self._now, self._at_start = tap_positions(net, self._taps), present.tap_pos
        now, at_start = (
            np.array([one.level(position) for one, position in zip(self._dispatched, positions, strict=False)])
            for positions in (self._now, self._at_start)
        )
        levels = [one.levels if self._is_live[place] else now[[place]] for place, one in enumerate(self._dispatched)]
        self._device = Taps(levels, now, at_start, self._costs(present.demand.columns) / self.base_mva, self._gain)
        return self._device

    def write(self, net: Net, order: Order) -> Figures:
        for place, one in enumerate(self._dispatched):
            move = order.controls[MOVE][:, place]
            positions = np.where(move == 0, self._now[place], one.position(self._device.present[place] + move))
            order.set_for_good(one.tap.table, TAP_POS, np.array([one.tap.row]), positions[:, None])
        return {}

    def measure(self, flows: LoadFlows) -> Figures:
        positions = np.column_stack([flows.columns.by_block(tap.table, TAP_POS)[:, tap.row] for tap in self._taps])
        moves = np.abs(np.diff(positions, axis=0, prepend=self._at_start[None]))
        cost = moves[:, : len(self._dispatched)] * self._costs(flows.columns)
        return {"tap_pos": positions, "tap_moves": moves, "tap_cost": cost}
