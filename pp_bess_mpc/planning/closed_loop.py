"""The run that an investment is judged by: the MPC with a forecast that cannot read ahead."""

import warnings
from typing import Any

from pp_bess_mpc.control.codec import shown
from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.report.headline.outcomes import reads_ahead
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.plants.choice import AUTO


def without_foresight(net: Net, steps: list[Any], step_minutes: float, options: dict[str, Any]) -> Result:
    """`options` are the controller's and `plant`, with None for those not given. The net is used up.

    By default it looks a day ahead, and expects each day to be like the last.
    """
    options = {name: value for name, value in options.items() if value is not None}
    forecast = options.get("forecast", "perfect")
    if reads_ahead(forecast if isinstance(forecast, str) else shown(forecast)):
        options["forecast"] = "persistence"
    plant, horizon = options.pop("plant", AUTO), options.pop("horizon_steps", _a_day_in_blocks(step_minutes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        return MPCController(net, step_minutes, horizon, **options).run(net, steps, plant=plant, verbose=False)


def _a_day_in_blocks(step_minutes: float) -> list[int]:
    """Single steps at first, and then hours."""
    day, hour = (max(round(minutes / step_minutes), 1) for minutes in (1440, 60))
    return [1] * hour + [hour] * max(day // hour - 1, 1)
