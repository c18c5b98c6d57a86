"""Notes on sizes, prices and profiles that are valid, but so odd for the net that their unit is probably wrong."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.grid.rows.batteries import phase_of
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net, numbers
from pp_bess_mpc.physics.phases import PHASES
from pp_bess_mpc.study.net.names import Names
from pp_bess_mpc.study.series.matching import Match
from pp_bess_mpc.study.series.powers import GENERATORS, LOADS, power_columns

Remarks = dict[str, "pd.Series | Mask"]
"""Things to say about some rows of a table, each with the rows that it is true of."""
_SUSPECT_RATIO, _DOUBTFUL_RATIO = 100, 10
"""A profile whose peak is this far from the net's own value is probably, or perhaps, in another unit."""
_OVERLOAD = 3
"""A power this many times the rating of all that feeds its bus cannot be meant."""
_SIZE_RATIO = 100
"""A battery with this many times the net's peak power is suspect. Mistaking kW for MW gives a factor of 1000."""
_HOURS = (0.05, 100)
"""From a flywheel to a store for several days."""
_LEAST_PRICES = {"buy": 2, "sell": 2, "wear": 0.2, "peak": 200}
"""Per MWh, or per MW for the peak. Prices per kWh and per kW lie below these, in most currencies."""
_MOST_ENERGY_PRICE = 5_000
_DEAR_CURRENCIES = ("", "EUR", "€", "USD", "$", "GBP", "£", "CHF", "AUD", "CAD", "NZD")
"""Those for which `_MOST_ENERGY_PRICE` holds."""
_POWER_UNIT = re.compile(r"(?<![a-z/])(?<!per )([km]?(?:wh|w|var))(?![a-z/])")
_PRICE_UNIT = re.compile(r"(?:/|per[ _])([km]wh?)(?![a-z])")


def worded(net: Net, table: str, indices: pd.Index, remarks: Remarks) -> Iterator[str]:
    """A note for each remark that is true of any of these rows."""
    for text, where in remarks.items():
        if np.any(where):
            yield f"{table} {Names(net, table).shown(indices[np.asarray(where)])}: {text}."


def _bus_ratings(net: Net) -> pd.Series:
    """By bus, the MVA of its lines and transformers together. Infinite where something unrated feeds it."""
    line, trafo = net.line, net.trafo
    kv = pd.Series(numbers(net.bus, "vn_kv"), net.bus.index).reindex(line.from_bus).to_numpy()
    line_mva = np.sqrt(3) * kv * numbers(line, "max_i_ka") * numbers(line, "parallel", 1)
    trafo_mva = numbers(trafo, "sn_mva") * numbers(trafo, "parallel", 1)
    ends = [(line.from_bus, line_mva), (line.to_bus, line_mva), (trafo.hv_bus, trafo_mva), (trafo.lv_bus, trafo_mva)]
    ends += [(net.trafo3w[f"{side}_bus"], numbers(net.trafo3w, f"sn_{side}_mva")) for side in ("hv", "mv", "lv")]
    couplers = net.switch[net.switch.et == "b"]
    unrated = [net.ext_grid.bus, couplers.bus, couplers.element, net.impedance.from_bus, net.impedance.to_bus]
    ends += [(buses, np.full(len(buses), np.inf)) for buses in unrated]
    buses, mva = (np.concatenate([np.asarray(end[part], float) for end in ends]) for part in (0, 1))
    return pd.Series(np.where(mva > 0, mva, np.inf)).groupby(buses).sum().reindex(net.bus.index, fill_value=np.inf)


def _overloading(net: Net, buses: pd.Series, mva: pd.Series) -> pd.Series:
    """Which of these powers their buses could never take."""
    return mva > _OVERLOAD * buses.map(_bus_ratings(net))


def profile_remarks(net: Net, one: Match, p_mw: pd.DataFrame) -> Remarks:
    """`p_mw` is the profile, indexed [step, element]."""
    table, peak = one.spec.element, p_mw.abs().max()
    rows = net[table].loc[p_mw.columns]
    size = np.fmax(rows[list(power_columns(table))].abs().sum(axis=1), numbers(rows, "sn_mva"))
    ratio, check = (peak / size).where((size > 0) & (peak > 0)), f"Check that it is in {one.spec.unit}"
    remarks = {
        f"the peak is over {times} times {side} the net's value. {check}": far
        for times, side, far in (
            (_SUSPECT_RATIO, "above", ratio > _SUSPECT_RATIO),
            (_DOUBTFUL_RATIO, "above", ratio.between(_DOUBTFUL_RATIO, _SUSPECT_RATIO, "right")),
            (_SUSPECT_RATIO, "below", ratio < 1 / _SUSPECT_RATIO),
        )
    }
    if table in ASYMMETRIC.values():
        peak = len(PHASES) * one.shares.abs().max(axis=1) * peak  # A phase has a third of a branch's rating.
    too_large = _overloading(net, rows.bus, peak * rows.scaling)
    remarks[f"the peak is several times the rating of the branches at its bus. {check}"] = too_large
    backwards = (-p_mw.min() > p_mw.max()) & (p_mw.mean() < 0)
    remarks["the profile is mostly negative. If its sign is reversed, give scale = -1"] = backwards
    return remarks


def battery_notes(net: Net, indices: list[int]) -> Iterator[str]:
    rows, peak_mw = net.storage.loc[indices], _peak_power_mw(net)
    as_balanced_mva = rows.sn_mva * np.where(np.isin(phase_of(rows), PHASES), len(PHASES), 1)
    hours, known = rows.max_e_mwh / rows.sn_mva, peak_mw > 0
    remarks = {
        f"sn_mva is over {_OVERLOAD} times the rating of the branches at its bus": _overloading(
            net, rows.bus, as_balanced_mva
        ),
        f"sn_mva is over {_SIZE_RATIO} times the net's peak power": known & (rows.sn_mva > _SIZE_RATIO * peak_mw),
        "sn_mva is under a 10,000th of the net's peak power": rows.sn_mva < peak_mw / _SIZE_RATIO**2,
        f"at full power it is empty in under {60 * _HOURS[0]:g} minutes": hours < _HOURS[0],
        f"at full power it lasts over {_HOURS[1]} hours": hours > _HOURS[1],
    }
    remarks = {f"{text}. Check that its size is in MWh and MVA": where for text, where in remarks.items()}
    remarks["it starts under 1 % full. Half is 50"] = (rows.soc_percent > 0) & (rows.soc_percent < 1)
    return worded(net, "storage", rows.index, remarks)


def _peak_power_mw(net: Net) -> float:
    """The larger of all loads' and all generators' peaks added up, from their profiles or else their tables."""
    peaks = {
        (table, p): pd.Series(np.abs(numbers(net[table], p, 0.0)), net[table].index)
        for table in (*LOADS, *GENERATORS)
        for p in power_columns(table)
    }
    for one in net.controller["object"]:
        is_profile = isinstance(one, ConstControl) and isinstance(one.data_source, DFData)
        if is_profile and (one.element, one.variable) in peaks and one.profile_name is not None:
            numeric = one.data_source.df.select_dtypes("number")
            by_column = np.fmax(numeric.max(), -numeric.min()).groupby(level=0).max() * abs(one.scale_factor)
            names, indices = np.broadcast_arrays(np.atleast_1d(one.profile_name), np.atleast_1d(one.element_index))
            by_element = by_column.reindex(names).set_axis(indices).groupby(level=0).max()
            peaks[one.element, one.variable].update(by_element)
    load_mw = sum(peak.sum() for (table, _), peak in peaks.items() if table in LOADS)
    generation_mw = sum(peak.sum() for (table, _), peak in peaks.items() if table in GENERATORS)
    return float(max(load_mw, generation_mw))


def price_notes(prices: dict[str, float | pd.Series], currency: str | None) -> Iterator[str]:
    """`prices` are per MWh or MW, by their key in the objective. Without `buy` they are weights, and not money."""
    if "buy" not in prices:
        return
    for name, least in _LEAST_PRICES.items():
        sizes = pd.Series(prices.get(name, 0.0)).abs()
        typical, per = sizes[sizes > 0].median(), "MW" if name == "peak" else "MWh"
        if typical < least:
            yield f"{name} is about {typical:.3g} per {per}, which looks like a price per k{per[1:]}. Check its unit."
        elif name != "peak" and typical > _MOST_ENERGY_PRICE and (currency or "").upper() in _DEAR_CURRENCIES:
            yield f"{name} is about {typical:,.0f} per MWh, which is very high. Check its unit, or name the currency."
    premium = pd.Series(prices.get("sell", prices["buy"]) - prices["buy"]).dropna()
    if (premium > 0).mean() > 0.5:
        yield "sell is above buy most of the time. Check that the two are not swapped, and in the same unit."


def unit_notes(file: str, columns: list[str], unit: str) -> Iterator[str]:
    """Columns whose names state another unit than the study does."""
    is_price = "per_" in unit
    own = unit.split("per_")[-1].lower()
    for column in columns:
        named = (_PRICE_UNIT if is_price else _POWER_UNIT).findall(column.lower())
        # A lone W may as well be a wing or a site.
        named = [one for one in named if one != "w" or re.search(r"[(\[]w[)\]]|_w$", column.lower())]
        if named and own not in named and unit != "pu":
            yield f"The column {column!r} of {file} names another unit than the study's, {unit}. Check which holds."
            return
