"""The tables `[[batteries]]`, `[[generators]]` and `[[loads]]`: the units that a plan can control."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from pp_bess_mpc.study.schema.values import (
    Connection,
    Efficiency,
    Element,
    NotNegative,
    Percent,
    Positive,
    SomeElements,
    Table,
    give,
    true_as_table,
)


class ConverterSpec(Table, title="A converter"):
    """For real equipment, give its efficiency, as in `converter = { efficiency = 0.98 }`.

    The defaults of the filter and its current limit are those at 100 kVA, 415 V and 50 Hz. They are scaled for others.
    """

    arguments_of = ("create_converter",)

    sn_mva: Positive | None = None
    efficiency: Efficiency | None = None
    r_f_ohm: NotNegative | None = None
    l_f_mh: Positive | None = None
    c_f_uf: NotNegative | None = None
    r_c_ohm: NotNegative | None = None
    l_c_mh: Positive | None = None
    max_i_ka: Positive | None = None


class BatterySpec(Table):
    """Each entry adds a battery to any that the net has.

    One with a size of 0 is left out. If the MPC then has nothing to control, the net runs as it is, with a note.
    """

    arguments_of = ("create_battery",)

    bus: Element
    """Where it is connected. A `[site]` needs none."""
    max_e_mwh: NotNegative
    """The capacity."""
    sn_mva: NotNegative
    """The rating. It bounds P and Q together."""
    soc_percent: Percent | None = None
    efficiency: Efficiency | None = None
    """One way, so a round trip has its square."""
    min_e_mwh: NotNegative | None = None
    max_p_mw: float | None = None
    min_p_mw: float | None = None
    max_q_mvar: float | None = None
    min_q_mvar: float | None = None
    self_discharge_percent_per_day: Percent | None = None
    phase: Connection | None = None
    name: str | None = None
    """By default `"battery 0"`, `"battery 1"` and so on."""
    converter: Annotated[ConverterSpec | None, true_as_table] = None
    """Puts it behind a converter, which it needs to hold an island. `true` takes the paper's filter, which is lossy."""


_Segments = Annotated[
    list[Annotated[list[float], Field(min_length=3, max_length=3)]],
    Field(min_length=1),
    give("[[from, to, slope], ...]"),
]


class CostSpec(Table, title="A unit's cost"):
    """What it costs an hour, in the study's currency. The names are those of pandapower's `poly_cost` and `pwl_cost`.

    It counts if the objective has `generation_cost = true`.
    """

    cp0_eur: float | None = None
    """For running at all, such as the fuel at no load."""
    cp1_eur_per_mw: float | None = None
    """For each MW."""
    cp2_eur_per_mw2: NotNegative | None = None
    """For the square of P."""
    cq0_eur: float | None = None
    """The constant part of the cost of Q."""
    cq1_eur_per_mvar: float | None = None
    """For each Mvar."""
    cq2_eur_per_mvar2: NotNegative | None = None
    """For the square of Q."""
    points: _Segments | None = None
    """A piecewise linear cost of P, as `[[from, to, slope], ...]` in MW and money per MWh. No slope may fall."""
    q_points: _Segments | None = None
    """The same for Q."""


class GeneratorSpec(Table):
    """Each entry sets the columns of one generator. Give one of `gen`, `sgen`, `ext_grid` and `bus`.

    A key that is left out keeps the net's value. The plan controls a generator only if the controller's `dispatch`
    names it. docs/guides/islands.md has an example, and docs/reference/columns.md says more of each column.
    """

    gen: Element | None = None
    """A row of `net.gen`."""
    sgen: Element | None = None
    """A row of `net.sgen`."""
    ext_grid: Element | None = None
    """A row of `net.ext_grid`. It takes limits and a cost, but cannot stop."""
    bus: Element | None = None
    """Adds a gen at this bus. It needs `max_p_mw`."""
    name: str | None = None
    """By which `dispatch` and the results know it."""
    min_p_mw: float | None = None
    """Its least output while it runs."""
    max_p_mw: float | None = None
    """Its greatest output."""
    min_q_mvar: float | None = None
    """Its least reactive power."""
    max_q_mvar: float | None = None
    """Its greatest reactive power."""
    controllable: bool | None = None
    """Whether `dispatch = "controllable"` takes it."""
    can_stop: bool | None = None
    """The plan may turn it off. It then gives nothing and costs nothing."""
    start_cost: NotNegative | None = None
    """What each start costs."""
    min_up_hours: NotNegative | None = None
    """The least time for which it runs once started."""
    min_down_hours: NotNegative | None = None
    """The least time for which it rests once stopped."""
    cost: CostSpec | None = None
    """Replaces any cost that it has in the net."""

    @model_validator(mode="after")
    def _one_row(self) -> Self:
        if [self.gen, self.sgen, self.ext_grid, self.bus].count(None) != 3:
            raise ValueError("Give exactly one of gen, sgen and ext_grid, or bus to add a gen there")
        stopping = "can_stop", "start_cost", "min_up_hours", "min_down_hours"
        self._only_with(self.ext_grid is None, stopping, "gen, sgen or bus")
        if self.bus is not None and self.max_p_mw is None:
            raise ValueError("A new gen needs max_p_mw")
        return self


class LoadSpec(Table):
    """Each entry sets the columns of some loads. A key that is left out keeps the net's value.

    A load waits only if the controller's `dispatch` names it. docs/guides/flexible-loads.md has an example.
    """

    load: SomeElements
    """Rows of `net.load`."""
    shed_priority: float | None = None
    """A load with a higher priority is shed later. One with none has 0."""
    max_delay_hours: NotNegative | None = None
    """How late its demand may be served."""
    min_p_mw: float | None = None
    """A flexible load is off, or draws at least this."""
    max_p_mw: Positive | None = None
    """The most that a flexible load draws."""
    controllable: bool | None = None
    """Whether `dispatch = "controllable"` takes it."""
    cost: CostSpec | None = None
    """Replaces any cost that it has in the net."""
