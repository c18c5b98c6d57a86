"""A run's data: its summary and its tables, each with its meaning.

A new table is one field of `RunData`. Saving, loading and the reference follow, and an older result gets it empty.
"""

# Ruff does not see that _attribute, _by_step and _table return a dataclasses.field.
# ruff: noqa: RUF009

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.columns import with_every_column
from pp_bess_mpc.results.summary import with_every_figure
from pp_bess_mpc.results.units import unit_totals
from pp_bess_mpc.results.versions import UNRECORDED, Versions, installed


def _attribute(meaning: str, **default: Any) -> Any:
    return field(**default, metadata={"meaning": meaning})


def _by_step(meaning: str, every_row_of: str = "") -> Any:
    """A table with a row for each step. Name the net's table if each of its rows always has a column."""
    return field(default_factory=pd.DataFrame, metadata={"meaning": meaning, "by_step": every_row_of})


def _table(meaning: str, **added_columns: Any) -> Any:
    """Any other table. Give each column that format 1 lacks, with the value that stands in for it."""
    return field(default_factory=pd.DataFrame, metadata={"meaning": meaning, "other": added_columns})


_BATTERY_POWER = "Each battery's power, charging positive. Behind a converter, read `converter_q_mvar` for Q."
_LOADING = "The loading of each line and transformer. With three phases, that of the highest phase."
_BRIDGE_VOLTAGE = "The setpoint of each converter's bridge voltage."
_PHASE_VOLTAGE = "With three phases: each bus's voltage on one phase."
_PHASE_LOADING = "With three phases: one phase's current, as a share of the branch's rated current."
_PHASE_POWER = "With three phases: each battery's power on one phase."
_ASYMMETRIC_CUT = "What was cut of each asymmetric sgen and load, summed over its phases. `steps` includes it."
_NAMES = "Only their names."


@dataclass(eq=False, repr=False)
class RunData:
    summary: dict[str, Any] = _attribute("The run in a few numbers, as a dict.")
    settings: dict[str, Any] = _attribute("The controller's class and arguments, as a dict.")
    notes: list[str] = _attribute("What the run assumed or found suspect, as a list of sentences.")

    steps: pd.DataFrame = _by_step("The totals and flags of each step.")
    events: pd.DataFrame = _table("A row for each violation, cut or other event, by step and element.")
    p_mw: pd.DataFrame = _by_step(_BATTERY_POWER, "storage")
    q_mvar: pd.DataFrame = _by_step(_BATTERY_POWER, "storage")
    soc_percent: pd.DataFrame = _by_step("Each battery's SoC at the step's end, as a share of `max_e_mwh`.", "storage")
    vm_pu: pd.DataFrame = _by_step(
        "Each bus's voltage. With three phases, that of the phase furthest from the middle of the band.", "bus"
    )
    line_loading_percent: pd.DataFrame = _by_step(_LOADING, "line")
    trafo_loading_percent: pd.DataFrame = _by_step(_LOADING, "trafo")
    trafo3w_loading_percent: pd.DataFrame = _by_step(_LOADING, "trafo3w")
    curtailed_mw: pd.DataFrame = _by_step("What was curtailed of each sgen.", "sgen")
    shed_mw: pd.DataFrame = _by_step("What was shed of each load.", "load")

    converter_i_ka: pd.DataFrame = _by_step(
        "The phase current in each converter's filter inductor. A converter goes by the index of its ext_grid.",
        "ext_grid",
    )
    converter_p_mw: pd.DataFrame = _by_step("The power from each converter's DC side, generation positive.", "ext_grid")
    converter_q_mvar: pd.DataFrame = _by_step("The reactive power that each converter sends to the net.", "ext_grid")
    converter_vm_pu: pd.DataFrame = _by_step(_BRIDGE_VOLTAGE, "ext_grid")
    converter_va_degree: pd.DataFrame = _by_step(_BRIDGE_VOLTAGE, "ext_grid")

    sgen_q_mvar: pd.DataFrame = _by_step("The reactive power of each dispatched sgen, generation positive.")
    unit_p_mw: pd.DataFrame = _by_step(
        'The power of each dispatched or priced unit, generation positive. Columns are named like "gen 0".'
    )
    unit_cost: pd.DataFrame = _by_step("What each of those units cost in the step, starts included.")
    tap_pos: pd.DataFrame = _by_step(
        'The position of each tap that is dispatched, or that a schedule foresaw. Columns are named like "trafo 0".'
    )
    tap_moves: pd.DataFrame = _by_step("By how many positions each of those taps moved.")
    tap_cost: pd.DataFrame = _by_step("What the moves of each dispatched tap cost.")
    flexible_load_mw: pd.DataFrame = _by_step("What each flexible load was served.")
    backlog_mwh: pd.DataFrame = _by_step("What each flexible load is still owed at the step's end.")
    reserve_offered_mw: pd.DataFrame = _by_step(
        'What was offered of each `Reserve` that has a price. Columns are named by its direction, such as "up".'
    )
    reserve_mw: pd.DataFrame = _by_step("The part of that offer which was held, and so is paid for.")
    meter_mw: pd.DataFrame = _by_step(
        'The import at each meter that the objective names. Columns are named like "line 3".'
    )
    element_mw: pd.DataFrame = _by_step(
        'The power of each element that a term of your own reads. Columns are named like "sgen 0".'
    )
    prices: pd.DataFrame = _by_step(
        "The prices of the built-in terms. `energy_cost_buy`, `energy_cost_sell`, `wear`, `losses` and "
        "`self_consumption` are per MWh, and `peak` is per MW. A reserve's, such as `reserve_up`, is per MW and hour. "
        'Terms of one kind add up. If several meters are priced, columns are named like "peak at line 3".'
    )
    bus_price: pd.DataFrame = _by_step(
        "With `explain`: what one more MWh of demand at each bus would have cost. It is NaN at a de-energised bus and "
        "at a converter's capacitor."
    )
    last_resort_price: pd.DataFrame = _by_step(
        "With `explain`: True where that price comes from the penalty on a last resort, and so is no money."
    )
    stored_energy_value: pd.DataFrame = _by_step("With `explain`: what one more MWh in each battery would have saved.")
    ride_through: pd.DataFrame = _by_step(
        "After `ride_through`: for how many `hours` the load would have been served, had the grid been lost then."
    )

    vm_a_pu: pd.DataFrame = _by_step(_PHASE_VOLTAGE)
    vm_b_pu: pd.DataFrame = _by_step(_PHASE_VOLTAGE)
    vm_c_pu: pd.DataFrame = _by_step(_PHASE_VOLTAGE)
    unbalance_percent: pd.DataFrame = _by_step(
        "With three phases: each bus's negative-sequence voltage, as a share of the positive."
    )
    neutral_ka: pd.DataFrame = _by_step("With three phases: the current in each line's neutral and the earth.")
    line_loading_a_percent: pd.DataFrame = _by_step(_PHASE_LOADING)
    line_loading_b_percent: pd.DataFrame = _by_step(_PHASE_LOADING)
    line_loading_c_percent: pd.DataFrame = _by_step(_PHASE_LOADING)
    trafo_loading_a_percent: pd.DataFrame = _by_step(_PHASE_LOADING)
    trafo_loading_b_percent: pd.DataFrame = _by_step(_PHASE_LOADING)
    trafo_loading_c_percent: pd.DataFrame = _by_step(_PHASE_LOADING)
    p_a_mw: pd.DataFrame = _by_step(_PHASE_POWER)
    p_b_mw: pd.DataFrame = _by_step(_PHASE_POWER)
    p_c_mw: pd.DataFrame = _by_step(_PHASE_POWER)
    q_a_mvar: pd.DataFrame = _by_step(_PHASE_POWER)
    q_b_mvar: pd.DataFrame = _by_step(_PHASE_POWER)
    q_c_mvar: pd.DataFrame = _by_step(_PHASE_POWER)
    asymmetric_curtailed_mw: pd.DataFrame = _by_step(_ASYMMETRIC_CUT, "asymmetric_sgen")
    asymmetric_shed_mw: pd.DataFrame = _by_step(_ASYMMETRIC_CUT, "asymmetric_load")

    bill: pd.DataFrame = _table("A line for each meter, period and term. The lines add up to the summary's `cost`.")
    binding_limits: pd.DataFrame = _table("With `explain`: a row for each step and limit that held the plan back.")
    hosting_limits: pd.DataFrame = _table("From `hosting_capacity`: its `limits`, which stop the factor.")
    sizing: pd.DataFrame = _table(
        "From `size_batteries`: each new battery's `bus`, `max_e_mwh`, `sn_mva`, `annual_price` and `investment`."
    )
    sized_pv: pd.DataFrame = _table("Each sized sgen's `mw`, `annual_price`, `life_years` and `investment`.")
    npv_by_size: pd.DataFrame = _table(
        "The `npv` and `yearly_saving` of smaller and larger batteries, by the factor on their size. `save` fills it."
    )
    assets: pd.DataFrame = _table("What an appraisal takes as bought, with its `investment` and `life_years`.")
    other_runs: pd.DataFrame = _table(
        'The cost and a few other figures of each further run that the report shows: "schedule", "closed_loop", '
        '"without_new_batteries", an island\'s "sets_alone", and your own rules by name.'
    )

    buses: pd.DataFrame = _table(
        'Each bus\'s `vn_kv`, `min_vm_pu`, `max_vm_pu`, `x` and `y`. Its `role` is "bus", "grid", or a converter\'s '
        '"capacitor" or "bridge". With three phases it also has `max_unbalance_percent`.'
    )
    branches: pd.DataFrame = _table(
        "A numbered row for each branch and bus switch, with its `table`, `element`, `from_bus`, `to_bus` and "
        "`max_loading_percent`. It is `open` if it was out of service or switched off at the run's start.",
        open=None,
    )
    batteries: pd.DataFrame = _table(
        "Each battery's `bus`, `max_e_mwh`, `sn_mva`, `max_p_mw`, `min_p_mw`, `min_soc_percent` and "
        "`start_soc_percent`. With three phases it also has `phase`."
    )
    converters: pd.DataFrame = _table(
        "The `table` and `element` that each converter serves, and its `bus`, `capacitor_bus` and `max_i_ka`."
    )
    sgens: pd.DataFrame = _table(_NAMES)
    loads: pd.DataFrame = _table(_NAMES)
    asymmetric_sgens: pd.DataFrame = _table(_NAMES)
    asymmetric_loads: pd.DataFrame = _table(_NAMES)
    sources: pd.DataFrame = _table('The `table` and `element` of each gen and ext_grid. Rows are named like "gen 0".')
    calendar: pd.DataFrame = _table(
        "For a SimBench net: the `start`, `timezone`, `minutes` and number of `steps` of its year. The report then "
        "shows dates, while the tables keep the steps' numbers."
    )

    title: str | None = _attribute("The study's name, which heads the report.", default=None)
    currency: str | None = _attribute('The label on money, such as "EUR". Nothing is converted.', default=None)
    _idle: Callable[[Any], "RunData | None"] | None = field(default=None)
    """Gives the same run with idle batteries, which may take as long as a run of the load flows."""
    _baseline: Baseline | None = field(default=None, init=False)
    """What `_idle` gave, or what was loaded."""
    _pending_runs: "dict[str, Callable[[], RunData | pd.DataFrame]] | None" = field(default=None, init=False)
    """Those of `other_runs`, and `npv_by_size`, that are made only once they are needed."""
    _versions: Versions = field(default_factory=installed)
    """Those that computed the run."""

    def __post_init__(self) -> None:
        """Whatever was not given, or was stored by a release that lacked it, comes empty."""
        self.summary, self.steps = with_every_figure(self.summary), with_every_column(self.steps)
        for name in STEP_TABLES:
            if getattr(self, name, pd.DataFrame()).shape == (0, 0):
                setattr(self, name, pd.DataFrame(index=self.steps.index))
        for name, added_columns in _OTHER_TABLES.items():
            table = getattr(self, name, pd.DataFrame())
            missing = {column: value for column, value in added_columns.items() if column not in table}
            setattr(self, name, table.assign(**missing) if missing else table)

    @property
    def units(self) -> pd.DataFrame:
        """Each dispatched or priced unit's `energy_mwh`, `cost`, `running_hours` and `starts`.

        A unit that runs in the first step counts as already started.
        """
        return unit_totals(self.unit_p_mw, self.unit_cost, self.settings["step_minutes"] / 60)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _versions=state.get("_versions") or UNRECORDED)
        self.__post_init__()


def _declared(kind: str) -> dict[str, Any]:
    return {one.name: one.metadata[kind] for one in fields(RunData) if kind in one.metadata}


STEP_TABLES: dict[str, str] = _declared("by_step")
"""Each table by step, with the net's table whose rows all have a column in it, or "" if it chooses its columns."""
_OTHER_TABLES: dict[str, dict[str, Any]] = _declared("other")
TABLES = (*STEP_TABLES, *_OTHER_TABLES)
MEANINGS: dict[str, str] = _declared("meaning")
