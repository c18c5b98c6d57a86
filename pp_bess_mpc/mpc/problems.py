"""The compiled problems of a run, each built when first needed and then kept."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Array
from pp_bess_mpc._recent import recall
from pp_bess_mpc.mpc.conic import ConicSolver
from pp_bess_mpc.mpc.objective import Objective
from pp_bess_mpc.mpc.outputs import Outputs
from pp_bess_mpc.mpc.program import Program
from pp_bess_mpc.mpc.situation import Options, Situation
from pp_bess_mpc.mpc.step import Step
from pp_bess_mpc.mpc.terms import Term
from pp_bess_mpc.physics.linearisation import Space
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Limits

_T = TypeVar("_T")
_KEPT = 3


def prefers_gains(flow: LoadFlow) -> bool:
    """Whether the condensed form is quicker. Its cost grows with the inputs squared, the other's with the nodes."""
    cuts = int((flow.acting >= flow.controls.cuts.start).sum())
    return (flow.inputs - 0.75 * cuts) ** 2 <= 150 + 4 * flow.unknowns and flow.inputs <= 80


@dataclass(frozen=True, eq=False)
class Problem:
    outputs: Outputs
    program: Program
    solver: Any


class Problems:
    def __init__(self, term: Term, storage: pd.Index, options: Options) -> None:
        self._term, self._storage, self._options = term, storage, options
        self._kept: dict[str, dict[Hashable, Any]] = {}
        self._compiled = np.zeros(0, bool)

    def _keep(self, kind: str, key: Hashable, build: Callable[[], _T]) -> _T:
        return recall(self._kept.setdefault(kind, {}), key, build, _KEPT)

    def objective(self, now: Situation) -> Objective:
        fleet = now.fleet
        return self._keep(
            "objective",
            (now.blocks, fleet.capacity.tobytes()),
            lambda: Objective(self._term, self._storage, now.hours, fleet.capacity * fleet.base_mva, fleet.base_mva),
        )

    def limits(self, now: Situation) -> Limits:
        limits = now.system.limits
        return self._keep("limits", limits, limits.as_in_paper) if self._options.formulation == "paper" else limits

    def space(self, now: Situation, condensed: bool) -> Space:
        return self._keep("space", (now.flow, condensed), lambda: Space(now.flow, condensed))

    def problem(self, now: Situation, space: Space, watched: Array) -> Problem:
        """A problem with room for the `watched` limits, and for all that were watched before."""
        if len(watched) != len(self._compiled):
            self._compiled = np.zeros_like(watched)
        self._compiled |= watched
        objective = self.objective(now)
        return self._keep(
            "problem", (space, objective, self._compiled.tobytes()), lambda: self._build(now, space, objective)
        )

    def _build(self, now: Situation, space: Space, objective: Objective) -> Problem:
        outputs = Outputs(now.system, space, self.limits(now), self._compiled, "grid" in objective.variables)
        step = self._keep("step", outputs.shape.key(), lambda: Step(outputs.shape))
        program = self._keep(
            "program",
            (step, objective, space.hessian.key()),
            lambda: Program(step, len(now.hours), space.hessian, objective),
        )
        if self._options.formulation != "nonconvex":
            return Problem(
                outputs, program, self._keep("solver", program, lambda: ConicSolver(program, self._options.warm_start))
            )
        from pp_bess_mpc.mpc.nonconvex import ExactSolver

        return Problem(outputs, program, ExactSolver(program, outputs, self._options.warm_start))
