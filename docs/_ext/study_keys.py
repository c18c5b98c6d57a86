"""The study file's reference, written from its schema where a page has the line `<!-- study keys -->`.

A key is described by its docstring in the schema. One that has none takes the description of the Python argument that
it is passed on as: see `Table.arguments_of`.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from operator import attrgetter
from typing import Any, NamedTuple

from generated import fill_in
from repository import PAGE_IN_DOCSTRING
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util.typing import ExtensionMetadata
from toml_words import Links, as_toml, holds_several, type_in_words, unit_of

import pp_bess_mpc
from pp_bess_mpc.study.schema.elements import SETTABLE, ElementsSpec
from pp_bess_mpc.study.schema.profiles import ReaderOptions
from pp_bess_mpc.study.schema.study import ControllerFile, StudySpec
from pp_bess_mpc.study.schema.values import Table, tables_in

MARK = "<!-- study keys -->"
_SWEEP = "`[sweep]`"
_ALSO_COMMANDS = {"sweep", "schedule"}
_PUBLIC_NAME = re.compile(rf"`((?:{'|'.join(set(pp_bess_mpc.__all__) - _ALSO_COMMANDS)})(?:\.\w+)?)`")


class Argument(NamedTuple):
    function: str
    description: str
    default: Any


def reference() -> str:
    """In Markdown: a section for each table, with an entry for each of its keys."""
    headings = all_tables()
    links = {table: _link(heading) for table, heading in headings.items()}
    parts, shown = [], []
    for table, heading in headings.items():
        if table is ControllerFile:
            parts += [f"## {_SWEEP}", _as_markdown(_docstring(StudySpec, "sweep"))]
        parts += [heading, _as_markdown(inspect.cleandoc(table.__doc__))]
        keys = sorted(table.model_fields, key=lambda key: not table.model_fields[key].is_required())
        # Keys that a table shares with another stand once, and are linked to.
        if table is not ReaderOptions and issubclass(table, ReaderOptions):
            keys = [key for key in keys if key not in ReaderOptions.model_fields]
            parts.append(f"It also takes the keys under {links[ReaderOptions]}.")
        elif table is not ReaderOptions and (wider := [one for one in shown if issubclass(one, table)]):
            parts.append(f"Its keys are {', '.join(f'`{key}`' for key in keys)}, as in {links[wider[0]]}.")
            keys = []
        parts += [_entry(table, key, links) for key in keys]
        shown.append(table)
    return "\n\n".join(parts)


def all_tables() -> dict[type[Table], str]:
    """Each with its heading, in the order of the page."""
    headings = {StudySpec: f"## {_title(StudySpec)}"}
    for table, heading in _tables_within(StudySpec, ""):
        headings.setdefault(table, heading)
    return headings | {table: f"## {_title(table)}" for table in (ReaderOptions, ControllerFile)}


def _tables_within(table: type[Table], path: str) -> Iterator[tuple[type[Table], str]]:
    for key, field in table.model_fields.items():
        header = f"`[[{path}{key}]]`" if holds_several(field) else f"`[{path}{key}]`"
        for inner in tables_in(field.annotation):
            yield inner, f"{'###' if path else '##'} {_title(inner) or header}"
            yield from _tables_within(inner, f"{path}{key}.")


def _title(table: type[Table]) -> str | None:
    """Its own, and not one that it inherits."""
    title = table.model_config.get("title")
    return None if title == table.__base__.model_config.get("title") else title


def _link(heading: str) -> str:
    text = heading.lstrip("# ")
    anchor = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
    return f"[{text if text.startswith('PV') else text[0].lower() + text[1:]}](#{anchor})"


def _entry(table: type[Table], key: str, links: Links) -> str:
    text = description(table, key)
    facts = [type_in_words(table.model_fields[key], links), unit_of(key), _default(table, key)]
    if (table, key) == (StudySpec, "sweep"):
        facts, text = [_link(_SWEEP)], text.split("\n\n")[0]
    if table is ElementsSpec and (homes := [name for name, columns in SETTABLE.items() if key in columns]):
        facts.append(f"for {', '.join(f'`{name}`' for name in homes)}")
    body = textwrap.indent(_as_markdown(text), "  ")
    return f"`{key}`\n: *{'; '.join(filter(None, facts))}*\n\n{body}"


def description(table: type[Table], key: str) -> str:
    """Empty if neither the schema nor a Python argument describes the key."""
    if own := _docstring(table, key):
        return own
    argument = _argument(table, key)
    if argument is None or not argument.description:
        return ""
    text = re.sub(r"`(True|False)`", lambda word: word[0].lower(), argument.description)
    return f"{text} (As in `{argument.function}`.)"


def _default(table: type[Table], key: str) -> str | None:
    """A key that is left out keeps the Python argument's default, unless its own docstring names another."""
    field, argument = table.model_fields[key], _argument(table, key)
    if field.is_required():
        return "required"
    default = field.default
    if default is None and argument and "default" not in _docstring(table, key):
        default = argument.default
    return f"default {as_toml(default)}" if isinstance(default, bool | int | float | str) else None


def _docstring(table: type[Table], key: str) -> str:
    for owner in (owner for owner in table.__mro__ if issubclass(owner, Table)):
        if lines := ModuleAnalyzer.for_module(owner.__module__).find_attr_docs().get((owner.__name__, key)):
            return "\n".join(lines).strip()
    return ""


def _argument(table: type[Table], key: str) -> Argument | None:
    for name in table.arguments_of:
        function = attrgetter(name)(pp_bess_mpc)
        own = key.removeprefix(f"{name.lower()}_")
        if parameter := inspect.signature(function).parameters.get(own):
            # An entry under "Args:" may name several arguments, and goes on while its lines are indented further.
            entry = rf"^    (?:\w+, )*{own}(?:, \w+)*: (.*(?:\n+ {{8}}.*)*)"
            found = re.search(entry, (inspect.getdoc(function) or "").partition("Args:")[2], re.MULTILINE)
            return Argument(name, re.sub(r"\n {8}", "\n", found[1]) if found else "", parameter.default)
    return None


def _as_markdown(docstring: str) -> str:
    """Public names and the paths of pages become links."""
    linked = _PUBLIC_NAME.sub(r"{py:obj}`\1 <pp_bess_mpc.\1>`", docstring)
    return PAGE_IN_DOCSTRING.sub(r"{doc}`/\1`", linked)


def setup(app: Sphinx) -> ExtensionMetadata:
    return fill_in(app, MARK, reference)
