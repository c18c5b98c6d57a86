"""The IEEE European LV feeder for a day, with PV at each home on phase a."""

from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.networks import ieee_european_lv_asymmetric
from pandapower.timeseries import DFData

import pp_bess_mpc as bess

BATTERY_BUSES = (562, 629, 906)


def european_feeder(data: Path, pv_kw: float = 3.0) -> Any:
    """`data` is the folder of public data. The net has 96 quarter-hours, and three batteries on phase a."""
    net = ieee_european_lv_asymmetric()
    net.sn_mva = 1
    homes = net.asymmetric_load
    load_mw = pd.read_csv(data / "three-phase" / "ieee_eulv_load_kw.csv")[list(homes.name)] / 1e3
    for phase in "abc":
        on_it = homes[homes[f"p_{phase}_mw"] > 0]
        for name, factor in ((f"p_{phase}_mw", 1.0), (f"q_{phase}_mvar", np.tan(np.arccos(0.95)))):
            ConstControl(net, "asymmetric_load", name, on_it.index, list(on_it.name), DFData(factor * load_mw))

    hour = (np.arange(96) + 0.5) / 4
    sun = pd.DataFrame({"sun": pv_kw / 1e3 * np.sin(np.pi * np.clip(hour - 6, 0, 12) / 12) ** 2})
    roofs = [pp.create_asymmetric_sgen(net, bus) for bus in homes.bus[homes.p_a_mw > 0]]
    ConstControl(net, "asymmetric_sgen", "p_a_mw", roofs, ["sun"] * len(roofs), DFData(sun))
    for bus in BATTERY_BUSES:
        bess.create_battery(net, bus, max_e_mwh=0.03, sn_mva=0.01, soc_percent=10, phase="a")
    return net
