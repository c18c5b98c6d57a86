"""Checking the arguments of `size_batteries`, before any work starts."""

import copy
import inspect
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.changes.profile_sources import Sources
from pp_bess_mpc.grid.checking.faults import slack_faults
from pp_bess_mpc.grid.elements import create_converter
from pp_bess_mpc.grid.model.converters import find_converters
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.tables import Net, numbers
from pp_bess_mpc.mpc.terms import Losses, Peak, Sum, Term
from pp_bess_mpc.planning.inputs import for_whole_period, without_our_controllers
from pp_bess_mpc.planning.sizes.candidates import Candidates
from pp_bess_mpc.results.ageing import Ageing
from pp_bess_mpc.results.appraising import check_terms
from pp_bess_mpc.results.finance import Finance, as_life
from pp_bess_mpc.results.yearly import times_a_year, years_of
from pp_bess_mpc.simulation.inputs.settings import as_minutes, as_objective, number

_CONVERTER_EFFICIENCY, _PV_LIFE_YEARS = 0.98, 25
_PV_KEYS = ("price_per_mw", "annual_price_per_mw", "max_mw", "life_years")


def checked_candidates(
    net: Net,
    steps: list[Any],
    step_minutes: float,
    buses: Any,
    *,
    annual_price_per_mwh: float | None = None,
    annual_price_per_mva: float | None = None,
    price_per_mwh: float | None = None,
    price_per_mva: float | None = None,
    finance: Finance | None = None,
    ageing: Ageing | None = None,
    efficiency: float = 0.95,
    life_years: float = 15,
    hours: Any = None,
    pv: Any = None,
    converter: Any = None,
    **options: Any,
) -> Candidates:
    if finance is not None:
        check_terms(finance, ageing)
    elif ageing is not None:
        raise BessError("ageing bears on the appraisal, which needs finance. Give finance too, or leave ageing out.")
    annual = {"annual_price_per_mwh": annual_price_per_mwh, "annual_price_per_mva": annual_price_per_mva}
    purchase = {"price_per_mwh": price_per_mwh, "price_per_mva": price_per_mva}
    per_mwh, per_mva = _annual_prices(annual, purchase, finance, as_life(life_years))
    if not (per_mwh or per_mva):
        kind = "annual" if price_per_mwh is None else "purchase"
        raise BessError(f"Both {kind} prices are 0, so no size is better than a larger one. Give a price above 0.")
    if options.get("final_soc_percent") is not None:
        raise BessError("final_soc_percent is given, but sized batteries end as full as they began. Leave it out.")

    minutes, objective = as_minutes(step_minutes), as_objective(options.get("objective") or Losses())
    options = for_whole_period(options)[0] | {"objective": _pro_rata(objective, pd.Index(steps), minutes)}
    keywords, sized_pv = _checked_converter(net, converter), _checked_pv(net, pv, finance)
    _check_free_to_size(net, sized_pv.index, options.get("dispatch"))
    has_converters = keywords is not None or (len(sized_pv) and find_converters(net)[0])
    if has_converters and len(net.sgen) and options.get("curtail_price") is None:
        # As a last resort, curtailing an island's surplus would be avoided at any price.
        options["curtail_price"] = 0.0
    return Candidates(
        net=without_our_controllers(net),
        step_minutes=minutes,
        options=options,
        buses=_checked_buses(net, buses),
        efficiency=number("efficiency", efficiency, 0.05, 1, "a one-way efficiency of up to 1"),
        hours=_checked_hours(hours),
        converter=keywords,
        annual_price_per_mwh=per_mwh,
        annual_price_per_mva=per_mva,
        life_years=float(life_years),
        pv=sized_pv,
        finance=finance,
        ageing=ageing,
    )


def _annual_prices(
    annual: dict[str, Any], purchase: dict[str, Any], finance: Finance | None, life_years: float, owner: str = ""
) -> list[float]:
    """The annual prices, from whichever kind is given. Both dicts are by argument name, with None if not given."""
    has_annual, has_purchase = (any(price is not None for price in kind.values()) for kind in (annual, purchase))
    remedy = f"Give {' and '.join(purchase)} with finance, or else {' and '.join(annual)}."
    if has_annual and has_purchase:
        raise BessError(f"{owner}Both purchase prices and annual prices are given. {remedy}")
    given = annual if has_annual else purchase
    if missing := [name for name, price in given.items() if price is None]:
        raise BessError(f"{owner}{missing[0]} is missing. {remedy}")
    prices = [number(owner + name, price, 0, 1e30, "a price of 0 or more") for name, price in given.items()]
    if has_annual:
        return prices
    if finance is None:
        raise BessError(f"{owner}A purchase price needs finance, to set it against a year's saving. {remedy}")
    return [price * finance.annual_share(life_years) for price in prices]


def _pro_rata(objective: Term, steps: pd.Index, step_minutes: float) -> Term:
    """A copy that charges these steps only their share of each demand charge, like the batteries' price."""
    parts = [copy.copy(part) for part in objective._parts()]
    for peak in (part for part in parts if isinstance(part, Peak) and part.period is not None):
        share = pd.Series(times_a_year(steps, step_minutes, peak.period) * years_of(len(steps), step_minutes), steps)
        peak._share = share.iloc[0] if share.nunique() == 1 else share[~steps.duplicated()]
    return Sum(parts)


def _checked_buses(net: Net, buses: Any) -> list[int]:
    given = list(buses) if pd.api.types.is_list_like(buses) else [buses]
    if not given or not all(isinstance(bus, Integral) and not isinstance(bus, bool) for bus in given):
        raise BessError(f"buses is {buses!r}. Give the indices of one or more buses.")
    if unusable := [bus for bus in given if bus not in net.bus.index or not net.bus.in_service.at[bus]]:
        raise BessError(f"buses names {listed(unusable)}, which the net does not have in service. Choose others.")
    return list(dict.fromkeys(map(int, given)))


def _checked_hours(hours: Any) -> tuple[float, float]:
    if hours is None:
        return 0.0, np.inf
    if not isinstance(hours, tuple | list | np.ndarray) or len(hours) != 2:
        raise BessError(f"hours is {hours!r}. Give the least and the most of max_e_mwh / sn_mva, such as (1, 4).")
    least = number("The least of hours", 0 if hours[0] is None else hours[0], 0, 1e4, "a number of 0 or more")
    most = number("The most of hours", np.inf if hours[1] is None else hours[1], 1e-3, np.inf, "a number above 0")
    if least > most:
        raise BessError(f"hours is {hours!r}, whose least is above its most. Give the smaller first.")
    return least, most


def _checked_converter(net: Net, converter: Any) -> dict[str, Any] | None:
    """`create_converter` checks the values, when the first net is built."""
    if converter is None or converter is False:
        if slack_faults(net):
            raise BessError(
                "Nothing in the net sets the voltage. Give converter=True, so that the new batteries hold it as an "
                "island, or put an ext_grid in service."
            )
        return None
    keywords, known = {} if converter is True else converter, list(inspect.signature(create_converter).parameters)[3:]
    if not isinstance(keywords, Mapping) or not set(keywords) <= set(known):
        raise BessError(f"converter is {converter!r}. Give True, or a dict with any of {', '.join(known)}.")
    keywords = {name: value for name, value in keywords.items() if value is not None}
    return keywords if keywords.keys() & {"r_f_ohm", "r_c_ohm"} else {"efficiency": _CONVERTER_EFFICIENCY} | keywords


def _checked_pv(net: Net, pv: Any, finance: Finance | None) -> pd.DataFrame:
    pv = {} if pv is None else pv
    if not isinstance(pv, Mapping) or not all(isinstance(keys, Mapping) for keys in pv.values()):
        raise BessError(f'pv is {pv!r}. Give a dict by sgen, such as {{0: {{"price_per_mw": 8e5, "max_mw": 0.5}}}}.')
    rows = []
    for index, keys in pv.items():
        owner = f"pv, sgen {index!r}: "
        if isinstance(index, bool) or not isinstance(index, Integral) or index not in net.sgen.index:
            raise BessError(f"{owner}The net has no such sgen. Give an index of net.sgen.")
        if unknown := [name for name in keys if name not in _PV_KEYS]:
            raise BessError(f"{owner}{unknown[0]!r} is not known. Give any of {', '.join(_PV_KEYS)}.")
        if not 0 < numbers(net.sgen, "sn_mva")[net.sgen.index.get_loc(index)] < np.inf:
            raise BessError(f"{owner}It has no sn_mva. Set that to the size in MW to which its profile belongs.")
        life_years = as_life(keys.get("life_years", _PV_LIFE_YEARS), f"{owner}life_years")
        annual, purchase = ({name: keys.get(name)} for name in ("annual_price_per_mw", "price_per_mw"))
        max_mw = number(f"{owner}max_mw", keys.get("max_mw"), 1e-9, 1e9, "the most that can be built, above 0")
        rows.append([*_annual_prices(annual, purchase, finance, life_years, owner), max_mw, life_years])
    return pd.DataFrame(rows, pd.Index(list(pv), dtype=int, name="sgen"), _PV_KEYS[1:], float)


def _check_free_to_size(net: Net, sgens: pd.Index, dispatch: Any) -> None:
    if isinstance(dispatch, Mapping):
        dispatched = np.ravel(list(dispatch["sgen"]) if np.iterable(dispatch.get("sgen")) else [])
    else:
        dispatched = net.sgen.index[(numbers(net.sgen, "controllable", 0.0) > 0) & bool(dispatch)]
    for index in sgens:
        row, owner = net.sgen.index.get_loc(index), f"pv, sgen {index}: "
        if index in dispatched:
            raise BessError(f"{owner}It is dispatched too. Take it out of pv or out of dispatch.")
        if any((one.element, one.row) == ("sgen", row) for one in find_converters(net)[0]):
            raise BessError(f"{owner}It stands behind a converter, whose size is fixed. Connect it directly.")
        if any(
            (one.table, one.column) == ("sgen", "scaling") and index in one.elements for one in Sources(net).profiles
        ):
            raise BessError(f"{owner}A profile drives its scaling, which the sizing must set. Let it drive p_mw.")
