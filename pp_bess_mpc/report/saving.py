"""What a run gained over its baseline, in the objective's prices."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.comparing import IDLE
from pp_bess_mpc.results.data import RunData

_CUTS = {"cost_curtailed": ("curtail_price", "curtailed_mwh"), "cost_shed": ("shed_price", "shed_mwh")}
"""The costs that only the MPC has a price for, with the setting and the energy that make each."""
_PRICES_OF_ENERGY = ("energy_cost_buy", "self_consumption")
"""What one more MWh from the grid adds to the objective."""
_SMALL_SHARE = 1e-4
"""A difference in stored energy below this share of the capacity is not worth a word."""


@dataclass(frozen=True)
class Saving:
    """Costs are in the objective's prices."""

    baseline_cost: float
    cost: float
    stored_mwh: float
    """How much more energy this run left in the batteries than the baseline did."""
    stored_price: float | None
    """Per MWh. None if the objective has no price for energy."""

    @property
    def stored_value(self) -> float:
        return self.stored_mwh * (self.stored_price or 0.0)

    @property
    def total(self) -> float:
        return self.baseline_cost - self.cost + self.stored_value


def stored_matters(result: RunData, stored_mwh: float) -> bool:
    return bool(abs(stored_mwh) > _SMALL_SHARE * result.batteries.max_e_mwh.sum() > 0)


def is_money(result: RunData) -> bool:
    """A term left at its default price of 1 counts MWh or MW, and not money."""
    if result.prices.columns.empty and result.settings.get("objective") == "Losses(price=1.0)":
        unpriced = {"cost_losses"}
    else:
        unpriced = {f"cost_{name}" for name, price in result.prices.items() if (price == 1).all()}
    charged = {key for key, cost in result.summary.items() if key.startswith("cost_") and cost != 0}
    return bool(charged - unpriced) or not (result.prices == 1).all(axis=None)


def is_no_battery(result: RunData, baseline: Baseline) -> bool:
    """Whether the baseline is the net as it would be with no battery. Behind a converter, an idle one still acts."""
    return baseline.title == IDLE and not (result.converters.table == "storage").any()


def baseline_costs(result: RunData, baseline: Baseline) -> dict[str, float | None]:
    """The baseline's `cost` and its parts, with what it cut priced as in this run."""
    costs = {key: cost for key, cost in baseline.summary.items() if key.startswith("cost_")}
    for key, (setting, energy) in _CUTS.items():
        costs.pop(key, None)
        if result.settings.get(setting) is not None:
            costs[key] = result.settings[setting] * baseline.summary[energy]
    return {"cost": None if None in costs.values() else sum(costs.values()), **costs}


def self_discharge_mwh(result: RunData, baseline: Baseline) -> Floats:
    """What the baseline's idle batteries lost in each step, which a net with no battery would not."""
    if baseline.steps is None or not is_no_battery(result, baseline):
        return np.zeros(len(result.steps))
    return np.nan_to_num(baseline.steps.battery_loss_mw.to_numpy(float)) * result.settings["step_minutes"] / 60


def why_totals_differ(result: RunData, baseline: Baseline) -> str:
    """Why no energy or cost of the two runs can be compared, or "" if they can."""
    if not result.steps.converged.any():
        return "No step had a load flow, so there is nothing to compare."
    if baseline.steps is not None and (baseline.steps.converged.to_numpy() != result.steps.converged.to_numpy()).any():
        return "The load flow failed in other steps than the baseline's did, so the totals cover different times."
    return ""


def why_no_saving(result: RunData, baseline: Baseline) -> str:
    """Why the two costs cannot be compared, or "" if they can."""
    if baseline.steps is None:
        return f"There is no baseline. {baseline.reason}"
    costs = baseline_costs(result, baseline)
    if not baseline.same_prices or set(costs) != {key for key in result.summary if key.split("_")[0] == "cost"}:
        return "The baseline was run with another objective, so its cost cannot be compared. Give both the same."
    if costs["cost"] is None or result.summary["cost"] is None:
        return "A term of the objective could not be priced for the whole run, so no saving is given."
    return why_totals_differ(result, baseline)


def stored_price(result: RunData) -> float | None:
    """The mean price of a MWh from the grid, if the objective has one."""
    at_each_meter = (result.prices.filter(regex=f"^{name}( at |$)") for name in _PRICES_OF_ENERGY)
    energy_prices = [one.mean().mean() for one in at_each_meter if one.shape[1]]
    return float(sum(energy_prices)) if energy_prices else None


def saving(result: RunData, baseline: Baseline) -> Saving | None:
    """Energy that the batteries began with is no saving, so the difference at the end is valued at the mean price."""
    if why_no_saving(result, baseline):
        return None
    prices = result.prices
    leaked_mwh = self_discharge_mwh(result, baseline)
    leaked_cost = float(leaked_mwh @ prices.losses) if "losses" in prices else 0.0
    baseline_stored_mwh = baseline.summary["stored_change_mwh"] + leaked_mwh.sum()
    return Saving(
        baseline_cost=(baseline_costs(result, baseline)["cost"] or 0.0) - leaked_cost,
        cost=result.summary["cost"],
        stored_mwh=result.summary["stored_change_mwh"] - baseline_stored_mwh,
        stored_price=stored_price(result),
    )
