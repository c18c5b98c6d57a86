"""The tables `[finance]` and `[sizing]`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.ageing import Ageing
from pp_bess_mpc.results.finance import Finance
from pp_bess_mpc.study.schema.site import ConverterSpec
from pp_bess_mpc.study.schema.values import (
    Efficiency,
    Element,
    Elements,
    NotNegative,
    Positive,
    Table,
    give,
    one_or_more,
)

true_as_table = BeforeValidator(lambda value: {} if value is True else None if value is False else value)
_Two = Annotated[list[NotNegative], Field(min_length=2, max_length=2)]
Life = Annotated[float, Field(ge=1e-3, le=1e3)]


@contextmanager
def _as_a_fault() -> Iterator[None]:
    try:
        yield
    except BessError as error:
        raise ValueError(str(error).removesuffix(".")) from None


class AgeingSpec(Table):
    cycles: Positive | None = None
    calendar_years: Positive | None = None
    end_percent: float | None = None
    depth_exponent: Positive | None = None


class FinanceSpec(Table):
    discount_percent: float
    years: int
    upkeep_percent: float | None = None
    escalation_percent: float | None = None
    investment: NotNegative | None = None
    life_years: Life | None = None
    ageing: Annotated[AgeingSpec | None, true_as_table] = None

    def terms(self) -> Finance:
        return Finance(**self.given(but=("investment", "life_years", "ageing")))

    def ageing_model(self) -> Ageing | None:
        return None if self.ageing is None else Ageing(**self.ageing.given())

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        with _as_a_fault():
            self.terms(), self.ageing_model()
        return self


class SizedPVSpec(Table):
    sgen: Element | None = None
    price_per_mw: NotNegative | None = None
    annual_price_per_mw: NotNegative | None = None
    max_mw: Positive
    life_years: Life | None = None


class SizingSpec(Table):
    buses: Annotated[Elements, Field(min_length=1)]
    annual_price_per_mwh: NotNegative | None = None
    annual_price_per_mva: NotNegative | None = None
    price_per_mwh: NotNegative | None = None
    price_per_mva: NotNegative | None = None
    hours: Annotated[_Two, give("the least and the most, such as [1, 4]")] | None = None
    pv: Annotated[list[SizedPVSpec], one_or_more] = []
    converter: Annotated[ConverterSpec | None, true_as_table] = None
    efficiency: Efficiency | None = None
    life_years: Positive | None = None
    keep_batteries: bool = True
