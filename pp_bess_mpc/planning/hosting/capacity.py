"""`hosting_capacity`: the largest factor on some rows' power at which a run of the whole period holds all limits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.control.time_series import as_steps
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.hosting.hosted import REPLACED, Hosted
from pp_bess_mpc.planning.hosting.search import Search, doubts
from pp_bess_mpc.planning.inputs import for_whole_period
from pp_bess_mpc.planning.notes import add_notes, without_warnings
from pp_bess_mpc.report.sections.hosting import stopped_by
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.plants.choice import AUTO


@dataclass(frozen=True, eq=False, repr=False)
class HostingCapacity:
    """What `hosting_capacity` returns. Printing it shows both factors, and what stops the first.

    Attributes:
        factor: The largest at which all limits hold, with the batteries at work. If none does, it is 0, with a note.
        idle_factor: The same with idle batteries. `dispatch` and `curtail_percent` still apply. It is NaN where the
            batteries hold an island, and so cannot be idle.
        limits: A DataFrame of what stops the factor, by falling effect, with the batteries' own limits last.
            `step`, `limit`, `table` and `element` say where. `factor_per_unit` is what the factor would gain if that
            limit were eased by one `unit` in that step.
        result: The `Result` of the whole period's schedule at the factor. Its summary adds `hosting_factor`,
            `idle_hosting_factor`, the rows' highest power as `hosted_mw`, and their rating as `hosted_sn_mva`.
    """

    factor: float
    idle_factor: float
    limits: pd.DataFrame
    result: Result
    _net: Net

    def __repr__(self) -> str:
        stop = " It is stopped by {}, at time step {}.".format(*found) if (found := stopped_by(self.result)) else ""
        return f"A factor of {self.factor:.4g}, and {self.idle_factor:.4g} with idle batteries.{stop}"


def hosting_capacity(
    net: Net,
    time_steps: Iterable[Any],
    step_minutes: float,
    rows: Mapping[str, Iterable[int]],
    *,
    curtail_percent: float = 0,
    plant: str = AUTO,
    verbose: bool = True,
    **options: Any,
) -> HostingCapacity:
    """The largest factor on some generation or load at which the net holds all its limits in every step.

    The net's batteries help in P and Q with perfect foresight, and end as full as they began.
    See docs/guides/hosting.md.

    Args:
        net: It is left as it is.
        time_steps: As for `MPCController.run`.
        step_minutes: The length of a time step.
        rows: The indices that grow, of one table: `{"sgen": [0, 1]}` or `{"load": [4]}`. Their P, Q and ratings take
            the factor alike. For a new plant, add a row of 1 MW with its profile, and the factor is then in MW.
        curtail_percent: The share of those rows' energy over the period that may be curtailed or shed, from 0 to
            below 100.
        plant: As for `MPCController.run`.
        verbose: Whether to show progress.
        **options: Keywords of `MPCController`, such as `objective` and `dispatch`. The objective's limits hold, and its
            prices shape only the result's schedule. `curtail`, `curtail_price`, `shed_price` and `final_soc_percent`
            have no effect, which a note says. Nor have those that `schedule` has no use for.

    Returns:
        A `HostingCapacity`, with the `factor`, the `idle_factor`, the `limits` that stop it, and the `result`.

    Raises:
        BessError: An argument or the net has faults, or `dispatch` lets the plan choose the P of a row that is to grow.
    """
    notes = for_whole_period(options)[1]
    notes += [
        f"{name} has no effect, since {why}."
        for name, why in REPLACED.items()
        if options.get(name) not in (None, False)
    ]
    hosted = Hosted.checked(
        net, list(as_steps(time_steps)), step_minutes, rows, curtail_percent, options | {"plant": plant}
    )
    with without_warnings():
        search = Search(hosted, verbose)
        best, idle_factor = search.largest(), np.nan
        if hosted.batteries.empty:
            idle_factor = best.factor
        elif not search.problem.holds_an_island:
            idle_factor = Search(hosted.with_idle_batteries(), verbose).largest().factor

    result = best.result
    notes, result.notes = result.notes + notes + doubts(best), []
    add_notes(result, notes)
    result.hosting_limits = best.bound.limits
    result.settings |= {"hosted": {hosted.table: hosted.labels}, "curtail_percent": 100 * hosted.share}
    result.summary |= {
        "hosting_factor": best.factor,
        "idle_hosting_factor": None if np.isnan(idle_factor) else idle_factor,
        "hosted_mw": best.factor * search.problem.peak_mw,
        "hosted_sn_mva": hosted.sn_mva and best.factor * hosted.sn_mva,
    }
    return HostingCapacity(best.factor, idle_factor, best.bound.limits, result, hosted.scaled(best.factor))
