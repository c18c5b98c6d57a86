"""What devices, limits and terms write their variables, equations and costs into."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Protocol

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask, Numbers
from pp_bess_mpc.physics.linearisation import OperatingPoint
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.physics.network import Probe
from pp_bess_mpc.solvers.linear import Linear, Variables
from pp_bess_mpc.solvers.program import Program

Values = dict[str, Floats]
"""The devices' planned quantities by name, in per unit, each indexed [block, element]."""
USED = 1e-5
"""A last resort or an excess below this is the solver's noise."""
LEAST_RANGE = USED / 10
"""The narrowest range that a variable is given. With none at all, an interior-point solver would have no room."""


class Rank(IntEnum):
    """The order in which limits give way when a problem has no solution. A plan's `soft_rank` is the last that may."""

    NONE = 0
    LAST_RESORTS = 1
    """Curtailing, shedding, and de-energising an island."""
    VOLTAGES = 2
    CONTRACTS = 3
    """Limits on import and export, and the constraints of the objective's terms."""
    CURRENTS = 4
    """The ratings of lines, transformers and converters."""


class Priority(IntEnum):
    """The order of penalties in a search. No choice worsens one of them to improve a later one, or to save money."""

    CURRENTS = auto()
    CONTRACTS = auto()
    VOLTAGES = auto()
    ISLANDS = auto()
    LOADS = auto()
    STORED_ENERGY = auto()
    GENERATION = auto()
    LIFTED_CONTRACTS = auto()
    SCHEDULE = auto()


class NetworkFunctions(Protocol):
    """The network's quantities in each block as functions of the plan: linearised, or for IPOPT exact."""

    point: OperatingPoint

    def components(self, probe: Probe) -> tuple[Linear, Linear]:
        """The d and the q part of each phasor."""

    def magnitude(self, probe: Probe) -> Linear: ...

    def power(self, voltage: Probe, current: Probe) -> Linear:
        """Active power, row by row."""

    def drawn(self, ports: Indices) -> Linear:
        """The active power that the elements draw at ports whose voltage is fixed: slack nodes and DC sides."""

    def added_demand(self, table: str, elements: Indices) -> Linear:
        """The active power that the controls add to the demand of these rows of a table."""


@dataclass(frozen=True, eq=False)
class Prices:
    """Per MWh, in the user's currency. mpc/penalties.py derives them from the objective."""

    loss: Floats
    """Indexed [block, 1]."""
    ordinary: float
    """The size of the smallest price that the user gave."""
    penalty: float
    """A price per MWh above every real cost. Last resorts and soft limits are priced in multiples of it."""
    voltages: float
    """The price of passing a voltage limit. It is `penalty`, or more if the net's power is far above the batteries'."""
    contracts: float
    """The price of passing a limit of the rank `CONTRACTS`."""
    contracts_lifted: bool
    weight: Floats
    """Turns a price into the solver's cost of one unit of power through each block. Indexed [block, 1]."""


@dataclass(frozen=True, eq=False)
class Excess:
    """The variables by which a soft limit is passed."""

    rank: Rank
    variables: Variables


@dataclass(eq=False)
class Formulation:
    """One solve's program under construction. Numbers are in per unit, and broadcast to [block, element]."""

    program: Program
    network: NetworkFunctions
    planned: dict[str, Variables]
    """The variables whose values make up the plan. The devices' controls are there from the start."""
    hours: Floats
    """Each block's length, indexed [block, 1]."""
    guess: Values
    """The plan at the operating point."""
    prices: Prices
    soft_rank: Rank
    may_cut: Mask
    """The blocks in which curtailing and shedding are allowed as last resorts."""
    included: dict[str, Mask]
    """The limits that screening has let in."""
    made_binary: Values
    """By device: the side, 1 or 0, that a plan leaned to where it did both sides of a choice. It is NaN elsewhere."""
    decisions: Values
    """The either-or choices that have been made, by name: 1 or 0, and NaN where there is no choice."""
    as_printed: bool
    """Whether this is the paper's problem, without our refinements."""
    meters: dict[str, tuple[Meter, Variables]] = field(default_factory=dict)
    excesses: dict[Hashable, Excess] = field(default_factory=dict)

    @property
    def is_first(self) -> Mask:
        """True in the first block, which is the present step. Indexed [block, 1]."""
        return np.arange(self.program.steps)[:, None] == 0

    @property
    def is_last(self) -> Mask:
        """True in the horizon's last block. Indexed [block, 1]."""
        return self.is_first[::-1]

    def plan_variables(self, name: str, count: int) -> Variables:
        """Variables that are kept in the plan, and start from the last one's values."""
        self.planned[name] = self.program.variables(name, count, start=self.guess.get(name))
        return self.planned[name]

    def before(self, state: Variables, initial: Floats) -> Linear:
        """A state at the start of each block: `initial` in the first, and then its value in the block before."""
        at_start = np.zeros((self.program.steps, state.height))
        at_start[0] = initial
        return state.before() + at_start

    def pay(self, power: Variables, per_mwh: Numbers) -> None:
        self.program.add_cost(power, per_mwh * self.prices.weight)

    @property
    def per_price(self) -> float:
        """The solver's cost of one unit of energy at a price of 1 per MWh."""
        return float(self.prices.weight[0, 0] / self.hours[0, 0])

    def pay_once(self, amount: Variables, price: Numbers) -> None:
        """For an amount that no block's length multiplies: an energy at a price per MWh, or a rating at one per MVA."""
        self.program.add_cost(amount, price * self.per_price)

    def penalise(self, power: Variables, per_mwh: Numbers, priority: Priority) -> None:
        """Pay a price that only keeps the order of priority."""
        self.pay(power, per_mwh)
        self.program.count_as_penalty(power, priority)

    def pay_for_square(self, power: Variables, per_mwh: Numbers) -> None:
        """Pay for the power `factor * power^2`, where `per_mwh` is the price times that factor."""
        self.program.add_curvature(power, 2 * per_mwh * self.prices.weight)

    def now_and_later(self, now: Numbers, later: Numbers) -> Floats:
        """A price in multiples of `penalty`, for the present step and for all later ones. Indexed [block, 1]."""
        return np.where(self.is_first, now, later) * self.prices.penalty

    def meter(self, meter: Meter) -> Variables:
        """The active power at a meter. The multiplier of its equation is the marginal price there."""
        if meter.name not in self.meters:
            reading = self.program.variables(("meter", meter.name), 1)
            self.meters[meter.name] = meter, reading
            if len(meter.voltage):
                power = self.network.power(meter.voltage, meter.current).total()
                if len(meter.nodes):
                    power += self.network.drawn(meter.nodes).total()
                self.program.require(("meter", meter.name), reading == power)
            else:
                self.program.hold_at_zero(reading)
        return self.meters[meter.name][1]

    def element_power(self, table: str, rows: Indices, given: Floats) -> Linear:
        """The active power of these rows of a table, with pandapower's sign. `given` is that with no control."""
        added = self.network.added_demand(table, rows)
        return (added if table == "load" else -added) + given

    def choose(self, name: str, variables: Variables, where: Mask, power: Numbers, per_mwh: Numbers) -> Floats | None:
        """Make these variables an either-or choice of 1 or 0. Outside `where`, the caller must constrain them.

        Each choice moves about `power`, at a price of `per_mwh`. The search measures its gap against that worth.
        Returns None while the search is to decide, and the decision once it is fixed for the convex solve.
        """
        if not where.any():
            return np.full((self.program.steps, variables.height), np.nan)
        decided = self.decisions.get(name)
        if decided is None:
            price = np.where(per_mwh, np.abs(per_mwh), self.prices.ordinary)
            self.program.require_binary(name, variables, where, power * price * self.prices.weight)
            self.program.require(("least", name), variables >= 0, where)
            self.program.require(("most", name), variables <= 1, where)
        else:
            self.program.hold_at_zero(variables, decided == 0)
            self.program.require(("decided", name), variables == 1, decided == 1)
        return decided

    def excess(self, name: Hashable, rank: Rank, count: int, *, once: bool = False) -> Variables:
        """By how much each of a limit's rows is passed: zero, unless its rank is soft."""
        variables = self.program.variables(("excess", name), count, once=once)
        if self.soft_rank < rank:
            self.program.hold_at_zero(variables)
        else:
            self.program.require(("excess", name), variables >= 0)
            self.excesses[name] = Excess(rank, variables)
            is_lifted = rank == Rank.CONTRACTS and self.prices.contracts_lifted
            self.program.count_as_penalty(variables, Priority.LIFTED_CONTRACTS if is_lifted else Priority[rank.name])
        return variables
