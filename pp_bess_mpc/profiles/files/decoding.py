"""From the bytes of a text file to its numbered lines."""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles import size_caps
from pp_bess_mpc.profiles.advice import WANTED_SHAPE, Refusal, Remedy

GARBLED = re.compile(r"[^\x00-\x7f]{3,}|\ufffd")
"""Read as cp1252, another script turns into runs of accented letters."""
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLANK = re.compile(r"[\s,;|\x1a]*|```\w*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_MAX_LINES_IN_CELL = 50


def read_lines(path: Path, encoding: str | None) -> tuple[list[int], list[str], bool]:
    """The numbers and text of the lines that are not blank, and whether the code page was a guess."""
    with path.open("rb") as file:
        start = file.read(4096)
        file.seek(0)
        _check_rows(path, file)
    known = next((name for mark, name in _MARKS if start.startswith(mark)), encoding)
    if known is None and start.count(0) > len(start) / 4:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return *_records(path, known or "utf-8", "strict"), False
    except LookupError:
        raise BessError(f"{path}: encoding={encoding!r} is not a known text encoding. Try 'cp1252'.") from None
    except UnicodeError:
        if known:
            raise Refusal(
                f"{path}: the file is not valid {known} text.",
                Remedy("If it is in a Windows code page", " or its like", encoding="cp1252"),
                by_hand="Save it again as UTF-8.",
            ) from None
    # Digits and separators are the same in every Windows code page, so only names depend on this guess.
    return *_records(path, "cp1252", "replace"), True


def _check_rows(path: Path, file: BinaryIO) -> None:
    """Counting line ends is much quicker than keeping the lines."""
    feeds = returns = 0
    for chunk in iter(partial(file.read, 1 << 22), b""):
        feeds, returns = feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
        size_caps.check_shape(max(feeds, returns), 1, f"{path}: the file")


def _records(path: Path, encoding: str, errors: str) -> tuple[list[int], list[str]]:
    numbers: list[int] = []
    records: list[str] = []
    lines = _lines(path, encoding, errors)
    for number, line in lines:
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            line = _close_quote(path, number, line, lines)
        if not (_BLANK.fullmatch(line) or (line.startswith('""') and not line.strip('",'))):
            numbers.append(number)
            records.append(line)
    return numbers, records


def _lines(path: Path, encoding: str, errors: str) -> Iterator[tuple[int, str]]:
    with path.open(encoding=encoding, errors=errors) as file:
        for number, line in enumerate(iter(partial(file.readline, size_caps.MAX_LINE_CHARACTERS + 1), ""), 1):
            if "\0" in line:
                raise BessError(f"{path}: row {number} holds binary data. {WANTED_SHAPE}")
            if len(line) > size_caps.MAX_LINE_CHARACTERS:
                raise BessError(
                    f"{path}: row {number} is over the limit of {size_caps.MAX_LINE_CHARACTERS:,} characters. "
                    "Put each time step on a row of its own."
                )
            yield number, line.rstrip("\n").lstrip("\ufeff")


def _close_quote(path: Path, number: int, line: str, rest: Iterator[tuple[int, str]]) -> str:
    """Join the lines of a quoted cell that has line breaks in it."""
    for _, (_, more) in zip(range(_MAX_LINES_IN_CELL), rest, strict=False):
        line += " " + more
        if more.count('"') % 2:
            return line
    raise BessError(f"{path}: row {number} opens a quotation mark that is never closed. Remove or close it.")
