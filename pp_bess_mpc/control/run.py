"""One run of one controller. A step flows one way: net, arrays, forecast, plan, setpoints, load flow, record."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.control.interference import SOC_EVENTS, OurColumns, Regulators, StateOfCharge
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.errors import BessError, BessWarning, InputError
from pp_bess_mpc.grid.advice import withdraw_advice
from pp_bess_mpc.grid.batteries import listed
from pp_bess_mpc.grid.demand import Columns, Demand
from pp_bess_mpc.grid.internals import LoadFlowMark
from pp_bess_mpc.grid.layout import describe
from pp_bess_mpc.grid.notes import UnheldLimits
from pp_bess_mpc.grid.plant import Outcome, Plant
from pp_bess_mpc.grid.states import SwitchingStates
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, Overrides, floats
from pp_bess_mpc.grid.three_phase.phase_plant import PhasePlant
from pp_bess_mpc.grid.topology import Topology
from pp_bess_mpc.grid.twins.batteries import set_power
from pp_bess_mpc.grid.twins.twin import Figures
from pp_bess_mpc.mpc.first_move import metered_power
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.results.data import STEP_COLUMNS
from pp_bess_mpc.simulation.accounts.accounts import Accounts, Applied
from pp_bess_mpc.simulation.accounts.explaining import explained
from pp_bess_mpc.simulation.accounts.violations import VOLTAGE_PU
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.plants.mismatch import Mismatch
from pp_bess_mpc.simulation.policies.mpc import Decision, Policy
from pp_bess_mpc.simulation.posing import Lookahead
from pp_bess_mpc.simulation.record import Event, Record
from pp_bess_mpc.simulation.results.last_plan import PlanSource

_REPLANS = 12
_CLOSER = 0.9
"""A new plan has helped if it leaves no more than this share of the gap to the load flow."""
_WARNED = {
    "fallback": "A step had no plan, so a safe rule set the batteries",
    "mismatch": "The load flow differs from the controller's model of it, so limits may be missed",
}
"""The kinds of event that give a warning when they first happen."""
_WITHOUT_BATTERIES = (
    "In some steps the load flow converged only without the batteries. Those count as diverged, and pandapower's own "
    "logs are wrong in them."
)
_NO_SOLUTION = (
    "pandapower called a load flow converged whose voltages are NaN, or whose powers do not balance. Such steps count "
    "as diverged, and pandapower's own logs are wrong in them. Look for NaN or an impossible load in the net."
)


class Run:
    def __init__(
        self, net: Net, setup: Setup, settings: Settings, policy: Policy, record: Record, overrides: Overrides
    ) -> None:
        self.setup, self._policy, self._record = setup, policy, record
        self.states = SwitchingStates(net, setup.roles, setup.options, setup.driven, overrides)
        self._lookahead = Lookahead(net, setup, settings, self.states, record, self._note)
        self._accounts = Accounts(
            net, setup.roles, settings.step_minutes / 60, self._lookahead.contracts, settings.explain
        )
        self._explains = settings.explain
        self.plan_source: PlanSource | None = None
        self._plant = (PhasePlant if settings.three_phase else Plant)(setup.roles)
        self._outcome: tuple[Outcome, Mismatch] | None = None
        self.applied: Applied | None = None
        """None unless a step has been decided and not yet recorded."""
        record.begin(self._accounts.columns, describe(net, setup.roles, setup.fleet, setup.driven))
        self._last_p: Floats = record.latest("p_mw") / setup.roles.base_mva
        self._ours, self._soc = OurColumns(setup.ours), StateOfCharge(net, setup.roles.batteries, record)
        self._regulators = Regulators(net, setup.roles.base_mva)
        self._unheld = UnheldLimits(net)
        self._no_closer = False
        self.end_step()
        for text in setup.notes:
            self._note(text)

    def _note(self, text: str) -> None:
        if text not in self._record.notes:
            self._record.notes.append(text)
            warnings.warn(text, BessWarning, stacklevel=2)

    def _warn_of_first(self, label: Any, events: list[Event]) -> None:
        for kind, table, element, size, unit, note in events:
            if kind in _WARNED and not any(text.startswith(_WARNED[kind]) for text in self._record.notes):
                place = "" if element is None else f" at {table} {element}"
                first = f"first at time step {label} ({size:.3g} {unit}{place})"
                self._note(f"{_WARNED[kind]}, {first}. {note} The {kind} events list every such step.")

    def end_step(self) -> None:
        """The next `start_step` is for a new time step."""
        self._undo = Overrides()
        self._before_record: tuple[tuple[float, float], Floats] | None = None

    def take_back(self, net: Net) -> None:
        """Undo `record`, if this time step has had one, so that the step can be decided again."""
        if self._before_record is not None:
            record = self._record
            for entries in (record.labels, record.grid_mw, record.segments[-1].rows):
                entries.pop()
            for rows in (record.events, record.binding):
                while rows and rows[-1][0] == len(record.labels):
                    rows.pop()
            (record.expected, self._last_p), self._before_record = self._before_record, None
            self._soc.take_back(net)
            self._undo.give_back(net)

    def start_step(self, net: Net, label: Any, number: int | None) -> None:
        places = self.setup.timeline.ahead(label, number)
        self._lookahead.start_step(net, label, places)
        self._soc.restore(net, self._lookahead.schedules.soc_to_ignore(net, places, not self._record.labels))
        if number is not None:  # Between the steps of a loop of their own, users may write what they like.
            self._ours.require_unchanged(net)
        self._solves, self._replans, self._gap, self._read_afresh = 0, 0, np.nan, False
        self._repeated = False
        self._failure: str | None = None
        self._decide(net)
        self._regulators.remember(net, self._absorbed(net))
        self._hand_over(net)

    def _absorbed(self, net: Net) -> Floats:
        """The MW and the Mvar that the setpoints take out of the net."""
        assert self.applied is not None
        rows, figures = self.setup.roles.batteries, self.applied.figures
        scaling = floats(net["storage"], "scaling")[rows]
        p, q = (floats(net["storage"], name)[rows] @ scaling for name in ("p_mw", "q_mvar"))
        return np.array([p + figures["curtailed_mw"].sum() - figures["shed_mw"].sum(), q])

    def _decide(self, net: Net) -> None:
        """Plan and write this step's setpoints, switching off any island that cannot be held."""
        states, events = self.states, self._soc.take(net)
        states.overrides.give_back(net)
        self._lookahead.read_ahead(net, self._last_p)
        sgens, loads = (len(net[table]) + len(net[ASYMMETRIC[table]]) for table in ("sgen", "load"))
        lost: Figures = {"curtailed_mw": np.zeros(sgens), "shed_mw": np.zeros(loads)}
        while True:
            state = states.state(net)
            topology = state.topology
            present, problem = self._lookahead.problem(net, state)
            demand = present.demand
            decision = Decision(
                Setpoints(np.zeros(state.flow.controls.size), topology.network.flat, True), topology.unheld
            )
            if topology.network.size and not len(decision.dark):
                decision = self._policy(problem, len(self._record.labels))
            self._solves, self._failure = self._solves + decision.solves, decision.failure or self._failure
            if not len(decision.dark):
                break
            events += self._black_out(net, topology, demand, decision.dark, lost)
        setpoints, (passed, notes) = decision.setpoints, self.setup.terms.report(decision.passed)
        events += passed
        for text in (*notes, *decision.notes):
            self._note(text)
        if self._failure:
            size = float(np.abs(setpoints.u[state.flow.controls.at[P]]).sum() * topology.roles.base_mva)
            events.append(("fallback", "storage", None, size, "MW", f"No plan: {self._failure}."))
        if state.misreported:
            self._note(
                f"load {listed(state.misreported)}: pandapower applies a ZIP load's voltage dependence to all that "
                "shares its bus, so res_load disagrees with the flows. The result follows the flows."
            )
        figures = state.apply(net, present, setpoints, states.overrides)
        self.applied = Applied(state, demand, problem, setpoints, figures, lost, events)
        if self._explains:
            prices, self.applied.binding = explained(decision.explanation, topology, self.setup.storage)
            figures |= prices
        self.plan_source = self._lookahead.plan_source(net, state, problem, demand, decision.plans)

    def _hand_over(self, net: Net) -> None:
        """Get the plant ready for the setpoints."""
        assert self.applied is not None
        state, setpoints = self.applied.state, self.applied.setpoints
        self._expected_v = state.topology.bus_voltages(setpoints.v)
        self._plant.prepare(net, state, self._expected_v if setpoints.solved else None, self.applied.figures)
        self._ours.remember(net)
        self._planned, self._outcome = self._plant.mark(net), None
        self.waiting = True
        """Whether we have yet to ask for a load flow with these setpoints."""

    def release(self, net: Net) -> None:
        """Take out of the net what was there only for the load flow."""
        self._plant.release(net)
        self._ours.remember(net)

    def _black_out(self, net: Net, topology: Topology, demand: Demand, areas: Indices, lost: Figures) -> list[Event]:
        events: list[Event] = []
        for area in np.unique(areas):
            loads, sgens = (topology.network.port_area[topology.with_asymmetric(one)] == area for one in ASYMMETRIC)
            lost["shed_mw"][loads] = np.maximum(demand.load[0, loads].real, 0)
            lost["curtailed_mw"][sgens] = np.maximum(demand.sgen[0, sgens].real, 0)
            bus = int(net.bus.index[topology.converters_in(area)[0].terminal_bus])
            note = "Nothing can hold the voltage of the island around this bus."
            events.append(("blackout", "bus", bus, float(lost["shed_mw"][loads].sum()), "MW", note))
        self.states.switch_off(net, topology.converters_in(areas))
        return events

    def _read(self, net: Net) -> tuple[Outcome, Mismatch]:
        """The results of a load flow that ran after the setpoints were written, and how far they are from the plan."""
        assert self.applied is not None
        if not self._planned.has_new_results(net):
            raise BessError(
                f"No load flow has written net.{self._plant.bus_results} since the batteries were set, so the step's "
                f"outcome is unknown. Give run_timeseries a run= that calls {self._plant.load_flow} on this net."
            )
        if self._outcome is None or self._last_read.has_new_results(net):
            topology, outcome = self.applied.state.topology, self._plant.outcome(net, self.applied.state)
            base, import_mw = topology.roles.base_mva, 0.0
            if len(topology.network.slack):
                planned_mw = base * metered_power(self.applied.problem, topology.grid, self.applied.setpoints)
                import_mw = outcome.reading.grid - planned_mw
            self._outcome = outcome, Mismatch.of(outcome, self._expected_v, topology.bus_port >= 0, import_mw, base)
            self._last_read: LoadFlowMark = self._plant.mark(net)
        return self._outcome

    def is_settled(self, net: Net) -> bool:
        """Whether a load flow has run and shows what was planned. If not, `act_again` is due."""
        if self._plant.has_lost_setpoints:
            if self._repeated or not net["converged"]:
                return True
            self._repeated = True
            self._hand_over(net)
        self._ours.require_unchanged(net)
        if self.setup.has_regulated_sgens:
            # A DER controller has just acted, if at all, and the load flow that follows must see the curtailment.
            self.states.overrides.cut_again(net, "sgen", "p_mw")
        if self.waiting and not self._planned.has_new_results(net):
            return False
        self.waiting = False
        withdraw_advice(net)
        if self.adopt_options(net):
            return False
        if not net["converged"]:
            return True  # pandapower then gives the step up.
        outcome, mismatch = self._read(net)
        gap = mismatch.size
        if self._replans >= _REPLANS or not outcome.is_solution:
            return True
        if self._soc.was_written(net):
            return False
        stuck = self._replans > 1 and self._read_afresh and abs(gap - self._gap) < 1e-3
        self._gap, self._no_closer = gap, gap > _CLOSER * self._gap
        return gap <= 1 or stuck

    def adopt_options(self, net: Net) -> bool:
        """Whether the last load flow had other options than were assumed."""
        assert self.applied is not None
        has_zip = bool(self.applied.state.topology.network.zip_shares.any())
        used, self._plant.options_seen = self._planned.used_options(net, self.states.options, has_zip), True
        if used == self.states.options:
            return False
        if faults := self._plant.option_faults(used):
            raise InputError(faults)
        self.states.options = used
        self.states.forget()
        return True

    def act_again(self, net: Net) -> None:
        """Plan anew if another controller, or a change that went unnoticed, has moved the net."""
        assert self.applied is not None
        if self.waiting:
            self.waiting = False
            return
        self._replans += 1
        before = self.applied
        self._plant.release(net)
        self.states.overrides.give_back(net)
        self.states.pin_generators(net)
        self._lookahead.again(net)
        state = self.states.state(net)
        if state is before.state:
            present, planned = state.demand.read(Columns(net, {}, 1)).injections, vars(before.demand.injections)
            same_powers = all(np.array_equal(now[0], planned[name][0]) for name, now in vars(present).items())
            # A regulated sgen moves in every round, which must not hide another change.
            if same_powers or (self._no_closer and not self._read_afresh):
                self.states.forget()
                self._read_afresh = True
        self._decide(net)
        self._hand_over(net)
        self.waiting = False

    def record(self, net: Net, label: Any, converged: bool, milliseconds: Callable[[], float]) -> None:
        applied, record = self.applied, self._record
        assert applied is not None
        if converged and self._plant.has_lost_setpoints:
            converged = False
            self._note(_WITHOUT_BATTERIES)
        if converged:
            self._ours.require_unchanged(net)
            outcome, mismatch = self._read(net)
            if not (converged := outcome.is_solution):
                self._note(_NO_SOLUTION)
        self._plant.release(net)
        if converged:
            totals, values, events = self._accounts.settle(applied, outcome, self._undo)
            events += mismatch.events()
            for text in self._unheld.passed(outcome.net):
                self._note(text)
            if self._replans:
                low, high = applied.state.limits.band
                at_limit = bool((np.minimum(values["vm_pu"] - low, high - values["vm_pu"]) < VOLTAGE_PU).any())
                for text in self._regulators.opposed(net, self._absorbed(net), at_limit):
                    self._note(text)
        else:
            totals, values, events = self._accounts.unknown(applied)
            events += [event for event in applied.events if event[0] in SOC_EVENTS]
        self._soc.advance(net, values["soc_percent"])
        if applied.state.topology.on or not converged:
            set_power(net, self.setup.roles.batteries, values["p_mw"], values["q_mvar"])
        self._ours.remember(net)
        self._before_record = record.expected, self._last_p
        self._last_p = values["p_mw"] / self.setup.roles.base_mva
        load, sgen = applied.demand.load[:2].real.sum(axis=1), applied.demand.sgen[:2].real.sum(axis=1)
        totals["demand_mw"], totals["available_mw"], totals["solves"] = load[0], sgen[0], self._solves
        totals["forecast_demand_mw"], totals["forecast_available_mw"] = record.expected
        record.expected = (load[1], sgen[1]) if len(load) > 1 else (np.nan, np.nan)
        totals["controller_ms"] = milliseconds()
        values["steps"] = np.array([totals.get(name, np.nan) for name in STEP_COLUMNS])
        record.binding += [(len(record.labels), *row) for row in applied.binding if converged]
        record.add(label, values, totals.get("grid_mw", np.nan), events)
        self.applied = None
        self._warn_of_first(label, events)
