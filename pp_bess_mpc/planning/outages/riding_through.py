"""`ride_through`: for how long the load would have been served, had the grid been lost in any step of a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError, Fault, InputError, number
from pp_bess_mpc.grid.model.converters import MARK, find_converters
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.rows.units import (
    PRIORITY,
    is_set,
)
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.planning.notes import add_notes
from pp_bess_mpc.planning.outages.every_start import LOADS, Outages, working_slack_gens
from pp_bess_mpc.result import Result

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
    outages = Outages(net, result, int(np.ceil(max_hours / step_hours - 1e-9)), _least_level(net, min_priority))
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
    if not faults and batteries.intersection(behind_converters).empty and not working_slack_gens(net).any():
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
    return np.concatenate([numbers(net[table], PRIORITY, 0.0) for table in LOADS])


def _least_level(net: Net, min_priority: float | None) -> int:
    return 0 if min_priority is None else int(np.searchsorted(np.unique(_priorities(net)), min_priority))


def _assumptions(net: Net) -> Iterator[str]:
    if np.isfinite(numbers(net.ext_grid, MARK)).all():
        yield "the net has no external grid to lose, so these are the hours that the load-following rule serves."
    if (unlimited := working_slack_gens(net) & np.isnan(numbers(net.gen, "max_p_mw"))).any():
        yield f"gen {listed(net.gen.index[unlimited])} has no max_p_mw, so it carries any load."
    if (resting := is_set(net, "gen", "slack") & ~is_set(net, "gen", "in_service")).any():
        yield f"gen {listed(net.gen.index[resting])} is out of service. Put it in service if an outage starts it."
