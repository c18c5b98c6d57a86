"""The command `pp-bess-mpc`: its flags and exit status. It imports nothing slow until there is work to do."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from pp_bess_mpc import __version__
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.study.commands.starting import ready_studies, write_study
from pp_bess_mpc.study.faults import reason

FAILED, INTERRUPTED = 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        if options.command == "new":
            print(f"Wrote {', '.join(write_study(options.folder, options.like))} to {options.folder}.")
            command = {"site": "size", "reinforcement": "sweep"}.get(options.like, "run")
            print(f"Edit its study.toml, or try it as it is: pp-bess-mpc {command} {options.folder}")
            return 0
        from pp_bess_mpc.study.commands.actions import execute

        return execute(options)
    except (Exception, KeyboardInterrupt) as error:
        stopped = isinstance(error, KeyboardInterrupt)
        lines = ["Interrupted." if stopped else f"Error: {reason(error)}", *getattr(error, "__notes__", ())]
        if not isinstance(error, BessError | OSError | KeyboardInterrupt):
            lines.append("This was not foreseen. In Python, pp_bess_mpc.run_study gives the traceback.")
        print(*lines, sep="\n", file=sys.stderr)
        return INTERRUPTED if stopped else FAILED


def build_parser() -> argparse.ArgumentParser:
    """docs/reference/commands.md is made from it."""
    parser = argparse.ArgumentParser(
        prog="pp-bess-mpc", description="Model predictive control of batteries in pandapower nets.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"pp-bess-mpc {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="new | demo | run | schedule | size | host | check | sweep"
    )
    new, demo, run, schedule, size, host, check, sweep = (
        commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in (
            ("new", "Write a study to start from, with comments and sample data."),
            ("demo", "Run the IEEE 13-bus island from 06:00 to 16:00, and compare it with having no plan."),
            ("run", "Run a study file, and save its tables, plots and report."),
            ("schedule", "Plan a study's whole period at once, for the best that is possible."),
            ("size", "Choose the sizes and sites of the batteries in a study's [sizing] table."),
            ("host", "Find how far the generation or load in a study's [hosting] table can grow."),
            ("check", "List a study's faults and assumptions, and try its first step."),
            ("sweep", "Run a study with every combination in its [sweep] table."),
        )
    )
    new.add_argument("folder", metavar="FOLDER", type=Path, help="where to write it. No file there is replaced")
    like = f"the ready study to copy: one of {', '.join(ready_studies())} (default: site)"
    new.add_argument("--like", metavar="NAME", default="site", help=like)
    runs = run, schedule, size, host
    for command in (*runs, check, sweep):
        command.add_argument("study", metavar="STUDY", help="a study file, or a folder with a study.toml")
    weather = "measured irradiance (ghi, in W/m2) and air temperature from 06:00 to 16:00 (default: modelled weather)"
    demo.add_argument("--weather", metavar="FILE", help=weather)
    for command in (demo, *runs, check):
        command.add_argument("--controller", metavar="FILE", help="a file whose keys replace those of [controller]")
    for command in (demo, *runs):
        out = "the folder for the results (default: a new one, named after the study)"
        command.add_argument("--out", metavar="DIR", type=Path, help=out)
        command.add_argument("--overwrite", action="store_true", help="replace an earlier result in that folder")
        command.add_argument("--steps", metavar="N", type=int, help="run only the first N steps")
    out = "the folder for the results. Cases that it holds already are not run again (default: NAME-sweep-results)"
    sweep.add_argument("--out", metavar="DIR", type=Path, help=out)
    workers = "how many local processes run the cases. With 1, Dask is not needed (default: one for each core)"
    sweep.add_argument("--workers", metavar="N", type=int, help=workers)
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, in place of local processes")
    return parser
