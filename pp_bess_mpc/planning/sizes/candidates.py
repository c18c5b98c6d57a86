"""What a sizing may build, at which prices, and the net that holds a choice of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_bess_mpc.grid.checking.faults import slack_faults
from pp_bess_mpc.grid.elements import create_battery, create_converter
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.planning.inputs import without_our_controllers
from pp_bess_mpc.results.ageing import Ageing
from pp_bess_mpc.results.finance import Finance

_HOURS_AT_MOST = 24


class Design(NamedTuple):
    batteries: pd.DataFrame
    """`bus`, `max_e_mwh`, `sn_mva` and `soc_percent`. A column `converter` may hold each one's keywords."""
    pv_mw: pd.Series
    """By index of each sized sgen."""

    @property
    def is_nothing(self) -> bool:
        return self.batteries.empty and not self.pv_mw.any()

    def with_batteries_times(self, factor: float) -> "Design":
        sizes = self.batteries[["max_e_mwh", "sn_mva"]]
        return Design(self.batteries.assign(**(factor * sizes)).iloc[: None if factor else 0], self.pv_mw)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The checked arguments of `size_batteries`. Whichever kind of price was given, the annual ones are here."""

    net: Net
    step_minutes: float
    options: dict[str, Any]
    buses: list[int]
    efficiency: float
    hours: tuple[float, float]
    converter: Mapping[str, Any] | None
    annual_price_per_mwh: float
    annual_price_per_mva: float
    life_years: float
    pv: pd.DataFrame
    """By sgen: `annual_price_per_mw`, `max_mw` and `life_years`."""
    finance: Finance | None
    ageing: Ageing | None

    def annual_prices(self, design: Design) -> tuple[pd.Series, pd.Series]:
        """Of each battery, and of each sized sgen."""
        sizes = design.batteries
        of_batteries = sizes.max_e_mwh * self.annual_price_per_mwh + sizes.sn_mva * self.annual_price_per_mva
        return of_batteries, design.pv_mw * self.pv.annual_price_per_mw

    def investment(self, annual_price: pd.Series, life_years: Any) -> pd.Series:
        """With no finance, it is taken as one annual price for each year of life."""
        if self.finance is None:
            return annual_price * life_years
        lives = np.broadcast_to(life_years, len(annual_price))
        return annual_price / np.array([self.finance.annual_share(life) for life in lives])

    @property
    def needs_a_battery(self) -> bool:
        """Whether the net is an island that nothing else can hold."""
        return bool(slack_faults(self.net)) and not self.net.gen.in_service.any()

    def built(self, design: Design) -> tuple[Net, list[int], dict[str, Any]]:
        """A copy of the net with this design, the new batteries' indices, and the options that control them too."""
        net, options, indices = without_our_controllers(self.net), dict(self.options), []
        for new in design.batteries.itertuples():
            name = f"sized battery at bus {new.bus}"
            index = create_battery(net, new.bus, new.max_e_mwh, new.sn_mva, new.soc_percent, self.efficiency, name=name)
            if self.converter is not None:
                create_converter(net, "storage", index, **{**getattr(new, "converter", {}), **self.converter})
            indices.append(index)
        for index, mw in design.pv_mw.items():
            net.sgen.at[index, "scaling"] *= mw / net.sgen.sn_mva.at[index]
            net.sgen.at[index, "sn_mva"] = mw
        if slack_faults(net) and net.gen.in_service.any():
            # With no battery to hold the island, its largest set does, and so cannot stop.
            largest = np.argmax(np.where(net.gen.in_service, numbers(net.gen, "max_p_mw", 0.0), -1))
            net.gen["slack"] = np.arange(len(net.gen)) == largest
            net.gen["can_stop"] = (numbers(net.gen, "can_stop", 0.0) > 0) & ~net.gen.slack
        if options.get("storage") is not None:
            options["storage"] = [*options["storage"], *indices]
        return net, indices, options

    def as_large_as(self, sn_mva: float, buses: list[int] | None = None) -> Design:
        """A design with an empty battery of this rating at each bus, as the upper bound on its size.

        The PV has its size in the net, from which the problem scales it.
        """
        least, most = self.hours
        hours = max(_HOURS_AT_MOST, 2 * least, 2 * most if np.isfinite(most) else 0)
        sizes = {"bus": buses or self.buses, "max_e_mwh": hours * sn_mva, "sn_mva": sn_mva, "soc_percent": 0.0}
        return Design(pd.DataFrame(sizes), np.minimum(self.net.sgen.sn_mva[self.pv.index], self.pv.max_mw))
