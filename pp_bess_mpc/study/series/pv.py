"""The output of a site's PV array from its size and a weather file, by pvlib."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles import column_names
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.profiles.reader import read_file
from pp_bess_mpc.study.schema.profiles import PeriodSpec
from pp_bess_mpc.study.schema.site import ArraySpec
from pp_bess_mpc.study.series.readings import quoted, reader_options

_COLUMNS = {
    "ghi": r"ghi( .*)?|g\(h\)|global horizontal.*",
    "dni": r"dni( .*)?|gb\(n\)",
    "dhi": r"dhi( .*)?|gd\(h\)",
    "temp_air": r"temp_air|t2m|(air )?temperature( .*)?",
    "wind_speed": r"wind[ _]speed( .*)?|ws10m",
}
"""pvlib's names, and the patterns of those that files have."""
_NUMBER = r"(-?[\d.]*\d)"
_PLACES = (
    rf"\A\W*LOCATION(?:,[^,]*){{5}},{_NUMBER},{_NUMBER},",  # EPW
    rf"\A\d+(?:,[^,]*){{3}},{_NUMBER},{_NUMBER},",  # TMY3
    rf"(?is)latitude[^:,\n]*:\s*{_NUMBER}.*?longitude[^:,\n]*:\s*{_NUMBER}",  # PVGIS
)
"""Where a file's first lines have its latitude and longitude."""
_POWER_PER_KELVIN = -0.0035
"""Of crystalline silicon."""
_USUAL_AIR_CELSIUS, _USUAL_WIND_M_S = 15.0, 1.0
_MOST_MINUTES_OFF_NOON = 40
"""Clouds that favour mornings or afternoons move the middle of the daylight by less."""


def array_output_mw(spec: ArraySpec, period: PeriodSpec, span: pd.DatetimeIndex, notes: list[str]) -> pd.Series:
    """At the weather's own step, for the first to the last moment in `span`. Other years' weather is moved there."""
    name, weather = spec.weather.name, _weather(spec, period, notes)
    latitude, longitude = _place(spec)
    step = weather.index[1] - weather.index[0]
    middles = weather.index + step / 2
    share = pd.Series(_share_of_kwp(spec, weather.set_axis(middles), latitude, longitude), weather.index)

    # 0 at the sun's highest, on average over the year.
    solar_angle = 2 * np.pi * ((middles.hour + middles.minute / 60 - 12) / 24 + longitude / 360)
    minutes_late = np.angle(weather.ghi.to_numpy() @ np.exp(1j * solar_angle.to_numpy())) * 720 / np.pi
    if abs(minutes_late) > _MOST_MINUTES_OFF_NOON:
        notes.append(
            f"The daylight in {name} is {abs(minutes_late):.0f} minutes {'later' if minutes_late > 0 else 'earlier'} "
            f"than the sun at longitude {longitude:g}, so the PV's output is wrong. Check its timezone and stamps."
        )
    first, last = span.tz_convert("UTC")[[0, -1]]
    times = pd.date_range(first - (first - share.index[0]) % step, last, freq=step, inclusive="left")
    if times.isin(share.index).all():
        share = share[times]
    else:
        share = _by_date(name, share, times)
        notes.append(f"The weather of {name} is from other years than the load, and was matched to it by date.")
    yield_kwh = share.sum() * (step / pd.Timedelta(hours=1))
    notes.append(f"The PV is modelled from {name}, and gives {yield_kwh:,.0f} kWh per kWp in the time of the load.")
    return (spec.kwp / 1000 * share).tz_convert(span.tz)


def _weather(spec: ArraySpec, period: PeriodSpec, notes: list[str]) -> pd.DataFrame:
    """In UTC, under pvlib's names."""
    name, options = spec.weather.name, reader_options(spec, period)
    available = column_names(spec.weather, **options)
    found = {
        key: matches[0]
        for key, pattern in _COLUMNS.items()
        if (matches := [column for column in available if re.fullmatch(pattern, column, re.IGNORECASE)])
    }
    if "ghi" not in found:
        raise BessError(f"{name} has no global horizontal irradiance among {quoted(available)}. Name it ghi, in W/m2.")
    with warnings.catch_warnings(record=True) as caught:
        frame = read_file(spec.weather, Options(list(found.values()), **options)).frame.set_axis(list(found), axis=1)
    for one in caught:
        if "this is a typical year" not in str(one.message):  # Its year does not matter here.
            warnings.warn(str(one.message), BessWarning, stacklevel=2)
    if not isinstance(frame.index, pd.DatetimeIndex) or len(frame) < 2:
        raise BessError(f"{name} has no series of dates and times. Add them, or give year if only that is missing.")
    if frame.index[1] - frame.index[0] > pd.Timedelta(hours=1):
        raise BessError(
            f"The rows of {name} are over an hour apart, which hides the sun's course. Give hourly weather."
        )
    if not 30 < frame.ghi.max() < 2000 or ("temp_air" in frame and frame.temp_air.max() > 70):
        raise BessError(f"The values of {name} are not plausible. Give irradiance in W/m2 and temperature in Celsius.")
    if "temp_air" not in frame:
        notes.append(f"{name} has no air temperature, so {_USUAL_AIR_CELSIUS:g} °C is taken.")
    return frame.tz_convert("UTC")


def _place(spec: ArraySpec) -> tuple[float, float]:
    """Latitude and longitude, from the study or else from the weather file."""
    if spec.latitude is not None and spec.longitude is not None:
        return spec.latitude, spec.longitude
    if isinstance(spec.weather, Path):
        with spec.weather.open(encoding="utf-8-sig", errors="replace") as file:
            start = file.read(2000)
        for pattern in _PLACES:
            if found := re.search(pattern, start):
                return float(found[1]), float(found[2])
    raise BessError(f"{spec.weather.name} does not say where it was measured. Give latitude and longitude.")


def _share_of_kwp(spec: ArraySpec, weather: pd.DataFrame, latitude: float, longitude: float) -> np.ndarray:
    """Hay and Davies's sky, reflection at the glass, Faiman's cell temperature, and PVWatts's module."""
    from pvlib import iam, irradiance, pvsystem, solarposition, temperature  # slow to import

    sun = solarposition.get_solarposition(weather.index, latitude, longitude)
    ghi = weather.ghi.clip(lower=0)
    parts = weather if {"dni", "dhi"} <= set(weather) else irradiance.erbs(ghi, sun.zenith, weather.index)
    azimuth = spec.azimuth if spec.azimuth is not None else 180 if latitude >= 0 else 0
    angles = spec.tilt, azimuth, sun.apparent_zenith, sun.azimuth
    above_the_air = irradiance.get_extra_radiation(weather.index)
    plane = irradiance.get_total_irradiance(
        *angles, parts.dni.clip(lower=0), ghi, parts.dhi.clip(lower=0), above_the_air, model="haydavies", albedo=0.2
    )
    absorbed = plane.poa_direct * iam.physical(irradiance.aoi(*angles)) + plane.poa_diffuse
    air, wind = weather.get("temp_air", _USUAL_AIR_CELSIUS), weather.get("wind_speed", _USUAL_WIND_M_S)
    direct_current = pvsystem.pvwatts_dc(
        absorbed, temperature.faiman(plane.poa_global, air, wind), 1, _POWER_PER_KELVIN
    )
    return np.clip(direct_current.to_numpy() * (1 - spec.losses_percent / 100), 0, 1)


def _by_date(name: str, values: pd.Series, times: pd.DatetimeIndex) -> pd.Series:
    """Each time takes the value of the same date and time in the weather's last year. 29 February repeats the 28th."""

    def dates(index: pd.DatetimeIndex) -> pd.Index:
        return index.strftime("%m-%d %H:%M:%S").str.replace("02-29", "02-28")

    own = values[(values.index.month != 2) | (values.index.day != 29)]
    own = own.set_axis(dates(own.index))
    own = own[~own.index.duplicated(keep="last")]
    if not (known := dates(times).isin(own.index)).all():
        raise BessError(f"{name} has no weather for the date of {times[~known][0]}. Give a whole year of it.")
    return own[dates(times)].set_axis(times)
