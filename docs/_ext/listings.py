"""Tables that the code already holds: what a result contains, and what a run makes of pandapower's columns.

A page asks for one with a line such as `<!-- listed from the code: Kinds of event -->`.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from pp_bess_mpc import Result
from pp_bess_mpc.grid.inventory import EVERY_COLUMN, INVENTORY, OPTIONS, Use, by_table, columns
from pp_bess_mpc.results.contents import HELP_HEADING, contents
from pp_bess_mpc.results.folder import FILE_NAMES, table_file

_REQUEST = re.compile(r"^<!-- listed from the code: (.+) -->$", re.MULTILINE)
_Table = tuple[Sequence[str], Iterable[Sequence[str]]]
"""The headings and the rows."""


def _code(names: Iterable[str]) -> str:
    return ", ".join("every column" if name == EVERY_COLUMN else f"`{name}`" for name in names)


def _columns_by_treatment() -> list[tuple[str, str, str]]:
    rows = [
        ("load-flow options" if table == OPTIONS else f"`{table}`", treatment, _code(names))
        for treatment in dict.fromkeys(entry.treatment for entry in INVENTORY)
        for table, names in by_table(
            frozenset(place for entry in INVENTORY if entry.treatment == treatment for place in entry.places())
        ).items()
    ]
    return sorted(rows, key=lambda row: row[0])


def _tables() -> dict[str, _Table]:
    scheduled = by_table(columns(Use.SCHEDULE))
    return contents() | {
        "Treatments": (("In the net", "Treatment", "How"), [(one.what, one.treatment, one.how) for one in INVENTORY]),
        "Columns by treatment": (("Table", "Treatment", "Columns"), _columns_by_treatment()),
        "Scheduled columns": (("Table", "Columns"), [(f"`{one}`", _code(names)) for one, names in scheduled.items()]),
        "Names of files": (("Table", "File"), [(f"`{one}`", f"`{table_file(one)}`") for one in FILE_NAMES]),
    }


def with_listings(page: str) -> str:
    """The page's Markdown, with a table in place of each request."""

    def table(request: re.Match[str]) -> str:
        headings, rows = _tables()[request[1]]
        return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))

    return _REQUEST.sub(table, page)


def _fill_in(app: Any, _: str, source: list[str]) -> None:
    if _REQUEST.search(source[0]):
        app.env.note_reread()  # Sphinx cannot see that the code has changed.
        source[0] = with_listings(source[0])


def _link_contents(_app: Any, _what: str, _name: str, documented: Any, _options: Any, lines: list[str]) -> None:
    """`help(Result)` ends with the same lists. The site links to their page instead."""
    if documented is Result:
        lines[lines.index(HELP_HEADING) :] = [":doc:`/reference/result` lists every figure, table and event.", ""]


def setup(app: Any) -> dict[str, bool]:
    app.connect("source-read", _fill_in)
    app.connect("autodoc-process-docstring", _link_contents, priority=400)  # before napoleon
    return {"parallel_read_safe": True}
