"""Turning a plan's first step into setpoints, and checking them against the exact equations."""

from dataclasses import replace

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.answer import Answer
from pp_bess_mpc.mpc.posing import USED
from pp_bess_mpc.mpc.situation import Relief, Situation, Trajectory
from pp_bess_mpc.physics.local_control import Move, deliver_power
from pp_bess_mpc.physics.network import Limits

_RANGE_TOLERANCE = 1e-7
_POWER_ERROR = 0.02
"""A first move is solved again if its exact powers miss the planned ones by this share of a typical rating."""


def _within_ratings(now: Situation, u: Array) -> Array:
    """The solver meets its bounds only to its tolerance. This meets them exactly."""
    controls, fleet, u = now.system.controls, now.fleet, u.copy()
    p = u[controls.p] = now.stored.clip(u[controls.p]) * (controls.battery_port >= 0)
    room = np.sqrt(np.maximum(fleet.rating**2 - p**2, 0.0))
    u[controls.q] = np.minimum(np.maximum(u[controls.q], np.maximum(fleet.min_q, -room)), np.minimum(fleet.max_q, room))
    u[controls.cuts] = np.minimum(u[controls.cuts], now.case.max_cut[0]) * (u[controls.cuts] > USED)
    return u


def out_of_range(now: Situation, move: Move) -> Array:
    """Which batteries the move takes past a power limit or further out of the SoC band."""
    p = move.u[now.system.controls.p]
    return np.abs(now.stored.clip(p) - p) > _RANGE_TOLERANCE


def first_move(now: Situation, plan: Trajectory, as_printed: bool, gains: Array | None = None) -> Move:
    """Converters hold their planned voltages, but for those whose local loop must deliver a given power.

    In the paper that is PV and loads. We add each battery that need not hold an island, and each that would
    otherwise pass a limit while another can take up the difference.
    """
    system, case = now.system, now.case[:1]
    network, converter = system.network, system.battery_converter
    planned, v = _within_ratings(now, plan.u[0]), plan.v[0]
    free = (converter >= 0) if as_printed else system.forming
    while True:
        held = np.ones(len(network.sources), bool)
        held[converter[free]] = False
        move = deliver_power(now.flow, v, case, planned, np.flatnonzero(held), gains)
        if not move.solved or not free.any():
            return move
        v, u = move.v, planned.copy()
        u[system.controls.p][free] = -network.converter_power(v, network.current(v)).real[converter[free]]
        move = replace(move, u=u)
        passing = out_of_range(now, move) & free
        if as_printed or not passing.any():
            return move
        passing &= np.isin(system.battery_area, system.battery_area[free & ~passing])
        if not passing.any():
            return move
        free = free & ~passing


def is_as_planned(now: Situation, move: Move, answer: Answer, limits: Limits) -> bool:
    """Whether the exact first move keeps every limit that the plan keeps, and has about the planned powers."""
    if not move.solved:
        return False
    plan, p = answer.plan, now.system.controls.p
    exact, planned = limits.excess(np.array([move.v, plan.v[0]]))
    allowed = np.maximum(planned, 0.0) if plan.relief == Relief.SOFT else 0.0
    error = np.abs(move.u[p] - plan.u[0, p]).max()
    if answer.grid is not None:
        grid = move.grid_power(now.flow, now.case)
        error = max(error, 10 * abs(grid - answer.grid) / len(now.fleet))
    return bool(
        error < _POWER_ERROR and (exact <= allowed + limits.tolerance).all() and not out_of_range(now, move).any()
    )
