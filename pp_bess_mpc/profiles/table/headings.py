"""Tables as printed reports have them: the date written once as a heading, or rows in blocks under their own names."""

import re
from itertools import pairwise

import numpy as np

from pp_bess_mpc.profiles.files.cell_grid import Cell, as_text
from pp_bess_mpc.profiles.files.workbook import SheetGrid
from pp_bess_mpc.profiles.table.cells import Kind, folded, kind_of, words
from pp_bess_mpc.profiles.table.header import read_header
from pp_bess_mpc.profiles.table.layout import Table, find_table
from pp_bess_mpc.profiles.times.periods import HOUR_NAME
from pp_bess_mpc.profiles.times.stamps import Stamp, split_stamp

_ROWS_OF_A_DAY = 1500
"""A day of minutes, and its headings."""


def without_headings(table: Table) -> Table:
    """The same data as a plain table, with the whole time in each row. Rows keep their numbers."""
    return _unstacked(_with_dates_filled(table)) if table.time_columns else _with_date_of_title(table)


def _with_dates_filled(table: Table) -> Table:
    """The table with the date in each time of day, and without the headings that each day repeats."""
    grid, column = table.grid, min(table.time_columns, default=0)

    def day_and_clock(position: int) -> tuple[str, str]:
        stamps = [split_stamp(as_text(cell)) or Stamp() for cell in grid.row(position)[: column + 1]] or [Stamp()]
        days = [stamp.date for stamp in stamps if stamp.date and stamp.clock.strip("0:") == ""]
        is_clock = len(stamps) > column and stamps[-1].clock and not stamps[-1].date
        return "".join(days[:1]), as_text(grid.cell(position, column)) if is_clock else ""

    sample = [day_and_clock(position) for position in table.rows[:_ROWS_OF_A_DAY]]
    if sum(bool(clock) for _, clock in sample) <= len(sample) / 2 or not any(day for day, _ in sample):
        return table
    rows = {}
    today, has_begun = "", False
    for position in range(len(grid)):
        (day, clock), cells = day_and_clock(position), list(grid.row(position))
        today = day or today
        if day:
            cells = ["" if at <= column and kind_of(cell) is Kind.TIME else cell for at, cell in enumerate(cells)]
        if clock and today:
            cells[column], has_begun = f"{today} {clock}", True
        is_heading = has_begun and not clock and position in table.rows and Kind.NUMBER not in map(kind_of, cells)
        rows[position] = [] if is_heading else cells
    return find_table(_rewritten(table, rows))


def _with_date_of_title(table: Table) -> Table:
    """The numbered hours of one day get the date that their title begins with."""
    grid, top = table.grid, table.rows.start - 1
    stamp = split_stamp(as_text(grid.cell(0, 0))) if top > 0 and len(table.rows) in (23, 24, 25) else None
    if not (stamp and stamp.date and not stamp.clock and re.fullmatch(HOUR_NAME, words(table.names[0]))):
        return table
    rows = {at: [*(grid.cell(at, column) for column in range(len(table.names))), stamp.date] for at in table.rows}
    return find_table(_rewritten(table, {0: [], top: [*table.names, "date"], **rows}))


def _unstacked(table: Table) -> Table:
    """Blocks under the same names are joined. Blocks under other names get columns of their own."""
    grid, times, width = table.grid, table.time_columns, len(table.names)
    others = [at for at in range(width) if at not in times]
    known = set(words(" ".join(table.names)).split())
    wordy = set(grid.without_digits(table.rows, times[0])) if times else set()
    starts = {table.rows.start: tuple(table.names)}
    for first in sorted(at + 1 for at in wordy if at + 1 not in wordy):
        names = read_header(grid, first, times, others) if Kind.NUMBER not in map(kind_of, grid.row(first - 1)) else []
        if known & set(words(" ".join(names)).split()) and len(names) <= width:
            alike = (one for one in starts.values() if list(map(folded, one[: len(names)])) == list(map(folded, names)))
            starts[first] = next(alike, (*names, *[""] * (width - len(names))))
    if len(starts) == 1:
        return table
    kinds = list(dict.fromkeys(starts.values()))
    rows: dict[int, list[Cell]] = {at: [] for at in table.rows}
    blocks = []
    for first, stop in pairwise([*starts, table.rows.stop]):
        # The next block's titles, and this one's total, have no time.
        while first < stop < table.rows.stop and not _has_time(grid.cell(stop - 1, times[0])):
            stop -= 1
        kind = kinds.index(starts[first])
        for at in range(first, stop):
            own = grid.row(at) + [""] * (width - len(grid.row(at)))
            front = [cell if column in times else "" for column, cell in enumerate(own)]
            rows[at] = [*front, *[""] * len(others) * (kind - 1), *(own[column] for column in others)] if kind else own
        blocks += [kind] * (stop - first)
    names = [*table.names, *(kind[column] for kind in kinds[1:] for column in others)]
    data = range(table.rows.start, table.rows.start + len(blocks))
    return Table(_rewritten(table, rows), data, names, times, np.array(blocks) if kinds[1:] else None)


def _has_time(cell: Cell) -> bool:
    """A damaged one counts too, so that it is reported."""
    return kind_of(cell) is Kind.TIME or as_text(cell)[:1].isdigit()


def _rewritten(table: Table, changed: dict[int, list[Cell]]) -> SheetGrid:
    """The table's grid with other cells in the rows at these positions."""
    grid = table.grid
    rows: list[tuple[Cell, ...]] = [()] * grid.row_numbers[-1]
    for position, number in enumerate(grid.row_numbers):
        rows[number - 1] = tuple(changed[position] if position in changed else grid.row(position))
    new = SheetGrid(grid.name, rows)
    new.separator, new.guessed_encoding = grid.separator, grid.guessed_encoding
    return new
