"""The reactive power of inverters whose active power is given, as by the sun."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import Formulation, Values
from pp_bess_mpc.devices.unit_costs import CostCurves

SGEN_Q = "sgen_q"
_ROOM = 1e-6
"""The circle is wider by this share, so that an inverter at exactly its rating leaves the solver some room."""


@dataclass(eq=False)
class ReactivePower(Device):
    """The control is the change from the Q that the net gives, so a step without a plan leaves that Q as it is.

    All powers are positive when generated, and indexed [block, inverter].
    """

    rows: Indices
    """In `net.sgen`."""
    given: Complexes
    min_q: Floats
    max_q: Floats
    rating: Floats
    """Infinite for an inverter that has none."""
    cost: CostCurves | None
    name = "reactive power"

    def __post_init__(self) -> None:
        # An inverter that is asked for more than its rating has no room for Q at all.
        self._overloaded = np.abs(self.given.real) > self.rating * (1 + _ROOM)
        room = np.sqrt(np.maximum(self.rating**2 - self.given.real**2, 0.0))
        self._lowest = np.where(self._overloaded, 0.0, np.minimum(self.min_q, room))
        self._highest = np.where(self._overloaded, 0.0, np.maximum(self.max_q, -room))
        if self.cost is not None:
            largest_q = np.minimum(np.maximum(-self._lowest, self._highest), room).max(axis=0)
            self.highest_price = self.cost.highest_price(largest_q)

    def gains(self) -> dict[str, Complexes | complex]:
        return {SGEN_Q: -1j}

    def formulate(self, formulation: Formulation) -> None:
        if not len(self.rows):
            return
        program, fixed = formulation.program, self._lowest >= self._highest
        q = formulation.planned[SGEN_Q] + self.given.imag
        p = formulation.element_power("sgen", self.rows, self.given.real)
        program.require("least sgen Q", q >= self._lowest, ~fixed)
        program.require("most sgen Q", q <= self._highest, ~fixed)
        program.require("fixed sgen Q", q == np.where(fixed, self._lowest, 0.0), fixed)
        program.require_circle("sgen rating", p, q, self.rating * (1 + _ROOM), ~self._overloaded)
        if self.cost is not None:
            self.cost.formulate(formulation, SGEN_Q, q)

    def operable(self, values: Values) -> Values:
        blocks = slice(len(values[SGEN_Q]))
        given = self.given.imag[blocks]
        return {SGEN_Q: np.clip(values[SGEN_Q] + given, self._lowest[blocks], self._highest[blocks]) - given}
