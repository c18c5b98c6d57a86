"""One battery on hourly prices, against PyPSA's rolling horizon. Usage: python benchmarks/arbitrage.py PYTHON

PyPSA needs pandas 3, which pandapower does not take. So PYTHON is that of another environment, with PyPSA in it.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from common import print_table, run

import pandapower as pp
import pandas as pd
from tariff import BUY

import pp_bess_mpc as bess

HOURS = 72
CASE = {
    "prices": BUY.iloc[: 4 * HOURS : 4].tolist(),
    "load_mw": 1.0,
    "rating_mw": 0.5,
    "capacity_mwh": 2.0,
    "efficiency": 0.95,
    "horizon_steps": 24,
}


def ours() -> dict:
    """The time includes pandapower's load flows, of which PyPSA has none. The line loses next to nothing."""
    net = pp.create_empty_network()
    grid, site = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, grid)
    pp.create_line_from_parameters(net, grid, site, 0.001, 0.1, 0.1, 0, 1)
    pp.create_load(net, site, CASE["load_mw"])
    pp.runpp(net)
    bess.create_battery(
        net, site, CASE["capacity_mwh"], CASE["rating_mw"], soc_percent=0, efficiency=CASE["efficiency"]
    )
    prices = pd.Series(CASE["prices"])
    mpc = bess.MPCController(net, 60, CASE["horizon_steps"], objective=bess.EnergyCost(prices, prices), stored_value=0)
    seconds = run(net, range(HOURS))
    return {"cost": mpc.result.summary["cost"], "seconds": seconds}


def theirs(python: str) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange.json"
        exchange.write_text(json.dumps(CASE))
        subprocess.run([python, Path(__file__).with_name("pypsa_peer.py"), exchange], check=True)
        return json.loads(exchange.read_text())


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    we, they = ours(), theirs(sys.argv[1])
    idle = CASE["load_mw"] * sum(CASE["prices"])
    rows = [
        [name, f"{one['cost']:.3f}", f"{idle - one['cost']:.3f}", one["seconds"], one["seconds"] / we["seconds"]]
        for name, one in (("pp_bess_mpc", we), (f"PyPSA {they['version']}", they))
    ]
    print_table(["", "cost", "saved", "seconds", "times ours"], rows)
