"""Choosing the columns to read, and refusing those that hold no usable numbers."""

import re

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import WANTED_SHAPE, Refusal, Remedy
from pp_bess_mpc.profiles.files.cell_grid import as_text, spread
from pp_bess_mpc.profiles.files.decoding import GARBLED
from pp_bess_mpc.profiles.options import Gaps
from pp_bess_mpc.profiles.table.cells import Kind, kind_of
from pp_bess_mpc.profiles.table.header import match_columns
from pp_bess_mpc.profiles.table.layout import Table
from pp_bess_mpc.profiles.values.numbers import find_decimal, read_values


def value_columns(table: Table, time_columns: set[int]) -> dict[int, str]:
    """Names by position. Unnamed columns are left out if blank, or if they only count the rows of a named table."""
    sample = [table.grid.row(at) for at in spread(table.rows)]
    counters = [[str(start + offset) for offset in range(min(len(sample), 200))] for start in (0, 1)]
    found = {}
    for at, name in enumerate(table.names):
        cells = [] if name else [as_text(row[at]) if at < len(row) else "" for row in sample]
        is_counter = any(table.names) and cells[:200] in counters
        if at not in time_columns and (name or (any(cells) and not is_counter)):
            found[at] = table.label(at)
    return found


def read_columns(
    table: Table, available: dict[int, str], wanted: list[str] | None, decimal: str | None, gaps: Gaps
) -> tuple[list[str], list[int], Floats]:
    """The names, positions and values of the wanted columns, or of all that have numbers."""
    name = table.grid.name
    chosen = {} if wanted is None else match_columns(table.grid, available, wanted)
    positions = list(available if wanted is None else chosen.values())
    if not positions:
        remedy = WANTED_SHAPE if wanted is None else "Name at least one."
        raise BessError(f"{name}: there is no column of values to read. {remedy}")
    decimal = decimal or find_decimal(table, positions, [at for at in available if at not in positions])
    values, garbled = read_values(table, positions, decimal)
    doubts = []
    filled = np.any(~np.isnan(values), axis=0)
    for column, has_numbers in zip(positions, filled, strict=True):
        odd = table.grid.cell(table.rows[garbled[column]], column) if column in garbled else ""
        is_garbled = odd and (has_numbers or kind_of(odd) is Kind.NUMBER)
        if is_garbled or (not has_numbers and ((wanted and gaps != "keep") or not (wanted or filled.any()))):
            sound = [available[at] for at in np.compress(filled, positions) if at not in garbled]
            others = [Remedy("To leave the column out", columns=sound)] if sound and not wanted else []
            if not is_garbled:
                problem = f"{name}: column {available[column]!r} has no numbers: {table.describe(0, column)}."
                raise BessError(f"{problem} {'Choose another.' if wanted else WANTED_SHAPE}")
            raise Refusal(
                f"{name}: {table.describe(garbled[column], column)}, which is not a number with decimal={decimal!r}.",
                Remedy("If the other mark is for decimals", decimal="," if decimal == "." else "."),
                *others,
                by_hand="If the cell is wrong, correct it.",
            )
        if garbled.get(column) == 0 and re.match(r"\W*\d", as_text(odd)):
            doubts.append(f"a column was taken as text: {table.describe(garbled[column], column)}.")
    if wanted is None:
        names = [available[column] for column, keep in zip(positions, filled, strict=True) if keep]
        check_code_page(table, names)
        chosen = match_columns(table.grid, {at: available[at] for at in np.compress(filled, positions)}, names)
        values = values if filled.all() else values[:, filled]
    for doubt in doubts:
        table.grid.warn(doubt)
    return list(chosen), list(chosen.values()), values


def check_code_page(table: Table, names: list[str]) -> None:
    """A guessed code page matters only if it shows in a name."""
    foreign = [name for name in names if not name.isascii()] if table.grid.guessed_encoding else []
    remedy = "Pass encoding=, such as 'cp1252' (western), 'cp1250' (central European) or 'cp1251' (Cyrillic)."
    if garbled := [name for name in foreign if GARBLED.search(name)]:
        raise BessError(f"{table.grid.name}: the file is not UTF-8, and {garbled[0]!r} looks garbled. {remedy}")
    if foreign:
        table.grid.warn(f"the file is not UTF-8, so {foreign[0]!r} was read as cp1252. {remedy}")
