"""What converters do on their own within a step, worked out on the exact equations."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Case, Network

_POWER_TOLERANCE = 1e-8
_VOLTAGE_TOLERANCE = 1e-6
"""Newton's last step. The error that it leaves is about the square of this."""
_ROUNDS = 25
_LEAST_AUTHORITY = 0.2


@dataclass(frozen=True, eq=False)
class Move:
    """One step's setpoints, with the voltages that they lead to."""

    u: Array
    v: Array
    solved: bool
    """False if the load flow has no solution here, so that `v` is only an estimate."""

    def grid_power(self, flow: LoadFlow, case: Case) -> float:
        """The import in the first step of `case`."""
        present = case[:1]
        return flow.grid_power(self.v[None], present, flow.demand(present, self.u[None]))[0]


def _bridge_gains(network: Network, gains: Array) -> tuple[Array, Array]:
    """The gains of each converter's inductor current and bridge voltage."""
    inductor = network.current(gains.T).T[network.sources]
    return inductor, gains[network.sources] + network.filter_z[:, None] * inductor


def deliver_power(flow: LoadFlow, v: Array, case: Case, u: Array, held: Array, gains: Array | None = None) -> Move:
    """The paper's local loop: each `held` converter moves its d-axis voltage until it delivers its DC side's power.

    The other converters keep their voltages. Where the d axis cannot reach that power, as behind a purely
    inductive coupling, the converter moves along the direction that changes its power most.

    `gains`, if given, are those of the last load flow and save a new one where the net is linear.
    """
    move = _local_loop(flow, v, case, u, held, gains, _LEAST_AUTHORITY)
    return move if move.solved or not len(held) else _local_loop(flow, v, case, u, held, gains, np.inf)


def _local_loop(
    flow: LoadFlow, v: Array, case: Case, u: Array, held: Array, gains: Array | None, least_authority: float
) -> Move:
    network, demand = flow.network, flow.demand(case, u[None])
    inputs = 2 * len(network.sources)
    target = -demand[0, network.size + held].real
    exact = gains is not None and flow.is_linear(demand) and flow.worst_mismatch(v[None], case, demand) < 1e-10
    direction = d_inductor = d_bridge = None
    own = np.concatenate([2 * held, 2 * held + 1])
    for _ in range(_ROUNDS):
        if not exact or gains is None:
            (v,), (gains,), solved = flow.solve(v[None], case, demand, _VOLTAGE_TOLERANCE, inputs)
            if not solved:
                break
            exact, d_inductor = flow.is_linear(demand), None
        inductor = network.current(v)[network.sources[held]]
        bridge = v[network.sources[held]] + network.filter_z[held] * inductor
        error = target - (bridge * inductor.conj()).real
        if not np.abs(error).max(initial=0.0) > _POWER_TOLERANCE:
            return Move(u, v, True)
        if d_inductor is None or d_bridge is None:
            d_inductor, d_bridge = (part[held] for part in _bridge_gains(network, gains[:, own]))
        d_p = (inductor.conj()[:, None] * d_bridge + bridge.conj()[:, None] * d_inductor).real
        slopes = d_p[:, : len(held)] + 1j * d_p[:, len(held) :]
        if direction is None:
            steepest, d_axis = slopes.diagonal() / np.abs(slopes.diagonal()), network.flat[network.sources[held]]
            direction = np.where(np.abs((steepest * d_axis.conj()).real) > least_authority, d_axis, steepest)
        try:
            shift = direction * np.linalg.solve((slopes * direction.conj()).real, error)
        except np.linalg.LinAlgError:
            break
        if not np.abs(shift).max() < 0.5:
            break
        v = v + gains[:, own] @ np.concatenate([shift.real, shift.imag])
    return Move(u, v, False)


def share_power(flow: LoadFlow, v: Array, case: Case, u: Array, weights: Array) -> Move:
    """Every converter delivers its DC side's power at unity power factor, except in an island.

    There the converters with a weight share the missing P and Q in proportion to it, at a mean voltage of 1.
    """
    network, demand = flow.network, flow.demand(case, u[None])
    sources, islands = network.sources, len(network.islands)
    inputs = 2 * len(sources)
    shares = (network.area[sources][:, None] == network.islands) * weights[:, None]
    shares = shares / shares.sum(axis=0)
    none, frame = np.zeros_like(shares), network.flat[sources].conj()
    for _ in range(_ROUNDS):
        (v,), (gains,), solved = flow.solve(v[None], case, demand, _VOLTAGE_TOLERANCE, inputs)
        if not solved or not inputs:
            return Move(u, v, solved)
        current = network.current(v)
        capacitor, inductor, bridge = v[sources, None], current[sources, None], network.bridge_voltage(v)[:, None]
        d_inductor, d_bridge = _bridge_gains(network, gains)
        d_p = (inductor.conj() * d_bridge + bridge.conj() * d_inductor).real
        d_q = (gains[sources] * inductor.conj() + capacitor * d_inductor.conj()).imag
        d_q += 2 * network.filter_b[:, None] * (capacitor.conj() * gains[sources]).real
        mean, d_mean = shares.T @ (frame * v[sources]), shares.T @ (frame[:, None] * gains[sources])
        error = np.r_[
            network.converter_power(v, current).real + demand[0, network.size :].real,
            network.output_power(v, current).imag,
            mean.real - 1,
            mean.imag,
        ]
        rest = np.zeros((islands, 2 * islands))
        matrix = np.block([[d_p, -shares, none], [d_q, none, -shares], [d_mean.real, rest], [d_mean.imag, rest]])
        shift = np.linalg.lstsq(matrix, -error, rcond=None)[0][:inputs]
        size = np.abs(shift).max()
        if size < 1e-11:
            return Move(u, v, True)
        v = v + gains @ (shift * min(1.0, 0.2 / size))
    return Move(u, v, False)
