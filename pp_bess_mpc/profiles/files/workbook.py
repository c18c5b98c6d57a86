"""The sheets of an xlsx workbook as grids."""

import warnings
import zipfile
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.files.cell_grid import Cell, Grid, trimmed
from pp_bess_mpc.profiles.table.cells import folded

_REMEDY = "Copy the table alone to a new workbook, or split it"


class SheetGrid(Grid):
    def __init__(self, name: str, rows: Iterable[tuple[Any, ...]]) -> None:
        self.name = name
        self.row_numbers: list[int] = []
        self._rows: list[list[Cell]] = []
        width = 0
        for number, values in enumerate(rows, 1):
            width = max(width, len(values))
            size_caps.check_shape(number, width, f"{name}: the sheet, with its formatted blank cells,", _REMEDY)
            if cells := trimmed([_cell(value) for value in values]):
                self.row_numbers.append(number)
                self._rows.append(cells)

    def row(self, position: int) -> list[Cell]:
        return self._rows[position]

    def block(self, rows: range, columns: list[int], decimal: str | None) -> pd.DataFrame:
        part = self._rows[rows.start : rows.stop]
        return pd.DataFrame({at: [row[at] if at < len(row) else "" for row in part] for at in columns})

    def first_wider(self, rows: range, width: int) -> int | None:
        return None  # a remark beside the table shifts nothing


def read_sheets(path: Path, sheet: str | int | None) -> dict[str, Grid]:
    """The chosen sheet, or every visible one, by title."""
    import openpyxl  # slow to import, and most profiles are text

    try:
        _check_archive(path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            grids: dict[str, Grid] = {}
            for page in _choose(path, book.worksheets, sheet):
                page.reset_dimensions()  # some programs record a wrong extent, which would cut the table short
                grids[page.title] = SheetGrid(f"{path}, sheet {page.title!r}", page.iter_rows(values_only=True))
            return grids
    except (BessError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, zlib, the XML parser or openpyxl itself
        raise BessError(f"{path}: not a readable xlsx workbook ({error}). Save it again as xlsx or CSV.") from error


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
    names = [part.filename for part in parts]
    if "content.xml" in names:
        raise BessError(f"{path}: this is an ods workbook, which is not read. Save it as xlsx or CSV.")
    if "[Content_Types].xml" not in names:
        raise BessError(f"{path}: this is a zip archive, and not a workbook. Unpack it first.")
    total = sum(part.file_size for part in parts)
    shared = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
    by_ratio = max(size_caps.MAX_PACKING_RATIO * path.stat().st_size, 10_000_000)
    for size, limit in ((total, min(size_caps.MAX_UNPACKED_BYTES, by_ratio)), (shared, size_caps.MAX_SHARED_BYTES)):
        if size > limit:
            raise BessError(
                f"{path}: the workbook unpacks to {size:,} bytes, and its limit is {limit:,}. Save the sheet as CSV."
            )


def _choose(path: Path, pages: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    found = [page for at, page in enumerate(pages) if at == sheet or folded(page.title) == folded(str(sheet))]
    if not found:
        titles = ", ".join(repr(page.title) for page in pages)
        raise BessError(f"{path}: there is no sheet {sheet!r}. Pass sheet= one of {titles}.")
    return [pages[sheet]] if isinstance(sheet, int) and 0 <= sheet < len(pages) else found[:1]


def _cell(value: Any) -> Cell:
    """Numbers stay numbers. Dates and times become ISO text, so that one parser serves both kinds of file."""
    if value is None:
        return ""
    if type(value) in (float, int):
        return float(value)
    if isinstance(value, datetime) and value.year == 1900 and value.timetuple().tm_yday == 1:
        value = value - datetime(1899, 12, 31)  # how a spreadsheet stores 24:00
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return value.isoformat() if isinstance(value, date | time) else str(value).strip()
