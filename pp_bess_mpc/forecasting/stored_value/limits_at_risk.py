"""With a forecast that can be wrong: at which times of day the batteries should be full, or empty.

The last days are made a little worse, and run with idle batteries. A limit that they pass is at risk.
So is a peak that they come near.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices, Mask
from pp_bess_mpc.forecasting.past_days import PastDays
from pp_bess_mpc.forecasting.profiles import forecast_at
from pp_bess_mpc.forecasting.time_axis import Timeline
from pp_bess_mpc.grid.changes.switching_state import SwitchingState
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.mpc.terms import GridLimit, Peak, Price, Term
from pp_bess_mpc.mpc.terms.arguments import meter_name

_SLOTS = 24
"""The day is judged in so many parts, each by its hardest time step."""
_RENEWED = 8
"""The risk is judged anew so many times a day."""
_WORSE = 1.2
"""The loads are taken so much higher to find a deficit, and the generation to find a surplus."""
_HOURS_TO_EMPTY = 4
"""So long before a surplus, the batteries begin to make room."""
_NEAR_PEAK = 0.8
"""A charge above this share of the highest one could set the peak."""


@dataclass(frozen=True, eq=False)
class Risk:
    lean: Floats
    """For each part of the day: +1 to be ready for a deficit, -1 for a surplus, and 0 if neither is feared."""
    surplus_mwh: float
    """The most that the net exported in one of the last days. Infinite until a whole day is known."""


class LimitsAtRisk:
    def __init__(self, past_days: PastDays, timeline: Timeline, terms: list[Term], step_hours: float) -> None:
        self._past_days, self._terms, self._step_hours = past_days, terms, step_hours
        self._timeline, self._stride = timeline, timeline.stride
        self._steps_a_day = timeline.whole_steps_per_day
        self._slots = min(_SLOTS, self._steps_a_day)
        self._judged: tuple[int, Risk] | None = None

    def slot(self, places: Indices) -> Indices:
        """The part of the day in which each place lies."""
        return places // self._stride % self._steps_a_day * self._slots // self._steps_a_day

    def at(self, net: Net, state: SwitchingState, now: int) -> Risk:
        """The risk at the place `now`. It is judged at fixed places, so that a resumed run sees the same."""
        anchor = now - now // self._stride % max(self._steps_a_day // _RENEWED, 1) * self._stride
        anchor = max(anchor, self._past_days.first)
        if self._judged is None or self._judged[0] != anchor:
            self._judged = anchor, self._judge(net, state, anchor)
        return self._judged[1]

    def _judge(self, net: Net, state: SwitchingState, now: int) -> Risk:
        past_days, day = self._past_days, now + self._stride * np.arange(1, self._steps_a_day + 1)
        highest, lowest = past_days.extremes(now, day)
        deficit = self._at_risk(net, state, day, highest, 1, _WORSE)
        # An empty battery is no help in a deficit. So if one is feared, only a surplus that really happened counts.
        surplus = self._at_risk(net, state, day, lowest, -1, 1.0 if deficit.any() else _WORSE)
        lean = np.full(self._slots, 1.0 if deficit.any() else -1.0 if surplus.any() else 0.0)
        for before in range(round(_HOURS_TO_EMPTY / 24 * self._slots) + 1):
            lean[np.roll(surplus, -before) & ~deficit] = -1.0
        exported = np.fmax(-past_days.net_demand_mw(past_days.same_time(now, day)), 0.0)
        known = now - past_days.first >= self._steps_a_day * self._stride
        return Risk(lean, float(exported.sum(axis=1).max() * self._step_hours) if known else np.inf)

    def _at_risk(
        self, net: Net, state: SwitchingState, day: Indices, extreme: Indices, sign: int, worse: float
    ) -> Mask:
        """Whether a limit is at risk, by part of the day.

        `extreme` gives the hardest past place for each place of the coming `day`.
        """
        hardness = np.nan_to_num(sign * self._past_days.net_demand_mw(extreme), nan=-np.inf)
        by_slot = np.lexsort((-hardness, self.slot(day)))
        hardest = by_slot[np.unique(self.slot(day)[by_slot], return_index=True)[1]]
        return self._passes_a_limit(net, state, extreme[hardest], sign, worse) & (hardness[hardest] > 0)

    def _passes_a_limit(self, net: Net, state: SwitchingState, places: Indices, sign: int, worse: float) -> Mask:
        """By past place, with idle batteries.

        With a `sign` of +1 the loads are taken `worse` times as high, and with -1 the generation.
        """
        forecast = forecast_at(self._past_days.profiles, places)
        for (table, name), entries in forecast.items():
            if table.endswith("load" if sign > 0 else "sgen") and name != "in_service":
                entries[:] = [(rows, worse * values) for rows, values in entries]
        columns, flow, topology = Columns(net, forecast, 1 + len(places)), state.flow, state.topology
        no_gain = np.zeros((columns.blocks, len(flow.controls.port)), complex)
        injections = replace(state.demand.read(columns).injections, gain=no_gain)
        u = np.zeros((columns.blocks, flow.controls.size))
        v, _, _ = flow.solve(np.tile(topology.network.flat, (columns.blocks, 1)), injections, injections.demand, 1e-3)

        passed = np.zeros(columns.blocks, bool)
        for limit in state.limits.for_plan(columns, flow, injections):
            passed |= (limit.excess(flow.controls.split(u), v) > limit.tolerance).any(axis=1)
        for term in (term for term in self._terms if isinstance(term, Peak | GridLimit)):
            meter = topology.meters.get(meter_name(term.at), topology.grid)
            power_mw = sign * topology.roles.base_mva * meter.power(flow, v, injections, u)[1:]
            passed[1:] |= self._passes_term(term, power_mw, places, sign)
        return passed[1:]

    def _passes_term(self, term: Peak | GridLimit, power_mw: Floats, places: Indices, sign: int) -> Mask | bool:
        """`power_mw` is the import by place, or with a `sign` of -1 the export."""
        if isinstance(term, GridLimit):
            most = term.import_mw if sign > 0 else term.export_mw
            return most is not None and power_mw > self._at_places(most, places)
        price = self._at_places(term.price, places)
        charge, billed_anyway = price * power_mw, price * self._at_places(term.reached_mw, places)
        return sign > 0 and (charge > billed_anyway) & (charge > _NEAR_PEAK * np.fmax.reduce(charge, initial=0.0))

    def _at_places(self, data: Price, places: Indices) -> Floats:
        if isinstance(data, float | int):
            return np.full(len(places), float(data))
        assert self._timeline.axis is not None
        return data.reindex(self._timeline.axis[places]).to_numpy(float)
