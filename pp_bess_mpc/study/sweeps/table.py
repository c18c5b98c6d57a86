"""A sweep's outcomes as one table, a row for each case."""

import json
from typing import Any

import pandas as pd

from pp_bess_mpc.study.sweeps.cases import Case
from pp_bess_mpc.study.sweeps.no_battery import FIGURES, PREFIX, THREE_PHASE_FIGURES
from pp_bess_mpc.study.sweeps.ranking import ranking
from pp_bess_mpc.study.sweeps.worker import Outcome

DONE, FAILED, PENDING = "done", "failed", "pending"


def tabulate(cases: list[Case], outcomes: dict[str, Outcome]) -> pd.DataFrame:
    """A row for each case, with the columns that `sweep` describes."""
    found = [{"reason": case.fault} if case.fault else outcomes.get(case.key, {}) for case in cases]
    values = pd.DataFrame([_columns(case.values) for case in cases], dtype=object).infer_objects()
    values["status"] = [DONE if "summary" in one else FAILED if one else PENDING for one in found]
    values["reason"] = [one.get("reason", "") for one in found]
    figures = pd.DataFrame([one.get("summary", {}) for one in found]).drop(columns="partial", errors="ignore")
    values["verdict"] = [one.get("verdict", "") for one in found]
    comparisons: list[Any] = [one.get("comparison", {}) for one in found]
    compared = ["saving", *(PREFIX + name for name in FIGURES)]
    compared += [PREFIX + name for name in THREE_PHASE_FIGURES if any(PREFIX + name in one for one in comparisons)]
    compared += ["yearly_saving"] * any("yearly_saving" in one for one in comparisons)
    figures = figures.join(pd.DataFrame(comparisons, columns=compared))
    table = values.join(figures.apply(pd.to_numeric))
    if any(one.get("yearly") for one in found):
        costs: list[Any] = [one.get("yearly", {}) for one in found]
        table = table.join(ranking(costs))
    table["baseline"] = [one.get("baseline", "") for one in comparisons]
    table["cost_unit"] = [one.get("cost_unit", "") for one in found]
    return table.assign(notes=[" ".join(one.get("notes", [])) for one in found])


def varied(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: table.columns.get_loc("status")])


def _columns(values: dict[str, Any]) -> dict[str, Any]:
    """A table of values gives a column for each of its keys, and a list is shown as text."""
    columns: dict[str, Any] = {}
    for key, value in sorted(values.items(), key=lambda item: not isinstance(item[1], dict)):
        if isinstance(value, dict):
            columns |= _columns({f"{key}.{inner}": item for inner, item in value.items()})
        else:
            columns[key] = json.dumps(value, default=str, ensure_ascii=False) if isinstance(value, list) else value
    rank = {name: next(at for at, key in enumerate(values) if f"{name}.".startswith(f"{key}.")) for name in columns}
    return {name: columns[name] for name in sorted(columns, key=rank.__getitem__)}
