"""The least bill for the street's day, from IPOPT on each cable's own voltage drop. It uses none of our code."""

import casadi as ca
import numpy as np

from tests.support.unbalanced_nets import CABLE, GRID, HOME, HOMES, ROOF_MW, SUN, TARIFF, TRAFO

_KV_SQUARED = 0.4**2
_PER_OHM = 3e-3 / _KV_SQUARED
"""Voltages are in per unit and a phase's powers in kW."""


def _matrix(zero, positive, negative):
    """A 3 by 3 impedance from its sequence values. It is circulant."""
    first_row = np.fft.fft([zero, negative, positive]) / 3
    return _PER_OHM * np.array([np.roll(first_row, shift) for shift in range(3)])


def _sections():
    """The grid's impedance, the transformer's, and each cable's."""
    grid = 1.1 * _KV_SQUARED / GRID["s_sc_max_mva"] * (GRID["rx_max"] + 1j) / np.hypot(GRID["rx_max"], 1)
    vk, vkr = TRAFO["vk_percent"], TRAFO["vkr_percent"]
    short_circuit = complex(vkr, np.sqrt(vk**2 - vkr**2)) / 100 * _KV_SQUARED / TRAFO["sn_mva"]
    delta_side, magnetising = TRAFO["si0_hv_partial"] * short_circuit, 1j * abs(short_circuit)
    zero = short_circuit - delta_side + delta_side * magnetising / (delta_side + magnetising)
    own, earth = (complex(CABLE[f"r{kind}_ohm_per_km"], CABLE[f"x{kind}_ohm_per_km"]) for kind in ("", "0"))
    cables = [km * _matrix(earth, own, own) for km in (0.1, 0.1, 0.1, 0.2)]
    return _matrix(0, 0, grid), [_matrix(zero, short_circuit, short_circuit), *cables]


def least_bill(is_balanced, max_vm_pu):
    problem, hours = ca.Opti(), 24
    p, q = (problem.variable(1 if is_balanced else 3, hours) for _ in "pq")
    p, q = (ca.repmat(one, 3, 1) if is_balanced else one for one in (p, q))
    drawn_kw = np.zeros((7, 3, hours))
    for (bus, phase), mw in HOMES.items():
        drawn_kw[bus, "abc".index(phase)] += 1e3 * mw * HOME
    drawn_kw[5, 0] -= 1e3 * ROOF_MW * SUN

    # Section k feeds bus k + 1. Real and imaginary parts are kept apart.
    grid, sections = _sections()
    through = [[problem.variable(3, hours) for _ in "dq"] for _ in sections] + [[0, 0]]

    def behind(voltage, impedance, current):
        r, x = ca.DM(impedance.real), ca.DM(impedance.imag)
        return [voltage[0] - r @ current[0] + x @ current[1], voltage[1] - r @ current[1] - x @ current[0]]

    source = np.outer(1.05 * np.exp(-2j * np.pi / 3 * np.arange(3)), np.ones(hours))
    voltage = behind([ca.DM(source.real), ca.DM(source.imag)], grid, through[0])
    imported_kw = ca.sum1(voltage[0] * through[0][0] + voltage[1] * through[0][1])
    for bus, impedance in enumerate(sections, start=1):
        voltage = d, e = behind(voltage, impedance, through[bus - 1])
        i_d, i_q = (into - onward for into, onward in zip(through[bus - 1], through[bus], strict=True))
        problem.subject_to(ca.vec(d * i_d + e * i_q - drawn_kw[bus] - (bus == 4) * p) == 0)
        problem.subject_to(ca.vec(e * i_d - d * i_q - (bus == 4) * q) == 0)
        problem.subject_to(problem.bounded(0.9**2, ca.vec(d**2 + e**2), max_vm_pu**2))

    discharge_kw, stored_kwh = problem.variable(1, hours), 15
    charge_kw = ca.sum1(p) + discharge_kw
    problem.subject_to([discharge_kw.T >= 0, charge_kw.T >= 0, ca.vec(p**2 + q**2) <= 8**2])
    for hour in range(hours):
        stored_kwh = stored_kwh + 0.95 * charge_kw[hour] - discharge_kw[hour] / 0.95
        problem.subject_to(problem.bounded(0, stored_kwh, 30))
    problem.minimize(imported_kw @ TARIFF.to_numpy() / 1e3)
    problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-9})
    return problem.solve().value(problem.f)
