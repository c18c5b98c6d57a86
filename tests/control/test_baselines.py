import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PRICE, PV, assert_sound, feeder, island, run


def test_idle_is_the_net_without_batteries():
    net, bare = feeder(), feeder()
    net.storage.p_mw = 0.03
    idle = bess.IdleController(net, 60)
    run(net, range(10, 14))
    np.testing.assert_allclose(
        idle.result.vm_pu, run(bare, range(10, 14), [("res_bus", "vm_pu")], recycle=False)["res_bus.vm_pu"]
    )
    assert idle.result.summary["throughput_mwh"] == idle.result.summary["stored_change_mwh"] == 0


def test_the_rule_by_hand():
    net = feeder([0.01, 0.01, 0.01, 0.07, 0.07, 0.07], [0.03, 0.09, 0.09, 0, 0, 0], efficiency=1.0, soc_percent=20)
    rule = bess.SelfConsumptionController(net, 60)
    run(net, range(6))
    np.testing.assert_allclose(rule.result.p_mw[0], [0.02, 0.04, 0.02, -0.04, -0.04, -0.02], atol=1e-12)


@pytest.mark.slow
def test_compare_leaves_the_net_alone_and_the_mpc_wins():
    net = feeder(soc_percent=0)
    bess.MPCController(net, 60, 2)
    before = pp.to_json(net)
    comparison = bess.compare(net, range(24), 60, 24, objective=bess.EnergyCost(PRICE, 40))
    assert pp.to_json(net) == before
    cost = comparison.table.cost
    assert cost["mpc"] < cost["self_consumption"] < cost["idle"]
    for result in comparison.results.values():
        np.testing.assert_allclose(result.steps[["load_mw", "generation_mw"]], np.c_[LOAD, PV])
        assert_sound(result)


@pytest.mark.parametrize(("load", "pv", "soc", "cut"), [(60, 30, 20.05, "shed_mw"), (10, 80, 99.95, "curtailed_mw")])
def test_an_island_baseline_cuts_only_what_its_batteries_cannot_balance(load, pv, soc, cut):
    net = island(load, pv, 2, soc_percent=[soc] * 4)
    idle = bess.IdleController(net, 1)
    run(net, range(2))
    assert idle.result.summary["violation_steps"] == 0
    assert 0.01 < idle.result.steps[cut][0] < idle.result.steps[cut][1] - 0.005
    np.testing.assert_allclose(idle.result.soc_percent, round(soc), atol=1e-6)
    assert_sound(idle.result)


@pytest.mark.slow
def test_in_an_island_the_baselines_share_the_load_at_nominal_voltage():
    results = bess.compare(island(60, 20, 3, soc_percent=[50] * 4), range(3), 1, 3).results
    idle = results["idle"]
    np.testing.assert_allclose(idle.p_mw.std(axis=1), 0, atol=1e-8)
    np.testing.assert_allclose(idle.vm_pu[idle.converters.capacitor_bus[:4]].mean(axis=1), 1, atol=2e-3)
    assert results["mpc"].summary["mean_loss_kw"] < idle.summary["mean_loss_kw"]
    pd.testing.assert_frame_equal(results["self_consumption"].p_mw, idle.p_mw)
    assert_sound(idle)
