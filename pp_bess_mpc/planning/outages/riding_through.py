"""`ride_through`: for how long the load would have been served, had the grid been lost in any step of a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.flexible_loads import FlexibleLoads
from pp_bess_mpc.errors import BessError, Fault, InputError, number
from pp_bess_mpc.grid.changes.profile_sources import controllers, targets, writes_once
from pp_bess_mpc.grid.model.converters import MARK, find_converters
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.rows.units import (
    PRIORITY,
    SINCE_SWITCH,
    Unit,
    chosen_power,
    flexible_loads,
    is_set,
    shedding_levels,
)
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers
from pp_bess_mpc.mpc.terms import GenerationCost, Losses
from pp_bess_mpc.planning.outages.island import Island, State
from pp_bess_mpc.planning.scheduling import add_notes, without_our_controllers
from pp_bess_mpc.planning.unrun import Unrun
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.inputs.setup import Setup

_LOADS = ("load", ASYMMETRIC["load"])
_SETS = ("gen", "sgen")
_HOURS_A_YEAR = 8784
_NOTE = "Riding through: "


def ride_through(net: Net, result: Result, *, max_hours: float = 72, min_priority: float | None = None) -> pd.Series:
    """For each step of a run: the hours until load is first shed, had all external grids been lost at its start.

    Each outage begins with the SoC, the flexible loads' backlog and the running sets that the run had then. It follows
    the rule of `SelfConsumptionController` on the AC net, with the run's own `dispatch`. Fuel never runs out, and the
    profiles wrap round at their end. See docs/guides/ride-through.md.

    Args:
        net: The run's net, with its profiles. It is left as it is. After a sizing, give the sizing's `net`.
        result: The run's `Result`. It keeps the hours as its table `ride_through`, and its report then shows them.
        max_hours: How long each outage is followed, up to a year. A start that survives so long has this value.
        min_priority: Only the shedding of loads with at least this `shed_priority` counts. The others are still served
            for as long as they can be. By default every load counts.

    Returns:
        A Series of hours by time step. They count the whole steps that were served.

    Raises:
        InputError: No load counts, the net lacks a battery of the run, or nothing can hold the island. That takes
            a battery behind a converter, or a slack gen in service.
    """
    if not isinstance(result, Result):
        raise BessError(f"result is a {type(result).__name__}. Give the Result of a run, such as controller.result.")
    max_hours = check_ride_through(net, result.p_mw.columns, max_hours=max_hours, min_priority=min_priority)
    step_hours = result.settings["step_minutes"] / 60
    outages = _Outages(net, result, int(np.ceil(max_hours / step_hours - 1e-9)), _least_level(net, min_priority))
    hours = pd.Series(np.minimum(outages.steps_served() * step_hours, max_hours), result.steps.index, name="hours")

    result.ride_through = hours.to_frame()
    result.settings["ride_through_max_hours"] = max_hours
    result.settings["ride_through_min_priority"] = None if min_priority is None else float(min_priority)
    result.notes = [note for note in result.notes if not note.startswith(_NOTE)]
    add_notes(result, [_NOTE + note for note in (*_assumptions(net), *outages.notes())])
    return hours


def check_ride_through(net: Net, batteries: pd.Index, *, max_hours: Any = 72, min_priority: Any = None) -> float:
    """Raises what `ride_through` would, for a run with these batteries. Returns `max_hours` as a number."""
    hours = number("max_hours", max_hours, 1e-6, _HOURS_A_YEAR, "a number of hours above 0, and of up to a year")
    remedy = "Pass the net that was run, or after size_batteries its .net"
    faults = [
        Fault("storage", label, "index", "the run had this battery, but the net has not", remedy)
        for label in batteries.difference(net.storage.index)
    ]
    behind_converters = net.storage.index[[one.row for one in find_converters(net)[0] if one.element == "storage"]]
    if not faults and batteries.intersection(behind_converters).empty and not _working_slack_gens(net).any():
        problem = "without the grid, nothing can hold the voltage of an island"
        remedy = "Put a battery behind a converter with create_converter, or in a study give it converter = true"
        faults.append(Fault("storage", None, "", problem, remedy))
    if min_priority is not None:
        number("min_priority", min_priority, -1e30, 1e30, "a shed_priority, or None for all loads")
    if not (_priorities(net) >= (-np.inf if min_priority is None else min_priority)).any():
        problem = "the net has none" if min_priority is None else f"none has {min_priority:g} or more"
        faults.append(Fault("load", None, PRIORITY, f"{problem}, so none would count", "Mark the loads that matter"))
    if faults:
        raise InputError(faults)
    return hours


def _priorities(net: Net) -> Floats:
    return np.concatenate([numbers(net[table], PRIORITY, 0.0) for table in _LOADS])


def _least_level(net: Net, min_priority: float | None) -> int:
    return 0 if min_priority is None else int(np.searchsorted(np.unique(_priorities(net)), min_priority))


def _working_slack_gens(net: Net) -> Mask:
    return is_set(net, "gen", "slack") & is_set(net, "gen", "in_service")


def _assumptions(net: Net) -> Iterator[str]:
    if np.isfinite(numbers(net.ext_grid, MARK)).all():
        yield "the net has no external grid to lose, so these are the hours that the load-following rule serves."
    if (unlimited := _working_slack_gens(net) & np.isnan(numbers(net.gen, "max_p_mw"))).any():
        yield f"gen {listed(net.gen.index[unlimited])} has no max_p_mw, so it carries any load."
    if (resting := is_set(net, "gen", "slack") & ~is_set(net, "gen", "in_service")).any():
        yield f"gen {listed(net.gen.index[resting])} is out of service. Put it in service if an outage starts it."


def _without_grid(net: Net) -> Net:
    """Each outage takes the sets' run times from the run, and not from the net."""
    net_copy = without_our_controllers(net)
    net_copy.ext_grid.loc[np.isnan(numbers(net_copy.ext_grid, MARK)), "in_service"] = False
    for index, controller in controllers(net_copy):
        if writes_once(controller) and (targets(controller)[0], controller.variable) == ("ext_grid", "in_service"):
            net_copy.controller.at[index, "in_service"] = False
    for table in _SETS:
        net_copy[table] = net_copy[table].drop(columns=SINCE_SWITCH, errors="ignore")
    return net_copy


def _course(setup: Setup, labels: list[Any], length: int) -> tuple[list[Any], Indices, Indices]:
    """The time steps that outages of this `length` reach, from those `labels`.

    Also returns where each of the `labels` is among them, and for each which comes next.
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


class _Outages:
    """One for each step of the run. The problem's blocks are all the steps that they reach."""

    def __init__(self, net: Net, result: Result, length: int, least_level: int) -> None:
        """`length` is the most steps that an outage is followed for."""
        self._net, self._result, self._length, self._least_level = _without_grid(net), result, length, least_level
        settings, labels = result.settings, list(result.steps.index)
        # Sets are chosen by their costs if the run priced them. Pricing also makes a slack gen a machine.
        is_priced = GenerationCost.__name__ in str(settings["objective"]) or _working_slack_gens(net).any()
        options = {"storage": result.p_mw.columns, "dispatch": settings.get("dispatch")}
        options["objective"] = GenerationCost() if is_priced else Losses()

        unrun = Unrun.of(self._net, labels, settings["step_minutes"], options)
        reached, self._starts, self._next_block = _course(unrun.simulation.setup, labels, length)
        if reached != labels:
            unrun = Unrun.of(self._net, reached, settings["step_minutes"], options)
        self._posed = unrun.posed()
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
        buses = np.concatenate([net[table].bus for table in _LOADS])
        counts = (shedding_levels(net)[0] >= self._least_level) & np.isin(buses, vm_pu.columns[vm_pu.notna().any()])
        counts[flexible_loads(net, posed.state.topology.roles.dispatched)] = False
        topologies = [posed.state.topology, *(topology for _, topology in posed.ahead.later)]
        asks = posed.present.demand.load.real > 0
        return np.array([asks @ (counts & (topology.with_asymmetric("load") < 0)) for topology in topologies])

    def _first_state(self) -> State:
        """As each step of the run began."""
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
