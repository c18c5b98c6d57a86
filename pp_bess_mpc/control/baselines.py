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

    In an island they cannot be idle. There they share the imbalance at a mean voltage of 1 pu.
    The generators of `dispatch` follow the load, and its flexible loads are served at once. An island that has such
    generators runs on them alone, as far as it can.
    `objective` only prices the outcome.
    """


class SelfConsumptionController(BatteryController):
    """Charges from any surplus of generation over load, and discharges to cover any deficit.

    It looks neither ahead nor at the network, and does not curtail. `objective` only prices the outcome.
    The generators of `dispatch` supply what the batteries cannot, and its flexible loads are served at once.
    """

    def _policy(self, net: Net, setup: Setup, settings: Settings) -> Policy:
        return SelfConsumption()


class RuleController(BatteryController):
    """Sets the batteries by your own rule or learnt policy, and keeps their SoC and the same record as the MPC.

    Args:
        net: The net, with or without its ConstControls.
        step_minutes: The length of a time step.
        rule: `rule(net, time_step)` returns each battery's MW, charging positive: a number for all, a list in the order
            of the batteries, or a dict or Series by index, in which a battery that is left out stands idle. It is cut
            to what each battery can do. The net's tables hold that step's profiles and SoC, and its result tables
            the step before.
        objective: It only prices the outcome.
        storage: The indices of the storage rows to control. The default is all that are in service.
        dispatch: Its generators supply the load and the batteries' power, and its flexible loads are served at once.
        three_phase, name, in_service, level, index: As for `MPCController`.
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
