"""An answer takes many runs, and the user should be warned once, about the run that is returned."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.result import Result


@contextmanager
def without_warnings() -> Iterator[None]:
    """Runs in this block still keep their notes in their results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        yield


def add_notes(result: Result, notes: list[str]) -> None:
    """Warn of each note that the result does not have yet, and keep it there."""
    for note in (note for note in notes if note not in result.notes):
        warnings.warn(note, BessWarning, stacklevel=3)
        result.notes.append(note)
