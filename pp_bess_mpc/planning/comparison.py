"""The MPC and the baselines on copies of one net."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.control.baselines import IdleController, RuleController, SelfConsumptionController
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.control.replay import is_measured_by_fuel
from pp_bess_mpc.control.time_series import as_steps
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning import scheduling
from pp_bess_mpc.planning.inputs import for_a_baseline, for_whole_period, without_our_controllers
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.other_runs import RESERVED, SCHEDULE, SETS_ALONE, set_beside
from pp_bess_mpc.simulation.plants.choice import AUTO, as_plant
from pp_bess_mpc.simulation.policies.own_rule import Rule


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns. Printing it shows the runs' summaries side by side.

    Attributes:
        results: Each run's `Result`, by name: `"idle"`, `"self_consumption"`, `"mpc"`, any rules, and any `"schedule"`.
    """

    results: dict[str, Result]

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each run and a column for each figure of its summary."""
        return pd.DataFrame.from_dict({name: result.summary for name, result in self.results.items()}, orient="index")

    def __repr__(self) -> str:
        return self.table.T.to_string()


def compare(
    net: Net,
    time_steps: Iterable[Any],
    step_minutes: float,
    horizon_steps: int | Sequence[int],
    *,
    schedule: bool = False,
    rules: Mapping[str, Rule] | None = None,
    plant: str = AUTO,
    **options: Any,
) -> Comparison:
    """Run the MPC, idle batteries and the self-consumption rule from the same start, each on a copy of the net.

    Args:
        net: It is left as it is. Any battery controller of this package that it holds is left out of the copies.
        time_steps, plant: As for `MPCController.run`.
        step_minutes, horizon_steps: As for `MPCController`.
        schedule: Whether to add the best schedule as a further run. The MPC's report then shows the saving that was
            within reach.
        rules: Your own rules by name, such as `{"evening": rule}`, each as `RuleController` takes it. Each is a further
            run, which the MPC's report shows beside its own. A rule may not have the name of another run.
        **options: Any keyword of `MPCController`. `objective`, `storage`, `dispatch` and `three_phase` apply to every
            run. The others apply to the MPC, and to the schedule as far as it has a use for them.

    Returns:
        A `Comparison`, with each run's summary in `table` and its `Result` in `results`.

    Raises:
        InputError: The net, the profiles or the prices have faults.
    """
    steps = list(as_steps(time_steps))
    shared = for_a_baseline(options)
    rules, plant = checked_rules(rules), as_plant(plant)
    nets = {name: without_our_controllers(net) for name in ("idle", "self_consumption", "mpc", *rules)}
    controllers: dict[str, BatteryController] = {
        "idle": IdleController(nets["idle"], step_minutes, **shared),
        "self_consumption": SelfConsumptionController(nets["self_consumption"], step_minutes, **shared),
        "mpc": MPCController(nets["mpc"], step_minutes, horizon_steps, **options),
        **{name: RuleController(nets[name], step_minutes, rule, **shared) for name, rule in rules.items()},
    }
    controllers["mpc"].check(nets["mpc"], steps)
    for name in sorted(nets, key=lambda name: name not in rules):  # A fault in a rule shows before the MPC has run.
        controllers[name]._run_steps(nets[name], steps, plant)
    results = {name: controller.result for name, controller in controllers.items()}
    for name in ("self_consumption", "mpc", *rules):
        results[name]._idle = partial(_already_run, results["idle"])
    for name in rules:
        set_beside(results["mpc"], name, results[name])
    if is_measured_by_fuel(net, controllers["mpc"].dispatch):
        results["mpc"]._idle = partial(_already_run, results["self_consumption"])
    if results["mpc"]._pending_runs:
        results["mpc"]._pending_runs = None
        set_beside(results["mpc"], SETS_ALONE, results["idle"])
    if schedule:
        whole = for_whole_period(options)[0]
        results[SCHEDULE] = scheduling.schedule(net, steps, step_minutes, plant=plant, verbose=False, **whole)
        results[SCHEDULE]._idle = results["mpc"]._idle
        set_beside(results["mpc"], SCHEDULE, results[SCHEDULE])
    return Comparison(results)


def _already_run(baseline: Result, _: Result) -> Result:
    return baseline


def checked_rules(rules: Any) -> Mapping[str, Rule]:
    if rules is None:
        return {}
    if not isinstance(rules, Mapping) or not all(isinstance(name, str) and name.strip() for name in rules):
        raise BessError(f'rules is {rules!r}. Give each rule a name, as in rules={{"mine": rule}}.')
    if taken := [name for name in rules if name in RESERVED]:
        raise BessError(f"rules names {taken[0]!r}, which is the name of another run. Choose another name.")
    return rules
