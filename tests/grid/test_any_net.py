import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl, ContinuousTapControl, DERController, DiscreteTapControl
from pandapower.control.controller.DERController import QModelQVCurve
from pandapower.timeseries import DFData
from stock_nets import equip

import pp_bess_mpc as bess
from pp_bess_mpc.mpc.network import configuration
from tests.support.nets import (
    LOAD,
    PRICE,
    PV,
    At,
    assert_sound,
    controlled,
    drive,
    empty_net,
    events,
    feeder,
    run,
    setting,
)
from tests.support.seeds import seeds


def counted_run(net, steps, **arguments):
    """How many load flows the run took. With one a step, the controller's own model has matched each."""
    calls = []

    def runpp(net, **options):
        calls.append(1)
        pp.runpp(net, **options)

    run(net, steps, run=runpp, **arguments)
    return len(calls)


def with_everything():
    net = feeder()
    far, fused, dead, isolated, behind = pp.create_buses(net, 5, 0.4, index=[40, 17, 23, 31, 99])
    pp.create_line_from_parameters(net, 3, far, 0.1, 0.2, 0.08, 250, 0.27, index=12, parallel=2, df=0.8)
    pp.create_line_from_parameters(net, far, 1, 0.5, 0.2, 0.08, 250, 0.27, index=5)
    pp.create_switch(
        net, far, pp.create_line_from_parameters(net, 2, far, 0.1, 0.2, 0.08, 250, 0.27), "l", closed=False
    )
    pp.create_switch(net, far, fused, "b")
    pp.create_switch(net, 2, behind, "b", z_ohm=0.01)
    pp.create_impedance(net, 2, 3, 0.2, 0.3, 0.1, rtf_pu=0.25, xtf_pu=0.3)
    net.bus.loc[dead, "in_service"] = False
    pp.create_load(net, isolated, 0.003)
    pp.create_load(
        net, behind, 0.01, 0.004, const_z_p_percent=30, const_i_p_percent=20, const_z_q_percent=70, scaling=0.7
    )
    pp.create_shunt(net, 2, -0.004, 0.0002, vn_kv=0.42, step=2, max_step=3)
    pp.create_ward(net, 1, 0.002, 0.001, 0.003, 0.001)
    pp.create_xward(net, 0, 0.002, 0.001, 0.003, 0.001, 5, 500, 1.001)
    pp.create_motor(net, far, 0.005, 0.85, efficiency_percent=90, loading_percent=80)
    pp.create_asymmetric_load(net, 1, 0.001, 0.002, 0.0)
    pp.create_gen(net, 2, 0.004, vm_pu=1.0)
    pp.create_storage(net, 1, 0.002, 0.1, index=3)
    for index, bus in ((20, fused), (8, isolated), (11, dead), (14, 0)):
        bess.create_battery(net, bus, 0.05, 0.02, index=index)
    net.storage.loc[20, "scaling"] = 0.5
    for table, name, values in (
        ("motor", "loading_percent", 50 + np.arange(24.0)),
        ("ward", "ps_mw", LOAD / 10),
        ("shunt", "step", np.arange(24) % 3),
        ("gen", "p_mw", PV / 10),
        ("gen", "vm_pu", 0.995 + PV / 10),
        ("ext_grid", "vm_pu", 1 + LOAD / 10),
    ):
        drive(net, table, name, 0, values)
    return net


@pytest.mark.parametrize("sn_mva", [0.01, 1, 100])
def test_every_element_is_modelled_exactly(sn_mva):
    net = with_everything()
    net.sn_mva = sn_mva
    mpc = bess.MPCController(net, 60, 8, objective=bess.EnergyCost(PRICE), storage=[0, 20, 8, 11, 14])
    assert counted_run(net, range(14, 20)) == 6
    result = mpc.result
    assert result.summary["fallback_steps"] == 0 and not result.notes
    assert result.p_mw[[0, 20, 14]].min().max() < -0.019 and (result.p_mw[[8, 11]] == 0).all().all()
    assert net.storage.p_mw[20] == pytest.approx(2 * result.p_mw[20][19]) and net.storage.p_mw[3] == 0.002
    assert result.summary["unsupplied_mwh"] == pytest.approx(6 * 0.003)
    assert_sound(result)


@pytest.mark.slow
def test_the_condensed_sparse_and_exact_forms_agree(monkeypatch):
    def outcome(**options):
        objective = bess.EnergyCost(PRICE + 3 * PRICE.index) + bess.Losses(2000)
        return controlled(with_everything(), range(14, 20), 60, 8, objective=objective, storage=[0, 20, 14], **options)

    exact = outcome(formulation="nonconvex")
    for condensed in (True, False):
        monkeypatch.setattr(configuration, "prefers_gains", lambda flow, choice=condensed: choice)
        result = outcome()
        assert result.summary["cost"] == pytest.approx(exact.summary["cost"], rel=2e-4)
        np.testing.assert_allclose(result.p_mw, exact.p_mw, atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [pn.create_cigre_network_lv, pn.create_cigre_network_mv, pn.example_multivoltage, pn.case33bw, pn.case9]
)
def test_stock_nets(make):
    net = equip(make())
    mpc = bess.MPCController(net, 15, [1, 1, 2, 4, 8], objective=bess.EnergyCost(100) + bess.Peak(500), curtail=True)
    assert counted_run(net, range(70, 74)) == 4
    assert mpc.result.summary["fallback_steps"] == 0 and mpc.result.summary["throughput_mwh"] > 0
    assert_sound(mpc.result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pp_erigrid_power_grid_model.json", "pp_example_2.0.1.json"])
def test_nets_saved_by_old_pandapower(data_dir, name):
    result = controlled(equip(pp.from_json(data_dir / "user-files" / name)), range(70, 74), 15, 8)
    assert result.summary["fallback_steps"] == 0
    assert_sound(result)


@pytest.mark.parametrize(
    "options", [{}, {"trafo_loading": "power"}, {"trafo_model": "pi", "calculate_voltage_angles": False}]
)
@pytest.mark.parametrize("table", ["line", "trafo", "trafo3w"])
def test_each_kind_of_branch_limit_is_held_exactly(table, options):
    net = feeder()
    if table == "trafo3w":
        net.trafo.in_service = False
        pp.create_transformer3w_from_parameters(
            net,
            0,
            pp.create_bus(net, 10),
            1,
            20,
            10,
            0.41,
            0.5,
            0.3,
            0.25,
            6,
            6,
            6,
            1,
            1,
            1,
            0.3,
            0.3,
            shift_lv_degree=150,
        )
    net[table].loc[0, "max_loading_percent"] = limit = 15.0
    mpc = bess.MPCController(net, 60, 12, objective=bess.EnergyCost(PRICE), curtail=True)
    run(net, range(6, 24), **options)
    assert getattr(mpc.result, f"{table}_loading_percent")[0].max() == pytest.approx(limit, abs=0.03)
    assert not mpc.result.notes


@pytest.mark.slow
def test_a_limit_that_cannot_be_held_is_reported_and_eased():
    def sunny():
        net = feeder(pv=2 * PV)
        net.bus["max_vm_pu"] = 1.04
        return net

    results = bess.compare(sunny(), range(8, 16), 60, 8).results
    over = events(results["mpc"], "overvoltage").set_index(["step", "element"])["size"]
    assert over[12, 3] == pytest.approx(results["mpc"].vm_pu[3][12] - 1.04)
    assert over.sum() < 0.7 * events(results["idle"], "overvoltage")["size"].sum()
    assert_sound(results["mpc"])
    assert controlled(sunny(), range(8, 16), 60, 8, curtail=True).summary["violation_steps"] == 0


def test_an_unavoidable_overload_is_spread_out():
    result = controlled(feeder(np.zeros(6), np.full(6, 0.07), trafo_mva=0.05, soc_percent=40), range(6))
    assert result.steps.max_loading_percent.min() > 105
    assert np.ptp(result.steps.max_loading_percent) < 8


def test_a_loading_limit_comes_before_a_voltage_limit():
    net = feeder(np.full(2, 0.0), None, max_e_mwh=10)
    net.bus["min_vm_pu"] = [0.9, 0.9, 0.9, 1.05]
    net.line["max_loading_percent"] = 10.0
    result = controlled(net, range(2))
    assert set(result.events.kind) == {"undervoltage"}
    assert result.summary["max_loading_percent"] > 9.9


def test_limits_that_pandapower_fills_in_are_not_taken_literally():
    net = feeder()
    pp.create_line_from_parameters(net, 3, pp.create_bus(net, 0.4), 0.1, 0.2, 0.08, 0, 0.27, max_loading_percent=50)
    assert controlled(net, range(11, 13)).summary["violation_steps"] == 0


def test_curtailment_neither_compounds_nor_outlasts_its_step():
    net = feeder(None, None, trafo_mva=0.05, soc_percent=100)
    net.sgen.p_mw = 0.1
    other = pp.create_sgen(net, 2, 0.005)
    mpc = bess.MPCController(net, 60, 3, curtail=[0])
    log = run(net, range(4), [("res_sgen", "p_mw")])
    assert net.sgen.p_mw.tolist() == [0.1, 0.005] and net.sgen.scaling.tolist() == [1, 1]
    np.testing.assert_allclose(log["res_sgen.p_mw"][0] + mpc.result.curtailed_mw[0], 0.1)
    np.testing.assert_allclose(mpc.result.steps.max_loading_percent, 100, atol=0.1)
    assert mpc.result.curtailed_mw[0].min() > 0.02 and mpc.result.curtailed_mw[other].max() == 0


@pytest.mark.slow
@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    "tap", [lambda net: DiscreteTapControl(net, 0, 0.99, 1.01), lambda net: ContinuousTapControl(net, 0, 1.0)]
)
def test_beside_a_tap_controller(tap, first):
    net = feeder(km=0.4)
    net.bus["max_vm_pu"] = [1.1, 1.1, 1.1, 1.06]
    drive(net, "ext_grid", "vm_pu", 0, 1 + 0.04 * np.sin(np.arange(24)))
    if first:
        tap(net)
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE), curtail=True)
    if not first:
        tap(net)
    log = run(net, range(8, 16), [("trafo", "tap_pos"), ("res_bus", "vm_pu")])
    assert log["trafo.tap_pos"][0].nunique() > 2
    assert log["res_bus.vm_pu"][1].between(0.989, 1.011).all()
    assert 1.059 < log["res_bus.vm_pu"][3].max() < 1.0605
    np.testing.assert_allclose(mpc.result.vm_pu, log["res_bus.vm_pu"])
    assert_sound(mpc.result)


@pytest.mark.slow
def test_beside_a_der_controller():
    net = feeder(pv=None, km=0.7, soc_percent=90, sn_mva=0.01)
    net.bus["max_vm_pu"] = 1.05
    curve = QModelQVCurve({"vm_points_pu": [0, 1.0, 1.08, 2], "q_points_pu": [0, 0, -0.3, -0.3]})
    DERController(net, 0, q_model=curve, data_source=DFData(pd.DataFrame({"pv": PV})), p_profile="pv")
    result = controlled(net, range(9, 14), 60, 6, curtail=True)
    assert result.summary["violation_steps"] == 0 and result.summary["max_vm_pu"] > 1.049
    assert result.summary["curtailed_mwh"] > 0 and net.sgen.q_mvar[0] < -0.01 and net.sgen.scaling[0] == 1
    np.testing.assert_allclose(result.steps.generation_mw + result.steps.curtailed_mw, PV[9:14], atol=1e-4)
    np.testing.assert_allclose(result.steps.forecast_available_mw[1:], PV[10:14])
    assert_sound(result)


@pytest.mark.slow
def test_a_der_controller_does_not_hide_another_change():
    net = feeder(pv=None, km=0.4)
    curve = QModelQVCurve({"vm_points_pu": [0, 1.0, 1.08, 2], "q_points_pu": [0, 0, -0.3, -0.3]})
    DERController(net, 0, q_model=curve, data_source=DFData(pd.DataFrame({"pv": PV})), p_profile="pv")
    At(net, {11: setting("line", "length_km", 0, 0.6)})
    assert events(controlled(net, range(10, 13), 60, 4), "mismatch").empty


def test_a_generator_at_its_q_limit():
    net = feeder(pv=1.5 * PV)
    net.bus["max_vm_pu"] = 1.03
    pp.create_gen(net, 2, 0.0, vm_pu=1.0, min_q_mvar=-0.005, max_q_mvar=0.005)
    mpc = bess.MPCController(net, 60, 4, curtail=True)
    run(net, range(10, 13), enforce_q_lims=True)
    assert net.res_gen.q_mvar[0] == pytest.approx(-0.005)
    assert mpc.result.summary["violation_steps"] == 0


@pytest.mark.parametrize(
    "change",
    [
        setting("line", "in_service", 2, False),
        setting("line", "length_km", 0, 0.6),
        setting("bus", "max_vm_pu", 3, 1.01),
    ],
)
def test_a_change_in_mid_run_is_followed_in_the_same_step(change):
    net = feeder(np.full(6, 0.01), np.full(6, 0.08), max_e_mwh=1)
    net.bus["max_vm_pu"] = 1.025
    pp.create_line_from_parameters(net, 1, 3, 0.4, 0.2, 0.08, 250, 0.27)
    At(net, {3: change})
    result = controlled(net, range(6))
    assert result.summary["violation_steps"] == 0
    assert result.p_mw[0][2] < 0.001 and np.hypot(result.p_mw[0][3], result.q_mvar[0][3]) > 0.004


def test_elements_added_in_mid_run():
    net = feeder()
    At(net, {2: lambda net: (pp.create_load(net, 3, 0.01), bess.create_battery(net, 2, 0.1, 0.02))})
    result = controlled(net, range(4))
    np.testing.assert_allclose(result.steps.load_mw, LOAD[:4] + np.array([0, 0, 0.01, 0.01]))
    assert result.soc_percent[1].isna().tolist() == [True, True, False, False]


@pytest.mark.parametrize("converter", [False, True])
def test_a_battery_out_of_service_for_a_while(converter):
    net = feeder()
    if converter:
        bess.create_converter(net, "storage", 0)
    drive(net, "storage", "in_service", 0, np.arange(24) % 2 == 1)
    result = controlled(net, range(16, 22), objective=bess.EnergyCost(PRICE))
    assert result.p_mw[0][::2].abs().max() < 1e-9 and result.p_mw[0].min() < -0.02
    assert_sound(result)


@pytest.mark.slow
@pytest.mark.parametrize(("table", "index"), [("ext_grid", 0), ("trafo", 0)])
def test_converters_carry_the_island_while_the_grid_is_away(table, index):
    net = feeder(np.repeat(LOAD, 4), np.repeat(PV, 4), max_e_mwh=0.2, sn_mva=0.06, soc_percent=70)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    bess.create_converter(net, "storage", 0)
    bess.create_converter(net, "storage", bess.create_battery(net, 1, 0.1, 0.04))
    bess.create_battery(net, 2, 0.05, 0.02)
    away = np.isin(np.arange(96), range(66, 74))
    drive(net, table, "in_service", index, ~away)
    result = controlled(net, range(62, 78), 15, 16, objective=bess.EnergyCost(100), final_soc_percent=50)
    assert result.events.empty
    assert result.steps.grid_mw.loc[66:73].abs().max() < 1e-8 < result.steps.grid_mw[[65, 74]].abs().min()
    assert result.vm_pu[[1, 2, 3]].stack().between(0.949, 1.051).sum() == 48
    np.testing.assert_allclose(result.steps.load_mw, np.repeat(LOAD, 4)[62:78])
    assert_sound(result)


def test_losing_the_only_slack_without_a_converter_is_explained():
    net = feeder()
    At(net, {2: setting("ext_grid", "in_service", 0, False)})
    mpc = bess.MPCController(net, 60, 4)
    with pytest.raises(bess.BessError, match="create_converter"):
        run(net, range(4))
    assert mpc.result.summary["steps"] == 2 and mpc.result.summary["partial"]


def test_an_island_with_only_a_pv_converter_is_de_energised():
    net = feeder(bus=1)
    bess.create_converter(net, "sgen", 0)
    At(net, {12: setting("line", "in_service", 0, False)})
    result = controlled(net, range(11, 13))
    assert events(result, "blackout")[["step", "size"]].to_numpy().tolist() == [[12, pytest.approx(LOAD[12])]]
    assert result.steps.generation_mw.tolist() == pytest.approx([PV[11], 0], abs=1e-8)
    assert_sound(result)


def test_two_external_grids_and_a_slack_generator():
    net = feeder()
    pp.create_ext_grid(net, 2, 1.0, -150.2)
    first, second = pp.create_buses(net, 2, 10)
    pp.create_gen(net, first, 0.0, 1.02, slack=True)
    pp.create_line_from_parameters(net, first, second, 5, 0.3, 0.3, 10, 0.2)
    pp.create_load(net, second, 0.3)
    bess.create_battery(net, second, 0.5, 0.2)
    mpc = bess.MPCController(net, 60, 6, objective=bess.EnergyCost(PRICE))
    assert counted_run(net, range(17, 20)) == 3
    assert mpc.result.steps.grid_mw[19] == pytest.approx(net.res_ext_grid.p_mw.sum() + net.res_gen.p_mw.sum())
    assert_sound(mpc.result)


@pytest.mark.parametrize("bus", [0, 3])
def test_zip_loads_that_pandapower_misreports_are_named_and_follow_the_flows(bus):
    net = feeder(bus=1)
    net.ext_grid.vm_pu = 0.95
    pp.create_load(net, bus, 0.02, const_z_p_percent=100)
    with pytest.warns(bess.BessWarning, match="load 1.*follows the flows"):
        result = controlled(net, range(11, 13))
    at_slack = net.res_load.p_mw[1] if bus == 0 else 0
    assert result.steps.grid_mw[12] == pytest.approx(net.res_trafo.p_hv_mw[0] + at_slack, abs=1e-7)
    assert len(result.notes) == 1
    assert_sound(result)


def random_net(random):
    net, count = empty_net(sn_mva=random.choice([0.1, 1, 10])), random.integers(3, 12)
    kv, mw = [(0.4, 0.02), (20, 2.0)][random.integers(2)]
    buses = random.permutation(60)[:count]
    pp.create_buses(net, count, kv, index=buses, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, buses[0], random.uniform(0.98, 1.03), random.uniform(-180, 180))
    links = [(buses[random.integers(end)], buses[end]) for end in range(1, count)] + [buses[[0, -1]]] * random.integers(
        2
    )
    for start, end in links:
        ohms = kv**2 / mw * random.uniform(0.001, 0.008, 2)
        pp.create_line_from_parameters(net, start, end, 1, *ohms, 100, mw / kv * random.uniform(1, 4))
    for table, create in (("load", pp.create_loads), ("sgen", pp.create_sgens)):
        index = create(net, random.choice(buses, count), 0.0, q_mvar=mw * random.uniform(-0.1, 0.1, count))
        frame = DFData(pd.DataFrame(mw * random.uniform(0, 1, (12, count)) * random.uniform(0, 2, (12, 1))))
        ConstControl(net, table, "p_mw", index, list(range(count)), frame)
    for bus in random.choice(buses, random.integers(1, 5)):
        rating, hours = mw * random.uniform(0.2, 3), random.uniform(0.3, 4)
        soc, efficiency = random.choice([10, 100, random.uniform(10, 100)]), random.uniform(0.8, 1)
        index = bess.create_battery(net, bus, rating * hours, rating, soc, efficiency, min_e_mwh=0.1 * rating * hours)
        if random.random() < 0.35:
            bess.create_converter(net, "storage", index)
    if len(net.ext_grid) > 1 and random.random() < 0.7:
        drive(net, "ext_grid", "in_service", 0, ~np.isin(np.arange(12), (3, 4, 5)))
    return net


def random_run(seed):
    random = np.random.default_rng(seed)
    net, buy = random_net(random), pd.Series(random.normal(60, 80, 12))
    terms = [
        bess.Losses(40),
        bess.EnergyCost(buy),
        bess.EnergyCost(buy, 20),
        bess.Peak(900),
        bess.SelfConsumption(30),
        bess.Wear(5),
    ]
    return controlled(
        net,
        range(8),
        random.choice([5, 15, 60]),
        [6, [1, 2, 4]][random.integers(2)],
        objective=sum(terms[number] for number in random.permutation(6)[: random.integers(1, 4)]),
        forecast=bess.NoisyForecast(random.uniform(0, 0.6), seed),
        curtail=bool(random.integers(2)),
        final_soc_percent=[None, 50][random.integers(2)],
    )


@pytest.mark.parametrize("seed", seeds(16))
def test_properties_on_random_nets(seed):
    result = random_run(seed)
    assert_sound(result)
    assert result.summary["fallback_steps"] == 0
