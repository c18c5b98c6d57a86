"""One run of one controller. A step flows one way: net, arrays, forecast, plan, setpoints, load flow, record."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.control.accounts import Accounts, Applied
from pp_bess_mpc.control.policies import Policy
from pp_bess_mpc.control.record import Event, Record
from pp_bess_mpc.control.settings import Settings
from pp_bess_mpc.control.setup import Setup
from pp_bess_mpc.control.timeline import PriceOutlook, block_means, cut_short
from pp_bess_mpc.errors import BessError, BessWarning, InputError
from pp_bess_mpc.grid import internals
from pp_bess_mpc.grid.batteries import listed
from pp_bess_mpc.grid.checks import option_faults
from pp_bess_mpc.grid.demand import Demand, Forecast
from pp_bess_mpc.grid.layout import describe
from pp_bess_mpc.grid.meter import Reading, bus_voltages
from pp_bess_mpc.grid.plant import Cuts, Plant, State
from pp_bess_mpc.grid.tables import Loans, Net
from pp_bess_mpc.mpc.situation import Situation
from pp_bess_mpc.physics.fleet import Stored
from pp_bess_mpc.physics.local_control import Move
from pp_bess_mpc.results.data import STEP_COLUMNS

_AGREED_PU, _AGREED_POWER = 2e-5, 1e-3
"""The load flow is as expected if its voltages are this close, and its import within this share of a battery."""
_REPLANS = 12


class Run:
    def __init__(
        self, net: Net, setup: Setup, settings: Settings, policy: Policy, record: Record, loans: Loans
    ) -> None:
        self.setup, self._settings, self._policy, self._record = setup, settings, policy, record
        self.plant = Plant(net, setup.roles, setup.options, setup.driven, loans)
        self._hours = settings.step_minutes / 60
        self._accounts = Accounts(net, setup.roles, self._hours)
        self._outlook = PriceOutlook(setup.timeline.axis, record.labels, record.grid_mw)
        self._reading: Reading | None = None
        self.applied: Applied | None = None
        """None unless a step has been decided and not yet recorded."""
        record.begin(self._accounts.columns, describe(net, setup.roles, setup.fleet))
        self._last_p = record.latest("p_mw") / setup.roles.base_mva
        for text in setup.notes:
            self._note(text)

    def _note(self, text: str) -> None:
        if text not in self._record.notes:
            self._record.notes.append(text)
            warnings.warn(text, BessWarning, stacklevel=2)

    def start_step(self, net: Net, label: Any, number: int | None) -> None:
        timeline, blocks = self.setup.timeline, self._settings.blocks
        places = timeline.ahead(label, number)
        self._blocks = blocks = blocks if places is None else cut_short(blocks, len(places))
        self._outlook.places, self._outlook.blocks = places, blocks
        self._forecast: Forecast = {}
        for profile, forecaster in self.setup.forecasts if places is not None and len(blocks) > 1 else ():
            assert places is not None
            later = forecaster.later(profile, places, timeline)
            if not np.isfinite(later.sum()):
                raise BessError(
                    f"The forecast of {profile.table}.{profile.column} from {profile.origin} at time step {label} "
                    "holds NaN. Fill the gaps in the profile or the forecast."
                )
            self._forecast.setdefault((profile.table, profile.column), []).append(
                (profile.rows, block_means(later, blocks[1:]))
            )
        self._solves, self._replans, self._gap = 0, 0, np.nan
        self._failure: str | None = None
        self._decide(net)

    def _decide(self, net: Net) -> None:
        """Plan and write this step's setpoints, switching off any island that cannot be held."""
        plant, events = self.plant, []
        plant.loans.give_back(net)
        lost = Cuts(np.zeros(len(net["sgen"])), np.zeros(len(net["load"])))
        while True:
            state = plant.state(net)
            model = state.model
            demand = state.reader.read(net, self._forecast, len(self._blocks))
            stored = Stored(state.fleet, plant.energy(net, state.fleet), self._hours)
            move, dark = Move(np.zeros(model.system.controls.size), model.network.flat, True), model.unheld
            if model.network.size and not len(dark):
                hours = np.array(self._blocks) * self._hours
                now = Situation(
                    model.system,
                    model.flow,
                    state.fleet,
                    stored,
                    demand.case,
                    self._blocks,
                    hours,
                    self._outlook,
                    self._last_p,
                )
                decision = self._policy(now, model.layout, len(self._record.labels))
                move, dark, self._failure = decision.move, decision.dark, decision.failure or self._failure
                self._solves += decision.solves
            if not len(dark):
                break
            events += self._black_out(net, state, demand, dark, lost)
        if self._failure:
            size = float(np.abs(move.u[model.system.controls.p]).sum() * state.fleet.base_mva)
            events.append(("fallback", "storage", None, size, "MW", f"No plan: {self._failure}."))
        if state.misreported:
            self._note(
                f"load {listed(state.misreported)}: pandapower applies a ZIP load's voltage dependence to all that "
                "shares its bus, so res_load disagrees with the flows. The result follows the flows."
            )
        self.applied = Applied(state, demand, stored, move, plant.apply(net, model, move, demand), lost, events)
        self._expected_v = model.bus_voltages(move.v)
        start = self._expected_v if move.solved else None
        internals.advise_load_flow(net, plant.options, start, model.angles_start_well, patient=bool(model.on))
        self._load_flow, self._reading = internals.last_load_flow(net), None
        self.waiting = True
        """Whether the setpoints still await a load flow."""

    def _black_out(self, net: Net, state: State, demand: Demand, areas: Array, lost: Cuts) -> list[Event]:
        model = state.model
        events: list[Event] = []
        for area in np.unique(areas):
            loads, sgens = (model.port_area[model.port[table]] == area for table in ("load", "sgen"))
            lost.shed[loads] = np.maximum(demand.load[0, loads], 0)
            lost.curtailed[sgens] = np.maximum(demand.sgen[0, sgens], 0)
            bus = int(net.bus.index[model.converters_in(area)[0].terminal_bus])
            note = "Nothing can hold the voltage of the island around this bus."
            events.append(("blackout", "bus", bus, float(lost.shed[loads].sum()), "MW", note))
        self.plant.switch_off(net, model.converters_in(areas))
        return events

    def _read(self, net: Net) -> Reading:
        assert self.applied is not None
        load_flow = internals.last_load_flow(net)
        if self._reading is None or load_flow is None or load_flow is not self._load_flow:
            self._load_flow, self._reading = load_flow, self.applied.state.meter.read(net)
        return self._reading

    def is_settled(self, net: Net) -> bool:
        """Whether a load flow has run and shows what was planned. If not, `act_again` is due."""
        assert self.applied is not None
        if self.waiting and internals.last_load_flow(net) is self._load_flow:
            return False
        self.waiting = False
        internals.withdraw_advice(net)
        if self.adopt_options(net):
            return False
        model, move, case = self.applied.state.model, self.applied.move, self.applied.demand.case
        v, live = bus_voltages(net), model.bus_port >= 0
        gap = np.abs(v - self._expected_v)[live].max(initial=0.0) / _AGREED_PU
        if len(model.network.slack):
            grid = move.grid_power(model.flow, case)
            gap = max(gap, abs(self._read(net).grid / model.roles.base_mva - grid) / _AGREED_POWER)
        if gap <= 1 or self._replans >= _REPLANS:
            return True
        if self._replans > 1 and abs(gap - self._gap) < 1e-3:
            self._note(
                "The load flow differs from the controller's model of it, so limits may be missed; see the events."
            )
            return True
        self._gap = gap
        return False

    def adopt_options(self, net: Net) -> bool:
        """Whether the last load flow had other options than were assumed."""
        assert self.applied is not None
        used = internals.used_options(net, self.plant.options, bool(self.applied.state.model.network.zip_shares.any()))
        if used == self.plant.options:
            return False
        if faults := option_faults(used, self.setup.roles.converters):
            raise InputError(faults)
        self.plant.options = used
        self.plant.forget()
        return True

    def act_again(self, net: Net) -> None:
        """Plan anew if another controller, or a change that went unnoticed, has moved the net."""
        assert self.applied is not None
        if self.waiting:
            self.waiting = False
            return
        self._replans += 1
        before = self.applied
        self.plant.loans.give_back(net)
        self.plant.pin_generators(net)
        state = self.plant.state(net)
        if state is before.state:
            present = state.reader.read(net, {}, 1).case
            if all(np.array_equal(now[0], vars(before.demand.case)[name][0]) for name, now in vars(present).items()):
                self.plant.forget()
        self._decide(net)
        self.waiting = False

    def record(self, net: Net, label: Any, converged: bool, milliseconds: Callable[[], float]) -> None:
        applied, record = self.applied, self._record
        assert applied is not None
        internals.withdraw_advice(net)
        if converged:
            totals, values, events = self._accounts.settle(applied, self._read(net))
            self.plant.store(net, values["soc_percent"])
        else:
            totals, values, events = self._accounts.unknown(applied)
        if applied.state.model.on or not converged:
            self.plant.set_power(net, values["p_mw"], values["q_mvar"])
        self._last_p = values["p_mw"] / applied.state.fleet.base_mva
        load, sgen = applied.demand.load[:2].sum(axis=1), applied.demand.sgen[:2].sum(axis=1)
        totals["demand_mw"], totals["available_mw"], totals["solves"] = load[0], sgen[0], self._solves
        totals["forecast_demand_mw"], totals["forecast_available_mw"] = record.expected
        record.expected = (load[1], sgen[1]) if len(load) > 1 else (np.nan, np.nan)
        totals["controller_ms"] = milliseconds()
        values["steps"] = np.array([totals.get(name, np.nan) for name in STEP_COLUMNS])
        record.add(label, values, totals.get("grid_mw", np.nan), events)
        self.applied = None
