"""For each kind of device, its twin: what reads it from the net's tables, and writes its setpoints back."""

from pp_bess_mpc.grid.twins.batteries import BatteryTwin, ConverterTwin
from pp_bess_mpc.grid.twins.battery_phases import BatteryPhasesTwin
from pp_bess_mpc.grid.twins.cuts import CurtailmentTwin, SheddingTwin
from pp_bess_mpc.grid.twins.flexible_loads import FlexibleLoadTwin
from pp_bess_mpc.grid.twins.generators import GenTwin, PricedLoadTwin, SgenTwin
from pp_bess_mpc.grid.twins.hosting import GrowthTwin
from pp_bess_mpc.grid.twins.reactive_power import ReactivePowerTwin
from pp_bess_mpc.grid.twins.sized_pv import SizedPVTwin
from pp_bess_mpc.grid.twins.taps import TapTwin
from pp_bess_mpc.grid.twins.twin import Twin
from pp_bess_mpc.grid.twins.unit_costs import UnitCostTwin
from pp_bess_mpc.grid.twins.voltage_holders import VoltageHolderTwin

TWINS: tuple[type[Twin], ...] = (
    BatteryTwin,
    BatteryPhasesTwin,
    ConverterTwin,
    CurtailmentTwin,
    SizedPVTwin,
    SheddingTwin,
    ReactivePowerTwin,
    FlexibleLoadTwin,
    GenTwin,
    SgenTwin,
    PricedLoadTwin,
    TapTwin,
    GrowthTwin,
    VoltageHolderTwin,
    UnitCostTwin,
)
"""Every kind of device. The plan states them in this order."""
