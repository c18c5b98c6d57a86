"""Each key of a battery, a controller and the built-in case changes the result."""

import numpy as np
import pytest

from tests.support.studies import BATTERY, as_toml, run, write_study

NOISY = {"controller.forecast": {"type": "noisy"}}
CONVERTER = {"batteries.0.converter": True}
TRADING = {"controller.objective": {"buy": {"file": "prices.csv", "column": "Buy", "unit": "per_kWh"}}}
FILTER = {"sn_mva": 0.1, "r_f_ohm": 2, "l_f_mh": 9, "c_f_uf": 50, "r_c_ohm": 2, "l_c_mh": 9, "max_i_ka": 0.001}
SUNNY = {"profiles.1.scale": 10}
ISLAND = {"net": {"case": "ieee13_microgrid"}, "profiles": None, "batteries": None, "period.start": 240}
HOLD = {"file": "hold.py", "term": "Hold", "arguments": {"soc_percent": 90}}
CASES = [
    ({}, "batteries.0.bus", 1),
    (TRADING, "batteries.0.max_e_mwh", 0.004),
    ({}, "batteries.0.sn_mva", 0.002),
    (TRADING, "batteries.0.soc_percent", 0),
    ({}, "batteries.0.efficiency", 0.99),
    (TRADING, "batteries.0.min_e_mwh", 0.02),
    (TRADING, "batteries.0.min_p_mw", -0.001),
    (SUNNY, "batteries.0.max_p_mw", 0.001),
    (SUNNY, "batteries.0.max_q_mvar", 0.0001),
    ({}, "batteries.0.min_q_mvar", -0.0001),
    ({}, "batteries.0.self_discharge_percent_per_day", 10),
    ({}, "batteries.0.converter", True),
    *((CONVERTER, "batteries.0.converter", {key: value}) for key, value in FILTER.items()),
    (TRADING | {"batteries": [BATTERY, BATTERY | {"name": "B"}]}, "controller.storage", ["B"]),
    (TRADING, "controller.type", "idle"),
    (TRADING, "controller.type", "self_consumption"),
    (TRADING, "controller.horizon_steps", [1, 8]),
    (TRADING, "controller.final_soc_percent", 90),
    (TRADING, "controller.stored_value", 1e4),
    (TRADING, "controller.objective.sell", 0),
    (TRADING, "controller.objective.losses", 1e5),
    (TRADING, "controller.objective.peak", 1e5),
    (TRADING, "controller.objective.wear", 1e3),
    (TRADING, "controller.objective.self_consumption", 1e3),
    ({}, "controller.objective", {"losses": 1, "custom": HOLD}),
    (TRADING, "controller.shed_price", 1),
    (SUNNY, "controller.curtail", True),
    (SUNNY | {"controller.curtail": ["Roof"]}, "controller.curtail_price", 0),
    ({}, "controller.time_limit_s", 1e-9),
    (ISLAND, "controller.formulation", "paper"),
    (ISLAND, "controller.constant_efficiency", True),
    (ISLAND, "net.pv_bus", 611),
    (ISLAND, "net.seed", 1),
    ({}, "controller.forecast", "persistence"),
    ({}, "controller.forecast", "cautious"),
    ({}, "controller.forecast", "moving_average"),
    ({"controller.forecast": {"type": "moving_average"}}, "controller.forecast.window", 3),
    ({}, "controller.forecast", "noisy"),
    (NOISY, "controller.forecast.error", 0.5),
    (NOISY, "controller.forecast.seed", 1),
]
_without_the_key = {}


def outcome(folder, changes):
    result = run(write_study(folder, changes))
    totals = result.steps[["loss_mw", "battery_mw", "curtailed_mw", "shed_mw", "forecast_demand_mw"]]
    return np.nan_to_num(np.c_[totals, result.q_mvar.sum(axis=1), result.converter_vm_pu.sum(axis=1)])


@pytest.mark.parametrize(("base", "key", "value"), CASES, ids=[f"{key}={value}"[:60] for _, key, value in CASES])
def test_the_key_changes_the_result(tmp_path, base, key, value):
    if repr(base) not in _without_the_key:
        _without_the_key[repr(base)] = outcome(tmp_path, base)
    change = np.abs(outcome(tmp_path, {**base, key: value}) - _without_the_key[repr(base)]).max()
    assert change > 1e-6, as_toml(value)
