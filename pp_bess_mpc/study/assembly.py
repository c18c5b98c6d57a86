"""From a checked study file to a net with its profiles, batteries and controller, ready to run."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import pandas as pd
from pandapower.timeseries import DFData

from pp_bess_mpc.cases._site import bare_site
from pp_bess_mpc.control.base import BatteryController
from pp_bess_mpc.errors import BessError, BessWarning
from pp_bess_mpc.grid.tables import ASYMMETRIC, Net
from pp_bess_mpc.planning.outages.riding_through import check_ride_through
from pp_bess_mpc.result import Result
from pp_bess_mpc.study.appraising import finance_notes, further_runs
from pp_bess_mpc.study.control.controllers import (
    add_controller,
    controller_options,
    rules_beside,
    with_rule,
    without_batteries,
)
from pp_bess_mpc.study.control.objective import built_in_terms, keys_of, read_prices, tables_of, tariffs
from pp_bess_mpc.study.control.own_code import custom_terms
from pp_bess_mpc.study.faults import Findings
from pp_bess_mpc.study.net.nets import add_batteries, load_net, own_profiles
from pp_bess_mpc.study.net.schedules import add_schedules
from pp_bess_mpc.study.net.tables import pointing_to_elements, set_columns
from pp_bess_mpc.study.planning import (
    WHOLE_PERIOD,
    Planned,
    held_for_a_check,
    hosting_arguments,
    planned,
    sizing_arguments,
)
from pp_bess_mpc.study.schema.control import ControllerSpec
from pp_bess_mpc.study.schema.grids import RideThroughSpec
from pp_bess_mpc.study.schema.money import FinanceSpec
from pp_bess_mpc.study.schema.study import StudySpec
from pp_bess_mpc.study.series import plausibility
from pp_bess_mpc.study.series.driving import add_profiles
from pp_bess_mpc.study.series.matching import check_overlaps, match_profiles, unused_column_notes
from pp_bess_mpc.study.series.readings import Reading, zone_notes
from pp_bess_mpc.study.series.sites import horizon_of_a_day, rate_pv, site_profiles
from pp_bess_mpc.study.series.time_axis import TimeAxis, choose_step

MAX_RESULT_CELLS = 250_000_000
_TIMES_WITH_PHASES = 5
"""With three phases, a result has up to five times the columns. A bus has four voltages and its unbalance."""


@dataclass(frozen=True, eq=False)
class Study:
    net: Net
    controller: BatteryController
    steps: pd.Index
    notes: list[str]
    name: str | None
    currency: str | None
    kind: str
    """The controller's `type`."""
    planned: Planned | None
    """What runs a whole period, in place of the time series."""
    plant: str
    rules: dict[str, tuple[Net, BatteryController]]
    """The user's own, by name, each in a copy of the net."""
    finance: FinanceSpec | None = None
    ride_through: RideThroughSpec | None = None
    for_the_report: dict[str, Callable[[], Result]] = field(default_factory=dict)
    """Runs that are made only if the result is saved."""


def assemble(spec: StudySpec, origin: str, first_steps: int | None = None) -> Study:
    """Raises one `BessError` with all the faults that can be found. What the readers warn of becomes a note."""
    if first_steps is not None and (type(first_steps) is not int or first_steps < 1):
        raise BessError(f"steps is {first_steps!r}. Give a whole number above 0.")
    findings = Findings(origin)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BessWarning)
        try:
            study = _assemble(spec, findings, first_steps)
        except BessError as error:
            # A file that was read in a doubtful way may be why the data do not line up.
            raise BessError("\nNote: ".join([str(error), *_warned(caught)])) from None
    return replace(study, notes=list(dict.fromkeys(_warned(caught) + findings.notes)))


def _warned(caught: list[warnings.WarningMessage]) -> list[str]:
    return list(dict.fromkeys(str(one.message) for one in caught if issubclass(one.category, BessWarning)))


def _assemble(spec: StudySpec, findings: Findings, first_steps: int | None) -> Study:
    """Each stage gathers all its faults. The next begins only if there are none, since it builds on the result."""
    notes, net = findings.notes, None
    prices = read_prices(spec.controller.objective, spec.period, findings)
    custom = custom_terms(spec.controller.objective.custom, findings)
    with findings.at("net"):
        net = load_net(spec.net, notes) if spec.net else bare_site(has_pv=bool(spec.site and spec.site.pv))
    if net is None:
        findings.stop_on_faults()
    assert net is not None
    set_columns(net, spec, findings)
    own = []
    with findings.at("net"):
        own = own_profiles(net, spec.net, notes) if spec.net else []
    matches = site_profiles(spec.site, spec.period, findings) if spec.site else []
    matches += match_profiles(net, spec.profiles, spec.period, findings)
    all_read = not findings.faults
    check_overlaps(net, matches, findings)
    notes += unused_column_notes(matches)
    added, control = _with_batteries(net, spec, findings)
    options = controller_options(net, control, findings)
    rules = rules_beside(control, findings)
    hosting = hosting_arguments(net, control.type, spec.hosting, findings)
    notes += finance_notes(spec)
    lacks_horizon = control.type == "mpc" and control.horizon_steps is None
    if lacks_horizon and not spec.site:
        remedy = 'Give the number of steps to look ahead, or type = "schedule" to plan the whole period at once.'
        findings.fault("controller.horizon_steps", f"It is missing. {remedy}")
    sizing = sizing_arguments(net, control.type, spec, findings)

    readings = [one.reading for one in matches] + list(prices.values())
    sources = [source for _, source in own] + [reading.source for reading in readings]
    with findings.at("period"):
        if all_read:
            minutes = choose_step(spec.period, sources)
            for reading in readings:
                reading.convert(minutes, notes)
            axis = TimeAxis(spec.period, sources, minutes, notes)
            steps = axis.steps[:first_steps]
            _check_size(net, steps, control.three_phase)
    findings.stop_on_faults()

    with findings.at("profiles"):
        for reader, source in own:
            reader.data_source = DFData(axis.fit(source))
        add_profiles(net, matches, axis, notes, options.get("dispatch"))
        add_schedules(net, spec.schedules, axis, findings)
        series = {name: axis.fit(reading.source).iloc[:, 0] for name, reading in prices.items()}
        series |= tariffs(spec.controller.objective, spec.period, axis.labels, findings)
    findings.stop_on_faults()
    terms = built_in_terms(net, spec.controller.objective, series, findings) + custom
    findings.stop_on_faults()
    notes += _notes_on_units(spec, readings, series)
    if spec.site:
        rate_pv(net, spec.site, matches)
        options |= {"horizon_steps": horizon_of_a_day(minutes)} if lacks_horizon else {}

    with findings.at(""), pointing_to_elements():
        options["objective"] = sum(terms[1:], terms[0])
        as_given, net = net, held_for_a_check(net, steps, minutes, options, sizing, notes)
        controller = add_controller(net, control.type, minutes, options)
        notes += controller.check(net, steps)
        beside = {name: with_rule(net, rule, minutes, options) for name, rule in rules.items()}
        for_the_report = further_runs(spec, net, steps, minutes, options | {"plant": control.plant})
        whole = None
        if control.type in WHOLE_PERIOD:
            whole = planned(as_given, steps, minutes, options | {"plant": control.plant}, sizing, hosting, notes)
    with findings.at("ride_through"), pointing_to_elements():
        if spec.ride_through is not None and not sizing:  # Sizing has yet to add its batteries.
            controlled = net.storage.index if options.get("storage") is None else pd.Index(options["storage"])
            check_ride_through(net, controlled, **spec.ride_through.given())
    findings.stop_on_faults()
    if added:
        notes += plausibility.battery_notes(net, added)
    return Study(
        net,
        controller,
        steps,
        notes,
        name=spec.name,
        currency=spec.currency,
        kind=control.type,
        planned=whole,
        plant=control.plant,
        rules=beside,
        finance=spec.finance,
        ride_through=spec.ride_through,
        for_the_report=for_the_report,
    )


def _with_batteries(net: Net, spec: StudySpec, findings: Findings) -> tuple[list[int], ControllerSpec]:
    """Add the study's batteries. Returns their indices, and the controller that suits what the net then has."""
    are_replaced = spec.controller.type == "size" and spec.sizing is not None and not spec.sizing.keep_batteries
    earlier_faults = len(findings.faults)
    added, left_out = add_batteries(net, [] if are_replaced else spec.batteries, findings)
    if len(findings.faults) > earlier_faults and not left_out:
        return added, spec.controller
    return added, without_batteries(net, spec.controller, left_out, findings.notes)


def _notes_on_units(spec: StudySpec, readings: list[Reading], series: dict[str, pd.Series]) -> list[str]:
    """Files and prices that may be on another clock, or in another unit, than the study takes them to be."""
    notes = zone_notes(readings)
    for reading in readings:
        notes += plausibility.unit_notes(reading.source.name, list(reading.source.frame), reading.spec.unit)
    for place, table in tables_of(spec.controller.objective):
        notes += plausibility.price_notes(keys_of(place, table, series), spec.currency)
    return notes


def _check_size(net: Net, steps: pd.Index, three_phase: bool) -> None:
    width = sum(len(net[table]) for table in ("bus", "line", "trafo")) + 3 * len(net.storage)
    width *= _TIMES_WITH_PHASES if three_phase else 1
    width += sum(len(net[table]) for table in (*ASYMMETRIC, *ASYMMETRIC.values()))
    if (cells := width * len(steps)) > MAX_RESULT_CELLS:
        raise BessError(
            f"The result would hold {cells:,} values, and the limit is {MAX_RESULT_CELLS:,}. "
            "Shorten the period or use a longer step."
        )
