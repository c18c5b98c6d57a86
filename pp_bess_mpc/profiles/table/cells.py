"""What a single cell holds: a number, a time, a placeholder or text."""

import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache

from pp_bess_mpc.profiles.files.cell_grid import Cell
from pp_bess_mpc.profiles.times.stamps import split_stamp


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    TIME = auto()
    TEXT = auto()


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_PLACEHOLDER = re.compile(
    r"\W*|#[a-z/0 ]+[!?]?|[+-]?(nan|inf|infinity)|<?na>?"
    r"|n[./ ]?[aev]\.?|k\.? ?a\.?|null|none|nil|missing|error|no data",
    re.IGNORECASE,
)


def to_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with the given decimal mark, or None."""
    text = text.strip()
    if not text.isascii():
        if any(unicodedata.category(character) == "No" for character in text):
            return None  # normalising would turn ten squared into 102
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _NUMBER[decimal].fullmatch(text)
    if not match:
        return None
    return float((text.replace(match["mark"], "") if match["mark"] else text).replace(",", "."))


def is_placeholder(text: str) -> bool:
    """Whether the cell is blank or says that it has no value, like `n/a`, `-` or `#DIV/0!`."""
    return bool(_PLACEHOLDER.fullmatch(text.strip()))


@lru_cache(maxsize=4096)
def kind_of(cell: Cell) -> Kind:
    if not isinstance(cell, str) or to_number(cell, ".") is not None or to_number(cell, ",") is not None:
        return Kind.NUMBER
    if is_placeholder(cell):
        return Kind.GAP
    return Kind.TIME if split_stamp(cell) else Kind.TEXT


def words(name: str) -> str:
    """A name as lower-case words, so that `HourUTC`, `hour_utc` and `Hour (UTC)` are the same."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def folded(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
