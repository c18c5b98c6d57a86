"""Generators and flexible loads in study files, results and the report."""

import copy
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.results.comparing import given_baseline
from tests.support.microgrids import add_flexible, add_unit, site
from tests.support.nets import controlled

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")
VILLAGE = Path(__file__).parents[2] / "networks" / "island-village"


@pytest.mark.slow
def test_units_fuel_and_backlog_reach_the_summary_and_the_report(tmp_path):
    net = site([0.1] * 5)
    dispatch = add_unit(net, "sgen", fixed=2, can_stop=True, start_cost=1, name="<CHP>")
    dispatch |= add_flexible(net, [0, 0, 0, 0.01, 0], 2)
    objective = bess.GenerationCost() + bess.EnergyCost(pd.Series([100, 600, 100, 600, 100.0]), 0)
    result = controlled(net, range(4), horizon=5, objective=objective, dispatch=dispatch)
    loaded = bess.Result.load(result.save(tmp_path))
    assert loaded.units.loc["sgen 0"].tolist() == pytest.approx([0.14, 48, 2, 2], abs=1e-3)
    figures = [loaded.summary[key] for key in ("generator_mwh", "fuel_cost", "backlog_mwh")]
    assert figures == pytest.approx([0.14, 48, 0.01], abs=1e-4)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Energy and cost by unit" in page and "&lt;CHP&gt;" in page and "<CHP>" not in page
    assert "still owed 10.00 kWh" in page and "depend on the voltage" not in page
    assert {"units.png", "flexible_loads.png", "backlog.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_an_islands_fuel_is_set_against_load_following(tmp_path):
    net = site([0.02] * 4, held_by="battery")
    net.storage["soc_percent"] = 0.0
    options = {"objective": bess.GenerationCost(), "dispatch": add_unit(net, fixed=20, can_stop=True)}
    fresh, rule = copy.deepcopy(net), copy.deepcopy(net)
    result = controlled(net, range(4), horizon=4, **options)
    result.save(tmp_path)
    following = result._baseline.summary["fuel_cost"]
    assert following == pytest.approx(4 * (20 + 300 * 0.02), rel=1e-3)
    words = " ".join(str(bess.Result.load(tmp_path)).split())
    saved = 100 * (1 - result.summary["fuel_cost"] / following)
    assert saved > 20 and f"Fuel saved: {saved:.1f} %" in words
    assert "with load following" in words

    early = controlled(fresh, range(1), horizon=4, **options)  # The set has just charged the battery for later.
    early._baseline = given_baseline(early, bess.SelfConsumptionController(rule, 60, **options).run(rule, [0]))
    words, fuel = " ".join(str(early).split()), early._baseline.summary["fuel_cost"] - early.summary["fuel_cost"]
    stored = f"for ending with {1e3 * early.summary['stored_change_mwh']:#.4g} kWh more stored"
    kind, total, credit = re.search(rf"(Money saved|Extra cost): (\S+) .*? a credit of (\S+) {stored}", words).groups()
    assert float(total) * (1 if kind == "Money saved" else -1) == pytest.approx(fuel + float(credit), abs=0.011)
    assert f"with load following; no credit {stored}" in words


def village(tmp_path, more, *replaced):
    shutil.copytree(VILLAGE, tmp_path, dirs_exist_ok=True)
    text = (tmp_path / "study.toml").read_text("utf-8")
    for old, new in replaced:
        text = text.replace(old, new)
    (tmp_path / "study.toml").write_text(text + more, "utf-8")
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mpc", "self_consumption"])
def test_a_study_sets_columns_and_costs(tmp_path, kind):
    more = """
        [[generators]]
        gen = "Diesel set"
        min_p_mw = 0.002
        can_stop = false
        start_cost = 0
        cost = { cp1_eur_per_mw = 900 }
        [[generators]]
        bus = "Harbour"
        name = "Hydro"
        max_p_mw = 0.005
        cost = { cp0_eur = 1, points = [[0, 0.001, 10], [0.001, 1, 20]] }
        [[loads]]
        load = ["Houses", "Clinic"]
        shed_priority = 3
    """
    changes = ('["Diesel set"]', '["Diesel set", "Hydro"]'), ("[controller]", f'[controller]\ntype = "{kind}"')
    result = bess.run_study(village(tmp_path, more, *changes), steps=1)
    diesel, hydro = result.unit_p_mw.iloc[0]
    assert hydro == pytest.approx(0.005, abs=1e-6) and 0.002 < diesel < 0.018
    assert result.unit_cost.iloc[0].tolist() == pytest.approx([900 * diesel, 1 + 0.01 + 0.08], abs=1e-4)
    assert not any("no profile" in note for note in result.notes)


def test_a_studys_priorities_decide_what_is_shed(tmp_path):
    more = '[[generators]]\ngen = 0\nmin_p_mw = 0\nmax_p_mw = 0.008\n[[loads]]\nload = "Cold store"\nshed_priority = 5'
    changes = (("horizon_steps = [", "horizon_steps = 1  # ["),)
    shed = bess.run_study(village(tmp_path, more, *changes), steps=1).shed_mw.iloc[0]
    assert shed[0] > 0.005 and shed[1] > 0 and shed[2] == 0


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ('[[generators]]\ngen = "Diesel"', "no gen named 'Diesel'"),
        ("[[generators]]\nmax_p_mw = 1", "exactly one of"),
        ("[[generators]]\nbus = 1", "needs max_p_mw"),
        ("[[generators]]\ngen = 0\ncost = { points = [[0, 1]] }", "from, to, slope"),
        ("[[generators]]\ngen = 0\ncost = { points = [[0, 1, 2], [1, 2, 1]] }", "not convex"),
        ("[[loads]]\nload = 9", "no load with the index 9"),
    ],
)
def test_a_studys_faults_are_named(tmp_path, more, named):
    with pytest.raises(bess.BessError, match=named):
        bess.run_study(village(tmp_path, more), steps=1)
