"""Voltage-source converters: the balance between each one's bridge and its DC side, and the islands that they hold."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Indices, Mask, Pattern
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import USED, Formulation, Priority, Rank, Values
from pp_bess_mpc.physics.network import Network

BALANCE = "converter power"
MISSING, SURPLUS = "missing", "surplus"
_BLACKOUT = (8.0, 3.0)
"""In multiples of `penalty`: a MWh by which an island cannot be balanced, in this step and in later ones."""


@dataclass(eq=False)
class Converters(Device):
    """Their variables are their d and q voltages, which belong to the network."""

    network: Network
    grid_forming: Indices
    """The converters whose batteries hold an island."""
    name = "converters"

    def __post_init__(self) -> None:
        self.has_last_resort = len(self.grid_forming) > 0
        self._dc_ports = self.network.size + np.arange(len(self.network.sources))
        self._at_grid_forming = Pattern(len(self._dc_ports), self.grid_forming, np.arange(len(self.grid_forming)))

    def formulate(self, formulation: Formulation) -> None:
        if len(self.network.sources):
            self.power_balance(formulation)
        if len(self.network.islands):
            self.island_angle(formulation)

    def power_balance(self, formulation: Formulation) -> None:
        """What leaves a bridge comes from its DC side. Power that an island is missing means a blackout."""
        network, program = formulation.network, formulation.program
        from_bridge = network.power(self.network.bridge_voltage, self.network.inductor_current)
        imbalance = from_bridge + network.drawn(self._dc_ports)
        if self.has_last_resort and formulation.soft_rank >= Rank.LAST_RESORTS:
            for name, sign in ((MISSING, -1.0), (SURPLUS, 1.0)):
                gap = formulation.plan_variables(name, len(self.grid_forming))
                program.require(name, gap >= 0)
                formulation.penalise(gap, formulation.now_and_later(*_BLACKOUT), Priority.ISLANDS)
                imbalance += gap.times(self._at_grid_forming, sign)
        program.require(BALANCE, imbalance == 0)

    def island_angle(self, formulation: Formulation) -> None:
        """Turning all of an island's angles alike changes nothing, so its converters' q voltages sum to zero."""
        _, q = formulation.network.components(self.network.island_voltage)
        formulation.program.require("island angle", q == 0)

    def last_resort_used(self, values: Values) -> Mask | bool:
        return MISSING in values and np.asarray(self._unbalanced(values).any(axis=1))

    def de_energised_islands(self, values: Values) -> Indices:
        """The islands that cannot be held in the present step."""
        unheld = self.grid_forming[self._unbalanced(values)[0]] if MISSING in values else self.grid_forming[:0]
        return self.network.area[self.network.sources[unheld]]

    def _unbalanced(self, values: Values) -> Mask:
        return values[MISSING] + values[SURPLUS] > USED
