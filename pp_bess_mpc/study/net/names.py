"""Finding a net's elements by index or by name."""

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.profiles.table.cells import folded
from pp_bess_mpc.study.faults import suggestion


class Names:
    """The rows of one table. An exact name wins over one that differs in case or spaces."""

    def __init__(self, net: Net, table: str) -> None:
        self.table, self._index = table, net[table].index
        names = net[table].get("name", {})
        self._names = {int(index): str(name) for index, name in names.items() if not pd.isna(name)}
        self._loose: dict[str, list[int]] = {}
        for index, name in self._names.items():
            self._loose.setdefault(folded(name), []).append(index)

    def __contains__(self, name: str) -> bool:
        return folded(name) in self._loose

    def find(self, element: int | str) -> int:
        if isinstance(element, int):
            if element not in self._index:
                hint = " To give a name, put it in quotes." if str(element) in self else ""
                raise BessError(f"The net has no {self.table} with the index {element}. It has {self.all()}.{hint}")
            return element
        loose = self._loose.get(folded(element), [])
        matches = [index for index in loose if self._names[index] == element] or loose
        if not matches:
            hint = " To give an index, leave out the quotes." if element.isdecimal() else ""
            hint = hint or suggestion(element, self._names.values()) or f" It has {self.all()}."
            raise BessError(f"The net has no {self.table} named {element!r}.{hint}")
        if len(matches) > 1:
            raise BessError(f"{self.table} {listed(list(matches))} are all named {element!r}. Give the index instead.")
        return matches[0]

    def shown(self, indices: "list[int] | pd.Index") -> str:
        return listed([f"{index} {self._names[index]!r}" if index in self._names else index for index in indices])

    def all(self) -> str:
        return self.shown(self._index) or "none"


def bus_in_service(net: Net, buses: Names, bus: int | str) -> int:
    """The index of a bus that something new is to be connected to."""
    index = buses.find(bus)
    if not net.bus.in_service.at[index]:
        raise BessError(f"bus {buses.shown([index])} is out of service. Choose another.")
    return index
