"""The outcome of a run. Every figure in it comes from pandapower's load flow and the plant's battery model."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_bess_mpc.results.baseline import Baseline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEP_TABLES = {
    "steps": "",
    "p_mw": "storage",
    "q_mvar": "storage",
    "soc_percent": "storage",
    "vm_pu": "bus",
    "line_loading_percent": "line",
    "trafo_loading_percent": "trafo",
    "trafo3w_loading_percent": "trafo3w",
    "curtailed_mw": "sgen",
    "shed_mw": "load",
    "converter_i_ka": "ext_grid",
    "converter_p_mw": "ext_grid",
    "converter_q_mvar": "ext_grid",
    "converter_vm_pu": "ext_grid",
    "converter_va_degree": "ext_grid",
}
"""The tables that have a row for each step, and the table of the net whose indices label their columns."""
ELEMENT_TABLES = ("buses", "branches", "batteries", "converters", "sgens", "loads")
PLOTS = (
    "generation_and_load",
    "grid_exchange",
    "battery_p",
    "battery_use",
    "battery_q",
    "soc",
    "currents",
    "loadings",
    "voltages",
    "timeline",
)
"""In the order shown. A result has those that it has data for."""
FLAGS = ("converged", "violation", "blackout", "fallback")
STEP_COLUMNS = (
    "load_mw",
    "generation_mw",
    "grid_mw",
    "battery_mw",
    "stored_mw",
    "network_loss_mw",
    "battery_loss_mw",
    "loss_mw",
    "curtailed_mw",
    "shed_mw",
    "unsupplied_mw",
    "demand_mw",
    "available_mw",
    "forecast_demand_mw",
    "forecast_available_mw",
    "min_vm_pu",
    "max_vm_pu",
    "max_loading_percent",
    *FLAGS,
    "solves",
    "controller_ms",
)
EVENT_COLUMNS = ("step", "kind", "table", "element", "size", "unit", "note")
VIOLATIONS = ("undervoltage", "overvoltage", "overload", "overcurrent", "overrating", "soc", "blackout")
"""The kinds of event that make a step a violation. The others are soc_recovery, curtailment, shedding, fallback and
divergence."""


@dataclass(eq=False, repr=False)
class Result:
    """Tables by step, with pandapower's units and signs. docs/results.md describes each column."""

    summary: dict[str, Any]
    settings: dict[str, Any]
    notes: list[str]
    """What the run assumed or found suspect."""
    steps: pd.DataFrame
    """Totals. In each step, generation_mw + grid_mw = load_mw + loss_mw + stored_mw."""
    events: pd.DataFrame
    p_mw: pd.DataFrame
    q_mvar: pd.DataFrame
    soc_percent: pd.DataFrame
    """At the end of each step."""
    vm_pu: pd.DataFrame
    line_loading_percent: pd.DataFrame
    trafo_loading_percent: pd.DataFrame
    trafo3w_loading_percent: pd.DataFrame
    curtailed_mw: pd.DataFrame
    shed_mw: pd.DataFrame
    converter_i_ka: pd.DataFrame
    """The phase current in each converter's filter inductor."""
    converter_p_mw: pd.DataFrame
    """The power from each converter's DC side, generation positive."""
    converter_q_mvar: pd.DataFrame
    """The reactive power that each converter sends towards the net."""
    converter_vm_pu: pd.DataFrame
    """With `converter_va_degree`, the setpoint of each converter's source: its bridge voltage."""
    converter_va_degree: pd.DataFrame
    buses: pd.DataFrame
    branches: pd.DataFrame
    batteries: pd.DataFrame
    converters: pd.DataFrame
    sgens: pd.DataFrame
    loads: pd.DataFrame
    _idle: Callable[["Result"], "Result | None"] | None = field(default=None)
    """Gives the same run with idle batteries, which may take as long as a run of the load flows."""
    _baseline: Baseline | None = field(default=None, init=False)
    """What `_idle` gave, or what was loaded."""
    _versions: dict[str, str] | None = field(default=None, init=False)
    """Those that a loaded result was saved with."""

    def plot(self) -> "Figure":
        """Generation and load, the batteries, and the currents, loadings and voltages with their limits.

        A notebook shows the figure by itself. In a script, follow with `matplotlib.pyplot.show()` or `savefig`.
        """
        from pp_bess_mpc.results.plots import overview

        return overview(self)

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, baseline: "bool | Result" = True
    ) -> Path:
        """Write the tables as CSV, summary.json, the plots as PNG and report.html, and return the folder.

        Args:
            folder: It is created if need be. Files in it that are not part of a saved result are never touched.
            overwrite: Whether to replace a result that the folder already holds.
            baseline: What the report sets beside this run. `True` is the same run with idle batteries, which repeats
                the load flows the first time. `False` is nothing. A `Result` must have the same time steps.
        """
        from pp_bess_mpc.results.files import save

        return save(self, folder, overwrite, baseline)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """The result that `save` wrote to the folder, exactly as it was."""
        from pp_bess_mpc.results.folder import read_result

        return read_result(cls, Path(folder).expanduser())

    def __repr__(self) -> str:
        shown = ("steps", "violation_steps", "fallback_steps", "mean_loss_kw", "cost")
        return f"Result({', '.join(f'{name}={self.summary[name]}' for name in shown)})"
