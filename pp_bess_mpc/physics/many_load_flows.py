"""The exact load flows of many steps at once, for a network that stays the same.

Kirchhoff's law at the free nodes is `Y_ff v_f = -Y_fh v_h - conj(drawn(v) / v)`, where h are the nodes that are held.
Iterating that takes one factorisation for all steps, where Newton's method takes several for each. It converges
quickly only while the voltage drop is small. Newton's method solves the steps that are left, and nets with gens.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_bess_mpc._arrays import Complexes, Indices, Mask
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, operator

_EXACT_PU = 1e-10
"""The iteration ends when no voltage moves by more."""
_NEWTON_STEP_PU = 1e-7
"""Newton's last step. The error that it leaves is about the square of this."""
_MOST_ITERATIONS = 40
_CONVERGING = 0.6
"""A step is left to Newton's method once its voltages move by more than this share of their last move."""
_DENSE_NODES = 150
"""Up to so many, multiplying by the inverse is quicker than the sparse factors."""


class ManyLoadFlows:
    def __init__(self, flow: LoadFlow) -> None:
        self._flow, network, free = flow, flow.network, flow.free
        self._held = np.r_[network.slack, network.sources]
        self._to_held = operator(network.y[free][:, self._held])
        self._times_impedance = None if len(network.gens) else _inverse(sp.csc_array(network.y[free][:, free]))

    def solve(self, v: Complexes, injections: Injections, demand: Complexes) -> tuple[Complexes, Mask]:
        """The voltages, and which steps have a solution. `v` is a start, and all are indexed [step, ...]."""
        v = np.array(v, complex)
        v[:, self._flow.network.slack] = injections.slack_v
        solved = np.full(len(v), not len(self._flow.free))
        if self._times_impedance is not None:
            self._iterate(v, injections, demand, solved)
        if not solved.all():
            self._by_newton(v, injections, demand, solved, np.flatnonzero(~solved))
        return v, solved

    def _iterate(self, v: Complexes, injections: Injections, demand: Complexes, solved: Mask) -> None:
        """Write into `v` and `solved` for the steps that converge."""
        assert self._times_impedance is not None
        flow, free = self._flow, self._flow.free
        follows_voltage = bool(flow.network.zip_shares.any() or injections.shunt.any())
        steps, trial, last_move = np.arange(len(v)), v.copy(), np.full(len(v), np.inf)
        from_held = (self._to_held @ v[:, self._held].T).T
        at_free, drawn = v[:, free], flow.drawn(v, injections, demand)[:, free]
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                before, at_free = at_free, self._times_impedance(-from_held - (drawn / at_free).conj())
                move = np.abs(np.ascontiguousarray(at_free - before).view(float)).max(axis=1)
                is_exact = move < _EXACT_PU
                goes_on = ~is_exact & (move < _CONVERGING * last_move)
                v[steps[is_exact, None], free], solved[steps[is_exact]] = at_free[is_exact], True
                if not goes_on.all():
                    steps, at_free, drawn, from_held = (one[goes_on] for one in (steps, at_free, drawn, from_held))
                if not len(steps):
                    return
                last_move = move[goes_on]
                if follows_voltage:
                    trial[steps[:, None], free] = at_free
                    drawn = flow.drawn(trial[steps], injections[steps], demand[steps])[:, free]

    def _by_newton(self, v: Complexes, injections: Injections, demand: Complexes, solved: Mask, steps: Indices) -> None:
        """The same by Newton's method. That tells only whether all steps converged, so a failed set is halved."""
        found, _, has_converged = self._flow.solve(v[steps], injections[steps], demand[steps], _NEWTON_STEP_PU)
        if has_converged or len(steps) == 1:
            v[steps], solved[steps] = found, has_converged and np.isfinite(found).all(axis=1)
            return
        for half in np.array_split(steps, 2):
            self._by_newton(v, injections, demand, solved, half)


@lru_cache(maxsize=16)
def many_load_flows(flow: LoadFlow) -> ManyLoadFlows:
    return ManyLoadFlows(flow)


def _inverse(y: sp.csc_array) -> Callable[[Complexes], Complexes] | None:
    """Gives the voltages that currents cause, both indexed [step, node]. None if the matrix is empty or singular."""
    if not y.shape[0]:
        return None
    try:
        factors = splu(y.astype(complex))
    except RuntimeError:
        return None
    if y.shape[0] > _DENSE_NODES:
        return lambda current: factors.solve(current.T).T
    transposed = np.ascontiguousarray(factors.solve(np.eye(y.shape[0], dtype=complex)).T)
    return lambda current: current @ transposed
