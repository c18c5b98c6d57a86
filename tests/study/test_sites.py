"""A site with no net, prices by the clock, PV from the weather, and `new`."""

import re
import shutil
from datetime import time
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from pandapower.timeseries import run_timeseries

import pp_bess_mpc as bess
from pp_bess_mpc.study.cli import main
from pp_bess_mpc.study.running import open_study
from tests.support.studies import SAMPLE, as_toml, run, write_study

TMY3 = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
WINDOWS = [
    {"price": 240, "from": "07:00", "to": "21:00", "days": "mon-fri"},
    {"price": 90, "from": "22:30", "to": "02:30"},
    {"price": 400, "from": "02:00", "to": "08:00", "days": "sun", "months": "oct-feb"},
]


def by_hand(moment):
    clock = moment.hour + moment.minute / 60
    if moment.weekday() == 6 and moment.month in (10, 11, 12, 1, 2) and 2 <= clock < 8:
        return 400
    if clock >= 22.5 or clock < 2.5:
        return 90
    return 240 if moment.weekday() < 5 and 7 <= clock < 21 else 150


def site_study(folder, times, kw=40.0, **tables):
    pd.Series(kw, times.tz_localize(None), name="Power").rename_axis("time").to_csv(folder / "meter.csv")
    document = {"format": 3, "site": {"load": {"file": "meter.csv", "unit": "kW"}} | tables.pop("site", {})}
    document |= {"controller": {"type": "idle"}, **({"period": {"timezone": str(times.tz)}} if times.tz else {})}
    (folder / "study.toml").write_text(
        "".join(f"{key} = {as_toml(value)}\n" for key, value in (document | tables).items())
    )
    return folder


def pv_kw(study):
    (driver,) = [one for one in study.net.controller["object"] if getattr(one, "element", "") == "sgen"]
    return 1000 * driver.data_source.df[0]


def test_a_tariff_through_a_year_with_both_clock_changes():
    steps = pd.date_range("2025-01-01", "2026-01-01", freq="30min", tz="Europe/Berlin", inclusive="left")
    prices = bess.time_of_use(steps, 150, WINDOWS)
    assert prices.tolist() == list(map(by_hand, steps.to_pydatetime())) and prices.index.equals(steps)
    hourly = bess.time_of_use(list(steps[::2]), 150, WINDOWS)
    np.testing.assert_allclose(hourly, prices.to_numpy().reshape(-1, 2).mean(axis=1))


@pytest.mark.parametrize(
    ("window", "hours"),
    [
        ({"days": "Sat, Sunday"}, 2 * 52 * 24),
        ({"days": ["fri-mon"], "from": time(6), "to": "6:30"}, 4 * 52 / 2),
        ({"months": [6, 7], "from": "23:00"}, 61),
        ({"months": "12-1", "to": "01:00"}, 62),
        ({"months": 2}, 28 * 24),
    ],
)
def test_spellings_of_a_window(window, hours):
    steps = pd.date_range("2025-01-01", periods=8760, freq="h")
    assert bess.time_of_use(steps, 0, [{"price": 1, **window}]).sum() == pytest.approx(hours)


@pytest.mark.parametrize(
    ("window", "words"),
    [
        ({"from": "07:00"}, "Give it a price"),
        ({"price": 1, "until": "07:00"}, "no key 'until'"),
        ({"price": 1, "from": 7}, 'such as "07:00"'),
        ({"price": 1, "to": "25:00"}, 'such as "07:00"'),
        ({"price": 1, "from": "07:00", "to": "07:00"}, "same time"),
        ({"price": 1, "days": [1, 5]}, "mon-fri"),
        ({"price": 1, "months": "13"}, "nov-mar"),
        ({"price": "dear"}, "Give a number"),
    ],
)
def test_a_wrong_window_is_named(tmp_path, window, words):
    steps = pd.date_range("2025-01-01", periods=4, freq="h")
    with pytest.raises(bess.BessError, match=words):
        bess.time_of_use(steps, 0, [window])
    with pytest.raises(bess.BessError, match=f"buy.windows.0: .*{words}"):
        run(site_study(tmp_path, steps, controller={"objective": {"buy": {"price": 1, "windows": [window]}}}))


@pytest.mark.parametrize("first", ["2025-03-29 20:00", "2025-10-25 20:00"])
def test_the_bill_by_the_clock_across_a_clock_change(tmp_path, first):
    steps = pd.date_range(first, periods=28, freq="30min", tz="Europe/Berlin")
    kw = 30.0 + np.arange(28) * 7 % 11
    night = {"price": 0, "unit": "per_kW", "windows": {"price": 9, "from": "03:00", "to": "04:00"}}
    objective = {"buy": {"price": 150, "windows": WINDOWS}, "peak": night}
    summary = run(site_study(tmp_path, steps, kw, controller={"type": "idle", "objective": objective}), None).summary
    assert summary["cost_energy_cost"] == pytest.approx(kw / 2000 @ list(map(by_hand, steps)))
    assert summary["cost_peak"] == pytest.approx(9 * kw[steps.hour == 3].max())


def test_a_tariff_needs_dates_and_names_a_clock_that_may_be_the_wrong_one(tmp_path):
    with pytest.raises(bess.BessError, match="need time steps with dates"):
        bess.time_of_use(range(4), 1, [])
    steps = pd.date_range("2025-06-02", periods=4, freq="h")
    site_study(tmp_path, steps, controller={"type": "idle", "objective": {"wear": {"price": 5, "windows": WINDOWS}}})
    assert open_study(tmp_path, None, None).notes == []
    pd.Series(40, steps.tz_localize("UTC"), name="Power").to_csv(tmp_path / "meter.csv")
    assert any("tariff's hours are taken as UTC" in note for note in open_study(tmp_path, None, None).notes)


@pytest.mark.slow
def test_a_site_in_python_and_in_a_study_are_the_same(tmp_path):
    steps = pd.date_range("2025-06-02 04:00", periods=6, freq="h")
    load, pv = pd.Series([30, 30, 30, 60, 60, 60], steps) / 1000, pd.Series([0, 0, 0, 0, 10, 20], steps) / 1000
    net = bess.cases.site(load, pv)
    bess.create_battery(net, 0, max_e_mwh=0.04, sn_mva=0.02, soc_percent=0, efficiency=1)
    mpc = bess.MPCController(
        net, 60, 24, objective=bess.EnergyCost(bess.time_of_use(steps, 150, WINDOWS), 0), stored_value=0
    )
    run_timeseries(net, steps, verbose=False)
    assert mpc.result.summary["cost"] == pytest.approx(150 * (0.09 + 0.04) + 240 * (0.15 - 0.04), rel=1e-4)

    pv.rename("PV").to_csv(tmp_path / "pv.csv")
    battery = {"max_e_mwh": 0.04, "sn_mva": 0.02, "soc_percent": 0, "efficiency": 1}
    control = {"stored_value": 0, "objective": {"buy": {"price": 150, "windows": WINDOWS}, "sell": 0}}
    site = {"pv": {"file": "pv.csv", "unit": "MW"}}
    site_study(tmp_path, steps, 1000 * load.to_numpy(), site=site, batteries=battery, controller=control)
    assert run(tmp_path, None).summary["cost"] == pytest.approx(mpc.result.summary["cost"], rel=1e-4)
    assert open_study(tmp_path, None, None).net.sgen.sn_mva.tolist() == net.sgen.sn_mva.tolist() == [0.02]


@pytest.mark.parametrize(
    ("load", "pv", "words"),
    [
        ([1, 2], None, "pandas Series"),
        (pd.Series([1, 2]), pd.Series([1]), "step 1"),
        (pd.Series(1, [0, 0]), None, "twice"),
    ],
)
def test_a_site_needs_series_of_the_same_steps(load, pv, words):
    with pytest.raises(bess.BessError, match=words):
        bess.cases.site(load, pv)


@pytest.mark.parametrize("minutes", [1, 5, 15, 60])
def test_a_site_looks_a_day_ahead_unless_it_says_otherwise(tmp_path, minutes):
    steps, battery = pd.date_range("2025-06-02", periods=4, freq=f"{minutes}min"), {"max_e_mwh": 0.04, "sn_mva": 0.02}
    horizon = open_study(
        site_study(tmp_path, steps, batteries=battery, controller={}), None, None
    ).controller.horizon_steps
    assert np.sum(horizon) == 1440 / minutes and np.size(horizon) < 120
    site_study(tmp_path, steps, batteries=battery, controller={"horizon_steps": 3})
    assert open_study(tmp_path, None, None).controller.horizon_steps == 3


def test_the_frozen_sample_of_format_3_still_means_the_same():
    """The sky is overcast and the cells are at 25 °C, so the array gives its kWp times the irradiance, less 10 %."""
    result = run(SAMPLE.with_name("format-3"), None)
    assert list(result.steps.index) == list(pd.date_range("2025-06-02 12:00+02:00", periods=4, freq="30min"))
    assert result.steps.demand_mw.tolist() == pytest.approx([0.03, 0.04, 0.05, 0.02])
    assert result.steps.available_mw.tolist() == pytest.approx([0.009, 0.009, 0.0036, 0.0036], rel=1e-3)
    assert result.summary["cost"] == pytest.approx(0.5 * result.steps.grid_mw @ [150, 150, 240, 240])


def test_sizing_may_leave_out_the_studys_batteries(tmp_path):
    shutil.copytree(SAMPLE.with_name("format-3"), tmp_path, dirs_exist_ok=True)
    assert open_study(tmp_path, None, None, "size").net.storage.empty
    (tmp_path / "study.toml").write_text((tmp_path / "study.toml").read_text().replace("keep_batteries = false", ""))
    assert len(open_study(tmp_path, None, None, "size").net.storage) == 1


@pytest.mark.slow
def test_pv_from_a_typical_year_agrees_with_pvlibs_own_chain(tmp_path):
    steps = pd.date_range("2023-07-01", "2024-07-01", freq="h", tz="America/New_York", inclusive="left")
    array = {"kwp": 100, "weather": str(TMY3), "tilt": 30, "azimuth": 200}
    study = open_study(site_study(tmp_path, steps, site={"pv": array}), None, None)
    ours = pv_kw(study)
    assert list(ours.index) == list(steps) and study.net.sgen.sn_mva[0] == 0.1
    assert not [note for note in study.notes if re.search("daylight in|Pass year", note)]

    weather, meta = pvlib.iotools.read_tmy3(TMY3, coerce_year=2023, map_variables=True)
    weather = weather.set_axis(weather.index - pd.Timedelta(minutes=30)).loc[
        "2023-07", ["ghi", "dni", "dhi", "temp_air", "wind_speed"]
    ]
    system = pvlib.pvsystem.PVSystem(
        surface_tilt=30,
        surface_azimuth=200,
        module_parameters={"pdc0": 100, "gamma_pdc": -0.0035},
        inverter_parameters={"pdc0": 110},
        temperature_model_parameters={"a": -3.56, "b": -0.075, "deltaT": 3},
    )
    place = pvlib.location.Location(meta["latitude"], meta["longitude"])
    chain = pvlib.modelchain.ModelChain.with_pvwatts(system, place, losses_model="no_loss").run_model(weather)
    theirs = 0.86 * chain.results.dc.fillna(0).set_axis(weather.index - pd.Timedelta(minutes=30))
    assert ours[theirs.index].sum() == pytest.approx(theirs.sum(), rel=0.03)
    assert np.abs(ours[theirs.index].to_numpy() - theirs.to_numpy()).max() < 5
    assert ours["2024-02-29 06:00":"2024-02-29 18:00"].tolist() == ours["2024-02-28 06:00":"2024-02-28 18:00"].tolist()


def clear_days(folder, latitude, longitude, late_hours=0):
    times = pd.date_range("2019-03-19", periods=120, freq="h", tz="UTC")
    ghi = (
        pvlib.location.Location(latitude, longitude, altitude=0)
        .get_clearsky(times + pd.Timedelta(minutes=30), "haurwitz")
        .ghi
    )
    rows = [
        f"{time + pd.Timedelta(hours=late_hours):%Y%m%d:%H%M},{one:.1f},10"
        for time, one in zip(times, ghi, strict=True)
    ]
    head = [
        f"Latitude (decimal degrees): {latitude}",
        f"Longitude (decimal degrees): {longitude}",
        "time(UTC),G(h),T2m",
    ]
    (folder / "weather.csv").write_text("\n".join(head + rows))


@pytest.mark.parametrize(
    ("zone", "latitude", "longitude"), [("Europe/Berlin", 50, 15), ("Australia/Brisbane", -27, 150)]
)
def test_an_array_faces_the_equator_unless_it_is_turned(tmp_path, zone, latitude, longitude):
    clear_days(tmp_path, latitude, longitude)
    steps = pd.date_range("2025-03-21", periods=96, freq="15min", tz=zone)

    def output(**keys):
        array = {"kwp": 10, "weather": "weather.csv", **keys}
        return pv_kw(open_study(site_study(tmp_path, steps, site={"pv": array}), None, None))

    level, tilted, west = output(tilt=0), output(tilt=30), output(tilt=30, azimuth=270)
    assert tilted.sum() > 1.05 * level.sum() and level.idxmax().hour in (11, 12) and west.idxmax().hour in (13, 14)


def test_weather_that_does_not_fit_the_sun_or_the_load(tmp_path):
    steps = pd.date_range("2025-03-21", periods=24, freq="h", tz="Europe/Berlin")
    site = {"pv": {"kwp": 10, "weather": "weather.csv"}}
    clear_days(tmp_path, 50, 15, late_hours=1)
    notes = open_study(site_study(tmp_path, steps, site=site), None, None).notes
    assert any(re.search(r"daylight in weather.csv is 6\d minutes later", note) for note in notes)
    with pytest.raises(bess.BessError, match="no weather for the date of 2025-04"):
        run(site_study(tmp_path, steps + pd.Timedelta(days=20), site=site))
    with pytest.raises(bess.BessError, match=r"Give timezone in \[period\]"):
        run(site_study(tmp_path, steps.tz_localize(None), site=site))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"site": {"load": {"file": "load.csv", "unit": "kW"}}}, "not both"),
        ({"net": None}, r"Give \[net\], or \[site\]"),
        (
            {"net": None, "profiles": None, "site": {"load": {"file": "load.csv", "unit": "kW"}}},
            "Choose one with column",
        ),
        ({"net": None, "site": {"pv": {"file": "pv.csv", "unit": "kW", "tilt": 3}}}, "tilt: This key does not go with"),
        ({"batteries": [{"max_e_mwh": 1, "sn_mva": 1}]}, "batteries.0.bus: It is missing"),
    ],
)
def test_faults_of_a_site(tmp_path, changes, words):
    with pytest.raises(bess.BessError, match=words):
        run(write_study(tmp_path, changes))


def test_frames_stand_in_for_the_files_of_a_study(tmp_path):
    times = pd.date_range("2025-10-26", periods=6, freq="h", tz="Europe/Berlin")
    objective = {"buy": {"file": "data/prices.xlsx", "unit": "per_MWh"}}
    study = site_study(tmp_path, times, controller={"type": "idle", "objective": objective})
    files = {"meter.csv": pd.Series(np.arange(6) + 10.0, times), "data/prices.xlsx": pd.DataFrame({"p": 200.0}, times)}
    assert run(study, None, files=files).summary["cost"] == pytest.approx(0.075 * 200)
    with pytest.raises(bess.BessError, match=r"Did you mean 'meter\.csv'"):
        run(study, files=files | {"metre.csv": files["meter.csv"]})
    with pytest.raises(bess.BessError, match="is a list"):
        run(study, files={"meter.csv": [1, 2]})


def test_new_writes_a_study_that_runs_and_replaces_nothing(tmp_path, capsys):
    (tmp_path / "mine.csv").write_text("kept")
    assert main(["new", str(tmp_path)]) == 0 and main(["check", str(tmp_path)]) == 0
    assert "Note" not in capsys.readouterr().err
    study = tmp_path / "study.toml"
    study.write_text(edited := study.read_text().replace("# pv = { file", "pv = { file"))
    assert pv_kw(open_study(tmp_path, None, None)).max() > 10
    assert main(["new", str(tmp_path)]) == 1 and "nothing was written" in capsys.readouterr().err
    assert study.read_text() == edited and (tmp_path / "mine.csv").read_text() == "kept"
    assert main(["new", str(tmp_path / "other"), "--like", "island-vilage"]) == 1
    assert "Did you mean 'island-village'?" in capsys.readouterr().err and not (tmp_path / "other").exists()
