"""A column's values as the text of CSV cells and back, exactly."""

import datetime
import json
import re
from collections.abc import Sequence
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

# A spreadsheet set to another separator also starts a cell after a semicolon, a tab or a line break.
_CELL_START = r"(^|[;\t\r\n])"
_FORMULA = re.compile(_CELL_START + r"""(?=[\s"]*[=+\-@'])""")
_GUARD = re.compile(_CELL_START + "'")
_ZONEINFO = "zoneinfo:"
"""To pandas, a zone from zoneinfo and the same zone from pytz are different types."""
_KINDS = {"f": "float", "i": "integer", "u": "integer", "b": "flag", "M": "time", "m": "duration"}

Spec = dict[str, Any]
"""How a column is written: its `kind`, its pandas `dtype` and, for times, its `zone`."""


def _zone_name(zone: datetime.tzinfo | None) -> str | float | None:
    """A name, or the seconds of a fixed offset. A zone with neither becomes UTC, which keeps the instants."""
    if zone is None:
        return None
    if isinstance(zone, ZoneInfo) and zone.key:
        return _ZONEINFO + zone.key
    if name := getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    return offset.total_seconds() if offset else "UTC"


def _zone(name: str | float) -> str | datetime.tzinfo:
    if not isinstance(name, str):
        return datetime.timezone(datetime.timedelta(seconds=name))
    return ZoneInfo(name.removeprefix(_ZONEINFO)) if name.startswith(_ZONEINFO) else name


def _tagged(value: Any) -> Any:
    """One value of a mixed column as JSON. A class that is not known here is kept as its text."""
    if isinstance(value, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        return {"time": stamp.isoformat(), "zone": _zone_name(stamp.tz)}
    if isinstance(value, datetime.time):
        return {"clock": value.isoformat()}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, tuple):
        return [_tagged(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def _untagged(value: Any) -> Any:
    match value:
        case list():
            return tuple(map(_untagged, value))
        case {"time": text, "zone": zone}:
            return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(_zone(zone))
        case {"clock": text}:
            return datetime.time.fromisoformat(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
    return value


def describe(values: pd.Index | pd.Series) -> Spec:
    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"kind": "time", "dtype": f"datetime64[{dtype.unit}]", "zone": _zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "period", "dtype": str(dtype)}
    if dtype.kind in _KINDS:
        return {"kind": _KINDS[dtype.kind], "dtype": str(dtype)}
    types = set(map(type, values))
    kind = "text" if types <= {str, np.str_} else "date" if types == {datetime.date} else "mixed"
    return {"kind": kind, "dtype": str(dtype)}


def guarded(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return _FORMULA.sub(r"\1'", text)


def to_text(values: pd.Index | pd.Series, spec: Spec) -> list[str]:
    items = values.tolist()
    if spec["kind"] == "text":
        known = {item: guarded(item) for item in set(items)}
        return [known[item] for item in items]
    if spec["kind"] == "mixed":
        return [guarded(json.dumps(_tagged(item))) for item in items]
    cells = list(map(str, items))
    for row in np.flatnonzero(pd.isna(values.array)):
        cells[row] = ""
    return cells


def from_text(cells: Sequence[str], spec: Spec) -> pd.Index:
    values: Any
    match spec["kind"]:
        case "float":
            values = np.array([cell or "nan" for cell in cells], float)
        case "integer":
            values = [int(cell) if cell else None for cell in cells]
        case "flag":
            values = [{"True": True, "False": False, "": None}[cell] for cell in cells]
        case "text":
            values = [_GUARD.sub(r"\1", cell) for cell in cells]
        case "date":
            values = list(map(datetime.date.fromisoformat, cells))
        case "mixed":
            values = [_untagged(json.loads(_GUARD.sub(r"\1", cell))) for cell in cells]
        case "time" if "zone" in spec:
            times = pd.to_datetime(list(cells), format="ISO8601", utc=True).tz_convert(_zone(spec["zone"]))
            return times.as_unit(np.datetime_data(spec["dtype"])[0])
        case _:
            values = [cell or None for cell in cells]
    return pd.Index(values, dtype=spec["dtype"], tupleize_cols=False)
