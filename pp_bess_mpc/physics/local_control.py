"""What converters do on their own within a step, worked out on the exact equations."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.physics.load_flow import LoadFlow
from pp_bess_mpc.physics.network import Injections, Network

_POWER_TOLERANCE = 1e-8
_VOLTAGE_TOLERANCE = 1e-6
"""Newton's last step. The error that it leaves is about the square of this."""
_ROUNDS = 25
_LEAST_AUTHORITY = 0.2
"""A converter moves along its d axis only if that changes its power by this share of the best direction's change."""


@dataclass(frozen=True, eq=False)
class Setpoints:
    """One step's controls, with the voltages that they lead to."""

    u: Floats
    v: Complexes
    solved: bool
    """False if the load flow has no solution here, so that `v` is only an estimate."""


def _bridge_gains(network: Network, gains: Complexes) -> tuple[Complexes, Complexes]:
    """The gains of each converter's inductor current and bridge voltage."""
    return network.inductor_current.operator @ gains, network.bridge_voltage.operator @ gains


def deliver_power(
    flow: LoadFlow, v: Complexes, injections: Injections, u: Floats, held: Indices, gains: Complexes | None = None
) -> Setpoints:
    """The paper's local loop: each `held` converter moves its d-axis voltage until it delivers its DC side's power.

    The other converters keep their voltages. Where the d axis cannot reach that power, as behind a purely
    inductive coupling, the converter moves along the direction that changes its power most.

    `gains`, if given, are those of the last load flow and save a new one where the net is linear.
    """
    along_d = _local_loop(flow, v, injections, u, held, gains, _LEAST_AUTHORITY)
    if along_d.solved or not len(held):
        return along_d
    return _local_loop(flow, v, injections, u, held, gains, np.inf)


def _local_loop(
    flow: LoadFlow,
    v: Complexes,
    injections: Injections,
    u: Floats,
    held: Indices,
    gains: Complexes | None,
    least_authority: float,
) -> Setpoints:
    network, demand = flow.network, flow.demand(injections, u[None])
    inputs = 2 * len(network.sources)
    target = -demand[0, network.size + held].real
    exact = gains is not None and flow.is_linear(demand) and flow.worst_mismatch(v[None], injections, demand) < 1e-10
    direction = d_inductor = d_bridge = None
    own = np.concatenate([2 * held, 2 * held + 1])
    for _ in range(_ROUNDS):
        if not exact or gains is None:
            (v,), (gains,), solved = flow.solve(v[None], injections, demand, _VOLTAGE_TOLERANCE, inputs)
            if not solved:
                break
            exact, d_inductor = flow.is_linear(demand), None
        inductor, bridge = network.inductor_current(v)[held], network.bridge_voltage(v)[held]
        error = target - (bridge * inductor.conj()).real
        if not np.abs(error).max(initial=0.0) > _POWER_TOLERANCE:
            return Setpoints(u, v, True)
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
    return Setpoints(u, v, False)


def share_power(flow: LoadFlow, v: Complexes, injections: Injections, u: Floats, weights: Floats) -> Setpoints:
    """Every converter delivers its DC side's power at unity power factor, except in an island.

    There the converters with a weight share the missing P and Q in proportion to it, at a mean voltage of 1.
    """
    network, demand = flow.network, flow.demand(injections, u[None])
    sources, islands = network.sources, len(network.islands)
    inputs = 2 * len(sources)
    shares = (network.area[sources][:, None] == network.islands) * weights[:, None]
    shares = shares / shares.sum(axis=0)
    none, frame = np.zeros_like(shares), network.flat[sources].conj()
    for _ in range(_ROUNDS):
        (v,), (gains,), solved = flow.solve(v[None], injections, demand, _VOLTAGE_TOLERANCE, inputs)
        if not solved or not inputs:
            return Setpoints(u, v, solved)
        capacitor = v[sources, None]
        inductor, bridge = network.inductor_current(v)[:, None], network.bridge_voltage(v)[:, None]
        d_inductor, d_bridge = _bridge_gains(network, gains)
        d_p = (inductor.conj() * d_bridge + bridge.conj() * d_inductor).real
        d_q = (gains[sources] * inductor.conj() + capacitor * d_inductor.conj()).imag
        d_q += 2 * network.filter_b[:, None] * (capacitor.conj() * gains[sources]).real
        mean, d_mean = shares.T @ (frame * v[sources]), shares.T @ (frame[:, None] * gains[sources])
        error = np.r_[
            network.converter_power(v).real + demand[0, network.size :].real,
            network.output_power(v).imag,
            mean.real - 1,
            mean.imag,
        ]
        rest = np.zeros((islands, 2 * islands))
        matrix = np.block([[d_p, -shares, none], [d_q, none, -shares], [d_mean.real, rest], [d_mean.imag, rest]])
        shift = np.linalg.lstsq(matrix, -error, rcond=None)[0][:inputs]
        size = np.abs(shift).max()
        if size < 1e-11:
            return Setpoints(u, v, True)
        v = v + gains @ (shift * min(1.0, 0.2 / size))
    return Setpoints(u, v, False)
