"""The command `check`: a study is prepared as its own command would prepare it, and its first step is tried."""

import argparse
import warnings
from functools import partial
from pathlib import Path

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.study.assembly import Study, assemble
from pp_bess_mpc.study.commands import terminal
from pp_bess_mpc.study.running import first_step, open_study
from pp_bess_mpc.study.schema.documents import locate, read_toml
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.schema.validation import load, validate, with_controller
from pp_bess_mpc.study.sweeps.cases import Case, expand

_MOST_CASES = 50
"""A sweep with more cases is checked only in part, but each of its values is tried at least once."""


def check(options: argparse.Namespace) -> int:
    """Check the study for the command that it is meant for. Returns the exit status.

    That is `sweep` if it has a `[sweep]`. With no controller type, `[sizing]` means `size`, and `[hosting]` `host`.
    """
    path, controller = options.study, options.controller
    cases = expand(path, None)[0] if read_toml(path).get("sweep") else []
    if not cases or controller is not None:  # A sweep takes no controller file, so that is meant for another command.
        study, verb = _opened(path, controller)
        _check_cases(path, cases)
    else:
        _check_cases(path, cases)
        try:
            study, verb = _opened(path, None)
        except BessError:  # Its sweep supplies what it lacks.
            study, verb = _assembled(path, cases[0]), "sweep"
    print(terminal.describe(study))
    for note in study.notes:
        warnings.warn(note, BessWarning, stacklevel=1)
    first = first_step(study)
    if first.summary["diverged_steps"]:
        raise BessError(
            f"The load flow of the first step, {study.steps[0]}, diverges. Check the profiles' units and the net."
        )
    print(terminal.first_step(first))
    print(f"The study is ready to {verb}." + (f" Its sweep has {len(cases)} cases." if cases else ""))
    return 0


def _opened(path: Path, controller: str | None) -> tuple[Study, str]:
    """The study without its sweep, and the command that runs it."""
    spec = with_controller(load(StudySpec, path), controller)
    kind = None if "type" in spec.controller.given() else "size" if spec.sizing else "host" if spec.hosting else None
    return open_study(path, controller, None, kind), kind or "run"


def _assembled(path: Path, case: Case) -> Study:
    return assemble(validate(StudySpec, case.document, case.origin, partial(locate, path.parent)), case.origin)


def _check_cases(path: Path, cases: list[Case]) -> None:
    seen: set[tuple[str, str]] = set()
    for case in (case for case in cases if not case.fault):
        values = {(key, repr(value)) for key, value in case.values.items()}
        if len(cases) <= _MOST_CASES or not values <= seen:
            seen |= values
            try:
                _assembled(path, case)
            except BessError as error:
                case.fault = str(error)
    if faults := [case for case in cases if case.fault]:
        raise BessError(
            f"{len(faults)} of the sweep's {len(cases)} cases are not valid. In the first, {faults[0].fault}"
        )
