"""A term of the objective, and the view of the plan that it is written against."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats, Mask, Numbers
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.mpc.terms.arguments import At, Price, checked_at, is_whole


class Outlook(Protocol):
    """What the terms may know at the present step."""

    @property
    def hours(self) -> Floats:
        """The length of each block."""

    def values(self, data: Price, published: int | None = None) -> Floats:
        """A number or a Series by time step, as its mean over each block of the horizon.

        `published` is the minute of each day from which the next day's values are known.
        """

    def peak(self, price: Price, meter: str) -> float:
        """The highest price times import in the steps already run."""

    def past(self) -> Any:
        """What `Plan.so_far` shows; None while the terms are only being checked."""


Refresh = Callable[[Outlook, dict[str, Floats]], Numbers]
"""Gives a parameter's value from the outlook and the import, in MW by meter, that the last plan expects."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The horizon as a `Term` sees it. The controller makes it, and hands it to the term's methods.

    The powers and energies are cvxpy expressions, with charging and import positive. They have a row for each block of
    the horizon, which is one time step or several.

    Attributes:
        storage: The index in `net.storage` of each battery, in the order of the columns.
        hours: Each block's length, as an array [block].
        p_mw: The batteries' power [block, battery].
        q_mvar: Their reactive power [block, battery]. It is 0 behind a converter.
        charge_mw, discharge_mw: The two parts of `p_mw`, each 0 or more [block, battery].
        energy_mwh, soc_percent: What is stored at each block's end [block, battery].
        grid_mw: The import from all external grids [block].
    """

    storage: pd.Index
    hours: Floats
    p_mw: cp.Expression
    q_mvar: cp.Expression
    charge_mw: cp.Expression
    discharge_mw: cp.Expression
    energy_mwh: cp.Expression
    soc_percent: cp.Expression
    grid_mw: cp.Expression
    _parameter: Callable[..., cp.Expression]
    _meter: Callable[[At], cp.Expression]
    _element: Callable[[str, int], cp.Expression]
    _asked: type
    """The class of the term that is being written."""

    def meter_mw(self, at: At) -> cp.Expression:
        """The import at a meter [block].

        Args:
            at: The meter, such as `("line", 3)`, as for `EnergyCost`.
        """
        return self._meter(checked_at(at))

    def element_mw(self, table: str, index: int) -> cp.Expression:
        """An element's power after any dispatch, curtailing or shedding [block].

        Args:
            table: `"sgen"`, `"gen"` or `"load"`.
            index: The row's index in that table.
        """
        if table not in ("sgen", "gen", "load") or not is_whole(index):
            raise BessError(
                f"plan.element_mw({table!r}, {index!r}) names no element. "
                'Give "sgen", "gen" or "load", and one index; the batteries are in plan.p_mw.'
            )
        return self._element(table, int(index))

    def so_far(self, read: Callable[[Any], Any], size: int | None = None, *, nonneg: bool = False) -> cp.Expression:
        """A value that is worked out in each step from the run so far, such as the energy already imported.

        Args:
            read: A function `read(past)` that returns finite numbers. `past.now` is the present time step.
                `past.steps`, `past.p_mw`, `past.meter_mw` and the result's other tables by step hold the steps before
                it. They are empty in the first step.
            size: How many numbers it returns. The default is a single one.
            nonneg: Declares them 0 or more, which cvxpy needs before it multiplies them with a convex expression.
        """
        shape = () if size is None else (size,)

        def refresh(outlook: Outlook, _: object) -> Numbers:
            if (past := outlook.past()) is None:
                return np.ones(shape)
            about = f"The function that {self._asked.__name__} gives plan.so_far"
            remedy = f"Make it return {size or 1} finite number(s), in the first step too, when the tables are empty."
            try:
                values = np.asarray(read(past), float).reshape(shape)
            except Exception as error:
                raise BessError(f"{about} failed with {type(error).__name__}: {error}. {remedy}") from error
            if not np.isfinite(values).all():
                raise BessError(f"{about} returned {values} at time step {past.now}. {remedy}")
            return values

        return self._parameter(refresh, shape, nonneg)

    def _stated_elsewhere(self, term: "Term") -> None:
        """A direct term has no cvxpy form, so inside another it would silently count for nothing."""
        if not issubclass(self._asked, type(term)):
            raise BessError(
                f"{self._asked.__name__} calls the methods of {term!r}, which cannot be part of another term. "
                "Add it to the objective with + instead."
            )

    def series(self, data: Price, *, nonneg: bool = False) -> cp.Expression:
        """Data that move with the horizon, as their mean over each block [block].

        Blocks are split wherever a Series in a constraint changes, so a target for one step is met with any horizon.

        Args:
            data: A number, or a Series by time step.
            nonneg: Declares it 0 or more, which cvxpy needs before it multiplies it with a convex expression.
        """
        return self._parameter(lambda outlook, _: outlook.values(data), len(self.hours), nonneg, data)


class Term:
    """A part of the objective. Join terms with `+`.

    To write your own, derive from this class and define `cost`, `constraints` or both in cvxpy. Any convex cvxpy will
    do that needs no semidefinite cone. A term may make variables of its own, but no boolean or integer ones.
    See docs/guides/own-terms.md.

    The two methods are called when the problem is compiled, and not in each step. So all that changes with time must
    come through `Plan.series` or `Plan.so_far`. They must work for any number of blocks, since the horizon shrinks
    where the data end.

    Example:
        This term smooths the import, and keeps the first battery at 30 % or more:

        >>> import cvxpy as cp
        >>> class Smooth(bess.Term):
        ...     def cost(self, plan):
        ...         return 500 * plan.hours @ cp.square(plan.grid_mw)
        ...
        ...     def constraints(self, plan):
        ...         return [plan.soc_percent[:, 0] >= 30]
        >>> net = bess.cases.site(load_mw=pd.Series([0.1, 0.2]))
        >>> battery = bess.create_battery(net, bus=0, max_e_mwh=0.1, sn_mva=0.1)
        >>> mpc = bess.MPCController(net, 60, 2, objective=bess.Wear(1) + Smooth())
        >>> round(mpc.run(net, range(2)).summary["min_soc_percent"])
        30
    """

    def cost(self, plan: Plan) -> cp.Expression | float:
        """Return the cost over the horizon, as a convex scalar in any unit.

        For the summary it is called once more, on the whole run's real values. The term's own variables then take their
        best values, and `Plan.so_far` sees empty tables.

        Args:
            plan: The `Plan`, which holds the variables.
        """
        return 0.0

    def constraints(self, plan: Plan) -> list[cp.Constraint]:
        """Return a list of cvxpy constraints, which are limits like a `GridLimit`.

        Each is held by every allowed means, curtailing included. If it cannot be held, it is passed as little as
        possible. A step that passes it is a violation, with a `constraint` event under the term's name. A constraint on
        the whole horizon, such as a sum or a target at its end, applies to each plan and not to the run.

        Args:
            plan: The `Plan`, which holds the variables.
        """
        return []

    def __add__(self, other: "Term") -> "Term":
        if not isinstance(other, Term):
            return NotImplemented
        return Sum(self._parts() + other._parts())

    def __radd__(self, other: Any) -> "Term":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        shown = (
            f"{name}={f'<{len(value)} values>' if isinstance(value, pd.Series | pd.DataFrame) else repr(value)}"
            for name, value in vars(self).items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _parts(self) -> list["Term"]:
        return [self]

    @property
    def _is_direct(self) -> bool:
        """Whether simulation/accounts/contracts.py puts it into the problem, without cvxpy."""
        return False

    def _meters(self) -> list[At]:
        """The meters that a direct term reads."""
        return []

    def _prices_read(self) -> list[Price]:
        """The numbers and Series of a direct term that a block may average over."""
        return []

    def _limits(self) -> list[Price]:
        """The Series of a direct term that no block may average over, since they are limits."""
        return []

    def _loss_price(self, outlook: Outlook) -> Numbers:
        """What the plan pays for a MWh of losses. They are quadratic in the voltages, so no term can state them."""
        return 0.0

    def _is_negative(self, outlook: Outlook) -> Mask | bool:
        """The blocks in which its price is negative, so that more demand lowers the cost."""
        return False

    def _highest_price(self, outlook: Outlook, hours: Floats) -> float:
        """The highest price per MWh that this term can charge. The penalties must outweigh the sum of these."""
        return 0.0


class Sum(Term):
    def __init__(self, parts: list[Term]) -> None:
        self.parts = parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _parts(self) -> list[Term]:
        return list(self.parts)
