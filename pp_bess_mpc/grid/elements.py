"""Adding batteries and converters to a net, as ordinary pandapower elements."""

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_bess_mpc.errors import BessError, InputError, number
from pp_bess_mpc.grid.internals import ZIP_COLUMNS
from pp_bess_mpc.grid.model.converters import ELEMENTS, MARK, find_converters, real_grids
from pp_bess_mpc.grid.rows.batteries import BALANCED, FORMAT, FORMAT_COLUMN, BatteryColumns, cell_as_text
from pp_bess_mpc.grid.tables import Net, copy_for_rerun, numbers
from pp_bess_mpc.physics.cell import CellModel

_PAPER_KV, _PAPER_MVA, _PAPER_HZ, _PAPER_KA = 0.415, 0.1, 50.0, 0.15
_PAPER_OHMS, _PAPER_OMEGA = _PAPER_KV**2 / _PAPER_MVA, 2 * np.pi * _PAPER_HZ
CURRENT_LIMIT_PU = np.sqrt(3) * _PAPER_KA * _PAPER_KV / _PAPER_MVA
"""A converter's default limit, as a multiple of its rated current."""


class _Filter(NamedTuple):
    """In per unit of the converter's rating."""

    r_f: float
    x_f: float
    b_f: float
    r_c: float
    x_c: float


_PAPER_FILTER = _Filter(
    r_f=0.15 / _PAPER_OHMS,
    x_f=3.8e-3 * _PAPER_OMEGA / _PAPER_OHMS,
    b_f=680e-6 * _PAPER_OMEGA * _PAPER_OHMS,
    r_c=0.05 / _PAPER_OHMS,
    x_c=0.3e-3 * _PAPER_OMEGA / _PAPER_OHMS,
)


def create_battery(
    net: Net,
    bus: int,
    max_e_mwh: float,
    sn_mva: float,
    soc_percent: float = 50,
    efficiency: float | CellModel = 0.95,
    *,
    min_e_mwh: float = 0.0,
    max_p_mw: float | None = None,
    min_p_mw: float | None = None,
    max_q_mvar: float | None = None,
    min_q_mvar: float | None = None,
    self_discharge_percent_per_day: float = 0.0,
    phase: str = BALANCED,
    name: str | None = None,
    index: int | None = None,
    in_service: bool = True,
) -> int:
    """Add an idle battery to `net.storage`.

    Any other storage row works too, if it has the columns of docs/reference/columns.md.
    After each step the row holds the power that was applied and the SoC at the step's end.

    Args:
        net: The pandapower net.
        bus: An index of `net.bus`.
        max_e_mwh: The capacity, above 0.
        sn_mva: The rating, above 0. P and Q together stay within a circle of this radius.
        soc_percent: The stored energy at the start, as a share of `max_e_mwh`.
        efficiency: One-way, as a fraction: 0.95 gives a round trip of about 90 %. With a `CellModel`, it depends on
            the SoC and the power.
        min_e_mwh: The least stored energy, 0 or more and below `max_e_mwh`.
        max_p_mw: The limit on charging, above 0. The default is `sn_mva`.
        min_p_mw: The limit on discharging, as a negative number. With 0 it cannot discharge. The default is `-sn_mva`.
        max_q_mvar, min_q_mvar: The limits on Q, 0 or more and 0 or less. The default is the rating. Give 0 for both if
            the battery supplies no reactive power.
        self_discharge_percent_per_day: The share of the stored energy that is lost in a day. It counts as a loss.
        phase: The connection, which matters with `three_phase=True`. `"balanced"` has the same power on all phases.
            `"a"`, `"b"` or `"c"` is that phase alone. `"independent"` gives each phase its own P and Q, within a third
            of the rating.
        name, index, in_service: As for pandapower's `create_storage`.

    Returns:
        The battery's index in `net.storage`.

    Raises:
        BessError: The bus does not exist, the index is taken, or a value is out of range.
    """
    if bus not in net.bus.index:
        raise BessError(f"create_battery: the net has no bus {bus!r}. Give an index of net.bus.")
    if index is not None and index in net.storage.index:
        raise BessError(f"create_battery: net.storage already has the index {index}. Give another, or none.")
    limits = {"max_p_mw": max_p_mw, "min_p_mw": min_p_mw, "max_q_mvar": max_q_mvar, "min_q_mvar": min_q_mvar}
    row: dict[str, Any] = {"max_e_mwh": max_e_mwh, "min_e_mwh": min_e_mwh, "sn_mva": sn_mva, "soc_percent": soc_percent}
    row |= {key: value for key, value in limits.items() if value is not None}
    row |= {"scaling": 1.0, "self_discharge_percent_per_day": self_discharge_percent_per_day}
    if isinstance(efficiency, CellModel):
        row["cell_model"] = cell_as_text(efficiency)
    elif pd.isna(efficiency):
        raise BessError("create_battery: efficiency is empty. Give a one-way fraction such as 0.95, or a CellModel.")
    else:
        row["eta_charge"] = row["eta_discharge"] = efficiency
    if not isinstance(phase, str) or phase != BALANCED or "phase" in net.storage:
        row["phase"] = str(phase)
    faults = BatteryColumns(pd.DataFrame([row], index=["(new)"])).faults
    if faults:
        raise InputError(faults)
    index = int(pp.create_storage(net, bus, 0.0, float(max_e_mwh), name=name, index=index, in_service=in_service))
    for key, value in {**row, FORMAT_COLUMN: FORMAT}.items():
        _set(net.storage, index, key, value if key in ("cell_model", "phase") else float(value))
    return index


def _set(table: pd.DataFrame, index: int, name: str, value: Any) -> None:
    if name not in table:
        table[name] = None if isinstance(value, str) else np.nan
    if isinstance(value, str):
        table[name] = table[name].astype(object)
    table.at[index, name] = value


def create_converter(
    net: Net,
    element: str,
    index: int,
    *,
    sn_mva: float | None = None,
    efficiency: float | None = None,
    r_f_ohm: float | None = None,
    l_f_mh: float | None = None,
    c_f_uf: float | None = None,
    r_c_ohm: float | None = None,
    l_c_mh: float | None = None,
    max_i_ka: float | None = None,
) -> int:
    """Put a storage, sgen or load row behind a voltage-source converter with an LCL filter.

    You need one only where batteries must hold an island, or where the filter's losses matter. The row moves to a new
    bus, the converter's bridge, and its `p_mw` is from then on the power on the DC side::

        ext_grid and the row --- impedance --- shunt ------- impedance --- the row's former bus
        (bridge)                 (filter)      (capacitor)   (coupling)

    In each step the controller sets that `ext_grid`'s voltage so that it supplies no active power of its own.
    So a net with converters needs one of this package's controllers.

    Give `efficiency` for any study of real equipment. The default filter is that of Morstyn et al., which loses about
    1 % of its rating at no load and 13 % at full load. The defaults below are for their 100 kVA, 415 V and 50 Hz,
    and are scaled for others.

    Args:
        net: The pandapower net.
        element: `"storage"`, `"sgen"` or `"load"`. A load must have constant power, with no ZIP shares.
        index: The row's index in that table.
        sn_mva: The converter's rating. The default is the row's.
        efficiency: A fraction from 0.5 to 1, such as 0.98. It holds at the rated power and voltage with no Q, and the
            loss grows with the square of the current. That loss comes on top of a battery's own. It sets both
            resistances, so give neither with it. The other defaults become 0.1 pu for the filter's reactance, and
            0.05 pu for the coupling's reactance and the capacitor's susceptance.
        r_f_ohm, l_f_mh: The filter's inductor, by default 0.15 ohm and 3.8 mH.
        c_f_uf: The filter's capacitor, by default 680 uF.
        r_c_ohm, l_c_mh: The coupling's inductor, by default 0.05 ohm and 0.3 mH.
        max_i_ka: The limit on the phase current in the filter's inductor, by default 0.15 kA. For a battery it
            replaces the rating's circle and the Q limits. The P limits stay.

    Returns:
        The index of the new `ext_grid` row. It names the converter in results.

    Raises:
        BessError: The row does not exist, has a converter already or has no rating, or a value is out of range.
    """
    sn_mva = _rating(net, element, index, sn_mva)
    bus = int(net[element].bus.at[index])
    kv, omega = float(net.bus.vn_kv.at[bus]), 2 * np.pi * net.f_hz
    if efficiency is not None and not (r_f_ohm is None and r_c_ohm is None):
        raise BessError("create_converter: efficiency sets r_f_ohm and r_c_ohm. Give either it or the resistances.")
    ohms, usual = kv**2 / sn_mva, _PAPER_FILTER if efficiency is None else _filter_with(efficiency)
    r_f = _value("r_f_ohm", r_f_ohm, usual.r_f * ohms, may_be_zero=True)
    r_c = _value("r_c_ohm", r_c_ohm, usual.r_c * ohms, may_be_zero=True)
    x_f = omega * 1e-3 * _value("l_f_mh", l_f_mh, 1e3 * usual.x_f * ohms / omega)
    x_c = omega * 1e-3 * _value("l_c_mh", l_c_mh, 1e3 * usual.x_c * ohms / omega)
    b_f = omega * 1e-6 * _value("c_f_uf", c_f_uf, 1e6 * usual.b_f / ohms / omega, may_be_zero=True)
    limit = _value("max_i_ka", max_i_ka, rated_ka(sn_mva, kv))
    idle = _present_voltage(net, bus) * (1 + (r_f + 1j * x_f) * 1j * b_f)

    label = f"{element} {index} converter"
    capacitor, bridge = (
        int(pp.create_bus(net, kv, name=f"{label} {part}", type="n")) for part in ("capacitor", "bridge")
    )
    for name, unlimited in (("min_vm_pu", 0.0), ("max_vm_pu", 2.0)):
        if name in net.bus:
            net.bus.loc[[capacitor, bridge], name] = [net.bus[name].at[bus], unlimited]
    net.bus.at[capacitor, "geo"] = net.bus.at[bridge, "geo"] = net.bus.geo.at[bus]
    pp.create_impedance(net, bridge, capacitor, r_f / ohms, x_f / ohms, sn_mva, name=f"{label} filter")
    pp.create_impedance(net, capacitor, bus, r_c / ohms, x_c / ohms, sn_mva, name=f"{label} coupling")
    pp.create_shunt(net, capacitor, q_mvar=-b_f * kv**2, name=f"{label} capacitor")
    source = int(pp.create_ext_grid(net, bridge, abs(idle), np.angle(idle, deg=True), name=label))
    _set(net.ext_grid, source, MARK, limit)
    _set(net.ext_grid, source, FORMAT_COLUMN, float(FORMAT))
    net[element].at[index, "bus"] = bridge
    return source


def rated_ka(sn_mva: float, kv: float) -> float:
    """The default current limit of a converter."""
    return _PAPER_KA * sn_mva / _PAPER_MVA * _PAPER_KV / kv


def _filter_with(efficiency: Any) -> _Filter:
    """A filter with typical reactances and this efficiency. A quarter of its loss is in the coupling."""
    loss = 1 / number("create_converter: efficiency", efficiency, 0.5, 1, "a fraction from 0.5 to 1, such as 0.98") - 1
    x_f, b_f, x_c = 0.1, 0.05, 0.05
    r_c = loss / 4
    inductor_current = 1 + 1j * b_f * (1 + r_c + 1j * x_c)  # With a voltage and a current of 1 at the terminal.
    return _Filter((loss - r_c) / abs(inductor_current) ** 2, x_f, b_f, r_c, x_c)


def _rating(net: Net, element: str, index: int, sn_mva: float | None) -> float:
    """The converter's rating, once it is clear that the row can have one."""
    if element not in ELEMENTS:
        raise BessError(f"create_converter: element is {element!r}. Give one of {', '.join(ELEMENTS)}.")
    if index not in net[element].index:
        raise BessError(f"create_converter: net.{element} has no index {index!r}. Create the row first.")
    row = net[element].index.get_loc(index)
    if any((one.element, one.row) == (element, row) for one in find_converters(net)[0]):
        raise BessError(f"create_converter: {element} {index} already has a converter. Give each row one at most.")
    if element == "load" and any(net.load[name].iat[row] for name in ZIP_COLUMNS):
        raise BessError(f"create_converter: load {index} depends on voltage. Set its ZIP shares to 0 first.")
    return _value("sn_mva", sn_mva, numbers(net[element], "sn_mva")[row])


def _value(name: str, given: Any, default: float, may_be_zero: bool = False) -> float:
    try:
        value = float(default if given is None else given)
    except (TypeError, ValueError):
        value = np.nan
    if not (0 < value < np.inf or (may_be_zero and value == 0)):
        raise BessError(f"create_converter: {name} is {value if given is None else given!r}. Give a number above 0.")
    return value


def _present_voltage(net: Net, bus: int) -> complex:
    """The voltage to which a new converter synchronises. Behind a transformer its angle can be anything."""
    if not (real_grids(net) & net.ext_grid.in_service).any() and not net.gen.slack.any():
        return 1.0
    net_copy = copy_for_rerun(net, without=lambda _: True)
    for loaded in (True, False):
        try:
            pp.runpp(net_copy, numba=False)
        except (pp.LoadflowNotConverged, UserWarning):
            if loaded:
                for table in ELEMENTS:
                    net_copy[table] = net_copy[table].assign(p_mw=0.0, q_mvar=0.0)
            continue
        voltage = net_copy.res_bus.vm_pu.at[bus] * np.exp(1j * np.deg2rad(net_copy.res_bus.va_degree.at[bus]))
        return complex(voltage) if np.isfinite(voltage) else 1.0
    return 1.0
