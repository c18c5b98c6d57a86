"""The tables `[hosting]` and `[ride_through]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pp_bess_mpc.study.schema.values import Elements, Positive, Table, give

_Rows = Annotated[
    Literal["all"] | Annotated[Elements, Field(min_length=1)], give('"all", or a list of names or indices')
]


class HostingSpec(Table):
    sgen: _Rows | None = None
    load: _Rows | None = None
    curtail_percent: Annotated[float, Field(ge=0, lt=100)] | None = None

    @model_validator(mode="after")
    def _has_one_table(self) -> Self:
        if (self.sgen is None) == (self.load is None):
            raise ValueError('Give either sgen or load: the rows that are to grow, or "all"')
        return self


class RideThroughSpec(Table):
    max_hours: Positive | None = None
    min_priority: float | None = None
