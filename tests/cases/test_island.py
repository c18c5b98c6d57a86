import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from plain_model import paper_problem

import pp_bess_mpc as bess
from pp_bess_mpc.grid.adapters.adapter import Present
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.mpc.problem import Horizon
from pp_bess_mpc.physics.local_control import deliver_power
from tests.support.nets import assert_sound, controlled, empty_net, events, island, run

# Load and PV in kW, starting SoC, and the optimal mean loss in kW from IPOPT in a separate implementation.
OPTIMA = [
    (60, 0, (50, 50, 50, 50), 6.1408),
    (60, 80, (50, 50, 50, 50), 12.576),
    (60, 0, (21, 50, 75, 100), 6.4727),
    (30, 60, (25, 50, 99, 100), 9.9241),
]


def minutes(net, steps, horizon=30, **options):
    return controlled(net, range(steps), 1, horizon, **options)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
@pytest.mark.parametrize(("load", "pv", "soc", "optimum"), OPTIMA)
def test_closed_loop_reaches_the_optimum(formulation, load, pv, soc, optimum):
    result = minutes(island(load, pv, 30, soc_percent=soc, efficiency=0.998), 30, formulation=formulation)
    assert result.summary["mean_loss_kw"] == pytest.approx(optimum, rel=1e-3)
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert_sound(result)


@pytest.mark.parametrize(
    ("load", "pv", "soc"),
    [([60, 70, 50, 65], [0, 5, 0, 0], (20.1, 50, 75, 100)), ([30, 30, 20, 40], [99, 100, 95, 90], (25, 50, 99.9, 100))],
)
def test_the_paper_formulation_is_the_printed_problem(load, pv, soc):
    net, gains = island(np.array(load), np.array(pv), 4, soc_percent=soc), []
    for kw in load:
        net.load.p_mw = kw / 12e3
        gains.append(bess.gain_matrices(net))
    share = np.array(soc) / 100
    at_rest = np.array([share**0, share, share**2])
    charge, discharge = (polynomial[:3] @ at_rest for polynomial in bess.CellModel().fit())
    eta = np.minimum(charge, 0.9999), 1 / np.maximum(discharge, 1.0001)
    ohms = (net.line.r_ohm_per_km * net.line.length_km).to_numpy()
    problem, voltage = paper_problem(gains, ohms, 1e3 * np.array(pv), share, eta)
    problem.solve(solver="CLARABEL")
    result = minutes(net, 1, formulation="paper")
    capacitors = net.res_bus.loc[result.converters.capacitor_bus]
    applied = (capacitors.vm_pu * np.exp(1j * np.deg2rad(capacitors.va_degree))).to_numpy()
    planned = voltage.value[0].copy().view(complex) / 415
    np.testing.assert_allclose(applied[:4], planned[:4], atol=2e-5)
    # The local loop has moved the PV's d axis, and only that.
    assert applied[4].imag == pytest.approx(planned[4].imag, abs=2e-5)
    assert abs(applied[4].real - planned[4].real) > 1e-4
    assert result.converter_p_mw[4][0] == pytest.approx(pv[0] / 1e3, abs=1e-7)


def test_the_papers_limits_let_load_buses_sag_and_the_result_says_so():
    result = minutes(island(60, 0, 5, soc_percent=[50] * 4), 5, formulation="paper")
    assert 0.87 < result.summary["min_vm_pu"] < 0.89
    assert result.summary["violation_steps"] == 5
    assert result.vm_pu[result.converters.capacitor_bus[:4]].min().min() > 0.8999
    assert_sound(result)


@pytest.mark.slow
def test_the_papers_constant_efficiency_changes_its_dispatch():
    variable, constant = (
        minutes(island(70, 0, 4), 4, formulation="paper", constant_efficiency=flag).p_mw for flag in (False, True)
    )
    assert 1e-5 < (variable - constant).abs().max().max() < 5e-3


@pytest.mark.slow
def test_the_default_day():
    net = bess.cases.ieee13_microgrid()
    pv = net.controller.object[1].data_source.df.pv * 1e3
    error = pv - pv.rolling(5, center=True, min_periods=1).mean()
    assert pv.sum() / 60 == pytest.approx(530, rel=0.02)
    assert np.sqrt((error**2).mean()) / pv.mean() == pytest.approx(0.127, abs=0.005)
    assert "modelled" in net.name
    result = minutes(net, 600, forecast="moving_average")
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert result.summary["max_converter_i_ka"] <= 0.15
    np.testing.assert_allclose(result.steps.generation_mw, pv / 1e3, atol=1e-7)
    assert_sound(result)


@pytest.mark.slow
def test_measured_weather_stays_with_the_nonconvex_reference(data_dir):
    nets = (bess.cases.ieee13_microgrid(weather=data_dir / "weather/golden_bms_2012-05-17.csv") for _ in range(2))
    ours, exact = (
        controlled(net, range(280, 360), 1, 30, forecast="moving_average", formulation=formulation)
        for net, formulation in zip(nets, ("convex", "nonconvex"), strict=True)
    )
    assert ours.steps.available_mw.std() > 0.01
    assert ours.summary["violation_steps"] == ours.summary["fallback_steps"] == 0
    assert ours.summary["mean_loss_kw"] == pytest.approx(exact.summary["mean_loss_kw"], rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_full_batteries_curtail_and_do_not_burn(formulation):
    result = minutes(island(10, 80, 15, soc_percent=[99.5] * 4), 15, 10, formulation=formulation)
    curtailed = events(result, "curtailment")
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert result.curtailed_mw[0][0] == 0
    assert set(curtailed.table) == {"sgen"} and curtailed["size"].sum() / 60 == pytest.approx(
        result.summary["curtailed_mwh"]
    )
    assert result.soc_percent.loc[curtailed.step].min().min() > 99.9
    assert result.steps.curtailed_mw[14] > 0.055
    np.testing.assert_allclose(result.steps.generation_mw + result.steps.curtailed_mw, 0.08, atol=1e-7)
    assert_sound(result)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["convex", "nonconvex"])
def test_empty_batteries_shed_load(formulation):
    net = island(60, 30, 12, soc_percent=[20.5] * 4)
    result = minutes(net, 12, 10, formulation=formulation)
    shed = events(result, "shedding")
    assert result.summary["violation_steps"] == result.summary["fallback_steps"] == 0
    assert result.steps.shed_mw[0] == 0 and result.steps.shed_mw[11] > 0.025
    assert result.soc_percent.loc[shed.step].max().max() < 20.1
    assert set(shed.element) == set(net.load.index)
    np.testing.assert_allclose(net.load.p_mw, 0.005)
    assert_sound(result)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["convex", "paper", "nonconvex"])
def test_a_blackout_is_reported_and_ends_when_the_sun_comes(formulation):
    net = island(60, np.r_[np.zeros(8), np.full(4, 90)], 12, soc_percent=[20.5] * 4)
    result = minutes(net, 12, 4, formulation=formulation)
    dark = events(result, "blackout")
    assert {5, 6, 7} <= set(dark.step) <= set(range(2, 8))
    np.testing.assert_allclose(dark["size"], 0.06)
    assert result.vm_pu.loc[dark.step].isna().all().all()
    assert result.steps.loss_mw[dark.step].abs().max() < 1e-9
    assert result.steps.shed_mw[9:].sum() == 0 and result.steps.generation_mw[11] == pytest.approx(0.09)
    assert result.summary["fallback_steps"] == 0
    assert net.impedance.in_service.all() and net.shunt.in_service.all()
    if formulation != "paper":
        assert_sound(result)


@pytest.mark.slow
def test_shedding_several_loads_on_one_bus():
    def shed(copies):
        net = island(0, 30, 3, soc_percent=[20.1] * 4)
        pp.create_loads(net, [671, 692][:copies], 0.06 / copies)
        return minutes(net, 3, 3).steps

    np.testing.assert_allclose(shed(2)[["shed_mw", "solves"]], shed(1)[["shed_mw", "solves"]], rtol=1e-4)


@pytest.mark.slow
def test_a_soc_outside_its_band_is_steered_back():
    result = minutes(island(40, 30, 25, soc_percent=(15, 60, 60, 103)), 25, 10)
    assert result.soc_percent.iloc[-1].between(20, 100).all()
    first = events(result, "soc_recovery").query("step == 0")
    assert first.set_index("element")["size"].to_dict() == pytest.approx({0: 5, 3: 3})
    assert result.summary["shed_mwh"] == result.summary["curtailed_mwh"] == 0
    assert_sound(result)


def test_zero_load_runs():
    result = minutes(island(0, np.r_[0, 0, 50, 50], 4), 4)
    assert result.steps.load_mw.abs().max() == 0 and result.summary["violation_steps"] == 0
    assert_sound(result)


@pytest.mark.slow
def test_the_first_move_is_solved_again_when_the_forecast_was_far_off():
    load = np.tile([10.0, 130.0], 4)
    net = island(load, np.tile([90.0, 0.0], 4), 8, soc_percent=[60] * 4)
    result = minutes(net, 8, 4, forecast=lambda table, column, past, steps: past.iloc[-1])
    assert result.steps.solves[1:].min() > 1
    assert result.summary["violation_steps"] == 0 and result.summary["min_vm_pu"] > 0.8997


def test_the_local_loop_copes_with_a_purely_inductive_coupling():
    net = empty_net()
    bus = pp.create_bus(net, 0.415)
    pp.create_ext_grid(net, bus)
    bess.create_battery(net, bus, 0.1, 0.1)
    bess.create_converter(net, "sgen", pp.create_sgen(net, bus, 0.0, sn_mva=0.1), r_f_ohm=0, r_c_ohm=0)
    mpc = bess.IdleController(net, 1)
    run(net, [0])
    net.sgen.p_mw = 0.05
    state = mpc._run.simulation.states.state(net)
    demand = state.demand.read(Columns(net, {}, 1))
    present = Present(demand, 1.0, np.zeros(1), np.zeros(0))
    case = state.problem(net, Horizon((1,), np.ones(1), None), present).injections
    move = deliver_power(state.flow, state.flow.network.flat, case, np.zeros(3), np.array([0]))
    # P = V^2 sin(angle) / X across the coupling
    assert move.solved
    assert move.v[1].imag == pytest.approx(0.05e6 * 2 * np.pi * 50 * 300e-6 / 415**2)


def weather(ghi, temperature=20.0, start="2020-06-01 00:00", freq="min"):
    times = pd.date_range(start, "2020-06-01 23:59", freq=freq)
    return pd.DataFrame({"GHI": ghi, "Air temperature": temperature}, times)


def pv_kw(**options):
    return bess.cases.ieee13_microgrid(**options).controller.object[1].data_source.df.pv.to_numpy() * 1e3


@pytest.mark.slow
def test_the_pv_array_has_its_rating_at_standard_test_conditions():
    # Faiman's model puts the cells 1000 / (25 + 6.84) K above the air.
    np.testing.assert_allclose(pv_kw(weather=weather(1000.0, 25 - 1000 / 31.84)), 100, rtol=1e-6)
    assert pv_kw(weather=weather(1400.0, 0.0)).max() == 100
    assert 40 < pv_kw(weather=weather(500.0, freq="h")).min() < 50


def test_weather_is_taken_from_six_o_clock_and_a_missing_temperature_is_named(tmp_path):
    day = weather(0.0, np.nan)
    day.loc["2020-06-01 06:10", "GHI"] = 800
    day.to_csv(tmp_path / "day.csv", index_label="time")
    with pytest.warns(bess.BessWarning, match="25 °C"):
        assert np.flatnonzero(pv_kw(weather=tmp_path / "day.csv")).tolist() == [10]


@pytest.mark.slow
def test_the_seed_and_the_pv_bus_change_the_case():
    assert not np.allclose(pv_kw(seed=1), pv_kw(seed=0))
    assert minutes(island(60, 50, 1, pv_bus=611), 1).converters.bus.tolist() == [650, 646, 680, 675, 611]


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ({"pv_bus": 1}, "pv_bus"),
        ({"soc_percent": (50, 50)}, "four values"),
        ({"load_kw": [1, np.nan], "pv_kw": 0}, "load_kw"),
        ({"weather": weather(500.0), "pv_kw": 5}, "only one"),
        ({"weather": weather(500.0, start="2020-06-01 09:00")}, "06:00 to 16:00"),
        ({"weather": weather(500.0, 293.0)}, "degrees Celsius"),
        ({"weather": weather(500.0).rename(columns={"GHI": "wind"})}, "no irradiance"),
    ],
)
def test_a_wrong_case_is_refused(wrong, named):
    with pytest.raises(bess.BessError, match=named):
        bess.cases.ieee13_microgrid(**wrong)
