"""One run of one policy on one net: deciding some steps, and recording them once a plant has solved them."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.grid.adapters.adapter import Figures
from pp_bess_mpc.grid.adapters.batteries import set_power
from pp_bess_mpc.grid.changes.switching_states import SwitchingStates
from pp_bess_mpc.grid.layout import describe
from pp_bess_mpc.grid.model.demand import Demand
from pp_bess_mpc.grid.model.taps import TAP_POS
from pp_bess_mpc.grid.model.topology import Topology
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, Overrides, floats, write
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.results.events import StepEvent, in_first_step
from pp_bess_mpc.simulation.accounts.accounts import Accounts, Entry
from pp_bess_mpc.simulation.accounts.explaining import explained
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.news import News
from pp_bess_mpc.simulation.policies.policy import Decision, Now, Policy
from pp_bess_mpc.simulation.posing import Posed, Posing
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.results.last_plan import PlanSource
from pp_bess_mpc.simulation.state_of_charge import StateOfCharge
from pp_bess_mpc.simulation.steps import Applied, Binding, Span

_WARNED = {
    "fallback": "A step had no plan, so a safe rule set the batteries",
    "mismatch": "The load flow differs from the controller's model of it, so limits may be missed",
}
"""The kinds of event that give a warning when they first happen."""


@dataclass(frozen=True, eq=False)
class _Answers:
    """All that the policy said before it came to setpoints that hold."""

    decisions: list[Decision]
    """The last has those setpoints."""
    posed: Posed
    """The problem that the last answers."""
    lost: Figures
    """The power that was lost with the islands that it could not hold."""
    blackouts: list[StepEvent]


class Simulation:
    """The parts of one run. loop.py shows the order in which they are called."""

    def __init__(
        self, net: Net, setup: Setup, settings: Settings, policy: Policy, record: Record, overrides: Overrides
    ) -> None:
        self.setup, self._settings, self._policy, self._record = setup, settings, policy, record
        self.states = SwitchingStates(net, setup.roles, setup.options, setup.driven, overrides)
        self.posing = Posing(net, setup, settings, self.states, record, self.note)
        self.accounts = Accounts(net, setup.roles, settings.step_minutes / 60, self.posing.contracts, settings.explain)
        record.begin(self.accounts.columns, describe(net, setup.roles, setup.fleet, setup.driven))
        self.soc = StateOfCharge(net, setup.roles.batteries, record)
        self._first_p_mw = floats(net["storage"], "p_mw")[setup.roles.batteries]
        self._plan: PlanSource | None = None
        foreseen = {(one.table, one.column) for one in setup.schedules if settings.foresee_schedules}
        self._news = News(net, foreseen) if settings.replan_steps > 1 else None
        for text in setup.notes:
            self.note(text)

    def note(self, text: str) -> None:
        if text not in self._record.notes:
            self._record.notes.append(text)
            warnings.warn(text, BessWarning, stacklevel=2)

    def begin_step(self, net: Net, span: Span) -> None:
        """Call once the profiles are written. Undoes what a profile wrote to the SoC of a battery that is not away."""
        places = self.setup.timeline.ahead(span.labels[0], span.number, 1)
        self.soc.restore(net, self.posing.schedules.soc_to_ignore(net, places, not self._record.labels))
        self.posing.begin_step(net)

    def decide_and_apply(self, net: Net, span: Span, earlier: Applied | None = None) -> Applied:
        """Ask the policy, and write its setpoints into the net.

        If the step has been decided before, as when a tap changer has moved since, `earlier` is what was applied then.
        """
        events = in_first_step(self.soc.take(net))
        without_news = 0 if events or self._news is None else self._news.steps_without(net, span)
        self.setup.regulation.notice(net, is_again=earlier is not None)
        answers = self._ask_policy(net, span, without_news)
        decisions, posed = answers.decisions, answers.posed
        events += answers.blackouts
        for decision in decisions:
            passed, notes = self.setup.terms.report(() if len(decision.de_energised) else decision.passed)
            events += in_first_step(passed)
            for text in (*notes, *decision.notes):
                self.note(text)
        state = posed.state
        if state.misreported:
            self.note(
                f"load {listed(state.misreported)}: pandapower applies a ZIP load's voltage dependence to all that "
                "shares its bus, so res_load disagrees with the flows. The result follows the flows."
            )

        setpoints = decisions[-1].setpoints
        assert setpoints is not None
        setpoints = replace(setpoints, u=np.atleast_2d(setpoints.u), v=np.atleast_2d(setpoints.v))
        order, figures = state.apply(net, posed.present, setpoints, self.states.overrides)
        binding: list[Binding] = []
        if self._settings.explain:
            prices, binding = explained(decisions[-1].explanation, len(setpoints.u), state.topology, self.setup.storage)
            figures |= prices
        failures = [one.failure for one in (earlier, *decisions) if one is not None and one.failure]
        if not decisions[-1].follows_a_plan:
            self._plan = self.posing.plan_source(net, posed, decisions[-1].plans)
        return Applied(
            span=span,
            state=state,
            demand=posed.present.demand,
            problem=posed.problem,
            columns=order.columns,
            written=[*self.setup.ours, *order.written, *self.states.overrides.places(net)],
            setpoints=setpoints,
            figures=figures,
            lost=answers.lost,
            events=events,
            binding=binding,
            solves=sum(one.solves for one in (earlier, *decisions) if one is not None),
            search_gap=float(np.fmax.reduce([one.search_gap for one in (earlier, *decisions) if one is not None])),
            failure=failures[-1] if failures else None,
            forecast_of_next=posed.forecast_of_next,
            plan=self._plan,
        )

    def posed(self, net: Net, span: Span, blocks: tuple[int, ...]) -> Posed:
        """The problem of a first step over these blocks, for planning outside the loop."""
        self.begin_step(net, span)
        self.soc.take(net)
        ahead = self.posing.look_ahead(net, span, blocks)
        if len(unheld := (topology := self.states.state(net).topology).unheld):
            self.states.switch_off(net, topology.converters_in(unheld))
        posed = self.posing.pose(net, ahead)
        self.states.overrides.give_back(net)
        return posed

    def _ask_policy(self, net: Net, span: Span, without_news: int) -> _Answers:
        """Ask until there are setpoints. The policy may first want another horizon, or give an island up."""
        number = len(self._record.labels)
        decisions: list[Decision] = []
        blackouts: list[StepEvent]
        ahead = None
        while True:
            if ahead is None:
                self.states.overrides.give_back(net)
                ahead = self.posing.look_ahead(net, span, self._policy.horizon(number))
                lost, blackouts = _nothing_lost(net), []
            posed = self.posing.pose(net, ahead)
            topology, demand = posed.state.topology, posed.present.demand
            if topology.network.size and not len(topology.unheld):
                decision = self._policy.decide(posed.problem, Now(number, span, demand.columns, without_news))
            else:
                at_rest = Setpoints(np.zeros(posed.state.flow.controls.size), topology.network.flat, True)
                decision = Decision(at_rest, topology.unheld)
            decisions.append(decision)
            if decision.wants_another_horizon:
                ahead = None
            elif len(decision.de_energised):
                blackouts += self._black_out(net, topology, demand, decision.de_energised, lost)
            else:
                return _Answers(decisions, posed, lost, blackouts)

    def _black_out(
        self, net: Net, topology: Topology, demand: Demand, areas: Indices, lost: Figures
    ) -> list[StepEvent]:
        events: list[StepEvent] = []
        for area in np.unique(areas):
            loads, sgens = (topology.network.port_area[topology.with_asymmetric(one)] == area for one in ASYMMETRIC)
            lost["shed_mw"][loads] = np.maximum(demand.load[0, loads].real, 0)
            lost["curtailed_mw"][sgens] = np.maximum(demand.sgen[0, sgens].real, 0)
            bus = int(net.bus.index[topology.converters_in(area)[0].terminal_bus])
            note = "Nothing can hold the voltage of the island around this bus."
            events.append((0, "blackout", "bus", bus, float(lost["shed_mw"][loads].sum()), "MW", note))
        self.states.switch_off(net, topology.converters_in(areas))
        return events

    def record(self, net: Net, applied: Applied, entry: Entry, milliseconds: float) -> None:
        """Add the steps to the record, and leave the batteries and taps in the net as the last of them ends."""
        steps, record, tables = len(entry), self._record, entry.tables
        self.soc.advance(net, tables["soc_percent"][-1], entry.undo)
        rows = self.setup.roles.batteries
        set_power(net, rows, tables["p_mw"][-1], tables["q_mvar"][-1])
        if not record.labels:  # With no step before it, `Ramp` starts from the power that the net had.
            entry.undo.add(net, "storage", "p_mw", rows, self._first_p_mw)
        for place, (table, row, _) in enumerate(tap for tap in self.setup.roles.taps if tap.is_dispatched):
            if np.isfinite(position := tables[TAP_POS][-1, place]):
                write(net[table], TAP_POS, np.array([row]), position)
            entry.undo.add(net, table, TAP_POS, np.array([row]), self.posing.first_tap_pos[[place]])

        is_first = np.arange(steps) == 0
        expected_load, expected_generation = (np.where(is_first, mw, np.nan) for mw in record.expected)
        totals = entry.totals | {
            "forecast_demand_mw": expected_load,
            "forecast_available_mw": expected_generation,
            "solves": applied.solves * is_first,
            "search_gap_percent": np.where(is_first, 100 * applied.search_gap, np.nan),
            "controller_ms": np.full(steps, milliseconds / steps),
        }
        record.add(applied.span.labels[:steps], totals, tables, entry.events, entry.binding, entry.undo)
        record.expected = applied.forecast_of_next
        if self._news is not None:
            self._news.remember(net, bool(totals["converged"][-1]))
        for text in entry.notes:
            self.note(text)
        for step, kind, table, element, size, unit, note in entry.events:
            if kind in _WARNED and not any(text.startswith(_WARNED[kind]) for text in record.notes):
                where = "" if element is None else f" at {table} {element}"
                first = f"first at time step {applied.span.labels[step]} ({size:.3g} {unit}{where})"
                self.note(f"{_WARNED[kind]}, {first}. {note} The {kind} events list every such step.")

    def take_back(self, net: Net) -> None:
        """Undo the last step's `record`, so that it can be decided again."""
        self._record.take_back(net)
        self.soc = StateOfCharge(net, self.setup.roles.batteries, self._record)


def _nothing_lost(net: Net) -> Figures:
    sgens, loads = (len(net[table]) + len(net[ASYMMETRIC[table]]) for table in ("sgen", "load"))
    return {"curtailed_mw": np.zeros(sgens), "shed_mw": np.zeros(loads)}
