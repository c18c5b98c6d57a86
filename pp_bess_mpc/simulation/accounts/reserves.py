"""Reserves of power in a run: each step's numbers for the plan, and what was then held and is paid for."""

from dataclasses import replace

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.battery import ENERGY, P
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.devices.generators import Generators
from pp_bess_mpc.devices.reserve_offers import OFFER, ReserveOffers
from pp_bess_mpc.forecasting.prices import PriceOutlook
from pp_bess_mpc.grid.adapters.adapter import Figures
from pp_bess_mpc.mpc.clock import Clock, starts
from pp_bess_mpc.mpc.limits.bottlenecks import DOWN, UP, bottlenecks
from pp_bess_mpc.mpc.limits.network_limits import PowerLimit
from pp_bess_mpc.mpc.limits.power_reserve import PowerReserve
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import Reserve, Term
from pp_bess_mpc.mpc.terms.arguments import GRID
from pp_bess_mpc.mpc.terms.contracts import paid_reserves
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.physics.many_load_flows import many_load_flows
from pp_bess_mpc.results.events import StepEvent
from pp_bess_mpc.simulation.accounts.violations import RATING_SHARE, events_above

OFFERED, HELD = "reserve_offered_mw", "reserve_mw"
"""The result's tables."""
_TOLERANCE = 1e-3
"""In per unit: what a first move may fall short by."""
_SHORTEST_HOURS, _LONGEST_GAIN_HOURS = 0.25, 24.0
"""Bounds on a reserve's hours and on the horizon's, which keep its `highest_price` moderate."""


class Reserves:
    """Paid reserves add up, and come on top of each unpaid one. Unpaid ones may share the same power."""

    def __init__(self, objective: Term, outlook: PriceOutlook, has_grid: bool) -> None:
        """A net with no grid at the start counts as an island, until a step shows a grid."""
        self._outlook, self.paid = outlook, paid_reserves(objective)
        reserves = [term for term in objective._parts() if isinstance(term, Reserve)]
        self._unpaid = [term for term in reserves if term.mw is not None and term.price is None]
        history = outlook.history
        self._has_grid = has_grid or bool(reserves and len(history) and np.nan_to_num(history.meter_mw(GRID)).any())

    def is_an_island(self, problem: Problem) -> bool:
        """Whether the net has never had a grid. A net that has lost its grid is in an outage instead."""
        self._has_grid |= len(problem.grid.voltage) > 0
        return not self._has_grid

    def released(self, problem: Problem) -> Mask:
        """The batteries that have lost their grid, indexed [block, battery]."""
        if self.is_an_island(problem):
            return np.zeros_like(problem.outages())
        return problem.outages() | (problem.batteries.connection.live & (not len(problem.grid.voltage)))

    def periods(self) -> list[Indices]:
        """For each paid reserve with `block_hours`: the period in which each time step of the horizon lies."""
        return [_periods(term, self._outlook.clock) for term in self.paid.values() if term.block_hours]

    def added_to(self, problem: Problem) -> Problem:
        """Add the reserves' limits and offers. Each shrinks by the share of the rating that is in an outage."""
        if not self.paid and not self._unpaid:
            return problem
        fleet, released, is_an_island = problem.batteries.fleet, self.released(problem), self.is_an_island(problem)
        owed = np.full((len(released), 1), float(is_an_island))
        if len(fleet):
            owed[:, 0] = ~released @ fleet.rating / fleet.rating.sum()
        offers = [self._offers(problem, owed)] if self.paid else []
        on_offer = offers[0].may_be_offered if offers else np.zeros((len(owed), 0), bool)

        sets = [one for one in problem.all_of(Generators) if is_an_island and one.table != "load" and len(one.port)]
        slacks = [one for one in problem.limits if is_an_island and isinstance(one, PowerLimit) and one.is_of_a_gen]
        able, in_the_way = problem.batteries.limits.present & ~released, [] if is_an_island else bottlenecks(problem)
        limits = [
            PowerReserve(
                name=f"reserve {number} {way} for {hours} h",
                rank=Rank.CONTRACTS,
                near=np.inf,
                tolerance=_TOLERANCE,
                yields_to_load=is_an_island,
                batteries=problem.batteries,
                way=way,
                hours=hours,
                agreed=owed * self._agreed(unpaid, way, hours) / fleet.base_mva,
                per_offer=owed * on_offer * [_weight(term, way, hours) for term in self.paid.values()],
                able=able,
                bottlenecks=in_the_way,
                sets=sets,
                slack_sets=slacks,
            )
            for number, unpaid in enumerate([[term] for term in self._unpaid] or [[]])
            for way in (UP, DOWN)
            for hours in sorted({term.hours or 0.0 for term in (*unpaid, *self.paid.values()) if term._holds(way)})
        ]
        return replace(problem, devices=[*problem.devices, *offers], limits=[*problem.limits, *limits])

    def _mw(self, term: Reserve) -> Floats:
        assert term.mw is not None
        return self._outlook.values(term.mw)

    def _agreed(self, unpaid: list[Reserve], way: str, hours: float) -> Floats:
        """The unpaid reserves' mean MW over the first `hours` of a call, indexed [block, 1]."""
        nothing = np.zeros(len(self._outlook.blocks))
        return sum((_weight(term, way, hours) * self._mw(term) for term in unpaid), nothing)[:, None]

    def _offers(self, problem: Problem, owed: Floats) -> ReserveOffers:
        outlook, terms, base = self._outlook, list(self.paid.values()), problem.batteries.fleet.base_mva
        first_step, step_hours = np.cumsum(outlook.blocks) - outlook.blocks, outlook.step_minutes / 60
        price = np.column_stack([outlook.values(term.price) for term in terms if term.price is not None])
        # One missing MWh can cost many times the price. It may spoil a whole period's offer, or back one for hours.
        seen_hours = min(float(problem.horizon.hours.sum()), _LONGEST_GAIN_HOURS)
        leverage = [
            max((term.block_hours or 0.0) / step_hours, seen_hours / max(term.hours or np.inf, _SHORTEST_HOURS), 1.0)
            for term in terms
        ]
        return ReserveOffers(
            most=np.column_stack([self._mw(term) for term in terms]) / base,
            price=price,
            owed=owed,
            opens_period=np.column_stack([starts(_periods(term, outlook.clock)[first_step]) for term in terms]),
            committed=np.array([self._committed_mw(column, term) for column, term in enumerate(terms)]) / base,
            highest_price=float(price.max(axis=0) @ leverage),
        )

    def _committed_mw(self, column: int, term: Reserve) -> float:
        """The offer of the present period, if that began earlier. Steps with no load flow have recorded none."""
        outlook, history = self._outlook, self._outlook.history
        if not term.block_hours or not len(history):
            return np.nan
        # The day on which the clock is put back has a longer period.
        first = max(len(history) - round((term.block_hours + 1) * 60 / outlook.step_minutes), 0)
        periods = _periods(term, Clock.of(history.labels()[first:], outlook.step_minutes, first))
        offers = history.values(OFFERED)[first:, column][periods == _periods(term, outlook.clock)[0]]
        return float(np.fmax.reduce(offers, initial=np.nan))


def _periods(term: Reserve, clock: Clock) -> Indices:
    return clock.intervals(term.block_hours and 60 * term.block_hours)


def _weight(term: Reserve, way: str, hours: float) -> float:
    """The mean MW that a MW of this reserve delivers in the first `hours` after a call."""
    return term._holds(way) * (min((term.hours or 0.0) / hours, 1.0) if hours else 1.0)


def settled(problem: Problem, setpoints: Setpoints, tables: Figures) -> tuple[Figures, list[StepEvent]]:
    """What was offered and held in the problem's first steps, and the shortfalls. `tables` are their result's rows.

    The batteries' powers and energies are the plant's. The room in the net is the model's, which the plant checks.
    """
    if not (limits := [limit for limit in problem.limits if isinstance(limit, PowerReserve)]):
        return {}, []
    flow, fleet, steps = problem.flow, problem.batteries.fleet, len(tables["p_mw"])
    u, v, injections = setpoints.u[:steps], setpoints.v[:steps], problem.injections[:steps]
    if not len(v):
        flat = np.tile(flow.network.flat, (steps, 1))
        v, _ = many_load_flows(flow).solve(flat, injections, flow.demand(injections, u))
    values = flow.controls.split(u)
    values |= {P: tables["p_mw"] / fleet.base_mva, ENERGY: tables["soc_percent"] / 100 * fleet.capacity}
    for offers in problem.all_of(ReserveOffers):
        values |= offers.operable(values)

    short = np.hstack([limit.excess(values, v) for limit in limits])
    worst_mw = fleet.base_mva * short.max(axis=1, keepdims=True)
    events = events_above("power_reserve", "storage", [None], worst_mw, RATING_SHARE * fleet.base_mva, "MW")
    if OFFER not in values:
        return {}, events
    held = np.ones(values[OFFER].shape)
    for limit, missing in zip(limits, np.where(short > RATING_SHARE, short, 0.0).T, strict=True):
        share = np.maximum(1 - missing / np.maximum(limit.offered(values, steps), 1e-12), 0.0)
        held = np.where(limit.per_offer[:steps] > 0, np.minimum(held, share[:, None]), held)
    offered_mw = fleet.base_mva * values[OFFER]
    return {OFFERED: offered_mw, HELD: offered_mw * held * problem.all_of(ReserveOffers)[0].owed[:steps]}, events
