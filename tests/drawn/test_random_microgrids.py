"""What must hold on random nets with generators, flexible loads and priorities."""

from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.grid.test_any_net import random_net
from tests.support.microgrids import add_flexible
from tests.support.nets import assert_sound, events, run
from tests.support.seeds import seeds

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
STEPS = 7


def add_units(net, random, buses, mw):
    dispatch = {"gen": [], "sgen": []}
    for bus in random.choice(buses[1:], 2, replace=False):
        table, most = str(random.choice(["gen", "sgen"])), mw * random.uniform(0.5, 3)
        limits = {"min_p_mw": random.choice([0, 0.3]) * most, "max_p_mw": most, "min_q_mvar": -most, "max_q_mvar": most}
        stopping = {"can_stop": random.random() < 0.5, "start_cost": random.uniform(0, 50) * mw}
        index = int(getattr(pp, f"create_{table}")(net, bus, random.uniform(0, most), **limits, **stopping))
        price = random.uniform(20, 200)
        if random.random() < 0.5:
            pp.create_poly_cost(net, index, table, price, cp0_eur=10 * most, cp2_eur_per_mw2=20 / most)
        else:
            pp.create_pwl_cost(net, index, table, [[0, most / 2, price], [most / 2, most, 2 * price]])
        dispatch[table].append(index)
    return dispatch


def random_microgrid(seed):
    random = np.random.default_rng(seed)
    net = random_net(random)
    buses, mw = [*net.ext_grid.bus[:1], *net.line.to_bus.unique()], {0.4: 0.02, 20: 2.0}[net.bus.vn_kv.iloc[0]]
    if len(net.ext_grid) == 1 and random.random() < 0.5:
        net.ext_grid["in_service"] = False
        pp.create_poly_cost(net, pp.create_gen(net, buses[0], 0, slack=True, min_p_mw=0, max_p_mw=2 * mw), "gen", 150)
    asked, delay = mw * random.uniform(0, 1, 12) * (random.random(12) < 0.6), random.integers(5)
    minutes = random.choice([15, 60])
    dispatch = add_units(net, random, buses, mw) | add_flexible(net, asked, delay * minutes / 60, mw, buses[-1])
    net.load["shed_priority"] = random.integers(3, size=len(net.load))
    options = {"objective": bess.GenerationCost(), "dispatch": dispatch}
    if net.ext_grid.in_service[0]:
        options["objective"] += bess.EnergyCost(pd.Series(random.uniform(20, 250, 12)), 10)
    if seed % 4 == 3:
        make = partial(bess.SelfConsumptionController, step_minutes=minutes, **options)
    else:
        options |= {"forecast": bess.NoisyForecast(random.uniform(0, 0.4), seed), "curtail": True}
        options["replan_steps"] = 3 if seed % 4 == 1 else 1
        make = partial(bess.MPCController, step_minutes=minutes, horizon_steps=[1, 1, 3], **options)
    return net, make, dispatch, asked[:STEPS], delay


@pytest.mark.parametrize("seed", seeds(12))
def test_properties_on_random_microgrids(seed):
    net, make, dispatch, asked, delay = random_microgrid(seed)
    controller = make(net)
    run(net, range(STEPS))
    result = controller.result
    assert_sound(result)
    assert result.steps.grid_mw.tolist()[-1] == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)
    assert result.summary["fallback_steps"] == 0 and events(result, "mismatch").empty
    if seed % 4 != 3:
        assert not result.steps.shed_mw[result.steps.solves == 0].any()
    for table in ("gen", "sgen"):
        for index, unit in net[table].loc[dispatch[table]].iterrows():
            p, cost = (figures[f"{table} {index}"] for figures in (result.unit_p_mw, result.unit_cost))
            stopped = (p == 0) & (cost == 0) & (bool(unit.can_stop) | result.steps.blackout)
            assert (stopped | p.between(unit.min_p_mw - 1e-7, unit.max_p_mw + 1e-7)).all()

    hours, served = result.settings["step_minutes"] / 60, result.flexible_load_mw.iloc[:, 0].to_numpy()
    asked = asked * ~result.steps.blackout.to_numpy()
    owed = hours * np.cumsum(asked - served)
    assert result.backlog_mwh.iloc[:, 0].tolist() == pytest.approx(owed, abs=1e-9)
    assert served.min() >= 0 and served.max() <= net.load.max_p_mw.max() * (1 + 1e-9) and owed.min() > -1e-9
    overdue = owed - hours * np.convolve(asked, np.r_[np.ones(delay), 0])[:STEPS]
    reported = events(result, "overdue").step
    assert set(np.flatnonzero(overdue > 1e-3 * asked.max())) <= set(reported) <= set(np.flatnonzero(overdue > 0))
