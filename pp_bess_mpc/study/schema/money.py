"""The tables `[finance]` and `[sizing]`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.ageing import Ageing
from pp_bess_mpc.results.finance import Finance
from pp_bess_mpc.study.schema.units import ConverterSpec
from pp_bess_mpc.study.schema.values import (
    Efficiency,
    Element,
    NotNegative,
    Positive,
    SomeElements,
    Table,
    give,
    one_or_more,
    true_as_table,
)

_Two = Annotated[list[NotNegative], Field(min_length=2, max_length=2)]
_Life = Annotated[float, Field(ge=1e-3, le=1e3)]


class AgeingSpec(Table):
    """How the batteries wear out, by cycling and with time."""

    arguments_of = ("Ageing",)

    cycles: Positive | None = None
    calendar_years: Positive | None = None
    end_percent: float | None = None
    depth_exponent: Positive | None = None


class FinanceSpec(Table):
    """It gives the report an NPV and a cash flow, and a sweep its ranking. See docs/guides/finance.md."""

    arguments_of = ("Finance",)

    discount_percent: float
    years: int
    upkeep_percent: float | None = None
    escalation_percent: float | None = None
    investment: NotNegative | None = None
    """What the batteries cost, which the run's saving must pay for. The command `size` works out its own."""
    life_years: _Life | None = None
    """After so long the investment is made again. By default, `years`."""
    ageing: Annotated[AgeingSpec | None, true_as_table] = None
    """The saving fades with the capacity, and a worn battery is bought again. `true` takes that table's defaults."""

    def terms(self) -> Finance:
        return Finance(**self.given(but=("investment", "life_years", "ageing")))

    def ageing_model(self) -> Ageing | None:
        return None if self.ageing is None else Ageing(**self.ageing.given())

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        try:
            self.terms(), self.ageing_model()
        except BessError as error:
            raise ValueError(str(error).removesuffix(".")) from None
        return self


class SizedPVSpec(Table):
    """Each entry sizes an sgen together with the batteries. Its profile belongs to its `sn_mva`, and is scaled too."""

    sgen: Element | None = None
    """A net with only one sgen, such as a `[site]` with `pv`, need not name it."""
    price_per_mw: NotNegative | None = None
    """What it costs to buy. This needs `[finance]`."""
    annual_price_per_mw: NotNegative | None = None
    """What it costs a year, in place of `price_per_mw`."""
    max_mw: Positive
    """The largest size allowed."""
    life_years: _Life | None = None
    """After so long it is bought again. By default, 25."""


class SizingSpec(Table):
    """What the command `size` may build. A plain `run` ignores it. See docs/guides/sizing.md.

    Give the two purchase prices and a `[finance]` table, or else the two annual prices.
    """

    arguments_of = ("size_batteries",)

    buses: SomeElements
    """Where a battery may be built. A `[site]` needs none."""
    annual_price_per_mwh: NotNegative | None = None
    annual_price_per_mva: NotNegative | None = None
    price_per_mwh: NotNegative | None = None
    price_per_mva: NotNegative | None = None
    hours: Annotated[_Two, give("the least and the most, such as [1, 4]")] | None = None
    """The least and the most hours of storage at full power, such as `[1, 4]`."""
    pv: Annotated[list[SizedPVSpec], one_or_more] = []
    """PV to size as well."""
    converter: Annotated[ConverterSpec | None, true_as_table] = None
    """Puts the new batteries behind converters, so that they can hold an island. With `true`, these lose 2 %."""
    efficiency: Efficiency | None = None
    life_years: Positive | None = None
    """After so long the batteries are bought again. By default the `life_years` of `[finance]`, or else 15."""
    keep_batteries: bool = True
    """The study's `[[batteries]]` stay, and the new ones come on top. `false` leaves them out."""
