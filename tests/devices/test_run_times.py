"""Least run and rest times, against cases worked by hand."""

import pickle
import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import add_unit, site
from tests.support.nets import drive

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
FUEL = bess.GenerationCost()
SPIKE, DIP = [100.0, 900, 120, 100, 100, 100], [900.0, 100, 120, 900, 800, 100]


def beside_a_grid(price, table="gen", **columns):
    """The set gives 20 to 70 kW at 300 a MWh, and so pays in the dear hours alone."""
    net = site([0.1] * len(price))
    dispatch = add_unit(net, table, can_stop=True, **columns)
    return net, {"objective": FUEL + bess.EnergyCost(pd.Series(price)), "dispatch": dispatch}


def runs(result, unit=0):
    return "".join(np.where(result.unit_p_mw.iloc[:, unit] > 1e-6, "1", "0"))


@pytest.mark.parametrize(
    ("price", "columns", "expected"),
    [
        (SPIKE, {}, "010000"),
        (SPIKE, {"min_up_hours": 1.2}, "011000"),
        (SPIKE, {"min_down_hours": 3, "running": 0, "hours_since_switch": 1}, "000000"),
        (SPIKE, {"min_up_hours": 4, "running": 1, "hours_since_switch": 1}, "111000"),
        (SPIKE[::-1], {"min_up_hours": 4}, "000011"),
        (DIP, {"min_down_hours": 2}, "100110"),
        (DIP, {"min_down_hours": 3}, "111110"),
    ],
)
def test_the_closed_loop_and_a_schedule_keep_them(price, columns, expected):
    net, options = beside_a_grid(price, "sgen" if "running" in columns else "gen", **columns)
    assert runs(bess.schedule(net, range(6), 60, verbose=False, **options)) == expected
    assert runs(bess.MPCController(net, 60, 6, **options).run(net, range(6), verbose=False)) == expected


def test_long_blocks_count_by_their_hours():
    """A start would hold the set through the block of three cheap hours, which costs 12 and gains 7."""
    net, options = beside_a_grid([400.0, 100, 100, 100], min_up_hours=3)
    assert runs(bess.MPCController(net, 60, [1, 3], **options).run(net, [0], verbose=False)) == "0"
    net, options = beside_a_grid([400.0, 290, 290, 290, 0, 0, 0], min_up_hours=3)
    assert runs(bess.MPCController(net, 60, [1, 3, 3], **options).run(net, [0], verbose=False)) == "1"


def test_an_outage_ends_a_run_and_begins_a_rest():
    net, options = beside_a_grid([900.0, 900, 900, 100, 100, 900], min_up_hours=6, min_down_hours=2)
    drive(net, "gen", "in_service", 0, np.arange(6) != 1)
    assert runs(bess.MPCController(net, 60, 6, **options).run(net, range(6), verbose=False)) == "100001"


def test_they_carry_over_saving_a_repeated_step_and_a_gap():
    net, options = beside_a_grid([900.0] + [100] * 7, min_up_hours=5)
    bess.MPCController(net, 60, 1, **options).step(net, 0)
    net = pp.from_json_string(pp.to_json(net))
    mpc = net.controller.object.iloc[-1]
    for step in (1, 1, 1, 4, 5):
        mpc.step(net, step)
    assert runs(mpc.result) == "1110" and net.gen.hours_since_switch[0] == 1


def island(load, pv=None, soc_percent=50, **columns):
    """Its battery has 100 kWh and 100 kW."""
    net = site(load, pv, held_by="battery")
    net.storage["soc_percent"] = float(soc_percent)
    return net, {"objective": FUEL, "dispatch": add_unit(net, fixed=5, can_stop=True, **columns)}


def followed(net, options, steps, kind=bess.SelfConsumptionController):
    return kind(net, 60, **options).run(net, range(steps), verbose=False)


def test_the_baseline_runs_a_set_for_its_least_time():
    load = [0.005, 0.002, 0.002, 0.002]
    assert runs(followed(*island(load, soc_percent=0), 4)) == "1000"
    assert runs(followed(*island(load, soc_percent=0, min_up_hours=3), 4)) == "1110"


def test_the_baseline_stops_a_set_only_once_the_battery_can_last_through_its_rest():
    """Each hour's run stores what the load takes in 2.7 hours."""
    result = followed(*island([0.005] * 8, soc_percent=0, min_down_hours=4), 8)
    assert runs(result) == "11000001" and result.summary["shed_mwh"] == 0


def test_the_baseline_sheds_rather_than_cut_a_rest_short():
    result = followed(*island([0.03] * 3, soc_percent=0, min_down_hours=3, running=0, hours_since_switch=1), 3)
    assert runs(result) == "001" and result.summary["shed_mwh"] == pytest.approx(0.06, rel=1e-3)


def test_with_idle_batteries_an_island_runs_on_its_sets_alone():
    """One set runs even in the sun, whose surplus is curtailed and not stored."""
    result = followed(*island([0.05, 0.05, 0.05], [0, 0.04, 0.09]), 3, bess.IdleController)
    assert result.unit_p_mw["gen 0"].tolist() == pytest.approx([0.05, 0.02, 0.02], abs=1e-4)
    assert result.curtailed_mw[0].tolist() == pytest.approx([0, 0.01, 0.06], abs=1e-4)
    assert result.summary["throughput_mwh"] < 1e-6


@pytest.mark.slow
def test_the_report_gives_the_fuel_with_no_battery_and_the_renewable_share(tmp_path):
    """Alone, the set burns 2 * 5 + 300 * (0.02 + 0.03). The battery stores 40 of the sun's 70 kWh, and needs no set."""
    net, options = island([0.03, 0.03], [0.07, 0], soc_percent=10)
    result = bess.MPCController(net, 60, 2, **options).run(net, range(2), verbose=False)
    page = (pickle.loads(pickle.dumps(result)).save(tmp_path) / "report.html").read_text()
    assert re.search(r"Fuel with no battery.{1,99}25\.00.{1,99}renewable share of 16\.7 %", page, re.DOTALL)
    assert re.search(r"Renewable share.{1,99}100\.0 %", page, re.DOTALL)
    assert bess.Result.load(tmp_path).other_runs.fuel_cost["sets_alone"] == pytest.approx(25, abs=0.01)


def test_the_report_says_if_the_sets_cannot_run_alone():
    """The load is above the set's rating."""
    net, options = island([0.08, 0.08])
    text = str(bess.compare(net, range(2), 60, 2, **options).results["mpc"])
    assert re.search(r"Fuel with no battery\W+at least 52\.00.*cannot follow the load alone", " ".join(text.split()))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"min_up_hours": 2}, "min_up_hours.*cannot stop.*can_stop=True"),
        ({"min_down_hours": 2, "slack": True}, "min_down_hours.*a slack holds"),
        ({"min_down_hours": -1, "can_stop": True}, "min_down_hours.*negative"),
        ({"min_up_hours": "long", "can_stop": True}, "min_up_hours.*'long'"),
        ({"hours_since_switch": -1, "can_stop": True}, "hours_since_switch.*negative"),
    ],
)
def test_bad_times_are_named_in_the_check(columns, message):
    net = site([0.1])
    mpc = bess.MPCController(net, 60, 1, dispatch=add_unit(net, **columns))
    with pytest.raises(bess.InputError, match=message):
        mpc.check(net)
