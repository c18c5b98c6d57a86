"""The base class of the adapters, and what they are given in a step."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.grid.model.demand import Columns, Demand
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.readings import LoadFlows
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net, Overrides, write
from pp_bess_mpc.mpc.limits.network_limits import Limit
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Links
from pp_bess_mpc.results.events import StepEvent

Figures = dict[str, Floats]
"""Rows of some of the result's tables, by the table's name. Each is indexed [step, element]."""


@dataclass(frozen=True, eq=False)
class Present:
    """What the devices are read from in one time step."""

    demand: Demand
    step_hours: float
    last_p: Floats
    """Each battery's power in the step before, in per unit."""
    tap_pos: Floats
    """Where each of the roles' taps stood when the step began."""


@dataclass(frozen=True, eq=False)
class Order:
    """Setpoints for one or more steps. The first step's go into the net, and the later ones' into `columns`.

    Converters, dispatched units and flexible loads only ever get one step.
    """

    present: Present
    controls: Values
    """Each group's values in per unit, indexed [step, control]."""
    v: Complexes
    """The node voltages that they lead to, indexed [step, node]."""
    overrides: Overrides
    """Writes values that are put back when the step ends."""
    columns: Columns
    """The net's tables over these steps, with the setpoints that have been written so far."""
    written: list[tuple[str, str, Indices]] = field(default_factory=list)
    """The tables, columns and rows that have setpoints in later steps."""

    @cached_property
    def first(self) -> Values:
        """The controls of the first step."""
        return {name: values[0] for name, values in self.controls.items()}

    def set(self, table: str, name: str, rows: Indices, values: Floats, where: Mask | None = None) -> None:
        """Overwrite a column for each step. `values` and `where` are indexed [step, place in `rows`]."""
        where = np.ones(values.shape, bool) if where is None else where
        if not (used := where.any(axis=0)).any():
            return
        if len(values) > 1:
            later = np.where(where, values, self.columns.by_block(table, name)[:, rows])[1:, used]
            self.columns.forecast.setdefault((table, name), []).append((rows[used], later))
            self.written.append((table, name, rows[used]))
        self.overrides.overwrite(self.columns.net, table, name, rows[where[0]], values[0, where[0]])

    def set_for_good(self, table: str, name: str, rows: Indices, values: Floats) -> None:
        """As `set`, for a column that only we write. It is not put back when the step ends."""
        if len(values) > 1:
            self.columns.forecast.setdefault((table, name), []).append((rows, values[1:]))
        write(self.columns.net[table], name, rows, values[0])


class Adapter:
    """Reads one kind of device from the net, and writes its setpoints back.

    It is made anew for each switching state. `links` says where each group of the device's controls acts.
    """

    def __init__(self, net: Net, topology: Topology) -> None:
        self.topology, self.base_mva = topology, topology.roles.base_mva
        self.links: dict[str, Links] = {}

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        """Whether the run may have such a device. If not, no adapter is made."""
        return True

    @staticmethod
    def result_columns(net: Net, roles: Roles) -> dict[str, list[Any]]:
        """The column labels of its result tables, where these are not simply all rows of the net's table."""
        return {}

    def read(self, net: Net, present: Present) -> Device:
        raise NotImplementedError

    def write(self, net: Net, order: Order) -> Figures:
        """Returns the figures that are known before the load flow."""
        raise NotImplementedError

    def measure(self, flows: LoadFlows) -> Figures:
        """The figures that the load flow gives."""
        return {}

    def limits(self, present: Present, flow: LoadFlow, injections: Injections) -> list[Limit]:
        """Limits that come with the device and may have to be passed. Its hard ones belong in its `formulate`."""
        return []

    def advance(self, flows: LoadFlows, undo: Overrides) -> list[StepEvent]:
        """After the load flow and `measure`: write its new state into the net through `undo`, and give its events."""
        return []
