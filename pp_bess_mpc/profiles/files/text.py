"""A CSV or TSV file as a grid: its separator, and bulk parsing with pandas."""

import csv
import io
import re

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.advice import Refusal, Remedy
from pp_bess_mpc.profiles.files.cell_grid import DIGIT, Cell, Grid, quoted, spread, trimmed
from pp_bess_mpc.profiles.table.cells import Kind, folded, kind_of
from pp_bess_mpc.profiles.table.header import UNIT

_ONE_COLUMN = "\x1f"  # a separator that no file uses
_VALUES = (Kind.NUMBER, Kind.TIME)
_WORD = re.compile(r'"[^"]*"|\d\S*[-/.]\S+ \d\d?:\d\d\S*|\S+')  # a date and its time stay together
_WRAPPED = re.compile(r'"([^"]*+(?:""[^"]*+)*+)"[,;\s]*')


def _unwrapped(lines: list[str]) -> list[str]:
    """A spreadsheet that expects another separator takes each line for one cell, and saves it in quotation marks."""

    def unwrapped(line: str) -> str:
        cell = _WRAPPED.fullmatch(line)
        is_row = cell and re.search(r"[,;\t|]", cell[1]) and kind_of(cell[1]) is Kind.TEXT
        return cell[1].replace('""', '"') if cell and is_row else line

    sample = [lines[at] for at in spread(range(len(lines)), 20) if re.search(r"\d", lines[at])]
    return list(map(unwrapped, lines)) if sum(unwrapped(line) != line for line in sample) > len(sample) / 2 else lines


def _without_padding(lines: list[str]) -> list[str]:
    """Runs of tabs may only line the columns up for the eye. The names then stand over other cells than the values."""

    def filled(line: str) -> list[int]:
        return [at for at, cell in enumerate(line.split("\t")) if cell.strip()]

    def without(line: str) -> str:
        cells, own = line.split("\t"), filled(line)
        return "\t".join(cells[at] if at < len(cells) else "" for at in (usual if set(own) < set(usual) else own))

    padded = [line for line in lines[:100] if "\t\t" in line.strip()]
    usual = filled(padded[len(padded) // 2]) if 2 * len(padded) > len(lines[:100]) else []
    alike = [line for line in padded if len(filled(line)) == len(usual)]
    has_stray_names = alike and filled(alike[0]) != usual and Kind.NUMBER not in map(kind_of, alike[0].split("\t"))
    return list(map(without, lines)) if has_stray_names else lines


class TextGrid(Grid):
    separator: str

    def __init__(self, name: str, numbers: list[int], lines: list[str], decimal: str | None) -> None:
        self.name, self.row_numbers, self._lines = name, numbers, _unwrapped(lines)
        if self._lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', self._lines[0], re.IGNORECASE)):
            del numbers[0], self._lines[0]
            self.separator = declared[1]
        else:
            self.separator = self._find_separator(decimal)
        if self.separator == " ":
            self._lines = ["\t".join(_WORD.findall(line.removeprefix("#"))) for line in self._lines]
        elif self.separator == "\t":
            self._lines = _without_padding(self._lines)
        self._delimiter = "\t" if self.separator == " " else self.separator
        if self._lines:
            size_caps.check_shape(len(self), len(self.row(len(self) // 2)), f"{name}: the file")

    def row(self, position: int) -> list[Cell]:
        return self._split(position, self._delimiter)

    def block(self, rows: range, columns: list[int], decimal: str | None) -> pd.DataFrame:
        # A made-up header fixes the width, however short the block's first row is.
        header = self._delimiter.join(map(str, range(max(columns) + 2)))
        try:
            frame = pd.read_csv(
                io.BytesIO("\n".join([header, *self._lines[rows.start : rows.stop]]).encode()),
                sep=self._delimiter,
                usecols=columns,
                index_col=False,
                dtype=None if decimal else str,
                decimal=decimal or ".",
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                float_precision="round_trip",
            )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
        if len(frame) != len(rows):
            first, last = self.row_numbers[rows[0]], self.row_numbers[rows[-1]]
            raise BessError(f"{self.name}: the quotation marks in rows {first} to {last} do not pair up. Correct them.")
        return frame.rename(columns=int)

    def first_wider(self, rows: range, width: int) -> int | None:
        for position in rows:
            line = self._lines[position].rstrip(self._delimiter + " ")
            if line.count(self._delimiter) >= width and len(self.row(position)) > width:
                return position
        return None

    def without_digits(self, rows: range, column: int) -> list[int]:
        """Splitting by the separator alone is much quicker, and leaves few rows to look at."""
        cells = ((at, self._lines[at].split(self._delimiter, column + 1)[column : column + 1]) for at in rows)
        suspects = [at for at, cell in cells if not (cell and DIGIT.search(cell[0]))]
        return [at for at in suspects if not DIGIT.search(str(self.cell(at, column)))]

    def _split(self, position: int, separator: str) -> list[Cell]:
        line = self._lines[position]
        if separator == " ":
            return [word.strip('"') for word in _WORD.findall(line)]
        # The csv module has one limit for the process. With the wrong separator, a whole line is one cell.
        usual_limit = csv.field_size_limit(max(len(line), csv.field_size_limit()))
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise BessError(f"{self.name}: row {self.row_numbers[position]} is not CSV ({error}).") from None
        finally:
            csv.field_size_limit(usual_limit)
        return trimmed([cell.strip() for cell in cells])

    def _find_separator(self, decimal: str | None) -> str:
        """The separator that leaves most of the text in cells that are numbers or times."""
        sample = spread(range(len(self)), 100)

        def score(separator: str) -> int:
            if separator != _ONE_COLUMN and not any(separator in self._lines[position] for position in sample):
                return -1
            rows = (self._split(position, separator) for position in sample)
            return sum(len(str(cell)) + 1 for row in rows for cell in row if kind_of(cell) in _VALUES)

        scores = {separator: score(separator) for separator in ("\t", ";", "|", ",", _ONE_COLUMN)}
        best = max(scores, key=scores.__getitem__)
        # Spaces also cut numbers out of prose and names, so they count only where nothing else splits the rows.
        if sum(len(self._split(position, best)) > 1 for position in sample) <= len(sample) / 2:
            data = [position for position in sample if self._lines[position].lstrip()[0] in "+-.0123456789"]
            if data and all(sum(kind_of(cell) in _VALUES for cell in self._split(at, " ")) > 1 for at in data):
                best = " "
        if best not in (",", " ") or self._separates(best, sample, decimal):
            return best
        return _ONE_COLUMN

    def _separates(self, mark: str, sample: list[int], decimal: str | None) -> bool:
        """Tell two columns from one column of numbers like `12,5` or `1 234`."""
        data = [at for at in sample if all(kind_of(cell) is not Kind.TEXT for cell in self._split(at, mark))]
        whole = [self._lines[at].strip() for at in data]
        if not data or any(kind_of(line) in (Kind.TEXT, Kind.TIME) for line in whole):
            return True
        header = self._split(data[0] - 1, mark) if data[0] else []
        may_be_one_name = len(header) > 1 and (mark == " " or UNIT.fullmatch(folded(str(header[-1]))))  # "Load, kW"
        if header and not may_be_one_name:
            return len(header) > 1 and not (decimal == mark == ",")
        if not all(mark in line for line in whole) or any(re.search(f"{mark}0\\d", line) for line in whole):
            return False
        if decimal and mark == ",":
            return decimal == "."
        problem = f"{self.name}: row {self.row_numbers[data[0]]}, {quoted(whole[0])}, could be one number or two."
        if mark == ",":
            raise Refusal(problem, Remedy("For one", decimal=","), Remedy("For two", decimal="."))
        raise BessError(f"{problem} Take the spaces out of the numbers, or separate the columns with semicolons.")
