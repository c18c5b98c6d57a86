"""What a study's profiles come to, against values worked out by hand."""

from datetime import date, datetime

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.study.running import open_study
from tests.support.studies import LOAD, PV, SAMPLE, run, write_study


def rows(start, minutes, values, name="House", suffix=""):
    times = pd.date_range(start, periods=len(values), freq=f"{minutes}min")
    return f"time,{name}\n" + "".join(f"{t}{suffix},{value}\n" for t, value in zip(times, values, strict=True))


def opened(folder, changes=(), files=()):
    return open_study(write_study(folder, changes, files), None, None)


def kilo(study, table="load", variable="p_mw", index=0):
    """What the last controller that sets it writes in each step, or None."""
    for one in reversed(study.net.controller["object"].tolist()[:-1]):
        if (one.element, one.variable) == (table, variable) and index in one.element_index:
            return pytest.approx((1e3 * one.data_source.df.loc[study.steps, index]).tolist())
    return None


@pytest.mark.parametrize(
    ("unit", "variable", "expected"),
    [
        ("W", "p_mw", 0.002),
        ("kW", "p_mw", 2),
        ("MW", "p_mw", 2000),
        ("Wh", "p_mw", 0.004),
        ("kWh", "p_mw", 4),
        ("MWh", "p_mw", 4000),
        ("var", "q_mvar", 0.002),
        ("kvar", "q_mvar", 2),
        ("Mvar", "q_mvar", 2000),
        ("pu", "p_mw", 40),
    ],
)
def test_units_hold_whatever_the_step(tmp_path, unit, variable, expected):
    changes = {"profiles": [{**LOAD, "unit": unit}], "period.step_minutes": 20}
    study = opened(tmp_path, changes, {"load.csv": rows("2025-01-01", 30, [2, 2])})
    assert kilo(study, variable=variable) == [expected] * 3


def test_names_match_in_any_order_and_case_and_the_rest_is_reported(tmp_path):
    text = "time,Shed, SHOP ,house\n2025-01-01 00:00,n/a,1,2\n2025-01-01 01:00,5,3,4\n"
    study = opened(tmp_path, {"profiles": [LOAD]}, {"load.csv": text})
    assert kilo(study) == [2, 4] and kilo(study, index=1) == [1, 3]
    assert "'Shed'" in study.notes[0] and "sgen 0 'Roof': no profile" in study.notes[-1]


def test_a_column_can_serve_several_elements_with_a_scale(tmp_path):
    profile = {**LOAD, "columns": {"Meter": ["House", 1]}, "scale": -2}
    study = opened(tmp_path, {"profiles": [profile]}, {"load.csv": rows("2025-01-01", 60, [1, 2], "Meter")})
    assert kilo(study) == [-2, -4] and kilo(study, index=1) == [-2, -4]
    assert any("mostly negative" in note for note in study.notes)


def test_q_follows_p_stays_or_has_its_own_profile(tmp_path):
    files = {"load.csv": rows("2025-01-01", 60, [4, 8])}
    follows = opened(tmp_path, {"profiles": [LOAD]}, files)
    assert kilo(follows, variable="q_mvar") == [1, 2] and "Q follows P" in " ".join(follows.notes)
    stays = opened(tmp_path, {"profiles": [{**LOAD, "reactive": "constant"}]}, files)
    assert kilo(stays, variable="q_mvar") is None and "Q stays" in " ".join(stays.notes)
    own = opened(tmp_path, {"profiles": [{**LOAD, "unit": "kvar"}, LOAD]}, files)
    assert kilo(own, variable="q_mvar") == [4, 8]


def test_equal_names_are_refused_and_a_gen_can_have_a_profile(tmp_path):
    net = pp.from_json(SAMPLE / "net.json")
    net.load["name"] = "House"
    pp.create_gen(net, 1, 0.01, name="House")
    files = {"net.json": pp.to_json(net), "load.csv": rows("2025-01-01", 60, [4, 8])}
    with pytest.raises(bess.BessError, match="load 0, 1 are all named 'House'"):
        opened(tmp_path, {"profiles": [LOAD]}, files)
    assert kilo(opened(tmp_path, {"profiles": [{**LOAD, "element": "gen"}]}, files), "gen") == [4, 8]


def test_a_profile_replaces_one_of_the_net(tmp_path):
    changes = {"net": {"case": "ieee13_microgrid"}, "batteries": None, "profiles": [{**PV, "unit": "kW"}]}
    path = write_study(tmp_path, changes | {"profiles.0.columns": {"column_1": 0}}, {"pv.csv": "5\n6\n7\n"})
    result = run(path, None)
    assert result.steps.available_mw.tolist() == pytest.approx([0.005, 0.006, 0.007])
    assert result.steps.forecast_available_mw.tolist()[1:] == pytest.approx([0.006, 0.007])
    assert "is replaced" in " ".join(result.notes)


def test_files_with_other_steps_spans_and_zones_line_up(tmp_path):
    files = {
        "load.csv": rows("2025-06-02 10:00", 15, [1, 2, 3, 4, 5, 6, 7, 8]),
        "pv.csv": rows("2025-06-02 08:10", 20, [3, 6, 9, 12], "Inverter", "Z"),
    }
    changes = {"profiles.1.unit": "kW"}
    with pytest.raises(bess.BessError, match=r"pv\.csv has a time zone and load\.csv has none"):
        opened(tmp_path, changes, files)
    shared = opened(tmp_path, changes | {"profiles.0.timezone": "Europe/Berlin"}, files)
    assert str(shared.steps[0]) == "2025-06-02 10:10:00+02:00" and "all data share" in " ".join(shared.notes)
    assert kilo(shared) == [5 / 3, 8 / 3, 11 / 3, 14 / 3, 17 / 3]
    study = opened(tmp_path, changes | {"period": {"timezone": "+02:00", "start": datetime(2025, 6, 2, 10, 15)}}, files)
    assert kilo(study) == [2, 3, 4, 5, 6] and kilo(study, "sgen") == [3, 6, 8, 10, 12]


def test_a_day_with_a_clock_change_has_its_25_hours(tmp_path):
    times = pd.date_range("2025-10-25", periods=60, freq="h", tz="Europe/Berlin").tz_localize(None)
    text = "time,House\n" + "".join(f"{time},{value}\n" for value, time in enumerate(times))
    period = {"timezone": "Europe/Berlin", "start": date(2025, 10, 26), "end": date(2025, 10, 27)}
    assert kilo(opened(tmp_path, {"profiles": [LOAD], "period": period}, {"load.csv": text})) == list(range(24, 49))


def test_short_prices_leave_the_profiles_their_past(tmp_path):
    files = {
        "load.csv": rows("2025-01-01", 720, [1, 2, 3, 4]),
        "prices.csv": rows("2025-01-02", 720, [10, 20], "price"),
    }
    buy = {"file": "prices.csv", "unit": "cents_per_kWh"}
    changes = {"profiles": [LOAD], "controller.forecast": "persistence", "controller.objective.buy": buy}
    result = run(write_study(tmp_path, changes, files))
    assert result.steps.demand_mw.tolist() == pytest.approx([0.023, 0.024])
    assert result.steps.forecast_demand_mw.iloc[1] == pytest.approx(0.022)
    assert result.summary["cost"] == pytest.approx(12 * result.steps.grid_mw @ [100, 200])


@pytest.mark.parametrize(
    ("key", "unit", "factor"), [("wear", "per_MWh", 1), ("peak", "per_MW", 1), ("peak", "per_kW", 1e3)]
)
def test_price_units(tmp_path, key, unit, factor):
    study = opened(tmp_path, {f"controller.objective.{key}": {"file": "prices.csv", "column": "sell", "unit": unit}})
    assert np.allclose(study.controller.objective.price, factor * np.repeat([0.05, 0.06, 0.04], 4))


def test_times_of_day_are_resampled_and_numbered(tmp_path):
    files = {"load.csv": "time,House\n00:00,1\n00:30,3\n01:00,5\n01:30,7\n02:00,1\n02:30,1\n"}
    changes = {"profiles": [LOAD], "period": {"step_minutes": 60, "start": 1}}
    study = opened(tmp_path, changes, files)
    assert list(study.steps) == [1, 2] and kilo(study) == [6, 1]
    with pytest.raises(bess.BessError, match="energies at another step"):
        opened(tmp_path, changes | {"profiles.0.unit": "kWh"}, files)


@pytest.mark.parametrize(
    ("option", "text", "expected"),
    [
        ({"gaps": "interpolate"}, rows("2025-01-01", 60, [1, "", 3]), [1, 2, 3]),
        ({"decimal": ","}, "time;House\n2025-01-01 00:00;1.234\n2025-01-01 01:00;2.345\n", [1234, 2345]),
        ({"dayfirst": True}, "time,House\n01/02/2025 00:00,1\n01/02/2025 01:00,2\n", [1, 2]),
    ],
)
def test_reader_options_settle_a_file(tmp_path, option, text, expected):
    with pytest.raises(bess.BessError, match=next(iter(option))):
        opened(tmp_path, {"profiles": [LOAD]}, {"load.csv": text})
    assert kilo(opened(tmp_path, {"profiles": [LOAD | option]}, {"load.csv": text})) == expected


def test_sheet_and_encoding_reach_the_reader(tmp_path):
    index = pd.date_range("2025-01-01", periods=2, freq="h", name="time")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for sheet, values in (("old", [1, 2]), ("new", [3, 4])):
            pd.DataFrame({"House": values}, index).to_excel(book, sheet_name=sheet)
    (tmp_path / "pl.csv").write_bytes(rows("2025-01-01", 60, [5, 6], "Łąka").encode("cp1250"))
    polish = {**LOAD, "file": "pl.csv", "encoding": "cp1250", "columns": {"Łąka": "Shop"}}
    study = opened(tmp_path, {"profiles": [{**LOAD, "file": "book.xlsx", "sheet": "new"}, polish]})
    assert kilo(study) == [3, 4] and kilo(study, index=1) == [5, 6]


@pytest.mark.parametrize(
    ("changes", "files", "expected"),
    [
        ({}, {"pv.csv": "Inverter\n1\n2\n"}, "load.csv has dates and pv.csv has none"),
        ({"profiles": [PV]}, {"pv.csv": "Inverter\n1\n2\n"}, "Give step_minutes"),
        ({}, {"pv.csv": rows("2024-01-01", 60, [1, 2], "Inverter")}, "no time in common"),
        ({"period.start": date(2025, 6, 2)}, {}, "load.csv covers 2025-06-02 10:00:00 to 2025-06-02 13:00:00"),
        ({"period.end": 13}, {}, "outside the data"),
        ({"period": {"start": 4, "end": 4}}, {}, "one whole step"),
        ({"period.start": "2025-06-02 10:00+02:00"}, {}, "has a UTC offset"),
        ({"profiles": [LOAD | {"gaps": "keep"}]}, {"load.csv": rows("2025-01-01", 60, [1, "", 3])}, "NaN"),
        ({"net": {"case": "ieee13_microgrid"}, "profiles": None, "period.step_minutes": 5}, {}, "steps of 1 minute"),
    ],
)
def test_what_cannot_be_lined_up_is_refused(tmp_path, changes, files, expected):
    with pytest.raises(bess.BessError, match=expected):
        opened(tmp_path, changes, files)


def test_what_a_flexible_load_asks_for_in_one_step_is_not_taken_for_a_wrong_unit(tmp_path):
    changes = {
        "profiles": [LOAD | {"unit": "kWh"}],
        "loads": [{"load": "House", "max_p_mw": 0.03, "max_delay_hours": 12}],
    }
    files = {"load.csv": rows("2025-06-02", 15, [300] + [0] * 51)}
    firm, flexible = (
        " ".join(open_study(write_study(tmp_path, changes | more, files), None, None).notes)
        for more in ({}, {"controller.dispatch": {"load": ["House"]}})
    )
    assert "several times the rating" in firm and "Check that it is in" not in flexible
