"""Offering the next `runpp` a start, without changing the user's options.

A controller cannot pass arguments to the load flow. But `runpp` reads the attribute `net.user_pf_options`, so for one
load flow that attribute is a view of the user's options plus ours. The item `net["user_pf_options"]`, which is what
files and copies hold, is never written.
"""

from collections import UserDict
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np

from pp_bess_mpc._arrays import Complexes
from pp_bess_mpc.grid.tables import Net

_OPTIONS = "user_pf_options"
_START = {"init", "init_vm_pu", "init_va_degree"}
HAS_NUMBA = find_spec("numba") is not None


class _Name(str):
    """An option's name that notices when `runpp` finds it among the arguments that it was passed."""

    was_passed = False
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        equal = str.__eq__(self, other) is True
        self.was_passed |= equal
        return equal


class OfferedAngles(list[float]):
    """Starting angles that we offered. Their type tells them from the user's, in the options that `runpp` stores."""


class _Advised(UserDict[str, Any]):
    """Reads and writes go to the user's own options. Only `items`, by which `runpp` reads them, adds ours."""

    def __init__(self, net: Net, settings: dict[str, Any], start: dict[str, list[float]]) -> None:
        self._net, self._settings, self._start = net, settings, start

    @property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        return self._net[_OPTIONS]

    def items(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        """Reading the options removes this view from the net, so it is gone even if the load flow then raises."""
        withdraw_advice(self._net)
        yield from (self._settings | self.data).items()
        if _START & self.data.keys() or any(len(by_bus) != len(self._net["bus"]) for by_bus in self._start.values()):
            return
        # A passed option overrules ours of the same name. Only `init` beside a start of ours would be an error.
        init = _Name("init")
        yield init, "auto"
        if not init.was_passed:
            yield from self._start.items()

    def __len__(self) -> int:
        """`runpp` skips options that are empty."""
        return len(self.data) or 1

    def __bool__(self) -> bool:
        return bool(self.data)

    def __eq__(self, other: object) -> bool:
        return self.data == other

    def copy(self) -> dict[str, Any]:  # type: ignore[override]
        return dict(self.data)

    __copy__ = copy  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.data,)


def advise_load_flow(net: Net, voltages: Complexes | None, with_angles: bool, patient: bool) -> None:
    """Give the next load flow its starting voltages by bus. `patient` also allows it more iterations.

    The user's own options take precedence.
    Left alone, pandapower starts every bus at the slacks' mean voltage, which a converter's bridge makes far too low.
    Its Jacobian also leaves out how loads depend on voltage, so an island can need more than its ten iterations.
    """
    own = net.setdefault(_OPTIONS, {})
    settings: dict[str, Any] = {"max_iteration": 50} if own.get("algorithm", "nr") == "nr" and patient else {}
    if not HAS_NUMBA:
        settings["numba"] = False  # Else pandapower looks for it, and logs four lines, in every load flow.
    # As lists, since pandapower compares them with a string.
    start = {}
    if voltages is not None:
        start["init_vm_pu"] = np.abs(voltages).tolist()
    if voltages is not None and with_angles:
        start["init_va_degree"] = OfferedAngles(np.angle(voltages, deg=True).tolist())
    net.__dict__[_OPTIONS] = _Advised(net, settings, start)


def withdraw_advice(net: Net) -> None:
    net.__dict__.pop(_OPTIONS, None)
