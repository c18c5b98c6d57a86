"""Noticing what has been switched in the net, and keeping each switching state that it has been in."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pp_bess_mpc._recent import recall
from pp_bess_mpc.errors import BessError, InputError
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.changes.watch import Watch
from pp_bess_mpc.grid.checking.faults import zip_faults
from pp_bess_mpc.grid.inventory import Use, columns
from pp_bess_mpc.grid.model.converters import Converter, positions
from pp_bess_mpc.grid.model.demand import Columns, phase_power
from pp_bess_mpc.grid.model.taps import TAP_POS, Changer, dispatch_faults
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.batteries import PARAMETERS, BatteryColumns
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, Overrides, column, floats, write
from pp_bess_mpc.grid.three_phase.acceptance import three_phase_faults
from pp_bess_mpc.grid.three_phase.phase_topology import PhaseTopology

_KEPT = 12
"""So many switching states are remembered."""


class SwitchingStates:
    def __init__(
        self, net: Net, roles: Roles, options: dict[str, Any], driven: set[tuple[str, str]], overrides: Overrides
    ) -> None:
        """`driven` are the tables and columns that profiles write."""
        self.roles, self.options, self.overrides = roles, options, overrides
        self._profiled = {table for table, _ in driven}
        watched = columns(Use.NETWORK | Use.LIMITS | Use.DEVICES)
        if roles.three_phase:
            watched |= columns(Use.SEQUENCES)
        # Where a profile drives a shunt, each step reads how far it is from what the admittances hold.
        read_each_step = {(table, name) for table, name in columns(Use.DEMAND) & driven if table == "shunt"}
        # Likewise for a tap that may move within a plan. A move of any other, in `_held_taps`, makes a new state.
        self._held_taps = {tap.table: np.ones(len(net[tap.table]), bool) for tap in roles.taps}
        for tap in roles.taps:
            changer = Changer.of(net, tap)
            self._held_taps[tap.table][tap.row] = changer is None or not changer.changes_only_the_ratio
        self._watch = Watch(net, watched - read_each_step - {(table, TAP_POS) for table in self._held_taps})
        self._pinned_mvar = np.full(len(net.gen), np.nan)
        self._driven = driven
        asymmetric = (table for table in ASYMMETRIC.values() if roles.three_phase)
        self._in_use = {table: np.zeros((len(net[table]), 3), bool) for table in asymmetric}
        self._states: dict[Hashable, SwitchingState] = {}

    def forget(self) -> None:
        self._states.clear()

    def notice_phases(self, forecast: Columns) -> None:
        """A three-phase model has nodes only for the phases that have had power, or are forecast to."""
        for table, known in self._in_use.items():
            if ((has_power := phase_power(forecast, table).any(axis=0)) > known).any():
                known |= has_power
                self.forget()

    def state(self, net: Net, overrides: Overrides | None = None) -> SwitchingState:
        """The net as it is, once every converter that has lost its element or its connection is switched off."""
        state = self._state(net)
        off = state.topology.off
        if any(net.shunt.in_service.iat[one.shunt] or net.impedance.in_service.iat[one.coupling] for one in off):
            self.switch_off(net, off, overrides)
            state = self._state(net)
        return state

    def foreseen_state(self, copy: Net) -> SwitchingState | None:
        """The state of a copy of the net, or None if it has no load flow. Islands that nothing holds are shut off."""
        never_given_back = Overrides()
        try:
            state = self.state(copy, never_given_back)
            if len(state.topology.unheld):
                self.switch_off(copy, state.topology.converters_in(state.topology.unheld), never_given_back)
                state = self.state(copy, never_given_back)
        except BessError:  # The step itself will say what is wrong.
            return None
        return state if state.topology.network.size else None

    def _state(self, net: Net) -> SwitchingState:
        taps = b"".join(floats(net[table], TAP_POS)[rows].tobytes() for table, rows in self._held_taps.items())
        key = self._pinned_mvar.tobytes(), taps, net["f_hz"], net["sn_mva"], self._watch.snapshot(net)
        return recall(self._states, key, lambda: self._read(net), _KEPT)

    def _read(self, net: Net) -> SwitchingState:
        batteries = BatteryColumns(net.storage.iloc[self.roles.batteries], self.roles.base_mva, scheduled=PARAMETERS)
        faults = batteries.faults + zip_faults(net, self.roles.batteries, self.options)
        faults += dispatch_faults(net, [tap for tap in self.roles.taps if tap.is_dispatched])
        if self.roles.three_phase:
            faults += three_phase_faults(net, self.roles.batteries, self._driven)
        if faults:
            raise InputError(faults)
        if self.roles.three_phase:
            topology: Topology = PhaseTopology(net, self.roles, batteries.fleet, self.options, self._in_use)
        else:
            topology = Topology(net, self.roles, batteries.fleet, self.options, self._pinned_mvar)
        return SwitchingState(net, topology, self._profiled)

    def pin_generators(self, net: Net) -> None:
        """Plan with a fixed Q for each generator that a Q limit kept from its voltage in the last load flow."""
        if self.options["enforce_q_lims"] and len(net["gen"]):
            reached, q_mvar = (floats(net["res_gen"], name) for name in ("vm_pu", "q_mvar"))
            limited = (reached > 0) & (np.abs(reached - column(net["gen"], "vm_pu")) > 1e-6)
            self._pinned_mvar = np.where(limited, q_mvar.round(9), np.nan)

    def switch_off(self, net: Net, converters: list[Converter], overrides: Overrides | None = None) -> None:
        """Leave each converter's source feeding nothing. It stays in service, as a load flow needs one slack."""
        off = np.zeros(len(converters), bool)
        for table, part in (("impedance", "coupling"), ("shunt", "shunt")):
            (overrides or self.overrides).overwrite(net, table, "in_service", positions(converters, part), off)
        write(net["ext_grid"], "vm_pu", positions(converters, "source"), 1.0)
        write(net["ext_grid"], "va_degree", positions(converters, "source"), 0.0)
