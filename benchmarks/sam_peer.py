"""A year's bill and a cash flow, against NREL's System Advisor Model. It needs `pip install nrel-pysam`.

We dispatch the battery. SAM gets the load, the PV and the battery's power, and works out all the money itself.
"""

from typing import Any

from common import print_table

import numpy as np
from PySAM import Cashloan, Utilityrate5
from site_year import BUY, LOAD, PEAK, PV, SELL, STEPS

import pp_bess_mpc as bess

INVESTMENT, CAPACITY_MWH, LIFE_YEARS = 70_000.0, 0.3, 12
FINANCE = bess.Finance(6, 20, upkeep_percent=1.5, escalation_percent=2)
TOLERANCE, DEFAULTS = 1e-3, "PVWattsResidential"


def sam_bills(loan: Any, battery_mw: Any) -> Any:
    """SAM counts in kW and kWh. Its "system" is the battery, and its load is ours less the PV."""
    model, always, unlimited = Utilityrate5.from_existing(loan, DEFAULTS), np.ones((12, 24)).tolist(), 1e38
    model.Lifetime.assign({"analysis_period": FINANCE.years, "inflation_rate": 0})
    model.SystemOutput.assign({"gen": (-1e3 * battery_mw).tolist(), "degradation": [0]})
    model.Load.load = (1e3 * (LOAD - PV)).tolist()
    model.ElectricityRates.assign(
        {
            "rate_escalation": [FINANCE.escalation_percent],
            "ur_metering_option": 2,  # Net billing: each step's import is bought, and its export sold.
            "ur_monthly_fixed_charge": 0,
            "ur_dc_enable": 1,
            "ur_en_ts_buy_rate": 1,
            "ur_ts_buy_rate": (BUY / 1e3).tolist(),
            "ur_en_ts_sell_rate": 1,
            "ur_ts_sell_rate": [SELL / 1e3] * len(STEPS),
            "ur_ec_tou_mat": [[1, 1, unlimited, 0, 0, 0]],
            "ur_dc_tou_mat": [[1, 1, unlimited, 0]],
            "ur_dc_flat_mat": [[month, 1, unlimited, PEAK / 1e3] for month in range(12)],
            **{f"ur_{charge}_sched_{days}": always for charge in ("ec", "dc") for days in ("weekday", "weekend")},
        }
    )
    model.execute()
    return model


def sam_cash_flow(model: Any) -> None:
    """With no tax, loan or incentive. SAM takes the life that is left as a salvage value."""
    years = FINANCE.years
    terms = {"analysis_period": years, "real_discount_rate": FINANCE.discount_percent, "inflation_rate": 0}
    terms |= {"debt_fraction": 0, "federal_tax_rate": [0], "state_tax_rate": [0]}
    model.FinancialParameters.assign(terms | {"salvage_percentage": 100 * (2 - years / LIFE_YEARS)})
    model.TaxCreditIncentives.itc_fed_percent = [0]
    # SAM takes a cost by year in om_fixed, and the upkeep is a share of the installed cost, as its insurance is.
    replacement = [INVESTMENT * (year == LIFE_YEARS) for year in range(1, years + 1)]
    model.SystemCosts.assign({"total_installed_cost": INVESTMENT, "om_capacity": [0], "om_fixed": replacement})
    model.FinancialParameters.insurance_rate = FINANCE.upkeep_percent
    model.execute()


def main() -> None:
    net = bess.cases.site(LOAD, PV)
    bess.create_battery(net, 0, CAPACITY_MWH, 0.1, soc_percent=0)
    bill = bess.EnergyCost(BUY, SELL) + bess.Peak(PEAK, period="month")
    result = bess.schedule(net, STEPS, 15, objective=bill, verbose=False)
    ours = result.appraise(INVESTMENT, FINANCE, life_years=LIFE_YEARS)
    finance = Cashloan.default(DEFAULTS)  # The two models share their data.
    bills = sam_bills(finance, result.p_mw[0])
    billed = bills.Outputs.export()
    sam_cash_flow(finance)

    flows = np.array(finance.Outputs.cf_after_tax_cash_flow)
    worst = int(np.argmax(np.abs(ours.cash_flow / flows - 1)))
    pairs = {
        "the year's bill": (result.summary["cost"], billed["utility_bill_w_sys_year1"]),
        "its demand charges": (result.summary["cost_peak"], sum(billed["year1_monthly_dc_fixed_with_system"])),
        "the year's saving": (ours.yearly_saving, billed["savings_year1"]),
        f"the cash flow where it differs most, in year {worst}": (ours.cash_flow[worst], flows[worst]),
        "NPV": (ours.npv, finance.Outputs.npv),
        "years to pay back": (ours.payback_years, finance.Outputs.payback),
    }
    rows = [(what, f"{one:.2f}", f"{sam:.2f}", f"{one / sam - 1:.1e}") for what, (one, sam) in pairs.items()]
    print_table(("what", "ours", "SAM", "relative difference"), rows)
    if not all(abs(one / sam - 1) <= TOLERANCE for one, sam in pairs.values()):
        raise SystemExit(f"A figure differs by more than {TOLERANCE:.1%}.")


if __name__ == "__main__":
    main()
