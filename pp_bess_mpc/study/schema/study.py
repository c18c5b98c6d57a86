"""A whole study file, and a controller file."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from pp_bess_mpc.study.schema.control import ControllerSpec
from pp_bess_mpc.study.schema.elements import ElementsSpec
from pp_bess_mpc.study.schema.grids import HostingSpec, RideThroughSpec
from pp_bess_mpc.study.schema.money import FinanceSpec, SizingSpec
from pp_bess_mpc.study.schema.net import NetSpec, ScheduleSpec
from pp_bess_mpc.study.schema.profiles import PeriodSpec, ProfileSpec
from pp_bess_mpc.study.schema.site import SiteSpec
from pp_bess_mpc.study.schema.units import BatterySpec, GeneratorSpec, LoadSpec
from pp_bess_mpc.study.schema.values import Table, one_or_more

FORMAT = 3
"""Later formats only add keys, so one schema reads all."""
MAX_BATTERIES = 5_000


class ControllerFile(Table, title="A controller file"):
    """It is given with `--controller`, to try one controller on several studies.

    Each key of its `[controller]` replaces the study's, and the study's other keys stay. `objective` is replaced as a
    whole.
    """

    format: int
    """As in a study file."""
    controller: ControllerSpec
    """The keys to replace."""


class StudySpec(Table, title="The top of the file"):
    """`format`, `name` and `currency` must stand before the first table. Give either `[net]` or `[site]`."""

    format: int
    """Write `format = 3`. Files with 1 or 2 are read in the same way."""
    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """Heads the report. By default the file's name, or for a study.toml its folder's."""
    currency: Annotated[str, Field(min_length=1, max_length=20)] | None = None
    """That of all prices, such as `"EUR"`. It labels the money in the report, and converts nothing."""
    net: NetSpec | None = None
    """The pandapower net."""
    site: SiteSpec | None = None
    """A load and PV behind one meter, in place of a net."""
    profiles: Annotated[list[ProfileSpec], one_or_more] = []
    """Files of load and generation."""
    batteries: Annotated[list[BatterySpec], Field(max_length=MAX_BATTERIES), one_or_more] = []
    """Batteries to add."""
    schedules: Annotated[list[ScheduleSpec], one_or_more] = []
    """Outages and other known changes."""
    generators: Annotated[list[GeneratorSpec], one_or_more] = []
    """The limits and costs of generators."""
    loads: Annotated[list[LoadSpec], one_or_more] = []
    """Loads that can wait, or that must be shed last."""
    period: PeriodSpec = PeriodSpec()
    """The start, the end, the step and the time zone."""
    controller: ControllerSpec = ControllerSpec()
    """The controller and its objective."""
    sizing: SizingSpec | None = None
    """The prices and sites of new batteries."""
    hosting: HostingSpec | None = None
    """The generation or load that is to grow."""
    ride_through: RideThroughSpec | None = None
    """Asks how long an outage would be survived."""
    finance: FinanceSpec | None = None
    """The terms of an investment."""
    elements: Annotated[list[ElementsSpec], one_or_more] = []
    """Changes to the net's limits and equipment."""
    sweep: dict[str, Any] = {}
    """The values for the command `sweep` to try. Other commands run the study without them.

    Each key is the path to a key of the study, in quotes, and holds a list of values. Every combination is a case, up
    to 10,000 of them. See docs/guides/sweeps.md.

    `"controller.objective.wear"`
    : A path sets that one key.

    `"batteries.bus"`, `"batteries.0.bus"`
    : In a list of tables, it sets the key in every entry. With a position from 0, it sets it in that entry alone.

    `"batteries"`, `"batteries.0"`, `"controller"`, `"period"`
    : The values are tables, which set several keys together and leave the others.

    `"controller.objective"`, `"controller.forecast"`
    : The values are tables, which replace the whole objective or forecast.

    `[[sweep.case]]`
    : Each entry is a whole alternative, with any keys of a study. Its `batteries`, `elements` and other lists are added
      to the study's own. Its other keys replace the study's. See docs/guides/reinforcement.md.

    An alternative has three keys of its own. Any other swept table may have `investment` and `life_years` too.

    `name`
    : Text that names its row. By default `"case 0"`, `"case 1"` and so on.

    `investment`
    : What it costs to build, as a number of at least 0. It needs `[finance]`, and adds to any `investment` there.

    `life_years`
    : After so many years it is built again. By default the `life_years` of `[finance]`, or else its `years`.
    """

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
