"""The study file: its format, its faults, and the ready studies."""

import json
import os
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_bess_mpc as bess
from pp_bess_mpc.study.running import open_study
from pp_bess_mpc.study.schema import study as schema
from pp_bess_mpc.study.schema.validation import load
from tests.support.studies import BATTERY, LOAD, ROOT, SAMPLE, run, write_study


def refusal(path):
    with pytest.raises(bess.BessError) as caught:
        open_study(path, None, None)
    return str(caught.value)


def test_the_frozen_sample_of_format_1_still_means_the_same():
    result = run(SAMPLE, None)
    assert list(result.steps.index) == list(pd.date_range("2025-06-02 10:15+02:00", periods=4, freq="15min"))
    assert result.steps.demand_mw.tolist() == pytest.approx([0.034, 0.036, 0.026, 0.010])
    assert result.steps.available_mw.tolist() == pytest.approx([0.005, 0.015, 0.020, 0.018])
    assert result.batteries.max_e_mwh.tolist() == [0.04, 0.02]
    grid = result.steps.grid_mw.to_numpy()
    bill = 0.25 * np.where(grid > 0, [200, 200, 200, 400], 50) @ grid
    assert result.summary["cost_energy_cost"] == pytest.approx(bill)
    assert "Hold(soc_percent=50)" in result.settings["objective"]
    assert result.summary["fallback_steps"] == 0 and not result.summary["partial"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "networks").iterdir() if path.is_dir()))
def test_each_ready_study_runs_with_each_ready_controller(name):
    if "simbench" in name:
        pytest.importorskip("simbench")
    for controller in [None, *sorted((ROOT / "controllers").glob("*.toml"))]:
        if name in ("unbalanced-street", "site") and controller and controller.stem == "shared_inverter":
            with pytest.raises(bess.BessError, match="sgen has no such row"):  # Their PV is asymmetric, or absent.
                run(ROOT / "networks" / name, 2, controller=controller)
            continue
        if name == "reinforcement" and controller and controller.stem == "shared_inverter":
            continue  # Only its sweep has a battery.
        summary = run(ROOT / "networks" / name, 2, controller=controller).summary
        assert (summary["steps"], summary["fallback_steps"], summary["diverged_steps"]) == (2, 0, 0), controller


@pytest.mark.slow
def test_simbench_steps_have_dates(tmp_path):
    pytest.importorskip("simbench")
    changes = {"net": {"simbench": "1-LV-rural1--2-sw"}, "profiles": None, "batteries": None}
    period = {"start": "2016-05-20 12:00", "end": 13488}
    study = open_study(write_study(tmp_path, {**changes, "period": period}), None, None)
    assert len(study.steps) == 13488 - (140 * 96 + 48 - 4)
    dropped = open_study(write_study(tmp_path, {**changes, "net.storage_profile": "drop"}), None, None)
    assert len(dropped.net.sgen) == len(study.net.sgen) - len(study.net.storage)


@pytest.mark.slow
def test_erigrid_runs_for_its_week(data_dir, tmp_path):
    folder = (data_dir / "user-files").as_posix()
    text = f"""format = 1
        [net]
        file = "{folder}/pp_erigrid_power_grid_model.json"
        [[profiles]]
        file = "{folder}/erigrid_power_demand_load_profiles.csv"
        element = "load"
        unit = "MW"
        [[profiles]]
        file = "{folder}/erigrid_pv_generation_profiles.csv"
        element = "sgen"
        unit = "MW"
        [[batteries]]
        bus = "Bus_2"
        max_e_mwh = 0.2
        sn_mva = 0.1
        [controller]
        horizon_steps = 8"""
    (tmp_path / "study.toml").write_text(text)
    result = run(tmp_path, None)
    demand = pd.read_csv(f"{folder}/erigrid_power_demand_load_profiles.csv", index_col=0).sum(axis=1) + 0.08
    pv = pd.read_csv(f"{folder}/erigrid_pv_generation_profiles.csv", index_col=0) @ [1.2, 1.0]
    assert np.allclose(result.steps.load_mw, demand) and np.allclose(result.steps.generation_mw, pv)
    assert (result.summary["steps"], result.summary["fallback_steps"]) == (673, 0)
    assert all(part in " ".join(result.notes) for part in ("'Heat Pump': no profile", "scaling of 1.2"))


@pytest.mark.slow
def test_a_net_from_pandapower_2_0_runs(data_dir, tmp_path):
    net = {"file": str(data_dir / "user-files" / "pp_example_2.0.1.json")}
    period = {"end": 2, "step_minutes": 60}
    path = write_study(tmp_path, {"net": net, "profiles": None, "batteries.0.bus": 50, "period": period})
    assert run(path).steps.converged.tolist() == [True, True]


@pytest.mark.parametrize("index", [pd.RangeIndex(5, 8), pd.date_range("2025-01-01", periods=3, freq="h")])
def test_a_saved_net_brings_its_profiles_but_not_its_battery_controller(tmp_path, index):
    net = pp.from_json(SAMPLE / "net.json")
    ConstControl(net, "load", "p_mw", 0, "p", DFData(pd.DataFrame({"p": [0.011, 0.012, 0.013]}, index)))
    bess.create_battery(net, 2, 0.04, 0.02)
    bess.IdleController(net, 60)
    changes = {"net.file": "own.json", "profiles": None, "batteries": None, "period.step_minutes": 60}
    result = run(write_study(tmp_path, changes, {"own.json": pp.to_json(net)}))
    assert result.steps.index.equals(index) and result.settings["controller"] == "MPCController"
    assert result.steps.load_mw.tolist() == pytest.approx([0.031, 0.032, 0.033])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_from_windows_reads_the_same(tmp_path, encoding):
    path = write_study(tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "net.json").rename(tmp_path / "data" / "net.json")
    text = 'format =\xa01\r\n[net]\r\nfile = "data\\net.json"\r\n'
    text += '[[batteries]]\r\nbus = "Süd"\r\nmax_e_mwh = 1\r\nsn_mva = 1'
    path.write_bytes(text.encode(encoding))
    spec = load(schema.StudySpec, path)
    assert (spec.net.file, spec.batteries[0].bus) == (tmp_path / "data" / "net.json", "Süd")


def test_text_in_another_code_page_is_not_garbled_in_silence(tmp_path):
    path = write_study(tmp_path)
    path.write_bytes('format = 1\nname = "Улица"\n[net]\nfile = "net.json"'.encode("cp1251"))
    with pytest.warns(bess.BessWarning, match="study.toml is not UTF-8, and 'Óëèöà' in it looks garbled"):
        load(schema.StudySpec, path)


@pytest.mark.parametrize(("name", "value"), [("f_hz", float("nan")), ("f_hz", None), ("sn_mva", "1")])
def test_a_net_without_a_frequency_or_base_power_is_refused(tmp_path, name, value):
    net = json.loads((SAMPLE / "net.json").read_text(encoding="utf-8"))
    net["_object"][name] = value
    with pytest.raises(bess.BessError, match=f"Set net.{name} to a number above 0"):
        open_study(write_study(tmp_path, {}, {"net.json": json.dumps(net)}), None, None)


def test_all_faults_of_the_keys_come_at_once_with_suggestions(tmp_path):
    changes = {
        "profiles.0.unit": "kw",
        "profiles.1.file": "pvv.csv",
        "batteries": [{"bus": 1.5, "max_e_mhw": 1, "sn_mva": "20 kVA"}],
        "controller.step_minutes": 15,
        "controller.objective": {"buy": {"file": "prices.csv", "colum": "Buy", "unit": "per_kWh"}, "wear": True},
    }
    message = refusal(write_study(tmp_path, changes))
    for part in (
        "has 8 faults",
        "profiles.0.unit: It is 'kw'. It should be 'W', 'kW'",
        "Did you mean 'pv.csv'?",
        "batteries.0.bus: It is 1.5. Give an index, or a name",
        "batteries.0.max_e_mhw: There is no such key. Did you mean 'max_e_mwh'?",
        "batteries.0.sn_mva: It is '20 kVA'. Give a number",
        "controller.step_minutes: This key belongs in period.",
        "controller.objective.buy.colum: There is no such key. Did you mean 'column'?",
        "controller.objective.wear: It is True",
    ):
        assert part in message


def test_all_faults_of_the_contents_come_at_once(tmp_path):
    changes = {
        "profiles.0.element": "sgen",
        "profiles.1.columns": {"Inverter": "Rof"},
        "batteries": [{**BATTERY, "bus": 9}, {**BATTERY, "bus": "2"}, {**BATTERY, "min_e_mwh": 1}],
        "controller": {"curtail": [4], "objective": {"buy": {"file": "prices.csv", "unit": "per_kWh"}}},
    }
    message = refusal(write_study(tmp_path, changes))
    for part in (
        "Choose one with column",
        "No column of load.csv is named like a sgen",
        "Did you mean 'Roof'?",
        "no bus with the index 9",
        "leave out the quotes",
        "batteries.2: storage (new), min_e_mwh",
        "horizon_steps: It is missing",
        "no sgen with the index 4",
    ):
        assert part in message


@pytest.mark.parametrize(
    ("changes", "files", "expected"),
    [
        ({"format": schema.FORMAT + 1}, {}, "Upgrade"),
        ({"format": None}, {}, "format = 1"),
        ({"net.case": "ieee13_microgrid"}, {}, "exactly one of"),
        ({"net.seed": 1}, {}, "seed can only be given with case"),
        ({"net.file": "load.csv"}, {}, "not a JSON file"),
        ({}, {"net.json": '{"a": 1'}, "pandapower cannot load"),
        ({}, {"net.json": json.dumps({"a": 1})}, "to_json"),
        ({"batteries": None}, {}, "no battery to control"),
        ({"profiles": [LOAD, LOAD]}, {}, "both set p_mw of load 0 'House', 1 'Shop'"),
        ({"profiles.0.columns": {"House": 0, "Shop": 0}}, {}, "gets two columns"),
        ({"controller.objective": {}}, {}, "at least one term"),
        ({"controller.objective.sell": 3}, {}, "sell can only be given with buy"),
        ({"controller.objective.peak": {"file": "prices.csv", "unit": "per_kWh"}}, {}, "a price of power"),
        ({"controller.forecast": {"type": "perfect", "seed": 1}}, {}, 'only be given with type = "noisy"'),
        ({"controller.horizon_steps": 10**9}, {}, "more than 20000 blocks"),
        ({"profiles": None, "period": {"end": 10**12, "step_minutes": 1}}, {}, "the limit is 2,000,000"),
        ({"controller.objective.custom": {"file": "hold.py", "term": "Holds"}}, {}, "Did you mean 'Hold'"),
        ({"controller.objective.custom": {"file": "hold.py", "term": "Hold"}}, {}, "soc_percent"),
        ({"controller.objective.custom": {"file": "a.py", "term": "A"}}, {"a.py": "\n1 / 0"}, "failed at line 2"),
        ({"controller.objective.custom": {"file": "a.py", "term": "A"}}, {"a.py": "A = dict"}, "Derive it from"),
    ],
)
def test_a_fault_is_named(tmp_path, changes, files, expected):
    assert expected in refusal(write_study(tmp_path, changes, files))


def test_bad_toml_shows_its_line(tmp_path):
    (tmp_path / "study.toml").write_text("format = 1\nscale = 0,5\n")
    assert "'scale = 0,5'. Write decimals with a point." in refusal(tmp_path)


def test_a_controller_file_replaces_only_its_keys_and_has_its_own_folder(tmp_path):
    path = write_study(tmp_path, {"controller.forecast": "persistence", "controller.objective.wear": 7})
    controller = open_study(path, os.path.relpath(ROOT / "controllers" / "reserve.toml"), 1).controller
    assert (controller.horizon_steps, controller.forecast) == (4, "persistence")
    assert repr(controller.objective) == "Losses(price=100.0) + Reserve(soc_percent=70, price=50)"


@pytest.mark.slow
def test_importing_the_package_loads_no_extra():
    script = """
import sys, pandapower.timeseries
before = set(sys.modules)
import pp_bess_mpc.study.cli
assert not {name.split(".")[0] for name in set(sys.modules) - before} & {"dask", "distributed", "matplotlib", "casadi"}
"""
    subprocess.run([sys.executable, "-c", script], check=True)
