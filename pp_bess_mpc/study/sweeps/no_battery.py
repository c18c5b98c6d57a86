"""The study with no battery, which each case of a sweep is measured against."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pp_bess_mpc.grid.model.converters import MARK, find_converters
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.report.headline.remarks import unequal_service
from pp_bess_mpc.report.headline.saving import saving, yearly_saving
from pp_bess_mpc.report.wording import counted
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.comparing import given_baseline
from pp_bess_mpc.study.assembly import assemble
from pp_bess_mpc.study.faults import reason
from pp_bess_mpc.study.running import run
from pp_bess_mpc.study.schema.control import ControllerSpec
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.schema.units import BatterySpec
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
_KEPT_KEYS = ("objective", "dispatch", "three_phase", "plant")
"""Those of the controller that the run with no battery depends on."""
PREFIX = "no_battery_"
NO_BATTERY, OWN_BATTERIES = "no battery", "the net's own batteries"
_TOKEN_HOURS = 1e-5
"""How long a stand-in for a grid-forming battery lasts at full power."""
_last: dict[str, Result | str] = {}
"""The last such run in this process, or why there is none. Most sweeps need the same one for all their cases."""


def beside_no_battery(case: Case, spec: StudySpec, net: Net, result: Result) -> tuple[dict[str, Any], list[str]]:
    """The case's saving and the figures with no battery, by the table's column, and notes. `net` is the case's."""
    has_sets = result.summary["generator_mwh"] is not None
    added = [one for one in spec.batteries if one.max_e_mwh and one.sn_mva]
    holders = [one for one in added if one.converter is not None]
    has_own_holders = sum(one.element == "storage" for one in find_converters(net)[0]) > len(holders)
    has_slack = pd.isna(numbers(net.ext_grid, MARK)).any() or net.gen.slack.any()
    stand_ins = []
    if has_own_holders and not (added or has_sets):
        return _none("The net's own batteries are behind converters, so they cannot stand idle.")
    if not has_own_holders and (has_sets or not has_slack):
        if not has_sets and spec.controller.shed_price is None:
            return _none("The island has no generator to run on. Give a shed_price, to value the load that is served.")
        stand_ins = [_stand_in(one, net) for one in holders]

    kind = "self_consumption" if has_own_holders and has_sets and not result.summary["import_mwh"] else "idle"
    shared = [kind, *(case.document.get("controller", {}).get(name) for name in _KEPT_KEYS)]
    changed = {"batteries": [(one.bus, one.sn_mva) for one in stand_ins], "controller": shared, "sizing": None}
    changed |= {"finance": None} if "finance" in case.document else {}
    key = replace(case, document=case.document | changed, purchases=[]).key
    if key not in _last:
        _last.clear()
        _last[key] = _run_without(spec, kind, stand_ins, case.origin)
    if isinstance(other := _last[key], str):
        return _none(other)

    baseline = given_baseline(result, other)
    gain, figures = saving(result, baseline), FIGURES + (THREE_PHASE_FIGURES if spec.controller.three_phase else ())
    columns = {"saving": gain and gain.total, "baseline": OWN_BATTERIES if has_own_holders else NO_BATTERY}
    if spec.controller.type == "size" or spec.finance is not None:
        columns["yearly_saving"] = yearly_saving(result, baseline)
    notes = _doubts(other.summary, case, spec) if gain else []
    return columns | {PREFIX + name: other.summary[name] for name in figures}, notes + unequal_service(result, baseline)


def _doubts(without: dict[str, Any], case: Case, spec: StudySpec) -> list[str]:
    """Why the saving may not be what the case is worth. `without` is the summary of the run with no battery."""
    notes = []
    if steps := without["violation_steps"]:
        loading = without["max_loading_percent"] or 0.0
        overload = f", at up to {loading:.0f} % loading" if loading > 100 else ""
        notes.append(
            f"The saving is measured against a run that passes limits in {counted(steps, 'step')}{overload}, "
            "and pays nothing for that."
        )
    if not all(one.is_battery for one in case.purchases):
        notes.append(
            "The run with no battery has the case's other investments too, so the saving leaves out their gain."
        )
    return notes + ["Compare the cases by yearly_cost."] * bool(notes and spec.finance)


def name_of_baseline(table: pd.DataFrame) -> str:
    """What a sweep's cases were measured against."""
    return " or ".join(sorted(set(table.get("baseline", ())) - {""})) or NO_BATTERY


def _none(why: str) -> tuple[dict[str, Any], list[str]]:
    return {}, [f"There is no case without a battery to compare with. {why}"]


def _stand_in(battery: BatterySpec, net: Net) -> BatterySpec:
    """A lossless converter with next to no energy. It forms the island's grid, as the generators themselves would."""
    sn_mva = float(sum(numbers(net[table], "max_p_mw", 0.0).sum() for table in ("gen", "sgen"))) or battery.sn_mva
    size = {"bus": battery.bus, "max_e_mwh": _TOKEN_HOURS * sn_mva, "sn_mva": sn_mva, "efficiency": 1.0}
    return BatterySpec.model_validate(size | {"converter": {"r_f_ohm": 0.0, "r_c_ohm": 0.0, "c_f_uf": 0.0}})


def _run_without(spec: StudySpec, kind: str, stand_ins: list[BatterySpec], origin: str) -> Result | str:
    """The study's batteries are left out, and the net's own get no plan. Generators follow the load."""
    kept = {name: getattr(spec.controller, name) for name in _KEPT_KEYS}
    rule = ControllerSpec(**kept).model_copy(update={"type": kind})
    try:
        return run(
            assemble(spec.model_copy(update={"batteries": stand_ins, "controller": rule, "ride_through": None}), origin)
        )
    except Exception as error:  # The case itself is done, whatever becomes of this run.
        return reason(error)
