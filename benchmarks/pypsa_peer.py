"""PyPSA's side of arbitrage.py, which runs it in an environment of its own. The case and the answer are JSON."""

import json
import logging
import sys
from pathlib import Path
from time import perf_counter

import pandas as pd
import pypsa


def rolled(case: dict) -> dict:
    """It plans anew in each hour, as the controller does."""
    prices = pd.Series(case["prices"])
    network = pypsa.Network(snapshots=prices.index)
    network.add("Bus", "site")
    network.add("Load", "load", bus="site", p_set=case["load_mw"])
    network.add("Generator", "grid", bus="site", p_nom=100, p_min_pu=-1, marginal_cost=prices)
    network.add(
        "StorageUnit",
        "battery",
        bus="site",
        p_nom=case["rating_mw"],
        max_hours=case["capacity_mwh"] / case["rating_mw"],
        efficiency_store=case["efficiency"],
        efficiency_dispatch=case["efficiency"],
    )
    horizon, start = case["horizon_steps"], perf_counter()
    network.optimize.optimize_with_rolling_horizon(horizon=horizon, overlap=horizon - 1, log_to_console=False)
    seconds = perf_counter() - start
    return {"cost": network.generators_t.p.grid @ prices, "seconds": seconds, "version": pypsa.__version__}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    exchange = Path(sys.argv[1])
    exchange.write_text(json.dumps(rolled(json.loads(exchange.read_text()))))
