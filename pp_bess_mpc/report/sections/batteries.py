"""The report's table of batteries: each one's size, SoC and cycles."""

from typing import Any

import pandas as pd

from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import amount, connection, number
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import is_three_phase


def battery_rows(result: RunData) -> list[dict[str, Any]]:
    hours, names, rows = result.settings["step_minutes"] / 60, ElementNames(result), []
    for battery in result.batteries.loc[result.p_mw.columns].itertuples():
        soc = pd.Series([battery.start_soc_percent, *result.soc_percent[battery.Index]]).ffill()
        cycles = result.p_mw[battery.Index].abs().sum() * hours / (2 * battery.max_e_mwh)
        cells = [amount(battery.max_e_mwh, "MWh"), amount(battery.sn_mva, "MVA")]
        cells += [number(value, 1) for value in (battery.start_soc_percent, soc.min(), soc.max(), soc.iloc[-1], cycles)]
        bus = names("bus", battery.bus)
        connected = connection(battery.phase) if is_three_phase(result) else ""
        rows.append({"name": names("storage", battery.Index), "bus": bus, "connection": connected, "cells": cells})
    return rows
