"""Each dispatched or priced unit over a whole run."""

import pandas as pd

_RUNNING_MW = 1e-9


def of_generators(by_unit: pd.DataFrame) -> pd.DataFrame:
    """The columns of gens and sgens, without those of external grids and loads."""
    return by_unit[[name for name in by_unit.columns if name.split()[0] in ("gen", "sgen")]]


def starts(p_mw: pd.DataFrame) -> pd.DataFrame:
    """Whether each unit starts, by step. In a step whose load flow failed, a unit is taken to be as it was before."""
    runs = p_mw.ffill().abs() > _RUNNING_MW
    return runs & ~runs.shift(fill_value=True)


def unit_totals(p_mw: pd.DataFrame, cost: pd.DataFrame, step_hours: float) -> pd.DataFrame:
    """A row for each unit."""
    totals = {
        "energy_mwh": p_mw.sum() * step_hours,
        "cost": cost.sum().reindex(p_mw.columns),
        "running_hours": (p_mw.abs() > _RUNNING_MW).sum() * step_hours,
        "starts": starts(p_mw).sum(),
    }
    return pd.DataFrame(totals, p_mw.columns)
