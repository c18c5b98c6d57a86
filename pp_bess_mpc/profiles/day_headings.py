"""Tables that write each date once, above or beside that day's times, as printed reports and workbooks do."""

from pp_bess_mpc.profiles.cells import Kind, kind_of
from pp_bess_mpc.profiles.grid import Cell, as_text
from pp_bess_mpc.profiles.layout import Table, find_table
from pp_bess_mpc.profiles.stamps import Stamp, split_stamp
from pp_bess_mpc.profiles.workbook import SheetGrid

_ROWS_OF_A_DAY = 1500
"""A day of minutes, and its headings."""


def with_dates_filled(table: Table) -> Table:
    """The table with the date in each time of day, and without the headings that each day repeats."""
    grid, column = table.grid, min(table.time_columns, default=0)

    def day_and_clock(position: int) -> tuple[str, str]:
        stamps = [split_stamp(as_text(cell)) or Stamp() for cell in grid.row(position)[: column + 1]] or [Stamp()]
        days = [stamp.date for stamp in stamps if stamp.date and stamp.clock.strip("0:") == ""]
        is_clock = len(stamps) > column and stamps[-1].clock and not stamps[-1].date
        return "".join(days[:1]), as_text(grid.cell(position, column)) if is_clock else ""

    sample = [day_and_clock(position) for position in table.rows[:_ROWS_OF_A_DAY]] if table.time_columns else []
    if sum(bool(clock) for _, clock in sample) <= len(sample) / 2 or not any(day for day, _ in sample):
        return table
    rows: list[tuple[Cell, ...]] = [()] * grid.row_numbers[-1]
    today, has_begun = "", False
    for position, number in enumerate(grid.row_numbers):
        (day, clock), cells = day_and_clock(position), list(grid.row(position))
        today = day or today
        if day:
            cells = ["" if at <= column and kind_of(cell) is Kind.TIME else cell for at, cell in enumerate(cells)]
        if clock and today:
            cells[column], has_begun = f"{today} {clock}", True
        is_heading = has_begun and not clock and position in table.rows and Kind.NUMBER not in map(kind_of, cells)
        rows[number - 1] = () if is_heading else tuple(cells)
    filled = SheetGrid(grid.name, rows)
    filled.separator, filled.guessed_encoding = grid.separator, grid.guessed_encoding
    return find_table(filled)
