"""Small nets and checks that many tests share."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_bess_mpc as bess
from pp_bess_mpc.control.pandapower_steps import load_flow_of

HOURS = np.arange(24)
LOAD = 0.02 + 0.03 * np.exp(-(((HOURS - 19) / 2.5) ** 2))
PV = 0.09 * np.maximum(np.sin((HOURS - 6) / 12 * np.pi), 0)
PRICE = pd.Series(100 + 150 * np.exp(-(((HOURS - 19) / 2) ** 2)) - 60 * np.exp(-(((HOURS - 3) / 2) ** 2)))


def run(net, steps, log=(), **arguments):
    writer = OutputWriter(net, output_path=None, log_variables=list(log))
    run_timeseries(net, steps, verbose=False, **arguments)
    return writer.output


def controlled(net, steps, step_minutes=60, horizon=24, **options):
    mpc = bess.MPCController(net, step_minutes, horizon, **options)
    run(net, steps)
    return mpc.result


def drive(net, table, name, index, values, labels=None, **options):
    return ConstControl(net, table, name, index, "x", DFData(pd.DataFrame({"x": values}, labels)), **options)


_empty_net = cache(pp.create_empty_network)


def empty_net(**arguments):
    """Copying one takes a tenth of the time that making one does."""
    return copy.deepcopy(_empty_net(**arguments))


@cache
def _bare_feeder(km, trafo_mva):
    net = empty_net()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(
        net, 0, 1, trafo_mva, 20, 0.4, 1.2, 4, 0.3, 0.3, shift_degree=150, tap_side="hv", tap_neutral=0, tap_min=-4,
        tap_max=4, tap_pos=0, tap_step_percent=1.5, tap_changer_type="Ratio",
    )  # fmt: skip
    for start in (1, 2):
        pp.create_line_from_parameters(net, start, start + 1, km, 0.2, 0.08, 250, 0.27)
    pp.create_load(net, 2, 0.02, 0.005)
    pp.create_sgen(net, 3, 0.0, sn_mva=0.1)
    return net


def feeder(load=LOAD, pv=PV, labels=None, km=0.2, trafo_mva=0.25, **battery):
    """Grid, transformer, a load at bus 2, and PV and a battery at bus 3. None in place of a profile leaves it out."""
    net = copy.deepcopy(_bare_feeder(km, trafo_mva))
    bess.create_battery(net, **{"bus": 3, "max_e_mwh": 0.1, "sn_mva": 0.04, **battery})
    if load is not None:
        drive(net, "load", "p_mw", 0, load, labels)
    if pv is not None:
        drive(net, "sgen", "p_mw", 0, pv, labels)
    return net


def plate(load, pv=None, soc_percent=0, efficiency=0.9, kv=20, labels=None, **battery):
    """No network to speak of, so that answers can be worked by hand. The battery has 1 MWh and 1 MW."""
    net = empty_net()
    pp.create_buses(net, 2, kv)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1e-3 * max(kv / 20, 1) ** 2, 1e-3, 0.1, 0, 100)
    drive(net, "load", "p_mw", pp.create_load(net, 1, 0), np.array(load, float), labels)
    if pv is not None:
        drive(net, "sgen", "p_mw", pp.create_sgen(net, 1, 0), np.array(pv, float), labels)
    size = {"max_e_mwh": 1, "sn_mva": 1, **battery}
    bess.create_battery(net, 1, soc_percent=soc_percent, efficiency=efficiency, **size)
    return net


def island(load_kw, pv_kw, steps, **options):
    return bess.cases.ieee13_microgrid(load_kw=np.zeros(steps) + load_kw, pv_kw=np.zeros(steps) + pv_kw, **options)


def events(result, kind):
    return result.events[result.events.kind == kind]


def assert_sound(result):
    """What must hold in every run of the default formulation, worked out afresh from the tables by element."""
    steps, batteries, hours = result.steps, result.batteries, result.settings["step_minutes"] / 60
    soc = np.vstack([batteries.start_soc_percent, result.soc_percent])
    stored = np.diff(soc, axis=0) @ batteries.max_e_mwh.to_numpy() / 100 / hours
    balance = steps.generation_mw + steps.grid_mw - steps.load_mw - steps.loss_mw - stored
    assert balance[steps.converged].abs().max() < 1e-6
    assert (soc <= np.maximum(100, soc[0]) + 1e-4).all()
    assert (soc >= np.minimum(batteries.min_soc_percent.to_numpy(), soc[0]) - 1e-4).all()
    assert (result.p_mw <= batteries.max_p_mw * (1 + 1e-6)).all().all()
    assert (result.p_mw >= batteries.min_p_mw * (1 + 1e-6)).all().all()
    plain = batteries.index.difference(result.converters.element[result.converters.table == "storage"])
    assert (np.hypot(result.p_mw, result.q_mvar)[plain] <= batteries.sn_mva[plain] * (1 + 1e-6)).all().all()

    passed = {
        ("undervoltage", "bus"): result.vm_pu < result.buses.min_vm_pu - 1e-3,
        ("overvoltage", "bus"): result.vm_pu > result.buses.max_vm_pu + 1e-3,
        ("overcurrent", "ext_grid"): result.converter_i_ka > result.converters.max_i_ka * 1.005,
    }
    for table, rows in result.branches.dropna().drop_duplicates(["table", "element"]).groupby("table"):
        limit = rows.set_index("element").max_loading_percent
        passed["overload", table] = getattr(result, f"{table}_loading_percent") > limit + 0.5
    for (kind, table), where in passed.items():
        reported = result.events[(result.events.kind == kind) & (result.events.table == table)]
        found = {(where.index[row], where.columns[column]) for row, column in np.argwhere(where.to_numpy(bool))}
        assert set(zip(reported.step, reported.element, strict=True)) == found
        assert steps.violation[list({step for step, _ in found})].all()


class At(Controller):
    """Calls `actions[step](net)` at the start of that step, as a user's script would."""

    def __init__(self, net, actions):
        super().__init__(net, level=-2, initial_run=False)
        self.actions = actions

    def time_step(self, net, time):
        if time in self.actions:
            self.actions[time](net)

    def is_converged(self, net):
        return True


def setting(table, name, index, value):
    def act(net):
        net[table].loc[index, name] = value

    return act


def run_quietly(net, time_steps, **arguments):
    """`run_timeseries` with no log."""
    OutputWriter(net, output_path=None, log_variables=[])
    run_timeseries(net, time_steps, **{"verbose": False, **load_flow_of(net), **arguments})
