"""Putting together all that is known of the steps ahead, as the problem for a policy to decide."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.forecasting.history import History
from pp_bess_mpc.forecasting.prices import PerfectOutlook, PriceOutlook
from pp_bess_mpc.forecasting.profiles import ProfileForecast
from pp_bess_mpc.forecasting.schedules import Schedules
from pp_bess_mpc.forecasting.stored_value.valuation import Valuation
from pp_bess_mpc.forecasting.time_axis import cut_short, on_the_clock, split_at_changes
from pp_bess_mpc.grid.adapters.adapter import Present
from pp_bess_mpc.grid.changes.scheduled_columns import MOST_CONFIGURATIONS, foreseen_nets
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.changes.switching_states import SwitchingStates
from pp_bess_mpc.grid.model.demand import Columns, Forecast
from pp_bess_mpc.grid.model.taps import tap_positions
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.units import has_external_grid
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.mpc.problem import Horizon, Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.simulation.accounts.contracts import Contracts
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.last_plan import PlanSource
from pp_bess_mpc.simulation.steps import Span


@dataclass(frozen=True, eq=False)
class Ahead:
    """What is known of the horizon, whichever switching state the present step ends up in."""

    label: Any
    number: int | None
    """The present step's place among those of the run, if that is known."""
    places: Indices | None
    """Where the horizon's steps lie on the time axis."""
    horizon: Horizon
    forecast: Forecast
    is_for_a_plan: bool
    """False if the horizon is just the span, as for a rule or for a plan that is being followed."""
    later: Sequence[tuple[Problem, Topology]] = ()
    """The problem and the topology in each other switching state that a schedule brings within the horizon."""


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem, with what it was made from."""

    ahead: Ahead
    state: SwitchingState
    present: Present
    problem: Problem
    forecast_of_next: tuple[float, float]
    """The load and the generation in the next step, in MW. NaN without a forecast."""


class Posing:
    """Before each decision, call `look_ahead` and then `pose`."""

    def __init__(
        self,
        net: Net,
        setup: Setup,
        settings: Settings,
        states: SwitchingStates,
        record: Record,
        note: Callable[[str], None],
    ) -> None:
        self._setup, self._states, self._record, self._note = setup, states, record, note
        self._step_hours, timeline, history = settings.step_minutes / 60, setup.timeline, History(record)
        self._whole_period = settings.whole_period
        outlook = PerfectOutlook if settings.whole_period else PriceOutlook
        self._outlook = outlook(timeline.axis, history, settings.step_minutes, timeline.stride)
        start_mw = (floats(net["storage"], "p_mw") * floats(net["storage"], "scaling"))[setup.roles.batteries]
        self.schedules = Schedules(setup.schedules, timeline, settings.foresee_schedules, note)
        floor_mwh = self.schedules.lowest(net, ("storage", "min_e_mwh"))[setup.roles.batteries]
        has_grid = has_external_grid(net, setup.driven)
        self.contracts = Contracts(
            settings.objective, self._outlook, setup.storage.tolist(), np.nan_to_num(start_mw), floor_mwh, has_grid
        )
        scheduled = [(one.table, one.column, one.rows) for one in setup.schedules]
        explained = setup.ours + setup.regulated + scheduled
        self._profiles = ProfileForecast(net, setup.forecasts, timeline, explained, note)
        self._valuation = _valuation(setup, settings, history)
        self._cut_for: tuple[Span, tuple[int, ...], Horizon] | None = None
        """The last span and blocks that were asked for, and the horizon that they gave."""
        self.first_tap_pos: Floats = np.zeros(0)
        """Where the taps stood when the present step began."""
        self._begun = -1
        """The number of that step."""

    def begin_step(self, net: Net) -> None:
        """Note the taps, but only once: a step that pandapower takes over from the built-in plant begins twice."""
        if self._begun != len(self._record.labels):
            self._begun, self.first_tap_pos = len(self._record.labels), tap_positions(net, self._setup.roles.taps)

    def look_ahead(self, net: Net, span: Span, blocks: tuple[int, ...] | None) -> Ahead:
        """Forecast over these blocks, or with None read just the span. Call once our overrides are given back."""
        label = span.labels[0]
        places = self._setup.timeline.ahead(label, span.number, len(span) if blocks is None else sum(blocks))
        if blocks is None:
            self._cut_for, single_steps = None, (1,) * len(span)
            self._outlook.move_to(label, places, single_steps)
            horizon = Horizon(single_steps, np.full(len(span), self._step_hours), self._outlook)
            self._states.notice_phases(Columns(net, span.powers, len(span)))
            return Ahead(label, span.number, places, horizon, span.powers, is_for_a_plan=False)

        # A step that is decided again keeps its horizon and its forecast.
        if self._cut_for is None or self._cut_for[:2] != (span, blocks):
            self._cut_for = span, blocks, self._cut(net, label, places, blocks)
        horizon, powers = self._cut_for[2], self._profiles.forecast(net)
        scheduled = self.schedules.forecast(horizon.blocks)
        forecast = _joined(scheduled, powers)
        columns = Columns(net, forecast, len(horizon))
        forecast = _joined(forecast, self._setup.regulation.forecast(span.number, horizon.blocks))
        ahead = Ahead(label, span.number, places, horizon, forecast, is_for_a_plan=True)
        self._states.notice_phases(columns)
        return replace(ahead, later=self._later_states(columns, ahead)) if scheduled else ahead

    def _cut(self, net: Net, label: Any, places: Indices | None, blocks: tuple[int, ...]) -> Horizon:
        """Cut the horizon into blocks, none of which averages over a known change."""
        self._outlook.move_to(label, places, blocks)
        if len(blocks) < sum(blocks) and not self._whole_period:
            blocks = on_the_clock(blocks, self._outlook.steps_on_the_clock())
        self._outlook.blocks = blocks = blocks if places is None else cut_short(blocks, len(places))
        targets = [self._outlook.by_step(target) for target in self._setup.terms.targets]
        blocks = split_at_changes(blocks, targets + self.schedules.start_step(net, places))
        self._outlook.blocks = blocks = self.contracts.split(blocks)
        self._profiles.start_step(label, places, blocks)
        return Horizon(blocks, np.array(blocks) * self._step_hours, self._outlook)

    def _later_states(self, columns: Columns, ahead: Ahead) -> list[tuple[Problem, Topology]]:
        nets, too_many = foreseen_nets(columns, self._setup.roles.converters)
        if too_many:
            self._note(
                f"The schedules give a horizon more switching states than the {MOST_CONFIGURATIONS} later ones that a "
                "plan models. Each further one is planned as the one before it, until it comes nearer."
            )
        return [
            (replace(self._in_state(switched.net, state, ahead)[1], active=switched.active), state.topology)
            for switched in nets
            if (state := self._states.foreseen_state(switched.net)) is not None
        ]

    def pose(self, net: Net, ahead: Ahead) -> Posed:
        """The problem in the switching state that the net now has."""
        with self._setup.regulation.assumed(net, ahead.number):
            state = self._states.state(net)
            present, problem = self._in_state(net, state, ahead)
        if later := [one for one, _ in ahead.later]:
            problem = replace(problem, later=later, active=~np.any([one.in_force for one in later], axis=0))
        if ahead.is_for_a_plan and self._valuation is not None and state.topology.network.size:
            value = self._valuation.value(net, state, problem, ahead.label, ahead.places)
            problem = problem if value is None else problem.with_device(value)
        of_next = np.nan, np.nan
        if ahead.is_for_a_plan and not self._whole_period and len(ahead.horizon) > 1:
            of_next = present.demand.load[1].real.sum(), present.demand.sgen[1].real.sum()
        return Posed(ahead, state, present, problem, of_next)

    def _in_state(self, net: Net, state: SwitchingState, ahead: Ahead) -> tuple[Present, Problem]:
        demand = state.demand.read(Columns(net, ahead.forecast, len(ahead.horizon)))
        last_p = self._record.latest("p_mw") / self._setup.roles.base_mva
        present = Present(demand, self._step_hours, last_p, self.first_tap_pos)
        return present, self.contracts.added_to(state.problem(net, ahead.horizon, present))

    def plan_source(self, net: Net, posed: Posed, plans: Sequence[Trajectory]) -> PlanSource | None:
        if not plans:
            return None
        topologies = [posed.state.topology, *(topology for _, topology in posed.ahead.later)]
        times, elements = (self._setup.timeline.axis, posed.ahead.places), (self._setup.storage, net["bus"].index)
        return PlanSource(
            posed.problem, plans, topologies, posed.present.demand, *times, *elements, posed.state.limits.band
        )


def _joined(first: Forecast, second: Forecast) -> Forecast:
    return {column: first.get(column, []) + second.get(column, []) for column in first | second}


def _valuation(setup: Setup, settings: Settings, history: History) -> Valuation | None:
    """None where stored energy gets no value."""
    if not settings.plans or settings.stored_value == 0 or settings.options.formulation == "paper":
        return None
    return Valuation(
        setup.timeline,
        setup.past_days,
        history,
        terms=settings.objective._parts(),
        step_minutes=settings.step_minutes,
        horizon_steps=sum(settings.blocks),
        given=settings.stored_value,
        has_perfect_forecast=settings.has_perfect_forecast,
        foresee_schedules=settings.foresee_schedules,
    )
