"""The limits that contracts and warranties set. These classes hold what was agreed; mpc/contracts.py states it."""

import cvxpy as cp
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.terms.arguments import HIGHEST_MW, At, Price, checked_at, checked_duration, checked_limit
from pp_bess_mpc.mpc.terms.term import Plan, Term


class Contract(Term):
    def constraints(self, plan: Plan) -> list[cp.Constraint]:
        plan._stated_elsewhere(self)
        return []

    @property
    def _is_direct(self) -> bool:
        return True

    def _limits(self) -> list[Price]:
        return [value for value in vars(self).values() if isinstance(value, pd.Series)]


class GridLimit(Contract):
    """The most that may be imported and exported at a meter, in MW. Both are positive."""

    def __init__(self, import_mw: Price | None = None, export_mw: Price | None = None, *, at: At = None) -> None:
        if import_mw is None and export_mw is None:
            raise BessError("GridLimit has nothing to limit. Give import_mw, export_mw or both.")
        self.import_mw = None if import_mw is None else checked_limit(import_mw, "GridLimit's import_mw")
        self.export_mw = None if export_mw is None else checked_limit(export_mw, "GridLimit's export_mw")
        self.at = checked_at(at)

    def _meters(self) -> list[At]:
        return [self.at]


class Reserve(Contract):
    """Each battery keeps `soc_percent`; or all together hold `mw` free both ways, with the energy for `hours`.

    A battery is released while its area is an island.
    """

    def __init__(self, soc_percent: Price | None = None, *, mw: Price | None = None, hours: float = 1) -> None:
        if (soc_percent is None) == (mw is None):
            raise BessError("Reserve takes either soc_percent or mw. Give one, and for both add two Reserve terms.")
        self.soc_percent = self.mw = self.hours = None
        if mw is None:
            self.soc_percent = checked_limit(soc_percent, "Reserve's soc_percent", most=100)
            if hours != 1:
                raise BessError("Reserve's hours belongs to mw, and means nothing for soc_percent. Leave it out.")
        else:
            self.mw = checked_limit(mw, "Reserve's mw", most=HIGHEST_MW)
            self.hours = 0.0 if hours == 0 else checked_duration(hours, "Reserve's hours")


class Cycles(Contract):
    """Each battery discharges at most `per_day` times its usable energy in a calendar day, measured at its terminals.

    Without Timestamps, a day is each 24 hours from the run's start.
    """

    def __init__(self, per_day: Price) -> None:
        self.per_day = checked_limit(per_day, "Cycles' per_day")


class Ramp(Contract):
    """Each battery's power changes by at most `mw_per_minute`, counted from the power last applied too."""

    def __init__(self, mw_per_minute: Price) -> None:
        self.mw_per_minute = checked_limit(mw_per_minute, "Ramp's mw_per_minute")
