"""What each of the commands does."""

import argparse
import itertools
import os
from pathlib import Path

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.files import REPORT, check_target
from pp_bess_mpc.study.assembly import Study, assemble
from pp_bess_mpc.study.commands import terminal
from pp_bess_mpc.study.commands.checking import check
from pp_bess_mpc.study.running import open_study, quiet_pandapower, run_and_save
from pp_bess_mpc.study.schema.documents import existing
from pp_bess_mpc.study.schema.study import FORMAT, StudySpec
from pp_bess_mpc.study.schema.validation import study_file, study_name, validate, with_controller
from pp_bess_mpc.study.sweeps.store import PLOT, TABLE
from pp_bess_mpc.study.sweeps.sweeping import run_sweep
from pp_bess_mpc.study.sweeps.table import DONE


def execute(options: argparse.Namespace) -> int:
    """Returns the exit status."""
    if "study" in options:
        options.study = study_file(options.study)
    with terminal.plain_notes(), quiet_pandapower():
        return {"demo": _demo, "check": check, "sweep": _sweep}.get(options.command, _run)(options)


def _demo(options: argparse.Namespace) -> int:
    folder = _result_folder(options, "demo")
    weather = {} if options.weather is None else {"weather": str(existing(Path(options.weather).expanduser()))}
    document = {
        "format": FORMAT,
        "name": "Demo: the IEEE 13-bus island",
        "net": {"case": "ieee13_microgrid", "dated": True, **weather},
        "controller": {"horizon_steps": 30, "forecast": "moving_average", "plant": "pandapower"},
    }
    spec = with_controller(validate(StudySpec, document, "The demo", Path), options.controller)
    return _run_and_show(assemble(spec, "The demo", options.steps), folder, options.overwrite)


def _run(options: argparse.Namespace) -> int:
    """Also `schedule`, `size` and `host`."""
    kind = None if options.command == "run" else options.command
    folder = _result_folder(options, study_name(options.study) + (f"-{kind}" if kind else ""))
    study = open_study(options.study, options.controller, options.steps, kind)
    return _run_and_show(study, folder, options.overwrite)


def _result_folder(options: argparse.Namespace, name: str) -> Path:
    """Without --out or --overwrite, each run gets a new folder."""
    names = (Path(f"{name}{f'-{number}' if number > 1 else ''}-results") for number in itertools.count(1))
    folder = options.out or next(path for path in names if options.overwrite or not os.path.lexists(path))
    check_target(folder, options.overwrite)
    return folder


def _run_and_show(study: Study, folder: Path, overwrite: bool) -> int:
    print(terminal.describe(study))
    result = run_and_save(study, folder, overwrite=overwrite, progress=True)
    print(terminal.summary(result))
    print(f"The tables, plots and summary.json are in {folder}. Open {folder / REPORT} in a browser.")
    if result.summary["diverged_steps"] == result.summary["steps"]:
        raise BessError("The load flow diverged in every step.")
    return 0


def _sweep(options: argparse.Namespace) -> int:
    folder = options.out or Path(f"{study_name(options.study)}-sweep-results")
    table = run_sweep(options.study, None, folder, options.workers, options.scheduler, progress=True)
    print(terminal.sweep_summary(table))
    if not (table.status == DONE).any():
        raise BessError(f"Every case failed. {folder / TABLE} has the reasons.")
    print(f"The table is {folder / TABLE}, with each case's notes, and the plot {folder / PLOT}.")
    return 0
