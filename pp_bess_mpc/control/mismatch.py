"""How far pandapower's load flow is from what the controller's model expected."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Mask
from pp_bess_mpc.control.record import Event
from pp_bess_mpc.grid.readings import bus_voltages
from pp_bess_mpc.grid.tables import Net

_AGREED_PU, _AGREED_POWER = 2e-5, 1e-3
"""The load flow is as expected if its voltages are this close, and its import within this share of a battery."""


@dataclass(frozen=True)
class Mismatch:
    bus: int
    """The bus whose complex voltage is furthest from the model's, by `voltage_pu`."""
    voltage_pu: float
    import_mw: float
    base_mva: float

    @classmethod
    def of(cls, net: Net, expected: Complexes, live: Mask, import_mw: float, base_mva: float) -> "Mismatch":
        """`expected` and `live` are by row of `net.bus`. A bus that only the model supplies counts as at 0 pu."""
        real = bus_voltages(net)
        gap = np.abs(np.where(real == real, real, 0) - expected) * live
        worst = gap.argmax()
        return cls(int(net["bus"].index[worst]), float(gap[worst]), abs(import_mw), base_mva)

    @property
    def size(self) -> float:
        """As a multiple of what counts as agreement."""
        return max(self.voltage_pu / _AGREED_PU, self.import_mw / self.base_mva / _AGREED_POWER)

    def events(self) -> list[Event]:
        events: list[Event] = []
        if self.voltage_pu > _AGREED_PU:
            events.append(("mismatch", "bus", self.bus, self.voltage_pu, "pu", "The voltage is not the model's."))
        elif self.size > 1:
            events.append(("mismatch", "", None, self.import_mw, "MW", "The import is not the model's."))
        return events
