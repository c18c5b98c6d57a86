import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.support.nets import feeder, island

OMEGA = 2 * np.pi * 50
TURN, EYE = np.array([[0.0, -1.0], [1.0, 0.0]]), np.eye(2)
NODES = [650, 632, 633, 634, 645, 646, 671, 680, 684, 611, 652, 675]
CONVERTER_NODES = [650, 646, 680, 675, 632]
FEEDER = [
    (650, 632, 2000, 0.1860, 0.5968),
    (632, 671, 2000, 0.1860, 0.5968),
    (671, 680, 1000, 0.1860, 0.5968),
    (632, 633, 500, 0.5921, 0.7602),
    (632, 645, 500, 1.1200, 0.8929),
    (645, 646, 300, 1.1200, 0.8929),
    (671, 684, 300, 1.1200, 0.8929),
    (684, 611, 300, 1.3292, 1.3475),
    (684, 652, 800, 1.3425, 0.5124),
    (671, 675, 500, 0.4874, 0.4151),
]


def from_state_equations(load_kw):
    """(-A)^-1 B for the RL branch currents. A resistive load makes each bus voltage a function of those."""
    lines = [(a, b, r * feet / 5280, x * feet / 5280 / (2 * np.pi * 60)) for a, b, feet, r, x in FEEDER]
    branches = [(None, node, 0.05, 300e-6) for node in CONVERTER_NODES] + lines + [(633, 634, 0.0038, 0.0069 / OMEGA)]
    leaving = np.array([[(a == node) - (b == node) for node in NODES] for a, b, _, _ in branches], float)
    ohms, henries = (np.array([branch[part] for branch in branches]) for part in (2, 3))
    load_ohms = 415**2 / (load_kw * 1e3 / 12)
    damping = (np.diag(ohms) + load_ohms * leaving @ leaving.T) / henries[:, None]
    a_net = -np.kron(damping, EYE) - OMEGA * np.kron(np.eye(len(branches)), TURN)
    b_net = np.kron(np.eye(len(branches), 5) / henries[:, None], EYE)
    currents = np.linalg.solve(-a_net, b_net)
    inductor = currents[:10] + np.kron(np.eye(5), OMEGA * 680e-6 * TURN)
    return {
        "output_current": currents[:10],
        "line_current": currents[10:],
        "load_current": -np.kron(leaving.T, EYE) @ currents,
        "inductor_current": inductor,
        "bridge_voltage": np.kron(np.eye(5), 0.15 * EYE + OMEGA * 3.8e-3 * TURN) @ inductor + np.eye(10),
    }


@pytest.mark.parametrize("load_kw", [20, 65])
def test_gains_match_the_state_equations(load_kw):
    net = island(load_kw, 0, 1)
    gains = bess.gain_matrices(net)
    load_order = [net.load.index[net.load.bus == node][0] for node in NODES]
    for name, expected in from_state_equations(load_kw).items():
        matrix = getattr(gains, name).loc[load_order] if name == "load_current" else getattr(gains, name)
        np.testing.assert_allclose(matrix, expected, atol=1e-8, rtol=0)


def phasors(matrix, volts):
    return (matrix.to_numpy() @ volts).view(complex)


@pytest.mark.parametrize("seed", range(3))
def test_gains_match_runpp_at_random_voltages(seed):
    random, net = np.random.default_rng(seed), island(60, 0, 1)
    net.load.p_mw *= random.uniform(0.3, 1.7, 12)
    net.load.q_mvar = net.load.p_mw * random.uniform(0, 0.4, 12)
    gains = bess.gain_matrices(net)
    volts = 415 * (np.tile([1.0, 0.0], 5) + random.uniform(-0.03, 0.03, 10))
    bridge = phasors(gains.bridge_voltage, volts) / 415
    net.ext_grid.vm_pu, net.ext_grid.va_degree = np.abs(bridge), np.angle(bridge, deg=True)
    pp.runpp(net)
    buses = net.res_bus.loc[gains.bus_voltage.index.unique(0)]
    v = buses.vm_pu * np.exp(1j * np.deg2rad(buses.va_degree))
    np.testing.assert_allclose(phasors(gains.bus_voltage, volts) / 415, v, atol=1e-6, rtol=0)
    amperes = 1e5 / 415

    def per_unit(p_mw, q_mvar, at):
        return np.conj((p_mw + 1j * q_mvar).to_numpy() / 0.1 / v[at].to_numpy())

    flows = net.res_impedance
    for matrix, expected in (
        (gains.line_current, per_unit(net.res_line.p_from_mw, net.res_line.q_from_mvar, net.line.from_bus)),
        (gains.load_current, per_unit(net.res_load.p_mw, net.res_load.q_mvar, net.load.bus)),
        (gains.inductor_current, -per_unit(flows.p_to_mw[::2], flows.q_to_mvar[::2], net.impedance.to_bus[::2])),
        (gains.output_current, per_unit(flows.p_from_mw[1::2], flows.q_from_mvar[1::2], net.impedance.from_bus[1::2])),
    ):
        np.testing.assert_allclose(phasors(matrix, volts) / amperes, expected, atol=1e-6, rtol=0)


def test_with_constant_power_loads_the_gains_are_the_derivative():
    net = feeder(None, None)
    source = bess.create_converter(net, "storage", 0)
    gains, capacitor = bess.gain_matrices(net), net.impedance.to_bus[0]
    net.ext_grid.loc[source, "bus"], net.impedance.loc[0, "in_service"] = capacitor, False

    def bus_2(volts):
        net.ext_grid.loc[source, ["vm_pu", "va_degree"]] = abs(volts) / 400, np.angle(volts, deg=True)
        pp.runpp(net, tolerance_mva=1e-11)
        return 400 * net.res_bus.vm_pu[2] * np.exp(1j * np.deg2rad(net.res_bus.va_degree[2]))

    nominal = 400 * np.exp(-1j * np.deg2rad(150))
    for axis, step in (("d", 0.05), ("q", 0.05j)):
        slope = (bus_2(nominal + step) - bus_2(nominal - step)) / 0.1
        np.testing.assert_allclose(gains.bus_voltage.loc[2, (source, axis)], [slope.real, slope.imag], atol=1e-6)


def test_a_net_without_converters_has_no_gains():
    with pytest.raises(bess.BessError, match="create_converter"):
        bess.gain_matrices(feeder())
