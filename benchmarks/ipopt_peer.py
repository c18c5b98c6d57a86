"""The island's non-convex problem, written by hand in casadi and solved by warm IPOPT in a closed loop.

It shares nothing with the controller but `gain_matrices`. The load stays the same, so those are plain numbers. The
problem is built once, and each minute starts from the last solution and its multipliers, moved on by a step.
"""

from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from plain_model import BATTERIES, CONVERTERS, JOULES, MAX_AMPS, MAX_WATTS, R_COUPLING, R_FILTER, SECONDS, V_LL

import pp_bess_mpc as bess

_AMPS = MAX_WATTS / V_LL
"""All is in per unit of `V_LL`, `MAX_WATTS` and this."""
_VARIABLES = {"v": 2 * CONVERTERS, "charge": BATTERIES, "discharge": BATTERIES, "soc": BATTERIES}
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-6}
_WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6}
_WARM |= dict.fromkeys(("warm_start_bound_push", "warm_start_mult_bound_push"), 1e-6)


def _dot_by_pair(first: ca.SX, second: ca.SX) -> ca.SX:
    return first[0::2] * second[0::2] + first[1::2] * second[1::2]


def _one_minute(net: Any, efficiency: float) -> tuple[ca.Function, np.ndarray, np.ndarray]:
    """From a minute's variables, the SoC before it and the PV's power to its loss and rows; and the rows' bounds."""
    gains, ohms = bess.gain_matrices(net), (net.line.r_ohm_per_km * net.line.length_km).to_numpy().repeat(2)
    inductor, output, line = (
        gain.to_numpy() * V_LL / _AMPS for gain in (gains.inductor_current, gains.output_current, gains.line_current)
    )
    loss = (R_FILTER * inductor.T @ inductor + R_COUPLING * output.T @ output + line.T * ohms @ line) * _AMPS / V_LL
    at_buses = gains.bus_voltage.loc[net.load.bus].to_numpy()

    x, soc_before, pv = ca.SX.sym("x", sum(_VARIABLES.values())), ca.SX.sym("soc", BATTERIES), ca.SX.sym("pv")
    v, charge, discharge, soc = ca.vertsplit(x, np.cumsum([0, *_VARIABLES.values()]).tolist())
    current, voltage = ca.DM(inductor) @ v, ca.vertcat(v, ca.DM(at_buses) @ v)
    stored = efficiency * charge - discharge / efficiency
    equations = ca.vertcat(
        _dot_by_pair(ca.DM(gains.bridge_voltage.to_numpy()) @ v, current) - ca.vertcat(discharge - charge, pv),
        soc - soc_before - SECONDS * MAX_WATTS / JOULES * stored,
        ca.sum1(v[1::2]),
    )
    rows = ca.vertcat(equations, _dot_by_pair(current, current), _dot_by_pair(voltage, voltage))
    counts = equations.numel(), CONVERTERS, voltage.numel() // 2
    lowest, highest = np.repeat([[0, -np.inf, 0.9**2], [0, 3 * (MAX_AMPS / _AMPS) ** 2, 1.1**2]], counts, axis=1)
    lost = ca.bilin(ca.DM(loss), v, v) + ca.sum1(charge - discharge - stored)
    return ca.Function("minute", [x, soc_before, pv], [lost, rows]), lowest, highest


def closed_loop(net: Any, pv_kw: np.ndarray, horizon: int, efficiency: float) -> tuple[float, float]:
    """The mean loss in kW over all minutes that have a whole horizon, and the mean ms of each after the first."""
    minute, lowest, highest = _one_minute(net, efficiency)
    x, soc_now = ca.SX.sym("x", minute.size1_in(0), horizon), ca.SX.sym("now", BATTERIES)
    pv = ca.SX.sym("pv", 1, horizon)
    losses, rows = minute.map(horizon)(x, ca.horzcat(soc_now, x[-BATTERIES:, :-1]), pv)
    problem = {"x": ca.vec(x), "p": ca.vertcat(soc_now, pv.T), "f": ca.sum2(losses), "g": ca.vec(rows)}
    first, later = (
        ca.nlpsol("island", "ipopt", problem, {"print_time": False, "ipopt": _IPOPT | more}) for more in ({}, _WARM)
    )
    least, most = np.repeat([[-np.inf, 0, 0, 0.2], [np.inf, 1, 1, 1]], list(_VARIABLES.values()), axis=1)
    limits = {"lbx": least, "ubx": most, "lbg": lowest, "ubg": highest}
    limits = {name: ca.DM(np.tile(values, horizon)) for name, values in limits.items()}

    soc = net.storage.soc_percent.to_numpy() / 100
    start = {"x0": np.tile(np.r_[np.tile([1, 0], CONVERTERS), np.zeros(2 * BATTERIES), soc], horizon)}
    loss_kw, seconds = [], []
    for now in range(len(pv_kw) - horizon):
        solver, ahead, began = later if now else first, 1e3 * pv_kw[now : now + horizon] / MAX_WATTS, perf_counter()
        found = solver(p=np.r_[soc, ahead], **start, **limits)
        by_minute = {name: found[name].full().reshape(horizon, -1) for name in ("x", "lam_x", "lam_g")}
        start = {f"{name}0": np.r_[values[1:], values[-1:]].ravel() for name, values in by_minute.items()}
        seconds.append(perf_counter() - began)
        if not solver.stats()["success"]:
            raise SystemExit(f"IPOPT ended minute {now} with {solver.stats()['return_status']}.")
        move = by_minute["x"][0]
        loss_kw.append(float(minute(move, soc, ahead[0])[0]) * MAX_WATTS / 1e3)
        soc = move[-BATTERIES:]
    return float(np.mean(loss_kw)), 1e3 * float(np.mean(seconds[1:]))
