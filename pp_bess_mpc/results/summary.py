"""A run in a few numbers."""

from typing import Any

import numpy as np
import pandas as pd


def summarise(tables: dict[str, pd.DataFrame], hours: float, costs: dict[str, float], partial: bool) -> dict[str, Any]:
    """A figure that the run has nothing for, such as a loading in a net without branches, is None."""
    steps, soc = tables["steps"], tables["soc_percent"]

    def energy(power: pd.Series) -> float:
        return power.sum() * hours

    figures = {
        "mean_loss_kw": 1e3 * steps.loss_mw.mean(),
        "loss_mwh": energy(steps.loss_mw),
        "curtailed_mwh": energy(steps.curtailed_mw),
        "shed_mwh": energy(steps.shed_mw),
        "unsupplied_mwh": energy(steps.unsupplied_mw),
        "stored_change_mwh": energy(steps.stored_mw),
        "load_mwh": energy(steps.load_mw),
        "generation_mwh": energy(steps.generation_mw),
        "import_mwh": energy(steps.grid_mw.clip(lower=0)),
        "export_mwh": energy((-steps.grid_mw).clip(lower=0)),
        "peak_import_mw": steps.grid_mw.clip(lower=0).max(),
        "throughput_mwh": energy(tables["p_mw"].abs().sum(axis=1)),
        "min_vm_pu": steps.min_vm_pu.min(),
        "max_vm_pu": steps.max_vm_pu.max(),
        "max_loading_percent": steps.max_loading_percent.max(),
        "max_converter_i_ka": tables["converter_i_ka"].max().max(),
        "min_soc_percent": soc.min().min(),
        "max_soc_percent": soc.max().max(),
        "cost": sum(costs.values()),
        **{f"cost_{name}": cost for name, cost in costs.items()},
        "controller_ms_median": steps.controller_ms.median(),
    }
    return {
        "steps": len(steps),
        "partial": partial,
        "fallback_steps": int(steps.fallback.sum()),
        "violation_steps": int(steps.violation.sum()),
        "blackout_steps": int(steps.blackout.sum()),
        "diverged_steps": int((~steps.converged).sum()),
        **{name: None if np.isnan(value) else float(value) for name, value in figures.items()},
    }
