"""A convex program over a horizon, stated as named variables, constraints and costs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pp_bess_mpc._arrays import Floats, Mask, Numbers, Pattern
from pp_bess_mpc.solvers.compiling import Compiled
from pp_bess_mpc.solvers.linear import Cone, Constraint, Group, Linear, Variables


class Rows(NamedTuple):
    """One expression that is zero or non-negative, or three (radius, d, q) that make circles."""

    cone: Cone
    expressions: tuple[Linear, ...]
    where: Mask | None


class Attachment(NamedTuple):
    """A compiled cvxpy problem, whose first variables are `shared` with the program."""

    compiled: Compiled
    shared: Sequence[Variables]
    parameters: Floats
    weight: float


class Binaries(NamedTuple):
    variables: Variables
    where: Mask | bool
    worth: Numbers
    """About how much each choice can change the cost."""


@dataclass(frozen=True, eq=False)
class Functions:
    """Variables that stand for smooth functions of others: in each step, `outputs = function(inputs, data)`."""

    inputs: Variables
    outputs: Variables
    function: Any
    """A `casadi.Function`."""
    data: Floats
    """Indexed [step, entry]."""


class Program:
    """It is stated anew for each solve. A solver keeps what it can from one to the next, matching parts by name.

    All numbers and masks are indexed [step, variable or row], or broadcast to that. Leaving out a row with `where`
    or an infinite bound, or a variable with `hold_at_zero`, is cheaper than stating a program without it.
    """

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self.width = {False: 0, True: 0}
        """The number of variables in each step, and under True of those that exist once."""
        self.named: dict[Hashable, Variables] = {}
        self.constraints: dict[Hashable, Rows] = {}
        self.attachments: dict[Hashable, Attachment] = {}
        self.starts: list[tuple[Group, Numbers, Mask | bool]] = []
        self.zeros: list[tuple[Group, Mask | bool]] = []
        self.costs: list[tuple[Group, Numbers]] = []
        self.curvatures: list[tuple[Group, Pattern | None, Numbers]] = []
        self.binaries: dict[str, Binaries] = {}
        self.penalties: dict[Group, int] = {}
        self.functions: Functions | None = None
        self.ordinary_cost = 0.0
        """If above 0, a solver may stop once its error is small against this cost of one unit of a variable."""

    def variables(self, name: Hashable, count: int, *, start: Numbers | None = None, once: bool = False) -> Variables:
        """`count` variables in each step, or `once` for the horizon. Without a `start`, the last solution's serves."""
        columns = Group(((self.width[once], count),), once)
        self.width[once] += count
        self.named[name] = variables = Variables(columns, count)
        if start is not None:
            self.starts.append((columns, start, True))
        return variables

    def hold_at_zero(self, variables: Variables, where: Mask | bool = True) -> None:
        self.zeros.append((variables.columns, where))

    def require_binary(self, name: str, variables: Variables, where: Mask | bool, worth: Numbers) -> None:
        """They must be 0 or 1. Only `Search` takes a program that has any such."""
        self.binaries[name] = Binaries(variables, where, worth)

    def count_as_penalty(self, variables: Variables, priority: int) -> None:
        """A search never raises their cost to lower another cost, unless that has a smaller `priority` number."""
        self.penalties[variables.columns] = priority

    def row_name(self, name: Hashable) -> Hashable:
        """The name under which a solution has the multipliers of rows that were stated under this one."""
        return name

    def require(self, name: Hashable, constraint: Constraint, where: Mask | None = None) -> None:
        self.constraints[name] = Rows(constraint.cone, (constraint.expression,), where)

    def require_circle(
        self, name: Hashable, d: Linear, q: Linear, radius: Linear | Numbers, where: Mask | None = None
    ) -> None:
        """d^2 + q^2 <= radius^2, row by row."""
        self.constraints[name] = Rows(Cone.SECOND_ORDER, (Linear(d.height) + radius, d, q), where)

    def add_cost(self, variables: Variables, slope: Numbers) -> None:
        self.costs.append((variables.columns, slope))

    def add_curvature(self, variables: Variables, entries: Numbers, pattern: Pattern | None = None) -> None:
        """Add x' H x / 2 to each step's cost. H is diagonal, or symmetric with `pattern` as its upper triangle."""
        self.curvatures.append((variables.columns, pattern, entries))

    def define(self, functions: Functions) -> None:
        """Only `IpoptSolver` takes a program that has these."""
        self.functions = functions

    def attach(
        self, name: Hashable, compiled: Compiled, shared: Sequence[Variables], parameters: Floats, weight: float
    ) -> None:
        """Add a compiled problem's constraints, and its cost times `weight`."""
        self.attachments[name] = Attachment(compiled, shared, parameters, weight)

    def structure(self) -> Hashable:
        """Equal for two programs that differ in their numbers alone."""
        rows = [
            (name, cone, *[(one.height, *[product[:3] for product in one.products]) for one in expressions])
            for name, (cone, expressions, _) in self.constraints.items()
        ]
        attached = [
            (name, attachment.compiled, *[variables.columns for variables in attachment.shared])
            for name, attachment in self.attachments.items()
        ]
        named = [(name, variables.columns) for name, variables in self.named.items()]
        return self.steps, *named, *rows, *attached, *[curvature[:2] for curvature in self.curvatures]
