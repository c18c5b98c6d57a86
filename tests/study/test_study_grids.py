"""Taps, hosting and riding through from a study file, with what is saved and reported."""

import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.study.cli import main
from pp_bess_mpc.study.running import open_study
from tests.support.results import fail
from tests.support.studies import BATTERY, run, write_study

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
HOSTING = {"hosting": {"sgen": ["Roof"]}, "controller.objective": {"export_mw": 0.02}}
BACKED_UP = {
    "batteries": [BATTERY | {"converter": True, "sn_mva": 0.1, "max_e_mwh": 0.1}],
    "controller.type": "self_consumption",
}


@pytest.mark.slow
def test_the_host_command_prints_saves_and_reports_the_factor(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = write_study(tmp_path, HOSTING)
    assert main(["check", "study.toml"]) == 0 and "ready to host" in capsys.readouterr().out
    assert main(["host", "study.toml", "--out", "out"]) == 0
    saved, page = bess.Result.load("out"), (tmp_path / "out/report.html").read_text()
    factor = saved.summary["hosting_factor"]
    assert f"{factor:.4g} times the present generation" in capsys.readouterr().out
    assert saved.steps.grid_mw.min() == pytest.approx(-0.02, rel=5e-3) and factor > saved.summary["idle_hosting_factor"]
    assert saved.hosting_limits.limit[0] == "export_mw" and saved.hosting_limits.step.isin(saved.steps.index).all()
    assert "What stops the hosting capacity" in page and "The export limit" in page
    assert f"{1e3 * saved.summary['hosted_mw']:#.4g} kW (at the profile's peak" in str(saved)
    assert "price of a MWh" not in page and "costliest" not in page

    write_study(tmp_path, HOSTING | {"controller.type": "host", "hosting": {"sgen": "all", "curtail_percent": 10}})
    assert run(study, None).summary["hosting_factor"] > 1.05 * factor


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controller.type": "host"}, "Give a .hosting. table"),
        ({"controller.type": "host", "hosting": {"sgen": ["Rof"]}}, "Roof"),
        ({"hosting": {"curtail_percent": 3}}, "either sgen or load"),
        ({"ride_through": {}}, "nothing can hold the voltage.*converter = true"),
        (BACKED_UP | {"ride_through": {"min_priority": 1}}, "none has 1 or more"),
    ],
)
def test_bad_tables_are_named_before_the_run(tmp_path, changes, message):
    with pytest.raises(bess.BessError, match=message):
        run(write_study(tmp_path, changes))


@pytest.mark.slow
def test_ride_through_is_saved_and_plotted(tmp_path):
    study = write_study(tmp_path, BACKED_UP | {"ride_through": {"max_hours": 1}})
    result = bess.run_study(study, out=tmp_path / "out")
    saved = bess.Result.load(tmp_path / "out")
    pd.testing.assert_frame_equal(saved.ride_through, result.ride_through)
    assert saved.ride_through.hours.min() < saved.ride_through.hours.max() == 1
    assert "Outages survived" in str(saved) and (tmp_path / "out/outages_survived.png").exists()

    saved.settings["ride_through_max_hours"] = 12
    saved.ride_through = pd.DataFrame({"hours": [8.0, 2, 12, 2, 4, 9]})
    words = " ".join(str(saved).split())
    assert "Outages survived: 66.6 % for 4 h (50 % for 8 h, 16.6 % for 12 h; of 6 outages" in words
    assert "2 h (in 2 outages, the first from time step 1; half of all outages are survived for at least 4 h)" in words


def test_rules_are_left_out_of_a_hosting_study_with_a_note(tmp_path):
    study = {"controller.rules": {"mine": {"file": "rule.py", "function": "rest"}}, "hosting": {"sgen": "all"}}
    path = write_study(tmp_path, study, {"rule.py": "def rest(net, time_step):\n    return 0\n"})
    hosting = open_study(path, None, 2, "host")
    assert hosting.rules == {}
    assert "controller.rules has no effect on a hosting capacity." in hosting.notes
    assert list(open_study(path, None, 2).rules) == ["mine"]


@pytest.mark.slow
def test_a_schedule_is_saved_if_riding_through_is_interrupted(tmp_path, monkeypatch):
    monkeypatch.setattr("pp_bess_mpc.study.running._keep_ride_through", fail(KeyboardInterrupt()))
    study = write_study(tmp_path, BACKED_UP | {"controller.type": "schedule", "ride_through": {"max_hours": 1}})
    with pytest.raises(KeyboardInterrupt):
        run(study, out=tmp_path / "out")
    assert bess.Result.load(tmp_path / "out").summary["steps"] == 3


@pytest.mark.slow
def test_a_tap_is_dispatched_with_its_cost(tmp_path):
    tap = {"element": "trafo", "tap_changer_type": "Ratio", "tap_pos": 1, "tap_cost": 1e-6}
    limits = {"element": "bus", "min_vm_pu": 0.99}
    study = write_study(tmp_path, {"elements": [tap, limits], "controller.dispatch": {"trafo": [0]}})
    net = pp.from_json(tmp_path / "net.json")
    pp.create_transformer(net, hv := pp.create_bus(net, 20), net.ext_grid.bus[0], "0.25 MVA 20/0.4 kV")
    net.ext_grid["bus"] = hv
    pp.to_json(net, tmp_path / "net.json")
    bess.run_study(study, steps=3, out=tmp_path / "out")
    saved = bess.Result.load(tmp_path / "out")
    assert saved.tap_pos.iloc[0, 0] <= 0 and saved.summary["violation_steps"] == 0
    assert saved.summary["cost_taps"] == pytest.approx(1e-6 * saved.summary["tap_moves"])
    assert (tmp_path / "out/taps.png").exists()
