"""The run that an investment is judged by: the MPC with a forecast that cannot read ahead."""

from typing import Any

from pp_bess_mpc.control.codec import shown
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.notes import without_warnings
from pp_bess_mpc.planning.problem_size import steps_a_day
from pp_bess_mpc.report.headline.forecast import reads_ahead
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.plants.choice import AUTO


def without_foresight(net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> Result:
    """Run the MPC on the net, which is changed. By default it looks a day ahead, with the persistence forecast.

    `options` are the controller's, and `plant`. One that is None takes its default.
    """
    options = {name: value for name, value in options.items() if value is not None}
    forecast = options.get("forecast", "perfect")
    if reads_ahead(forecast if isinstance(forecast, str) else shown(forecast)):
        options["forecast"] = "persistence"
    plant, horizon = options.pop("plant", AUTO), options.pop("horizon_steps", _a_day_in_blocks(step_minutes))
    with without_warnings():
        return MPCController(net, step_minutes, horizon, **options).run(net, steps, plant=plant, verbose=False)


def _a_day_in_blocks(step_minutes: float) -> list[int]:
    """Single steps for the first hour, and then blocks of an hour."""
    day, hour = steps_a_day(step_minutes), max(round(60 / step_minutes), 1)
    return [1] * hour + [hour] * max(day // hour - 1, 1)
