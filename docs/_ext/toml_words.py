"""A key's type, unit and default, in the words of one who writes TOML."""

import json
import re
from datetime import datetime, time
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from pp_bess_mpc.study.schema.values import Table, one_as_list, one_or_more, true_as_table

Links = dict[type[Table], str]
"""A link to each table's section, in Markdown."""
_PLAIN = {
    int: "whole number",
    float: "number",
    str: "text",
    Path: "path of a file",
    datetime: "date, date and time",
    time: "time of day",
    tuple: "list",
}
_TRUE_OR_FALSE = ["`true`", "`false`"]
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_UNITS = {
    "price_per_mwh": "money per MWh",
    "price_per_mva": "money per MVA",
    "price_per_mw": "money per MW",
    "eur_per_mw": "money per MWh",
    "eur_per_mvar": "money per Mvarh",
    "percent_per_day": "% a day",
    "mw_per_minute": "MW a minute",
    "ohm_per_km": "Ω/km",
    "nf_per_km": "nF/km",
    "mwh": "MWh",
    "mw": "MW",
    "mvar": "Mvar",
    "mva": "MVA",
    "kwp": "kWp",
    "pu": "pu",
    "ka": "kA",
    "ohm": "Ω",
    "mh": "mH",
    "uf": "µF",
    "percent": "%",
    "years": "years",
    "hours": "hours",
    "minutes": "minutes",
    "s": "seconds",
    "steps": "time steps",
}
"""By the end of a key's name. Of two that fit, the first counts."""


def unit_of(key: str) -> str | None:
    """None if the name has no unit. The description then gives it."""
    return next((unit for ending, unit in _UNITS.items() if f"_{key}".endswith(f"_{ending}")), None)


def as_toml(value: bool | float | str) -> str:
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def holds_several(field: FieldInfo) -> bool:
    """Whether it is a list of tables, which TOML writes in double brackets."""
    return one_or_more in field.metadata


def type_in_words(field: FieldInfo, links: Links) -> str:
    return _either(_forms(field.annotation, field.metadata, links))


def _forms(kind: Any, marks: list[Any], links: Links) -> list[str]:
    """Each form that the value may take. `marks` are pydantic's bounds and validators."""
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin is Annotated:
        own = [inner for mark in parts[1:] for inner in getattr(mark, "metadata", [mark])]
        return _forms(parts[0], marks + own, links)
    if origin in (Union, UnionType):
        if set(parts) == {int, str}:
            return ["index", "name"]
        forms = [form for part in parts for form in _forms(part, marks, links)]
        return [*_TRUE_OR_FALSE, *forms] if true_as_table in marks else forms
    if origin is Literal:
        return list(map(as_toml, parts))
    if origin is bool:
        return _TRUE_OR_FALSE
    if origin is list:
        entries = _forms(parts[0], [], links)
        if one_as_list in marks:
            return [*entries, "a list of them"]
        return entries if parts[0] in links else [f"list of {_either(list(map(_plural, entries)))}"]
    if origin is dict:
        return [f"table ({links[parts[1]]} for each name)" if parts[1] in links else "table"]
    if kind in links:
        return [links[kind]]
    if origin not in _PLAIN:  # None and DataFrames cannot be written in TOML.
        return []
    bounds = {sign: getattr(mark, name) for name, sign in _BOUNDS.items() for mark in marks if hasattr(mark, name)}
    return [f"{_PLAIN[origin]} {' and '.join(f'{sign} {bound:.10g}' for sign, bound in bounds.items())}".strip()]


def _plural(form: str) -> str:
    return "indices" if form == "index" else re.sub(r"\b(list|table|number|name|text)\b", r"\1s", form, count=1)


def _either(forms: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(forms[:-1]), forms[-1]]))
