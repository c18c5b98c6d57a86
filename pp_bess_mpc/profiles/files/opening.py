"""From a path to the table in it: the kind of file, and the sheet."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.advice import WANTED_SHAPE
from pp_bess_mpc.profiles.files.cell_grid import Grid
from pp_bess_mpc.profiles.files.decoding import read_lines
from pp_bess_mpc.profiles.files.formats import frame_table, other_table, parquet_table, refuse_binary
from pp_bess_mpc.profiles.files.text import TextGrid
from pp_bess_mpc.profiles.files.workbook import read_sheets
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.profiles.table.cells import folded
from pp_bess_mpc.profiles.table.headings import without_headings
from pp_bess_mpc.profiles.table.layout import NoTable, Table, find_table


@dataclass(frozen=True, eq=False)
class NamedFrame:
    """A DataFrame that stands in for a file."""

    name: str
    frame: pd.DataFrame

    def __str__(self) -> str:
        return self.name


Origin = str | os.PathLike[str] | NamedFrame


def open_table(location: Origin, options: Options) -> Table:
    """The file's content decides its kind, since exports often have the wrong extension."""
    if isinstance(location, NamedFrame):
        return frame_table(location.name, location.frame)
    if not isinstance(location, str | os.PathLike):
        raise BessError(f"A profile is read from a path or a DataFrame, not from a {type(location).__name__}.")
    path = Path(os.path.expanduser(location))
    try:
        if not path.is_file():
            raise BessError(f"{path}: {'this is not a' if path.exists() else 'there is no such'} file. Check the path.")
        if (size := path.stat().st_size) > size_caps.MAX_FILE_BYTES:
            raise BessError(
                f"{path}: the file has {size:,} bytes, and the limit is {size_caps.MAX_FILE_BYTES:,}. Split it."
            )
        with path.open("rb") as file:
            start = file.read(8)
        refuse_binary(path, start)
        if start.startswith(b"PAR1"):
            return parquet_table(path)
        if start.startswith(b"PK\x03\x04"):
            return without_headings(_only_table(path, read_sheets(path, options.sheet), options.by or options.columns))
        if options.sheet is not None:
            raise BessError(f"{path}: this is a text file, which has no sheets. Leave out sheet=.")
        numbers, lines, guessed_encoding = read_lines(path, options.encoding)
        if table := other_table(path, lines, options):
            return table
        grid = TextGrid(str(path), numbers, lines, options.decimal)
        grid.guessed_encoding = guessed_encoding
        return without_headings(find_table(grid))
    except OSError as error:
        raise BessError(f"{path}: the file cannot be read ({error.strerror}).") from error


def _only_table(path: Path, grids: dict[str, Grid], columns: Sequence[str] | None) -> Table:
    """The one sheet that can be meant. A sheet of notes may hold a few numbers, but no named table of them."""
    if len(grids) == 1:
        return find_table(*grids.values())
    tables = {}
    for title, grid in grids.items():
        with suppress(NoTable):
            tables[title] = find_table(grid)
    if not tables:
        raise NoTable(f"{path}: no visible sheet has rows of numbers. {WANTED_SHAPE}")
    wanted = {folded(str(name)) for name in columns or ()}
    tables = {title: table for title, table in tables.items() if wanted <= set(map(folded, table.names))} or tables
    tables = {
        title: table for title, table in tables.items() if len(table.rows) > 10 or (any(table.names) and table.rows[1:])
    } or tables
    if len(tables) > 1:
        raise BessError(f"{path}: several sheets hold tables. Pass sheet= one of {', '.join(map(repr, tables))}.")
    return next(iter(tables.values()))
