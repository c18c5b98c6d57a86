"""The one check before the first step, which also gathers what the run needs."""

from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import Fault, InputError
from pp_bess_mpc.forecasting.forecasters import Cautious, Forecaster, Persistence
from pp_bess_mpc.forecasting.past_days import PastDays
from pp_bess_mpc.forecasting.regulation import ForeseenRegulation
from pp_bess_mpc.forecasting.schedules import schedule_faults
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.profile_sources import (
    FrameProfile,
    Profile,
    Sources,
    regulated,
    stale_references,
    targets,
)
from pp_bess_mpc.grid.changes.scheduled_columns import SCHEDULED
from pp_bess_mpc.grid.changes.setup_changes import Changes
from pp_bess_mpc.grid.checking import faults as checks
from pp_bess_mpc.grid.checking import notes
from pp_bess_mpc.grid.internals import stored_options
from pp_bess_mpc.grid.model.converters import find_converters, positions
from pp_bess_mpc.grid.model.demand import TRACKED
from pp_bess_mpc.grid.model.meters import Places
from pp_bess_mpc.grid.model.taps import TAP_POS
from pp_bess_mpc.grid.rows.batteries import BatteryColumns, listed
from pp_bess_mpc.grid.rows.costs import has_cost_row
from pp_bess_mpc.grid.rows.dispatch import Dispatch
from pp_bess_mpc.grid.rows.roles import Roles, base_power
from pp_bess_mpc.grid.rows.slack_gens import SlackGens
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.grid.three_phase.acceptance import three_phase_faults, three_phase_notes, three_phase_option_faults
from pp_bess_mpc.mpc.terms import GenerationCost
from pp_bess_mpc.mpc.terms.contracts import paid_reserves
from pp_bess_mpc.simulation.inputs.delays import delay_faults
from pp_bess_mpc.simulation.inputs.needless import needless_arguments
from pp_bess_mpc.simulation.inputs.settings import MAX_SIZE, Settings
from pp_bess_mpc.simulation.inputs.terms import CheckedTerms


class Setup:
    """Raises `InputError` with every fault. `steps` is None where they are unknown, or the run is not `timed`."""

    def __init__(
        self,
        net: Net,
        owner: object,
        storage: pd.Index,
        settings: Settings,
        steps: pd.Index | None,
        timed: bool,
        under_way: bool = False,
    ) -> None:
        """In a run that is `under_way`, any limit may be one that holds only for a while, as under a schedule."""
        self._timed = timed
        self._faults: list[Fault] = []
        self.storage, self.options = storage[storage.isin(net.storage.index)], stored_options(net)
        rows = net.storage.index.get_indexer(self.storage)
        converters, converter_faults = find_converters(net)
        sources = Sources(net)
        changing = sources.driven | SCHEDULED if under_way else sources.driven
        scheduled = [name for table, name in changing if table == "storage"]
        batteries = BatteryColumns(net.storage.iloc[rows], None if len(rows) else base_power(net), scheduled)
        prices_generation = any(isinstance(term, GenerationCost) for term in settings.objective._parts())
        dispatch = Dispatch(net, settings.dispatch, converters, prices_generation, changing)
        self._check_choice(net, storage, settings, bool(dispatch.rows or dispatch.taps))
        self._faults += [
            *checks.base_faults(net),
            *batteries.faults,
            *converter_faults,
            *dispatch.faults,
            *stale_references(net),
            *sources.faults,
            *checks.rival_faults(net, owner, rows, converters),
            *checks.zip_faults(net, rows, self.options),
            *checks.option_faults(self.options, converters),
        ]
        self.notes, self.driven = batteries.notes + dispatch.notes + sources.notes, sources.driven
        if settings.three_phase:
            self._faults += three_phase_faults(net, rows, self.driven) + three_phase_option_faults(self.options)
            problem, remedy = "a plan sets taps only in a balanced run", "Leave it out of dispatch"
            self._faults += [
                Fault(tap.table, net[tap.table].index[tap.row], TAP_POS, problem, remedy) for tap in dispatch.taps
            ]
        self.forecasts: list[tuple[Profile, Forecaster]] = []
        self.schedules: list[Profile] = []
        self.profiles = sources.profiles
        self.past_days: PastDays | None = None
        hours = np.array(settings.blocks) * settings.step_minutes / 60
        self.terms = CheckedTerms(settings.objective, self.storage, hours)
        slack_gens = SlackGens.of(net, self.driven, has_cost_row(net, "gen") & prices_generation, self.terms.reads_grid)
        self.notes += slack_gens.notes
        places = Places(net, self.terms.meters, self.terms.elements, slack_gens.standby)
        self._faults += places.faults + self.terms.calendar_faults(steps, timed, settings.step_minutes)
        self._align(net, settings, sources.profiles, steps)
        self.notes += self.terms.notes(steps, self.timeline)
        if steps is not None and not self.timeline.faults:
            written = [profile for profile in sources.profiles if hasattr(profile, "axis")]
            step_hours = settings.step_minutes / 60
            self._faults += delay_faults(net, dispatch.rows, written, self.timeline, steps, step_hours)
        # A gap in a profile shows in the table too, once its controller has written it.
        named = {(fault.table, fault.index, fault.column) for fault in self._faults}
        in_tables = checks.table_faults(net, rows, converters)
        self._faults += [fault for fault in in_tables if (fault.table, fault.index, fault.column) not in named]
        if ("ext_grid", "in_service") not in changing:
            self._faults += checks.slack_faults(net)
        if self._faults:
            raise InputError(self._faults)

        self.fleet = batteries.fleet
        self.ours = [("storage", name, rows) for name in ("p_mw", "q_mvar")]
        """The tables, columns and rows that only we may write."""
        self.ours += [("ext_grid", name, positions(converters, "source")) for name in ("vm_pu", "va_degree")]
        self.ours += [(tap.table, TAP_POS, np.array([tap.row])) for tap in dispatch.taps]
        self.regulated, self.regulation = regulated(net), ForeseenRegulation(settings.regulation, steps)
        self.regulated += self.regulation.places
        self.driven = self.driven | {(table, name) for table, name, _ in self.regulation.places}
        self.has_regulated_sgens = any(table == "sgen" for table, _, _ in self.regulated)
        rewritten = [
            index
            for controller in checks.acting_after(net, owner).values()
            if targets(controller)[0] == "sgen"
            for index in targets(controller)[1]
        ]
        curtailable = np.full(len(net.sgen) + len(net.asymmetric_sgen), settings.curtail is True)
        if not isinstance(settings.curtail, bool):
            curtailable[net.sgen.index.get_indexer(settings.curtail)] = True
        hosted = {table: net[table].index.get_indexer(labels) for table, labels in settings.hosted.items()}
        curtailable[hosted.get("sgen", [])] = True
        self.roles = Roles(
            base_mva=self.fleet.base_mva,
            batteries=rows,
            curtailable=curtailable,
            cut_by_scaling=net.sgen.index.isin(rewritten),
            converters=converters,
            options=settings.options,
            prices_generation=prices_generation,
            dispatched=dispatch.rows,
            taps=dispatch.taps + (settings.regulation.taps if settings.regulation else []),
            hosted=hosted,
            meters=places.meters,
            watched=places.elements,
            paid_reserves=len(paid_reserves(settings.objective)),
            three_phase=settings.three_phase,
            explains=settings.explain,
            slack_gens=slack_gens,
        )
        self.changes = Changes(net, self.roles, settings.dispatch, settings.storage is None, self.driven)
        foreseen = SCHEDULED if settings.foresee_schedules else ()
        self.notes += checks.unforeseen(net, owner, self.storage, foreseen) if len(settings.blocks) > 1 else []
        self.notes += (
            three_phase_notes(net) if settings.three_phase else notes.unbalanced(net, self.storage, self.driven)
        )
        if settings.plans:  # The baselines look at neither the network nor any cost.
            self.notes += notes.undispatched(net, self.storage, self.roles) + notes.taps_without_changer(net)
            self.notes += [] if settings.whole_period else self.terms.reserve_notes()
            self.notes += needless_arguments(
                net, settings, self.roles, self.fleet, any(map(_is_power, sources.profiles))
            )
        limited = np.isfinite(numbers(net.storage, "max_q_mvar")) | np.isfinite(numbers(net.storage, "min_q_mvar"))
        if ignored := [
            net.storage.index[one.row] for one in converters if one.element == "storage" and limited[one.row]
        ]:
            self.notes.append(
                f"storage {listed(ignored)}: the converter's current limit takes the place of the Q limits."
            )

    def _check_choice(self, net: Net, storage: pd.Index, settings: Settings, dispatches: bool) -> None:
        chosen = {"storage": ("storage", storage), "curtail": ("sgen", settings.curtail)}
        for argument, (table, index) in chosen.items():
            for gone in () if isinstance(index, bool) else pd.Index(index).difference(net[table].index):
                problem = f"{argument}= names it, but net.{table} has no such row"
                self._faults.append(Fault(table, gone, "index", problem, f"Correct the controller's {argument}"))
        if settings.plans and not len(storage) and not dispatches and not settings.whole_period:
            remedy = "Add one with create_battery, or put one in service"
            self._faults.append(Fault("storage", None, "in_service", "there is no battery to control", remedy))
        size = len(settings.blocks) * (len(net.bus) + len(storage))
        if size > MAX_SIZE:
            problem = f"blocks times buses and batteries is {size:,}, and the limit is {MAX_SIZE:,}"
            remedy = "Give fewer, longer blocks as a list"
            raise InputError([*self._faults, Fault("the controller", None, "horizon_steps", problem, remedy)])

    def _own_frames(self, net: Net, settings: Settings) -> list[Profile]:
        profiles: list[Profile] = []
        for (table, name), frame in settings.frames.items():
            origin = f"the forecast frame for {table}.{name}"
            if name not in TRACKED.get(table, ()):
                self._faults.append(Fault(origin, None, "", "this cannot be forecast", 'Use a key such as "load.p_mw"'))
            elif len(unknown := frame.columns.difference(net[table].index, sort=False)):
                problem = f"net.{table} has no index {listed(unknown)}"
                self._faults.append(Fault(origin, None, "columns", problem, "Label the columns by element index"))
            elif not frame.empty:
                rows = net[table].index.get_indexer(frame.columns)
                about = origin, table, name, frame.columns, rows
                profiles.append(FrameProfile(*about, frame, np.arange(len(rows)), is_written=False))
        return profiles

    def _align(self, net: Net, settings: Settings, profiles: list[Profile], steps: pd.Index | None) -> None:
        own, series = self._own_frames(net, settings), self.terms.series
        self._faults += self.terms.faults
        if steps is None:
            self.timeline = Timeline(pd.Index([]), {}, settings.step_minutes, 1)
            problem, remedy = "run_control alone has no time step to look it up at", "Give a number"
            self._faults += [Fault(origin, None, "", problem, remedy) for origin in series if not self._timed]
            return
        for profile in [one for one in profiles if not one.is_repeatable(steps[0])]:
            profiles.remove(profile)
            self.notes.append(
                f"{profile.origin}: its data source answers differently each time that it is asked, so it is not asked "
                "ahead, and each plan holds the present value."
            )
        indexes = {profile.origin: profile.labels(steps) for profile in profiles + own}
        indexes |= {origin: values.index for origin, values in series.items()}
        self.timeline = timeline = Timeline(steps, indexes, settings.step_minutes, sum(settings.blocks))
        self._faults += timeline.faults
        if settings.whole_period:
            timeline.course = timeline.run
        if isinstance(settings.forecaster, Persistence | Cautious) and not _is_whole(timeline.steps_per_day):
            kind = type(settings.forecaster).__name__.lower()
            problem = f"{kind} needs a whole number of steps a day, not {timeline.steps_per_day:g}"
            self._faults.append(Fault("the controller", None, "forecast", problem, "Choose another step or forecast"))
        if timeline.axis is None:
            return
        refused = {fault.table for fault in timeline.faults}
        for profile in (one for one in profiles if (one.table, one.column) in SCHEDULED and one.origin not in refused):
            profile.align(timeline.axis, steps)
            self.schedules.append(profile)
            self._faults += schedule_faults(net, profile, timeline.course)
        profiles = [
            one for one in profiles if _is_power(one) and not (settings.foresee_schedules and one in self.schedules)
        ]
        self.forecasts = [(one, settings.forecaster) for one in profiles] + [(one, Forecaster()) for one in own]
        for profile, forecaster in self.forecasts:
            if profile.origin not in refused:
                profile.align(timeline.axis, steps)
                needed = forecaster.needs(profile, timeline)
                self._faults += profile.gaps(needed[needed >= profile.first])
        if not self._faults:
            self.past_days = PastDays(net, profiles, timeline)
            if isinstance(settings.forecaster, Cautious):
                settings.forecaster.past_days = self.past_days
        for origin, values in series.items():
            needed = timeline.axis[timeline.course]
            if origin not in refused and len(
                gaps := needed[~np.isfinite(numbers(values.reindex(needed).to_frame("x"), "x"))]
            ):
                self._faults.append(
                    Fault(origin, None, "", f"it is NaN at time step {listed(gaps, 3)}", "Fill the gaps")
                )
        covered: set[Any] = {(one.table, one.column, row) for one in own for row in one.rows}
        if own and any((one.table, one.column, row) not in covered for one in profiles for row in one.rows):
            self.notes.append("Profiles that the forecast frames leave out are forecast perfectly.")


def _is_power(profile: Profile) -> bool:
    """Whether it drives what the load flow is given anew in each step."""
    return profile.column in TRACKED.get(profile.table, ())


def _is_whole(number: float) -> bool:
    return number >= 1 and abs(number - round(number)) < 1e-9
