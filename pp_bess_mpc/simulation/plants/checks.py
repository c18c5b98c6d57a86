"""pandapower's check of the built-in plant. It solves some of the steps again, on a copy of the net.

Those are the first step of each switching state, a seeded sample, and the steps with the run's extremes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.auxiliary import LoadflowNotConverged

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.grid.changes.profile_sources import controllers
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.rows.roles import Roles
from pp_bess_mpc.grid.tables import Net, Overrides, copy_for_rerun
from pp_bess_mpc.simulation.plants.mismatch import AGREED_POINTS, AGREED_POWER, AGREED_PU
from pp_bess_mpc.simulation.plants.pandapower_plant import pandapower_plant
from pp_bess_mpc.simulation.steps import Applied, Outcome

_SEED, _MOST_SAMPLED, _STEPS_A_SAMPLE = 0, 16, 24
"""The sample has one step in 24, and at most 16."""
_HIGHEST = (
    "max_vm_pu",
    "max_loading_percent",
    "max_unbalance_percent",
    "grid_mw",
    "battery_mw",
    "network_loss_mw",
    "curtailed_mw",
    "shed_mw",
)
_LOWEST = ("min_vm_pu", "grid_mw", "battery_mw")
"""The totals whose extremes are checked."""


class Disagreement(Exception):
    """pandapower has not confirmed the built-in plant. The message says where and by how much."""


@dataclass(frozen=True, eq=False)
class _Step:
    """All that it takes to solve one step again, and what the built-in plant found in it."""

    number: int
    label: Any
    state: SwitchingState
    setpoints: list[tuple[str, str, Indices, Floats]]
    battery_mva: Complexes
    voltages: Complexes
    results: dict[tuple[str, str], Floats]
    by_phase: dict[str, Floats]

    @classmethod
    def of(cls, applied: Applied, outcome: Outcome, step: int) -> "_Step":
        """`step` counts from the first one applied. Call while the setpoints are in the net."""
        assert applied.span.number is not None
        columns = applied.columns
        return cls(
            applied.span.number + step,
            applied.span.labels[step],
            applied.state,
            [(table, name, rows, columns.in_block(table, name, step)[rows]) for table, name, rows in applied.written],
            applied.battery_mva[step].copy(),
            outcome.voltages[step].copy(),
            {name: values[step].copy() for name, values in outcome.load_flows.results.items()},
            {name: values[step].copy() for name, values in outcome.by_phase.items()},
        )


class Checks:
    def __init__(self, net: Net, owner: object, roles: Roles, steps: Sequence[Any]) -> None:
        """`owner` is the battery controller. All others only write profiles."""
        self._net, self._base_mva = copy_for_rerun(net, without=lambda other: other is owner), roles.base_mva
        self._plant = pandapower_plant(roles, options_are_known=True)
        size = min(_MOST_SAMPLED, len(steps) // _STEPS_A_SAMPLE)
        self._sample = np.random.default_rng(_SEED).choice(len(steps), size, replace=False)
        self._networks: set[bytes] = set()
        self._extremes = np.full(len(_HIGHEST) + len(_LOWEST), -np.inf)
        self._extreme_steps: dict[int, _Step] = {}
        self.done: set[int] = set()
        """The numbers of the steps that pandapower has confirmed."""

    def watch(self, applied: Applied, outcome: Outcome, totals: dict[str, Floats]) -> None:
        """Check the steps that are due now, and keep those with a new extreme for `finish`. Raises `Disagreement`."""
        assert applied.span.number is not None
        sampled = self._sample - applied.span.number
        due = set(sampled[(sampled >= 0) & (sampled < len(outcome))].tolist())
        if outcome.network not in self._networks:
            self._networks.add(outcome.network)
            due.add(0)
        for step in sorted(due):
            self._check(_Step.of(applied, outcome, step))

        unknown = np.full(len(outcome), np.nan)
        signed = np.array([*(totals.get(name, unknown) for name in _HIGHEST), *(-totals[name] for name in _LOWEST)])
        signed[np.isnan(signed)] = -np.inf
        kept: dict[int, _Step] = {}
        for extreme in np.flatnonzero(signed.max(axis=1) > self._extremes).tolist():
            step = int(signed[extreme].argmax())
            kept[step] = kept.get(step) or _Step.of(applied, outcome, step)
            self._extremes[extreme], self._extreme_steps[extreme] = signed[extreme, step], kept[step]

    def finish(self) -> None:
        """Check the steps with the extremes. Raises `Disagreement`."""
        for step in self._extreme_steps.values():
            if step.number not in self.done:
                self._check(step)

    def _check(self, step: _Step) -> None:
        theirs = self._solved_by_pandapower(step)
        if theirs is None:
            raise Disagreement(f"at time step {step.label} pandapower's load flow did not converge")
        compared: list[tuple[str, Any, Any]] = [("the voltage", step.voltages, theirs.voltages[0])]
        compared += [(name, values, theirs.by_phase[name][0]) for name, values in step.by_phase.items()]
        compared += [
            (f"res_{table}.{name}", values, theirs.load_flows.result(table, name)[0])
            for (table, name), values in step.results.items()
        ]
        for name, ours, confirmed in compared:
            if (gap := self._gap(name, ours, confirmed, theirs.coarseness)) is not None:
                raise Disagreement(f"at time step {step.label}, {name} differed from pandapower's by {gap:.3g}")
        self.done.add(step.number)

    def _gap(self, name: str, ours: Floats | Complexes, theirs: Floats | Complexes, coarseness: float) -> float | None:
        """The largest difference if it is too large, and else None. NaN counts as 0."""
        allowed = AGREED_POINTS if name.endswith("_percent") else AGREED_PU
        if name.endswith(("_mw", "_mvar")):
            allowed = AGREED_POWER * self._base_mva
        elif name.endswith("_ka"):
            allowed = AGREED_PU + AGREED_POWER * np.fmax.reduce(theirs, initial=0.0)
        if name == "res_switch.i_ka":  # Only the rated switches have one.
            theirs = np.where(ours > 0, theirs, 0.0)
        gap = float(np.abs(np.nan_to_num(ours) - np.nan_to_num(theirs)).max(initial=0.0))
        return gap if gap > allowed * coarseness else None

    def _solved_by_pandapower(self, step: _Step) -> Outcome | None:
        """The net's own controllers write the profiles, so that our reading of those is checked too."""
        net, plant, setpoints = self._net, self._plant, Overrides()
        for _, controller in controllers(net):
            controller.time_step(net, step.label)
        for table, name, rows, values in step.setpoints:
            setpoints.overwrite(net, table, name, rows, values != 0 if name == "in_service" else values)
        plant.prepare(net, step.state, np.where(np.isnan(step.voltages), 1.0, step.voltages), step.battery_mva)
        try:
            plant.solve(net)
            outcome = plant.outcome(net, step.state)
        except LoadflowNotConverged:
            return None
        finally:
            plant.release(net)
            setpoints.give_back(net)
        return outcome if outcome.is_solution else None
