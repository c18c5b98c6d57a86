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
from typing import Any

import numpy as np

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.limits import MAX_FILE_BYTES
from pp_bess_mpc.study.documents import locate, read_bytes, read_toml
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.validation import keys_at, unknown_key, validate

MAX_CASES = 10_000
_LISTS = ("batteries", "elements", "generators", "loads", "profiles", "schedules", "meters", "custom")
_PACKAGES = ("pp-bess-mpc", "pandapower", "cvxpy", "clarabel", "simbench", "casadi", "pvlib")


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

    @property
    def key(self) -> str:
        """The same for two cases only if their settings, files and software are."""
        text = json.dumps([self.document, self.files, self.versions], sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def versions() -> dict[str, str | None]:
    found: dict[str, str | None] = {}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = None
    return found


def expand(path: Path, vary: Mapping[str, Any] | None) -> tuple[list[Case], dict[str, bytes]]:
    """The cases, and each file's content by its hash. Files are read once, so a later edit cannot split a sweep."""
    document, installed = read_toml(path), versions()
    own = document.pop("sweep", {})
    axes = _axes(own if vary is None else vary, document, Findings(str(path)))
    cases: list[Case] = []
    contents: dict[str, bytes] = {}
    hashes: dict[Path, str] = {}

    def find(written: str) -> Path:
        file = locate(path.parent, written)
        if file not in hashes:
            content = read_bytes(file, MAX_FILE_BYTES)
            hashes[file] = hashlib.sha256(content).hexdigest()
            contents[hashes[file]] = content
        cases[-1].files[written] = hashes[file]
        return file

    for combination in itertools.product(*axes.values()):
        case = Case(dict(zip(axes, combination, strict=True)), str(path), copy.deepcopy(document), versions=installed)
        cases.append(case)
        # A whole table goes in first, so that it cannot undo a key of its own that is varied too.
        for key in sorted(axes, key=lambda key: key.count(".")):
            _assign(case.document, key.split("."), case.values[key])
        try:
            validate(StudySpec, case.document, case.origin, find)
        except BessError as error:
            case.fault = str(error)
    if all(case.fault for case in cases):
        raise BessError(f"No case of the sweep is valid. In the first, {cases[0].fault}")
    return cases, contents


def _axes(vary: Any, document: dict[str, Any], findings: Findings) -> dict[str, list[Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise BessError(
            f'{findings.origin} varies nothing. Add a [sweep] table with a line such as "batteries.bus" = [3, 7].'
        )
    axes = {}
    for key, values in _flattened(vary, ""):
        with findings.at(f"sweep.{key}"):
            _check_key(key, document)
            listed = isinstance(values, Iterable) and not isinstance(values, str | bytes)
            axes[key] = [_plain(value) for value in itertools.islice(values, MAX_CASES + 1)] if listed else []
            if not axes[key]:
                raise BessError("Give a list of the values to try.")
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
            if not depth or parts[depth - 1] not in _LISTS:
                raise BessError(f"A position can only follow {', '.join(_LISTS)}.")
        elif "arguments" not in parts[:depth] and part not in keys_at(StudySpec, parts[:depth]):
            raise BessError(unknown_key(StudySpec, parts[: depth + 1]))
    _assign(copy.deepcopy(document), key.split("."), {})


def _assign(table: dict[str, Any], parts: list[str], value: Any, depth: int = 0) -> None:
    """A table given for a section, a battery or a profile sets its keys. Any other value replaces what is there."""
    name, rest = parts[0], parts[1:]
    if name in _LISTS and (rest or isinstance(value, dict)):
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
