"""Why a plan is as it is: what its multipliers say of prices, stored energy and limits."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.devices.battery import ENERGY_BALANCE
from pp_bess_mpc.devices.converter import BALANCE
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import Formulation
from pp_bess_mpc.mpc.network.configuration import Configuration
from pp_bess_mpc.mpc.opf import NETWORK_EQUATIONS, OptimalPowerFlow, Optimum, last_resorts_used

_BINDS = 1e-4
"""A smaller multiplier is the solver's noise. The solver's costs are near 1."""
_OF_A_LAST_RESORT = 0.3
"""In multiples of `penalty`. A higher marginal price cannot come from the objective, so a penalty has set it."""


@dataclass(frozen=True, eq=False)
class Explanation:
    """Of one configuration of the network. Money is in the objective's prices, and arrays are by block first."""

    port_price: Floats
    """What a MWh more of demand at each port would cost. NaN at a converter's capacitor."""
    stored_value: Floats
    """What a MWh more in each battery would save."""
    binding: list[list[tuple[LimitName, float]]]
    """The limits that bind, each with what easing it by one of its unit would save in that block."""
    is_last_resort: Mask
    """The blocks in which these figures come from penalties, and so are not real money."""

    def of_blocks(self, at: slice) -> "Explanation":
        """These blocks alone, as the explanation of a plan that begins with the first of them."""
        return Explanation(*(part[at] for part in vars(self).values()))

    def of_steps(self, block: Indices, lengths: tuple[int, ...]) -> "Explanation":
        """By time step, where `block` is each step's block. A limit's worth is split evenly among a block's steps."""
        binding = [[(name, worth / lengths[one]) for name, worth in self.binding[one]] for one in block.tolist()]
        return Explanation(self.port_price[block], self.stored_value[block], binding, self.is_last_resort[block])


def explain(opf: OptimalPowerFlow, optimum: Optimum) -> list[Explanation]:
    """One for each configuration. The last program must have been a convex one in the sparse form."""
    stated = [_Multipliers(opf, optimum, number) for number in range(len(opf.configurations))]
    return [one.explanation(plan.values) for one, plan in zip(stated, optimum.plans, strict=True)]


class _Multipliers:
    def __init__(self, opf: OptimalPowerFlow, optimum: Optimum, number: int) -> None:
        self._opf, self._solution = opf, optimum.solution
        self._is_soft = bool(optimum.plan.soft_rank)
        self._now: Configuration = opf.configurations[number]
        self._formulation: Formulation = opf.stated[number][0]
        self._weight = self._formulation.prices.weight
        self._pull = self._solution.pull(opf.program)

    def _of(self, name: object) -> Floats:
        return self._solution.multipliers(self._formulation.program.row_name(name))

    def explanation(self, values: dict[str, Floats]) -> Explanation:
        now, prices, hours = self._now, self._formulation.prices, self._formulation.hours
        port_price = self._port_prices()
        stored_value = (-self._of(ENERGY_BALANCE) * hours / self._weight)[:, : len(now.problem.batteries.fleet)]
        binding: list[list[tuple[LimitName, float]]] = [[] for _ in hours]
        money = hours[:, 0] * now.problem.batteries.fleet.base_mva / self._weight[:, 0]
        for block, name, multiplier in (*self._binding_rows(), *self._binding_constraints()):
            binding[block].append((name, multiplier * money[block] / name.per_row))

        largest = np.fmax.reduce(np.abs(np.hstack([port_price, stored_value])), axis=1)
        losses_marked_up = (prices.loss[:, 0] >= prices.penalty) & (self._opf.levels.loss < prices.penalty)
        is_last_resort = losses_marked_up | last_resorts_used(now, values)
        if self._is_soft:
            is_last_resort |= largest > _OF_A_LAST_RESORT * prices.penalty
        return Explanation(port_price, stored_value, binding, is_last_resort)

    def _port_prices(self) -> Floats:
        """Demand enters Kirchhoff's law at a free node, the meters at a slack, and the balance at a DC side."""
        now, flow = self._now, self._now.problem.flow
        network, free = flow.network, flow.free
        price = np.full((len(self._weight), network.size + len(network.sources)), np.nan)
        by_part = (self._of(NETWORK_EQUATIONS) * now.linearisation.row_scale)[:, : 2 * len(free)]
        current = 1 / now.point.v[:, free].conj()
        price[:, free] = -(by_part[:, 0::2] * current.real + by_part[:, 1::2] * current.imag)
        price[:, network.slack] = 0.0
        for name, (meter, _) in self._formulation.meters.items():
            at_slacks = np.intersect1d(meter.nodes, network.slack)
            price[:, at_slacks] += self._of(("meter", name))
        if len(network.sources):
            price[:, network.size :] = -self._of(BALANCE)
        return price / self._weight

    def _eased(self, excess_name: object) -> Floats:
        """What a unit of a limit's excess would save if it cost nothing, indexed [block, row]."""
        variables = self._formulation.program.named["excess", excess_name]
        view, index = self._solution.stacking.of(self._pull, variables.columns)
        own_bound = self._solution.multipliers if variables.once else self._of
        return view[index] - own_bound(("excess", excess_name))[: len(view)]

    def _binding_rows(self) -> Iterator[tuple[int, LimitName, float]]:
        now, groups = self._now, []
        for limit in now.limits:
            if len(rows := now.screening.rows(limit.name)):
                groups += [(self._eased(name), names) for name, names in limit.named_excesses(rows).items()]
        for device in now.problem.devices:
            # A circle has three rows, the first of which holds its radius.
            stated = [(self._of(name), names) for name, names in device.named_limits().items()]
            groups += [(z[:, :: max(z.shape[1] // len(names), 1)], names) for z, names in stated if names]
        for multipliers, names in groups:
            for block, row in np.argwhere((multipliers > _BINDS) & now.active[:, None]).tolist():
                yield block, names[row], float(multipliers[block, row])

    def _binding_constraints(self) -> Iterator[tuple[int, LimitName, float]]:
        """The binding constraints of the objective's terms, each with its block and its multiplier."""
        for number, term in enumerate(self._opf.terms):
            if term.has_constraints:
                multipliers = self._eased(("term", number))[0]
                for row in np.flatnonzero(multipliers > _BINDS).tolist():
                    yield *term.named_excess(row), float(multipliers[row])
