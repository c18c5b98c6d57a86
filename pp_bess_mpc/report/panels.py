"""What each plot shows."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.report.clock import DAY_MINUTES
from pp_bess_mpc.report.curves import BLUE, GREEN, GREY, ORANGE, RED, Curve, Panel
from pp_bess_mpc.report.episodes import positions
from pp_bess_mpc.report.saving import is_no_battery
from pp_bess_mpc.report.wording import element_names, shortened, unit_names
from pp_bess_mpc.results.baseline import Baseline
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.events import kinds_among
from pp_bess_mpc.results.folder import PLOTS
from pp_bess_mpc.results.phases import PHASES, by_phase, is_three_phase, loadings_by_phase

_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", "#6a3d9a", "#8c564b", "#333333")
_PHASE_COLOURS = dict(zip(PHASES, (BLUE, ORANGE, GREEN), strict=True))
_PRICE_NAMES = {"energy_cost_buy": "Buy", "energy_cost_sell": "Sell"}
_LEAST_LONG_DAYS, _MOST_SHADED_DAYS = 7, 14
_SHADED_SHARE = 0.02
"""Batteries count as charging or discharging above this share of their rating."""


def _band(frame: pd.DataFrame, label: str, middle: Any = None, colour: str = BLUE) -> Curve:
    return Curve(label, colour, middle, frame.min(axis=1), frame.max(axis=1))


def _limited(curves: list[Curve], *limits: pd.Series) -> list[Curve]:
    return [replace(curve, limits=tuple(own)) for curve, *own in zip(curves, *limits, strict=True)]


class _Panels:
    def __init__(self, result: RunData, baseline: Baseline, binned: bool) -> None:
        self.result, self.steps, self.baseline = result, result.steps, baseline
        self.names, self.binned = element_names(result), binned
        self.most_curves = 1 if binned else len(_COLOURS)
        self.batteries = result.batteries.loc[result.p_mw.columns]
        self.other_name = "No battery" if len(self.batteries) and is_no_battery(result, baseline) else "Baseline"
        minutes = result.settings["step_minutes"]
        self.days = len(self.steps) * minutes / DAY_MINUTES
        self.is_long = self.days >= _LEAST_LONG_DAYS and minutes <= DAY_MINUTES / 2
        self.few = len(self.batteries) <= self.most_curves
        self.three_phase = is_three_phase(result)

    def each(self, frame: pd.DataFrame, table: str, starts: pd.Series | None = None) -> list[Curve]:
        names = [self.names.get((table, index), "") for index in frame.columns]
        curves = []
        for index, name, colour in zip(frame.columns, names, _COLOURS, strict=False):
            alias = f"{'converter' if table == 'ext_grid' else table} {index}"
            label = alias if not name.strip() else name if names.count(name) == 1 else f"{index}: {name}"
            start = None if starts is None else starts[index]
            curves.append(Curve(label, colour, frame[index], start=start, alias=alias))
        return curves

    def beside(self, column: str, what: str = "", binned: Any = "band") -> list[Curve]:
        other = self.baseline.steps
        if other is None or other[column].isna().all():
            return []
        return [Curve(f"{self.other_name}{what}", GREY, other[column], dashed=True, binned=binned)]

    def measured(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The record has zero power in a step whose load flow failed, but nothing is known of it."""
        return frame.mul(np.where(self.steps.converged, 1.0, np.nan), axis=0)

    def generation_and_load(self) -> Iterator[Panel]:
        steps, curves = self.steps, []
        for label, column, cut, lost, colour in (
            ("Generation", "available_mw", "curtailed_mw", "Curtailed", ORANGE),
            ("Load", "demand_mw", "shed_mw", "Shed", BLUE),
        ):
            offered, forecast = steps[column], steps[f"forecast_{column}"]
            if offered.any() or label == "Load":
                curves.append(Curve(label, colour, offered))
            if offered.any() and not np.allclose(forecast.fillna(offered), offered, equal_nan=True):
                shade = "#7a4f00" if colour == ORANGE else "#002b45"
                curves.append(Curve(f"{label} forecast", shade, forecast, dashed=True, binned="mean"))
            if steps[cut].any():
                shade = GREEN if lost == "Curtailed" else RED
                lost += ", peak" * self.binned
                curves.append(Curve(lost, shade, steps[cut].where(steps[cut] > 0), binned="highest"))
        forecasts = ", with forecasts a step ahead" if any(curve.dashed for curve in curves) else ""
        yield Panel("generation_and_load", f"Available generation and load{forecasts}", "MW", curves)

    def grid_exchange(self) -> Iterator[Panel]:
        if (self.result.buses.role == "grid").any():
            curves = [*self.beside("grid_mw"), Curve("This run", BLUE, self.steps.grid_mw)]
            yield Panel("grid_exchange", "Exchange with the grid (import positive)", "MW", curves)

    def meters(self) -> Iterator[Panel]:
        """The baseline is drawn beside one meter only."""
        readings, other = self.result.meter_mw.iloc[:, : len(_COLOURS)], self.baseline.meter_mw
        curves = [Curve(name, colour, readings[name]) for name, colour in zip(readings, _COLOURS, strict=False)]
        if len(curves) == 1 and other is not None and curves[0].label in other:
            curves.insert(0, Curve(self.other_name, GREY, other[curves[0].label], dashed=True))
        if curves:
            yield Panel("meters", "Power at the meters (import positive)", "MW", curves)

    def _each_or_sum(self, frame: pd.DataFrame, each: list[Curve], what: str) -> list[Curve]:
        if frame.shape[1] <= self.most_curves:
            return each
        return [Curve(f"Sum of {frame.shape[1]} {what}", BLUE, frame.sum(axis=1, min_count=1))]

    def units(self) -> Iterator[Panel]:
        power, names = self.result.unit_p_mw, unit_names(self.result)
        each = [
            Curve(f"{unit} {names[unit]}".strip(), colour, power[unit], alias=unit)
            for unit, colour in zip(power, _COLOURS, strict=False)
        ]
        if each:
            title = "Dispatched and priced units (generation positive)"
            yield Panel("units", title, "MW", self._each_or_sum(power, each, "units"))

    def flexible_loads(self) -> Iterator[Panel]:
        for name, title, unit, frame in (
            ("flexible_loads", "Flexible loads, as served", "MW", self.result.flexible_load_mw),
            ("backlog", "Energy owed to flexible loads, at each step's end", "MWh", self.result.backlog_mwh),
        ):
            if frame.shape[1]:
                yield Panel(name, title, unit, self._each_or_sum(frame, self.each(frame, "load"), "loads"))

    def _dispatch(self) -> list[Curve]:
        """When the batteries as a whole charged and discharged. Over many days the stripes would merge."""
        power, least = self.steps.battery_mw, _SHADED_SHARE * self.batteries.sn_mva.sum()
        marks = [Curve("Charging", GREEN, power > least), Curve("Discharging", ORANGE, power < -least)]
        return [] if self.binned or self.days > _MOST_SHADED_DAYS or self.batteries.empty else marks

    def prices(self) -> Iterator[Panel]:
        """Prices that never change say nothing about the dispatch, unless they are those of buying and selling."""
        prices, currency = self.result.prices, shortened(self.result.currency or "", 12)
        shown = {}
        for name, price in prices.items():
            kind, at, meter = name.partition(" at ")
            if kind in _PRICE_NAMES or price.nunique() > 1:
                shown[_PRICE_NAMES.get(kind, kind.replace("_", " ").capitalize()) + at + meter] = price
        if "Buy" in shown and shown["Buy"].equals(shown.get("Sell")):
            shown = {"Buy and sell": shown.pop("Buy")} | {name: shown[name] for name in shown if name != "Sell"}
        title = " and what the batteries did" if self._dispatch() else ""
        if peaks := [label for label in shown if label.startswith("Peak")]:
            curves = [Curve(label, colour, shown.pop(label)) for label, colour in zip(peaks, cycle(_COLOURS))]
            unit = f"{currency} per MW".strip()
            yield Panel("peak_price", f"Price of the peak{title}", unit, curves, shaded=self._dispatch())
        if shown:
            colours = cycle((BLUE, *_COLOURS[:2:-1]))
            curves = [Curve(label, next(colours), price) for label, price in shown.items()]
            yield Panel(
                "energy_prices", f"Prices{title}", f"{currency} per MWh".strip(), curves, shaded=self._dispatch()
            )

    def mean_day(self) -> Iterator[Panel]:
        if self.is_long and "energy_cost_buy" in self.result.prices and len(self.batteries):
            power = Curve("Battery power", GREEN, self.steps.battery_mw.where(self.steps.converged))
            price = Curve("Buying price", BLUE, self.result.prices.energy_cost_buy)
            unit = f"{shortened(self.result.currency or '', 12)} per MWh".strip()
            yield Panel("mean_day", "The mean day: price and battery power", unit, [price, power])

    def battery_power(self) -> Iterator[Panel]:
        result, batteries, p = self.result, self.batteries, self.measured(self.result.p_mw)
        if batteries.empty:
            return
        q = result.q_mvar.copy()
        for row in result.converters.itertuples():
            if row.table == "storage" and row.element in q and row.Index in result.converter_q_mvar:
                q[row.element] = -result.converter_q_mvar[row.Index].to_numpy()
        q, limits = self.measured(q), [batteries.min_p_mw, batteries.max_p_mw]
        if self.few:
            active, reactive = _limited(self.each(p, "storage"), *limits), self.each(q, "storage")
            limits = []
            if self.three_phase:
                active = [
                    replace(one, suffix=f" ({phase})") for one, phase in zip(active, batteries.phase, strict=True)
                ]
        else:
            label, limits = f"Sum of {len(batteries)} batteries", [[limit.sum()] for limit in limits]
            active, reactive = ([Curve(label, BLUE, frame.sum(axis=1, min_count=1))] for frame in (p, q))
            limit = np.where(p > 0, batteries.max_p_mw, -batteries.min_p_mw)
            use = _band(100 * p / np.where(limit > 0, limit, np.nan), "Range of the batteries")
            yield Panel("battery_use", "Battery power as a share of each one's limit", "%", [use], [[-100], [100]])
        yield Panel("battery_p", "Battery active power (charging positive)", "MW", active, limits)
        yield Panel("battery_q", "Battery reactive power (absorbing positive)", "Mvar", reactive)

    def _battery_phases(self, name: str) -> list[Curve]:
        """Each battery on each of its phases. If those are too many, the sum of the batteries on each phase."""
        power, connections = by_phase(self.result, name), self.batteries.phase
        own_phases = [[one] if one in PHASES else PHASES for one in connections]
        if len(connections) == 1 or sum(map(len, own_phases)) > self.most_curves:
            used = sorted(set().union(*own_phases))
            whose = "Phase" if len(connections) == 1 else "All batteries, phase"
            return [
                Curve(f"{whose} {phase}", _PHASE_COLOURS[phase], power[phase].sum(axis=1, min_count=1))
                for phase in used
            ]
        colours, named = iter(_COLOURS), self.each(self.result.p_mw, "storage")
        return [
            replace(curve, values=power[phase][battery], colour=next(colours), suffix=f" ({phase})")
            for battery, curve, phases in zip(connections.index, named, own_phases, strict=True)
            for phase in phases
        ]

    def battery_phases(self) -> Iterator[Panel]:
        """Balanced batteries alone would give each curve three times."""
        if self.three_phase and (self.batteries.phase != "balanced").any():
            active, reactive = self._battery_phases("p_{}_mw"), self._battery_phases("q_{}_mvar")
            yield Panel("battery_p_by_phase", "Battery active power by phase (charging positive)", "MW", active)
            yield Panel("battery_q_by_phase", "Battery reactive power by phase (absorbing positive)", "Mvar", reactive)

    def sgen_q(self) -> Iterator[Panel]:
        q = self.measured(self.result.sgen_q_mvar)
        if curves := self._each_or_sum(q, self.each(q, "sgen"), "sgens"):
            yield Panel("sgen_q", "Reactive power of dispatched sgens (injecting positive)", "Mvar", curves)

    def soc(self) -> Iterator[Panel]:
        soc, batteries = self.result.soc_percent, self.batteries
        if batteries.empty:
            return
        mean = soc.mul(batteries.max_e_mwh).sum(axis=1) / soc.notna().mul(batteries.max_e_mwh).sum(axis=1)
        if self.few:
            curves = self.each(soc, "storage", batteries.start_soc_percent)
        else:
            curves = [_band(soc, f"Range of {len(batteries)} batteries,\nand all as one", mean)]
        yield Panel("soc", "State of charge", "%", curves, [batteries.min_soc_percent, [100]])
        if self.is_long:
            title = "State of charge by day and hour" + (", all batteries as one" if len(batteries) > 1 else "")
            yield Panel("soc_map", title, "%", [Curve("", BLUE, mean)])

    def currents(self) -> Iterator[Panel]:
        currents = self.result.converter_i_ka
        limit = self.result.converters.max_i_ka[currents.columns]
        if currents.shape[1] > self.most_curves:
            band = _band(100 * currents / limit, f"Range of {len(limit)} converters")
            yield Panel("currents", "Converter current as a share of each one's limit", "%", [band], [[100]])
        elif len(limit):
            # The batteries come first, so that each keeps its colour.
            served = self.result.converters.loc[currents.columns]
            order = served.assign(other=served.table != "storage").sort_values(["other", "element"]).index
            curves = _limited(self.each(currents[order], "ext_grid"), limit[order])
            yield Panel("currents", "Converter current", "kA", curves)

    def loadings(self) -> Iterator[Panel]:
        result, curves = self.result, []
        trafos = result.trafo_loading_percent.max(axis=1), result.trafo3w_loading_percent.max(axis=1)
        for label, colour, highest in (
            ("Highest line", BLUE, result.line_loading_percent.max(axis=1).to_numpy(float)),
            ("Highest transformer", ORANGE, np.fmax(*(values.to_numpy(float) for values in trafos))),
        ):
            if np.isfinite(highest).any():
                limits = result.branches.max_loading_percent[(result.branches.table == "line") == (colour == BLUE)]
                curves.append(Curve(label, colour, highest, binned="highest", limits=(limits.min(), limits.max())))
        if curves:
            curves = [*self.beside("max_loading_percent", ", highest", "highest"), *curves]
            yield Panel("loadings", "Branch loading" + ", on the highest phase" * self.three_phase, "%", curves)

    def phase_loadings(self) -> Iterator[Panel]:
        curves = [
            Curve(f"Phase {phase}", _PHASE_COLOURS[phase], loading.max(axis=1), binned="highest")
            for phase, loading in loadings_by_phase(self.result).items()
        ]
        if curves:
            limits = [self.result.branches.max_loading_percent]
            yield Panel("loadings_by_phase", "Highest branch loading on each phase", "%", curves, limits)

    def neutral_current(self) -> Iterator[Panel]:
        if self.steps.max_neutral_ka.notna().any():
            highest = Curve("Highest line", BLUE, self.steps.max_neutral_ka, binned="highest")
            curves = [*self.beside("max_neutral_ka", ", highest", "highest"), highest]
            yield Panel("neutral_current", "Neutral current", "kA", curves)

    def voltages(self) -> Iterator[Panel]:
        buses, steps = self.result.buses, self.steps
        # The grid holds its own bus, whose band is often that of another voltage level.
        buses = buses if (buses.role == "grid").all() else buses[buses.role != "grid"]
        curves = self.beside("max_vm_pu", ", extremes", "highest") + self.beside("min_vm_pu", ", extremes", "lowest")
        if self.three_phase:
            title, phases = "Bus voltage: the range of the buses on each phase", by_phase(self.result, "vm_{}_pu")
            curves += [_band(phases[phase], f"Phase {phase}", colour=_PHASE_COLOURS[phase]) for phase in PHASES]
        else:
            title = "Bus voltage"
            curves.append(Curve("Range of the buses", BLUE, None, steps.min_vm_pu, steps.max_vm_pu))
        yield Panel("voltages", title, "pu", curves, [buses.min_vm_pu, buses.max_vm_pu])

    def unbalance(self) -> Iterator[Panel]:
        """A bus with no limit may lie above the others' limit, so those that have one get a curve of their own."""
        if not self.three_phase:
            return
        limits = self.result.buses.max_unbalance_percent
        limits = limits[np.isfinite(limits)]
        curves = self.beside("max_unbalance_percent", ", highest", "highest")
        curves.append(Curve("Highest bus", BLUE, self.steps.max_unbalance_percent, binned="highest"))
        limited = self.result.unbalance_percent.reindex(columns=limits.index).max(axis=1)
        if (limited < self.steps.max_unbalance_percent).any():
            curves.append(Curve("Highest with a limit", ORANGE, limited, binned="highest"))
        yield Panel("voltage_unbalance", "Voltage unbalance", "%", curves, [limits])

    def timeline(self) -> Iterator[Panel]:
        events, curves = self.result.events, []
        rows = positions(events, self.steps.index)
        for name, kind in kinds_among(set(events.kind.unique())).items():
            marked = np.isin(np.arange(len(self.steps)), rows[events.kind == name])
            curves.append(Curve(kind.title, RED if kind.is_grave else ORANGE, marked))
        if curves:
            yield Panel("timeline", "Events", "", curves)


def panels(result: RunData, baseline: Baseline, binned: bool) -> list[Panel]:
    """If steps are `binned`, each curve becomes a band, and the bands of several elements would hide each other."""
    of = _Panels(result, baseline, binned)
    found = [*of.generation_and_load(), *of.grid_exchange(), *of.meters(), *of.battery_power(), *of.soc()]
    found += [
        *of.units(),
        *of.flexible_loads(),
        *of.currents(),
        *of.prices(),
        *of.mean_day(),
        *of.battery_phases(),
        *of.sgen_q(),
        *of.loadings(),
        *of.phase_loadings(),
        *of.neutral_current(),
        *of.voltages(),
        *of.unbalance(),
        *of.timeline(),
    ]
    return sorted(found, key=lambda panel: PLOTS.index(panel.name))
