"""The profiles that the net's own controllers write, read exactly as those controllers read them."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import CharacteristicControl, ConstControl
from pandapower.control.controller.pq_control import PQController
from pandapower.timeseries import DFData

from pp_bess_mpc._arrays import Array, Indices
from pp_bess_mpc.errors import BessError, Fault
from pp_bess_mpc.grid.changes.scheduled_columns import POINTS, SCHEDULED
from pp_bess_mpc.grid.model.demand import TRACKED
from pp_bess_mpc.grid.rows.batteries import listed
from pp_bess_mpc.grid.tables import Net

_CACHED_STEPS = 20_000
_CONFIGURATION = (
    *("element", "element_index", "variable", "data_source", "profile_name", "scale_factor"),
    *("p_profile", "profile_scale", "pq_simultaneity_factor", "ts_absolute"),
)
"""The attributes of a ConstControl and of a DER controller that `Sources` reads."""
_WRITING_HOOKS = ("time_step", "initialize_control", "control_step", "read_profiles", "write_to_net")


@dataclass(eq=False)
class Profile:
    """The values that some rows of one column take over time. Call `align` before `read`."""

    origin: str
    table: str
    column: str
    elements: pd.Index
    rows: Array
    writer: Any = field(default=None, kw_only=True)
    """The index of the controller that it comes from."""
    is_written: bool = field(default=True, kw_only=True)
    """Whether a controller writes it into the net. A user's forecast frame is not."""
    may_be_altered: bool = field(default=False, kw_only=True)
    """Whether that controller has code of its own between the data and the net."""
    is_a_target: bool = field(default=False, kw_only=True)
    """Whether that controller only approaches the value during a step, as a DER controller does."""
    axis: pd.Index = field(init=False, repr=False)
    first: int = field(init=False, default=0)
    """The first place on the axis from which the profile has every value."""

    def labels(self, steps: pd.Index) -> pd.Index:
        """The time steps that the profile has values for, given those of the run."""
        raise NotImplementedError

    def align(self, axis: pd.Index, steps: pd.Index) -> None:
        self.axis, self._places = axis, self.labels(steps).get_indexer(axis)
        self.first = np.flatnonzero(self._places < 0).max(initial=-1) + 1

    def read(self, places: Array) -> Array:
        """The values at the given places on the time axis, indexed [place, element]."""
        raise NotImplementedError

    def gaps(self, places: Array) -> list[Fault]:
        return []

    def as_written(self, values: Array) -> Array:
        """What the net's column holds where `read` gives these values."""
        return values

    def is_repeatable(self, step: Any) -> bool:
        """Whether asking for a value leaves later answers as they are."""
        return True


@dataclass(eq=False)
class FrameProfile(Profile):
    frame: pd.DataFrame
    names: Array
    """The position of each element's column in the frame."""
    scale: Any = 1.0

    def __post_init__(self) -> None:
        if (self.frame.dtypes == "float64").all():
            self._values, self._names = self.frame.to_numpy(), self.names
        else:
            used, self._names = np.unique(self.names, return_inverse=True)
            numeric = self.frame.iloc[:, used].apply(pd.to_numeric, errors="coerce")
            self._values = numeric.to_numpy(float, na_value=np.nan)

    def labels(self, steps: pd.Index) -> pd.Index:
        return self.frame.index

    def read(self, places: Array) -> Array:
        return self._values[self._places[places][:, None], self._names] * self.scale

    def gaps(self, places: Array) -> list[Fault]:
        wrong = np.vstack([~np.isfinite(self.read(part)) for part in np.array_split(places, len(places) // 2000 + 1)])
        return [
            Fault(
                self.table,
                self.elements[number],
                self.column,
                f"{self.origin} has NaN or text for it at time step {listed(self.axis[places[wrong[:, number]]], 3)}",
                f"Fill the gaps in its column {self.frame.columns[self.names[number]]!r}",
            )
            for number in np.flatnonzero(wrong.any(axis=0))
        ]


@dataclass(eq=False)
class CurveProfile(FrameProfile):
    """A profile of piecewise linear costs. `read` gives each curve as a number, and `as_written` its points."""

    def __post_init__(self) -> None:
        cells = self.frame.iloc[:, self.names].to_numpy(object)
        _, first, numbers = np.unique([repr(one) for one in cells.flat], return_index=True, return_inverse=True)
        self._curves = cells.ravel()[first]
        self._values, self._names = numbers.reshape(cells.shape).astype(float), np.arange(len(self.names))

    def as_written(self, values: Array) -> Array:
        return self._curves[values.astype(int)]


@dataclass(eq=False)
class SourceProfile(Profile):
    """Any other `DataSource`, asked for one step at a time and only when a forecast needs it."""

    source: Any
    name: Any
    scale: Any
    _read: dict[int, Array] = field(default_factory=dict)

    def labels(self, steps: pd.Index) -> pd.Index:
        try:
            counted = pd.RangeIndex(self.source.get_time_steps_len())
        except (AttributeError, NotImplementedError, TypeError):
            return steps.unique()
        return counted if steps.isin(counted).all() else steps.unique()

    def is_repeatable(self, step: Any) -> bool:
        """Tried on a copy, since looking ahead in a stream would use up the run's own data."""
        try:
            source = copy.deepcopy(self.source)
            first, second = (np.array(source.get_time_step_value(step, self.name, self.scale), float) for _ in range(2))
        except Exception:  # The comparison with the net in each step still finds a wrong forecast.
            return True
        return np.array_equal(first, second, equal_nan=True)

    def read(self, places: Array) -> Array:
        if len(self._read) > _CACHED_STEPS:
            self._read.clear()
        for place in places.tolist():
            if place not in self._read:
                try:
                    value = self.source.get_time_step_value(self.axis[place], self.name, self.scale)
                    self._read[place] = np.broadcast_to(np.asarray(value, float), len(self.rows))
                except (LookupError, TypeError, ValueError) as error:
                    raise BessError(
                        f"{self.origin} has no value for time step {self.axis[place]}: {error!r}. "
                        "Make its get_time_steps_len say where the data end."
                    ) from error
        return np.array([self._read[place] for place in places.tolist()]).reshape(len(places), len(self.rows))


def controllers(net: Net) -> list[tuple[Any, Any]]:
    """The index and the object of each controller in service, in the order in which they write."""
    table = net.controller[net.controller.in_service.astype(bool)]
    rank = [(np.max(level), order) for level, order in zip(table.level, table.order, strict=True)]
    return [(table.index[row], table["object"].iat[row]) for row in sorted(range(len(table)), key=rank.__getitem__)]


def as_configured(net: Net) -> list[Any]:
    """All that a run takes from the net's controllers: which act, in what order, on what, and from what data."""
    rows = zip(*(net.controller[name] for name in ("object", "in_service", "level", "order")), strict=True)
    return [[id(one), rank, *(getattr(one, name, None) for name in _CONFIGURATION)] for one, *rank in rows]


def writes_once(controller: Any) -> bool:
    """Whether it only writes a value at the start of a step. DER controllers derive from ConstControl but iterate."""
    return isinstance(controller, ConstControl) and not isinstance(controller, PQController)


def targets(controller: Any) -> tuple[Any, pd.Index]:
    """The table and the rows that a controller says it acts on."""
    index = getattr(controller, "element_index", None)
    listed = [] if index is None else list(index) if np.iterable(index) else [index]
    return getattr(controller, "element", None), pd.Index(listed)


def is_stock(controller: Any) -> bool:
    """Whether it writes by pandapower's own code alone."""
    hooks = (getattr(controller, name) for name in _WRITING_HOOKS if hasattr(controller, name))
    return all(str(getattr(hook, "__module__", "")).startswith("pandapower.") for hook in hooks)


def is_frame(source: Any) -> bool:
    """Whether a data source reads its frame as `DFData` does."""
    return getattr(type(source), "get_time_step_value", None) is DFData.get_time_step_value


def regulated(net: Net) -> list[tuple[str, str, Indices]]:
    """The tables, columns and rows that pandapower's own regulators set in answer to the load flow."""
    found: list[tuple[str, str, Any]] = []
    for _, controller in controllers(net):
        if isinstance(controller, PQController):
            found += [(controller.element, name, controller.element_index) for name in ("p_mw", "q_mvar")]
        elif isinstance(controller, CharacteristicControl):
            found.append((controller.output_element, controller.output_variable, controller.output_element_index))
        elif hasattr(controller, "shunt_index"):
            found.append(("shunt", "step", controller.shunt_index))
    return [(table, name, np.flatnonzero(net[table].index.isin(np.atleast_1d(index)))) for table, name, index in found]


def taps_written_by(controller: Any, table: str) -> pd.Index | None:
    """The rows of this table whose `tap_pos` it says that it writes, by a profile or in answer to the load flow."""
    if isinstance(controller, CharacteristicControl):
        writes = (controller.output_element, controller.output_variable) == (table, "tap_pos")
        return pd.Index(np.atleast_1d(controller.output_element_index)) if writes else None
    written_table, labels = targets(controller)
    return labels if written_table == table and getattr(controller, "variable", "tap_pos") == "tap_pos" else None


def stale_references(net: Net) -> list[Fault]:
    faults = []
    for index, controller in controllers(net):
        table, elements = targets(controller)
        if isinstance(table, str) and isinstance(net.get(table), pd.DataFrame):
            # A ConstControl that writes to one unknown index adds a row that has no bus.
            known = net[table].index[net[table].bus.notna()] if "bus" in net[table] else net[table].index
            if len(gone := elements.difference(known)):
                problem = f"it writes to {table} {listed(gone)}, which the net does not have"
                faults.append(Fault("controller", index, "element_index", problem, "Update or drop the controller"))
    return faults


class Sources:
    """The net's `profiles`. `driven` are all tables and columns that profiles write, whether forecast or not."""

    def __init__(self, net: Net) -> None:
        self.profiles: list[Profile] = []
        self.driven: set[tuple[str, str]] = set()
        self.faults: list[Fault] = []
        self.notes: list[str] = []
        self._net = net
        for index, controller in controllers(net):
            table, elements = targets(controller)
            if getattr(controller, "data_source", None) is None or (table is not None and not len(elements)):
                continue
            if writes_once(controller) and controller.write_flag != "object":
                self._add(index, controller, controller.variable, controller.profile_name, controller.scale_factor, 1.0)
            elif isinstance(controller, PQController) and controller.p_profile is not None and is_stock(controller):
                factor = controller.pq_simultaneity_factor * (
                    1.0 if controller.ts_absolute else np.array(controller.sn_mva)
                )
                self._add(index, controller, "p_mw", controller.p_profile, controller.profile_scale, factor)
            elif table is None or table in TRACKED:
                self.notes.append(f"controller {index} is of a kind that gives no forecast, so its values are held.")
        del self._net

    def _add(self, index: Any, controller: Any, name: str, profile_name: Any, scale: Any, factor: Any) -> None:
        (table, elements), source = targets(controller), controller.data_source
        if not isinstance(self._net.get(table), pd.DataFrame):
            return
        self.driven.add((table, name))
        rows = self._net[table].index.get_indexer(elements)
        if (name not in TRACKED.get(table, ()) and (table, name) not in SCHEDULED) or (rows < 0).any():
            return
        about = (f"controller {index}", table, name, elements, rows)
        manner: dict[str, Any] = {
            "writer": index,
            "may_be_altered": not is_stock(controller),
            "is_a_target": not writes_once(controller),
        }
        if not is_frame(source):
            if (table, name) == POINTS:
                self.notes.append(f"controller {index}: a profile of pwl_cost.points is foreseen only from a DFData.")
                return
            self.profiles.append(SourceProfile(*about, source, profile_name, scale * factor, **manner))
            return
        frame, several = source.df, pd.api.types.is_list_like(profile_name)
        names = list(profile_name) if several else [profile_name]
        found = frame.columns.get_indexer_for(names)
        if (found < 0).any() or len(found) != len(names) or len(names) not in (1, len(rows)):
            problem = f"its profile names {listed(names)} do not match one column of its frame for each element"
            self.faults.append(
                Fault("controller", index, "profile_name", problem, "Name columns that the frame has once")
            )
            return
        if not frame.index.is_unique or frame.empty:
            problem = f"its frame is empty or repeats the time steps {listed(frame.index[frame.index.duplicated()], 3)}"
            self.faults.append(Fault("controller", index, "data_source", problem, "Give each row its own label"))
            return
        if (table, name) == POINTS:
            self.profiles.append(CurveProfile(*about, frame, np.broadcast_to(found, len(rows)), **manner))
            return
        if np.any(scale != 1) and not _is_scaled(source.get_time_step_value(frame.index[0], profile_name)):
            self.notes.append(
                f"controller {index}: pandapower drops its scale_factor, because its frame has a column that is not "
                "numeric, and so does the forecast. Remove that column to have the factor applied."
            )
            scale = 1.0
        found = np.broadcast_to(found, len(rows))
        self.profiles.append(FrameProfile(*about, frame, found, scale * factor, **manner))


def _is_scaled(value: Any) -> bool:
    return bool(np.issubdtype(np.asarray(value).dtype, np.number))
