"""What a reader must know to trust the key figures."""

import numpy as np

from pp_bess_mpc.report.clock import DAY_MINUTES
from pp_bess_mpc.report.headline import saving as savings
from pp_bess_mpc.report.headline.idle_batteries import why_still
from pp_bess_mpc.report.headline.opening import reference
from pp_bess_mpc.report.headline.saving import Saving
from pp_bess_mpc.report.wording import brief_amount, length_of, money
from pp_bess_mpc.results.appraising import is_sized
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.columns import WHOLE_RUN
from pp_bess_mpc.results.comparing import FOLLOWING, IDLE, OWN
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.other_runs import CLOSED_LOOP
from pp_bess_mpc.results.yearly import yearly

_NOTABLE_SHARE = 0.005
"""Of the demand. Loads that drew this much more or less than they asked for are remarked on."""
_NOTABLE_BACKLOG = 1e-6
_MOST_OF_A_PERIOD = 0.9
"""A run that covers less of its billing periods than this is remarked on."""
_LONGEST_MONTH_MINUTES = 31 * DAY_MINUTES + 60


def _costs(result: RunData, baseline: Baseline, saving: Saving) -> str:
    ours, other = money(saving.cost, result.currency), money(saving.baseline_cost, result.currency)
    bought = " The price of the batteries themselves is not included." if len(result.batteries) else ""
    whose = "With foresight, the run" if CLOSED_LOOP in result.other_runs.index else "The run"
    return f"{whose} cost {ours}, against {other} with {reference(result, baseline)}, in {length_of(result)}.{bought}"


def _stored_energy(result: RunData, baseline: Baseline, saving: Saving | None) -> str:
    stored_mwh = result.summary["stored_change_mwh"] if saving is None else saving.stored_mwh
    if not savings.stored_matters(result, stored_mwh):
        return ""
    than = "they began with" if saving is None or savings.is_no_battery(result, baseline) else "in the baseline"
    difference = f"{brief_amount(abs(stored_mwh), 'MWh')} {'more' if stored_mwh > 0 else 'less'}"
    fact = f"The batteries ended with {difference} than {than}."
    if saving is None or saving.stored_price is None or not savings.is_money(result):
        effect = "give no credit for it" if stored_mwh > 0 else "treat that energy as free"
        return f"{fact} The figures {effect}."
    price, value = money(saving.stored_price, result.currency), money(saving.stored_value, result.currency, signed=True)
    source = "the run's mean buying price" if savings.fuel_price(result, baseline) is None else "a saving in fuel"
    return f"{fact} At {source} of {price} per MWh, that changes the saving by {value}."


def _single_peak(result: RunData) -> str:
    """A warning if a run of several months pays for one peak only. Most tariffs charge each month's."""
    is_long = len(result.steps) * result.settings["step_minutes"] > _LONGEST_MONTH_MINUTES
    if not is_long or not result.summary.get("cost_peak"):
        return ""
    if not result.bill.empty and (peaks := result.bill["item"] == "peak").any():
        once = (result.bill.period[peaks] == WHOLE_RUN).any()
    else:
        highest = (result.prices.get("peak", np.nan) * result.steps.grid_mw).max()
        once = np.isclose(result.summary["cost_peak"], highest)
    return "The peak is charged once for the whole run, and not in each month." if once else ""


def _share_of_demand_charge(result: RunData, baseline: Baseline) -> str:
    """A warning if a short run bears a whole period's charge. Scaled up by time, it would count many times over."""
    cost, length = result.summary["cost"], length_of(result)
    if not result.summary.get("cost_peak") or cost is None or not savings.is_money(result):
        return ""
    if not result.sizing.empty and ((result.bill["item"] == "peak") & (result.bill.period == WHOLE_RUN)).any():
        return (
            f"The peak's price has no period, so the sizes and the yearly figures take it to fall due every {length}. "
            'For a monthly demand charge, give Peak(period="month").'
        )
    charges = result.summary["cost_peak"]
    if yearly(result, charges, result.bill) > _MOST_OF_A_PERIOD * yearly(result, charges, None):
        return ""
    gain = savings.yearly_saving(result, baseline)
    what, amount = ("cost", yearly(result, cost, result.bill)) if gain is None else ("saving", gain)
    how = " with foresight" if CLOSED_LOOP in result.other_runs.index else ""
    how += f", against {reference(result, baseline)}" if gain is not None and is_sized(result) else ""
    return (
        f"These {length} bear the demand charge of a longer billing period in full, so their {what} does not grow in "
        f"proportion to time. A year like them gives a {what} of {money(amount, result.currency)}{how}."
    )


def _followed_plans(result: RunData) -> str:
    """A warning if the closed loop did not plan in every step. It is this run, or one that the report adds."""
    steps = result.other_runs.get("replan_steps", {}).get(CLOSED_LOOP, result.settings.get("replan_steps", 1))
    if not steps > 1:
        return ""
    return (
        f"The closed loop followed each plan for up to {steps:.0f} steps. That is faster, but can lower its saving. "
        "With replan_steps = 1 it plans in every step."
    )


def _voltage_dependence(result: RunData) -> str:
    delayed_mw = result.backlog_mwh.ffill().diff().sum(axis=1, skipna=False) * 60 / result.settings["step_minutes"]
    known = result.steps.converged.to_numpy() & delayed_mw.notna().to_numpy()
    steps = result.steps[known]
    asked = (steps.demand_mw - steps.shed_mw - steps.unsupplied_mw).sum() - delayed_mw[known].sum()
    extra = steps.load_mw.sum() - asked
    if not abs(extra) > _NOTABLE_SHARE * steps.demand_mw.sum() > 0:
        return ""
    energy = brief_amount(abs(extra) * result.settings["step_minutes"] / 60, "MWh")
    return (
        f"Apart from any cut, the loads drew {energy} {'more' if extra > 0 else 'less'} than their demand at nominal "
        "voltage, as loads that depend on the voltage do. That bears on the losses and the cost."
    )


def _backlog(result: RunData) -> str:
    if not (owed := result.summary["backlog_mwh"]) or owed < _NOTABLE_BACKLOG * result.summary["demand_mwh"]:
        return ""
    return f"Flexible loads are still owed {brief_amount(owed, 'MWh')} at the end. The costs do not include serving it."


def _rule(result: RunData, baseline: Baseline) -> str:
    """What the baseline did with the rows that this run dispatched."""
    if baseline.title == OWN:
        return "The baseline records its batteries as loads, so its figures leave out their own losses and wear."
    if baseline.title == FOLLOWING:
        return (
            "In the baseline the batteries go first, the cheapest sets supply what is left, and flexible loads are "
            "served at once."
        )
    if baseline.title == IDLE and result.settings.get("dispatch") and result.summary["generator_mwh"] is not None:
        rule = "In the baseline, dispatched generators follow the load, in the order of their costs."
        if "energy_cost_buy" not in result.prices or savings.is_on_fuel(result):
            return rule
        return f"{rule} They do not answer to the tariff, so the saving includes what the plan gains with them."
    return ""


def _other_load_flow(result: RunData, baseline: Baseline) -> str:
    """A warning if only one of the runs had three phases. Only such a run has a figure for the unbalance."""
    ours, other = (summary.get("max_unbalance_percent") is not None for summary in (result.summary, baseline.summary))
    if ours == other or savings.why_totals_differ(result, baseline):
        return ""
    return (
        f"{'The baseline' if ours else 'This run'} had a balanced load flow, and the other run a three-phase one. A "
        "balanced one misses the limits that single phases pass and the losses of unbalance, so it may look better."
    )


def unequal_service(result: RunData, baseline: Baseline) -> list[str]:
    """Where the two runs did not do the same job, so that their costs alone mislead."""
    ours, other, found = result.summary, baseline.summary, []
    priced = result.settings.get("shed_price") is not None
    unserved = [summary["unsupplied_mwh"] + (0 if priced else summary["shed_mwh"]) for summary in (ours, other)]
    if abs(extra := unserved[0] - unserved[1]) > 1e-6 * ours["load_mwh"]:
        found.append(
            f"{'This run' if extra > 0 else 'The baseline'} left {brief_amount(abs(extra), 'MWh')} more load unserved. "
            "That has no price here, so it flatters that run's losses and cost."
        )
    if other["violation_steps"] > ours["violation_steps"] and ours["curtailed_mwh"] > other["curtailed_mwh"]:
        found.append(
            "This run curtails more than the baseline, which violates limits instead and pays nothing for that. "
            "So curtailment has a share in clearing the limits."
        )
    return found


def remarks(result: RunData, baseline: Baseline) -> list[str]:
    """A sentence or two each, those on money first."""
    saving, in_money = savings.saving(result, baseline), savings.is_money(result)
    found = [_costs(result, baseline, saving)] if saving and in_money else []
    found += [_stored_energy(result, baseline, saving), _backlog(result), _single_peak(result)]
    found += [_share_of_demand_charge(result, baseline), _followed_plans(result)]
    if baseline.steps is not None:
        if baseline.title == IDLE and not savings.is_no_battery(result, baseline):
            found.append(
                "The baseline has the same batteries and converters, with no plan. In an island they cannot stand "
                "still: there they hold 1 pu and share the load."
            )
        why_incomparable = savings.why_no_saving if in_money else savings.why_totals_differ
        found += [_rule(result, baseline), why_incomparable(result, baseline), _other_load_flow(result, baseline)]
        found += unequal_service(result, baseline)
    found += [_voltage_dependence(result), *why_still(result)]
    return [remark for remark in found if remark]
