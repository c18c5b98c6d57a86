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
    """Run a study with every combination of some values, and measure each case against having no battery.

    docs/guides/sweeps.md has an example, and docs/guides/reinforcement.md ranks investments with it.

    Args:
        path: The study file, or a folder with a study.toml.
        vary: The values to try, by the path to each key, as in `{"batteries.bus": [3, 7], "profiles.0.scale": [1, 2]}`.
            A position from 0 picks one entry of a list, and without it all are set. It replaces the file's `[sweep]`,
            which is the default. There may be up to 10,000 cases.
        out: A folder for sweep.csv, sweep.png and the finished cases, which a rerun skips. By default nothing is saved.
        workers: How many local processes run the cases. The default is one for each core, which needs the extra
            `sweep`. With 1 they run in this process.
        scheduler: The address of a running Dask scheduler, such as `"tcp://host:8786"`, in place of `workers`.
        files: DataFrames or Series to use in place of data files, as for `run_study`.

    Returns:
        A DataFrame with a row for each case. It has a column for each varied key, the figures of the run's summary
        (see docs/reference/result.md), and these.

        - `status`: `"done"`, `"failed"`, or in a saved table `"pending"` after Ctrl-C. `reason` says why a case failed.
        - `verdict`: `"green"`, `"amber"` or `"red"`, as in the report.
        - `saving`: the period's cost with no battery less the case's, with any change in stored energy valued. It
          leaves out the battery's price. With `[finance]` or sizing, `yearly_saving` is the same for a year.
        - `cost_unit`: what `cost` and `saving` count, which is `"money"` if the objective has prices.
        - `no_battery_cost`, `no_battery_violation_steps` and so on: the main figures of the run with no battery.
        - `baseline`: what that run is. It is `"the net's own batteries"` if those cannot be left out, because they
          stand behind converters.
        - `new_max_e_mwh`, `new_sn_mva`, `annual_price`: what a case of `type = "size"` builds.
        - `notes`: what the case assumed.

        With a `[finance]` table it also ranks the cases.

        - `investment`: what is paid at the start.
        - `yearly_cost`: the sum of `yearly_capital_cost` and `yearly_running_cost`. The lowest has the highest NPV.
        - `holds_limits`: false if a limit was passed, a load flow failed, or load went unserved with no price.
        - `rank`: 1 for the lowest `yearly_cost`. Cases that do not hold the limits come last.

    Raises:
        BessError: If the sweep itself is wrong, or no case is valid. A case that fails raises nothing.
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
