"""`size_batteries`: where batteries and PV pay or are needed, how large, and what they are worth."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from pp_bess_mpc.control.time_series import as_steps
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.objective.written_term import is_ours
from pp_bess_mpc.planning.closed_loop import without_foresight
from pp_bess_mpc.planning.inputs import without_our_controllers
from pp_bess_mpc.planning.notes import add_notes
from pp_bess_mpc.planning.scheduling import Schedule, replayed
from pp_bess_mpc.planning.sizes import sized_runs
from pp_bess_mpc.planning.sizes.arguments import checked_candidates
from pp_bess_mpc.planning.sizes.candidates import Candidates
from pp_bess_mpc.planning.sizes.search import best_sizes
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.ageing import Ageing
from pp_bess_mpc.results.finance import Appraisal, Finance
from pp_bess_mpc.simulation.plants.choice import AUTO

_OF_THE_CLOSED_LOOP = ("objective", "horizon_steps", "forecast", "replan_steps", "foresee_schedules")
_AT_ITS_LIMIT = 0.999
_NOTICEABLE_LOSS = 1e-6
"""As a share of the period's demand."""


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    """What `size_batteries` returns. Printing it shows the sizes, and any limit or load that they leave unmet.

    Attributes:
        batteries: A DataFrame with `bus`, `max_e_mwh` and `sn_mva` of the new batteries, by their index in
            `net.storage`. The sizes have a margin of 0.2 %.
        pv: A Series with the MW of each sized sgen, by its index.
        net: A copy of the net that holds what was sized. The batteries have the SoC with which they begin and end the
            period. A sized sgen has its size as `sn_mva`, and a `scaling` that makes its profile fit.
        result: The `Result` of their schedule over the whole period. Its table `sizing` has the `annual_price` and the
            `investment` of each. Saving it adds a run without foresight and the schedules of other sizes, unless you
            give `baseline=False`.
    """

    batteries: pd.DataFrame
    net: Net
    result: Result
    pv: pd.Series

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.1.0 has no `pv`."""
        vars(self).update({"pv": pd.Series(dtype=float)} | state)

    @cached_property
    def appraisal(self) -> Appraisal | None:
        """The `Appraisal` of the schedule, against the net with none of what was sized. None without `finance`.

        A schedule knows the future, so this NPV is an upper bound. The first use takes time, since it schedules that
        net.
        """
        return sized_runs.appraisal(self.result)

    def __repr__(self) -> str:
        summary = self.result.summary
        lines = [self.batteries.to_string()] if len(self.batteries) else []
        lines += [f"sgen {index}: {mw:.4g} MW" for index, mw in self.pv.items()]
        faults = []
        if passed := summary["violation_steps"]:
            faults.append(f"A limit is still passed in {passed} of the steps.")
        if (lost_mwh := _lost_mwh(self.result)) > 0:
            faults.append(f"{lost_mwh:.4g} MWh of load is not supplied.")
        if self.batteries.empty:
            lines.insert(0, "No battery was chosen." if faults else "No battery is needed, and none pays.")
        return "\n".join(lines + ([" ".join([*faults, "See .result.notes and .result.events."])] if faults else []))


def size_batteries(
    net: Net,
    time_steps: Iterable[Any],
    step_minutes: float,
    buses: Iterable[int],
    *,
    annual_price_per_mwh: float | None = None,
    annual_price_per_mva: float | None = None,
    price_per_mwh: float | None = None,
    price_per_mva: float | None = None,
    finance: Finance | None = None,
    ageing: Ageing | None = None,
    efficiency: float = 0.95,
    life_years: float = 15,
    hours: tuple[float, float] | None = None,
    pv: Mapping[int, Mapping[str, float]] | None = None,
    converter: bool | Mapping[str, float] | None = None,
    plant: str = AUTO,
    verbose: bool = True,
    **options: Any,
) -> Sizing:
    """Choose the batteries' sizes and sites, and the PV's size, that make their price plus the objective least.

    The sizes hold all limits, with perfect foresight. With no `objective`, they are the cheapest that do so.
    Each new battery ends the period as full as it began. Give either the two purchase prices with `finance`, or the two
    annual prices. See docs/guides/sizing.md.

    Args:
        net: It is left as it is. Batteries that it has already are scheduled beside the new ones.
        time_steps: As for `MPCController.run`. Give a whole year. A shorter period is taken as typical of one, and
            bears its share of the prices and of each `Peak` that has a `period`.
        step_minutes: The length of a time step.
        buses: The indices of the buses at which a battery may be built. Those that get nothing are dropped.
        annual_price_per_mwh, annual_price_per_mva: What capacity and rating cost a year, in the objective's currency.
        price_per_mwh, price_per_mva: What capacity and rating cost to buy. The sizes then give the best NPV.
        finance: A `Finance`. Purchase prices need it, and so does the appraisal.
        ageing: An `Ageing`. It bears on the appraisal and not on the sizes, and needs `finance`. The batteries' saving
            fades, and they may wear out before `life_years`.
        efficiency: One-way, of each new battery, as a fraction. New batteries use their whole capacity, may supply
            reactive power, and are balanced over the phases.
        life_years: After so long the batteries are bought again. With no `finance`, the report takes the investment as
            so many annual prices.
        hours: The least and the most of `max_e_mwh / sn_mva`, such as `(1, 4)`. Either may be None.
        pv: The sgens to size too, such as `{0: {"price_per_mw": 900_000, "max_mw": 0.5}}`. Each needs `max_mw`, and
            `price_per_mw` or `annual_price_per_mw`. Its `life_years` is 25 unless given. The row's profile belongs to
            its `sn_mva`, and is scaled with it. All of it is bought, so give existing PV a row of its own. The row
            cannot be dispatched, stand behind a converter, or have a profile on `scaling`.
        converter: `True` puts each new battery behind a converter of its own rating, so that it can hold an island.
            A dict gives keywords of `create_converter`. The converter's `efficiency` is 0.98, unless that or a
            resistance is given. `curtail_price` is then 0 unless given, since an island cannot export.
        plant: As for `MPCController.run`.
        verbose: Whether to show progress.
        **options: Keywords of `MPCController`, such as `objective`, `curtail` and `dispatch`. `final_soc_percent` is
            refused. `horizon_steps`, `forecast`, `replan_steps` and `foresee_schedules` bear only on the report's run
            without foresight. That run looks a day ahead by default, and takes `"persistence"` in place of a forecast
            that reads the future.

    Returns:
        A `Sizing`, with the sizes in `batteries` and `pv`, and with their `net`, `result` and `appraisal`.

    Raises:
        BessError: A price is missing or of both kinds, or another argument or the net has faults.

    Example:
        The smallest battery that keeps a site's import within 0.2 MW:

        >>> net = bess.cases.site(load_mw=pd.Series([0.1, 0.1, 0.3, 0.1]))
        >>> prices = {"annual_price_per_mwh": 30_000, "annual_price_per_mva": 10_000}
        >>> sized = bess.size_batteries(net, range(4), 60, [0], **prices, objective=bess.GridLimit(0.2), verbose=False)
        >>> sized.batteries.round(2)
           bus  max_e_mwh  sn_mva
        0    0       0.11     0.1
    """
    steps = list(as_steps(time_steps))
    closed_loop = {name: options.get(name) for name in _OF_THE_CLOSED_LOOP}
    plain: dict[str, Any] = {
        "annual_price_per_mwh": annual_price_per_mwh,
        "annual_price_per_mva": annual_price_per_mva,
        "price_per_mwh": price_per_mwh,
        "price_per_mva": price_per_mva,
        "efficiency": efficiency,
        "life_years": life_years,
    }
    others: dict[str, Any] = {"finance": finance, "ageing": ageing, "hours": hours, "pv": pv, "converter": converter}
    candidates = checked_candidates(net, steps, step_minutes, buses, plant=plant, **plain | others | options)
    design, result, notes = best_sizes(candidates, steps, verbose)

    sized_net, indices, _ = candidates.built(design)
    batteries = design.batteries[["bus", "max_e_mwh", "sn_mva"]].set_axis(pd.Index(indices, dtype=int))
    plain |= {"buses": candidates.buses, "hours": None if hours is None else list(candidates.hours)}
    result.settings |= {name: value for name, value in plain.items() if value is not None}
    sized_runs.plan_other_runs(result, candidates, design, steps, **closed_loop)
    sized_runs.keep_prices(result, candidates, design, batteries, steps)
    add_notes(result, notes + _doubts(candidates, result))
    return Sizing(batteries, sized_net, result, design.pv_mw)


def _lost_mwh(result: Result) -> float:
    lost_mwh = result.summary["shed_mwh"] + result.summary["unsupplied_mwh"]
    return lost_mwh if lost_mwh > _NOTICEABLE_LOSS * result.summary["demand_mwh"] else 0.0


def _doubts(candidates: Candidates, result: Result) -> list[str]:
    notes = [
        f"{type(term).__name__}: while sizes are chosen, a term's plan.soc_percent is not that of the final size. "
        "If it reads that, the sizes may not be the best. plan.energy_mwh is exact."
        for term in candidates.options["objective"]._parts()
        if not is_ours(term)
    ]
    notes += [
        f"sgen {index}: its size stops at max_mw, {most:.4g} MW. If there is room for more, raise that and size again."
        for index, most in candidates.pv.max_mw.items()
        if result.sized_pv.mw[index] >= _AT_ITS_LIMIT * most
    ]
    if not (lost_mwh := _lost_mwh(result)):
        return notes
    if result.summary["unsupplied_mwh"] and candidates.converter is None:
        remedy = "Only a battery behind a converter can hold an island through an outage. Give converter=True."
    elif result.settings["shed_price"] is not None:
        remedy = "At this shed_price no battery at these buses pays for that. Raise it, or leave it out."
    else:
        remedy = "No size at these buses can supply it. Add a candidate in the island, or more generation."
    return [*notes, f"{lost_mwh:.4g} MWh of load is unsupplied or shed. {remedy}"]


# Pickled sizings of an earlier release refer to these two by name, for the runs that their reports need.
def _run_without(net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> Result:
    net_copy = without_our_controllers(net)
    return replayed(net_copy, Schedule(net_copy, len(steps), step_minutes, **options), steps, verbose=False)


def _run_closed_loop(net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any], **given: Any) -> Result:
    return without_foresight(without_our_controllers(net), steps, step_minutes, options | given)
