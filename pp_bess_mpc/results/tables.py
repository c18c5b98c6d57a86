"""One table as a CSV file, with the description that is needed to read it back exactly."""

import csv
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pp_bess_mpc.results import cells

_CELLS_AT_ONCE = 500_000


def _checksum(rows: Sequence[Sequence[str]], so_far: int) -> int:
    """Of the cells and not the bytes, so that other line ends or quotes do not count as a change."""
    for row in rows:
        so_far = zlib.crc32(("\x1f".join(row) + "\x1e").encode(errors="surrogatepass"), so_far)
    return so_far


def write_table(frame: pd.DataFrame, path: Path) -> dict[str, Any]:
    """The first column is the index. Returns the description."""
    columns = [frame.index, *(column for _, column in frame.items())]
    specs, labels = [cells.describe(column) for column in columns], cells.describe(frame.columns)
    header = [cells.guarded(str(frame.index.name or "index")), *cells.to_text(frame.columns, labels)]
    texts = (column for column, spec in zip(columns, specs, strict=True) if spec["kind"] == "text")
    # Excel reads UTF-8 only after a byte-order mark, which some other readers take for part of the first heading.
    plain = all("".join(text).isascii() for text in (header, *texts))
    checksum, chunk = _checksum([header], 0), _CELLS_AT_ONCE // len(columns) + 1
    with path.open("w", encoding="ascii" if plain else "utf-8-sig", errors="surrogatepass", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for start in range(0, len(frame), chunk):
            part = frame.iloc[start : start + chunk]
            values = [part.index, *(column for _, column in part.items())]
            rows = list(zip(*map(cells.to_text, values, specs), strict=True))
            writer.writerows(rows)
            checksum = _checksum(rows, checksum)
    alike = len(specs) > 1 and all(spec == specs[1] for spec in specs[1:])
    return {
        "rows": len(frame),
        "checksum": checksum,
        "index": {"name": frame.index.name, **specs[0]},
        "labels": labels,
        "columns": specs[1] if alike else specs[1:],
    }


def _chunks(path: Path) -> Iterator[list[list[str]]]:
    """The header alone, then the rows in parts that keep a year of a large net within memory."""
    with path.open(encoding="utf-8-sig", errors="surrogatepass", newline="") as file:
        rows = filter(None, csv.reader(file))
        header = next(rows, [""])
        yield [header]
        while chunk := list(islice(rows, _CELLS_AT_ONCE // len(header) + 1)):
            yield chunk


def read_table(path: Path, description: dict[str, Any]) -> pd.DataFrame:
    """Raises ValueError if the file is not as it was written."""
    checksum, count = 0, -1
    for rows in _chunks(path):
        checksum, count = _checksum(rows, checksum), count + len(rows)
    if count != description["rows"]:
        raise ValueError(f"it has {count} rows, and was saved with {description['rows']}")
    if checksum != description["checksum"]:
        raise ValueError("its cells have changed since it was saved, as they do when a spreadsheet saves it again")
    chunks = _chunks(path)
    header, specs = next(chunks)[0], description["columns"]
    specs = [description["index"], *([specs] * (len(header) - 1) if isinstance(specs, dict) else specs)]
    parts = [list(map(cells.from_text, zip(*rows, strict=True), specs)) for rows in chunks]
    parts = parts or [[cells.from_text([], spec) for spec in specs]]
    index, *columns = (first.append(rest).astype(first.dtype) for first, *rest in zip(*parts, strict=True))
    frame = pd.DataFrame({place: pd.Series(column) for place, column in enumerate(columns)}, range(count))
    frame.index, frame.columns = index.rename(specs[0]["name"]), cells.from_text(header[1:], description["labels"])
    return frame
