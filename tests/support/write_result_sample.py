"""Writes the sample of the present result format. Run it only while that format is unreleased."""

from pathlib import Path

import pandapower as pp
import pandas as pd

import pp_bess_mpc as bess
from pp_bess_mpc.results.folder import FORMAT, REPORT
from tests.support.nets import controlled, drive


def main():
    net = pp.create_empty_network()
    grid, far = (pp.create_bus(net, 0.4, name=name) for name in ("=1+1", "<script>"))
    pp.create_ext_grid(net, grid)
    for name, in_service in (("Süd", True), ("Spare", False)):
        pp.create_line_from_parameters(net, grid, far, 0.1, 0.2, 0.08, 0, 0.1, name=name, in_service=in_service)
    pp.create_load(net, far, 0.01, name="NA")
    drive(net, "sgen", "p_mw", pp.create_sgen(net, far, 0, name="007"), [0, 0.12, 0.12, 0])
    bess.create_battery(net, far, 0.1, 0.02)
    objective = bess.EnergyCost(pd.Series([100, 50, 50, 300]), 40, at=("line", 0)) + bess.Wear(5)
    objective += bess.Peak(10, at=("line", 0), period=2)
    result = controlled(net, range(4), horizon=4, curtail=True, objective=objective)
    result.appraise(5_000, bess.Finance(6, 15), ageing=bess.Ageing())

    folder = Path(__file__).parents[1] / "samples" / "results" / f"format_{FORMAT}"
    result.save(folder, overwrite=True, title="Süd <b>", currency="€")
    # Loading needs neither the pictures nor the page.
    for path in (*folder.glob("*.png"), folder / REPORT):
        path.unlink()


if __name__ == "__main__":
    main()
