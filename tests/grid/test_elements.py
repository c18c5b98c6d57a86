import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.support.nets import PRICE, assert_sound, controlled, drive, feeder, island, run


def test_a_battery_is_a_storage_row():
    net = feeder(None, None)
    index = bess.create_battery(net, 2, 0.2, 0.05, 30, 0.9, min_e_mwh=0.02, max_p_mw=0.03, name="mine", index=7)
    row = net.storage.loc[index]
    assert (index, row["name"], row.bus, row.p_mw, row.soc_percent) == (7, "mine", 2, 0, 30)
    assert (row.max_e_mwh, row.min_e_mwh, row.sn_mva, row.max_p_mw, row.eta_discharge) == (0.2, 0.02, 0.05, 0.03, 0.9)
    assert np.isnan(net.storage.max_p_mw[0])


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"bus": 99}, "no bus 99"),
        ({"index": 0}, "already has"),
        ({"max_e_mwh": -1}, "max_e_mwh"),
        ({"sn_mva": "big"}, "sn_mva"),
        ({"soc_percent": 250}, "soc_percent"),
        ({"efficiency": 95}, "eta_charge"),
        ({"efficiency": float("nan")}, "efficiency"),
        ({"min_e_mwh": 1}, "min_e_mwh"),
        ({"max_p_mw": 0}, "forbids charging"),
        ({"min_p_mw": 0.01}, "forbids discharging"),
        ({"self_discharge_percent_per_day": -1}, "self_discharge"),
    ],
)
def test_a_wrong_battery_is_refused_and_nothing_is_added(wrong, named):
    net = feeder(None, None)
    with pytest.raises(bess.BessError, match=named):
        bess.create_battery(net, **{"bus": 2, "max_e_mwh": 0.1, "sn_mva": 0.05, **wrong})
    assert len(net.storage) == 1


@pytest.mark.slow
def test_power_limits_bind():
    limits = {"max_p_mw": 0.01, "min_p_mw": -0.02, "max_q_mvar": 0.0, "min_q_mvar": -0.001}
    free, held = (controlled(feeder(**given), range(24), objective=bess.EnergyCost(PRICE)) for given in ({}, limits))
    assert free.p_mw[0].max() > 0.02 and free.p_mw[0].min() < -0.03 and free.q_mvar[0].min() < -0.002
    np.testing.assert_allclose(
        [held.p_mw[0].max(), held.p_mw[0].min(), held.q_mvar[0].min()], [0.01, -0.02, -0.001], 1e-4
    )
    assert_sound(held)


def test_the_load_flow_carries_the_filter_losses():
    net = feeder(None, None)
    sizes = {"r_f_ohm": 0.2, "l_f_mh": 2.0, "c_f_uf": 300.0, "r_c_ohm": 0.07, "l_c_mh": 0.5}
    source = bess.create_converter(net, "storage", 0, **sizes)
    net.ext_grid.loc[source, "va_degree"] += 5
    pp.runpp(net)
    volts = 400 / np.sqrt(3) * net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    bridge, capacitor, omega = *net.impedance.from_bus, 2 * np.pi * 50
    inductor = (volts[bridge] - volts[capacitor]) / (0.2 + 2e-3j * omega)
    output = (volts[capacitor] - volts[3]) / (0.07 + 0.5e-3j * omega)
    assert inductor - output == pytest.approx(300e-6j * omega * volts[capacitor], rel=1e-6)
    assert net.res_impedance.pl_mw.sum() == pytest.approx(3e-6 * (0.2 * abs(inductor) ** 2 + 0.07 * abs(output) ** 2))


def test_a_new_converter_is_in_step_with_the_grid():
    net = feeder(None, None)
    pp.runpp(net)
    before = net.res_bus.vm_pu.copy()
    bess.create_converter(net, "storage", 0)
    pp.runpp(net)
    np.testing.assert_allclose(net.res_bus.vm_pu[before.index], before, atol=1e-6)
    assert "min_vm_pu" not in net.bus


def test_the_default_filter_scales_with_the_rating():
    small, large = feeder(None, None), feeder(None, None)
    bess.create_converter(small, "storage", 0)
    bess.create_converter(large, "storage", 0, sn_mva=0.08)
    assert large.ext_grid.converter_max_i_ka[1] == pytest.approx(2 * small.ext_grid.converter_max_i_ka[1])
    assert large.shunt.q_mvar[0] == pytest.approx(2 * small.shunt.q_mvar[0])
    assert small.impedance.xft_pu[0] == pytest.approx(2 * np.pi * 50 * 3.8e-3 / (0.415**2 / 0.1))


@pytest.mark.slow
def test_the_current_limit_binds():
    net = feeder()
    bess.create_converter(net, "storage", 0, max_i_ka=0.03)
    result = controlled(net, range(24), objective=bess.EnergyCost(PRICE))
    assert 0.0298 < result.summary["max_converter_i_ka"] <= 0.03
    assert_sound(result)


@pytest.mark.parametrize(
    ("arguments", "options", "named"),
    [
        (("gen", 0), {}, "one of storage"),
        (("sgen", 5), {}, "no index 5"),
        (("load", 0), {}, "sn_mva"),
        (("sgen", 0), {"l_f_mh": 0}, "l_f_mh"),
        (("storage", 0), {}, "already has"),
    ],
)
def test_a_wrong_converter_is_refused_and_nothing_is_added(arguments, options, named):
    net = feeder(None, None)
    bess.create_converter(net, "storage", 0)
    with pytest.raises(bess.BessError, match=named):
        bess.create_converter(net, *arguments, **options)
    assert len(net.bus) == 6


@pytest.mark.parametrize("formulation", ["convex", "paper", "nonconvex"])
def test_pv_and_a_constant_power_load_get_their_power(formulation):
    pv, load = np.array([70, 20, 75, 0, 40.0]), np.array([0.01, 0.03, 0.02, 0.0, 0.02])
    net = island(40, pv, 5, soc_percent=[60] * 4)
    index = pp.create_load(net, 634, 0.0, sn_mva=0.05)
    source = bess.create_converter(net, "load", index)
    drive(net, "load", "p_mw", index, load)
    mpc = bess.MPCController(net, 1, 5, formulation=formulation)
    log = run(net, range(5), [("res_ext_grid", "p_mw"), ("res_storage", "p_mw")])
    np.testing.assert_allclose(mpc.result.converter_p_mw[4], pv / 1e3, atol=1e-7)
    np.testing.assert_allclose(mpc.result.converter_p_mw[source], -load, atol=1e-7)
    # Nothing is counted twice: the rows carry the power, and the sources beside them none.
    np.testing.assert_allclose(log["res_ext_grid.p_mw"], 0, atol=1e-7)
    np.testing.assert_allclose(log["res_storage.p_mw"], mpc.result.p_mw, atol=1e-7)


@pytest.mark.slow
def test_converters_survive_renumbering_and_merging():
    expected = controlled(island(50, 30, 2), range(2), 1, 2).summary["mean_loss_kw"]
    nets = [island(50, 30, 2) for _ in range(2)]
    for net in nets:
        net.controller = net.controller.iloc[:0]
    pp.toolbox.create_continuous_bus_index(nets[0], start=1000)
    pp.toolbox.reindex_elements(nets[0], "impedance", list(range(59, 49, -1)))
    merged = pp.toolbox.merge_nets(*nets, validate=False, net2_reindex_log_level=None)
    result = controlled(merged, range(2), 1, 2)
    assert result.summary["mean_loss_kw"] == pytest.approx(2 * expected, rel=1e-4)
    assert_sound(result)
