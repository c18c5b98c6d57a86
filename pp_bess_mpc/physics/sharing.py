"""How pandapower's load flow shares a node's power among the external grids and gens that hold its voltage."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Holders:
    """The external grids and gens, which hold the voltages of their nodes.

    Powers are in per unit, with generation positive. They and `running` are indexed [step, holder].
    """

    node: Indices
    is_slack: Mask
    weight: Floats
    """By holder, its `slack_weight`."""
    running: Mask
    given_p: Floats
    """A gen's `p_mw`. An external grid has 0."""
    min_q: Floats
    max_q: Floats
    """Finite, as the load flow takes them: 0 for an external grid, and very wide for a gen that has none."""
    enforce_q_limits: bool

    def first(self, steps: int) -> "Holders":
        by_step = ("running", "given_p", "min_q", "max_q")
        return replace(self, **{name: getattr(self, name)[:steps] for name in by_step})

    def at_node(self, values: Floats | Mask) -> Floats:
        """For each holder, the sum of `values` over all holders at its node."""
        _, place = np.unique(self.node, return_inverse=True)
        sums = np.zeros((*values.shape[:-1], len(self.node)))
        np.add.at(sums.T, place, values.T)
        return sums[..., place]


def share_supply(holders: Holders, supply: Complexes, dc_supply: Floats | None) -> tuple[Complexes, Complexes]:
    """Each holder's power, and how much of a change in its node's supply it takes: of P (real) and of Q (imaginary).

    All are indexed [step, holder]. `supply` is that of each holder's node: the P of its slacks, and the Q of all
    its holders. `dc_supply` is that P in the DC load flow from which `runpp` starts, or None if it starts from none.
    """
    p, p_slope = _share_active(holders, supply.real, dc_supply)
    q, q_slope = _share_reactive(holders, supply.imag)
    return p + 1j * q, p_slope + 1j * q_slope


def _share_active(holders: Holders, supply: Floats, dc_supply: Floats | None) -> tuple[Floats, Floats]:
    """Slacks start from their given P. The DC load flow adds equal parts, and the AC one the rest by weight."""
    is_slack = holders.is_slack & holders.running
    equal = is_slack / np.maximum(holders.at_node(is_slack), 1)
    weight = np.where(is_slack, holders.weight, 0.0)
    total_weight = holders.at_node(weight)
    is_weighted = total_weight > 0
    by_weight = np.divide(weight, total_weight, out=equal.copy(), where=is_weighted)
    # Slacks with no weight at all ignore their given P.
    start = holders.given_p * (holders.running & (is_weighted | ~is_slack))
    if dc_supply is not None:
        start = start + equal * (dc_supply - holders.at_node(start * is_slack))
    power = start + by_weight * (supply - holders.at_node(start * is_slack))
    return power, by_weight if dc_supply is None else equal


def _share_reactive(holders: Holders, supply: Floats) -> tuple[Floats, Floats]:
    """All stand at the same point of their Q ranges. With no range at all, they take equal parts."""
    sharing, at_limit = holders.running, np.zeros(supply.shape)
    while True:
        count, left = holders.at_node(sharing), supply - holders.at_node(at_limit)
        width, middle = sharing * (holders.max_q - holders.min_q), sharing * (holders.max_q + holders.min_q) / 2
        total_width = holders.at_node(width)
        by_range = (total_width != 0) & (count > 1)
        slope = np.divide(width, total_width, out=sharing / np.maximum(count, 1), where=by_range)
        middle = middle * by_range
        power = at_limit + middle + slope * (left - holders.at_node(middle))
        allowed = np.clip(power, holders.min_q, holders.max_q)
        passing = sharing & ~holders.is_slack & (power != allowed) & holders.enforce_q_limits
        # Gens that are all at their limits no longer hold the voltage, and that changes the load flow itself.
        passing &= holders.at_node(sharing & ~passing) > 0
        if not passing.any():
            return power, slope
        sharing, at_limit = sharing & ~passing, np.where(passing, allowed, at_limit)


@dataclass(frozen=True, eq=False)
class DcLoadFlow:
    """The lossless load flow from which `runpp` starts. The `held` nodes have given angles."""

    susceptance: sp.csr_array
    """Turns the nodes' angles into the P that each sends out."""
    fixed: Floats
    """By node, the P that it must be given at angles of zero, for shunts and phase shifts."""
    held: Indices

    def supply(self, demand: Floats, angles: Floats) -> Floats:
        """The P that each node is given, from its `demand` and the `held` nodes' angles. Indexed [step, node]."""
        free = np.setdiff1d(np.arange(len(self.fixed)), self.held)
        drawn, theta = demand + self.fixed, np.zeros(demand.shape)
        theta[:, self.held] = angles
        if len(free):
            missing = (drawn.T + self.susceptance @ theta.T)[free]
            theta[:, free] = -splu(sp.csc_array(self.susceptance[free][:, free])).solve(missing).T
        return drawn + (self.susceptance @ theta.T).T
