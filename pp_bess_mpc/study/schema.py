"""The keys of a study file. docs/studies.md describes each."""

import re
from datetime import date, datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from pp_bess_mpc.mpc.terms.arguments import SIDES

FORMAT = 2
"""Later formats only add keys, so one schema reads all."""
MAX_BATTERIES = 5_000


def _locate(text: Any, info: ValidationInfo) -> Path:
    """The validation's context is a function from a path as written to the file."""
    if not isinstance(text, str) or not text.strip():
        raise ValueError("Give a file's path in quotes")
    assert info.context is not None
    return Path(info.context(text))


def _give(remedy: str) -> WrapValidator:
    """One message for a union, where pydantic would give one for each member."""

    def validate(value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"Give {remedy}") from None

    return WrapValidator(validate)


def _moment(value: Any) -> int | datetime:
    if isinstance(value, datetime) or (type(value) is int and value >= 0):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        if "-" in value:
            return datetime.fromisoformat(value.strip())
    except (TypeError, ValueError, AttributeError):
        pass
    raise ValueError("Give a date such as 2024-06-01, a time such as 2024-06-01 06:00:00, or a step number")


def _moment_or_time_of_day(value: Any) -> int | datetime | time:
    if isinstance(value, str) and re.fullmatch(r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d)?", value.strip()):
        return time.fromisoformat(value.strip())
    try:
        return value if isinstance(value, time) else _moment(value)
    except ValueError:
        raise ValueError('Give a time of day such as "08:00", a time such as 2024-06-01 06:00:00, or a step') from None


File = Annotated[Path, PlainValidator(_locate)]
Moment = Annotated[int | datetime, PlainValidator(_moment)]
MomentOrTimeOfDay = Annotated[int | datetime | time, PlainValidator(_moment_or_time_of_day)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Percent = Annotated[float, Field(ge=0, le=100)]
Seed = Annotated[int, Field(ge=0)]
Element = Annotated[int | str, _give("an index, or a name in quotes")]
Elements = Annotated[list[Element], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
_one_or_more = BeforeValidator(lambda value: [value] if isinstance(value, dict) else value)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def given(self, *, but: tuple[str, ...] = ()) -> dict[str, Any]:
        """The keys that the file sets. The rest keep the defaults of the function that gets them."""
        chosen = self.model_fields_set.difference(but)
        return {name: value for name, value in self if name in chosen and value is not None}

    def _only_with(self, allowed: bool, keys: tuple[str, ...], condition: str) -> None:
        if not allowed and (stray := [key for key in keys if key in self.given()]):
            raise ValueError(f"{' and '.join(stray)} can only be given with {condition}")


class NetSpec(Table):
    file: File | None = None
    simbench: str | None = None
    case: Literal["ieee13_microgrid"] | None = None
    storage_profile: Literal["pv", "drop"] = "pv"
    apply_taps: bool = False
    weather: File | None = None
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


class DataFile(Table):
    """A file and the options of `read_profiles`."""

    file: File
    timezone: str | None = None
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: Annotated[str | int, _give("a sheet's name, or its position from 0")] | None = None
    gaps: Literal["error", "interpolate", "zero", "keep"] = "error"
    stamps: Literal["start", "end"] = "start"
    by: Annotated[str | list[str], _give("a column's name in quotes, or a list of them")] | None = None
    year: Annotated[int, Field(ge=1900, le=2200)] | None = None


class ProfileSpec(DataFile):
    element: Literal["load", "sgen", "gen"]
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "var", "kvar", "Mvar", "pu"]
    columns: Annotated[dict[str, Elements], Field(min_length=1)] | None = None
    scale: float = 1.0
    cumulative: bool = False
    reactive: Literal["power_factor", "constant"] = "power_factor"

    @model_validator(mode="after")
    def _has_q(self) -> Self:
        if self.element == "gen" and self.unit.endswith("var"):
            raise ValueError("A gen holds a voltage, so its reactive power cannot follow a profile")
        self._only_with(self.element != "gen" and not self.unit.endswith("var"), ("reactive",), "a load's or sgen's P")
        if self.cumulative and not self.unit.endswith("Wh"):
            raise ValueError(f"Meter readings are energies, so cumulative needs a unit such as kWh, not {self.unit}")
        return self


class ConverterSpec(Table):
    sn_mva: Positive | None = None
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
    efficiency: Annotated[float, Field(gt=0, le=1)] | None = None
    min_e_mwh: NotNegative | None = None
    max_p_mw: float | None = None
    min_p_mw: float | None = None
    max_q_mvar: float | None = None
    min_q_mvar: float | None = None
    self_discharge_percent_per_day: Percent | None = None
    name: str | None = None
    converter: Annotated[
        ConverterSpec | None, BeforeValidator(lambda value: {} if value is True else None if value is False else value)
    ] = None


class ScheduleSpec(Table):
    element: str
    rows: Annotated[Elements, Field(min_length=1)]
    column: str
    value: Annotated[bool | float, _give("a number, true or false")]
    start: MomentOrTimeOfDay
    end: MomentOrTimeOfDay


Segments = Annotated[
    list[Annotated[list[float], Field(min_length=3, max_length=3)]],
    Field(min_length=1),
    _give("[[from, to, slope], ...]"),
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
    cost: CostSpec | None = None

    @model_validator(mode="after")
    def _one_row(self) -> Self:
        if [self.gen, self.sgen, self.ext_grid, self.bus].count(None) != 3:
            raise ValueError("Give exactly one of gen, sgen and ext_grid, or bus to add a gen there")
        self._only_with(self.ext_grid is None, ("can_stop", "start_cost"), "gen, sgen or bus")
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


class ColumnFile(DataFile):
    column: str | None = None
    unit: str


class PriceFile(ColumnFile):
    unit: Literal["per_MWh", "per_kWh", "cents_per_kWh", "per_MW", "per_kW"]


class LimitFile(ColumnFile):
    unit: Literal["MW", "kW", "percent", "per_day", "MW_per_minute", "kW_per_minute"]


def _meter(value: Any) -> tuple[Any, ...]:
    is_list = isinstance(value, list) and len(value) in (2, 3) and all(type(item) in (int, str) for item in value)
    if not is_list or value[0] not in SIDES:
        tables = ", ".join(f'"{table}"' for table in SIDES)
        raise ValueError(f'Give a table and an index or a name, such as ["line", 3]. The tables are {tables}')
    return tuple(value)


_number_or_table = Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<number>")
Limit = Annotated[Annotated[NotNegative, Tag("<number>")] | Annotated[LimitFile, Tag("<table>")], _number_or_table]
Price = Annotated[Annotated[float, Tag("<number>")] | Annotated[PriceFile, Tag("<table>")], _number_or_table]
_LIMIT_UNITS = {
    "reserve_soc_percent": ("percent",),
    "cycles_per_day": ("per_day",),
    "ramp_mw_per_minute": ("MW_per_minute", "kW_per_minute"),
}
"""Every other limit is a power."""


class CustomSpec(Table):
    file: File
    term: str
    arguments: dict[str, Any] = {}


class MeterSpec(Table):
    """What is billed and agreed at one meter."""

    at: Annotated[tuple[Any, ...], PlainValidator(_meter)] | None = None
    buy: Price | None = None
    sell: Price | None = None
    published: Annotated[str, _give('a time of day in quotes, such as "13:00"')] | None = None
    peak: Price | None = None
    peak_period: (
        Annotated[int | Literal["day", "month", "year"], _give('a number of steps, "day", "month" or "year"')] | None
    ) = None
    average_minutes: Positive | None = None
    reached_mw: Limit | None = None
    self_consumption: Price | None = None
    import_mw: Limit | None = None
    export_mw: Limit | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        self._only_with(self.buy is not None, ("sell", "published"), "buy")
        self._only_with(self.peak is not None, ("peak_period", "average_minutes", "reached_mw"), "peak")
        metered = ("buy", "peak", "self_consumption", "import_mw", "export_mw")
        self._only_with(not set(metered).isdisjoint(self.given()), ("at",), f"one of {', '.join(metered)}")
        if not any(value is not False and value != [] for value in self.given().values()):
            raise ValueError(
                f"Give at least one term, such as {'losses = 1' if hasattr(self, 'losses') else 'buy = 300'}"
            )
        for name, value in self:
            if isinstance(value, PriceFile) and value.unit.endswith("h") == (name == "peak"):
                raise ValueError(f"{name} is a price of {'power' if name == 'peak' else 'energy'}, not {value.unit}")
            if isinstance(value, LimitFile) and value.unit not in (units := _LIMIT_UNITS.get(name, ("MW", "kW"))):
                raise ValueError(f"{name} needs the unit {' or '.join(units)}, not {value.unit}")
        return self


class ObjectiveSpec(MeterSpec):
    losses: Price | None = None
    wear: Price | None = None
    generation_cost: bool = False
    reserve_soc_percent: Limit | None = None
    reserve_mw: Limit | None = None
    reserve_hours: NotNegative | None = None
    cycles_per_day: Limit | None = None
    ramp_mw_per_minute: Limit | None = None
    meters: Annotated[list[MeterSpec], _one_or_more] = []
    custom: Annotated[list[CustomSpec], _one_or_more] = []

    @model_validator(mode="after")
    def _has_a_reserve(self) -> Self:
        self._only_with(self.reserve_mw is not None, ("reserve_hours",), "reserve_mw")
        return self


class ForecastSpec(Table):
    type: Literal["perfect", "moving_average", "persistence", "cautious", "noisy"]
    window: int | None = None
    error: NotNegative | None = None
    seed: Seed | None = None

    @model_validator(mode="after")
    def _own_keys(self) -> Self:
        self._only_with(self.type == "moving_average", ("window",), 'type = "moving_average"')
        self._only_with(self.type == "noisy", ("error", "seed"), 'type = "noisy"')
        return self


class ControllerSpec(Table):
    type: Literal["mpc", "idle", "self_consumption"] = "mpc"
    objective: ObjectiveSpec = ObjectiveSpec(losses=1.0)
    storage: Elements | None = None
    horizon_steps: Annotated[int | list[int], _give("a number of steps, or a list of block lengths")] | None = None
    forecast: Annotated[
        ForecastSpec, BeforeValidator(lambda value: {"type": value} if isinstance(value, str) else value)
    ] = ForecastSpec(type="perfect")
    curtail: Annotated[bool | list[int | str], _give("true, false, or a list of sgens")] = False
    final_soc_percent: Percent | None = None
    stored_value: NotNegative | None = None
    foresee_schedules: bool = True
    formulation: Literal["convex", "paper", "nonconvex"] = "convex"
    constant_efficiency: bool = False
    curtail_price: NotNegative | None = None
    shed_price: NotNegative | None = None
    time_limit_s: Positive | None = None
    dispatch: (
        Annotated[
            Literal["controllable"] | dict[Literal["sgen", "gen", "load"], Elements],
            _give('"controllable", or lists of sgen, gen and load, such as { gen = [0], sgen = ["Roof"] }'),
        ]
        | None
    ) = None


class ControllerFile(Table):
    format: int
    controller: ControllerSpec


class StudySpec(Table):
    format: int
    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    currency: Annotated[str, Field(min_length=1, max_length=20)] | None = None
    net: NetSpec
    profiles: Annotated[list[ProfileSpec], _one_or_more] = []
    batteries: Annotated[list[BatterySpec], Field(max_length=MAX_BATTERIES), _one_or_more] = []
    schedules: Annotated[list[ScheduleSpec], _one_or_more] = []
    generators: Annotated[list[GeneratorSpec], _one_or_more] = []
    loads: Annotated[list[LoadSpec], _one_or_more] = []
    period: PeriodSpec = PeriodSpec()
    controller: ControllerSpec = ControllerSpec()
    sweep: dict[str, Any] = {}
