"""`[[schedules]]` in a study file: outages, limits and cars."""

from datetime import datetime

import numpy as np
import pytest

import pp_bess_mpc as bess
from tests.support.studies import BATTERY, run, write_study

FLAT_PRICE = {"controller.objective": {"buy": 200}, "controller.stored_value": 0}


def schedule(element="storage", rows="battery 0", column="in_service", value=False, start=1, end=3):
    return {"element": element, "rows": rows, "column": column, "value": value, "start": start, "end": end}


@pytest.mark.slow
def test_a_planned_outage_is_met_with_a_charged_battery(tmp_path):
    changes = FLAT_PRICE | {
        "profiles.1.scale": 0,
        "batteries": [BATTERY | {"soc_percent": 0, "converter": True, "sn_mva": 0.1}],
        "schedules": [schedule("ext_grid", 0, start=3, end=4)],
    }
    planned = run(write_study(tmp_path, changes), steps=5)
    assert planned.summary["shed_mwh"] == 0
    assert planned.steps.grid_mw.iloc[3] == pytest.approx(0, abs=1e-9)
    surprised = run(write_study(tmp_path, changes | {"controller.foresee_schedules": False}), steps=5)
    assert surprised.summary["shed_mwh"] > 1e-4


@pytest.mark.slow
def test_a_car_leaves_charged_and_comes_back_with_its_soc(tmp_path):
    times = run(write_study(tmp_path), steps=6).steps.index
    leaving, away, back = (f"{times[step]:%H:%M}" for step in (1, 2, 4))
    schedules = [
        schedule(column="min_e_mwh", value=0.022, start=leaving, end=away),
        schedule(start=away, end=back),
        schedule(column="soc_percent", value=10, start=away, end=back),
    ]
    result = run(write_study(tmp_path, FLAT_PRICE | {"batteries.0.min_p_mw": 0, "schedules": schedules}), steps=6)
    assert result.soc_percent.iloc[:, 0].tolist()[1:] == pytest.approx([55, 10, 10, 10, 10], abs=0.01)


def test_a_limit_holds_between_two_dates_and_the_later_entry_counts(tmp_path):
    times = [time.to_pydatetime() for time in run(write_study(tmp_path), steps=5).steps.index]
    schedules = [
        schedule("ext_grid", 0, "max_p_mw", -0.002, times[1], times[4]),
        schedule("ext_grid", 0, "max_p_mw", -0.004, times[2], times[3]),
    ]
    changes = {"controller.objective": {"wear": 1}, "profiles.1.scale": 0, "schedules": schedules}
    changes["batteries"] = [BATTERY | {"sn_mva": 0.06, "max_e_mwh": 0.2}]
    result = run(write_study(tmp_path, changes), steps=5)
    assert np.allclose(result.steps.grid_mw.iloc[1:4], [-0.002, -0.004, -0.002], atol=5e-5)
    assert (result.steps.grid_mw.iloc[[0, 4]] > 0).all()


def test_a_schedule_outside_the_run_is_noted(tmp_path):
    result = run(write_study(tmp_path, {"schedules": [schedule(start=20, end=21)], "period.end": 3}))
    assert any("schedules.0" in note for note in result.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"element": "cable"}, "Give one of .*bus, .*line, "),
        ({"column": "in_servce"}, "in_service"),
        ({"column": "max_e_mwh", "value": 1}, "cannot be scheduled"),
        ({"value": 0}, "Give true or false"),
        ({"column": "max_p_mw"}, "Give a number"),
        ({"rows": "battery 7"}, "no storage named"),
        ({"start": 3, "end": 3}, "Give an end after the start"),
        ({"start": "08:00"}, "Give two such times"),
        ({"start": "08:00", "end": "08:00"}, "Give an end that differs"),
        ({"start": "8 o'clock"}, "Give a time of day"),
        ({"end": datetime(1, 1, 1)}, "out of range"),
    ],
)
def test_a_bad_schedule_is_named(tmp_path, change, message):
    with pytest.raises(bess.BessError, match=f"(?s)schedules.0.*{message}"):
        run(write_study(tmp_path, {"schedules": [schedule(**change)]}))


def test_a_cost_is_scheduled_for_its_element(tmp_path):
    schedules = [schedule("ext_grid", 0, "cp1_eur_per_mw", 300, 2, 3), schedule("poly_cost", 0, "cp0_eur", 8, 0, 1)]
    changes = {"controller.objective": {"generation_cost": True, "wear": 1}, "batteries.0.soc_percent": 0}
    result = run(write_study(tmp_path, changes | {"schedules": schedules}), steps=3)
    hours, cost = result.settings["step_minutes"] / 60, result.unit_cost["ext_grid 0"].tolist()
    assert cost == pytest.approx([8 * hours, 0, 300 * hours * result.steps.grid_mw.iloc[2]])
    assert result.p_mw.iloc[:2, 0].sum() > 0.005 and result.p_mw.iloc[2, 0] < -0.005
