"""Small nets with generators and flexible loads."""

import numpy as np
import pandapower as pp

import pp_bess_mpc as bess
from tests.support.nets import drive, empty_net


def site(load, pv=None, held_by="grid", ohm=1e-5):
    """Two buses at 0.4 kV with the load and the PV at bus 1. A grid, a slack gen or a battery holds bus 0."""
    net = empty_net(sn_mva=0.1)
    pp.create_buses(net, 2, 0.4)
    pp.create_line_from_parameters(net, 0, 1, 1, ohm, max(ohm / 2, 1e-3), 0, 2)
    drive(net, "load", "p_mw", pp.create_load(net, 1, 0), np.array(load, float))
    if pv is not None:
        drive(net, "sgen", "p_mw", pp.create_sgen(net, 1, 0), np.array(pv, float))
    if held_by == "grid":
        pp.create_ext_grid(net, 0)
    elif held_by == "gen":
        pp.create_gen(net, 0, 0, slack=True, min_p_mw=0.01, max_p_mw=0.06)
        pp.create_poly_cost(net, 0, "gen", 300, cp0_eur=2)
    else:
        bess.create_converter(net, "storage", bess.create_battery(net, 0, 0.1, 0.1, 50, 0.95))
        net.impedance[["rft_pu", "rtf_pu"]] *= 1e-3 if ohm < 1e-4 else 1
    return net


def add_unit(net, table="gen", bus=1, price=300, fixed=0, square=0, **columns):
    """A set of 20 to 70 kW. Returns the `dispatch` that names it."""
    limits = {"min_p_mw": 0.02, "max_p_mw": 0.07, "min_q_mvar": -0.04, "max_q_mvar": 0.04}
    index = int(getattr(pp, f"create_{table}")(net, bus, 0.0, **limits | columns))
    if price is not None:
        pp.create_poly_cost(net, index, table, price, cp0_eur=fixed, cp2_eur_per_mw2=square)
    return {table: [index]}


def add_flexible(net, asked, hours, max_p_mw=np.nan, bus=1):
    index = int(pp.create_load(net, bus, 0, max_p_mw=max_p_mw, max_delay_hours=hours))
    drive(net, "load", "p_mw", index, np.array(asked, float))
    return {"load": [index]}
