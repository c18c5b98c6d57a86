"""The islanded IEEE 13-bus microgrid of Morstyn et al.

docs/method/case-study.md lists what the paper gives, and what is assumed.
"""

import json
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.cases._solar import MINUTES, measured_weather, modelled_weather, pv_power_kw
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.elements import create_battery, create_converter
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.physics.cell import CellModel

_COORDINATES = {
    650: (0, 4), 632: (0, 3), 645: (-1, 3), 646: (-2, 3), 633: (1, 3), 634: (2, 3), 671: (0, 1),
    684: (-1, 1), 611: (-2, 1), 652: (-1, 0), 692: (1, 1), 675: (2, 1), 680: (0, 0),
}  # fmt: skip
_LINES = (
    # from, to, feet, then R and X at 60 Hz in ohms a mile
    (650, 632, 2000, 0.1860, 0.5968),
    (632, 671, 2000, 0.1860, 0.5968),
    (671, 680, 1000, 0.1860, 0.5968),
    (632, 633, 500, 0.5921, 0.7602),
    (632, 645, 500, 1.1200, 0.8929),
    (645, 646, 300, 1.1200, 0.8929),
    (671, 684, 300, 1.1200, 0.8929),
    (684, 611, 300, 1.3292, 1.3475),
    (684, 652, 800, 1.3425, 0.5124),
    (692, 675, 500, 0.4874, 0.4151),
)
_KM_PER_FOOT, _KM_PER_MILE = 0.0003048, 1.609344
_BATTERY_BUSES = (650, 646, 680, 675)
_HOURLY_LOAD_KW = (45, 60, 65, 65, 65, 65, 70, 65, 55, 50, 50)


def ieee13_microgrid(
    *,
    weather: str | os.PathLike[str] | pd.DataFrame | None = None,
    load_kw: Any = None,
    pv_kw: Any = None,
    soc_percent: Sequence[float] = (25, 50, 75, 100),
    pv_bus: int = 632,
    efficiency: float | CellModel | None = None,
    seed: int = 0,
) -> Net:
    """The paper's island: the IEEE 13-bus feeder with four batteries and PV, each behind a converter.

    The time steps are the minutes from 06:00, numbered 0 to 599. docs/method/case-study.md lists what is assumed.

    Args:
        weather: A file or a DataFrame with times, irradiance in W/m2 and air temperature in degrees Celsius. Name the
            irradiance `ghi`, `global` or `irradiance`. It must cover 06:00 to 16:00 by its own clock. With no
            temperature, 25 degrees is taken, with a warning. The default is modelled: a clear sky times random clouds.
        load_kw: The total load at nominal voltage, as a value for each minute or one for all. The default is the case
            study's profile.
        pv_kw: The same for the PV's available power, in place of `weather`. The shorter of the two profiles sets the
            number of steps.
        soc_percent: Four values, for the batteries at the buses 650, 646, 680 and 675.
        pv_bus: The PV's bus, by its number in the IEEE feeder.
        efficiency: Of all four batteries: a one-way fraction or a `CellModel`. The default is `CellModel()`.
        seed: For the clouds and for the load's random walk.

    Returns:
        The pandapower net, with ConstControls for the load and the PV.
    """
    if pv_bus not in _COORDINATES:
        raise BessError(f"pv_bus is {pv_bus!r}. Give one of {', '.join(map(str, sorted(_COORDINATES)))}.")
    if np.shape(soc_percent) != (len(_BATTERY_BUSES),):
        raise BessError(f"soc_percent is {soc_percent!r}. Give four values, for the buses {_BATTERY_BUSES}.")
    if weather is not None and pv_kw is not None:
        raise BessError("weather and pv_kw both set the PV's power. Give only one.")
    load_seed, cloud_seed = np.random.SeedSequence(seed).spawn(2)
    modelled = weather is None and pv_kw is None
    if pv_kw is None:
        pv_kw = pv_power_kw(modelled_weather(cloud_seed) if weather is None else measured_weather(weather))
    load, pv = _profile("load_kw", _default_load(load_seed) if load_kw is None else load_kw), _profile("pv_kw", pv_kw)
    steps = min((len(values) for values in (load, pv) if values.ndim), default=MINUTES)
    load, pv = (values[:steps] if values.ndim else np.full(steps, values) for values in (load, pv))

    net = _feeder()
    net.name = "IEEE 13-bus island" + (", modelled weather" if modelled else "")
    loaded = [bus for bus in _COORDINATES if bus != 692]
    profiles = pd.DataFrame({"load": load / 1e3 / len(loaded), "pv": pv / 1e3})
    for bus in loaded:
        pp.create_load(net, bus, profiles.load[0], const_z_p_percent=100, const_z_q_percent=100, name=f"load {bus}")
    for bus, soc in zip(_BATTERY_BUSES, soc_percent, strict=True):
        model = CellModel() if efficiency is None else efficiency
        create_converter(
            net, "storage", create_battery(net, bus, 0.1, 0.1, soc, model, min_e_mwh=0.02, name=f"battery {bus}")
        )
    create_converter(
        net, "sgen", pp.create_sgen(net, pv_bus, profiles.pv[0], sn_mva=0.1, name=f"PV {pv_bus}", type="PV")
    )
    ConstControl(net, "load", "p_mw", net.load.index.tolist(), "load", DFData(profiles[["load"]]))
    ConstControl(net, "sgen", "p_mw", int(net.sgen.index[0]), "pv", DFData(profiles[["pv"]]))
    # pandapower converges only linearly with impedance loads.
    pp.set_user_pf_options(net, max_iteration=50)
    return net


def _feeder() -> Net:
    net = pp.create_empty_network(f_hz=50.0, sn_mva=0.1)
    for bus, coordinates in _COORDINATES.items():
        pp.create_bus(net, 0.415, name=str(bus), index=bus, min_vm_pu=0.9, max_vm_pu=1.1)
        net.bus.at[bus, "geo"] = json.dumps({"type": "Point", "coordinates": coordinates})
    # The feeder's inductances are kept, so the reactances shrink with the frequency.
    lines = [(a, b, feet * _KM_PER_FOOT, r / _KM_PER_MILE, x / _KM_PER_MILE * 50 / 60) for a, b, feet, r, x in _LINES]
    for start, end, km, r, x in [*lines, (633, 634, 1.0, 0.0038, 0.0069)]:
        pp.create_line_from_parameters(net, start, end, km, r, x, c_nf_per_km=0.0, max_i_ka=0.4, name=f"{start}-{end}")
    pp.create_switch(net, 671, 692, "b", name="671-692")
    return net


def _default_load(seed: np.random.SeedSequence) -> Floats:
    walk = 1 + np.r_[0, np.random.default_rng(seed).uniform(-0.0075, 0.0075, MINUTES - 1).cumsum()]
    return np.interp(np.arange(MINUTES) / 60, np.arange(len(_HOURLY_LOAD_KW)), _HOURLY_LOAD_KW) * walk


def _profile(name: str, given: Any) -> Floats:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise BessError(
            f"{name} must be one number or a list with one a minute, each finite and 0 or more. Correct it."
        )
    return values
