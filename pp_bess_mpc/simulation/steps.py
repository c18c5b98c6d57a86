"""What the parts of the loop hand to each other. Arrays are indexed [step, element], even for a single step."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes, Indices
from pp_bess_mpc.grid.adapters.adapter import Figures
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.model.demand import Columns, Demand, Forecast, scaled_power
from pp_bess_mpc.grid.readings import LoadFlows, Reading
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.physics.phases import PHASES
from pp_bess_mpc.results.events import StepEvent
from pp_bess_mpc.simulation.results.last_plan import PlanSource

Binding = tuple[int, str, str, int | None, float, str, float, bool]
"""A row of `binding_limits`, with its step counted from the first one decided."""


@dataclass(frozen=True, eq=False)
class Span:
    """The steps that a policy may decide at once: the present one, and any after it in which only powers differ.

    In pandapower's own time series that is always the present step alone, since any controller may change the next.
    """

    labels: Sequence[Any]
    number: int | None = None
    """The present step's place among those of the run. None in a user's own loop."""
    powers: Forecast = field(default_factory=dict)
    """What the profiles will write in the later steps."""
    has_result_tables: bool = True
    """Whether pandapower is the plant, so that the net's result tables hold the step before."""

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True, eq=False)
class Applied:
    """What a policy has decided for the first steps of a span. The first step's setpoints are in the net."""

    span: Span
    state: SwitchingState
    demand: Demand
    """Before any control, over the problem's whole horizon."""
    problem: Problem
    columns: Columns
    """The net's tables in the steps decided, with the setpoints in them."""
    written: list[tuple[str, str, Indices]]
    """The tables, columns and rows that hold setpoints."""
    setpoints: Setpoints
    """By step. Its voltages have no rows if the policy has worked none out."""
    figures: Figures
    """The rows of the result's tables that are known before the load flow."""
    lost: Figures
    """What blackouts took, as `curtailed_mw` and `shed_mw`."""
    events: list[StepEvent]
    binding: Sequence[Binding]
    solves: int
    search_gap: float
    """As in `Decision`, and the worst of all the step's plans."""
    failure: str | None
    """Why a plan failed in this step, if one did."""
    forecast_of_next: tuple[float, float]
    """The load and the generation that the plan expects in the next step, in MW. NaN without a forecast."""
    plan: PlanSource | None
    """For `controller.plan`."""

    @property
    def battery_mva(self) -> Complexes:
        """Each battery's MW and Mvar, indexed [step, battery, phase]. A balanced net has one phase."""
        roles, figures = self.state.topology.roles, self.figures
        if roles.three_phase:
            return np.stack([figures[f"p_{one}_mw"] + 1j * figures[f"q_{one}_mvar"] for one in PHASES], axis=-1)
        power = scaled_power(self.columns, "storage")[..., roles.batteries]
        return (power + np.zeros((self.columns.blocks, 1)))[..., None]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a plant found in the first steps of those applied."""

    state: SwitchingState
    load_flows: LoadFlows
    by_phase: Figures
    """The result's tables that only a three-phase run has."""
    voltages: Complexes
    """Indexed [step, bus, phase]. NaN at a bus that has no supply."""
    is_solution: bool = True
    """False if `runpp_3ph` claims to have converged, but its results do not balance."""
    coarseness: float = 1.0
    """The factor by which the load flow is less exact than usual. Checks widen their tolerances by it."""
    network: bytes = b""
    """From the built-in plant: a hash of the network's equations. pandapower checks each new one."""

    def __len__(self) -> int:
        return len(self.voltages)

    @cached_property
    def reading(self) -> Reading:
        return self.state.results.read(self.load_flows)
