"""Files that are not plain tables: weather formats, which pvlib reads, and formats that are refused by name."""

import io
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.grid import Grid
from pp_bess_mpc.profiles.workbook import SheetGrid

_AS_TABLE = "Export it as CSV or xlsx, with a column of times and a column for each series"
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or has a password. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"7z\xbc\xaf": "a 7z archive. Unpack it first",
    b"%PDF": f"a PDF document, which is not read. {_AS_TABLE}",
    b"PAR1": "a Parquet file, which is not read. Load it with pandas.read_parquet, and save it with to_csv",
    b"\x89HDF": f"an HDF5 or NetCDF file, which is not read. {_AS_TABLE}",
    b"MATLAB ": f"a MATLAB file, which is not read. {_AS_TABLE}",
}
_TEXT = {
    r"100\W+NEM1[23]\b|200\W+\w{10}\W.*\n\W*300\W+\d{8}\W": (
        "NEM12 or NEM13 meter data, which is not read. Convert it to a CSV with a column of times, as the package "
        "nemreader does, or ask the retailer for one"
    ),
    r"\{\s*[\"}]|\[\s*[\[{]|\[[-\d\s.,]+\]\s*\Z": (
        "JSON, which is not read. Download the data as CSV, or load it with pandas.read_json and save it with to_csv"
    ),
    r"<(!doctype html|html|table)": f"an HTML page, which is not read. {_AS_TABLE}",
    r"<[?a-z][^\n]*>\s*<": f"XML, which is not read. {_AS_TABLE}",
    r"UNA:|UNB\+": f"an EDIFACT message such as MSCONS, which is not read. {_AS_TABLE}",
    r"\d{5} .* [NS] +\d+ +\d+ [EW] +\d+ +\d+ +-?\d+\s*\n": "TMY2 weather, which is not read. Use the TMY3 or EPW file",
}
_NO_READING = {"ghi": 9999, "dni": 9999, "dhi": 9999, "temp_air": 99.9, "wind_speed": 999}
"""The main quantities, which are put first, and what EPW writes if one is missing."""
_HOUR = pd.Timedelta(hours=1)


def refuse_binary(path: Path, start: bytes) -> None:
    for mark, what in _BINARY.items():
        if start.startswith(mark):
            raise BessError(f"{path}: this is {what}.")


def weather_grid(path: Path, lines: list[str]) -> Grid | None:
    """The table in a weather file, or None if the lines may be a plain table. Other known formats are refused."""
    start = "\n".join(line[:2000] for line in lines[:10]).lstrip()
    for name, pattern, read in _WEATHER:
        if re.match(pattern, start, re.DOTALL):
            try:
                frame = read("\n".join(lines)).select_dtypes("number")
            except Exception as error:  # pvlib lets through whatever a damaged file causes
                raise BessError(
                    f"{path}: this looks like {name} weather, but pvlib cannot read it ({error!r:.100}). "
                    "Use the file as it was downloaded, not saved again by a spreadsheet."
                ) from None
            frame = frame[sorted(frame, key=lambda name: name not in _NO_READING)]
            return _as_grid(path, frame, max(len(lines) - len(frame), 1))
    for pattern, what in _TEXT.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise BessError(f"{path}: this is {what}.")
    return None


def _as_grid(path: Path, frame: pd.DataFrame, header_row: int) -> Grid:
    """Each hour is written as a span, which leaves no doubt whether its stamp is the start or the end."""
    spans = [f"{start.isoformat()} - {start + _HOUR:%H:%M}" for start in frame.index]
    rows = [(span, *values) for span, values in zip(spans, frame.astype(float).to_numpy().tolist(), strict=True)]
    return SheetGrid(str(path), [*[()] * (header_row - 1), ("time", *frame.columns), *rows])


def _epw(text: str) -> pd.DataFrame:
    from pvlib.iotools import read_epw  # slow to import

    frame = read_epw(io.StringIO(text))[0].drop(columns=["year", "month", "day", "hour", "minute"])
    return frame.replace({name: {code: float("nan")} for name, code in _NO_READING.items()})


def _tmy3(text: str) -> pd.DataFrame:
    from pvlib.iotools import read_tmy3

    frame = read_tmy3(io.StringIO(text), map_variables=True)[0]
    starts = frame.index - _HOUR
    # pvlib ends 28 February on 1 March, in a leap year too.
    return frame.set_axis(starts.where((starts.month != 2) | (starts.day != 29), starts - 24 * _HOUR))


def _pvgis(text: str) -> pd.DataFrame:
    from pvlib.iotools import read_pvgis_hourly, read_pvgis_tmy

    read = read_pvgis_tmy if '"tmy_hourly"' in text else read_pvgis_hourly
    return read(io.StringIO(text), pvgis_format="json", map_variables=False)[0]


_WEATHER: tuple[tuple[str, str, Callable[[str], pd.DataFrame]], ...] = (
    ("EPW", r"\W*LOCATION\W[^\n]*\n\W*DESIGN CONDITIONS", _epw),
    ("TMY3", r"\d+,[^\n]*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),", _tmy3),
    ("PVGIS", r'\{\s*"inputs":\s*\{\s*"location"', _pvgis),
)
