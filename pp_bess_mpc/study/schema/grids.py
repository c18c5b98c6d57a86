"""The tables `[hosting]` and `[ride_through]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pp_bess_mpc.study.schema.values import Positive, SomeElements, Table, give

_Rows = Annotated[Literal["all"] | SomeElements, give('"all", or a list of names or indices')]


class HostingSpec(Table):
    """What the command `host` is to scale up. Give either `sgen` or `load`. See docs/guides/hosting.md."""

    arguments_of = ("hosting_capacity",)

    sgen: _Rows | None = None
    """The sgens that are to grow."""
    load: _Rows | None = None
    """The loads that are to grow."""
    curtail_percent: Annotated[float, Field(ge=0, lt=100)] | None = None

    @model_validator(mode="after")
    def _has_one_table(self) -> Self:
        if (self.sgen is None) == (self.load is None):
            raise ValueError('Give either sgen or load: the rows that are to grow, or "all"')
        return self


class RideThroughSpec(Table):
    """With this table, even an empty one, the result says how long an outage from each step would be survived.

    See docs/guides/ride-through.md.
    """

    arguments_of = ("ride_through",)

    max_hours: Positive | None = None
    min_priority: float | None = None
