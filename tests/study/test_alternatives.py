"""Reinforcement in a study, and a sweep that ranks it against a battery and curtailment by yearly cost."""

import tomllib

import pandapower as pp
import pandas as pd
import pytest

import pp_bess_mpc as bess
from pp_bess_mpc.study.commands import terminal
from pp_bess_mpc.study.running import open_study
from pp_bess_mpc.study.sweeps import cases
from tests.support.studies import ROOT, as_toml, run

READY = ROOT / "networks" / "reinforcement"
HOURS = pd.date_range("2025-06-02 11:00", periods=4, freq="h")
FILES = {"year.csv": pd.DataFrame({"Load": 50.0, "PV": [100.0, 400, 400, 100]}, HOURS)}
LARGER = {"element": "trafo", "std_type": "0.4 MVA 20/0.4 kV"}


def study(folder, change=lambda net: None, **tables):
    """The ready study with these tables in place of its own. None leaves one out."""
    net = pp.from_json(READY / "net.json")
    change(net)
    pp.to_json(net, folder / "net.json")
    document = tomllib.loads((READY / "study.toml").read_text()) | tables
    lines = [f"{key} = {as_toml(value)}\n" for key, value in document.items() if value is not None]
    (folder / "study.toml").write_text("".join(lines))
    return folder / "study.toml"


def annuity(years):
    """Of 1 invested, at 5 % and with 1 % of upkeep, over the study's 20 years."""
    present = {15: 1 + 1.05**-15 - 2 / 3 * 1.05**-20, 20: 1, 40: 1 - 0.5 * 1.05**-20}[years]
    return present * 0.05 / (1 - 1.05**-20) + 0.01


def test_another_type_and_a_parallel_one_give_the_load_flow_of_a_net_built_so(tmp_path):
    elements = [LARGER | {"parallel": 2}, {"element": "line", "std_type": "NAYY 4x120 SE", "parallel": 4}]
    path = study(tmp_path, elements=elements, controller={"type": "idle"})
    result = run(path, 1, files=FILES)
    net = pp.from_json(READY / "net.json")
    net.trafo, net.line = net.trafo.iloc[:0], net.line.iloc[:0]
    pp.create_transformer(net, 0, 1, LARGER["std_type"], parallel=2)
    pp.create_line(net, 1, 2, 0.06, "NAYY 4x120 SE", parallel=4)
    net.load[["p_mw", "q_mvar"]], net.sgen["p_mw"] = [0.05, 0.0125], 0.1
    pp.runpp(net)
    assert result.trafo_loading_percent.iloc[0, 0] == pytest.approx(net.res_trafo.loading_percent[0], rel=1e-4)
    assert result.line_loading_percent.iloc[0, 0] == pytest.approx(net.res_line.loading_percent[0], rel=1e-4)
    assert result.vm_pu.iloc[0].tolist() == pytest.approx(net.res_bus.vm_pu.tolist(), abs=1e-6)


@pytest.mark.parametrize(("changer", "tap_pos"), [("Ratio", -1), (None, 0)])
def test_a_new_transformer_is_connected_as_the_old_one_was(tmp_path, changer, tap_pos):
    def change(net):
        old = {"tap_neutral": 3, "tap_min": 1, "tap_max": 5, "tap_pos": 2, "shift_degree": 0, "vk0_percent": 9.0}
        net.trafo = net.trafo.assign(tap_changer_type=changer, **old)

    trafo = open_study(study(tmp_path, change, elements=[LARGER]), None, 1, files=FILES).net.trafo.loc[0]
    assert (trafo.sn_mva, trafo.tap_pos, trafo.shift_degree) == (0.4, tap_pos, 0) and pd.isna(trafo.vk0_percent)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"std_type": "0.4 MVA 20/0.4kV"}, "Did you mean '0.4 MVA 20/0.4 kV'"),
        ({"std_type": "0.4 MVA 10/0.4 kV"}, "for 10 kV, but trafo 0 is at a bus of 20 kV"),
        ({"parallel": 0}, "parallel: It is 0"),
        ({"element": "bus", "parallel": 2}, "parallel cannot be set here"),
    ],
)
def test_a_wrong_reinforcement_is_named(tmp_path, keys, words):
    with pytest.raises(bess.BessError, match=words):
        run(study(tmp_path, elements=[{"element": "trafo"} | keys]), files=FILES)


@pytest.mark.slow
def test_the_alternatives_are_ranked_by_their_yearly_cost(tmp_path):
    alternatives = tomllib.loads((READY / "study.toml").read_text())["sweep"]["case"][:3]
    alternatives.append(
        {
            "name": "Overload",
            "controller": {"type": "idle"},
        }
    )
    table = bess.sweep(study(tmp_path), {"case": alternatives}, workers=1, files=FILES).set_index("case")
    assert table.investment.tolist() == [0, 95_000, 22_000, 0]
    assert table.yearly_capital_cost.tolist() == pytest.approx([0, 95_000 * annuity(15), 22_000 * annuity(40), 0])
    sold = 80 * 2190 * table.export_mwh
    stored = 220 * 2190 * table.stored_change_mwh
    assert table.yearly_cost.tolist() == pytest.approx((table.yearly_capital_cost - sold - stored).tolist())
    assert table.curtailed_mwh.tolist() == pytest.approx([0.19, 0, 0, 0], abs=0.015)
    assert table.yearly_cost["Overload"] < table.yearly_cost["Curtailment"]
    assert table["rank"].tolist() == [3, 2, 1, 4] and table.holds_limits.tolist() == [True, True, True, False]
    overload = f"passes limits in 2 steps, at up to {table.max_loading_percent['Overload']:.0f} % loading"
    assert [overload in notes for notes in table.notes] == [True, True, False, True]
    assert ["leaves out their gain" in notes for notes in table.notes] == [False, False, True, False]
    assert (
        table.notes.str.contains("by yearly_cost").all()
        and not table.notes.str.contains("no investment|holds the").any()
    )
    shown = terminal.sweep_summary(table.reset_index())
    assert shown.index("Larger") < shown.index("Battery") < shown.index("Overload") < shown.index("from 4 h")


@pytest.mark.slow
def test_the_yearly_cost_gives_the_npv_with_ageing_and_escalation(tmp_path):
    battery = {"bus": "Barns", "max_e_mwh": 0.1, "sn_mva": 0.05}
    finance = {"discount_percent": 4, "years": 12, "escalation_percent": 2, "ageing": {"cycles": 9000}}
    controller = {"type": "schedule", "objective": {"buy": 220, "sell": 0}}
    files = {"year.csv": FILES["year.csv"].assign(PV=[0.0, 200, 0, 0])}
    path = study(tmp_path, batteries=[battery], finance=finance, controller=controller, sweep=None)
    vary = {"batteries": [{"max_e_mwh": 0}, {"max_e_mwh": 0.1, "investment": 40_000}, {"max_e_mwh": 0.1}]}
    table = bess.sweep(path, vary, workers=1, files=files)
    assert table.notes.str.contains("batteries count as free").tolist() == [False, False, True]
    none, bought, _ = table.yearly_cost
    terms = bess.Finance(4, 12, escalation_percent=2)
    npv = run(path, None, files=files).appraise(40_000, terms, ageing=bess.Ageing(9000)).npv
    assert (none - bought) * sum(1.02**year / 1.04 ** (year + 1) for year in range(12)) == pytest.approx(npv, rel=1e-4)


def test_a_case_adds_to_the_studys_lists_and_investments_add_up(tmp_path):
    limit = {"element": "bus", "max_vm_pu": 1.05}
    vary = {
        "case": [{"investment": 5, "elements": [LARGER], "controller": {"objective": {"sell": 9}}}],
        "elements.0": [{"max_vm_pu": 1.06, "investment": one, "life_years": 3} for one in (7, 8)],
    }
    first, second = cases.expand(study(tmp_path, elements=[limit]), vary, FILES)[0]
    assert first.document["elements"] == [limit | {"max_vm_pu": 1.06}, LARGER]
    assert first.document["controller"]["objective"] == {"buy": 220, "sell": 9} and first.values["case"] == "case 0"
    assert [one.investment for one in first.purchases] == [5, 7] and first.key != second.key
    other = {"year.csv": FILES["year.csv"] + 1}
    assert cases.expand(tmp_path / "study.toml", vary, other)[0][0].key != first.key


@pytest.mark.parametrize(
    ("case", "tables", "words"),
    [
        ({"investment": -1}, {}, "investment is -1"),
        ({"investment": 1}, {"finance": None}, r"Add a \[finance\]"),
        ({"invesment": 1}, {}, "Did you mean 'investment'"),
        ({"life_years": 9}, {}, "no investment"),
        ({"controller": {"curtial": True}}, {}, "Did you mean 'curtail'"),
        (3, {}, "Give a table"),
    ],
)
def test_a_wrong_case_is_refused_before_any_runs(tmp_path, case, tables, words):
    with pytest.raises(bess.BessError, match=words):
        bess.sweep(study(tmp_path, **tables), {"case": [{}, case]}, workers=1, files=FILES)


def test_losses_without_a_price_are_not_added_to_money(tmp_path):
    table = bess.sweep(
        study(tmp_path, controller={"type": "idle"}), {"case": [{"investment": 9}]}, workers=1, files=FILES
    )
    assert "rank" not in table and "not ranked" in table.notes[0]
