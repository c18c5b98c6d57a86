"""All that a result holds, in words. `help(Result)` and the manual show these lists."""

import textwrap
from collections.abc import Iterable
from itertools import groupby

from pp_bess_mpc.results.columns import BILL_COLUMNS, BINDING_COLUMNS, STEP_COLUMNS
from pp_bess_mpc.results.data import MEANINGS, STEP_TABLES, TABLES, RunData
from pp_bess_mpc.results.events import EVENT_COLUMNS, KINDS
from pp_bess_mpc.results.summary import FIGURES_BY_KEY, OTHER_KEYS

HELP_HEADING = "It holds the following."
_WIDTH = 116
Row = tuple[str, ...]


def _rows(meanings: Iterable[tuple[str, str]]) -> list[Row]:
    """Neighbours that have the same meaning share a row."""
    return [
        (", ".join(f"`{name}`" for name, _ in alike), meaning)
        for meaning, alike in groupby(meanings, key=lambda pair: pair[1])
    ]


def contents() -> dict[str, tuple[Row, list[Row]]]:
    """The headings and the rows of each list, by its title."""
    figures = {key: f"{figure.label}. {figure.detail}".strip() for key, figure in FIGURES_BY_KEY.items()}
    other_tables = {name: MEANINGS[name] for name in TABLES if name not in STEP_TABLES}
    lists = {
        "Attributes": ("Attribute", {name: text for name, text in MEANINGS.items() if name not in TABLES}),
        "Keys of summary": ("Key", OTHER_KEYS | figures),
        "Tables by step": ("Table", {name: MEANINGS[name] for name in STEP_TABLES}),
        "Columns of steps": ("Column", STEP_COLUMNS),
        "Other tables": ("Table", other_tables | {"units": RunData.units.__doc__ or ""}),
        "Columns of bill": ("Column", BILL_COLUMNS),
        "Columns of binding_limits": ("Column", BINDING_COLUMNS),
        "Columns of events": ("Column", EVENT_COLUMNS),
    }
    kinds: list[Row] = [(f"`{name}`", one.gravity, one.table, one.unit, one.meaning) for name, one in KINDS.items()]
    return {
        **{title: ((heading, "Meaning"), _rows(meanings.items())) for title, (heading, meanings) in lists.items()},
        "Kinds of event": (("Kind", "Gravity", "Table", "Unit", "Meaning"), kinds),
    }


def as_help() -> str:
    """The end of `Result`'s docstring."""
    lines = [HELP_HEADING]
    for title, (_, rows) in contents().items():
        lines += ["", f"{title}:"]
        for names, *details, meaning in rows:
            about = f" ({'; '.join(filter(None, details))})" if details else ""
            line = f"{names.replace('`', '')}{about}: {meaning}"
            lines += textwrap.wrap(line, _WIDTH, initial_indent=4 * " ", subsequent_indent=8 * " ")
    return "\n".join(lines)
