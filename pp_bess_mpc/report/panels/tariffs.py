"""The panels of the objective's prices, with what the batteries did at them."""

from collections.abc import Iterator
from itertools import cycle

from pp_bess_mpc.report.headline.saving import currency_of
from pp_bess_mpc.report.panels.curves import BLUE, COLOURS, GREEN, ORANGE, Curve, Panel
from pp_bess_mpc.report.panels.shown_run import ShownRun
from pp_bess_mpc.report.wording import shortened

_PRICE_NAMES = {"energy_cost_buy": "Buy", "energy_cost_sell": "Sell"}
_MOST_SHADED_DAYS = 14
_SHADED_SHARE = 0.02
"""Batteries count as charging or discharging above this share of their rating."""


def _dispatch(run: ShownRun) -> list[Curve]:
    """When the batteries as a whole charged and discharged. Over many days the stripes would merge."""
    power, least = run.steps.battery_mw, _SHADED_SHARE * run.batteries.sn_mva.sum()
    marks = [Curve("Charging", GREEN, power > least), Curve("Discharging", ORANGE, power < -least)]
    return [] if run.binned or run.days > _MOST_SHADED_DAYS or run.batteries.empty else marks


def prices(run: ShownRun) -> Iterator[Panel]:
    """Constant prices are left out. Those of buying and selling stay if the batteries' dispatch is shaded on them."""
    prices, currency = run.result.prices, shortened(currency_of(run.result) or "", 12)
    shown = {}
    for name, price in prices.items():
        kind, at, meter = name.partition(" at ")
        if kind in _PRICE_NAMES or price.nunique() > 1:
            shown[_PRICE_NAMES.get(kind, kind.replace("_", " ").capitalize()) + at + meter] = price
    if "Buy" in shown and shown["Buy"].equals(shown.get("Sell")):
        shown = {"Buy and sell": shown.pop("Buy")} | {name: shown[name] for name in shown if name != "Sell"}
    title = " and what the batteries did" if _dispatch(run) else ""
    if peaks := [label for label in shown if label.startswith("Peak")]:
        curves = [Curve(label, colour, shown.pop(label)) for label, colour in zip(peaks, cycle(COLOURS))]
        unit = f"{currency} per MW".strip()
        yield Panel("peak_price", f"Price of the peak{title}", unit, curves, shaded=_dispatch(run))
    if any(price.nunique() > 1 for price in shown.values()) or (shown and _dispatch(run)):
        colours = cycle((BLUE, *COLOURS[:2:-1]))
        curves = [Curve(label, next(colours), price) for label, price in shown.items()]
        yield Panel("energy_prices", f"Prices{title}", f"{currency} per MWh".strip(), curves, shaded=_dispatch(run))


def reserves(run: ShownRun) -> Iterator[Panel]:
    held = zip(run.result.reserve_mw.items(), cycle(COLOURS))
    if curves := [Curve(name.replace("both", "both ways").capitalize(), colour, mw) for (name, mw), colour in held]:
        yield Panel("reserves", "Paid reserve held", "MW", curves)


def mean_day(run: ShownRun) -> Iterator[Panel]:
    if run.is_long and "energy_cost_buy" in run.result.prices and len(run.batteries):
        power = Curve("Battery power", GREEN, run.steps.battery_mw.where(run.steps.converged))
        price = Curve("Buying price", BLUE, run.result.prices.energy_cost_buy)
        unit = f"{shortened(currency_of(run.result) or '', 12)} per MWh".strip()
        yield Panel("mean_day", "The mean day: price and battery power", unit, [price, power])
