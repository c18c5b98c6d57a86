"""From a study's `[controller]` table to a controller on its net."""

from typing import Any

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.baselines import IdleController, RuleController, SelfConsumptionController
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.forecasting.forecasters import MovingAverage, NoisyForecast
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.comparison import checked_rules
from pp_bess_mpc.planning.scheduling import without_our_controllers
from pp_bess_mpc.profiles.table.cells import folded
from pp_bess_mpc.simulation.policies.own_rule import Rule
from pp_bess_mpc.study.control.own_code import own_rule
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.net.names import Names
from pp_bess_mpc.study.planning import WHOLE_PERIOD
from pp_bess_mpc.study.schema.control import ControllerSpec

_BASELINES = {"idle": IdleController, "self_consumption": SelfConsumptionController, "rule": RuleController}
_OF_BASELINES = {"objective", "storage", "dispatch", "three_phase"}
_FORECASTS = {"moving_average": MovingAverage, "noisy": NoisyForecast}
_WITHOUT_RULES = {
    "size": "controller.rules has no effect in sizing. Add the sized batteries to the study, and run it.",
    "host": "controller.rules has no effect on a hosting capacity.",
}


def without_batteries(net: Net, spec: ControllerSpec, left_out: dict[int, str], notes: list[str]) -> ControllerSpec:
    """The controller for a study that may have no battery. Those of size 0 are `left_out`, by index and name."""
    gone = {*left_out, *map(folded, left_out.values())}
    if spec.storage is not None:
        kept = [one for one in spec.storage if (folded(one) if isinstance(one, str) else one) not in gone]
        spec = spec.model_copy(update={"storage": kept})
    has_batteries = net.storage.in_service.any() if spec.storage is None else spec.storage
    if spec.type not in ("mpc", "schedule") or has_batteries or spec.dispatch:
        return spec
    if spec.curtail or spec.curtail_price is not None:
        notes.append("There is no battery, so all that the plan can do is to curtail, if that is needed.")
        return spec.model_copy(update={"type": "schedule"})
    if not left_out:
        return spec
    notes.append("With no battery the MPC has nothing to plan, so the net runs as it is, and nothing is curtailed.")
    return spec.model_copy(update={"type": "idle"})


def controller_options(net: Net, spec: ControllerSpec, findings: Findings) -> dict[str, Any]:
    """The arguments other than the objective. A baseline takes `storage`, `dispatch` and `three_phase` only."""
    options: dict[str, Any] = {"three_phase": spec.three_phase}
    if spec.type not in _BASELINES:
        options |= spec.given(but=("type", "objective", "rule", "rules", "plant"))
        with findings.at("controller.forecast"):
            kind = spec.forecast.type
            options["forecast"] = _FORECASTS[kind](**spec.forecast.given(but=("type",))) if kind in _FORECASTS else kind
    if spec.type == "rule":
        with findings.at("controller.rule"):
            if spec.rule is None:
                raise BessError('It is missing. Give rule = { file = "my_rule.py", function = "my_rule" }.')
            options["rule"] = own_rule(spec.rule)
    elif spec.type == "mpc" and spec.rule is not None:
        findings.notes.append('controller.rule has no effect without type = "rule". To compare, use controller.rules.')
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
        return IdleController(net, minutes, **_for_a_baseline(options))
    return _BASELINES.get(kind, MPCController)(net, minutes, **options)


def rules_beside(spec: ControllerSpec, findings: Findings) -> dict[str, Rule]:
    """The user's own rules that the report sets beside the study's controller, by name."""
    rules: dict[str, Rule] = {}
    for name, rule in spec.rules.items():
        with findings.at(f"controller.rules.{name}"):
            rules |= checked_rules({name: own_rule(rule)})
    if rules and spec.type in _WITHOUT_RULES:
        findings.notes.append(_WITHOUT_RULES[spec.type])
        return {}
    return rules


def with_rule(net: Net, rule: Rule, minutes: float, options: dict[str, Any]) -> tuple[Net, RuleController]:
    """A copy of the net in which this rule sets the batteries."""
    copy = without_our_controllers(net)
    return copy, RuleController(copy, minutes, rule, **_for_a_baseline(options))


def _for_a_baseline(options: dict[str, Any]) -> dict[str, Any]:
    return {key: options[key] for key in options.keys() & _OF_BASELINES}
