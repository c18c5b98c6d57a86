"""Saving a result without harm to what its folder holds, and without loss if that is interrupted."""

import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results import folder as stored
from pp_bess_mpc.results.baseline import SKIPPED, Baseline
from pp_bess_mpc.results.comparing import given_baseline, idle_baseline
from pp_bess_mpc.results.data import TABLES, RunData
from pp_bess_mpc.results.folder import PLOTS, REPORT
from pp_bess_mpc.results.other_runs import NPV_BY_SIZE, run_pending
from pp_bess_mpc.results.versions import PACKAGE

ReportWriter = Callable[[RunData, Baseline, Path], set[str]]
"""Writes the page and the pictures into a folder, and returns their names."""
BASELINE = "baseline"
_NAMES = {
    stored.SUMMARY,
    stored.MANIFEST,
    REPORT,
    *map(stored.table_file, (*TABLES, *stored.BASELINE_TABLES)),
    *(f"{name}.png" for name in PLOTS),
}
_UNFINISHED = Baseline(reason="Saving stopped before the runs for the report were finished.")


def _present(folder: Path) -> set[str]:
    return {name for name in _NAMES if os.path.lexists(folder / name)}


def _earlier(folder: Path) -> set[str]:
    """The files that an earlier result wrote. A user's own loads.csv, say, is not among them."""
    present = {name for name in _present(folder) if not (folder / name).is_dir()}
    with suppress(BessError, KeyError, TypeError):
        manifest = stored.read_document(folder / stored.MANIFEST)
        if manifest["package"] == PACKAGE:
            return present & set(manifest["files"])
    with suppress(BessError, KeyError, TypeError):
        if PACKAGE in stored.read_document(folder / stored.SUMMARY)["versions"]:
            return present
    return set()


def check_target(folder: str | os.PathLike[str], overwrite: bool) -> None:
    """Raise the error that `Result.save` would, so that it can come before a long run. Nothing is created."""
    folder = Path(folder).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise BessError(f"Cannot save in {folder}: {nearest} is not a folder. Choose another folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise BessError(f"Cannot save in {folder}: you may not write to {nearest}. Choose another folder.")
    earlier = _earlier(folder)
    if foreign := sorted(_present(folder) - earlier):
        raise BessError(
            f"Saving in {folder} would replace {', '.join(foreign)}, which no saved result there accounts for. "
            "Choose another folder, or move them away."
        )
    if earlier and not overwrite:
        raise BessError(
            f"{folder} already holds a result. Choose another folder, or replace it with overwrite=True "
            "(--overwrite on the command line)."
        )


def _move_in(folder: Path, stage: Path, replacing: set[str]) -> None:
    """Move the staged files into the folder in place of `replacing`: all of them or, on any failure, none."""
    aside = stage / "replaced"
    moves = [(folder / name, aside / name) for name in sorted(replacing)]
    moves += [(stage / name, folder / name) for name in sorted(_present(stage))]
    aside.mkdir()
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        aside.rmdir()
        raise
    shutil.rmtree(aside)


class _GrowingResult:
    """A result on disk that gets its parts one by one, and can be loaded after each."""

    def __init__(self, result: RunData, home: Path, scratch: Path) -> None:
        self._result, self._home, self._scratch = result, home, scratch
        self._descriptions: dict[str, Any] = {}
        self._baseline = _UNFINISHED

    def add_tables(self, *names: str) -> None:
        self._add({name: getattr(self._result, name) for name in names}, set())

    def add_baseline(self, baseline: Baseline) -> None:
        self._baseline = baseline
        self._add(stored.baseline_tables(baseline), set())

    def add_report(self, write_report: ReportWriter) -> None:
        self._add({}, write_report(self._result, self._baseline, self._scratch))

    def _add(self, frames: dict[str, pd.DataFrame], files: set[str]) -> None:
        self._descriptions |= stored.write_tables(frames, self._scratch)
        stored.write_documents(self._result, self._descriptions, self._baseline, self._scratch, files)
        _move_in(self._home, self._scratch, _present(self._scratch) & _present(self._home))


def save(
    result: RunData,
    target: str | os.PathLike[str],
    overwrite: bool,
    baseline: bool | RunData,
    write_report: ReportWriter,
    announce: Callable[[str], None] = lambda _: None,
) -> Path:
    """Whatever is finished is on disk before the next slow run starts.

    An earlier result stays in the folder until the new one is complete. Meanwhile the new one grows in a subfolder.
    `announce` is called as each part begins, with `BASELINE`, the name of a further run, or `REPORT`.
    """
    if not isinstance(baseline, bool | RunData):
        raise BessError(f"baseline is a {type(baseline).__name__}. Give True, False or a Result.")
    if isinstance(baseline, RunData):
        known: Baseline | None = given_baseline(result, baseline)
    else:
        known = result._baseline if baseline else SKIPPED
    folder = Path(target).expanduser()
    stage, safe_in = folder / f"unfinished-{uuid.uuid4().hex[:8]}", None
    scratch = stage / "scratch"
    try:
        check_target(folder, overwrite)
        earlier = _earlier(folder)
        home = stage if earlier else folder
        scratch.mkdir(parents=True)
        on_disk = _GrowingResult(result, home, scratch)
        on_disk.add_tables(*TABLES)
        safe_in = home
        # The baseline comes first. It is the quickest run, and no saving can be given without it.
        if known is None and result._idle is not None:
            announce(BASELINE)
        on_disk.add_baseline(known or idle_baseline(result))
        if baseline is not False:
            run_pending(result, announce, after_each=lambda: on_disk.add_tables("other_runs", NPV_BY_SIZE))
        announce(REPORT)
        on_disk.add_report(write_report)
        if earlier:
            _move_in(folder, stage, earlier)
            safe_in = folder
    except BaseException as error:
        kept = f" The tables and the summary are in {safe_in}, where Result.load reads them." if safe_in else ""
        if isinstance(error, OSError):
            raise BessError(
                f"Cannot save in {folder}: {error}. Close any program that has its files open, free some space or "
                f"choose another folder.{kept}"
            ) from error
        if kept:
            error.add_note(kept.strip())
        raise
    finally:
        shutil.rmtree(scratch if safe_in == stage else stage, ignore_errors=True)
    return folder
