"""For each kind of device, its adapter: what reads it from the net's tables, and writes its setpoints back."""

from pp_bess_mpc.grid.adapters.adapter import Adapter
from pp_bess_mpc.grid.adapters.batteries import BatteryAdapter, ConverterAdapter
from pp_bess_mpc.grid.adapters.battery_phases import BatteryPhasesAdapter
from pp_bess_mpc.grid.adapters.cuts import CurtailmentAdapter, SheddingAdapter
from pp_bess_mpc.grid.adapters.flexible_loads import FlexibleLoadAdapter
from pp_bess_mpc.grid.adapters.generators import GenAdapter, PricedLoadAdapter, SgenAdapter
from pp_bess_mpc.grid.adapters.hosting import GrowthAdapter
from pp_bess_mpc.grid.adapters.reactive_power import ReactivePowerAdapter
from pp_bess_mpc.grid.adapters.sized_pv import SizedPVAdapter
from pp_bess_mpc.grid.adapters.taps import TapAdapter
from pp_bess_mpc.grid.adapters.unit_costs import UnitCostAdapter
from pp_bess_mpc.grid.adapters.voltage_holders import VoltageHolderAdapter

ADAPTERS: tuple[type[Adapter], ...] = (
    BatteryAdapter,
    BatteryPhasesAdapter,
    ConverterAdapter,
    CurtailmentAdapter,
    SizedPVAdapter,
    SheddingAdapter,
    ReactivePowerAdapter,
    FlexibleLoadAdapter,
    GenAdapter,
    SgenAdapter,
    PricedLoadAdapter,
    TapAdapter,
    GrowthAdapter,
    VoltageHolderAdapter,
    UnitCostAdapter,
)
"""Every kind of device. The plan states them in this order."""
