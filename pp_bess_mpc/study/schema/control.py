"""The tables that describe the controller and its objective."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    model_validator,
)

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.terms.arguments import SIDES
from pp_bess_mpc.profiles.tariffs import Window
from pp_bess_mpc.study.schema.values import (
    DataFile,
    Elements,
    File,
    NotNegative,
    Percent,
    Positive,
    Seed,
    Table,
    give,
    one_or_more,
)


class ColumnFile(DataFile):
    column: str | None = None
    unit: str


PriceUnit = Literal["per_MWh", "per_kWh", "cents_per_kWh", "per_MW", "per_kW"]


class PriceFile(ColumnFile):
    unit: PriceUnit


def _window(keys: Any) -> Any:
    try:
        Window.of(keys)
    except BessError as error:
        raise ValueError(str(error)) from None
    return keys


class Tariff(Table):
    """The arguments of `time_of_use`. Without a unit, its prices are per MWh or MW, as a plain number is."""

    price: float
    windows: Annotated[list[Annotated[dict[str, Any], PlainValidator(_window)]], one_or_more] = []
    unit: PriceUnit | None = None


def _kind_of_price(value: Any) -> str:
    if not isinstance(value, dict):
        return "<number>"
    return "<tariff>" if "file" not in value and not {"price", "windows"}.isdisjoint(value) else "<table>"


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
Price = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[PriceFile, Tag("<table>")] | Annotated[Tariff, Tag("<tariff>")],
    Discriminator(_kind_of_price),
]
_LIMIT_UNITS = {
    "reserve_soc_percent": ("percent",),
    "cycles_per_day": ("per_day",),
    "ramp_mw_per_minute": ("MW_per_minute", "kW_per_minute"),
}
"""Every other limit is a power."""


def _require_units(table: Table) -> None:
    """A reserve's price is for each MW and hour, and so has the unit of a price of energy."""
    for name, value in table:
        if isinstance(value, PriceFile | Tariff) and value.unit and value.unit.endswith("h") == (name == "peak"):
            raise ValueError(f"{name} is a price of {'power' if name == 'peak' else 'energy'}, not {value.unit}")
        if isinstance(value, LimitFile) and value.unit not in (units := _LIMIT_UNITS.get(name, ("MW", "kW"))):
            raise ValueError(f"{name} needs the unit {' or '.join(units)}, not {value.unit}")


class CustomSpec(Table):
    file: File
    term: str
    arguments: dict[str, Any] = {}


class RuleSpec(Table):
    file: File
    function: str


class MeterSpec(Table):
    """What is billed and agreed at one meter."""

    at: Annotated[tuple[Any, ...], PlainValidator(_meter)] | None = None
    buy: Price | None = None
    sell: Price | None = None
    published: Annotated[str, give('a time of day in quotes, such as "13:00"')] | None = None
    peak: Price | None = None
    peak_period: (
        Annotated[int | Literal["day", "month", "year"], give('a number of steps, "day", "month" or "year"')] | None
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
        _require_units(self)
        return self


class ReserveSpec(Table):
    """A reserve of power."""

    reserve_mw: Limit | None = None
    reserve_hours: NotNegative | None = None
    reserve_price: Price | None = None
    reserve_block_hours: Positive | None = None
    reserve_direction: Literal["up", "down", "both"] | None = None

    @model_validator(mode="after")
    def _is_a_whole_reserve(self) -> Self:
        of_its_power = "reserve_hours", "reserve_price", "reserve_direction"
        self._only_with(self.reserve_mw is not None, of_its_power, "reserve_mw")
        self._only_with(self.reserve_price is not None, ("reserve_block_hours",), "reserve_price")
        _require_units(self)
        return self


class ObjectiveSpec(ReserveSpec, MeterSpec):
    losses: Price | None = None
    wear: Price | None = None
    generation_cost: bool = False
    reserve_soc_percent: Limit | None = None
    cycles_per_day: Limit | None = None
    ramp_mw_per_minute: Limit | None = None
    meters: Annotated[list[MeterSpec], one_or_more] = []
    reserves: Annotated[list[ReserveSpec], one_or_more] = []
    custom: Annotated[list[CustomSpec], one_or_more] = []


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
    type: Literal["mpc", "idle", "self_consumption", "rule", "schedule", "size", "host"] = "mpc"
    rule: RuleSpec | None = None
    rules: dict[str, RuleSpec] = {}
    plant: Literal["auto", "pandapower"] = "auto"
    objective: ObjectiveSpec = ObjectiveSpec(losses=1.0)
    storage: Elements | None = None
    replan_steps: Annotated[int, Field(ge=1)] = 1
    three_phase: bool = False
    horizon_steps: Annotated[int | list[int], give("a number of steps, or a list of block lengths")] | None = None
    forecast: Annotated[
        ForecastSpec, BeforeValidator(lambda value: {"type": value} if isinstance(value, str) else value)
    ] = ForecastSpec(type="perfect")
    curtail: Annotated[bool | list[int | str], give("true, false, or a list of sgens")] = False
    final_soc_percent: Percent | None = None
    stored_value: NotNegative | None = None
    foresee_schedules: bool = True
    explain: bool = False
    formulation: Literal["convex", "paper", "nonconvex"] = "convex"
    constant_efficiency: bool = False
    curtail_price: NotNegative | None = None
    shed_price: NotNegative | None = None
    time_limit_s: Positive | None = None
    dispatch: (
        Annotated[
            Literal["controllable"] | dict[Literal["sgen", "gen", "load", "trafo", "trafo3w"], Elements],
            give(
                '"controllable", or lists of sgen, gen, load, trafo and trafo3w, such as { gen = [0], sgen = ["Roof"] }'
            ),
        ]
        | None
    ) = None
