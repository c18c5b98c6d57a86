"""Running one case, from its settings and its files' contents alone."""

import os
import tempfile
import threading
import warnings
from pathlib import Path, PureWindowsPath
from typing import Any

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.files.opening import NamedFrame
from pp_bess_mpc.report.headline.saving import cost_unit
from pp_bess_mpc.report.headline.verdict import verdict
from pp_bess_mpc.result import Result
from pp_bess_mpc.study.assembly import assemble
from pp_bess_mpc.study.faults import reason
from pp_bess_mpc.study.running import quiet_pandapower, run
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.schema.validation import validate
from pp_bess_mpc.study.sweeps.cases import Case, Content, versions
from pp_bess_mpc.study.sweeps.no_battery import beside_no_battery
from pp_bess_mpc.study.sweeps.ranking import yearly_costs

Outcome = dict[str, Any]
"""A finished case has `summary`, `comparison`, `yearly`, `cost_unit`, `verdict` and `notes`, a failed one `reason`."""
_ONE_AT_A_TIME = threading.Lock()
"""A Dask worker may have several threads, but cvxpy and the warning filters are shared by the process."""


def run_case(case: Case, *contents: Content) -> Outcome:
    """`contents` follow `case.files`."""
    with _ONE_AT_A_TIME, quiet_pandapower(), warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore")
        paths = {
            written: Path(folder, str(number), PureWindowsPath(written.strip()).name)
            for number, written in enumerate(case.files)
        }

        def as_written(text: str) -> str:
            for written, path in paths.items():
                text = text.replace(os.fspath(path), written)
            return text

        try:
            _check_versions(case)
            found: dict[str, Path | NamedFrame] = dict(paths)
            for (written, path), content in zip(paths.items(), contents, strict=True):
                if isinstance(content, bytes):
                    path.parent.mkdir()
                    path.write_bytes(content)
                else:
                    found[written] = NamedFrame(written, content)
            spec = validate(StudySpec, case.document, case.origin, found.__getitem__)
            # As part of a sweep, the case needs no investment under [finance].
            study = assemble(spec.model_copy(update={"sweep": case.values}), case.origin)
            result = run(study)
            comparison, notes = beside_no_battery(case, spec, study.net, result)
            costs: dict[str, Any] = {}
            if spec.finance is not None:
                costs, doubts = yearly_costs(result, spec.finance, case.purchases, comparison.get("yearly_saving"))
                notes += doubts
        except Exception as error:
            return {"reason": as_written(reason(error))}
        notes = list(map(as_written, result.notes + notes))
        return {
            "summary": result.summary | _built(result),
            "comparison": comparison,
            "yearly": costs,
            "cost_unit": cost_unit(result),
            "verdict": verdict(result).colour,
            "notes": notes,
        }


def _built(result: Result) -> dict[str, float]:
    """The totals of a case that chose sizes."""
    names = {"max_e_mwh": "new_max_e_mwh", "sn_mva": "new_sn_mva", "annual_price": "annual_price"}
    return {name: float(result.sizing[column].sum()) for column, name in names.items() if column in result.sizing}


def _check_versions(case: Case) -> None:
    """The case is cached under the client's versions. An optional package that one side lacks is not in use."""
    for package, own in versions().items():
        if own and case.versions.get(package) not in (own, None):
            raise BessError(
                f"The worker has {package} {own} and the client {case.versions[package]}. Install the same on both."
            )
