"""The tables that describe the net or the site, its profiles, its units and the period."""

from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from pp_bess_mpc.grid.tables import ASYMMETRIC
from pp_bess_mpc.study.schema.values import (
    Connection,
    DataFile,
    Efficiency,
    Element,
    Elements,
    File,
    Moment,
    MomentOrTimeOfDay,
    NotNegative,
    Percent,
    Positive,
    ReaderOptions,
    Seed,
    Table,
    TableFile,
    give,
)


class NetSpec(Table):
    file: File | None = None
    simbench: str | None = None
    case: Literal["ieee13_microgrid"] | None = None
    storage_profile: Literal["pv", "drop"] = "pv"
    apply_taps: bool = False
    weather: TableFile | None = None
    pv_bus: int | None = None
    seed: Seed | None = None
    dated: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.file, self.simbench, self.case].count(None) != 2:
            raise ValueError("Give exactly one of file, simbench and case")
        self._only_with(self.simbench is not None, ("storage_profile", "apply_taps"), "simbench")
        self._only_with(self.case is not None, ("weather", "pv_bus", "seed", "dated"), "case")
        return self


class ProfileSpec(DataFile):
    element: Literal["load", "sgen", "gen", "asymmetric_load", "asymmetric_sgen"]
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "var", "kvar", "Mvar", "pu"]
    columns: Annotated[dict[str, Elements], Field(min_length=1)] | None = None
    phase: Literal["a", "b", "c"] | None = None
    scale: float = 1.0
    cumulative: bool = False
    reactive: Literal["power_factor", "constant"] = "power_factor"

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("Wh")

    @property
    def is_reactive(self) -> bool:
        return self.unit.endswith("var")

    @property
    def is_shared(self) -> bool:
        """Whether it is the total of an asymmetric element's phases."""
        return self.element in ASYMMETRIC.values() and self.phase is None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        self._only_with(self.element in ASYMMETRIC.values(), ("phase",), "an asymmetric_load or asymmetric_sgen")
        if self.element == "gen" and self.is_reactive:
            raise ValueError("A gen holds a voltage, so its reactive power cannot follow a profile")
        self._only_with(self.element != "gen" and not self.is_reactive, ("reactive",), "a load's or sgen's P")
        _check_cumulative(self.cumulative, self.unit)
        return self


def _check_cumulative(cumulative: bool, unit: str) -> None:
    if cumulative and not unit.endswith("Wh"):
        raise ValueError(f"Meter readings are energies, so cumulative needs a unit such as kWh, not {unit}")


class MeterFile(DataFile):
    """One series of a site."""

    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]
    column: str | None = None
    scale: float = 1.0
    cumulative: bool = False

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        _check_cumulative(self.cumulative, self.unit)
        return self


class PvFile(MeterFile):
    kwp: Positive | None = None


class ArraySpec(ReaderOptions):
    """PV that is modelled from the weather."""

    kwp: NotNegative
    weather: TableFile
    tilt: Annotated[float, Field(ge=0, le=90)] = 15
    azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    losses_percent: Percent = 14
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None

    @model_validator(mode="after")
    def _has_a_whole_place(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("Give both latitude and longitude, or neither")
        return self


class SiteSpec(Table):
    load: MeterFile
    pv: (
        Annotated[
            Annotated[PvFile, Tag("<file>")] | Annotated[ArraySpec, Tag("<array>")],
            Discriminator(lambda value: "<file>" if isinstance(value, dict) and "file" in value else "<array>"),
        ]
        | None
    ) = None


class ConverterSpec(Table):
    sn_mva: Positive | None = None
    efficiency: Efficiency | None = None
    r_f_ohm: NotNegative | None = None
    l_f_mh: Positive | None = None
    c_f_uf: NotNegative | None = None
    r_c_ohm: NotNegative | None = None
    l_c_mh: Positive | None = None
    max_i_ka: Positive | None = None


class BatterySpec(Table):
    bus: Element
    max_e_mwh: NotNegative
    sn_mva: NotNegative
    soc_percent: Percent | None = None
    efficiency: Efficiency | None = None
    min_e_mwh: NotNegative | None = None
    max_p_mw: float | None = None
    min_p_mw: float | None = None
    max_q_mvar: float | None = None
    min_q_mvar: float | None = None
    self_discharge_percent_per_day: Percent | None = None
    phase: Connection | None = None
    name: str | None = None
    converter: Annotated[
        ConverterSpec | None, BeforeValidator(lambda value: {} if value is True else None if value is False else value)
    ] = None


class ScheduleSpec(Table):
    element: str
    rows: Annotated[Elements, Field(min_length=1)]
    column: str
    value: Annotated[bool | float, give("a number, true or false")]
    start: MomentOrTimeOfDay
    end: MomentOrTimeOfDay


Segments = Annotated[
    list[Annotated[list[float], Field(min_length=3, max_length=3)]],
    Field(min_length=1),
    give("[[from, to, slope], ...]"),
]


class CostSpec(Table):
    """The columns of `net.poly_cost`, and the points of `net.pwl_cost` for P and for Q."""

    cp0_eur: float | None = None
    cp1_eur_per_mw: float | None = None
    cp2_eur_per_mw2: NotNegative | None = None
    cq0_eur: float | None = None
    cq1_eur_per_mvar: float | None = None
    cq2_eur_per_mvar2: NotNegative | None = None
    points: Segments | None = None
    q_points: Segments | None = None


class GeneratorSpec(Table):
    gen: Element | None = None
    sgen: Element | None = None
    ext_grid: Element | None = None
    bus: Element | None = None
    name: str | None = None
    min_p_mw: float | None = None
    max_p_mw: float | None = None
    min_q_mvar: float | None = None
    max_q_mvar: float | None = None
    controllable: bool | None = None
    can_stop: bool | None = None
    start_cost: NotNegative | None = None
    min_up_hours: NotNegative | None = None
    min_down_hours: NotNegative | None = None
    cost: CostSpec | None = None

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
    load: Annotated[Elements, Field(min_length=1)]
    shed_priority: float | None = None
    max_delay_hours: NotNegative | None = None
    min_p_mw: float | None = None
    max_p_mw: Positive | None = None
    controllable: bool | None = None
    cost: CostSpec | None = None


class PeriodSpec(Table):
    start: Moment | None = None
    end: Moment | None = None
    step_minutes: Annotated[float, Field(ge=1e-3, le=1e6)] | None = None
    timezone: str | None = None
