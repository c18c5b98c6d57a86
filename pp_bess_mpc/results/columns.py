"""The columns of a result's tables, each with its meaning. A new total by step is one entry in `STEP_COLUMNS`."""

import pandas as pd

STEP_COLUMNS = {
    "load_mw": "The load that was served. Storage rows that the controller is not given count as load.",
    "generation_mw": "The generation that was used.",
    "grid_mw": "The import from all external grids.",
    "battery_mw": "The power into the batteries.",
    "stored_mw": "The rate at which their stored energy grew.",
    "other_stored_mw": "The same for storage rows that the controller is not given, at their stated efficiency.",
    "network_loss_mw": "The losses in the network and in the converters' filters.",
    "battery_loss_mw": "The losses in the batteries, with their self-discharge.",
    "loss_mw": "The sum of both.",
    "curtailed_mw": "The generation that was curtailed, or lost in a blackout.",
    "shed_mw": "The load that was shed, or lost in a blackout.",
    "unsupplied_mw": "The load at buses with no path to any source.",
    "demand_mw": "What the loads asked for, at nominal voltage.",
    "available_mw": "What the sgens offered, before any curtailment.",
    "renewable_mw": "What was used of the sgens whose P is not dispatched.",
    "forecast_demand_mw": "What the step before forecast for `demand_mw`, if it made a plan.",
    "forecast_available_mw": "The same for `available_mw`.",
    **dict.fromkeys(
        ("min_vm_pu", "max_vm_pu", "max_loading_percent"), "The extremes of all buses, branches and phases."
    ),
    **dict.fromkeys(("max_unbalance_percent", "max_neutral_ka"), "With three phases: the highest bus and line."),
    "converged": "Whether the load flow converged.",
    "violation": "Whether a limit was violated. A blackout counts as one.",
    "blackout": "Whether an island was de-energised.",
    "fallback": "Whether there was no plan, so that a safe rule set the batteries.",
    "solves": "How many problems were solved.",
    "search_gap_percent": "By how much a mixed-integer plan may have missed its optimum.",
    "controller_ms": "The controller's own time, without the load flows. Steps that are decided together share it.",
}
FLAGS = ("converged", "violation", "blackout", "fallback")

WHOLE_RUN = "whole run"
BILL_COLUMNS = {
    "meter": 'Such as "line 3", or "grid" for all external grids. It is empty for a cost with no meter, such as wear.',
    "period": f'Such as "2025-06", "0 to 95" or "{WHOLE_RUN}". Energy is billed by the period of a `Peak` at the same '
    "meter. With none, it is billed by month if the steps are Timestamps.",
    "term": 'The term of the objective, such as "energy_cost".',
    "item": '"import", "export" or "peak". For a paid reserve it is the direction, and for a tap its name.',
    **dict.fromkeys(
        ("quantity", "unit"), "What is billed: MWh of energy, MW of peak, MW h of reserve, or a tap's positions."
    ),
    "cost": "In the objective's prices. An income is negative.",
    "times_a_year": "How often the line counts in a yearly figure.",
}
BINDING_COLUMNS = {
    "step": "The time step.",
    "limit": 'The column, argument or term that sets it, such as "max_vm_pu", "import_mw" or "Reserve".',
    **dict.fromkeys(
        ("table", "element"), "Whose limit it is. For a term of your own: its name, and the constraint's number."
    ),
    **dict.fromkeys(
        ("worth", "unit"), "What easing the limit by one unit would have saved, in that step. Add them up for a run."
    ),
    "size": "A typical value of the limit, in that unit.",
    "last_resort": "Whether the worth comes from the penalty on a last resort, and so is no money.",
}


def with_every_column(steps: pd.DataFrame) -> pd.DataFrame:
    """`steps`, with each column that an earlier release did not record as NaN, or as False if it is a flag."""
    missing = {name: False if name in FLAGS else float("nan") for name in STEP_COLUMNS if name not in steps}
    return steps.assign(**missing) if missing else steps
