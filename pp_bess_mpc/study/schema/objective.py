"""The table `[controller.objective]`: prices, contracts, reserves and the user's own terms."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Discriminator, PlainValidator, Tag, model_validator

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.terms.arguments import SIDES
from pp_bess_mpc.profiles.tariffs import Window
from pp_bess_mpc.study.schema.profiles import DataFile
from pp_bess_mpc.study.schema.values import File, NotNegative, Positive, Table, give, one_or_more

PriceUnit = Literal["per_MWh", "per_kWh", "cents_per_kWh", "per_MW", "per_kW"]


class ColumnFile(DataFile):
    column: str | None = None
    """The column to read, if the file has several."""


class PriceFile(ColumnFile, title="A price from a file"):
    """As in `buy = { file = "prices.csv", column = "Spot", unit = "per_kWh" }`."""

    unit: PriceUnit
    """`peak` is per MW or kW. Every other price is per energy, and so is a reserve's price for each MW and hour."""


class LimitFile(ColumnFile, title="A limit from a file"):
    """As in `export_mw = { file = "limits.csv", unit = "kW" }`."""

    unit: Literal["MW", "kW", "percent", "per_day", "MW_per_minute", "kW_per_minute"]
    """One that suits the limit's key."""


def _window(keys: Any) -> Any:
    try:
        Window.of(keys)
    except BessError as error:
        raise ValueError(str(error)) from None
    return keys


class Tariff(Table, title="A price by the clock"):
    """As in `buy = { price = 150, windows = [{ price = 240, from = "07:00", to = "21:00", days = "mon-fri" }] }`.

    The clock is that of the study's time zone.
    """

    arguments_of = ("time_of_use",)

    price: float
    windows: Annotated[list[Annotated[dict[str, Any], PlainValidator(_window)]], one_or_more] = []
    unit: PriceUnit | None = None
    """Of all its prices. By default per MWh, and for `peak` per MW."""


def _kind_of_price(value: Any) -> str:
    if not isinstance(value, dict):
        return "<number>"
    return "<tariff>" if "file" not in value and not {"price", "windows"}.isdisjoint(value) else "<table>"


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
    for name, value in table:
        if isinstance(value, PriceFile | Tariff) and value.unit and value.unit.endswith("h") == (name == "peak"):
            raise ValueError(f"{name} is a price of {'power' if name == 'peak' else 'energy'}, not {value.unit}")
        if isinstance(value, LimitFile) and value.unit not in (units := _LIMIT_UNITS.get(name, ("MW", "kW"))):
            raise ValueError(f"{name} needs the unit {' or '.join(units)}, not {value.unit}")


class CustomSpec(Table):
    """Each entry adds a term of your own, as in docs/guides/own-terms.md."""

    file: File
    """A Python file. It is run as code."""
    term: str
    """The name of a subclass of `Term` in it."""
    arguments: dict[str, Any] = {}
    """What that class is called with."""


class MeterSpec(Table):
    """Each entry adds another meter, such as a tenant's, or a second tariff at the same one."""

    arguments_of: ClassVar[tuple[str, ...]] = ("EnergyCost", "Peak", "GridLimit")

    at: Annotated[tuple[Any, ...], PlainValidator(_meter)] | None = None
    """Where the meter is, such as `["line", "Service cable"]` or `["trafo", 0, "lv"]`. By default, all external grids.

    It applies to `buy`, `sell`, `peak`, `self_consumption`, `import_mw` and `export_mw` of the same table.
    """
    buy: Price | None = None
    """The price of a MWh imported. It adds an `EnergyCost`."""
    sell: Price | None = None
    """What a MWh exported earns. By default, as much as `buy`."""
    published: Annotated[str, give('a time of day in quotes, such as "13:00"')] | None = None
    peak: Price | None = None
    """The price of a MW of the highest import in each billing period. It adds a `Peak`."""
    peak_period: (
        Annotated[int | Literal["day", "month", "year"], give('a number of steps, "day", "month" or "year"')] | None
    ) = None
    average_minutes: Positive | None = None
    reached_mw: Limit | None = None
    self_consumption: Price | None = None
    """The price of a MWh exchanged with the grid, either way. It adds a `SelfConsumption`."""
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
    """Each entry adds another reserve of power, such as one upwards and one downwards at different prices."""

    arguments_of: ClassVar[tuple[str, ...]] = ("Reserve",)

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
    """The costs to keep low, and the contracts to hold. docs/guides/bills.md and docs/guides/trading.md use them.

    The keys that begin with `reserve_` are the arguments of `Reserve`, so `price` in their descriptions is
    `reserve_price`.
    """

    arguments_of = (*MeterSpec.arguments_of, "Reserve", "Cycles", "Ramp")

    losses: Price | None = None
    """The price of a MWh lost in the net and the batteries. It adds `Losses`."""
    wear: Price | None = None
    """The price of a MWh charged or discharged. It adds `Wear`."""
    generation_cost: bool = False
    """Count what the generators and loads cost. It adds a `GenerationCost`."""
    reserve_soc_percent: Limit | None = None
    cycles_per_day: Limit | None = None
    """The most that each battery may discharge in a calendar day, as a multiple of `max_e_mwh - min_e_mwh`.

    Only discharge counts, at the terminals. Charging does not. It adds `Cycles`.
    """
    ramp_mw_per_minute: Limit | None = None
    meters: Annotated[list[MeterSpec], one_or_more] = []
    """Further meters."""
    reserves: Annotated[list[ReserveSpec], one_or_more] = []
    """Further reserves of power."""
    custom: Annotated[list[CustomSpec], one_or_more] = []
    """Terms of your own."""
