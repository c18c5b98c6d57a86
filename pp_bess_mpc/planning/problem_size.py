"""How many time steps fit into one problem."""

from typing import Any

import numpy as np

from pp_bess_mpc.grid.model.topology import AT_A_BUS
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.mpc.terms import EnergyCost, Losses
from pp_bess_mpc.simulation.inputs.settings import as_objective

_LARGEST_PROBLEM = 110_000
"""Steps times (buses + 4 batteries). On a small feeder that is a month of quarter-hours, and takes about 1.5 GB."""
_SITE = 6
"""Up to this size, the net is a site with one battery. It needs half the memory, so its year is one problem."""
_MOST_STEPS_WITH_CHOICES = 200
_FEWEST_STEPS, _MOST_STEPS = 8, 40_000


def steps_a_day(step_minutes: float) -> int:
    return max(round(1440 / step_minutes), 1)


def steps_in_one_schedule(net: Net, options: dict[str, Any]) -> int:
    """As many as fit into memory, and far fewer if the plan has on/off decisions."""
    most = steps_in_one_problem(net, options)
    return min(most, _MOST_STEPS_WITH_CHOICES) if _has_choices(net, options) else most


def steps_in_one_problem(net: Net, options: dict[str, Any]) -> int:
    buses = len(net.bus)
    if options.get("three_phase"):
        # The three-phase model keeps only the buses in use and their junctions. Each has nine times the entries.
        in_use = np.unique(np.concatenate([net[table].bus for table in AT_A_BUS]))
        buses = 9 * min(buses, 2 * len(in_use))
    size = buses + 4 * int(net.storage.in_service.sum())
    if size <= _SITE:
        size = _SITE // 2
    return int(np.clip(_LARGEST_PROBLEM // size, _FEWEST_STEPS, _MOST_STEPS))


def _has_choices(net: Net, options: dict[str, Any]) -> bool:
    """Whether each block has an on/off decision. The search can make those for only a few days at once."""
    can_stop = any(numbers(net[table], "can_stop", 0.0).any() for table in ("gen", "sgen"))
    can_stop |= bool(((numbers(net.load, "min_p_mw") > 0) & (numbers(net.load, "max_delay_hours") >= 0)).any())
    terms = as_objective(options.get("objective") or Losses())._parts()
    premiums = [term.sell - term.buy for term in terms if isinstance(term, EnergyCost) and term.sell is not None]
    return bool(can_stop and options.get("dispatch")) or any(np.any(premium > 0) for premium in premiums)
