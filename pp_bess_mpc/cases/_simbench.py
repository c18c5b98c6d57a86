"""SimBench nets, made usable for battery studies."""

import numpy as np
import pandapower as pp
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.rows.batteries import FORMAT, FORMAT_COLUMN
from pp_bess_mpc.grid.tables import Net


def simbench_grid(code: str, *, storage_profile: str = "pv", apply_taps: bool = False) -> Net:
    """A SimBench net with a ConstControl for each of its profiles. It needs the extra `simbench`.

    Its batteries are half full, may charge, and are 95 % efficient each way.
    The time steps are the quarter-hours of 2016, numbered 0 to 35135.

    Args:
        code: A SimBench code, such as `"1-LV-rural1--2-sw"`.
        storage_profile: What becomes of SimBench's storage profiles, which stand for PV and battery together and never
            charge. `"pv"` turns each into an sgen at the battery's bus, so idle batteries reproduce the stock study.
            `"drop"` removes that generation, so compare such a net only with itself.
        apply_taps: Whether the tap positions count. SimBench gives no tap changer type, so pandapower ignores them.

    Returns:
        The pandapower net.

    Raises:
        BessError: The code is not known, or SimBench is not installed.
    """
    if storage_profile not in ("pv", "drop"):
        raise BessError(f'storage_profile is {storage_profile!r}. Give "pv" or "drop".')
    try:
        import simbench
    except ImportError:
        raise BessError("SimBench nets need the package simbench. Install it with: pip install simbench") from None
    if code not in simbench.collect_all_simbench_codes():
        raise BessError(f'{code!r} is not a SimBench code. Give one such as "1-LV-rural1--2-sw".')
    net = simbench.get_simbench_net(code)
    net.name = code
    if apply_taps:
        net.trafo["tap_changer_type"] = net.trafo.tap_changer_type.where(net.trafo.tap_changer_type.notna(), "Ratio")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    stock, storage = profiles.pop(("storage", "p_mw")), net.storage
    if storage_profile == "pv" and len(storage):
        names = [f"{name} PV" for name in storage.name]
        added = pp.create_sgens(
            net, storage.bus.to_numpy(), -storage.p_mw.to_numpy(), sn_mva=storage.sn_mva.to_numpy(), name=names
        )
        profiles["sgen", "p_mw"] = profiles["sgen", "p_mw"].join(
            -stock[storage.index].set_axis(added, axis=1), how="right"
        )
    for (table, name), frame in profiles.items():
        if frame.shape[1]:
            ConstControl(
                net, table, name, frame.columns.tolist(), frame.columns.tolist(), DFData(frame.astype(float).copy())
            )
    if len(storage):
        # As loaded, each unit is empty, discharges at full power, may not charge, and has a fraction as its percentage.
        net.storage = storage.assign(
            p_mw=0.0,
            q_mvar=0.0,
            soc_percent=50.0,
            max_p_mw=storage.sn_mva,
            min_p_mw=-storage.sn_mva,
            eta_charge=storage.efficiency_percent,
            eta_discharge=storage.efficiency_percent,
            self_discharge_percent_per_day=storage["self-discharge_percent_per_day"],
            in_service=storage.in_service & (np.minimum(storage.max_e_mwh, storage.sn_mva) > 0),
            **{FORMAT_COLUMN: float(FORMAT)},
        )
    return net
