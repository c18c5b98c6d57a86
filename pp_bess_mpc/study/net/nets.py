"""A study's net, the profiles that come with it, and the batteries that the study adds."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.timeseries import DFData

from pp_bess_mpc import cases
from pp_bess_mpc.cases._solar import measured_weather, modelled_weather
from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.changes.profile_sources import controllers
from pp_bess_mpc.grid.checking.faults import base_faults
from pp_bess_mpc.grid.elements import create_battery, create_converter
from pp_bess_mpc.grid.tables import Net, copy_for_rerun
from pp_bess_mpc.profiles.files.opening import NamedFrame
from pp_bess_mpc.study.faults import Findings, reason
from pp_bess_mpc.study.net.names import Names, bus_in_service
from pp_bess_mpc.study.schema.documents import read_text
from pp_bess_mpc.study.schema.net import NetSpec
from pp_bess_mpc.study.schema.units import BatterySpec
from pp_bess_mpc.study.series.time_axis import Source

MAX_NET_BYTES = 1_000_000_000
_SMALLEST_MILLISECONDS = 1e11
"""pandapower's JSON turns a frame's dates into milliseconds since 1970. No step number is this large."""


def load_net(spec: NetSpec, notes: list[str]) -> Net:
    if spec.file is not None:
        return _from_file(spec.file, notes)
    if spec.simbench is not None:
        loaded = _simbench(spec.simbench.strip(), spec.storage_profile, spec.apply_taps)
        return copy_for_rerun(loaded, without=lambda _: False)
    if spec.weather is None:
        notes.append("The weather is modelled, not measured: a clear sky with random clouds.")
    return cases.ieee13_microgrid(weather=_weather(spec), **spec.given(but=("case", "dated", "weather")))


def _weather(spec: NetSpec) -> Path | pd.DataFrame | None:
    return spec.weather.frame if isinstance(spec.weather, NamedFrame) else spec.weather


@lru_cache(maxsize=1)
def _simbench(code: str, storage_profile: str, apply_taps: bool) -> Net:
    """Loading takes seconds, which a sweep would pay for each case."""
    return cases.simbench_grid(code, storage_profile=storage_profile, apply_taps=apply_taps)


def _from_file(path: Path, notes: list[str]) -> Net:
    text = read_text(path, MAX_NET_BYTES)
    remedy = "Save the net with pandapower.to_json."
    if not text.lstrip().startswith("{"):
        raise BessError(f"{path} is not a JSON file. {remedy}")
    try:
        net = pp.from_json_string(text, convert=True)
    except Exception as error:  # pandapower lets through whatever a damaged file causes.
        raise BessError(f"pandapower cannot load {path} ({reason(error)[:200]}). {remedy}") from None
    if not isinstance(net, pp.pandapowerNet) or not isinstance(net.bus, pd.DataFrame) or net.bus.empty:
        raise BessError(f"{path} holds no net with buses. {remedy}")
    if faults := base_faults(net):
        raise BessError(f"{path}: {' '.join(map(str, faults))} Then save it again.")
    if ours := [index for index, one in net.controller["object"].items() if isinstance(one, BatteryController)]:
        net.controller = net.controller.drop(ours)
        notes.append(f"The battery controller saved in {path.name} is replaced by the study's.")
    return net


def own_profiles(net: Net, spec: NetSpec, notes: list[str]) -> list[tuple[Any, Source]]:
    """Each controller that reads a frame, and that frame with dates where they are known."""
    found = []
    for index, controller in controllers(net):
        data = getattr(controller, "data_source", None)
        if not isinstance(data, DFData) or data.df.empty:
            continue
        frame, name = data.df, spec.simbench or spec.case or f"the net's controller {index}"
        numbered = pd.api.types.is_integer_dtype(frame.index)
        if spec.simbench:
            frame = frame.set_axis(pd.date_range("2016-01-01", periods=len(frame), freq="15min", tz="Europe/Berlin"))
        elif spec.dated:
            frame = frame.set_axis(_times_of_case(spec)[: len(frame)])
        elif numbered and frame.index.min() > _SMALLEST_MILLISECONDS:
            frame = frame.set_axis(pd.to_datetime(frame.index, unit="ms")).select_dtypes(["number", "bool"])
            notes.append("JSON keeps no time zone for the net's own profiles. If they had one, their times are UTC.")
        elif not numbered and not isinstance(frame.index, pd.DatetimeIndex):
            raise BessError(f"The profile of {name} has neither step numbers nor dates. Index it by one of those.")
        if not frame.index.is_unique:
            raise BessError(f"The profile of {name} repeats a time step. Give each row its own.")
        frame = frame if frame.index.is_monotonic_increasing else frame.sort_index()
        found.append((controller, Source(name, frame, fixed_minutes=1.0 if spec.case else None)))
    return found


def _times_of_case(spec: NetSpec) -> pd.DatetimeIndex:
    """Those of its weather, on the weather's own clock."""
    given = _weather(spec)
    weather = modelled_weather(np.random.SeedSequence(0)) if given is None else measured_weather(given)
    return weather.index.tz_localize(None)


def add_batteries(net: Net, specs: list[BatterySpec], findings: Findings) -> tuple[list[int], dict[int, str]]:
    """The indices in `net.storage` of those added, and the index and name that each of size 0 would have had."""
    buses, first = Names(net, "bus"), int(max(net.storage.index, default=-1)) + 1
    added, left_out = [], {}
    for number, spec in enumerate(specs):
        with findings.at(f"batteries.{number}"):
            bus = bus_in_service(net, buses, spec.bus)
            keys = {"name": f"battery {number}", **spec.given(but=("bus", "converter"))}
            if not spec.max_e_mwh or not spec.sn_mva:
                left_out[first + number] = keys["name"]
                findings.notes.append(f"The battery {keys['name']!r} has a size of 0, so it is left out.")
                continue
            index = create_battery(net, bus, index=first + number, **keys)
            if spec.converter is not None:
                create_converter(net, "storage", index, **spec.converter.given())
            added.append(index)
    return added, left_out
