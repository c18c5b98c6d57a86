"""The one check before the first step, which also gathers what the run needs."""

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Indices, Mask
from pp_bess_mpc.errors import Fault, InputError
from pp_bess_mpc.forecasting.forecasters import Cautious
from pp_bess_mpc.forecasting.regulation import ForeseenRegulation
from pp_bess_mpc.grid.changes.profile_sources import Sources, regulated, stale_references, targets
from pp_bess_mpc.grid.changes.scheduled_columns import SCHEDULED
from pp_bess_mpc.grid.changes.setup_changes import Changes
from pp_bess_mpc.grid.checking import faults as checks
from pp_bess_mpc.grid.checking import notes
from pp_bess_mpc.grid.internals import stored_options
from pp_bess_mpc.grid.model.converters import find_converters, positions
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
from pp_bess_mpc.simulation.inputs.alignment import Alignment, is_power
from pp_bess_mpc.simulation.inputs.delays import delay_faults
from pp_bess_mpc.simulation.inputs.settings import MAX_SIZE, Settings
from pp_bess_mpc.simulation.inputs.terms import CheckedTerms
from pp_bess_mpc.simulation.inputs.without_effect import notes_on_unused_arguments


class Setup:
    """A checked net, and all that a run takes from it once. Making one raises `InputError` with every fault."""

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
        """`owner` is the battery controller, and `storage` the indices of its batteries.

        `steps` is None if they are unknown. A run is not `timed` if it is a lone `run_control`, which has none.
        In a run that is `under_way`, any limit may be one that holds only for a while, as under a schedule.
        """
        # The net.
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
        self._check_chosen_rows(net, storage, settings, bool(dispatch.rows or dispatch.taps))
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

        # The objective, the profiles and the prices.
        hours = np.array(settings.blocks) * settings.step_minutes / 60
        self.terms = CheckedTerms(settings.objective, self.storage, hours)
        slack_gens = SlackGens.of(net, self.driven, has_cost_row(net, "gen") & prices_generation, self.terms.reads_grid)
        self.notes += slack_gens.notes
        places = Places(net, self.terms.meters, self.terms.elements, slack_gens.standby)
        self._faults += places.faults + self.terms.calendar_faults(steps, timed, settings.step_minutes)
        self._faults += self.terms.faults
        if not timed:
            problem, remedy = "run_control alone has no time step to look it up at", "Give a number"
            self._faults += [Fault(origin, None, "", problem, remedy) for origin in self.terms.series]
        aligned = Alignment(net, settings, sources.profiles, self.terms.series, steps)
        self.timeline, self.profiles = aligned.timeline, aligned.profiles
        self.has_profiles = any(map(is_power, self.profiles))
        self.schedules, self.forecasts = aligned.schedules, aligned.forecasts
        self._faults += aligned.faults
        self.notes += aligned.notes + self.terms.notes(steps, self.timeline)
        if steps is not None and not self.timeline.faults:
            written = [one for one in self.profiles if is_power(one) or (one.table, one.column) in SCHEDULED]
            step_hours = settings.step_minutes / 60
            self._faults += delay_faults(net, dispatch.rows, written, self.timeline, steps, step_hours)

        # The tables come last. A gap in a profile shows there too, and must not be named twice.
        named = {(fault.table, fault.index, fault.column) for fault in self._faults}
        in_tables = checks.table_faults(net, rows, converters)
        self._faults += [fault for fault in in_tables if (fault.table, fault.index, fault.column) not in named]
        if ("ext_grid", "in_service") not in changing:
            self._faults += checks.slack_faults(net)
        if self._faults:
            raise InputError(self._faults)

        # What the run needs.
        self.fleet, self.past_days = batteries.fleet, aligned.past_days(net)
        if isinstance(settings.forecaster, Cautious) and self.past_days is not None:
            settings.forecaster.past_days = self.past_days
        self.ours = [("storage", name, rows) for name in ("p_mw", "q_mvar")]
        """The tables, columns and rows that only we may write."""
        self.ours += [("ext_grid", name, positions(converters, "source")) for name in ("vm_pu", "va_degree")]
        self.ours += [(tap.table, TAP_POS, np.array([tap.row])) for tap in dispatch.taps]
        self.regulation = ForeseenRegulation(settings.regulation, steps)
        self.regulated = regulated(net) + self.regulation.places
        """The tables, columns and rows that other controllers set in answer to the load flow."""
        self.driven = self.driven | {(table, name) for table, name, _ in self.regulation.places}
        """The tables and columns whose values follow a known course."""
        self.has_regulated_sgens = any(table == "sgen" for table, _, _ in self.regulated)
        hosted = {table: net[table].index.get_indexer(labels) for table, labels in settings.hosted.items()}
        self.roles = Roles(
            base_mva=self.fleet.base_mva,
            batteries=rows,
            curtailable=_curtailable(net, settings.curtail, hosted),
            cut_by_scaling=_rewritten_sgens(net, owner),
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
        self._note_what_is_not_honoured(net, owner, settings)

    def _note_what_is_not_honoured(self, net: Net, owner: object, settings: Settings) -> None:
        if len(settings.blocks) > 1:
            self.notes += checks.unforeseen(net, owner, self.storage, SCHEDULED if settings.foresee_schedules else ())
        if settings.three_phase:
            self.notes += three_phase_notes(net)
        else:
            self.notes += notes.unbalanced(net, self.storage, self.driven)
        if settings.plans:  # The baselines look at neither the network nor any cost.
            self.notes += notes.undispatched(net, self.storage, self.roles) + notes.taps_without_changer(net)
            self.notes += [] if settings.whole_period else self.terms.reserve_notes()
            self.notes += notes_on_unused_arguments(net, settings, self.roles, self.fleet, self.has_profiles)
        has_q_limit = np.isfinite(numbers(net.storage, "max_q_mvar")) | np.isfinite(numbers(net.storage, "min_q_mvar"))
        behind_converter = [one.row for one in self.roles.converters if one.element == "storage"]
        if ignored := [net.storage.index[row] for row in behind_converter if has_q_limit[row]]:
            self.notes.append(
                f"storage {listed(ignored)}: the converter's current limit takes the place of the Q limits."
            )

    def _check_chosen_rows(self, net: Net, storage: pd.Index, settings: Settings, dispatches: bool) -> None:
        """The rows that the arguments name must exist, and give a problem that is neither empty nor too large."""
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


def _curtailable(net: Net, curtail: bool | list[int], hosted: dict[str, Indices]) -> Mask:
    """By sgen, and then by asymmetric sgen."""
    curtailable = np.full(len(net.sgen) + len(net.asymmetric_sgen), curtail is True)
    if not isinstance(curtail, bool):
        curtailable[net.sgen.index.get_indexer(curtail)] = True
    curtailable[hosted.get("sgen", [])] = True
    return curtailable


def _rewritten_sgens(net: Net, owner: object) -> Mask:
    """Those that another controller writes after we have acted. That would undo a cut in `p_mw`."""
    written = map(targets, checks.acting_after(net, owner).values())
    return net.sgen.index.isin([index for table, rows in written if table == "sgen" for index in rows])
