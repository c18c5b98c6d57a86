"""A plan over its horizon, as the tables that users see."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.battery import ENERGY, P, Q
from pp_bess_mpc.devices.cuts import CURTAILED, SHED
from pp_bess_mpc.devices.flexible_loads import SHIFT
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.grid.model.demand import Demand
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.phases import furthest_phase

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class LastPlan:
    """What the controller expected when it last planned. These are no results of a load flow.

    Each table is a DataFrame with a row for each block of the horizon, labelled with the block's first time step.

    Attributes:
        steps: Totals. `hours` is the block's length, and `demand_mw` and `available_mw` are the forecast load and
            generation. The plan has `grid_mw`, `battery_mw`, `generator_mw`, `curtailed_mw` and `shed_mw`.
            `shifted_mw` is what flexible loads are served beyond what they ask for.
        p_mw, q_mvar: By battery, with charging positive.
        soc_percent: By battery, at the block's end.
        vm_pu: By bus.
    """

    steps: pd.DataFrame
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    soc_percent: pd.DataFrame
    vm_pu: pd.DataFrame
    _vm_of_all_phases: Floats | None = None
    """With three phases, the lowest and the highest voltage of any bus and phase, indexed [block, which]."""

    def plot(self) -> "Figure":
        """A matplotlib figure of the forecast, the batteries and the voltages over the hours ahead."""
        from pp_bess_mpc.report.pictures.horizon import horizon_figure

        vm_pu = self.vm_pu if self._vm_of_all_phases is None else pd.DataFrame(self._vm_of_all_phases)
        return horizon_figure(self.steps, self.p_mw, self.soc_percent, vm_pu)

    def __repr__(self) -> str:
        return self.steps.to_string(max_rows=30, float_format="{:.4g}".format)


@dataclass(frozen=True, eq=False)
class PlanSource:
    """What a step keeps, so that the tables cost nothing unless they are asked for."""

    problem: Problem
    plans: Sequence[Trajectory]
    topologies: Sequence[Topology]
    """These two have an entry for each configuration of the network."""
    demand: Demand
    axis: pd.Index | None
    places: Indices | None
    """Those of the horizon's time steps on the axis. With no profile or price there is none, and steps are counted."""
    storage: pd.Index
    buses: pd.Index
    band: tuple[Floats, Floats]

    def tables(self) -> LastPlan:
        problem, values = self.problem, self.plans[0].values
        fleet, blocks = problem.batteries.fleet, np.array(problem.horizon.blocks)
        base, first_steps = fleet.base_mva, blocks.cumsum() - blocks
        index = (
            pd.Index(first_steps) if self.axis is None or self.places is None else self.axis[self.places[first_steps]]
        )
        index = index.rename("step")
        grid_mw, by_phase, q_mvar = self._from_network()
        generators = [one for one in problem.all_of(Generators) if one.table != "load"]

        def total(name: str) -> Floats:
            return base * values[name].sum(axis=1) if name in values else np.zeros(len(blocks))

        steps = {
            "hours": problem.horizon.hours,
            "demand_mw": self.demand.load.real.sum(axis=1),
            "available_mw": self.demand.sgen.real.sum(axis=1),
            "grid_mw": grid_mw,
            "battery_mw": total(P),
            "generator_mw": sum(
                (total(one.p_name) + base * one.given.real.sum(axis=1) for one in generators), 0 * grid_mw
            ),
            "shifted_mw": total(SHIFT),
            "curtailed_mw": total(CURTAILED),
            "shed_mw": total(SHED),
        }
        by_battery = base * values[P], q_mvar, 100 * values[ENERGY] / fleet.capacity
        p_mw, q_table, soc_percent = (pd.DataFrame(one, index, self.storage) for one in by_battery)
        vm_pu = pd.DataFrame(furthest_phase(by_phase, sum(self.band) / 2), index, self.buses)
        extremes = None
        if by_phase.shape[-1] > 1:
            extremes = np.column_stack([extreme.reduce(by_phase, axis=(1, 2)) for extreme in (np.fmin, np.fmax)])
        return LastPlan(pd.DataFrame(steps, index), p_mw, q_table, soc_percent, vm_pu, extremes)

    def _from_network(self) -> tuple[Floats, Floats, Floats]:
        """The import, the voltages [block, bus, phase] and each battery's Q, which is that at a converter's bridge."""
        problem, blocks = self.problem, len(self.problem.horizon)
        base = problem.batteries.fleet.base_mva
        grid_mw, vm_pu = np.zeros(blocks), np.zeros((blocks, len(self.buses), self.topologies[0].phases))
        q_mvar = base * self.plans[0].values[Q]
        for one, plan, topology in zip(problem.configurations, self.plans, self.topologies, strict=True):
            active, network = one.in_force, one.flow.network
            u, converter = one.flow.controls.stack(plan.values), topology.batteries.converter
            grid_mw[active] = base * one.grid.power(one.flow, plan.v, one.injections, u)[active]
            by_phase = np.abs(topology.bus_voltages(plan.v[active]))
            vm_pu[active] = np.where(topology.bus_port[:, None] >= 0, by_phase, np.nan)
            at_bridges = -base * network.converter_power(plan.v[active]).imag
            q_mvar[np.ix_(active, converter >= 0)] = at_bridges[:, converter[converter >= 0]]
        return grid_mw, vm_pu, q_mvar
