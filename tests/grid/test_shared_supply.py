"""External grids and gens at one bus share P and Q as a plain `runpp` shares them."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.grid.adapters.voltage_holders import VoltageHolderAdapter
from tests.support.nets import controlled, empty_net, events, run

STARTS = [{}, {"init": "flat"}, {"calculate_voltage_angles": False}, {"enforce_q_lims": True}]


def station(load=(0.1, 0.0), km=0.1, battery=True):
    """Bus 0 is for the sources. The load and the battery are down a cable."""
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_line_from_parameters(net, 0, 1, km, 0.2, 0.08, 0, 1)
    pp.create_load(net, 1, *load)
    if battery:
        bess.create_battery(net, 1, max_e_mwh=1, sn_mva=0.08, soc_percent=60)
    return net


def random_station(random):
    """Grids, slack gens and other gens at two joined buses, with a second grid or a converter further out."""
    net = station(random.uniform([0.05, -0.05], [0.2, 0.08]))
    beside, far = pp.create_buses(net, 2, 0.4)
    pp.create_switch(net, 0, beside, "b")
    pp.create_transformer_from_parameters(net, 1, far, 0.4, 0.41, 0.4, 1, 4, 1, 0.5, shift_degree=0.5)
    pp.create_shunt(net, far, 0.004, 0.003)
    pp.create_load(net, beside, 0.01, 0.005)
    kinds = ["grid", "slack", "gen"]
    for kind in (random.choice(kinds[:2]), "slack", "gen", random.choice(kinds)):
        bus, weight = random.choice([0, beside]), random.choice([0, 0, 1, 3.0])
        if kind == "grid":
            pp.create_ext_grid(net, bus, slack_weight=weight, min_q_mvar=-1, max_q_mvar=1)
            continue
        limits = {"min_q_mvar": -random.uniform(0, 0.02), "max_q_mvar": random.uniform(0, 0.03)}
        given = {"p_mw": random.uniform(0, 0.03), "scaling": 0.8, **(limits if random.random() < 0.85 else {})}
        pp.create_gen(net, bus, slack=kind == "slack", slack_weight=weight, **given)
    further = random.integers(3)
    if further == 1:
        pp.create_ext_grid(net, far, va_degree=-0.8)
    if further == 2:
        bess.create_converter(net, "storage", bess.create_battery(net, far, max_e_mwh=0.2, sn_mva=0.05))
    return net


@pytest.mark.parametrize("seed", range(8))
def test_the_model_and_the_run_share_as_a_plain_load_flow_does(seed, monkeypatch):
    net, modelled = random_station(np.random.default_rng(seed)), []
    start = {} if len(net.impedance) else STARTS[seed % 4]
    stored, passed = (start, {}) if seed % 8 < 4 else ({}, start)
    pp.set_user_pf_options(net, **stored)

    def remember(adapter, net, order):
        supply = adapter._device.supply
        u = supply.flow.controls.stack(order.controls)
        modelled.append(supply.exact(u, order.v)[0] * adapter.base_mva)
        return {}

    monkeypatch.setattr(VoltageHolderAdapter, "write", remember)
    bess.MPCController(net, 60, 2, objective=bess.GenerationCost() + bess.Losses())
    with pytest.warns(bess.BessWarning):
        run(net, range(2), **passed)

    def supplied(net):
        grids = net.res_ext_grid.iloc[: len(net.ext_grid) - len(net.impedance) // 2]
        return np.r_[grids.p_mw + 1j * grids.q_mvar, net.res_gen.p_mw + 1j * net.res_gen.q_mvar]

    plain = copy.deepcopy(net)
    pp.runpp(plain, **passed, **({"init_vm_pu": 1.0} if len(net.impedance) else {}))
    np.testing.assert_allclose(supplied(net), supplied(plain), atol=2e-6)
    np.testing.assert_allclose(modelled[-1], supplied(plain), atol=2e-6)


@pytest.mark.parametrize(("start", "formulation"), [({}, "convex"), ({"init": "flat"}, "nonconvex")])
def test_the_battery_gives_just_what_keeps_each_slack_within_its_limit(start, formulation):
    net = station()
    for weight, p_mw in ((3, 0.02), (1, 0)):
        pp.create_gen(net, 0, p_mw, slack=True, slack_weight=weight, max_p_mw=0.05)
    mpc = bess.MPCController(net, 60, 2, objective=bess.Wear(100), formulation=formulation)
    output = run(net, range(3), [("res_gen", "p_mw")], **start)["res_gen.p_mw"]
    np.testing.assert_allclose(output[0], 0.05, atol=2e-4)
    np.testing.assert_allclose(output[1], 0.01 if start else 0.0296, atol=2e-4)
    assert mpc.result.events.empty


def test_a_slack_gen_beside_a_grid_is_priced_for_the_half_that_it_gives():
    net = station(km=0.001)
    pp.create_ext_grid(net, 0)
    pp.create_poly_cost(net, pp.create_gen(net, 0, 0.04, slack=True), "gen", 0, cp2_eur_per_mw2=1000)
    result = controlled(net, [0], horizon=1, objective=bess.GenerationCost(), stored_value=50 * 0.95)
    # The gen gives 0.04 + (0.06 + p) / 2, and a MW more of p costs 1000 times that.
    assert result.p_mw[0][0] == pytest.approx(-0.04, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("q_mvar", "served"), [(0.06, 1.0), (0.16, 0.75)])
def test_load_is_shed_only_once_the_gens_q_is_used_up(q_mvar, served):
    net = station((0.1, q_mvar), km=0.001, battery=False)
    for most in (0.1, 0.02):
        gen = pp.create_gen(net, 0, 0, slack=True, min_p_mw=0, max_p_mw=0.2, min_q_mvar=-most, max_q_mvar=most)
        pp.create_poly_cost(net, gen, "gen", 100)
    result = controlled(net, range(2), horizon=2, objective=bess.GenerationCost(), dispatch="controllable")
    np.testing.assert_allclose(result.steps.load_mw, 0.1 * served, atol=1e-3)
    assert events(result, "reactive_limit").empty


@pytest.mark.parametrize(("q_mvar", "passed_by"), [(0.05, None), (0.12, 0.02)])
def test_a_dispatched_gen_beside_a_grid_gives_all_the_q_so_the_battery_helps(q_mvar, passed_by):
    net = station((0.02, q_mvar), km=0.001)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 0, 0.02, min_p_mw=0.02, max_p_mw=0.02, min_q_mvar=-0.02, max_q_mvar=0.02)
    result = controlled(net, [0], horizon=1, objective=bess.EnergyCost(100), dispatch={"gen": [0]}, stored_value=0)
    assert net.res_gen.q_mvar[0] == pytest.approx(0.02 + (passed_by or 0), abs=5e-4)
    assert events(result, "reactive_limit")["size"].tolist() == pytest.approx(
        [passed_by] if passed_by else [], abs=5e-4
    )


def test_a_baseline_sheds_when_the_first_slack_is_at_its_limit():
    net = station(km=0.001, battery=False)
    for most in (0.2, 0.03):
        pp.create_poly_cost(net, pp.create_gen(net, 0, 0, slack=True, min_p_mw=0, max_p_mw=most), "gen", 100)
    idle = bess.IdleController(net, 60, objective=bess.GenerationCost())
    run(net, [0])
    np.testing.assert_allclose(net.res_gen.p_mw, 0.03, atol=1e-4)
    assert idle.result.summary["shed_mwh"] == pytest.approx(0.04, abs=2e-4)
