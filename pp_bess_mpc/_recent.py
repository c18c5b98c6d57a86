"""Dicts that keep only what was used last."""

from collections.abc import Callable
from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


def recall(kept: dict[_Key, _Value], key: _Key, build: Callable[[], _Value], most: int) -> _Value:
    """The value at `key`, built if it is missing. Past `most` entries, the one unused for longest goes.

    The key is hashed only twice, since some are large.
    """
    value = kept.pop(key, None)
    kept[key] = value = build() if value is None else value
    if len(kept) > most:
        del kept[next(iter(kept))]
    return value
