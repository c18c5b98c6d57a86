"""The study with no battery, which each case of a sweep is measured against."""

from dataclasses import replace
from typing import Any

from pp_bess_mpc.grid.converters import find_converters
from pp_bess_mpc.report.saving import saving
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.comparing import given_baseline
from pp_bess_mpc.study.assembly import assemble
from pp_bess_mpc.study.faults import reason
from pp_bess_mpc.study.running import run
from pp_bess_mpc.study.schema.control import ControllerSpec
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.sweeps.cases import Case

FIGURES = (
    "cost",
    "mean_loss_kw",
    "violation_steps",
    "peak_import_mw",
    "min_vm_pu",
    "max_loading_percent",
    "diverged_steps",
)
THREE_PHASE_FIGURES = ("max_unbalance_percent",)
_KEPT_KEYS = ("objective", "dispatch", "three_phase")
"""Those of the controller that the run with no battery depends on."""
PREFIX = "no_battery_"
_last: dict[str, Result | str] = {}
"""The last such run in this process, or why there is none. Most sweeps need the same one for all their cases."""


def beside_no_battery(case: Case, spec: StudySpec, result: Result) -> tuple[dict[str, Any], list[str]]:
    """The case's saving and the figures with no battery, by the table's column, and a note if there are none."""
    shared = [case.document.get("controller", {}).get(name) for name in _KEPT_KEYS]
    key = replace(case, document=case.document | {"batteries": [], "controller": shared, "sizing": None}).key
    if key not in _last:
        _last.clear()
        _last[key] = _run_without(spec, case.origin)
    if isinstance(other := _last[key], str):
        return {}, [f"There is no case without a battery to compare with. {other}"]
    gain = saving(result, given_baseline(result, other))
    figures = FIGURES + (THREE_PHASE_FIGURES if spec.controller.three_phase else ())
    return {"saving": gain and gain.total, **{PREFIX + name: other.summary[name] for name in figures}}, []


def _run_without(spec: StudySpec, origin: str) -> Result | str:
    """The study's batteries are left out, and the net's own stand idle. Generators follow the load."""
    idle = ControllerSpec(type="idle", **{name: getattr(spec.controller, name) for name in _KEPT_KEYS})
    try:
        study = assemble(spec.model_copy(update={"batteries": [], "controller": idle}), origin)
        if any(converter.element == "storage" for converter in find_converters(study.net)[0]):
            return "The net's own batteries are behind converters, so they cannot stand idle."
        return run(study)
    except Exception as error:  # The case itself is done, whatever becomes of this run.
        return reason(error)
