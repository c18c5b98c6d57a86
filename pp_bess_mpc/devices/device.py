"""What the planner needs to know of any device."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Mask, Numbers
from pp_bess_mpc.devices.formulation import Formulation, Values


class LimitName(NamedTuple):
    """What one row of a limit is to a user."""

    limit: str
    """The column or the argument that sets it, or its term's name."""
    table: str
    element: int | None
    """An index of that table. For the table `BATTERY`, a place among the controlled batteries."""
    unit: str
    per_row: float
    """Easing the row by 1 eases the limit by so many of the `unit`."""
    size: float
    """A typical value of the limit, in the `unit`; NaN if it has none."""


BATTERY = "battery"


class Screened(Protocol):
    """Limits that are slack most of the time, so that a program includes only those that the plan comes near."""

    @property
    def name(self) -> str: ...

    @property
    def near(self) -> Numbers:
        """A row is included where its excess is above minus this."""

    @property
    def tolerance(self) -> Numbers:
        """A row is passed where its excess is above this."""

    @property
    def bind_with_prices(self) -> Mask | bool:
        """The rows that a linear objective will surely reach, and that are then included from the start."""

    def excess(self, values: Values, v: Complexes) -> Floats:
        """How far a plan with these node voltages passes each row, indexed [..., block, row]; negative if it holds."""


class Device:
    """All elements of one kind, with their numbers for one horizon. Only `formulate` must be written."""

    name: str
    screened: Sequence[Screened] = ()
    highest_price = 0.0
    """The highest price per MWh in its own costs. The penalties must outweigh every such price."""
    is_priced = False
    """Whether it puts a price on what the batteries do, which then drives them to their limits."""
    energy_tolerance: Numbers = np.inf
    """How far each battery's energy may miss the plan after the first block, before this device needs a new plan."""
    has_last_resort = False
    """Whether it has more freedom once `Rank.LAST_RESORTS` is soft."""
    is_only_last_resort = False
    """Whether its controls are zero until then."""

    def gains(self) -> dict[str, Complexes | complex]:
        """For each group of its controls, the demand that one unit adds at each link, indexed [block, link]."""
        return {}

    def formulate(self, formulation: Formulation) -> None:
        """State its variables, constraints and costs."""
        raise NotImplementedError

    def named_limits(self) -> dict[Hashable, Sequence[LimitName]]:
        """By the name under which it states them, the rows of the hard limits that an explanation should list."""
        return {}

    def swing(self) -> tuple[Numbers, Numbers]:
        """About the most by which its controls can lower and raise the demand in each block, last resorts aside."""
        return 0.0, 0.0

    def at_rest(self, controls: Values) -> Values:
        """Its other planned quantities, for a first guess in which the `controls` stay as they are."""
        return {}

    def operable(self, values: Values) -> Values:
        """Its controls from an earlier plan, moved into the range that the present forecast allows."""
        return {}

    def setpoints(self, first: Values) -> Values:
        """Its controls for the present step, exactly within their bounds, which a solver meets only nearly."""
        return self.operable(first)

    def last_resort_used(self, values: Values) -> Mask | bool:
        """The blocks in which the plan throws energy away or leaves load unserved."""
        return False

    def fractional(self, values: Values) -> tuple[Mask, Mask] | None:
        """Where the plan does both sides of an either-or choice, and where it leans to side 1.

        It is for a choice that a convex plan mostly gets right by itself. It is made binary only where the plan fails.
        """
        return None
