"""What a run needs to know of any device's twin."""

from dataclasses import dataclass
from typing import Any

from pp_bess_mpc._arrays import Complexes, Floats
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Values
from pp_bess_mpc.grid.demand import Demand
from pp_bess_mpc.grid.roles import Roles
from pp_bess_mpc.grid.tables import Net, Overrides
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.mpc.limits import Limit
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Links
from pp_bess_mpc.results.events import Event

Figures = dict[str, Floats]
"""One step's row of some of the result's tables, by the table's name."""


@dataclass(frozen=True, eq=False)
class Present:
    """What the devices are read from in one time step."""

    demand: Demand
    step_hours: float
    last_p: Floats
    """Each battery's power in the step before, in per unit."""


@dataclass(frozen=True, eq=False)
class Order:
    """What is to be written into the net."""

    present: Present
    controls: Values
    """Each group's values for the present step, in per unit."""
    v: Complexes
    """The node voltages that they lead to."""
    overrides: Overrides
    """Writes values that are put back when the step ends."""


class Twin:
    """It is made anew for each switching state. `links` says where each group of the device's controls acts."""

    def __init__(self, net: Net, topology: Topology) -> None:
        self.topology, self.base_mva = topology, topology.roles.base_mva
        self.links: dict[str, Links] = {}

    @staticmethod
    def is_needed(roles: Roles) -> bool:
        """A run that has no such device pays nothing for it."""
        return True

    @staticmethod
    def result_columns(net: Net, roles: Roles) -> dict[str, list[Any]]:
        """The labels for those of its figures that do not have a column for every row of their table."""
        return {}

    def read(self, net: Net, present: Present) -> Device:
        raise NotImplementedError

    def write(self, net: Net, order: Order) -> Figures:
        """Returns the figures that are known before the load flow."""
        raise NotImplementedError

    def measure(self, net: Net) -> Figures:
        """The figures that the load flow gives."""
        return {}

    def limits(self, present: Present, flow: LoadFlow, injections: Injections) -> list[Limit]:
        """Limits that come with the device and may have to be passed. Its hard ones belong in its `formulate`."""
        return []

    def advance(self, net: Net, undo: Overrides) -> list[Event]:
        """After the load flow and `measure`: write its new state into the net through `undo`, and give its events."""
        return []
