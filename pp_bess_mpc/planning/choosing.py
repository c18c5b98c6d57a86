"""The one problem in which the candidates' sizes are chosen."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.devices.sizes import CAPACITY, OPENING, RATING, Sizes
from pp_bess_mpc.errors import BessError, SolverFailure
from pp_bess_mpc.grid.elements import create_battery
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.limits import Limit
from pp_bess_mpc.mpc.opf import Optimum
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.planning.days import idle_excesses
from pp_bess_mpc.planning.posing import pose
from pp_bess_mpc.planning.scheduling import without_our_controllers
from pp_bess_mpc.results.yearly import HOURS_A_YEAR

_HOURS_AT_MOST = 24
_WIDER, _WIDENINGS = 8, 2
_TIE_BREAK = 1e-3
"""Capacity or rating that is free counts at this share of the other's price, so that no more is bought than helps."""
_NOTHING = 1e-3
"""A site gets nothing if it has less than this share of all that is built, in both capacity and rating."""
_NOISE = 1e-4
"""As a share of the largest rating allowed."""
_VIOLATED, _MOST_NOTES = 5, 3
"""The first is in multiples of a limit's tolerance."""
_MARGIN = 1.002
"""It makes up for the sites that are dropped, and for the solver's tolerance."""


@dataclass(frozen=True, eq=False)
class Candidates:
    net: Net
    buses: list[int]
    efficiency: float
    annual_price_per_mwh: float
    annual_price_per_mva: float
    step_minutes: float
    options: dict[str, Any]

    def added(self, sizes: pd.DataFrame) -> tuple[Net, list[int], dict[str, Any]]:
        """A copy of the net with these batteries, their indices, and the options that control them too."""
        net, options = without_our_controllers(self.net), dict(self.options)
        indices = []
        for bus, max_e_mwh, sn_mva, soc_percent in sizes[["bus", "max_e_mwh", "sn_mva", "soc_percent"]].itertuples(
            False
        ):
            name = f"sized battery at bus {bus}"
            indices.append(int(create_battery(net, bus, max_e_mwh, sn_mva, soc_percent, self.efficiency, name=name)))
        if options.get("storage") is not None:
            options["storage"] = [*options["storage"], *indices]
        return net, indices, options

    def as_large_as(self, sn_mva: float) -> pd.DataFrame:
        sizes = {"bus": self.buses, "max_e_mwh": _HOURS_AT_MOST * sn_mva, "sn_mva": sn_mva, "soc_percent": 0.0}
        return pd.DataFrame(sizes)

    def choose(self, steps: list[Any], largest_mva: float, changed: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
        """The sizes of the sites that get any, and notes. `changed` replaces some options."""
        for most_mva in largest_mva * _WIDER ** np.arange(_WIDENINGS + 1.0):
            net, indices, options = self.added(self.as_large_as(most_mva))
            sizes, notes = self._solve(*pose(net, steps, self.step_minutes, options | changed), indices)
            if (sizes.sn_mva < 0.99 * most_mva).all() and (sizes.max_e_mwh < 0.99 * _HOURS_AT_MOST * most_mva).all():
                return _without_crumbs(sizes, most_mva, self.step_minutes / 60), notes
        raise BessError(
            f"At these prices a larger battery always pays, even beyond {most_mva:.3g} MVA. Check that the annual "
            "prices are per MWh and per MVA, or give the grid a limit."
        )

    def _solve(
        self, problem: Problem, planner: Planner, storage: pd.Index, indices: list[int]
    ) -> tuple[pd.DataFrame, list[str]]:
        fleet, years = problem.batteries.fleet, problem.horizon.hours.sum() / HOURS_A_YEAR
        prices = years * np.array([self.annual_price_per_mwh, self.annual_price_per_mva])
        sizes = Sizes(fleet, storage.isin(indices), *np.maximum(prices, _TIE_BREAK * prices.max()))
        for one in problem.configurations:
            one.batteries.sizes, one.batteries.stake = sizes, sizes.stake(self.step_minutes / 60)
        (optimum, unsettled), notes = _optimum(problem, planner), list[str]()
        # The highest rank first, since lower ones may be passed only for its sake.
        for rank in (Rank.CURRENTS, Rank.CONTRACTS, Rank.VOLTAGES):
            if optimum.plan.relaxation >= rank:
                planned = zip(problem.configurations, optimum.plans, strict=True)
                eased = [_without_what_no_size_holds(one, plan, rank, notes) for one, plan in planned]
                problem = replace(eased[0], later=eased[1:])
                optimum, unsettled = _optimum(problem, planner)
        at = storage.get_indexer(indices)
        capacity, rating, opening = (optimum.plan.values[name][0, at] for name in (CAPACITY, RATING, OPENING))
        chosen = {"bus": self.buses, "max_e_mwh": capacity * fleet.base_mva, "sn_mva": rating * fleet.base_mva}
        soc_percent = np.clip(100 * opening / np.maximum(capacity, 1e-12), 0, 100)
        return pd.DataFrame(chosen | {"soc_percent": soc_percent}), list(dict.fromkeys(notes + unsettled))


def _optimum(problem: Problem, planner: Planner) -> tuple[Optimum, list[str]]:
    try:
        return planner.plan_whole(problem)
    except SolverFailure as error:
        raise BessError(f"No sizes were found: {error}. Check the profiles' units, or try a shorter period.") from error


def _without_crumbs(sizes: pd.DataFrame, most_mva: float, step_hours: float) -> pd.DataFrame:
    """A site that is wanted for its reactive power alone keeps a token capacity."""
    amounts = sizes[["max_e_mwh", "sn_mva"]]
    counts = (amounts > _NOTHING * amounts.sum()) & (amounts > _NOISE * most_mva * np.array([step_hours, 1]))
    built = sizes[counts.sn_mva & (counts.max_e_mwh | (amounts.sn_mva > 10 * _NOTHING * amounts.sn_mva.sum()))]
    capacity = np.maximum(built.max_e_mwh, _NOTHING * built.sn_mva)
    return built.assign(max_e_mwh=_MARGIN * capacity, sn_mva=_MARGIN * built.sn_mva)


def _without_what_no_size_holds(problem: Problem, plan: Trajectory, rank: Rank, notes: list[str]) -> Problem:
    """Any price would be paid to come a little nearer to such a limit. So it is only kept from getting worse."""
    active = problem.in_force[:, None]
    idle, limits = dict(idle_excesses(problem)), []
    for limit in problem.limits:
        excess = np.where(active, limit.excess(plan.values, plan.v), -np.inf)
        passed = (excess > _VIOLATED * limit.tolerance).any(axis=0)
        if passed.any() and limit.rank == rank and limit in idle:
            notes += _worst_of(limit, np.where(passed, excess.max(axis=0), 0.0))
            limit = limit.eased(passed * (np.maximum(np.maximum(excess, idle[limit]), 0) + limit.tolerance))
        limits.append(limit)
    return replace(problem, limits=limits)


def _worst_of(limit: Limit, worst: Floats) -> list[str]:
    """A note for each of the rows that are passed most."""
    notes = []
    for row in np.argsort(-worst)[: min(np.count_nonzero(worst), _MOST_NOTES)]:
        names = next(iter(limit.named_excesses(np.array([row])).values()))
        name = names[row if len(names) > 1 else 0]
        place = "all external grids" if name.element is None else f"{name.table} {name.element}"
        notes.append(
            f"No size at these buses can hold {name.limit} of {place}: at best it is passed by "
            f"{worst[row] * name.per_row:.3g} {name.unit}. Nothing was bought for it. Add a candidate beyond it, allow "
            "curtailing, or ease the limit."
        )
    return notes
