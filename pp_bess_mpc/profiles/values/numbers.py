"""The numbers in a table: its decimal mark, and its cells as floats."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.advice import Refusal, Remedy
from pp_bess_mpc.profiles.files.cell_grid import Cell, spread
from pp_bess_mpc.profiles.table.cells import is_placeholder, to_number
from pp_bess_mpc.profiles.table.layout import Table

_NO_MARK = "\x01"  # as the decimal mark, leaves every number with a point or a comma as text
_SENTINELS = (-999.0, -999.9, -999.99, -7999.0, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0)

_Placed = tuple[int, int, Cell]


def find_decimal(table: Table, used: list[int], others: list[int]) -> str:
    """The decimal mark that the cells prove. `1.234` and `1,234` prove nothing, since either may be thousands."""
    proofs, _ = _evidence(_sample(table, used))
    if len(proofs) == 2:
        point, comma = (table.describe(*proofs[mark]) for mark in ".,")
        raise BessError(f"{table.grid.name}: {point} but {comma}. Use one decimal mark.")
    if proofs:
        return next(iter(proofs))
    proofs, doubts = _evidence(_every_cell(table, used))
    if not proofs and doubts:
        proofs, _ = _evidence(_sample(table, others))
    if len(proofs) == 1:
        return next(iter(proofs))
    if not doubts or (table.grid.separator == "," and "," not in doubts):
        return "."
    raise Refusal(
        f"{table.grid.name}: {table.describe(*next(iter(doubts.values())))}, and nothing in the file shows whether "
        "that mark is for decimals or thousands.",
        Remedy("If decimals follow a point", decimal="."),
        Remedy("If they follow a comma", decimal=","),
    )


def _sample(table: Table, columns: list[int]) -> Iterator[_Placed]:
    for offset in spread(range(len(table.rows)), 100):
        row = table.grid.row(table.rows[offset])
        yield from ((offset, column, row[column]) for column in columns if column < len(row))


def _every_cell(table: Table, columns: list[int]) -> Iterator[_Placed]:
    for start, block in table.grid.blocks(table.rows, columns, _NO_MARK):
        for column, cells in block.select_dtypes(exclude="number").items():
            yield from ((start + offset, column, cell) for offset, cell in cells.drop_duplicates().items())


def _evidence(cells: Iterable[_Placed]) -> tuple[dict[str, tuple[int, int]], dict[str, tuple[int, int]]]:
    """By mark, the first cell that proves it decimal and the first that reads both ways."""
    proofs: dict[str, tuple[int, int]] = {}
    doubts: dict[str, tuple[int, int]] = {}
    for offset, column, cell in cells:
        if isinstance(cell, str) and (point := to_number(cell, ".")) != (comma := to_number(cell, ",")):
            if point is None or comma is None:
                proofs.setdefault("," if point is None else ".", (offset, column))
            else:
                doubts.setdefault("," if "," in cell else ".", (offset, column))
    return proofs, doubts


def read_values(table: Table, columns: list[int], decimal: str) -> tuple[Floats, dict[int, int]]:
    """The columns as floats, NaN for gaps, and by column the first row offset whose cell is a garbled number."""
    values = np.empty((len(table.rows), len(columns)), order="F")
    garbled: dict[int, int] = {}
    for start, block in table.grid.blocks(table.rows, sorted(set(columns)), decimal):
        for at, column in enumerate(columns):
            cells = block[column]
            if cells.dtype.kind not in "fiu":
                codes, distinct = pd.factorize(cells.fillna("") if cells.dtype == object else cells.astype(str))
                numbers = [_convert(cell, decimal) for cell in distinct]
                if None in numbers:
                    garbled.setdefault(column, start + int(np.argmax(codes == numbers.index(None))))
                cells = np.array(numbers, dtype=float)[codes]
            values[start : start + len(block), at] = cells
    for series in values.T:
        series[~np.isfinite(series)] = np.nan
        _blank_sentinels(series)
    return values, garbled


def _convert(cell: Cell, decimal: str) -> float | None:
    """NaN for a gap. None for text with digits in it, which holds a value that no filling should replace."""
    if not isinstance(cell, str):
        return np.nan if isinstance(cell, bool) else cell
    number = to_number(cell, decimal)
    if number is None and (is_placeholder(cell) or not re.search(r"\d", cell)):
        return np.nan
    return number


def _blank_sentinels(series: Floats) -> None:
    """Loggers write -9999 and the like for no reading. That counts as a value only if others reach a tenth of it."""
    if (series <= max(_SENTINELS)).any():
        suspect = np.isin(series, _SENTINELS)
        lowest = np.nanmin(series[~suspect], initial=0.0)
        series[suspect & (series < 10 * lowest)] = np.nan
