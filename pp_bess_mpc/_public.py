"""The public names. To add one, import it here and list it in `__all__`."""

from pp_bess_mpc import cases
from pp_bess_mpc.control.baselines import IdleController, RuleController, SelfConsumptionController
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.errors import BessError, BessWarning, InputError
from pp_bess_mpc.forecasting.forecasters import MovingAverage, NoisyForecast
from pp_bess_mpc.grid.elements import create_battery, create_converter
from pp_bess_mpc.grid.gains import gain_matrices
from pp_bess_mpc.mpc.terms import (
    Cycles,
    EnergyCost,
    GenerationCost,
    GridLimit,
    Losses,
    Peak,
    Plan,
    Ramp,
    Reserve,
    SelfConsumption,
    Term,
    Wear,
)
from pp_bess_mpc.physics.cell import CellModel
from pp_bess_mpc.planning.comparison import compare
from pp_bess_mpc.planning.hosting.capacity import hosting_capacity
from pp_bess_mpc.planning.outages.riding_through import ride_through
from pp_bess_mpc.planning.scheduling import schedule
from pp_bess_mpc.planning.sizing import size_batteries
from pp_bess_mpc.profiles import read_profiles, time_of_use
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.ageing import Ageing
from pp_bess_mpc.results.finance import Finance
from pp_bess_mpc.study.running import run_study
from pp_bess_mpc.study.sweeps.sweeping import sweep

__all__ = [
    "Ageing",
    "BessError",
    "BessWarning",
    "CellModel",
    "Cycles",
    "EnergyCost",
    "Finance",
    "GenerationCost",
    "GridLimit",
    "IdleController",
    "InputError",
    "Losses",
    "MPCController",
    "MovingAverage",
    "NoisyForecast",
    "Peak",
    "Plan",
    "Ramp",
    "Reserve",
    "Result",
    "RuleController",
    "SelfConsumption",
    "SelfConsumptionController",
    "Term",
    "Wear",
    "cases",
    "compare",
    "create_battery",
    "create_converter",
    "gain_matrices",
    "hosting_capacity",
    "read_profiles",
    "ride_through",
    "run_study",
    "schedule",
    "size_batteries",
    "sweep",
    "time_of_use",
]
