"""What units cost to run, as pandapower's cost tables give it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Numbers
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation
from pp_bess_mpc.solvers.linear import Linear


@dataclass(frozen=True, eq=False)
class CostCurves:
    """Each unit's convex cost per hour of its P or its Q: a polynomial, plus a rise in slope at each knee.

    Powers are in MW or Mvar. The coefficients are indexed [unit] or [block, unit].
    """

    fixed: Floats
    linear: Floats
    quadratic: Floats
    knees: Floats
    """Indexed [knee, unit], as `rises` is."""
    rises: Floats
    base_mva: float

    @property
    def are_flat(self) -> bool:
        return not (self.linear.any() or self.quadratic.any() or self.rises.any())

    def per_hour(self, power: Floats) -> Floats:
        """For running units. A stopped one costs nothing."""
        beyond_knees = sum(
            rise * np.maximum(power - knee, 0) for knee, rise in zip(self.knees, self.rises, strict=True)
        )
        return self.fixed + self.linear * power + self.quadratic * power**2 + beyond_knees

    def highest_price(self, size: Numbers) -> float:
        """The most that a MWh can cost or earn at any unit, up to a power of `size` per unit; 1 if it has no bound."""
        size_mw = self.base_mva * np.where(np.isfinite(size), np.maximum(size, 1e-3), 1.0)
        slope = np.maximum(np.abs(self.linear), np.abs(self.linear + self.rises.sum(axis=0)))
        return float((slope + 2 * self.quadratic * size_mw + np.abs(self.fixed) / size_mw).max(initial=0.0))

    def formulate(self, formulation: Formulation, name: str, power: Linear, running: Linear | Numbers = 1.0) -> None:
        """Pay for `power`, in per unit. The fixed part is left to whoever can stop a unit."""
        if self.are_flat:
            return
        program = formulation.program
        priced = program.variables(("priced", name), power.height)
        program.require(("priced", name), priced == power)
        formulation.pay(priced, self.linear)
        if self.quadratic.any():
            formulation.pay_for_square(priced, self.quadratic * self.base_mva)
        for number, (knee, rise) in enumerate(zip(self.knees / self.base_mva, self.rises, strict=True)):
            beyond = program.variables(("beyond knee", name, number), power.height)
            program.hold_at_zero(beyond, rise == 0)
            program.require(("least beyond knee", name, number), beyond >= 0, rise > 0)
            program.require(("beyond knee", name, number), beyond >= priced - running * knee, rise > 0)
            formulation.pay(beyond, rise)


@dataclass(frozen=True, eq=False)
class PricedRows:
    """Rows of `net.sgen` or `net.load` whose P is given, though it may be cut or delayed."""

    table: str
    rows: Indices
    given: Floats
    """In per unit with the table's own sign, indexed [block, row]."""
    cost: CostCurves


@dataclass(eq=False)
class GivenUnits(Device):
    """The costs that no other device states. It has no controls."""

    priced: Sequence[PricedRows]
    name = "given units"

    def __post_init__(self) -> None:
        self.highest_price = max(
            (one.cost.highest_price(np.abs(one.given).max(axis=0)) for one in self.priced), default=0.0
        )

    def formulate(self, formulation: Formulation) -> None:
        for one in self.priced:
            power = formulation.element_power(one.table, one.rows, one.given)
            one.cost.formulate(formulation, f"given {one.table} P", power)
