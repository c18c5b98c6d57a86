import cvxpy as cp

import pp_bess_mpc as bess


class Hold(bess.Term):
    def __init__(self, soc_percent):
        self.soc_percent = soc_percent

    def cost(self, plan):
        return 0.01 * cp.sum(cp.pos(self.soc_percent - plan.soc_percent))
