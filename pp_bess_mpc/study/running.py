"""Running a study, and keeping what was done if the run stops early."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.running import note_divergence, progress_bar
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.outages.riding_through import ride_through
from pp_bess_mpc.report.headline.investment import size_figures
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.files import BASELINE, REPORT, check_target, save
from pp_bess_mpc.results.other_runs import CLOSED_LOOP, NPV_BY_SIZE, SCHEDULE, SETS_ALONE, WITHOUT, set_beside
from pp_bess_mpc.study.appraising import add_missing_runs, keep_finance
from pp_bess_mpc.study.assembly import Study, assemble
from pp_bess_mpc.study.schema.grids import RideThroughSpec
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.schema.validation import AnyPath, Frames, load, study_file, study_name, with_controller

_PENDING = {
    WITHOUT: "with nothing new",
    CLOSED_LOOP: "in closed loop",
    NPV_BY_SIZE: "with other sizes",
    SCHEDULE: "as the best schedule",
    SETS_ALONE: "on the sets alone",
}


def run_study(
    path: AnyPath,
    *,
    controller: AnyPath | None = None,
    steps: int | None = None,
    out: AnyPath | None = None,
    overwrite: bool = False,
    files: Frames | None = None,
) -> Result:
    """Run a study file, as `pp-bess-mpc run` does.

    Each assumption gives a `BessWarning`, and stays in the result's notes. Only run studies that you trust: a net's
    file can import modules, and a study can name Python code. docs/guides/study-files.md has an example, and
    docs/reference/study-file.md every key.

    Args:
        path: The study file, or a folder with a study.toml.
        controller: The path of a controller file, whose keys replace those of the study's `[controller]`.
        steps: Run only so many steps from the period's start. By default, the whole period.
        out: A folder for the tables, the plots and the report. If the run is interrupted or fails, the steps so far
            are saved there. By default nothing is saved.
        overwrite: Replace an earlier result in `out`. Without it, such a folder is refused before the run begins.
        files: DataFrames or Series to use in place of data files, as in `{"meter.csv": frame}`. Each key is the path as
            the study writes it.

    Returns:
        The `Result`. If the controller's `type` is `"schedule"`, `"size"` or `"host"`, it is that command's.

    Raises:
        BessError: If the study or its files have faults. The message lists them, each with its key.
    """
    if out is not None:
        check_target(Path(out), overwrite)
    with quiet_pandapower():
        study = open_study(path, controller, steps, files=files)
        if out is None:
            return run(study)
        return run_and_save(study, Path(out), overwrite=overwrite, progress=False)


def open_study(
    path: AnyPath, controller: AnyPath | None, steps: int | None, kind: str | None = None, files: Frames | None = None
) -> Study:
    """`kind` replaces the controller's type."""
    file = study_file(path)
    origin = str(file) if controller is None else f"{file} with {controller}"
    spec = with_controller(load(StudySpec, file, files), controller)
    if kind is not None:
        spec = spec.model_copy(update={"controller": spec.controller.model_copy(update={"type": kind})})
    return assemble(spec.model_copy(update={"name": spec.name or study_name(file)}), origin, steps)


@contextmanager
def quiet_pandapower() -> Iterator[None]:
    """Silence pandapower's log, which has a hint about numba at each load flow. The result reports any divergence."""
    logger = logging.getLogger("pandapower")
    silent, propagate = logging.NullHandler(), logger.propagate
    logger.addHandler(silent)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(silent)
        logger.propagate = propagate


@contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], None]]:
    """Ctrl-C takes effect at the next call of the yielded function, and a second one at once.

    A solver would take an interrupt for its own failure, and the step would get the fallback.
    """
    pressed: list[int] = []

    def check() -> None:
        if pressed:
            raise KeyboardInterrupt

    def handle(number: int, _: Any) -> None:
        check()
        pressed.append(number)

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield check
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    check()


def run(study: Study, progress: bool = False, keep: Callable[[Result], None] = lambda _: None) -> Result:
    """`keep` gets the result once its steps are done, since riding through may still take long."""
    for note in study.notes:
        warnings.warn(note, BessWarning, stacklevel=3)
    # A fault in a rule shows before the study's own run has begun.
    beside = {name: _time_series(study, *rule, progress) for name, rule in study.rules.items()}
    if study.planned is None:
        result, net = _time_series(study, study.net, study.controller, progress), study.net
    else:
        result, net = study.planned(progress)
    keep(result)
    for name, other in beside.items():
        set_beside(result, name, other)
    _keep_ride_through(net, result, study.ride_through)
    add_missing_runs(result, study.for_the_report)
    return _labelled(study, result)


def _keep_ride_through(net: Net, result: Result, spec: RideThroughSpec | None) -> None:
    """The run is done, so a fault that shows only now becomes a note, as when sizing has bought no battery."""
    if spec is not None:
        try:
            ride_through(net, result, **spec.given())
        except BessError as error:
            result.notes.append(f"[ride_through] was left out. {error}")


def _time_series(study: Study, net: Net, controller: BatteryController, progress: bool) -> Result:
    with progress_bar(len(study.steps), progress) as show, _deferred_interrupt() as check:

        def between_steps(done: int) -> None:
            show(done)
            check()

        controller._run_steps(net, list(study.steps), study.plant, between_steps)
    return controller.result


def first_step(study: Study) -> Result:
    """Run that step alone, which shows whether the net can be solved at all. It changes the study's net."""
    study.controller._run_steps(study.net, list(study.steps[:1]), "pandapower")
    return study.controller.result


def _labelled(study: Study, result: Result) -> Result:
    result.title, result.currency = study.name, study.currency
    result.summary["partial"] = len(result.steps) < len(study.steps)
    note_divergence(result)
    keep_finance(result, study.finance)
    result.notes = list(dict.fromkeys(study.notes + result.notes))
    return result


def run_and_save(study: Study, folder: Path, *, overwrite: bool, progress: bool) -> Result:
    """Whatever stops the run is raised again, with a note on what was saved."""
    finished: list[Result] = []
    try:
        result = run(study, progress, finished.append)
    except (Exception, KeyboardInterrupt) as error:
        try:
            result = _labelled(study, finished[0] if finished else study.controller.result)
        except BessError:
            error.add_note("No step was finished, so nothing was saved.")
        else:
            result.save(folder, overwrite=overwrite, baseline=False)
            marked = ", marked as partial" if result.summary["partial"] else ""
            error.add_note(f"{len(result.steps)} of {len(study.steps)} steps are saved in {folder}{marked}.")
        raise
    if not progress:
        result.save(folder, overwrite=overwrite)
        return result
    from pp_bess_mpc.report.page import write_report  # It loads matplotlib.

    for figure in size_figures(result):
        tqdm.write(f"{figure.label}: {figure.value} {figure.context}".strip())
    save(result, folder, overwrite, True, write_report, partial(_announce, study))
    return result


def _announce(study: Study, part: str) -> None:
    """Say which part of the saving begins. All earlier ones are on disk by then."""
    if part == REPORT:
        tqdm.write("Writing the report.", sys.stderr)
    elif part == BASELINE:
        how = "with no plan" if study.controller.dispatch else "with idle batteries"
        tqdm.write(f"Running the same steps {how}, as the baseline.")
    else:
        tqdm.write(f"For the report, running the same steps {_PENDING[part]}.")
