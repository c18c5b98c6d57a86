"""A whole study file, and a controller file. docs/studies.md describes each key."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from pp_bess_mpc.study.schema.control import ControllerSpec
from pp_bess_mpc.study.schema.elements import ElementsSpec
from pp_bess_mpc.study.schema.grids import HostingSpec, RideThroughSpec
from pp_bess_mpc.study.schema.money import FinanceSpec, SizingSpec
from pp_bess_mpc.study.schema.site import (
    BatterySpec,
    GeneratorSpec,
    LoadSpec,
    NetSpec,
    PeriodSpec,
    ProfileSpec,
    ScheduleSpec,
    SiteSpec,
)
from pp_bess_mpc.study.schema.values import Table, one_or_more

FORMAT = 3
"""Later formats only add keys, so one schema reads all."""
MAX_BATTERIES = 5_000


class ControllerFile(Table):
    format: int
    controller: ControllerSpec


class StudySpec(Table):
    format: int
    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    currency: Annotated[str, Field(min_length=1, max_length=20)] | None = None
    net: NetSpec | None = None
    site: SiteSpec | None = None
    profiles: Annotated[list[ProfileSpec], one_or_more] = []
    batteries: Annotated[list[BatterySpec], Field(max_length=MAX_BATTERIES), one_or_more] = []
    schedules: Annotated[list[ScheduleSpec], one_or_more] = []
    generators: Annotated[list[GeneratorSpec], one_or_more] = []
    loads: Annotated[list[LoadSpec], one_or_more] = []
    period: PeriodSpec = PeriodSpec()
    controller: ControllerSpec = ControllerSpec()
    sizing: SizingSpec | None = None
    hosting: HostingSpec | None = None
    ride_through: RideThroughSpec | None = None
    finance: FinanceSpec | None = None
    elements: Annotated[list[ElementsSpec], one_or_more] = []
    sweep: dict[str, Any] = {}

    @model_validator(mode="before")
    @classmethod
    def _at_the_sites_bus(cls, document: Any) -> Any:
        """A site has one bus, so its study need not name it."""

        def with_default(tables: Any, **default: Any) -> Any:
            if isinstance(tables, list):
                return [with_default(table, **default) for table in tables]
            return default | tables if isinstance(tables, dict) else tables

        if not isinstance(document, dict) or "site" not in document:
            return document
        batteries, sizing = document.get("batteries", []), document.get("sizing")
        return document | {"batteries": with_default(batteries, bus=0), "sizing": with_default(sizing, buses=[0])}

    @model_validator(mode="after")
    def _has_one_net(self) -> Self:
        if self.net is None and self.site is None:
            raise ValueError("net: It is missing. Give [net], or [site] for a site with no net")
        if self.net is not None and self.site is not None:
            raise ValueError("Give either [net] or [site], and not both")
        return self
