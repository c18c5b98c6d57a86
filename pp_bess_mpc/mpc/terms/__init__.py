"""What to optimise. Users' pickles name these classes by this package, so they stay importable from here."""

from pp_bess_mpc.mpc.terms.costs import EnergyCost, GenerationCost, Losses, Peak, SelfConsumption, Wear
from pp_bess_mpc.mpc.terms.term import Outlook, Plan, Price, Refresh, Sum, Term, checked_price

__all__ = [
    "EnergyCost",
    "GenerationCost",
    "Losses",
    "Outlook",
    "Peak",
    "Plan",
    "Price",
    "Refresh",
    "SelfConsumption",
    "Sum",
    "Term",
    "Wear",
    "checked_price",
]
