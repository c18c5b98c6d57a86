"""Gathering a study's faults, so that the user hears of all of them at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pp_bess_mpc.errors import BessError, InputError

_MOST_SHOWN = 30


class Findings:
    """The faults that keep a study from running, and the notes on what it assumes."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.faults: list[str] = []
        self.notes: list[str] = []

    def fault(self, key: str, text: str) -> None:
        self.faults.append(f"{key}: {text}" if key else text)

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Record a `BessError` under the study's `key`, and carry on after the block."""
        try:
            yield
        except InputError as error:
            for fault in error.faults:
                self.fault(key, str(fault))
        except BessError as error:
            self.fault(key, str(error))

    def stop_on_faults(self) -> None:
        faults = list(dict.fromkeys(self.faults))
        if len(faults) == 1:
            raise BessError(f"{self.origin}: {faults[0]}")
        if faults:
            more = [f"and {len(faults) - _MOST_SHOWN} more"] if len(faults) > _MOST_SHOWN else []
            raise BessError("\n- ".join([f"{self.origin} has {len(faults)} faults:", *faults[:_MOST_SHOWN], *more]))


def closest(word: str, known: Iterable[str]) -> str | None:
    spelled = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), spelled, 1)
    return spelled[close[0]] if close else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with a space before it, or nothing."""
    close = closest(word, known)
    return "" if close is None else f" Did you mean {close!r}?"


def reason(error: BaseException) -> str:
    """Our own messages speak for themselves. Others need their type."""
    return str(error) if isinstance(error, BessError) else f"{type(error).__name__}: {error}"
