"""What the rest of the reader needs from a text file or a worksheet."""

import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import pandas as pd

from pp_bess_mpc.profiles.advice import Doubt, Remedy

Cell = str | float
"""Stripped text, empty for a blank cell. Only a worksheet's numeric cells are floats."""

CHUNK_CELLS = 2_000_000
DIGIT = re.compile(r"\d")


class Grid(ABC):
    """The rows of a file that are not blank, addressed by position."""

    name: str
    """The file and sheet, for messages."""
    row_numbers: Sequence[int]
    """Each row's number as an editor or a spreadsheet shows it."""
    separator: str | None = None
    guessed_encoding: bool = False

    def __len__(self) -> int:
        return len(self.row_numbers)

    @abstractmethod
    def row(self, position: int) -> list[Cell]:
        """The cells of one row, without blank ones at its end."""

    @abstractmethod
    def block(self, rows: range, columns: list[int], decimal: str | None) -> pd.DataFrame:
        """Many rows at once, labelled by column position.

        A column is numeric if it holds only blanks and plain numbers written with `decimal`. Otherwise it holds
        cells. With `decimal=None` all text stays text.
        """

    @abstractmethod
    def first_wider(self, rows: range, width: int) -> int | None:
        """The position of the first row with content beyond `width` cells that could have shifted its values."""

    def blocks(self, rows: range, columns: list[int], decimal: str | None) -> Iterator[tuple[int, pd.DataFrame]]:
        """Blocks of bounded size, each with its offset in `rows`."""
        size = CHUNK_CELLS // max(len(self.row(rows[0])), len(columns), 10)
        for offset in range(0, len(rows), size):
            yield offset, self.block(rows[offset : offset + size], columns, decimal)

    def cell(self, position: int, column: int) -> Cell:
        row = self.row(position)
        return row[column] if column < len(row) else ""

    def without_digits(self, rows: range, column: int) -> list[int]:
        """The positions of the rows that have no digit in this column."""
        return [at for at in rows if not DIGIT.search(str(self.cell(at, column)))]

    def warn(self, text: str, *remedies: Remedy) -> None:
        warnings.warn(Doubt(f"{self.name}: {text}", *remedies), stacklevel=2)


def trimmed(cells: list[Cell]) -> list[Cell]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def spread(rows: range, count: int = 200) -> list[int]:
    """The first rows and an even sample of the rest."""
    return [*rows[:count], *rows[count :: max(1, len(rows) // count)]]


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def quoted(cell: Cell) -> str:
    """A cell for a message, cut short if it is long."""
    text = as_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
