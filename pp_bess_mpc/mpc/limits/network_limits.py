"""The limits that a plan holds while it can, and otherwise passes as little as possible.

The constraints of the objective's terms are limits in the same way; see `CompiledTerm.formulate`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Numbers
from pp_bess_mpc._recent import recall
from pp_bess_mpc.devices.device import LimitName
from pp_bess_mpc.devices.formulation import Formulation, Rank, Values
from pp_bess_mpc.devices.supply import Supply
from pp_bess_mpc.mpc.penalties import SPREAD, contract_cost
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.meter import Meter
from pp_bess_mpc.physics.network import Injections, Probe
from pp_bess_mpc.solvers.linear import Linear, Variables


@dataclass(frozen=True, eq=False)
class Limit:
    """All limits of one kind, such as the lines' ratings. Each is a *row*.

    A program includes only the rows that the plan comes near. `Screened` describes `near` and `tolerance`.
    """

    name: str
    rank: Rank
    near: Numbers
    tolerance: Numbers
    yields_to_load: bool = field(default=False, kw_only=True)
    """Whether it gives way before any load is shed, as an island's reserve does."""
    has_yielded: bool = field(default=False, kw_only=True)
    """Whether it is now priced below shedding. The planner sets this once a plan has shed load."""

    @property
    def bind_with_prices(self) -> Mask | bool:
        return False

    def excess(self, values: Values, v: Complexes) -> Floats:
        """How far each row is passed in the first `len(v)` blocks, indexed [block, row]; negative where it holds.

        Of the `values`, it may read only the controls: a first move has nothing else.
        """
        raise NotImplementedError

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        """State these rows, in the blocks where they are included. `v` are the voltages at the operating point."""
        raise NotImplementedError

    def _priced_excess(self, formulation: Formulation, name: Hashable, applies: Mask) -> Variables:
        """By how much the rows are passed where they apply, at the price of a contract. Both are [block, row]."""
        excess = formulation.excess(name, self.rank, applies.shape[1])
        formulation.program.hold_at_zero(excess, ~applies)
        formulation.program.add_cost(excess, contract_cost(formulation))
        return excess

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        """For an explanation: what these rows are to a user, by the name of the excess that `formulate` states."""
        return {}

    def eased(self, by: Floats) -> "Limit":
        """A limit of the network, with more room `by` [block, row]. Any other limit stays as it is."""
        return self

    def harm(self, excess: Floats) -> float:
        """A measure of how grave an excess is, to compare setpoints by."""
        return float(np.maximum(excess - self.tolerance, 0).sum())

    @property
    def as_printed(self) -> "list[Limit]":
        """What the paper's problem has of this limit."""
        return []


@dataclass(frozen=True, eq=False)
class PhasorLimit(Limit):
    """Voltages or currents. Each row demands `sign * (|phasor| - bound) <= 0`."""

    probe: Probe
    sign: Floats
    bound: Floats
    """Indexed [row], or [block, row] where a schedule changes it."""
    is_circle: bool
    """Whether the plan holds the rows as circles. Otherwise it holds their tangents at the operating point."""
    severity: Floats
    """The price of passing a row by 1, in multiples of `penalty`."""
    rivals: Indices
    """For each row, the rows that nearly repeat it, such as a branch's other end. Indexed [rival, row].

    A row is left out unless it is worse than all its rivals. A row that has no rival names itself.
    """
    lead: Floats
    """By how much a row must be worse than its rivals to count."""
    power_node: Indices
    """Where the bound is on apparent power, the node whose voltage turns it into one on current; else -1."""
    at_converter: Mask
    names: Callable[[], Sequence[LimitName]]
    _probes: dict[bytes, Probe] = field(default_factory=dict)

    @property
    def bind_with_prices(self) -> Mask | bool:
        """Linearised losses keep falling as a converter's voltage moves, so only its band bounds that."""
        return self.at_converter & (self.rank == Rank.VOLTAGES)

    def bounds(self, v: Complexes) -> Floats:
        bound = self.bound if self.bound.ndim == 1 else self.bound[: len(v)]
        if not self._is_on_power:
            return bound
        return bound / np.where(self.power_node >= 0, np.abs(v[:, self.power_node]), 1.0)

    @cached_property
    def _is_on_power(self) -> bool:
        return bool((self.power_node >= 0).any())

    @cached_property
    def _has_rivals(self) -> bool:
        return bool((self.rivals != np.arange(len(self.probe))).any())

    def excess(self, values: Values, v: Complexes) -> Floats:
        excess = self.sign * (np.abs(self.probe(v)) - self.bounds(v))
        if self._has_rivals:
            excess[excess < self._worst_rival(excess) + self.lead] = -np.inf
        return excess

    def _worst_rival(self, values: Floats) -> Floats:
        return reduce(np.maximum, (values[:, rival] for rival in self.rivals))

    def _planned_bound(self, formulation: Formulation, rows: Indices, v: Complexes) -> Linear | Floats:
        return (self.sign * self.bounds(v))[..., rows]

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        program, included = formulation.program, formulation.included[self.name][:, rows]
        probe = recall(self._probes, rows.tobytes(), lambda: Probe(self.probe.matrix[rows]), 1)
        bound = self._planned_bound(formulation, rows, v)
        excess = formulation.excess(self.name, self.rank, len(rows))
        if formulation.soft_rank >= self.rank:
            prices = formulation.prices
            price = (prices.voltages if self.rank == Rank.VOLTAGES else prices.penalty) * self.severity[rows]
            program.hold_at_zero(excess, ~included)
            formulation.pay(excess, price)
            formulation.pay_for_square(excess, SPREAD * price)
        if self.is_circle:
            d, q = formulation.network.components(probe)
            program.require_circle(self.name, d, q, excess + bound, included)
        else:
            magnitude = formulation.network.magnitude(probe)
            program.require(self.name, excess + bound >= self.sign[rows] * magnitude, included)

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        names = self.names()
        return {self.name: [names[row] for row in rows]}

    def eased(self, by: Floats) -> Limit:
        return replace(self, bound=self.bound + self.sign * np.maximum(by, self._worst_rival(by)))

    def harm(self, excess: Floats) -> float:
        return float((np.maximum(excess - self.tolerance, 0) * self.severity).sum())

    @cached_property
    def as_printed(self) -> list[Limit]:
        """The rows at converters alone, each upper bound as a circle."""
        lower, upper = (np.flatnonzero(self.at_converter & (self.sign == sign)) for sign in (-1, 1))
        parts = self._only(lower, f"lowest {self.name}", False), self._only(upper, f"highest {self.name}", True)
        return [part for part in parts if len(part.probe)]

    def _only(self, rows: Indices, name: str, is_circle: bool) -> "PhasorLimit":
        by_row = ("near", "tolerance", "sign", "bound", "severity", "lead", "power_node", "at_converter")
        chosen = {column: getattr(self, column)[..., rows] for column in by_row}
        probe = Probe(self.probe.matrix[rows])
        chosen["names"] = lambda: self.named_excesses(rows)[self.name]
        return replace(
            self, name=name, is_circle=is_circle, probe=probe, rivals=np.arange(len(rows))[None], _probes={}, **chosen
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioLimit(PhasorLimit):
    """Each row demands `|phasor| <= bound * |reference|`, as of the negative against the positive sequence."""

    reference: Probe
    _references: dict[bytes, Probe] = field(default_factory=dict)

    def bounds(self, v: Complexes) -> Floats:
        return super().bounds(v) * np.abs(self.reference(v))

    def _planned_bound(self, formulation: Formulation, rows: Indices, v: Complexes) -> Linear | Floats:
        reference = recall(self._references, rows.tobytes(), lambda: Probe(self.reference.matrix[rows]), 1)
        return formulation.network.magnitude(reference) * self.bound[..., rows]


@dataclass(frozen=True, eq=False)
class PowerLimit(Limit):
    """The active power at a meter. The first row is the import and the second the export."""

    meter: Meter
    most: Floats
    """Indexed [block, row]; infinite where there is no limit."""
    flow: LoadFlow
    injections: Injections
    names: Sequence[LimitName]
    DIRECTION = np.array([1.0, -1.0])

    @property
    def is_of_a_gen(self) -> bool:
        return self.names[0].table == "gen"

    def excess(self, values: Values, v: Complexes) -> Floats:
        return self._exact(self.flow.controls.stack(values), v)[:, None] * self.DIRECTION - self.most[: len(v)]

    def _exact(self, u: Floats, v: Complexes) -> Floats:
        return self.meter.power(self.flow, v, self.injections[: len(v)], u)

    def planned(self, formulation: Formulation) -> Linear:
        return formulation.meter(self.meter)

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        power, program = self.planned(formulation), formulation.program
        for row in rows.tolist():
            name, included = (self.name, row), formulation.included[self.name][:, [row]]
            excess = self._priced_excess(formulation, name, included)
            program.require(name, self.DIRECTION[row] * power <= excess + self.most[:, [row]], included)

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        return {(self.name, row): [self.names[row]] for row in rows.tolist()}

    def eased(self, by: Floats) -> Limit:
        return replace(self, most=self.most + by)


@dataclass(frozen=True, eq=False)
class SharedPowerLimit(PowerLimit):
    """The active power of one of several slacks that share the meter's node."""

    supply: Supply
    holder: int

    def _exact(self, u: Floats, v: Complexes) -> Floats:
        return self.supply.exact(u, v)[:, self.holder].real

    def planned(self, formulation: Formulation) -> Linear:
        offset, slope = (part[:, [self.holder]].real for part in self.supply.lines(formulation))
        return formulation.meter(self.meter) * slope + offset


def power_names(limits: Sequence[str], table: str, element: int | None, base_mva: float, mw: Floats) -> list[LimitName]:
    """The `names` of a `PowerLimit`. `limits` name the import and the export, and `mw` gives their present values."""
    sizes = np.where(np.isfinite(mw), np.abs(mw), np.nan).tolist()
    return [LimitName(limit, table, element, "MW", base_mva, size) for limit, size in zip(limits, sizes, strict=True)]


@dataclass(frozen=True, eq=False)
class ReactiveLimit(Limit):
    """The Q of the external grids and gens: `sign * Q <= most`, which is indexed [block, holder]."""

    supply: Supply
    sign: float
    most: Floats
    names: Sequence[LimitName]

    def excess(self, values: Values, v: Complexes) -> Floats:
        return self.sign * self.supply.exact(self.supply.flow.controls.stack(values), v).imag - self.most[: len(v)]

    def formulate(self, formulation: Formulation, rows: Indices, v: Complexes) -> None:
        program, included = formulation.program, formulation.included[self.name]
        excess = self._priced_excess(formulation, self.name, included)
        program.require(self.name, self.sign * self.supply.planned_q(formulation) <= excess + self.most, included)

    def named_excesses(self, rows: Indices) -> dict[Hashable, Sequence[LimitName]]:
        return {self.name: self.names}
