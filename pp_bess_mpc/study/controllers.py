"""From a study's `[controller]` table to a controller on its net."""

import hashlib
import sys
import traceback
from types import ModuleType
from typing import Any

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.baselines import IdleController, SelfConsumptionController
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.control.forecast import MovingAverage, NoisyForecast
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.profiles.cells import folded
from pp_bess_mpc.study.documents import MAX_TOML_BYTES, read_bytes
from pp_bess_mpc.study.faults import Findings, reason, suggestion
from pp_bess_mpc.study.names import Names
from pp_bess_mpc.study.planning import WHOLE_PERIOD
from pp_bess_mpc.study.schema.control import ControllerSpec, CustomSpec

_BASELINES = {"idle": IdleController, "self_consumption": SelfConsumptionController}
_OF_BASELINES = {"objective", "storage", "dispatch", "three_phase"}
_FORECASTS = {"moving_average": MovingAverage, "noisy": NoisyForecast}


def without_batteries(net: Net, spec: ControllerSpec, left_out: dict[int, str], notes: list[str]) -> ControllerSpec:
    """The controller for a study whose batteries of size 0, given by index and name, are not in the net."""
    if not left_out:
        return spec
    gone = {*left_out, *map(folded, left_out.values())}
    if spec.storage is not None:
        kept = [one for one in spec.storage if (folded(one) if isinstance(one, str) else one) not in gone]
        spec = spec.model_copy(update={"storage": kept})
    has_batteries = net.storage.in_service.any() if spec.storage is None else spec.storage
    if spec.type not in ("mpc", "schedule") or has_batteries or spec.dispatch:
        return spec
    notes.append("With no battery the MPC has nothing to plan, so the net runs as it is, and nothing is curtailed.")
    return spec.model_copy(update={"type": "idle"})


def controller_options(net: Net, spec: ControllerSpec, findings: Findings) -> dict[str, Any]:
    """The arguments other than the objective. A baseline takes `storage`, `dispatch` and `three_phase` only."""
    options: dict[str, Any] = {"three_phase": spec.three_phase}
    if spec.type not in _BASELINES:
        options |= spec.given(but=("type", "objective"))
        if spec.horizon_steps is None and spec.type == "mpc":
            findings.fault("controller.horizon_steps", "It is missing. Give the number of steps to look ahead.")
        with findings.at("controller.forecast"):
            kind = spec.forecast.type
            options["forecast"] = _FORECASTS[kind](**spec.forecast.given(but=("type",))) if kind in _FORECASTS else kind
    if isinstance(spec.dispatch, dict):
        with findings.at("controller.dispatch"):
            options["dispatch"] = {}  # It stays so if a name is wrong.
            found = {table: list(map(Names(net, table).find, rows)) for table, rows in spec.dispatch.items()}
            options["dispatch"] = found
    elif spec.dispatch:
        options["dispatch"] = spec.dispatch
    for key, table in (("storage", "storage"), ("curtail", "sgen")):
        if isinstance(chosen := getattr(spec, key), list) and (key == "storage" or spec.type not in _BASELINES):
            with findings.at(f"controller.{key}"):
                options[key] = list(map(Names(net, table).find, chosen))
    return options


def add_controller(net: Net, kind: str, minutes: float, options: dict[str, Any]) -> BatteryController:
    """A whole period is planned on a copy. The net itself then gets an idle controller, which checks it."""
    if kind in WHOLE_PERIOD:
        return IdleController(net, minutes, **{key: options[key] for key in options.keys() & _OF_BASELINES})
    return _BASELINES.get(kind, MPCController)(net, minutes, **options)


def custom_term(spec: CustomSpec) -> Term:
    """Run the user's file as a module of its own, and make the term."""
    source, file = read_bytes(spec.file, MAX_TOML_BYTES), str(spec.file)
    module = ModuleType(f"pp_bess_mpc_objective_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = file, module
    try:
        exec(compile(source, file, "exec"), vars(module))
        if not callable(getattr(module, spec.term, None)):
            raise BessError(f"{file} defines no class {spec.term!r}.{suggestion(spec.term, vars(module))}")
        term = getattr(module, spec.term)(**spec.arguments)
    except BessError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        raise BessError(f"{file} failed{f' at line {lines[-1]}' if lines else ''} with {reason(error)}") from error
    if not isinstance(term, Term):
        raise BessError(f"{spec.term} in {file} is not an objective term. Derive it from pp_bess_mpc.Term.")
    return term
