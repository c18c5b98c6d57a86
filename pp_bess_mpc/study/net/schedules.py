"""From a study's `[[schedules]]` to ConstControls: a column has another value from `start` until `end`."""

from datetime import time

import numpy as np
import pandapower as pp
import pandas as pd

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.errors import BessError
from pp_bess_mpc.grid.changes.scheduled_columns import ARRIVAL_SOC, POINTS, SCHEDULED
from pp_bess_mpc.grid.rows.costs import PRICED_TABLES
from pp_bess_mpc.grid.tables import Net
from pp_bess_mpc.study.faults import Findings, suggestion
from pp_bess_mpc.study.net.names import Names
from pp_bess_mpc.study.schema.net import ScheduleSpec
from pp_bess_mpc.study.series.driving import driven_values, write_profile
from pp_bess_mpc.study.series.matching import Target
from pp_bess_mpc.study.series.time_axis import TimeAxis

_ON_OR_OFF = ("in_service", "closed")
_COEFFICIENTS = {name for table, name in SCHEDULED if table == "poly_cost"}
_COLUMNS = SCHEDULED - {POINTS} | {(table, name) for table in PRICED_TABLES for name in _COEFFICIENTS}
"""A coefficient of a cost may also be given for the element that has the cost."""


def add_schedules(net: Net, specs: list[ScheduleSpec], axis: TimeAxis, findings: Findings) -> None:
    """Where two entries set the same value at the same time, the later one counts."""
    courses: dict[Target, pd.Series] = {}
    driven = driven_values(net)
    for number, spec in enumerate(specs):
        with findings.at(f"schedules.{number}"):
            _check_column(spec)
            inside = _window(spec, axis)
            if not inside[axis.labels.isin(axis.steps)].any():
                findings.notes.append(f"No step of the run begins between the start and end of schedules.{number}.")
            for index in map(Names(net, spec.element).find, spec.rows):
                target = _target(net, spec, index)
                if target in driven:
                    raise BessError(f"The net has a profile on {spec.column} of {spec.element} {index}. Keep one.")
                if target not in courses:
                    courses[target] = _usual_course(net, target, axis)
                courses[target] = courses[target].mask(inside, spec.value)
    for table, column in dict.fromkeys(target[:2] for target in courses):
        if column not in net[table]:
            net[table][column] = np.nan
        by_row = {target[2]: course for target, course in courses.items() if target[:2] == (table, column)}
        write_profile(net, table, column, pd.DataFrame(by_row))


def _target(net: Net, spec: ScheduleSpec, index: int) -> Target:
    """An element's cost is in its row of `net.poly_cost`, which is added if it has none."""
    if spec.column not in _COEFFICIENTS or spec.element == "poly_cost":
        return spec.element, spec.column, index
    own = net.poly_cost.index[(net.poly_cost.et == spec.element) & (net.poly_cost.element == index)]
    row = own[0] if len(own) else pp.create_poly_cost(net, index, spec.element, 0.0, check=False)
    return "poly_cost", spec.column, int(row)


def _check_column(spec: ScheduleSpec) -> None:
    tables = sorted({table for table, _ in _COLUMNS})
    if spec.element not in tables:
        raise BessError(f"element is {spec.element!r}. Give one of {', '.join(tables)}.")
    columns = sorted(column for table, column in _COLUMNS if table == spec.element)
    if spec.column not in columns:
        hint = suggestion(spec.column, columns) or f" Give one of {', '.join(columns)}."
        raise BessError(f"{spec.column!r} of a {spec.element} cannot be scheduled.{hint}")
    if isinstance(spec.value, bool) != (spec.column in _ON_OR_OFF):
        wanted = "true or false" if spec.column in _ON_OR_OFF else "a number"
        raise BessError(f"value does not suit {spec.column}. Give {wanted}.")


def _usual_course(net: Net, target: Target, axis: TimeAxis) -> pd.Series:
    """The net's own value. NaN stands for no limit, or for the SoC that a battery has reached."""
    table, column, index = target
    if column not in net[table] or pd.isna(value := net[table].at[index, column]):
        return pd.Series(np.nan, axis.labels)
    course = pd.Series(bool(value) if column in _ON_OR_OFF else float(value), axis.labels)
    return course.where(axis.labels == axis.steps[0]) if (table, column) == ARRIVAL_SOC else course


def _window(spec: ScheduleSpec, axis: TimeAxis) -> Mask:
    """Which of the axis's steps begin at `start` or later, and before `end`."""
    if not isinstance(spec.start, time) and not isinstance(spec.end, time):
        return axis.between(spec.start, spec.end)
    if not isinstance(spec.start, time) or not isinstance(spec.end, time):
        raise BessError("Only one of start and end is a time of day. Give two such times, or two dates.")
    if not isinstance(axis.labels, pd.DatetimeIndex):
        raise BessError("The study has no dates, so it has no times of day. Give start and end as step numbers.")
    if spec.start == spec.end:
        raise BessError("start and end are the same time of day. Give an end that differs.")
    inside = np.zeros(len(axis.labels), bool)
    inside[axis.labels.indexer_between_time(spec.start, spec.end, include_end=False)] = True
    return inside
