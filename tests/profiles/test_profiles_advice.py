"""Odd and damaged files: what the reader warns of, and that its advice works. All numbers are made up."""

import ast
import json
import random
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles import column_names, read_profiles
from tests.profiles.test_profiles_exports import BERLIN, SAMPLES, assert_series, days, refusal, saved, value  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error")
SHAPE = "time,load\n    2024-01-31 13:45,12.5"
QUARTER, HOUR = pd.Timedelta(minutes=15), pd.Timedelta(hours=1)


def table(times, values=None):
    values = map(value, range(len(times))) if values is None else values
    return ["time,a", *(f"{time:%Y-%m-%d %H:%M:%S},{one}" for time, one in zip(times, values, strict=True))]


def advice(message):
    """Each piece of advice as the options that it names, with those that follow "With that"."""
    pieces, follows = [], False
    for found in re.finditer(r"With that,|, pass ((?:\w+=(?:\[.*?\]|'[^']*'|[\w.]*\w)(?:, (?=\w+=))?)+)", message):
        if found[1]:
            call = ast.parse(f"f({found[1]})", mode="eval").body
            options = {one.arg: ast.literal_eval(one.value) for one in call.keywords}
            pieces.append((pieces.pop() if follows else {}) | options)
        follows = not found[1]
    return pieces


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda ends: ends.insert(3, ends[2] + pd.Timedelta(seconds=140)), {"step_minutes": 15}),
        (lambda ends: ends.delete([1, 40]), {"gaps": "interpolate"}),
        (lambda ends: ends[1:], {}),
        (lambda ends: ends[:-2], {}),
        (lambda ends: ends.insert(96, ends[-1] + QUARTER), {}),
    ],
)
def test_end_stamps_are_noticed_despite_odd_rows(saved, change, options):
    path = saved(*table(change(days("2025-05-13", 15, 1, None) + QUARTER)))
    with pytest.warns(BessWarning, match="stamps='end'"):
        read_profiles(path, **options)


@pytest.mark.parametrize("odd", [{30: -40}, {30: 5000}, {10: -3000, 50: -1}, {1: -2}])
def test_a_lone_wrong_reading_leaves_the_warning_and_the_total(saved, odd):
    levels = 3000 + np.cumsum([value(number) / 100 for number in range(72)])
    path = saved(*table(days("2025-05-13", zone=None), [level + odd.get(at, 0) for at, level in enumerate(levels)]))
    with pytest.warns(BessWarning, match="keeps rising.*cumulative=True"):
        read_profiles(path)
    with pytest.warns(BessWarning, match="was left out"):
        used = read_profiles(path, cumulative=True).a
    assert used.sum() == pytest.approx(levels[-1] - levels[0]) and used.between(0, 1.01).all()


def test_a_dropout_of_a_meter_is_a_gap_that_keeps_its_energy(saved):
    path = saved(*table(days("2025-05-13")[:6], [100, 101, 0, 0, 110, 112]))
    message = refusal(path, cumulative=True)
    assert advice(message) == [{"gaps": "interpolate"}] and "zero" not in message
    with pytest.warns(BessWarning, match="2 in all"):
        assert read_profiles(path, cumulative=True, gaps="interpolate").a.tolist() == [1, 3, 3, 3, 2]


def test_readings_a_few_seconds_late_keep_their_total(saved):
    times = days("2025-05-13")[:5] + pd.to_timedelta([43, 8, 38, 1, 22], unit="s")
    used = read_profiles(saved(*table(times, [100, 101, 103, 106, 110])), cumulative=True, step_minutes=60).a
    assert used.sum() == pytest.approx(10) and list(used.index.hour) == [0, 1, 2, 3]


def test_a_counter_that_restarts_each_day_has_no_stray_readings(saved):
    made = np.tile(np.r_[np.zeros(7), 1, 3, 5, 6, 5, 3, 1, np.zeros(10)], 3) * np.repeat([1, 1.2, 0.4], 24)
    path = saved(*table(days("2025-05-13"), made.reshape(3, 24).cumsum(axis=1).ravel()))
    with pytest.warns(BessWarning, match=r"restart.*\(2 in all\)"):
        assert read_profiles(path, cumulative=True).a.tolist() == pytest.approx(made[1:])


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_the_hour_after_the_spring_change_may_go_by_the_old_clock(saved, minutes, stamps):
    times = days("2023-03-11", minutes, zone="America/Los_Angeles")
    wall = times.tz_localize(None) - HOUR * ((times.day == 12) & (times.hour == 3))
    path = saved(*table(wall + pd.Timedelta(minutes=minutes * (stamps == "end"))))
    assert_series(read_profiles(path, timezone="America/Los_Angeles", stamps=stamps), times)
    assert advice(refusal(path, timezone="-08:00", stamps=stamps)) == [{"timezone": "America/New_York"}]


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney"])
def test_the_zone_that_is_advised_has_the_files_clock_changes(saved, zone):
    times = days("2025-03-01", count=45, zone=zone)
    assert advice(refusal(saved(*table(times)))) == [{"timezone": zone}]


def test_a_missing_hour_on_another_night_is_a_gap(saved):
    assert advice(refusal(saved(*table(days("2025-03-17").delete(26))))) == [{"gaps": "interpolate"}]


def test_no_offset_is_advised_for_a_skipped_hour_that_is_filled_with_zero(saved):
    times = days("2025-03-29", zone=None)
    path = saved(*table(times, [0 if at == 26 else value(at) for at in range(72)]))
    assert advice(refusal(path, **BERLIN)) == []


def test_advice_names_all_the_options_that_the_file_needs(saved):
    times = days("2025-10-25", 15)
    header, *rows = table(times.tz_localize(None) + QUARTER, [100 + number % 7 for number in range(len(times))])
    path = saved(header, *rows[:108], *rows[112:], *rows[108:112])
    (options,) = advice(refusal(path))
    assert options == {"timezone": "Europe/Berlin", "stamps": "end"}
    with pytest.warns(BessWarning, match="sorted"):
        frame = read_profiles(path, **options)
    assert list(frame.index) == list(times) and frame.a.tolist() == [100 + number % 7 for number in range(len(times))]


def test_an_option_that_only_leads_to_another_fault_is_not_named(saved):
    message = refusal(saved("time,a", "01/02/2024 00:00,1", "01/02/2024 01:00,about 2"))
    assert "dayfirst" not in message and "holds 'about 2'" in message
    assert "gaps" not in refusal(
        saved(*table(pd.to_datetime(["2024-03-14", "2024-03-15", "2024-03-16", "2042-03-17"])))
    )


@pytest.mark.parametrize("word", ["-", "to", "bis"])
@pytest.mark.parametrize("kinds", [["Delivered"], ["Delivered", "Received"]])
def test_blocks_under_their_own_headings(saved, word, kinds):
    times, lines = days("2025-10-25"), []
    for day in (25, 26, 27):
        for scale, kind in enumerate(kinds, 1):
            lines += [f"Data for day {day},,", f"Energy {kind} period,{kind} (kWh),Quality"]
            lines += [
                f"{time:%Y-%m-%d %H:%M} {word} {time + HOUR:%Y-%m-%d %H:%M},{scale * value(at)},"
                for at, time in enumerate(times)
                if time.day == day
            ]
            lines += ["Total,999,", ",,"]
    frame = read_profiles(path := saved(*lines), **BERLIN)
    assert_series(frame, times)
    assert frame.sum().tolist() == [scale * frame.iloc[:, 0].sum() for scale in range(1, len(kinds) + 1)]
    assert list(read_profiles(path, columns=[last := f"{kinds[-1]} (kWh)"], **BERLIN)) == [last]
    lines[-3] = lines[-3].rstrip(",") + "x"
    assert f"row {len(lines) - 2}, column {last!r}" in refusal(saved(*lines), **BERLIN)


def test_a_row_of_words_among_the_data_is_no_heading(saved):
    header, *rows = table(days("2025-05-13"))
    assert "row 12" in refusal(saved(header, *rows[:10], "logger,offline", *rows[10:]), gaps="zero")


def test_a_first_row_without_its_time_is_no_row_of_names(saved):
    header, _, *rows = table(days("2025-05-13"))
    assert "row 2, column 'time'" in refusal(saved(header, "unknown,0.5", *rows))


def test_tabs_that_only_line_the_columns_up(saved):
    rows = [f"\t{hour + 1}\t\t{value(hour)}\t\t{'' if hour == 5 else hour % 3}\t\t7" for hour in range(24)]
    frame = read_profiles(saved("2025-05-13\t\t\tOutput", "\tHour\t\tGEO\tWIND TOTAL\t\tPV", *rows), gaps="keep")
    assert_series(frame, days("2025-05-13", count=1, zone=None))
    assert list(frame) == ["GEO", "WIND TOTAL", "PV"] and (frame.PV == 7).all() and frame.isna().sum().sum() == 1
    assert read_profiles(saved("a\tb\tc", "1\t\t3", "2\t\t4")).to_dict("list") == {"a": [1, 2], "c": [3, 4]}


@pytest.mark.parametrize(
    "lines",
    [
        ["Prices;15/05/2023", ";" + ";".join(map(str, range(1, 25))), "North" + ";1,5" * 24, "South" + ";2,5" * 24],
        ["Meter," + ",".join(f"{hour}:00" for hour in range(24)), "North" + ",1.5" * 24],
        ["time,a", "1,2,3", "4,5,6"],
        ["time,a", "day 1 at 0:00,1.5", "day 1 at 1:00,2.5"],
        ['{"a": [{"x": 1}, {"x": 2}], "b": [{"x": 1}, {"x": 2}]}'],
        ["Dear customer,", "your data follow by post."],
    ],
)
def test_a_shape_that_is_not_read_shows_the_one_that_is(saved, lines):
    message = refusal(saved(*lines))
    assert SHAPE in message and "=" not in message


def test_the_one_list_of_records_in_a_json_file(saved):
    times = days("2025-05-13", count=1, zone=None)
    records = [{"date": str(time), "value": value(number)} for number, time in enumerate(times)]
    assert_series(read_profiles(saved(json.dumps({"energy": {"unit": "Wh", "values": records}}, indent=1))), times)


def epw(saved, location, column, code):
    lines = (SAMPLES / "weather.epw").read_text().splitlines()
    cells = lines[10].split(",")
    cells[column] = code
    return saved(location or lines[0], *lines[1:10], ",".join(cells), *lines[11:])


@pytest.mark.parametrize(("name", "column", "code"), [("albedo", 32, "999"), ("atmospheric_pressure", 9, "999999")])
def test_a_weather_files_code_for_no_reading_is_a_gap(saved, name, column, code):
    path = epw(saved, None, column, code)
    assert read_profiles(path, columns=[name], gaps="keep")[name].isna().tolist() == [at == 2 for at in range(24)]
    assert name not in (frame := read_profiles(path)) and frame.ghi.sum() == 2526


def test_the_hours_of_an_epw_from_pvgis_are_in_utc(saved):
    path = epw(saved, "LOCATION,unknown,-,unknown,ECMWF/ERA,unknown,45.0,8.0,1,250", 32, "0")
    assert read_profiles(path).index[0] == pd.Timestamp("2001-01-01 00:00Z")


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("kind", ["index", "column", "parquet"])
def test_a_dataframe_or_a_parquet_file(tmp_path, zone, kind):
    times = days("2025-10-25", zone=zone)
    source = pd.DataFrame({"a": [value(at) for at in range(len(times))], "7": 1.234, "note": "fine"}, times)
    if kind == "parquet":
        pytest.importorskip("pyarrow")
        source.to_parquet(source := tmp_path / "meter.parquet")
        assert column_names(source) == ["a", "7", "note"]
    frame = read_profiles(source.reset_index() if kind == "column" else source)
    assert_series(frame, times)
    assert str(frame.index.tz) == str(zone) and list(frame) == ["a", "7"] and (frame["7"] == 1.234).all()


def test_a_dataframe_is_checked_as_a_file_is():
    frame = pd.DataFrame([[1, 2], [None, None], [3, 6]])
    with pytest.raises(BessError, match="2 values are missing"):
        read_profiles(frame)
    assert read_profiles(frame, gaps="interpolate").to_dict("list") == {"0": [1, 2, 3], "1": [2, 4, 6]}


def test_parquet_without_pyarrow(saved, monkeypatch):
    for name in ("pyarrow", "fastparquet"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "pip install pyarrow" in refusal(saved("PAR1"))


_JUNK = [
    "",
    "0",
    "-1",
    "1e999",
    "99999999999999999999",
    "x",
    '"',
    ",",
    ";",
    "\t",
    " ",
    "24:00",
    "31.02.2025",
    "é",
    "\0",
]


def damaged(text, draw):
    """The text with a line, a word or a character lost, doubled, moved or replaced, or with its end cut off."""
    pieces = re.findall(draw.choice([r".*\n?", r"[^,;\n]+|[,;\n]", r"\w+|\W", r"(?s)."]), text) or [""]
    at, other = draw.randrange(len(pieces)), draw.randrange(len(pieces))
    pieces[at : draw.choice([at + 1] * 6 + [at, at + 5, len(pieces)])] = draw.choice(
        [[], [pieces[at]] * 2, [pieces[other]], [draw.choice(_JUNK)]]
    )
    return "".join(pieces)


@pytest.mark.parametrize("sample", sorted(SAMPLES.iterdir()), ids=lambda path: path.name)
def test_a_damaged_sample_gives_a_frame_or_advice_that_works(tmp_path, sample, seeds=range(8)):
    choices = [{}, {}, BERLIN, {"gaps": "interpolate"}, {"step_minutes": 60}, {"stamps": "end"}, {"cumulative": True}]
    choices += [{"year": 2024}, {"gaps": "keep"}, {"by": "column_2"}]
    path = tmp_path / sample.name
    for seed in seeds:
        draw, text = random.Random(f"{sample.name} {seed}"), sample.read_text("utf-8")
        for _ in range(draw.randint(1, 3)):
            text = damaged(text, draw)
        path.write_text(text, "utf-8")
        options = draw.choice(choices) | draw.choice(choices)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BessWarning)
            try:
                frame = read_profiles(path, **options)
            except BessError as error:
                first = advice(str(error))[:1]
                if not first:
                    continue
                frame = read_profiles(path, **options | first[0])
        assert len(frame) and frame.index.is_monotonic_increasing and (frame.dtypes == "float64").all(), seed
