"""All that we take from pandapower's private interface. It has no public way to get the admittance matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
import scipy.sparse as sp
from pandapower import runpp
from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import makeYbus

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.advice import OfferedAngles
from pp_bess_mpc.grid.tables import Net, column, floats, shallow_copy

DEFAULT_OPTIONS: dict[str, Any] = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "trafo_loading": "current",
    "voltage_depend_loads": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "neglect_open_switch_branches": False,
    "tdpf": False,
    "dc_start": True,
}
"""The load-flow options that change the answer, with the defaults of `runpp`.

`dc_start` is not pandapower's. It says whether the `init` options make `runpp` begin with a DC load flow.
"""

_CLIPS_POWERS = "enforce_p_lims" in signature(runpp).parameters
"""From pandapower 3.4 on."""
ZIP_COLUMNS = ("const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent")
_ZEROED = {
    "load": ("p_mw", "q_mvar"),
    "sgen": ("p_mw", "q_mvar"),
    "storage": ("p_mw", "q_mvar"),
    "ward": ("ps_mw", "qs_mvar"),
    "xward": ("ps_mw", "qs_mvar"),
    "motor": ("scaling",),
    "gen": ("p_mw",),
    "asymmetric_load": ("scaling",),
    "asymmetric_sgen": ("scaling",),
}


def clipped_columns(options: dict[str, Any]) -> set[tuple[str, str]]:
    """The tables and columns that a load flow with these options keeps within their limits, before the scaling."""
    if not _CLIPS_POWERS:
        return set()
    clipped = {"enforce_p_lims": [("sgen", "p_mw"), ("gen", "p_mw")], "enforce_q_lims": [("sgen", "q_mvar")]}
    return {column for option, columns in clipped.items() if options[option] for column in columns}


def stored_options(net: Net) -> dict[str, Any]:
    """The options that a plain `runpp` would use."""
    stored = dict(net.get("user_pf_options") or {})
    options = {name: stored.get(name, default) for name, default in DEFAULT_OPTIONS.items()}
    angles = stored.get("init", "auto") if stored.get("init_va_degree") is None else stored["init_va_degree"]
    if isinstance(angles, str) and angles == "auto" and options["calculate_voltage_angles"]:
        angles = "dc"
    return options | {"dc_start": _is_dc_start(angles, stored.get("algorithm"))}


def _is_dc_start(angles: Any, algorithm: str | None) -> bool:
    return isinstance(angles, str) and angles == "dc" and algorithm != "bfsw"


class LoadFlowMark:
    """Remembers the net's last load flow, so as to tell later whether another has run."""

    def __init__(self, net: Net, three_phase: bool) -> None:
        self._three_phase = three_phase
        self._options, self._voltages = net.get("_options"), self._column(net)

    def _column(self, net: Net) -> Array:
        table, name = ("res_bus_3ph", "vm_a_pu") if self._three_phase else ("res_bus", "vm_pu")
        return floats(net[table], name) if name in net.get(table, ()) else np.zeros(0)

    def has_new_results(self, net: Net) -> bool:
        """Each load flow puts a new column of voltages into its buses' results, even if it keeps the table."""
        voltages = self._column(net)
        return len(voltages) == len(net["bus"]) and not np.may_share_memory(voltages, self._voltages)

    def used_options(self, net: Net, expected: dict[str, Any], has_zip: bool) -> dict[str, Any]:
        """The options of the load flow that has run since the mark, or the `expected` ones if none has.

        Options that are passed to `run_timeseries` reach no controller, so they can only be read afterwards.
        """
        used = net.get("_options")
        if not used or used is self._options:
            return expected
        self._require_our_kind(used.get("mode", "pf") if used.get("ac", True) else "dc")
        options = {name: used.get(name, value) for name, value in expected.items()}
        angles, may_share = used.get("init_va_degree"), len(net["ext_grid"]) + column(net["gen"], "slack").sum() > 1
        if may_share and not self._three_phase and not isinstance(angles, OfferedAngles):
            options["dc_start"] = _is_dc_start(angles, used.get("algorithm"))
        if not has_zip:
            options["voltage_depend_loads"] = expected["voltage_depend_loads"]
        return options

    def _require_our_kind(self, mode: str) -> None:
        if mode == ("pf_3ph" if self._three_phase else "pf"):
            return
        kinds = {"pf": "the balanced runpp", "pf_3ph": "runpp_3ph", "opf": "an optimal power flow"}
        kinds["dc"] = "a DC load flow, which has no losses or voltages"
        if self._three_phase:
            has, remedy = "three_phase=True", "Give run_timeseries run=runpp_3ph, or leave three_phase out"
        else:
            has, remedy = "a model only of the balanced load flow", "Run it with runpp"
            remedy += ", or give the controller three_phase=True" if mode == "pf_3ph" else ""
        kind = kinds.get(mode, f"a calculation of kind {mode!r}")
        raise BessError(f"The time series runs {kind}, but the controller has {has}. {remedy}.")


@dataclass(frozen=True, eq=False)
class InternalCase:
    """The energised part of the net as pandapower's solver sees it.

    The powers that are read anew in each step, such as those of loads and sgens, are zero in it.
    """

    sn_mva: float
    bus: Array
    branch: Array
    gen: Array
    bus_row: Array
    """For each row of `net.bus`, its row of `bus`, or -1."""
    branch_row: dict[str, Array]
    """For each kind of branch and each of its elements, the row of `branch`, or -1. A trafo3w has three in turn."""
    unknown: dict[str, Array]
    """Indexed like `branch_row`. It is NaN where an end is de-energised, as pandapower's current then is, else 0."""

    @property
    def ends(self) -> Array:
        return self.branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int).T

    def only(self, keep: Array) -> "InternalCase":
        """The case without the buses that `keep` leaves out, and without their branches."""
        kept_branches = keep[self.ends].all(axis=0)
        new_bus = np.r_[np.where(keep, keep.cumsum() - 1, -1), -1]
        new_branch = np.r_[np.where(kept_branches, kept_branches.cumsum() - 1, -1), -1]
        branch, gen = self.branch[kept_branches], self.gen[keep[self.gen[:, idx_gen.GEN_BUS].astype(int)]]
        branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]] = new_bus[self.ends[:, kept_branches]].T
        gen[:, idx_gen.GEN_BUS] = new_bus[gen[:, idx_gen.GEN_BUS].astype(int)]
        rows = {kind: new_branch[rows] for kind, rows in self.branch_row.items()}
        return InternalCase(self.sn_mva, self.bus[keep], branch, gen, new_bus[self.bus_row], rows, self.unknown)

    def admittances(self, base_mva: float) -> tuple[sp.csr_array, sp.csr_array, sp.csr_array]:
        """The bus admittance matrix, and those for the current into each branch at its two ends."""
        if not len(self.bus):
            return sp.csr_array((0, 0), dtype=complex), sp.csr_array((0, 0)), sp.csr_array((0, 0))
        y, y_from, y_to = (
            sp.csr_array(m) * self.sn_mva / base_mva for m in makeYbus(self.sn_mva, self.bus, self.branch)
        )
        return y, y_from, y_to

    def impedance(self, rows: Array, base_mva: float) -> Array:
        series = self.branch[rows, idx_brch.BR_R] + 1j * self.branch[rows, idx_brch.BR_X]
        return series * base_mva / self.sn_mva

    def dc_susceptance(self, base_mva: float) -> Array:
        """Each branch's P for a radian across it, in a DC load flow."""
        ratio = self.branch[:, idx_brch.TAP].real
        return self.sn_mva / base_mva / (self.branch[:, idx_brch.BR_X].real * np.where(ratio == 0, 1, ratio))

    def nodes_of_type(self, slack: bool) -> Array:
        return np.flatnonzero(self.bus[:, idx_bus.BUS_TYPE] == (idx_bus.REF if slack else idx_bus.PV))

    @property
    def shift(self) -> Array:
        return np.deg2rad(self.branch[:, idx_brch.SHIFT].real)

    @property
    def kv(self) -> Array:
        return self.bus[:, idx_bus.BASE_KV]

    @property
    def shunt_mvar(self) -> Array:
        return self.bus[:, idx_bus.BS]

    def shunt_admittance(self, base_mva: float) -> Array:
        return (self.bus[:, idx_bus.GS] + 1j * self.bus[:, idx_bus.BS]) / base_mva

    @property
    def voltage(self) -> Array:
        """The set voltage at slack and generator nodes."""
        magnitude = self.bus[:, idx_bus.VM].copy()
        magnitude[self.gen[:, idx_gen.GEN_BUS].astype(int)] = self.gen[:, idx_gen.VG]
        return magnitude * np.exp(1j * np.deg2rad(self.bus[:, idx_bus.VA]))

    @property
    def demand_mva(self) -> Array:
        return self.bus[:, idx_bus.PD] + 1j * self.bus[:, idx_bus.QD]

    @property
    def generation_mw(self) -> Array:
        return np.bincount(self.gen[:, idx_gen.GEN_BUS].astype(int), self.gen[:, idx_gen.PG], len(self.bus))

    @property
    def zip_shares(self) -> Array:
        bus = self.bus
        return np.array(
            [bus[:, idx_bus.CID_P] + 1j * bus[:, idx_bus.CID_Q], bus[:, idx_bus.CZD_P] + 1j * bus[:, idx_bus.CZD_Q]]
        )


def read_case(net: Net, options: dict[str, Any], pinned_mvar: Array) -> InternalCase:
    """Convert the net as `runpp` would, but on a copy and without solving.

    A generator with a number in `pinned_mvar` gives that Q instead of holding its voltage.
    """
    net_copy, pinned = _without_powers(net), ~np.isnan(pinned_mvar)
    net_copy["gen"]["in_service"] &= ~pinned
    with _converting(
        net_copy, options, "Make runpp(net) work. An island needs a battery behind a converter; see create_converter"
    ):
        _add_auxiliary_elements(net_copy)
        whole, case = _pd2ppc(net_copy)
    pinned &= pinned_mvar != 0  # A dispatched gen is pinned at 0, and its bus may be cut off.
    nodes = net_copy["_pd2ppc_lookups"]["bus"][net["gen"].bus.values[pinned]]
    np.subtract.at(case["bus"][:, idx_bus.QD], nodes, pinned_mvar[pinned])
    return _internal_case(net_copy, whole, case)


def read_sequence_cases(net: Net, options: dict[str, Any]) -> list[InternalCase]:
    """Convert the net as `runpp_3ph` would: the zero, positive and negative sequence. Powers are per phase."""
    net_copy = _without_powers(net)
    net_copy["trafo"] = net["trafo"].copy()  # pandapower adds columns to it.
    with _converting(net_copy, options | {"voltage_depend_loads": False}, "Make runpp_3ph(net) work"):
        net_copy["_options"]["mode"] = "pf_3ph"
        positive = _internal_case(net_copy, *_pd2ppc(net_copy, sequence=1))
        whole, case = _pd2ppc(net_copy, sequence=2)
        negative = _internal_case(net_copy, whole, case)
        _add_ext_grid_sc_impedance(net_copy, case)
        return [_internal_case(net_copy, *_pd2ppc(net_copy, sequence=0)), positive, negative]


def _without_powers(net: Net) -> Net:
    net_copy = shallow_copy(net)
    for table, names in _ZEROED.items():
        net_copy[table] = net[table].assign(**dict.fromkeys(names, 0.0))
    net_copy["shunt"] = net["shunt"].copy()
    net_copy["_pd2ppc_lookups"] = {
        name: np.zeros(0, int) for name in ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    }
    return net_copy


@contextmanager
def _converting(net_copy: Net, options: dict[str, Any], remedy: str) -> Iterator[None]:
    fixed = {"algorithm": "nr", "init": "flat", "max_iteration": "auto", "tolerance_mva": 1e-8, "numba": False}
    limits = {"enforce_p_lims": False, "enforce_q_lims": False, "check_connectivity": True, "lightsim2grid": False}
    try:
        _init_runpp_options(net_copy, **{**options, **fixed, **limits})
        yield
    except Exception as error:
        raise BessError(f"pandapower cannot set up a load flow for this net: {error} {remedy}.") from error


def _internal_case(net_copy: Net, whole: dict[str, Any], case: dict[str, Any]) -> InternalCase:
    """`whole` also has the buses and branches that are not energised, after those of `case`."""
    lookups, live = net_copy["_pd2ppc_lookups"], case["internal"]["branch_is"]
    rows, branch_rows = lookups["bus"][net_copy["bus"].index.values], np.where(live, live.cumsum() - 1, -1)
    has_voltage = whole["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.max(axis=1) < len(case["bus"])
    unknown = np.where(live | has_voltage, 0.0, np.nan)
    return InternalCase(
        float(case["baseMVA"]),
        case["bus"],
        case["branch"],
        case["gen"],
        np.where(rows < len(case["bus"]), rows, -1),
        {kind: branch_rows[start:stop] for kind, (start, stop) in lookups["branch"].items()},
        {kind: unknown[start:stop] for kind, (start, stop) in lookups["branch"].items()},
    )
