"""Curtailing generation and shedding load. Each is a last resort, unless the user has given it a price."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.device import Device
from pp_bess_mpc.devices.formulation import USED, Formulation, Values

CURTAILED, SHED = "curtailed", "shed"


@dataclass(eq=False)
class Cuts(Device):
    """Controls from 0 to `most`. A last resort is dearer now than later, so nothing is cut that a better forecast
    could still save.
    """

    most: Floats
    """Indexed [block, control]."""
    gain: Complexes | complex
    area: Indices
    """The connected area of each control."""
    price: float | None
    """The user's, per MWh."""

    def __post_init__(self) -> None:
        self.is_only_last_resort = self.price is None
        self.has_last_resort = self.is_only_last_resort and bool(self.most.any())

    def last_resort_prices(self) -> tuple[float, float]:
        """In multiples of `waste`, for this step and for later ones."""
        raise NotImplementedError

    def gains(self) -> dict[str, Complexes | complex]:
        return {self.name: self.gain}

    def formulate(self, formulation: Formulation) -> None:
        cut, program = formulation.planned[self.name], formulation.program
        if not cut.height or (self.price is None and not formulation.may_cut.any()):
            program.hold_at_zero(cut)
            return
        program.hold_at_zero(cut, self.most.max(axis=0) <= 1e-9)
        program.require(f"least {self.name}", cut >= 0)
        # A range of no width would leave an interior-point solver no room.
        program.require(f"most {self.name}", cut <= np.maximum(self.most, USED / 10))
        if self.price is None:
            program.hold_at_zero(cut, ~formulation.may_cut[:, None])
            formulation.pay(cut, formulation.now_and_later(*self.last_resort_prices()))
        else:
            formulation.pay(cut, self.price)

    def operable(self, values: Values) -> Values:
        cut = values[self.name]
        return {self.name: np.minimum(cut, self.most[: len(cut)])} if cut.size else {}

    def setpoints(self, first: Values) -> Values:
        return {name: cut * (cut > USED) for name, cut in self.operable(first).items()}

    def last_resort_used(self, values: Values) -> Mask | bool:
        return self.has_last_resort and values[self.name].max(axis=1) > USED


@dataclass(eq=False)
class Curtailment(Cuts):
    """A control for each generator that may be curtailed."""

    round_trip: float
    """The efficiency of the worst battery."""
    name = CURTAILED

    def last_resort_prices(self) -> tuple[float, float]:
        """A curtailed MWh costs a little less than a lost one, or the plan would burn a surplus in the network.

        It costs more than what storing and carrying a MWh loses, or the plan would curtail to save losses.
        """
        return 1 - 0.03 * self.round_trip, 1 - 0.4 * self.round_trip


@dataclass(eq=False)
class Shedding(Cuts):
    """A control for each area, which takes the same share of all its loads."""

    name = SHED

    def last_resort_prices(self) -> tuple[float, float]:
        return 4.0, 2.0
