"""However the load flow is called, a step is counted once, read fresh, and leaves the user's options alone."""

import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import DiscreteTapControl, run_control
from pandapower.pf.runpp_3ph import runpp_3ph

import pp_bess_mpc as bess
from tests.support.nets import LOAD, PRICE, assert_sound, empty_net, events, feeder, island, run


def twice(net, **arguments):
    run_control(net, **arguments)
    run_control(net, **arguments)


def meshed(**arguments):
    net = feeder(trafo_mva=0.04)
    pp.create_line_from_parameters(net, 1, 3, 0.4, 0.2, 0.08, 250, 0.27)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    mpc = bess.MPCController(net, 60, 4, objective=bess.EnergyCost(PRICE) + bess.Losses(500), curtail=True)
    run(net, range(11, 15), **arguments)
    assert net.storage.soc_percent[0] == mpc.result.soc_percent[0][14]
    return mpc.result


@pytest.mark.parametrize(
    "arguments",
    [
        {"run_control": True},
        {"run_control_fct": twice},
        {"progress_function": lambda number, *_, ts_variables, **__: number and again(ts_variables)},
        {
            "run_control_fct": run_contingency,
            "nminus1_cases": {"line": {"index": [0, 2]}},
            "contingency_evaluation_function": run_control,
        },
    ],
    ids=["nested", "twice", "between steps", "contingencies"],
)
def test_a_step_counts_once_however_often_run_control_runs(arguments):
    result, expected = meshed(**arguments), meshed()
    assert expected.summary["curtailed_mwh"] > 0 and np.ptp(expected.soc_percent[0]) > 10
    np.testing.assert_allclose(result.soc_percent, expected.soc_percent, atol=0.05)
    np.testing.assert_allclose(result.steps.forecast_demand_mw, expected.steps.forecast_demand_mw)
    assert result.events.kind.tolist() == expected.events.kind.tolist() and not result.notes
    assert_sound(result)


def again(ts_variables):
    run_control(ts_variables["controller_order"][0][0][1])


@pytest.mark.parametrize("solved_before", [False, True])
@pytest.mark.parametrize(
    ("call", "named"),
    [
        (runpp_3ph, "runpp_3ph"),
        (lambda net, **_: pp.runopp(net), "optimal power flow"),
        (lambda net, **_: None, "No load flow has written"),
        (lambda net, **_: pp.runpp(copy.deepcopy(net)), "No load flow has written"),
    ],
    ids=["three phases", "opf", "nothing", "a copy"],
)
def test_results_that_this_step_did_not_write_are_not_read(call, named, solved_before):
    net = empty_net()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=10, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_line(net, 0, 1, 0.4, "NAYY 4x150 SE")
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = [0.8, 0.3, 100]
    pp.create_load(net, 1, 0.02)
    bess.create_battery(net, 1, 0.1, 0.05)
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    if solved_before:
        pp.runpp(net)
    bess.MPCController(net, 60, 2)
    with pytest.raises(bess.BessError, match=named):
        run(net, range(2), run=call)
    assert net.storage.soc_percent[0] == 50 and type(net.user_pf_options) is dict


def test_a_divergence_leaves_the_users_own_options_in_place():
    net = island(50, 20, 3)
    pp.set_user_pf_options(net, tolerance_mva=0, max_iteration=2)
    own, before = net["user_pf_options"], dict(net.user_pf_options)
    bess.MPCController(net, 1, 3)
    with pytest.raises(pp.LoadflowNotConverged):
        run(net, range(3))
    assert net["user_pf_options"] is own and type(net.user_pf_options) is dict and own == before


def test_options_set_after_an_error_before_the_load_flow_hold():
    def broken(net, **_):
        raise KeyboardInterrupt

    net = feeder()
    bess.MPCController(net, 60, 3)
    with pytest.raises(KeyboardInterrupt):
        run(net, range(3), run=broken)
    assert net.user_pf_options == {} == pp.from_json_string(pp.to_json(net)).user_pf_options
    pp.set_user_pf_options(net, max_iteration=77, trafo_loading="power")
    run(net, range(2))
    assert net.user_pf_options == {"max_iteration": 77, "trafo_loading": "power"}
    assert (net._options["max_iteration"], net._options["trafo_loading"]) == (77, "power")


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(("options", "start"), [({"init": "dc"}, "flat"), ({"init_vm_pu": 1.01}, 1.01)])
def test_the_users_start_is_the_one_used_with_converters_too(options, start, stored):
    net = feeder()
    bess.create_converter(net, "storage", 0)
    pp.set_user_pf_options(net, **(options if stored else {}))
    bess.MPCController(net, 60, 3)
    run(net, range(2), **({} if stored else options))
    assert net._options["init_vm_pu"] == start


def test_a_plant_that_disagrees_with_the_model_is_an_event():
    def with_hidden_load(net, **options):
        hidden = 0.01 * (net.load.p_mw[0] == LOAD[18])
        net.load.loc[0, "q_mvar"] += hidden
        pp.runpp(net, **options)
        net.load.loc[0, "q_mvar"] = 0.005

    net = feeder()
    mpc = bess.MPCController(net, 60, 1)
    with pytest.warns(bess.BessWarning, match="differs from the controller's model.*time step 18"):
        run(net, range(17, 19), run=with_hidden_load)
    (event,) = events(mpc.result, "mismatch").itertuples()
    real = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    pp.runpp(net)
    gap = np.abs(real - net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)))
    assert (event.step, event.table, event.element, event.unit) == (18, "bus", gap.idxmax(), "pu")
    assert event.size == pytest.approx(gap.max(), rel=1e-3)


def test_what_a_later_controller_changes_is_a_mismatch():
    net = feeder()
    net.ext_grid.vm_pu = 1.04
    mpc = bess.MPCController(net, 60, 2)
    DiscreteTapControl(net, 0, 0.99, 1.01, level=2)
    run(net, range(2))
    assert events(mpc.result, "mismatch").step.tolist() == [0]


def test_the_first_fallback_warns():
    net = feeder()
    mpc = bess.MPCController(net, 60, 4, time_limit_s=1e-9)
    with pytest.warns(bess.BessWarning, match="no plan.*time step 18") as warned:
        run(net, range(18, 21))
    assert sum("no plan" in str(one.message) for one in warned) == 1 and mpc.result.summary["fallback_steps"] == 3


FORMATS = {
    "json": (pp.to_json, pp.from_json),
    "p": (pp.to_pickle, pp.from_pickle),
    "xlsx": (pp.to_excel, pp.from_excel),
    "db": (pp.to_sqlite, pp.from_sqlite),
}


@pytest.mark.parametrize("converter", [False, True])
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_run_carries_on_after_each_file_format(suffix, converter, tmp_path):
    if suffix == "xlsx":
        pytest.importorskip("xlsxwriter")
    net, (save, load), path = feeder(), FORMATS[suffix], str(tmp_path / f"net.{suffix}")
    bess.create_battery(net, 2, 0.05, 0.02)
    if converter:
        bess.create_converter(net, "storage", 0)
    pp.set_user_pf_options(net, trafo_model="pi", calculate_voltage_angles=True)
    mpc = bess.MPCController(net, 60, 4, objective=bess.EnergyCost(PRICE) + bess.Losses(500))
    run(net, range(16, 19))
    del net["output_writer"]
    save(net, path)
    loaded = load(path)
    for one in (net, loaded):
        run(one, range(19, 21))
    result = loaded.controller.object[mpc.index].result
    np.testing.assert_allclose(result.soc_percent, mpc.result.soc_percent, atol=0.01)
    assert result.events.empty and not result.notes
