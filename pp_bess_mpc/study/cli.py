"""The command `pp-bess-mpc`."""

import argparse
import io
import itertools
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from pp_bess_mpc import __version__
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.results.files import REPORT, check_target
from pp_bess_mpc.study import screen
from pp_bess_mpc.study.assembly import Study, assemble
from pp_bess_mpc.study.documents import existing, read_toml
from pp_bess_mpc.study.faults import reason
from pp_bess_mpc.study.running import first_step, open_study, quiet_pandapower, run_and_save
from pp_bess_mpc.study.schema import FORMAT, StudySpec
from pp_bess_mpc.study.sweeps.cases import expand
from pp_bess_mpc.study.sweeps.store import PLOT, TABLE
from pp_bess_mpc.study.sweeps.sweeping import run_sweep
from pp_bess_mpc.study.sweeps.table import DONE
from pp_bess_mpc.study.validation import study_file, study_name, validate, with_controller

FAILED, INTERRUPTED = 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        with screen.plain_notes(), quiet_pandapower():
            return int(options.command(options))
    except (Exception, KeyboardInterrupt) as error:
        stopped = isinstance(error, KeyboardInterrupt)
        lines = ["Interrupted." if stopped else f"Error: {reason(error)}", *getattr(error, "__notes__", ())]
        if not isinstance(error, BessError | OSError | KeyboardInterrupt):
            lines.append("This was not foreseen. In Python, pp_bess_mpc.run_study gives the traceback.")
        print(*lines, sep="\n", file=sys.stderr)
        return INTERRUPTED if stopped else FAILED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pp-bess-mpc", description="Model predictive control of batteries in pandapower nets.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"pp-bess-mpc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="demo | run | check | sweep")
    demo, run, check, sweep = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in (
            ("demo", "Run the IEEE 13-bus island for 600 minutes."),
            ("run", "Run a study file, and save its tables, plots and report."),
            ("check", "List a study's faults and assumptions, and try its first step."),
            ("sweep", "Run a study with every combination in its [sweep] table."),
        )
    )
    for command, function in ((demo, _demo), (run, _run), (check, _check), (sweep, _sweep)):
        command.set_defaults(command=function)
    for command in (run, check, sweep):
        command.add_argument("study", type=study_file, help="a study file, or a folder with a study.toml")
    demo.add_argument("--weather", metavar="FILE", help="measured irradiance, in place of the modelled weather")
    for command in (demo, run, check):
        command.add_argument("--controller", metavar="FILE", help="a file whose keys replace those of [controller]")
    for command in (demo, run, sweep):
        command.add_argument("--out", metavar="DIR", type=Path, help="the folder for the results")
    for command in (demo, run):
        command.add_argument("--overwrite", action="store_true", help="replace an earlier result in that folder")
        command.add_argument("--steps", metavar="N", type=int, help="run only the first N steps")
    sweep.add_argument("--workers", metavar="N", type=int, help="local processes (default: one a core; 1: no Dask)")
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="an existing Dask scheduler to use instead")
    return parser


def _demo(options: argparse.Namespace) -> int:
    folder = _result_folder(options, "demo")
    weather = {} if options.weather is None else {"weather": str(existing(Path(options.weather).expanduser()))}
    document = {
        "format": FORMAT,
        "net": {"case": "ieee13_microgrid", **weather},
        "controller": {"horizon_steps": 30, "forecast": "moving_average"},
    }
    spec = with_controller(validate(StudySpec, document, "The demo", Path), options.controller)
    # In an island the idle baseline takes as long as the run itself.
    return _run_and_show(assemble(spec, "The demo", options.steps), folder, options.overwrite, baseline=False)


def _run(options: argparse.Namespace) -> int:
    folder = _result_folder(options, study_name(options.study))
    study = open_study(options.study, options.controller, options.steps)
    return _run_and_show(study, folder, options.overwrite, baseline=True)


def _result_folder(options: argparse.Namespace, name: str) -> Path:
    """Without --out or --overwrite, each run gets a new folder."""
    names = (Path(f"{name}{f'-{number}' if number > 1 else ''}-results") for number in itertools.count(1))
    folder = options.out or next(path for path in names if options.overwrite or not os.path.lexists(path))
    check_target(folder, options.overwrite)
    return folder


def _run_and_show(study: Study, folder: Path, overwrite: bool, baseline: bool) -> int:
    print(screen.describe(study))
    result = run_and_save(study, folder, overwrite=overwrite, baseline=baseline, progress=True)
    print(screen.summary(result))
    print(f"The tables, plots and summary.json are in {folder}. Open {folder / REPORT} in a browser.")
    if result.summary["diverged_steps"] == result.summary["steps"]:
        raise BessError("The load flow diverged in every step.")
    return 0


def _check(options: argparse.Namespace) -> int:
    study = open_study(options.study, options.controller, None)
    cases = expand(options.study, None)[0] if read_toml(options.study).get("sweep") else []
    if faults := [case for case in cases if case.fault]:
        raise BessError(
            f"{len(faults)} of the sweep's {len(cases)} cases are not valid. In the first, {faults[0].fault}"
        )
    print(screen.describe(study))
    for note in study.notes:
        warnings.warn(note, BessWarning, stacklevel=1)
    first = first_step(study)
    if first.summary["diverged_steps"]:
        raise BessError(
            f"The load flow of the first step, {study.steps[0]}, diverges. Check the profiles' units and the net."
        )
    print(screen.first_step(first))
    print("The study is ready to run." + (f" Its sweep has {len(cases)} cases." if cases else ""))
    return 0


def _sweep(options: argparse.Namespace) -> int:
    folder = options.out or Path(f"{study_name(options.study)}-sweep-results")
    table = run_sweep(options.study, None, folder, options.workers, options.scheduler, progress=True)
    print(screen.sweep_summary(table))
    if not (table.status == DONE).any():
        raise BessError(f"Every case failed. {folder / TABLE} has the reasons.")
    print(f"The table is {folder / TABLE}, with each case's notes, and the plot {folder / PLOT}.")
    return 0
