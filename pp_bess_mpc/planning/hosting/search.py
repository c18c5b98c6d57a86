"""Searching for the largest factor that a run of the whole period confirms.

The factor is a variable of the period's problem. A run at that factor may show what the problem did not know: a hard
day that it left out, or other positions of the net's own tap changers. The problem is then solved again.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_bess_mpc.forecasting.regulation import Regulation
from pp_bess_mpc.planning.hosting.factor import Bound, FactorProblem
from pp_bess_mpc.planning.hosting.hosted import Hosted
from pp_bess_mpc.planning.regulators import has_regulators, idle_run
from pp_bess_mpc.planning.scheduling import best_replay
from pp_bess_mpc.result import Result

_MARGIN = 5e-4
"""Each run is made this share below the bound, so that its plan has some room."""
_CLOSE = 3e-3
"""Two factors within this share count as the same."""
_BEYOND = 1.02
"""With a tap or shunt controller, a larger factor may hold the limits again. So this multiple is tried too."""
_TRIALS = 20
_SOC_POINTS = 0.5
_VM_PU, _LOADING_POINTS = 1e-4, 0.05


@dataclass(frozen=True, eq=False)
class Trial:
    factor: float
    result: Result
    bound: Bound
    """Solved again with what this run has shown."""
    holds: bool


def doubts(trial: Trial) -> list[str]:
    if not trial.holds:
        return [
            "No factor was found that holds all limits, so it is given as 0. The result's events show what is passed."
        ]
    if trial.bound.factor > _BEYOND * trial.factor > 0:
        return [
            f"The plan promises a factor of up to {trial.bound.factor:.4g}, but runs above {trial.factor:.4g} did "
            "not hold the limits. A controller of the net may then move the wrong way, or energy must be kept for days."
        ]
    return []


def _is_barely_passed(result: Result) -> pd.Series:
    """The steps with a voltage or a loading beyond its limit, even if by too little to count as a violation."""
    vm, buses = result.vm_pu, result.buses.reindex(result.vm_pu.columns)
    found = (vm.gt(buses.max_vm_pu + _VM_PU) | vm.lt(buses.min_vm_pu - _VM_PU)).any(axis=1)
    for table in ("line", "trafo", "trafo3w"):
        loading = getattr(result, f"{table}_loading_percent")
        most = result.branches[result.branches.table == table].groupby("element").max_loading_percent.min()
        found |= loading.gt(most.reindex(loading.columns) + _LOADING_POINTS).any(axis=1)
    return found


class Search:
    def __init__(self, hosted: Hosted, verbose: bool) -> None:
        self._hosted, self._verbose = hosted, verbose
        self._is_regulated = has_regulators(hosted.net, hosted.options)
        regulation = (
            idle_run(hosted.net, hosted.steps, hosted.step_minutes, hosted.options)[1] if self._is_regulated else None
        )
        self.problem = FactorProblem(hosted, regulation)

    def largest(self) -> Trial:
        """Narrow the range between the largest factor that has held and the smallest that has failed."""
        bound = self.problem.bound(self.problem.first_guess())
        factor, failed, step_back = bound.factor * (1 - _MARGIN), np.inf, _CLOSE
        best: Trial | None = None
        for _ in range(_TRIALS):
            trial = self._try(factor, bound)
            bound = trial.bound
            best, failed = (trial, failed) if trial.holds else (best, factor)
            factor = bound.factor * (1 - _MARGIN)
            if best is None:
                if not failed:
                    return trial
                factor, step_back = max(min(factor, failed * (1 - step_back)), 0.0), 2 * step_back
            elif failed <= best.factor * (1 + 2 * _CLOSE):
                break
            elif best.bound.factor <= best.factor * (1 + _CLOSE):
                if not self._is_regulated or failed <= best.factor * _BEYOND:
                    break
                factor = best.factor * _BEYOND
            elif not best.factor * (1 + _CLOSE / 2) < factor < failed * (1 - _CLOSE):
                factor = (best.factor + min(failed, best.bound.factor)) / 2
        return best or self._try(0.0, bound)

    def _try(self, factor: float, bound: Bound) -> Trial:
        hosted, problem = self._hosted, self.problem
        if self._verbose:
            how = "with the batteries" if len(hosted.batteries) else "with no battery at work"
            tqdm.write(f"Running the period at a factor of {factor:.4g}, {how}.")
        result, regulation = self._run(factor)
        steps = result.steps
        cut_mwh = result.summary["curtailed_mwh" if hosted.table == "sgen" else "shed_mwh"]
        share = cut_mwh / (factor * problem.energy_mwh) if factor else 0.0
        is_passed = (
            steps.violation | ~steps.converged | steps.index.isin(result.events.step[result.events.kind == "overdue"])
        )
        is_passed |= (steps.shed_mw > 0) & (hosted.table == "sgen")
        off_the_end = (result.soc_percent.iloc[-1] - problem.end_soc_percent).abs() > _SOC_POINTS

        trouble = is_passed + 0.01 * _is_barely_passed(result)
        trouble.iloc[-1] += off_the_end.any()
        has_learnt = problem.add_days(trouble.to_numpy(float), further=True)
        if hosted.share and factor and abs(share / hosted.share - 1) > _CLOSE:
            problem.share = min(
                problem.share * np.clip(hosted.share / max(share, 1e-12), 0.25, 4), (1 + problem.share) / 2
            )
            has_learnt = True
        if regulation is not None and problem.regulation is not None and not regulation.is_like(problem.regulation):
            problem.regulation, has_learnt = regulation, True
        if has_learnt and factor:
            bound = problem.bound(factor)

        holds = not is_passed.any() and not off_the_end.any() and share <= hosted.share * (1 + _CLOSE) + 1e-6
        return Trial(factor, result, bound, holds and bound.is_held and bound.factor >= factor * (1 - _CLOSE))

    def _run(self, factor: float) -> tuple[Result, Regulation | None]:
        hosted, net = self._hosted, self._hosted.scaled(factor)
        if not hosted.needs_a_plan:
            return idle_run(net, hosted.steps, hosted.step_minutes, hosted.options)
        options = hosted.schedule_options | {"regulation": self.problem.regulation}
        end = self.problem.end_soc_percent.dropna()
        return best_replay(net, hosted.steps, hosted.step_minutes, options, self._verbose, end)
