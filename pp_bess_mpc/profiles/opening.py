"""From a path to the table in it: the kind of file, and the sheet."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import limits
from pp_bess_mpc.profiles.cells import folded
from pp_bess_mpc.profiles.day_headings import with_dates_filled
from pp_bess_mpc.profiles.decoding import read_lines
from pp_bess_mpc.profiles.formats import refuse_binary, weather_grid
from pp_bess_mpc.profiles.grid import Grid
from pp_bess_mpc.profiles.layout import NoTable, Table, find_table
from pp_bess_mpc.profiles.options import Options
from pp_bess_mpc.profiles.text import TextGrid
from pp_bess_mpc.profiles.workbook import read_sheets


def open_table(location: str | os.PathLike[str], options: Options) -> Table:
    """The file's content decides its kind, since exports often have the wrong extension."""
    if not isinstance(location, str | os.PathLike):
        raise BessError(f"A profile is read from a path, not from a {type(location).__name__}.")
    path = Path(os.path.expanduser(location))
    try:
        if not path.is_file():
            raise BessError(f"{path}: {'this is not a' if path.exists() else 'there is no such'} file. Check the path.")
        if (size := path.stat().st_size) > limits.MAX_FILE_BYTES:
            raise BessError(
                f"{path}: the file has {size:,} bytes, and the limit is {limits.MAX_FILE_BYTES:,}. Split it."
            )
        with path.open("rb") as file:
            start = file.read(8)
        refuse_binary(path, start)
        if start.startswith(b"PK\x03\x04"):
            return with_dates_filled(_only_table(path, read_sheets(path, options.sheet), options.by or options.columns))
        if options.sheet is not None:
            raise BessError(f"{path}: this is a text file, which has no sheets. Leave out sheet=.")
        numbers, lines, guessed_encoding = read_lines(path, options.encoding)
        grid = weather_grid(path, lines)
        if grid is None:
            grid = TextGrid(str(path), numbers, lines, options.decimal)
            grid.guessed_encoding = guessed_encoding
        return with_dates_filled(find_table(grid))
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
        raise NoTable(f"{path}: no visible sheet has rows of numbers. For a hidden one, pass sheet=.")
    wanted = {folded(str(name)) for name in columns or ()}
    tables = {title: table for title, table in tables.items() if wanted <= set(map(folded, table.names))} or tables
    tables = {
        title: table for title, table in tables.items() if len(table.rows) > 10 or (any(table.names) and table.rows[1:])
    } or tables
    if len(tables) > 1:
        raise BessError(f"{path}: several sheets hold tables. Pass sheet= one of {', '.join(map(repr, tables))}.")
    return next(iter(tables.values()))
