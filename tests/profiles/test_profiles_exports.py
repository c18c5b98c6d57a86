"""Files as markets, meters, loggers and weather services export them. The samples' numbers are made up."""

import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from pp_bess_mpc.cases._solar import measured_weather
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles import column_names, read_profiles
from pp_bess_mpc.profiles import size_caps as limits
from pp_bess_mpc.profiles.files import decoding

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).parents[1] / "samples" / "profiles"
BERLIN, MADRID = {"timezone": "Europe/Berlin"}, {"timezone": "Europe/Madrid"}
PRICE = "Day-ahead Price [EUR/MWh]"
CHANGES = ["2025-03-29", "2025-10-25"]


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        (tmp_path / "export.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "export.csv"

    return save


def refusal(path, **options):
    with pytest.raises(BessError, match=re.escape(path.name)) as caught:
        read_profiles(path, **options)
    return str(caught.value)


def days(first, minutes=60, count=3, zone="Europe/Berlin"):
    last = pd.Timestamp(first) + pd.Timedelta(days=count)
    return pd.date_range(first, last, freq=f"{minutes}min", tz=zone, inclusive="left")


def value(number):
    return 0.5 + number * 37 % 101


def assert_series(frame, times):
    assert list(frame.index) == list(times)
    assert frame.iloc[:, 0].tolist() == [value(number) for number in range(len(times))]


@pytest.mark.parametrize(
    ("name", "options", "start", "minutes", "count", "sums"),
    [
        ("entsoe_march_blank_row.csv", BERLIN, "2025-03-30 00:00+01:00", 60, 5, {PRICE: 246.25}),
        ("entsoe_march_blank_row.csv", {}, "2025-03-30 00:00+01:00", 60, 5, {PRICE: 246.25}),
        ("entsoe_march_blank_row.csv", {"timezone": "+01:00"}, "2025-03-30 00:00+01:00", 60, 5, {PRICE: 246.25}),
        ("entsoe_new_october.csv", {}, "2025-10-25 22:00+02:00", 60, 9, {"Day-ahead Price (EUR/MWh)": 454}),
        ("entsoe_new_october.csv", BERLIN, "2025-10-25 22:00+02:00", 60, 9, {"Day-ahead Price (EUR/MWh)": 454}),
        ("cumulative_register.csv", {"cumulative": True}, "2025-06-02", 15, 12, {"Import kWh": 3.45}),
        ("utc_in_comment.csv", {}, "2025-06-02 02:00Z", 60, 18, {"electricity": 478.6}),
        ("utc_in_comment.csv", BERLIN, "2025-06-02 04:00+02:00", 60, 18, {"electricity": 478.6}),
        ("interval_ending.csv", {"stamps": "end"}, "2025-06-02 00:00+02:00", 30, 48, {"Valeur": 16230}),
        ("spanish_hora.csv", {}, "2025-05-14", 60, 48, {"Consumo_kWh": 24.51}),
        ("spanish_hora.csv", {"stamps": "end"}, "2025-05-14", 60, 48, {"Consumo_kWh": 24.51}),
        ("hour_1_to_25.csv", MADRID, "2025-10-25 00:00+02:00", 60, 73, {"Price": 3748}),
        ("hour_1_to_23.csv", MADRID, "2025-03-29 00:00+01:00", 60, 71, {"Price": 3632.25}),
        ("day_per_row.csv", {}, "2025-05-13", 15, 288, {"value": 147.81}),
        ("long_format.csv", {"by": "register"}, "2025-05-13", 15, 8, {"Afname Nacht": 4.04, "Injectie Nacht": 0.28}),
        (
            "stacked_providers.csv",
            {"by": "column_2", "columns": ["column_5"]},
            "2025-05-13",
            30,
            48,
            {"AAAMIDP": 2451, "BBBMIDP": 0},
        ),
        ("typical_year.csv", {"year": 2025, "columns": ["G(h)"]}, "2025-01-31 00:00Z", 60, 48, {"G(h)": 5052}),
        ("weather.epw", {"columns": ["GHI"]}, "2001-01-01 00:00+01:00", 60, 24, {"GHI": 2526}),
        ("month_day_hour.csv", {"year": 2025}, "2025-01-01", 60, 48, {"AC System Output (W)": 45572}),
        ("same_names_under_details.csv", {"columns": ["column_6"]}, "2025-05-13", 15, 8, {"column_6": 4}),
        ("whole_line_quoted.csv", {}, "2025-05-13", 60, 6, {PRICE: 300.75}),
        ("hourutc_newest_first.csv", {}, "2025-06-01 22:00Z", 60, 6, {"SpotPriceEUR": 300.75}),
        ("hourutc_newest_first.csv", BERLIN, "2025-06-02 00:00+02:00", 60, 6, {"SpotPriceEUR": 300.75}),
    ],
)
def test_sample(name, options, start, minutes, count, sums):
    frame = read_profiles(SAMPLES / name, **options)
    assert list(frame.index) == list(pd.date_range(start, periods=count, freq=f"{minutes}min"))
    assert frame.index[0].utcoffset() == pd.Timestamp(start).utcoffset()
    assert frame.sum().to_dict() == pytest.approx(sums)


@pytest.mark.parametrize(
    ("name", "words", "not_words"),
    [
        ("nem12.csv", "NEM12", "Name every column"),
        ("long_format.csv", "by='Register'", "daylight"),
        ("stacked_providers.csv", "by='column_2'", "daylight"),
        ("on_change_log.csv", "step_minutes=", "gaps="),
        ("same_names_under_details.csv", "named 'Usage'", "05/14"),
        ("hour_1_to_25.csv", "timezone=", "gaps="),
        ("hour_1_to_23.csv", "timezone=", "+01:00"),
    ],
)
def test_sample_that_is_refused(name, words, not_words):
    message = refusal(SAMPLES / name)
    assert words in message and not_words not in message


@pytest.mark.parametrize(
    ("name", "words", "count"),
    [
        ("cumulative_register.csv", "cumulative=True", 13),
        ("interval_ending.csv", "stamps='end'", 48),
        ("typical_year.csv", "typical year.*year=", 48),
        ("month_day_hour.csv", "no year.*year=", 48),
    ],
)
def test_sample_without_its_argument_is_warned_of(name, words, count):
    with pytest.warns(BessWarning, match=words):
        assert len(read_profiles(SAMPLES / name)) == count


def test_values_of_the_samples_lie_at_their_times():
    assert read_profiles(SAMPLES / "utc_in_comment.csv", **BERLIN).electricity.idxmax().hour == 13
    assert read_profiles(SAMPLES / "hourutc_newest_first.csv").iloc[0, 0] == 40
    assert read_profiles(SAMPLES / "cumulative_register.csv", cumulative=True).iloc[0, 0] == pytest.approx(0.2)
    with pytest.warns(BessWarning, match="no year"):
        steps = read_profiles(SAMPLES / "month_day_hour.csv", step_minutes=15).iloc[:, 0]
    assert (len(steps), steps.idxmax()) == (192, 48)
    with pytest.warns(BessWarning, match="last step"):
        log = read_profiles(SAMPLES / "on_change_log.csv", step_minutes=60)
    assert log.state["2025-05-13 00:00Z"] == pytest.approx(550.31, abs=0.005)


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize(
    ("header", "minutes", "cell"),
    [
        ("Fecha;Hora", 60, "{count}"),
        ("Data;Godzina", 60, "H{count:02}"),
        ("SETTLEMENT_DATE;SETTLEMENT_PERIOD", 30, "{count}"),
        ("Päivä;Jakso", 15, "{count}"),
        ("Date;Hour", 60, "{time.hour}"),
        ("Date;Hours", 60, "{time.hour:02} - {next:02}"),
        ("DeliveryDate;HourEnding", 60, "{next}"),
        ("Datum;Uhrzeit", 15, "{time:%H:%M}"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_periods_across_a_clock_change(saved, first, header, minutes, cell, order):
    times = days(first, minutes)
    counts = pd.Series(times).groupby(times.date).cumcount() + 1
    rows = [
        f"{time:%d.%m.%Y};{cell.format(time=time, count=count, next=time.hour + 1)};{value(number)}"
        for number, (time, count) in enumerate(zip(times, counts, strict=True))
    ]
    assert_series(read_profiles(saved(f"{header};a", *rows[::order]), **BERLIN), times)


def test_a_repeated_hour_that_is_called_25_or_2b(saved):
    times = days("2025-11-02", 60, 1, "America/Los_Angeles")
    rows = [f"2025-11-02,{hour},{value(number)}" for number, hour in enumerate([1, 2, 25, *range(3, 25)])]
    assert_series(read_profiles(saved("OPR_DT,OPR_HR,a", *rows), timezone="America/Los_Angeles"), times)
    assert "timezone=" in refusal(saved("Date,Hour,a", *(f"2025-10-26,{hour},1.5" for hour in range(1, 26))))
    rows = [f"26.10.2025 {hour}:00,{value(number)}" for number, hour in enumerate(["00", "01", "2A", "2B", "03"])]
    assert_series(read_profiles(saved("Zeit,a", *rows), **BERLIN), days("2025-10-26")[:5])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("MARGINAL;", "{time.year};{time.month:02};{time.day};{hour};{value};"),
        ("Data;Ora;PUN", "{time:%Y%m%d};{hour};{value}"),
        ("MESS_DATUM;a", "{time:%Y%m%d%H};{value}"),
        ("Year;Month;Day;Hour;a", "{time:%Y;%b;%d};{hour};{value}"),
        ("Date;Time;a", "{once};{time:%H:%M};{value}"),
    ],
)
def test_dates_in_other_forms(saved, header, row):
    times = days("2025-05-13", 60, 2, None)
    rows = [
        row.format(time=time, hour=time.hour + 1, value=value(number), once="" if time.hour else time.date())
        for number, time in enumerate(times)
    ]
    assert_series(read_profiles(saved(header, *rows, "*")), times)


def test_numbers_that_only_look_like_times_stay_values(saved):
    rows = [f"{month},{day},{hour},1.5" for month in (1, 2) for day in range(1, 8) for hour in range(24)]
    assert read_profiles(saved("Month,Day,Hour,a", *rows)).shape == (336, 4)
    rows = [f"2025-05-{day:02},{day % 24},1.5" for day in range(1, 31)]
    assert list(read_profiles(saved("Date,Peak hour,MW", *rows))) == ["Peak hour", "MW"]


def test_days_named_by_their_ends_begin_at_midnight(saved):
    path = saved("date,a", "2025-03-31,1", "2025-04-01,2")
    assert list(read_profiles(path, stamps="end", **BERLIN).index.strftime("%d %H")) == ["30 00", "31 00"]


def test_a_typical_year_in_utc_moves_to_a_leap_year_and_another_zone(saved):
    hours = pd.date_range("2001-02-27", "2001-03-02", freq="h", inclusive="left")
    rows = [f"{2008 + 4 * (time.month - 2)}{time:%m%d:%H%M},{value(number)}" for number, time in enumerate(hours)]
    with pytest.warns(BessWarning, match="repeats the 28th"):
        frame = read_profiles(saved("time(UTC),a", *rows), year=2024, **BERLIN)
    assert list(frame.index) == list(pd.date_range("2024-02-27 01:00+01:00", periods=96, freq="h"))
    assert frame.a.tolist() == list(map(value, [*range(48), *range(24, 72)]))


def test_quarters_within_numbered_hours(saved):
    times = days("2025-06-13", 15, 1, None)
    rows = [f"{time:%m/%d/%Y},{time.hour + 1},{time.minute // 15 + 1},{value(n)}" for n, time in enumerate(times)]
    assert_series(read_profiles(saved("DeliveryDate,DeliveryHour,DeliveryInterval,Price", *rows)), times)


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize("names", [[f"H{hour}" for hour in range(1, 26)], [f"Hour {hour}" for hour in range(1, 26)]])
def test_a_row_for_each_day_across_a_clock_change(saved, first, names):
    times = days(first)
    values = pd.Series(map(value, range(len(times)))).groupby(times.date)
    rows = [",".join([str(day), *map(str, own), *[""] * (25 - len(own)), str(own.sum())]) for day, own in values]
    path = saved(",".join(["Day", *names, "Sum"]), *rows[::-1])
    assert_series(read_profiles(path, **BERLIN), times)
    assert "timezone=" in refusal(path) and column_names(path) == ["value"]


@pytest.mark.parametrize("first", CHANGES)
def test_a_row_for_each_day_with_a_column_for_the_repeated_hour(saved, first):
    times, names = days(first), ["1", "2", "3A", "3B", *map(str, range(4, 25))]
    cells = {
        (time.date(), f"{time.hour + 1}{'AB'[not time.dst() and time.day == 26] * (time.hour == 2)}"): value(number)
        for number, time in enumerate(times)
    }
    rows = [",".join([str(day), *(str(cells.get((day, name), "")) for name in names)]) for day in sorted({*times.date})]
    assert_series(read_profiles(saved("Day," + ",".join(f"Hour {name}" for name in names), *rows), **BERLIN), times)


def test_a_row_for_each_day_and_meter_with_columns_named_by_their_ends(saved):
    times = days("2025-06-13", 30, 2, None)
    ends = [f"{time:%H:%M}" for time in times[1:49]]
    rows = [
        f"{meter},2025-06-{13 + day}," + ",".join(str(scale * value(48 * day + at)) for at in range(48))
        for day in (0, 1)
        for meter, scale in (("in", 1), ("out", 2))
    ]
    path = saved("Meter,Date," + ",".join(ends), *rows)
    assert "by='Meter'" in refusal(path)
    frame = read_profiles(path, by="Meter", stamps="end")
    assert_series(frame, times)
    assert frame["out"].tolist() == (2 * frame["in"]).tolist()


def test_numbered_columns_beside_a_date_may_be_hours_or_series(saved):
    rows = [f"2025-06-{day}," + ",".join(["1.5"] * 24) for day in (13, 14)]
    path = saved("Date," + ",".join(map(str, range(1, 25))), *rows)
    with pytest.warns(BessWarning, match="a day of 24 periods"):
        assert read_profiles(path).shape == (48, 1)
    assert read_profiles(path, columns=["1", "2"]).shape == (2, 2)
    with pytest.warns(BessWarning, match="taken as 24 series"):
        assert read_profiles(saved("Date," + ",".join(f"Load {n}" for n in range(24)), *rows)).shape == (2, 24)


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("by_the_clock_before", [True, False])
def test_ends_across_a_clock_change(saved, first, minutes, by_the_clock_before):
    times, step = days(first, minutes), pd.Timedelta(minutes=minutes)
    ends = times.tz_localize(None) + step if by_the_clock_before else (times + step).tz_localize(None)
    path = saved("time,a", *(f"{end},{value(number)}" for number, end in enumerate(ends)))
    assert_series(read_profiles(path, stamps="end", **BERLIN), times)


def test_the_start_is_used_wherever_it_stands(saved):
    times = days("2025-06-13", 60, 1, None)
    rows = [f"{time + pd.Timedelta(hours=1)},{time},{value(number)}" for number, time in enumerate(times)]
    for stamps in ("start", "end"):
        assert_series(read_profiles(saved("End,Start,a", *rows), stamps=stamps), times)
    with pytest.warns(BessWarning, match="named 'Interval End'.*stamps='end'"):
        read_profiles(saved("Interval End,a", "2025-06-13 10:00,1", "2025-06-13 11:00,2"))


def test_an_offset_is_advised_only_for_a_file_that_may_keep_winter_time(saved):
    rows = [f"2025-03-09 0{hour}:00,1" for hour in range(5)]
    assert "timezone='-05:00'" in refusal(saved("time,a", *rows), timezone="America/New_York")
    assert "timezone=" not in refusal(saved("time (EST/EDT),a", *rows), timezone="America/New_York")
    blank = refusal(saved("time,a", *(row.replace("02:00,1", "02:00,") for row in rows)))
    assert "timezone=" in blank and "gaps=" not in blank
    with pytest.warns(BessWarning, match="empty hour.*timezone="):
        read_profiles(saved("time,a", *(row.replace("02:00,1", "02:00,") for row in rows)), timezone="-05", gaps="zero")


@pytest.mark.parametrize(
    ("above", "header", "utc_hour"),
    [
        ("Prices", "time,other", 10),
        ("All times are in UTC", "time,other", 12),
        ("Zeitzone;UTC+1", "time,other", 11),
        ("Time zone: Europe/Lisbon", "time,other", 11),
        ("Exported 2025-07-01 09:30 UTC", "time,other", 10),
        ("Local time and not UTC", "time,other", 10),
        ("Zone: (UTC+01:00) Amsterdam", "time,other", 10),
        ("UTC offset: +1", "time,other", 11),
        ("utc_offset_seconds", "time,other", 10),
        ("Prices", "time (UTC+1 / UTC+2),other", 10),
        ("Times in UTC", "Dansk tid,time", 10),
        ("Prices", "HourDK,HourUTC", 10),
        ("Prices", "HOURDK,HOURUTC", 10),
        ("Prices", "datetime_utc,datetime_local", 12),
        ("Prices", "time,UpdateTime(UTC)", 10),
        ("Prices", "MTU (EET/EEST),other", 9),
        ("Prices", "MTU (WET/WEST),other", 11),
        ("Prices", "MTU (CET),other", 10),
        ("# other in UTC; time in Europe/Athens", "time,other", 10),
    ],
)
def test_the_zone_that_a_file_names(saved, above, header, utc_hour):
    rows = [f"2025-06-13 {hour}:00,2025-06-13 {hour - 2}:00,{hour}" for hour in (12, 13)]
    frame = read_profiles(saved(above, f"{header},a", *rows), **BERLIN)
    assert frame.index[0] == pd.Timestamp(2025, 6, 13, utc_hour, tz="UTC")


def test_a_column_of_zones(saved):
    rows = [f"26.10.2025;{time};{zone};1" for time, zone in (("01:00", "CEST"), ("02:00", "CEST"), ("02:00", "CET"))]
    assert list(read_profiles(saved("Datum;von;Zeitzone von;a", *rows)).index.hour) == [23, 0, 1]


def test_pvgis_is_in_utc(data_dir):
    (path,) = data_dir.glob("user-files/pvgis*.csv")
    assert str(read_profiles(path, timezone="Europe/Rome").index[0]) == "2016-01-01 01:10:00+01:00"


def test_a_step_that_changes_is_held_and_not_filled(saved):
    times = days("2025-09-30", 60, 1, None).append(days("2025-10-01", 15, 1, None))
    path = saved("time,a", *(f"{time},{value(number)}" for number, time in enumerate(times)))
    assert "step_minutes=15" in refusal(path, gaps="interpolate")
    values = list(map(value, range(120)))
    assert read_profiles(path, step_minutes=15).a.tolist() == [*np.repeat(values[:24], 4), *values[24:]]


def test_a_log_on_whole_minutes_with_several_sensors(saved):
    log = [("a", 3, 10), ("b", 0, 1), ("a", 14, 40), ("a", 15, 20), ("b", 20, 4), ("a", 27, 50), ("a", 30, 60)]
    log += [("b", 27, 4), ("a", 45, 0), ("b", 30, 2), ("b", 45, 0)]
    path = saved("id,state,time", *(f"{name},{state},2025-06-13 10:{minute:02}" for name, minute, state in log))
    assert "written on change" in refusal(path, by="id")
    with pytest.warns(BessWarning, match="first step begins at 2025-06-13 10:15"):
        assert "'a' covers only" in refusal(path, by="id", step_minutes=15)
        frame = read_profiles(path, by="id", step_minutes=15, gaps="keep")
    np.testing.assert_allclose(frame, [[np.nan, 1], [26, 3], [60, 2], [0, 0]])
    assert frame.index[0] == pd.Timestamp("2025-06-13 10:00")


def test_a_log_of_two_sensors_that_share_no_time_is_warned_of(saved):
    log = zip("ababab", ("00:00", "03:07", "11:19", "20:00", "40:00", "50:00"), strict=True)
    path = saved("id,state,time", *(f"{name},1.5,2025-06-13 10:{time}" for name, time in log))
    with pytest.warns(BessWarning, match="'a' and 'b' were read as one series.*by='id'"):
        read_profiles(path, step_minutes=60)


def test_series_by_two_columns_and_with_several_values(saved):
    rows = [
        f"2025-06-13 1{hour}:00,{area},{kind},{10 * place + hour},0.5"
        for place, (area, kind) in enumerate((area, kind) for area in "NS" for kind in ("wind", "sun"))
        for hour in (0, 1)
    ]
    path = saved("time,Area,Type,MW,Share", *rows)
    assert "by=['Area', 'Type']" in refusal(path) and "by=['Area', 'Type']" in refusal(path, by="Area")
    assert column_names(path, by=["Area", "Type"])[:3] == ["N wind MW", "N wind Share", "N sun MW"]
    frame = read_profiles(path, by=["Area", "Type"], columns=["s sun mw", "N wind MW"])
    assert list(frame.to_dict("list").items()) == [("s sun mw", [30, 31]), ("N wind MW", [0, 1])]
    assert "For by=" in refusal(path, by="Zone")


def test_registers_that_take_turns(saved):
    names = ["night", "day", "day", "night"]
    path = saved("time,Register,kWh", *(f"2025-06-13 0{hour}:00,{name},{hour + 1}" for hour, name in enumerate(names)))
    frame = read_profiles(path, by="Register", gaps="zero")
    assert frame.to_dict("list") == {"night": [1, 0, 0, 4], "day": [0, 2, 3, 0]}


def readings(saved, values, minutes=(0, 15, 30, 45, 60)):
    times = pd.Timestamp("2025-06-13") + pd.to_timedelta(minutes, unit="min")
    return saved("time,a", *(f"{time},{reading}" for time, reading in zip(times, values, strict=True)))


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ([100, 101, 103, 106, 110], {"stamps": "end"}, [1, 2, 3, 4]),
        ([100, 101, 103, 106, 110], {"step_minutes": 30}, [3, 7]),
        ([100, 101, 103, 106, 110], {"step_minutes": 20}, [5 / 3, 10 / 3, 5]),
        ([100, 101, "", 107, 110], {"gaps": "interpolate"}, [1, 3, 3, 3]),
        ([100, 101, "", 107, 110], {"gaps": "zero"}, [1, 0, 0, 3]),
    ],
)
def test_meter_readings(saved, values, options, expected):
    frame = read_profiles(readings(saved, values), cumulative=True, **options)
    assert frame.a.tolist() == pytest.approx(expected) and frame.index[0] == pd.Timestamp("2025-06-13")


def test_meter_readings_that_fall_or_come_unevenly(saved):
    with pytest.warns(BessWarning, match="row 4.*restart"):
        assert read_profiles(readings(saved, [100, 101, 2, 5, 9]), cumulative=True).a.tolist() == [1, 2, 3, 4]
    for values in ([100, 101, 0, 0, 110], [100, 101, 99, 100, 110]):
        assert "row 4, column 'a'" in refusal(readings(saved, values), cumulative=True)
    uneven = readings(saved, [100, 107, 133, 141, 160], (0, 7, 33, 41, 60))
    assert read_profiles(uneven, cumulative=True, step_minutes=30).a.tolist() == pytest.approx([30, 30])


def test_tmy3_is_a_year_of_hours_from_midnight():
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    with pytest.warns(BessWarning, match="repeats the 28th"):
        ghi = read_profiles(path, columns=["ghi"], year=2024).ghi
    assert list(ghi.index) == list(pd.date_range("2024-01-01 00:00-05:00", periods=8784, freq="h"))
    plain = pd.read_csv(path, skiprows=1)["GHI (W/m^2)"].tolist()
    assert ghi.tolist() == plain[: 59 * 24] + plain[58 * 24 :]


def test_weather_files_give_the_microgrid_their_ghi():
    """They also have `ghi_infrared` or `ghi_extra`."""
    day = measured_weather(SAMPLES / "weather.epw")
    plain = pd.read_csv(SAMPLES / "weather.epw", skiprows=8, header=None)
    assert day.ghi[::60].tolist() == plain[13][6:16].tolist() and (day.temperature == plain[6][6]).all()


def test_pvgis_as_json(saved):
    hours = [{"time": f"20160613:{hour}10", "P": 100.0 * hour, "Int": 0} for hour in (10, 11)]
    document = {
        "inputs": {"location": {}},
        "outputs": {"hourly": hours},
        "meta": {"inputs": {}, "outputs": {"hourly": {}}},
    }
    frame = read_profiles(saved(json.dumps(document)))
    assert frame.P.to_dict() == {pd.Timestamp(f"2016-06-13 {hour}:10Z"): 100 * hour for hour in (10, 11)}


@pytest.mark.parametrize("form", ["%d.%m. %H:%M", " %m/%d  %H:%M:%S", "%b %d, %I:%M %p"])
def test_times_without_a_year(saved, form):
    times = days("2025-01-30", 60, 3, None)
    path = saved("time;a", *(f"{time:{form}};{value(number)}" for number, time in enumerate(times)))
    assert "pass year=" in refusal(path)
    assert_series(read_profiles(path, year=2025), times)


def test_a_year_without_daylight_saving_keeps_the_sun_in_place(saved):
    times = pd.date_range("2025-01-01", periods=8760, freq="h", tz="+01:00")
    path = saved("Monat,Tag,Stunde,a", *(f"{t.month},{t.day},{t.hour + 1},{value(n)}" for n, t in enumerate(times)))
    with pytest.warns(BessWarning, match="no daylight saving"):
        assert_series(read_profiles(path, year=2025, **BERLIN), times)


def test_a_dated_file_moves_to_another_year(saved):
    path = saved("time,a", "2024-02-28,1", "2024-02-29,2", "2024-03-01,3")
    with pytest.warns(BessWarning, match="29 February was left out"):
        frame = read_profiles(path, year=2025)
    assert frame.a.to_dict() == {pd.Timestamp("2025-02-28"): 1, pd.Timestamp("2025-03-01"): 3}
    assert "year=" in refusal(saved("a", "1", "2"), year=2025)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ('[\n {"time": "2025-06-13 00:00",\n "a": 1.5},\n 2\n]', "JSON"),
        ('<?xml version="1.0"?>\n<Point>1</Point>', "XML"),
        ("<!DOCTYPE html>\n<html>", "HTML"),
        ("UNA:+.? 'UNB+UNOC:3", "MSCONS"),
        ("%PDF-1.7", "PDF"),
        ("LOCATION;a\nDESIGN CONDITIONS;0\n1;2", "EPW"),
    ],
)
def test_other_formats_are_refused_by_name(saved, text, name):
    assert name in refusal(saved(text))


@pytest.mark.parametrize(("member", "name"), [("prices.csv", "zip archive"), ("content.xml", "ods")])
def test_archives_are_refused_by_name(tmp_path, member, name):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr(member, "a\n1\n")
    assert name in refusal(tmp_path / "export.zip")


@pytest.mark.parametrize("options", [{"stamps": "middle"}, {"year": "2025"}, {"year": 25}, {"cumulative": "yes"}])
def test_a_wrong_argument_is_named(options):
    assert f"{next(iter(options))}=" in refusal(SAMPLES / "typical_year.csv", **options)


def test_long_lines(saved):
    cells = (",0.00123456789012345" + "0" * 180) * 700
    header = "time," + ",".join(f"load {number}" for number in range(700))
    frame = read_profiles(saved(header, f"2025-06-13 00:00{cells}", f"2025-06-13 00:15{cells}"))
    assert frame.shape == (2, 700) and (frame == 0.00123456789012345).all().all()


def test_too_many_rows_are_refused_before_any_is_kept(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    monkeypatch.delattr(decoding, "_records")
    assert "at least 4 rows" in refusal(saved("a", "1", "2", "3"))
