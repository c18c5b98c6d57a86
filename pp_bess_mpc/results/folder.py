"""The format of a saved result: its tables, summary.json and manifest.json. docs/reference/formats.md describes it."""

import csv
import json
import math
import zlib
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.columns import with_every_column
from pp_bess_mpc.results.data import TABLES, RunData
from pp_bess_mpc.results.tables import read_table, write_table
from pp_bess_mpc.results.versions import PACKAGE

FORMAT = 3
SUMMARY, MANIFEST = "summary.json", "manifest.json"
BASELINE_TABLES = {f"baseline_{name}": name for name in ("steps", "bill", "meter_mw")}
REPORT = "report.html"
PLOTS = (
    "cash_flow",
    "npv_by_size",
    "generation_and_load",
    "grid_exchange",
    "meters",
    "units",
    "flexible_loads",
    "backlog",
    "reserves",
    "energy_prices",
    "peak_price",
    "mean_day",
    "week_power",
    "week_soc",
    "battery_p",
    "battery_p_by_phase",
    "battery_use",
    "soc",
    "soc_map",
    "battery_q",
    "battery_q_by_phase",
    "sgen_q",
    "currents",
    "loadings",
    "loadings_by_phase",
    "neutral_current",
    "voltages",
    "voltage_unbalance",
    "taps",
    "outage_hours",
    "outages_survived",
    "timeline",
)
"""The pictures, in the order shown. A result has those that it has data for."""
FILE_NAMES = {
    "prices": "objective_prices",
    "bill": "objective_bill",
    "sizing": "sized_batteries",
    "sources": "net_sources",
    "calendar": "net_calendar",
}
"""Users keep a prices.csv or a bill.csv of their own beside their results, so ours have other names."""
_LABELS = ("title", "currency")
_REMEDY = "Restore the folder from a copy, or run the study and save it again."
_Data = TypeVar("_Data", bound=RunData)


def table_file(name: str) -> str:
    return f"{FILE_NAMES.get(name, name)}.csv"


def _strict(value: Any, place: list[Any], non_finite: list[Any]) -> Any:
    """JSON has no infinity and no NaN. They become null, and `non_finite` gets their places and values."""
    if isinstance(value, dict):
        return {str(key): _strict(item, [*place, str(key)], non_finite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item, [*place, number], non_finite) for number, item in enumerate(value)]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        non_finite.append([place, str(value)])
        return None
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def _checksum(document: Any) -> int:
    return zlib.crc32(json.dumps(document, sort_keys=True).encode())


def baseline_tables(baseline: Baseline) -> dict[str, pd.DataFrame]:
    """By the names under which they are stored."""
    frames = {stored: getattr(baseline, name) for stored, name in BASELINE_TABLES.items()}
    return {stored: frame for stored, frame in frames.items() if frame is not None}


def write_tables(frames: dict[str, pd.DataFrame], folder: Path) -> dict[str, Any]:
    """Returns their descriptions. A table that has no columns gets no file."""
    return {name: write_table(frame, folder / table_file(name)) for name, frame in frames.items() if frame.shape[1]}


def write_documents(result: RunData, tables: dict[str, Any], baseline: Baseline, folder: Path, files: set[str]) -> None:
    """Write summary.json and the manifest. `tables` are the descriptions, and `files` the report and its pictures."""
    about = {"format": FORMAT, "versions": result._versions, "settings": result.settings, "notes": result.notes}
    about |= {name: getattr(result, name) for name in _LABELS if getattr(result, name) is not None}
    other = {
        "title": baseline.title,
        "summary": baseline.summary,
        "reason": baseline.reason,
        "same_prices": baseline.same_prices,
    }
    non_finite: list[Any] = []
    strict = _strict({"summary": {**result.summary, **about}, "baseline": other}, [], non_finite)
    manifest = {
        "package": PACKAGE,
        "files": sorted({SUMMARY, MANIFEST, *map(table_file, tables), *files}),
        "summary_checksum": _checksum(strict["summary"]),
        "non_finite": non_finite,
        "baseline": strict["baseline"],
        "tables": tables,
    }
    manifest["checksum"] = _checksum(manifest)
    (folder / SUMMARY).write_text(json.dumps(strict["summary"], indent=2) + "\n", encoding="ascii")
    (folder / MANIFEST).write_text(json.dumps(manifest) + "\n", encoding="ascii")


def _damaged(path: Path, cause: Exception | str) -> BessError:
    if isinstance(cause, OSError):
        cause = "it is missing" if isinstance(cause, FileNotFoundError) else str(cause.strerror)
    elif isinstance(cause, UnicodeError):
        cause = "it is no longer UTF-8 text"
    return BessError(f"{path} cannot be loaded: {cause}. {_REMEDY}")


def read_document(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except json.JSONDecodeError as error:
        raise _damaged(path, f"it is not valid JSON at line {error.lineno}") from error
    except (OSError, ValueError) as error:
        raise _damaged(path, error) from error
    if not isinstance(document, dict):
        raise _damaged(path, "it does not hold a JSON object")
    return document


def _read_documents(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise BessError(f"{folder} {problem}. Give the folder that a result was saved in.")
    if not (folder / SUMMARY).exists() and not (folder / MANIFEST).exists():
        raise BessError(f"{folder} holds no {SUMMARY}. Give the folder that a result was saved in.")
    summary = read_document(folder / SUMMARY)
    found = summary.get("format")
    if isinstance(found, int) and found > FORMAT:
        raise BessError(
            f"{folder} holds a result in format {found}, and this release reads up to format {FORMAT}. "
            f"Upgrade {PACKAGE}."
        )
    if found not in range(1, FORMAT + 1):
        raise _damaged(folder / SUMMARY, "it does not name a known format")
    manifest = read_document(folder / MANIFEST)
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise _damaged(folder / MANIFEST, "it has changed since it was saved")
    if manifest["summary_checksum"] != _checksum(summary):
        raise _damaged(folder / SUMMARY, "it has changed since it was saved, or belongs to another result")
    for (*path, key), text in manifest["non_finite"]:
        holder: Any = {"summary": summary, "baseline": manifest["baseline"]}
        for part in path:
            holder = holder[part]
        holder[key] = float(text)
    return summary, manifest


def read_result(kind: type[_Data], folder: Path) -> _Data:
    summary, manifest = _read_documents(folder)
    tables: dict[str, Any] = {}
    for name in (name for name in (*TABLES, *BASELINE_TABLES) if name in manifest["tables"]):
        path = folder / table_file(name)
        try:
            tables[name] = read_table(path, manifest["tables"][name])
        except (OSError, ValueError, KeyError, csv.Error) as error:
            raise _damaged(path, error) from error
    other = {name: tables.pop(stored) for stored, name in BASELINE_TABLES.items() if stored in tables}
    if "steps" in other:
        other["steps"] = with_every_column(other["steps"])
    baseline = Baseline(**other, **manifest["baseline"])
    _, versions, settings, notes = (summary.pop(key) for key in ("format", "versions", "settings", "notes"))
    labels = {name: summary.pop(name, None) for name in _LABELS}
    result = kind(summary=summary, settings=settings, notes=notes, **labels, **tables, _versions=versions)
    result._baseline = baseline
    return result
