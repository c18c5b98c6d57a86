"""Three-phase studies, set against the same runs from Python and against runpp_3ph itself."""

from typing import get_args

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.grid.rows.batteries import CONNECTIONS
from pp_bess_mpc.study.cli import main
from pp_bess_mpc.study.running import open_study
from pp_bess_mpc.study.schema.elements import SETTABLE, ElementsSpec
from pp_bess_mpc.study.schema.values import Connection
from tests.support.nets import drive
from tests.support.studies import ROOT, run, write_study
from tests.support.unbalanced_nets import CABLE, GRID, TRAFO, bare_street, run_3ph

pytestmark = pytest.mark.filterwarnings("ignore::pp_bess_mpc.BessWarning")

STEPS = range(3)
KW = pd.DataFrame({"Home": [2.0, 3, 6], "Shop": [4.0, 8, 4], "Roof": [16.0, 12, 1]})
HOMES = {"file": "kw.csv", "element": "asymmetric_load", "unit": "kW"}
ROOF = {"file": "kw.csv", "element": "asymmetric_sgen", "unit": "kW", "phase": "a"}
BATTERY = {"bus": 4, "max_e_mwh": 0.03, "sn_mva": 0.024, "phase": "independent"}
STUDY = {
    "format": 2,
    "profiles": [HOMES, ROOF],
    "batteries": [BATTERY],
    "period.step_minutes": 60,
    "controller": {"three_phase": True, "horizon_steps": 3},
}


def street():
    net = bare_street()
    pp.create_asymmetric_load(net, 5, p_b_mw=0.004, q_b_mvar=0.001, name="Home")
    pp.create_asymmetric_load(net, 3, p_a_mw=0.001, p_c_mw=0.003, q_c_mvar=0.0015, name="Shop")
    pp.create_asymmetric_sgen(net, 5, name="Roof")
    return net


def driven_street(**battery):
    """What `STUDY` stands for."""
    net, mw = street(), KW / 1000
    for row, column, values in (
        (0, "p_b_mw", mw.Home),
        (0, "q_b_mvar", mw.Home / 4),
        (1, "p_a_mw", mw.Shop / 4),
        (1, "p_c_mw", mw.Shop * 3 / 4),
        (1, "q_c_mvar", mw.Shop * 3 / 8),
    ):
        drive(net, "asymmetric_load", column, row, values.to_numpy())
    drive(net, "asymmetric_sgen", "p_a_mw", 0, mw.Roof.to_numpy())
    if battery:
        bess.create_battery(net, **battery)
    return net


def study(folder, changes=(), net=None):
    files = {"net.json": pp.to_json(street() if net is None else net), "kw.csv": KW.to_csv(index=False)}
    return write_study(folder, STUDY | dict(changes), files)


def opened(folder, changes=(), net=None):
    return open_study(study(folder, changes, net), None, None)


def written(net, table, step):
    """The table as the profiles leave it in that step."""
    for controller in net.controller["object"]:
        if hasattr(controller, "data_source"):
            controller.time_step(net, step)
    return net[table]


def assert_same(result, expected):
    for name in ("vm_a_pu", "vm_b_pu", "vm_c_pu", "p_a_mw", "p_b_mw", "q_c_mvar"):
        assert getattr(expected, name).size
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("phase", ["b", "independent"])
def test_a_study_is_the_same_run_as_from_python(tmp_path, phase):
    net = driven_street(**BATTERY | {"phase": phase})
    mpc = bess.MPCController(net, 60, 3, curtail=True, three_phase=True)
    run_3ph(net, STEPS)
    result = run(study(tmp_path, {"batteries.0.phase": phase, "controller.curtail": True}))
    assert_same(result, mpc.result)
    assert (result.p_a_mw.abs().to_numpy().max() > 1e-3) == (phase == "independent")


@pytest.mark.slow
def test_each_type_of_controller_gives_what_compare_does(tmp_path):
    compared = bess.compare(driven_street(**BATTERY), STEPS, 60, 3, three_phase=True).results
    assert list(compared) == ["idle", "self_consumption", "mpc"]
    for kind, expected in compared.items():
        assert_same(run(study(tmp_path, {"controller.type": kind})), expected)


@pytest.mark.slow
def test_a_schedule_takes_it(tmp_path):
    expected = bess.schedule(driven_street(**BATTERY), STEPS, 60, three_phase=True, verbose=False)
    assert_same(run(study(tmp_path, {"controller.type": "schedule"})), expected)


@pytest.mark.slow
def test_sizing_takes_it(tmp_path):
    sizing = {"buses": [5], "annual_price_per_mwh": 3e4, "annual_price_per_mva": 1e4}
    options = {"three_phase": True, "curtail": True, "curtail_price": 1000}
    expected = bess.size_batteries(driven_street(), STEPS, 60, **sizing, **options, verbose=False)
    result = run(study(tmp_path, {"controller": {"type": "size", **options}, "batteries": [], "sizing": sizing}))
    assert len(expected.batteries) == 1
    assert result.sizing.sn_mva.tolist() == pytest.approx(expected.batteries.sn_mva.tolist(), rel=1e-4)
    assert_same(result, expected.result)


@pytest.mark.slow
def test_the_commands_use_the_three_phase_load_flow(tmp_path, capsys):
    net = driven_street()
    written(net, "bus", 0)
    pp.runpp_3ph(net, numba=False)
    highest = net.res_bus_3ph.filter(like="vm_").max().max()
    assert main(["check", str(study(tmp_path, {"controller.type": "idle"}))]) == 0
    shown = capsys.readouterr().out
    assert "in three phases" in shown and "6 kW of load" in shown and f"to {highest:.4f} pu" in shown
    assert f"unbalance up to {net.res_bus_3ph.unbalance_percent.max():.2f} %" in shown

    assert main(["run", str(study(tmp_path)), "--steps", "1", "--out", str(tmp_path / "out")]) == 0
    assert highest > 1.101 and "1 steps with a violation" in capsys.readouterr().out


@pytest.mark.slow
def test_a_sweep_keeps_balanced_and_three_phase_cases_apart(tmp_path):
    vary = {"batteries.phase": ["a", "b"], "controller.three_phase": [False, True]}
    table = bess.sweep(study(tmp_path, {"period.end": 1}), vary, out=tmp_path / "out", workers=1)
    assert table.status.tolist() == ["done"] * 4 and len(list((tmp_path / "out" / "cases").iterdir())) == 4
    net = driven_street()
    written(net, "bus", 0)
    pp.runpp_3ph(net, numba=False)
    unbalance = net.res_bus_3ph.unbalance_percent.max()
    assert table.no_battery_max_unbalance_percent.tolist() == pytest.approx([np.nan, unbalance] * 2, 1e-3, nan_ok=True)
    assert table.no_battery_violation_steps.tolist() == [0, 1] * 2
    assert table.cost[0] == pytest.approx(table.cost[2]) and table.cost[1] != pytest.approx(table.cost[3], rel=0.05)


@pytest.mark.slow
def test_an_unbalance_limit_can_be_set_and_scheduled(tmp_path):
    limit = {"element": "bus", "rows": 5, "max_unbalance_percent": 0.8}
    tighter = {"element": "bus", "rows": 5, "column": "max_unbalance_percent", "value": 0.7, "start": 1, "end": 2}
    changes = {"batteries.0.phase": "balanced", "controller.curtail": True, "period.end": 2}
    free, held, scheduled = (
        run(study(tmp_path, changes | more)).unbalance_percent[5].tolist()
        for more in ({}, {"elements": [limit]}, {"elements": [limit], "schedules": [tighter]})
    )
    assert min(free) > 0.9
    assert held == pytest.approx([0.8, 0.8], abs=0.01) and scheduled == pytest.approx([0.8, 0.7], abs=0.01)


@pytest.mark.slow
def test_a_study_can_give_a_balanced_net_its_three_phase_data(tmp_path):
    whole = street()
    pp.create_sgen(whole, 2, 0.006, type="wye")
    bess.create_battery(whole, **BATTERY | {"phase": "c"})
    expected = run(study(tmp_path, {"batteries": []}, whole), 1)

    entries = [{"element": "sgen", "type": "wye"}, {"element": "storage", "phase": "c"}]
    whole.sgen["type"], whole.storage = None, whole.storage.drop(columns="phase")
    for table, data in (("line", CABLE), ("trafo", TRAFO), ("ext_grid", GRID)):
        columns = {name: value for name, value in data.items() if name in SETTABLE[table]}
        whole[table] = whole[table].drop(columns=list(columns))
        entries.append({"element": table, **columns})
    with pytest.raises(bess.BessError, match=r"(?s)sgen 0, type: .*\[\[elements\]\] sets it.*r0_ohm_per_km"):
        opened(tmp_path, {"batteries": []}, whole)
    assert_same(run(study(tmp_path, {"batteries": [], "elements": entries}, whole), 1), expected)


def test_limits_and_priorities_reach_the_net_and_the_later_entry_counts(tmp_path):
    entries = [
        {"element": "bus", "min_vm_pu": 0.95, "max_vm_pu": 1.08},
        {"element": "bus", "rows": [4, 5], "max_vm_pu": 1.06},
        {"element": "line", "rows": 1, "max_loading_percent": 50},
        {"element": "asymmetric_load", "rows": "Shop", "shed_priority": 2},
    ]
    net = opened(tmp_path, {"elements": entries}).net
    assert net.bus.max_vm_pu.tolist() == [1.08] * 4 + [1.06] * 2 and (net.bus.min_vm_pu == 0.95).all()
    assert net.line.max_loading_percent.dropna().to_dict() == {1: 50}
    assert net.asymmetric_load.shed_priority.dropna().to_dict() == {1: 2}


@pytest.mark.parametrize(
    ("entries", "expected_kw"),
    [
        ([{}], [2, 0, 6, 0, 0, 3]),
        ([{"reactive": "constant"}], [2, 0, 6, 0, 0, 1.5]),
        ([{"phase": "c"}], [1, 0, 8, 0, 0, 4]),
        ([{"phase": "b", "unit": "kWh"}], [1, 8, 3, 0, 0, 1.5]),
        ([{"unit": "pu", "scale": 0.25}], [2, 0, 6, 0, 0, 3]),
        ([{"unit": "pu", "scale": 0.25, "phase": "c"}], [1, 0, 6, 0, 0, 3]),
        ([{}, {"unit": "kvar"}], [2, 0, 6, 2, 0, 6]),
        ([{}, {"unit": "kvar", "phase": "b"}], [2, 0, 6, 0, 8, 3]),
    ],
)
def test_how_a_profile_of_8_reaches_the_phases(tmp_path, entries, expected_kw):
    """The shop has 1 kW on phase a, and 3 kW and 1.5 kvar on phase c."""
    net = opened(tmp_path, {"profiles": [HOMES | {"columns": {"Shop": "Shop"}} | entry for entry in entries]}).net
    shop = written(net, "asymmetric_load", 1).loc[1]
    powers = [shop[name.format(phase)] for name in ("p_{}_mw", "q_{}_mvar") for phase in "abc"]
    assert np.multiply(powers, 1000) == pytest.approx(expected_kw)


@pytest.mark.slow
def test_notes_say_what_was_assumed_and_what_is_odd(tmp_path):
    notes = " ".join(opened(tmp_path).notes)
    assert "asymmetric_load 1 'Shop': the profile is shared among the phases" in notes
    assert "asymmetric_load 0 'Home', 1 'Shop': Q follows P" in notes
    assert "no profile" not in notes and "Check that" not in notes

    by_phase = [HOMES | {"phase": phase, "columns": {name: "Shop"}} for phase, name in (("a", "Home"), ("b", "Shop"))]
    # 112 kW and 120 kVA are over three times what one phase of the cables at those buses can carry, but not all three.
    changes = {"profiles": [*by_phase, ROOF | {"scale": 7}], "batteries.0": BATTERY | {"bus": 5, "sn_mva": 0.12}}
    notes = " ".join(opened(tmp_path, changes | {"batteries.0.phase": "a"}).notes)
    assert "set no asymmetric_load's kW: 'Roof'." in notes and notes.count("set no asymmetric_load's") == 1
    assert "asymmetric_load 1 'Shop': no profile, so P stays at the net's p_c_mw" in notes
    assert "asymmetric_sgen 0 'Roof': the peak is several times the rating" in notes
    assert "sn_mva is over 3 times" in notes and "sn_mva is over" not in " ".join(opened(tmp_path, changes).notes)

    assert "'Shop': the peak is over 100 times above" in " ".join(opened(tmp_path, {"profiles.0.unit": "MW"}).notes)
    assert "100 times the net's peak" in " ".join(opened(tmp_path, {"batteries.0.sn_mva": 2}).notes)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"three_phase": True}, "This key belongs in controller"),
        ({"batteries.0.phase": "L1"}, "'a', 'b', 'c', 'balanced' or 'independent'"),
        ({"batteries.0.converter": True}, "no three-phase model"),
        ({"profiles.1.element": "sgen"}, "phase can only be given with an asymmetric_load"),
        ({"profiles.1.phase": None}, "'Roof' has no power in the net.*Give phase"),
        ({"profiles": [HOMES, HOMES | {"phase": "b"}]}, "both set p_b_mw of asymmetric_load 0 'Home', 1 'Shop'"),
        ({"profiles.0.columns": {"Home": 0, "Shop": 0}}, "Give each phase an entry of its own"),
        ({"elements": [{"element": "bus"}]}, "sets nothing. For bus, give any of min_vm_pu"),
        ({"elements": [{"element": "line", "max_vm_pu": 1}]}, "max_vm_pu cannot be set here. For line"),
        ({"elements": [{"element": "bus", "max_unbalance": 2}]}, "Did you mean 'max_unbalance_percent'"),
        ({"elements": [{"element": "bus", "rows": 9, "max_vm_pu": 1}]}, "no bus with the index 9"),
        ({"elements": [{"element": "storage", "phase": "a"}]}, r"take phase in \[\[batteries"),
        ({"elements": [{"element": "trafo", "vector_group": "Dyn5"}]}, "clock number as shift_degree"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(tmp_path, changes, expected):
    with pytest.raises(bess.BessError, match=expected):
        opened(tmp_path, changes)


def test_the_schema_agrees_with_the_tables():
    assert get_args(Connection) == CONNECTIONS
    assert get_args(ElementsSpec.model_fields["element"].annotation) == tuple(SETTABLE)
    assert set(ElementsSpec.model_fields) == {"element", "rows"}.union(*SETTABLE.values())


@pytest.mark.slow
def test_the_example_shows_what_a_balanced_study_misses():
    noon = {"period.start": [26], "period.end": [27], "controller.three_phase": [False, True]}
    table = bess.sweep(ROOT / "networks" / "unbalanced-street", noon, workers=1)
    assert table.no_battery_violation_steps.tolist() == [0, 1] and table.violation_steps.tolist() == [0, 0]
