"""Python values as plain JSON values and back, exactly.

pandapower's own encoder turns some of what a controller holds into something else, such as a Timestamp into a string.
"""

import base64
import datetime
import importlib
import json
import warnings
import zlib
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.forecasting.forecasters import MovingAverage, NoisyForecast
from pp_bess_mpc.mpc.terms import (
    Cycles,
    EnergyCost,
    GenerationCost,
    GridLimit,
    Losses,
    Peak,
    Plan,
    Ramp,
    Reserve,
    SelfConsumption,
    Sum,
    Term,
    Wear,
)

_TERMS = Losses, EnergyCost, Peak, SelfConsumption, Wear, GenerationCost, GridLimit, Reserve, Cycles, Ramp, Sum
_OURS = {kind.__name__: kind for kind in (*_TERMS, MovingAverage, NoisyForecast)}
"""Stored by these names and not by module, so that they can move."""


class Unavailable(Term):
    """Stands for a user's class or function that could not be loaded. The net opens; only a run is refused."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self.stored = stored

    def __repr__(self) -> str:
        return str(self.stored["shown"])

    def __call__(self, *_: Any) -> Any:
        raise BessError(
            f"This net's controller uses {self.stored['name']} from {self.stored['module']}, which cannot be "
            "loaded here. Define it before loading the net, or set the controller's objective or forecast again. "
            "The same goes for a rule."
        )

    def cost(self, plan: Plan) -> Any:
        return self()


def shown(value: Any) -> str:
    """A description that stays the same from one process to the next."""
    if isinstance(value, FunctionType):
        return f"function {value.__qualname__}"
    if isinstance(value, dict):
        return f"frames for {', '.join(map(str, value))}"
    return type(value).__qualname__ if " at 0x" in repr(value) else repr(value)


def _zone(zone: datetime.tzinfo | None) -> str | float | None:
    offset = None if zone is None else zone.utcoffset(None)
    return None if zone is None else str(zone) if offset is None or str(zone) == "UTC" else offset.total_seconds()


def encode(value: Any, portable: bool) -> Any:
    """Unless `portable`, arrays and the user's own objects stay as they are, for pickle and deepcopy to handle."""

    def inner(item: Any) -> Any:
        return encode(item, portable)

    if isinstance(value, np.datetime64 | np.timedelta64 | datetime.datetime | datetime.timedelta):
        return {"is": "time", "index": inner(pd.Index([value]))}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [inner(item) for item in value]
    if isinstance(value, tuple):
        return {"is": "tuple", "items": inner(list(value))}
    if isinstance(value, dict):
        return {"is": "dict", "items": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, datetime.date):
        return {"is": "date", "text": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"is": "period", "text": str(value), "freq": value.freqstr}
    if isinstance(value, pd.DatetimeIndex):
        naive = value if value.tz is None else value.tz_convert(None)
        return {"is": "times", "values": inner(naive.to_numpy()), "zone": _zone(value.tz)}
    if isinstance(value, pd.Index):
        return {"is": "index", "values": inner(value.to_numpy()), "name": inner(value.name)}
    if isinstance(value, pd.Series):
        return {
            "is": "series",
            "index": inner(value.index),
            "values": inner(value.to_numpy()),
            "name": inner(value.name),
        }
    if isinstance(value, pd.DataFrame):
        columns = [inner(value.iloc[:, number].to_numpy()) for number in range(value.shape[1])]
        return {"is": "frame", "index": inner(value.index), "columns": inner(value.columns), "values": columns}
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"is": "objects", "items": inner(value.tolist())}
        if not portable:
            return value
        data = base64.b64encode(zlib.compress(np.ascontiguousarray(value).tobytes(), 1)).decode()
        return {"is": "array", "dtype": value.dtype.str, "shape": list(value.shape), "data": data}
    if isinstance(value, Unavailable):
        return value.stored
    if type(value) in _OURS.values():
        return {"is": "ours", "name": type(value).__name__, "state": inner(vars(value))}
    return _users(value) if portable else value


def is_same(first: Any, second: Any) -> bool:
    """Whether two values would be stored alike."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        return json.dumps(encode(first, True)) == json.dumps(encode(second, True))


def _users(value: Any) -> dict[str, Any]:
    """A function is stored by name, and a term or a callable object by its class's name and its attributes."""
    named = value if isinstance(value, FunctionType) else type(value)
    stored = {"is": "users", "module": named.__module__, "name": named.__qualname__, "shown": shown(value)}
    storable = named is value or isinstance(value, Term) or (callable(value) and hasattr(value, "__dict__"))
    if not storable or "<" in named.__qualname__:
        warnings.warn(
            f"{stored['shown']} cannot be stored in JSON, so the loaded controller will need its objective, forecast "
            "or rule set again. Define classes and functions at the top level of a module.",
            BessWarning,
            stacklevel=2,
        )
        return {**stored, "lost": True}
    return stored if named is value else {**stored, "state": encode(vars(value), True)}


def _instance(kind: type, state: Any) -> Any:
    instance: Any = object.__new__(kind)
    instance.__dict__.update(decode(state))
    return instance


def _load_users(stored: dict[str, Any]) -> Any:
    try:
        found: Any = importlib.import_module(stored["module"])
        for part in stored["name"].split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError):
        return Unavailable(stored)
    if stored.get("lost"):
        return Unavailable(stored)
    return _instance(found, stored["state"]) if "state" in stored else found


def _times(stored: dict[str, Any]) -> pd.DatetimeIndex:
    index, zone = pd.DatetimeIndex(decode(stored["values"])), stored["zone"]
    if zone is None:
        return index
    return index.tz_localize("UTC").tz_convert(
        zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    )


def _frame(stored: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(decode(stored["values"]))), index=decode(stored["index"]))
    return frame.set_axis(decode(stored["columns"]), axis=1)


_DECODERS: dict[str, Any] = {
    "time": lambda s: decode(s["index"])[0],
    "tuple": lambda s: tuple(decode(s["items"])),
    "dict": lambda s: dict(decode(s["items"])),
    "date": lambda s: datetime.date.fromisoformat(s["text"]),
    "period": lambda s: pd.Period(s["text"], s["freq"]),
    "times": _times,
    "index": lambda s: pd.Index(decode(s["values"]), name=decode(s["name"]), tupleize_cols=False),
    "series": lambda s: pd.Series(decode(s["values"]), decode(s["index"]), name=decode(s["name"])),
    "frame": _frame,
    "objects": lambda s: np.fromiter(decode(s["items"]), object),
    "array": lambda s: (
        np.frombuffer(zlib.decompress(base64.b64decode(s["data"])), s["dtype"]).reshape(s["shape"]).copy()
    ),
    "ours": lambda s: _instance(_OURS[s["name"]], s["state"]),
    "users": _load_users,
}


def decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    return _DECODERS[stored["is"]](stored) if isinstance(stored, dict) else stored
