"""Putting together all that is known of the horizon in one time step, as the problem to decide."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.forecasting.history import History
from pp_bess_mpc.forecasting.prices import PerfectOutlook, PriceOutlook
from pp_bess_mpc.forecasting.profiles import Foresight
from pp_bess_mpc.forecasting.schedules import Schedules
from pp_bess_mpc.forecasting.stored_value import Prospects
from pp_bess_mpc.forecasting.time_axis import cut_short, split_at_changes
from pp_bess_mpc.grid.demand import Columns, Demand
from pp_bess_mpc.grid.schedules import MOST_CONFIGURATIONS, foreseen_nets
from pp_bess_mpc.grid.states import SwitchingStates
from pp_bess_mpc.grid.switching import SwitchingState
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.grid.twins.twin import Present
from pp_bess_mpc.mpc.problem import Horizon, Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.simulation.accounts.contracts import Contracts
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.last_plan import PlanSource


class Lookahead:
    """In each time step, call `start_step`. Before each decision, call `read_ahead` and then `problem`."""

    def __init__(
        self,
        net: Net,
        setup: Setup,
        settings: Settings,
        states: SwitchingStates,
        record: Record,
        note: Callable[[str], None],
    ) -> None:
        self._setup, self._blocks, self._states, self._note = setup, settings.blocks, states, note
        self._step_hours, timeline, history = settings.step_minutes / 60, setup.timeline, History(record)
        self._period, self._history = settings.period, history
        outlook = PriceOutlook if settings.period is None else PerfectOutlook
        self._outlook = outlook(timeline.axis, history, settings.step_minutes, timeline.stride)
        start_mw = (floats(net["storage"], "p_mw") * floats(net["storage"], "scaling"))[setup.roles.batteries]
        self.schedules = Schedules(setup.schedules, timeline, settings.foresee_schedules, note)
        floor_mwh = self.schedules.lowest(net, ("storage", "min_e_mwh"))[setup.roles.batteries]
        self.contracts = Contracts(
            settings.objective, self._outlook, setup.storage.tolist(), np.nan_to_num(start_mw), floor_mwh
        )
        scheduled = [(one.table, one.column, one.rows) for one in setup.schedules]
        self._foresight = Foresight(net, setup.forecasts, timeline, setup.ours + setup.regulated + scheduled, note)
        self._prospects = Prospects(settings, timeline, setup.past_days, history) if settings.plans else None

    def start_step(self, net: Net, label: Any, places: Indices | None) -> None:
        period, done = self._period, len(self._history)
        if period is None:
            self._cut(net, label, places, self._blocks if places is None else cut_short(self._blocks, len(places)))
        else:
            self._cut(net, label, places, (1,) if done < period.next_plan else self._blocks[: period.steps - done])

    def again(self, net: Net) -> None:
        """Call before a step is decided anew. A whole period is not planned again for that."""
        if self._period is not None:
            self._cut(net, self._label, self._places, (1,))

    def _cut(self, net: Net, label: Any, places: Indices | None, blocks: tuple[int, ...]) -> None:
        """Cut the horizon into blocks, none of which averages over a known change."""
        places = None if places is None else places[: sum(blocks)]
        self._outlook.move_to(label, places, blocks)
        targets = [self._outlook.by_step(target) for target in self._setup.terms.targets]
        blocks = split_at_changes(blocks, targets + self.schedules.start_step(net, places))
        self._outlook.blocks = blocks = self.contracts.split(blocks)
        self._label, self._places = label, places
        self._horizon = Horizon(blocks, np.array(blocks) * self._step_hours, self._outlook)
        self._foresight.start_step(label, places, blocks)

    def read_ahead(self, net: Net, last_p: Floats) -> None:
        """The forecast, and the problem of each later switching state. None of our overrides may be open."""
        self._last_p, self._forecast = last_p, self._foresight.forecast(net)
        self._later: list[Problem] = []
        self._later_topologies: list[Topology] = []
        self._as_now = np.ones(len(self._horizon), bool)
        if scheduled := self.schedules.forecast(self._horizon.blocks):
            powers = self._forecast
            self._forecast = {name: scheduled.get(name, []) + powers.get(name, []) for name in scheduled | powers}
        columns = Columns(net, self._forecast, len(self._horizon))
        self._states.notice_phases(columns)
        if not scheduled:
            return
        nets, too_many = foreseen_nets(columns, self._setup.roles.converters)
        if too_many:
            self._note(
                f"The schedules give a horizon more switching states than the {MOST_CONFIGURATIONS} later ones that a "
                "plan models. Each further one is planned as the one before it, until it comes nearer."
            )
        for switched in nets:
            if (state := self._states.foreseen_state(switched.net)) is not None:
                self._later.append(replace(self._in_state(switched.net, state)[1], active=switched.active))
                self._later_topologies.append(state.topology)
                self._as_now &= ~switched.active

    def problem(self, net: Net, state: SwitchingState) -> tuple[Present, Problem]:
        present, problem = self._in_state(net, state)
        if self._later:
            problem = replace(problem, later=self._later, active=self._as_now)
        if self._prospects is not None and state.topology.network.size:
            value = self._prospects.value(net, state, problem, self._label, self._places)
            if value is not None:
                problem = problem.with_device(value)
        return present, problem

    def plan_source(
        self, net: Net, state: SwitchingState, problem: Problem, demand: Demand, plans: Sequence[Trajectory]
    ) -> PlanSource | None:
        if not plans:
            return None
        topologies, times = [state.topology, *self._later_topologies], (self._setup.timeline.axis, self._places)
        return PlanSource(
            problem, plans, topologies, demand, *times, self._setup.storage, net["bus"].index, state.limits.band
        )

    def _in_state(self, net: Net, state: SwitchingState) -> tuple[Present, Problem]:
        demand = state.demand.read(Columns(net, self._forecast, len(self._horizon)))
        present = Present(demand, self._step_hours, self._last_p)
        return present, self.contracts.added_to(state.problem(net, self._horizon, present))
