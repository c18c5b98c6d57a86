"""Tables that a library reads, such as weather files and Parquet, and formats that are refused by name."""

import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import WANTED_SHAPE
from pp_bess_mpc.profiles.files.workbook import SheetGrid
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.profiles.table.cells import Kind, kind_of
from pp_bess_mpc.profiles.table.layout import Table, find_table

_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or has a password. Save it as plain xlsx or CSV.",
    b"\x1f\x8b": "a gzip archive. Unpack it first.",
    b"7z\xbc\xaf": "a 7z archive. Unpack it first.",
    b"%PDF": f"a PDF document, which is not read. {WANTED_SHAPE}",
    b"\x89HDF": f"an HDF5 or NetCDF file, which is not read. {WANTED_SHAPE}",
    b"MATLAB ": f"a MATLAB file, which is not read. {WANTED_SHAPE}",
}
_TEXT = {
    r"100\W+NEM1[23]\b|200\W+\w{10}\W.*\n\W*300\W+\d{8}\W": "NEM12 or NEM13 meter data",
    r"\{\s*[\"}]|\[\s*[\[{]|\[[-\d\s.,]+\]\s*\Z": "JSON with no single list of records",
    r"<(!doctype html|html|table)": "an HTML page",
    r"<[?a-z][^\n]*>\s*<": "XML",
    r"UNA:|UNB\+": "an EDIFACT message such as MSCONS",
    r"\d{5} .* [NS] +\d+ +\d+ [EW] +\d+ +\d+ +-?\d+\s*\n": "TMY2 weather",
}
_MAIN_WEATHER = ("ghi", "dni", "dhi", "temp_air", "wind_speed")
_EPW_NO_READING = {
    99: "total_sky_cover opaque_sky_cover days_since_last_snowfall liquid_precipitation_quantity",
    99.9: "temp_air temp_dew",
    0.999: "aerosol_optical_depth",
    999: "relative_humidity wind_direction wind_speed precipitable_water snow_depth albedo liquid_precipitation_depth",
    9999: "etr etrn ghi_infrared ghi dni dhi zenith_luminance visibility",
    99999: "ceiling_height",
    999999: "atmospheric_pressure global_hor_illum direct_normal_illum diffuse_horizontal_illum",
}
_TMY3_NO_READING = -9900
_HOUR = pd.Timedelta(hours=1)


def refuse_binary(path: Path, start: bytes) -> None:
    for mark, what in _BINARY.items():
        if start.startswith(mark):
            raise BessError(f"{path}: this is {what}")


def frame_table(name: str, frame: pd.DataFrame) -> Table:
    """Its index counts as a column, unless it only numbers the rows."""
    if frame.empty:
        raise BessError(f"{name}: the table is empty. Give a column of values, with their times.")
    if not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "NaN")
    grid = SheetGrid(name, [tuple(f"{column} " for column in frame), *cells.itertuples(index=False, name=None)])
    times = [at for at, cell in enumerate(grid.row(len(grid) - 1)) if kind_of(cell) is Kind.TIME]
    zone = next((kind.tz for kind in frame.dtypes if isinstance(kind, pd.DatetimeTZDtype)), None)
    return Table(grid, range(len(grid))[-len(frame) :], [str(column).strip() for column in frame], times, zone=zone)


def parquet_table(path: Path) -> Table:
    try:
        frame = pd.read_parquet(path)
    except ImportError:
        raise BessError(f"{path}: this is a Parquet file. To read it, run: pip install pyarrow") from None
    except Exception as error:  # pyarrow lets through whatever a damaged file causes
        raise BessError(f"{path}: not a readable Parquet file ({error!r:.100}). Save it again.") from None
    return frame_table(str(path), frame)


def other_table(path: Path, lines: list[str], options: Options) -> Table | None:
    """The table in a weather or JSON file, or None if the lines may be a plain table. Other formats are refused."""
    start = "\n".join(line[:2000] for line in lines[:10]).lstrip()
    for name, pattern, read in _WEATHER:
        if re.match(pattern, start, re.DOTALL):
            try:
                frame = read("\n".join(lines)).select_dtypes("number").astype(float)
                spans = [f"{begin.isoformat()} - {begin + _HOUR:%H:%M}" for begin in frame.index]
            except Exception as error:  # pvlib lets through whatever a damaged file causes
                raise BessError(
                    f"{path}: this looks like {name} weather, but pvlib cannot read it ({error!r:.100}). "
                    "Use the file as it was downloaded, not saved again by a spreadsheet."
                ) from None
            return _weather_table(path, frame.set_axis(spans), max(len(lines) - len(frame), 1), options)
    if start.startswith(("{", "[")):
        with suppress(ValueError, RecursionError):
            if len(found := list(_records(json.loads("\n".join(lines))))) == 1:
                return frame_table(str(path), pd.json_normalize(found[0]))
    for pattern, what in _TEXT.items():
        if re.match(pattern, start, re.IGNORECASE):
            raise BessError(f"{path}: this is {what}, which is not read. {WANTED_SHAPE}")
    return None


def _records(part: Any) -> Iterator[list[dict[str, Any]]]:
    """The innermost lists of objects in a JSON document."""
    items = list(part.values()) if isinstance(part, dict) else part if isinstance(part, list) else []
    inner = [found for item in items for found in _records(item)]
    is_table = isinstance(part, list) and len(part) > 1 and all(isinstance(item, dict) for item in part)
    yield from inner or ([part] if is_table else [])


def _weather_table(path: Path, frame: pd.DataFrame, header_row: int, options: Options) -> Table:
    """Each hour is written as a span, which leaves no doubt whether its stamp is the start or the end."""
    frame = frame[sorted(frame, key=lambda name: name not in _MAIN_WEATHER)]
    if options.columns is None and options.gaps == "error":  # Gaps in the snow depth must not bar the irradiance.
        frame.loc[:, frame.isna().any() & ~frame.columns.isin(_MAIN_WEATHER)] = float("nan")
    rows = [(span, *values) for span, values in zip(frame.index, frame.to_numpy().tolist(), strict=True)]
    return find_table(SheetGrid(str(path), [*[()] * (header_row - 1), ("time", *frame.columns), *rows]))


def _epw(text: str) -> pd.DataFrame:
    from pvlib.iotools import read_epw  # slow to import

    frame = read_epw(io.StringIO(text))[0].drop(columns=["year", "month", "day", "hour", "minute"])
    if re.match(r"\W*LOCATION,unknown,-,unknown,ECMWF/ERA,", text):  # PVGIS writes UTC, whatever zone it names.
        frame = frame.tz_localize(None).tz_localize("UTC")
    codes = {name: code for code, names in _EPW_NO_READING.items() for name in names.split()}
    return frame.mask(frame == pd.Series(codes).reindex(frame.columns))


def _tmy3(text: str) -> pd.DataFrame:
    from pvlib.iotools import read_tmy3

    frame = read_tmy3(io.StringIO(text), map_variables=True)[0].replace(_TMY3_NO_READING, float("nan"))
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
