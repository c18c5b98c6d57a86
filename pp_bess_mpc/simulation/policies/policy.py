"""What every policy is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.mpc.explanation import Explanation
from pp_bess_mpc.mpc.objective.compiled_term import Passed
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.local_control import Setpoints
from pp_bess_mpc.simulation.steps import Span


@dataclass(frozen=True, eq=False)
class Now:
    """Where the run stands, beyond what the problem says."""

    number: int
    """How many steps the record holds."""
    span: Span
    columns: Columns
    """The net's tables over the problem's horizon."""
    steps_without_news: int = 0
    """In how many of the span's first steps nothing is new to the last plan, apart from the forecast's error."""


@dataclass(frozen=True, eq=False)
class Decision:
    setpoints: Setpoints | None
    """For the present step, or indexed [step, ...] for the first steps of the span. None in `ANOTHER_HORIZON`."""
    de_energised: Indices = field(default_factory=lambda: np.zeros(0, int))
    """The islands whose voltage cannot be held. They are switched off, and the policy is asked again."""
    solves: int = 0
    failure: str | None = None
    """Why there is no plan, if the setpoints come from the fallback rule."""
    passed: Sequence[Passed] = ()
    """The terms' constraints that the plan passes."""
    notes: Sequence[str] = ()
    plans: Sequence[Trajectory] = ()
    """One for each configuration of the problem, if the setpoints come from a plan."""
    explanation: Explanation | None = None
    """Its first blocks are the steps decided."""
    search_gap: float = np.nan
    """How far the either-or choices may be from the best, as a share of their worth. NaN if there was no search."""
    follows_a_plan: bool = False
    """Whether the setpoints come from the plan of an earlier step."""

    @property
    def wants_another_horizon(self) -> bool:
        return self.setpoints is None


ANOTHER_HORIZON = Decision(None)
"""The policy wants to be asked again, over what its `horizon` now says, as when it has just made a plan to follow."""


class Policy:
    """The loop first asks for the `horizon`, poses the problem over that, and then calls `decide`."""

    def horizon(self, number: int) -> tuple[int, ...] | None:
        """The blocks over which it wants to plan in this step. With None, the problem covers just the span."""
        return None

    def decide(self, problem: Problem, now: Now) -> Decision:
        raise NotImplementedError
