"""How far pandapower's load flow is from what the controller's model expected."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Mask
from pp_bess_mpc.grid.plant import Outcome
from pp_bess_mpc.simulation.record import Event

_AGREED_PU, _AGREED_POWER = 2e-5, 1e-3
"""The load flow is as expected if its voltages are this close, and its import within this share of a battery."""


@dataclass(frozen=True)
class Mismatch:
    bus: int
    """The bus whose complex voltage is furthest from the model's, by `voltage_pu`."""
    voltage_pu: float
    import_mw: float
    size: float
    """As a multiple of what counts as agreement."""
    is_of_voltage: bool

    @classmethod
    def of(cls, outcome: Outcome, expected: Complexes, live: Mask, import_mw: float, base_mva: float) -> "Mismatch":
        """`expected` is by bus and phase, and `live` by bus. A bus that only the model supplies counts as at 0 pu."""
        real = outcome.voltages
        gap = np.abs(np.where(real == real, real, 0) - expected).max(axis=1) * live
        worst = gap.argmax()
        of_voltage = gap[worst] / _AGREED_PU / outcome.coarseness
        of_import = abs(import_mw) / base_mva / _AGREED_POWER / outcome.coarseness
        bus = int(outcome.net["bus"].index[worst])
        return cls(bus, float(gap[worst]), abs(import_mw), max(of_voltage, of_import), of_voltage > 1)

    def events(self) -> list[Event]:
        events: list[Event] = []
        if self.is_of_voltage:
            events.append(("mismatch", "bus", self.bus, self.voltage_pu, "pu", "The voltage is not the model's."))
        elif self.size > 1:
            events.append(("mismatch", "", None, self.import_mw, "MW", "The import is not the model's."))
        return events
