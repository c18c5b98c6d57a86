"""Riding through, against outages that are really run."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import drive

STEPS = 24
HOURS = np.arange(STEPS)
LOAD = 0.015 + 0.03 * np.exp(-(((HOURS - 19) / 2.5) ** 2))
PV = 0.06 * np.maximum(np.sin((HOURS - 6) / 12 * np.pi), 0)


def backed_up(load=LOAD, pv=PV, ohm=0.05, max_e_mwh=0.15, sn_mva=0.08, efficiency=0.95):
    net = site(load, pv, ohm=ohm)
    bess.create_converter(net, "storage", bess.create_battery(net, 0, max_e_mwh, sn_mva, 60, efficiency), sn_mva=0.1)
    return net


def lossless(load, **battery):
    net = backed_up(load, None, ohm=1e-6, efficiency=1, **battery)
    net.impedance[["rft_pu", "rtf_pu"]] = 1e-9
    return net


def ran(net, steps, kind=bess.SelfConsumptionController, **options):
    net = copy.deepcopy(net)
    return kind(net, 60, **options).run(net, steps, verbose=False)


def real_outage(net, result, start, hours, loads=slice(None), **options):
    """The hours until one of the `loads` is shed, in a run with no grid."""
    net = copy.deepcopy(net)
    net.ext_grid.loc[0, "in_service"] = False
    if start:
        net.storage["soc_percent"] = result.soc_percent.iloc[start - 1]
    for controller in net.controller.object:
        frame = controller.data_source.df
        controller.data_source.df = frame.iloc[(start + np.arange(hours)) % len(frame)].reset_index(drop=True)
    shed = (ran(net, range(hours), **options).shed_mw.loc[:, loads] > 1e-7).any(axis=1)
    return shed.idxmax() if shed.any() else hours


def two_batteries(net):
    bess.create_converter(net, "storage", bess.create_battery(net, 1, 0.04, 0.03, 90, bess.CellModel(parallel=52)))
    net.load["q_mvar"] = 0.01


def a_plain_battery_too(net):
    bess.create_battery(net, 1, 0.05, 0.02, 80, self_discharge_percent_per_day=5)


def a_small_set(net):
    dispatch = add_unit(net, min_p_mw=0.02, max_p_mw=0.03, can_stop=True)
    return {"dispatch": dispatch, "objective": bess.GenerationCost()}


def a_set_with_run_times(net):
    options = a_small_set(net)
    net.gen[["min_up_hours", "min_down_hours", "max_p_mw"]] = 3.0, 4.0, 0.025
    return options


def a_flexible_load(net):
    return {"dispatch": add_flexible(net, 0.02 * (HOURS % 6 == 0), 4)}


def a_battery_that_is_derated(net):
    net.storage["min_p_mw"] = -0.08
    drive(net, "storage", "min_p_mw", 0, np.where(HOURS == 9, -0.001, np.where(HOURS == 21, -0.02, -0.08)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "start"),
    [
        (two_batteries, 16),
        (a_plain_battery_too, 5),
        (a_small_set, 22),
        (a_set_with_run_times, 5),
        (a_flexible_load, 16),
        (a_battery_that_is_derated, 16),
    ],
)
def test_it_agrees_with_real_outages(change, start):
    net = backed_up()
    options = change(net) or {}
    result = ran(net, range(start + 1), **options)
    hours = bess.ride_through(net, result, max_hours=20)
    assert 0 < hours[start] == real_outage(net, result, start, min(int(hours[start]) + 1, 20), **options)


def test_hours_worked_by_hand():
    """90 kWh serve 20 kW for four whole hours, and 60 kW from step 5 for one. Step 7 wraps round to step 0."""
    net = lossless([0.02] * 5 + [0.06] * 3)
    hours = bess.ride_through(net, ran(net, range(8), bess.IdleController))
    assert hours.tolist() == [4, 4, 3, 2, 2, 1, 1, 2]


def test_an_outage_goes_on_in_the_profiles_beyond_the_run():
    net = lossless([0.02] * 5 + [0.06] * 3)
    assert bess.ride_through(net, ran(net, range(2, 4), bess.IdleController)).to_dict() == {2: 3, 3: 2}


def test_max_hours_ends_an_outage():
    net = lossless([0.001] * 3)
    result = ran(net, range(3), bess.IdleController)
    assert bess.ride_through(net, result).tolist() == [72] * 3
    assert bess.ride_through(net, result, max_hours=2.5).tolist() == [2.5] * 3
    assert bess.ride_through(net, result, max_hours=200).max() in (89, 90)


def test_only_loads_of_min_priority_count():
    """The battery's rating is too small for both loads."""
    net = backed_up(pv=None, sn_mva=0.03, max_e_mwh=0.3)
    pp.create_load(net, 1, 0.012, shed_priority=2)
    result = ran(net, range(STEPS), bess.IdleController)
    every, critical = (bess.ride_through(net, result, min_priority=priority) for priority in (None, 1))
    assert every[18] == 0 < critical[18] == real_outage(net, result, 18, 12, loads=[1])


def test_a_standby_set_holds_the_island_up_to_its_rating():
    net = site(LOAD, ohm=0.05)
    pp.create_gen(net, 0, 0, slack=True, min_p_mw=0, max_p_mw=0.036, in_service=False)
    result = ran(net, range(STEPS), bess.IdleController)
    net.gen["in_service"] = True
    assert bess.ride_through(net, result)[[0, 16, 19, 21]].tolist() == [18, 2, 0, 21]


def test_a_load_that_the_island_cannot_reach_is_lost_at_once():
    net = lossless([0.02] * 4)
    drive(net, "line", "in_service", 0, [True, True, False, True])
    assert bess.ride_through(net, ran(net, range(4), bess.IdleController)).tolist() == [2, 1, 0, 3]


def test_it_leaves_the_net_and_says_what_it_passes():
    net = backed_up()
    net.line["max_i_ka"] = 0.03
    result, before = ran(net, range(STEPS)), copy.deepcopy(net)
    with pytest.warns(bess.BessWarning, match="passing a current limit"):
        bess.ride_through(net, result)
    for table in ("ext_grid", "storage", "load"):
        pd.testing.assert_frame_equal(net[table], before[table])
    net.load["scaling"] = 0.5
    with pytest.warns(bess.BessWarning) as said:
        bess.ride_through(net, result)
    assert any("not those of the run" in str(one.message) for one in said)


def test_bad_input_is_named():
    net = site(LOAD[:2])
    bess.create_battery(net, 0, 0.1, 0.1)
    result = ran(net, range(2))
    with pytest.raises(bess.InputError, match=r"(?s)nothing can hold.*create_converter.*none has 3 or more"):
        bess.ride_through(net, result, min_priority=3)
    with pytest.raises(bess.InputError, match="the run had this battery"):
        bess.ride_through(site(LOAD[:2]), result)
    with pytest.raises(bess.BessError, match="max_hours is 0"):
        bess.ride_through(net, result, max_hours=0)
    with pytest.raises(bess.BessError, match="result is a DataFrame"):
        bess.ride_through(net, result.steps)
