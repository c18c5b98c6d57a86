"""Column names: reading them from the rows above the data, and matching them to those asked for."""

import difflib
import re
from collections.abc import Sequence

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.profiles.files.cell_grid import Grid, as_text
from pp_bess_mpc.profiles.table.cells import Kind, folded, kind_of

UNIT = re.compile(
    r"|\[.*\]|\(.*\)|[-=_%]+|units?|einheit|(in )?([km]?(w|wh|wp|va|var|varh)|gwh?|kv|p\.?u\.?|°[cf]|deg ?c|m/s|kg|hpa"
    r"|eur|usd|gbp|chf|ct|€|\$|£)(/\S+)?"
)
_MAX_HEADER_ROWS = 4


def read_header(grid: Grid, first: int, times: list[int], numbers: list[int]) -> list[str]:
    """Names from the nearest row above position `first` that is not a row of units. Empty if there are none."""
    rows = [
        [" ".join(as_text(cell).split()) for cell in grid.row(at)]
        for at in reversed(range(max(first - _MAX_HEADER_ROWS, 0), first))
    ]

    def has_names(row: list[str]) -> bool:
        is_title = len(times + numbers) > 1 and len(row) <= min(times + numbers) + 1
        return not is_title and any(row[at] for at in numbers if at < len(row))

    def is_units(row: list[str]) -> bool:
        named = [folded(name) for at, name in enumerate(row) if at not in times]
        return 2 * sum(bool(UNIT.fullmatch(name)) for name in named if name) >= max(sum(map(bool, named)), 1)

    while len(rows) > 1 and is_units(rows[0]) and has_names(rows[1]):
        del rows[0]
    if not rows or not has_names(rows[0]):
        return []
    names = [rows[0][0].removeprefix("#").strip(), *rows[0][1:]]
    # A row with a date in it belongs to the export's details.
    if len(rows) > 1 and has_names(rows[1]) and Kind.TIME not in map(kind_of, rows[1]):
        return _with_groups(names, rows[1])
    return names


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """Tell equal names apart by the row above, in which a merged cell shows only at its left end."""
    repeated = len({name for name in names if name}) < sum(map(bool, names))
    group, joined = "", []
    for at, name in enumerate(names):
        own = above[at] if at < len(above) else ""
        group = own or group
        joined.append(f"{group} {name}".strip() if repeated and name else name or own)
    return joined if len(set(joined)) > len(set(names)) or not repeated else names


def match_columns(
    grid: Grid, available: dict[int, str], wanted: Sequence[str], argument: str = "columns"
) -> dict[str, int]:
    """The position of each wanted column. `column_3` is the third, unless another has that name."""
    taken = set(map(folded, available.values()))
    places = {f"column_{at + 1}": at for at in available if f"column_{at + 1}" not in taken}
    named = match_names(grid, available, [name for name in wanted if folded(str(name)) not in places], argument)
    return {name: named[name] if name in named else places[folded(name)] for name in wanted}


def match_names(
    grid: Grid, available: dict[int, str], wanted: Sequence[str], argument: str = "columns"
) -> dict[str, int]:
    """The key of each wanted name. An exact match wins over one that ignores case and spaces."""
    by_name: dict[str, list[int]] = {}
    for at, name in available.items():
        by_name.setdefault(folded(name), []).append(at)
    found, misses = {}, []
    for name in wanted:
        loose = by_name.get(folded(str(name)), [])
        matches = [at for at in loose if available[at] == name] or loose
        if len(matches) > 1:
            places = " and ".join(str(at + 1) for at in matches[:5])
            raise BessError(
                f"{grid.name}: columns {places} are all named {name!r}. Rename them, or choose one by its place, "
                f"as in {argument}=['column_{matches[-1] + 1}']."
            )
        if matches:
            found[name] = matches[0]
        else:
            misses.append(name)
    if misses:
        raise BessError(_describe_misses(grid, misses, {folded(name): name for name in available.values()}, argument))
    return found


def _describe_misses(grid: Grid, misses: list[str], names: dict[str, str], argument: str) -> str:
    parts = []
    for miss in misses[:10]:
        key = folded(str(miss))
        close = difflib.get_close_matches(key, names, 1) or [name for name in names if key in name]
        parts.append(repr(miss) + (f" (did you mean {names[close[0]]!r}?)" if close else ""))
    listed = ", ".join(map(repr, list(names.values())[:20])) + (", ..." if len(names) > 20 else "")
    more = f" and {len(misses) - 10} more" if len(misses) > 10 else ""
    hint = " If these look garbled, pass encoding=, such as 'cp1250'." if grid.guessed_encoding else ""
    return f"{grid.name}: there is no column {', '.join(parts)}{more}. For {argument}=, the file has {listed}.{hint}"
