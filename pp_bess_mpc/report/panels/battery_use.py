"""The panels of the batteries' power and state of charge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_bess_mpc.report.headline.opening import has_net
from pp_bess_mpc.report.panels.curves import BLUE, COLOURS, PHASE_COLOURS, Curve, Panel, band, with_limits
from pp_bess_mpc.report.panels.shown_run import ShownRun
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import PHASES, by_phase

_STILL_SHARE = 1e-3
"""Of a battery's rating. Reactive power that stays below it is not plotted."""


def _reactive_power(result: RunData) -> pd.DataFrame:
    """Behind a converter, a battery's Q is the converter's."""
    q = result.q_mvar.copy()
    for row in result.converters.itertuples():
        if row.table == "storage" and row.element in q and row.Index in result.converter_q_mvar:
            q[row.element] = -result.converter_q_mvar[row.Index].to_numpy()
    return q


def battery_power(run: ShownRun) -> Iterator[Panel]:
    batteries = run.batteries
    if batteries.empty:
        return
    p, q = run.measured(run.result.p_mw), run.measured(_reactive_power(run.result))
    limits = []
    if run.has_few_batteries:
        active = with_limits(run.each(p, "storage"), batteries.min_p_mw, batteries.max_p_mw)
        reactive = run.each(q, "storage")
        if run.three_phase:
            active = [replace(one, suffix=f" ({phase})") for one, phase in zip(active, batteries.phase, strict=True)]
    else:
        active, reactive = (run.each_or_sum(power, [], "batteries") for power in (p, q))
        limits = [[batteries.min_p_mw.sum()], [batteries.max_p_mw.sum()]]
        limit = np.where(p > 0, batteries.max_p_mw, -batteries.min_p_mw)
        use = band(100 * p / np.where(limit > 0, limit, np.nan), "Range of the batteries")
        yield Panel("battery_use", "Battery power as a share of each one's limit", "%", [use], [[-100], [100]])
    yield Panel("battery_p", "Battery active power (charging positive)", "MW", active, limits)
    # At a lone bus that the grid holds, reactive power has no effect.
    if has_net(run.result) and (q.abs() > _STILL_SHARE * batteries.sn_mva).any(axis=None):
        yield Panel("battery_q", "Battery reactive power (absorbing positive)", "Mvar", reactive)


def _battery_phases(run: ShownRun, name: str) -> list[Curve]:
    """Each battery on each of its phases. If those are too many, the sum of the batteries on each phase."""
    power, connections = by_phase(run.result, name), run.batteries.phase
    own_phases = [[one] if one in PHASES else PHASES for one in connections]
    if len(connections) == 1 or sum(map(len, own_phases)) > run.most_curves:
        used = sorted(set().union(*own_phases))
        whose = "Phase" if len(connections) == 1 else "All batteries, phase"
        return [
            Curve(f"{whose} {phase}", PHASE_COLOURS[phase], power[phase].sum(axis=1, min_count=1)) for phase in used
        ]
    colours, named = iter(COLOURS), run.each(run.result.p_mw, "storage")
    return [
        replace(curve, values=power[phase][battery], colour=next(colours), suffix=f" ({phase})")
        for battery, curve, phases in zip(connections.index, named, own_phases, strict=True)
        for phase in phases
    ]


def battery_phases(run: ShownRun) -> Iterator[Panel]:
    """Left out if all batteries are balanced, since the three phases would then look the same."""
    if run.three_phase and (run.batteries.phase != "balanced").any():
        active, reactive = _battery_phases(run, "p_{}_mw"), _battery_phases(run, "q_{}_mvar")
        yield Panel("battery_p_by_phase", "Battery active power by phase (charging positive)", "MW", active)
        yield Panel("battery_q_by_phase", "Battery reactive power by phase (absorbing positive)", "Mvar", reactive)


def state_of_charge(run: ShownRun) -> Iterator[Panel]:
    soc, batteries = run.result.soc_percent, run.batteries
    if batteries.empty:
        return
    mean = soc.mul(batteries.max_e_mwh).sum(axis=1) / soc.notna().mul(batteries.max_e_mwh).sum(axis=1)
    if run.has_few_batteries:
        curves = run.each(soc, "storage", batteries.start_soc_percent)
    else:
        curves = [band(soc, f"Range of {len(batteries)} batteries,\nand all as one", mean)]
    yield Panel("soc", "State of charge", "%", curves, [batteries.min_soc_percent, [100]])
    if run.is_long:
        title = "State of charge by day and hour" + (", all batteries as one" if len(batteries) > 1 else "")
        yield Panel("soc_map", title, "%", [Curve("", BLUE, mean)])
