"""The report's table of dispatched and priced units."""

from typing import Any

from pp_bess_mpc.report.wording import amount, money, number, unit_names
from pp_bess_mpc.results.data import RunData


def unit_rows(result: RunData) -> list[dict[str, Any]]:
    names = unit_names(result)
    return [
        {
            "unit": row.Index,
            "name": names[row.Index],
            "cells": [
                amount(row.energy_mwh, "MWh"),
                money(row.cost, result.currency),
                number(row.running_hours, 1),
                f"{row.starts:,}",
            ],
        }
        for row in result.units.itertuples()
    ]
