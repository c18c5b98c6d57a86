"""Whether a run went well, in the same words on the page, in the terminal and in a notebook."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pp_bess_mpc.report.episodes import steps_with
from pp_bess_mpc.report.wording import amount, counted
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.events import VIOLATIONS, kinds_among
from pp_bess_mpc.results.other_runs import CLOSED_LOOP

_WORDED = ("blackout", "divergence", "shedding", "fallback")
"""The kinds of event that have a sentence of their own."""


@dataclass(frozen=True)
class Verdict:
    """`str` gives its sentences as one text."""

    colour: Literal["green", "amber", "red"]
    sentences: list[str]
    """The gravest first."""

    def __str__(self) -> str:
        return " ".join(self.sentences)


def _share(result: RunData, count: int) -> str:
    return f"{count:,} of {counted(len(result.steps), 'step')}"


def _failures(result: RunData) -> list[str]:
    steps, summary = result.steps, result.summary
    violated = steps_with(result, *VIOLATIONS) | set(np.flatnonzero(steps.violation))
    shed, unsupplied = (amount(summary[key], "MWh") for key in ("shed_mwh", "unsupplied_mwh"))
    findings = [
        (len(violated), "A limit was violated in {}."),
        (steps.blackout.sum(), "There was a blackout in {}."),
        ((~steps.converged).sum(), "The load flow failed in {}, so nothing is known of the limits there."),
        ((steps.shed_mw > 0).sum(), f"{shed} of load was shed, in {{}}."),
        ((steps.unsupplied_mw > 0).sum(), f"{unsupplied} of load was cut off from any source, in {{}}."),
    ]
    return [sentence.format(_share(result, count)) for count, sentence in findings if count]


def _other_events(result: RunData, gravity: str) -> list[str]:
    return [
        f"{kind.title} in {_share(result, len(steps_with(result, name)))}."
        for name, kind in kinds_among(set(result.events.kind.unique())).items()
        if kind.gravity == gravity and name not in _WORDED
    ]


def _cautions(result: RunData) -> list[str]:
    sentences = []
    if count := result.steps.fallback.sum():
        sentences.append(f"There was no plan in {_share(result, count)}, so a safe rule set the batteries.")
    if result.summary["partial"]:
        sentences.append(f"The run stopped early, after {counted(len(result.steps), 'step')}.")
    return sentences + _other_events(result, "caution")


def _in_closed_loop(result: RunData) -> list[str]:
    """What went wrong in the closed loop that the report adds to a run with foresight."""
    if CLOSED_LOOP not in result.other_runs.index:
        return []
    run, sentences = result.other_runs.loc[CLOSED_LOOP], []
    if run.violation_steps:
        sentences.append(f"In closed loop, a limit was violated in {_share(result, int(run.violation_steps))}.")
    if run.shed_mwh:
        sentences.append(f"In closed loop, {amount(run.shed_mwh, 'MWh')} of load was shed.")
    if run.diverged_steps:
        sentences.append(f"In closed loop, the load flow failed in {_share(result, int(run.diverged_steps))}.")
    return sentences


def verdict(result: RunData) -> Verdict:
    """Green only if the run ended, and nothing was passed, shed, cut off, diverged or left to the fallback."""
    failures, cautions = _failures(result) + _other_events(result, "failure"), _cautions(result)
    if failures:
        return Verdict("red", failures + cautions + _in_closed_loop(result))
    if doubts := _in_closed_loop(result):
        return Verdict("amber", [*doubts, *cautions, "With foresight, no limit was violated."])
    if cautions:
        return Verdict("amber", [*cautions, "No limit was violated."])
    return Verdict("green", ["No limit was violated, and no load was shed."])
