"""For each kind of device, its twin: what reads it from the net's tables, and writes its setpoints back."""

from pp_bess_mpc.grid.twins.batteries import BatteryTwin, ConverterTwin
from pp_bess_mpc.grid.twins.cuts import CurtailmentTwin, SheddingTwin
from pp_bess_mpc.grid.twins.reactive_power import ReactivePowerTwin
from pp_bess_mpc.grid.twins.twin import Twin

TWINS: tuple[type[Twin], ...] = (BatteryTwin, ConverterTwin, CurtailmentTwin, SheddingTwin, ReactivePowerTwin)
"""Every kind of device. The plan states them in this order."""
