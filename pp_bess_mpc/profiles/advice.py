"""Errors and warnings that advise an option. The file is read with that option before the user hears of it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles.options import Options

WANTED_SHAPE = (
    "Save it as CSV or xlsx with the times down one column and the values beside them, like this:\n"
    "    time,load\n    2024-01-31 13:45,12.5\n    2024-01-31 14:00,11.8"
)
CLOCKS_CHANGED = "If the clocks changed for daylight saving"
_MOST_OPTIONS = 4
"""How many options one piece of advice may need together."""
Read = TypeVar("Read")


class Remedy:
    """Options to pass, and the case in which they are right. For each case, the first that works is advised."""

    def __init__(self, case: str, tail: str = "", /, **changes: Any) -> None:
        self.case, self.changes = case, changes
        shown = {name: value[0] if name == "by" and len(value) == 1 else value for name, value in changes.items()}
        options = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        self.text = f"{case}, pass {options if len(options) < 200 else next(iter(changes)) + '='}{tail}."


class _Advising(Exception):
    def __init__(self, problem: str, *remedies: Remedy, by_hand: str = "") -> None:
        """`by_hand` says how to mend the file itself, which cannot be tried."""
        super().__init__(f"{problem} {by_hand}".strip())
        self.problem, self.remedies, self.by_hand = problem, remedies, by_hand


class Refusal(_Advising, BessError):
    """The file cannot be read with these options, but perhaps with others."""


class Doubt(_Advising, BessWarning):
    """The file was read, but other options may be meant."""


def advised(read: Callable[[Options], Read], options: Options) -> Read:
    """`read(options)`, with the remedies that work added to its error and warnings."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BessWarning)
            return read(options)
    except Refusal as refusal:
        advice, other_fault = _working(refusal, read, options, set())
        ending = refusal.by_hand or ("" if advice else other_fault)
        if advice and ending and not ending.startswith("If"):
            ending = f"Otherwise {ending[0].lower()}{ending[1:]}"
        refusal.args = (" ".join(filter(None, [refusal.problem, *advice, ending])),)
        raise
    finally:
        for one in caught:
            told = one.message
            if isinstance(told, Doubt):
                told = BessWarning(" ".join([told.problem, *_working(told, read, options, set())[0]]))
            warnings.warn(told, stacklevel=3)


def _working(
    fault: _Advising, read: Callable[[Options], Any], options: Options, settled: set[str]
) -> tuple[list[str], str]:
    """The advice with which the file reads, and the fault that stopped the first remedy that failed.

    A remedy may bring a further fault to light, whose advice then follows it. `settled` are the options advised so far.
    """
    advice: dict[str, str] = {}
    other_fault = ""
    for remedy in fault.remedies:
        trial = replace(options, **remedy.changes)
        is_open = trial != options and settled.isdisjoint(remedy.changes) and len(settled) < _MOST_OPTIONS
        if not is_open or remedy.case in advice:
            continue
        if "gaps" in remedy.changes and CLOCKS_CHANGED in advice:
            continue  # An hour that the clocks skipped is no gap.
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                read(trial)
            advice[remedy.case] = remedy.text
        except BessError as error:
            further = []
            if isinstance(error, Refusal):
                further = _working(error, read, trial, {*settled, *remedy.changes})[0]
                if further:
                    advice[remedy.case] = " ".join([remedy.text, "With that,", _without_file(error.problem), *further])
            if not further:
                other_fault = other_fault or f"There is a further fault: {_without_file(str(error))}"
    return list(advice.values()), other_fault


def _without_file(message: str) -> str:
    return message.partition(": ")[2] or message
