"""A site with no net: all that it has stands at its meter."""

import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.tables import Net


def site(load_mw: pd.Series, pv_mw: pd.Series | None = None) -> Net:
    """A net of one bus, 0, with an external grid, a load and perhaps PV. Add a battery with `create_battery`.

    It has no losses and no limits, so give the connection's size as a `GridLimit`.

    Args:
        load_mw: Consumption, as a Series by time step. Its index gives the time steps to run.
        pv_mw: Generation, as a Series for the same steps. It drives sgen 0, whose `sn_mva` is set to its peak.

    Returns:
        The pandapower net, with a ConstControl for each Series.

    Raises:
        BessError: A Series does not hold numbers or has a step twice, or `pv_mw` lacks a step of `load_mw`.
    """
    net = bare_site(has_pv=pv_mw is not None)
    for table, name, given in (("load", "load_mw", load_mw), ("sgen", "pv_mw", pv_mw))[: 1 + (pv_mw is not None)]:
        p_mw = _checked(name, given)
        if len(missing := load_mw.index.difference(p_mw.index, sort=False)):
            raise BessError(f"pv_mw has no value for the step {missing[0]}. Give it the index of load_mw.")
        net[table]["p_mw"] = p_mw.iloc[0]
        ConstControl(net, table, "p_mw", [0], [0], DFData(p_mw.to_frame(0)))
    if pv_mw is not None:
        net.sgen["sn_mva"] = float(pv_mw.max())
    return net


def bare_site(has_pv: bool) -> Net:
    """The net without its profiles."""
    net = pp.create_empty_network(name="Site")
    bus = pp.create_bus(net, vn_kv=0.4, name="Site")
    pp.create_ext_grid(net, bus, name="Grid")
    pp.create_load(net, bus, 0.0, name="Load")
    if has_pv:
        pp.create_sgen(net, bus, 0.0, name="PV", type="PV")
    return net


def _checked(name: str, p_mw: object) -> pd.Series:
    if not isinstance(p_mw, pd.Series) or p_mw.empty or not pd.api.types.is_numeric_dtype(p_mw):
        raise BessError(f"{name} must be a pandas Series of numbers by time step, such as one column of read_profiles.")
    if p_mw.index.has_duplicates:
        step = p_mw.index[p_mw.index.duplicated()][0]
        raise BessError(f"{name} has the step {step} twice. If the clocks changed, give its index a time zone.")
    return p_mw.astype(float)
