"""Limits on size. A year of minutes for 100 columns is 53 million cells, and about 0.4 GB of CSV."""

from pp_bess_mpc.errors import BessError

MAX_FILE_BYTES = 2_000_000_000
MAX_UNPACKED_BYTES = 4_000_000_000
MAX_SHARED_BYTES = 250_000_000  # a workbook's parts other than its sheets, which openpyxl holds in memory whole
MAX_PACKING_RATIO = 200  # real sheets pack by a factor of 5 to 30
MAX_LINE_CHARACTERS = 2_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 250_000_000


def check_shape(rows: int, columns: int, subject: str, remedy: str = "Split it into smaller files") -> None:
    """Refuse a table that is too large, before memory is taken for it."""
    sizes = ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns"), (rows * columns, MAX_CELLS, "cells"))
    for count, limit, unit in sizes:
        if count > limit:
            raise BessError(f"{subject} comes to at least {count:,} {unit}, and the limit is {limit:,}. {remedy}.")
