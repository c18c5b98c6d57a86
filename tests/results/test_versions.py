"""Whatever is stored says which version computed it, and keeps saying so."""

import json
import pickle
import re
import tomllib

import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.support.nets import feeder
from tests.support.results import ROOT, SAMPLE, Page
from tests.support.studies import write_study

pytestmark = pytest.mark.usefixtures("no_plots")


def version_of(result, folder):
    """As summary.json gives it. The report must say the same."""
    result.save(folder, baseline=False)
    version = json.loads((folder / "summary.json").read_text())["versions"]["pp-bess-mpc"]
    assert re.search(rf"Computed with pp-bess-mpc {re.escape(version)}[,.]\s", Page(folder).text)
    return version


def test_the_citation_has_the_version_of_the_package():
    cited = re.findall(r"^version: (.+)$", (ROOT / "CITATION.cff").read_text("utf-8"), re.MULTILINE)
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert cited == [declared] == [bess.__version__] != ["0.1.0"]


def test_a_new_result_and_its_copies_have_the_present_version(result, tmp_path):
    assert version_of(result, tmp_path / "a") == bess.__version__
    assert version_of(bess.Result.load(tmp_path / "a"), tmp_path / "b") == bess.__version__
    assert version_of(pickle.loads(pickle.dumps(result)), tmp_path / "c") == bess.__version__


@pytest.mark.parametrize("sample", ["format_1", "format_2"])
def test_a_loaded_result_keeps_its_version(sample, tmp_path):
    assert version_of(bess.Result.load(SAMPLE.with_name(sample)), tmp_path) == "0.1.0"


def test_a_pickle_of_an_earlier_release_keeps_its_version(result, tmp_path):
    result._versions = None  # as those releases left it
    assert version_of(pickle.loads(pickle.dumps(result)), tmp_path) == "0.1.0"


@pytest.mark.slow
def test_a_saved_controller_keeps_its_version_and_names_both_once_it_carries_on(tmp_path):
    net = pp.from_json(ROOT / "tests/samples/nets/grid_format_1.json")
    net = pp.from_json_string(pp.to_json(net))
    (mpc,) = (one for one in net.controller.object if isinstance(one, bess.MPCController))
    assert version_of(mpc.result, tmp_path / "stored") == "0.1.0"
    assert version_of(mpc.run(net, [14, 15]), tmp_path / "carried on") == f"0.1.0 and {bess.__version__}"
    assert version_of(mpc.run(net, [0]), tmp_path / "afresh") == bess.__version__


@pytest.mark.slow
def test_a_controller_that_is_saved_now_has_the_present_version(tmp_path):
    net = feeder()
    idle = bess.IdleController(net, 60)
    idle.run(net, [0])
    loaded = pp.from_json_string(pp.to_json(net)).controller.object[idle.index]
    assert version_of(loaded.result, tmp_path) == bess.__version__


@pytest.mark.slow
def test_a_sweep_names_the_version(tmp_path):
    study = write_study(tmp_path, {"period.end": 2, "controller.type": "idle"})
    bess.sweep(study, {"batteries.max_e_mwh": [0.05]}, out=tmp_path / "out", workers=1)
    stored = [tmp_path / "out/sweep.json", *(tmp_path / "out/cases").iterdir()]
    assert [json.loads(one.read_text())["versions"]["pp-bess-mpc"] for one in stored] == [bess.__version__] * 2
