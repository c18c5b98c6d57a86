"""Finding the table among titles, header rows and footers."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import tzinfo

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import WANTED_SHAPE
from pp_bess_mpc.profiles.files.cell_grid import Grid, as_text, quoted, spread
from pp_bess_mpc.profiles.table.cells import Kind, kind_of
from pp_bess_mpc.profiles.table.header import read_header

_MAX_MARGIN_ROWS = 1000
_PERIODS_A_DAY = (23, 24, 25, 48, 96)
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totaal|totale|sum|summe|gesamt\w*|mean|average|avg|mittelwert|(min|max)(imum)?)\b", re.I
)


class NoTable(BessError):
    """The file or sheet has no rows of numbers."""


@dataclass(frozen=True)
class Table:
    grid: Grid
    rows: range
    """Positions of the data rows in the grid."""
    names: list[str]
    """By column position, and empty where a column has no name."""
    time_columns: list[int]
    """Columns that hold dates or times written as such."""
    blocks: Indices | None = None
    """If the rows stand in blocks under different headers: for each row, the number of its header."""
    zone: tzinfo | None = None
    """That of a DataFrame's times, whose cells keep only their offsets."""

    def row_number(self, offset: int) -> int:
        return self.grid.row_numbers[self.rows[offset]]

    def label(self, column: int) -> str:
        return self.names[column] or f"column_{column + 1}"

    def texts(self, column: int) -> list[str]:
        blocks = self.grid.blocks(self.rows, [column], None)
        return [as_text(cell).strip() for _, block in blocks for cell in block[column].fillna("")]

    def describe(self, offset: int, column: int) -> str:
        """A data cell's place and content, for a message."""
        cell = self.grid.cell(self.rows[offset], column)
        content = "is empty" if cell == "" else f"holds {quoted(cell)}"
        return f"row {self.row_number(offset)}, column {self.label(column)!r} {content}"


def find_table(grid: Grid) -> Table:
    """Locate the data rows and their names. A doubtful row next to the data counts as data, so it is reported."""
    shape = _Shape(grid)
    positions = range(len(grid))
    first = next((at for at in positions[:_MAX_MARGIN_ROWS] if shape.is_data(at)), None)
    if first is None:
        raise NoTable(f"{grid.name}: no table of numbers starts in the first {_MAX_MARGIN_ROWS} rows. {WANTED_SHAPE}")
    last = next(at for at in reversed(positions) if shape.is_data(at))
    while first > 0 and shape.is_damaged_start(first - 1):
        first -= 1
    while last + 1 < len(grid) and shape.is_damaged_end(last + 1):
        last += 1
    if not shape.times and _runs_across(grid, first, last):
        raise BessError(f"{grid.name}: the times run across the page, which is not read. Transpose it. {WANTED_SHAPE}")
    if not shape.times and first < last and _is_numbered_header(grid, first):
        grid.warn(f"row {grid.row_numbers[first]} was taken as column names. If it holds values, add names above it.")
        first += 1
    rows = range(first, last + 1)
    names = read_header(grid, first, shape.times, shape.numbers)
    width = len(names) or Counter(len(grid.row(at)) for at in spread(rows)).most_common(1)[0][0]
    if (wide := grid.first_wider(rows, width)) is not None:
        is_rare = sum(len(grid.row(at)) > width for at in spread(rows)) <= len(spread(rows)) / 2
        raise BessError(
            f"{grid.name}: row {grid.row_numbers[wide]} has {len(grid.row(wide))} cells, but the table has {width} "
            f"columns. {'Put quotation marks around cells that contain the separator.' if is_rare else WANTED_SHAPE}"
        )
    if grid.separator == " " and width > max(len(grid.row(at)) for at in spread(rows)):
        raise BessError(f"{grid.name}: there are more names than columns. {WANTED_SHAPE}")
    return Table(grid, rows, names + [""] * (max(width, shape.width) - len(names)), shape.times)


class _Shape:
    """The columns in which a typical row has its times and its numbers."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        rows = [[kind_of(cell) for cell in grid.row(at)] for at in spread(range(len(grid)), 100)]
        rows = [row for row in rows if Kind.NUMBER in row]
        if not rows:
            raise NoTable(f"{grid.name}: found no rows of numbers. {WANTED_SHAPE}")
        votes: Counter[tuple[int, ...]] = Counter()
        for row in rows:  # rows with times weigh more, so that a long preamble cannot outvote a short table
            times = tuple(at for at, kind in enumerate(row) if kind is Kind.TIME)
            votes[times] += 10 if times else 1 if Kind.TEXT in row else 5
        self.times = list(votes.most_common(1)[0][0])
        rows = [row for row in rows if [at for at, kind in enumerate(row) if kind is Kind.TIME] == self.times]
        rows = rows[len(rows) // 3 :]
        counts = Counter((at, kind) for row in rows for at, kind in enumerate(row))
        columns = range(max(map(len, rows)))
        self.numbers = [at for at in columns if counts[at, Kind.NUMBER] >= max(counts[at, Kind.TEXT], 1)]
        self.width = max(self.times + self.numbers, default=0) + 1

    def kinds(self, position: int, columns: list[int]) -> list[Kind]:
        row = self.grid.row(position)
        return [kind_of(row[at]) if at < len(row) else Kind.GAP for at in columns]

    def is_data(self, position: int) -> bool:
        values = self.kinds(position, self.numbers)
        if self.times:
            return Kind.TIME in self.kinds(position, self.times) and (Kind.NUMBER in values or self._all_gaps(position))
        return Kind.NUMBER in values and not {Kind.TEXT, Kind.TIME} & set(values) and not self._is_total(position)

    def is_damaged_start(self, position: int) -> bool:
        if not self._adjoins(position, position + 1):
            return False
        row = self.grid.row(position)
        if self.times:
            # Measured values between a row of names and the data are no names, whatever stands for their time.
            cells = [as_text(self.grid.cell(position, at)) for at in self.numbers]
            is_measured = all(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in cells)
            is_under_names = position > 0 and set(self.kinds(position - 1, self.times + self.numbers)) == {Kind.TEXT}
            return len(row) >= self.width and (self._starts_with_digit(position) or (is_measured and is_under_names))
        if all(kind_of(cell) is Kind.GAP for cell in row):
            return not any(re.fullmatch(r"[-=_*#]{3,}|\[.*\]|%", str(cell)) for cell in row)
        if position == 0 or len(row) < self.width or not self._adjoins(position - 1, position):
            return False
        has_value = Kind.NUMBER in self.kinds(position, self.numbers) or re.search(r"\d[.,]\d+$", as_text(row[-1]))
        return bool(has_value) and set(self.kinds(position - 1, self.numbers)) == {Kind.TEXT}

    def is_damaged_end(self, position: int) -> bool:
        if not self._adjoins(position - 1, position) or self._is_total(position):
            return False
        has_number = Kind.NUMBER in self.kinds(position, self.numbers)
        if self.times:
            if has_number and not self._starts_with_digit(position):
                self.grid.warn(f"row {self.grid.row_numbers[position]} has no time, and was left out as a footer.")
            text = self._time_text(position)
            is_no_sentence = len(text.split()) < 3 or kind_of(text) is Kind.TIME
            return self._starts_with_digit(position) and (has_number or is_no_sentence)
        row = self.grid.row(position)
        if all(kind_of(cell) is Kind.GAP for cell in row):
            return not any(re.fullmatch(r"[-=_*#]{3,}|\*", str(cell)) for cell in row)
        return has_number or (len(row) == self.width and bool(re.fullmatch(r"\w+|\S* ?[\d.,]+ ?\S*", as_text(row[-1]))))

    def _adjoins(self, upper: int, lower: int) -> bool:
        return self.grid.row_numbers[lower] - self.grid.row_numbers[upper] == 1

    def _time_text(self, position: int) -> str:
        return as_text(self.grid.cell(position, self.times[0]))

    def _starts_with_digit(self, position: int) -> bool:
        return self._time_text(position)[:1].isdigit()

    def _all_gaps(self, position: int) -> bool:
        """A time without values is data if it adjoins another time, and else a date in a title or footer."""
        if set(self.kinds(position, self.numbers)) != {Kind.GAP}:
            return False
        near = [at for at in (position - 1, position + 1) if 0 <= at < len(self.grid)]
        return any(Kind.TIME in self.kinds(at, self.times) and self._adjoins(*sorted((at, position))) for at in near)

    def _is_total(self, position: int) -> bool:
        return any(_TOTAL.match(str(cell)) and kind_of(cell) is Kind.TEXT for cell in self.grid.row(position)[:2])


def _runs_across(grid: Grid, first: int, last: int) -> bool:
    """Whether the top row holds times or counts a day's periods, and the rows below it begin with names."""
    for top in range(max(first - 1, 0), first + 1):
        cells = [as_text(cell) for cell in grid.row(top)[1:]]
        if (_count_up(cells) and len(cells) in _PERIODS_A_DAY) or sum(
            kind_of(cell) is Kind.TIME for cell in cells
        ) >= 12:
            return as_text(grid.cell(last, 0))[:1].isalpha()
    return False


def _is_numbered_header(grid: Grid, first: int) -> bool:
    """Whether the top row is `0,1,2`, as pandas names columns by default, above values that look different."""
    cells = [as_text(cell) for cell in grid.row(first)]
    below = [as_text(cell) for cell in grid.row(first + 1)]
    if first > 0 or not all(cell.isdigit() for cell in cells if cell):
        return False
    if cells[0] == "" and len(below) == len(cells) and below[0] == "0":
        return True
    return _count_up(cells) and len(cells) > 1 and not any(cell.isdigit() for cell in below)


def _count_up(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2 or 1, 2, 3, and so on."""
    return any(cells == [str(start + at) for at in range(len(cells))] for start in (0, 1))
