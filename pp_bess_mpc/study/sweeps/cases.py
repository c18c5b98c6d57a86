"""A sweep's cases: the study with each combination of values, and the files that it needs."""

import copy
import hashlib
import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError, number
from pp_bess_mpc.profiles.files.opening import NamedFrame
from pp_bess_mpc.profiles.size_caps import MAX_FILE_BYTES
from pp_bess_mpc.results.finance import as_life
from pp_bess_mpc.study.faults import Findings, suggestion
from pp_bess_mpc.study.schema.documents import read_bytes, read_toml
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.schema.validation import Frames, StandIns, keys_at, unknown_key, validate

Content: TypeAlias = bytes | pd.DataFrame
"""A file's bytes, or the DataFrame that takes its place."""
MAX_CASES = 10_000
_LISTS = ("batteries", "elements", "generators", "loads", "profiles", "schedules", "meters", "reserves", "custom")
"""The keys that always hold a list of tables. `pv` is one in `[sizing]`, but a single table in `[site]`."""
_PACKAGES = ("pp-bess-mpc", "pandapower", "cvxpy", "clarabel", "simbench", "casadi", "pvlib")
_ALTERNATIVES = "case"
"""The key of a sweep whose values are whole alternatives: a name, an investment, and any keys of the study."""


@dataclass(frozen=True)
class Purchase:
    """The `investment` that one of a case's values carries."""

    investment: float
    life_years: float | None
    is_battery: bool


@dataclass(eq=False)
class Case:
    """Everything that a worker needs but the files' contents."""

    values: dict[str, Any]
    origin: str
    document: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    """The hash of each file, by its path as the document writes it."""
    versions: dict[str, str | None] = field(default_factory=dict)
    fault: str = ""
    purchases: list[Purchase] = field(default_factory=list)

    @property
    def key(self) -> str:
        """The same for two cases only if their settings, files and software are."""
        text = json.dumps([self.document, self.files, self.versions, *self.purchases], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def versions() -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = None
    return found


def expand(
    path: Path, vary: Mapping[str, Any] | None, frames: Frames | None = None
) -> tuple[list[Case], dict[str, Content]]:
    """The cases, and each file's content by its hash. Files are read once, so a later edit cannot split a sweep."""
    document, installed = read_toml(path), versions()
    own = document.pop("sweep", {})
    axes = _axes(own if vary is None else vary, document, Findings(str(path)))
    cases: list[Case] = []
    contents: dict[str, Content] = {}
    hashes: dict[Path | str, str] = {}
    stand_ins = StandIns(path, frames)

    def find(written: str) -> Path | NamedFrame:
        file = stand_ins.find(written)
        place = file if isinstance(file, Path) else written
        if place not in hashes:
            content = read_bytes(file, MAX_FILE_BYTES) if isinstance(file, Path) else file.frame
            hashes[place] = _digest(content)
            contents[hashes[place]] = content
        cases[-1].files[written] = hashes[place]
        return file

    for combination in itertools.product(*axes.values()):
        case = Case(dict(zip(axes, combination, strict=True)), str(path), copy.deepcopy(document), versions=installed)
        cases.append(case)
        # A whole table goes in first, so that it cannot undo a key of its own that is varied too.
        for key in sorted(axes, key=lambda key: (key != _ALTERNATIVES, key.count("."))):
            _put_in(case, key)
        try:
            validate(StudySpec, case.document, case.origin, find)
        except BessError as error:
            case.fault = str(error)
    if all(case.fault for case in cases):
        raise BessError(f"No case of the sweep is valid. In the first, {cases[0].fault}")
    stand_ins.check_all_used()
    return cases, contents


def _digest(content: Content) -> str:
    if isinstance(content, pd.DataFrame):
        content = f"{content.index.dtype}\n{content.dtypes.tolist()}\n{content.to_csv()}".encode(errors="replace")
    return hashlib.sha256(content).hexdigest()


def _put_in(case: Case, key: str) -> None:
    """Change the case's study by its value for `key`. An investment moves to `purchases`."""
    value, purchase = _without_purchase(key, case.values[key])
    case.purchases += [purchase] if purchase else []
    case.values[key] = value["name"] if key == _ALTERNATIVES else value
    if key == _ALTERNATIVES:
        _add_alternative(case.document, value)
    else:
        _assign(case.document, key.split("."), value)


def _without_purchase(key: str, value: Any) -> tuple[Any, Purchase | None]:
    if not isinstance(value, dict) or "investment" not in value or key == "finance":
        return value, None
    rest = dict(value)
    investment = number("investment", rest.pop("investment"), 0, 1e30, "what is paid, as a number of 0 or more")
    life_years = as_life(rest.pop("life_years")) if "life_years" in rest else None
    changed = rest if key == _ALTERNATIVES else [key]
    return rest, Purchase(investment, life_years, any(name.startswith("batteries") for name in changed))


def _add_alternative(document: dict[str, Any], alternative: dict[str, Any]) -> None:
    """Its `[[batteries]]`, `[[elements]]` and the like come on top of the study's own, and its other keys replace."""
    for key, value in _flattened(alternative, ""):
        if key == "name":
            continue
        if key == "life_years":
            raise BessError("A case has life_years, but no investment. Give both, or neither.")
        if key.split(".")[0] not in keys_at(StudySpec, []) and (hint := suggestion(key, ["investment", "life_years"])):
            raise BessError(f"A case has no key {key!r}.{hint}")
        if key in _LISTS and key in keys_at(StudySpec, []) and isinstance(value, list):
            own = document.get(key, [])
            document[key] = [*(own if isinstance(own, list) else [own]), *copy.deepcopy(value)]
        else:
            _check_key(key, document)
            _assign(document, key.split("."), value)


def _named(alternatives: list[Any], document: dict[str, Any]) -> list[dict[str, Any]]:
    """Each is tried on the study, so that a wrong key is found before any case runs."""
    if not all(isinstance(one, dict) for one in alternatives):
        raise BessError("Give a table for each alternative, under [[sweep.case]].")
    for one in alternatives:
        _add_alternative(copy.deepcopy(document), _without_purchase(_ALTERNATIVES, one)[0])
    return [one | {"name": str(one.get("name", f"case {place}"))} for place, one in enumerate(alternatives)]


def _axes(vary: Any, document: dict[str, Any], findings: Findings) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise BessError(
            f'{findings.origin} varies nothing. Add a [sweep] table with a line such as "batteries.bus" = [3, 7].'
        )
    axes = {}
    for key, values in _flattened(vary, ""):
        with findings.at(f"sweep.{key}"):
            if key != _ALTERNATIVES:
                _check_key(key, document)
            listed = isinstance(values, Iterable) and not isinstance(values, str | bytes)
            axes[key] = [_plain(value) for value in itertools.islice(values, MAX_CASES + 1)] if listed else []
            if not axes[key]:
                raise BessError("Give a list of the values to try.")
            if key == _ALTERNATIVES:
                axes[key] = _named(axes[key], document)
            purchases = [_without_purchase(key, value)[1] for value in axes[key]]
            if any(purchases) and "finance" not in document:
                raise BessError("An investment needs terms. Add a [finance] table with discount_percent and years.")
    findings.stop_on_faults()
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise BessError(f"The sweep has at least {count:,} cases, and the limit is {MAX_CASES:,}. Try fewer values.")
    return axes


def _flattened(table: Mapping[str, Any], above: str) -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as tables within tables."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{above}{key}.")
        else:
            yield f"{above}{key}", value


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    # Other objects have no text that is sure to change with them, so the cache could not tell them apart.
    if value is not None and not isinstance(value, int | float | str | date | time):
        raise BessError(f"A value is a {type(value).__name__}. Give what TOML could: numbers, text, dates and tables.")
    return value


def _check_key(key: str, document: dict[str, Any]) -> None:
    parts: list[Any] = [int(part) if part.isdecimal() else part for part in key.split(".")]
    if parts[0] in ("format", "sweep"):
        raise BessError("This key cannot be varied.")
    for depth, part in enumerate(parts):
        if isinstance(part, int):
            if not depth or (parts[depth - 1] not in _LISTS and parts[:depth] != ["sizing", "pv"]):
                raise BessError(f"A position can only follow {', '.join(_LISTS)}, sizing.pv.")
        elif "arguments" not in parts[:depth] and part not in keys_at(StudySpec, parts[:depth]):
            raise BessError(unknown_key(StudySpec, parts[: depth + 1]))
    _assign(copy.deepcopy(document), key.split("."), {})


def _assign(table: dict[str, Any], parts: list[str], value: Any, depth: int = 0) -> None:
    """A table given for a section, a battery or a profile sets its keys. Any other value replaces what is there."""
    name, rest = parts[0], parts[1:]
    leads_into_a_list = rest and (rest[0].isdecimal() or isinstance(table.get(name), list))
    if leads_into_a_list or (name in _LISTS and (rest or isinstance(value, dict))):
        entries = table.get(name, [])
        entries = [one for one in (entries if isinstance(entries, list) else [entries]) if isinstance(one, dict)]
        if rest and rest[0].isdecimal():
            entries, rest = entries[int(rest[0]) : int(rest[0]) + 1], rest[1:]
        if not entries:
            raise BessError(f"The study has no such entry in [[{name}]]. Add it; positions count from 0.")
    elif rest or (depth == 0 and isinstance(value, dict)):
        if not isinstance(table.get(name), dict):
            table[name] = {"type": table.get(name, "perfect")} if name == "forecast" else {}
        entries = [table[name]]
    else:
        table[name] = copy.deepcopy(value)
        return
    for entry in entries:
        if rest:
            _assign(entry, rest, value, depth + 1)
        elif isinstance(value, dict):
            entry.update(copy.deepcopy(value))
        else:
            raise BessError(f"The values for an entry of [[{name}]] must be tables, such as {{ sn_mva = 0.05 }}.")
