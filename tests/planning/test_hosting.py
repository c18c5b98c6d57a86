"""Hosting capacity, against a bisection with runpp and against a linear program of its own."""

import copy

import numpy as np
import pandas as pd
import pytest
from pandapower.control import run_control
from scipy.optimize import linprog

import pp_bess_mpc as bess
from pp_bess_mpc.planning.hosting import factor
from pp_bess_mpc.report.wording import amount
from tests.devices.test_taps import REGULATORS, substation
from tests.support.nets import LOAD, PV, assert_sound, drive, feeder, plate

SGEN = {"sgen": [0]}


def host(net, steps, rows=SGEN, **options):
    return bess.hosting_capacity(net, steps, 60, rows, verbose=False, **options)


def holds(net, steps, table, scale):
    net = copy.deepcopy(net)
    net[table]["scaling"] = scale
    for step in steps:
        for controller in net.controller.object:
            controller.time_step(net, step)
        run_control(net, numba=False)
        loading = pd.concat([net.res_line.loading_percent, net.res_trafo.loading_percent])
        if loading.max() > 100 or not net.res_bus.vm_pu.between(net.bus.min_vm_pu, net.bus.max_vm_pu).all():
            return False
    return True


def banded(highest=1.06, **arguments):
    net = feeder(**arguments)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.94, highest
    return net


@pytest.mark.parametrize(
    ("net", "table", "step", "limit"),
    [
        (lambda: banded(), "sgen", 12, ("max_vm_pu", "bus", 3)),
        (lambda: banded(1.2, trafo_mva=0.06), "sgen", 12, ("max_loading_percent", "trafo", 0)),
        (lambda: banded(), "load", 19, ("min_vm_pu", "bus", 2)),
    ],
)
def test_the_idle_factor_is_where_runpp_first_passes_a_limit(net, table, step, limit):
    net, steps = net(), [3, 12, 19]
    net.storage.drop(0, inplace=True)
    found = host(net, steps, {table: [0]})
    assert found.factor == found.idle_factor
    assert holds(net, steps, table, found.factor) and not holds(net, steps, table, 1.002 * found.factor)
    assert tuple(found.limits.iloc[0])[:4] == (step, *limit)
    assert found.result.summary["violation_steps"] == 0 and net[table].scaling[0] == 1


def by_linear_program(load, pv, most_mw, table, share, e_mwh=1.0, mw=0.4, eta=0.95):
    """The variables are the factor, and by step the charge, the discharge, the cut and the energy."""
    count, sign = len(load), 1 if table == "load" else -1
    hosted, other = (load, -pv) if table == "load" else (pv, load)
    one, zero, column = np.eye(count), np.zeros((count, count)), hosted[:, None]
    imported = np.hstack([sign * column, one, -one, -sign * one, zero])
    # A battery that relieves the limit is never worked against it, so it cannot waste energy by doing both at once.
    is_pressed = sign * (other + sign * hosted) > 0
    bounds = [(0, None), *[(0, mw)] * count]
    bounds += [(0, mw * (not (at and sign < 0))) for at in is_pressed] + [(0, None)] * count
    bounds += [(0, e_mwh)] * (count - 1) + [(e_mwh / 2, e_mwh / 2)]
    return -linprog(
        -np.eye(1, 1 + 4 * count)[0],
        np.vstack(
            [
                imported,
                -imported,
                np.hstack([-column, zero, zero, one, zero]),
                np.r_[-share * hosted.sum(), np.zeros(2 * count), np.ones(count), np.zeros(count)],
            ]
        ),
        np.r_[most_mw - other, most_mw + other, np.zeros(count + 1)],
        np.hstack([0 * column, -eta * one, one / eta, zero, one - np.eye(count, k=-1)]),
        np.eye(1, count)[0] * e_mwh / 2,
        bounds,
    ).fun


def limited_site(load, pv):
    net = plate(load, pv, 50, 0.95, sn_mva=0.4)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = -0.6, 0.6
    return net


@pytest.mark.slow
@pytest.mark.parametrize(("table", "percent"), [("sgen", 0), ("sgen", 5), ("load", 0), ("load", 3)])
def test_with_a_battery_it_agrees_with_a_linear_program(table, percent):
    load, pv = 10 * LOAD, 5 * PV
    net = limited_site(load, pv)
    net[table]["sn_mva"] = 0.5
    found = host(net, range(24), {table: [0]}, curtail_percent=percent)
    assert found.factor == pytest.approx(by_linear_program(load, pv, 0.6, table, percent / 100), rel=4e-3)
    assert found.idle_factor == pytest.approx(by_linear_program(load, pv, 0.6, table, percent / 100, mw=0), rel=4e-3)
    assert found.factor > 1.05 * found.idle_factor
    summary, hosted = found.result.summary, found.factor * (load if table == "load" else pv)
    assert_sound(found.result)
    assert summary["violation_steps"] == 0 and found.result.soc_percent.iloc[-1, 0] == pytest.approx(50, abs=0.1)
    assert 100 * (summary["curtailed_mwh"] + summary["shed_mwh"]) / hosted.sum() == pytest.approx(percent, rel=0.03)
    assert summary["hosted_mw"] == pytest.approx(hosted.max())
    assert summary["hosted_sn_mva"] == pytest.approx(0.5 * found.factor)
    for factor_found in (found.factor, found.idle_factor):
        assert f"{amount(0.5 * factor_found, 'MVA')} (rated, with " in str(found.result)


@pytest.mark.slow
@pytest.mark.parametrize("percent", [0, 4])
def test_a_long_period_is_posed_on_some_days_and_gives_the_same(monkeypatch, percent):
    monkeypatch.setattr(factor, "steps_in_one_problem", lambda *_: 5 * 24)
    sunny = np.random.default_rng(3).uniform(0.3, 1, 12)
    load, pv = np.tile(10 * LOAD, 12), np.outer(sunny, 5 * PV).ravel()
    found = host(limited_site(load, pv), range(len(pv)), curtail_percent=percent)
    assert found.factor == pytest.approx(by_linear_program(load, pv, 0.6, "sgen", percent / 100), rel=5e-3)


@pytest.mark.slow
def test_the_objectives_limits_hold_and_its_prices_shape_only_the_result():
    load, pv = 10 * LOAD, 5 * PV
    price = pd.Series(100 + 200.0 * (np.arange(24) == 20))
    objective = bess.GridLimit(0.6, 0.6) + bess.EnergyCost(price) + bess.Reserve(soc_percent=25)
    found = host(plate(load, pv, 50, 0.95, sn_mva=0.4), range(24), objective=objective)
    assert found.idle_factor < found.factor < 0.98 * by_linear_program(load, pv, 0.6, "sgen", 0)
    assert found.result.p_mw[0][20] == pytest.approx(-0.4, abs=1e-3)
    assert found.limits.limit[0] == "export_mw" and "Reserve" in set(found.limits.limit)


@pytest.mark.slow
def test_easing_the_limit_adds_what_the_limits_table_says():
    found, eased = (host(banded(highest), [11, 12, 22]) for highest in (1.06, 1.062))
    at_the_end = found.limits[found.limits.limit == "max_vm_pu"]
    assert eased.factor - found.factor == pytest.approx(0.002 * at_the_end.factor_per_unit.sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("regulator", REGULATORS)
def test_it_allows_for_the_nets_own_regulator(regulator):
    net = substation(REGULATORS[regulator], pv=[0, 1, 2.0, 1])
    found = host(net, range(4))
    assert holds(net, range(4), "sgen", 0.997 * found.factor) and not holds(net, range(4), "sgen", 1.01 * found.factor)


@pytest.mark.slow
def test_a_dispatched_tap_and_reactive_power_each_host_more():
    net, steps = banded(1.04, km=0.4), [3, 12]
    net.storage.drop(0, inplace=True)
    plain, tapped, with_q = (host(net, steps, dispatch=rows) for rows in (None, {"trafo": [0]}, SGEN))
    net.trafo["tap_pos"] = tapped.result.tap_pos.loc[12].item()
    assert holds(net, [12], "sgen", tapped.factor) and not holds(net, [12], "sgen", 1.005 * tapped.factor)
    assert tapped.factor > 1.5 * plain.factor and with_q.factor > 1.1 * plain.factor
    rating = np.hypot(with_q.result.sgen_q_mvar[0][12], with_q.factor * PV[12])
    assert rating == pytest.approx(0.1 * with_q.factor, rel=5e-3)


@pytest.mark.slow
def test_a_profile_on_scaling_takes_the_factor():
    by_power, by_scaling = banded(), banded(pv=None)
    by_scaling.sgen["p_mw"] = 0.09
    drive(by_scaling, "sgen", "scaling", 0, PV / 0.09)
    assert host(by_scaling, [11, 12, 22]).factor == pytest.approx(host(by_power, [11, 12, 22]).factor, rel=1e-3)


@pytest.mark.slow
def test_a_limit_that_no_factor_holds_gives_zero_and_says_so():
    net = banded()
    net.load["scaling"] = 8.0
    with pytest.warns(bess.BessWarning, match="No factor was found"):
        found = host(net, [12, 19])
    assert found.factor == found.idle_factor == 0
    assert (found.limits.step[0], found.limits.table[0]) in [(19, "bus"), (19, "line"), (19, "trafo")]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ({"gen": [0]}, {}, "Give the rows of one table"),
        ({"sgen": []}, {}, "is empty"),
        ({"sgen": [4]}, {"dispatch": {"trafo": [7]}}, r"(?s)sgen 4, index.*trafo 7, index"),
        (SGEN, {"curtail_percent": 100}, "curtail_percent is 100"),
        (SGEN, {}, "has no power in any of these steps"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(bess.BessError, match=message):
        host(banded(), [0, 1], rows, **options)


def test_a_site_with_no_limit_is_refused():
    with pytest.raises(bess.BessError, match="No limit stops"):
        host(bess.cases.site(pd.Series([0.1, 0.1]), pd.Series([0, 0.1])), [0, 1])
