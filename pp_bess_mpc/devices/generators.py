"""Units whose P and Q the plan chooses from a range, and which it may start and stop."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask, Numbers
from pp_bess_mpc.devices.battery import ENERGY
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation, Values
from pp_bess_mpc.devices.run_times import RunTimes
from pp_bess_mpc.devices.unit_costs import CostCurves
from pp_bess_mpc.solvers.linear import Linear

_CUSHION = 2.0
"""In multiples of the units' highest price: a MWh by which a battery is short of its cushion at a block's end."""
_WIDEST_SWING = 1e4
"""In per unit. It stands in for a limit of infinity."""


def control_names(table: str) -> tuple[str, str, str]:
    """The names of a table's controls: for P, for Q, and for whether each unit runs."""
    return f"chosen {table} P", f"chosen {table} Q", f"running {table}"


@dataclass(frozen=True, eq=False)
class Range:
    """The limits on a running unit's P or Q, indexed [block, unit]."""

    least: Floats
    most: Floats

    def clip(self, power: Floats, running: Mask) -> Floats:
        blocks = slice(len(power))
        return np.clip(power, self.least[blocks], self.most[blocks]) * running


@dataclass(frozen=True, eq=False)
class RunningCosts:
    p: CostCurves
    q: CostCurves
    start: Floats


@dataclass(eq=False)
class Generators(Device):
    """The units of one table. The controls are the changes from the P and the Q that the net gives.

    Powers have the table's own sign, so a load that answers to a price is one of these too. Arrays are indexed
    [block, unit], or [unit] where they cannot change.
    """

    table: str
    given: Complexes
    p: Range
    q: Range
    rating: Floats
    """Infinite for a unit that has none."""
    available: Mask
    """In the present step, it is also false for a unit that has to rest."""
    can_stop: Mask
    run_times: RunTimes
    costs: RunningCosts | None
    per_unit_demand: Complexes
    """For each link, the demand that a unit of P adds as the real part, and that of Q as the imaginary."""
    port: Indices
    """-1 for a unit that is cut off."""
    vm_pu: Floats
    """The voltage that each holds when no plan sets it; NaN for one that holds none."""
    min_energy: Floats
    cushion: Floats
    """Indexed [block, battery]: the energy above `min_energy` that later blocks should leave in it; 0 for none."""

    def __post_init__(self) -> None:
        self.name = f"chosen {self.table}s"
        self.p_name, self.q_name, self.running_name = control_names(self.table)
        self.is_open = self.available & self.can_stop
        """Where a unit may either run or not. Elsewhere it runs if it is available."""
        self.is_open[0] &= ~self.run_times.must_run()
        if self.costs is not None:
            size = np.maximum(np.abs(self.p.least), np.abs(self.p.most)).max(axis=0)
            self.highest_price = self.costs.p.highest_price(size) + self.costs.q.highest_price(size)
            self.energy_tolerance = np.where(self.cushion[0] > 0, self.cushion[0] / 2, np.inf)

    def gains(self) -> dict[str, Complexes | complex]:
        return {self.p_name: self.per_unit_demand.real + 0j, self.q_name: 1j * self.per_unit_demand.imag}

    def formulate(self, formulation: Formulation) -> None:
        if not len(self.port):
            return
        p = formulation.planned[self.p_name] + self.given.real
        q = formulation.planned[self.q_name] + self.given.imag
        running = self.commitment(formulation) if self.can_stop.any() else self.available.astype(float)
        self.power_range(formulation, self.p_name, p, self.p, running)
        self.power_range(formulation, self.q_name, q, self.q, running)
        if np.isfinite(self.rating).any():
            formulation.program.require_circle((self.name, "rating"), p, q, self.rating * (1 + 1e-6), self.available)
        if self.costs is not None:
            self.costs.p.formulate(formulation, self.p_name, p, running)
            self.costs.q.formulate(formulation, self.q_name, q, running)
            if self.cushion.any():
                self.keep_cushion(formulation)

    def keep_cushion(self, formulation: Formulation) -> None:
        """Leave a little energy in an island's batteries. Otherwise the smallest forecast error would start a set."""
        program = formulation.program
        wanted = (self.cushion > 0) & ~formulation.is_first
        short = program.variables((self.name, "short of cushion"), self.cushion.shape[1])
        program.hold_at_zero(short, ~wanted)
        program.require((self.name, "least short of cushion"), short >= 0, wanted)
        least = self.min_energy + self.cushion
        program.require((self.name, "cushion"), formulation.planned[ENERGY] + short >= least, wanted)
        # An emptier battery has more room for a later surplus, so the cushion must outweigh curtailment too.
        curtailment = formulation.prices.penalty * formulation.may_cut.any()
        formulation.pay(short, (_CUSHION * self.highest_price + curtailment) / formulation.hours)

    def commitment(self, formulation: Formulation) -> Linear | Floats:
        """Whether each unit runs: variables while that is being decided, and then numbers."""
        program, running = formulation.program, formulation.planned[self.running_name]
        decided = formulation.choose(self.running_name, running, self.is_open, self.p.most, self._energy_price())
        program.require((self.name, "running"), running == self.available.astype(float), ~self.is_open)
        if decided is not None:
            return np.where(self.is_open, decided > 0.5, self.available).astype(float)

        before = formulation.before(running, 1.0 * self.run_times.was_running)
        starts = program.variables((self.name, "starts"), running.height)
        program.require((self.name, "least starts"), starts >= 0)
        program.require((self.name, "starts"), starts >= running - before)
        program.require((self.name, "most starts"), starts <= 1)
        self.run_times.formulate(formulation, self.name, running, starts, self.available)
        if self.costs is not None:
            base_mva = self.costs.p.base_mva
            formulation.pay(starts, self.costs.start / base_mva / formulation.hours)
            formulation.pay(running, (self.costs.p.fixed + self.costs.q.fixed) / base_mva)
        return running

    def _energy_price(self) -> Numbers:
        """Roughly, per MWh at full load. The cost at no load is left out, since it may be of any size."""
        if self.costs is None:
            return 0.0
        return np.abs(self.costs.p.linear) + self.costs.p.quadratic * self.p.most * self.costs.p.base_mva

    def power_range(
        self, formulation: Formulation, name: str, power: Linear, limits: Range, running: Linear | Floats
    ) -> None:
        """A range of no width is an equation, since it would leave an interior-point solver no room."""
        program, has_least, has_most = formulation.program, np.isfinite(limits.least), np.isfinite(limits.most)
        least, most = running * np.where(has_least, limits.least, 0.0), running * np.where(has_most, limits.most, 0.0)
        may_run = self.available if isinstance(running, Linear) else running > 0
        has_room = may_run & (limits.least < limits.most)
        program.require(("least", name), power >= least, has_room & has_least)
        program.require(("most", name), power <= most, has_room & has_most)
        program.require(("fixed", name), power == least, ~has_room)

    def controls(self, p: Floats, q: Floats, running: Mask) -> Values:
        """The controls that give these powers in the first blocks, once the powers are clipped to their ranges."""
        given, rating = self.given[: len(p)], self.rating[: len(p)]
        p = self.p.clip(p, running)
        room = np.sqrt(np.maximum(rating**2 - p**2, 0.0))
        q = np.clip(self.q.clip(q, running), -room, room)
        values = {self.p_name: p - given.real, self.q_name: q - given.imag}
        return values | ({self.running_name: running.astype(float)} if self.can_stop.any() else {})

    def swing(self) -> tuple[Numbers, Numbers]:
        """A stopped unit gives nothing."""
        highest = np.maximum(self.p.most, 0) * self.available - self.given.real
        lowest = np.minimum(self.p.least, 0) * self.available - self.given.real
        up, down = (np.nan_to_num(change.clip(0), posinf=_WIDEST_SWING).sum(axis=1) for change in (highest, -lowest))
        return (down, up) if self.table == "load" else (up, down)

    def running(self, values: Values) -> Mask:
        """Which units run in the first blocks, by these controls."""
        blocks = slice(len(values[self.p_name]))
        if not self.can_stop.any():
            return self.available[blocks]
        return np.where(self.is_open[blocks], values[self.running_name] > 0.5, self.available[blocks])

    def headroom(self, values: Values, upwards: bool) -> Floats:
        """By how much each unit can raise or lower its P in the first blocks. One that is off has none."""
        blocks, running = slice(len(values[self.p_name])), self.running(values)
        p = values[self.p_name] + self.given[blocks].real
        return np.maximum(self.p.most[blocks] - p if upwards else p - self.p.least[blocks], 0.0) * running

    def planned_headroom(self, formulation: Formulation, upwards: bool) -> Linear:
        """`headroom`, as a function of the plan's variables."""
        p = formulation.planned[self.p_name] + self.given.real
        running = formulation.planned[self.running_name] if self.can_stop.any() else self.available.astype(float)
        return -p + running * self.p.most if upwards else p - running * self.p.least

    def operable(self, values: Values) -> Values:
        given = self.given[: len(values[self.p_name])]
        return self.controls(values[self.p_name] + given.real, values[self.q_name] + given.imag, self.running(values))
