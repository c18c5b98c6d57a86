"""Whether the built-in plant can stand in for pandapower's load flow in a run."""

from typing import Any

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.changes.profile_sources import controllers, is_frame, is_stock, writes_once
from pp_bess_mpc.grid.internals import DEFAULT_OPTIONS, ZIP_COLUMNS, stored_options
from pp_bess_mpc.grid.model.taps import TAPPED
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.results.summary import PANDAPOWER

AUTO = "auto"

_WITHOUT_BEARING = ("init", "init_vm_pu", "init_va_degree", "max_iteration", "numba", "lightsim2grid")
"""The load-flow options that change only the way to the solution."""
_LOOSEST_MVA = 1e-6
"""With a looser `tolerance_mva`, pandapower's answer would differ from the built-in plant's."""


def as_plant(plant: Any) -> str:
    if not isinstance(plant, str) or plant not in (AUTO, PANDAPOWER):
        raise BessError(f'plant is {plant!r}. Give "{AUTO}", or "{PANDAPOWER}" to have its load flow solve every step.')
    return plant


def why_only_pandapower(net: Net, owner: object, dispatches: bool) -> str | None:
    """What the built-in plant does not reproduce, if anything. `owner` is the battery controller."""
    for index, controller in controllers(net):
        if controller is owner:
            continue
        if not (writes_once(controller) and is_stock(controller)) or controller.write_flag == "object":
            return f"controller {index} ({type(controller).__name__}) does more than write a profile"
        if controller.data_source is not None and not is_frame(controller.data_source):
            return f"the data source of controller {index} is no DFData"
    for name, value in (net.get("user_pf_options") or {}).items():
        is_usual = (name, value) == ("algorithm", "nr") or (name == "tolerance_mva" and value <= _LOOSEST_MVA)
        if not (is_usual or name in DEFAULT_OPTIONS or name in _WITHOUT_BEARING):
            return f"the net has the load-flow option {name}={value!r}"
    for table, labels in chosen.items() if isinstance(chosen := getattr(owner, "dispatch", None), dict) else ():
        if table in TAPPED and numbers(net[table], "tap_dependency_table", 0.0)[net[table].index.isin(labels)].any():
            return "a dispatched tap has a characteristic table"
    if len(net["dcline"]):
        return "the net has a DC line"
    if stored_options(net)["enforce_q_lims"] and len(net["gen"]):
        return "enforce_q_lims may keep a gen from holding its voltage"
    if stored_options(net)["enforce_q_lims"] and numbers(net["sgen"], "reactive_capability_curve", 0.0).any():
        return "enforce_q_lims applies a Q capability curve"
    if dispatches and len(net["gen"]) and any(numbers(net["load"], name, 0.0).any() for name in ZIP_COLUMNS):
        return "a dispatched gen beside ZIP loads is planned from pandapower's last voltages"
    return None
