"""The key figures of riding through."""

from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.report.wording import counted, joined, step_text
from pp_bess_mpc.results.data import RunData

_USUAL_HOURS = (4, 8, 24)


def counted_loads(result: RunData) -> str:
    priority = result.settings["ride_through_min_priority"]
    return "all load" if priority is None else f"the loads of priority {priority:g} or more"


def ride_through_figures(result: RunData) -> list[KeyFigure]:
    if "hours" not in result.ride_through:
        return []
    hours, longest = result.ride_through.hours, result.settings["ride_through_max_hours"]
    if hours.min() >= longest:
        return [KeyFigure("Outages survived", f"{longest:g} h or more", f"for {counted_loads(result)}, from any start")]

    def share(length: float) -> str:
        """Rounded down, so that 100 % means every one."""
        return f"{1000 * (hours >= length - 1e-9).sum() // len(hours) / 10:g} % for {length:g} h"

    first, *longer = map(share, [*(one for one in _USUAL_HOURS if one < longest), longest])
    tried = f"of {counted(len(hours), 'outage')}, one starting in each step, with {counted_loads(result)} served"
    count, median = int((hours == hours.min()).sum()), hours.quantile(0.5, interpolation="lower")
    shortest = f"in {counted(count, 'outage')}, {'the first ' * (count > 1)}from time step {step_text(hours.idxmin())}"
    typical = f"half of all outages are survived for at least {median:g} h" if median else ""
    return [
        KeyFigure("Outages survived", first, joined(", ".join(longer), tried)),
        KeyFigure("Shortest survival", f"{hours.min():g} h", joined(shortest, typical)),
    ]
