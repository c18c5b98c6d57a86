"""One step of a user's own loop: running it, taking in a measured SoC, and noticing what has changed since the last."""

import zlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged, NetCalculationNotConverged
from pandapower.control import get_controller_order, run_control
from pandapower.timeseries import DFData
from pandapower.timeseries.run_time_series import control_time_step, finalize_step

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.inventory import Column, Use, columns
from pp_bess_mpc.grid.rows.batteries import by_battery
from pp_bess_mpc.grid.tables import Net, write
from pp_bess_mpc.mpc.terms import Term


def run_one_step(net: Net, label: Any, load_flow_options: dict[str, Any]) -> None:
    """As `run_timeseries` does it, with no writer. A step that diverges is recorded, and then raises."""
    _, order = get_controller_order(net, net.controller)
    control_time_step(order, label)
    try:
        run_control(net, **load_flow_options)
    except (ControllerNotConverged, LoadflowNotConverged, NetCalculationNotConverged):
        finalize_step(order, label)
        raise
    finalize_step(order, label)


def measured_soc(storage: pd.Index, soc_percent: Any) -> pd.Series:
    """By index, for the batteries whose SoC is given and not NaN."""
    measured = pd.Series(by_battery(soc_percent, storage, "soc_percent", missing=np.nan), storage).dropna()
    if not measured.between(0, 110).all():
        raise BessError(f"soc_percent is {soc_percent!r}. Give shares of max_e_mwh from 0 to 100.")
    return measured


def write_soc(net: Net, measured: pd.Series) -> None:
    write(net["storage"], "soc_percent", net["storage"].index.get_indexer(measured.index), measured.to_numpy())


def state_columns(net: Net) -> dict[Column, pd.Series]:
    """Copies of what one step leaves in the net for the next."""
    carried = columns(Use.STATE) | {("storage", "p_mw")}
    return {(table, name): net[table][name].copy() for table, name in carried if name in net[table]}


def fingerprint(value: Any) -> Hashable:
    """It changes if the value does, even in place."""
    if isinstance(value, pd.Series | pd.DataFrame):
        values = value.to_numpy()
        numbers = values if values.dtype != object else pd.util.hash_pandas_object(value).to_numpy()
        return id(value), id(value.index), value.shape, zlib.crc32(numbers.tobytes("A"))
    if isinstance(value, Term | DFData):
        return type(value).__qualname__, fingerprint(vars(value))
    if isinstance(value, dict):
        return fingerprint(list(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray):
        return value.tobytes()
    # What any other data source will answer cannot be seen from outside.
    return object() if hasattr(value, "get_time_step_value") else repr(value)
