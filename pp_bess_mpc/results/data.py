"""A run's data. Every figure in it comes from pandapower's load flow and the plant's battery model.

A new table is one field of `RunData`, and a new column of `steps` one entry in `STEP_COLUMNS`. Saving and loading
follow, and a result that was stored before gets it empty.
"""

# Ruff does not see that _by_step and _by_element return a dataclasses.field.
# ruff: noqa: RUF009

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.summary import with_every_figure
from pp_bess_mpc.results.units import unit_totals
from pp_bess_mpc.results.versions import UNRECORDED, Versions, installed

WHOLE_RUN = "whole run"
"""The period of a line of the bill that has no other."""
BINDING_COLUMNS = ("step", "limit", "table", "element", "worth", "unit", "size", "last_resort")
FLAGS = ("converged", "violation", "blackout", "fallback")
STEP_COLUMNS = (
    "load_mw",
    "generation_mw",
    "grid_mw",
    "battery_mw",
    "stored_mw",
    "other_stored_mw",
    "network_loss_mw",
    "battery_loss_mw",
    "loss_mw",
    "curtailed_mw",
    "shed_mw",
    "unsupplied_mw",
    "demand_mw",
    "available_mw",
    "renewable_mw",
    "forecast_demand_mw",
    "forecast_available_mw",
    "min_vm_pu",
    "max_vm_pu",
    "max_loading_percent",
    "max_unbalance_percent",
    "max_neutral_ka",
    *FLAGS,
    "solves",
    "search_gap_percent",
    "controller_ms",
)


def _by_step(every_row_of: str = "") -> Any:
    """A table with a row for each step. Name the net's table if each of its rows always has a column."""
    return field(default_factory=pd.DataFrame, metadata={"by_step": every_row_of})


def _by_element(**added_columns: Any) -> Any:
    """A table that describes the net. Give each column that format 1 lacks, with the value that stands in for it."""
    return field(default_factory=pd.DataFrame, metadata={"by_element": added_columns})


def with_every_column(steps: pd.DataFrame) -> pd.DataFrame:
    """`steps`, with each column that an earlier release did not record as NaN, or as False if it is a flag."""
    missing = {name: False if name in FLAGS else float("nan") for name in STEP_COLUMNS if name not in steps}
    return steps.assign(**missing) if missing else steps


@dataclass(eq=False, repr=False)
class RunData:
    """Tables by step, with pandapower's units and signs. docs/results.md describes each column."""

    summary: dict[str, Any]
    settings: dict[str, Any]
    notes: list[str]
    """What the run assumed or found suspect."""
    steps: pd.DataFrame = _by_step()
    """Totals. In each step, generation_mw + grid_mw = load_mw + loss_mw + stored_mw."""
    events: pd.DataFrame = field(default_factory=pd.DataFrame)
    p_mw: pd.DataFrame = _by_step("storage")
    q_mvar: pd.DataFrame = _by_step("storage")
    soc_percent: pd.DataFrame = _by_step("storage")
    """At the end of each step."""
    vm_pu: pd.DataFrame = _by_step("bus")
    line_loading_percent: pd.DataFrame = _by_step("line")
    trafo_loading_percent: pd.DataFrame = _by_step("trafo")
    trafo3w_loading_percent: pd.DataFrame = _by_step("trafo3w")
    curtailed_mw: pd.DataFrame = _by_step("sgen")
    shed_mw: pd.DataFrame = _by_step("load")
    converter_i_ka: pd.DataFrame = _by_step("ext_grid")
    """The phase current in each converter's filter inductor."""
    converter_p_mw: pd.DataFrame = _by_step("ext_grid")
    """The power from each converter's DC side, generation positive."""
    converter_q_mvar: pd.DataFrame = _by_step("ext_grid")
    """The reactive power that each converter sends towards the net."""
    converter_vm_pu: pd.DataFrame = _by_step("ext_grid")
    """With `converter_va_degree`, the setpoint of each converter's source: its bridge voltage."""
    converter_va_degree: pd.DataFrame = _by_step("ext_grid")
    buses: pd.DataFrame = _by_element()
    branches: pd.DataFrame = _by_element(open=None)
    batteries: pd.DataFrame = _by_element()
    converters: pd.DataFrame = _by_element()
    sgens: pd.DataFrame = _by_element()
    loads: pd.DataFrame = _by_element()
    sources: pd.DataFrame = _by_element()
    """The `table`, `element` and `name` of each gen and ext_grid."""
    calendar: pd.DataFrame = _by_element()
    """One row if the net's numbered steps stand for dates: `start`, `timezone`, `minutes` and `steps`."""
    sgen_q_mvar: pd.DataFrame = _by_step()
    """The reactive power of each dispatched sgen, generation positive."""
    unit_p_mw: pd.DataFrame = _by_step()
    """The power of each dispatched or priced unit, generation positive. Columns are named like "gen 0"."""
    unit_cost: pd.DataFrame = _by_step()
    """What each of those cost in each step, starts included."""
    tap_pos: pd.DataFrame = _by_step()
    """The position of each tap that is dispatched, or that a schedule foresaw. Columns are named like "trafo 0"."""
    tap_moves: pd.DataFrame = _by_step()
    """By how many positions each of those moved."""
    tap_cost: pd.DataFrame = _by_step()
    """What the moves of each dispatched tap cost."""
    flexible_load_mw: pd.DataFrame = _by_step()
    """What each dispatched load was served."""
    backlog_mwh: pd.DataFrame = _by_step()
    """What each dispatched load had asked for and not yet been served, at the end of each step."""
    reserve_offered_mw: pd.DataFrame = _by_step()
    """What was offered of each `Reserve` that has a price. Columns are named by its direction, such as "up"."""
    reserve_mw: pd.DataFrame = _by_step()
    """The part of that which was held, and so is paid for."""
    meter_mw: pd.DataFrame = _by_step()
    """The import at each meter that the objective names. Columns are named like "line 3"."""
    element_mw: pd.DataFrame = _by_step()
    """The power of each element that a custom term reads. Columns are named like "sgen 0"."""
    vm_a_pu: pd.DataFrame = _by_step()
    """With `three_phase`, as are the tables down to `q_c_mvar`. `vm_pu` is then the phase nearest to a limit,
    so its lowest and highest are not those of all phases."""
    vm_b_pu: pd.DataFrame = _by_step()
    vm_c_pu: pd.DataFrame = _by_step()
    unbalance_percent: pd.DataFrame = _by_step()
    """The negative-sequence voltage at each bus, as a share of the positive."""
    neutral_ka: pd.DataFrame = _by_step()
    """The current that returns through each line's neutral and the earth."""
    line_loading_a_percent: pd.DataFrame = _by_step()
    """One phase's current, as a share of the branch's rated current."""
    line_loading_b_percent: pd.DataFrame = _by_step()
    line_loading_c_percent: pd.DataFrame = _by_step()
    trafo_loading_a_percent: pd.DataFrame = _by_step()
    trafo_loading_b_percent: pd.DataFrame = _by_step()
    trafo_loading_c_percent: pd.DataFrame = _by_step()
    p_a_mw: pd.DataFrame = _by_step()
    """Each battery's power on one phase."""
    p_b_mw: pd.DataFrame = _by_step()
    p_c_mw: pd.DataFrame = _by_step()
    q_a_mvar: pd.DataFrame = _by_step()
    q_b_mvar: pd.DataFrame = _by_step()
    q_c_mvar: pd.DataFrame = _by_step()
    asymmetric_curtailed_mw: pd.DataFrame = _by_step("asymmetric_sgen")
    """The sum of its phases. The totals of `steps` include this and the next."""
    asymmetric_shed_mw: pd.DataFrame = _by_step("asymmetric_load")
    asymmetric_sgens: pd.DataFrame = _by_element()
    asymmetric_loads: pd.DataFrame = _by_element()
    bill: pd.DataFrame = _by_element()
    """The summary's cost by meter, period and term."""
    prices: pd.DataFrame = _by_step()
    """Each price of the objective, per MWh. That of a peak is per MW."""
    bus_price: pd.DataFrame = _by_step()
    """With `explain`: what a MWh more of demand at each bus would have cost. docs/explaining.md has the rest."""
    last_resort_price: pd.DataFrame = _by_step()
    """True where that price comes from a last resort, and so is no money."""
    stored_energy_value: pd.DataFrame = _by_step()
    """What a MWh more in each battery would have saved."""
    binding_limits: pd.DataFrame = _by_element()
    """A row for each step and limit that bound, with what easing it was worth."""
    ride_through: pd.DataFrame = _by_step()
    """From `ride_through`: the `hours` that the load would have been served, had the grid been lost in that step."""
    sizing: pd.DataFrame = _by_element()
    """From `size_batteries`: each new battery's size and price."""
    sized_pv: pd.DataFrame = _by_element()
    """The same for each sized sgen."""
    npv_by_size: pd.DataFrame = _by_element()
    """What the new batteries would be worth if they were smaller or larger. Saving the result works it out."""
    assets: pd.DataFrame = _by_element()
    """What an appraisal takes as bought, with its price and life. `settings["finance"]` has the terms."""
    hosting_limits: pd.DataFrame = _by_element()
    """From `hosting_capacity`: the limits and the steps that stop the factor."""
    other_runs: pd.DataFrame = _by_element()
    """A few figures of each run that the report sets beside this one, other than the baseline."""
    title: str | None = None
    """The study's name, which heads the report."""
    currency: str | None = None
    """That of the objective's prices, such as "EUR". It is only a label."""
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
        for name, added_columns in ELEMENT_TABLES.items():
            table = getattr(self, name, pd.DataFrame())
            missing = {column: value for column, value in added_columns.items() if column not in table}
            setattr(self, name, table.assign(**missing) if missing else table)

    @property
    def units(self) -> pd.DataFrame:
        """Each dispatched or priced unit's `energy_mwh`, `cost`, `running_hours`, and `starts` after the first step."""
        return unit_totals(self.unit_p_mw, self.unit_cost, self.settings["step_minutes"] / 60)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _versions=state.get("_versions") or UNRECORDED)
        self.__post_init__()


def _declared(kind: str) -> dict[str, Any]:
    return {one.name: one.metadata[kind] for one in fields(RunData) if kind in one.metadata}


STEP_TABLES: dict[str, str] = _declared("by_step")
"""Each table by step, with the net's table whose rows all have a column in it, or "" if it chooses its columns."""
ELEMENT_TABLES: dict[str, dict[str, Any]] = _declared("by_element")
TABLES = (*STEP_TABLES, "events", *ELEMENT_TABLES)
