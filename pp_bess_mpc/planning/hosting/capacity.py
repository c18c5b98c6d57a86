"""`hosting_capacity`: the largest factor on some rows' power at which a run of the whole period holds all limits.

The factor is a variable of the period's problem. A run at that factor then confirms it, or shows what the problem did
not know: a hard day that it left out, or another course of the net's own tap changers. It is then solved again.
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_bess_mpc.control.time_series import as_steps
from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.forecasting.regulation import Regulation
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.hosting.factor import Bound, FactorProblem
from pp_bess_mpc.planning.hosting.hosted import REPLACED, Hosted
from pp_bess_mpc.planning.regulators import has_regulators, idle_run
from pp_bess_mpc.planning.scheduling import add_notes, best_replay, for_whole_period
from pp_bess_mpc.report.sections.hosting import stopped_by
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.plants.choice import AUTO

_MARGIN = 5e-4
"""The run is made this share below the bound, where a plan still has room."""
_CLOSE = 3e-3
"""Two factors within this share count as the same."""
_BEYOND = 1.02
"""Where controllers answer a larger factor, so much more is tried too."""
_TRIALS = 20
_SOC_POINTS = 0.5
_VM_PU, _LOADING_POINTS = 1e-4, 0.05


@dataclass(frozen=True, eq=False, repr=False)
class HostingCapacity:
    """What `hosting_capacity` returns. Printing it shows both factors, and what stops the first.

    Attributes:
        factor: The largest at which all limits hold, with the batteries at work. If none does, it is 0, with a note.
        idle_factor: The same with idle batteries. `dispatch` and `curtail_percent` still apply. It is NaN where the
            batteries hold an island, and so cannot be idle.
        limits: A DataFrame of what stops the factor, with the weightiest first and the batteries' own limits last.
            `step`, `limit`, `table` and `element` say where. `factor_per_unit` is what the factor would gain if that
            limit were eased by one `unit` in that step.
        result: The `Result` of the whole period's schedule at the factor. Its summary adds `hosting_factor`,
            `idle_hosting_factor`, and the rows' peak as `hosted_mw`.
    """

    factor: float
    idle_factor: float
    limits: pd.DataFrame
    result: Result
    _net: Net

    def __repr__(self) -> str:
        stop = " It is stopped by {}, at time step {}.".format(*found) if (found := stopped_by(self.result)) else ""
        return f"A factor of {self.factor:.4g}, and {self.idle_factor:.4g} with idle batteries.{stop}"


def hosting_capacity(
    net: Net,
    time_steps: Iterable[Any],
    step_minutes: float,
    rows: Mapping[str, Iterable[int]],
    *,
    curtail_percent: float = 0,
    plant: str = AUTO,
    verbose: bool = True,
    **options: Any,
) -> HostingCapacity:
    """The largest factor on some generation or load at which the net holds all its limits in every step.

    The net's batteries help in P and Q with perfect foresight, and end as full as they began.
    See docs/guides/hosting.md.

    Args:
        net: It is left as it is.
        time_steps: As for `MPCController.run`.
        step_minutes: The length of a time step.
        rows: The indices that grow, of one table: `{"sgen": [0, 1]}` or `{"load": [4]}`. Their P, Q and ratings take
            the factor alike. For a new plant, add a row of 1 MW with its profile, and the factor is then in MW.
        curtail_percent: The share of those rows' energy over the period that may be curtailed or shed, from 0 to
            below 100.
        plant: As for `MPCController.run`.
        verbose: Whether to show progress.
        **options: Keywords of `MPCController`, such as `objective` and `dispatch`. The objective's limits hold, and its
            prices shape only the result's schedule. `curtail`, `curtail_price`, `shed_price` and `final_soc_percent`
            have no effect, which a note says. Nor have those that `schedule` has no use for.

    Returns:
        A `HostingCapacity`, with the `factor`, the `idle_factor`, the `limits` that stop it, and the `result`.

    Raises:
        BessError: An argument or the net has faults, or `dispatch` lets the plan choose the P of a row that is to grow.
    """
    notes = for_whole_period(options)[1]
    notes += [
        f"{name} has no effect, since {why}."
        for name, why in REPLACED.items()
        if options.get(name) not in (None, False)
    ]
    hosted = Hosted.checked(
        net, list(as_steps(time_steps)), step_minutes, rows, curtail_percent, options | {"plant": plant}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BessWarning)
        search = _Search(hosted, verbose)
        best, idle_factor = search.largest(), np.nan
        if hosted.batteries.empty:
            idle_factor = best.factor
        elif not search.problem.holds_an_island:
            idle_factor = _Search(hosted.with_idle_batteries(), verbose).largest().factor

    result = best.result
    notes, result.notes = result.notes + notes + _doubts(best), []
    add_notes(result, notes)
    result.hosting_limits = best.bound.limits
    result.settings |= {"hosted": {hosted.table: hosted.labels}, "curtail_percent": 100 * hosted.share}
    result.summary |= {
        "hosting_factor": best.factor,
        "idle_hosting_factor": None if np.isnan(idle_factor) else idle_factor,
        "hosted_mw": best.factor * search.problem.peak_mw,
    }
    return HostingCapacity(best.factor, idle_factor, best.bound.limits, result, hosted.scaled(best.factor))


@dataclass(frozen=True, eq=False)
class _Trial:
    factor: float
    result: Result
    bound: Bound
    """With all that this run has shown."""
    holds: bool


def _doubts(trial: _Trial) -> list[str]:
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


class _Search:
    def __init__(self, hosted: Hosted, verbose: bool) -> None:
        self._hosted, self._verbose = hosted, verbose
        self._is_regulated = has_regulators(hosted.net, hosted.options)
        regulation = (
            idle_run(hosted.net, hosted.steps, hosted.step_minutes, hosted.options)[1] if self._is_regulated else None
        )
        self.problem = FactorProblem(hosted, regulation)

    def largest(self) -> _Trial:
        """It keeps the largest factor that has held, and the smallest that has not."""
        bound = self.problem.bound(self.problem.first_guess())
        factor, failed, step_back = bound.factor * (1 - _MARGIN), np.inf, _CLOSE
        best: _Trial | None = None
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

    def _try(self, factor: float, bound: Bound) -> _Trial:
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
        return _Trial(factor, result, bound, holds and bound.is_held and bound.factor >= factor * (1 - _CLOSE))

    def _run(self, factor: float) -> tuple[Result, Regulation | None]:
        hosted, net = self._hosted, self._hosted.scaled(factor)
        if not hosted.needs_a_plan:
            return idle_run(net, hosted.steps, hosted.step_minutes, hosted.options)
        options = hosted.schedule_options | {"regulation": self.problem.regulation}
        end = self.problem.end_soc_percent.dropna()
        return best_replay(net, hosted.steps, hosted.step_minutes, options, self._verbose, end)
