"""Batteries and a day of profiles for nets that come without any."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_bess_mpc as bess


def equip(net: Any, batteries: int = 4, days: int = 2) -> Any:
    """Scale the loads and sgens over some days of quarter-hours, and add two-hour batteries at loads spread evenly."""
    hour = np.arange(96 * days) / 4 % 24
    shapes = {
        "load": 0.45 + 0.25 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.55 * np.exp(-(((hour - 19) / 2.5) ** 2)),
        "sgen": np.maximum(np.sin((hour - 6) / 12 * np.pi), 0),
    }
    for table, shape in shapes.items():
        if len(net[table]):
            frame = pd.DataFrame(np.outer(shape, net[table].scaling), columns=net[table].index)
            ConstControl(net, table, "scaling", frame.columns.tolist(), frame.columns.tolist(), DFData(frame))
    net.storage = net.storage.iloc[:0]
    loads = net.load[net.load.p_mw > 0]
    for _, load in loads.iloc[np.unique(np.linspace(0, len(loads) - 1, batteries).astype(int))].iterrows():
        bess.create_battery(net, load.bus, 2 * load.p_mw, load.p_mw)
    return net
