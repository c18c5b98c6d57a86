"""A user's own rule: `RuleController`, `compare(rules=...)`, and both in a study."""

import numpy as np
import pandapower as pp
import pytest

import pp_bess_mpc as bess
from tests.simulation.test_plants import assert_same, on_both_plants
from tests.support.microgrids import add_unit, site
from tests.support.nets import PRICE, assert_sound, feeder, plate, run
from tests.support.studies import run as run_study
from tests.support.studies import write_study


def evening_discharge(net, time_step):
    surplus = net.sgen.p_mw.sum() - net.load.p_mw.sum()
    return -0.03 if time_step >= 18 and net.storage.soc_percent[0] > 20 else max(surplus, 0)


def test_its_answer_is_cut_to_what_the_battery_can_do():
    net, asked = plate([1] * 5), [5, 5, -0.45, -5, -5]
    result = bess.RuleController(net, 60, lambda net, step: asked[step]).run(net, range(5))
    assert result.p_mw[0].tolist() == pytest.approx([1, 0.1 / 0.9, -0.45, -0.45, 0])
    assert result.soc_percent[0].tolist() == pytest.approx([90, 100, 50, 0, 0])
    assert_sound(result)


def test_it_sees_the_same_net_on_both_plants():
    result = on_both_plants(feeder(), lambda net: bess.RuleController(net, 60, evening_discharge), range(24))
    assert result.p_mw[0][18] == -0.03 and result.p_mw[0][23] == 0 and result.soc_percent[0].max() > 99.9


@pytest.mark.parametrize("answer", [[0.01, 0], {0: 0.01}, np.array([0.01, 0.0])])
def test_it_may_answer_by_position_or_by_index(answer):
    bess.create_battery(net := feeder(), 2, 0.1, 0.04)
    result = bess.RuleController(net, 60, lambda *_: answer).run(net, range(2))
    assert result.p_mw.to_numpy().tolist() == [pytest.approx([0.01, 0])] * 2


def by_voltage(net, time_step):
    try:
        return 2 * (net.res_bus.vm_pu[3] - 1)
    except Exception:  # Before the first load flow
        return 0.0


def moving_the_tap(net, time_step):
    net.trafo.tap_pos = time_step // 8
    return 0.0


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "reason"), [(by_voltage, "reads net.res_bus"), (moving_the_tap, "changes the net")])
def test_one_that_reads_results_or_writes_to_the_net_gets_pandapower_as_its_plant(rule, reason):
    controller = bess.RuleController(net := feeder(), 60, rule)
    run(net, range(24))
    result = bess.RuleController(net := feeder(), 60, rule).run(net, range(24))
    assert reason in result.settings["plant_reason"] and result.summary["checked_steps"] == 24
    assert_same(result, controller.result)
    assert result.p_mw[0].abs().max() > 0.005 or result.vm_pu[1].min() < 0.98


def test_generators_supply_what_it_charges():
    net = site([0.03] * 3, held_by="gen")
    bess.create_battery(net, 1, 0.1, 0.05, soc_percent=0)
    dispatch = add_unit(net, price=100, min_p_mw=0.0)
    result = bess.RuleController(net, 60, lambda _, step: [0.02, 0, -0.01][step], dispatch=dispatch).run(net, range(3))
    assert result.p_mw[0].tolist() == pytest.approx([0.02, 0, -0.01])
    assert result.unit_p_mw["gen 1"].tolist() == pytest.approx([0.04, 0.02, 0.01], abs=1e-5)  # The slack gives 10 kW.


def test_it_survives_saving_and_carries_on():
    whole = bess.RuleController(net := feeder(), 60, evening_discharge).run(net, range(24))
    bess.RuleController(net := feeder(), 60, evening_discharge).run(net, range(12))
    net = pp.from_json_string(pp.to_json(net))
    assert_same(net.controller.object.iloc[-1].run(net, range(12, 24)), whole)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (0.01, "Give a function"),
        (lambda *_: np.nan, "At time step 0.*finite"),
        (lambda *_: None, "At time step 0"),
        (lambda *_: [1, 2], "At time step 0"),
        (lambda *_: {7: 1}, "At time step 0"),
    ],
)
def test_a_bad_rule_or_answer_is_named(rule, message):
    with pytest.raises(bess.BessError, match=message):
        bess.RuleController(net := feeder(), 60, rule).run(net, range(2))


@pytest.mark.slow
def test_compare_and_the_report_set_it_beside_the_mpc(tmp_path):
    objective = bess.EnergyCost(PRICE, 40)
    runs = bess.compare(feeder(), range(24), 60, 6, objective=objective, rules={"<mine>": evening_discharge})
    alone = bess.RuleController(net := feeder(), 60, evening_discharge, objective=objective).run(net, range(24))
    assert runs.table.cost["<mine>"] == pytest.approx(alone.summary["cost"])
    runs.results["mpc"].save(tmp_path / "result")
    assert bess.Result.load(tmp_path / "result").other_runs.cost["<mine>"] == pytest.approx(alone.summary["cost"])
    page = (tmp_path / "result" / "report.html").read_text()
    assert "Saving by the rule &#34;&lt;mine&gt;&#34;" in page
    assert f"pandapower itself solved {runs.table.checked_steps['mpc']} of the 24 steps" in page
    with pytest.raises(bess.BessError, match="another run"):
        bess.compare(feeder(), range(24), 60, 6, rules={"idle": evening_discharge})


RULE = {"file": "mine.py", "function": "charge"}
FILES = {"mine.py": "def charge(net, time_step):\n    return 0.004\n"}


def test_a_study_runs_it_or_sets_it_beside_its_controller(tmp_path):
    alone = run_study(write_study(tmp_path, {"controller": {"type": "rule", "rule": RULE}}, FILES))
    assert alone.p_mw[0].tolist() == pytest.approx([0.004] * 3)
    assert alone.settings["rule"] == "function charge in mine.py"
    beside = run_study(write_study(tmp_path, {"controller.rules": {"mine": RULE}}, FILES))
    assert beside.other_runs.loss_mwh["mine"] == pytest.approx(alone.summary["loss_mwh"])
    assert beside.summary["loss_mwh"] < 0.99 * alone.summary["loss_mwh"]


@pytest.mark.parametrize(
    ("controller", "source", "message"),
    [
        ({"type": "rule"}, "", "controller.rule: It is missing"),
        ({"type": "rule", "rule": RULE}, "def chrage(net, step): ...", "no function 'charge'.*chrage"),
        ({"type": "idle", "rules": {"mine": RULE}}, "def charge(net, step):\n    1 / 0", "mine.py failed at line 2"),
    ],
)
def test_a_studys_bad_rule_is_named(tmp_path, controller, source, message):
    with pytest.raises(bess.BessError, match=message):
        run_study(write_study(tmp_path, {"controller": controller}, {"mine.py": source}))
