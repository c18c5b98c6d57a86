"""The command line: what it prints, what it saves, and how it stops."""

import html
import json
import signal
import subprocess
import sys

import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.report.headline.verdict import verdict
from pp_bess_mpc.report.pictures import plots
from pp_bess_mpc.study.cli import main
from tests.support.studies import ROOT, SAMPLE, run, stopping_at, write_study


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a short run's time."""
    monkeypatch.setattr(plots, "images", lambda *_: [])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_result_is_replaced_only_when_asked(tmp_path, capsys, no_plots):
    path = str(write_study(tmp_path / "study"))
    assert main(["run", path, "--out", "out", "--steps", "1"]) == 0
    assert capsys.readouterr().err.count("Note: load 0 'House': Q follows P") == 1
    assert main(["run", "missing.toml", "--out", "out"]) == 1
    assert "already holds a result" in capsys.readouterr().err
    assert main(["run", path, "--out", "out", "--steps", "2", "--overwrite"]) == 0
    assert summary(tmp_path / "out")["steps"] == 2 and not summary(tmp_path / "out")["partial"]


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_diverged_step_is_recorded_and_shown(tmp_path, capsys, no_plots):
    text = "time,House\n2025-06-02 10:00,5\n2025-06-02 10:15,90000\n2025-06-02 10:30,5\n"
    assert main(["run", str(write_study(tmp_path / "study", files={"load.csv": text})), "--out", "out"]) == 0
    out, err = capsys.readouterr()
    assert "1 diverged" in out and "diverged in 1 of 3 steps" in err and "Check that it is in kW" in err
    assert "100 times above" in err and "MWh lost" in out and "Idle:" in out
    assert bess.Result.load("out").steps.converged.tolist() == [True, False, True]


@pytest.mark.slow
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


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_import_nothing_slow(flag):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pp_bess_mpc", flag], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "pp-bess-mpc" in done.stdout and "pp_bess_mpc.study.cli" in imported
    assert not imported & {"numpy", "pandas", "pandapower", "cvxpy", "pydantic"}


@pytest.mark.slow
def test_a_new_process_opens_a_saved_net_and_then_finds_every_public_name():
    script = f"""
import pandapower
net = pandapower.from_json({str(ROOT / "tests/samples/nets/grid_format_1.json")!r})
import pp_bess_mpc as bess
assert "Peak" in dir(bess) and not hasattr(bess, "Peek") and bess.errors.Fault
from pp_bess_mpc import *
assert set(bess.__all__) <= set(globals()) and callable(sweep) and cases.ieee13_microgrid
assert isinstance(net.controller["object"].iloc[-1], MPCController)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_the_demo_has_clock_times_and_a_baseline(tmp_path, capsys, no_plots):
    assert main(["demo", "--steps", "2"]) == 0
    out, result = capsys.readouterr().out, bess.Result.load(tmp_path / "demo-results")
    assert list(result.steps.index.strftime("%H:%M")) == ["06:00", "06:01"]
    assert "with no plan" in out and f"cost {result._baseline.summary['cost']:.6g} MWh lost" in out
    net = {"net": {"case": "ieee13_microgrid"}, "profiles": None, "batteries": None}
    controller = {"controller": {"horizon_steps": 30, "forecast": "moving_average"}}
    numbered = run(write_study(tmp_path / "study", net | controller), 2)
    assert list(numbered.steps.index) == [0, 1]
    assert numbered.steps.loss_mw.tolist() == pytest.approx(result.steps.loss_mw.tolist())


@pytest.mark.slow
def test_the_name_and_the_currency_reach_the_page_and_the_terminal(tmp_path, capsys, no_plots):
    changes = {"name": "Farm <b>", "currency": "CHF", "controller.objective.buy": 300}
    assert main(["run", str(write_study(tmp_path / "study", changes)), "--out", "out", "--steps", "2"]) == 0
    out, page = capsys.readouterr().out, (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "\nFarm <b>\n" in out and " CHF" in out and "Farm &lt;b&gt;</h1>" in page and " CHF" in page
    assert (bess.Result.load("out").title, bess.Result.load("out").currency) == ("Farm <b>", "CHF")
    assert run(write_study(tmp_path / "village"), 1).title == "village"


@pytest.mark.parametrize(
    ("changes", "colour", "sentence"),
    [
        ({}, "green", "No limit"),
        ({"controller.time_limit_s": 1e-9}, "amber", "There was no plan in 2 of 2 steps"),
        ({"profiles.0.scale": 8}, "red", "limit was violated"),
        ({"controller.shed_price": 1, "controller.objective.buy": 300}, "red", "was shed"),
    ],
)
def test_the_terminal_gives_the_verdict_of_the_page(tmp_path, capsys, no_plots, changes, colour, sentence):
    assert main(["run", str(write_study(tmp_path / "study", changes)), "--out", "out", "--steps", "2"]) == 0
    out = capsys.readouterr().out
    page = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    sentences = verdict(bess.Result.load("out")).sentences
    assert f"Verdict:    {colour}\n" in out and sentence in " ".join(sentences)
    assert all(one in " ".join(text.split()) for one in sentences for text in (out, page))
