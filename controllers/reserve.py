"""A worked objective term: keep energy in reserve for an outage. reserve.toml puts it to use."""

import cvxpy as cp

import pp_bess_mpc as bess


class Reserve(bess.Term):
    """Charges for each hour below `soc_percent`: the whole `price` for an empty battery, and pro rata above that."""

    def __init__(self, soc_percent: float, price: float) -> None:
        self.soc_percent, self.price = soc_percent, price

    def cost(self, plan) -> cp.Expression:  # noqa: ANN001
        # plan.soc_percent has a row for each block of the horizon, and a column for each battery.
        shortfall = cp.pos(1 - plan.soc_percent / self.soc_percent)
        # Blocks differ in length, so each counts by its hours.
        return self.price * (plan.hours @ cp.sum(shortfall, axis=1))
