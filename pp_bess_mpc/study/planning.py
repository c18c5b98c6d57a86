"""From a study whose controller's type is "schedule", "size" or "host" to the call that runs it."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.checking.faults import slack_faults
from pp_bess_mpc.grid.rows.roles import base_power
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.planning.hosting.capacity import hosting_capacity
from pp_bess_mpc.planning.hosting.hosted import Hosted
from pp_bess_mpc.planning.inputs import for_whole_period, without_our_controllers
from pp_bess_mpc.planning.scheduling import Schedule, add_schedule, schedule
from pp_bess_mpc.planning.sizes.arguments import checked_candidates
from pp_bess_mpc.planning.sizing import size_batteries
from pp_bess_mpc.result import Result
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.net.names import Names
from pp_bess_mpc.study.schema.grids import HostingSpec
from pp_bess_mpc.study.schema.study import StudySpec

WHOLE_PERIOD = {"schedule": "the best schedule", "size": "the best sizes", "host": "the hosting capacity"}
"""The types of controller that plan a whole period at once, and what each finds."""
_AMPLE = 100
"""A trial battery's rating, in multiples of the net's `base_power`."""
Planned = Callable[[bool], tuple[Result, Net]]
"""Runs the study, with or without showing progress. It also returns the net, with what was sized or hosted."""


def sizing_arguments(net: Net, kind: str, study: StudySpec, findings: Findings) -> dict[str, Any]:
    """Those of `size_batteries` that `[sizing]` and `[finance]` give."""
    spec, finance = study.sizing, study.finance
    if kind != "size":
        return {}
    if spec is None:
        findings.fault("sizing", "It is missing. Give a [sizing] table with buses and the two prices.")
        return {}
    arguments: dict[str, Any] = {"pv": {}}
    if finance is not None:
        arguments |= {"finance": finance.terms(), "ageing": finance.ageing_model()}
        arguments |= {"life_years": finance.life_years} if finance.life_years else {}
    arguments |= spec.given(but=("keep_batteries", "pv"))
    if spec.converter is not None:
        arguments["converter"] = spec.converter.given()
    with findings.at("sizing.buses"):
        arguments["buses"] = list(map(Names(net, "bus").find, spec.buses))
    for number, pv in enumerate(spec.pv):
        with findings.at(f"sizing.pv.{number}"):
            if pv.sgen is None and len(net.sgen) != 1:
                raise BessError(f"The net has {len(net.sgen)} sgens. Give sgen, or in a [site] give it pv.")
            index = net.sgen.index[0] if pv.sgen is None else Names(net, "sgen").find(pv.sgen)
            if index in arguments["pv"]:
                raise BessError(f"The sgen {index} is sized twice. Give it one table.")
            arguments["pv"][index] = pv.given(but=("sgen",))
    return arguments


def hosting_arguments(net: Net, kind: str, spec: HostingSpec | None, findings: Findings) -> dict[str, Any]:
    """Those of `hosting_capacity` that `[hosting]` gives."""
    if kind != "host":
        return {}
    if spec is None:
        findings.fault(
            "hosting", 'It is missing. Give a [hosting] table with the rows that are to grow, as sgen = "all".'
        )
        return {}
    table, named = ("sgen", spec.sgen) if spec.sgen is not None else ("load", spec.load or [])
    with findings.at(f"hosting.{table}"):
        rows = net[table].index.tolist() if isinstance(named, str) else list(map(Names(net, table).find, named))
        if not rows:
            raise BessError(f"The net has no {table}. Add one, with its profile.")
        return {"rows": {table: rows}, "curtail_percent": spec.curtail_percent or 0.0}
    return {}


def held_for_a_check(
    net: Net, steps: pd.Index, minutes: float, options: dict[str, Any], sizing: dict[str, Any], notes: list[str]
) -> Net:
    """The net to check, which is usually the study's own.

    An island whose batteries are yet to be sized has nothing to hold its voltage. So a copy gets trial batteries.
    """
    if not sizing or not slack_faults(net):
        return net
    candidates = checked_candidates(net, list(steps), minutes, **sizing, **options)
    trial = candidates.as_large_as(_AMPLE * base_power(net))
    trial.batteries["soc_percent"] = 50.0
    notes.append("The island has no battery yet, so the study is described and checked with a trial battery in it.")
    return candidates.built(trial)[0]


def planned(
    net: Net,
    steps: pd.Index,
    minutes: float,
    options: dict[str, Any],
    sizing: dict[str, Any],
    hosting: dict[str, Any],
    notes: list[str],
) -> Planned:
    """Check the arguments, and return the call that plans the whole period.

    Keys for the closed loop, such as `forecast`, are dropped without a note. The same file needs them for `run`.
    """
    if sizing:
        candidates = checked_candidates(net, list(steps), minutes, **sizing, **options)
        net_copy, _, whole = candidates.built(candidates.as_large_as(1.0))
        Schedule(net_copy, len(steps), minutes, **whole).check(net_copy, steps)

        def size(verbose: bool) -> tuple[Result, Net]:
            sized = size_batteries(net, steps, minutes, verbose=verbose, **sizing, **options)
            return sized.result, sized.net

        return size
    whole, net_copy = for_whole_period(options)[0], without_our_controllers(net)
    if hosting:
        Hosted.checked(net, list(steps), minutes, options=whole, **hosting)

        def host(verbose: bool) -> tuple[Result, Net]:
            found = hosting_capacity(net, steps, minutes, verbose=verbose, **hosting, **whole)
            return found.result, found._net

        return host
    notes += add_schedule(net_copy, len(steps), minutes, whole).check(net_copy, steps)
    return lambda verbose: (schedule(net, steps, minutes, verbose=verbose, **whole), net)
