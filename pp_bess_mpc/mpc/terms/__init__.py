"""What to optimise. Users' pickles name these classes by this package, so they stay importable from here."""

from pp_bess_mpc.mpc.terms.arguments import Price, checked_price
from pp_bess_mpc.mpc.terms.contracts import Cycles, GridLimit, Ramp, Reserve
from pp_bess_mpc.mpc.terms.costs import EnergyCost, GenerationCost, Losses, Peak, SelfConsumption, Wear
from pp_bess_mpc.mpc.terms.term import Outlook, Plan, Refresh, Sum, Term

__all__ = [
    "Cycles",
    "EnergyCost",
    "GenerationCost",
    "GridLimit",
    "Losses",
    "Outlook",
    "Peak",
    "Plan",
    "Price",
    "Ramp",
    "Refresh",
    "Reserve",
    "SelfConsumption",
    "Sum",
    "Term",
    "Wear",
    "checked_price",
]
