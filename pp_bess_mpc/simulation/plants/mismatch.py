"""How far a plant's load flow is from what the policy's model expected."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc.results.events import StepEvent
from pp_bess_mpc.simulation.steps import Applied, Outcome

AGREED_PU, AGREED_POWER, AGREED_POINTS = 2e-5, 1e-3, 0.1
"""Two load flows agree if their voltages are this close, their powers within this share of a battery's rating, and
their loadings within so many points.
"""


@dataclass(frozen=True)
class Mismatch:
    bus: int = -1
    """The bus whose complex voltage is furthest from the model's, by `voltage_pu`."""
    voltage_pu: float = 0.0
    import_mw: float = 0.0
    """By how much the import differs."""
    size: float = 0.0
    """The larger of the two differences, as a multiple of its tolerance. Up to 1, plant and model agree."""
    is_of_voltage: bool = False

    @classmethod
    def of(cls, applied: Applied, outcome: Outcome) -> "Mismatch":
        """The worst of the steps. A bus that only the model supplies counts as at 0 pu."""
        topology, problem, steps = applied.state.topology, applied.problem, len(outcome)
        u, v, real = applied.setpoints.u[:steps], applied.setpoints.v[:steps], outcome.voltages
        if not len(v):
            return cls()
        apart = np.abs(np.where(np.isnan(real), 0, real) - topology.bus_voltages(v))
        gap = apart.max(axis=(0, 2)) * (topology.bus_port >= 0)
        worst, base_mva, import_mw = gap.argmax(), topology.roles.base_mva, 0.0
        if len(topology.network.slack):
            planned_mw = base_mva * topology.grid.power(problem.flow, v, problem.injections[:steps], u)
            import_mw = float(np.abs(outcome.reading.grid - planned_mw).max())
        of_voltage = gap[worst] / AGREED_PU / outcome.coarseness
        of_import = import_mw / base_mva / AGREED_POWER / outcome.coarseness
        bus = int(applied.columns.net["bus"].index[worst])
        return cls(bus, float(gap[worst]), import_mw, max(of_voltage, of_import), of_voltage > 1)

    def events(self) -> list[StepEvent]:
        """For a single step."""
        if self.is_of_voltage:
            return [(0, "mismatch", "bus", self.bus, self.voltage_pu, "pu", "The voltage is not the model's.")]
        if self.size > 1:
            return [(0, "mismatch", "", None, self.import_mw, "MW", "The import is not the model's.")]
        return []
