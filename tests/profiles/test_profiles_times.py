"""Times, time zones and resampling."""

import numpy as np
import pandas as pd
import pytest

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles import read_profiles, resample

pytestmark = pytest.mark.filterwarnings("error")

AUTUMN = [f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)]
SPRING = [f"2024-03-31 0{hour}:00" for hour in (0, 1, 3, 4)]


@pytest.fixture
def read(tmp_path):
    """Read a file with the given times, whose column `a` counts the rows from 1."""

    def write_and_read(stamps, header="time", **options):
        path = tmp_path / "times.csv"
        path.write_text(f"{header};a\n" + "".join(f"{stamp};{row}\n" for row, stamp in enumerate(stamps, 1)))
        return read_profiles(path, **options)

    return write_and_read


def shown(frame, form="%Y-%m-%d %H:%M%z"):
    return list(frame.index.strftime(form))


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("time", ["2024-03-14T23:00:00.000", "2024-03-15"]),
        ("time", ["2024/3/14 23:00", "2024/3/14 24:00"]),
        ("time", ["14.03.24 23.00", "15.03.24 00.00"]),
        ("time", ["3/14/2024 11:00 PM", "3/15/2024 12:00 AM"]),
        ("time", ["Thu, 14 Mar 2024 23:00", "Fri, 15 Mar 2024 00:00"]),
        ("time", ["March 14, 2024 11 pm", "March 15, 2024 12 am"]),
        ("time", ["20240314:2300", "20240315:0000"]),
        ("time", ["202403142300", "202403150000"]),
        ("time", ["45365,95833", "45366"]),
        ("time", ["2024-03-14 23:00", "2024-03-15 00:00"]),
        ("MTU", ["14.03.2024 23:00 - 15.03.2024 00:00", "15.03.2024 00:00 - 15.03.2024 01:00"]),
        ("MTU", ["14.03.2024 23:00-00:00", "15.03.2024 00:00-01:00"]),
        ("Datum;von;bis", ["14.03.2024;23:00;00:00", "15.03.2024;00:00;01:00"]),
        ("Date;Hour", ["2024-03-14;23", "2024-03-15;0"]),
        ("Year;Month;Day;Hour;Minute", ["2024;3;14;23;0", "2024;3;15;0;0"]),
    ],
)
def test_spellings(read, header, stamps):
    frame = read(stamps, header)
    assert list(frame.index) == [pd.Timestamp(2024, 3, 14, 23), pd.Timestamp(2024, 3, 15)]
    assert frame.to_dict("list") == {"a": [1, 2]}


def test_hours_counted_from_one_start_at_midnight(read):
    assert list(read([f"2024-03-14;{hour}" for hour in range(1, 25)], "date;hour").index.hour) == list(range(24))


def test_midnight_that_closes_a_day(read):
    frame = read([f"2024-03-14;{clock}" for clock in ("06:00", "12:00", "18:00", "00:00")], "date;time")
    assert shown(frame, "%d %H") == ["14 06", "14 12", "14 18", "15 00"]


def test_times_without_dates_give_steps(read):
    frame = read(["23:00", "23:30", "00:00", "00:30"], step_minutes=60)
    assert frame.a.to_dict() == {0: 1.5, 1: 3.5}


def test_dayfirst(read):
    stamps = ["01/02/2024 00:00", "01/02/2024 01:00"]
    with pytest.raises(BessError, match=r"row 2, column 'time' holds '01/02/2024 00:00'.*dayfirst="):
        read(stamps)
    assert read(stamps, dayfirst=True).index[0].month == 2
    assert read(stamps, dayfirst=False).index[0].month == 1
    assert read(stamps, "Date (MM/DD/YYYY)").index[0].month == 1


@pytest.mark.parametrize(
    "stamps",
    [
        ["01/02/2024 12:00", "02/02/2024 00:00", "02/02/2024 12:00"],
        ["02/01/2024 12:00", "02/02/2024 00:00", "02/02/2024 12:00"],
        ["01/02/2024", "08/02/2024", "15/02/2024"],
        ["01.02.2024 00:00"],
    ],
)
def test_date_order_from_evidence(read, stamps):
    assert read(stamps).index[0].date().isoformat() == "2024-02-01"


@pytest.mark.parametrize(
    ("stamps", "options", "pattern"),
    [
        (["01/01/2024", "02/01/2024", "03/01/2024"], {}, "dayfirst="),  # days or months
        (["13/01/2024", "14/01/2024"], {"dayfirst": False}, "row 2.*dayfirst=False"),
        (["2023-02-28", "2023-02-29"], {}, "row 3.*not a date"),
        (["01/01 00:15", "01/01 00:30"], {}, "row 2.*not a known form of time"),
        (["2024-03-14 00:00Z", "2024-03-14 01:00"], {}, "row 3.*UTC offset"),
        ([f"2024-03-14 10:{minute}" for minute in (10, 20, 30, 37)], {"gaps": "zero"}, "row 5.*evenly"),
        ([f"2024-03-14 10:{minute}" for minute in (10, 20, 40)], {}, "row 4.*20 minutes after row 3.*gaps="),
        (["2024-03-14 10:00", "2024-03-14 10:01", "2204-03-14 10:02"], {"gaps": "zero"}, "row 4.*limit"),
        (AUTUMN, {}, "row 4.*same time as row 3.*timezone="),
        (SPRING, {}, "row 4.*timezone="),
        (["2024-03-31 01:00", "2024-03-31 02:00"], {"timezone": "Europe/Berlin"}, "row 3.*skipped"),
        (["2024-01-01", "2024-12-01"], {"step_minutes": 0.001}, "times.csv.*limit"),
    ],
)
def test_refusals(read, stamps, options, pattern):
    with pytest.raises(BessError, match=pattern):
        read(stamps, **options)


def test_timezone_places_the_daylight_saving_hours(read):
    autumn = read(AUTUMN, timezone="Europe/Berlin")
    assert shown(autumn, "%H%z") == ["01+0200", "02+0200", "02+0100", "03+0100"]
    assert autumn.a.tolist() == [1, 2, 3, 4]
    assert read(AUTUMN[::-1], timezone="Europe/Berlin").a.tolist() == [4, 3, 2, 1]
    assert shown(read(SPRING, timezone="Europe/Berlin"), "%H%z") == ["00+0100", "01+0100", "03+0200", "04+0200"]
    assert read(SPRING, timezone="Europe/Berlin", step_minutes=120).a.tolist() == [1.5, 3.5]
    assert len(read(["2024-03-30", "2024-03-31", "2024-04-01"], timezone="Europe/Berlin")) == 3


def test_offsets(read):
    assert shown(read(["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00"]), "%H%z") == ["00+0000", "01+0000"]
    assert shown(read(["2024-10-27 02:00 CEST", "2024-10-27 02:00 CET"]), "%H%z") == ["00+0000", "01+0000"]
    assert shown(read(["2024-01-01T12:00-0330"])) == ["2024-01-01 12:00-0330"]
    assert shown(read(["2024-01-01T12:00Z"], timezone="Europe/Berlin")) == ["2024-01-01 13:00+0100"]
    assert shown(read(["2024-01-01 12:00"], "time (UTC)", timezone="+01:00")) == ["2024-01-01 13:00+0100"]
    assert shown(read(["1704110400"], "timestamp")) == ["2024-01-01 12:00+0000"]


def test_assumptions_are_announced(read):
    with pytest.warns(BessWarning, match="an hour was inserted"):
        assert read(SPRING, gaps="zero").a.tolist() == [1, 2, 0, 3, 4]
    with pytest.warns(BessWarning, match="sorted"):
        assert read(["2024-01-02", "2024-01-01", "2024-01-03"]).a.tolist() == [2, 1, 3]
    with pytest.warns(BessWarning, match="no times"):
        assert read(["7", "8"], "b", step_minutes=15).a.tolist() == [1, 2]


def quarter_hours(values):
    return pd.DataFrame({"a": values}, index=pd.date_range("2024-01-01", periods=len(values), freq="15min", unit="s"))


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (15, [2, 4, 8, 6]),
        (30, [3, 7]),
        (7.5, [2, 2, 4, 4, 8, 8, 6, 6]),
        (10, [2, 3, 4, 8, 7, 6]),
        (20, [2.5, 6, 6.5]),
        (45, [14 / 3, 6]),
    ],
)
def test_resample(step, expected):
    frame = resample(quarter_hours([2, 4, 8, 6]), step)
    np.testing.assert_allclose(frame.a, expected)
    assert frame.index[1] == pd.Timestamp("2024-01-01") + pd.Timedelta(minutes=step)


def test_resample_keeps_a_gap_local():
    np.testing.assert_array_equal(resample(quarter_hours([2, np.nan, 8, 6]), 30).a, [np.nan, 7])


def test_months_keep_their_lengths(read):
    assert read(["2023-01-01", "2023-02-01"], step_minutes=1440).a.tolist() == [1] * 31 + [2] * 28


@pytest.mark.parametrize("frame", [pd.DataFrame({"a": [1, 2]}), quarter_hours([1]), quarter_hours([1, 2])[::-1]])
def test_resample_needs_rising_times(frame):
    with pytest.raises(BessError, match="Resampling needs"):
        resample(frame, 5)


def test_a_last_step_that_is_covered_in_part_is_named(tmp_path):
    path = tmp_path / "load.csv"
    pd.Series([1.0, 2, 3, 4, 8], pd.date_range("2024-01-01", periods=5, freq="15min"), name="kw").to_csv(path)
    with pytest.warns(BessWarning, match="covers 25% of the last step"):
        assert read_profiles(path, step_minutes=60).kw.tolist() == [2.5, 8]
