"""Making the ConstControls that write a study's profiles into the net, with notes on what they do."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from pp_bess_mpc._arrays import Indices
from pp_bess_mpc.grid.changes.profile_sources import controllers, targets
from pp_bess_mpc.grid.rows.dispatch import Choice, Dispatch
from pp_bess_mpc.grid.rows.units import chosen_power, flexible_loads, is_set
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers
from pp_bess_mpc.profiles.size_caps import check_shape
from pp_bess_mpc.study.series.matching import Match, Target
from pp_bess_mpc.study.series.plausibility import Remarks, profile_remarks, worded
from pp_bess_mpc.study.series.powers import GENERATORS, LOADS, power_columns
from pp_bess_mpc.study.series.time_axis import TimeAxis


def add_profiles(net: Net, matches: list[Match], axis: TimeAxis, notes: list[str], dispatch: Choice | None) -> None:
    """Add the controllers, after any that the net has, and note all that a user might not expect."""
    own = driven_values(net)
    driven = own.union(*(one.targets() for one in matches))
    for one in matches:
        spec, table, indices = one.spec, one.spec.element, list(one.columns)
        check_shape(len(axis.labels), one.shares.size, f"The profile from {spec.file.name}", "Use a longer step")
        rows = net[table].loc[indices]
        frame = axis.fit(one.reading.source)[list(one.columns.values())].set_axis(indices, axis=1)
        given_mw = rows[list(power_columns(table, spec.phase))].sum(axis=1, skipna=False)
        if spec.unit == "pu":
            frame = frame * given_mw
        for variable, share in one.shares.items():
            write_profile(net, table, variable, frame * share)
        remarks = _effect_remarks(one, rows, given_mw)
        if not spec.is_reactive:
            remarks |= profile_remarks(net, one, _as_served(net, table, frame, dispatch))
        replaced = [index for *_, index in one.targets() & own]
        remarks["its profile in the net is replaced"] = rows.index.isin(replaced)
        if not spec.is_reactive and table != "gen":
            remarks |= _add_reactive_power(net, one, rows, frame, driven)
        notes += worded(net, table, rows.index, remarks)
    notes += _notes_on_constant_power(net, driven, dispatch)


def _dispatched(net: Net, dispatch: Choice | None) -> dict[str, Indices]:
    return Dispatch(net, dispatch or {}, [], prices_generation=False).rows


def _as_served(net: Net, table: str, p_mw: pd.DataFrame, dispatch: Choice | None) -> pd.DataFrame:
    """A flexible load may ask for a night's energy in one step, but draws no more than its `max_p_mw`."""
    flexible = net.load.iloc[flexible_loads(net, _dispatched(net, dispatch))]
    if table != "load" or flexible.empty:
        return p_mw
    most_mw = pd.Series(numbers(flexible, "max_p_mw"), flexible.index)
    return p_mw.clip(upper=most_mw.reindex(p_mw.columns).fillna(np.inf), axis=1)


def _effect_remarks(one: Match, rows: pd.DataFrame, given_mw: pd.Series) -> Remarks:
    """What the net's table makes of the profile."""
    remarks = {
        f"the net's scaling of {value:g} multiplies the profile": rows.scaling == value
        for value in rows.scaling.dropna().unique()
        if value != 1
    }
    remarks["out of service, so the profile has no effect"] = ~rows.in_service.astype(bool)
    if one.spec.unit == "pu":
        remarks[f"{one.shares.columns[0]} is 0 in the net, so a profile in pu gives no power"] = given_mw == 0
    remarks["the profile is shared among the phases as P is in the net"] = (one.shares != 0).sum(axis=1) > 1
    return remarks


def _add_reactive_power(net: Net, one: Match, rows: pd.DataFrame, p_mw: pd.DataFrame, driven: set[Target]) -> Remarks:
    """Where Q has no profile, it follows P phase by phase, or stays. `p_mw` is indexed [step, element]."""
    table, remarks = one.spec.element, {}
    any_follows = pd.Series(False, rows.index)
    for p, q in power_columns(table, one.spec.phase).items():
        free = np.array([(table, q, index) not in driven for index in rows.index]) & (rows[q] != 0)
        follows = free & (rows[p] != 0) & (one.spec.reactive == "power_factor")
        mvar_per_mw = one.shares[p] * rows[q] / rows[p]
        write_profile(net, table, q, p_mw.loc[:, follows] * mvar_per_mw[follows])
        any_follows |= follows
        remarks[f"Q stays at the net's {q}"] = free & ~follows
    return {"Q follows P at the net's power factor": any_follows, **remarks}


def _notes_on_constant_power(net: Net, driven: set[Target], dispatch: Choice | None) -> Iterator[str]:
    dispatched = _dispatched(net, dispatch)
    for table in (*LOADS, *GENERATORS):
        rows = net[table]
        for p in power_columns(table):
            moving = {index for name, column, index in driven if name == table and column in (p, "scaling")}
            moving |= set(rows.index[chosen_power(net, dispatched, table)])
            moving |= set(rows.index[is_set(net, "gen", "slack")] if table == "gen" else ())
            constant = rows.in_service.astype(bool) & ~rows.index.isin(moving)
            if table in ASYMMETRIC.values():
                constant &= is_set(net, table, p)  # A single-phase element needs no profile on its other phases.
            yield from worded(net, table, rows.index, {f"no profile, so P stays at the net's {p}": constant})


def driven_values(net: Net) -> set[Target]:
    found = set()
    for _, controller in controllers(net):
        if getattr(controller, "data_source", None) is not None:
            table, indices = targets(controller)
            found |= {(table, getattr(controller, "variable", "p_mw"), index) for index in indices}
    return found


def write_profile(net: Net, table: str, variable: str, frame: pd.DataFrame) -> None:
    if frame.shape[1]:
        writers = net.controller.loc[[isinstance(one, ConstControl) for one in net.controller["object"]]]
        level, order = (max([-1, *map(np.max, writers[name])]) for name in ("level", "order"))
        indices = frame.columns.tolist()
        ConstControl(net, table, variable, indices, indices, DFData(frame.copy()), level=level, order=order + 1)
