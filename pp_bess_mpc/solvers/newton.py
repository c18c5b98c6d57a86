"""Correcting the last step's solution into this step's, by a few primal-dual Newton steps.

Clarabel starts each solve from scratch, and so takes 10 to 30 iterations however little has changed. No packaged
solver both starts warm and takes cones to this accuracy. The answer from here is used only if it meets the optimality
conditions; in every other case, infeasibility included, Clarabel decides.

A `slack` and a `price` are an inequality's room and its multiplier. `z` holds the multipliers of all rows.
"""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Numbers
from pp_bess_mpc.solvers.centring import Centring
from pp_bess_mpc.solvers.newton_system import NewtonSystem

_FEASIBLE, _OPTIMAL = 1e-7, 1e-6
_FEASIBLE_ENOUGH, _OPTIMAL_ENOUGH, _GAP_OF_A_ROW = 1e-6, 1e-4, 2e-8
"""The tolerances of a rough solution. With a wider gap, a battery would seem to charge and discharge at once."""
_OUTSIDE_CIRCLES = 5e-4
"""The share of its radius by which a rough solution may pass a circle. Closing that last bit takes several steps."""
_MANY_ROWS = 1000
"""A program with fewer inequalities is quickly solved, and so always exactly."""
_BINDING = 1e-4
"""An inequality with less room than this at the start is taken to bind."""
_ITERATIONS = 50
_SHORT, _FULL = 0.1, 0.99
"""Shares of a Newton step."""
_PATIENCE, _RESTARTS = 2, 3
"""After so many short steps in a row the point is moved further inside, but only so often."""
_TO_BOUNDARY = 0.9995


class _Step(NamedTuple):
    """The changes, and the longest shares of the primal and of the dual ones that keep all inequalities."""

    x: Floats
    z: Floats
    slack: Floats
    price: Floats
    moved: Floats
    """How far each circle's point moves."""
    primal: float
    dual: float

    @property
    def length(self) -> float:
        return min(self.primal, self.dual)


class Newton:
    """For one pattern, given as for `NewtonSystem`."""

    def __init__(
        self, hessian: tuple[Indices, Indices], matrix: tuple[Indices, Indices], size: int, counts: tuple[int, int, int]
    ) -> None:
        self._system = NewtonSystem(hessian, matrix, size, counts)

    def correct(
        self,
        hessian: Floats,
        cost: Floats,
        entries: Floats,
        offset: Floats,
        start: tuple[Floats, Floats],
        seconds: float,
        centring: Centring | None = None,
        ordinary_cost: float = 0.0,
    ) -> tuple[Floats, Floats] | None:
        """The optimal variables and multipliers, from a start for both, or None. `centring` learns from it.

        `ordinary_cost` is that of `Program`.
        """
        self._system.load(hessian, entries)
        try:
            with np.errstate(all="ignore"):
                deadline = perf_counter() + seconds
                return self._iterate(cost, offset, *start, centring or Centring(), ordinary_cost, deadline)
        except (RuntimeError, ValueError):  # qdldl met a zero pivot
            return None

    def _iterate(
        self,
        cost: Floats,
        offset: Floats,
        x: Floats,
        duals: Floats,
        centring: Centring,
        ordinary: float,
        deadline: float,
    ) -> tuple[Floats, Floats] | None:
        system, equalities, flat = self._system, self._system.equalities, self._system.flat
        values, normal, radius = system.rows(x, offset)
        z = self._first_multipliers(x, cost, duals, values)
        price, scale = z[equalities:], max(1.0, float(np.abs(cost).max()))
        ordinary *= len(price) > _MANY_ROWS
        feasible, stationary = _FEASIBLE_ENOUGH if ordinary else _FEASIBLE, _OPTIMAL * max(scale, 10 * ordinary)
        outside_circles = _OUTSIDE_CIRCLES if ordinary else 0.0
        first_room, first_price = np.maximum(values[equalities:], 0), price.copy()
        slack, short_steps, restarts = centring.move_inside(values[equalities:], price), 0, 0
        _, residual = system.gradients(x, cost, system.three_for_each_circle(z, normal))
        for _ in range(_ITERATIONS):
            step = self._step(values, normal, radius, residual, slack, z)
            x, slack = x + step.primal * step.x, slack + step.primal * step.slack
            z += step.dual * step.z
            short_steps = short_steps + 1 if step.length < _SHORT else 0
            if short_steps == _PATIENCE:
                centring.widen()
                slack, short_steps, restarts = centring.move_inside(slack, price), 0, restarts + 1

            values, normal, radius = system.rows(x, offset)
            room, duals = values[equalities:], system.three_for_each_circle(z, normal)
            gradient, residual = system.gradients(x, cost, duals)
            total = abs(float(x @ (gradient + cost))) / 2
            widest = max(_OPTIMAL * max(1.0, total), min(_OPTIMAL_ENOUGH * total, _GAP_OF_A_ROW * ordinary * len(room)))
            if (
                price @ np.abs(room) <= widest
                and max(np.abs(values[:equalities]).max(initial=0.0), -values[equalities:flat].min(initial=0.0))
                <= feasible
                and (-values[flat:] <= feasible + outside_circles * radius).all()
                and np.abs(residual).max() <= stationary
            ):
                centring.learn(slack - first_room, price - first_price)
                return x, duals
            if restarts > _RESTARTS or perf_counter() > deadline:
                break
        return None

    def _first_multipliers(self, x: Floats, cost: Floats, duals: Floats, values: Floats) -> Floats:
        """A variable that is new, or has a new cost, mostly stays at its bound. So the bound takes up that cost."""
        system = self._system
        z, linear = system.one_for_each_circle(duals), slice(system.equalities, system.flat)
        _, residual = system.gradients(x, cost, duals)
        z[linear] += np.maximum(system.shares(residual), 0) * (values[linear] < _BINDING)
        return z

    def _step(
        self, values: Floats, normal: Floats, radius: Floats, residual: Floats, slack: Floats, z: Floats
    ) -> _Step:
        """Mehrotra's predictor aims at no gap at all, and his corrector at one that has proved to be in reach."""
        system = self._system
        size, equalities, flat, price = system.size, system.equalities, system.flat, z[system.equalities :]
        ratio, compliance, curvatures = slack / price, radius / z[flat:], size + len(z)
        factors = system.factorise(np.concatenate([np.zeros(equalities), ratio, compliance, compliance]), normal)
        right = -np.concatenate([residual, values, np.zeros(2 * system.circles)])

        def solve(aim: Numbers) -> _Step:
            solved = factors.solve(right)
            d_z = -solved[size:curvatures]
            d_price = d_z[equalities:]
            d_slack = aim - slack - ratio * d_price
            longest = _longest(slack, d_slack), _longest(price, d_price)
            moved = np.hypot(*solved[curvatures:].reshape(2, -1)) * compliance
            return _Step(solved[:size], d_z, d_slack, d_price, moved, *longest)

        step = solve(0.0)
        if step.length > _FULL:
            return step
        gap, reached = slack @ price, (slack + step.primal * step.slack) @ (price + step.dual * step.price)
        mean_gap = min(reached / gap, 1.0) ** 3 * gap / len(slack)
        aim = (mean_gap - step.length**0.5 * step.slack * step.price) / price
        right[size + equalities : curvatures] += aim
        if system.circles:
            # A move within a circle uses up room that the step, being linear, does not see.
            right[size + flat : curvatures] += step.moved * np.minimum(step.primal * step.moved / (2 * radius), 1.0)
        return solve(aim)


def _longest(values: Floats, change: Floats) -> float:
    """The longest share of the change that keeps the values positive."""
    return min(1.0, _TO_BOUNDARY / -(change / values).min(initial=-1e-9))
