"""The paper's convex problem in plain cvxpy, with a loop over the horizon, built anew each time.

It shares nothing with the controller but `gain_matrices`. The tests use it as independent truth, and the benchmarks as
the plain way to solve a step.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

V_LL, MAX_AMPS, MAX_WATTS, JOULES, SECONDS = 415.0, 150.0, 1e5, 3.6e8, 60.0
R_FILTER, R_COUPLING = 0.15, 0.05
BATTERIES, CONVERTERS = 4, 5


def paper_problem(
    gains: Sequence[Any], line_ohms: np.ndarray, pv_watts: np.ndarray, soc: np.ndarray, eta: Sequence[np.ndarray]
) -> tuple[cp.Problem, cp.Expression]:
    """The problem in kW, and its output voltages in volts. `gains` has a step each; `eta` is charge and discharge."""
    steps, pairs = len(gains), np.kron(np.eye(CONVERTERS), [1, 1])
    nominal = np.tile([1.0, 0.0], CONVERTERS)
    voltages = [cp.Variable(2 * CONVERTERS) for _ in range(steps)]
    charge, discharge = (cp.Variable((steps, BATTERIES), nonneg=True) for _ in range(2))
    kilowatts, powers, currents = [], [], []
    for v, gain in zip(voltages, gains, strict=True):
        inductor, output, line, bridge = (
            V_LL * matrix.to_numpy()
            for matrix in (gain.inductor_current, gain.output_current, gain.line_current, gain.bridge_voltage)
        )
        loss = R_FILTER * inductor.T @ inductor + R_COUPLING * output.T @ output + line.T * line_ohms.repeat(2) @ line
        kilowatts.append(cp.quad_form(v, loss / 1e3, assume_PSD=True))
        i0, u0 = inductor @ nominal, bridge @ nominal
        slope = pairs @ (u0[:, None] * inductor + i0[:, None] * bridge)
        powers.append(slope / MAX_WATTS @ v - pairs @ (u0 * i0) / MAX_WATTS)
        currents.append(inductor / (np.sqrt(3) * MAX_AMPS) @ v)
    voltage, current = cp.vstack(voltages), cp.vstack(currents)
    stored = charge @ np.diag(eta[0]) - discharge @ np.diag(1 / eta[1])
    state = np.tile(soc, (steps, 1)) + SECONDS * MAX_WATTS / JOULES * cp.cumsum(stored, axis=0)
    constraints = [
        cp.vstack(powers) == cp.hstack([discharge - charge, pv_watts[:, None] / MAX_WATTS]),
        charge <= 1,
        discharge <= 1,
        state >= 0.2,
        state <= 1,
        cp.norm(cp.reshape(voltage, (-1, 2), order="C"), axis=1) <= 1.1,
        voltage[:, ::2] >= 0.9,
        cp.norm(cp.reshape(current, (-1, 2), order="C"), axis=1) <= 1,
        cp.sum(voltage[:, 1::2], axis=1) == 0,
    ]
    in_batteries = MAX_WATTS / 1e3 * cp.sum(charge - discharge - stored)
    return cp.Problem(cp.Minimize(cp.sum(kilowatts) + in_batteries), constraints), V_LL * voltage
