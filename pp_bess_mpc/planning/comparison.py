"""The MPC and the baselines on copies of one net."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_bess_mpc.control.base import as_steps
from pp_bess_mpc.control.baselines import IdleController, SelfConsumptionController
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.control.replay import is_measured_by_fuel, run_quietly
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning import scheduling
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.other_runs import SCHEDULE, set_beside


@dataclass(frozen=True, eq=False)
class Comparison:
    """`results` holds `"idle"`, `"self_consumption"`, `"mpc"` and any `"schedule"`. `table` has their summaries."""

    results: dict[str, Result]

    @property
    def table(self) -> pd.DataFrame:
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
    **options: Any,
) -> Comparison:
    """Run the MPC and both baselines from the same start, leaving `net` as it is.

    `options` are those of `MPCController`; `objective` prices all three runs, and in the baselines the generators of
    `dispatch` follow the load. Any battery controller of ours that the net already holds is left out of the copies.
    With `schedule`, the best schedule is a fourth run, and the MPC's report shows the saving that was within reach.
    """
    steps = list(as_steps(time_steps))
    shared: dict[str, Any] = {name: options.get(name) for name in ("objective", "storage", "dispatch")}
    shared["three_phase"] = options.get("three_phase", False)
    nets = [scheduling.without_our_controllers(net) for _ in range(3)]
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
    if schedule:
        whole = scheduling.for_whole_period(options)[0]
        results[SCHEDULE] = scheduling.schedule(net, steps, step_minutes, verbose=False, **whole)
        results[SCHEDULE]._idle = results["mpc"]._idle
        set_beside(results["mpc"], SCHEDULE, results[SCHEDULE])
    return Comparison(results)
