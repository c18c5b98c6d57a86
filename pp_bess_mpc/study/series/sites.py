"""From a study's `[site]` to the profiles of its net of one bus."""

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.schema.profiles import PeriodSpec, ProfileSpec
from pp_bess_mpc.study.schema.site import ArraySpec, MeterFile, SiteSpec
from pp_bess_mpc.study.series.matching import Match
from pp_bess_mpc.study.series.pv import array_output_mw
from pp_bess_mpc.study.series.readings import Reading, one_column
from pp_bess_mpc.study.series.time_axis import Source

_MOST_BLOCKS = 96


def site_profiles(site: SiteSpec, period: PeriodSpec, findings: Findings) -> list[Match]:
    """The load's and the PV's. One with a fault is left out."""
    readings = []
    with findings.at("site.load"):
        readings.append(_measured(site.load, "load", period))
    with findings.at("site.pv"):
        if isinstance(site.pv, MeterFile):
            readings.append(_measured(site.pv, "sgen", period))
        elif site.pv is not None and readings:
            readings.append(_modelled(site.pv, readings[0].source, period, findings.notes))
    return [
        Match(one.spec, {0: one.source.frame.columns[0]}, pd.DataFrame({"p_mw": [1.0]}), [], one)
        for one in readings
        if isinstance(one.spec, ProfileSpec)
    ]


def _measured(file: MeterFile, element: str, period: PeriodSpec) -> Reading:
    spec = ProfileSpec.model_construct(None, element=element, **file.given(but=("column", "kwp")))
    return one_column(spec, file.column, period)


def _modelled(array: ArraySpec, load: Source, period: PeriodSpec, notes: list[str]) -> Reading:
    if not load.dated:
        raise BessError(f"{load.name} has no dates, so the sun's course cannot be lined up with it. Add them.")
    if (zone := load.frame.index.tz) is None:
        raise BessError(
            f'The sun must be lined up with {load.name}. Give timezone in [period], such as "Europe/Berlin".'
        )
    span = pd.to_datetime(load.edges()[[0, -1]], utc=True).tz_convert(zone)
    p_mw = array_output_mw(array, period.model_copy(update={"timezone": zone}), span, notes)
    spec = ProfileSpec.model_construct(file=array.weather, element="sgen", unit="MW")
    return Reading(spec, Options(), Source(array.weather.name, p_mw.to_frame("PV"), sets_step=False), None)


def rate_pv(net: Net, site: SiteSpec, matches: list[Match]) -> None:
    """The sgen's `sn_mva` is the array's size, or else its highest output. The profiles must be in MW by now."""
    if site.pv is not None:
        peak_mw = next(one.reading.source.frame.max().max() for one in matches if one.spec.element == "sgen")
        net.sgen["sn_mva"] = float(peak_mw) if site.pv.kwp is None else site.pv.kwp / 1000


def horizon_of_a_day(step_minutes: float) -> int | list[int]:
    """Steps shorter than a quarter of an hour are planned in blocks of that length, after the first few."""
    day = max(round(1440 / step_minutes), 2)
    block = day // _MOST_BLOCKS
    return day if block < 2 else [1] * (block + day % block) + [block] * (day // block - 1)
