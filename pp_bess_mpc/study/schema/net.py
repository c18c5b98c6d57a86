"""The tables `[net]` and `[[schedules]]`: where the net comes from, and its known changes."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from pp_bess_mpc.study.schema.values import File, MomentOrTimeOfDay, Seed, SomeElements, Table, TableFile, give


class NetSpec(Table):
    """Give one of `file`, `simbench` and `case`.

    `storage_profile` and `apply_taps` go with `simbench`. `weather`, `pv_bus`, `seed` and `dated` go with `case`.

    The limits come from the net, or from `[[elements]]`. A bus that has none gets 0.9 and 1.1 pu, and a line or a
    transformer 100 % loading.
    """

    arguments_of = ("cases.simbench_grid", "cases.ieee13_microgrid")

    file: File | None = None
    """A net saved by pandapower's `to_json`, also by an old version.

    Its controllers and their profiles stay. Only a battery controller of this package is replaced by the study's.
    """
    simbench: str | None = None
    """A SimBench code, which needs the extra `simbench`. Its steps are the quarter-hours of 2016 in Europe/Berlin."""
    case: Literal["ieee13_microgrid"] | None = None
    """The island of docs/method/case-study.md. Its steps are the minutes 0 to 599."""
    storage_profile: Literal["pv", "drop"] = "pv"
    apply_taps: bool = False
    weather: TableFile | None = None
    pv_bus: int | None = None
    seed: Seed | None = None
    dated: bool = False
    """Label the case's steps with the weather's date and times, from 06:00, in place of numbers."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.file, self.simbench, self.case].count(None) != 2:
            raise ValueError("Give exactly one of file, simbench and case")
        self._only_with(self.simbench is not None, ("storage_profile", "apply_taps"), "simbench")
        self._only_with(self.case is not None, ("weather", "pv_bus", "seed", "dated"), "case")
        return self


class ScheduleSpec(Table):
    """Each entry gives a column another value for a while: an outage, a limit, a cost, or a car that is away.

    At other times the net's own value holds. Where entries overlap, the later one counts.
    """

    element: str
    """A table of the net, such as `"line"` or `"storage"`."""
    rows: SomeElements
    """Its rows. The study's own `[[batteries]]` go by their names."""
    column: str
    """Such as `"in_service"`. docs/guides/known-changes.md has the columns that can be scheduled.

    A cost's coefficient, such as `"cp1_eur_per_mw"`, is given for the gen, sgen, load or external grid that has the
    cost. The `points` of a piecewise cost cannot be given here.
    """
    value: Annotated[bool | float, give("a number, true or false")]
    """What the column holds meanwhile."""
    start: MomentOrTimeOfDay
    """Written as in `[period]`. Two times of day, such as `"22:00"` and `"06:00"`, mean every day."""
    end: MomentOrTimeOfDay
    """A step counts if it begins at `start` or later, and before `end`."""
