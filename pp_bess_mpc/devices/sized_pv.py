"""Generators with a given profile, such as PV, whose rating the plan chooses."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.cuts import CURTAILED
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import LEAST_RANGE, Formulation
from pp_bess_mpc.physics.network import Links

ADDED_PV, PV_RATING = "added PV", "PV rating"
"""The control, which in every block is the chosen rating less the net's own; and that rating, a single variable."""
_NO_SUN = 1e-9


@dataclass(eq=False)
class SizedPV(Device):
    """Arrays are by sized sgen, in per unit. The fields from `most` on are set by whoever does the sizing."""

    rows: Indices
    """Their places in `net.sgen`."""
    is_live: Mask
    given: Floats
    """The ratings that the net has."""
    profile: Complexes
    """What a unit of rating gives, indexed [block, sgen]."""
    most: Floats
    price_per_mw: Floats
    """For the whole horizon."""
    curtailment: Links | None = None
    name = "sized PV"

    def gains(self) -> dict[str, Complexes | complex]:
        return {ADDED_PV: -self.profile[:, self.is_live]}

    def curtailable(self) -> tuple[Indices, Indices]:
        """The sgens that may be curtailed, and the control of each among those of `Curtailment`."""
        assert self.curtailment is not None
        control = dict(zip(self.curtailment.element.tolist(), self.curtailment.control.tolist(), strict=True))
        places = np.flatnonzero([row in control for row in self.rows])
        return places, np.array([control[row] for row in self.rows[places]], int)

    def formulate(self, formulation: Formulation) -> None:
        program = formulation.program
        rating = formulation.planned[PV_RATING] = program.variables(PV_RATING, len(self.rows), once=True)
        program.require(("least", PV_RATING), rating >= 0)
        program.require(("most", PV_RATING), rating <= self.most)
        formulation.pay_once(rating, self.price_per_mw)
        program.require(ADDED_PV, formulation.planned[ADDED_PV] == rating - self.given)

        places, controls = self.curtailable()
        if len(places):
            shines = np.maximum(self.profile[:, places].real, 0)
            cut = formulation.planned[CURTAILED].picked(controls, 1.0)
            available = formulation.planned[ADDED_PV].picked(places, shines) + shines * self.given[places]
            program.require("curtailed of what is built", cut <= available + LEAST_RANGE, shines > _NO_SUN)

    def swing(self) -> tuple[Floats, Floats]:
        shines = np.maximum(self.profile.real, 0)
        return shines @ np.maximum(self.most - self.given, 0), shines @ self.given
