"""`schedule`: the best that is possible in a period, if all of it is known in advance."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.control.controller import MPCController
from pp_bess_mpc.control.running import progress_bar
from pp_bess_mpc.control.time_series import as_steps
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.forecasting.regulation import Regulation
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.objective.objective import Objective
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.terms import Losses
from pp_bess_mpc.planning.inputs import for_whole_period, without_our_controllers
from pp_bess_mpc.planning.notes import add_notes, without_warnings
from pp_bess_mpc.planning.problem_size import steps_a_day, steps_in_one_schedule
from pp_bess_mpc.planning.regulators import Observer, with_regulation
from pp_bess_mpc.result import Result
from pp_bess_mpc.simulation.inputs.settings import MAX_BLOCKS, Settings, as_minutes
from pp_bess_mpc.simulation.inputs.setup import Setup
from pp_bess_mpc.simulation.plants.choice import AUTO, as_plant
from pp_bess_mpc.simulation.policies.following import WholePeriod
from pp_bess_mpc.simulation.policies.policy import Policy

_CUTS = {"shed": "shed_price", "curtailed": "curtail_price"}
_MOST_REPLAYS = 3


class Schedule(MPCController):
    """The controller that plans a whole period and then follows that plan. It is only added to copies of a net."""

    def __init__(
        self,
        net: Net,
        steps: int,
        step_minutes: float,
        horizon_steps: int | None = None,
        plant: str = AUTO,
        regulation: Regulation | None = None,
        hosted: dict[str, list[int]] | None = None,
        **options: Any,
    ) -> None:
        """With no `horizon_steps`, the period is planned in as few pieces as its size allows."""
        minutes = as_minutes(step_minutes)
        horizon_steps = min(steps, horizon_steps or steps_in_one_schedule(net, options))
        self.overlap = 0 if horizon_steps == steps else min(steps_a_day(minutes), horizon_steps // 2)
        self.steps, self.piece, self.plant = steps, horizon_steps, as_plant(plant)
        self.regulation = regulation
        """The positions expected of the net's own tap and shunt controllers. After `replayed`, the real ones."""
        self.hosted = hosted or {}
        self.end_soc_percent = pd.Series(dtype=float)
        """By index, for the batteries that must end the period with a given SoC."""
        options["stored_value"] = options.get("stored_value") or 0.0
        super().__init__(net, step_minutes, min(horizon_steps, MAX_BLOCKS), explain=True, **options)

    def _settings(self) -> Settings:
        return replace(super()._settings(), whole_period=True, regulation=self.regulation, hosted=self.hosted)

    def _policy(self, net: Net, setup: Setup, settings: Settings) -> Policy:
        corrector = Planner(Objective(Losses(), setup.storage), replace(settings.options, formulation="convex"))
        end_energy = self.end_soc_percent.reindex(setup.storage).to_numpy() / 100 * setup.fleet.capacity
        planner, end = self._planner(setup, settings), end_energy if len(self.end_soc_percent) else None
        self.policy = WholePeriod(planner, corrector, self.steps, self.piece, self.overlap, end)
        return self.policy


def schedule(
    net: Net, time_steps: Iterable[Any], step_minutes: float, *, plant: str = AUTO, verbose: bool = True, **options: Any
) -> Result:
    """The best that is possible in a period: plan all of it at once with perfect foresight, and run that plan.

    A period that is too large for one problem is planned in overlapping pieces, with a note.
    See docs/guides/schedule.md.

    Args:
        net: It is left as it is. Any battery controller of this package that it holds is left out.
        time_steps: As for `MPCController.run`. Nothing after the last of them is looked at.
        step_minutes: The length of a time step.
        plant, verbose: As for `MPCController.run`.
        **options: Keywords of `MPCController`, such as `objective`, `curtail` and `dispatch`. Energy left at the end
            has no value, unless you give `stored_value` or `final_soc_percent`. A schedule knows its whole period, so
            `horizon_steps`, `forecast`, `replan_steps` and `foresee_schedules` have no effect, which a note says.
            Nor has `EnergyCost`'s `published`. `explain` is always on.

    Returns:
        The `Result` of running the plan through the AC load flow. It has `bus_price` and `binding_limits` too.

    Raises:
        BessError: An argument or the net has faults, or there is nothing to control.
    """
    options, notes = for_whole_period(options)
    net_copy, steps = without_our_controllers(net), list(as_steps(time_steps))
    add_schedule(net_copy, len(steps), step_minutes, options | {"plant": plant})  # It refuses bad arguments.
    result = best_replay(net, steps, step_minutes, options | {"plant": plant}, verbose)[0]
    add_notes(result, notes)
    return result


def add_schedule(net: Net, steps: int, step_minutes: float, options: dict[str, Any]) -> Schedule:
    controller = Schedule(net, steps, step_minutes, **options)
    may_curtail = options.get("curtail") or options.get("curtail_price") is not None
    if not (len(controller._controlled(net)) or controller.dispatch or may_curtail):
        raise BessError("There is no battery to schedule. Add one with create_battery, or give dispatch or curtail.")
    return controller


def best_replay(
    net: Net,
    steps: list[Any],
    step_minutes: float,
    options: dict[str, Any],
    verbose: bool,
    end_soc_percent: pd.Series | None = None,
) -> tuple[Result, Regulation | None]:
    """A schedule on a copy of the net, and what the net's tap and shunt controllers did in it, if it has any.

    The first plan expects them to act as they do beside idle batteries. If they then act otherwise, and the plan
    could not be followed within the limits, it is made again with what they did.
    """
    options, found = with_regulation(net, steps, step_minutes, options), list[tuple[Result, Regulation | None]]()
    expected = options.get("regulation")
    for _ in range(1 if expected is None else _MOST_REPLAYS):
        net_copy = without_our_controllers(net)
        options = options | {"regulation": expected}
        controller = Schedule(net_copy, len(steps), step_minutes, **options)
        if end_soc_percent is not None:
            controller.end_soc_percent = end_soc_percent
        if expected is None:
            return replayed(net_copy, controller, steps, verbose), None
        with without_warnings():
            result = replayed(net_copy, controller, steps, verbose)
        found.append((result, controller.regulation))
        assert controller.regulation is not None
        if controller.regulation.is_like(expected) or not (controller.policy.corrected or result.steps.violation.any()):
            break
        expected = controller.regulation
    result, regulation = min(found, key=lambda one: _how_it_fared(one[0]))
    notes, result.notes = result.notes, []
    add_notes(result, notes)
    return result, regulation


def _how_it_fared(result: Result) -> tuple[float, ...]:
    """A key that sorts the best run first: by divergence, violations, last resorts, and then cost."""
    summary, settings = result.summary, result.settings
    cut = (summary[f"{name}_mwh"] * (settings[price] is None) for name, price in _CUTS.items())
    return summary["diverged_steps"], summary["violation_steps"], *np.round(list(cut), 6), summary["cost"] or 0.0


def replayed(net: Net, controller: Schedule, steps: list[Any], verbose: bool) -> Result:
    """Run the net, which holds `controller`. Neither can be used again."""
    observer = Observer(net, steps, controller.dispatch)
    with progress_bar(len(steps), verbose) as show:

        def progress(done: int) -> None:
            show(done)
            observer(done)

        controller._run_steps(net, steps, controller.plant, progress)
    if controller.regulation is not None:
        controller.regulation = observer.regulation()
    del controller.policy.planner  # Its factors are large, and Python cannot free a cycle through `net.controller`.
    result, notes = controller.result, []
    result.settings.pop("horizon_steps")
    if controller.overlap:
        notes.append(
            f"The period is too long for one problem, so it was planned in pieces of "
            f"{controller.piece - controller.overlap} steps, each looking {controller.overlap} steps further. It may "
            "be short of the best where a peak charge or a stored surplus reaches beyond that."
        )
    if corrected := len(controller.policy.corrected):
        notes.append(
            f"In {corrected} of the steps the net was not as planned, as when another controller acts, and the "
            "setpoints were moved to hold the limits. The schedule may be short of the best."
        )
    add_notes(result, notes)
    return result
