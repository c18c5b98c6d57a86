"""From a document to a checked study, with pydantic's errors put in the file's own terms."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import pandas as pd
from pydantic import ValidationError

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.files.opening import NamedFrame
from pp_bess_mpc.study.faults import Findings, closest, suggestion
from pp_bess_mpc.study.schema.documents import locate, read_toml
from pp_bess_mpc.study.schema.study import ControllerFile, StudySpec
from pp_bess_mpc.study.schema.values import Table, tables_in

AnyPath = str | os.PathLike[str]
Frames = Mapping[str, pd.DataFrame | pd.Series]
"""Tables in place of files, by the files' paths as the study writes them."""
Model = TypeVar("Model", bound=Table)
_REMEDIES = {
    "model_type": "Give a table of keys",
    "dict_type": "Give a table of keys",
    "float_type": "Give a number, without quotes or a unit",
    "int_type": "Give a whole number, without quotes",
    "bool_type": "Give true or false, without quotes",
    "string_type": "Give text in quotes",
}


def study_file(path: AnyPath) -> Path:
    """A folder stands for the study.toml in it."""
    return Path(path, "study.toml") if os.path.isdir(path) else Path(path)


def study_name(file: Path) -> str:
    return (file.resolve().parent.name if file.stem == "study" else "") or file.stem


class StandIns:
    """Finds the files that the document at `path` names, or the `frames` that take their place."""

    def __init__(self, path: Path, frames: Frames | None) -> None:
        if not isinstance(frames, Mapping | None):
            raise BessError('files must be a dict by the paths in the study, such as {"meter.csv": frame}.')
        self._path, self._frames, self._asked = path, {}, set[str]()
        for written, frame in (frames or {}).items():
            if not isinstance(frame, pd.DataFrame | pd.Series):
                raise BessError(f"files[{written!r}] is a {type(frame).__name__}. Give a DataFrame or a Series.")
            self._frames[str(written)] = NamedFrame(str(written), pd.DataFrame(frame))

    def find(self, written: str) -> Path | NamedFrame:
        self._asked.add(written)
        return self._frames.get(written) or locate(self._path.parent, written)

    def check_all_used(self) -> None:
        for written in (written for written in self._frames if written not in self._asked):
            hint = suggestion(written, self._asked)
            raise BessError(f"files has {written!r}, but {self._path} names no such file.{hint}")


def load(model: type[Model], path: Path, frames: Frames | None = None) -> Model:
    stand_ins = StandIns(path, frames)
    checked = validate(model, read_toml(path), str(path), stand_ins.find)
    stand_ins.check_all_used()
    return checked


def with_controller(study: StudySpec, path: AnyPath | None) -> StudySpec:
    """Each key that the controller file gives replaces the study's."""
    if path is None:
        return study
    keys = load(ControllerFile, Path(path)).controller.given()
    return study.model_copy(update={"controller": study.controller.model_copy(update=keys)})


def validate(
    model: type[Model], document: dict[str, Any], origin: str, find: Callable[[str], Path | NamedFrame]
) -> Model:
    """`find` gives the file for a path as the document writes it."""

    def context(written: str) -> Path | NamedFrame:
        try:
            return find(written)
        except BessError as error:
            raise ValueError(str(error)) from None

    try:
        return model.model_validate(document, context=context)
    except ValidationError as error:
        errors = error.errors()
    findings = Findings(origin)
    keys = [[part for part in one["loc"] if not re.fullmatch(r"<\w+>", str(part))] for one in errors]
    misspelt = [
        [*key[:-1], closest(str(key[-1]), keys_at(model, key[:-1]))]
        for key, one in zip(keys, errors, strict=True)
        if one["type"] == "extra_forbidden"
    ]
    for key, one in zip(keys, errors, strict=True):
        if one["type"] != "missing" or key not in misspelt:
            findings.fault(".".join(map(str, key)), _explain(model, key, dict(one)))
    findings.stop_on_faults()
    raise AssertionError("A failed validation has at least one fault.")


def _explain(model: type[Table], key: list[Any], error: dict[str, Any]) -> str:
    if error["type"] == "extra_forbidden":
        return unknown_key(model, key)
    if error["type"] == "missing":
        field = keys_at(model, key[:-1])[key[-1]]
        choices = [repr(choice) for choice in get_args(field) if isinstance(choice, str)]
        return "It is missing." + (f" Give one of {', '.join(choices)}." if choices else "")
    text = _REMEDIES.get(error["type"], error["msg"]).removeprefix("Value error, ").replace("Input should", "It should")
    text += "" if text.endswith((".", "?")) else "."
    if isinstance(error["input"], dict) or key[-1] in ("file", "weather"):
        return text
    return f"It is {repr(error['input'])[:60]}. {text}"


def unknown_key(model: type[Table], key: Sequence[Any]) -> str:
    known, name = keys_at(model, key[:-1]), str(key[-1])
    if name in known:  # of another form that this table may take
        return "This key does not go with the others in its table."
    homes = [".".join(home) or "the top of the file" for home in dict.fromkeys(_homes(model, name, ()))]
    if homes:
        return f"This key belongs in {' or '.join(homes[:2])}."
    if close := closest(name, known):
        in_kilo = name.lower().endswith(("_kwh", "_kw", "_kva", "_kvar"))
        return f"There is no such key. Did you mean {close!r}?" + " Divide the value by 1000 for it." * in_kilo
    return f"There is no such key. The keys here are {', '.join(known) or 'none'}."


def keys_at(model: type[Table], key: Sequence[Any]) -> dict[str, Any]:
    """The keys of the table at `key`, with their types. Positions in lists are passed over."""
    fields = {name: field.annotation for name, field in model.model_fields.items()}
    names = [part for part in key if isinstance(part, str)]
    if not names:
        return fields
    inner = tables_in(fields.get(names[0]))
    return {name: kind for table in inner for name, kind in keys_at(table, names[1:]).items()}


def _homes(model: type[Table], name: str, above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if name in model.model_fields:
        yield above
        return
    for key, field in model.model_fields.items():
        for inner in tables_in(field.annotation):
            yield from _homes(inner, name, (*above, key))
