"""The run that a report measures a result against."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Baseline:
    """As much of another run as a report shows. With no such run, `steps` is None and `reason` says why."""

    title: str = ""
    summary: dict[str, Any] = field(default_factory=dict)
    steps: pd.DataFrame | None = None
    reason: str = ""
    same_prices: bool = True
    """Whether its cost was worked out with the result's own objective."""
    bill: pd.DataFrame | None = None
    meter_mw: pd.DataFrame | None = None
    """These two are None where they have no columns."""


SKIPPED = Baseline(reason="The result was saved without one.")
