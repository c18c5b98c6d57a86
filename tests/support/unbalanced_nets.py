"""Unbalanced nets that several tests share, and a way to run them."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

import pp_bess_mpc as bess
from tests.support.nets import drive, empty_net, run

HOUR = np.arange(24)
TARIFF = pd.Series(np.interp(HOUR, [0, 4, 8, 12, 15, 19, 23], [120.0, 80, 240, 200, 100, 320, 140]))
SUN = np.maximum(np.sin((HOUR - 5.5) / 12 * np.pi), 0) ** 2
HOME = np.interp(HOUR, [0, 4, 8, 13, 19, 23], [0.3, 0.2, 0.6, 0.4, 1.0, 0.4])
HOMES = {(2, "a"): 0.003, (3, "c"): 0.005, (5, "b"): 0.007}
"""The highest MW, by bus and phase."""
ROOF_MW = 0.016
GRID = {"s_sc_max_mva": 100, "rx_max": 0.1, "x0x_max": 1, "r0x0_max": 0.1}
CABLE = {"r_ohm_per_km": 0.45, "x_ohm_per_km": 0.08, "c_nf_per_km": 0, "max_i_ka": 0.14}
CABLE |= {"r0_ohm_per_km": 1.8, "x0_ohm_per_km": 0.32, "c0_nf_per_km": 0}
TRAFO = {"sn_mva": 0.16, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vkr_percent": 1.2, "vk_percent": 4, "shift_degree": 150}
TRAFO |= {"pfe_kw": 0, "i0_percent": 0, "vector_group": "Dyn", "vk0_percent": 4, "vkr0_percent": 1.2}
TRAFO |= {"mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}


@cache
def _bare_street():
    net = empty_net()
    pp.create_buses(net, 6, [20, *[0.4] * 5], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, 1.05, **GRID)
    pp.create_transformer_from_parameters(net, 0, 1, **TRAFO)
    for start, km in ((1, 0.1), (2, 0.1), (3, 0.1), (4, 0.2)):
        pp.create_line_from_parameters(net, start, start + 1, km, **CABLE)
    return net


def bare_street():
    """A grid, a transformer to bus 1, and four cables in a row to bus 5."""
    return copy.deepcopy(_bare_street())


def street(phase="independent", max_vm_pu=1.1, **battery):
    """Three homes on three phases, a roof with PV on phase a at the end, and a battery at bus 4. It has 24 hours."""
    net = bare_street()
    net.bus["max_vm_pu"] = max_vm_pu
    for (bus, its_phase), mw in HOMES.items():
        drive(net, "asymmetric_load", f"p_{its_phase}_mw", pp.create_asymmetric_load(net, bus), mw * HOME)
    drive(net, "asymmetric_sgen", "p_a_mw", pp.create_asymmetric_sgen(net, 5), ROOF_MW * SUN)
    bess.create_battery(net, **{"bus": 4, "max_e_mwh": 0.03, "sn_mva": 0.024, "phase": phase, **battery})
    return net


def run_3ph(net, steps, log=(), **arguments):
    return run(net, steps, log, **{"run": pp.runpp_3ph, "numba": False, **arguments})


def controlled_3ph(net, steps, horizon=24, step_minutes=60, **options):
    mpc = bess.MPCController(net, step_minutes, horizon, three_phase=True, **options)
    run_3ph(net, steps)
    return mpc.result


def replayed(net, result, steps=None):
    """The net after each step's `runpp_3ph`, with the result's setpoints written into it by hand."""
    net_copy = copy.deepcopy(net)
    profiles = [one for one in net_copy.controller.object if hasattr(one, "data_source")]
    rows = [pp.create_asymmetric_load(net_copy, bus) for bus in result.batteries.bus]
    for step in result.steps.index if steps is None else steps:
        for profile in profiles:
            profile.time_step(net_copy, step)
        for phase in "abc":
            for name in (f"p_{phase}_mw", f"q_{phase}_mvar"):
                net_copy.asymmetric_load.loc[rows, name] = getattr(result, name).loc[step].to_numpy()
        if len(net_copy.asymmetric_sgen):
            net_copy.asymmetric_sgen["p_a_mw"] -= result.asymmetric_curtailed_mw.loc[step]
        pp.runpp_3ph(net_copy, numba=False)
        yield step, net_copy
