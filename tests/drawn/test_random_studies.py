"""Seeded studies with drawn limits, load-flow options and other people's controllers, against a plain replay."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as stock
import pandas as pd
import pytest
from pandapower.control import ConstControl, DERController, DiscreteShuntController
from pandapower.control.controller.DERController import QModelQVCurve
from pandapower.timeseries import DFData

import pp_bess_mpc as bess
from tests.grid.test_any_net import random_net
from tests.support.nets import At, events, run, setting

STEPS = range(6)
INPUTS = {
    "load": ("p_mw", "q_mvar"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "soc_percent"),
    "ext_grid": ("vm_pu", "va_degree"),
    "shunt": ("step",),
}
OPTIONS = [
    {"enforce_q_lims": True},
    {"voltage_depend_loads": False},
    {"consider_line_temperature": True},
    {"algorithm": "iwamoto_nr"},
    {"max_iteration": 25, "tolerance_mva": 1e-9},
    *([{"enforce_p_lims": True}] if not pp.__version__.startswith("3.3") else []),
]


def typical_mw(net):
    return 0.02 if net.bus.vn_kv.iloc[0] < 1 else 2.0


def draw_limits(net, random):
    mw, buses = typical_mw(net), net.bus.index[net.bus.index.isin(np.r_[net.line.from_bus, net.line.to_bus])]
    bands = np.array([(0.95, 1.05), (0.99, 1.02), (0.0, 2.0), (np.nan, np.nan)])
    net.bus.loc[buses, ["min_vm_pu", "max_vm_pu"]] = bands[random.integers(4, size=len(buses))]
    net.line["max_loading_percent"] = random.choice([0, 40, 100, np.nan], len(net.line))
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    net.ext_grid.loc[0, "max_p_mw"] = random.choice([np.nan, mw * random.uniform(0, 3)])
    net.ext_grid.loc[0, "min_p_mw"] = random.choice([np.nan, -mw * random.uniform(0, 3)])
    net.sgen["min_p_mw"], net.sgen["max_p_mw"] = 0.0, mw * random.uniform(0.5, 2, len(net.sgen))
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.05 * mw, 0.05 * mw


class Kilowatts(ConstControl):
    def time_step(self, net, time):
        super().time_step(net, time)
        net.load.loc[self.element_index, "p_mw"] /= 1e3

    def control_step(self, net):
        self.applied = True


def in_kilowatts(net, random, bus):
    data = DFData(pd.DataFrame({"kw": 1e3 * typical_mw(net) * random.uniform(0.1, 1, 12)}))
    load = pp.create_load(net, bus, 0)
    Kilowatts(net, "load", "p_mw", [load], ["kw"], data)
    return lambda result: any(note.startswith(f"load {load},") and "present value" in note for note in result.notes)


def as_in_the_tutorial(net, random, bus):
    load = pp.create_load(net, bus, 0)
    At(net, {step: setting("load", "p_mw", load, typical_mw(net) * random.uniform()) for step in STEPS})
    return lambda result: any(note.startswith(f"load {load},") and "present value" in note for note in result.notes)


def measured_soc(net, random, bus):
    At(net, {3: setting("storage", "soc_percent", 0, 43.21)})
    return lambda result: events(result, "soc_written").step.tolist() == [3]


def q_of_v(net, random, bus):
    mw, curve = typical_mw(net), {"vm_points_pu": [0, 0.95, 1.05, 2], "q_points_pu": [0.3, 0.3, -0.3, -0.3]}
    data = DFData(pd.DataFrame({"pv": mw * random.uniform(0.3, 0.9, 12)}))
    DERController(
        net, pp.create_sgen(net, bus, 0, sn_mva=mw), q_model=QModelQVCurve(curve), data_source=data, p_profile="pv"
    )
    return lambda result: True


def capacitor_bank(net, random, bus):
    shunt = pp.create_shunt(net, bus, -0.1 * typical_mw(net), step=0, max_step=3)
    DiscreteShuntController(net, shunt, vm_set_pu=1.0, bus_index=bus, tol=0.01)
    return lambda result: True


def random_study(seed):
    """The net, the options to pass to the load flow, and for each foreign controller a check that the run names it."""
    random = np.random.default_rng([9, seed])
    net = random_net(random)
    net.controller = net.controller[[one.element != "ext_grid" for one in net.controller.object]]
    draw_limits(net, random)
    makers = random.permutation([in_kilowatts, as_in_the_tutorial, measured_soc, q_of_v, capacitor_bank])[:2]
    checks = [make(net, random, random.choice(net.line.to_bus)) for make in makers]
    stored, passed = (OPTIONS[number] for number in random.permutation(len(OPTIONS))[:2])
    pp.set_user_pf_options(net, **stored)
    objective = [bess.Losses(), bess.EnergyCost(pd.Series(random.uniform(20, 200, 12)), 10)][random.integers(2)]
    bess.MPCController(net, 60, 4, objective=objective, curtail=bool(random.integers(2)))
    return net, passed, checks


def excesses(net):
    """By how much a load flow passes each limit that the net states, in the margins of a violation."""
    lowest = net.bus.min_vm_pu.where(net.bus.min_vm_pu > 0, 0.9)
    highest = net.bus.max_vm_pu.where(net.bus.max_vm_pu < 2, 1.1)
    loading = net.line.max_loading_percent.where(net.line.max_loading_percent > 0, 100)
    buses, margin_mw = np.union1d(net.line.from_bus, net.line.to_bus), 0.005 * net.storage.sn_mva.mean()
    return {
        "undervoltage": (lowest - net.res_bus.vm_pu)[buses] / 1e-3,
        "overvoltage": (net.res_bus.vm_pu - highest)[buses] / 1e-3,
        "overload": (net.res_line.loading_percent - loading) / 0.5,
        "import_limit": (net.res_ext_grid.p_mw - net.ext_grid.max_p_mw)[[0]] / margin_mw,
        "export_limit": (net.ext_grid.min_p_mw - net.res_ext_grid.p_mw)[[0]] / margin_mw,
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_a_run_agrees_with_a_plain_replay_and_names_what_it_passes(seed):
    net, options, checks = random_study(seed)
    plain, stored = copy.deepcopy(net), dict(net.user_pf_options)
    inputs = [(table, name) for table, names in INPUTS.items() for name in names if len(net[table])]
    log = run(net, STEPS, inputs, **options)
    result = net.controller.object.iloc[-1].result
    assert net.user_pf_options == stored
    assert all(check(result) for check in checks), result.notes
    assert result.summary["fallback_steps"] == 0 and events(result, "mismatch").empty
    np.testing.assert_allclose(result.p_mw, log["storage.p_mw"], atol=1e-4 * typical_mw(net))

    for step in STEPS:
        for table, name in inputs:
            plain[table][name] = log[f"{table}.{name}"].loc[step]
        pp.runpp(plain, init="dc", **options)
        np.testing.assert_allclose(result.vm_pu.loc[step], plain.res_bus.vm_pu[result.vm_pu.columns], atol=1e-6)
        assert result.steps.grid_mw[step] == pytest.approx(plain.res_ext_grid.p_mw[0], abs=1e-5 * typical_mw(net))
        for kind, excess in excesses(plain).items():
            named = events(result, kind).query("step == @step and table in ('bus', 'line', 'ext_grid')").element
            assert set(excess.index[excess > 1.01]) <= set(named), kind
            assert not set(excess.index[~(excess > 0.99)]) & set(named), kind


@pytest.mark.parametrize("seed", range(2))
def test_a_controller_that_writes_to_our_batteries_is_named(seed):
    net, options, _ = random_study(seed)
    At(net, {2: setting("storage", "p_mw", 0, 0.123 * typical_mw(net))})
    with pytest.raises(bess.BessError, match="storage 0"):
        run(net, STEPS, **options)


@pytest.mark.parametrize(
    "make", [stock.simple_four_bus_system, stock.create_cigre_network_lv, stock.simple_mv_open_ring_net]
)
def test_a_clean_stock_net_gives_no_note(make):
    net = make()
    mw = net.load.p_mw.mean()
    ConstControl(net, "load", "p_mw", 0, "mw", DFData(pd.DataFrame({"mw": net.load.p_mw[0] * np.r_[1, 0.5, 0.8]})))
    bess.create_battery(net, net.load.bus.iloc[-1], 2 * mw, mw)
    mpc = bess.MPCController(net, 60, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bess.BessWarning)
        run(net, range(3))
    assert not mpc.result.notes
