"""`runpp` that keeps its matrices from one call to the next, for as long as that cannot change the answer."""

from contextlib import suppress
from typing import Any

from pandapower import runpp
from pandapower.auxiliary import LoadflowNotConverged

from pp_bess_mpc.grid.changes.watch import Rows, Watch
from pp_bess_mpc.grid.inventory import Use, columns
from pp_bess_mpc.grid.tables import Net

_RECYCLE = {"bus_pq": True, "gen": False, "trafo": False}
_READ_AGAIN = {(table, name) for table in ("load", "sgen", "storage") for name in ("p_mw", "q_mvar", "scaling")}
_KEPT = columns(Use.NETWORK | Use.DEMAND) - _READ_AGAIN
"""A recycled load flow takes no notice of a change in these."""
_IN_THE_WAY = ("gen", "dcline", "xward")
"""A net with these is not recycled. They would start from their last powers, which can change a bus's sharing."""


class RecyclingLoadFlow:
    """A `run=` function. It recycles while only the powers of loads, sgens and storage change."""

    def __init__(self, net: Net) -> None:
        self._look_at(net)

    def _look_at(self, net: Net) -> None:
        self._rows, self._watch = Rows(net, {table for table, _ in _KEPT}), Watch(net, _KEPT)
        self._last: tuple[Any, ...] = ()
        self._case: Any = None

    def __call__(self, net: Net, **options: Any) -> None:
        if not self._rows.are_the_same(net):
            self._look_at(net)
        now = self._watch.snapshot(net), net["sn_mva"], net["f_hz"], repr(net.get("user_pf_options"))
        # Another controller may have run a load flow of its own meanwhile.
        may_recycle = self._case is not None and net["_ppc"] is self._case and now == self._last
        self._case = None
        if not (may_recycle and _recycled(net, options)):
            runpp(net, **options)
        self._last, self._case = now, net["_ppc"] if _can_be_recycled(net) else None


def _recycled(net: Net, options: dict[str, Any]) -> bool:
    """Whether a recycled load flow converges. It starts from the last voltages, which may be too far off."""
    with suppress(LoadflowNotConverged):
        runpp(net, **options | {"recycle": _RECYCLE})
        return True
    return False


def _can_be_recycled(net: Net) -> bool:
    used = net["_options"]
    is_plain = used["algorithm"] == "nr" and not used["voltage_depend_loads"] and not used.get("tdpf")
    return is_plain and not any(len(net[table]) for table in _IN_THE_WAY) and net["ext_grid"]["bus"].is_unique
