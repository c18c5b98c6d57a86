"""The command line: what it prints, what it saves, and how it stops."""

import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
from test_study_support import ROOT, SAMPLE, stopping_at, write_study

import pp_bess_mpc as bess
from pp_bess_mpc.report import plots
from pp_bess_mpc.study.cli import main


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a short run's time."""
    monkeypatch.setattr(plots, "images", lambda *_: [])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_demo_as_a_module_prints_only_what_it_means_to(tmp_path):
    command = [sys.executable, "-m", "pp_bess_mpc", "demo", "--steps", "3"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Mean loss" in done.stdout and "report.html" in done.stdout
    notes = [
        line for line in done.stderr.splitlines() if line.strip() and "step/s" not in line and "s/step" not in line
    ]
    assert notes == [
        "Note: The weather is modelled, not measured: a clear sky with random clouds.",
        "Writing the report.",
    ]
    assert list((tmp_path / "demo-results").glob("*.png"))
    settings = bess.Result.load(tmp_path / "demo-results").settings
    assert (settings["step_minutes"], settings["horizon_steps"], settings["forecast"]) == (
        1,
        30,
        "MovingAverage(window=5)",
    )


def test_a_second_demo_gets_its_own_folder_and_takes_weather_and_a_controller(tmp_path, capsys, no_plots):
    times = pd.date_range("2025-06-02 05:00", periods=13, freq="h", name="time")
    pd.DataFrame({"ghi": 500.0, "temperature": 20.0}, times).to_csv("weather.csv")
    assert main(["demo", "--steps", "2"]) == 0
    capsys.readouterr()
    assert (
        main(["demo", "--steps", "2", "--weather", "weather.csv", "--controller", f"{ROOT}/controllers/paper.toml"])
        == 0
    )
    assert "modelled" not in "".join(capsys.readouterr())
    first, second = (bess.Result.load(tmp_path / name) for name in ("demo-results", "demo-2-results"))
    assert first.steps.available_mw.max() < 0.02 < 0.04 < second.steps.available_mw.min()
    assert (first.settings["formulation"], second.settings["formulation"]) == ("convex", "paper")


def test_a_result_is_replaced_only_when_asked(tmp_path, capsys, no_plots):
    path = str(write_study(tmp_path / "study"))
    assert main(["run", path, "--out", "out", "--steps", "1"]) == 0
    assert capsys.readouterr().err.count("Note: load 0 'House': Q follows P") == 1
    assert main(["run", "missing.toml", "--out", "out"]) == 1
    assert "already holds a result" in capsys.readouterr().err
    assert main(["run", path, "--out", "out", "--steps", "2", "--overwrite"]) == 0
    assert summary(tmp_path / "out")["steps"] == 2 and not summary(tmp_path / "out")["partial"]


def test_run_study_saves_on_the_same_terms(tmp_path, no_plots):
    path = write_study(tmp_path / "study")
    with pytest.warns(bess.BessWarning, match="Q follows P"):
        bess.run_study(path, steps=1, out="out")
        with pytest.raises(bess.BessError, match="already holds"):
            bess.run_study(path, out="out")
        result = bess.run_study(path, steps=2, out="out", overwrite=True)
    assert bess.Result.load("out").notes == result.notes and summary(tmp_path / "out")["steps"] == 2


@pytest.mark.parametrize(
    ("statement", "status", "steps"),
    [("import signal; signal.raise_signal(signal.SIGINT)", 130, 3), ("raise bess.BessError('It broke.')", 1, 2)],
)
def test_a_run_that_stops_keeps_its_steps(tmp_path, capsys, no_plots, statement, status, steps):
    path = write_study(tmp_path / "study", *stopping_at(2, statement))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["run", str(path), "--out", "out"]) == status
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert f"{steps} of 12 steps are saved in out, marked as partial" in capsys.readouterr().err
    assert summary(tmp_path / "out")["steps"] == steps and summary(tmp_path / "out")["partial"]


def test_a_diverged_step_is_recorded_and_shown(tmp_path, capsys, no_plots):
    text = "time,House\n2025-06-02 10:00,5\n2025-06-02 10:15,90000\n2025-06-02 10:30,5\n"
    assert main(["run", str(write_study(tmp_path / "study", files={"load.csv": text})), "--out", "out"]) == 0
    out, err = capsys.readouterr()
    assert "1 diverged" in out and "diverged in 1 of 3 steps" in err and "Check that it is in kW" in err
    assert "100 times above" in err and "MWh lost" in out and "Idle:" in out
    assert bess.Result.load("out").steps.converged.tolist() == [True, False, True]


def test_check_describes_a_study_and_writes_nothing(tmp_path, capsys):
    assert main(["check", str(SAMPLE)]) == 0
    assert "Its sweep has 4 cases" in capsys.readouterr().out and not list(tmp_path.iterdir())
    assert main(["check", str(write_study(tmp_path, {"sweep": {"batteries.sn_mva": [1, -1]}}))]) == 1
    assert "1 of the sweep's 2 cases are not valid" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["run", "nothing.toml"], "There is no file nothing.toml"),
        (["run", f"{SAMPLE}/load.csv"], "not valid TOML"),
        (["run", str(SAMPLE), "--out", f"{SAMPLE}/load.csv"], "is not a folder"),
        (["run", str(SAMPLE), "--steps", "0"], "steps is 0"),
        (["check", str(SAMPLE), "--controller", "nothing.toml"], "There is no file nothing.toml"),
        (["demo", "--weather", f"{SAMPLE}/load.csv"], "no irradiance"),
        (["sweep", str(SAMPLE), "--workers", "0"], "workers is 0"),
    ],
)
def test_bad_input_gives_one_line(tmp_path, capsys, arguments, expected):
    assert main(arguments) == 1
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and expected in err and not list(tmp_path.iterdir())


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"pp-bess-mpc {bess.__version__}\n"
