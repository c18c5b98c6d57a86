"""A whole study file, and a controller file. docs/studies.md describes each key."""

from typing import Annotated, Any

from pydantic import Field

from pp_bess_mpc.study.schema.control import ControllerSpec, SizingSpec
from pp_bess_mpc.study.schema.elements import ElementsSpec
from pp_bess_mpc.study.schema.site import (
    BatterySpec,
    GeneratorSpec,
    LoadSpec,
    NetSpec,
    PeriodSpec,
    ProfileSpec,
    ScheduleSpec,
)
from pp_bess_mpc.study.schema.values import Table, one_or_more

FORMAT = 2
"""Later formats only add keys, so one schema reads all."""
MAX_BATTERIES = 5_000


class ControllerFile(Table):
    format: int
    controller: ControllerSpec


class StudySpec(Table):
    format: int
    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    currency: Annotated[str, Field(min_length=1, max_length=20)] | None = None
    net: NetSpec
    profiles: Annotated[list[ProfileSpec], one_or_more] = []
    batteries: Annotated[list[BatterySpec], Field(max_length=MAX_BATTERIES), one_or_more] = []
    schedules: Annotated[list[ScheduleSpec], one_or_more] = []
    generators: Annotated[list[GeneratorSpec], one_or_more] = []
    loads: Annotated[list[LoadSpec], one_or_more] = []
    period: PeriodSpec = PeriodSpec()
    controller: ControllerSpec = ControllerSpec()
    sizing: SizingSpec | None = None
    elements: Annotated[list[ElementsSpec], one_or_more] = []
    sweep: dict[str, Any] = {}
