"""Studies on files as users have them, and what `check` makes of implausible input."""

from datetime import date

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.study.cli import main
from pp_bess_mpc.study.running import open_study
from tests.study.test_study_profiles import kilo, opened, rows
from tests.support.studies import LOAD, ROOT, SAMPLE, run, write_study

HOUR = pd.Timedelta(hours=1)
EXPORTS = ROOT / "tests" / "samples" / "profiles"
NEW_HEADER = '"Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"'


def price_at(moment):
    """Both depend on the moment alone, and repeat after no whole number of days."""
    return 20.25 + moment.value // HOUR.value * 37 % 101


def load_at(moment):
    return 3 + moment.value // HOUR.value * 7 % 13


def old_layout(hours, zone="Europe/Berlin", name="CET/CEST"):
    """Spans on the wall clock, with an empty row for the hour that does not exist."""
    lines = [f'"MTU ({name})","Day-ahead Price [EUR/MWh]","Currency","BZN|XX"']
    walls = hours.tz_convert(zone).tz_localize(None)
    for hour, wall, before in zip(hours, walls, [walls[0], *walls], strict=False):
        for start, price in [(wall - HOUR, "")] * (wall - before > HOUR) + [(wall, price_at(hour))]:
            lines.append(f'"{start:%d.%m.%Y %H:%M} - {start + HOUR:%d.%m.%Y %H:%M}","{price}","EUR"')
    return lines


def printed_layout(hours):
    """The old workbook's: each day under its own date and headings."""
    lines, today = ["Day-ahead Prices", "Times in CET/CEST"], ""
    for line in old_layout(hours)[1:]:
        day, start, _, _, end, price, _ = line.replace('"', "").replace(",", " ").split(" ")
        lines += ["", day, "MTU,Day-ahead Price", ",[EUR / MWh]"] * (day != today) + [f"{start} - {end},{price}"]
        today = day
    return lines


def new_layout(hours, sequences=("Without Sequence",), minutes=60, zone="Europe/Berlin", name="CET/CEST"):
    """Spans between true moments, with the zone named only beside a change."""

    def written(moment):
        is_beside = (moment - 1.01 * HOUR).utcoffset() != (moment + HOUR).utcoffset() and moment.hour > 1
        return f"{moment:%d/%m/%Y %H:%M:%S}" + f" ({moment.tzname()})" * is_beside

    step = pd.Timedelta(minutes=minutes)
    return [f'"MTU ({name})",{NEW_HEADER}'] + [
        f'"{written(start)} - {written(start + step)}","BZN|XX","{sequence}","{price_at(start) + 500 * other}","",""'
        for start in pd.date_range(hours[0], hours[-1] + HOUR - step, freq=step).tz_convert(zone)
        for other, sequence in enumerate(sequences)
    ]


def library_layout(hours):
    """The file library's: tabs, UTC, every area, and the time of the last update."""
    return ["DateTime(UTC)\tResolutionCode\tAreaCode\tMapCode\tPrice[Currency/MWh]\tCurrency\tUpdateTime(UTC)"] + [
        f"{hour:%Y-%m-%d %H:%M:%S}\tPT60M\t10Y{area}\t{area}\t{price_at(hour) + extra}\tEUR\t2025-12-01 13:26:14"
        for area, extra in (("YY", 500), ("XX", 0))
        for hour in hours
    ]


LAYOUTS = {
    "old": (old_layout, {}),
    "old in UTC": (lambda hours: old_layout(hours, "UTC", "UTC"), {}),
    "old in eastern time": (lambda hours: old_layout(hours, "Europe/Athens", "EET/EEST"), {}),
    "old with the zone in each cell": (
        lambda hours: [line.replace(" (CET/CEST)", "").replace(':00",', ':00 (CET)",') for line in old_layout(hours)],
        {},
    ),
    "old, saved again": (lambda hours: ['"' + line.replace('"', '""') + '"' for line in old_layout(hours)], {}),
    "old, day by day": (printed_layout, {}),
    "new": (new_layout, {}),
    "new in quarter-hours": (lambda hours: new_layout(hours, minutes=15), {}),
    "new in UTC": (lambda hours: new_layout(hours, zone="UTC", name="UTC"), {}),
    "new with a change of step": (lambda hours: new_layout(hours[:-9]) + new_layout(hours[-9:], minutes=15)[1:], {}),
    "new with two auctions": (
        lambda hours: new_layout(hours, ("Sequence 1", "Sequence 2")),
        {"by": "Sequence", "column": "Sequence 1"},
    ),
    "library": (library_layout, {"by": "MapCode", "column": "XX"}),
}


def priced_study(folder, layout, hours):
    write, keys = LAYOUTS[layout]
    local = hours.tz_convert("Europe/Berlin")
    load = "time;House\n" + "".join(f"{hour:%d.%m.%Y %H:%M};{load_at(hour)}\n" for hour in local)
    changes = {
        "profiles": [LOAD | {"reactive": "constant"}],
        "period.timezone": "Europe/Berlin",
        "controller.type": "idle",
        "controller.objective.buy": {"file": "prices.csv", "unit": "per_MWh", **keys},
    }
    return write_study(folder, changes, {"load.csv": load, "prices.csv": "\n".join(write(hours))})


@pytest.fixture(scope="module")
def import_mw():
    """By the house's load in kW, from plain load flows."""
    net, found = pp.from_json(SAMPLE / "net.json"), {}
    for kw in range(3, 16):
        net.load.loc[0, "p_mw"] = kw / 1000
        pp.runpp(net)
        found[kw] = net.res_ext_grid.p_mw.sum()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_bill_across_both_clock_changes(tmp_path, layout, import_mw):
    """The files reach from March to October. The nights of the two changes are run, and the rest is compared."""
    hours = pd.date_range("2025-03-29 22:00", "2025-10-26 12:00", freq="h", tz="UTC")
    study = open_study(priced_study(tmp_path, layout, hours), None, None)
    assert list(study.steps) == list(hours) and kilo(study) == list(map(load_at, hours))
    assert study.controller.objective.buy.tolist() == list(map(price_at, hours))
    for night in (hours[:6], hours[-15:-9]):
        assert night[0].tz_convert("Europe/Berlin").utcoffset() != night[-1].tz_convert("Europe/Berlin").utcoffset()
        period = f"period = {{timezone = 'Europe/Berlin', start = {night[0].isoformat()}}}"
        lines = [line for line in (tmp_path / "study.toml").read_text().splitlines() if not line.startswith("period")]
        (tmp_path / "study.toml").write_text("\n".join([*lines, period]))
        bill = sum(price_at(hour) * import_mw[load_at(hour)] for hour in night)
        assert run(tmp_path, len(night)).summary["cost"] == pytest.approx(bill, abs=1e-5)


def test_the_sample_of_format_2_means_the_same():
    result = run(SAMPLE.with_name("format-2"), None)
    assert list(result.steps.index) == list(pd.date_range("2025-06-02 10:00+02:00", periods=4, freq="30min"))
    assert result.steps.demand_mw.tolist() == pytest.approx([0.028, 0.034, 0.024, 0.034])
    assert result.steps.available_mw.tolist() == pytest.approx([0.010, 0.010, 0.012, 0.012])
    assert result.summary["cost"] == pytest.approx(0.5 * result.steps.grid_mw @ [200, 200, 300, 300])


def export(name, column, **keys):
    return {"profiles": [LOAD | {"file": str(EXPORTS / name), "columns": {column: "House"}, **keys}]}


def test_meter_readings_are_differenced_or_noted(tmp_path):
    study = opened(tmp_path, export("cumulative_register.csv", "Import kWh", unit="kWh", cumulative=True))
    assert kilo(study) == [0.8, 1, 1.2, 1.4, 1.6] * 2 + [0.8, 1]
    assert "cumulative=" in opened(tmp_path, export("cumulative_register.csv", "Import kWh", unit="kWh")).notes[0]
    with pytest.raises(bess.BessError, match="cumulative needs a unit such as kWh"):
        opened(tmp_path, export("cumulative_register.csv", "Import kWh", cumulative=True))


def test_a_study_that_misses_its_start_hears_of_the_stamps(tmp_path):
    changes = export("interval_ending.csv", "Valeur", unit="W") | {"period.start": date(2025, 6, 2)}
    with pytest.raises(bess.BessError, match=r"(?s)outside the data.*stamps='end'"):
        opened(tmp_path, changes)
    assert len(opened(tmp_path, changes | {"profiles.0.stamps": "end"}).steps) == 48


def test_a_log_takes_the_step_of_the_study(tmp_path):
    changes = export("on_change_log.csv", "state", unit="W")
    with pytest.raises(bess.BessError, match=r"step_minutes in \[period\]"):
        opened(tmp_path, changes)
    assert kilo(opened(tmp_path, changes | {"period.step_minutes": 60})) == [1981120 / 3.6e6, 0.5]


def test_energies_keep_their_power_where_the_step_changes(tmp_path):
    text = rows("2025-01-01", 60, [4] * 6) + rows("2025-01-01 06:00", 30, [4] * 6).removeprefix("time,House\n")
    assert kilo(opened(tmp_path, {"profiles": [LOAD | {"unit": "kWh"}]}, {"load.csv": text})) == [4] * 12 + [8] * 6


def test_with_by_the_series_are_the_columns(tmp_path):
    study = opened(tmp_path, export("long_format.csv", "Injectie Nacht", unit="kWh", by="Register"))
    assert kilo(study) == [0.04 * number for number in range(8)]
    with pytest.raises(bess.BessError, match="its series: 'Afname Nacht', 'Injectie Nacht'"):
        opened(tmp_path, export("long_format.csv", "Volume", unit="kWh", by="Register"))


def test_a_zone_that_was_not_applied_is_noted(tmp_path):
    files = {"load.csv": rows("2025-06-02 10:00", 60, [4, 8]).replace("time", "time (EET/EEST)")}
    assert "load.csv is on the clock of Europe/Athens" in " ".join(opened(tmp_path, {}, files).notes)


@pytest.mark.parametrize(
    ("changes", "files", "expected"),
    [
        ({"batteries.0.sn_mva": 20, "batteries.0.max_e_mwh": 40}, {}, "3 times the rating of the branches"),
        ({"batteries": [{"bus": 0, "sn_mva": 20, "max_e_mwh": 40}]}, {}, "100 times the net's peak power"),
        ({"batteries.0.sn_mva": 1e-6, "batteries.0.max_e_mwh": 2e-6}, {}, "under a 10,000th"),
        ({"profiles.0.scale": 1e5}, {}, "under a 10,000th"),
        ({"batteries.0.max_e_mwh": 40}, {}, "lasts over 100 hours"),
        ({"batteries.0.max_e_mwh": 4e-5}, {}, "empty in under 3 minutes"),
        ({"batteries.0.soc_percent": 0.5}, {}, "under 1 % full"),
        ({"controller.objective.buy": 0.3}, {}, "buy is about 0.3 per MWh"),
        ({"controller.objective.buy": {"file": "prices.csv", "column": "Buy", "unit": "per_MWh"}}, {}, "per kWh"),
        ({"controller.objective.buy": 90_000}, {}, "very high"),
        ({"controller.objective": {"buy": 300, "peak": 15}}, {}, "price per kW."),
        ({"controller.objective": {"buy": 80, "sell": 300}}, {}, "sell is above buy"),
        ({"profiles.0.scale": 50}, {}, "10 times above"),
        ({"profiles.0.scale": 500}, {}, "several times the rating"),
        (export("cumulative_register.csv", "Import kWh"), {}, "names another unit"),
    ],
)
def test_the_implausible_is_noted(tmp_path, changes, files, expected):
    assert expected in " ".join(opened(tmp_path, changes, files).notes)


def test_the_plausible_is_not(tmp_path):
    forint = {"currency": "HUF", "controller.objective": {"buy": 90_000, "sell": 5000, "peak": 4e6, "wear": 9000}}
    for path in (write_study(tmp_path, forint), ROOT / "networks" / "small-feeder", SAMPLE.with_name("format-2")):
        assert [note for note in open_study(path, None, None).notes if "Check" in note] == []


def test_check_runs_the_first_step(tmp_path, capsys):
    changes = {"profiles": [LOAD | {"reactive": "constant"}], "controller.type": "idle"}
    net = pp.from_json(SAMPLE / "net.json")
    net.load.loc[0, "p_mw"] = 0.007
    pp.runpp(net)
    assert main(["check", str(write_study(tmp_path, changes, {"load.csv": rows("2025-01-01", 60, [7, 9e4])}))]) == 0
    assert f"{np.min(net.res_bus.vm_pu):.4f} to " in capsys.readouterr().out
    assert main(["check", str(write_study(tmp_path, changes, {"load.csv": rows("2025-01-01", 60, [9e4, 7])}))]) == 1
    out, err = capsys.readouterr()
    assert "first step, 2025-01-01 00:00:00, diverges" in err and "ready" not in out
