"""Controllers to measure the MPC against. This module's path is part of every saved net that holds one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from pp_bess_mpc.control import replay
from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.inputs.settings import Settings
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.policies.own_rule import OwnRule, Rule
from pp_bess_mpc.simulation.policies.policy import Policy
from pp_bess_mpc.simulation.policies.rules import SelfConsumption


class IdleController(BatteryController):
    """Leaves the batteries at zero power and records the run, so that it can be compared with any other.

    It holds no limit, and only reports those that are passed. It has `run`, `check` and `result` as `MPCController`
    has. Batteries that hold an island cannot be idle. They share its imbalance at a mean voltage of 1 pu, and only what
    they cannot balance is curtailed or shed.

    Args:
        net, step_minutes, storage, three_phase, name, in_service, level, index: As for `MPCController`.
        objective: Terms joined with `+`. They only price the outcome. The default is `Losses()`.
        dispatch: Indices by table, as for `MPCController`. Its generators follow the load, and an island runs on them
            alone as far as it can. Its flexible loads are served at once, and its taps stay where they are.
    """


class SelfConsumptionController(BatteryController):
    """Charges the batteries from any surplus of generation over load, and discharges them to cover any deficit.

    The batteries of a connected part of the net share its surplus or deficit pro rata. The rule looks neither ahead nor
    at limits, and curtails or sheds only what an island cannot balance. It has `run`, `check` and `result` as
    `MPCController` has.

    Args:
        net, step_minutes, storage, three_phase, name, in_service, level, index: As for `MPCController`.
        objective: Terms joined with `+`. They only price the outcome. The default is `Losses()`.
        dispatch: Indices by table, as for `MPCController`. Its generators supply what the batteries cannot, and never
            run in order to charge them. Its flexible loads are served at once, and its taps stay where they are.
    """

    def _policy(self, net: Net, setup: Setup, settings: Settings) -> Policy:
        return SelfConsumption()


class RuleController(BatteryController):
    """Sets the batteries by your own rule or learnt policy, with the same battery model and result as the MPC.

    The rule's answer is cut to each battery's power and stored energy. Q is zero, and the net's limits are only
    reported. It has `run`, `check` and `result` as `MPCController` has. See docs/guides/own-rule.md.

    Args:
        net, step_minutes, storage, three_phase, name, in_service, level, index: As for `MPCController`.
        rule: A function `rule(net, time_step)` that returns each battery's MW, with charging positive. It may return
            one number for all, a list in the batteries' order, or a dict or Series by index. A battery that is left out
            stands idle. The net's tables hold this step's profiles and SoC, and its result tables the step before.
            The rule may be asked about a step twice, so it should keep no memory that this would spoil.
        objective: Terms joined with `+`. They only price the outcome. The default is `Losses()`.
        dispatch: Indices by table, as for `MPCController`. Its generators supply the load and the batteries' power.
            Its flexible loads are served at once, and its taps stay where they are.
    """

    _ALWAYS_STORED = (*BatteryController._ALWAYS_STORED, "rule")

    def __init__(
        self,
        net: Net,
        step_minutes: float,
        rule: Rule,
        *,
        objective: Term | None = None,
        storage: Iterable[int] | None = None,
        dispatch: Mapping[str, Iterable[int]] | str | None = None,
        three_phase: bool = False,
        name: str | None = None,
        in_service: bool = True,
        level: float | None = None,
        index: int | None = None,
    ) -> None:
        self.rule = rule
        super().__init__(
            net,
            step_minutes,
            objective=objective,
            storage=storage,
            dispatch=dispatch,
            three_phase=three_phase,
            name=name,
            in_service=in_service,
            level=level,
            index=index,
        )

    def _settings(self) -> Settings:
        if not callable(self.rule) or isinstance(self.rule, type):
            raise BessError(f"rule is {self.rule!r}. Give a function rule(net, time_step) that returns MW by battery.")
        return super()._settings()

    def _policy(self, net: Net, setup: Setup, settings: Settings) -> Policy:
        return OwnRule(net, self.rule, setup.storage)


@dataclass(eq=False)
class IdleReplay:
    """A result that was pickled in format 1 holds its baseline's net under this name."""

    net: Net
    arguments: dict[str, Any]
    options: dict[str, Any]

    def __call__(self, result: Result) -> Result | None:
        return replay.IdleReplay(self.net, partial(IdleController, **self.arguments), self.options)(result)
