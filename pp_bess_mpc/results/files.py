"""Saving a result into a folder, without harm to what is there."""

import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results import folder as stored
from pp_bess_mpc.results.baseline import SKIPPED, Baseline
from pp_bess_mpc.results.comparing import given_baseline, idle_baseline
from pp_bess_mpc.results.data import TABLES, RunData
from pp_bess_mpc.results.folder import PLOTS, REPORT

ReportWriter = Callable[[RunData, Baseline, Path], set[str]]
"""Writes the page and the pictures into a folder, and returns their names."""
_NAMES = {
    stored.SUMMARY,
    stored.MANIFEST,
    REPORT,
    *map(stored.table_file, (*TABLES, *stored.BASELINE_TABLES)),
    *(f"{name}.png" for name in PLOTS),
}
_UNFINISHED = Baseline(reason="Saving stopped before the baseline was stored.")


def _present(folder: Path) -> set[str]:
    return {name for name in _NAMES if os.path.lexists(folder / name)}


def _earlier(folder: Path) -> set[str]:
    """The files that an earlier result wrote. A user's own loads.csv, say, is not among them."""
    present = {name for name in _present(folder) if not (folder / name).is_dir()}
    with suppress(BessError, KeyError, TypeError):
        manifest = stored.read_document(folder / stored.MANIFEST)
        if manifest["package"] == stored.PACKAGE:
            return present & set(manifest["files"])
    with suppress(BessError, KeyError, TypeError):
        if stored.PACKAGE in stored.read_document(folder / stored.SUMMARY)["versions"]:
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


def _move_in(folder: Path, stages: list[Path], replacing: set[str]) -> None:
    """Move the staged files into the folder in place of `replacing`: all of them or, on any failure, none.

    Of two files with one name, that of the later stage counts.
    """
    aside, staged = stages[0] / "replaced", {name: stage / name for stage in stages for name in _present(stage)}
    moves = [(folder / name, aside / name) for name in sorted(replacing)]
    moves += [(staged[name], folder / name) for name in sorted(staged)]
    aside.mkdir(exist_ok=True)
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


def save(
    result: RunData,
    target: str | os.PathLike[str],
    overwrite: bool,
    baseline: bool | RunData,
    write_report: ReportWriter,
) -> Path:
    """The tables are safe before the slow part starts: in the folder, or beside an earlier result until the end."""
    if not isinstance(baseline, bool | RunData):
        raise BessError(f"baseline is a {type(baseline).__name__}. Give True, False or a Result.")
    chosen = given_baseline(result, baseline) if isinstance(baseline, RunData) else None if baseline else SKIPPED
    folder = Path(target).expanduser()
    stage, safe_in = folder / f"unfinished-{uuid.uuid4().hex[:8]}", None
    slow = stage / "report"
    try:
        check_target(folder, overwrite)
        earlier = _earlier(folder)
        slow.mkdir(parents=True)
        tables = stored.write_tables(result, stage)
        stored.write_documents(result, tables, _UNFINISHED, stage, set())
        safe_in = stage
        if not earlier:
            _move_in(folder, [stage], set())
            safe_in, earlier = folder, {stored.SUMMARY, stored.MANIFEST}
        chosen = chosen or idle_baseline(result)
        stored.write_documents(result, tables, chosen, slow, write_report(result, chosen, slow))
        _move_in(folder, [stage, slow], earlier)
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
        shutil.rmtree(slow if safe_in == stage else stage, ignore_errors=True)
    return folder
