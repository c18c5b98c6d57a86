"""Meters, contracts and dispatch from a study file, and the worked example of a shared inverter."""

import runpy
import shutil

import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.study.running import open_study
from tests.support.nets import controlled, plate
from tests.support.studies import ROOT, run, write_study

LIMITS = "time,Limit\n2025-06-02 10:00,30\n2025-06-02 11:00,12\n2025-06-02 12:00,30\n"


def test_each_key_reaches_its_term(tmp_path):
    objective = {
        "at": ["line", 0, "to"],
        **{"buy": 200, "sell": 50, "published": "13:00", "self_consumption": 3, "import_mw": 0.5, "export_mw": 0.2},
        **{"peak": 9000, "peak_period": "month", "average_minutes": 30, "reached_mw": 0.01},
        **{"reserve_soc_percent": 20, "reserve_mw": 0.002, "reserve_hours": 2},
        **{"cycles_per_day": 1.5, "ramp_mw_per_minute": 0.001, "generation_cost": True},
        "meters": [{"at": ["ext_grid", 0], "peak": 500}],
        "reserves": [{"reserve_mw": 0.001, "reserve_price": 9, "reserve_block_hours": 4, "reserve_direction": "up"}],
    }
    at = "line", 0, "to"
    expected = [
        bess.EnergyCost(200, 50, at=at, published="13:00"),
        bess.Peak(9000, at=at, period="month", average_minutes=30, reached_mw=0.01),
        *(bess.SelfConsumption(3, at=at), bess.GenerationCost(), bess.GridLimit(0.5, at=at)),
        *(bess.GridLimit(None, 0.2, at=at), bess.Reserve(20), bess.Reserve(mw=0.002, hours=2)),
        *(bess.Cycles(1.5), bess.Ramp(0.001), bess.Peak(500, at=("ext_grid", 0))),
        bess.Reserve(mw=0.001, price=9, block_hours=4, direction="up"),
    ]
    study = open_study(write_study(tmp_path, {"controller.objective": objective}), None, None)
    assert repr(study.controller.objective) == repr(sum(expected))


def test_a_limit_from_a_file_is_held(tmp_path):
    changes = {"controller.objective": {"wear": 1, "import_mw": {"file": "limits.csv", "unit": "kW"}}}
    changes |= {"profiles.0.scale": 0.7, "profiles.1.scale": 0}
    limited = run(write_study(tmp_path, changes, {"limits.csv": LIMITS.replace(",30", ",15")}), 3)
    assert limited.steps.demand_mw.max() > 0.02
    assert limited.steps.grid_mw.max() == pytest.approx(0.015, abs=1e-4)


def test_dispatch_takes_names_and_needs_no_battery(tmp_path):
    changes = {"controller.dispatch": {"sgen": ["Roof"]}, "batteries.0.max_e_mwh": 0}
    path = write_study(tmp_path, changes)
    net = pp.from_json(tmp_path / "net.json")
    net.sgen["sn_mva"] = 0.05
    pp.to_json(net, tmp_path / "net.json")
    assert run(path).sgen_q_mvar[0].min() > 1e-4


@pytest.mark.slow
def test_simbench_taps_can_be_applied(tmp_path):
    pytest.importorskip("simbench")
    changes = {"net": {"simbench": "1-LV-rural1--2-sw", "apply_taps": True}, "profiles": None, "batteries": None}
    assert (open_study(write_study(tmp_path, changes), None, 1).net.trafo.tap_changer_type == "Ratio").all()


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ({"buy": 1, "at": "line 0"}, "a table and an index"),
        ({"buy": 1, "at": ["line", "Nowhere"]}, "no line named"),
        ({"wear": 1, "at": ["line", 0]}, "at can only be given with"),
        ({"buy": 1, "peak_period": "month"}, "only be given with peak"),
        ({"reserve_hours": 2}, "only be given with reserve_mw"),
        ({"reserves": [{"reserve_mw": 1, "reserve_block_hours": 4}]}, "only be given with reserve_price"),
        ({"generation_cost": False}, "at least one term"),
        ({"meters": [{"export_mw": -1}]}, "meters.0.export_mw"),
        ({"cycles_per_day": {"file": "prices.csv", "unit": "kW"}}, "needs the unit per_day"),
    ],
)
def test_a_wrong_key_is_named(objective, message, tmp_path):
    with pytest.raises(bess.BessError, match=message):
        open_study(write_study(tmp_path, {"controller.objective": objective}), None, None)


@pytest.mark.slow
def test_the_commercial_site_is_billed_for_each_month_at_its_own_meter(tmp_path):
    shutil.copytree(ROOT / "networks" / "commercial-site", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "study.toml"
    path.write_text(path.read_text().replace("start = 2025-06-29", "start = 2025-06-30 23:00:00"))
    result = run(path, 8)
    half_hours = result.meter_mw["line 2 to"].to_numpy().reshape(2, 2, 2).mean(axis=2)
    peaks = result.bill[result.bill.term == "peak"]
    assert peaks.period.tolist() == ["2025-06", "2025-07"]
    assert peaks.cost.tolist() == pytest.approx(15000 * half_hours.max(axis=1).clip(0))
    assert (result.steps.grid_mw > result.meter_mw["line 2 to"] + 0.01).all()


def test_pv_and_a_battery_share_an_inverter():
    """Of 2 MW, the inverter passes 0.5 and the battery takes 1. Charging beyond 1.5 MWh in all has a price."""
    shared = runpy.run_path(str(ROOT / "controllers" / "shared_inverter.py"))["SharedInverter"]
    objective = bess.EnergyCost(100) + shared(0, 0, rating_mw=0.5, free_mwh=1.5, price=20)
    result = controlled(
        plate([0] * 3, [2, 1.25, 0], efficiency=1, max_e_mwh=3), range(3), curtail=True, objective=objective
    )
    assert np.allclose(result.element_mw["sgen 0"], [1.5, 1.25, 0], atol=1e-3)
    assert np.allclose(result.p_mw[0], [1, 0.75, -0.5], atol=1e-3)
    assert result.summary["cost_shared_inverter"] == pytest.approx(5, abs=0.05)
    assert result.summary["violation_steps"] == 0


def test_controllable_generators_are_dispatched_at_their_cost(tmp_path):
    changes = {"controller.dispatch": "controllable", "controller.objective": {"buy": 200, "generation_cost": True}}
    path = write_study(tmp_path, changes)
    net = pp.from_json(tmp_path / "net.json")
    for price in (100, 300):
        unit = pp.create_sgen(net, net.load.bus.iloc[0], 0, controllable=True, min_p_mw=0, max_p_mw=0.01, sn_mva=0.02)
        pp.create_poly_cost(net, unit, "sgen", price)
    net.sgen["controllable"] = net.sgen.index > 0
    pp.to_json(net, tmp_path / "net.json")
    assert run(path, 2).summary["cost_generation_cost"] == pytest.approx(100 * 0.01 * 0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, 0, 1, 0, 0]),
        ({"min_up_hours": 0.5}, [1, 1, 1, 0, 0]),
        ({"min_down_hours": 0.5}, [1, 1, 1, 0, 0]),
        ({"min_down_hours": 0.5, "cost": {"cp1_eur_per_mw": 950}}, [1, 0, 0, 0, 0]),
    ],
)
def test_a_generator_keeps_its_least_run_and_rest_times(tmp_path, keys, expected):
    """It pays only in two dear quarter-hours. Running on between them loses 200 a MWh, or at the higher cost 850."""
    prices = zip(("00:00", "00:15", "00:30", "00:45", "01:00"), (1100, 100, 1000, 100, 100), strict=True)
    unit = {"bus": "End", "min_p_mw": 0.01, "max_p_mw": 0.01, "can_stop": True, "cost": {"cp1_eur_per_mw": 300}}
    study = {
        "profiles": None,
        "batteries": None,
        "generators": [unit | keys],
        "controller": {"type": "schedule", "dispatch": {"gen": [0]}},
        "controller.objective": {"buy": {"file": "dear.csv", "unit": "per_MWh"}, "generation_cost": True},
    }
    text = "time,price\n" + "".join(f"2025-06-02 {clock},{price}\n" for clock, price in prices)
    result = run(write_study(tmp_path, study, {"dear.csv": text}), None)
    assert (result.unit_p_mw.iloc[:, 0] / 0.01).tolist() == pytest.approx(expected, abs=1e-3)
