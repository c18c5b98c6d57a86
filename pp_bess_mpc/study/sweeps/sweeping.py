"""`sweep`: from a study file to one table."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from pp_bess_mpc.study.schema.validation import AnyPath, Frames, study_file, study_name
from pp_bess_mpc.study.sweeps.cases import expand
from pp_bess_mpc.study.sweeps.pool import check_pool, run_cases
from pp_bess_mpc.study.sweeps.store import Store
from pp_bess_mpc.study.sweeps.table import DONE, tabulate


def sweep(
    path: AnyPath,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    out: AnyPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    files: Frames | None = None,
) -> pd.DataFrame:
    """Run a study with every combination of some values, and return a row for each. See docs/sweeps.md.

    Args:
        path: The study file, or a folder with a study.toml.
        vary: The values to try for each key, as in `{"batteries.bus": [3, 7]}`. The default is the file's `[sweep]`.
        out: A folder for sweep.csv and sweep.png. Finished cases are kept there, and a rerun skips them.
        workers: How many local processes to use. The default is one for each core, and 1 runs without Dask.
        scheduler: The address of a Dask scheduler to use instead.
        files: DataFrames in place of files, as for `run_study`.
    """
    folder = None if out is None else Path(out)
    return run_sweep(study_file(path), vary, folder, workers, scheduler, progress=False, files=files)


def run_sweep(
    file: Path,
    vary: Mapping[str, Any] | None,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
    files: Frames | None = None,
) -> pd.DataFrame:
    check_pool(workers, scheduler)
    cases, contents = expand(file, vary, files)
    store = None if out is None else Store(out.expanduser(), cases)
    valid = {case.key: case for case in cases if not case.fault}
    outcomes = {key: stored for key, case in valid.items() if store and (stored := store.finished(case))}
    waiting = [case for key, case in valid.items() if key not in outcomes]
    if progress and outcomes:
        tqdm.write(f"Cases finished earlier, with the same inputs: {len(outcomes)}.")
    hidden = None if progress and waiting else True  # With None, tqdm writes to a terminal only.
    try:
        with closing(run_cases(waiting, contents, workers, scheduler)) as finishing:
            for case, outcome in tqdm(finishing, total=len(waiting), unit="case", disable=hidden):
                outcomes[case.key] = outcome
                if store and "summary" in outcome:
                    store.keep(case, outcome)
    except KeyboardInterrupt as error:
        if store:
            error.add_note(f"{len(outcomes)} of {len(valid)} cases are saved in {out}. Run the sweep again to go on.")
        raise
    finally:
        table = tabulate(cases, outcomes)
        if store:
            study = next(iter(valid.values())).document
            _save(table, store, study.get("name") or study_name(file), study.get("currency"))
    return table


def _save(table: pd.DataFrame, store: Store, title: str, currency: str | None) -> None:
    from pp_bess_mpc.study.sweeps.plot import picture

    store.write_table(table)
    if (table.status == DONE).any():
        store.write_plot(picture(table, title, currency))
