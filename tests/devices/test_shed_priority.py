"""Critical loads are shed last."""

import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.support.nets import assert_sound, controlled, island, plate, run

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")


def short_island(steps, priorities):
    """The paper's island at night, with too little in its batteries."""
    net = island(200, 0, steps)
    net.storage["soc_percent"] = 100 * net.storage.min_e_mwh / net.storage.max_e_mwh + 50
    net.load["shed_priority"] = np.resize(priorities, len(net.load))
    return net


@pytest.mark.slow
def test_the_batteries_are_saved_for_critical_loads():
    net = short_island(4, [0, 0, 0, 0, 5])
    critical = net.load.index[net.load.shed_priority == 5]
    ranked, equal = controlled(net, range(4), horizon=4), controlled(short_island(4, [0]), range(4), horizon=4)
    assert equal.shed_mw[critical].sum().sum() > 0.01
    assert ranked.shed_mw[critical].sum().sum() < 1e-5
    assert ranked.summary["shed_mwh"] == pytest.approx(equal.summary["shed_mwh"], rel=0.1)
    assert ranked.summary["blackout_steps"] == ranked.summary["fallback_steps"] == 0
    assert_sound(ranked)


@pytest.mark.parametrize("price", [None, 1000])
def test_levels_go_in_turn_and_equals_pro_rata(price):
    net = plate([0.4])
    net.ext_grid[["in_service"]] = False
    pp.create_gen(net, 0, 0, slack=True, min_p_mw=0, max_p_mw=0.5)
    pp.create_loads(net, [1, 1, 0], [0.1, 0.3, 0.2])
    net.load["shed_priority"] = [2, np.nan, 0, -1]
    result = controlled(net, range(1), horizon=1, shed_price=price)
    assert result.shed_mw.iloc[0].tolist() == pytest.approx([0, 0.075, 0.225, 0.2], abs=1e-3)
    assert result.summary["violation_steps"] == 0


def test_the_rule_sheds_in_the_same_order():
    net = short_island(4, [0, 1])
    idle = bess.IdleController(net, 60)
    run(net, range(4))
    shed = idle.result.shed_mw
    first = shed[shed.sum(axis=1) > 0].iloc[0]
    low, high = (net.load.index[net.load.shed_priority == level] for level in (0, 1))
    demand = net.load.p_mw * net.load.scaling
    assert first[low].sum() > 0
    assert first[high].sum() == 0 or first[low].tolist() == pytest.approx(demand[low].tolist())
