"""The one problem in which all sizes are chosen, over the whole period."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.devices.cuts import CURTAILED, Curtailment
from pp_bess_mpc.devices.export_premium import ExportPremium
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.devices.sized_pv import PV_RATING, SizedPV
from pp_bess_mpc.devices.sizes import CAPACITY, OPENING, RATING, OpenEnds, SizedConverters, Sizes
from pp_bess_mpc.errors import BessError, SolverFailure
from pp_bess_mpc.grid.elements import CURRENT_LIMIT_PU, rated_ka
from pp_bess_mpc.grid.tables import numbers
from pp_bess_mpc.mpc.limits.network_limits import Limit
from pp_bess_mpc.mpc.objective.written_term import is_ours
from pp_bess_mpc.mpc.opf import OptimalPowerFlow, Optimum
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import GenerationCost
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.network import Probe
from pp_bess_mpc.planning.sizes.blocks import idle_excesses
from pp_bess_mpc.planning.sizes.candidates import Candidates, Design
from pp_bess_mpc.planning.sizes.posing import Posed, pose
from pp_bess_mpc.planning.sizes.relaxed_planner import RelaxedPlanner
from pp_bess_mpc.results.yearly import years_of

_ABOVE_THE_PEAK = 2.0
"""The search for a rating first goes up to this many times the net's highest power."""
_WIDER, _WIDENINGS = 8, 2
_FILTER_ROUNDS, _FILTER_FITS = 5, 0.02
"""A converter's filter is modelled for a guessed rating. The guess is renewed until it is this near the chosen one."""
_TIE_BREAK = 1e-3
"""If capacity or rating is free, it costs this share of the other's price, so that only what helps is bought."""
_NOTHING = 1e-3
"""A site gets nothing if it has less than this share of all that is built, in both capacity and rating."""
_NOISE = 1e-4
"""As a share of the largest rating allowed."""
_VIOLATED = 5
"""In multiples of a limit's tolerance."""
_MOST_NOTES = 3
_MARGIN = 1.002
"""It makes up for the sites that are dropped, and for the solver's tolerance."""


@dataclass(frozen=True, eq=False)
class SizePrices:
    """What the sizes cost in one problem. The first two are by battery, and the third by sized sgen."""

    per_mwh: Floats
    per_mva: Floats
    per_mw: Floats


@dataclass(frozen=True, eq=False)
class Choice:
    design: Design
    notes: list[str]
    largest: Design
    """What the problem's net held: each candidate as large as allowed."""
    prices: SizePrices
    opf: OptimalPowerFlow
    optimum: Optimum
    holds_limits: bool
    """False if there is a limit that no size can hold."""
    is_relaxed: bool
    """Whether units could run for fractions of a step."""
    has_a_bound: bool
    """Whether the problem allowed all that a real schedule can do, so that its cost is a lower bound."""


def choose(candidates: Candidates, steps: list[Any], peak_mva: float, blocks: tuple[int, ...] | None) -> Choice:
    """`peak_mva` is the net's highest power."""
    filters = pd.Series(peak_mva, candidates.buses)
    for most_mva in _ABOVE_THE_PEAK * peak_mva * _WIDER ** np.arange(_WIDENINGS + 1.0):
        for _ in range(_FILTER_ROUNDS):
            largest = _largest(candidates, most_mva, filters)
            choice = _solve(candidates, largest, steps, blocks)
            sizes, bounds = (design.batteries[["max_e_mwh", "sn_mva"]] for design in (choice.design, largest))
            built = _without_tiny_sites(choice.design.batteries, most_mva, candidates)
            if (sizes > 0.99 * bounds).any(axis=None):
                break
            chosen = built.set_index("bus").sn_mva
            if not _filter_follows(candidates) or np.allclose(chosen, filters[chosen.index], _FILTER_FITS, 0):
                return replace(choice, design=choice.design._replace(batteries=built))
            filters = chosen
        else:
            return replace(choice, design=choice.design._replace(batteries=built))
    raise BessError(
        f"At these prices a larger battery always pays, even beyond {most_mva:.3g} MVA. Check that the prices are per "
        "MWh and per MVA, or give the grid a limit."
    )


def _filter_follows(candidates: Candidates) -> bool:
    return candidates.converter is not None and "sn_mva" not in candidates.converter


def _current_follows(candidates: Candidates) -> bool:
    return _filter_follows(candidates) and "max_i_ka" not in (candidates.converter or ())


def _largest(candidates: Candidates, most_mva: float, filters: pd.Series) -> Design:
    """`filters` is by candidate bus: the rating for which its converter's filter is modelled."""
    design = candidates.as_large_as(most_mva, filters.index.tolist())
    if _filter_follows(candidates):
        kv = candidates.net.bus.vn_kv
        design.batteries["converter"] = [
            {"sn_mva": sn_mva, "max_i_ka": 2 * rated_ka(most_mva, kv[bus])} for bus, sn_mva in filters.items()
        ]
    return design


def posed_with(
    candidates: Candidates, largest: Design, steps: list[Any], blocks: tuple[int, ...] | None = None, **changed: Any
) -> tuple[Posed, list[int]]:
    """The problem of a net that holds `largest`, and the indices of the candidates. `changed` replaces options."""
    net, indices, options = candidates.built(largest)
    return pose(net, steps, candidates.step_minutes, options | changed, candidates.pv.index, blocks), indices


def with_sizes(
    candidates: Candidates, posed: Posed, indices: list[int], prices: SizePrices, ends: OpenEnds | None = None
) -> Problem:
    """The problem with the sizes as its variables."""
    fleet, is_candidate = posed.problem.batteries.fleet, posed.storage.isin(indices)
    sizes = Sizes(
        fleet,
        is_candidate,
        prices.per_mwh,
        prices.per_mva,
        candidates.hours,
        _q_can_help(candidates, posed.problem),
        ends,
    )
    per_power = max(prices.per_mva.max(), prices.per_mw.max(initial=0.0))
    configurations = []
    for one in posed.problem.configurations:
        one.batteries.sizes = sizes
        one.batteries.limits.bind_with_prices[..., is_candidate] = False  # Their own sizes bind first.
        # The most that it can cost to store or to supply one more MWh.
        one.batteries.highest_price = prices.per_mwh.max() + per_power / (candidates.step_minutes / 60)
        for pv in one.all_of(SizedPV):
            pv.most, pv.price_per_mw = candidates.pv.max_mw.to_numpy() / fleet.base_mva, prices.per_mw
            pv.curtailment = one.flow.controls.links[CURTAILED]
            places, controls = pv.curtailable()
            one.all_of(Curtailment)[0].most[:, controls] *= (pv.most / pv.given)[places]
        for premium in one.all_of(ExportPremium):
            premium.most_export = premium.most_export + sum(pv.swing()[0][:, None] for pv in one.all_of(SizedPV))
        converter, devices = one.batteries.connection.converter, list(one.devices)
        if _current_follows(candidates) and len(places := np.flatnonzero(is_candidate & (converter >= 0))):
            current = Probe(one.flow.network.inductor_current.matrix[converter[places]])
            devices.append(SizedConverters(current, places, CURRENT_LIMIT_PU))
        configurations.append(replace(one, devices=devices))
    return replace(configurations[0], later=configurations[1:])


def _q_can_help(candidates: Candidates, problem: Problem) -> bool:
    """At a site of one bus, reactive power seldom helps. Without it the problem is linear, and twice as quick."""
    net, terms = candidates.net, candidates.options["objective"]._parts()
    has_q_limit = any(np.isfinite(numbers(net.ext_grid, name)).any() for name in ("min_q_mvar", "max_q_mvar"))
    may_price_q = any(isinstance(term, GenerationCost) or not is_ours(term) for term in terms)
    is_one_node = all(one.flow.network.size == 1 for one in problem.configurations)
    return bool(not is_one_node or has_q_limit or may_price_q or len(net.gen))


def _solve(candidates: Candidates, largest: Design, steps: list[Any], blocks: tuple[int, ...] | None) -> Choice:
    posed, indices = posed_with(candidates, largest, steps, blocks)
    years = years_of(len(steps), candidates.step_minutes)
    of_batteries = years * np.array([candidates.annual_price_per_mwh, candidates.annual_price_per_mva])
    per_mwh, per_mva = np.outer(np.maximum(of_batteries, _TIE_BREAK * of_batteries.max()), posed.storage.isin(indices))
    prices = SizePrices(per_mwh, per_mva, years * candidates.pv.annual_price_per_mw.to_numpy())
    problem, planner = with_sizes(candidates, posed, indices, prices), cast(RelaxedPlanner, posed.planner)

    (optimum, unsettled), unheld = _optimum(problem, planner), list[str]()
    # The highest rank first, since lower ones may be passed only for its sake.
    for rank in (Rank.CURRENTS, Rank.CONTRACTS, Rank.VOLTAGES):
        if optimum.plan.soft_rank >= rank:
            planned = zip(problem.configurations, optimum.plans, strict=True)
            eased = [_without_what_no_size_holds(one, plan, rank, unheld) for one, plan in planned]
            problem = replace(eased[0], later=eased[1:])
            optimum, unsettled = _optimum(problem, planner)

    values, base_mva = optimum.plan.values, problem.batteries.fleet.base_mva
    at = posed.storage.get_indexer(indices)
    capacity, rating, opening = (base_mva * values[name][0, at] for name in (CAPACITY, RATING, OPENING))
    soc_percent = np.clip(100 * opening / np.maximum(capacity, 1e-12), 0, 100)
    chosen = {"bus": largest.batteries.bus, "max_e_mwh": capacity, "sn_mva": rating, "soc_percent": soc_percent}
    pv_mw = candidates.pv.max_mw.clip(upper=base_mva * values[PV_RATING][0] if len(candidates.pv) else None)
    design = Design(pd.DataFrame(chosen), pv_mw.where(pv_mw > _NOISE * base_mva, 0.0).rename("pv_mw"))
    notes = list(dict.fromkeys(unheld + unsettled))
    return Choice(
        design, notes, largest, prices, planner.opf, optimum, not unheld, planner.is_relaxed, not planner.is_restricted
    )


def _optimum(problem: Problem, planner: RelaxedPlanner) -> tuple[Optimum, list[str]]:
    try:
        return planner.plan_whole(problem)
    except SolverFailure as error:
        raise BessError(f"No sizes were found: {error}. Check the profiles' units, or try a shorter period.") from error


def _without_tiny_sites(sizes: pd.DataFrame, most_mva: float, candidates: Candidates) -> pd.DataFrame:
    """The other sites get the margin. One that is needed only for reactive power keeps a token capacity."""
    amounts, noise = sizes[["max_e_mwh", "sn_mva"]], _NOISE * most_mva * np.array([candidates.step_minutes / 60, 1])
    counts = (amounts > _NOTHING * amounts.sum()) & (amounts > noise)
    built = sizes[counts.sn_mva & (counts.max_e_mwh | (amounts.sn_mva > 10 * _NOTHING * amounts.sn_mva.sum()))]
    least, most = candidates.hours
    capacity = np.clip(built.max_e_mwh, max(least, _NOTHING) * built.sn_mva, most * built.sn_mva)
    return built.assign(max_e_mwh=_MARGIN * capacity, sn_mva=_MARGIN * built.sn_mva)


def _without_what_no_size_holds(problem: Problem, plan: Trajectory, rank: Rank, notes: list[str]) -> Problem:
    """Ease each limit of this rank that the plan still passes, so that it is only kept from getting worse.

    Otherwise the sizing would pay any price to come a little nearer to it.
    """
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
