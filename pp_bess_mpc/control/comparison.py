"""The MPC and the baselines on copies of one net."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_bess_mpc.control.base import BatteryController, as_steps
from pp_bess_mpc.control.baselines import IdleController, SelfConsumptionController
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.control.replay import is_measured_by_fuel, run_quietly
from pp_bess_mpc.grid.tables import Net, copy_for_rerun
from pp_bess_mpc.result import Result


@dataclass(frozen=True, eq=False)
class Comparison:
    """`results` holds `"idle"`, `"self_consumption"` and `"mpc"`, and `table` their summaries, a row each."""

    results: dict[str, Result]

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict({name: result.summary for name, result in self.results.items()}, orient="index")

    def __repr__(self) -> str:
        return self.table.T.to_string()


def compare(
    net: Net, time_steps: Iterable[Any], step_minutes: float, horizon_steps: int | Sequence[int], **options: Any
) -> Comparison:
    """Run the MPC and both baselines from the same start, leaving `net` as it is.

    `options` are those of `MPCController`; `objective` prices all three runs, and in the baselines the generators of
    `dispatch` follow the load. Any battery controller of ours that the net already holds is left out of the copies.
    """
    steps = list(as_steps(time_steps))
    shared: dict[str, Any] = {name: options.get(name) for name in ("objective", "storage", "dispatch")}
    nets = [copy_for_rerun(net, without=lambda other: isinstance(other, BatteryController)) for _ in range(3)]
    controllers = {
        "idle": IdleController(nets[0], step_minutes, **shared),
        "self_consumption": SelfConsumptionController(nets[1], step_minutes, **shared),
        "mpc": MPCController(nets[2], step_minutes, horizon_steps, **options),
    }
    controllers["mpc"].check(nets[2], steps)
    for twin in nets:
        run_quietly(twin, steps, continue_on_divergence=True)
    results = {name: controller.result for name, controller in controllers.items()}
    for name in ("self_consumption", "mpc"):
        results[name]._idle = lambda _: results["idle"]
    if is_measured_by_fuel(net, controllers["mpc"].dispatch):
        results["mpc"]._idle = lambda _: results["self_consumption"]
    return Comparison(results)
