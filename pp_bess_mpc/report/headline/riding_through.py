"""The key figure of riding through."""

from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.report.wording import step_text
from pp_bess_mpc.results.data import RunData


def counted_loads(result: RunData) -> str:
    priority = result.settings["ride_through_min_priority"]
    return "all load" if priority is None else f"the loads of priority {priority:g} or more"


def ride_through_figures(result: RunData) -> list[KeyFigure]:
    if "hours" not in result.ride_through:
        return []
    hours, longest = result.ride_through.hours, result.settings["ride_through_max_hours"]
    if hours.min() >= longest:
        return [KeyFigure("Outages survived", f"{longest:g} h or more", f"for {counted_loads(result)}, from any start")]
    typical = hours.quantile(0.5, interpolation="lower")
    context = f"or more from half of all starts, for {counted_loads(result)}"
    worst = f"{hours.min():g} h at worst, from time step {step_text(hours.idxmin())}"
    return [KeyFigure("Outages survived", f"{typical:g} h", f"{context}; {worst}")]
