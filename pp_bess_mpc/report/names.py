"""What the report calls the net's elements."""

import re
from collections import Counter

from pp_bess_mpc.results.data import RunData

_LISTED_WITH = {"trafo": "line", "trafo3w": "line", "sgen": "gen", "ext_grid": "gen"}
"""Elements of these tables stand in the same lists, so their names must tell them apart."""
_ROW = r"""(\d+)(?: '(?:[^'\\]|\\.)*'| "[^"]*")?"""
_SUBJECT = re.compile(rf"(?P<table>\w+) (?P<rows>{_ROW}(?:, {_ROW})*)(?=:|, [a-z]| and \d+ more| has | is )")
"""How a note on some rows begins: "storage 0, 1:", or with their names "load 0 'Houses':"."""


class ElementNames:
    """An element goes by its name. Its table and index are given only where the name does not identify it."""

    def __init__(self, result: RunData) -> None:
        frames = {"bus": result.buses, "storage": result.batteries, "sgen": result.sgens, "load": result.loads}
        frames |= {"asymmetric_sgen": result.asymmetric_sgens, "asymmetric_load": result.asymmetric_loads}
        names = {(table, at): name for table, frame in frames.items() for at, name in frame.get("name", {}).items()}
        for frame in (result.branches, result.sources):
            names |= {(row.table, row.element): row.name for row in frame.itertuples()}
        for row in result.converters.itertuples():
            names.pop(("ext_grid", row.Index), None)
            names["converter", row.Index] = names.get((row.table, row.element)) or row.name
        self._names = {key: name for key, name in names.items() if name.strip()}
        self._uses = Counter((_LISTED_WITH.get(table, table), name) for (table, _), name in self._names.items())
        self._converters = set(result.converters.index)

    def plain(self, table: str, index: int) -> str:
        """Such as "gen 1"."""
        return f"{self._kind(table, index)} {index}"

    def __call__(self, table: str, index: int) -> str:
        """A converter goes by the name of what it serves, if that has one."""
        kind = self._kind(table, index)
        name = self._names.get((kind, index), str(index))
        if name == str(index):
            return self.plain(table, index)
        is_clear = self._uses[_LISTED_WITH.get(kind, kind), name] == 1 and not name.isdecimal()
        return name if is_clear else f"{name} ({self.plain(table, index)})"

    def of_column(self, column: str) -> str:
        """For a column of `unit_p_mw` or `meter_mw`, such as "gen 1" or "line 3 to"."""
        table, *rest = column.split()
        if not rest or not rest[0].isdecimal():
            return column
        return self(table, int(rest[0])) + "".join(f", {side} side" for side in rest[1:])

    def in_note(self, note: str) -> str:
        """The note with names in place of the indices that it begins with. A note on unnamed rows stays as it is."""
        if (subject := _SUBJECT.match(note)) is None:
            return note
        table, indices = subject["table"], [int(index) for index in re.findall(_ROW, subject["rows"])]
        if not any((table, index) in self._names for index in indices):
            return note
        return ", ".join(self(table, index) for index in indices) + note[subject.end() :]

    def _kind(self, table: str, index: int) -> str:
        return "converter" if table == "ext_grid" and index in self._converters else table
