"""A run in a few numbers. A new figure is one entry in `FIGURES`, and so shows in the report and the reference."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.results.units import of_generators

PANDAPOWER, BUILT_IN = "pandapower", "built-in"
"""The plants, as a result's settings name them."""

Tables = dict[str, pd.DataFrame]
Rule = Callable[[Tables, float], float]
"""Works a figure out from the tables and the length of a step in hours."""


@dataclass(frozen=True)
class Figure:
    label: str
    unit: str
    rule: Rule
    decimals: int | None = None
    """None shows four significant digits."""
    needs_grid: bool = False
    """Whether it is left out of the report on an island."""
    detail: str = ""
    """What the reference adds to the label."""


def _count(flag: str, value: bool = True) -> Rule:
    return lambda tables, _: int((tables["steps"][flag] == value).sum())


def _energy(column: str) -> Rule:
    return lambda tables, hours: tables["steps"][column].sum() * hours


def _lowest(table: str, column: str | slice = slice(None)) -> Rule:
    return lambda tables, _: np.fmin.reduce(tables[table][column].to_numpy(float), axis=None, initial=np.nan)


def _highest(table: str, column: str | slice = slice(None)) -> Rule:
    return lambda tables, _: np.fmax.reduce(tables[table][column].to_numpy(float), axis=None, initial=np.nan)


def _import_mwh(tables: Tables, hours: float) -> float:
    return tables["steps"].grid_mw.clip(lower=0).sum() * hours


def _export_mwh(tables: Tables, hours: float) -> float:
    return (-tables["steps"].grid_mw).clip(lower=0).sum() * hours


def _peak_import_mw(tables: Tables, hours: float) -> float:
    return tables["steps"].grid_mw.clip(lower=0).max()


def _mean_loss_kw(tables: Tables, hours: float) -> float:
    return 1e3 * tables["steps"].loss_mw.mean()


def _throughput_mwh(tables: Tables, hours: float) -> float:
    return float(tables["p_mw"].abs().sum(axis=1).sum() * hours)


def _of_generators(table: str, is_power: bool) -> Rule:
    def total(tables: Tables, hours: float) -> float:
        columns = of_generators(tables.get(table, pd.DataFrame()))
        return columns.sum().sum() * (hours if is_power else 1) if columns.shape[1] else np.nan

    return total


def _renewable_percent(tables: Tables, hours: float) -> float:
    """Only beside generators. Without them, an sgen's profile may as well be a diesel set's."""
    steps = tables["steps"]
    supplied_mw = steps.generation_mw.sum() + steps.grid_mw.clip(lower=0).sum()
    has_generators = of_generators(tables.get("unit_p_mw", pd.DataFrame())).shape[1] > 0
    return min(100 * steps.renewable_mw.sum() / supplied_mw, 100.0) if has_generators and supplied_mw > 0 else np.nan


def _tap_moves(tables: Tables, hours: float) -> float:
    moves = tables.get("tap_moves", pd.DataFrame())
    return moves.sum().sum() if moves.shape[1] else np.nan


def _last_backlog_mwh(tables: Tables, hours: float) -> float:
    known = tables.get("backlog_mwh", pd.DataFrame()).dropna(how="all")
    return known.iloc[-1].sum() if len(known) else np.nan


_CAPACITORS = "The converters' filter capacitors count as buses."
_AT_THE_END = "It is read at the end of each step."
_BLACKOUTS = "What a blackout took is included."
FIGURES = {
    "Limits": {
        "violation_steps": Figure(
            "Steps with a violation", "", _count("violation"), decimals=0, detail="A blackout counts as one."
        ),
        "blackout_steps": Figure("Steps with a blackout", "", _count("blackout"), decimals=0),
        "diverged_steps": Figure("Steps with no load flow", "", _count("converged", False), decimals=0),
        "fallback_steps": Figure(
            "Steps on the fallback", "", _count("fallback"), decimals=0, detail="They had no plan."
        ),
        "search_gap_percent": Figure(
            "Largest optimality gap of a mixed-integer plan", "%", _highest("steps", "search_gap_percent"), decimals=2
        ),
        "min_vm_pu": Figure("Lowest voltage", "pu", _lowest("steps", "min_vm_pu"), decimals=4, detail=_CAPACITORS),
        "max_vm_pu": Figure("Highest voltage", "pu", _highest("steps", "max_vm_pu"), decimals=4, detail=_CAPACITORS),
        "max_loading_percent": Figure(
            "Highest branch loading", "%", _highest("steps", "max_loading_percent"), decimals=1
        ),
        "max_unbalance_percent": Figure(
            "Highest voltage unbalance", "%", _highest("steps", "max_unbalance_percent"), decimals=2
        ),
        "max_neutral_ka": Figure("Highest neutral current", "kA", _highest("steps", "max_neutral_ka")),
        "max_converter_i_ka": Figure("Highest converter current", "kA", _highest("converter_i_ka")),
        "tap_moves": Figure("Tap positions moved", "", _tap_moves, decimals=0),
        "min_soc_percent": Figure(
            "Lowest state of charge", "%", _lowest("soc_percent"), decimals=1, detail=_AT_THE_END
        ),
        "max_soc_percent": Figure(
            "Highest state of charge", "%", _highest("soc_percent"), decimals=1, detail=_AT_THE_END
        ),
    },
    "Energy": {
        "demand_mwh": Figure(
            "Load demanded",
            "MWh",
            _energy("demand_mw"),
            detail="Loads that depend on the voltage draw more or less than this.",
        ),
        "load_mwh": Figure("Load served", "MWh", _energy("load_mw")),
        "shed_mwh": Figure("Load shed", "MWh", _energy("shed_mw"), detail=_BLACKOUTS),
        "unsupplied_mwh": Figure("Load cut off from any source", "MWh", _energy("unsupplied_mw")),
        "backlog_mwh": Figure("Flexible load still owed at the end", "MWh", _last_backlog_mwh),
        "generation_mwh": Figure("Generation used", "MWh", _energy("generation_mw")),
        "generator_mwh": Figure("Dispatched or priced generators", "MWh", _of_generators("unit_p_mw", is_power=True)),
        "fuel_cost": Figure("Their cost, starts included", "", _of_generators("unit_cost", is_power=False), decimals=2),
        "renewable_percent": Figure(
            "Renewable share",
            "%",
            _renewable_percent,
            decimals=1,
            detail="That is the part of all generation and import that came from sgens whose P is not dispatched. "
            "Only a run with dispatched or priced generators has it.",
        ),
        "curtailed_mwh": Figure("Generation curtailed", "MWh", _energy("curtailed_mw"), detail=_BLACKOUTS),
        "import_mwh": Figure("Import", "MWh", _import_mwh, needs_grid=True),
        "export_mwh": Figure("Export", "MWh", _export_mwh, needs_grid=True),
        "peak_import_mw": Figure("Peak import", "MW", _peak_import_mw, needs_grid=True),
        "loss_mwh": Figure("Losses, network and batteries", "MWh", _energy("loss_mw")),
        "mean_loss_kw": Figure("Mean loss", "kW", _mean_loss_kw),
        "throughput_mwh": Figure("Battery charge plus discharge", "MWh", _throughput_mwh),
        "stored_change_mwh": Figure(
            "Change in stored energy", "MWh", _energy("stored_mw"), detail="`cost` puts no value on it."
        ),
    },
}
"""By the report's table, then by the summary's key."""
FIGURES_BY_KEY = {key: figure for figures in FIGURES.values() for key, figure in figures.items()}
OTHER_KEYS = {
    "steps": "The number of steps recorded.",
    "checked_steps": "How many of them pandapower's own load flow solved.",
    "partial": "Whether the run stopped before its last step.",
    "cost": "What the run cost, in the objective's prices.",
    "cost_<term>": "Each term's part of that, such as `cost_energy_cost` or `cost_peak`. `cost_curtailed`, `cost_shed` "
    "and `cost_taps` are there if these have a price.",
    "controller_ms_median": "The median of the controller's own time in a step.",
    **dict.fromkeys(
        ("hosting_factor", "idle_hosting_factor", "hosted_mw", "hosted_sn_mva"),
        "Only from `hosting_capacity`: its two factors, and the hosted rows' highest power and rating at the first. "
        "The rating is None unless each row has an `sn_mva`.",
    ),
}
"""The meaning of each key that is no row of the report's tables."""


def _plain(value: float) -> float | None:
    """As a plain number, or None for NaN. A count stays an int."""
    return value if isinstance(value, int) else None if np.isnan(value) else float(value)


def summarise(
    tables: Tables, hours: float, costs: dict[str, float], partial: bool, checked_steps: int | None = None
) -> dict[str, Any]:
    """A figure that the run has nothing for, such as a loading in a net without branches, is None."""
    figures = {
        **{key: figure.rule(tables, hours) for key, figure in FIGURES_BY_KEY.items()},
        "cost": float(sum(costs.values())),
        **{f"cost_{name}": float(cost) for name, cost in costs.items()},
        "controller_ms_median": tables["steps"].controller_ms.median(),
    }
    counts = {"steps": len(tables["steps"]), "checked_steps": checked_steps, "partial": partial}
    return counts | {key: _plain(value) for key, value in figures.items()}


def not_served_mwh(figures: Mapping[str, Any]) -> float:
    """The load that was shed or cut off. `figures` is a summary, or a row of `other_runs`."""
    return figures["shed_mwh"] + figures.get("unsupplied_mwh", 0.0)


def with_every_figure(summary: dict[str, Any]) -> dict[str, Any]:
    """The summary, with None for each figure that an earlier release did not work out."""
    return summary | {key: None for key in ("checked_steps", *FIGURES_BY_KEY) if key not in summary}
