"""Under the balanced load flow, an asymmetric load or sgen is like a plain one with the sum of its phases."""

import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PV, assert_sound, controlled, drive, events, feeder

pytestmark = pytest.mark.filterwarnings("ignore:.*spreads its power evenly")


def plain_and_asymmetric(load, pv, **arguments):
    plain, net = feeder(load, pv, **arguments), feeder(None, None, **arguments)
    net.load["in_service"] = net.sgen["in_service"] = False
    pp.create_asymmetric_load(net, 2, q_c_mvar=0.01, scaling=0.5, index=7)
    pp.create_asymmetric_sgen(net, 3, index=4)
    for phase, share in (("a", 0.75), ("c", 0.25)):
        drive(net, "asymmetric_load", f"p_{phase}_mw", 7, 2 * share * load)
        drive(net, "asymmetric_sgen", f"p_{phase}_mw", 4, share * pv)
    return plain, net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "pv", "options"),
    [
        (LOAD, PV, {"objective": bess.Peak(1e4), "forecast": "persistence"}),
        (LOAD, 2 * PV, {"curtail": True}),
        (4 * LOAD, 0 * PV, {"shed_price": 5000, "objective": bess.Losses(200)}),
    ],
)
def test_they_are_forecast_cut_and_counted_like_the_others(load, pv, options):
    nets = plain_and_asymmetric(np.tile(load, 2), np.tile(pv, 2), trafo_mva=0.1)
    plain, result = (controlled(net, range(34, 44), horizon=10, **options) for net in nets)
    names = ["demand_mw", "available_mw", "forecast_demand_mw", "load_mw", "grid_mw", "curtailed_mw", "shed_mw"]
    assert np.abs(plain.steps[names] - result.steps[names]).max().max() < 2e-5
    assert result.asymmetric_curtailed_mw[4].tolist() == pytest.approx(plain.curtailed_mw[0].tolist(), abs=2e-5)
    assert result.asymmetric_shed_mw[7].tolist() == pytest.approx(plain.shed_mw[0].tolist(), abs=2e-5)
    cuts = result.events[result.events.kind.isin(["curtailment", "shedding"])]
    expected = {"curtail": {("asymmetric_sgen", 4)}, "shed_price": {("asymmetric_load", 7)}}.get(
        next(iter(options)), set()
    )
    assert set(zip(cuts.table, cuts.element, strict=True)) == expected
    assert nets[1].asymmetric_load.p_a_mw[7] == pytest.approx(1.5 * load[19])
    assert_sound(result)


def test_equals_of_both_tables_are_shed_pro_rata_and_a_higher_priority_later():
    net = feeder(np.full(2, 0.06), None, trafo_mva=0.1, soc_percent=0)
    pp.create_asymmetric_load(net, 2, p_a_mw=0.03)
    pp.create_asymmetric_load(net, 2, p_b_mw=0.03, shed_priority=1)
    result = controlled(net, range(1), horizon=2, shed_price=1000)
    assert result.shed_mw.iat[0, 0] > 0.01
    assert result.asymmetric_shed_mw.iloc[0].tolist() == pytest.approx([result.shed_mw.iat[0, 0] / 2, 0], abs=1e-6)


def test_one_that_is_cut_off_is_unsupplied_and_one_in_a_blackout_is_lost():
    net = feeder(None, None)
    pp.create_asymmetric_load(net, pp.create_bus(net, 0.4), p_b_mw=0.004)
    assert controlled(net, range(1), horizon=2).summary["unsupplied_mwh"] == pytest.approx(0.004)

    net = feeder(None, None)
    pp.create_asymmetric_load(net, 2, p_b_mw=0.004)
    bess.create_converter(net, "sgen", 0)
    net.trafo["in_service"] = False
    result = controlled(net, range(1), horizon=2)
    assert events(result, "blackout")["size"].tolist() == pytest.approx([0.024])
    assert result.asymmetric_shed_mw.iat[0, 0] == pytest.approx(0.004)


def test_a_balanced_run_says_what_it_cannot_see():
    net = feeder(phase="b")
    net.bus.loc[3, "max_unbalance_percent"] = 2.0
    notes = bess.MPCController(net, 60, 4).check(net)
    assert [note.partition(":")[0] for note in notes] == ["storage 0", "bus 3"]
    assert all("three_phase=True" in note for note in notes)
