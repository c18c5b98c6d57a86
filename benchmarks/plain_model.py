"""The paper's convex problem as one would first write it: SI units, a loop over the horizon, built anew each time.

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
    steps, nominal = len(gains), np.tile([V_LL, 0.0], CONVERTERS)
    voltage = V_LL * cp.Variable((steps, 2 * CONVERTERS))
    charge, discharge = (MAX_WATTS * cp.Variable((steps, BATTERIES), nonneg=True) for _ in range(2))
    watts, constraints = 0, [charge / MAX_WATTS <= 1, discharge / MAX_WATTS <= 1]
    for k, gain in enumerate(gains):
        v = voltage[k]
        inductor, bridge = gain.inductor_current.to_numpy(), gain.bridge_voltage.to_numpy()
        watts += R_FILTER * cp.sum_squares(inductor @ v) + R_COUPLING * cp.sum_squares(
            gain.output_current.to_numpy() @ v
        )
        watts += cp.sum_squares(np.sqrt(line_ohms.repeat(2))[:, None] * gain.line_current.to_numpy() @ v)
        watts += (1 - eta[0]) @ charge[k] + (1 / eta[1] - 1) @ discharge[k]
        for number in range(CONVERTERS):
            own = slice(2 * number, 2 * number + 2)
            i0, u0 = inductor[own] @ nominal, bridge[own] @ nominal
            power = u0 @ inductor[own] @ v + i0 @ bridge[own] @ v - u0 @ i0
            source = discharge[k, number] - charge[k, number] if number < BATTERIES else pv_watts[k]
            constraints += [
                (power - source) / MAX_WATTS == 0,
                cp.norm(v[own] / V_LL) <= 1.1,
                v[2 * number] / V_LL >= 0.9,
                cp.norm(inductor[own] @ v / MAX_AMPS) <= np.sqrt(3),
            ]
        soc = soc + SECONDS / JOULES * (cp.multiply(eta[0], charge[k]) - cp.multiply(1 / eta[1], discharge[k]))
        constraints += [soc >= 0.2, soc <= 1, cp.sum(v[1::2]) / V_LL == 0]
    return cp.Problem(cp.Minimize(watts / 1e3), constraints), voltage
