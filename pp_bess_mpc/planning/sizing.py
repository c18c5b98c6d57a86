"""`size_batteries`: where batteries pay or are needed, and how large."""

import copy
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.control.time_series import as_steps
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.batteries import listed
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.terms import Losses, Peak, Sum, Term
from pp_bess_mpc.mpc.written_term import is_ours
from pp_bess_mpc.planning.choosing import Candidates
from pp_bess_mpc.planning.days import Strain, choose_days, for_sample
from pp_bess_mpc.planning.posing import pose
from pp_bess_mpc.planning.scheduling import (
    Schedule,
    add_notes,
    for_whole_period,
    replayed,
    steps_in_one_problem,
    without_our_controllers,
)
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, WITHOUT
from pp_bess_mpc.results.yearly import times_a_year, years_of
from pp_bess_mpc.simulation.inputs.settings import as_minutes, as_objective, number
from pp_bess_mpc.simulation.plants.choice import AUTO

_ABOVE_THE_PEAK = 2.0
"""The search for a rating first goes up to this many times the net's highest power."""
_FEWEST_DAYS, _ATTEMPTS, _MISSED_DAYS = 6, 3, 2


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    batteries: pd.DataFrame
    """`bus`, `max_e_mwh` and `sn_mva` of the new batteries, by their index in `net.storage`."""
    net: Net
    """A copy of the net that holds them, at the SoC with which they begin and end the period."""
    result: Result
    """Their schedule over the whole period."""

    def __repr__(self) -> str:
        if passed := self.result.summary["violation_steps"]:
            built = "No battery was chosen." if self.batteries.empty else self.batteries.to_string()
            return f"{built}\nA limit is still passed in {passed} of the steps. See .result.notes and .result.events."
        return "No battery is needed, and none pays." if self.batteries.empty else self.batteries.to_string()


def size_batteries(
    net: Net,
    time_steps: Iterable[Any],
    step_minutes: float,
    buses: Iterable[int],
    *,
    annual_price_per_mwh: float,
    annual_price_per_mva: float,
    efficiency: float = 0.95,
    life_years: float = 15,
    plant: str = AUTO,
    verbose: bool = True,
    **options: Any,
) -> Sizing:
    """The batteries at `buses` that make their price plus the objective least, within all limits.

    Args:
        net: It is left as it is. Batteries that it has already are scheduled beside the new ones.
        time_steps: As for `run_timeseries`. The annual prices count pro rata for this period, and so does the
            demand charge of a billing period that it covers in part.
        step_minutes: The length of a time step.
        buses: The candidates. Those that get nothing are dropped.
        annual_price_per_mwh, annual_price_per_mva: What capacity and rating cost a year, in the objective's currency.
        efficiency: One-way, of each new battery.
        life_years: For the payback only. The investment is taken as this many annual prices.
        plant: As for `MPCController.run`.
        verbose: Whether to show progress.
        options: Those of `MPCController`. `horizon_steps` and `forecast` serve the report's closed-loop run.
    """
    steps, closed_loop = list(as_steps(time_steps)), {name: options.get(name) for name in ("horizon_steps", "forecast")}
    prices = {"annual_price_per_mwh": annual_price_per_mwh, "annual_price_per_mva": annual_price_per_mva}
    candidates = checked_candidates(
        net, steps, step_minutes, buses, efficiency=efficiency, life_years=life_years, plant=plant, **prices, **options
    )
    life_years = float(life_years)
    sizes, result, notes = _search(candidates, steps, verbose)

    sized_net, indices, sized_options = candidates.added(sizes)
    batteries = sizes[["bus", "max_e_mwh", "sn_mva"]].set_axis(pd.Index(indices, dtype=int))
    annual_price = batteries.max_e_mwh * annual_price_per_mwh + batteries.sn_mva * annual_price_per_mva
    result.sizing = batteries.assign(annual_price=annual_price, investment=life_years * annual_price)
    result.settings |= {"buses": candidates.buses, "efficiency": efficiency, "life_years": life_years}
    result.settings |= prices
    if indices:
        as_sized = without_our_controllers(sized_net)
        sized_options["objective"] = options.get("objective")
        result._pending_runs = {
            WITHOUT: partial(_run_without, candidates.net, steps, step_minutes, candidates.options),
            CLOSED_LOOP: partial(_run_closed_loop, as_sized, steps, step_minutes, sized_options, **closed_loop),
        }
    add_notes(result, notes + _doubts(candidates))
    return Sizing(batteries, sized_net, result)


def checked_candidates(
    net: Net,
    steps: list[Any],
    step_minutes: float,
    buses: Iterable[int],
    *,
    annual_price_per_mwh: float,
    annual_price_per_mva: float,
    efficiency: float = 0.95,
    life_years: float = 15,
    **options: Any,
) -> Candidates:
    """Raises what `size_batteries` would for these arguments, before anything is planned."""
    objective = as_objective(options.get("objective") or Losses())
    candidates = Candidates(
        without_our_controllers(net),
        _checked_buses(net, buses),
        number("efficiency", efficiency, 0.05, 1, "a one-way efficiency of up to 1"),
        number("annual_price_per_mwh", annual_price_per_mwh, 0, 1e30, "a price of 0 or more"),
        number("annual_price_per_mva", annual_price_per_mva, 0, 1e30, "a price of 0 or more"),
        as_minutes(step_minutes),
        for_whole_period(options)[0] | {"objective": _pro_rata(objective, pd.Index(steps), as_minutes(step_minutes))},
    )
    number("life_years", life_years, 1e-3, 1e3, "a number of years above 0")
    if not (annual_price_per_mwh or annual_price_per_mva):
        raise BessError("Both annual prices are 0, so no size is better than a larger one. Give a price above 0.")
    if options.get("final_soc_percent") is not None:
        raise BessError("final_soc_percent is given, but sized batteries end as full as they began. Leave it out.")
    return candidates


def _pro_rata(objective: Term, steps: pd.Index, step_minutes: float) -> Term:
    """A copy whose plans bear only these steps' share of each demand charge, as they do of the batteries' price."""
    parts = [copy.copy(part) for part in objective._parts()]
    for peak in (part for part in parts if isinstance(part, Peak) and part.period is not None):
        share = pd.Series(times_a_year(steps, step_minutes, peak.period) * years_of(len(steps), step_minutes), steps)
        peak._share = share.iloc[0] if share.nunique() == 1 else share[~steps.duplicated()]
    return Sum(parts)


def _checked_buses(net: Net, buses: Any) -> list[int]:
    given = list(buses) if pd.api.types.is_list_like(buses) else [buses]
    if not given or not all(isinstance(bus, Integral) and not isinstance(bus, bool) for bus in given):
        raise BessError(f"buses is {buses!r}. Give the indices of one or more buses.")
    if unusable := [bus for bus in given if bus not in net.bus.index or not net.bus.in_service.at[bus]]:
        raise BessError(f"buses names {listed(unusable)}, which the net does not have in service. Choose others.")
    return list(dict.fromkeys(map(int, given)))


def _doubts(candidates: Candidates) -> list[str]:
    terms = as_objective(candidates.options.get("objective") or Losses())._parts()
    return [
        f"{type(term).__name__}: while sizes are chosen, a term's plan.soc_percent is not that of the final size. "
        "If it reads that, the sizes may not be the best. plan.energy_mwh is exact."
        for term in terms
        if not is_ours(term)
    ]


def _search(candidates: Candidates, steps: list[Any], verbose: bool) -> tuple[pd.DataFrame, Result, list[str]]:
    """A long period is sized on some of its days. Days that the check of the whole then finds too hard are added."""
    minutes, objective = candidates.step_minutes, as_objective(candidates.options.get("objective") or Losses())
    net, _, options = candidates.added(candidates.as_large_as(1.0))
    most = steps_in_one_problem(net, options)
    pieces = (pose(net, steps[first : first + most], minutes, options)[0] for first in range(0, len(steps), most))
    strain = Strain.of(pieces, objective, len(steps))
    largest_mva = _ABOVE_THE_PEAK * strain.largest_mva or float(net.sn_mva)
    per_day = max(round(1440 / minutes), 1)
    day, count = np.arange(len(steps)) // per_day, max(most // per_day, _FEWEST_DAYS)

    missed: list[int] = []
    for _ in range(_ATTEMPTS):
        days = np.unique(day) if day[-1] < count else choose_days(strain, day, count, missed)
        sample = [steps[place] for place in np.flatnonzero(np.isin(day, days))]
        if verbose:
            tqdm.write(f"Choosing the sizes on {len(sample)} of {len(steps)} steps.")
        scaled = {"objective": for_sample(objective, len(sample) / len(steps), per_day)}
        sizes, notes = candidates.choose(sample, largest_mva, scaled)
        result = _scheduled(candidates, sizes, steps, verbose)
        too_hard = np.setdiff1d(_days_in_trouble(result, day), days)
        if notes or not len(too_hard):
            break
        missed += too_hard.tolist()
    else:
        notes.append(
            "The sizes leave some days with a violation or a last resort. Size on those weeks alone to see why."
        )
    if len(sample) < len(steps):
        notes.append(
            f"The sizes were chosen on {len(days)} of the period's {day[-1] + 1} days: the hardest, and an even sample "
            "of the rest. The figures are from a schedule of the whole period."
        )
    return sizes, result, notes


def _days_in_trouble(result: Result, day: Indices) -> Indices:
    """The worst few by the steps that passed a limit or needed a last resort, each with the day before it."""
    steps, settings = result.steps, result.settings
    cut_mw = steps.curtailed_mw * (settings["curtail_price"] is None) + steps.shed_mw * (settings["shed_price"] is None)
    trouble = np.bincount(day, steps.violation | (cut_mw > 5e-3 * result.batteries.sn_mva.sum()))
    worst = np.argsort(-trouble)[:_MISSED_DAYS]
    worst = worst[trouble[worst] > 0]
    return np.union1d(worst, np.maximum(worst - 1, 0))


def _scheduled(candidates: Candidates, sizes: pd.DataFrame, steps: list[Any], verbose: bool) -> Result:
    net, indices, options = candidates.added(sizes)
    controller = Schedule(net, len(steps), candidates.step_minutes, **options)
    controller.end_soc_percent = net.storage.soc_percent[indices]
    return replayed(net, controller, steps, verbose)


def _run_without(net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> Result:
    twin = without_our_controllers(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        return replayed(twin, Schedule(twin, len(steps), step_minutes, **options), steps, verbose=False)


def _run_closed_loop(
    net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any], horizon_steps: Any, forecast: Any
) -> Result:
    """By default it looks a day ahead, and expects each day to be like the last."""
    twin, horizon_steps = without_our_controllers(net), horizon_steps or _a_day_in_blocks(step_minutes)
    if forecast is None or (isinstance(forecast, str) and forecast == "perfect"):
        forecast = "persistence"
    plant = (options := dict(options)).pop("plant", AUTO)
    mpc = MPCController(twin, step_minutes, horizon_steps, forecast=forecast, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        return mpc.run(twin, steps, plant=plant, verbose=False)


def _a_day_in_blocks(step_minutes: float) -> list[int]:
    """Single steps at first, and then hours."""
    day, hour = (max(round(minutes / step_minutes), 1) for minutes in (1440, 60))
    return [1] * hour + [hour] * max(day // hour - 1, 1)
