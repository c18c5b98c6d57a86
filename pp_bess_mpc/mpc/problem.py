"""What a plan is made from: a network with its forecast, a list of devices and a list of limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from pp_bess_mpc._arrays import Floats, Mask
from pp_bess_mpc.devices.battery import Batteries
from pp_bess_mpc.devices.converter import Converters
from pp_bess_mpc.devices.cuts import SHED, Curtailment, Shedding
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import USED, Values
from pp_bess_mpc.devices.hosting import Growth
from pp_bess_mpc.mpc.limits.network_limits import Limit
from pp_bess_mpc.mpc.terms import Outlook
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.meter import Meter, share_seen
from pp_bess_mpc.physics.network import Injections

FORMULATIONS = ("convex", "paper", "nonconvex")
_Kind = TypeVar("_Kind", bound=Device)


@dataclass(frozen=True)
class Options:
    """The controller's arguments of these names."""

    formulation: str = "convex"
    constant_efficiency: bool = False
    final_soc_percent: float | None = None
    curtail_price: float | None = None
    shed_price: float | None = None
    time_limit_s: float | None = None
    warm_start: bool = True
    sized_sgens: tuple[int, ...] = ()
    """Set only by sizing: the positions in `net.sgen` of the rows whose rating the plan chooses."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """The time ahead, cut into blocks of whole time steps. The first block is the present step alone."""

    blocks: tuple[int, ...]
    """The number of time steps in each."""
    hours: Floats
    outlook: Outlook

    def __len__(self) -> int:
        return len(self.blocks)


@dataclass(frozen=True, eq=False)
class Watched:
    """An element whose power a term reads: a row of a table, by position."""

    table: str
    row: int
    uncontrolled: Floats
    """Its power in each block with all controls at zero, with pandapower's sign for its table."""


@dataclass(frozen=True, eq=False)
class Problem:
    """All that is known at the present step."""

    horizon: Horizon
    flow: LoadFlow
    injections: Injections
    devices: Sequence[Device]
    limits: Sequence[Limit]
    grid: Meter
    """The import through all slack nodes together."""
    layout: str
    """Equal for two problems if a plan for one can start the other."""
    meters: dict[str, Meter] = field(default_factory=dict)
    """The other meters that the objective reads, by name."""
    watched: dict[str, Watched] = field(default_factory=dict)
    later: Sequence["Problem"] = ()
    """The same horizon in each other configuration of the network that foreseen switching brings."""
    active: Mask | None = None
    """The blocks in which this configuration is in force. None for all."""

    @property
    def configurations(self) -> tuple["Problem", ...]:
        """This one, then the `later` ones."""
        return self, *self.later

    @property
    def in_force(self) -> Mask:
        """`active`, as a mask in every case."""
        return np.ones(len(self.horizon), bool) if self.active is None else self.active

    def with_device(self, device: Device) -> "Problem":
        """The same problem with one more device, in every configuration."""
        return replace(self, devices=[*self.devices, device], later=[one.with_device(device) for one in self.later])

    def meter(self, name: str) -> Meter:
        return self.grid if name == self.grid.name else self.meters[name]

    def outages(self) -> Mask:
        """Where a battery's area is an island, indexed [block, battery]."""
        islanded = np.isin(self.batteries.connection.area, self.flow.network.islands)
        return np.tile(islanded, (len(self.horizon), 1))

    def share_seen(self, meter: Meter) -> Floats:
        """How much of a demand at each port the meter reads. A last 0 serves the port -1 of what is cut off."""
        network = self.flow.network
        by_node = share_seen(meter, network)
        return np.r_[by_node, by_node[network.sources], 0.0]

    def idle_import(self, meter: Meter) -> Floats:
        """What a meter reads in each block with all controls at zero, losses aside."""
        share, injections = self.share_seen(meter), self.injections
        return injections.demand.real @ share[:-1] - injections.generation @ share[: self.flow.network.size]

    def all_of(self, kind: type[_Kind]) -> list[_Kind]:
        return [device for device in self.devices if isinstance(device, kind)]

    @property
    def curtails_as_last_resort(self) -> bool:
        """Whether there is generation that may be curtailed, and the user has put no price on that."""
        return any(one.has_last_resort for one in self.all_of(Curtailment))

    @property
    def has_island(self) -> bool:
        """Whether batteries or sets must supply a part of the net alone, at any time in the horizon.

        Only there is shedding a last resort, except in the search for a hosting capacity.
        """
        return any(
            len(one.flow.network.islands)
            or not len(one.grid.voltage)
            or (any(cuts.has_last_resort for cuts in one.all_of(Shedding)) and not one.all_of(Growth))
            for one in self.configurations
        )

    def leaves_unserved(self, values: Values) -> Mask:
        """The blocks in which a plan sheds load, misses a flexible load's deadline or blacks out."""
        unserved = np.asarray((values[SHED] > USED).any(axis=1))
        for device in self.devices:
            if not isinstance(device, Curtailment):
                unserved |= device.last_resort_used(values)
        return unserved

    @cached_property
    def largest_power(self) -> float:
        """About the most that is drawn or fed in anywhere in the horizon, in total and in per unit."""
        given = np.abs(self.injections.demand).sum(axis=1).max()
        return float(max(given, *(np.max(side) for device in self.devices for side in device.swing())))

    @cached_property
    def batteries(self) -> Batteries:
        return self.all_of(Batteries)[0]

    @cached_property
    def converters(self) -> Converters:
        return self.all_of(Converters)[0]

    @cached_property
    def present(self) -> Injections:
        """The injections of the first block alone."""
        return self.injections[:1]
