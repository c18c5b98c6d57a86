"""How a controller decides one step: by planning, with a fallback, or by a baseline's rule."""

from dataclasses import dataclass
from hashlib import sha1
from typing import Protocol

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc._recent import recall
from pp_bess_mpc.errors import SolverFailure
from pp_bess_mpc.mpc.first_move import first_move, out_of_range
from pp_bess_mpc.mpc.planner import Planner
from pp_bess_mpc.mpc.situation import Situation, Trajectory
from pp_bess_mpc.physics.local_control import Move
from pp_bess_mpc.physics.sharing import dispatch_by_rule, split

Plans = dict[str, tuple[int, Trajectory]]
"""The last plan for each recent topology, with the number of the step in which it was made."""
_KEPT_PLANS = 2


@dataclass(frozen=True, eq=False)
class Decision:
    move: Move
    dark: Array
    """The islands that cannot be held."""
    solves: int = 0
    failure: str | None = None
    """Why the move is a fallback."""


class Policy(Protocol):
    def __call__(self, now: Situation, layout: bytes, number: int) -> Decision: ...


def _by_rule(now: Situation, p: Array) -> Decision:
    return Decision(*dispatch_by_rule(now.system, now.flow, now.fleet, now.stored, now.case[:1], p))


def stand_idle(now: Situation, layout: bytes, number: int) -> Decision:
    return _by_rule(now, np.zeros(len(now.fleet)))


def consume_own(now: Situation, layout: bytes, number: int) -> Decision:
    """In each connected area, store any surplus and cover any deficit, as far as the batteries can."""
    network, area = now.system.network, now.system.battery_area
    port_area = network.port_area[:-1]
    p = np.zeros(len(now.fleet))
    for here in np.unique(area[area >= 0]):
        surplus = now.case.generation[0, network.area == here].sum() - now.case.demand[0, port_area == here].real.sum()
        p[area == here] = split(surplus, now.stored, area == here)
    return _by_rule(now, p)


class Planning:
    def __init__(self, planner: Planner, plans: Plans) -> None:
        self._planner, self._plans = planner, plans

    def __call__(self, now: Situation, layout: bytes, number: int) -> Decision:
        key, before = sha1(layout, usedforsecurity=False).hexdigest(), self._planner.solves
        made, last = self._plans.get(key, (number, None))
        if last is not None and number - made > max(sum(last.blocks) // 2, 1):
            last = None
        try:
            move, plan, dark = self._planner.plan(now, last, number - made)
        except SolverFailure as error:
            safe = _fallback(now, None if last is None else last.shifted(now.blocks, number - made))
            return Decision(safe.move, safe.dark, self._planner.solves - before, str(error))
        self._plans.pop(key, None)
        recall(self._plans, key, lambda: (number, plan), _KEPT_PLANS)
        return Decision(move, dark, self._planner.solves - before)


def _fallback(now: Situation, last: Trajectory | None) -> Decision:
    """Stand idle, unless that passes a limit and the last good plan's move for this step does better."""

    def harm(move: Move) -> float:
        limits = now.system.limits
        return (
            float(np.maximum(limits.excess(move.v) - limits.tolerance, 0) @ limits.penalty) if move.solved else np.inf
        )

    idle = _by_rule(now, np.zeros(len(now.fleet)))
    harm_when_idle = np.inf if len(idle.dark) else harm(idle.move)
    if last is None or not harm_when_idle:
        return idle
    planned = first_move(now, last, as_printed=False)
    if harm(planned) < harm_when_idle and not out_of_range(now, planned).any():
        return Decision(planned, idle.dark[:0])
    return idle
