"""The net as the controller's plant: noticing what has changed in it, and writing setpoints into it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc._recent import recall
from pp_bess_mpc.errors import InputError
from pp_bess_mpc.grid.batteries import PARAMETERS, Batteries
from pp_bess_mpc.grid.checks import misreported_loads, zip_faults
from pp_bess_mpc.grid.converters import MARK, Converter, positions
from pp_bess_mpc.grid.demand import TRACKED, Demand, DemandReader
from pp_bess_mpc.grid.meter import Meter
from pp_bess_mpc.grid.model import Model, Roles
from pp_bess_mpc.grid.tables import Loans, Net, column, floats, write
from pp_bess_mpc.physics.fleet import Fleet
from pp_bess_mpc.physics.local_control import Move

_SWITCHED = {
    "bus": ("in_service", "min_vm_pu", "max_vm_pu"),
    "switch": ("closed",),
    "line": ("in_service", "max_i_ka", "max_loading_percent"),
    "trafo": ("in_service", "tap_pos", "max_loading_percent"),
    "trafo3w": ("in_service", "tap_pos", "max_loading_percent"),
    "ext_grid": ("in_service", MARK),
    "storage": ("in_service", *PARAMETERS),
    **dict.fromkeys(("impedance", "shunt", "gen", "xward", "load", "sgen"), ("in_service",)),
}
"""Columns compared before each plan. Any other change shows when the load flow disagrees with the plan."""
_KEPT = 8


@dataclass(frozen=True, eq=False)
class State:
    """The net in one switching state."""

    model: Model
    reader: DemandReader
    fleet: Fleet
    meter: Meter
    misreported: list[int]
    """The ZIP loads for which pandapower's result tables are wrong."""


@dataclass(frozen=True, eq=False)
class Cuts:
    """MW by row of `net.sgen` and of `net.load`."""

    curtailed: Array
    shed: Array


class Plant:
    def __init__(
        self, net: Net, roles: Roles, options: dict[str, Any], driven: set[tuple[str, str]], loans: Loans
    ) -> None:
        """`driven` are the tables and columns that profiles write."""
        self.roles, self.options, self.loans = roles, options, loans
        self._profiled = {table for table, _ in driven}
        compared = {(table, name) for table, names in _SWITCHED.items() for name in names}
        compared |= {(table, name) for table, name in driven if name not in TRACKED.get(table, ())}
        self._compared = sorted((table, name) for table, name in compared if name in net[table] and len(net[table]))
        self._indexes = {table: net[table].index for table in {*_SWITCHED, *TRACKED}}
        self._pinned_mvar = np.full(len(net.gen), np.nan)
        self._states: dict[bytes, State] = {}

    def has_same_rows(self, net: Net) -> bool:
        return all(
            net[table].index is index or net[table].index.equals(index) for table, index in self._indexes.items()
        )

    def forget(self) -> None:
        self._states.clear()

    def state(self, net: Net) -> State:
        """The net as it is, once every converter that has lost its element or its connection is switched off."""
        state = self._state(net)
        if any(
            net.shunt.in_service.iat[one.shunt] or net.impedance.in_service.iat[one.coupling] for one in state.model.off
        ):
            self.switch_off(net, state.model.off)
            state = self._state(net)
        return state

    def _state(self, net: Net) -> State:
        columns = (column(net[table], name) for table, name in self._compared)
        key = self._pinned_mvar.tobytes() + b"".join(
            values.tobytes()
            if isinstance(values, np.ndarray) and values.dtype != object
            else repr(list(values)).encode()
            for values in columns
        )
        return recall(self._states, key, lambda: self._read(net), _KEPT)

    def _read(self, net: Net) -> State:
        batteries = Batteries(net.storage.iloc[self.roles.batteries], self.roles.base_mva, scheduled=PARAMETERS)
        faults = batteries.faults + zip_faults(net, self.roles.batteries, self.options)
        if faults:
            raise InputError(faults)
        model = Model(net, self.roles, self.options, self._pinned_mvar)
        misreported = misreported_loads(net, self.options).tolist()
        reader, meter = DemandReader(net, model, self._profiled), Meter(net, model, bool(misreported))
        return State(model, reader, batteries.fleet, meter, misreported)

    def pin_generators(self, net: Net) -> None:
        """Plan with a fixed Q for each generator that a Q limit kept from its voltage in the last load flow."""
        if self.options["enforce_q_lims"] and len(net["gen"]):
            reached, q_mvar = (floats(net["res_gen"], name) for name in ("vm_pu", "q_mvar"))
            limited = (reached > 0) & (np.abs(reached - column(net["gen"], "vm_pu")) > 1e-6)
            self._pinned_mvar = np.where(limited, q_mvar.round(9), np.nan)

    def energy(self, net: Net, fleet: Fleet) -> Array:
        return floats(net["storage"], "soc_percent")[self.roles.batteries] / 100 * fleet.capacity

    def store(self, net: Net, soc_percent: Array) -> None:
        write(net["storage"], "soc_percent", self.roles.batteries, soc_percent)

    def set_power(self, net: Net, p_mw: Array, q_mvar: Array) -> None:
        table, rows = net["storage"], self.roles.batteries
        scaling = floats(table, "scaling")[rows]
        write(table, "p_mw", rows, p_mw / scaling)
        write(table, "q_mvar", rows, q_mvar / scaling)

    def switch_off(self, net: Net, converters: list[Converter]) -> None:
        """Leave each converter's source feeding nothing. It stays in service, as a load flow needs one slack."""
        for table, part in (("impedance", "coupling"), ("shunt", "shunt")):
            self.loans.overwrite(net, table, "in_service", positions(converters, part), np.zeros(len(converters), bool))
        write(net["ext_grid"], "vm_pu", positions(converters, "source"), 1.0)
        write(net["ext_grid"], "va_degree", positions(converters, "source"), 0.0)

    def apply(self, net: Net, model: Model, move: Move, demand: Demand) -> Cuts:
        """Write a move. A battery's row takes all of its bridge's power, so the source beside it supplies none."""
        network, controls, base = model.network, model.system.controls, self.roles.base_mva
        q = move.u[controls.q]
        if model.on:
            bridge, converter = network.bridge_voltage(move.v), model.system.battery_converter
            write(net["ext_grid"], "vm_pu", model.source_rows, np.abs(bridge))
            write(net["ext_grid"], "va_degree", model.source_rows, np.angle(bridge, deg=True))
            q = np.where(converter >= 0, -network.converter_power(move.v, network.current(move.v)).imag[converter], q)
        self.set_power(net, base * move.u[controls.p], base * q)
        for off in model.off:
            if off.element != "storage" or off.row not in self.roles.batteries:
                self.loans.overwrite(net, off.element, "p_mw", np.array([off.row]), np.zeros(1))

        cuts = Cuts(np.zeros(demand.sgen.shape[1]), np.zeros(demand.load.shape[1]))
        amount = move.u[controls.cuts]
        if amount.any():
            share = amount / np.maximum(demand.case.max_cut[0], 1e-30)
            of_sgen, of_load = share[~controls.sheds], share[controls.sheds][model.shed_group]
            of_load = of_load * (demand.load[0, model.shed] > 0)
            cuts.curtailed[model.curtailed] = of_sgen * demand.sgen[0, model.curtailed]
            cuts.shed[model.shed] = of_load * demand.load[0, model.shed]
            by_scaling = self.roles.cut_by_scaling[model.curtailed]
            self._cut(net, "sgen", "p_mw", model.curtailed, of_sgen * ~by_scaling)
            self._cut(net, "sgen", "scaling", model.curtailed, of_sgen * by_scaling)
            self._cut(net, "load", "p_mw", model.shed, of_load)
            self._cut(net, "load", "q_mvar", model.shed, of_load)
        return cuts

    def _cut(self, net: Net, table: str, name: str, rows: Array, share: Array) -> None:
        rows, share = rows[share > 0], share[share > 0]
        self.loans.overwrite(net, table, name, rows, floats(net[table], name)[rows] * (1 - share))
