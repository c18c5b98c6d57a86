"""Layouts, numbers, columns and gaps in text files and workbooks."""

import re
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.profiles import column_names, read_profiles
from pp_bess_mpc.profiles import size_caps as limits
from pp_bess_mpc.profiles.files import cell_grid as grid

pytestmark = pytest.mark.filterwarnings("error")

T0, T1, T2 = "2024-03-14 00:00", "2024-03-14 00:15", "2024-03-14 00:30"
BODY = f"{T0},1.25,0\n{T1},1234.5,0.5\n{T2},-2.75,2\n"
CLEAN = "time,load,pv\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = {"load": [1.25, 1234.5, -2.75], "pv": [0, 0.5, 2]}
ROWS = [["time", "load", "pv"]] + [
    [datetime(2024, 3, 14, 0, minute), *values] for minute, *values in zip((0, 15, 30), *VALUES.values(), strict=True)
]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "profile.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "profile.xlsx")
        return tmp_path / "profile.xlsx"

    return save


def assert_clean(frame):
    assert frame.to_dict("list") == VALUES
    assert list(frame.index) == list(pd.to_datetime([T0, T1, T2]))
    assert (frame.dtypes == "float64").all()


def refusal(path, **options):
    with pytest.raises(BessError, match=re.escape(path.name)) as caught:
        read_profiles(path, **options)
    return str(caught.value)


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page in a title": ("Zählerstände\n" + CLEAN).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    **{f"minus as {form}": CLEAN.replace("-2.75", form) for form in ("\u22122.75", "(2.75)", "2.75-", "-275e-2")},
    "declared separator": "sep=;\n" + GERMAN,
    "preamble": "Site report\nExported,2024-04-01\nPeak,5.5\nMeter,12,3\n\n" + CLEAN,
    "long preamble": "".join(f"Setting {n},{n}\n" for n in range(20)) + CLEAN,
    "footer": CLEAN + "Total,1233,2.5\n\n2024-04-01\nPage 1 of 1",
    "blank rows": CLEAN.replace(T1, "\n,,\n  \n" + T1) + ",,\n",
    "units": "time,load,pv\n,kW,[kW]\n" + BODY,
    "groups": ",Site A,\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "remarks": f'time,load,note,pv\n{T0},1.25,"a, b\nc",0\n{T1},1234.5,5" pipe,0.5\n{T2},-2.75,,2\n',
    "row counter": f",time,load,pv\n0,{T0},1.25,0\n1,{T1},1234.5,0.5\n2,{T2},-2.75,2\n",
    "newest first": "time,load,pv\n" + "".join(reversed(BODY.splitlines(True))),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_variant_reads_like_the_clean_file(saved, content):
    assert_clean(read_profiles(saved(content)))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (" 0.5 \n 1.5 \n", {"column_1": [0.5, 1.5]}),
        ("load\n1,5\n2,5\n", {"load": [1.5, 2.5]}),
        ("0,05\n1,25\n", {"column_1": [0.05, 1.25]}),
        ("a,b\n1,5\n2,5\n", {"a": [1, 2], "b": [5, 5]}),
        ("0.5 2\n1.5 3\n", {"column_1": [0.5, 1.5], "column_2": [2, 3]}),
        ("Load\n1 234\n2 345\n", {"Load": [1234, 2345]}),
        ("Rating,5\na,b\n1,2\n3,4\nSum,6\n", {"a": [1, 3], "b": [2, 4]}),
        (f"time,7,12\n{T0},1,2\n{T1},3,4\n", {"7": [1, 3], "12": [2, 4]}),
        (f"{T0},1\n{T1},3\n", {"column_2": [1, 3]}),
        (f",A,,B\ntime,p,q,p\n{T0},1,2,3\n", {"A p": [1], "A q": [2], "B p": [3]}),
        ("time,a\n36000,1\n36060,2\n", {"time": [36000, 36060], "a": [1, 2]}),
    ],
)
def test_headers(saved, content, expected):
    assert read_profiles(saved(content)).to_dict("list") == expected


@pytest.mark.parametrize("content", [",0,1\n0,5.5,6\n1,7,8\n", "0,1\n5.5,6.0\n7,8\n"])
def test_default_names_of_pandas(saved, content):
    with pytest.warns(BessWarning, match="row 1 was taken as column names"):
        assert read_profiles(saved(content)).to_dict("list") == {"0": [5.5, 7], "1": [6, 8]}


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("a;b\n1.234;5\n", [1.234, 5], [1234, 5]),
        ("a\tb\n1,234\t5\n", [1234, 5], [1.234, 5]),
        ("1,5\n2,5\n", [1, 5], [1.5]),
        ("Load, kW\n1,5\n2,5\n", [1, 5], [1.5]),
    ],
)
def test_decimal_settles_an_ambiguous_mark(saved, content, point, comma):
    path = saved(content)
    assert "decimal=" in refusal(path)
    assert read_profiles(path, decimal=".").iloc[0].tolist() == point
    assert read_profiles(path, decimal=",").iloc[0].tolist() == comma


def test_any_cell_can_prove_the_decimal_mark(saved):
    assert read_profiles(saved("a;b\n1.234;0,5\n"), columns=["a"]).a.tolist() == [1234]
    late = "a;b\n" + "1,234;1\n" * 1502 + "0,5;1\n" + "1,234;1\n" * 1000
    assert read_profiles(saved(late)).a[0] == 1.234


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (CLEAN.replace("1.25", "about 1.25"), {"gaps": "zero"}, "row 2, column 'load' holds 'about 1.25'"),
        (CLEAN.replace("1.25", "10²"), {}, "holds '10²'"),
        (CLEAN.replace("1234.5", "1,234.5"), {}, "row 3 has 4 cells"),
        (GERMAN.replace("0,5", "0.5"), {}, "row 3, column 'pv' holds '0.5' but row 2"),
        ("a;b\n0,5;1\n", {"decimal": "."}, "not a number with decimal='.'"),
        (CLEAN.replace(T0, "2024-03-14 0x:00"), {}, "row 2, column 'time'"),
        (CLEAN + "2024-03", {"gaps": "keep"}, "row 5, column 'time'"),
        ("a,b\nx,1\n2,3\n4,5\n", {}, "row 2, column 'a' holds 'x'"),
        ("a\n1\n2\noffline\n", {}, "row 4, column 'a' holds 'offline'"),
        ("a\n1\n\n2\n3\n", {}, "row 3, column 'a' is empty"),
        (CLEAN.replace("pv", "load"), {}, "columns 2 and 3 are all named 'load'"),
        (CLEAN.replace(",0.5", ',"0.5'), {}, "row 3 opens a quotation mark"),
        (CLEAN, {"columns": ["laod"]}, "did you mean 'load'?"),
        (CLEAN, {"columns": []}, "no column of values"),
        (CLEAN, {"gaps": "fill"}, "'interpolate'"),
        (CLEAN, {"encoding": "klingon"}, "encoding='klingon'"),
        (CLEAN, {"timezone": "Berlin"}, "timezone='Berlin'"),
        (CLEAN, {"sheet": "Data"}, "no sheets"),
        (CLEAN, {"step_minutes": 0}, "step_minutes=0"),
        ("Load 1\n1 234\n2 345\n", {}, "could be one number or two"),
        ("", {}, "no rows of numbers"),
        ("time,load\n", {}, "no rows of numbers"),
        (b"\x89PNG\r\n\x1a\n\x00abcdefgh", {}, "binary"),
        (b"\xd0\xcf\x11\xe0", {}, "xls"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
    ],
)
def test_refusal_names_the_cause(saved, content, options, words):
    assert words in refusal(saved(content), **options)


def test_missing_file(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2\n\n3,4\n5,6\n", "row 3 is blank"),
        ("a\n\n1\n2\n", "row 2 is blank"),
        (CLEAN + ",1233,2.5\n", "row 5 has no time"),
        ("a,b\n1,5 kW\n2,6 kW\n", "taken as text: row 2, column 'b'"),
    ],
)
def test_what_is_left_out_in_doubt_gets_a_warning(saved, content, words):
    with pytest.warns(BessWarning, match=words):
        read_profiles(saved(content))


def test_encoding_matters_only_for_names(saved):
    path = saved(CLEAN.replace("load", "Нагрузка").encode("cp1251"))
    assert "encoding=" in refusal(path)
    assert list(read_profiles(path, encoding="cp1251")) == ["Нагрузка", "pv"]
    assert read_profiles(path, columns=["pv"]).pv.tolist() == VALUES["pv"]
    path = saved(CLEAN.replace("load", "Süd").encode("cp1252"))
    assert list(read_profiles(path, columns=["süd"])) == ["süd"]
    with pytest.warns(BessWarning, match="cp1252"):
        assert list(read_profiles(path)) == ["Süd", "pv"]


def test_columns_are_matched_loosely_and_alone_checked(saved):
    path = saved(f"time, Load  1 ,bad,PV\n{T0},1,n/a,3\n{T1},2,7,4\n")
    frame = read_profiles(path, columns=["pv", "LOAD 1"])
    assert list(frame.to_dict("list").items()) == [("pv", [3, 4]), ("LOAD 1", [1, 2])]
    assert column_names(path) == ["Load 1", "bad", "PV"]


@pytest.mark.parametrize("name", ["empty", "note", "flag"])
def test_column_without_numbers_fails_only_when_asked_for(saved, name):
    path = saved(f"time,a,empty,note,flag\n{T0},1,,meter A1,True\n{T1},2,,fine,False\n")
    assert list(read_profiles(path)) == ["a"]
    assert f"column {name!r} has no numbers" in refusal(path, columns=[name], gaps="zero")
    assert read_profiles(path, columns=[name], gaps="keep")[name].isna().all()


@pytest.mark.parametrize("mark", ["", "n/a", "-", "#DIV/0!", "NaN", "inf", "-9999", "offline"])
def test_gap_is_reported_by_row_and_column(saved, mark):
    message = refusal(saved("Title\n\n" + CLEAN.replace("1234.5", mark)))
    assert "row 5, column 'load'" in message and mark in message and "gaps=" in message


def test_sentinel_among_like_values_is_a_value(saved):
    assert read_profiles(saved("a\n-950\n-999\n")).a.tolist() == [-950, -999]


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [("interpolate", [2, 2, 4, 6, 8]), ("zero", [0, 2, 0, 0, 8]), ("keep", [np.nan, 2, np.nan, np.nan, 8])],
)
def test_gaps_fill_cells_and_missing_rows(saved, gaps, expected):
    frame = read_profiles(saved(f"time,a\n{T0},\n{T1},2\n{T2},n/a\n2024-03-14 01:00,8\n"), gaps=gaps)
    np.testing.assert_array_equal(frame.a, expected)
    assert list(frame.index) == list(pd.date_range(T0, periods=5, freq="15min"))


def test_rows_keep_their_numbers_across_blocks(saved, monkeypatch):
    monkeypatch.setattr(grid, "CHUNK_CELLS", 70)
    content = "a,b\n" + "".join(f"{n}.5,{n}\n" for n in range(30))
    assert read_profiles(saved(content)).a.tolist() == [n + 0.5 for n in range(30)]
    assert "row 25, column 'a'" in refusal(saved(content.replace("23.5", "23.5x")))


def test_workbook_layouts(workbook):
    notes = [["About"], ["Version", 2]]
    assert_clean(read_profiles(workbook(Notes=notes, Data=[["Title"], [], *([None, *row] for row in ROWS)])))
    assert_clean(read_profiles(workbook(Data=[line.split(";") for line in GERMAN.splitlines()])))
    split = [[datetime(2024, 3, 14), time(0, row[0].minute), *row[1:]] for row in ROWS[1:]]
    assert_clean(read_profiles(workbook(Data=[["date", *ROWS[0]], *split, ["Total", None, 1233, 2.5]])))


def test_numeric_cells_need_no_decimal_mark(workbook):
    assert read_profiles(workbook(Data=[["a"], [1.234], ["0,5"]])).a.tolist() == [1.234, 0.5]


def test_sheet(workbook):
    path = workbook(Power=ROWS, Prices=[["price"], [30], [40]])
    assert "sheet= one of 'Power', 'Prices'" in refusal(path)
    assert "no sheet 'Cost'" in refusal(path, sheet="Cost")
    assert_clean(read_profiles(path, sheet="power"))
    assert column_names(path, sheet=1) == ["price"]
    assert read_profiles(path, columns=["price"]).price.tolist() == [30, 40]


def test_workbook_gap_names_sheet_and_row(workbook):
    path = workbook(Data=[[], *ROWS[:2], [ROWS[2][0], "#N/A", 1], ROWS[3]])
    assert "sheet 'Data': 1 value is missing: row 4, column 'load' holds '#N/A'" in refusal(path)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_LINE_CHARACTERS", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(saved, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    assert "limit" in refusal(saved(CLEAN))


def test_workbook_that_unpacks_too_far(workbook):
    path = workbook(Data=ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", " " * 20_000_000)
    assert "unpacks to" in refusal(path)


@pytest.mark.parametrize(
    ("name", "shape", "start", "first"),
    [
        ("user-files/erigrid_power*.csv", (673, 2), "2019-02-01 00:00:00", 0.031),
        ("user-files/erigrid_pv*.csv", (673, 2), "2019-02-01 00:00:00", 0),
        ("user-files/ieee_eulv*.txt", (1440, 1), "0", 0.036),
        ("user-files/midc*.txt", (1440, 5), "2018-10-14 00:00:00", -7.69272),
        ("user-files/pvgis*.csv", (14, 7), "2016-01-01 00:10:00", 0),
        ("user-files/serf*.csv", (2607, 1), "2022-03-18 04:33:00-07:00", -2.7098),
        ("weather/golden_bms_2012*.csv", (1440, 2), "2012-05-17 00:01:00-07:00", 0),
        ("weather/golden_bms_2023*.csv", (1440, 1), "2023-06-18 00:00:00-07:00", 0.3),
        ("weather/tucson*.csv", (1440, 2), "2018-10-18 00:00:00-07:00", 0),
    ],
)
def test_public_file(data_dir, name, shape, start, first):
    (path,) = data_dir.glob(name)
    frame = read_profiles(path)
    assert (frame.shape, str(frame.index[0]), frame.iloc[0, 0]) == (shape, start, first)
    skipped = 8 if "pvgis" in name else 0
    plain = pd.read_csv(path, skiprows=skipped, nrows=shape[0], header=None if "ieee" in name else 0)
    np.testing.assert_allclose(frame, plain.select_dtypes("number").dropna(axis=1, how="all"))
