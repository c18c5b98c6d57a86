"""Turning a plan's first block into setpoints, and checking them against the exact equations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Mask
from pp_bess_mpc.devices.battery import P
from pp_bess_mpc.mpc.limits.network_limits import Limit
from pp_bess_mpc.mpc.opf import Optimum
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.local_control import Setpoints, deliver_power
from pp_bess_mpc.physics.many_load_flows import many_load_flows
from pp_bess_mpc.physics.meter import Meter

_RANGE_TOLERANCE = 1e-7
_FAR_INSIDE = 3
"""In multiples of a limit's tolerance."""
_BATTERY_ERROR, _GRID_ERROR = 0.02, 0.002
"""A first move is solved again if its exact powers miss the planned ones by these shares of a typical rating.

The import may miss by that much for each battery, unless a constraint looks at it.
"""


def out_of_range(problem: Problem, setpoints: Setpoints) -> Mask:
    """Which batteries the setpoints take past a power limit or further out of the SoC band."""
    p = setpoints.u[problem.flow.controls.at[P]]
    return np.abs(problem.batteries.stored.clip(p) - p) > _RANGE_TOLERANCE


def first_move(problem: Problem, plan: Trajectory, as_printed: bool, gains: Complexes | None = None) -> Setpoints:
    """The plan's first block, on the exact equations. Each converter holds either its planned voltage or its power.

    In the paper, those of PV and loads hold their power. So do those of batteries here, unless they are grid-forming.
    A grid-forming battery holds its power if it would otherwise pass a limit, and another can take up the difference.
    """
    flow, connection, first = problem.flow, problem.batteries.connection, plan.first()
    for device in problem.devices:
        first |= device.setpoints(first)
    planned, v = flow.controls.stack(first)[0], plan.v[0]
    holds_voltage = (connection.converter >= 0) if as_printed else connection.grid_forming
    while True:
        holds_power = np.ones(len(flow.network.sources), bool)
        holds_power[connection.converter[holds_voltage]] = False
        setpoints = deliver_power(flow, v, problem.present, planned, np.flatnonzero(holds_power), gains)
        if not setpoints.solved or not holds_voltage.any():
            return setpoints
        v, u = setpoints.v, planned.copy()
        supplied = flow.network.converter_power(v).real
        u[flow.controls.at[P]][holds_voltage] = -supplied[connection.converter[holds_voltage]]
        setpoints = replace(setpoints, u=u)
        passing = out_of_range(problem, setpoints) & holds_voltage
        if as_printed or not passing.any():
            return setpoints
        passing &= np.isin(connection.area, connection.area[holds_voltage & ~passing])
        if not passing.any():
            return setpoints
        holds_voltage = holds_voltage & ~passing


def excess_of(problem: Problem, limit: Limit, setpoints: Setpoints) -> Floats:
    """How far the setpoints pass each row of a limit, indexed [1, row]."""
    return limit.excess(problem.flow.controls.split(setpoints.u[None]), setpoints.v[None])


def _metered_power(problem: Problem, meter: Meter, setpoints: Setpoints) -> float:
    return float(meter.power(problem.flow, setpoints.v[None], problem.present, setpoints.u[None])[0])


def moves(problem: Problem, plan: Trajectory) -> tuple[Setpoints, Mask]:
    """A plan's blocks as setpoints by step, and which of them can be applied. With converters, just the first."""
    if len(problem.flow.network.sources):
        first = first_move(problem, plan, as_printed=False)
        is_possible = first.solved and not out_of_range(problem, first).any()
        return replace(first, u=first.u[None], v=first.v[None]), np.array([is_possible])
    flow, values, injections = problem.flow, dict(plan.values), problem.injections[: len(plan.v)]
    for device in problem.devices:
        values |= device.setpoints(values)
    u = flow.controls.stack(values)
    v, solved = many_load_flows(flow).solve(plan.v, injections, flow.demand(injections, u))
    return Setpoints(u, v, True), solved


def steps_held(problem: Problem, limit: Limit, u: Floats, v: Complexes, plan: Trajectory) -> Mask:
    """In which steps these exact controls and voltages hold a limit as the plan does.

    Where the plan pays a last resort to reach it, they must not stay needlessly far inside.
    """
    exact = limit.excess(problem.flow.controls.split(u), v)
    if not plan.soft_rank:
        return np.all(exact <= limit.tolerance, axis=1)
    first = plan.of_blocks(slice(len(v)))
    planned = limit.excess(first.values, first.v)
    allowed = np.maximum(planned, 0.0) if plan.soft_rank >= limit.rank else 0.0
    needless = (planned > -limit.tolerance) & (exact < -_FAR_INSIDE * limit.tolerance) & np.isfinite(exact)
    return np.all((exact <= allowed + limit.tolerance) & ~needless, axis=1)


def is_as_planned(problem: Problem, limits: Sequence[Limit], setpoints: Setpoints, optimum: Optimum) -> bool:
    """Whether the exact first move keeps every limit that the plan keeps, and has about the planned powers."""
    if not setpoints.solved or out_of_range(problem, setpoints).any():
        return False
    plan = optimum.plan
    if not all(steps_held(problem, limit, setpoints.u[None], setpoints.v[None], plan)[0] for limit in limits):
        return False
    batteries = 1 if optimum.has_contracts else max(len(problem.batteries.fleet), 1)
    for meter, planned in optimum.metered.items():
        if abs(_metered_power(problem, meter, setpoints) - planned[0]) > _GRID_ERROR * batteries:
            return False
    error = np.abs(setpoints.u[problem.flow.controls.at[P]] - plan.values[P][0])
    if any((error * problem.horizon.hours[0] > device.energy_tolerance).any() for device in problem.devices):
        return False
    return bool(error.max(initial=0.0) < _BATTERY_ERROR)
