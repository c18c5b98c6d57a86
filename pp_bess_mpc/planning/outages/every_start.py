"""An outage from each step of a run, all followed together until their load is shed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.flexible_loads import FlexibleLoads
from pp_bess_mpc.grid.changes.profile_sources import controllers, targets, writes_once
from pp_bess_mpc.grid.model.converters import MARK
from pp_bess_mpc.grid.rows.units import (
    SINCE_SWITCH,
    Unit,
    chosen_power,
    flexible_loads,
    is_set,
    shedding_levels,
)
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers
from pp_bess_mpc.mpc.terms import GenerationCost, Losses
from pp_bess_mpc.planning.inputs import without_our_controllers
from pp_bess_mpc.planning.outages.island import Island, State
from pp_bess_mpc.planning.posing import Prepared
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.inputs.setup import Setup

LOADS = ("load", ASYMMETRIC["load"])
_SETS = ("gen", "sgen")


def working_slack_gens(net: Net) -> Mask:
    return is_set(net, "gen", "slack") & is_set(net, "gen", "in_service")


def _without_grid(net: Net) -> Net:
    """A copy with no external grid. It has no run times of the sets, since each outage takes those from the run."""
    net_copy = without_our_controllers(net)
    net_copy.ext_grid.loc[np.isnan(numbers(net_copy.ext_grid, MARK)), "in_service"] = False
    for index, controller in controllers(net_copy):
        if writes_once(controller) and (targets(controller)[0], controller.variable) == ("ext_grid", "in_service"):
            net_copy.controller.at[index, "in_service"] = False
    for table in _SETS:
        net_copy[table] = net_copy[table].drop(columns=SINCE_SWITCH, errors="ignore")
    return net_copy


def _course(setup: Setup, labels: list[Any], length: int) -> tuple[list[Any], Indices, Indices]:
    """The time steps that are reached by outages that start at `labels` and last `length` steps.

    Also returns the position of each start among those steps, and the position of each step's successor.
    """
    timeline = setup.timeline
    if timeline.axis is None:  # With no profile, all steps are alike.
        return labels[:1], np.zeros(len(labels), int), np.zeros(1, int)
    first = max((profile.first for profile in (*setup.schedules, *dict(setup.forecasts))), default=0)
    is_reached = np.zeros(len(timeline.axis), bool)

    def later(places: Indices, steps: int) -> Indices:
        return first + (places - first + steps * timeline.stride) % (len(is_reached) - first)

    for steps in range(length):
        is_reached[later(timeline.run, steps)] = True
    places = np.flatnonzero(is_reached)
    following = np.searchsorted(places, later(places, 1)) % len(places)
    return list(timeline.axis[places]), np.searchsorted(places, timeline.run), following


class Outages:
    """One outage for each step of the run. The problem's blocks are all the steps that they reach."""

    def __init__(self, net: Net, result: Result, length: int, least_level: int) -> None:
        """`length` is the most steps that an outage is followed for."""
        self._net, self._result, self._length, self._least_level = _without_grid(net), result, length, least_level
        settings, labels = result.settings, list(result.steps.index)
        # Sets are chosen by their costs if the run priced them. Costs also make a slack gen count as a set.
        is_priced = GenerationCost.__name__ in str(settings["objective"]) or working_slack_gens(net).any()
        options = {"storage": result.p_mw.columns, "dispatch": settings.get("dispatch")}
        options["objective"] = GenerationCost() if is_priced else Losses()

        prepared = Prepared.of(self._net, labels, settings["step_minutes"], options)
        reached, self._starts, self._next_block = _course(prepared.simulation.setup, labels, length)
        if reached != labels:
            prepared = Prepared.of(self._net, reached, settings["step_minutes"], options)
        self._posed = prepared.posed()
        self._problem = problem = self._posed.problem
        self._islands = [Island(one, least_level) if one.flow.network.size else None for one in problem.configurations]

    def steps_served(self) -> Indices:
        configurations, arrivals = self._problem.configurations, self._problem.batteries.arrivals
        in_force = np.argmax([one.in_force for one in configurations], axis=0)
        is_cut_off = self._cut_off()[in_force, np.arange(len(in_force))]
        served, lasting = np.zeros(len(self._starts), int), np.arange(len(self._starts))
        blocks, state = self._starts, self._first_state()
        for elapsed in range(self._length):
            if elapsed and arrivals is not None:
                state.energy[:] = np.where(np.isnan(arrivals[blocks]), state.energy, arrivals[blocks])
            is_shed = is_cut_off[blocks]
            for configuration, island in enumerate(self._islands):
                if island is not None and (here := (in_force[blocks] == configuration) & ~is_shed).any():
                    state[here], is_shed[here] = island.step(blocks[here], state[here])
            lasting, blocks, state = lasting[~is_shed], self._next_block[blocks[~is_shed]], state[~is_shed]
            served[lasting] += 1
        return served

    def _cut_off(self) -> Mask:
        """Where a load that counts has no supply at all, though it had in the run. Indexed [configuration, block]."""
        net, posed, vm_pu = self._net, self._posed, self._result.vm_pu
        buses = np.concatenate([net[table].bus for table in LOADS])
        counts = (shedding_levels(net)[0] >= self._least_level) & np.isin(buses, vm_pu.columns[vm_pu.notna().any()])
        counts[flexible_loads(net, posed.state.topology.roles.dispatched)] = False
        topologies = [posed.state.topology, *(topology for _, topology in posed.ahead.later)]
        asks = posed.present.demand.load.real > 0
        return np.array([asks @ (counts & (topology.with_asymmetric("load") < 0)) for topology in topologies])

    def _first_state(self) -> State:
        """The state at the start of each step of the run."""
        result, net, fleet = self._result, self._net, self._problem.batteries.fleet
        storage, dispatched = self._result.p_mw.columns, self._posed.state.topology.roles.dispatched
        soc_percent = result.soc_percent.shift()
        soc_percent.iloc[0] = result.batteries.start_soc_percent[storage]
        for event in result.events[result.events.kind == "soc_written"].itertuples():
            soc_percent.loc[event.step, event.element] += event.size
        energy = soc_percent.fillna(0.0).to_numpy(float).clip(0, 100) / 100 * fleet.capacity

        def before(table: pd.DataFrame, columns: Any) -> Floats:
            return table.reindex(columns=columns).shift().fillna(0.0).to_numpy(float)

        flexible = net.load.index[flexible_loads(net, dispatched)] if self._problem.all_of(FlexibleLoads) else []
        sets = [Unit(table, row).label(net) for table in _SETS for row in chosen_power(net, dispatched, table)]
        running, number = before(result.unit_p_mw, sets) > 0, np.arange(len(energy))[:, None]
        has_switched = np.diff(running, axis=0, prepend=False) & (number > 1)
        last_switch = np.maximum.accumulate(np.where(has_switched, number - 1, -np.inf), axis=0)
        since_switch = (number - last_switch) * result.settings["step_minutes"] / 60
        return State(energy, before(result.backlog_mwh, flexible) / fleet.base_mva, running, since_switch)

    def notes(self) -> Iterator[str]:
        """Call after `steps_served`."""
        demand_mw = self._posed.present.demand.load.real.sum(axis=1)[self._starts]
        if not np.allclose(demand_mw, self._result.steps.demand_mw, rtol=1e-6, atol=1e-9):
            yield "the net's loads and their profiles are not those of the run. The hours are for the net as given."
        passed = pd.DataFrame([island.limits_passed() for island in self._islands if island is not None]).sum()
        for kind, steps in passed[passed > 0].items():
            yield (
                f"in {steps} of the steps, the island serves its load only by passing a {kind} limit. The rule holds "
                "none, so they count as served. Run such an outage to see where."
            )
