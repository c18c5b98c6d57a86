"""What a run gained over its baseline, in the objective's prices."""

from dataclasses import dataclass

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.comparing import IDLE
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.units import of_generators
from pp_bess_mpc.results.yearly import yearly

_CUTS = {"cost_curtailed": ("curtail_price", "curtailed_mwh"), "cost_shed": ("shed_price", "shed_mwh")}
"""The costs that only the MPC has a price for, with the setting and the energy that make each."""
_PRICES_OF_ENERGY = ("energy_cost_buy", "self_consumption")
"""What one more MWh from the grid adds to the objective."""
_SMALL_SHARE = 1e-4
"""Of the batteries' capacity."""
_NOTHING = 1e-9
_LEAST_EFFICIENCY = 0.8
"""A floor on the estimate. A lower one comes from standing losses, which do not grow with the energy drawn."""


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
    """Whether this difference in stored energy is large enough to mention."""
    return bool(abs(stored_mwh) > max(_SMALL_SHARE * result.batteries.max_e_mwh.sum(), _NOTHING))


def is_money(result: RunData) -> bool:
    """Whether the run's cost is money. A term that is left at its default price of 1 counts MWh or MW instead."""
    if result.prices.columns.empty and result.settings.get("objective") == "Losses(price=1.0)":
        unpriced = {"cost_losses"}
    else:
        unpriced = {f"cost_{name}" for name, price in result.prices.items() if (price == 1).all()}
    charged = {key for key, cost in result.summary.items() if key.startswith("cost_") and cost != 0}
    # Priced shedding or curtailment counts even if only another run has any, such as that without the new batteries.
    priced_cuts = [energy for setting, energy in _CUTS.values() if result.settings.get(setting)]
    priced_cuts += ["unsupplied_mwh"] * ("shed_mwh" in priced_cuts)
    if "cost_generation_cost" in result.summary or (result.other_runs.filter(priced_cuts) > 0).any(axis=None):
        return True
    return bool(charged - unpriced) or not (result.prices == 1).all(axis=None)


def currency_of(result: RunData) -> str | None:
    """The label for what is counted in the objective's prices. There is none if those are no money."""
    return result.currency if is_money(result) else None


def cost_unit(result: RunData) -> str:
    """What the objective counts, in a word or two."""
    if is_money(result):
        return "money"
    terms = {key for key in result.summary if key.startswith("cost_")} - _CUTS.keys()
    return "MWh lost" if terms == {"cost_losses"} else "MWh or MW"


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


def is_on_fuel(result: RunData) -> bool:
    """Whether the net is an island on generators: its import is zero, or only the power of its slack sets."""
    grid_mw, sets = result.steps.grid_mw.fillna(0.0), of_generators(result.unit_p_mw).fillna(0.0)
    metered = [0.0, sets.sum(axis=1), *(sets[name] for name in sets)]
    return bool(sets.shape[1]) and any(np.allclose(grid_mw, one, rtol=0, atol=_NOTHING) for one in metered)


def has_grid(result: RunData) -> bool:
    """Whether import and export mean anything. An island's slack set has the bus role "grid", but is none."""
    is_island = is_on_fuel(result) and not (result.summary["import_mwh"] or result.summary["export_mwh"])
    return bool((result.buses.role == "grid").any()) and not is_island


def fuel_price(result: RunData, baseline: Baseline) -> float | None:
    """The fuel cost that a stored MWh saves in an island: the sets' mean cost per MWh, times the efficiency.

    Energy that the batteries gave up counts at the baseline's mean, which is the same for every size of battery. What
    they gained counts at the lower of the two runs' means, so that a wasteful baseline cannot make charging look good.
    """
    runs = [one for one in (baseline.summary, result.summary) if one.get("fuel_cost") is not None]
    means = [one["fuel_cost"] / one["generator_mwh"] for one in runs if one["generator_mwh"] > _NOTHING]
    if not means or not is_on_fuel(result):
        return None
    has_gained = baseline.steps is not None and extra_stored_mwh(result, baseline) > 0
    return (min(means) if has_gained else means[0]) * _one_way_efficiency(result, baseline)


def _one_way_efficiency(result: RunData, baseline: Baseline) -> float:
    """From the cells to the loads, over the run. Network losses above the baseline's are put down to the converters."""
    steps, other = result.steps, result.steps if baseline.steps is None else baseline.steps
    lost_mw = steps.battery_loss_mw.sum() + max(steps.network_loss_mw.sum() - other.network_loss_mw.sum(), 0.0)
    return float(np.clip(1 - lost_mw / max(steps.stored_mw.abs().sum(), _NOTHING), _LEAST_EFFICIENCY, 1.0))


def stored_price(result: RunData, baseline: Baseline) -> float | None:
    """The mean price of a MWh from the grid, or in an island from its generators, if the objective has one."""
    at_each_meter = (result.prices.filter(regex=f"^{name}( at |$)") for name in _PRICES_OF_ENERGY)
    prices = [one.mean().mean() for one in at_each_meter if one.shape[1]]
    priced_grids = result.unit_cost.filter(like="ext_grid")
    imports = result.unit_p_mw[priced_grids.columns] > 0
    if imported_mw := result.unit_p_mw[priced_grids.columns][imports].sum().sum():
        prices.append(priced_grids[imports].sum().sum() / (imported_mw * result.settings["step_minutes"] / 60))
    if (fuel := fuel_price(result, baseline)) is not None:
        prices = [*prices, fuel] if result.summary["import_mwh"] else [fuel]
    return float(sum(prices)) if prices else None


def extra_stored_mwh(result: RunData, baseline: Baseline) -> float:
    """How much more this run left in all batteries than the baseline did, whoever controlled them."""
    assert baseline.steps is not None
    by_others = (result.steps.other_stored_mw - baseline.steps.other_stored_mw.to_numpy()).sum()
    controlled = result.summary["stored_change_mwh"] - baseline.summary["stored_change_mwh"]
    return float(
        controlled + by_others * result.settings["step_minutes"] / 60 - self_discharge_mwh(result, baseline).sum()
    )


def saving(result: RunData, baseline: Baseline) -> Saving | None:
    """None if the two runs cannot be compared.

    Emptying a battery is no saving, so the difference in stored energy at the end is valued at the mean price.
    """
    if why_no_saving(result, baseline):
        return None
    prices = result.prices
    leaked_mwh = self_discharge_mwh(result, baseline)
    leaked_cost = float(leaked_mwh @ prices.losses) if "losses" in prices else 0.0
    return Saving(
        baseline_cost=(baseline_costs(result, baseline)["cost"] or 0.0) - leaked_cost,
        cost=result.summary["cost"],
        stored_mwh=extra_stored_mwh(result, baseline),
        stored_price=stored_price(result, baseline),
    )


def yearly_costs(result: RunData, baseline: Baseline) -> tuple[float, float] | None:
    """The baseline's and this run's, in a year of such steps. None if they cannot be compared, or are no money."""
    if (gain := saving(result, baseline)) is None or not is_money(result):
        return None
    return yearly(result, gain.baseline_cost, baseline.bill), yearly(result, gain.cost - gain.stored_value, result.bill)


def yearly_saving(result: RunData, baseline: Baseline) -> float | None:
    costs = yearly_costs(result, baseline)
    return None if costs is None else costs[0] - costs[1]
