"""The microgrid's weather, modelled or measured, and its PV array."""

import os
import re
import warnings

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles import column_names, read_profiles, resample

MINUTES = 600
_START_HOUR = 6
_RATED_KW = 100.0
_DEFAULT_TEMPERATURE = 25.0
_IRRADIANCE = re.compile(r"\bghi|global|irradiance|^g\(h\)", re.IGNORECASE)
_TEMPERATURE = re.compile(r"temp|^t2m", re.IGNORECASE)
_CLEAR_MINUTES, _CLOUDY_MINUTES, _CLOUD_CLEARNESS = 15.0, 6.0, (0.3, 0.7)
"""Mean lengths of the sunny and the cloudy spells, and the range of the light that a cloud lets through."""


def modelled_weather(seed: np.random.SeedSequence) -> pd.DataFrame:
    """pvlib's clear sky for Golden, Colorado, on 15 August 2015, dimmed by clouds that come and go at random."""
    from pvlib.location import Location

    times = pd.date_range(f"2015-08-15 {_START_HOUR}:00", periods=MINUTES, freq="min", tz="Etc/GMT+7")
    clear = Location(39.742, -105.18, "Etc/GMT+7", 1829).get_clearsky(times).ghi
    random = np.random.default_rng(seed)
    lengths = random.geometric(1 / np.tile([_CLEAR_MINUTES, _CLOUDY_MINUTES], MINUTES))
    clearness = np.column_stack([np.ones(MINUTES), random.uniform(*_CLOUD_CLEARNESS, MINUTES)]).ravel()
    return pd.DataFrame({"ghi": clear * clearness.repeat(lengths)[:MINUTES], "temperature": _DEFAULT_TEMPERATURE})


def measured_weather(weather: str | os.PathLike[str] | pd.DataFrame) -> pd.DataFrame:
    """The 600 minutes from 06:00 on the first day that has them, by the clock that the data themselves use."""
    in_memory = isinstance(weather, pd.DataFrame)
    origin = "The weather" if in_memory else str(weather)
    names = list(weather.columns) if isinstance(weather, pd.DataFrame) else column_names(weather)
    found = [[name for name in names if pattern.search(str(name))][:1] for pattern in (_IRRADIANCE, _TEMPERATURE)]
    if not found[0]:
        raise BessError(f"{origin} has no irradiance among its columns {names}. Name that column ghi, in W/m2.")
    columns = found[0] + found[1]
    frame = (
        weather[columns] if isinstance(weather, pd.DataFrame) else read_profiles(weather, columns=columns, gaps="keep")
    )
    if not isinstance(frame.index, pd.DatetimeIndex) or len(frame) < 2:
        raise BessError(f"{origin} has no series of dates and times. Add a time column, or pass pv_kw instead.")
    frame = frame.astype(float).set_axis(["ghi", "temperature"][: len(columns)], axis=1)
    if "temperature" not in frame or frame.temperature.isna().all():
        warnings.warn(f"{origin} has no air temperature, so {_DEFAULT_TEMPERATURE:g} °C is taken.", BessWarning, 3)
        frame["temperature"] = _DEFAULT_TEMPERATURE
    frame = resample(frame, 1)
    starts = np.flatnonzero((frame.index.hour == _START_HOUR) & (frame.index.minute == 0))
    if not len(starts) or starts[0] + MINUTES > len(frame):
        raise BessError(f"{origin} does not cover 06:00 to 16:00 of any day. Give a longer record.")
    day = frame.iloc[starts[0] : starts[0] + MINUTES]
    for name, column, (low, high) in zip(day, columns, ((-50, 2000), (-80, 70)), strict=False):
        if len(wrong := day[name][~day[name].between(low, high)]):
            raise BessError(
                f"{origin} has {wrong.iloc[0]} in the column {column!r} at {wrong.index[0]}. "
                "Give irradiance in W/m2 and temperature in degrees Celsius, without gaps."
            )
    return day


def pv_power_kw(weather: pd.DataFrame) -> Floats:
    """The maximum power of a level array of 100 kW at standard test conditions, capped at that.

    pvlib's single-diode model, with the CEC library's parameters of the Kyocera KC200GT, and Faiman's cell temperature.
    """
    from pvlib import pvsystem, temperature

    module = pvsystem.retrieve_sam("CECMod")["Kyocera_Solar_KC200GT"]
    parameters = module[["alpha_sc", "a_ref", "I_L_ref", "I_o_ref", "R_sh_ref", "R_s", "Adjust"]].astype(float)
    irradiance = weather.ghi.to_numpy()
    cell = temperature.faiman(irradiance, weather.temperature.to_numpy())
    diode = pvsystem.calcparams_cec(np.r_[np.maximum(irradiance, 0.1), 1000.0], np.r_[cell, 25.0], **parameters)
    power = np.asarray(pvsystem.singlediode(*diode)["p_mp"])
    return np.minimum(_RATED_KW * power[:-1] / power[-1], _RATED_KW) * (irradiance > 0)
