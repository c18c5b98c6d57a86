"""A worked objective term: PV and a battery behind one inverter. shared_inverter.toml puts it to use."""

import cvxpy as cp

import pp_bess_mpc as bess


class SharedInverter(bess.Term):
    """The sgen and the battery with these indices together give, or take, at most `rating_mw`.

    Each MWh that the battery charges beyond `free_mwh` in the run costs `price`, as under a warranty on throughput.
    """

    def __init__(self, sgen: int, storage: int, rating_mw: float, free_mwh: float = 0, price: float = 0) -> None:
        self.sgen, self.storage, self.rating_mw = sgen, storage, rating_mw
        self.free_mwh, self.price = free_mwh, price

    def constraints(self, plan: bess.Plan) -> list[cp.Constraint]:
        # The PV's power is what is left after any curtailing, and the battery's is positive when it charges.
        output_mw = plan.element_mw("sgen", self.sgen) - plan.p_mw[:, plan.storage.get_loc(self.storage)]
        return [cp.abs(output_mw) <= self.rating_mw]

    def cost(self, plan: bess.Plan) -> cp.Expression:
        # so_far calls the function again in each step. plan.hours[0] is the length of one time step.
        charged_mwh = plan.hours[0] * plan.so_far(lambda past: past.p_mw[self.storage].clip(lower=0).sum())
        planned_mwh = plan.hours @ plan.charge_mw[:, plan.storage.get_loc(self.storage)]
        return self.price * cp.pos(charged_mwh + planned_mwh - self.free_mwh)
