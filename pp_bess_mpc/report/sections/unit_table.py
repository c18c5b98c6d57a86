"""The report's table of dispatched and priced units."""

from typing import Any

from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import amount, money, number
from pp_bess_mpc.results.data import RunData


def unit_rows(result: RunData) -> list[dict[str, Any]]:
    names = ElementNames(result)
    return [
        {
            "element": names.of_column(row.Index),
            "cells": [
                amount(row.energy_mwh, "MWh"),
                money(row.cost, result.currency),
                number(row.running_hours, 1),
                f"{row.starts:,}",
            ],
        }
        for row in result.units.itertuples()
    ]
